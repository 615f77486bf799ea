"""An agent's share of Mehrotra's predictor-corrector method.

It keeps its point x, the slacks and all multipliers to itself. Each method takes what the ETC
sent and returns the fields that `protocol.blind.sums` lists for that exchange.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.blind.newton import Newton
from agents.blind.scaled import Scaled
from agents.devices.programme import Product, Programme
from dadp_io.arrays import Array
from protocol.blind.barrier import Barrier, dual_regularisation, first_centre
from protocol.blind.sums import Scale, vote

Fields = dict[str, Any]
Uniform = Callable[[int], Array]
"""So many secret random numbers between 0 and 1."""

FARTHEST = 1e4
"""So many times the extent from its start, a variable is out of reach of the shortest step."""


def stated_size(programme: Programme) -> float:
    """Return the most that its limits let it trade of one quantity, or 0 if it states none."""
    sizes = (
        base + sum(piece.useful(programme.setting) for piece in pieces if piece.limited)
        for base, pieces, supplies in programme.quantities
        if supplies
    )
    return max(sizes, default=0.0)


def _nearest_power_of_two(figure: float) -> float:
    return 2.0 ** round(math.log2(figure)) if figure > 0 else 0.0


def survey(programme: Programme, products: Sequence[Product]) -> Fields:
    """Return on which sides it can trade each product, and roughly its size and price.

    Only the nearest power of 2 is added, so the sums with and without it show no more than that.
    """
    place = {product: k for k, product in enumerate(products)}
    sides = {"buyers": np.zeros(len(products)), "sellers": np.zeros(len(products))}
    prices = []
    for base, pieces, supplies in programme.quantities:
        for product, factor in supplies.items():
            if factor and base >= 0:
                sides["sellers" if factor > 0 else "buyers"][place[product]] = 1
        prices += [min(abs(p.cost), programme.setting.bound) for p in pieces if not p.minimum_of]
    size = _nearest_power_of_two(stated_size(programme))
    price = _nearest_power_of_two(max(prices, default=0.0))
    return sides | {
        "sized": size > 0,
        "log_size": math.log(size or 1.0),
        "size": size,
        "priced": price > 0,
        "log_price": math.log(price or 1.0),
    }


class Polished(NamedTuple):
    """Where a whole affine step ends, within the bounds. All is in units of the market's scale."""

    quantities: Array
    """All of the programme's."""
    supply: Array
    prices: Array
    unmet: defaultdict[Product, float]
    """Also of heat that is no product."""
    spilt: defaultdict[Product, float]
    clipped: float
    """By how much it misses its rows, for having stopped at its bounds."""
    pieces: Array
    duals: Array
    """x and ν."""


class _Iterate(NamedTuple):
    """What the agent works out once for each iterate."""

    unit: float
    """About μ."""
    quantities: Array
    """The moving ones."""
    regularised_ranges: Array
    regularisation_gradient: Array
    gradient: Array
    """Of the Lagrangian, without the bounds' multipliers."""
    residual: Array
    """Of its rows."""
    dual_residual: float
    newton: Newton


