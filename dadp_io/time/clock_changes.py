"""From the times on a file's clock to an unbroken axis, across changes of the clocks."""

import math
import re
from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise, repeat
from operator import sub
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from dadp_io.tables.cells import Row, as_text, plain, words
from dadp_io.time import formats
from dadp_io.time.detection import TimeColumns, says_utc
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.row_stamps import Written
from dadp_io.time.start_or_end import Marks

USUAL_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
"""With no zone, a skipped or repeated hour is accepted only where one of these has it."""
_NAMED_CLOCKS = {
    "Europe/Berlin": ("cet", "cest", "mez", "mesz"),
    "Europe/Helsinki": ("eet", "eest"),
    "Europe/Lisbon": ("wet",),
    "America/New_York": ("ept",),
    "America/Chicago": ("cpt",),
    "America/Denver": ("mpt",),
    "America/Los_Angeles": ("ppt",),
}
_FIRST_PASS = re.compile(r"t?(a$|[cew]est|mesz|\w{1,2}dt)")
"""Marks of the first of two like hours: 2A, or the letters of a summer time."""
_zone_names = lru_cache(1)(available_timezones)
_YEARS = formats.midnight(1900, 1, 1), formats.midnight(2200, 1, 1)


class Change(NamedTuple):
    """One change of the clocks, by so many seconds: forward if above 0."""

    at: float
    """What the clock shows as it is changed."""
    by: float

    @property
    def day(self) -> float:
        """Return the midnight of the day on which it happens."""
        return min(self.at, self.at + self.by) // DAY * DAY


class Clock:
    """A clock's offset from the axis at the beginning, and its changes."""

    def __init__(self, offset: float = 0.0, changes: Sequence[Change] = ()) -> None:
        self.changes, self.offsets = changes, [offset]
        for change in changes:
            self.offsets.append(self.offsets[-1] + change.by)
        self._instants = [c.at - old for c, old in zip(changes, self.offsets, strict=False)]
        self._walls = [change.at + max(change.by, 0) for change in changes]

    def instant(self, wall: float) -> float:
        """Return the instant at which it shows a time, or the first if it does so twice."""
        return wall - self.offsets[bisect_right(self._walls, wall)]

    def instants(self, walls: Sequence[float]) -> "array[float]":
        """Return the `instant` of each of many times."""
        offsets = map(self.offsets.__getitem__, map(bisect_right, repeat(self._walls), walls))
        return array("d", map(sub, walls, offsets))

    def wall(self, instant: float) -> float:
        """Return what it shows at an instant."""
        return instant + self.offsets[bisect_right(self._instants, instant)]

    def next_change(self, instant: float) -> float:
        """Return the instant at which it is next changed, or infinity."""
        place = bisect_right(self._instants, instant)
        return self._instants[place] if place < len(self._instants) else math.inf


def stated_zone(columns: TimeColumns, top: list[Row], header: Row, first: Row) -> tzinfo | None:
    """Return the zone that a file names. `top` are its lines above `first`, the first of data."""
    if offset := re.search(r"(?i)(?:utc|gmt) ?([+-]\d\d?)(?::(\d\d))?", columns.heading):
        minutes = int(offset[2] or 0) * (-1 if offset[1][0] == "-" else 1)
        return _fixed(int(offset[1]) * HOUR + 60 * minutes)
    pvgis = any(re.fullmatch(r"\d{8}:\d{4}", as_text(first.get(k))) for k in columns.date)
    if says_utc(columns.heading) or pvgis:
        return UTC
    if columns.heading.upper() in ("SETTLEMENTDATE", "INTERVAL_DATETIME") and columns.mark:
        return _fixed(10 * HOUR)  # AEMO's market time
    beside = "" if columns.zone is None else as_text(first.get(columns.zone)).strip()
    shift = formats.offset_in(beside)
    if shift is not None and (beside.upper() == "UTC" or not columns.date):
        return _fixed(shift)
    if "/" in beside and beside in _zone_names():
        return ZoneInfo(beside)
    for zone, names in _NAMED_CLOCKS.items():
        if set(names) & set(words(f"{columns.heading} {beside}")):
            return ZoneInfo(zone)
    for labels, values in pairwise(row for row in top if row.line < header.line):
        for label, value in zip(labels.cells, map(as_text, values.cells), strict=False):
            unit = {"timezone": HOUR, "utcoffsetseconds": 1}.get(plain(label))  # NSRDB, Open-Meteo
            if unit and re.fullmatch(r"[+-]?\d+(\.\d+)?", value):
                return _fixed(float(value) * unit)
    rest = " ".join(as_text(cell) for row in top if row.line != header.line for cell in row.cells)
    return UTC if re.search(r"\b(UTC|GMT)\b(?![+-])", rest) else None


