"""An agent's Newton system, reduced to its quantities and factored once for each iteration."""

import numpy as np

from protocol.blind.barrier import Array


class Projection:
    """Solves  Δc = free + D·(A'Δν + M'Δλ)  with  A·Δc + play·Δν = missing,  for a diagonal D > 0.

    With a QR of (A·D^½)', the response ∂y/∂λ is W'W. Forming it as the difference of two large
    matrices would lose it.
    """

    def __init__(self, rows: Array, supplies: Array, softness: Array, play: Array) -> None:
        """`rows` is A' and `supplies` is M', each with one row for each quantity."""
        self.rows, self.supplies, self.root = rows, supplies, np.sqrt(softness)
        self.scaled = self.w = self.root[:, None] * supplies
        self.has_rows = bool(rows.size)
        if self.has_rows:
            tied = np.flatnonzero(rows.any(axis=1))  # the projection leaves the others as they are
            # Householder's QR stays accurate for rows of very different size if the large lead.
            stacked = np.vstack([self.root[tied, None] * rows[tied], np.diag(np.sqrt(play))])
            order = np.argsort(-np.abs(stacked).max(axis=1))
            q, r = np.linalg.qr(stacked[order])
            q[order] = q.copy()
            self.q, self.inverse = np.zeros_like(rows), np.linalg.inv(r)
            self.q[tied], scaled = q[: len(tied)], self.scaled[tied]
            w = -q @ (q[: len(tied)].T @ scaled)
            w[: len(tied)] += scaled
            w -= q @ (q.T @ w)  # a second pass takes away the first one's rounding
            self.w = np.vstack([self.scaled, w[len(tied) :]])
            self.w[tied] = w[: len(tied)]

    def response(self) -> Array:
        return self.w.T @ self.w

    def shift(self, free: Array, missing: Array | None = None) -> Array:
        """Δy for Δλ = 0."""
        shift = (free / self.root) @ self.w[: len(free)]
        if self.has_rows and missing is not None:
            shift += (self.q @ (missing @ self.inverse)) @ self.scaled
        return shift

    def solve(self, free: Array, missing: Array, price_step: Array) -> tuple[Array, Array]:
        """What A'Δν + M'Δλ comes to for each quantity, and Δν."""
        pushed = self.scaled @ price_step
        if not self.has_rows:
            return pushed / self.root, missing
        along = missing @ self.inverse - (free / self.root + pushed) @ self.q
        dual_step = self.inverse @ along
        # The two forms are equal but for rounding. The first keeps a soft quantity's rows true,
        # and the second a stiff one's multipliers.
        projected = (pushed + self.q @ along) / self.root
        direct = self.supplies @ price_step + self.rows @ dual_step
        return np.where(self.root > 1, projected, direct), dual_step
