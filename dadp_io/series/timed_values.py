"""A series from rows with times: its value in each period, and how it was read."""

import math
from collections import Counter
from datetime import datetime, timezone
from typing import NamedTuple

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.notes import Note, warning
from dadp_io.series.beyond import DAYS_BACK, Ending
from dadp_io.series.request import Horizon, Request, Values
from dadp_io.series.timing import Timing, read_over_time
from dadp_io.tables.cells import Cell, Row, stripped
from dadp_io.tables.choosing import several_blocks, several_series
from dadp_io.tables.columns import Column
from dadp_io.time import formats
from dadp_io.time.clock_changes import Clock, zone_clock
from dadp_io.time.day_bands import DayFitting
from dadp_io.time.detection import TimeColumns
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.intervals import SLACK, USUAL_STEPS, Broken, Fitting
from dadp_io.time.last_day import periods_a_day


class Timed(NamedTuple):
    """The values of rows with times, and how they were read."""

    values: tuple[float, ...]
    how: str
    warnings: list[Note]
    row_hours: float
    refitted: bool
    """Whether a row that was used has another length than a period."""
    ending: Ending | None = None
    """If the file ends early, and its last day is to repeat."""


def read_timed(
    request: Request, horizon: Horizon, column: Column, top: list[Row], times: TimeColumns
) -> Timed:
    """Fit a column's rows to the periods. `top` are its first rows."""

    def fitted(timing: Timing) -> Timed:
        rows = _Rows(timing, column)
        return rows.every_day() if timing.bands else rows.once()

    def agree(one: Timed, other: Timed) -> bool:
        # NaN does not equal itself.
        return repr((one.values, one.ending)) == repr((other.values, other.ending))

    return read_over_time(request, horizon, column, top, times, fitted, agree)


