"""Mehrotra's predictor-corrector method, from the ETC's side.

Agents meet only in the balance rows, so a Newton step needs from them only sums. The generators
here yield a request, and are sent each group's sum of the answers.
"""

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from etc_server.blind.balance import Balance
from etc_server.grid.network import Network
from protocol.blind import messages as b
from protocol.blind.barrier import Array, first_centre, play
from protocol.blind.sums import LADDER, Scale
from protocol.terms import Rules

SURPLUS = 1e-7
"""The ETC offers this share of each product's volume for nothing. Where a range of prices
clears, that selects the lowest. The last step takes the offer away."""
STEADY = 2.0
"""A volume that shapes the problem is held until it is off by this factor. Were it to follow every
step, the method would chase a moving optimum."""
GAP = 1e-13
"""Of turnover. Ties and the surplus act at 1e-7 of it, and must be resolved well below that."""
PRICE = 1e-9
"""How far, relative, one more step would move a price."""
RESIDUAL = 1e-9
"""Of the volume, for the balance and the agents' own rows."""
DUAL_RESIDUAL = 1e-8
GOOD_GAP, PATIENCE, LEAST_GAP = 1e-10, 8, 1e-18
"""Beside a very large response, rounding can hide the surplus, and a price then clears but need
not be the lowest. So the method also stops when all else is right: so many iterations after it
reached the first of these gaps, or at the second."""
DUST = 1e-9
"""A product with less than this share of the largest volume is not traded."""
FADING = 1e-6
"""Nor is one with less than this, if the last step still changed it by a twentieth."""
LEAST_VOLUME = 1e-3
"""In units of the market's size: what the gap is measured against when next to nothing trades."""
OWN_USE = 0.1
"""In the same units. Residuals also hold the rounding of what agents move within themselves."""
LEAST_EXTENT = 30.0
"""In the same units. A start that is too far out costs an iteration; one too near may stall."""
LEAST_CENTRING = 1e-5
TO_BOUNDARY, NEAREST = 0.99, 0.9999
"""The share of the way to the nearest bound that a step goes, and the most once steps are whole."""
TRUSTED_STEP = 1 / 3
"""An affine step shorter than this says little of the second-order term, which is scaled down."""

Sums = dict[str, Array]
"""By field, with one row for each group."""


class Ask(NamedTuple):
    request: type
    price_step: Array | None = None
    """For each balance row. A group is sent its own."""
    rest: tuple[Any, ...] = ()
    """The request's other fields."""


class Iteration(NamedTuple):
    """For the ledger. All is relative."""

    gap: float
    balance_residual: float
    price_residual: float


class Optimum(NamedTuple):
    """In units of its `scale`."""

    scale: Scale
    prices: Array
    flows: Array
    """All of the network's variables."""
    worth: Array
    """What one more of each would gain."""
    sums: Sums
    """Of the `close` exchange."""
    exact: bool
    """Whether the last step could take away the surplus and the curvature for ties."""
    fading: NDArray[np.bool_]
    """For each product, whether its volume is only on its way to 0, as where two curves touch."""


