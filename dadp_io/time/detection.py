"""Which columns of a file hold its times, and what their headings say about them."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import islice, pairwise
from typing import Literal, NamedTuple

from dadp_io.tables.cells import (
    Cell,
    RawRow,
    Row,
    as_text,
    plain,
    stripped,
    without_unit,
    words,
)
from dadp_io.tables.wide import Slots
from dadp_io.time import formats
from dadp_io.time.formats import HOUR

Mark = Literal["start", "end", "middle"]

_TIME_HEADING = re.compile("time|date|datum|zeit|stamp|mtu|epoch|unix|fecha|day")
_YEAR = re.compile("year|yr|jahr|yyyy|año|ano|anno|année")
_MONTH = re.compile("month|mo|monat|mm|mes|mese|mois")
_DAY = re.compile("day|dy|tag|dd|día|dia|giorno|jour")
_MINUTE = re.compile("minute|min")
_SURELY_HOUR = re.compile("hour|hr|he|hourending|stunde")
_HOUR = re.compile(
    "(delivery|trading|trade|opr|operating|market|local)?(hours?|hr|he|hb|hh|stunde|hora|heure|ora)"
    "(end|ending|ended|begin|beginning|start|starting|number|no|ofday)?(utc|gmt|[ecmp][sp]t|cet)?"
)
_PERIOD = re.compile(
    "(settlement|sett|trading|delivery|time|dispatch|opr|market)?"
    "(period[oe]?|interval|sp|tp|isp|pt[eu]|mtu|halfhour|quarter|quarterhour|block|slot)"
    "(id|no|num|number|index|ofday)?"
)
_PUBLICATION = re.compile("publi|creat|updat|issue|evaluat|lastchang|rundate|runtime|modif|version")
_ZONE_HEADING = re.compile("^tz|timezone|zeitzone|(utc|gmt)offset")
_ZONE = re.compile(r"UTC|(UTC|GMT)? ?[+-]\d\d:\d\d|(UTC|GMT)[+-]\d\d?")
"""A cell that gives a zone, whatever its heading."""
_EVIDENCE = 50_000
"""Rows: more than a year of quarter hours."""
_CLOCK = re.compile(r"\d{1,2}(:\d\d|h\d\d$)")
_DASHES = (" - ", "\u00a0-\u00a0", " – ", " to ", "–", "-", "/")
_NUMBER = re.compile(r"(?:he|h|hour|sp|p)? ?(\d{1,3})(?:[.,]0+|:00(?::00)?)? ?(?:[abx*]|dst)?")


class TimeColumns(NamedTuple):
    """The places of the columns that give each row's time, and the form that they have."""

    date: tuple[int, ...] = ()
    """One column, which may hold the time too; month and day; or year, month and day."""
    clock: tuple[int, ...] = ()
    """One column with the time of day, or hour and minute."""
    number: tuple[int, ...] = ()
    """The number of an hour or a period of the day; or of an hour, and of a part of it."""
    counts_hours: bool = False
    serial: bool = False
    form: Literal["clock", "digits", "fraction"] = "clock"
    """How one column writes the time of day: 14:30, 1430 or 14.5."""
    dash: str | None = None
    """What parts the start from the end, in cells that give both."""
    until: int | None = None
    """A column with each row's end."""
    heading: str = ""
    mark: Mark | None = None
    """Which point of its interval a stamp marks, if the heading says so."""
    slots: Slots | None = None
    """The columns whose headings give the time of day, in a file with a row for each day."""
    zone: int | None = None
    """A column with each row's zone or offset."""

    @property
    def place(self) -> int:
        """Return the column that gives the time of day, or failing that the date."""
        return (self.number or self.clock or self.date)[0]

    @property
    def places(self) -> set[int]:
        """Return all the columns that have a part in the time."""
        further = (place for place in (self.until, self.zone) if place is not None)
        return {*self.date, *self.clock, *self.number, *further}


