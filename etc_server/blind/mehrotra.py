"""Mehrotra's predictor-corrector method, from the ETC's side.

Agents meet only in the balance rows, so a Newton step needs from them only sums. The generators
here yield a request, and are sent each group's sum of the answers.
"""

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from dadp_io.arrays import Array
from etc_server.blind.balance import Balance
from etc_server.blind.ranges import STEADY, SURPLUS, Choice, Flags, steady
from etc_server.grid.network import Network
from protocol.blind import messages as b
from protocol.blind.barrier import first_centre, play
from protocol.blind.sums import LADDER, Scale, triangle
from protocol.terms import Rules

GAP = 1e-13
"""Of turnover. Ties and the surplus act at 1e-7 of it, and must be resolved well below that."""
PRICE = 1e-9
"""How far, relative, one more step would move a price."""
NIL = 5e-6
"""A price of a range that is this near to 0 is 0. An agent accepts twice as much."""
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
COUPLED = 1e-3
"""Of a product's response to its own price: the least response to others that ties it to them."""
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
    fading: Flags
    """For each product, whether its volume is only on its way to 0, as where two curves touch."""
    chosen: Flags
    """For each row, whether a range of prices clears it."""
    near_zero: Flags
    """And whether the price was then drawn to 0, and not to the lowest."""


