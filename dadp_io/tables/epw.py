"""EnergyPlus weather files, which have no header: their fields, by the data dictionary."""

import math

from dadp_io.errors import InputError
from dadp_io.tables.cells import Cell, Row, as_text, plain, without_unit
from dadp_io.tables.sheets import Sheet

FIRST_VALUE = 6
_FIELDS = (
    ("dry bulb", 99.9),
    ("dew point", 99.9),
    ("relative humidity", 999),
    ("pressure", 999_999),
    ("extraterrestrial horizontal radiation", 9999),
    ("extraterrestrial direct normal radiation", 9999),
    ("infrared radiation", 9999),
    ("global horizontal radiation", 9999),
    ("direct normal radiation", 9999),
    ("diffuse horizontal radiation", 9999),
    ("global horizontal illuminance", 999_900),
    ("direct normal illuminance", 999_900),
    ("diffuse horizontal illuminance", 999_900),
    ("zenith luminance", 9999),
    ("wind direction", 999),
    ("wind speed", 999),
    ("total sky cover", 99),
    ("opaque sky cover", 99),
    ("visibility", 9999),
    ("ceiling height", 99_999),
    ("present weather observation", math.inf),
    ("present weather codes", math.inf),
    ("precipitable water", 999),
    ("aerosol optical depth", 0.999),
    ("snow depth", 999),
    ("days since last snowfall", 99),
    ("albedo", 999),
    ("liquid precipitation depth", 999),
    ("liquid precipitation quantity", 99),
)
"""Our name for each, and the value from which it counts as missing."""
_ALIASES = {"temperature": 6, "tempair": 6, "temp": 6, "ghi": 13, "dni": 14, "dhi": 15}


def header(sheet: Sheet) -> Row | None:
    """Return our headings, at the last line before the data, or None if the file is no EPW."""
    last = next((row for row in sheet.head[:12] if plain(row.cells[0]) == "dataperiods"), None)
    if last is None or plain(sheet.head[0].cells[0]) != "location":
        return None
    if as_text(last.get(2)) != "1":
        raise InputError(
            f"{sheet.path}: only hourly EPW files are read. Export the column as CSV.",
            code="unsupported",
        )
    times: list[Cell] = ["year", "month", "day", "hour ending", "field 5", "field 6"]
    return Row(last.line, [*times, *(name for name, _ in _FIELDS)])


def place(wanted: str | int) -> int | None:
    """Return the place of a field, given by its name or its number from 1, or None."""
    goal = without_unit(str(wanted))
    if goal.isdecimal():
        return int(goal) - 1 if 0 < int(goal) - FIRST_VALUE <= len(_FIELDS) else None
    named = (k for k, (name, _) in enumerate(_FIELDS, FIRST_VALUE) if goal.startswith(plain(name)))
    return next(named, _ALIASES.get(goal))


def missing_from(place: int) -> float:
    """Return the value from which a field counts as missing."""
    return _FIELDS[place - FIRST_VALUE][1]
