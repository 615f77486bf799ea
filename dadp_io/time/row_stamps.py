"""Each row's time as the file writes it, gathered in one pass."""

import pickle
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain, islice, pairwise
from operator import add, itemgetter, sub

from dadp_io.errors import InputError
from dadp_io.tables.cells import (
    Cell,
    RawRow,
    Row,
    Uncalculated,
    as_text,
    is_number,
    plain,
    stripped,
)
from dadp_io.tables.columns import Column
from dadp_io.tables.sheets import filled_rows
from dadp_io.time import formats
from dadp_io.time.detection import TimeColumns, hour_and_minute, number_in
from dadp_io.time.formats import DAY, HOUR, Calendar, Stamp, TimeOfDay

BATCH = 256
"""Rows. Working on so many at a time leaves most of the looping to Python's built-ins."""
_SUNDAY = 3 * DAY
"""Into each week since 1970. The clocks change early on a Sunday."""
_FLAG = re.compile("dst|repeat|^fold|^tz|timezone|zeitzone|offset|summertime|sommerzeit|daylight")
_NO_LABEL = re.compile(r"[ap]\.?m\b|[^a-z*]")
_UNREADABLE = ValueError, IndexError, OverflowError
_Reader = Callable[[list[Cell]], Stamp]


class PackedCells:
    """A long column in a fraction of a list's memory. Nothing from outside is unpickled."""

    def __init__(self) -> None:
        self._packs: list[bytes] = []
        self._rest: list[Cell] = []
        self._unpack: Callable[[bytes], list[Cell]] = lru_cache(2)(pickle.loads)

    def extend(self, cells: list[Cell]) -> None:
        """Append cells, and pack each full batch."""
        self._rest += cells
        while len(self._rest) >= BATCH:
            self._packs.append(pickle.dumps(self._rest[:BATCH]))
            del self._rest[:BATCH]

    def __getitem__(self, row: int) -> Cell:
        pack, place = divmod(row, BATCH)
        return (self._rest if pack == len(self._packs) else self._unpack(self._packs[pack]))[place]

    def __iter__(self) -> Iterator[Cell]:
        return chain(chain.from_iterable(map(self._unpack, self._packs)), self._rest)


@dataclass
class Written:
    """One entry in each array for every row that has a time, in the file's order."""

    lines: "array[int]" = field(default_factory=lambda: array("i"))
    cells: PackedCells = field(default_factory=PackedCells)
    """Those of the value column."""
    days: "array[float]" = field(default_factory=lambda: array("d"))
    times: "array[float]" = field(default_factory=lambda: array("d"))
    """Seconds from midnight, or the number of an hour or a period."""
    extras: "array[float]" = field(default_factory=lambda: array("f"))
    """The length that the row states, or the number of its part of an hour; else 0."""
    offsets: "array[float]" = field(default_factory=lambda: array("f"))
    """Empty if the stamps have none."""
    places: "array[int]" = field(default_factory=lambda: array("i"))
    """Each cell's column. Empty unless the series has several."""
    partners: dict[int, list[RawRow]] = field(default_factory=dict)
    """By a line, the later rows for its time that another text of a list in `where` chose."""
    labels: dict[int, str] = field(default_factory=dict)
    """For rows that may lie near a change of the clocks: the words in and about their stamps."""
    too_wide: set[int] = field(default_factory=set)
    """The lines with more cells than the header."""
    timeless: int | None = None
    """The first line that has a value, but no time that can be read."""

    def is_blank(self, row: int) -> bool:
        """Return whether a row's value is no number."""
        return not is_number(stripped(self.cells[row]))


def in_each_order(
    read: Callable[[Calendar], Written], header: Row, order: str | None
) -> list[Written]:
    """Read the stamps in each order of day and month that fits, and keep those that leap least."""
    heading = " ".join(map(as_text, header.cells)).lower()
    if not order and "dd/mm" in heading:
        order = "day-first"
    elif not order and "mm/dd" in heading:
        order = "month-first"
    found: list[tuple[float, Written]] = []
    for day_first in [order == "day-first"] if order else [True, False]:
        calendar = Calendar(day_first, settled=bool(order))
        try:
            written = read(calendar)
        except formats.OtherOrder:
            continue
        days = sorted(set(written.days))
        found.append((max((b - a for a, b in pairwise(days)), default=0.0), written))
        if not calendar.order_mattered:
            break
    return [written for leap, written in found if leap == min(leap for leap, _ in found)]