class _Rows:
    def __init__(self, timing: Timing, column: Column) -> None:
        self.timing, self.column = timing, column
        self.request, self.horizon, self.written = timing.request, timing.horizon, timing.written
        self.timeline = timing.bands or timing.timeline
        self.cells = Values(self.request, column, self.written.cells, self.written.too_wide)
        self.summed = self.request.aggregate == "sum" or bool(self.request.register)
        number = self._rise if self.request.register else self._number
        begin = timing.begin
        if self.request.register and timing.registers_at_ends and not timing.start:
            begin += self.timeline.lengths[0]  # the first row only gives the level to start from
        self.fitting = Fitting(self.timeline, begin, timing.length, number)

    def every_day(self) -> Timed:
        """Return the values of a table by time of day."""
        timing, horizon, start = self.timing, self.horizon, self.timing.start
        count = horizon.periods or max(int(DAY / timing.length + SLACK), 1)
        if horizon.start and not horizon.periods:
            count = horizon.far_ahead()
        zone = self.request.zone or timing.stated or (start.tzinfo if start else None)
        clock, begin = Clock(), timing.begin
        if start and zone:
            begin = start.replace(tzinfo=start.tzinfo or zone).timestamp()
            clock = zone_clock(zone, [begin, begin + count * timing.length])
        numbers = [self._number(band) for band in range(len(self.timeline.rows))]
        fitting = DayFitting(self.timeline, clock, begin, timing.length, numbers.__getitem__)
        values = tuple(fitting.value(period, self.summed) for period in range(count))
        how = f"{timing.in_words()}, {len(numbers)} bands by time of day, repeated every day"
        if start and zone and not isinstance(zone, timezone):
            how += f" by the clock of {zone}"
        how += f", period 1 begins at {formats.moment_of(clock.wall(begin) % DAY):%H:%M}"
        refitted = set(self.timeline.lengths) != {timing.length}
        return Timed(values, how, [], timing.step / HOUR, refitted)

    def once(self) -> Timed:
        """Return the values of rows that each hold for their own time."""
        timing, horizon, timeline, fitting = self.timing, self.horizon, self.timeline, self.fitting
        if timing.misses and horizon.billed and not timing.is_stale:
            raise InputError(
                f"{self.request.path}: its rows lie outside the market's dates. Name another file.",
                code="other-dates",
            )
        last = len(timeline.rows) - 1
        while (self.request.beyond or not horizon.periods) and last and self._is_empty(last):
            last -= 1
        end = timeline.begins[last]
        if timing.registers_at_ends or not self.request.register:
            end += timeline.lengths[last]
        covered = fitting.periods_before(end)
        first = max(math.ceil((timeline.begins[0] - fitting.begin) / timing.length - SLACK), 0)
        if horizon.periods and first >= horizon.needed_from:
            raise InputError(
                f"{self.request.path}: its rows begin at {timing.shown(timeline.begins[0])}, after "
                f"period {horizon.needed_from} does. Add the earlier rows, or set `start`.",
                code="begins-late",
            )
        if covered < (horizon.periods or 1) and horizon.needed_from == 1:
            for period in range(first, covered):  # a repeated time says more than "too short"
                self._value(period)
        ending = None
        if self.request.beyond and covered < (horizon.periods or MAX_PERIODS):
            values = horizon.fill(covered, self._value, first)
            ending = self._ending(end, values)
        else:
            values = horizon.fill(horizon.reach(self.request.path, covered), self._value, first)
        used = [] if fitting.first is None else timeline.lengths[fitting.first : fitting.last + 1]
        refitted = any(abs(timing.length - length) > 0.5 for length in used)
        how = self._in_words(refitted)
        return Timed(values, how, self._warnings(), timing.step / HOUR, refitted, ending)

    def _ending(self, end: float, values: tuple[float, ...]) -> Ending:
        """The file's last days, of which `values` hold the part from period 1 on."""
        timing, begin = self.timing, self.fitting.begin
        last = math.floor((end - begin) / timing.length + SLACK)
        first = math.ceil((self.timeline.begins[0] - begin) / timing.length - SLACK)
        first = max(first, last - DAYS_BACK * periods_a_day(self.horizon.hours))
        # A fitting of its own, so that the rows in use are still named in their order.
        fitting = Fitting(self.timeline, begin, timing.length, self.fitting.number)
        earlier = []
        for period in range(first, min(last, 0)):
            try:
                earlier.append(fitting.value(period, self.summed))
            except (Broken, InputError):
                earlier.append(math.nan)
        if self.fitting.first is None:
            self.fitting.first, self.fitting.last = fitting.first, fitting.last
        start, zone = self.horizon.start, self.request.zone or timing.zone
        if not start and zone and self.timeline.absolute:
            start = datetime.fromtimestamp(begin, zone)
        shown = f"at {timing.shown(end)}"
        return Ending(last, (*earlier, *values[max(first, 0) :]), shown, start)

    def _is_empty(self, place: int) -> bool:
        return all(stripped(cell) in ("", "-") for _, cell in self._cells(place))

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

    def _rise(self, place: int) -> float:
        """Return by how much a register rises over an interval."""
        begins, lengths = self.timeline.begins, self.timeline.lengths
        later = place if self.timing.registers_at_ends else place + 1
        if not 0 < later < len(begins):
            text = "a register must be read at both ends of a period. Add the other reading."
            raise self.cells.fault(self._line(place), text, "missing-value")
        if abs(begins[later] - begins[later - 1] - lengths[later - 1]) > 0.5:
            raise Broken(later)
        rise = self._number(later) - self._number(later - 1)
        if rise < 0:
            text = "the register falls. Correct it, or set register = false if it is none."
            raise self.cells.fault(self._line(later), text, "register-falls")
        return round(rise, 9)

    def _value(self, period: int) -> float:
        try:
            return self.fitting.value(period, self.summed)
        except Broken as broken:
            if period + 1 < self.horizon.needed_from:
                return math.nan
            raise self._explain(broken.after) from None

    def _explain(self, after: int) -> InputError:
        begins, timing, path = self.timeline.begins, self.timing, self.request.path
        lines = {self._line(after - 1), self._line(after)}
        gap = begins[after] > begins[after - 1] + self.timeline.lengths[after - 1]
        same = begins[after] == begins[after - 1]
        if same and (advice := several_series(self.column, lines, timing.times.places)):
            return InputError(f"{path}: {advice}", code="several-series")
        if not gap and (advice := several_blocks(self.column, sorted(lines))):
            return InputError(f"{path}: {advice}", code="several-tables")
        days = self.written.days
        if same and not any(self.written.times) and 2 * len(set(days)) <= len(days):
            return InputError(
                f"{path}: it has several rows for each date, and no column is known to give their "
                "time of day. Head that one `hour`, `period` or `time`.",
                code="repeated-time",
            )
        remedy = self._remedy(after, gap)
        return self.cells.fault(
            self._line(after),
            f"there is {'a gap' if gap else 'a repeated or extra time'} between "
            f"{timing.shown(begins[after - 1])} and {timing.shown(begins[after])}. {remedy}",
            "gap" if gap else "repeated-time",
        )

    def _remedy(self, after: int, is_gap: bool) -> str:
        """Say what to do about a gap or a repeated time before this interval."""
        clock, zone = self.timeline.clock, self.timing.zone
        near = clock.wall(self.timeline.begins[after])
        if zone and any(abs(change.at - near) <= 2 * HOUR for change in clock.changes):
            return (
                f"The clocks of {zone} change there. If the file's do not, set `timezone` "
                'to a fixed one, such as "Etc/GMT-1" for UTC+1.'
            )
        if is_gap and self.request.where:
            return 'If they have other labels, list those in `where`, as in ["day", "night"].'
        # Clocks change at night, in spring and in autumn.
        in_season = formats.moment_of(near).month in (3, 4, 9, 10, 11)
        if in_season and not zone and not 4 * HOUR < near % DAY < 23 * HOUR:
            return "Mend it, or set `timezone` if the clocks changed."
        if is_gap:
            return "Add the rows, or set `row_minutes` if a row lasts that long."
        return f"Remove it or row {self._line(after - 1)}."

    def _interval(self, place: int) -> str:
        begin, length = self.timeline.begins[place], self.timeline.lengths[place]
        end = self.timing.shown(begin + length)
        return f"{self.timing.shown(begin)} to {end if length >= DAY - HOUR else end[-5:]}"

    def _warnings(self) -> list[Note]:
        timing, timeline, file = self.timing, self.timeline, self.request.path.name
        found, cells = [], self.written.cells
        if timing.misses and not timing.is_stale:
            text = (
                f"{file} runs from {timing.shown(timeline.begins[0])} to "
                f"{timing.shown(timeline.end)}, outside the market's dates, so period 1 takes its "
                "first row. Set `start` to choose another"
            )
            found.append(warning("other-dates", text))
        if timing.guessed_ends:
            text = (
                f"{file} begins one row after midnight, so each stamp is taken as the end of its "
                'interval. Set stamps = "end" to confirm that, or stamps = "start"'
            )
            found.append(warning("unclear-stamps", text))
        unsure = [(a, b) for a, b in timeline.guessed if cells[a] != cells[b]]
        used = set(timeline.rows[self.fitting.first or 0 : self.fitting.last + 1] if unsure else ())
        if pair := next((pair for pair in unsure if used.intersection(pair)), None):
            first, second = (self.written.lines[row] for row in pair)
            text = (
                f"{file} is not in the order of time, so nothing shows whether row {first} or row "
                f"{second} comes first in the hour that the clocks repeat. Row {first} is taken. "
                "Sort the file, or give its times an offset"
            )
            found.append(warning("unclear-repeated-hour", text))
        return found

    def _in_words(self, refitted: bool) -> str:
        timeline, step = self.timeline, self.timing.step
        first, last, how = self.fitting.first, self.fitting.last, [self.timing.in_words()]
        if first is None:
            return f"{how[0]}, no row lies in the periods"
        lengths = Counter(timeline.lengths[first : last + 1])
        steps = [each for each in lengths if each in (*USUAL_STEPS, step) or each > HOUR]
        every = " and ".join(f"{each / 60:g}" for each in steps[:4] or [step])
        entry = "column" if self.timing.times.slots else "row"
        how.append(f"a {entry} every {every} min from row {self._line(first)}")
        if odd := sum(count for each, count in lengths.items() if each not in steps):
            how.append(f"{odd} rows off that step, each lasting to the next stamp")
        how.append(f"first {self._interval(first)}, last {self._interval(last)}")
        span = [timeline.clock.wall(timeline.begins[place]) for place in (first, last)]
        how += [
            f"the clocks change on {formats.moment_of(change.day):%Y-%m-%d}"
            for change in timeline.clock.changes
            if span[0] - HOUR <= change.at <= span[1] + HOUR
        ][:4]
        if self.request.register:
            how.append("the rises of a register")
        if refitted:
            how.append("summed or split to periods" if self.summed else "averaged to periods")
        return ", ".join(how)
