"""A chart's axes: round numbers, powers of ten, or times on the market's clock."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

MINUTE, HOUR, DAY = 60, 3600, 86_400
MONTH = 31 * DAY
STEPS = (
    *(1, 2, 5, 15, 30),
    *(k * MINUTE for k in (1, 2, 5, 15, 30)),
    *(k * HOUR for k in (1, 2, 3, 6, 12)),
    *(k * DAY for k in (1, 2, 3, 7, 14)),
    *(k * MONTH for k in (1, 2, 3, 6, 12, 24, 60, 120, 240, 600)),
)
"""Seconds between the ticks of a clock."""
MOST_STEPS = 5
"""More labels would touch on a phone."""


@dataclass(frozen=True)
class Axis:
    """An axis has a range, and a value and a label for each tick."""

    low: float
    high: float
    ticks: list[tuple[float, str]]

    def place(self, value: float) -> float:
        """Return where a value lies on the axis, in per cent, clipped to its ends."""
        return round(100 * min(max((value - self.low) / (self.high - self.low), 0), 1), 2)


def _label(value: float, step: float) -> str:
    if value == 0:
        return "0"
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if step >= size or (step >= size / 10 and size > 1e3):
            return f"{value / size:.6g}{suffix}".replace("-", "−")
    return f"{value:,.7g}".replace("-", "−")


def linear(values: list[float], whole: bool, tight: bool = False) -> Axis:
    """Return a linear axis that covers the values.

    It ends at round numbers, unless it is of `whole` ones or `tight` around the values.
    """
    low, high = min(values), max(values)
    if high - low <= 1e-4 * max(abs(low), abs(high)):
        pad = 1.0 if whole else (0.1 * abs(high) or 1.0)
        low, high = low - pad, high + pad
    rough = (high - low) / (MOST_STEPS + 1 if tight else MOST_STEPS)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(k * power for k in (1, 2, 5, 10) if k * power >= rough)
    if whole:
        step = max(step, 1.0)
    if tight:
        low, high = low - rough / 4, high + rough / 4
    elif not whole:
        low, high = step * math.floor(low / step + 1e-9), step * math.ceil(high / step - 1e-9)
    marks = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return Axis(low, high, [(k * step, _label(k * step, step)) for k in marks])


def decades(logs: list[float]) -> Axis:
    """Return an axis of powers of ten that covers these logarithms to base 10."""
    low, high = math.floor(min(logs)), math.floor(max(logs)) + 1
    step = math.ceil((high - low) / 5)
    low, high = step * (low // step), -step * (-high // step)
    return Axis(
        low,
        high,
        [(k, f"1e{k}".replace("-", "−") if k else "1") for k in range(low, high + 1, step)],
    )


def clock_axis(
    begins: datetime, ends: datetime, low: float, high: float
) -> tuple[str, Axis | None]:
    """Return a label, and an axis on which these two times lie at `low` and `high`.

    Ticks are round times on the wall, at their true distances, so a day may have 23 or 25 hours.
    """
    origin = begins.timestamp()
    span = ends.timestamp() - origin
    step = next((step for step in STEPS if span <= step * MOST_STEPS), None)
    if step is None or span < 1:
        return "", None
    last = datetime.fromtimestamp(origin + span - 1e-3, begins.tzinfo)
    one_day = last.date() == begins.date()
    ticks = []
    free_from = -1e-9  # the share of the axis from which a label has room
    for at in _round_times(begins, ends, step):
        share = (at.timestamp() - origin) / span
        if free_from <= share <= 1 + 1e-9:
            text = _time_label(at, step, one_day)
            if one_day and at.date() > last.date():
                text = text.replace("00", "24", 1)
            ticks.append((low + share * (high - low), text))
            free_from = share + 0.8 / MOST_STEPS
    year = f" {begins.year}" if begins.year != last.year else ""
    days = f"on {begins:%a} " if one_day else f"from {begins.day} {begins:%b}{year} to "
    return f"time {days}{last.day} {last:%b %Y} ({begins.tzinfo})", Axis(low, high, ticks)


def _round_times(begins: datetime, ends: datetime, step: int) -> Iterator[datetime]:
    """Yield round times in order.

    Those that the clocks skip are left out, and those that they repeat come twice.
    """
    zone, midnight = begins.tzinfo, datetime(begins.year, begins.month, begins.day)
    if step >= MONTH:
        months = range(12 * begins.year, 12 * ends.year + 12)
        firsts = (month for month in months if month % (step // MONTH) == 0)
        yield from (datetime(month // 12, month % 12 + 1, 1, tzinfo=zone) for month in firsts)
    elif step >= DAY:
        first_day = 0 if begins.time() == midnight.time() else 1
        days = range(first_day, (ends - begins).days + 2, step // DAY)
        yield from ((midnight + timedelta(day)).replace(tzinfo=zone) for day in days)
    else:
        fine = math.gcd(step, 15 * MINUTE)  # every zone's offset is so many quarter hours
        for k in range(math.ceil(begins.timestamp() / fine), int(ends.timestamp() / fine) + 1):
            at = (datetime.fromtimestamp(0, UTC) + timedelta(seconds=k * fine)).astimezone(zone)
            if (at.hour * HOUR + at.minute * MINUTE + at.second) % step == 0:
                yield at


def _time_label(at: datetime, step: int, one_day: bool) -> str:
    if step >= MONTH:
        return f"{at:%Y}" if at.month == 1 else f"{at:%b}"
    if not one_day and (step >= DAY or not (at.hour or at.minute or at.second)):
        return f"{at.day} {at:%b}"
    return f"{at:%H:%M:%S}" if step < MINUTE else f"{at:%H:%M}"
