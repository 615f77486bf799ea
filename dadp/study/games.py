"""Kelly and the pool: the paper's games (12) and (8) with all weights at 1."""

from contextlib import suppress
from functools import cache

import numpy as np

from agents.paper.subproblem import respond
from dadp.study.allocation import (
    Allocation,
    Positions,
    Vector,
    at_one_price,
    crossing,
    members,
    open_markets,
    signs,
)
from dadp.study.optimum import optimum
from protocol.paper.pricing import PriceLine
from protocol.terms import MAX_QUANTITY, Carrier, Role, Rules

State = dict[Carrier, tuple[float, float]]
"""Each market's price and volume."""
SWEEPS = 100


class NoRest(Exception):
    """Kelly's two markets found no common equilibrium."""


def _taker(price: float, role: Role) -> PriceLine:
    side, distance = (1 if role == "la" else -1), 1e6 * MAX_QUANTITY
    return PriceLine(0.0, price, side * (abs(price) or 1.0) / distance, side * distance)


class _Game:
    def __init__(self, positions: Positions, rules: Rules) -> None:
        self.positions, self.rules = positions, rules
        self.markets = open_markets(positions)
        self.names = {carrier: members(positions, carrier) for carrier in self.markets}
        self.signs = {carrier: signs(positions, carrier) for carrier in self.markets}

    def line(self, carrier: Carrier, role: Role, price: float, volume: float) -> PriceLine:
        """Return (16) or (25) with weight 1. At a price of 0 or less there is nothing to shade."""
        if price <= 0:
            return _taker(price, role)
        sellers = int((self.signs[carrier] > 0).sum())
        if role == "esp":
            pole = -max(sellers - 2, 1) * volume
        else:  # a lone LA plays against a virtual buyer, as in DADP
            pole = volume if len(self.signs[carrier]) - sellers > 1 else volume / 0.9
        return PriceLine(0.0, price, price / pole, pole)

    def answers(self, carrier: Carrier, state: State) -> Vector:
        roles: tuple[Role, ...] = "la", "esp"
        lines = {role: {c: self.line(c, role, *at) for c, at in state.items()} for role in roles}
        alone = {role: {carrier: lines[role][carrier]} for role in roles}
        positions = (self.positions[name] for name in self.names[carrier])
        return np.array(
            [respond(p, (lines if p.pump else alone)[p.role])[carrier] for p in positions]
        )

    def clear(self, carrier: Carrier, state: State) -> tuple[float, float, Vector]:
        """Return one market's price, volume and quantities, with the other market held."""
        from scipy.optimize import brentq

        sign, (price, guess), quantity = self.signs[carrier], state[carrier], np.zeros(0)

        def surplus(volume: float) -> float:
            nonlocal price, quantity

            def excess(trial: float) -> tuple[float, Vector]:
                answers = self.answers(carrier, state | {carrier: (trial, volume)})
                return float(sign @ answers), answers

            price, quantity = crossing(excess, self.rules, price)
            return float(min(quantity[sign < 0].sum(), quantity[sign > 0].sum()) / volume - 1)

        # At a tie the answer can depend on where the last search stopped, so ask only once.
        settled = cache(surplus)
        low, high = guess / 1.5, guess * 1.01
        while settled(high) > 0:
            low, high = high, 4 * high
        for _ in range(6):
            if settled(low) > 0:
                volume = float(brentq(settled, low, high, xtol=1e-300, rtol=1e-11))
                surplus(volume)
                return price, volume, quantity
            low, high = low / 30, low
        return price, guess, np.zeros(len(sign))

    def polished(self, state: State) -> State:
        """Apply Newton's method to both markets at once, where taking turns would be slow."""
        from scipy.optimize import root

        def unpacked(logs: Vector) -> State:
            values = np.exp(np.clip(logs, -200, 200)).reshape(-1, 2).tolist()
            return {c: (price, volume) for c, (price, volume) in zip(state, values, strict=True)}

        def errors(logs: Vector) -> list[float]:
            trial = unpacked(logs)
            sides = ((c, self.answers(c, trial)) for c in state)
            return [
                q[self.signs[c] == s].sum() / trial[c][1] - 1 for c, q in sides for s in (-1, 1)
            ]

        if min(price for price, _ in state.values()) > 0:
            with suppress(ArithmeticError):
                found = root(errors, np.log(list(state.values())).ravel(), tol=1e-12)
                if np.abs(found.fun).max() < 1e-10:
                    return unpacked(found.x)
        return state


def kelly(positions: Positions, rules: Rules) -> Allocation:
    """Return the equilibrium in which both sides play unweighted, at the volume where μ = ω."""
    game, best = _Game(positions, rules), optimum(positions, rules)
    if all(best.prices[carrier] <= 0 for carrier in game.markets):
        return best  # everyone takes the price
    volumes = {c: sum(best.quantities[c].values()) / 2 for c in game.markets}
    state = {c: (best.prices[c], volumes[c] or max(volumes.values()) or 1.0) for c in game.markets}
    coupled = len(state) == 2 and any(position.pump for position in positions.values())
    quantities: dict[Carrier, Vector] = {}
    for sweep in range(SWEEPS):
        if coupled and sweep in (0, 2, 10, 40):
            state = game.polished(state)
        moved = 0.0
        for carrier in game.markets:
            price, volume, quantities[carrier] = game.clear(carrier, state)
            before, state[carrier] = state[carrier], (price, volume)
            moved = max(moved, abs(volume / before[1] - 1))
            if quantities[carrier].any():  # without trade, a price means nothing
                moved = max(moved, abs(price - before[0]) / (abs(price) + 1e-9))
        if not coupled or moved < (1e-8 if sweep < 20 else 1e-5):
            return at_one_price(
                positions, quantities, {c: price for c, (price, _) in state.items()}
            )
    raise NoRest("with these heat pumps, its two markets did not come to rest")


def pool(positions: Positions, rules: Rules, tariffs: dict[Carrier, float]) -> Allocation:
    """Return the outcome if LAs buy at a flat tariff, and ESPs play unweighted for that demand."""
    game = _Game(positions, rules)
    lines = {c: _taker(tariffs[c], "la") for c in game.markets if c in tariffs}
    taken = {
        name: respond(p, {c: line for c, line in lines.items() if c in p.offers})
        for name, p in positions.items()
        if p.role == "la"
    }
    quantities, prices = {}, {}
    for carrier in lines:
        names = game.names[carrier]
        if demand := sum(taken[name][carrier] for name in names if name in taken):

            def excess(
                price: float, carrier: Carrier = carrier, demand: float = demand
            ) -> tuple[float, Vector]:
                line = {carrier: game.line(carrier, "esp", price, demand)}
                answers = np.array(
                    [
                        (taken.get(n) or respond(positions[n], line))[carrier]
                        for n in game.names[carrier]
                    ]
                )
                return float(game.signs[carrier] @ answers), answers

            prices[carrier], quantities[carrier] = crossing(excess, rules, tariffs[carrier])
    allocation = at_one_price(positions, quantities, prices)
    for carrier in quantities:
        for name in taken.keys() & allocation.payments[carrier].keys():
            allocation.payments[carrier][name] = (
                tariffs[carrier] * allocation.quantities[carrier][name]
            )
    return allocation
