"""An agent's programme as arrays, in units of the market's scale.

    minimise  Σ(½·slope·x² + cost·x) − λ'y   with   A·c = totals,   0 ≤ x ≤ size,   y = M·c + y0

Each quantity c is the sum of its pieces x, and y is the net supply of each product. What the
programme would buy of any other product costs more than it can be worth.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.blind.projection import Band
from agents.devices.programme import Product, Programme, Quantity
from dadp_io.arrays import Array
from protocol.blind.barrier import TIE, tie_range
from protocol.blind.sums import Scale, flat_triangle
from protocol.terms import MAX_QUANTITY

COUPLED = 0.003
"""Shortens the range of an unlimited variable that a row ties to others. Its response spans several
products, and the rounding of a larger one would hide how their prices may differ."""
STATE_TIE = 1e-3
"""Weakens the regularisation of a level, which is neither traded nor paid for. A store then spreads
its trades evenly over hours that tie, and does not steer for half full."""
NO_SELLER = 2.0
"""In price bounds: what heat costs where it is no product. Any use of heat can go unmet at the cap,
so none is bought. Holding it at 0 would leave a cold building's rows without an interior."""


def _bought_at(price: float, quantity: Quantity) -> Quantity:
    factor = sum(quantity.supplies.values())
    pieces = [piece._replace(cost=piece.cost - factor * price) for piece in quantity.pieces]
    return Quantity(quantity.base, pieces, {})


class Scaled:
    """Holds the arrays of the formula above, without the quantities that cannot move."""

    def __init__(
        self,
        programme: Programme,
        products: Sequence[Product],
        scale: Scale,
        has_permits: bool = False,
    ) -> None:
        """Permits follow the other products. It buys one for each unit that it emits."""
        place = {product: k for k, product in enumerate(products)}
        self.products = len(products) + (1 if has_permits else 0)
        prohibitive = NO_SELLER * programme.setting.bound
        quantities = [
            each if each.supplies.keys() <= place.keys() else _bought_at(prohibitive, each)
            for each in programme.quantities
        ]

        # The quantities. One without pieces is a constant, and goes into y0 and the totals.
        self.base = np.array([quantity.base for quantity in quantities]) / scale.size
        self.moving = [k for k, quantity in enumerate(quantities) if quantity.pieces]
        supplies = np.zeros((len(quantities), self.products))
        for k, quantity in enumerate(quantities):
            for product, factor in quantity.supplies.items():
                supplies[k, place[product]] = factor
        if has_permits:
            supplies[list(programme.emissions), -1] = np.negative([*programme.emissions.values()])
        self.base_supply, self.supplies = self.base @ supplies, supplies[self.moving]
        """y0 and M'."""
        self.own = np.flatnonzero(self.supplies.any(axis=0))
        """The products that it can move. Its Newton system has no others."""
        self.own_supplies = np.ascontiguousarray(self.supplies[:, self.own])

        # The rows.
        rows = np.zeros((len(quantities), len(programme.rows)))
        for row, (factors, _) in enumerate(programme.rows):
            rows[list(factors), row] = list(factors.values())
        totals = np.array([total for _, total in programme.rows]) / scale.size
        binding = rows[self.moving].any(axis=0)
        self.totals = (totals - self.base @ rows)[binding]
        self.rows = rows[self.moving][:, binding]
        """A'."""
        self.row_sizes, self.band = np.abs(self.rows), Band(self.rows)
        self.is_separable = not self.rows.size and ((self.supplies != 0).sum(axis=1) <= 1).all()
        """Whether its response is diagonal, for want of rows and joint products."""
        self.diagonal = flat_triangle(self.products).searchsorted(self.own * (self.products + 1))
        """The places of its own products' diagonal entries in a response's triangle."""

        # The pieces.
        columns = [c for c, k in enumerate(self.moving) for _ in quantities[k].pieces]
        pieces = [piece for k in self.moving for piece in quantities[k].pieces]
        self.column = np.array(columns, dtype=np.intp)
        """The moving quantity that each belongs to."""
        self.size = np.array([piece.size for piece in pieces]) / scale.size
        self.useful = np.array([piece.useful(programme.setting) for piece in pieces]) / scale.size
        self.cost = np.array([piece.cost for piece in pieces]) / scale.price
        self.slope = np.array([piece.slope for piece in pieces]) * scale.size / scale.price
        self.minimums = [
            (k, piece.minimum_of, piece.spills)
            for k, piece in enumerate(pieces)
            if piece.minimum_of
        ]

        # The primal regularisation: how much a marginal cost rises over its `regularised_ranges`.
        counts = self.supplies[self.column].any(axis=1) | (self.cost != 0) | (self.slope != 0)
        self.regularisation = TIE * np.where(counts, np.maximum(np.abs(self.cost), 1.0), STATE_TIE)
        self.rest = np.array([0.0 if piece.rests else 0.5 for piece in pieces])
        """The share of that range at which it adds nothing."""
        self._is_minimum = np.array([bool(piece.minimum_of) for piece in pieces], dtype=bool)
        unlimited = self.size * scale.size >= MAX_QUANTITY / 2
        self._shortening = np.where(unlimited & self.rows[self.column].any(axis=1), COUPLED, 1.0)
        is_needed = self._is_minimum | ((self.slope > 0) & (self.cost < 0))
        own_use = self.useful[is_needed & counts].max(initial=0.0)
        self._whole_ranges = tie_range(self.size, math.inf)
        self._least_ranges = np.minimum(own_use, self._whole_ranges)
        """About the most that it uses of anything, which it may well supply itself."""

    def regularised_ranges(self, volume: float) -> Array:
        """Return the range over which each piece's regularisation is spread.

        A minimum keeps its whole range, so that even a deep cut is pro rata. And no range is
        shorter than the agent's own use, or flows inside it that dwarf the volume would have their
        costs distorted.
        """
        ranges = np.where(self._is_minimum, self._whole_ranges, tie_range(self.size, volume))
        return np.asarray(np.maximum(ranges * self._shortening, self._least_ranges))

    def summed(self, of_pieces: Array) -> Array:
        """Add figures of the pieces up for each moving quantity."""
        return np.bincount(self.column, of_pieces, len(self.moving)).astype(float, copy=False)

    def supply(self, quantities: Array) -> Array:
        """Return y."""
        return np.asarray(self.base_supply + quantities @ self.supplies)

    def row_residual(self, quantities: Array) -> Array:
        """Return totals − A·c."""
        return np.asarray(self.totals - quantities @ self.rows)
