"""An agent's Newton system at one iterate. With H the Hessian of its costs and its barrier,

    H·Δx = terms + A'Δν + M'Δλ   and   A·Δc + δ·Δν = residual,

where ν are the multipliers of its rows and δ their dual regularisation. So its supply moves by
Δy = shift + response·Δλ, and those two are all that the ETC needs of it.
"""

import numpy as np

from agents.blind.projection import Projection
from agents.blind.scaled import Scaled
from dadp_io.arrays import Array
from protocol.blind.sums import flat_triangle

ROUNDING = 1e-13
"""A row's dual regularisation grows by this share of its terms, so no step chases rounding."""
REFINEMENTS = 2


class Newton:
    """Factors the system above once, and solves it for any right-hand side."""

    def __init__(
        self, problem: Scaled, quantities: Array, hessian: Array, regularisation: float
    ) -> None:
        self.problem, self.inverse = problem, 1 / hessian
        rounding = ROUNDING * (np.abs(problem.totals) + quantities @ problem.row_sizes)
        self.regularisation = regularisation + rounding
        self.tolerance = rounding.max(initial=0.0)
        """By how much a direction may miss a row."""
        self.system = Projection(
            problem.band, problem.own_supplies, problem.summed(self.inverse), self.regularisation
        )

    def response(self) -> Array:
        """Return the upper triangle of ∂y/∂λ."""
        count, own, w = self.problem.products, self.problem.own, self.system.w
        if self.problem.is_separable:
            triangle = np.zeros(count * (count + 1) // 2)
            triangle[self.problem.diagonal] = np.einsum("kj,kj->j", w, w)
            return triangle
        response = self.system.response()
        if len(own) < count:
            response, known = np.zeros((count, count)), response
            response[np.ix_(own, own)] = known
        return response.take(flat_triangle(count))

    def shift(self, terms: Array, residual: Array | None = None) -> Array:
        """Return Δy for Δλ = 0."""
        problem = self.problem
        shift = np.zeros(problem.products)
        shift[problem.own] = self.system.shift(problem.summed(self.inverse * terms), residual)
        return shift

    def direction(self, terms: Array, residual: Array, price_step: Array) -> tuple[Array, Array]:
        """Return Δx and Δν, with iterative refinement.

        A variable that is far from both its bounds has a Hessian of as little as 1e-14, which turns
        the rounding of Δλ into a sizeable move. Unrefined, a store would then lose energy.
        """
        problem = self.problem
        if not len(residual):  # without rows, each piece follows its own price
            worth = problem.supplies @ price_step
            return self.inverse * (terms + worth[problem.column]), residual
        move, dual_step = self._solve(terms, residual, price_step[problem.own])
        for _ in range(REFINEMENTS):
            left = residual - problem.summed(move) @ problem.rows - self.regularisation * dual_step
            if np.abs(left).max() <= self.tolerance:
                break
            corrections = self._solve(np.zeros_like(terms), left, np.zeros(len(problem.own)))
            move, dual_step = move + corrections[0], dual_step + corrections[1]
        return move, dual_step

    def _solve(self, terms: Array, residual: Array, own_step: Array) -> tuple[Array, Array]:
        free = self.problem.summed(self.inverse * terms)
        worth, dual_step = self.system.solve(free, residual, own_step)
        return self.inverse * (terms + worth[self.problem.column]), dual_step