class Mehrotra:
    def __init__(self, network: Network, rules: Rules) -> None:
        self.network, self.rules = network, rules
        self.iterations: list[Iteration] = []

    def clear(self, scale: Scale) -> Generator[Ask, Sums, Optimum]:
        """Two things show only in a solution, and take another solve: a volume far below the
        agents' limits, and ranges of prices that `ranges` must choose among."""
        network = self.network
        optimum = yield from self._solve(scale, first := Choice(network))
        volume = float((volumes(optimum.sums) * ~optimum.fading).max())
        if DUST / 100 < volume < LEAST_VOLUME:
            scale = scale._replace(size=scale.size * volume)
            optimum = yield from self._solve(scale, first := Choice(network))
        bought, spilt = (network.by_row(optimum.sums[key]) for key in ("bought", "spilt"))
        below, slack = self.floor - optimum.prices, 10 * SURPLUS * max(-self.floor, 1)
        floored = (np.abs(below) <= slack) | ((below > 0) & optimum.chosen)
        floored &= (spilt <= 2 * STEADY * SURPLUS * bought) & (self.floor < 0)
        floored &= is_traded(bought)
        settled = self.iterations[-1].price_residual <= SURPLUS
        if (rows := first.to_draw(optimum.prices, floored, self.coupled, settled)) is not None:
            second = yield from self._solve(scale, Choice(network, rows))
            optimum = second._replace(chosen=rows | optimum.chosen)
        return optimum

    def _solve(self, scale: Scale, choice: Choice) -> Generator[Ask, Sums, Optimum]:
        self.choice = choice
        self.scale, self.floor = scale, self.rules.price_floor / scale.price
        prices = self.rules.price_floor, self.rules.price_cap, scale.price
        slack, centre = play(*prices), first_centre(*prices, scale.extent / scale.size)
        balance = self.balance = Balance(self.network, scale)
        lines, by_row = balance.start(centre), self.network.by_row
        unit, good_for, largest = centre, 0, np.ones(1)
        volume = 1.0
        now = yield Ask(b.Begin, None, (*scale, self.network.carriers))
        while True:
            gap = float(now["gap"].sum()) * unit + lines.gap()
            if not gap >= 0:
                raise ArithmeticError("the gap is negative")
            mu = gap / max(round(float(now["bounds"].sum())) + lines.s.size, 1)
            supply = by_row(now["supply"])
            bought = np.maximum(by_row(now["gross"]) - supply, 0.0) / 2
            relative_gap = gap / max(float(bought @ _levels(balance.prices)), LEAST_VOLUME)
            choice.update(bought, balance.prices, relative_gap)
            surplus = choice.offer

            # Predictor: the affine step, which aims at a gap of 0.
            balance.factor(now["response"], choice.slope + slack * mu, volume)
            excess = supply + by_row(now["shift"])
            price_step = balance.direction(excess + surplus, 0.0)
            choice.watch(balance)

            left, dual_feasible = self._measure(
                now, relative_gap, supply + surplus, bought, price_step
            )
            self.iterations.append(left)
            exact = left.gap <= GAP and left.price_residual <= PRICE
            exact = exact and left.balance_residual <= RESIDUAL
            good = left.gap <= GOOD_GAP and left.balance_residual <= STEADY * SURPLUS
            good_for += good
            if choice.strong:
                if good and (left.price_residual <= SURPLUS or good_for >= PATIENCE):
                    choice.weaken(balance.prices, price_step)
                    choice.update(bought, balance.prices, relative_gap)
                    surplus, good_for = choice.offer, 0
                    price_step = balance.direction(excess + surplus, 0.0)
            elif dual_feasible and (
                exact or (good and (good_for > PATIENCE or left.gap < LEAST_GAP))
            ):
                excess += choice.last_push(balance.prices, price_step)
                self.coupled = _coupled(now["response"], self.network.rows.shape[1])
                return (yield from self._close(now, excess, bought))

            second_gap = lines.predict(balance.flow_move)
            affine = yield Ask(b.Predict, price_step)
            second_gap += float(affine["second_gap"].sum()) * unit
            reach = min(self._longest(affine), 1.0)
            sigma = max(min(1 - reach + reach**2 * second_gap / gap, 1.0) ** 3, LEAST_CENTRING)
            if choice.strong:  # so that there is room left for the weaker offer
                sigma = max(sigma, min(GAP / 10 / left.gap, 1.0))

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
            largest = steady(largest, _volumes(now).max(initial=LEAST_VOLUME, keepdims=True))
            # Only its order of magnitude, or a rival could take its own part from it.
            volume = 10.0 ** math.ceil(math.log10(largest[0] * scale.size)) / scale.size
            now = yield Ask(b.Step, None, (length, unit, volume))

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
        balance, level = self.balance, _levels(self.balance.prices)
        choice, volume = self.choice, float(bought.sum()) + OWN_USE
        primal = np.abs(supply - balance.exports).sum() + np.abs(balance.unlawful).sum()
        priced = is_traded(bought) | choice.drawn | (choice.chosen & (choice.unbought > 0))
        moving = np.abs(price_step) / level
        # The last step all but ends a price that is on its way to 0, so it need only be small.
        moving[choice.vanishing(balance.prices, price_step)] *= PRICE / NIL
        left = Iteration(
            gap,
            float(primal + now["infeasibility"].sum()) / volume,
            float(moving[priced].max(initial=0.0)),
        )
        dual = float(now["dual_residual"].sum()) + balance.dual_residual()
        return left, dual <= DUAL_RESIDUAL

    def _close(self, now: Sums, excess: Array, bought: Array) -> Generator[Ask, Sums, Optimum]:
        """One whole affine step, without the two things that only served to choose among optima.
        If that oversteps a limit, as it can where costs all but tie, they are left in."""
        balance, volume = self.balance, float(bought.sum()) + OWN_USE
        network, choice, surplus = self.network, self.choice, self.choice.offer

        def land(added: Array, exact: bool) -> Generator[Ask, Sums, tuple[Optimum, float, float]]:
            """Also how far it is from the balance, and from that and all limits, relative."""
            end = yield Ask(
                b.Close, balance.direction(excess + added, balance.tilt * exact), (exact,)
            )
            prices, flows, worth = balance.landing(np.where(choice.chosen, NIL, 0.0))
            net = network.by_row(end["sold"] - end["bought"]) - network.leaving @ flows
            before, after = _volumes(now), volumes(end)
            fading = (np.abs(after - before) > after / 20) & (after < FADING * max(volume, 1.0))
            ranges = choice.chosen, choice.slope > 0
            optimum = Optimum(self.scale, prices, flows, worth, end, exact, fading, *ranges)
            off, largest = float(np.abs(net).max()), float(after.max())
            error = (off + float(end["clipped"].sum())) / (largest + OWN_USE)
            return optimum, off / max(largest, LEAST_VOLUME), error

        tied, tied_off, _ = yield from land(surplus, False)
        held = choice.slope * (balance.prices - tied.prices)  # so that its slope adds nothing there
        optimum, off, error = yield from land(network.by_row(tied.sums["untied"]) + held, True)
        if error <= SURPLUS and (off <= SURPLUS or tied_off > STEADY * SURPLUS):
            return optimum  # it is no worse than with the surplus left in
        optimum, _, error = yield from land(surplus, False)
        if error <= 2 * STEADY * SURPLUS:
            return optimum
        raise ArithmeticError("the last step does not balance")


def _levels(prices: Array) -> Array:
    return np.maximum(np.abs(prices), 1.0)


def _coupled(response: Array, products: int) -> Flags:
    """For each product, whether its supply moves with the price of another."""
    matrix = np.zeros((products, products))
    matrix[triangle(products)] = np.abs(response).sum(axis=0)
    own = matrix.diagonal()
    return np.asarray(matrix.sum(axis=0) + matrix.sum(axis=1) - 2 * own > COUPLED * own)


def _volumes(now: Sums) -> Array:
    """Of each product."""
    return np.asarray((now["gross"] - now["supply"]).sum(axis=0) / 2)


def volumes(end: Sums) -> Array:
    """The same after the last step. Lines with losses take more than buyers get."""
    return np.asarray(np.maximum(end["bought"].sum(axis=0), end["sold"].sum(axis=0)))


def is_traded(amounts: Array) -> Any:
    return amounts > DUST * max(float(amounts.max(initial=0.0)), 1.0)
