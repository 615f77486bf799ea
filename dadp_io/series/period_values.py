"""The values that a request names, from its file: by the rows' times, or else in their order."""

import re
from itertools import chain, islice, pairwise
from operator import sub

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.series.request import Horizon, Request, Values
from dadp_io.series.timed_values import read_timed
from dadp_io.tables.cells import Row, plain
from dadp_io.tables.choosing import narrowed, several_blocks, several_series
from dadp_io.tables.columns import Column, find_column
from dadp_io.tables.sheets import filled_rows, sample
from dadp_io.tables.wide import Slots, find_slots
from dadp_io.time.detection import (
    TimeColumns,
    find_counters,
    find_days,
    find_times,
    number_in,
    says_utc,
)
from dadp_io.time.formats import NoTime

_ENERGY = re.compile(r"(?<![/kMG])([kMG]?)Wh\b")
_POWER = re.compile(r"(?<![a-z/])(?<!/ )(?<!per[ _])([kmg])w(?![a-z]| ?/)", re.IGNORECASE)
_PART = re.compile(".{0,3}|period|interval|quarter|halfhour|slot|value")
"""What may stand beside the number of a part of the day, where `house 3` is none."""
_IN_MW = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}


def period_values(
    request: Request, horizon: Horizon, notes: list[str]
) -> tuple[tuple[float, ...], list[str]]:
    """The values, and the warnings that hold unless they are scaled."""
    column = find_column(request.path, request.column, request.dialect, request.block)
    column = narrowed(column, request.where, notes)
    rows = [row for row in sample(column.rows()) if row.cells != column.header.cells]
    if not rows:
        raise InputError(f"{request.path}: no rows follow the heading. Name a file with data.")
    utc = True if horizon.start and not request.start else None
    utc = says_utc(request.zone.key) if request.zone else utc
    if column.slots:
        times = _days(column, column.slots, rows)
    else:
        times = find_times(column.header.cells, rows, column.place, utc, column.rows)
    hours, row_hours = horizon.hours, 0.0
    if times and (request.stamps != "none" or column.slots):
        values, how, row_hours, refitted = read_timed(request, horizon, column, rows, times, notes)
        if refitted and request.aggregate is None and _ENERGY.search(column.name):
            notes.append(
                f"warning: {request.path.name}, {column.name!r} looks like energy, but is averaged "
                'to periods. Set aggregate = "sum", or "mean" if that is meant'
            )
        hours = row_hours if request.aggregate == "sum" else hours
    else:
        values, how = _in_order(request, horizon, column, rows)
    notes += _doubts(column, bool(times and times.date), row_hours > 22 or len(rows) == 1)
    shown = ", ".join(f"{value:.10g}" for value in values[horizon.needed_from - 1 :][:3])
    notes.append(f"{request.path.name}, {column.name!r} ({column.sheet.how}): {how}: {shown}")
    return values, _unscaled(request.path.name, column.name, hours, horizon.unit)


def _days(column: Column, slots: Slots, rows: list[Row]) -> TimeColumns | None:
    """Rows without dates are days in their order, unless their labels make them series."""
    times = find_days(column.header.cells, rows, slots)
    days = {k for k, cell in enumerate(column.header.cells) if re.search("day|tag", plain(cell))}
    undated = not (times.date or any(len(texts) > 1 for _, texts in column.where))
    if undated and (advice := several_series(column, {row.line for row in rows[:2]}, days)):
        raise InputError(f"{column.sheet.path}: {advice}")
    return times


def _doubts(column: Column, dated: bool, daily: bool) -> list[str]:
    """Warnings for a reading that is possible, but seldom meant."""
    file, found = column.sheet.path.name, []
    if not column.slots and (daily or not dated):
        sets = find_slots(column.header.cells)
        if any(
            column.place in slots.places
            and (slots.surely_times or (dated and _PART.fullmatch(name)))
            for name, slots in sets.items()
        ):
            found.append(
                f"warning: {file} has a column for each time of day, and only {column.name!r} is "
                "read, as one value for each row. Leave `column` out to read them all"
            )
    titles = {block.title for block in column.blocks.values()}
    if not dated and len(titles) > 1 and (advice := several_blocks(column)):
        found.append(f"warning: {file} is read as one series, but {advice[:-1]}")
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
    if len(set(numbers)) < len(numbers) or (falls == 1 and numbers[-1] < numbers[0] != (2,)):
        return None
    return [row for _, row in sorted(zip(numbers, rows, strict=True))]


def _in_order(
    request: Request, horizon: Horizon, column: Column, top: list[Row]
) -> tuple[tuple[float, ...], str]:
    """Without times, each row is a period. Gives the values, and the reading in words."""
    if request.start:
        raise InputError(f"{request.path}: no times were found in it. Leave `start` out.")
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
    while not horizon.periods and len(cells) > 1 and cells[-1] == "":
        del lines[-1], cells[-1]
    if width == 1:  # here a blank line is a missing value
        spacing, filled = (
            min(map(sub, lines[1:], lines), default=1),
            dict(zip(lines, cells, strict=True)),
        )
        spans = (range(before, after, spacing) for before, after in pairwise(lines))
        lines = [*islice(chain.from_iterable(spans), MAX_PERIODS), lines[-1]]
        cells = [filled.get(line, "") for line in lines]
    later = (row.get(column.place) for row in islice(data, MAX_PERIODS))
    values = Values(request, column, chain(cells, later), too_wide)
    count = horizon.reach(request.path, len(cells))
    return horizon.fill(count, lambda period: values.read(lines[period], cells[period])), how


def _unscaled(file: str, heading: str, hours: float, unit: str) -> list[str]:
    """Warnings for values with no `scale`, each of which counts for so many hours."""
    named = _ENERGY.search(heading) or _POWER.search(heading)
    if not named:
        return []
    is_power = named.re is _POWER
    scale = _IN_MW[named[1].lower()] / _IN_MW[unit[0].lower()] * (hours if is_power else 1)
    # A scenario that names no unit may keep to another one throughout.
    if scale == 1 or (unit == "MWh" and not (is_power and hours != 1)):
        return []
    looks, read = ("power", f"{unit} in {hours:g} h") if is_power else (named[0], unit)
    return [
        f"warning: {file}, {heading!r} looks like {looks}, but is read as {read}. Set "
        f"scale = {scale:.6g} to convert it, or scale = 1 if that is meant"
    ]
