"""What a file's times mean: the point of its interval that each marks, and how days are counted."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from operator import add

from dadp_io.tables.cells import plain
from dadp_io.time import formats
from dadp_io.time.detection import Mark, TimeColumns
from dadp_io.time.formats import DAY, DAY_STEPS, HOUR
from dadp_io.time.row_stamps import Written


class Unclear(Exception):
    """The times cannot be read without a key. The text names it."""


@dataclass
class Marks:
    """The rows' stamps, with the point of its interval that each marks."""

    walls: "array[float]"
    """Each row's stamp, on the file's own clock."""
    days: Sequence[float]
    """The midnight of the date under which each row is listed."""
    lengths: Sequence[float]
    """0 where the file does not say."""
    mark: Mark | None
    """None if nothing says so. The stamps are then starts, or lie inside their intervals."""
    reason: str
    numbered: bool = False
    periods: bool = False
    """Numbered periods count on through a change of the clocks. Numbered hours may or may not."""
    may_be_ends: bool = False
    """The stamps run from one step after a midnight to a midnight."""
    lacks_midnights: bool = False
    """The same, but cut before that last midnight, as a filter by date leaves them."""
    typical: bool = False
    """The rows are put in one year, which stands for any."""


def interpret(
    written: Written, columns: TimeColumns, mark: Mark | None, row_minutes: float | None
) -> Marks:
    """Decide what the stamps mark. `mark` and `row_minutes` are the user's word on it."""
    reason = "as `stamps` says" if mark else "as the heading says"
    mark = mark or columns.mark
    if slots := columns.slots:
        walls = array("d", map(add, written.days, written.times))
        periods = slots.numbered and slots.step < HOUR
        marks = Marks(walls, written.days, written.extras, mark, reason, True, periods)
    elif columns.number:
        marks = _from_numbers(written, columns, mark, reason, row_minutes)
    else:
        marks = _from_clock(written, columns, mark, reason)
    if row_minutes:
        marks.lengths = array("f", [60 * row_minutes]) * len(marks.walls)
    return marks


def _from_clock(written: Written, columns: TimeColumns, mark: Mark | None, reason: str) -> Marks:
    days, times = written.days, written.times
    if not columns.date:
        days = _count_days(times)
    if columns.clock:
        times = _late_midnights(days, times)
    earliest, latest = min(times), max(times)
    if latest > DAY and earliest >= HOUR:  # hours from 1 to 24, and minutes within each
        times = array("d", (time - HOUR for time in times))
        earliest, latest = earliest - HOUR, latest - HOUR
    if not mark and latest == DAY and earliest > 0:
        mark, reason = "end", "as days end with 24:00"
    walls = array("d", map(add, days, times))
    marks = Marks(walls, days, written.extras, mark, reason)
    if columns.dash or columns.until is not None:
        _close_ranges(marks)
    if not mark and len(walls) > 2 and 0 < (first := min(walls)) % DAY <= HOUR:
        step = min((wall for wall in walls if wall > first), default=first) - first
        if first % DAY == step:
            marks.may_be_ends = max(walls) % DAY == 0
            marks.lacks_midnights = bool(columns.date) and (max(walls) + step) % DAY == 0
    return marks


def _close_ranges(marks: Marks) -> None:
    """07:00 to 07:59 is a whole hour, and so are 07:00:00 to 07:59:59 and 07:01 to 08:00."""
    lacking = {length: -length % 300 for length in set(marks.lengths) if -length % 300 in (1, 60)}
    if not lacking:
        return
    lengths = array("f", marks.lengths)
    for row, length in enumerate(marks.lengths):
        if length in lacking and marks.walls[row] % 300 in (0, lacking[length]):
            marks.walls[row] -= marks.walls[row] % 300
            lengths[row] += lacking[length]
    marks.lengths = lengths


def _late_midnights(days: Sequence[float], times: "array[float]") -> "array[float]":
    """Some files end each date with 00:00, and mean 24:00."""
    if all(times) or max(times) < DAY - HOUR:
        return times
    late = array("d", (time or DAY for time in times))
    midnights = [row for row, time in enumerate(times) if not time]
    for way in (1, -1):  # oldest first, or newest first
        beside = [(row, row - way) for row in midnights]
        if all(
            0 <= b < len(days) and days[a] == days[b] and times[b] >= DAY - HOUR for a, b in beside
        ):
            steps = zip(pairwise(days), pairwise(late), strict=True)
            if all(way * (u - t) >= -HOUR for (d, e), (t, u) in steps if d == e):
                return late
    return times


def _count_days(times: Sequence[float]) -> "array[float]":
    """With times but no dates, a new day begins whenever the time goes back."""
    falls = sum(time < before for before, time in pairwise(times))
    onward, back = (sum(way * (b - a) % DAY for a, b in pairwise(times)) for way in (1, -1))
    if back < onward and 2 * falls > len(times) - 1:
        return _count_days(times[::-1])[::-1]  # newest first
    days = array("d", [0.0])
    # Times that are all different are one day in another order, unless they pass midnight once.
    one_day = len(set(times)) == len(times) and (falls > 1 or times[-1] > times[0])
    for before, time in pairwise(times):
        is_next_day = time < before and not one_day
        days.append(days[-1] + DAY if is_next_day else days[-1])
    return days


