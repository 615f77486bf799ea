"""The retailer's tariff, which is public. The ETC trades at it, and agents plan alone by it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, zip_longest
from typing import Any, NamedTuple

from protocol.grid import Figure

FIGURES = "price", "feed_in", "import_limit", "export_limit"
DAYS_AHEAD = 2
"""Agents are told the tariff of so many days to come, and of the past day."""


class Rates(NamedTuple):
    """The tariff in one period."""

    price: float
    feed_in: float
    """At most `price`, or anyone could gain by buying and selling at once."""
    import_limit: float
    export_limit: float
    """Both in MW, and infinite if there is none."""
    is_repeated: bool
    """Whether a series has no value for this period, so that another day's stands in."""
    is_feed_in_cut: bool
    """Whether `feed_in` was given as more than `price`."""


def periods_a_day(hours: float) -> int:
    """Return how many periods of this length come nearest to a day, and at least 1."""
    return max(round(24 / hours), 1)


def has_value(figure: Figure, period: int) -> bool:
    """Say whether a figure has a value of its own for a period. NaN stands for none."""
    if not isinstance(figure, tuple):
        return True
    return 1 <= period <= len(figure) and not math.isnan(figure[period - 1])


def repeating(figure: Figure, period: int, day: int) -> float:
    """Return a figure's value in a period, or else that of the latest earlier day that has one.

    Before a series begins its first day stands in, and if it is shorter than a day, its last value.
    """
    if not isinstance(figure, tuple):
        return figure
    days_past_the_end = max(math.ceil((period - len(figure)) / day), 0)
    earlier = range(period - days_past_the_end * day, 0, -day)
    later, backwards = range(period + day, len(figure) + 1, day), range(len(figure), 0, -1)
    return next(figure[t - 1] for t in chain(earlier, later, backwards) if has_value(figure, t))


@dataclass(frozen=True)
class Retailer:
    """It sells at `price` and buys at `feed_in`, up to its limits. Lists begin with period 1."""

    price: Figure
    feed_in: Figure = 0.0
    import_limit: Figure = math.inf
    """The most MW that the market may take from it."""
    export_limit: Figure = math.inf
    node: str | None = None
    """None without lines."""
    day: int = 24
    """Periods in a day."""
    series: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, compare=False, repr=False)
    """The table of each figure that came from a file, with that file's whole path."""

    @property
    def figures(self) -> dict[str, Figure]:
        return {name: getattr(self, name) for name in FIGURES}

    def rates(self, period: int) -> Rates:
        """Return the tariff in a period. Past the end of a series, its last day repeats."""
        figures = self.figures.values()
        price, feed_in, *limits = (repeating(figure, period, self.day) for figure in figures)
        is_repeated = not all(has_value(figure, period) for figure in figures)
        return Rates(price, min(feed_in, price), limits[0], limits[1], is_repeated, feed_in > price)

    def filled_from(self, older: "Retailer") -> "Retailer":
        """Keep the older values of periods for which its own series have none, since a file of
        day-ahead prices is often replaced by one that holds only tomorrow."""
        merged: dict[str, Any] = {}
        for name, new in self.figures.items():
            if isinstance(new, tuple) and isinstance(old := older.figures[name], tuple):
                pairs = zip_longest(new, old, fillvalue=math.nan)
                merged[name] = tuple(b if math.isnan(a) else a for a, b in pairs)
        return replace(self, **merged)
