"""When each row of a table begins and ends, and where period 1 lies among the rows.

`read_over_time` drives the steps of `dadp_io.time`, for series, tariffs and meters alike.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from functools import partial
from typing import TypeVar

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.series.request import Horizon, Request
from dadp_io.tables.cells import Row, as_text
from dadp_io.tables.columns import Column
from dadp_io.time import formats
from dadp_io.time.clock_changes import Clock, stated_zone
from dadp_io.time.day_bands import bands_of, broken_bands, weekday_advice
from dadp_io.time.day_rows import spread
from dadp_io.time.detection import TimeColumns, says_utc, title_says_ends
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.intervals import USUAL_STEPS, Timeline, centred, lay_out, usual_step
from dadp_io.time.row_stamps import Written, gather, in_each_order
from dadp_io.time.start_or_end import Unclear, as_typical_year, interpret

T = TypeVar("T")


def prefers_utc(request: Request, horizon: Horizon) -> bool | None:
    """Say which of a file's two clocks to read: UTC, the local one, or with None the first."""
    if request.zone:
        return says_utc(request.zone.key)
    return True if horizon.start and not request.start else None


def read_over_time(
    request: Request,
    horizon: Horizon,
    column: Column,
    top: list[Row],
    times: TimeColumns,
    use: Callable[["Timing"], T],
    agree: Callable[[T, T], bool],
) -> T:
    """Put a column's rows on the axis of time, and return what `use` makes of them.

    `top` are the first rows. 01/02/2024 has two readings: this takes the one that fits the
    periods, and refuses if both do and their results do not `agree`.
    """
    read = partial(gather, column, times)
    if times.slots:
        zone: tzinfo | None = request.zone
        if horizon.metered and not zone and horizon.start:
            zone = _stated_zone(column, top, times, 0) or horizon.start.tzinfo
        read = partial(spread, column, times.slots, times, zone=zone)
    outcomes: list[tuple[Timing, T | InputError]] = []
    for written in in_each_order(read, column.header, request.date_order):
        timing = Timing(request, horizon, column, top, times, written)
        try:
            timing.place()
            outcomes.append((timing, use(timing)))
        except InputError as error:
            outcomes.append((timing, error))
    likely = [found for timing, found in outcomes if not timing.misses]
    likely = likely or [found for _, found in outcomes]
    results = [found for found in likely if not isinstance(found, InputError)]
    if results and (len(results) == 1 or agree(results[0], results[1])):
        return results[0]
    errors = [found for found in likely if isinstance(found, InputError)]
    if errors and not results:
        raise errors[0]
    raise InputError(
        f"{request.path}: its dates read two ways. Set `date_order` to day-first or month-first.",
        code="unclear-date-order",
    )


def _stated_zone(column: Column, top: list[Row], times: TimeColumns, line: int) -> tzinfo | None:
    """`line` is that of the first row with a time. A row of units may lie above it."""
    above = [row for row in column.sheet.head if row.line < top[0].line]
    above += [row for row in top if row.line < line]
    return None if column.is_epw else stated_zone(times, above, column.header, top[0])