def _fixed(seconds: float) -> tzinfo | None:
    return timezone(timedelta(seconds=seconds)) if abs(seconds) < DAY else None


def _offset(zone: tzinfo, instant: float) -> float:
    moment = formats.moment_of(instant).replace(tzinfo=UTC).astimezone(zone)
    return (moment.utcoffset() or timedelta()).total_seconds()


def zone_clock(zone: tzinfo, walls: Sequence[float]) -> Clock:
    """Return the zone's clock over the span of these times."""
    span = min(walls) - 2 * DAY, max(walls) + 2 * DAY
    first, last = (min(max(edge // HOUR * HOUR, _YEARS[0]), _YEARS[1]) for edge in span)
    return Clock(_offset(zone, first), list(_changes(zone, int(first), int(last))))


def changes_on(day: float, zone: tzinfo | None) -> list[Change]:
    """Return the zone's changes on that day, or without a zone those of the usual ones."""
    zones = [zone] if zone else map(ZoneInfo, USUAL_ZONES)
    year = day // (365 * DAY)
    return [change for one in zones for change in _year_of(one, year) if change.day == day]


@lru_cache(256)
def _year_of(zone: tzinfo, year: float) -> Sequence[Change]:
    return zone_clock(zone, [year * 365 * DAY, (year + 1) * 365 * DAY]).changes


def _changes(zone: tzinfo, first: int, last: int) -> Iterator[Change]:
    week, old = int(7 * DAY), _offset(zone, first)
    for begin in range(first, last, week):
        if (new := _offset(zone, begin + week)) != old:
            within = range(begin, begin + week + 1, 60)
            instant = within[bisect_right(within, False, key=lambda t: _offset(zone, t) != old)]
            yield Change(instant + old, new - old)
            old = new


def offset_clock(instants: Sequence[float], offsets: Sequence[float]) -> Clock:
    """Return the clock of rows that give their own offsets. Both are in the order of time."""
    steps = zip(instants[1:], pairwise(offsets), strict=True)
    return Clock(offsets[0], [Change(t + old, new - old) for t, (old, new) in steps if new != old])


class Placing:
    """Puts the rows of a file without offsets on the axis."""

    def __init__(self, marks: Marks, step: float, written: Written) -> None:
        self.marks, self.step, self.written = marks, step, written
        self.guessed: list[tuple[int, int]] = []
        """Pairs of rows for a repeated time, where nothing shows which came first."""
        self.ending = marks.mark == "end"
        self.edge = 1 if self.ending else 0
        """A second, by which a stamp that marks an end is counted to the hour before it."""

    def guess_clock(self) -> Clock:
        """Return a clock with the changes that the rows show, among those of the usual zones."""
        # Numbered half hours are the British custom, and its clocks change an hour earlier.
        zones = sorted(USUAL_ZONES, key=lambda z: "London" not in z or self.step != 1800)
        zones = zones if self.marks.periods else list(USUAL_ZONES)
        span = min(self.marks.walls), max(self.marks.walls)
        usual = [c for zone in zones for c in zone_clock(ZoneInfo(zone), span).changes]
        near, seen = self._near(usual), dict[float, Change]()
        for change in usual:
            rows = near[change.day]
            if rows and (self._counts_on(change, rows, False) or self._shows(change, rows)):
                seen.setdefault(change.day, change)
        return Clock(0.0, sorted(seen.values()))

    def place(self, clock: Clock) -> tuple["array[float]", set[int]]:
        """Return each stamp's instant, and the blank rows of an hour that does not exist."""
        walls, near, void = self.marks.walls, self._near(clock.changes), set()
        instants = clock.instants(walls)
        for change, old in zip(clock.changes, clock.offsets, strict=False):
            rows = near[change.day]
            if not rows:
                continue
            if self._counts_on(change, rows, True):
                for row in rows:
                    instants[row] = walls[row] - old
            elif change.by > 0:
                void |= {row for row in rows if self._is_void(change, row)}
            else:
                for row, later in self._passes(change, rows).items():
                    instants[row] = walls[row] - old - (change.by if later else 0)
        return instants, void

    def _passes(self, change: Change, rows: list[int]) -> dict[int, bool]:
        """For the rows of a repeated hour, whether each is from its second pass."""
        walls, begin = self.marks.walls, change.at + change.by
        steps = [walls[b] - walls[a] for a, b in pairwise(rows)]
        if 2 * sum(step < 0 for step in steps) > len(steps):  # newest first
            rows = rows[::-1]
        inside = [row for row in rows if begin <= walls[row] < change.at + self.edge]
        # Within the repeated hour, the same stamp again is a fall too.
        falls = [b for a, b in pairwise(rows) if walls[b] < walls[a] + (1 if a in inside else 0)]
        ordered = len(falls) == 1 and falls[0] in inside
        twice: dict[float, list[int]] = {}
        for row in inside:
            twice.setdefault(walls[row], []).append(row)
        before = [row for row in rows if walls[row] <= begin and not twice.get(walls[row], [])[1:]]
        passes: dict[int, bool] = {}
        for wall, (first, *others) in twice.items():
            if others:
                pair = self._by_label(first, others[-1], before)
                if not (pair or ordered or self.written.places):
                    self.guessed.append((first, others[-1]))
                earlier, later = pair or (first, others[-1])
                passes |= {earlier: False, later: True}
            elif ordered and begin < wall < change.at:  # an extra stamp
                passes[first] = inside.index(first) >= inside.index(falls[0])
        return passes

    def _by_label(self, a: int, b: int, before: list[int]) -> tuple[int, int] | None:
        """A flag or a zone's letters are those of the rows before in the first pass only."""
        labels = [self.written.labels.get(row, "") for row in (a, b)]
        usual = {self.written.labels.get(row) for row in before}
        for first, second in (map(usual.__contains__, labels), map(_FIRST_PASS.match, labels)):
            if bool(first) != bool(second):
                return (a, b) if first else (b, a)
        return None

    def _near(self, changes: Sequence[Change]) -> dict[float, list[int]]:
        near: dict[float, list[int]] = {change.day: [] for change in changes}
        if not near:
            return near
        for row, day in enumerate(self.marks.days):
            if day in near:
                near[day].append(row)
        return near

    def _is_void(self, change: Change, row: int) -> bool:
        within = 0 <= self.marks.walls[row] - self.edge - change.at < change.by
        return within and self.written.is_blank(row)

    def _counts_on(self, change: Change, rows: list[int], certain: bool) -> bool:
        """Whether the day's numbers run to 23 or 25 hours, and do not follow the clock."""
        if not self.marks.numbered:
            return False
        length = 0.0 if self.ending else self.marks.lengths[rows[0]] or self.step
        ends = {self.marks.walls[row] + length for row in rows}
        hours = max(ends) - change.day
        whole = hours == DAY - change.by
        if self.marks.periods:
            return whole or (certain and hours != DAY and len(ends) == len(rows))
        if change.by < 0:
            return whole
        unbroken = {change.at, change.at + change.by} <= ends
        return unbroken and (whole or (certain and hours < DAY))

    def _shows(self, change: Change, rows: list[int]) -> bool:
        """Whether the stamps skip or repeat just the hour that this change does."""
        counts = Counter(self.marks.walls[r] for r in rows if not self._is_void(change, r))
        if change.by < 0:
            first = change.at + change.by
            on_step = {wall: n for wall, n in counts.items() if n > 1 or not wall % self.step}
            twice = [n == 2 for wall, n in on_step.items() if first < wall < change.at]
            edges = [counts[first] == 2, self.ending and counts[change.at] == 2]
            return all(twice) and any(twice + edges)
        walls = sorted(counts)
        steps = {self.step, *(b - a for a, b in pairwise(walls))}
        return any(
            b - a - change.by in steps and a < change.at + self.edge and b >= change.at + change.by
            for a, b in pairwise(walls)
            if b - a <= change.by + HOUR
        )
