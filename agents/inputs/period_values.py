"""The values that a request names, from its file: by the rows' times, or else in their order."""

import re
from itertools import chain, islice, pairwise
from operator import sub

from agents.inputs.request import Horizon, Request, Values
from agents.inputs.tables.columns import Column, find_column, narrowed
from agents.inputs.tables.sheets import filled_rows, sample
from agents.inputs.time.detection import find_times, says_utc
from agents.inputs.timed_values import read_timed
from protocol.errors import InputError
from protocol.terms import MAX_PERIODS

_ENERGY = re.compile(r"(?<![/kMG])([kMG]?)Wh\b")
_POWER = re.compile(r"(?<![a-z/])(?<!/ )(?<!per[ _])([kmg])w(?![a-z]| ?/)", re.IGNORECASE)
_IN_MW = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}


def period_values(
    request: Request, horizon: Horizon, notes: list[str]
) -> tuple[tuple[float, ...], list[str]]:
    """The values, and the warnings that hold unless they are scaled."""
    column = narrowed(find_column(request.path, request.column, request.dialect), request.where)
    rows = [row for row in sample(column.rows()) if row.cells != column.header.cells]
    if not rows:
        raise InputError(f"{request.path}: no rows follow the heading. Name a file with data.")
    utc = True if horizon.start and not request.start else None
    utc = says_utc(request.zone.key) if request.zone else utc
    times = find_times(column.header.cells, rows, column.place, utc)
    hours = horizon.hours
    if times and request.stamps != "none":
        values, how, row_hours, refitted = read_timed(request, horizon, column, rows, times, notes)
        if refitted and request.aggregate is None and _ENERGY.search(column.name):
            notes.append(
                f"warning: {request.path.name}, {column.name!r} looks like energy, but is averaged "
                'to periods. Set aggregate = "sum", or "mean" if that is meant'
            )
        hours = row_hours if request.aggregate == "sum" else hours
    else:
        values, how = _in_order(request, horizon, column), "no times, so one row a period"
    shown = ", ".join(f"{value:.10g}" for value in values[horizon.needed_from - 1 :][:3])
    notes.append(f"{request.path.name}, {column.name!r} ({column.sheet.how}): {how}: {shown}")
    return values, _unscaled(request.path.name, column.name, hours, horizon.unit)


def _in_order(request: Request, horizon: Horizon, column: Column) -> tuple[float, ...]:
    """Without times, each row is a period."""
    if request.start:
        raise InputError(f"{request.path}: no times were found in it. Leave `start` out.")
    width = len(column.header.cells)
    data = (row for row in filled_rows(column.rows()) if row.cells != column.header.cells)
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
    return horizon.fill(count, lambda period: values.read(lines[period], cells[period]))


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
