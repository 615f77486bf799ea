"""What stands in where a series has no value: that of another day, at the same time of day."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import chain

_DAY = timedelta(days=1)


def periods_a_day(hours: float) -> int:
    """Return how many periods of this length come nearest to a day, and at least 1."""
    return max(round(24 / hours), 1)


def local_start(start: datetime | None, hours: float) -> datetime | None:
    """Return when period 1 begins, if such periods keep to the days of a local clock."""
    fills_a_day = math.isclose(periods_a_day(hours) * hours, 24, rel_tol=1e-4)
    return start if start and start.tzinfo and fills_a_day else None


@dataclass(frozen=True)
class Days:
    """How periods, which count from 1, fall into days."""

    periods: int
    """In a day of 24 hours."""
    start: datetime | None = None
    """From `local_start`. Without it, every day has 24 hours."""

    def earlier(self, period: int, days: int) -> int:
        """Return the period at the same time on the clock, so many days before."""
        if self.start is None:
            return period - days * self.periods
        then = self._begins(self.start, period) - days * _DAY  # by the clock, not by elapsed time
        seconds = then.timestamp() - self.start.timestamp()
        return round(seconds / _DAY.total_seconds() * self.periods) + 1

    def value(self, values: Sequence[float], period: int, first: int = 1) -> float:
        """Return a period's value, or else that of the latest earlier day that has one.

        `values` begin with period `first`, and NaN stands for none. Before they begin their first
        day stands in, and if they are shorter than a day, their last value.
        """
        last, day = first + len(values) - 1, self.periods
        days_past_the_end = max(math.ceil((period - last) / day), 0)
        candidates = chain(
            [period],
            self._by_the_clock(period, max(days_past_the_end - 1, 1), first),
            # 24 hours of values lack one hour of the clock, if they span a day of 25.
            range(period - days_past_the_end * day, first - 1, -day),
            range(period + day, last + 1, day),
            range(last, first - 1, -1),
        )
        known = (values[t - first] for t in candidates if first <= t <= last)
        return next(value for value in known if not math.isnan(value))

    def continued(self, values: Sequence[float], first: int, periods: range) -> Iterator[float]:
        """Yield the `value` of each of many periods past the end, and seek each time only once."""
        found: dict[int | time, float] = {}
        for period in periods:
            key = self._begins(self.start, period).time() if self.start else period % self.periods
            if key not in found:
                found[key] = self.value(values, period, first)
            yield found[key]

    def _by_the_clock(self, period: int, days: int, first: int) -> Iterator[int]:
        while (earlier := self.earlier(period, days)) >= first:
            yield earlier
            days += 1

    def _begins(self, start: datetime, period: int) -> datetime:
        elapsed = (period - 1) * _DAY.total_seconds() / self.periods
        return datetime.fromtimestamp(start.timestamp() + elapsed, start.tzinfo)
