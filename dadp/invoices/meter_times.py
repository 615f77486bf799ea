"""The rows of a meter file on the axis of time, by the driver that reads the times of a series."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.meter_keys import IN_SETTINGS
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.series.request import Horizon, Request
from dadp_io.series.timing import Timing, read_over_time
from dadp_io.tables.cells import Cell, Row, as_text, readings, stripped
from dadp_io.tables.columns import Column
from dadp_io.time.clock_changes import Clock
from dadp_io.time.detection import TimeColumns

LATE_SECONDS = 60
"""A stamp within this of a period's edge is merely early or late."""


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
    clock: Clock | None = None
    """The file's. None where the rows are numbered."""
    dated: bool = False
    stamps: str = "rows are numbered by period"
    guessed_stamps: str | None = None
    """The value of `stamps` that was taken, if the file leaves it open."""
    guessed_order: bool = False
    """Whether nothing shows which rows come first in the hour that the clocks repeat."""
    at_ends: bool = False
    """Whether the stamps are read as the ends of their intervals."""


def by_number(cells: list[Cell]) -> Placed:
    """Place rows by their periods. Others are units or totals: were one data, a gap would show."""
    found = [readings(as_text(stripped(cell))) for cell in cells]
    numbers = np.array([min(each.values(), default=math.nan) for each in found])
    rows = np.flatnonzero(np.isfinite(numbers) & (numbers == np.floor(numbers)))
    rows = rows[np.argsort(numbers[rows], kind="stable")]
    ends = numbers[rows]
    return Placed(rows, None, ends - 1, ends, ends, 0.0, 1.0)


def by_time(
    request: Request,
    horizon: Horizon,
    column: Column,
    top: list[Row],
    times: TimeColumns,
    zoned: bool,
) -> Placed:
    """Place rows that count their lines from 1. Without `zoned`, the start's zone is a stand-in."""
    path = request.path
    if not horizon.hours:
        raise InputError(
            f"{path}: it has times, but these bills do not say how long a period is. Add "
            "`period_hours` to the tariff.",
            code="no-period-hours",
        )

    def placed(timing: Timing) -> Placed:
        if timing.zone and not (zoned or request.zone or timing.stated):
            raise InputError(
                f"{path}: neither its times nor these bills name a zone. Set `timezone`.",
                code="unclear-zone",
            )
        if not math.isfinite(timing.begin):
            raise InputError(
                f"{path}: its clock skips the time of `start`. Give that an offset.",
                code="unclear-start",
            )
        return _placed(timing)

    def agree(one: Placed, other: Placed) -> bool:
        first, second = (
            p.begins - (p.begins[0] if p.origin is None else p.origin) for p in (one, other)
        )
        return np.array_equal(first, second)

    try:
        return read_over_time(request, horizon, column, top, times, placed, agree)
    except InputError as error:
        if error.code in ("unclear-date-order", "unclear-step", "unclear-zone", "unclear-start"):
            raise InputError(f"{error} Such keys go {IN_SETTINGS}.", code=error.code) from None
        raise


def _placed(timing: Timing) -> Placed:
    timeline, written = timing.timeline, timing.written
    begins, lengths = np.array(timeline.begins), np.array(timeline.lengths)
    read_at = np.array(timing.as_stamped.begins)
    off_the_grid = read_at[0] - begins[0]
    if timing.registers_at_ends:
        read_at += lengths
    guess = "end" if timing.guessed_ends else None
    if not timing.marks.mark and LATE_SECONDS < off_the_grid < timing.step - LATE_SECONDS:
        guess = "middle"
    order = np.array(timeline.rows)
    return Placed(
        np.array(written.lines, dtype=np.intp)[order] - 1,
        np.array(written.places, dtype=np.intp)[order] if written.places else None,
        begins,
        begins + lengths,
        read_at,
        timing.begin if timing.start else None,
        timing.length,
        timeline.clock,
        bool(timing.times.date),
        timing.in_words(),
        guess,
        bool(timeline.guessed),
        timing.marks.mark == "end",
    )
