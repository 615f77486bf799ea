"""The values that a request names, from its file: by the rows' times, or else in their order."""

import re
from itertools import chain, islice, pairwise
from operator import sub
from pathlib import Path
from typing import NamedTuple

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.notes import Note, warning
from dadp_io.series.beyond import Ending, Repeat, repeated
from dadp_io.series.request import Horizon, Request, Values
from dadp_io.series.timed_values import read_timed
from dadp_io.series.timing import prefers_utc
from dadp_io.tables.cells import Row, as_text, is_number, plain, readings
from dadp_io.tables.choosing import narrowed, several_blocks, several_series
from dadp_io.tables.columns import Column, find_column
from dadp_io.tables.sheets import filled_rows, sample
from dadp_io.tables.wide import Slots, find_slots
from dadp_io.time.detection import (
    TimeColumns,
    find_counters,
    find_days,
    find_hours_of_day,
    find_times,
    number_in,
)
from dadp_io.time.formats import NoTime
from dadp_io.units import MEASURES, Measure, PriceUnit, price_unit, split_measure

_PART = re.compile(".{0,3}|period|interval|quarter|halfhour|slot|value")
"""What may stand beside the number of a part of the day, where `house 3` is none."""
_LIKE_A_DATE = re.compile(r"(?<!\d)(19|20)\d\d\D+\d\d?\D+\d|\d\D+(19|20)\d\d\D+\d")
REGISTER_STEPS = 100
"""Energies that never fall, and lie above so many of their own steps, look like a register."""


class Series(NamedTuple):
    """A column's value in each period, and how it was read."""

    values: tuple[float, ...]
    path: Path
    heading: str
    unit: Measure | PriceUnit | None
    """As the file states it. The values are not converted."""
    stamps: str
    """How its times were read, in words."""
    hours: float
    """For how long each value counts, if it is a power."""
    repeat: Repeat | None = None
    """If its last day repeats."""

    def unit_warning(self, unit: str, currency: str) -> Note | None:
        """Return a warning if a market in this unit needs a `scale` for the values."""
        stated, opening = self.unit, f"{self.path.name}, {self.heading!r}"
        if stated is None:
            return None
        if isinstance(stated, PriceUnit):
            scale = stated.scale_to(unit, currency)
            looks = "cents" if stated.in_cents else "money"
            looks += f" per {stated.per.name}" if stated.per else ""
            read = f"{currency or 'money'} per {unit}"
            if stated.is_foreign_to(currency):
                return warning(
                    "other-currency",
                    f"{opening} is in {stated.money!r}, but is read as {read}. Set `scale` to the "
                    "rate of exchange" + ("" if scale == 1 else f" times {scale:.6g}"),
                )
            if stated.in_cents is None and stated.money != currency.casefold():
                return warning(
                    "unclear-money",
                    f"{opening} is in {stated.money!r}, which may be cents, and is read as {read}. "
                    f"Set scale = {scale / 100:.6g} if it is, and scale = {scale:.6g} if not",
                )
        else:
            hours = self.hours if stated.is_power else 1
            if unit == "MWh" and hours == 1:  # a scenario that names no unit may keep to another
                return None
            scale = stated.kwh / MEASURES[unit.lower()].kwh * hours
            looks = "power" if stated.is_power else stated.name
            read = f"{unit} in {hours:g} h" if stated.is_power else unit
        if scale == 1:
            return None
        return warning(
            "other-unit",
            f"{opening} looks like {looks}, but is read as {read}. Set scale = {scale:.6g} to "
            "convert it, or scale = 1 if that is meant",
        )


