"""A car's trips: once by period, or again and again by the time of day on the market's clock."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

from agents.devices.keys import Entry, Spec
from agents.devices.programme import Setting
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import OPEN_ENDED

WEEK = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_SEVERAL_DAYS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}
_TIME = re.compile(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?")
_PLAIN_WEEK = Setting(1 / 60, 0.0, 0.0, datetime(2024, 1, 1, tzinfo=UTC)), 8 * 24 * 60
"""A clock in minutes from a Monday on, and the length of a week and its turn."""
NO_CLOCK = "a car's trips go by the time of day, but the market has no clock"


class Away(NamedTuple):
    """One time that a trip is made."""

    leaves: int
    """The first period of which the car is away for any part."""
    returns: int
    """The first after it of which it is back for all."""
    energy: float
    level: float
    begins: float
    ends: float
    """Both exactly, counted in periods, where period 1 begins at 1."""


def _when(fields: Fields, reader: Entry, key: str) -> int | time:
    value = fields.table[key]
    if type(value) in (int, float):
        return fields.whole(key, 1, 1, OPEN_ENDED)
    if found := _TIME.fullmatch(str(value).strip()):
        return time(int(found[1]) % 24, int(found[2]))
    fields.fault(key, f'is {value!r:.40}. Write a period such as 8, or a time such as "07:30".')
    return 1


def _days(fields: Fields, reader: Entry) -> frozenset[int]:
    """Monday is 0 here, and 1 in a file, as in ISO 8601."""
    given, days = fields.table["days"], set[int]()
    words = given if isinstance(given, list) else str(given).split(",")
    for word in words or [given]:  # an empty list is refused as no day
        text = str(word).strip().lower()
        ends = [_day(end.strip()) for end in _SEVERAL_DAYS.get(text, text).split("-", 1)]
        if -1 in ends:
            remedy = 'Write days such as ["mon", "thu"], "mon-fri" or "weekend".'
            fields.fault("days", f"has {word!r:.40}, which is no day of the week. {remedy}")
            break
        days.update((ends[0] + k) % 7 for k in range((ends[-1] - ends[0]) % 7 + 1))
    return frozenset(days)


def _day(text: str) -> int:
    named = (k for k, day in enumerate(WEEK) if len(text) > 1 and day.startswith(text))
    return next(named, "1234567".find(text) if len(text) == 1 else -1)


_LEAVES = Key("", 'the first period away, or a time such as "07:30"')
_RETURNS = Key("", "the first period back, or a time; an earlier one is on the next day")
_DAYS = Key("", 'the days on which it leaves, such as "mon-fri"', otherwise="all", read=_days)
_LEVEL = Key("MWh", "the least level before it leaves", otherwise="`energy`")


@dataclass(frozen=True)
class Trip(Spec):
    """One trip of a car, made once or on certain days of every week."""

    leaves: Annotated[int | time, _LEAVES._replace(read=partial(_when, key="leaves"))]
    returns: Annotated[int | time, _RETURNS._replace(read=partial(_when, key="returns"))]
    energy: Annotated[float, Key("MWh", "what it takes, all in the first period away")]
    level: Annotated[float | None, _LEVEL] = None
    days: Annotated[frozenset[int] | None, _DAYS] = None

    @property
    def repeats(self) -> bool:
        """Say whether it goes by the time of day, and so is made again and again."""
        return isinstance(self.leaves, time)

    def checked(self, fields: Fields, reader: Entry) -> Self:
        """Refuse ends of different kinds or out of order, and `days` on a trip made once."""
        leaves, returns = self.leaves, self.returns
        if type(leaves) is not type(returns):
            fields.fault("leaves", "and `returns` must both be periods, or both times of day.")
        elif leaves == returns or (not self.repeats and returns < leaves):  # type: ignore[operator]
            fields.fault("returns", "must come after `leaves`. Correct one.")
        elif self.days is not None and not self.repeats:
            fields.fault("days", 'belongs to a trip by the time of day, such as leaves = "07:30".')
        return self

    def table(self) -> dict[str, Any]:
        """Return its keys, with times and days written as in a file."""
        table = {k: f"{v:%H:%M}" if isinstance(v, time) else v for k, v in super().table().items()}
        return table | ({"days": [WEEK[k][:3] for k in sorted(self.days)]} if self.days else {})

    def made(self, first: int, last: int, setting: Setting) -> Iterator[Away]:
        """Yield each time that it keeps the car away in any of these periods."""
        level = self.energy if self.level is None else self.level
        for begins, ends in self._spans(first, last, setting):
            leaves = math.floor(begins)
            returns = max(math.ceil(ends), leaves + 1)
            if leaves <= last and returns > first:
                yield Away(leaves, returns, self.energy, level, begins, ends)

    def _spans(self, first: int, last: int, setting: Setting) -> Iterator[tuple[float, float]]:
        """Counted in periods, where period 1 begins at 1. A time that the clocks skip is an hour
        later, and one that they repeat is the first of the two."""
        leaves, returns = self.leaves, self.returns
        if not (isinstance(leaves, time) and isinstance(returns, time)):
            yield leaves, returns  # type: ignore[misc]
            return
        if setting.start is None:
            raise InputError(f"{NO_CLOCK}. Give `leaves` and `returns` as periods.")
        zone, origin = setting.start.tzinfo, setting.start.astimezone(UTC)
        period = timedelta(hours=setting.hours)
        day, end = ((origin + k * period).astimezone(zone).date() for k in (first - 1, last))
        for leaving in (day + timedelta(k) for k in range(-1, (end - day).days + 1)):
            if self.days is None or leaving.weekday() in self.days:
                back = leaving + timedelta(days=1) if returns < leaves else leaving
                out, home = (
                    round((datetime.combine(*when, zone).astimezone(UTC) - origin) / period, 6)
                    for when in ((leaving, leaves), (back, returns))
                )
                yield 1 + out, 1 + home


def check_overlaps(fields: Fields, trips: Sequence[Trip], setting: Setting) -> None:
    """Refuse overlapping trips. Those by period meet daily ones only if the clock is known."""
    numbered = list(enumerate(trips, 1))
    daily = [(k, trip) for k, trip in numbered if trip.repeats]
    once = [(k, *next(trip._spans(1, 1, setting))) for k, trip in numbered if not trip.repeats]
    clock, minutes = _PLAIN_WEEK
    sets = [once, [(k, *span) for k, trip in daily for span in trip._spans(1, minutes, clock)]]
    for number, leaves, returns in once:
        # Two weeks hold every trip that repeats, and no date lies beyond a century.
        first, last = int(leaves), int(min(returns, leaves + 336 / setting.hours))
        if setting.start and first * setting.hours < 1e6:
            met = [(k, *span) for k, trip in daily for span in trip._spans(first, last, setting)]
            sets.append([(number, leaves, returns), *met])
    for spans in sets:
        for earlier, later in pairwise(sorted(spans, key=lambda span: span[1])):
            if later[1] < earlier[2]:
                text = f"trip {later[0]} leaves before trip {earlier[0]} returns"
                fields.fault("trips", f"overlap: {text}. Correct one, or make them one trip.")
                return