class Interior:
    """Holds an agent's iterate, and takes it through the predictor and corrector steps."""

    def __init__(
        self,
        programme: Programme,
        products: Sequence[Product],
        scale: Scale,
        uniform: Uniform,
        has_permits: bool = False,
    ) -> None:
        self.scale, self.problem = scale, Scaled(programme, products, scale, has_permits)
        self.products = products
        price_bounds = programme.setting.floor, programme.setting.cap, scale.price
        extent = scale.extent / scale.size
        if np.abs(self.problem.totals).max(initial=0.0) > FARTHEST * extent:
            raise OverflowError("its own rows force a quantity far beyond the market's size")
        self.dual_regularisation = dual_regularisation(*price_bounds)
        centre = first_centre(*price_bounds, extent)

        self.prices, self.duals = np.ones(self.problem.products), np.zeros(len(self.problem.totals))
        """λ, and the multipliers ν of its rows."""
        self.barrier = self._starting_point(uniform, extent, centre)
        """x is the slack to the lower bound."""
        self.price_step, self.dual_step = np.zeros_like(self.prices), np.zeros_like(self.duals)
        self.now = self._linearise(centre, volume=1.0)
        self.polished: Polished | None = None
        self._polished_gradient = self.now.regularisation_gradient
        """The primal regularisation's gradient where the last polishing step ended."""

    def _starting_point(self, uniform: Uniform, extent: float, centre: float) -> Barrier:
        """Return a secret, random start, or the first sums would give away its limits.

        The multipliers start large enough to answer for the costs, so that first steps are long.
        """
        problem = self.problem
        along, *weights = uniform(3 * len(problem.size)).reshape(3, -1)
        x = np.minimum(problem.useful, 2 * extent) * (0.3 + 0.4 * along)
        slacks = np.array([x, problem.size - x])
        paid = (problem.supplies @ self.prices)[problem.column]
        gradient = problem.cost + problem.slope * x - paid
        for_costs = np.maximum([gradient, -gradient], 0.0) * (slacks < 4 * extent)
        centred = (0.5 + np.array(weights)) * np.maximum(x, centre) / slacks
        return Barrier(slacks, centred + for_costs)

    def step(self, length: float, unit: float, volume: float) -> None:
        """Follow the last direction, and factor the Newton system at the new iterate."""
        self.barrier.step(length)
        self.prices = self.prices + length * self.price_step
        self.duals = self.duals + length * self.dual_step
        self.now = self._linearise(unit, volume)

    def _linearise(self, unit: float, volume: float) -> _Iterate:
        problem, barrier = self.problem, self.barrier
        x, ranges = barrier.s[0], problem.regularised_ranges(volume)
        quantities = problem.summed(x)
        worth = (problem.supplies @ self.prices + problem.rows @ self.duals)[problem.column]
        regularisation_gradient = problem.regularisation * (x / ranges - problem.rest)
        # A cost and its price cancel first, or their rounding would swamp the regularisation.
        gradient = (problem.cost - worth) + problem.slope * x + regularisation_gradient
        level = 1 + np.abs(problem.cost) + np.abs(worth) + barrier.z.sum(axis=0)
        dual_residual = (np.abs(gradient + barrier.gradient()) / level).max(initial=0.0)
        hessian = problem.slope + problem.regularisation / ranges + barrier.hessian()
        newton = Newton(problem, quantities, hessian, self.dual_regularisation * unit)
        residual = problem.row_residual(quantities)
        return _Iterate(
            unit,
            quantities,
            ranges,
            regularisation_gradient,
            gradient,
            residual,
            dual_residual,
            newton,
        )

    def respond(self) -> Fields:
        """Describe the iterate, and how its supply would move in an affine step."""
        now, x = self.now, self.barrier.s[0]
        supply = self.problem.supply(now.quantities)
        return {
            "bounds": 2 * len(x),
            "gap": self.barrier.gap() / now.unit,
            "infeasibility": np.abs(now.residual).sum(),
            "dual_residual": now.dual_residual,
            "supply": supply,
            "gross": np.abs(supply),
            "shift": now.newton.shift(-now.gradient, now.residual),
            "response": now.newton.response(),
        }

    def _direction(self, terms: Array, price_step: Array, centre: float = 0.0) -> Array:
        """Return Δx, given what the right-hand side has besides the gradient, and keep the rest."""
        now = self.now
        residual = now.residual - self.dual_regularisation * centre * self.duals
        move, self.dual_step = now.newton.direction(terms - now.gradient, residual, price_step)
        self.price_step = price_step
        return move

    def predict(self, price_step: Array) -> Fields:
        """Find the affine direction, and how the corrector's two terms would shift its supply."""
        barrier, now = self.barrier, self.now
        second = barrier.predict(self._direction(np.zeros_like(now.gradient), price_step))
        dual_shift = -self.dual_regularisation * now.unit * self.duals
        return {
            "votes": vote(barrier.longest_step()),
            "second_gap": second / now.unit,
            "second": now.newton.shift(barrier.corrector_terms(0.0, 1.0)),
            "centring": now.newton.shift(barrier.corrector_terms(now.unit, 0.0), dual_shift),
        }

    def correct(self, price_step: Array, centre: float, second: float) -> Fields:
        """Find the direction that aims at s·z = `centre`, and vote on how far it can go."""
        barrier = self.barrier
        move = self._direction(barrier.corrector_terms(centre, second), price_step, centre)
        barrier.correct(move, centre, second)
        return {"votes": vote(barrier.longest_step())}

    def close(self, price_step: Array, exact: bool) -> Fields:
        """Polish with a whole affine step. An `exact` one follows a plain one, and also drops the
        primal regularisation where that one ended, so that ties stay shared as they were."""
        problem, now = self.problem, self.now
        move = self._direction(
            self._polished_gradient if exact else np.zeros_like(now.gradient), price_step
        )
        x, room = self.barrier.s[0] + move, self.barrier.s[1] - move
        self._polished_gradient = problem.regularisation * (
            x / now.regularised_ranges - problem.rest
        )
        pieces = np.clip(x, 0.0, problem.size)
        moving = problem.summed(pieces)
        quantities, supply = problem.base.copy(), problem.supply(moving)
        quantities[problem.moving] += moving
        unmet, spilt = defaultdict[Product, float](float), defaultdict[Product, float](float)
        for k, product, spills in problem.minimums:
            (spilt if spills else unmet)[product] += max(float(room[k]), 0.0)
        clipped = float(np.abs(problem.row_residual(moving)).sum())
        prices, duals = self.prices + price_step, self.duals + self.dual_step
        self.polished = Polished(quantities, supply, prices, unmet, spilt, clipped, pieces, duals)
        return {
            "clipped": clipped,
            "untied": now.newton.shift(self._polished_gradient),
            "bought": np.maximum(-supply, 0.0),
            "sold": np.maximum(supply, 0.0),
            "unmet": self._listed(unmet),
            "spilt": self._listed(spilt),
        }

    def _listed(self, amounts: defaultdict[Product, float]) -> Array:
        listed = np.zeros(self.problem.products)
        listed[: len(self.products)] = [amounts[product] for product in self.products]
        return listed

    def error(self, end: Polished, volume: float) -> float:
        """Return how far its schedule is from feasible and best, in a market of this volume."""
        turnover = volume * np.abs(self.prices).max(initial=1.0)
        return float(self.now.dual_residual + end.clipped / volume + self.barrier.gap() / turnover)
