"""The interval that each row covers, in the order of time, and its share in each period."""

from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import tzinfo
from itertools import groupby, islice
from operator import countOf, gt, sub
from typing import NamedTuple

from dadp_io.time import formats
from dadp_io.time.clock_changes import Clock, Placing, offset_clock, zone_clock
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.row_stamps import Written
from dadp_io.time.start_or_end import Marks

USUAL_STEPS = (60, 300, 600, 900, 1800, HOUR, DAY)
"""A file may change from one of these to another."""
LATE = 1.5
"""Steps. A stamp that follows sooner than this is late, and from here on a row is missing."""
SLACK = 1e-6
"""The share of a period that is put down to rounding."""


class Timeline(NamedTuple):
    """A table's rows as intervals, in the order of time."""

    rows: Sequence[int]
    """Each interval's place among the rows as written."""
    begins: Sequence[float]
    lengths: Sequence[float]
    step: float
    """The most common length."""
    clock: Clock
    absolute: bool
    """Whether the axis is UTC. If not, it only counts seconds."""
    guessed: Sequence[tuple[int, int]] = ()
    """As `Placing` has them."""

    @property
    def end(self) -> float:
        """Return when the last interval ends."""
        return self.begins[-1] + self.lengths[-1]

    def shown(self, instant: float, form: str = "%Y-%m-%d %H:%M") -> str:
        """Write an instant as the file's clock shows it."""
        return f"{formats.moment_of(self.clock.wall(instant)):{form}}"


def usual_step(times: Sequence[float]) -> float:
    """Return the most common distance between neighbours in time."""
    gaps = Counter(map(sub, islice(times, 1, None), times))
    if sum(count for gap, count in gaps.items() if gap < 0) > len(times) / 50:
        return usual_step(sorted(times))
    step = min((gap for gap in gaps if gap > 0), key=lambda gap: (-gaps[gap], gap), default=HOUR)
    # Extra stamps cut a step into pieces, and in a short file those may be the most common.
    whole = [gap for gap in gaps if step < gap <= HOUR and gap in USUAL_STEPS]
    longest = max(whole, key=lambda gap: gap * gaps[gap], default=step)
    is_piece = step not in USUAL_STEPS or (gaps[step] == 1 and any(gap % step for gap in gaps))
    return longest if is_piece and longest * gaps[longest] >= step * gaps[step] else step


def lay_out(
    written: Written, marks: Marks, step: float, zone: tzinfo | None, steady: bool
) -> Timeline:
    """Sort the rows by time, and give each its start and its length.

    `steady` says that a clock with no zone is never changed.
    """
    void: set[int] = set()
    placing = Placing(marks, step, written)
    if written.offsets:
        instants, clock = array("d", map(sub, marks.walls, written.offsets)), Clock()
    else:
        if zone:
            clock = zone_clock(zone, marks.walls)
        else:
            clock = Clock() if steady else placing.guess_clock()
        instants, void = placing.place(clock)
    rows: Sequence[int] = range(len(instants))
    stated = marks.lengths
    if void or any(map(gt, instants, islice(instants, 1, None))):
        kept = (row for row in rows if row not in void) if len(void) < len(rows) else rows
        rows = array("i", sorted(kept, key=instants.__getitem__))
        instants = array("d", map(instants.__getitem__, rows))
        stated = array("f", map(stated.__getitem__, rows))
    if written.offsets:
        clock = offset_clock(instants, array("f", map(written.offsets.__getitem__, rows)))
    loose = not (marks.numbered or any(written.extras))
    if marks.mark == "end":  # the same problem, with time running backwards
        mirrored = array("d", (-instant for instant in reversed(instants)))
        lengths = _lengths(mirrored, stated[::-1], step, lambda t: clock.wall(-t), loose)[::-1]
        instants = array("d", map(sub, instants, lengths))
    else:
        lengths = _lengths(instants, stated, step, clock.wall, loose)
    absolute = bool(zone or written.offsets)
    return Timeline(rows, instants, lengths, step, clock, absolute, placing.guessed)


def centred(timeline: Timeline) -> Timeline:
    """Return the intervals moved back, for stamps that lie inside them.

    Each then begins on the grid of the clock. A stamp that is on that grid marks the very middle.
    """
    wall = timeline.clock.wall
    begins = (
        begin - ((wall(begin) % length if DAY % length == 0 else 0) or length / 2)
        for begin, length in zip(timeline.begins, timeline.lengths, strict=True)
    )
    return timeline._replace(begins=array("d", begins))


