"""Hastening prices that rounding would let only crawl.

A large store responds strongly to the differences between its periods' prices, and not at all to
their common level. The ETC damps its Newton system by the rounding of that response. So where
supply misses the load by little, every step moves the level by the same small amount, and the gap
closes long before the prices reach the bid that would balance the market.
"""

import numpy as np

from dadp_io.arrays import Array

GROWTH = 3.0
"""Each step of a crawl is made so many times as long as the one before."""
ALIKE = 0.5
"""Two steps are alike if they differ by less than this share."""


class Crawl:
    """Notices when the affine steps repeat each other, and lengthens the next."""

    def __init__(self, rows: int) -> None:
        self.extra_demand = np.zeros(rows)
        """A demand that lengthens the next step along the crawl, and in no other direction."""
        self._last_step = np.zeros(rows)
        self._pace = 1.0

    def follow(self, step: Array, damping: Array, excess: Array, alpha: float) -> None:
        """Set `extra_demand` from the affine step Δλ that is meant to take away this excess supply.
        `alpha` is the share of the last step that could be taken."""
        is_repeated = np.abs(step - self._last_step).max() < ALIKE * np.abs(step).max()
        is_mostly_damped = step @ (damping * step) > abs(step @ excess) / 2
        if is_repeated and is_mostly_damped:
            self._pace = max(self._pace * alpha * GROWTH, 1.0)
        else:
            self._pace = 1.0
        self._last_step, self.extra_demand = step, (self._pace - 1) * damping * step

    def stop(self) -> None:
        """Let the next step have its own length."""
        self._pace, self.extra_demand = 1.0, np.zeros_like(self.extra_demand)
