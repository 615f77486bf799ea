"""Problem (3) without (3d), solved centrally from all curves, with none of the ETC's code."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.curves import Curve, QuadraticCost, QuadraticValue, Scaled, Steps
from dadp.study.allocation import (
    Allocation,
    Positions,
    Vector,
    at_one_price,
    crossing,
    members,
    signs,
)
from protocol.terms import CARRIERS, Carrier, Rules

PIECES = 2000
"""A custom curve is taken as linear in its marginal over this many pieces."""

Ramp = tuple[float, float, float]
"""MWh, and the marginal value or cost at their start and at their end."""


def ramps(curve: Curve, low: float, high: float) -> list[Ramp]:
    """Return a curve between two limits as stretches on which its marginal price is linear."""
    if high <= low:
        return []
    if isinstance(curve, Scaled):
        return [
            (q, curve.factor * a, curve.factor * b) for q, a, b in ramps(curve.curve, low, high)
        ]
    if isinstance(curve, QuadraticCost):
        corners = []
    elif isinstance(curve, QuadraticValue):
        corners = [curve.peak]
    elif isinstance(curve, Steps):
        corners = np.cumsum([size for size, _ in curve.blocks]).tolist()
    else:
        corners = (low + (high - low) * np.linspace(0, 1, PIECES + 1) ** 2).tolist()
    spans = list(pairwise(sorted({low, high, *(q for q in corners if low < q < high)})))
    if isinstance(curve, Steps):
        return [(b - a, price, price) for a, b in spans for price in [curve.marginal((a + b) / 2)]]
    return [(b - a, curve.marginal(a), curve.marginal(b)) for a, b in spans]


class Stack(NamedTuple):
    """A market's merit order. Net supply rises by `size` between the prices `start` and `end`."""

    base: Vector
    """Each owner's net supply at the lowest price."""
    owner: np.ndarray
    size: Vector
    start: Vector
    end: Vector

    @classmethod
    def of(cls, entries: list[tuple[float, float, list[Ramp]]]) -> "Stack":
        """Return the merit order of owners given as their sign, least quantity and ramps."""
        base = [low if sign > 0 else -low - sum(r[0] for r in own) for sign, low, own in entries]
        rows = [
            (k, size, *sorted(ends)) for k, entry in enumerate(entries) for size, *ends in entry[2]
        ]
        owner, size, start, end = np.array(rows).reshape(-1, 4).T
        return cls(np.array(base), owner.astype(int), size, start, end)

    def without(self, owner: int) -> "Stack":
        """Return the merit order in which this owner trades nothing."""
        base = self.base.copy()
        base[owner] = 0.0
        return self._replace(base=base, size=np.where(self.owner == owner, 0.0, self.size))

    def joined(self, other: "Stack") -> "Stack":
        """Return both merit orders as one, with the other's owners numbered after its own."""
        other = other._replace(owner=other.owner + len(self.base))
        return Stack(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def net(self, price: float, above: bool = False) -> Vector:
        """Return each owner's net supply. A block at exactly this price counts only `above` it."""
        width = self.end - self.start
        filled = np.clip((price - self.start) / np.where(width > 0, width, 1.0), 0.0, 1.0)
        filled = np.where(width > 0, filled, price >= self.end if above else price > self.end)
        return self.base + np.bincount(self.owner, self.size * filled, len(self.base))

    def clear(self, rules: Rules) -> tuple[float, Vector]:
        """Return the lowest price that balances it, and each owner's net supply there."""
        bounds = rules.price_floor, rules.price_cap
        prices = np.unique(np.clip(np.concatenate([self.start, self.end, bounds]), *bounds))
        low, high = 0, 2 * len(prices) - 1

        def at(place: int) -> tuple[float, Vector]:
            return float(prices[place // 2]), self.net(prices[place // 2], place % 2 == 1)

        def suffices(net: Vector) -> bool:
            return bool(net.sum() >= -1e-13 * np.abs(net).sum())

        if not suffices(at(high)[1]):
            return at(high)
        net, floor = at(low)[1], rules.price_floor
        if suffices(net):
            if net.sum() > 1e-13 * np.abs(net).sum():  # a surplus
                return floor, net
            # Any price up to the first offer balances it, so take the nearest to 0.
            first_offer = self.start[self.end >= floor].min(initial=0.0)
            return float(max(floor, min(first_offer, 0.0))), net
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if suffices(at(middle)[1]) else (middle, high)
        (cheap, short), (dear, over) = at(low), at(high)
        part = min(short.sum() / (short.sum() - over.sum()), 1.0)
        return cheap + part * (dear - cheap), short + part * (over - short)

    def cost(self, net: Vector) -> Vector:
        """Return each owner's cost, or lost value, of going from its base to this net supply."""
        order = np.lexsort((self.start, self.owner))
        owner = self.owner[order]
        size, start, end = (column[order] for column in (self.size, self.start, self.end))
        first = np.searchsorted(owner, owner)
        # Summed within each owner, or one unlimited seller would swamp the others' digits.
        before = np.zeros(len(size))
        for place in np.flatnonzero(first != np.arange(len(size))):
            before[place] = before[place - 1] + size[place - 1]
        taken = np.clip((net - self.base)[owner] - before, 0.0, size)
        mean = start + (end - start) * taken / np.where(size > 0, 2 * size, 1.0)
        return np.asarray(np.bincount(owner, taken * mean, len(self.base)), dtype=float)


class Solution(NamedTuple):
    """One period's optimal prices and net supplies."""

    prices: dict[Carrier, float]
    own: dict[Carrier, Vector]
    """Each member's net supply on its own curve, before any cut: for an LA, minus what it uses."""
    net: dict[Carrier, Vector]
    """What it trades, which differs from that by its heat pump."""


class Central:
    """One period's problem, which can be solved again without any one agent."""

    def __init__(self, positions: Positions, rules: Rules) -> None:
        self.positions, self.rules = positions, rules
        self.names = {carrier: members(positions, carrier) for carrier in CARRIERS}
        self.stacks = {}
        for carrier, names in self.names.items():
            offers = zip(
                signs(positions, carrier),
                (positions[n].offers[carrier] for n in names),
                strict=True,
            )
            self.stacks[carrier] = Stack.of([(sign, o.low, ramps(*o)) for sign, o in offers])
        self.pumps = {name: p.pump for name, p in positions.items() if p.pump}
        self.heat_price = 1.0

    def solve(self, without: str | None = None) -> Solution:
        """Return the prices and net supplies at the optimum, with everyone or without one agent."""
        stacks = {
            carrier: stack.without(self.names[carrier].index(without))
            if without in self.names[carrier]
            else stack
            for carrier, stack in self.stacks.items()
        }
        pumps = [name for name in self.pumps if name != without]
        if pumps:
            return self._solve_coupled(stacks, pumps)
        cleared = {carrier: stack.clear(self.rules) for carrier, stack in stacks.items()}
        nets = {carrier: net for carrier, (_, net) in cleared.items()}
        return Solution({carrier: price for carrier, (price, _) in cleared.items()}, nets, nets)

    def _solve_coupled(self, stacks: dict[Carrier, Stack], pumps: list[str]) -> Solution:
        """At a given heat price a pump is one more buyer of power. So search the heat price."""
        power, heat = ([self.names[c].index(name) for name in pumps] for c in CARRIERS)
        cop, count = np.array([self.pumps[name].cop for name in pumps]), len(self.names["power"])

        def excess_heat(price: float) -> tuple[float, Vector]:
            drawing = Stack.of([(-1.0, 0.0, self._pump_ramps(name, price)) for name in pumps])
            power_price, net = stacks["power"].joined(drawing).clear(self.rules)
            own, made = stacks["heat"].net(price), -cop * net[count:]
            own[heat] = np.minimum(own[heat], -made)
            return float(own.sum() + made.sum()), np.concatenate([[power_price], net, own])

        self.heat_price, state = crossing(excess_heat, self.rules, self.heat_price)
        own_power, drawn, own_heat = np.split(state[1:], [count, count + len(pumps)])
        net_power, net_heat = own_power.copy(), own_heat.copy()
        net_power[power] += drawn
        net_heat[heat] = np.minimum(net_heat[heat] - cop * drawn, 0.0)
        prices: dict[Carrier, float] = {"power": float(state[0]), "heat": self.heat_price}
        return Solution(
            prices, {"power": own_power, "heat": own_heat}, {"power": net_power, "heat": net_heat}
        )

    def _pump_ramps(self, name: str, heat_price: float) -> list[Ramp]:
        """A pump's heat is worth the heat price, or the LA's own marginal value if that is less."""
        (cop, size), (curve, low, high) = self.pumps[name], self.positions[name].offers["heat"]
        most = min(cop * size, high)
        worth = [(min(low, most), heat_price, heat_price)]
        for span, first, last in ramps(curve, low, most):
            dearer = (
                min(max((first - heat_price) / (first - last), 0.0), 1.0)
                if first > last
                else float(first > heat_price)
            )
            worth.append((span * dearer, heat_price, heat_price))
            worth.append((span * (1 - dearer), min(first, heat_price), min(last, heat_price)))
        return [(span / cop, cop * first, cop * last) for span, first, last in worth if span > 0]

    def allocation(self, solution: Solution) -> Allocation:
        """Return a solution's trades, paid at its prices and cut pro rata if they do not
        balance."""
        quantities = {carrier: np.abs(net) for carrier, net in solution.net.items()}
        return at_one_price(self.positions, quantities, solution.prices)


def optimum(positions: Positions, rules: Rules) -> Allocation:
    """Return the allocation with the greatest welfare in one period, at its marginal prices."""
    central = Central(positions, rules)
    return central.allocation(central.solve())