def gather(column: Column, columns: TimeColumns, calendar: Calendar) -> Written:
    """Read each row's stamp and value.

    Rows without a time are titles, units or totals. Were one data, its gap would show.
    """
    read_date = formats.serial if columns.serial else calendar.read
    written, read = Written(), _stamp_reader(columns, read_date)
    if columns.zone is not None and columns.date and not columns.number:
        read = partial(_with_offset, read, columns.zone)
    rows = joined(column, columns.places, written)
    flags = [k for k, cell in enumerate(column.header.cells) if _FLAG.search(plain(cell))]
    labelled = sorted({*columns.places, *flags} - {column.place})
    place, width = column.place, len(column.header.cells)
    while batch := list(islice(rows, BATCH)):
        try:
            found = [read(cells) for _, cells in batch]
        except _UNREADABLE:
            batch = [row for row in batch if _has_time(column, columns, written, read, row)]
            found = [read(cells) for _, cells in batch]
            if not found:
                continue
        lines, table = zip(*batch, strict=True)
        days, clocks = zip(*found, strict=True)
        times, offsets = zip(*clocks, strict=True)
        if any(day % (7 * DAY) == _SUNDAY for day in set(days)):
            for row, (cells, day, time) in enumerate(zip(table, days, times, strict=True)):
                if day % (7 * DAY) == _SUNDAY and time <= 5 * HOUR:
                    written.labels[len(written.lines) + row] = _label(cells, labelled, flags)
        written.lines += array("i", lines)
        written.cells.extend([cells[place] if place < len(cells) else "" for cells in table])
        written.days += array("d", days)
        written.times += array("d", times)
        written.offsets.fromlist([offset for offset in offsets if offset is not None])
        written.extras.fromlist(_extras(columns, read_date, table, map(add, days, times)))
        if max(map(len, table)) > width and not column.is_epw:
            written.too_wide.update(
                line for line, cells in batch if any(stripped(c) != "" for c in cells[width:])
            )
    if 0 < len(written.offsets) < len(written.lines):
        raise InputError(
            f"{column.sheet.path}: only some times have an offset. Give all or none one.",
            code="unclear-zone",
        )
    return written


def _with_offset(read: _Reader, place: int, cells: list[Cell]) -> Stamp:
    day, (time, offset) = read(cells)
    return day, (time, formats.offset_in(cells[place]) if offset is None else offset)


def joined(column: Column, times: set[int], written: Written) -> Iterator[RawRow]:
    """Return the column's rows, but for those that go to `written.partners`."""
    listed = [place for place, texts in column.where if len(texts) > 1]
    if not listed:
        return column.rows()
    lines: dict[tuple[Cell, ...], list[int]] = {}
    passes = Counter[tuple[Cell, ...]]()  # each text has the repeated hour twice

    def is_first(row: Row) -> bool:
        time = tuple(map(row.get, times))
        key = (*time, *map(row.get, listed))
        firsts = lines.setdefault(time, [])
        passes[key] += 1
        if passes[key] > len(firsts):
            firsts.append(row.line)
            return True
        written.partners.setdefault(firsts[passes[key] - 1], []).append(row)
        return False

    return filter(is_first, filled_rows(column.rows()))


def _label(cells: list[Cell], places: list[int], flags: list[int]) -> str:
    texts = ((k, as_text(cells[k]).lower()) for k in places if k < len(cells))
    return " ".join(t.strip() if k in flags else _NO_LABEL.sub("", t) for k, t in texts).strip()


