"""An agent's Newton system, reduced to its quantities and factored once for each iteration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp_io.arrays import Array

Places = NDArray[np.intp]

PANEL = 24
"""Rows that are eliminated together. Fewer take more calls, and more take more arithmetic."""


class _Panel(NamedTuple):
    own: slice
    """Its rows, in the order of elimination."""
    later: slice
    """The rows after those that its quantities, or an earlier panel's, reach."""
    places: Places
    """Of the quantities that no earlier row holds, and then of its own rows' regularisation."""
    block: Array
    """Their factors in both kinds of row."""


class Band:
    """A's rows in panels. A row ties a period to the next, so each panel meets few quantities, and
    the work grows with the horizon and not with its cube."""

    def __init__(self, rows: Array) -> None:
        """`rows` is A', with one row for each quantity."""
        self.rows, (quantities, count) = rows, rows.shape
        self.order = _breadth_first(rows) if count > PANEL else np.arange(count)
        self.panels: list[_Panel] = []
        stacked = np.vstack([rows, np.eye(count)])[:, self.order]
        waiting, end = np.ones(quantities + count, bool), 0
        for start in range(0, count, PANEL):
            own = slice(start, min(start + PANEL, count))
            places = np.flatnonzero(waiting & stacked[:, own].any(axis=1))
            waiting[places] = False
            end = max(end, int(np.flatnonzero(stacked[places].any(axis=0))[-1]) + 1)
            self.panels.append(
                _Panel(own, slice(own.stop, end), places, stacked[places, start:end])
            )


def _breadth_first(rows: Array) -> Places:
    """Return the rows in Cuthill and McKee's order, which keeps coupled ones close."""
    holds = (rows != 0).astype(np.float32)
    meets, seen, order = holds.T @ holds > 0, np.zeros(rows.shape[1], bool), list[int]()
    for place in range(len(seen)):
        if place == len(order):
            order.append(int(seen.argmin()))
            seen[order[-1]] = True
        found = np.flatnonzero(meets[order[place]] & ~seen)
        seen[found] = True
        order += found.tolist()
    return np.array(order)


class Projection:
    """Solves  Δc = free + D·(A'Δν + M'Δλ)  with  A·Δc + δ·Δν = residual,  for diagonal D and δ > 0.

    It takes a QR of (A·D^½)' with √δ below, a panel at a time, and applies Q' to (M·D^½)' too.
    What is then left outside R's rows is W, and the response ∂y/∂λ is W'W. Forming that as the
    difference of two large matrices would lose it.
    """

    def __init__(self, band: Band, supplies: Array, inverse: Array, regularisation: Array) -> None:
        """`supplies` is M', with one row for each quantity. `inverse` is D, the inverse of the
        Hessian, and `regularisation` is δ."""
        self.band, self.supplies, self.root = band, supplies, np.sqrt(inverse)
        self.w = self._padded(self.root[:, None] * supplies)
        self._q_blocks: list[tuple[Places, Array]] = []
        """For each panel, the places that its Q mixes, and that Q."""
        self._factors: list[tuple[Array, Array]] = []
        """For each panel, the inverse of R's block on the diagonal, and the block beside that."""
        if band.panels:
            self._pivots = self._factor(np.concatenate([self.root, np.sqrt(regularisation)]))
            self._held = self._times_q_transposed(self.w)[self._pivots]
            self.w[self._pivots] = 0.0

    def _factor(self, weights: Array) -> Places:
        """Factor panel by panel, and return the places at which R's rows end up."""
        pivots, kept, rest = [], np.empty(0, np.intp), np.empty((0, 0))
        for own, _, new, factors in self.band.panels:
            count, width = own.stop - own.start, factors.shape[1]
            block = np.zeros((len(kept) + len(new), width))
            block[: len(kept), : rest.shape[1]] = rest
            block[len(kept) :] = weights[new, None] * factors
            # Householder's QR stays accurate for rows of very different size if the large lead.
            order = np.argsort(-np.abs(block).max(axis=1))
            places = np.concatenate([kept, new])[order]
            q, r = np.linalg.qr(block[order], "complete")
            self._q_blocks.append((places, q))
            self._factors.append((np.linalg.inv(r[:count, :count]), r[:count, count:].copy()))
            pivots.append(places[:count])
            kept, rest = places[count:width], r[count:width, count:]
        return np.concatenate(pivots)

    def _padded(self, of_quantities: Array) -> Array:
        """Return the values with zeros in the places of the rows' regularisation."""
        if not (count := len(self.band.order)):
            return of_quantities
        return np.concatenate([of_quantities, np.zeros((count, *of_quantities.shape[1:]))])

    def _times_q_transposed(self, values: Array) -> Array:
        """Multiply the values by Q', in place."""
        for places, q in self._q_blocks:
            values[places] = q.T @ values[places]
        return values

    def _forward(self, residual: Array) -> Array:
        """Solve R'·y = residual."""
        y = residual[self.band.order]
        for panel, (inverse, beside) in zip(self.band.panels, self._factors, strict=True):
            y[panel.own] = own = y[panel.own] @ inverse
            y[panel.later] -= own @ beside
        return y

    def response(self) -> Array:
        """Return ∂y/∂λ = W'W."""
        return self.w.T @ self.w

    def shift(self, free: Array, residual: Array | None = None) -> Array:
        """Return Δy for Δλ = 0."""
        if not self._q_blocks:
            return free @ self.supplies
        shift = self._times_q_transposed(self._padded(free / self.root)) @ self.w
        if residual is not None:
            shift += self._forward(residual) @ self._held
        return shift

    def solve(self, free: Array, residual: Array, price_step: Array) -> tuple[Array, Array]:
        """Return A'Δν + M'Δλ for each quantity, and Δν."""
        paid = self.supplies @ price_step
        if not self._q_blocks:
            return paid, residual
        rotated = self._times_q_transposed(self._padded(free / self.root + self.root * paid))
        along = self._forward(residual) - rotated[self._pivots]
        back, dual_step = np.zeros(len(rotated)), np.empty(len(along))
        back[self._pivots] = along
        steps = zip(self.band.panels, self._factors, self._q_blocks, strict=True)
        for panel, (inverse, beside), (places, q) in reversed(list(steps)):
            along[panel.own] = inverse @ (along[panel.own] - beside @ along[panel.later])
            back[places] = q @ back[places]
        dual_step[self.band.order] = along
        # The two forms are equal but for rounding. Where the Hessian is small, the first keeps the
        # rows true. Where it is large, the second keeps the multipliers so.
        projected = paid + back[: len(paid)] / self.root
        direct = paid + self.band.rows @ dual_step
        return np.where(self.root > 1, projected, direct), dual_step
