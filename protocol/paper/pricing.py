"""The marginal price that a signal implies, as a function of the agent's quantity."""

import math
from typing import NamedTuple


class PriceLine(NamedTuple):
    """E(d) for an LA, or R(s) for an ESP: the first-order condition of (21a) or (26a).

    Both have the form `price + slope·t / (1 − t/(pole − target))` with `t = quantity − target`.
    An LA's line rises and has its pole at T; an ESP's falls and has its pole at −(J − 2)·X.
    """

    target: float
    price: float
    slope: float
    pole: float

    def at(self, quantity: float) -> float:
        """Return the marginal price of a quantity. At or past T it is infinite."""
        if self.slope > 0 and quantity >= self.pole:
            return math.inf
        bend = (self.pole - self.target) / (self.pole - quantity)
        return self.price + self.slope * (quantity - self.target) * bend

    def shifted(self, offset: float) -> "PriceLine":
        """Return the same prices, for a quantity that is `offset` more than the one traded."""
        return PriceLine(self.target + offset, self.price, self.slope, self.pole + offset)

    def meet(self, intercept: float, gradient: float, low: float, high: float) -> float:
        """Return where the marginal curve `intercept + gradient·quantity` crosses, within
        limits."""
        side = 1.0 if self.slope > 0 else -1.0
        if side * (intercept + gradient * low - self.at(low)) <= 0:
            return low
        if side * (intercept + gradient * high - self.at(high)) >= 0:
            return high
        to_pole = self.pole - self.target
        a = side * gradient / to_pole
        c = side * (intercept + gradient * self.target - self.price)
        b = side * (self.slope - gradient) + c / to_pole
        root = math.sqrt(max(b * b + 4 * a * c, 0.0))
        # a·t² + b·t − c = 0, in whichever form does not subtract nearly equal numbers.
        if b > 0:
            step = 2 * c / (b + root)
        elif a:
            step = (root - b) / (2 * a)
        else:
            step = math.copysign(math.inf, c)
        return min(max(self.target + step, low), high)
