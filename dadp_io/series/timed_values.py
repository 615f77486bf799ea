"""A series from rows with times: where period 1 lies among them, and how they were read."""

import math
from collections import Counter
from datetime import datetime, timedelta, timezone, tzinfo
from functools import partial

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.series.request import Horizon, Request, Values
from dadp_io.tables.cells import Cell, Row, as_text, stripped
from dadp_io.tables.choosing import several_blocks, several_series
from dadp_io.tables.columns import Column
from dadp_io.time import formats
from dadp_io.time.clock_changes import stated_zone
from dadp_io.time.day_rows import spread
from dadp_io.time.detection import TimeColumns
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.intervals import (
    SLACK,
    USUAL_STEPS,
    Broken,
    Fitting,
    centred,
    lay_out,
    usual_step,
)
from dadp_io.time.row_stamps import Written, gather, in_each_order
from dadp_io.time.start_or_end import Unclear, as_typical_year, interpret

_NO_LEAP_DAY = "a typical year has no 29 February. Choose another `start`."


def read_timed(
    request: Request,
    horizon: Horizon,
    column: Column,
    top: list[Row],
    times: TimeColumns,
    notes: list[str],
) -> tuple[tuple[float, ...], str, float, bool]:
    """The values, the reading in words, a row's hours, and whether rows and periods differ.

    `top` are the first rows. 01/02/2024 has two readings: take the one that fits, or refuse.
    """
    two_ways = InputError(
        f"{request.path}: its dates read two ways. Set `date_order` to day-first or month-first."
    )
    outcomes: list[tuple[_Reading, tuple[float, ...] | InputError]] = []
    read = partial(gather, column, times)
    if times.slots:
        read = partial(spread, column, times.slots, times, zone=request.zone)
    for written in in_each_order(read, column.header, request.date_order):
        reading = _Reading(request, horizon, column, top, times, written)
        try:
            outcomes.append((reading, reading.values()))
        except InputError as error:
            outcomes.append((reading, error))
    # A reading under which the file misses the dates that are asked for is the less likely one.
    outcomes = [outcome for outcome in outcomes if not outcome[0].misses] or outcomes
    results = [(reading, found) for reading, found in outcomes if isinstance(found, tuple)]
    if not results:
        raise next((found for _, found in outcomes if isinstance(found, InputError)), two_ways)
    reading, values = results[0]
    if repr(values) != repr(results[-1][1]):  # NaN does not equal itself
        raise two_ways
    notes += reading.warnings()
    return values, reading.in_words(), reading.step / HOUR, reading.is_refitted()


