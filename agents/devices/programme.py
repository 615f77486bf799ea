"""An agent's problem over an auction's periods, as its devices write it down.

    minimise  Σ(½·p·x² + q·x) − λ'y    with    A·x = b,   0 ≤ x ≤ size,   y = M·x + y0

Each x is a `Piece`. Pieces that differ only in cost, such as the steps of an offer, add up to
one `Quantity`, and A and M have a column for each quantity.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from protocol.terms import MAX_QUANTITY, Carrier, Rules, Unit

Product = tuple[Carrier, int]
"""A carrier in a period."""
Readings = dict[str, float]
"""What devices say of one period, by name. A store's level ends in `_level`."""
Note = tuple[Carrier, str]
"""For the statement's row of that carrier."""
Reader = Callable[[Sequence[float]], Iterable[tuple[int, Readings]]]
"""From the value of every quantity to a device's readings in each period."""

SLIVER = 1e-12
"""A piece that is smaller than this share of its quantity is the rounding of two equal limits."""
FAR = 1e3
"""So many times a price bound, a cost is never paid, and a larger one would only spoil the start.
No minimum may be worth more. The dearest is worth the cap once for each period."""
MOST_GAIN = 10.0
"""So many times a price bound. A larger gain could draw a price further than the method goes."""


class Piece(NamedTuple):
    """One variable x between 0 and `size`, which costs ½·p·x² + q·x."""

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

    @property
    def limited(self) -> bool:
        """Say whether its size is a real limit, and does not stand for none."""
        return self.size < MAX_QUANTITY / 2

    def useful(self, setting: "Setting") -> float:
        """Return the part over which its marginal cost could lie between the price bounds.

        A limit far beyond that says nothing of the market's size, and a start out there would have
        multipliers so large that no step could be taken.
        """
        return min(self.size, 2 * setting.bound / self.slope) if self.slope > 0 else self.size


class Quantity(NamedTuple):
    """A constant `base` plus some pieces, such as a plant's output or a store's level."""

    base: float
    pieces: list[Piece]
    supplies: Mapping[Product, float]
    """Its column of M."""


class Setting(NamedTuple):
    """What devices need to know of the market."""

    hours: float
    floor: float
    cap: float
    start: datetime | None = None
    """When period 1 begins, in the market's zone, if it runs on the clock."""
    periods: int | None = None
    """How many the market has."""
    unit: Unit = "MWh"

    @classmethod
    def of(cls, rules: Rules) -> "Setting":
        """Return the setting of a market with these rules."""
        bounds = rules.price_floor, rules.price_cap
        return cls(rules.period_hours, *bounds, rules.start, rules.periods, rules.unit)

    @property
    def bound(self) -> float:
        """Return how far from 0 a price can lie."""
        return max(self.cap, -self.floor)

    def energy(self, amount: float) -> str:
        """Return an amount with the market's unit, for a message."""
        return f"{amount:.6g} {self.unit}"


class Programme:
    """Collects the quantities and rows that an agent's devices add."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.quantities: list[Quantity] = []
        self.rows: list[tuple[Mapping[int, float], float]] = []
        self.emissions: dict[int, float] = {}
        """By column, the CO₂ of one MWh of it."""

    def quantity(
        self, base: float, pieces: Iterable[Piece], supplies: Mapping[Product, float] | None = None
    ) -> int:
        """Add `base` plus the sum of some pieces, and return its column."""
        far = FAR * self.setting.bound
        kept = [
            piece._replace(cost=far) if piece.cost > far else piece
            for piece in pieces
            if piece.size > SLIVER * abs(base)
        ]
        self.quantities.append(Quantity(base, kept, supplies or {}))
        return len(self.quantities) - 1

    def between(self, low: float, high: float) -> int:
        """Add a quantity that costs nothing and is not traded, such as a level."""
        return self.quantity(low, [Piece(high - low)])

    def equation(self, factors: Mapping[int, float], total: float) -> None:
        """Add the row Σ factor·quantity = total."""
        self.rows.append((factors, total))

    def supplying(self, carrier: Carrier) -> defaultdict[int, dict[int, float]]:
        """Return the carrier's rows of M so far, by period."""
        rows = defaultdict[int, dict[int, float]](dict)
        for column, quantity in enumerate(self.quantities):
            for (supplied, period), factor in quantity.supplies.items():
                if supplied == carrier and factor:
                    rows[period][column] = factor
        return rows

    def can_do_without(self, carrier: Carrier) -> bool:
        """Say whether it only ever buys this carrier, and so has a plan in which it buys none."""
        return all(
            factor < 0 for row in self.supplying(carrier).values() for factor in row.values()
        )

    def most(self, column: int) -> float:
        """Return a quantity's upper bound, with all its pieces full."""
        base, pieces, _ = self.quantities[column]
        return base + sum(piece.size for piece in pieces)


def net(readings: Readings, carrier: Carrier) -> dict[str, float]:
    """Return each device's net supply of a carrier. They add up to the award.

    The names are those of `Participant.devices` and `Participant.plants`, and `demand`.
    """
    suffix = f"_net_{carrier}"
    return {name.removesuffix(suffix): x for name, x in readings.items() if name.endswith(suffix)}


class Device:
    """The base of all that adds to a programme. Only `plan` must be implemented."""

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its part. `before` has the last readings that were taken."""
        raise NotImplementedError

    def after(
        self, period: int, setting: Setting, before: Readings, done: Readings | None
    ) -> Readings:
        """Return its readings after a period with the flows that `done` has.

        None is an award of zero. Where `done` lacks its flows, it assumes what is safe.
        """
        return {}

    def sit_out(self, period: int, setting: Setting, before: Readings) -> Readings:
        """Return the readings that change even in a period that its owner does not trade in."""
        return {}

    def notes(self, period: int, setting: Setting, readings: Readings) -> Iterable[Note]:
        """Return what its owner should know of a period."""
        return ()
