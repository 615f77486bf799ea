"""When periods begin and gates close, which each party of a live market tells by its own clock."""

import math
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from protocol.messages import Bylaws, Terms, Welcome
from protocol.terms import Rules


def start_of(rules: Welcome, terms: Terms | None) -> datetime | None:
    """Return when period 1 begins, in the market's zone, or in UTC if the ETC tells none."""
    zone: tzinfo | None = UTC
    if terms and terms.timezone:
        try:
            zone = ZoneInfo(terms.timezone)
        except (KeyError, ValueError, OSError):
            with suppress(ValueError):
                zone = datetime.strptime(terms.timezone, "%z").tzinfo
    return None if rules.start is None else datetime.fromtimestamp(rules.start, zone)


class Timetable(NamedTuple):
    """A market's periods and gates, with all instants in seconds since 1970."""

    start: float
    """When period 1 begins. Without a clock it is −∞, so that every gate has closed."""
    seconds: float
    """The length of a period."""
    gate_closure: float

    @classmethod
    def of(cls, rules: Rules) -> "Timetable":
        """Return the timetable of a market with these rules."""
        start = rules.start.timestamp() if rules.start else -math.inf
        return cls(start, 3600 * rules.period_hours, rules.gate_closure)

    @classmethod
    def told(cls, bylaws: Bylaws) -> "Timetable":
        """Return the timetable that the ETC has told an agent."""
        rules = bylaws.charter.terms.welcome
        start = -math.inf if rules.start is None else rules.start
        return cls(start, 3600 * rules.period_hours, bylaws.gate_closure)

    def begins(self, period: int) -> float:
        """Return the instant at which a period begins."""
        return self.start + (period - 1) * self.seconds

    def gate(self, period: int) -> float:
        """Return when the auction is held that begins with this period."""
        return self.begins(period) - self.gate_closure

    def period_at(self, time: float) -> int:
        """Return the last period that has begun, which is below 1 before the start."""
        nearest = round((time - self.start) / self.seconds) + 1
        return nearest if self.begins(nearest) <= time else nearest - 1
