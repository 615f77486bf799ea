"""Factoring the ETC's linear system by its structure.

Lines join only the unknowns of one period, and periods meet only in the prices of groups that have
a store or a ramp. So the rest falls into a sparse block for each period, and those prices into one
dense Schur complement. Factored as one, each store's periods would fill in all over a mesh.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from dadp_io.arrays import Array

Places = NDArray[np.intp]

LEAST_BLOCK = 100
"""Unknowns in a period. Smaller blocks cost more in calls than they save."""
MOST_TIED = 4000
"""The complement then takes 128 MB and a second or two. Beyond that, all is factored as one."""
REFINEMENTS = 2
BACKWARD_ERROR = 1e-14
"""Of a solution by blocks. The complement adds up the lines' very large responses, whose rounding
can hide the agents' in a degenerate market. The matrix is then factored as one after all."""


class LinearSystem:
    """Factors and solves the Newton system, and raises ArithmeticError if it is singular."""

    def __init__(self, periods: Places) -> None:
        """`periods` has the period of each unknown."""
        self.periods = periods
        self.tied = np.zeros(len(periods), bool)
        """The unknowns of the complement."""
        self.order: Places | None = None
        """The others, period by period, in an order that keeps the blocks' factors sparse."""
        self.matrix: sparse.coo_array
        self.factors: Any
        """Of the last matrix: a `_Schur`, or SuperLU's of the whole."""

    def factor(self, matrix: sparse.coo_array) -> None:
        """Factor a symmetric matrix that is scaled so that each row's largest entry is about 1."""
        self.matrix, tied = matrix, self.tied.copy()
        tied[matrix.row[self.periods[matrix.row] != self.periods[matrix.col]]] = True
        inner, count = np.flatnonzero(~tied), self.periods.max() + 1
        if count > 1 and len(inner) >= LEAST_BLOCK * count and tied.sum() <= MOST_TIED:
            with suppress(RuntimeError):
                if self.order is None or (tied != self.tied).any():
                    inner = inner[np.argsort(splu(matrix.tocsr()[inner][:, inner].tocsc()).perm_c)]
                    self.order = inner[np.argsort(self.periods[inner], kind="stable")]
                    self.tied = tied
                self.factors = _Schur(matrix, self.order, np.flatnonzero(tied), self.periods)
                return
        self._factor_as_one()

    def _factor_as_one(self) -> None:
        try:
            self.factors = splu(self.matrix.tocsc())
        except RuntimeError as error:
            raise ArithmeticError(error) from None

    def solve(self, wanted: Array) -> Array:
        """Return the solution for a right-hand side, with iterative refinement."""
        by_blocks = isinstance(self.factors, _Schur)
        found: Array = self.factors.solve(wanted)
        for done in range(REFINEMENTS + 1 if by_blocks else REFINEMENTS):
            left = wanted - self.matrix @ found
            size = np.abs(wanted).max() + np.abs(found).max()
            if by_blocks and done and np.abs(left).max() <= BACKWARD_ERROR * size:
                return found
            found += self.factors.solve(left)
        if by_blocks:
            self._factor_as_one()
            return self.solve(wanted)
        return found


class _Schur:
    def __init__(
        self, matrix: sparse.coo_array, inner: Places, tied: Places, periods: Places
    ) -> None:
        self.order, self.inner = np.concatenate([inner, tied]), len(inner)
        place = np.argsort(self.order)
        whole = sparse.csc_array((matrix.data, (place[matrix.row], place[matrix.col])))
        self.border = whole[: self.inner, self.inner :]
        complement = whole[self.inner :, self.inner :].toarray("F")
        ends = [0, *np.cumsum(np.bincount(periods[inner])).tolist()]
        self.blocks, rows = [], self.border.tocsr()
        for period, own in enumerate(map(slice, ends, ends[1:])):
            factors = splu(whole[own, own], "NATURAL", relax=1, panel_size=1)
            prices = np.flatnonzero(periods[tied] == period)
            border = rows[own][:, prices]
            response = factors.solve(border.toarray())
            complement[np.ix_(prices, prices)] -= border.T @ response
            self.blocks.append((own, factors, prices, response))
        if len(tied):
            self.dense, self.pivots, singular = dgetrf(complement, overwrite_a=True)
            if singular:
                raise RuntimeError("the Schur complement is singular")

    def solve(self, wanted: Array) -> Array:
        ordered = wanted[self.order]
        inner, tied = ordered[: self.inner], ordered[self.inner :]
        for own, factors, *_ in self.blocks:
            inner[own] = factors.solve(inner[own])
        if len(tied):
            tied[:] = dgetrs(self.dense, self.pivots, tied - self.border.T @ inner)[0]
            for own, _, prices, response in self.blocks:
                inner[own] -= response @ tied[prices]
        found = np.empty_like(wanted)
        found[self.order] = ordered
        return found
