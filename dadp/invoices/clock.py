"""The market's periods in time, and those of a month."""

import math
import re
from datetime import UTC, datetime, time, timedelta
from typing import NamedTuple

from dadp_io.errors import InputError
from protocol.status import Calendar


class Clock(NamedTuple):
    """The market's periods in time, as far as they are known."""

    hours: float | None
    start: datetime | None
    """When period 1 begins, in the market's zone."""
    zoned: bool
    """False if the zone is not known, and UTC stands in for it."""

    @classmethod
    def of(cls, calendar: Calendar) -> "Clock":
        """Return the clock that a market's calendar states."""
        start = calendar.start
        local = None if start is None else datetime.fromtimestamp(start, calendar.zone)
        return cls(calendar.period_hours or None, local, bool(calendar.timezone))

    def begins(self, period: int) -> datetime | None:
        """Return when a period begins, or None if the market has no clock."""
        if not (self.start and self.hours):
            return None
        instant = self.start.timestamp() + (period - 1) * self.hours * 3600
        return datetime.fromtimestamp(round(instant, 3), self.start.tzinfo)

    def first_from(self, moment: datetime) -> int | None:
        """Return the first period that begins at a moment or later, which may be below 1.

        A moment without a zone is on the market's clock.
        """
        if not (self.start and self.hours):
            return None
        local = moment if moment.tzinfo else moment.replace(tzinfo=self.start.tzinfo)
        elapsed = local - self.start.astimezone(UTC)
        return 1 + math.ceil(round(elapsed / timedelta(hours=self.hours), 6))

    def hours_of_day(self, period: int) -> float:
        """Return how long a period's day is, which is not 24 hours when the clocks change."""
        if (begins := self.begins(period)) is None:
            return 24.0
        midnight = datetime.combine(begins.date(), time(), begins.tzinfo)
        return ((midnight + timedelta(days=1)).timestamp() - midnight.timestamp()) / 3600


class Month(NamedTuple):
    """A calendar month, whose number counts from 1."""

    year: int
    number: int

    @classmethod
    def read(cls, text: object) -> "Month":
        """Read a month such as 2026-01."""
        found = re.fullmatch(r"([12]\d{3})-(0?[1-9]|1[0-2])", str(text).strip(), re.ASCII)
        if not found:
            raise InputError(f"The month is {text!r}. Write it like 2026-01.", code="no-month")
        return cls(int(found[1]), int(found[2]))

    def __str__(self) -> str:
        return f"{self.year}-{self.number:02}"

    def periods(self, calendar: Calendar | None) -> range:
        """Return those of a market's periods that begin in this month, on its own clock."""
        following = datetime(self.year + self.number // 12, self.number % 12 + 1, 1)
        clock = Clock.of(calendar) if calendar else Clock(None, None, False)
        first, stop = map(clock.first_from, (datetime(self.year, self.number, 1), following))
        if calendar is None or first is None or stop is None:
            raise InputError(
                "The market has no clock, so it has no months. Choose its periods with --periods.",
                code="no-clock",
            )
        return range(max(first, 1), min(stop, calendar.periods + 1))