def _has_time(
    column: Column, columns: TimeColumns, written: Written, read: _Reader, row: RawRow
) -> bool:
    line, cells = row
    with suppress(*_UNREADABLE):
        read(cells)
        return True
    for place in columns.places:
        if place < len(cells) and isinstance(cell := cells[place], Uncalculated):
            raise InputError(f"{column.sheet.path}: {cell.fault}", code="uncalculated")
    if written.timeless is None and column.place < len(cells) and cells != column.header.cells:
        written.timeless = line if is_number(stripped(cells[column.place])) else None
    return False


def _extras(
    columns: TimeColumns,
    read_date: Callable[[Cell], Stamp],
    table: Sequence[list[Cell]],
    starts: Iterable[float],
) -> list[float]:
    if columns.number[1:]:
        return [number_in(cells[columns.number[1]]) for cells in table]
    if not columns.dash and columns.until is None:
        return [0.0] * len(table)
    walls = list(starts)

    def length(row: int) -> float:
        with suppress(*_UNREADABLE):
            end = table[row][columns.place if columns.until is None else columns.until]
            end = as_text(end).rpartition(columns.dash)[2] if columns.dash else end
            with suppress(ValueError):
                day, (time, _) = read_date(end)
                return day + time - walls[row]
            seconds = (formats.time_of_day(end)[0] - walls[row]) % DAY
            return seconds if seconds or columns.date else DAY  # 00:00 to 24:00
        return 0.0

    # Reading every end would double the time, and evenly spaced rows say nothing new.
    if set(map(sub, walls[1:], walls)) == {length(0)} == {length(-1)}:
        return [length(0)] * len(table)
    return [length(row) for row in range(len(table))]


def _stamp_reader(columns: TimeColumns, read_date: Callable[[Cell], Stamp]) -> _Reader:
    place, dash = columns.place, columns.dash
    day_of, time_of = day_reader(columns, read_date), _clock_reader(columns)

    def start(cells: list[Cell]) -> Cell:
        cell = cells[place]
        return (cell.rpartition(dash)[0] or cell) if dash and isinstance(cell, str) else cell

    def with_clock(cells: list[Cell]) -> Stamp:
        day, (_, offset) = day_of(cells)
        time = time_of(start(cells))
        return day, time if offset is None or time[1] is not None else (time[0], offset)

    def numbered(cells: list[Cell]) -> Stamp:
        for part in columns.number[1:]:
            number_in(cells[part])  # a row without it has no time
        return day_of(cells)[0], (number_in(cells[place]), None)

    if columns.number:
        return numbered
    if columns.clock[1:]:
        minute = columns.clock[1]
        return lambda cells: (day_of(cells)[0], time_of(cells[place], cells[minute]))
    if columns.clock:
        return with_clock
    if columns.date[1:]:
        return day_of
    if dash:
        return lambda cells: read_date(start(cells))
    return lambda cells: read_date(cells[place])


def day_reader(
    columns: TimeColumns, read: Callable[[Cell], Stamp]
) -> Callable[[list[Cell]], Stamp]:
    """Make the function that reads a row's date, from one column or from its parts."""
    if not columns.date:
        return lambda _: (0.0, (0.0, None))
    pick = itemgetter(*columns.date)
    read_day = lru_cache(64)(read if len(columns.date) == 1 else _from_parts)
    return lambda cells: read_day(pick(cells))


def _from_parts(parts: tuple[Cell, ...]) -> Stamp:
    *year, month, day = (as_text(part).strip() for part in parts)
    number = formats.full_year(int(float(year[0]))) if year else formats.NO_YEAR
    return formats.midnight(number, formats.month_of(month), int(float(day))), (0.0, None)


def _clock_reader(columns: TimeColumns) -> Callable[..., TimeOfDay]:
    def digits(cell: Cell) -> TimeOfDay:
        hour, minute = divmod(int(cell), 100)
        return hour * HOUR + minute * 60, None

    if len(columns.clock) == 2:
        return lru_cache(4096)(hour_and_minute)
    if columns.form == "fraction":
        return lambda cell: hour_and_minute(cell, None)
    return digits if columns.form == "digits" else formats.time_of_day
