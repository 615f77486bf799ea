"""What a series asks of its file: its keys, the periods to fill, and what counts as a value."""

import math
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.fields import Fields, read_moment, read_zone
from dadp_io.tables import epw
from dadp_io.tables.cells import DECIMALS, Cell, Numbers, as_text, stripped
from dadp_io.tables.columns import Column, Wanted
from dadp_io.tables.sheets import Dialect
from dadp_io.time.detection import Mark

FILE_KEYS = "encoding", "separator", "decimal", "sheet"
KEYS = (
    *("file", "column", "where", "block", "start", "scale", "aggregate", "missing"),
    *("timezone", "date_order", "stamps", "row_minutes", *FILE_KEYS),
)
MISSING_CODES = (-999.0, -999.9, -9999.0, -9900.0, -99_999.0)


class Request(NamedTuple):
    path: Path
    column: Wanted
    dialect: Dialect
    where: dict[str, Cell | list[Cell]]
    start: datetime | None
    zone: ZoneInfo | None
    aggregate: str | None
    date_order: str | None
    stamps: Mark | Literal["none"] | None
    row_minutes: float | None
    missing: Sequence[float]
    block: int | str | None = None


def read_dialect(fields: Fields) -> Dialect:
    text = fields.text
    decimal = fields.choice("decimal", None, DECIMALS)
    return Dialect(text("encoding", None), text("separator", None), decimal, text("sheet", None))


def read_request(fields: Fields, folder: Path) -> Request:
    """Of use only if no fault was recorded."""
    column, missing = fields.table.get("column"), fields.table.get("missing", MISSING_CODES)
    if not isinstance(missing, list | tuple):
        fields.fault("missing", "must be a list of codes, such as [-999].")
    where = inner.table if (inner := fields.inner("where")) else {}
    lists = {key: value if isinstance(value, list) else [value] for key, value in where.items()}
    if not all(v and all(isinstance(c, str | int | float) for c in v) for v in lists.values()):
        fields.fault(
            "where", 'must give a heading a text, a number or a list, as in { zone = "north" }.'
        )
    block = fields.table.get("block")
    start = read_moment(fields, "start")
    if start and not 1000 < start.year < 9999:
        fields.fault("start", "is not in a usable year. Correct it.")
    return Request(
        folder / fields.text("file", "").replace("\\", "/"),
        column if type(column) is int else fields.text("column", None),
        read_dialect(fields),
        {key: [c if type(c) is float else str(c) for c in cells] for key, cells in lists.items()},
        start,
        read_zone(fields),
        fields.choice("aggregate", None, ("mean", "sum")),
        fields.choice("date_order", None, ("day-first", "month-first")),
        fields.choice("stamps", None, ("start", "end", "middle", "none")),
        fields.number("row_minutes", None, 1 / 60, 1440),
        missing,
        block if type(block) is int else fields.text("block", None),
    )


class Horizon(NamedTuple):
    """The periods to fill, as `SeriesReader` describes them."""

    hours: float
    periods: int | None
    start: datetime | None
    needed_from: int
    unit: str = "MWh"

    def reach(self, path: Path, covered: int) -> int:
        """How many values to give, if the data reach through `covered` periods."""
        if covered < self.needed_from > 1:
            return covered
        if covered < (self.periods or 1):
            raise InputError(
                f"{path}: its data cover {covered} of the {self.periods or 1} periods. "
                "Lower `periods`, or choose an earlier `start` or a longer file."
            )
        return self.periods or min(covered, MAX_PERIODS)

    def fill(self, count: int, value: Callable[[int], float], first: int = 0) -> tuple[float, ...]:
        """`value` takes a period counted from 0. Those before `first` have none."""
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

    def fault(self, line: int, text: str) -> InputError:
        return InputError(f"{self.request.path}, row {line}: {text}")

    def joined(self, cells: Sequence[tuple[int, Cell]], place: int | None) -> float:
        """Of rows that a list in `where` gives for one time, such as day and night registers."""
        filled = [(line, cell) for line, cell in cells if stripped(cell) not in ("", "-")]
        values = [self.read(line, cell, place) for line, cell in filled or cells]
        if sum(map(bool, values)) > 1 and self.request.aggregate != "sum":
            raise self.fault(
                filled[1][0],
                f"it and row {filled[0][0]} are both in `where`, and have the same time. Set "
                'aggregate = "sum" to add them up, or list only one.',
            )
        return sum(values)

    def read(self, line: int, cell: Cell, place: int | None = None) -> float:
        """`place` is the cell's, where the series has several columns."""
        name = self.name if place is None else as_text(self.column.header.get(place))
        remedy = "Fill it in, or choose another `start`."
        if line in self.too_wide:
            raise self.fault(line, "it has more cells than the header. Quote decimal commas.")
        if (cell := stripped(cell)) == "":
            raise self.fault(line, f"{name!r} is missing. {remedy}")
        try:
            value = self.numbers.read(cell)
        except ValueError as error:
            raise self.fault(line, f"{name!r}: {error}") from None
        if value in self.request.missing:
            raise self.fault(line, f"{name!r} is {value:g}, a missing-value code. {remedy}")
        if value >= self.missing_from and self.column.is_epw:
            raise self.fault(
                line,
                f"{name!r} is {value:g}, and EPW counts {self.missing_from:g} or more as "
                f"missing. {remedy}",
            )
        return value