def _lengths(
    times: Sequence[float],
    stated: Sequence[float],
    step: float,
    wall: Callable[[float], float],
    loose: bool,
) -> "array[float]":
    """Each row lasts until the next, unless that distance is a gap.

    `loose` says that the file leaves its rows' lengths open, so a stamp may be extra or late.
    """
    runs = [
        (gap, countOf(run, gap)) for gap, run in groupby(map(sub, islice(times, 1, None), times))
    ]
    lengths, current = array("d"), step
    on_step = times[0]  # the last stamp that lay a whole step after another
    for gap, count in runs:
        first, end = len(lengths), len(lengths) + count
        if HOUR < step < DAY and 0 < stated[first] < DAY:  # bands, each as long as it says
            for row in range(first, end):
                meets_next = abs(wall(times[row + 1]) - wall(times[row])) == stated[row]
                lengths.append(gap if meets_next or stated[row] <= 0 else stated[row])
            continue
        if gap == step or gap == stated[first] > 0:
            current = gap
        elif (
            step > HOUR
            and abs(gap - step) == HOUR
            and wall(times[first + 1]) - wall(times[first]) in (step, -step)
        ):
            lengths += array("d", [gap]) * count  # a day on which the clocks change
            continue
        elif stated[first] in USUAL_STEPS:
            current = stated[first]
        elif (
            gap in USUAL_STEPS and count > 1 and _is_new_step(times, first, count, gap, step, wall)
        ):
            current = gap
        on_step = times[end] if gap == current else on_step
        lengths += array("d", [gap if loose and 0 < gap < LATE * current else current]) * count
    # A last row from 01:00 to 03:00 among hours lasts only one of them if the clocks skip one.
    if stated[-1] > 0 and (step > HOUR or stated[-1] != step + HOUR):
        current = stated[-1]
    # An extra stamp at the very end lasts for the rest of its step.
    into = (times[-1] - on_step) % current if loose and current <= HOUR else 0
    lengths.append(current - into if into < current * 0.9 else 2 * current - into)
    return lengths


def _is_new_step(
    times: Sequence[float],
    first: int,
    count: int,
    gap: float,
    step: float,
    wall: Callable[[float], float],
) -> bool:
    """Return whether `count` rows from `first` on, each `gap` apart, are a change of step.

    A few long distances within a file are more likely to be missing rows.
    """
    end, edge = first + count, None
    if first == 0:
        edge = times[end]
    elif end == len(times) - 1:
        edge = times[first]
    at_edge = edge is not None and (gap * count >= 2 * HOUR or wall(edge) % DAY == 0)
    lasting = gap * count >= DAY - 2 * HOUR and (gap < DAY or edge is not None)
    return at_edge or lasting or (count > 2 and gap < step <= gap * (count + 1))


class Broken(Exception):
    """The rows do not cover a period just once: those at `after` and before it do not meet."""

    def __init__(self, after: int) -> None:
        self.after = after


class Fitting:
    """Averages or sums a timeline's intervals to periods of one length from `begin` on."""

    def __init__(
        self, timeline: Timeline, begin: float, length: float, number: Callable[[int], float]
    ) -> None:
        """`number` gives the value of an interval."""
        self.timeline, self.begin, self.length, self.number = timeline, begin, length, number
        self.first: int | None = None
        self.last = 0
        """The first and the last interval that were used."""

    def periods_before(self, instant: float) -> int:
        """Return how many periods are over by an instant."""
        return max(int((instant - self.begin) / self.length + SLACK), 0)

    def value(self, period: int, summed: bool) -> float:
        """Return the mean over a period, which counts from 0, or the sum of its rows' shares."""
        begins, lengths = self.timeline.begins, self.timeline.lengths
        # Seconds from 1970 are too coarse for very short periods, so count from the first.
        low, slack = period * self.length, SLACK * self.length
        high = low + self.length
        first = place = bisect_right(begins, low + slack, key=lambda t: t - self.begin) - 1
        if first < 0:
            raise Broken(0)
        if first and begins[first - 1] + lengths[first - 1] > begins[first] + 0.5:
            raise Broken(first)
        total = weight = 0.0
        while True:
            start, end = begins[place] - self.begin, begins[place] - self.begin + lengths[place]
            apart = begins[place + 1] - self.begin - end if place + 1 < len(begins) else 0.0
            if apart < -0.5 or (apart > 0.5 and end < high - slack):
                raise Broken(place + 1)
            number = self.number(place)
            inside = min(high, end) - max(low, start)
            share = inside / (lengths[place] if summed else self.timeline.step)
            total, weight = total + number * share, weight + share
            if end >= high - slack or place + 1 == len(begins):
                break
            place += 1
        self.first, self.last = first if self.first is None else self.first, place
        if summed:
            return total
        return number if place == first else total / weight
