"""What a mechanism decides in one period, and what that is worth to those who trade."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.paper.subproblem import put_to_use
from agents.participant import Position
from deploy.scenario import Scenario
from protocol.terms import CARRIERS, Carrier, Rules

Vector = NDArray[np.float64]
Positions = dict[str, Position]
Amounts = dict[Carrier, dict[str, float]]
"""By carrier and name."""


class Allocation(NamedTuple):
    """What a mechanism gives each agent in one period, and at what prices."""

    quantities: Amounts
    payments: Amounts
    """What an LA pays or an ESP gets."""
    prices: dict[Carrier, float]


Mechanism = Callable[[int, Positions], Allocation]


class Period(NamedTuple):
    """One period under a mechanism, with the true worth of what each agent got."""

    number: int
    positions: Positions
    allocation: Allocation
    worth: Amounts
    """An LA's value of what it uses, or an ESP's cost."""
    unmet: dict[Carrier, float]


def play(scenario: Scenario, mechanism: Mechanism) -> Iterator[Period]:
    """Run a mechanism through the periods. Its own heat sets its own indoor temperatures."""
    indoor: dict[str, float | None] = {}
    hours = scenario.rules.period_hours
    for number in range(1, scenario.rules.periods + 1):
        trading = (p for p in scenario.participants if p.carriers(number))
        positions = {p.name: p.position(number, hours, indoor.get(p.name)) for p in trading}
        allocation = mechanism(number, positions)
        worth: Amounts = {carrier: {} for carrier in CARRIERS}
        unmet = dict.fromkeys(CARRIERS, 0.0)
        for name, position in positions.items():
            traded = {c: by[name] for c, by in allocation.quantities.items() if name in by}
            if traded:
                use = put_to_use(position, traded)
                indoor[name] = use.indoor
                for carrier, used in use.used.items():
                    curve, low, _ = position.offers[carrier]
                    worth[carrier][name] = curve.total(used)
                    if used < low * (1 - 1e-6):
                        unmet[carrier] += low - used
        yield Period(number, positions, allocation, worth, unmet)


def members(positions: Positions, carrier: Carrier) -> list[str]:
    """Return the names of those who are in this carrier's market."""
    return [name for name, position in positions.items() if carrier in position.offers]


def signs(positions: Positions, carrier: Carrier) -> Vector:
    """Return +1 for each seller among the members, and −1 for each buyer."""
    return np.array(
        [1.0 if positions[n].role == "esp" else -1.0 for n in members(positions, carrier)]
    )


def open_markets(positions: Positions) -> list[Carrier]:
    """Return the carriers that have both a buyer and a seller."""
    return [carrier for carrier in CARRIERS if len(set(signs(positions, carrier))) == 2]


def rationed(quantity: Vector, sign: Vector) -> Vector:
    """Cut the longer side pro rata."""
    demand, supply = quantity[sign < 0].sum(), quantity[sign > 0].sum()
    volume = min(demand, supply)
    return np.asarray(quantity * np.where(sign < 0, volume / (demand or 1), volume / (supply or 1)))


def at_one_price(
    positions: Positions, quantities: Mapping[Carrier, Vector], prices: dict[Carrier, float]
) -> Allocation:
    """Return an allocation at each market's price. Markets that are not given trade nothing."""
    traded: Amounts = {}
    for carrier in CARRIERS:
        names = members(positions, carrier)
        column = rationed(quantities.get(carrier, np.zeros(len(names))), signs(positions, carrier))
        traded[carrier] = dict(zip(names, column.tolist(), strict=True))
    paid = {c: {n: prices.get(c, 0.0) * q for n, q in by.items()} for c, by in traded.items()}
    return Allocation(traded, paid, prices)


def crossing(
    excess_at: Callable[[float], tuple[float, Vector]], rules: Rules, guess: float
) -> tuple[float, Vector]:
    """Return the price at which a rising excess supply passes 0, and the state there.

    Where it jumps across 0, the states on both sides are mixed. At the cap or the floor, the
    excess stays.
    """
    from scipy.optimize import brentq

    # The last price, excess and state on each side of 0. An excess of just 0 counts as above.
    ends: dict[bool, tuple[float, float, Vector]] = {}

    def excess(price: float) -> float:
        if known := next((end for end in ends.values() if end[0] == price), None):
            return known[1] or 1e-300
        value, state = excess_at(price)
        ends[value >= 0] = price, value, state
        return value or 1e-300

    price = min(max(guess, rules.price_floor), rules.price_cap)
    stride = 0.1 * abs(price) or 1e-3
    while len(ends) < 2:
        bound = rules.price_floor if excess(price) > 0 else rules.price_cap
        if price == bound and len(ends) < 2:
            return price, next(iter(ends.values()))[2]
        price, stride = min(max(bound, price - stride), price + stride), 8 * stride
    brentq(
        excess,
        ends[False][0],
        ends[True][0],
        xtol=1e-13 * (abs(guess) or 1e-3),
        rtol=1e-12,
        maxiter=500,
    )
    (low, short, below), (high, over, above) = ends[False], ends[True]
    part = short / (short - over)
    return low + part * (high - low), below + part * (above - below)
