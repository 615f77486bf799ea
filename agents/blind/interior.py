"""An agent's share of Mehrotra's predictor-corrector method.

It keeps its point x, the slacks and all multipliers to itself. Each method takes what the ETC
sent and returns the fields that `protocol.blind.sums` lists for that exchange.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agents.blind.projection import Band, Projection
from agents.devices.programme import Product, Programme
from dadp_io.arrays import Array
from protocol.blind.barrier import TIE, Barrier, first_centre, play, reach
from protocol.blind.sums import Scale, flat_triangle, vote
from protocol.terms import MAX_QUANTITY

Fields = dict[str, Any]
Uniform = Callable[[int], Array]
"""So many secret random numbers between 0 and 1."""

ROUNDING = 1e-13
"""Each row also gives way by this share of its terms, so that no step chases their rounding."""
COUPLED = 0.003
"""Shortens the reach of an unlimited variable that a row ties to others. Its response spans several
products, and the rounding of a larger one would hide how their prices may differ."""
FARTHEST = 1e4
"""So many times the extent from its start, a variable is out of reach of the shortest step."""
STATE_TIE = 1e-3
"""Weakens the curvature of a level, which is neither traded nor paid for. A store then spreads its
trades evenly over hours that tie, and does not steer for half full."""


def survey(programme: Programme, products: Sequence[Product]) -> Fields:
    """On which sides it can trade each product, and roughly how large and how dear it is.

    Only the nearest power of 2 is added, so the sums with and without it show no more than that.
    """
    place = {product: k for k, product in enumerate(products)}
    sides = {"buyers": np.zeros(len(products)), "sellers": np.zeros(len(products))}
    sizes, prices = [], []
    for base, pieces, supplies in programme.quantities:
        for product, factor in supplies.items():
            if factor and base >= 0:
                sides["sellers" if factor > 0 else "buyers"][place[product]] = 1
        limited = [p.useful(programme.setting) for p in pieces if p.limited]
        sizes.append(base + sum(limited) if supplies else 0.0)
        prices += [min(abs(p.cost), programme.setting.bound) for p in pieces if not p.minimum_of]
    size, price = (
        2.0 ** round(math.log2(most)) if (most := max(figures, default=0.0)) > 0 else 0.0
        for figures in (sizes, prices)
    )
    return sides | {
        "sized": size > 0,
        "log_size": math.log(size or 1.0),
        "size": size,
        "priced": price > 0,
        "log_price": math.log(price or 1.0),
    }


class Interior:
    def __init__(
        self, programme: Programme, products: Sequence[Product], scale: Scale, uniform: Uniform
    ) -> None:
        self.scale, self.products, setting = scale, len(products), programme.setting
        self.play = play(setting.floor, setting.cap, scale.price)
        self._read_quantities(programme, {product: k for k, product in enumerate(products)})
        self._read_rows(programme)
        extent = scale.extent / scale.size
        if np.abs(self.totals).max(initial=0.0) > FARTHEST * extent:
            raise OverflowError("its own rows force a quantity far beyond the market's size")
        self.centre = first_centre(setting.floor, setting.cap, scale.price, extent)
        self._start(uniform, extent, self.centre)

    def _read_quantities(self, programme: Programme, place: dict[Product, int]) -> None:
        quantities, (size, price, _) = programme.quantities, self.scale
        self.base = np.array([quantity.base for quantity in quantities]) / size
        self.moving = [k for k, quantity in enumerate(quantities) if quantity.pieces]
        supplies = np.zeros((len(quantities), self.products))
        for k, quantity in enumerate(quantities):
            for product, factor in quantity.supplies.items():
                supplies[k, place[product]] = factor
        self.base_supply, self.supplies = self.base @ supplies, supplies[self.moving]
        self.own = np.flatnonzero(self.supplies.any(axis=0))
        """The products that it can move. Its Newton system has no others."""
        self.own_supplies = np.ascontiguousarray(self.supplies[:, self.own])
        owned = [(c, piece) for c, k in enumerate(self.moving) for piece in quantities[k].pieces]
        self.column = np.array([column for column, _ in owned], dtype=np.intp)
        self.size = np.array([piece.size for _, piece in owned]) / size
        self.useful = np.array([piece.useful(programme.setting) for _, piece in owned]) / size
        self.cost = np.array([piece.cost for _, piece in owned]) / price
        self.slope = np.array([piece.slope for _, piece in owned]) * size / price
        counts = self.supplies[self.column].any(axis=1) | (self.cost != 0) | (self.slope != 0)
        self.tie = TIE * np.where(counts, np.maximum(np.abs(self.cost), 1.0), STATE_TIE)
        self.rest = np.array([0.0 if piece.rests else 0.5 for _, piece in owned])
        self.minimums = [
            (k, place[piece.minimum_of], piece.spills)
            for k, (_, piece) in enumerate(owned)
            if piece.minimum_of
        ]

    def _read_rows(self, programme: Programme) -> None:
        rows = np.zeros((len(self.base), len(programme.rows)))
        for row, (factors, _) in enumerate(programme.rows):
            rows[list(factors), row] = list(factors.values())
        totals = np.array([total for _, total in programme.rows]) / self.scale.size
        binding = rows[self.moving].any(axis=0)
        self.totals = (totals - self.base @ rows)[binding]
        self.rows = rows[self.moving][:, binding]
        unlimited = self.size * self.scale.size >= MAX_QUANTITY / 2
        self.coupled = np.where(unlimited & self.rows[self.column].any(axis=1), COUPLED, 1.0)
        self.is_minimum = np.isin(np.arange(len(self.size)), [k for k, *_ in self.minimums])
        self.row_sizes, self.band = np.abs(self.rows), Band(self.rows)
        self.is_separable = not self.rows.size and ((self.supplies != 0).sum(axis=1) <= 1).all()
        self.diagonal = flat_triangle(self.products).searchsorted(self.own * (self.products + 1))

    def _start(self, uniform: Uniform, extent: float, centre: float) -> None:
        """A secret random point, or the first sums would give away its limits.

        The multipliers start large enough to answer for the costs, so that first steps are long.
        """
        self.prices, self.duals = np.ones(self.products), np.zeros(len(self.totals))
        along, *weights = uniform(3 * len(self.size)).reshape(3, -1)
        x = np.minimum(self.useful, 2 * extent) * (0.3 + 0.4 * along)
        slacks = np.array([x, self.size - x])
        gradient = self.cost + self.slope * x - (self.supplies @ self.prices)[self.column]
        pressing = np.maximum([gradient, -gradient], 0.0) * (slacks < 4 * extent)
        centred = (0.5 + np.array(weights)) * np.maximum(x, centre) / slacks
        self.barrier = Barrier(slacks, centred + pressing)

    def step(self, length: float) -> None:
        self.barrier.step(length)
        self.prices = self.prices + length * self.price_step
        self.duals = self.duals + length * self.dual_step

    def _summed(self, of_pieces: Array) -> Array:
        return np.bincount(self.column, of_pieces, len(self.moving)).astype(float, copy=False)

    def respond(self, unit: float, volume: float) -> Fields:
        x, barrier = self.barrier.s[0], self.barrier
        quantities = self._summed(x)
        worth = (self.supplies @ self.prices + self.rows @ self.duals)[self.column]
        # A minimum keeps its whole range, so that even a deep cut is pro rata.
        span = np.where(self.is_minimum, reach(self.size, math.inf), reach(self.size, volume))
        self.span = span = span * self.coupled
        self.tilt = self.tie * (x / span - self.rest)
        # A cost and its price cancel first, or their rounding would swamp the tilt.
        self.gradient = (self.cost - worth) + self.slope * x + self.tilt
        self.missing = self.totals - quantities @ self.rows
        self.give = 1 / (self.slope + self.tie / span + barrier.stiffness())
        softness = self._summed(self.give)
        slack = self.play * unit + ROUNDING * (np.abs(self.totals) + quantities @ self.row_sizes)
        self.system = Projection(self.band, self.own_supplies, softness, slack)
        supply = self.base_supply + quantities @ self.supplies
        level = 1 + np.abs(self.cost) + np.abs(worth) + barrier.z.sum(axis=0)
        self.unit = unit
        self.dual_residual = (np.abs(self.gradient + barrier.force()) / level).max(initial=0.0)
        return {
            "bounds": 2 * len(x),
            "gap": barrier.gap() / unit,
            "infeasibility": np.abs(self.missing).sum(),
            "dual_residual": self.dual_residual,
            "supply": supply,
            "gross": np.abs(supply),
            "shift": self._shift(self._free(-self.gradient), self.missing),
            "response": self._response(),
        }

    def _response(self) -> Array:
        """The upper triangle of ∂y/∂λ. Without rows or joint products it has only a diagonal."""
        count, own, w = self.products, self.own, self.system.w
        if self.is_separable:
            triangle = np.zeros(count * (count + 1) // 2)
            triangle[self.diagonal] = np.einsum("kj,kj->j", w, w)
            return triangle
        response = self.system.response()
        if len(own) < count:
            response, known = np.zeros((count, count)), response
            response[np.ix_(own, own)] = known
        return response.take(flat_triangle(count))

    def _shift(self, free: Array, missing: Array | None = None) -> Array:
        shift = np.zeros(self.products)
        shift[self.own] = self.system.shift(free, missing)
        return shift

    def _free(self, push: Array) -> Array:
        """How far the quantities would move under a push, if no price or row held them."""
        return self._summed(self.give * push)

    def _move(self, push: Array, price_step: Array, centre: float = 0.0) -> Array:
        missing = self.missing - self.play * centre * self.duals
        worth, self.dual_step = self.system.solve(self._free(push), missing, price_step[self.own])
        self.price_step = price_step
        return np.asarray(self.give * (push + worth[self.column]))

    def predict(self, price_step: Array) -> Fields:
        barrier = self.barrier
        second = barrier.predict(self._move(-self.gradient, price_step))
        return {
            "votes": vote(barrier.longest_step()),
            "second_gap": second / self.unit,
            "second": self._shift(self._free(barrier.pull(0.0, 1.0))),
            "centring": self._shift(
                self._free(barrier.pull(self.unit, 0.0)), -self.play * self.unit * self.duals
            ),
        }

    def correct(self, price_step: Array, centre: float, second: float) -> Fields:
        barrier = self.barrier
        move = self._move(barrier.pull(centre, second) - self.gradient, price_step, centre)
        barrier.correct(move, centre, second)
        return {"votes": vote(barrier.longest_step())}

    def close(self, price_step: Array, exact: bool) -> Fields:
        """End with a whole affine step. An `exact` one follows a plain one, and also drops the
        curvature for ties where that one landed, so that ties stay shared as they were."""
        move = self._move(self.tilt * exact - self.gradient, price_step)
        x, room = self.barrier.s[0] + move, self.barrier.s[1] - move
        self.final = np.clip(x, 0.0, self.size)
        self.tilt = self.tie * (x / self.span - self.rest)
        self.supply = self.base_supply + self._summed(self.final) @ self.supplies
        self.unmet, self.spilt = np.zeros((2, self.products))
        for k, product, spills in self.minimums:
            (self.spilt if spills else self.unmet)[product] += max(room[k], 0.0)
        self.final_prices = self.prices + price_step
        self.clipped = np.abs(self.totals - self._summed(self.final) @ self.rows).sum()
        return {
            "clipped": self.clipped,
            "untied": self._shift(self._free(self.tilt)),
            "bought": np.maximum(-self.supply, 0.0),
            "sold": np.maximum(self.supply, 0.0),
            "unmet": self.unmet,
            "spilt": self.spilt,
        }

    def error(self, volume: float) -> float:
        """After `close`: how far its schedule is from feasible and best, in a market so large."""
        turnover = volume * np.abs(self.prices).max(initial=1.0)
        return float(self.dual_residual + self.clipped / volume + self.barrier.gap() / turnover)

    def values(self) -> list[float]:
        """The MWh of every quantity of the programme, after `close`."""
        values = self.base.copy()
        values[self.moving] += self._summed(self.final)
        return list((values * self.scale.size).tolist())
