"""`beyond = "repeat"`: a series goes on past the end of its file, with that file's last day."""

import math
from datetime import datetime
from itertools import dropwhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.notes import Note, warning
from dadp_io.series.request import Horizon, Request
from dadp_io.time.last_day import Days, local_start, periods_a_day

DAYS_BACK = 8
"""So many of a file's last days may stand in, where later ones have gaps."""


class Ending(NamedTuple):
    """The end of a file, which may lie before period 1."""

    period: int
    """The last that the file covers."""
    values: tuple[float, ...]
    """Of the periods up to that one, and NaN where there is none."""
    shown: str
    """Where it ends, in words."""
    start: datetime | None
    """When period 1 begins, if the market or the file says so."""


class Repeat(NamedTuple):
    """From which period on a series is repeated, and the warning that says so."""

    period: int
    warning: Note


def repeated(
    request: Request, horizon: Horizon, values: tuple[float, ...], ending: Ending
) -> tuple[tuple[float, ...], Repeat]:
    """Return the values of a file that ends early, with its last day repeated after them."""
    known = sum(not math.isnan(value) for value in ending.values)
    if not known:
        raise InputError(
            f"{request.path}: its last rows fill no period, so there is nothing to repeat. Name a "
            "longer file.",
            code="too-short",
        )
    start = ending.start
    if start and request.zone and not isinstance(start.tzinfo, ZoneInfo):
        start = (
            start.astimezone(request.zone) if start.tzinfo else start.replace(tzinfo=request.zone)
        )
    days = Days(periods_a_day(horizon.hours), local_start(start, horizon.hours))
    count = horizon.periods or horizon.far_ahead(len(values))
    periods = range(len(values) + 1, min(count, MAX_PERIODS) + 1)
    first = ending.period - len(ending.values) + 1
    is_whole_day = known * horizon.hours >= 23
    text = (
        f"{request.path.name} ends {ending.shown}, so from period {periods.start:,} on its last "
        + ("day repeats" if is_whole_day else "values repeat, which fill less than a day")
    )
    last_day = list(dropwhile(math.isnan, ending.values))[-days.periods :]
    if gaps := sum(map(math.isnan, last_day)):
        text += f". That day lacks {gaps:,} of its values, so earlier ones stand in. Fill them in"
    repeat = Repeat(periods.start, warning("series-repeats", text))
    return (*values, *days.continued(ending.values, first, periods)), repeat
