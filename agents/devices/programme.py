"""An agent's problem over an auction's periods, as its devices write it down.

    minimise  Σ(½·p·x² + q·x) − λ'y    with    A·x = b,   0 ≤ x ≤ size,   y = M·x + y0

Each x is a `Piece`. Pieces that differ only in cost, such as the steps of an offer, add up to
one `Quantity`, and A and M have a column for each quantity.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from protocol.terms import Carrier

Product = tuple[Carrier, int]
"""A carrier in a period."""
Readings = dict[str, float]
"""What devices say of one period, by name. A store's level ends in `_level`."""
Reader = Callable[[Sequence[float]], Iterable[tuple[int, Readings]]]
"""From the value of every quantity to a device's readings in each period."""

SLIVER = 1e-12
"""A piece that is smaller than this share of its quantity is the rounding of two equal limits."""


class Piece(NamedTuple):
    size: float
    """MWh."""
    cost: float = 0.0
    """q: of its first MWh. A value is a negative cost."""
    slope: float = 0.0
    """p."""
    minimum_of: Product | None = None
    """Set if it stands for a minimum, at a price bound. What it lacks is then unmet."""
    spills: bool = False
    """Whether that is a minimum to sell, so that what it lacks is spilt."""
    rests: bool = False
    """Whether it would rather stay at 0 when indifferent, and not at half its size."""


class Quantity(NamedTuple):
    base: float
    pieces: list[Piece]
    supplies: Mapping[Product, float]
    """Its column of M."""


class Setting(NamedTuple):
    """What devices need to know of the market."""

    hours: float
    floor: float
    cap: float


class Programme:
    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.quantities: list[Quantity] = []
        self.rows: list[tuple[Mapping[int, float], float]] = []

    def quantity(
        self, base: float, pieces: Iterable[Piece], supplies: Mapping[Product, float] | None = None
    ) -> int:
        """Add `base` plus the sum of some pieces, and return its column."""
        kept = [piece for piece in pieces if piece.size > SLIVER * abs(base)]
        self.quantities.append(Quantity(base, kept, supplies or {}))
        return len(self.quantities) - 1

    def between(self, low: float, high: float) -> int:
        """Add a quantity that costs nothing and is not traded, such as a level."""
        return self.quantity(low, [Piece(high - low)])

    def equation(self, factors: Mapping[int, float], total: float) -> None:
        """Add the row Σ factor·quantity = total."""
        self.rows.append((factors, total))


class Device:
    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its part. `before` has the last readings that were taken."""
        raise NotImplementedError

    def idle(self, period: int, hours: float, before: Readings) -> Readings:
        """Its readings after a period with an award of zero."""
        return {}
