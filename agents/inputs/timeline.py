"""Laying a file's rows out on an unbroken time axis, across changes of the clocks."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from agents.inputs.sheets import Row
from agents.inputs.stamps import NO_DATE

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
USUAL_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
"""With no `timezone`, a skipped or repeated hour is accepted only where one of these has it."""


class Slot(NamedTuple):
    row: Row
    written: datetime
    """When the row begins, as the file gives it."""
    at: float
    """Seconds on the unbroken axis."""


class Timeline(NamedTuple):
    slots: list[Slot]
    step: float
    notes: list[str]


def lay_out(
    stamped: list[tuple[Row, datetime]],
    zone: ZoneInfo | None,
    steady: bool,
    is_blank: Callable[[Row], bool],
) -> Timeline:
    """`steady` says that the file's clock is never changed, as with UTC or standard time."""
    if stamped[0][1].year == NO_DATE.year:
        stamped = _count_days(stamped)
    if stamped[0][1] > stamped[-1][1]:
        stamped = stamped[::-1]
    times = [moment for _, moment in stamped]
    steps = Counter(b - a for a, b in pairwise(times) if b > a)
    step = min(steps, key=lambda gap: (-steps[gap], gap), default=HOUR)
    zones = [zone] if zone else [] if steady else [ZoneInfo(name) for name in USUAL_ZONES]
    zones = [] if times[0].tzinfo or step > HOUR else zones
    slots: list[Slot] = []
    changes: list[date] = []
    shift = timedelta()
    for row, moment in stamped:
        if is_blank(row) and any(_change(moment, z) > timedelta() for z in zones):
            continue  # a placeholder for the hour that does not exist
        jump = moment - slots[-1].written - step if slots and zones else None
        if jump and moment.date() not in changes:
            changed_at = min(moment, slots[-1].written + step)
            if any(_change(changed_at, z) == jump for z in zones):
                shift -= jump
                changes.append(moment.date())
        if moment.tzinfo:
            aware = moment
        elif zone and zones:
            aware = moment.replace(tzinfo=zone, fold=int(moment.date() in changes))
        else:
            aware = (moment + shift).replace(tzinfo=UTC)
        slots.append(Slot(row, moment, (aware - datetime(1970, 1, 1, tzinfo=UTC)).total_seconds()))
    return Timeline(slots, step.total_seconds(), [f"the clocks change on {day}" for day in changes])


def _change(moment: datetime, zone: ZoneInfo) -> timedelta:
    """An hour if this local time is skipped, minus an hour if it is repeated, else nothing."""
    before, after = (moment.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    return (after or timedelta()) - (before or timedelta())


def _count_days(stamped: list[tuple[Row, datetime]]) -> list[tuple[Row, datetime]]:
    """With times but no dates, a new day begins whenever the time goes back."""
    result, days = [stamped[0]], timedelta()
    for (_, before), (row, moment) in pairwise(stamped):
        days += DAY if moment < before else timedelta()
        result.append((row, moment + days))
    return result


def in_one_year(times: list[datetime]) -> list[datetime]:
    """A typical year takes each month from a different real one. Put them all in the same."""
    year = 2004 if any((moment.month, moment.day) == (2, 29) for moment in times) else 2001
    return [moment.replace(year=year) for moment in times]


def mixes_years(times: list[datetime]) -> bool:
    return any(a.year != b.year and b.month == a.month + 1 for a, b in pairwise(times))
