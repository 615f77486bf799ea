"""Bounded variables in a primal-dual interior-point method: an agent's, or the flows on lines."""

import numpy as np

from dadp_io.arrays import Array

TIE = 1e-7
"""The primal regularisation: over its range, each variable's marginal cost is made to rise by this
share of its price. That makes the optimum unique, and shares ties pro rata. Polishing drops it."""
RANGE = 1e3
"""The range of a variable counts up to so many times the largest volume, so that an unlimited one
has some curvature too."""
LONGEST_RANGE = 1e7
"""In units of the market's size. A flatter variable's response would not fit into a sum."""

BEYOND = 10.0
"""How far past its bounds a price may well go. A store that is short of a least level for many
periods values energy at the cap for each, and a tighter hold would stall the method."""

OFF_CENTRE = 1e4
"""At the start, the largest s·z is at most about so many times the smallest."""

_SIGNS = np.array([[1.0], [-1.0]])


def tie_range(ranges: Array, volume: float) -> Array:
    """Return what `TIE` is spread over, for variables of these ranges."""
    return np.minimum(ranges, min(RANGE * volume, LONGEST_RANGE))


def dual_regularisation(floor: float, cap: float, price: float) -> float:
    """Return how far a row gives way, for each unit of its multiplier and of μ.

    A row that leaves no room, such as the balance of a product that nobody buys, has a multiplier
    that runs away. This holds it at about `BEYOND` times the bounds, and vanishes with μ.
    """
    return (price / (BEYOND * max(cap, -floor, price))) ** 2


def first_centre(floor: float, cap: float, price: float, extent: float) -> float:
    """Return the least s·z to start from. The largest is a long variable's at a price bound."""
    return max(max(cap, -floor) / price * extent / OFF_CENTRE, 1.0)


class Barrier:
    """Slacks s to the lower and the upper bound (the two rows), and their multipliers z."""

    def __init__(self, slacks: Array, multipliers: Array) -> None:
        self.s, self.z = slacks, multipliers
        self.ds = self.dz = self._second = np.zeros_like(slacks)

    def gap(self) -> float:
        """Return the complementarity gap s'z."""
        return float(np.vdot(self.s, self.z))

    def hessian(self) -> Array:
        """Return Z/S, which the barrier adds to the diagonal of the Newton system."""
        ratio = self.z / self.s
        return np.asarray(ratio[0] + ratio[1])

    def gradient(self) -> Array:
        """Return what the multipliers add to the gradient of the Lagrangian."""
        return np.asarray(self.z[1] - self.z[0])

    def corrector_terms(self, centre: float, second: float) -> Array:
        """Return what a centring target σμ, and so much of the second-order term, add to the affine
        step's right-hand side."""
        aim = (centre - second * self._second) / self.s
        return np.asarray(aim[0] - aim[1])

    def predict(self, move: Array) -> float:
        """Take the affine direction, and return Δs'Δz, the term in α² of the gap along it."""
        self.correct(move, 0.0, 0.0)
        self._second = self.ds * self.dz
        return float(self._second.sum())

    def correct(self, move: Array, centre: float, second: float) -> None:
        """Set Δs from Δx, and Δz so that s·z becomes `centre`, with so much of the second-order
        term of the predictor."""
        self.ds = _SIGNS * move
        self.dz = (centre - second * self._second - self.z * self.ds) / self.s - self.z

    def longest_step(self) -> float:
        """Return the step length at which the first slack or multiplier reaches 0."""
        worst = min((self.ds / self.s).min(initial=0.0), (self.dz / self.z).min(initial=0.0))
        return -1 / float(worst) if worst < 0 else float("inf")

    def step(self, length: float) -> None:
        """Move the slacks and the multipliers so far along the last direction."""
        self.s, self.z = self.s + length * self.ds, self.z + length * self.dz