@lru_cache(1024)
def number_in(cell: Cell) -> int:
    """Return the number of an hour or a period. A repeated hour may be marked, as in 02X."""
    if not (found := _NUMBER.fullmatch(as_text(cell).strip().lower())):
        raise formats.NoTime
    return int(found[1])


def says_utc(heading: str) -> bool:
    """Return whether a heading or a zone's name says UTC, with no offset from it."""
    named = r"((?<![a-z])(utc|gmt)|(utc|gmt)(?![a-z]))(?! ?[+-] ?\d*[1-9])"
    return bool(re.search(f"{named}|mess_datum", heading.lower()))


def find_times(
    header: list[Cell],
    rows: list[Row],
    skip: int,
    utc: bool | None,
    all_rows: Callable[[], Iterable[RawRow]] | None = None,
) -> TimeColumns | None:
    """Return the columns that hold a table's times, or None if it has none.

    It judges by the first rows, and by more of `all_rows` where those leave it open. `skip` is the
    value column. Of two clocks, `utc` asks for the one that is UTC or the one that is not, and None
    for the first.
    """
    finder = _Finder(header, rows, skip, all_rows or (lambda: rows))
    dated = [found for place in finder.columns if (found := finder.from_date(place))]
    if parts := finder.from_parts():
        dated.append(parts)
    if not dated:
        undated = finder.beside(TimeColumns(), numbers=False)
        return finder.with_zone(undated) if undated else None

    def rank(found: TimeColumns) -> tuple[bool, ...]:
        return (
            bool(_PUBLICATION.search(plain(found.heading))),
            not finder.tells_time(found),
            utc is not None and finder.is_absolute(found) != utc,
            utc is False and "local" not in plain(found.heading),
            found.mark == "end" and any(finder.is_start_of(other, found) for other in dated),
            any(
                found.date[0] < other.date[0] < skip and other.heading == found.heading != ""
                for other in dated
            ),  # side by side
        )

    best = min(dated, key=rank)
    ends = (end for end in dated if end.mark == "end" and finder.is_start_of(best, end))
    until = next((end.date[0] for end in ends if not (end.clock or end.serial)), best.until)
    return finder.with_zone(best._replace(until=until))


def find_days(header: list[Cell], rows: list[Row], slots: Slots) -> TimeColumns:
    """Return the columns of dates in a file with a row for each day. It need not have any."""
    taken = set(slots.places)
    top, *rest = (
        Row(row.line, ["" if k in taken else cell for k, cell in enumerate(row.cells)])
        for row in (Row(0, header), *rows)
    )
    names = [without_unit(cell) for cell in top.cells]
    parts = [k for kind in (_MONTH, _DAY) for k, name in enumerate(names) if kind.fullmatch(name)]
    yearless = TimeColumns(tuple(parts) if len(parts) == 2 else ())
    found = find_times(top.cells, rest, -1, None) or yearless
    dated = TimeColumns(found.date, serial=found.serial, heading=found.heading)
    return dated._replace(mark=slots.mark, slots=slots)


def find_hours_of_day(header: list[Cell], rows: list[Row], skip: int) -> TimeColumns | None:
    """Return the column that numbers the 24 hours of a file without times, if it has one."""
    for place, heading in enumerate(header):
        cells = [row.get(place) for row in rows]
        is_hour = place != skip and _HOUR.fullmatch(without_unit(heading))
        if is_hour and all(_reads(number_in, cell) for cell in cells):
            numbers, text = sorted(map(number_in, cells)), as_text(heading)
            if numbers in (list(range(24)), list(range(1, 25))):
                return TimeColumns(number=(place,), counts_hours=True, heading=text)
    return None


def find_counters(header: list[Cell], skip: int) -> list[int]:
    """Return the columns that number the rows of a file without times: days, then parts."""
    names = {k: without_unit(cell) for k, cell in enumerate(header) if k != skip}
    kinds = _MONTH, _DAY, _HOUR, _PERIOD, re.compile("t|time|(time)?step|snapshot")
    found = ([k for k in names if kind.fullmatch(names[k])] for kind in kinds)
    return list(dict.fromkeys(places[0] for places in found if places))