def _from_numbers(
    written: Written, columns: TimeColumns, mark: Mark | None, reason: str, minutes: float | None
) -> Marks:
    days, numbers = written.days, written.times
    lowest, highest = min(numbers), max(numbers)
    if not columns.counts_hours or highest > 25:
        first = min(lowest, 1)
        steps = _day_steps(days, numbers, first, columns, minutes)
        lengths = array("f", map(steps.__getitem__, days))
        ends = (d + (n + 1 - first) * s for d, n, s in zip(days, numbers, lengths, strict=True))
        reason = f"as each day's periods count from {first:g}"
        return Marks(array("d", ends), days, lengths, "end", reason, numbered=True, periods=True)
    times = _late_midnights(days, array("d", (number * HOUR for number in numbers)))
    unsure = False
    if not mark and min(times) > 0:
        if highest >= 24 or min(days) < max(days) or (lowest, highest) == (1, 23):
            mark, reason = "end", "as hours count from 1"
        unsure = not mark and lowest == 1
    walls, lengths = array("d", map(add, days, times)), array("f", [0.0]) * len(days)
    if columns.number[1:]:
        parts, first = written.extras, min(min(written.extras), 1)
        count = next((count for count in (2, 4, 6) if max(parts) + 1 - first <= count), 12)
        step = 60 * minutes if minutes else HOUR / count
        shift = 0.0 if mark != "end" else step - HOUR
        walls = array(
            "d", (w + shift + (p - first) * step for w, p in zip(walls, parts, strict=True))
        )
        lengths = array("f", [step]) * len(days)
    return Marks(walls, days, lengths, mark, reason, numbered=True, may_be_ends=unsure)


def _day_steps(
    days: Sequence[float],
    numbers: Sequence[float],
    first: float,
    columns: TimeColumns,
    minutes: float | None,
) -> dict[float, float]:
    """The length of each day's periods, from how many it has."""
    counts: dict[float, float] = {}
    for day, number in zip(days, numbers, strict=True):
        if number + 1 - first > counts.get(day, 0):
            counts[day] = number + 1 - first
    if minutes:
        return dict.fromkeys(counts, 60 * minutes)
    whole = {
        day: step
        for day, count in sorted(counts.items())
        for step in DAY_STEPS
        if count * step in (DAY - HOUR, DAY, DAY + HOUR)
    }
    step = next(iter(whole.values()), None)
    heading = plain(columns.heading)
    if max(counts.values()) <= 50 and any(
        name in heading for name in ("settlementperiod", "tradingperiod", "halfhour")
    ):
        step = 1800.0
    if step is None or any(count * DAY_STEPS[-1] > DAY + HOUR for count in counts.values()):
        raise Unclear(
            f"its days have up to {max(counts.values()):g} numbered rows, which does not tell how "
            "long each is. Set `row_minutes`."
        )
    steps = {}
    for day, count in sorted(counts.items()):
        # Markets move to shorter periods, so a later day with fewer rows is incomplete.
        step = steps[day] = min(step, next(s for s in DAY_STEPS if count * s <= DAY + HOUR))
    return steps


def as_typical_year(marks: Marks, stated: bool) -> None:
    """Put the rows of a typical year, whose months come from different real ones, in one year.

    `stated` says that the file's format is one for typical years.
    """
    dates = [formats.moment_of(day) for day in dict.fromkeys(marks.days)]
    years_of: dict[tuple[int, int], set[int]] = {}
    for date in dates:
        years_of.setdefault((date.month, date.day), set()).add(date.year)
    if marks.mark == "end" or marks.may_be_ends:  # the last stamp may be the next New Year
        years_of.pop((1, 1), None)
    yearless = dates[0].year == formats.NO_YEAR
    repeats_a_day = any(len(years) > 1 for years in years_of.values())
    if repeats_a_day or not (yearless or stated or _mixes_years(dates)):
        return
    year, first = 2004 if (2, 29) in years_of else 2001, _first_day(dates)
    eves = {date.year for date in dates if (date.month, date.day) == (12, 31)}
    new_years = [date for date in dates if (date.month, date.day) == (1, 1)]
    moved: dict[float, float] = {}
    for date in dates:
        # A winter's file runs on into the next year.
        own_year, day = year, (date.month, date.day)
        if day >= first > (2, 29):
            own_year -= 1
        is_next_new_year = len(new_years) > 1 and date in new_years and date.year - 1 in eves
        if day < first <= (2, 29) or is_next_new_year:
            own_year += 1
        moved[formats.seconds_of(date)] = formats.seconds_of(date.replace(year=own_year))
    days = array("d", map(moved.__getitem__, marks.days))
    marks.walls = array(
        "d",
        (wall - old + new for wall, old, new in zip(marks.walls, marks.days, days, strict=True)),
    )
    marks.days, marks.typical = days, True


def _mixes_years(dates: list[datetime]) -> bool:
    """Whether one month is continued from another year, in more than a run over New Year."""
    leaps = [(b - a).days for a, b in pairwise(sorted(dates)) if (b - a).days > 27]
    calendar = sorted(dates, key=lambda date: (date.month, date.day))
    seam = any(a.year != b.year and b.month == a.month + 1 for a, b in pairwise(calendar))
    return seam and (len(leaps) > 1 or sum(leaps) > 300)


def _first_day(dates: list[datetime]) -> tuple[int, int]:
    """The month and day with which a file without a year begins, in whatever order it is."""
    days = list(dict.fromkeys((date.month, date.day) for date in dates))
    order = sorted(days)
    if order[0][0] != 1 or order[-1][0] != 12:
        return 1, 1
    months, first = max(((b[0] - a[0], b) for a, b in pairwise(order)), default=(0, (1, 1)))
    if months > 1 and (order[0], order[-1]) == ((1, 1), (12, 31)):
        return first
    return days[0] if sum(b < a for a, b in pairwise(days)) == 1 and days[-1] < days[0] else (1, 1)
