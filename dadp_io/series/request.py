"""What a series asks of its file: its keys, the periods to fill, and what counts as a value."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.fields import Fields, number_fault, read_moment, read_zone
from dadp_io.keys import Key
from dadp_io.series.reader import REPEATED_PERIODS
from dadp_io.tables import epw
from dadp_io.tables.cells import DECIMALS, Cell, Numbers, as_text, stripped
from dadp_io.tables.columns import Column, Wanted
from dadp_io.tables.sheets import Dialect
from dadp_io.time.detection import Mark

MISSING_CODES = (-999.0, -999.9, -9999.0, -9900.0, -99_999.0)


def optional(meaning: str, otherwise: str = "", **kind: Any) -> Key:
    """Declare a key that has no unit, and is None unless it is given."""
    return Key("", meaning, otherwise=otherwise, default=None, **kind)


def name_or_number(key: str) -> Callable[[Fields, object], int | str | None]:
    """Make the reader of a key that names a column or a table, or counts them from 1."""

    def read(fields: Fields, _: object) -> int | str | None:
        value = fields.table[key]
        return value if type(value) is int else fields.text(key, None)

    return read


def read_codes(fields: Fields, _: object) -> Sequence[float] | None:
    """Read the key `missing`."""
    codes = fields.table["missing"]
    if isinstance(codes, list | tuple) and not any(number_fault(x, -1e300, 1e300) for x in codes):
        return codes
    fields.fault("missing", "must be a list of codes, such as [-999].")
    return None


def read_start(fields: Fields, _: object) -> datetime | None:
    """Read the key `start`."""
    start = read_moment(fields, "start")
    if start and not 1000 < start.year < 9999:
        fields.fault("start", "is not in a usable year. Correct it.")
    return start


def _read_where(fields: Fields, _: object) -> dict[str, list[Cell]]:
    inner = fields.inner("where")
    where = inner.table if inner else {}
    lists = {key: value if isinstance(value, list) else [value] for key, value in where.items()}
    if not all(v and all(isinstance(c, str | int | float) for c in v) for v in lists.values()):
        fields.fault(
            "where", 'must give a heading a text, a number or a list, as in { zone = "north" }.'
        )
    return {key: [c if type(c) is float else str(c) for c in cells] for key, cells in lists.items()}


FILE_KEYS = {
    "encoding": optional("such as `cp949`; an old code page is guessed", "detected", kind="text"),
    "separator": optional("one character, or `tab` or `space`", "detected", kind="text"),
    "decimal": optional(
        "`point` or `comma`, for `1.450` where no other number shows the mark",
        "detected",
        choices=tuple(DECIMALS),
    ),
    "sheet": optional("of a workbook", "the one with such a table", kind="text"),
}
TIME_KEYS = {
    "timezone": optional(
        "such as `Europe/Zurich`",
        "the file's, else the market's",
        read=lambda fields, _: read_zone(fields),
    ),
    "stamps": optional(
        "`start`, `end` or `middle` of each row's interval; in a series, `none` takes one row a "
        "period",
        "as the file says",
        choices=("start", "end", "middle", "none"),
    ),
    "date_order": optional(
        "`day-first` or `month-first`, for 01/02/2024 where no other date settles it",
        "detected",
        choices=("day-first", "month-first"),
    ),
    "row_minutes": optional("how long each row lasts", "from the times", low=1 / 60, high=1440),
}
SERIES_KEYS = {
    "file": Key("", "a CSV, xlsx, EPW or JSON file", kind="text"),
    "column": optional(
        "a heading, with or without its unit, or a number from 1; quote a numeric heading",
        "JSON's value; in a tariff, the only one of numbers",
        read=name_or_number("column"),
    ),
    "start": optional(
        "when period 1 begins, on the file's own clock unless it has an offset",
        "the market's `start`, else the first row",
        read=read_start,
    ),
    "scale": Key(
        "",
        "a factor, such as 0.25 to turn MW into MWh per quarter hour",
        -1e300,
        1e300,
        default=1.0,
    ),
    "offset": Key(
        "", "added after `scale`, such as a retailer's charges", -1e300, 1e300, default=0.0
    ),
    "beyond": optional(
        "`repeat` goes on past the file's end with its last day",
        "the series ends",
        choices=("repeat",),
    ),
    "aggregate": optional(
        "`sum` for energy: finer rows are added up, and coarser ones split",
        "`mean`",
        choices=("mean", "sum"),
    ),
    "register": optional(
        "`true` for a meter's running total: each period gets its rise", "false", kind="flag"
    ),
    "where": optional("the labels of one series among several", "all rows", read=_read_where),
    "block": optional(
        "one table among several, by its number or words of its title",
        "all that continue each other",
        read=name_or_number("block"),
    ),
    "missing": optional(
        "the codes for a missing value; in EPW, also any value from its field's code upwards",
        "−999, −999.9, −9999, −9900, −99999",
        read=read_codes,
    ),
}
KEYS = SERIES_KEYS | TIME_KEYS | FILE_KEYS


class Request(NamedTuple):
    """A column of a file, and what its user says about how to read it."""

    path: Path
    column: Wanted = None
    dialect: Dialect = Dialect()
    where: Mapping[str, Cell | list[Cell]] = {}
    start: datetime | None = None
    zone: ZoneInfo | None = None
    aggregate: str | None = None
    date_order: str | None = None
    stamps: Mark | Literal["none"] | None = None
    row_minutes: float | None = None
    missing: Sequence[float] = MISSING_CODES
    block: int | str | None = None
    register: bool | None = None
    beyond: Literal["repeat"] | None = None

    @classmethod
    def of(cls, path: Path, values: Mapping[str, Any]) -> "Request":
        """Make one from the values of keys. Those that are None, or not its own, are left out."""
        given = {key: value for key, value in values.items() if value is not None}
        dialect = Dialect(**{key: given[key] for key in FILE_KEYS if key in given})
        own = {key: value for key, value in given.items() if key in cls._fields}
        return cls(path, dialect=dialect, zone=given.get("timezone"), **own)


def read_dialect(fields: Fields) -> Dialect:
    """Read the `FILE_KEYS` of a table that has others too."""
    return Dialect(**{name: key.value(fields, name) for name, key in FILE_KEYS.items()})


class Horizon(NamedTuple):
    """The periods to fill, as `SeriesReader` describes them."""

    hours: float
    periods: int | None
    start: datetime | None
    needed_from: int
    billed: bool = False
    """Whether money follows from the values, so that no other dates may stand in for theirs."""
    metered: bool = False
    """Whether they were measured. They are then of no typical year, and their day never repeats."""

    def reach(self, path: Path, covered: int) -> int:
        """Return how many values to give if the data cover so many periods, or refuse too few."""
        if self.needed_from > 1 and covered < self.needed_from:
            return covered
        if covered < (self.periods or 1):
            raise InputError(
                f"{path}: its data cover {covered} of the {self.periods or 1} periods. "
                "Lower `periods`, or choose an earlier `start` or a longer file.",
                code="too-short",
            )
        return self.periods or min(covered, MAX_PERIODS)

    def far_ahead(self, covered: int = 0) -> int:
        """Return how many values to give of an endless series whose rows cover so many periods."""
        # An agent that only aligns its series with the market needs no period at all.
        passed = self.needed_from if self.needed_from < MAX_PERIODS else 0
        return min(max(passed, covered) + REPEATED_PERIODS, MAX_PERIODS)

    def fill(self, count: int, value: Callable[[int], float], first: int = 0) -> tuple[float, ...]:
        """Return `value` of each period, counted from 0.

        NaN stands for those before `first`, and for a fault in one that is not needed.
        """
        values = [math.nan] * min(first, count)
        for period in range(first, count):
            try:
                values.append(value(period))
            except InputError:
                if period + 1 >= self.needed_from:
                    raise
                values.append(math.nan)
        return tuple(values)


class Values:
    """Reads the cells of the value column."""

    def __init__(
        self, request: Request, column: Column, cells: Iterable[Cell], too_wide: set[int]
    ) -> None:
        self.request, self.column, self.too_wide = request, column, too_wide
        self.name = column.name
        below = (row for row in column.sheet.head if row.line > column.header.line)
        evidence = chain(cells, (cell for row in below for cell in row.cells))
        self.numbers = Numbers(evidence, column.sheet.separator, request.dialect.decimal)
        self.missing_from = epw.missing_from(column.place) if column.is_epw else math.inf

    def fault(self, line: int, text: str, code: str) -> InputError:
        """Return the error for a row of the file, for the caller to raise."""
        return InputError(f"{self.request.path}, row {line}: {text}", code=code)

    def joined(self, cells: Sequence[tuple[int, Cell]], place: int | None) -> float:
        """Add up the rows that a list in `where` gives for one time, such as day and night."""
        filled = [(line, cell) for line, cell in cells if stripped(cell) not in ("", "-")]
        values = [self.read(line, cell, place) for line, cell in filled or cells]
        if sum(map(bool, values)) > 1 and self.request.aggregate != "sum":
            raise self.fault(
                filled[1][0],
                f"it and row {filled[0][0]} are both in `where`, and have the same time. Set "
                'aggregate = "sum" to add them up, or list only one.',
                "repeated-time",
            )
        return sum(values)

    def read(self, line: int, cell: Cell, place: int | None = None) -> float:
        """Return a cell's number, or refuse it. Give its `place` if there are several columns."""
        name = self.name if place is None else as_text(self.column.header.get(place))
        remedy = "Fill it in, or choose another `start`."
        if line in self.too_wide:
            raise self.fault(
                line, "it has more cells than the header. Quote decimal commas.", "too-wide"
            )
        cell = stripped(cell)
        if cell == "":
            raise self.fault(line, f"{name!r} is missing. {remedy}", "missing-value")
        try:
            value = self.numbers.read(cell)
        except ValueError as error:
            raise self.fault(line, f"{name!r}: {error}", "no-number") from None
        if value in self.request.missing:
            raise self.fault(
                line, f"{name!r} is {value:g}, a missing-value code. {remedy}", "missing-value"
            )
        if value >= self.missing_from and self.column.is_epw:
            raise self.fault(
                line,
                f"{name!r} is {value:g}, and EPW counts {self.missing_from:g} or more as "
                f"missing. {remedy}",
                "missing-value",
            )
        return value
