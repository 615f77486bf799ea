"""Time stamps as data providers and spreadsheets write them.

Times are seconds from 1970 on the clock that wrote them, so that a long file fits in an array.
"""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache

from dadp_io.tables.cells import PADDING, Cell, as_text

HOUR, DAY = 3600.0, 86_400.0
DAY_STEPS = (HOUR, 1800.0, 900.0, 600.0, 300.0)
"""Into which markets divide a day."""
NO_YEAR = 1904
"""The year of dates that give none. It has a 29 February."""

TimeOfDay = tuple[float, float | None]
"""Seconds from midnight, and the offset from UTC if one is written."""
Stamp = tuple[float, TimeOfDay]
"""The day's midnight, and the time on that day."""

_EPOCH = datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"[t_, ]*(\d{1,2})(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m|(?:z| ?h| uhr)?$))"
    r"\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:\(?(z|utc|gmt|bst))?"
    r"\s*((?:[+-]\d\d|(?:\+|(?<=utc|gmt)-)\d)(?::?\d\d)?(?![\d:.]))?"  # the offset
)
_FILLER = re.compile(r"[, ]+[^\W\d]{1,6}\.? ?(?=\d)")
"""A word between the date and the time, such as `at` or `kl.`."""
_DATE = re.compile(
    r"(?:[a-z]+,? )??(\d{1,4}|[a-z]{3,9})[-./ ] ?(\d{1,2}|[a-z]{3,9})"
    r"(?:[-./ ]|[,.] )(\d{4}|\d{1,2})(?!\d|:\d\d(?!\d|:\d\d:))\.?"
)
_YEARLESS = re.compile(
    r"(?:--)?(\d{1,2}|[a-z]{3,9})[-./ ] ?(\d{1,2}|[a-z]{3,9})\.?()(?=[t, ]+\d{1,2}:\d\d)"
)
_RUN_TOGETHER = re.compile(r"(\d\d)([a-z]{3})(\d{4}):?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[:t _]?(\d\d):?(\d\d)?(?::?\d\d)?(z)?)?")
_REMEMBERED = 50_000


class NoTime(ValueError):
    """The text is no date or time."""


class OtherOrder(Exception):
    """The date exists only with its day and month the other way round."""


def seconds_of(moment: datetime) -> float:
    """Return the seconds from 1970 on the moment's own clock, whatever its zone."""
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def moment_of(seconds: float) -> datetime:
    """Return the date and time, with no zone, so many seconds from 1970."""
    return _EPOCH + timedelta(seconds=seconds)


def midnight(year: int, month: int, day: int) -> float:
    """Return the seconds from 1970 at which a day begins, or raise ValueError."""
    if not 1000 <= year < 9999:
        raise NoTime
    return (date(year, month, day).toordinal() - _EPOCH.toordinal()) * DAY


def full_year(year: int) -> int:
    """Return a year with all its digits. One of two digits lies from 1970 to 2069."""
    return year if year > 99 else 1970 + (year + 30) % 100


def month_of(text: str) -> int:
    """Return a month's number, from its digits or its English name."""
    return _MONTHS.index(text[:3].lower()) + 1 if text.isalpha() else int(float(text))


def _tidy(text: str) -> str:
    return text.lower().replace("\u202f", " ").replace("\u00a0", " ")


@lru_cache(4096)
def time_of_day(cell: Cell) -> TimeOfDay:
    """Read a time of day with its offset, or raise NoTime. 24:00 is the end of the day."""
    if not (found := _TIME.match(_tidy(as_text(cell)).strip())):
        raise NoTime
    hour, minute, second, half, utc, offset = found.groups()
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    if hours > 24 or int(minute or 0) > 59:
        raise NoTime
    seconds = hours * HOUR + int(minute or 0) * 60 + round(float((second or "0").replace(",", ".")))
    if offset:
        digits = offset[1:].replace(":", "")
        whole, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
        shift = whole * HOUR + minutes * 60
        return seconds, -shift if offset[0] == "-" else shift
    if not utc:
        return seconds, None
    return seconds, HOUR if utc == "bst" else 0.0


