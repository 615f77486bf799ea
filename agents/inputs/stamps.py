"""Time stamps as data providers and spreadsheets write them."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone

from agents.inputs.sheets import Cell, Row, as_text, plain, without_unit

Stamp = Callable[[Row, bool], datetime | None]
"""Reads a row's time, given whether a date like 01/02/2024 has its day first."""

NO_DATE = datetime(1000, 1, 1)
"""The day of rows that give only a time."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(\d{1,2})[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?"  # hour, minute, second
    r"\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?(?![\d:.]))?"  # the offset
)
_DATE = re.compile(
    r"(?:[a-z]+,? )??(\d{1,4}|[a-z]{3,9})[-./ ] ?(\d{1,2}|[a-z]{3,9})"
    r"(?:[-./ ]|[,.] )(\d{4}|\d{1,2})(?!\d)\.?"
)
_TIME = re.compile(rf"[t_, ]*{_CLOCK}")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[:t _]?(\d\d):?(\d\d)?(\d\d)?z?)?")
_TIME_HEADING = re.compile("time|date|datum|zeit|stamp|mtu|epoch|unix")
HOUR_HEADINGS = ("hour", "hr", "he", "hourending", "stunde")
_PARTS = (
    ("year", "yr", "jahr"),
    ("month", "mo", "monat"),
    ("day", "dy", "tag"),
    HOUR_HEADINGS,
    ("minute", "min"),
)


def parse(cell: Cell, day_first: bool) -> datetime | None:
    """A date with or without a time. Of an interval, its start. 24:00 is the next midnight."""
    text = as_text(cell).lower().replace("\u202f", " ").replace("\u00a0", " ")
    try:
        if compact := _COMPACT.fullmatch(text):
            year, month, day, hour, minute, _ = (int(part or 0) for part in compact.groups())
            return datetime(year, month, day) + _clock(hour, minute) if hour <= 24 else None
        if not (found := _DATE.match(text)):
            return None
        first, second, third = found.groups()
        if first.isdigit() and len(first) == 4:
            year, month, day = int(first), _month(second), int(third)
        else:
            dotted = text[found.end(1)] == "."
            swap = second.isalpha() or (first.isdigit() and (day_first or dotted))
            month, day = (_month(second), int(first)) if swap else (_month(first), int(second))
            year = int(third) if len(third) == 4 else 1900 + (int(third) + 30) % 100 + 70
        rest = text[found.end() :]
        return _with_time(datetime(year, month, day), rest) if rest else datetime(year, month, day)
    except (ValueError, OverflowError):
        return None


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3]) + 1


def _clock(hour: int, minute: int, second: float = 0) -> timedelta:
    return timedelta(hours=hour, minutes=minute, seconds=round(second))


def _with_time(day: datetime, text: str) -> datetime | None:
    if not (found := _TIME.match(text)):
        hour_only = re.fullmatch(r"[t ]*(\d{1,2})", text)
        return day + _clock(int(hour_only[1]), 0) if hour_only else None
    hour, minute, second, half, utc, offset = found.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    if hours > 24 or int(minute) > 59:
        return None
    moment = day + _clock(hours, int(minute), float((second or "0").replace(",", ".")))
    if offset:
        shift = _clock(int(offset[1:3]), int(offset[3:].lstrip(":") or 0))
        return moment.replace(tzinfo=timezone(-shift if offset[0] == "-" else shift))
    return moment.replace(tzinfo=UTC) if utc else moment


def find_stamp(header: list[Cell], rows: list[Row], skip: int) -> Stamp | None:
    """Where the rows keep their time, judged by the first of them. `skip` is the value column."""
    names = [without_unit(cell) for cell in header]
    parts = [next((k for k, name in enumerate(names) if name in known), None) for known in _PARTS]
    for row in rows[:5]:
        for column, cell in enumerate(row.cells):
            named = column < len(header) and bool(_TIME_HEADING.search(plain(header[column])))
            digits = as_text(cell).isdigit()
            if column == skip or (digits and not named and column > 0):
                continue
            if parse(cell, True) or parse(cell, False):
                return _date_and_time(column, _clock_column(rows, column, skip, parts[3]))
            if named and _serial(cell):
                return _serial_in(column)
    if None not in parts[:3]:
        return lambda row, _: _from_parts([row.get(k) if k is not None else 0.0 for k in parts])
    for column, cell in enumerate(rows[0].cells if rows else ()):
        if column != skip and ":" in as_text(cell) and _TIME.match(as_text(cell).lower()):
            return _time_of_day(column)
    return None


def _clock_column(rows: list[Row], date: int, skip: int, hour: int | None) -> int | None:
    """The column with the time of day, if the date's own column has none."""
    moments = (parse(r.get(date), True) or parse(r.get(date), False) for r in rows[:50])
    if any(moment and (moment.hour or moment.minute) for moment in moments):
        return None
    for column, cell in enumerate(rows[0].cells):
        text = as_text(cell).lower()
        if column not in (date, skip) and re.match(r"\d{1,2}:\d\d", text):
            return column
    return hour


def _date_and_time(date: int, clock: int | None) -> Stamp:
    def stamp(row: Row, day_first: bool) -> datetime | None:
        day = parse(row.get(date), day_first)
        return (
            _with_time(day, as_text(row.get(clock)).lower()) if day and clock is not None else day
        )

    return stamp


def _serial_in(column: int) -> Stamp:
    return lambda row, _: _serial(row.get(column))


def _time_of_day(column: int) -> Stamp:
    return lambda row, _: _with_time(NO_DATE, as_text(row.get(column)).lower())


def _from_parts(cells: list[Cell]) -> datetime | None:
    try:
        year, month, day, hour, minute = (int(float(cell)) for cell in cells)
        return datetime(year, month, day) + _clock(hour, minute)
    except (ValueError, OverflowError):
        return None


def _serial(cell: Cell) -> datetime | None:
    """A spreadsheet's day number, or Unix time in seconds or milliseconds."""
    try:
        number = float(as_text(cell).replace(",", "."))
    except ValueError:
        return None
    if 20_000 < number < 80_000:
        return datetime(1899, 12, 30) + timedelta(minutes=round(number * 1440))
    seconds = number / 1000 if number > 1e11 else number
    return datetime.fromtimestamp(seconds, UTC) if 3e8 < seconds < 5e9 else None