def read_column(request: Request, horizon: Horizon, notes: list[str]) -> Series:
    """Read the column that a request names, and note how it was read."""
    column = _column(request, horizon)
    column = narrowed(column, request.where, notes)
    rows = [row for row in sample(column.rows()) if row.cells != column.header.cells]
    if not rows:
        raise InputError(
            f"{request.path}: no rows follow the heading. Name a file with data.", code="empty"
        )
    times, unit = _times(request, horizon, column, rows), _unit(column, rows)
    opening, hours, row_hours = f"{request.path.name}, {column.name!r}", horizon.hours, 0.0
    is_energy = isinstance(unit, Measure) and not unit.is_power
    if times and (request.stamps != "none" or column.slots):
        timed = read_timed(request, horizon, column, rows, times)
        values, how, row_hours = timed.values, timed.how, timed.row_hours
        ending = timed.ending
        notes += timed.warnings
        if timed.refitted and is_energy and request.aggregate is None and not request.register:
            text = (
                f"{opening} looks like energy, but is averaged to periods. Set "
                'aggregate = "sum", or "mean" if that is meant'
            )
            notes.append(warning("energy-averaged", text))
        hours = row_hours if request.aggregate == "sum" else hours
    else:
        values, how = _in_order(request, horizon, column, rows)
        ending = None
        if request.beyond and len(values) < (horizon.periods or MAX_PERIODS):
            ending = Ending(len(values), values, f"after {len(values):,} rows", horizon.start)
        if horizon.start and request.stamps != "none":
            notes += _unread_times(column, rows)
    may_be_register = request.register is None and (is_energy or request.aggregate == "sum")
    if may_be_register and _keeps_rising(column, rows):
        text = (
            f"{opening} only rises, as a meter's register does, but is read as energy in each "
            "row. Set register = true to take its rises, or register = false if that is meant"
        )
        notes.append(warning("may-be-register", text))
    notes += _doubts(column, bool(times and times.date), row_hours > 22 or len(rows) == 1)
    repeat = None
    if ending:
        values, repeat = repeated(request, horizon, values, ending)
        if repeat.warning not in notes:
            notes.append(repeat.warning)
    shown = ", ".join(f"{value:.10g}" for value in values[horizon.needed_from - 1 :][:3])
    notes.append(Note("series-read", f"{opening} ({column.sheet.how}): {how}: {shown}"))
    return Series(values, request.path, column.name, unit, how, hours, repeat)


def _column(request: Request, horizon: Horizon) -> Column:
    """Find the column. A tariff need not name it if its file has just one of numbers."""
    path, dialect, block = request.path, request.dialect, request.block
    try:
        return find_column(path, request.column, dialect, block)
    except InputError as error:
        if request.column is not None or not horizon.billed or error.code != "no-such-column":
            raise
        table = find_column(path, 1, dialect, block)
        header, rows = table.header.cells, sample(table.rows())
        times = find_times(header, rows, -1, None)
        others = set(range(len(header))) - set(times.places if times else find_counters(header, -1))
        numbers = [k for k in others if any(is_number(row.get(k)) for row in rows)]
        if len(numbers) != 1 or table.is_epw:
            raise
        return find_column(path, numbers[0] + 1, dialect, block)


def _times(
    request: Request, horizon: Horizon, column: Column, top: list[Row]
) -> TimeColumns | None:
    if column.slots:
        return _days(column, column.slots, top)
    header, utc = column.header.cells, prefers_utc(request, horizon)
    times = find_times(header, top, column.place, utc, column.rows)
    if times or not horizon.start:
        return times
    # Hours that count the rows are times of day too, unless they may just count the periods.
    from_midnight = horizon.hours == 1 and not (horizon.start.hour or horizon.start.minute)
    if from_midnight or (horizon.periods or 0) > len(top):
        return find_hours_of_day(header, top, column.place)
    return None


def _unit(column: Column, top: list[Row]) -> Measure | PriceUnit | None:
    """Return the unit in the heading or a row of units. A price's may be beside or above it."""
    for text in (as_text(column.header.get(column.place)), as_text(top[0].get(column.place))):
        # Words before a time of day name its set of columns.
        measure = split_measure(re.split(r"\d", text)[-1] if column.slots else text)[0]
        if measure == MEASURES["w"] and not re.search(r"[(\[]W", text):
            measure = None  # the letter may be a name
        if stated := price_unit(text) or measure:
            return stated
    beside = [cell for cell in top[0].filled if not is_number(cell)]
    title = [
        cell for row in column.sheet.head if row.line < column.header.line for cell in row.cells
    ]
    for cells in (beside, title):
        prices = {price_unit(as_text(cell)) for cell in cells[:100]}
        complete = [price for price in prices if price and price.per]
        if len(complete) == 1:
            return complete[0]
    return None


def _keeps_rising(column: Column, top: list[Row]) -> bool:
    """Whether the first rows look like a register, in the file's order or against it."""
    found = [readings(as_text(row.get(column.place))) for row in top if not column.slots]
    values = [min(each.values()) for each in found if each]
    if len(set(values)) < 3 or sorted(values) not in (values, values[::-1]):
        return False
    step = abs(values[-1] - values[0]) / (len(values) - 1)
    return min(values) > REGISTER_STEPS * step or len(set(values)) > REGISTER_STEPS


def _unread_times(column: Column, top: list[Row]) -> list[Note]:
    """A warning if a market runs on the clock, and a file's times are in no known form."""
    texts = (as_text(cell) for cell in top[0].cells[:12] if not is_number(cell))
    if stamp := next(filter(_LIKE_A_DATE.search, texts), None):
        cause = f"{stamp[:40]!r} is not read as a time"
    elif find_hours_of_day(column.header.cells, top, column.place):
        cause = "its hours are read as counting the periods"
    else:
        return []
    text = (
        f"{column.sheet.path.name}: {cause}, so period 1 takes its first row. Write times like "
        '2025-01-06 07:00 or 07:00, or set stamps = "none" if that is meant'
    )
    return [warning("times-not-read", text)]