@lru_cache(64)
def offset_in(cell: Cell) -> float | None:
    """Return the offset that a cell of its own gives, such as UTC, +01:00 or -5, if it does."""
    text = _tidy(as_text(cell)).strip()
    if re.fullmatch(r"[+-]?(\d|1[0-4])(\.\d+)?", text):
        return float(text) * HOUR
    found = _TIME.fullmatch(f"00:00 {text}")
    return time_of_day(found[0])[1] if found else None


def serial(cell: Cell) -> Stamp:
    """Read a spreadsheet's day number, or Unix time in seconds or milliseconds."""
    number = float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    if 20_000 < number < 80_000:
        seconds, offset = midnight(1899, 12, 30) + 60.0 * round(number * 1440), None
    else:
        seconds, offset = number / 1000 if number > 1e11 else number, 0.0
        if not 3e8 < seconds < 5e9:
            raise NoTime
    return seconds - seconds % DAY, (seconds % DAY, offset)


class Calendar:
    """Reads the stamps of one file. It parses each day and each time of day only once."""

    def __init__(self, day_first: bool, settled: bool = True) -> None:
        self.day_first, self.settled = day_first, settled
        self.order_mattered = False
        self._days: dict[str, float] = {}
        self._times: dict[str, TimeOfDay] = {}
        self._cut = 0
        """Where the last stamp's time of day began."""

    def read(self, cell: Cell) -> Stamp:
        """Return a cell's day and time. Raise ValueError if it has none.

        Unless the order is `settled`, raise OtherOrder if day and month must be swapped.
        """
        text = cell if isinstance(cell, str) else as_text(cell)
        try:
            return self._days[text[: self._cut]], self._times[text[self._cut :]]
        except KeyError:
            return self._learn(text)

    def _learn(self, text: str) -> Stamp:
        cut = 8 if text[:8].isdigit() else text.find(":") - 2
        cut = self._cut = len(text) if cut < 0 else cut
        if text[:cut] in self._days and text[cut:] in self._times:
            return self._days[text[:cut]], self._times[text[cut:]]
        trimmed = _tidy(text).rstrip().rstrip(PADDING)
        bare = trimmed.lstrip().lstrip(PADDING)
        day, time, end = self._parse(bare)
        end += len(trimmed) - len(bare)
        if end <= cut and not trimmed[end:cut].strip("t_, ") and len(self._times) < _REMEMBERED:
            self._days[text[:cut]], self._times[text[cut:]] = day, time
        return day, time

    def _parse(self, text: str) -> tuple[float, TimeOfDay, int]:
        """Return the day, the time, and where in the text the date ends."""
        if found := _COMPACT.fullmatch(text):
            year, month, day, hour, minute = (int(part or 0) for part in found.groups()[:5])
            if hour > 24:
                raise NoTime
            time = hour * HOUR + minute * 60, 0.0 if found[6] else None
            return midnight(year, month, day), time, 8
        found = _YEARLESS.match(text) or _DATE.match(text) or _RUN_TOGETHER.match(text)
        if not found:
            raise NoTime
        filler = _FILLER.match(text, found.end())
        rest = text[(filler or found).end() :]
        time = time_of_day(rest) if rest else (0.0, None)
        return self._day(found[1], found[2], found[3], text[found.end(1)] == "."), time, found.end()

    def _day(self, first: str, second: str, third: str, dotted: bool) -> float:
        if first.isdigit() and len(first) == 4:
            return midnight(int(first), month_of(second), int(third))
        year = full_year(int(third or NO_YEAR))
        if first.isalpha():
            return midnight(year, month_of(first), int(second))
        if second.isalpha() or dotted:
            return midnight(year, month_of(second), int(first))
        self.order_mattered = True
        day, month = (int(first), int(second)) if self.day_first else (int(second), int(first))
        if not self.settled and day <= 12 < month <= 31:
            raise OtherOrder
        return midnight(year, month, day)


def any_order(cell: Cell) -> Stamp:
    """Read a stamp with its day first, or failing that, its month."""
    try:
        return Calendar(True).read(cell)
    except ValueError:
        return Calendar(False).read(cell)


def is_date(cell: Cell) -> bool:
    """Return whether a cell reads as a date, in either order of day and month."""
    try:
        any_order(cell)
    except ValueError:
        return False
    return True
