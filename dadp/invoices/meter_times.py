"""The rows of a meter file on the market's periods, by the steps that read a series' times."""

import math
from dataclasses import dataclass, field
from datetime import timezone, tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.tariff import Clock, MeterSettings
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.tables.cells import Cell, Row, as_text, readings, stripped
from dadp_io.tables.columns import Column
from dadp_io.time import formats
from dadp_io.time.clock_changes import stated_zone
from dadp_io.time.day_rows import spread
from dadp_io.time.detection import Mark, TimeColumns
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.intervals import Timeline, centred, lay_out, usual_step
from dadp_io.time.row_stamps import Written, gather, in_each_order
from dadp_io.time.start_or_end import Unclear, interpret

IN_SETTINGS = "under [meters] in the tariff"


class Placed(NamedTuple):
    """Rows in the order of time. Times are in seconds, or in periods where rows are numbered so."""

    rows: NDArray[np.intp]
    """The place of each among the rows that were given."""
    columns: NDArray[np.intp] | None
    """In a file with a row for each day, the column of each."""
    begins: Array
    ends: Array
    read_at: Array
    """When a register would have been read."""
    origin: float | None
    """When period 1 begins. None if only the earliest row of all files can tell."""
    length: float
    """Of a period."""


def by_number(cells: list[Cell]) -> Placed:
    """Rows without a number are units or totals. Were one data, its gap would show."""
    found = [readings(as_text(stripped(cell))) for cell in cells]
    numbers = np.array([min(each.values(), default=math.nan) for each in found])
    rows = np.flatnonzero(numbers == np.floor(numbers))
    rows = rows[np.argsort(numbers[rows], kind="stable")]
    ends = numbers[rows]
    return Placed(rows, None, ends - 1, ends, ends, 0.0, 1.0)


@dataclass
class Placer:
    """Places the rows of one file, which are given with their time columns alone."""

    column: Column
    times: TimeColumns
    first: Row
    settings: MeterSettings
    clock: Clock
    periods: range
    notes: list[str] = field(default_factory=list)

    def place(self, rows: list[list[Cell]]) -> Placed:
        """In place of its readings, a row ends with a cell that is blank if they all are. A row
        for a whole day has a cell for each instead, which only tells blank, 0 and others apart."""
        path, times = self.column.sheet.path, self.times
        if not self.clock.hours:
            raise InputError(
                f"{path}: it has times, but these bills do not say how long a period is. Add "
                "`period_hours` to the tariff."
            )
        header = Row(0, [""] * len(rows[0]))
        column = Column(self.column.sheet, header, len(rows[0]) - 1, lambda: enumerate(rows, 1))
        read = partial(gather, column, times)
        if times.slots:
            days = column._replace(slots=times.slots), times.slots, times
            read = partial(spread, *days, zone=self._zone())
        orders = in_each_order(read, self.column.header, self.settings.date_order)
        found = [self._placed(each, self.settings.stamps) for each in orders if each.lines]
        if not found:
            raise InputError(f"{path}: its times cannot be read. Write them like 2025-01-06 00:00.")
        placed = [each for each in found if self._overlap(each) == max(map(self._overlap, found))]
        if len({(each.begins - self._origin(each)).tobytes() for each in placed}) > 1:
            raise InputError(
                f"{path}: its dates read two ways. Set `date_order` to day-first or month-first, "
                f"{IN_SETTINGS}."
            )
        return placed[0]

    def _origin(self, placed: Placed) -> float:
        return float(placed.begins[0]) if placed.origin is None else placed.origin

    def _overlap(self, placed: Placed) -> int:
        within = (placed.begins - self._origin(placed)) / placed.length + 1
        return int(((within >= self.periods[0]) & (within < self.periods.stop)).sum())

    def _zone(self) -> tzinfo | None:
        above = [row for row in self.column.sheet.head if row.line < self.first.line]
        stated = stated_zone(self.times, above, self.column.header, self.first)
        start = self.settings.start or self.clock.start
        own = start.tzinfo if start else None
        if own and not (self.settings.start or self.clock.zoned or self.settings.zone or stated):
            raise InputError(
                f"{self.column.sheet.path}: neither its times nor these bills name a zone. Set "
                f"`timezone` {IN_SETTINGS}."
            )
        return (
            self.settings.zone or (stated if own or isinstance(stated, timezone) else None) or own
        )

    def _placed(self, written: Written, mark: Mark | None) -> Placed:
        path, minutes = self.column.sheet.path, self.settings.row_minutes
        try:
            marks = interpret(written, self.times, mark, minutes)
        except Unclear as error:
            raise InputError(f"{path}: {str(error).rstrip('.')}, {IN_SETTINGS}.") from None
        length = HOUR * (self.clock.hours or 0.0)
        length = round(length) if length > 30 and abs(length - round(length)) < 0.01 else length
        step = 60 * (minutes or 0) or usual_step(marks.walls)
        if len(marks.walls) == 1 and not minutes:
            step = length if self.times.clock or written.times[0] or length < DAY else DAY
        if marks.lengths[0] and (marks.periods or self.times.slots or len(marks.walls) == 1):
            step = max(marks.lengths[0], 1.0)
        zone = self._zone() if self.times.date and not written.offsets else None
        timeline = lay_out(written, marks, step, zone, not self.times.date)
        timeline = centred(timeline) if marks.mark == "middle" else timeline
        begins = np.array(timeline.begins)
        ends = begins + np.array(timeline.lengths)
        ranged = self.times.dash or self.times.until is not None
        read_at = ends if marks.mark == "end" or ranged else begins
        order = np.array(timeline.rows)
        rows = np.array(written.lines, dtype=np.intp)[order] - 1
        columns = np.array(written.places, dtype=np.intp)[order] if written.places else None
        placed = Placed(rows, columns, begins, ends, read_at, self._start(timeline, length), length)
        if timeline.guessed:
            self.notes.append(
                f"warning: {path.name} is not in the order of time, so nothing shows which rows "
                "come first in the hour that the clocks repeat. Sort it, or give it offsets"
            )
        if not marks.mark and (marks.may_be_ends or self._is_a_row_late(placed, step)):
            self.notes.append(
                f"warning: {path.name} begins one row late and ends one row late, so each stamp "
                f"is taken as the end of its interval. Set `stamps` {IN_SETTINGS} to confirm that"
            )
            return self._placed(written, "end")
        return placed

    def _is_a_row_late(self, placed: Placed, step: float) -> bool:
        if placed.origin is None:
            return False
        edges = self.periods[0] - 1, self.periods[-1]
        begin, end = (placed.origin + edge * placed.length for edge in edges)
        return (placed.begins[0], placed.begins[-1]) == (begin + step, end)

    def _start(self, timeline: Timeline, length: float) -> float | None:
        """The beginning of period 1 on the timeline's axis."""
        if not (start := self.settings.start or self.clock.start):
            return None
        if not self.times.date:  # its first day is that of the first period to be settled
            before = (self.periods[0] - 1) * length
            return (formats.seconds_of(start) + before) % DAY - before
        if start.tzinfo:
            return start.timestamp()
        if self.settings.zone:
            return start.replace(tzinfo=self.settings.zone).timestamp()
        return timeline.clock.instant(formats.seconds_of(start))
