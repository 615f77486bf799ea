"""The retailer's tariff, which is public. The ETC trades at it, and agents plan alone by it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import zip_longest
from typing import Any, NamedTuple

from dadp_io.time.last_day import Days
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


def has_value(figure: Figure, period: int) -> bool:
    """Say whether a figure has a value of its own for a period. NaN stands for none."""
    if not isinstance(figure, tuple):
        return True
    return 1 <= period <= len(figure) and not math.isnan(figure[period - 1])


def repeating(
    figure: Figure, period: int, day: int, start: datetime | None = None, first: int = 1
) -> float:
    """Return a figure's value in a period, or else that of another day, as `Days.value` does."""
    return Days(day, start).value(figure, period, first) if isinstance(figure, tuple) else figure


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
    start: datetime | None = None
    """When period 1 begins, if its days keep to a local clock."""
    stale: frozenset[str] = frozenset()
    """The figures whose files end before period 1. Their lists only repeat the last day."""

    @property
    def figures(self) -> dict[str, Figure]:
        """Return its prices and its limits, by their keys."""
        return {name: getattr(self, name) for name in FIGURES}

    def rates(self, period: int) -> Rates:
        """Return the tariff in a period. Past the end of a series, its last day repeats."""
        figures = self.figures.values()
        price, feed_in, *limits = (
            repeating(each, period, self.day, self.start) for each in figures
        )
        is_repeated = bool(self.stale) or not all(has_value(each, period) for each in figures)
        return Rates(price, min(feed_in, price), limits[0], limits[1], is_repeated, feed_in > price)

    def filled_from(self, older: "Retailer") -> "Retailer":
        """Keep the older values of periods for which its own series have none, since a file of
        day-ahead prices is often replaced by one that holds only tomorrow."""
        merged: dict[str, Any] = {}
        for name, new in self.figures.items():
            if name in self.stale | older.stale:
                continue
            if isinstance(new, tuple) and isinstance(old := older.figures[name], tuple):
                pairs = zip_longest(new, old, fillvalue=math.nan)
                merged[name] = tuple(b if math.isnan(a) else a for a, b in pairs)
        return replace(self, **merged)