class _Reading:
    def __init__(
        self,
        request: Request,
        horizon: Horizon,
        column: Column,
        top: list[Row],
        times: TimeColumns,
        written: Written,
    ) -> None:
        self.request, self.horizon, self.column = request, horizon, column
        self.times, self.written = times, written
        self.cells = Values(request, column, written.cells, written.too_wide)
        lost = written.timeless
        if not written.lines or (lost and lost < written.lines[0] and not request.start):
            raise self.cells.fault(
                lost or top[0].line, "its time cannot be read. Write it like 2025-01-06 00:00."
            )
        mark = None if request.stamps == "none" else request.stamps
        tmy3 = "MM/DD/YYYY" in as_text(column.header.get(0))
        if tmy3 and "HH:MM" in as_text(column.header.get(1)):
            times = times._replace(mark="end")
        try:
            self.marks = interpret(written, times, mark, request.row_minutes)
        except Unclear as error:
            raise InputError(f"{request.path}: {error}") from None
        if times.date:
            as_typical_year(self.marks, column.is_epw or tmy3)
        self.step = 60 * (request.row_minutes or 0) or usual_step(self.marks.walls)
        if self.marks.lengths[0] and (self.marks.periods or len(written.lines) == 1):
            self.step = max(self.marks.lengths[0], 1.0)
        above = [row for row in column.sheet.head if row.line < top[0].line]
        above += [row for row in top if row.line < written.lines[0]]  # a row of units
        self.stated = None if column.is_epw else stated_zone(times, above, column.header, top[0])
        self.length = 3600 * horizon.hours
        if self.length > 30 and abs(self.length - round(self.length)) < 0.01:
            self.length = round(self.length)  # 0.083333 hours are five minutes
        self.misses, self.warning = False, ""

    def values(self) -> tuple[float, ...]:
        horizon, own = self.horizon, self.request.start
        self._place(own or horizon.start)
        if horizon.start and not own and self._misses_the_market():
            self.misses = True
            span = f"{self._shown(self.timeline.begins[0])} to {self._shown(self.timeline.end)}"
            self.warning = (
                f"warning: {self.request.path.name} runs from {span}, outside the "
                "market's dates, so period 1 takes its first row. Set `start` to choose another"
            )
            self._place(None)
        self._check_reading()
        timeline, last = self.timeline, len(self.timeline.rows) - 1
        while (
            not horizon.periods
            and last
            and all(stripped(c) in ("", "-") for _, c in self._cells(last))
        ):
            last -= 1
        fitting = self.fitting = Fitting(timeline, self.begin, self.length, self._number)
        covered = fitting.periods_before(timeline.begins[last] + timeline.lengths[last])
        first = max(math.ceil((timeline.begins[0] - self.begin) / self.length - SLACK), 0)
        if horizon.periods and first >= horizon.needed_from:
            raise InputError(
                f"{self.request.path}: its rows begin at {self._shown(timeline.begins[0])}, after "
                f"period {horizon.needed_from} does. Add the earlier rows, or set `start`."
            )
        if covered < (horizon.periods or 1) and horizon.needed_from == 1:
            for period in range(first, covered):  # a repeated time says more than "too short"
                self._value(period)
        return horizon.fill(horizon.reach(self.request.path, covered), self._value, first)

    def _place(self, start: datetime | None) -> None:
        """Lay the rows out, and find the instant at which period 1 begins."""
        request, marks = self.request, self.marks
        self.start, absolute = start, bool(start and start.tzinfo)
        zone: tzinfo | None = request.zone
        if not zone and (absolute or isinstance(self.stated, timezone)):
            zone = self.stated or (start.tzinfo if start and not request.start else None)
        if absolute and not (zone or self.written.offsets):
            raise InputError(
                f"{request.path}: its times have no zone. Set `timezone`, or drop the offset of "
                "`start`."
            )
        # Long rows keep to long periods, even where a change of the clocks makes a day uneven.
        coarse = self.step > HOUR and not (absolute and self.length <= HOUR)
        wall_only = coarse or marks.typical or not self.times.date
        self.zone = None if wall_only or self.written.offsets else zone
        self.timeline = lay_out(self.written, marks, self.step, self.zone, wall_only)
        self.begin = self._instant(start, zone) if start else self.timeline.begins[0]
        self.inside = marks.mark == "middle" or self._lies_inside()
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
        if not self.times.date:
            wall = wall % DAY + DAY * (wall % DAY < timeline.begins[0] - self.step)
        elif marks.typical:
            wall = self._in_typical_year(start)
        instant = timeline.clock.instant(wall)
        return instant if timeline.clock.wall(instant) == wall else -math.inf

    def _in_typical_year(self, start: datetime) -> float:
        first, last = (formats.moment_of(edge(self.marks.days)) for edge in (min, max))
        early = (start.month, start.day) < (first.month, first.day)
        try:
            return formats.seconds_of(start.replace(year=(last if early else first).year))
        except ValueError:
            raise InputError(f"{self.request.path}: {_NO_LEAP_DAY}") from None

    def _lies_inside(self) -> bool:
        """Stamps such as 06:30 or 06:10 for an hour, unless period 1 begins at one of them."""
        timeline, step = self.timeline, self.step
        if self.marks.mark or HOUR % step or step < 600 or timeline.lengths[0] != step:
            return False
        phase = timeline.clock.wall(timeline.begins[0]) % step
        on_a_stamp = self.start and (self.begin - timeline.begins[0]) % step == 0
        return bool(phase) and not on_a_stamp

    def _misses_the_market(self) -> bool:
        end = self.begin + self.length * (self.horizon.periods or MAX_PERIODS)
        later = self.timeline.begins[0] >= end and self.horizon.needed_from == 1
        return later or self.timeline.end <= self.begin

    def _check_reading(self) -> None:
        timeline, own = self.timeline, self.request.start
        # A running market's forecast may begin at any hour, so its first stamp hints at nothing.
        placed = own or (
            self.start and self.horizon.needed_from == 1 and self.begin != timeline.begins[0]
        )
        if placed and self.marks.may_be_ends:
            raise InputError(
                f"{self.request.path}: its first stamp is {self._shown(timeline.begins[0])}, which "
                'may be the start or the end of an interval. Set `stamps` to "start" or "end".'
            )
        if own and not self.times.date and timeline.end - timeline.begins[0] > DAY:
            raise InputError(
                f"{self.request.path}: it has several days, but no dates. Leave `start` out."
            )
        if own and not timeline.begins[0] <= self.begin < timeline.end:
            self.misses = True
            raise InputError(
                f"{self.request.path}: no row covers `start`. Choose a time from "
                f"{self._shown(timeline.begins[0])} to {self._shown(timeline.begins[-1])} that "
                "the file has."
            )

    def _cells(self, place: int) -> list[tuple[int, Cell]]:
        """An interval's cell, and those of its partners, each with its line."""
        line, at = self._line(place), self._column(place)
        others = [(row[0], Row(*row).get(at)) for row in self.written.partners.get(line, ())]
        return [(line, self.written.cells[self.timeline.rows[place]]), *others]

    def _column(self, place: int) -> int:
        places = self.written.places
        return places[self.timeline.rows[place]] if places else self.column.place

    def _line(self, place: int) -> int:
        return self.written.lines[self.timeline.rows[place]]

    def _number(self, place: int) -> float:
        if self.written.partners or self.written.places:
            return self.cells.joined(self._cells(place), self._column(place))
        return self.cells.read(self._line(place), self.written.cells[self.timeline.rows[place]])

    def _value(self, period: int) -> float:
        try:
            return self.fitting.value(period, self.request.aggregate == "sum")
        except Broken as broken:
            if period + 1 < self.horizon.needed_from:
                return math.nan
            raise self._explain(broken.after) from None

    def _explain(self, after: int) -> InputError:
        begins = self.timeline.begins
        lines = {self._line(after - 1), self._line(after)}
        gap = begins[after] > begins[after - 1] + self.timeline.lengths[after - 1]
        same = begins[after] == begins[after - 1]
        labelled = several_series(self.column, lines, self.times.places) if same else None
        if advice := labelled or (not gap and several_blocks(self.column, sorted(lines))):
            return InputError(f"{self.request.path}: {advice}")
        near = self.timeline.clock.wall(begins[after])
        remedy = f"Remove it or row {self._line(after - 1)}."
        remedy = "Add the rows, or set `row_minutes` if a row lasts that long." if gap else remedy
        # Clocks change at night, in spring and in autumn.
        season = formats.moment_of(near).month in (3, 4, 9, 10, 11)
        if gap and self.request.where:
            remedy = 'If they have other labels, list those in `where`, as in ["day", "night"].'
        elif season and not self.zone and not 4 * HOUR < near % DAY < 23 * HOUR:
            remedy = "Mend it, or set `timezone` if the clocks changed."
        if self.zone and any(abs(c.at - near) <= 2 * HOUR for c in self.timeline.clock.changes):
            remedy = (
                f"The clocks of {self.zone} change there. If the file's do not, set `timezone` "
                'to a fixed one, such as "Etc/GMT-1" for UTC+1.'
            )
        return self.cells.fault(
            self._line(after),
            f"there is {'a gap' if gap else 'a repeated or extra time'} between "
            f"{self._shown(begins[after - 1])} and {self._shown(begins[after])}. {remedy}",
        )

    def _shown(self, instant: float) -> str:
        day = "" if not self.times.date else "%d %b " if self.marks.typical else "%Y-%m-%d "
        return self.timeline.shown(instant, f"{day}%H:%M")

    def _interval(self, place: int) -> str:
        begin, length = self.timeline.begins[place], self.timeline.lengths[place]
        end = self._shown(begin + length)
        return f"{self._shown(begin)} to {end if length >= DAY - HOUR else end[-5:]}"

    def warnings(self) -> list[str]:
        found, timeline, cells = (
            [self.warning] * bool(self.warning),
            self.timeline,
            self.written.cells,
        )
        unsure = [(a, b) for a, b in timeline.guessed if cells[a] != cells[b]]
        used = set(timeline.rows[self.fitting.first or 0 : self.fitting.last + 1] if unsure else ())
        if pair := next((pair for pair in unsure if used.intersection(pair)), None):
            first, second = (self.written.lines[row] for row in pair)
            found.append(
                f"warning: {self.request.path.name} is not in the order of time, so nothing shows "
                f"whether row {first} or row {second} comes first in the hour that the clocks "
                f"repeat. Row {first} is taken. Sort the file, or give its times an offset"
            )
        return found

    def is_refitted(self) -> bool:
        """Whether a row that was used has another length than a period."""
        first, last = self.fitting.first, self.fitting.last
        used = [] if first is None else self.timeline.lengths[first : last + 1]
        return any(abs(self.length - step) > 0.5 for step in used)

    def in_words(self) -> str:
        marks, timeline, first, last = (
            self.marks,
            self.timeline,
            self.fitting.first,
            self.fitting.last,
        )
        reason = "as EPW has it" if self.column.is_epw and not self.request.stamps else marks.reason
        if self.inside:
            how = ["stamps lie inside their intervals"]
        else:
            how = [f"stamps mark {marks.mark or 'start'}s" + f" ({reason})" * bool(marks.mark)]
        how += ["the year is ignored"] * marks.typical
        how += [f"times are in {self.zone}"] * bool(self.zone)
        if first is None:
            return ", ".join([*how, "no row lies in the periods"])
        lengths = Counter(timeline.lengths[first : last + 1])
        steps = [step for step in lengths if step in (*USUAL_STEPS, self.step) or step > HOUR]
        every = " and ".join(f"{step / 60:g}" for step in steps[:4] or [self.step])
        entry = "column" if self.times.slots else "row"
        how.append(f"a {entry} every {every} min from row {self._line(first)}")
        if odd := sum(count for step, count in lengths.items() if step not in steps):
            how.append(f"{odd} rows off that step, each lasting to the next stamp")
        how.append(f"first {self._interval(first)}, last {self._interval(last)}")
        span = [timeline.clock.wall(timeline.begins[place]) for place in (first, last)]
        how += [
            f"the clocks change on {formats.moment_of(change.day):%Y-%m-%d}"
            for change in timeline.clock.changes
            if span[0] - HOUR <= change.at <= span[1] + HOUR
        ][:4]
        if self.is_refitted():
            summed = self.request.aggregate == "sum"
            how.append("summed or split to periods" if summed else "averaged to periods")
        return ", ".join(how)
