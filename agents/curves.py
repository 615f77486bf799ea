"""Value curves of LAs and cost curves of ESPs."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from protocol.paper.pricing import PriceLine


class Segment(NamedTuple):
    """A stretch of a curve on which the marginal price is a straight line."""

    size: float
    marginal: float
    """At its start."""
    slope: float


class Curve(Protocol):
    """A concave value or a convex cost, in money, of a quantity in MWh."""

    def total(self, quantity: float) -> float:
        """Return the value or cost of a quantity."""

    def marginal(self, quantity: float) -> float:
        """Return the value or cost of the next MWh."""

    def meet(self, line: PriceLine, low: float, high: float) -> float:
        """Return the quantity within the limits at which the marginal curve crosses the line."""

    def segments(self, low: float, high: float) -> list[Segment]:
        """Return the curve between the limits. Some segments may be empty."""


@dataclass(frozen=True)
class QuadraticValue:
    """v(d) = α·d − β·d² (1), flat past its peak. With α below 0 it has none, and only falls."""

    alpha: float
    beta: float

    @property
    def peak(self) -> float:
        """Return α/2β, past which more is worth nothing, or infinity if there is no peak."""
        return self.alpha / (2 * self.beta) if self.beta and self.alpha >= 0 else math.inf

    def total(self, quantity: float) -> float:
        """Return α·d − β·d², with d cut at the peak."""
        quantity = min(quantity, self.peak)
        return (self.alpha - self.beta * quantity) * quantity

    def marginal(self, quantity: float) -> float:
        """Return α − 2β·d, or 0 from the peak on."""
        return self.alpha - 2 * self.beta * quantity if quantity < self.peak else 0.0

    def meet(self, line: PriceLine, low: float, high: float) -> float:
        """Return where the marginal value crosses the line: past the peak if that is below 0."""
        peak = min(max(self.peak, low), high)
        if peak < high and line.at(peak) < 0:
            return line.meet(0.0, 0.0, peak, high)
        return line.meet(self.alpha, -2 * self.beta, low, peak)

    def segments(self, low: float, high: float) -> list[Segment]:
        """Return the falling part up to the peak, and the level part after it."""
        peak = min(max(self.peak, low), high)
        return [Segment(peak - low, self.marginal(low), -2 * self.beta), Segment(high - peak, 0, 0)]


@dataclass(frozen=True)
class QuadraticCost:
    """c(s) = m·s² + n·s (2)."""

    m: float
    n: float

    def total(self, quantity: float) -> float:
        """Return m·s² + n·s."""
        return (self.m * quantity + self.n) * quantity

    def marginal(self, quantity: float) -> float:
        """Return 2m·s + n."""
        return 2 * self.m * quantity + self.n

    def meet(self, line: PriceLine, low: float, high: float) -> float:
        """Return where the marginal cost crosses the line, within the limits."""
        return line.meet(self.n, 2 * self.m, low, high)

    def segments(self, low: float, high: float) -> list[Segment]:
        """Return one rising segment from limit to limit."""
        return [Segment(high - low, self.marginal(low), 2 * self.m)]


@dataclass(frozen=True)
class Steps:
    """Blocks of (MWh, price): dearest first for an LA, cheapest first for an ESP.

    `beyond` is the price past the last block, where a building's comfort can take an LA.
    """

    blocks: tuple[tuple[float, float], ...]
    beyond: float

    @property
    def size(self) -> float:
        """Return the MWh of all blocks together."""
        return sum(size for size, _ in self.blocks)

    def total(self, quantity: float) -> float:
        """Return the money for a quantity that fills the blocks in their order."""
        money = 0.0
        for size, price in self.blocks:
            money += price * min(size, max(quantity, 0.0))
            quantity -= size
        return money + self.beyond * max(quantity, 0.0)

    def marginal(self, quantity: float) -> float:
        """Return the price of the block that the next MWh falls in."""
        end = 0.0
        for size, price in self.blocks:
            end += size
            if quantity < end:
                return price
        return self.beyond

    def meet(self, line: PriceLine, low: float, high: float) -> float:
        """Return where the steps cross the line, within the limits."""
        end = 0.0
        for size, price in self.blocks:
            end += size
            if end > low:
                quantity = line.meet(price, 0.0, low, min(end, high))
                if quantity < end:
                    return quantity
                low = end
        return line.meet(self.beyond, 0.0, low, high)

    def segments(self, low: float, high: float) -> list[Segment]:
        """Return a level segment for each block, and one for what lies beyond them."""
        found, end = [], 0.0
        for size, price in (*self.blocks, (math.inf, self.beyond)):
            start, end = max(end, low), end + size
            found.append(Segment(max(min(end, high) - start, 0.0), price, 0.0))
        return found


@dataclass(frozen=True)
class Scaled:
    """A curve multiplied by a positive factor."""

    curve: Curve
    factor: float

    def total(self, quantity: float) -> float:
        """Return the curve's total times the factor."""
        return self.factor * self.curve.total(quantity)

    def marginal(self, quantity: float) -> float:
        """Return the curve's marginal price times the factor."""
        return self.factor * self.curve.marginal(quantity)

    def meet(self, line: PriceLine, low: float, high: float) -> float:
        """Return where the curve crosses the line divided by the factor."""
        line = line._replace(price=line.price / self.factor, slope=line.slope / self.factor)
        return self.curve.meet(line, low, high)

    def segments(self, low: float, high: float) -> list[Segment]:
        """Return the curve's segments, with prices and slopes times the factor."""
        return [
            Segment(size, self.factor * marginal, self.factor * slope)
            for size, marginal, slope in self.curve.segments(low, high)
        ]