def _days(column: Column, slots: Slots, rows: list[Row]) -> TimeColumns | None:
    """Rows without dates are days in their order, unless their labels make them series."""
    times = find_days(column.header.cells, rows, slots)
    days = {k for k, cell in enumerate(column.header.cells) if re.search("day|tag", plain(cell))}
    undated = not (times.date or any(len(texts) > 1 for _, texts in column.where))
    if undated and (advice := several_series(column, {row.line for row in rows[:2]}, days)):
        raise InputError(f"{column.sheet.path}: {advice}", code="several-series")
    return times


def _doubts(column: Column, dated: bool, daily: bool) -> list[Note]:
    """Warnings for a reading that is possible, but seldom meant."""
    file, found = column.sheet.path.name, []
    if not column.slots and (daily or not dated):
        sets = find_slots(column.header.cells)
        if any(
            column.place in slots.places
            and (slots.surely_times or (dated and _PART.fullmatch(name)))
            for name, slots in sets.items()
        ):
            text = (
                f"{file} has a column for each time of day, and only {column.name!r} is read, as "
                "one value for each row. Leave `column` out to read them all"
            )
            found.append(warning("one-time-of-day", text))
    titles = {block.title for block in column.blocks.values()}
    if not dated and len(titles) > 1 and (advice := several_blocks(column)):
        found.append(warning("several-tables", f"{file} is read as one series, but {advice[:-1]}"))
    return found


def _counted(column: Column, top: list[Row]) -> list[Row] | None:
    """The rows in the order of the hours or periods that number them, if that is another one."""
    places = find_counters(column.header.cells, column.place)

    def keys(rows: list[Row]) -> list[tuple[int, ...]]:
        return [tuple(number_in(row.get(place)) for place in places) for row in rows]

    try:
        if not places or keys(top) == sorted(keys(top)):
            return None
        data = (row for row in filled_rows(column.rows()) if row.cells != column.header.cells)
        rows = list(islice(data, MAX_PERIODS))
        numbers = keys(rows)
    except NoTime:
        return None
    # Hours that come again, or that pass midnight once, are those of further days.
    falls = sum(later < earlier for earlier, later in pairwise(numbers))
    passes_midnight = falls == 1 and numbers[-1] < numbers[0] and numbers[0] != (2,)
    if len(set(numbers)) < len(numbers) or passes_midnight:
        return None
    return [row for _, row in sorted(zip(numbers, rows, strict=True))]


def _in_order(
    request: Request, horizon: Horizon, column: Column, top: list[Row]
) -> tuple[tuple[float, ...], str]:
    """Take each row as a period, and return the values with the reading in words."""
    if request.start or request.register:
        key = "start" if request.start else "register"
        raise InputError(
            f"{request.path}: no times were found in it. Leave `{key}` out.", code="no-times"
        )
    width = len(column.header.cells)
    data = (row for row in filled_rows(column.rows()) if row.cells != column.header.cells)
    how = "no times, so one row a period"
    if request.stamps != "none" and (counted := _counted(column, top)):
        data, how = (row for row in counted), f"{how}, in the order of their numbers"
    lines, cells, too_wide = [], [], set()
    for row in islice(data, horizon.periods or MAX_PERIODS):
        lines.append(row.line)
        cells.append(row.get(column.place))
        if any(extra != "" for extra in row.cells[width:]):
            too_wide.add(row.line)
    is_to_its_end = not horizon.periods or (request.beyond and len(cells) < horizon.periods)
    while is_to_its_end and len(cells) > 1 and cells[-1] == "":
        del lines[-1], cells[-1]
    if width == 1:  # here a blank line is a missing value
        spacing = min(map(sub, lines[1:], lines), default=1)
        filled = dict(zip(lines, cells, strict=True))
        spans = (range(before, after, spacing) for before, after in pairwise(lines))
        lines = [*islice(chain.from_iterable(spans), MAX_PERIODS), lines[-1]]
        cells = [filled.get(line, "") for line in lines]
    later = (row.get(column.place) for row in islice(data, MAX_PERIODS))
    values = Values(request, column, chain(cells, later), too_wide)
    cells = cells[: horizon.periods]
    try:
        count = len(cells) if request.beyond else horizon.reach(request.path, len(cells))
    except InputError as error:
        if width == 1 or request.stamps == "none":
            raise
        cause = "No times were found in it, so each row is one period. Write times like 06:30."
        raise InputError(f"{error} {cause}", code=error.code) from None
    return horizon.fill(count, lambda period: values.read(lines[period], cells[period])), how