class Timing:
    """One reading of a table's stamps. All times are seconds on the axis of `timeline`."""

    def __init__(
        self,
        request: Request,
        horizon: Horizon,
        column: Column,
        top: list[Row],
        times: TimeColumns,
        written: Written,
    ) -> None:
        self.request, self.horizon, self.written = request, horizon, written
        lost = written.timeless
        begins_without_time = lost and written.lines and lost < written.lines[0]
        if not written.lines or (begins_without_time and not (request.start or horizon.metered)):
            line = top[0].line if horizon.metered else lost or top[0].line
            raise InputError(
                f"{request.path}, row {line}: its time cannot be read. Write it like "
                "2025-01-06 00:00.",
                code="unreadable-time",
            )
        tmy3 = "MM/DD/YYYY" in as_text(column.header.get(0)) and not horizon.metered
        if tmy3 and "HH:MM" in as_text(column.header.get(1)):
            times = times._replace(mark="end")
        above = (row for row in column.sheet.head if row.line < column.header.line)
        by_title = not (times.mark or times.number or times.until) and title_says_ends(above)
        self.times = times = times._replace(mark="end") if by_title else times
        self.column, self.top = column, top
        mark = None if request.stamps == "none" else request.stamps
        try:
            self.marks = interpret(written, times, mark, request.row_minutes)
        except Unclear as error:
            raise InputError(f"{request.path}: {error}", code="unclear-step") from None
        if (column.is_epw or by_title) and not mark:
            self.marks.reason = "as EPW has it" if column.is_epw else "as the title says"
        if times.date and not horizon.metered:
            as_typical_year(self.marks, column.is_epw or tmy3)
        self.length = HOUR * horizon.hours
        """Of a period."""
        if self.length > 30 and abs(self.length - round(self.length)) < 0.01:
            self.length = round(self.length)  # 0.083333 hours are five minutes
        self.step = self._step()
        self.stated = _stated_zone(column, top, times, written.lines[0])
        self.timeline = Timeline([], [], [], self.step, Clock(), absolute=False)
        """The rows' intervals, once `place` has laid them out."""
        self.as_stamped = self.timeline
        """The same, before stamps that lie inside their intervals were moved to their starts."""
        self.begin = math.nan
        """When period 1 begins, once `place` has found that."""
        self.zone: tzinfo | None = None
        """That in which its stamps are read, if they need one."""
        self.start: datetime | None = None
        """The time by which period 1 was found. Without one, it begins with the first row."""
        self.bands: Timeline | None = None
        """Its rows as one whole day that repeats, if they are such a table."""
        self.inside = False
        """Whether the stamps lie inside their intervals."""
        self.guessed_ends = False
        """Whether the stamps are taken as ends, though nothing but the file's span says so."""
        self.misses = False
        """Whether the rows lie wholly outside the periods."""
        self.is_stale = False
        """Whether they end before period 1, and stay there since their last day repeats."""

    def _step(self) -> float:
        marks, single = self.marks, len(self.written.lines) == 1
        if marks.lengths[0] and (marks.periods or self.times.slots or single):
            return max(marks.lengths[0], 1.0)
        if self.request.row_minutes:
            return 60 * self.request.row_minutes
        if single and self.horizon.metered:  # a correction of one period
            is_day = not (self.times.clock or self.written.times[0]) and self.length >= DAY
            return DAY if is_day else self.length
        return usual_step(marks.walls)

    def place(self) -> None:
        """Lay the rows out, settle which end their stamps mark, and find period 1."""
        own = self.request.start
        self._lay_out(own or self.horizon.start)
        if not (self.times.date or self.horizon.metered or self.request.register):
            self._find_bands()
        if self.horizon.start and not (own or self.bands) and self._misses_the_market():
            self.misses = True
            self.is_stale = bool(self.request.beyond) and self.timeline.end <= self.begin
            if not (self.horizon.billed or self.is_stale):  # it may stand in for other dates
                self._lay_out(None)
        if not self.request.register and self._are_ends():
            self.guessed_ends = True
            self.marks = replace(self.marks, mark="end", reason="as it begins one row late")
            self._lay_out(self.start)
        if own and not self.bands:
            self._check_own_start()

    def _find_bands(self) -> None:
        path, horizon = self.request.path, self.horizon
        needed = (horizon.periods or (MAX_PERIODS if horizon.start else 0)) * self.length
        self.bands = bands_of(self.written, self.marks, self.timeline)
        broken = None if self.bands else broken_bands(self.written, self.marks, needed)
        has_days = horizon.start or needed > DAY or self.step > HOUR
        is_by_day = has_days and (self.bands or broken or self.step > HOUR)
        if is_by_day and not self.times.slots and (days := weekday_advice(self.column, self.top)):
            raise InputError(f"{path}: {days}", code="weekday-bands")
        if broken:
            raise InputError(f"{path}: {broken}", code="broken-bands")

    def _lay_out(self, start: datetime | None) -> None:
        request, marks, metered = self.request, self.marks, self.horizon.metered
        self.start, absolute = start, bool(start and start.tzinfo)
        zone: tzinfo | None = request.zone
        if not zone and (absolute or isinstance(self.stated, timezone)):
            zone = self.stated or (start.tzinfo if start and not request.start else None)
        if absolute and not (zone or self.written.offsets):
            raise InputError(
                f"{request.path}: its times have no zone. Set `timezone`, or drop the offset of "
                "`start`.",
                code="unclear-zone",
            )
        # Long rows keep to long periods, even where a change of the clocks makes a day uneven.
        coarse = self.step > HOUR and not metered and not (absolute and self.length <= HOUR)
        wall_only = coarse or marks.typical or not self.times.date
        self.zone = None if wall_only or self.written.offsets else zone
        self.timeline = lay_out(self.written, marks, self.step, self.zone, wall_only)
        self.as_stamped = self.timeline
        self.begin = self._instant(start, zone) if start else self.timeline.begins[0]
        self.inside = not request.register and (marks.mark == "middle" or self._lies_inside())
        if self.inside:
            self.timeline = centred(self.timeline)
            self.begin = self.begin if start else self.timeline.begins[0]

    def _instant(self, start: datetime, zone: tzinfo | None) -> float:
        timeline, marks = self.timeline, self.marks
        if not start.tzinfo and self.request.zone and self.written.offsets:
            start = start.replace(tzinfo=self.request.zone)
        if start.tzinfo and timeline.absolute and self.times.date and not marks.typical:
            return start.timestamp()
        if start.tzinfo:
            offsets = self.written.offsets
            start = start.astimezone(timezone(timedelta(seconds=offsets[0])) if offsets else zone)
            if marks.typical and formats.moment_of(self.written.days[0]).year != formats.NO_YEAR:
                start -= start.dst() or timedelta()  # weather is recorded on standard time
        wall = formats.seconds_of(start)
        if not self.times.date and self.horizon.metered:
            # The file's first day is that of the first period to be settled.
            wall = (wall + self._unneeded) % DAY - self._unneeded
        elif not self.times.date:
            wall %= DAY
            wall += DAY if wall < timeline.begins[0] - self.step else 0
        elif marks.typical:
            wall = self._in_typical_year(start)
        instant = timeline.clock.instant(wall)
        return instant if timeline.clock.wall(instant) == wall else -math.inf

    @property
    def _unneeded(self) -> float:
        """The time from period 1 to the first that needs data."""
        return (self.horizon.needed_from - 1) * self.length

    def _in_typical_year(self, start: datetime) -> float:
        first, last = (formats.moment_of(edge(self.marks.days)) for edge in (min, max))
        early = (start.month, start.day) < (first.month, first.day)
        try:
            return formats.seconds_of(start.replace(year=(last if early else first).year))
        except ValueError:
            raise InputError(
                f"{self.request.path}: a typical year has no 29 February. Choose another `start`.",
                code="start-not-covered",
            ) from None

    def _lies_inside(self) -> bool:
        """Stamps such as 06:30 or 06:10 for an hour, unless period 1 begins at one of them."""
        timeline, step = self.timeline, self.step
        if self.marks.mark or HOUR % step or step < 600 or timeline.lengths[0] != step:
            return False
        phase = timeline.clock.wall(timeline.begins[0]) % step
        on_a_stamp = self.start and (self.begin - timeline.begins[0]) % step == 0
        if not phase or on_a_stamp:
            return False
        return set(timeline.lengths) <= {step, *USUAL_STEPS}  # or else they are merely late

    def _misses_the_market(self) -> bool:
        horizon = self.horizon
        end = self.begin + self.length * (horizon.periods or MAX_PERIODS)
        if horizon.metered:
            first = self.begin + self._unneeded
            return self.timeline.begins[0] >= end or self.timeline.end <= first
        later = self.timeline.begins[0] >= end and horizon.needed_from == 1
        return later or self.timeline.end <= self.begin

    def _are_ends(self) -> bool:
        """Whether stamps that nothing explains are ends, since they begin one step late."""
        marks, horizon, begins = self.marks, self.horizon, self.timeline.begins
        if marks.mark:
            return False
        if horizon.metered and self.start and horizon.periods:
            first, end = self.begin + self._unneeded, self.begin + horizon.periods * self.length
            if (begins[0], begins[-1]) == (first + self.step, end):
                return True
            if (begins[0], self.timeline.end) == (first, end):
                return False
        if horizon.metered:
            late_for_periods = self.start and self.begin + self._unneeded != begins[0]
            return marks.may_be_ends or (marks.lacks_midnights and bool(late_for_periods))
        # A running market's forecast may begin at any hour, so its first stamp hints at nothing.
        is_whole = horizon.needed_from == 1 or horizon.billed
        in_the_market = bool(self.start) and is_whole and self.begin != begins[0]
        if marks.may_be_ends and (self.request.start or in_the_market):
            raise InputError(
                f"{self.request.path}: its first stamp is {self.shown(begins[0])}, which may be "
                'the start or the end of an interval. Set `stamps` to "start" or "end".',
                code="unclear-stamps",
            )
        return marks.lacks_midnights and in_the_market

    def _check_own_start(self) -> None:
        timeline, path = self.timeline, self.request.path
        if not self.times.date and timeline.end - timeline.begins[0] > DAY:
            raise InputError(
                f"{path}: it has several days, but no dates. Leave `start` out.", code="no-dates"
            )
        if not timeline.begins[0] <= self.begin < timeline.end:
            self.misses = True
            raise InputError(
                f"{path}: no row covers `start`. Choose a time from "
                f"{self.shown(timeline.begins[0])} to {self.shown(timeline.begins[-1])} that the "
                "file has.",
                code="start-not-covered",
            )

    @property
    def registers_at_ends(self) -> bool:
        """Return whether a register in a row was read at the end of its interval."""
        return self.marks.mark == "end" or bool(self.times.dash) or self.times.until is not None

    def shown(self, instant: float) -> str:
        """Write an instant as the file's clock shows it."""
        day = ""
        if self.times.date:
            day = "%d %b " if self.marks.typical else "%Y-%m-%d "
        return self.timeline.shown(instant, f"{day}%H:%M")

    def in_words(self) -> str:
        """Say how the stamps are read."""
        if self.inside:
            words = ["stamps lie inside their intervals"]
        elif self.marks.mark:
            words = [f"stamps mark {self.marks.mark}s ({self.marks.reason})"]
        else:
            words = ["stamps mark starts"]
        if self.marks.typical:
            words.append("the year is ignored")
        if self.zone:
            words.append(f"times are in {self.zone}")
        return ", ".join(words)