class Mehrotra:
    def __init__(self, network: Network, rules: Rules) -> None:
        self.network, self.rules = network, rules
        self.towards_zero = np.zeros(network.size, dtype=bool)
        self.iterations: list[Iteration] = []

    def clear(self, scale: Scale) -> Generator[Ask, Sums, Optimum]:
        """Two things show only in a solution, and take another solve: a volume far below the
        agents' limits, and a range of prices down to the floor, of which the point nearest 0 is
        wanted."""
        optimum = yield from self._solve(scale)
        volume = float((optimum.sums["bought"].sum(axis=0) * ~optimum.fading).max())
        if DUST / 100 < volume < LEAST_VOLUME:
            optimum = yield from self._solve(scale._replace(size=scale.size * volume))
        bought, spilt = (self.network.by_row(optimum.sums[key]) for key in ("bought", "spilt"))
        at_floor = np.abs(optimum.prices - self.floor) <= 10 * SURPLUS * max(-self.floor, 1)
        self.towards_zero = at_floor & (spilt <= 2 * STEADY * SURPLUS * bought) & is_traded(bought)
        if self.floor < 0 and self.towards_zero.any():
            optimum = yield from self._solve(optimum.scale)
            optimum.prices[self.towards_zero & (np.abs(optimum.prices) <= 10 * SURPLUS)] = 0.0
        return optimum

    def _solve(self, scale: Scale) -> Generator[Ask, Sums, Optimum]:
        self.scale, self.floor = scale, self.rules.price_floor / scale.price
        prices = self.rules.price_floor, self.rules.price_cap, scale.price
        slack, centre = play(*prices), first_centre(*prices, scale.extent / scale.size)
        balance = self.balance = Balance(self.network, scale)
        lines, by_row = balance.start(centre), self.network.by_row
        unit, good_for, offered, largest = centre, 0, np.zeros(self.network.size), np.ones(1)
        volume = 1.0
        now = yield Ask(b.Begin, None, (*scale, self.network.carriers))
        while True:
            gap = float(now["gap"].sum()) * unit + lines.gap()
            if not gap >= 0:
                raise ArithmeticError("the gap is negative")
            mu = gap / max(round(float(now["bounds"].sum())) + lines.s.size, 1)
            supply = by_row(now["supply"])
            bought = np.maximum(by_row(now["gross"]) - supply, 0.0) / 2
            offered = _steady(offered, bought)
            surplus, slope = self._surplus(offered)

            # Predictor: the affine step, which aims at a gap of 0.
            balance.factor(now["response"], slope + slack * mu, volume)
            excess = supply + by_row(now["shift"])
            price_step = balance.direction(excess + surplus, 0.0)

            left, dual_feasible = self._measure(now, gap, supply + surplus, bought, price_step)
            self.iterations.append(left)
            exact = left.gap <= GAP and left.price_residual <= PRICE
            exact = exact and left.balance_residual <= RESIDUAL
            good = left.gap <= GOOD_GAP and left.balance_residual <= STEADY * SURPLUS
            good_for += good
            if dual_feasible and (
                exact or (good and (good_for > PATIENCE or left.gap < LEAST_GAP))
            ):
                return (yield from self._close(now, excess, surplus, bought))

            second_gap = lines.predict(balance.flow_move)
            affine = yield Ask(b.Predict, price_step)
            second_gap += float(affine["second_gap"].sum()) * unit
            reach = min(self._longest(affine), 1.0)
            sigma = max(min(1 - reach + reach**2 * second_gap / gap, 1.0) ** 3, LEAST_CENTRING)

            # Corrector: towards the central path at σμ, with the second-order term.
            centre, second = sigma * mu, min(reach / TRUSTED_STEP, 1.0)
            excess += surplus + slack * centre * balance.prices
            excess += by_row(second * affine["second"] + centre / unit * affine["centring"])
            price_step = balance.direction(excess, lines.pull(centre, second))
            lines.correct(balance.flow_move, centre, second)
            reach = self._longest((yield Ask(b.Correct, price_step, (centre, second))))

            length = min(reach * min(max(reach, TO_BOUNDARY), NEAREST), 1.0)
            if length == 0:
                raise ArithmeticError("no step can be taken")
            balance.step(length)
            unit = mu * (1 - length * (1 - sigma))
            largest = _steady(largest, _volumes(now).max(initial=LEAST_VOLUME, keepdims=True))
            # Only its order of magnitude, or a rival could take its own part from it.
            volume = 10.0 ** math.ceil(math.log10(largest[0] * scale.size)) / scale.size
            now = yield Ask(b.Step, None, (length, unit, volume))

    def _surplus(self, bought: Array) -> tuple[Array, Array]:
        """What the ETC offers in each row, and how that moves with the price."""
        slope = self.towards_zero * SURPLUS * bought / max(-self.floor, 1.0)
        return np.where(self.towards_zero, slope * self.balance.prices, SURPLUS * bought), slope

    def _longest(self, sums: Sums) -> float:
        """The lowest rung with a vote, or less if a line's limit comes first."""
        voted = np.flatnonzero(sums["votes"].sum(axis=0) > 0.5)
        if not voted.size:
            raise ArithmeticError("there are no votes")
        return min(float(LADDER[voted[0]]), self.balance.barrier.longest_step())

    def _measure(
        self, now: Sums, gap: float, supply: Array, bought: Array, price_step: Array
    ) -> tuple[Iteration, bool]:
        """How far the point is from the optimum, and whether its multipliers fit its costs."""
        balance, level = self.balance, np.maximum(np.abs(self.balance.prices), 1.0)
        volume = float(bought.sum()) + OWN_USE
        primal = np.abs(supply - balance.exports).sum() + np.abs(balance.unlawful).sum()
        left = Iteration(
            gap / max(float(bought @ level), LEAST_VOLUME),
            float(primal + now["infeasibility"].sum()) / volume,
            float((np.abs(price_step) / level)[is_traded(bought)].max(initial=0.0)),
        )
        dual = float(now["dual_residual"].sum()) + balance.dual_residual()
        return left, dual <= DUAL_RESIDUAL

    def _close(
        self, now: Sums, excess: Array, surplus: Array, bought: Array
    ) -> Generator[Ask, Sums, Optimum]:
        """One whole affine step, without the two things that only served to choose among optima.
        If that oversteps a limit, as it can where costs all but tie, they are left in."""
        balance, volume = self.balance, float(bought.sum()) + OWN_USE
        network = self.network

        def land(added: Array, exact: bool) -> Generator[Ask, Sums, tuple[Optimum, float]]:
            end = yield Ask(
                b.Close, balance.direction(excess + added, balance.tilt * exact), (exact,)
            )
            prices, flows, worth = balance.landing()
            net = network.by_row(end["sold"] - end["bought"]) - network.leaving @ flows
            before, after = _volumes(now), end["bought"].sum(axis=0)
            fading = (np.abs(after - before) > after / 20) & (after < FADING * max(volume, 1.0))
            error = float(np.abs(net).max() + end["clipped"].sum()) / (after.max() + OWN_USE)
            return Optimum(self.scale, prices, flows, worth, end, exact, fading), error

        tied, _ = yield from land(surplus, False)
        optimum, error = yield from land(network.by_row(tied.sums["untied"]), True)
        if error <= SURPLUS:  # no worse than with the surplus left in
            return optimum
        optimum, error = yield from land(surplus, False)
        if error <= 2 * STEADY * SURPLUS:
            return optimum
        raise ArithmeticError("the last step does not balance")


def _steady(held: Array, now: Array) -> Array:
    return np.where((now > held * STEADY) | (now < held / STEADY), now, held)


def _volumes(now: Sums) -> Array:
    """Of each product."""
    return np.asarray((now["gross"] - now["supply"]).sum(axis=0) / 2)


def is_traded(volumes: Array) -> Any:
    return volumes > DUST * max(float(volumes.max(initial=0.0)), 1.0)