def _mark(heading: str) -> Mark | None:
    said, whole = words(heading), plain(heading)
    if re.search("start|begin|anfang", whole) or {"from", "von", "hb"} & set(said):
        return "start"
    if (
        {"end", "ending", "ended", "ende", "he", "bis", "until"} & set(said)
        or "to" in said[:1] + said[-1:]
        or re.search("(interval|hour|hr|period|time|date)end|^end(time|date|of)", whole)
    ):
        return "end"
    return "middle" if {"mid", "middle", "midpoint", "centre", "center"} & set(said) else None


def title_says_ends(above: Iterable[Row]) -> bool:
    """Say whether a line above the headings tells that stamps mark the ends of intervals."""
    lines = (" ".join(map(as_text, row.cells)).lower() for row in above)
    # A line with figures gives the end of the file's span.
    return any(
        re.search(r"stamp|stempel|\btimes\b", line)
        and re.search(r"\bend(s|ing)?\b|ende\b", line)
        and not re.search(r"start|begin|anfang|\d{4}", line)
        for line in lines
    )


def _reads(read: Callable[[Cell], object], cell: Cell) -> bool:
    try:
        read(cell)
    except ValueError:
        return False
    return True


class _Finder:
    def __init__(
        self,
        header: list[Cell],
        rows: list[Row],
        skip: int,
        all_rows: Callable[[], Iterable[RawRow]],
    ) -> None:
        self.header, self.rows, self.all_rows = Row(0, header), rows, all_rows
        width = max(len(row.cells) for row in rows[:5])
        self.columns = [place for place in range(width) if place != skip]
        self.names = {place: without_unit(self.header.get(place)) for place in self.columns}

    def _heading(self, place: int) -> str:
        return as_text(self.header.get(place))

    def _cells(self, place: int) -> list[Cell]:
        return [row.get(place) for row in self.rows if row.get(place) != ""]

    def _named(self, pattern: re.Pattern[str]) -> int | None:
        return next((k for k, name in self.names.items() if pattern.fullmatch(name)), None)

    def _holds(self, place: int, read: Callable[[Cell], object]) -> bool:
        """A row of units may come first."""
        return any(_reads(read, row.get(place)) for row in self.rows[:5])

    def _stamps(self, found: TimeColumns) -> list[formats.Stamp]:
        read = formats.serial if found.serial else formats.any_order
        cells = self._cells(found.date[0])
        if found.dash:
            cells = [as_text(cell).rpartition(found.dash)[0] for cell in cells]
        return [read(cell) for cell in cells if _reads(read, cell)]

    def tells_time(self, found: TimeColumns) -> bool:
        if found.clock or found.number or len(found.date) > 1:
            return bool(found.clock or found.number)
        return any(time[0] for _, time in self._stamps(found))

    def is_absolute(self, found: TimeColumns) -> bool:
        alone = len(found.date) == 1 and not (found.clock or found.number)
        return says_utc(found.heading) or (
            alone and any(time[1] is not None for _, time in self._stamps(found))
        )

    def is_start_of(self, start: TimeColumns, end: TimeColumns) -> bool:
        return start.mark != "end" and self.is_absolute(start) == self.is_absolute(end)

    def with_zone(self, found: TimeColumns) -> TimeColumns:
        """Add the column of zones, unless the stamps are UTC or have offsets themselves."""
        for place in sorted(set(self.columns) - found.places):
            texts = [as_text(row.get(place)).strip() for row in self.rows[:5]]
            is_headed = _ZONE_HEADING.search(plain(self._heading(place))) and texts[-1]
            if (is_headed or _ZONE.fullmatch(texts[-1])) and not self.is_absolute(found):
                return found._replace(zone=place)
        return found

    def from_date(self, place: int) -> TimeColumns | None:
        heading = self._heading(place)
        named = bool(_TIME_HEADING.search(plain(heading)))
        found = TimeColumns((place,), heading=heading, mark=_mark(heading))
        if dash := self._dash(place, formats.any_order):
            return found._replace(dash=dash, mark="start")
        cells = (row.get(place) for row in self.rows[:5])
        if not any(formats.is_date(c) for c in cells if named or not (place and _is_whole(c))):
            counts = (named and "day" not in plain(heading)) or (found.mark and not place)
            if not (self._holds(place, formats.serial) and (counts or self._is_unix(place))):
                return None
            found = found._replace(serial=True)
        if not self.tells_time(found):
            return self.beside(found) or found._replace(mark=None)
        # AEMO stamps each interval with its end, and its headings do not say so.
        if heading.upper() in ("SETTLEMENTDATE", "INTERVAL_DATETIME") and not any(
            name == "settlementperiod" for name in self.names.values()
        ):
            return found._replace(mark="end")
        return found

    def _is_unix(self, place: int) -> bool:
        """Whether a column is Unix time by its numbers alone: whole minutes, close together."""
        try:
            stamps = [formats.serial(cell) for cell in self._cells(place)]
        except ValueError:
            return False
        seconds = sorted({day + time for day, (time, offset) in stamps if offset is not None})
        steps = [later - earlier for earlier, later in pairwise(seconds)]
        return bool(steps) and min(steps) <= formats.DAY and not any(s % 60 for s in seconds)

    def from_parts(self) -> TimeColumns | None:
        year, month, day = map(self._named, (_YEAR, _MONTH, _DAY))
        if month is None or day is None:
            return None
        found = TimeColumns((month, day) if year is None else (year, month, day))
        if year is None and not self._holds(day, number_in):
            return None
        return self.beside(found) or (None if year is None else found)

    def beside(self, found: TimeColumns, numbers: bool = True) -> TimeColumns | None:
        """Return the date with the columns that give the time of day, if there are any."""
        others = [place for place in self.columns if place not in found.date]
        clocks = [place for place in others if self._is_clock(place, numbers)]
        # Beside two dates, each takes the clock that follows it.
        after = [place for place in clocks if place - 1 in found.date and found.mark]
        starts = [place for place in clocks if _mark(self._heading(place)) != "end"]
        if not clocks:
            return self._numbered(found) if numbers else None
        clock = (after or starts or clocks)[0]
        found = self._headed(found, clock)._replace(clock=(clock,))
        if dash := self._dash(clock, formats.time_of_day):
            return found._replace(dash=dash, mark="start")
        whole_hours = all(_reads(number_in, cell) for cell in self._cells(clock))
        if numbers and found.mark == "end" and whole_hours and _HOUR.fullmatch(self.names[clock]):
            return found._replace(clock=(), number=(clock,), counts_hours=True)
        ends = (k for k in clocks if k != clock and _mark(self._heading(k)) == "end")
        digits = all(as_text(cell).isdecimal() for cell in self._cells(clock))
        return found._replace(until=next(ends, None), form="digits" if digits else "clock")

    def _is_clock(self, place: int, dated: bool) -> bool:
        texts = [as_text(row.get(place)).lower() for row in self.rows[:5]]
        has_units = not any(re.search(r"\d", as_text(cell)) for cell in self.rows[0].cells)
        if any(_CLOCK.match(text) for text in texts[: 2 if dated or has_units else 1]):
            return True
        name = self.names[place]
        if not (dated and (_HOUR.fullmatch(name) or _PERIOD.fullmatch(name) or "time" in name)):
            return False
        if self._dash(place, formats.time_of_day):
            return True
        cells = [as_text(cell) for cell in self._cells(place)]
        if not cells or _PERIOD.fullmatch(name):
            return False
        if all(re.fullmatch(r"\d\d?(\.[0-5][05]|h\d\d| ?[ap]m)", text.lower()) for text in cells):
            return True
        return any(len(text) > 2 for text in cells) and all(
            re.fullmatch(r"[0-2]\d[0-5][05]|(\d?\d)?[03]0|0", text) for text in cells
        )

    def _numbered(self, found: TimeColumns) -> TimeColumns | None:
        hour, minute = self._named(_SURELY_HOUR), self._named(_MINUTE)
        numbers_time = self._named(_HOUR) is not None or self._named(_PERIOD) is not None
        repeats = numbers_time and (len(self.rows) == 1 or self._repeat(found.date, 1))
        if hour is None and repeats:  # in a file of days, `hours` or `period` is something else
            hour = self._named(_HOUR)
        periods = (k for k, name in self.names.items() if repeats and _PERIOD.fullmatch(name))
        period = next((k for k in periods if self._holds(k, number_in)), None)
        if hour is not None and self._holds(hour, _hours):
            found = self._headed(found, hour)
            finer = (minute, period) != (None, None) and self._repeat((*found.date, hour), 0.75)
            if minute is not None and (finer or len(found.date) > 1):
                return found._replace(clock=(hour, minute))
            if not all(_reads(number_in, c) for c in self._cells(hour) if _reads(_hours, c)):
                return found._replace(clock=(hour,), form="fraction")
            rows = islice(self.all_rows(), _EVIDENCE) if finer and period is not None else ()
            parts = {stripped(Row(*row).get(period or 0)) for row in rows}
            numbers = {number_in(cell) for cell in parts if _reads(number_in, cell)}
            if period is None or not finer or len(numbers) < 2:
                return found._replace(number=(hour,), counts_hours=True)
            if max(numbers) <= 12:
                return found._replace(number=(hour, period), counts_hours=True)
        return None if period is None else self._headed(found, period)._replace(number=(period,))

    def _repeat(self, places: tuple[int, ...], share: float) -> bool:
        """Whether fewer than this share of the rows differ in these columns. In a file that is
        not in the order of time, the first rows may all differ."""
        for rows in (self.rows, islice(self.all_rows(), _EVIDENCE)):
            keys = [tuple(map(Row(*row).get, places)) for row in rows]
            if len(set(keys)) < share * len(keys):
                return True
        return False

    def _headed(self, found: TimeColumns, place: int) -> TimeColumns:
        heading = self._heading(place)
        both = f"{found.heading}, {heading}" if found.heading and heading else heading
        return found._replace(heading=both or found.heading, mark=_mark(heading) or found.mark)

    def _dash(self, place: int, read: Callable[[Cell], object]) -> str | None:
        """In 10:00-11:00 the end varies from row to row, and an offset from UTC would not."""
        texts = [as_text(row.get(place)) for row in self.rows]
        for dash in (dash for dash in _DASHES if any(dash in text for text in texts[:2])):
            halves = [text.rpartition(dash)[::2] for text in dict.fromkeys(texts)]
            good = [
                end
                for start, end in halves[:12]
                if _reads(read, start)
                and (formats.is_date(end) or _reads(formats.time_of_day, end))
            ]
            varies = len(set(good)) > max(len(good) / 2, 1)
            if 2 * len(good) >= len(halves[:12]) and (varies or len(dash) > 1):
                return dash
        return None


def _is_whole(cell: Cell) -> bool:
    return as_text(cell).isdigit()


def _hours(cell: Cell) -> float:
    return number_in(cell) if _reads(number_in, cell) else float(as_text(cell).replace(",", "."))


def hour_and_minute(hour: Cell, minute: Cell | None) -> formats.TimeOfDay:
    """Return the time of day from two cells. With no minute, the hour may have a fraction."""
    seconds = _hours(hour) * HOUR if minute is None else _hours(hour) // 1 * HOUR
    seconds += 0 if minute is None else 60 * float(minute)
    if not 0 <= seconds <= 25 * HOUR:
        raise formats.NoTime
    return float(round(seconds)), None
