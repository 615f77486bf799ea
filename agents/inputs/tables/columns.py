"""Finding one column of a weather, load or price file, and the rows that belong to it."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from agents.inputs.tables import epw
from agents.inputs.tables.cells import (
    Cell,
    RawRow,
    Row,
    as_text,
    plain,
    readings,
    stripped,
    without_unit,
)
from agents.inputs.tables.sheets import Dialect, Sheet, filled_rows, read_sheet, realigned
from agents.inputs.time import formats
from protocol.errors import InputError
from protocol.settings.fields import suggest

_OMIE: list[Cell] = ["year", "month", "day", "hour", "Portugal", "Spain"]
"""OMIE's price files have a title, but no header."""
MOST_NAMED = 40


class Column(NamedTuple):
    sheet: Sheet
    header: Row
    place: int
    where: tuple[tuple[int, str], ...] = ()
    """Only rows that have these texts in these columns belong to it."""
    is_epw: bool = False

    @property
    def name(self) -> str:
        return as_text(self.header.get(self.place))

    def rows(self) -> Iterator[RawRow]:
        rows = self.sheet.after(self.header.line)
        for place, text in self.where:
            rows = _having(rows, place, text)
        return rows


def _having(rows: Iterator[RawRow], place: int, text: str) -> Iterator[RawRow]:
    verdicts: dict[Cell, bool] = {}
    for row in rows:
        cell = row[1][place] if place < len(row[1]) else ""
        if cell not in verdicts:
            verdicts[cell] = as_text(stripped(cell)).casefold() == text.casefold()
        if verdicts[cell]:
            yield row


def find_column(path: Path, wanted: str | int, dialect: Dialect) -> Column:
    """`wanted` is a heading, or a place counted from 1."""
    sheet = read_sheet(path, dialect, lambda cells: bool(_places(cells, wanted)))
    if not sheet.head:
        raise InputError(f"{path}: the file is empty. Name one with data.")
    if header := epw.header(sheet):
        if (place := epw.place(wanted)) is None:
            raise _unknown(path, wanted, header.cells[epw.FIRST_VALUE :])
        return Column(sheet, header, place, is_epw=True)
    sheet, header = realigned(sheet, _header(sheet.head, wanted))
    below = next((row for row in sheet.head if row.line > header.line), header)
    width = len(below.cells)
    unnamed = range(len(header.cells), width) if isinstance(wanted, int) else ()
    header = Row(header.line, [*header.cells, *(f"column {k + 1}" for k in unnamed)])
    if isinstance(wanted, int) and 1 <= wanted <= width:
        place = wanted - 1
    else:
        place = _place(path, header, wanted)
    if header.cells[0] == "I" and below.cells[0] == "D":  # AEMO puts several tables in a file
        table = [(k, as_text(cell)) for k, cell in enumerate(below.cells[:3])]
        return Column(sheet, header, place, tuple(table))
    return Column(sheet, header, place)


def narrowed(column: Column, where: Mapping[str, Cell]) -> Column:
    """The column without the rows of the file's other series."""
    for heading, cell in where.items():
        place = _place(column.sheet.path, column.header, heading)
        before = column
        column = column._replace(where=(*column.where, (place, as_text(cell).strip())))
        if next(column.rows(), None) is None:
            held = _values(before, place)
            raise InputError(
                f"{column.sheet.path}: no row has {cell!r} under `{heading}`. Correct `where`. "
                + suggest(as_text(cell), held or ["nothing"], "The column holds")
            )
    return column


def several_series(column: Column, lines: set[int], times: set[int]) -> str | None:
    """Advice, if rows with the same time are told apart by a label. `times` are their columns."""
    rows = list(islice(filled_rows(row for row in column.rows() if row[0] in lines), len(lines)))
    labels = [
        place
        for place, heading in enumerate(column.header.cells)
        if heading != "" and place not in (column.place, *times)
        if len({row.get(place) for row in rows}) > 1
    ]
    names = [k for k in labels if not any(_is_value(row.get(k)) for row in rows)]
    codes = [k for k in labels if re.search(r"id$|node|bus|zone", plain(column.header.get(k)))]
    if not (found := names or codes):
        return None
    heading, held = as_text(column.header.get(found[0])), _values(column, found[0])
    key = heading if re.fullmatch(r"[\w-]+", heading, re.A) else f'"{heading}"'
    return (
        f"`{heading}` holds several series ({', '.join(held[:6])}{', ...' * (len(held) > 6)}). "
        f"Choose one, as in {'`where`, with' if column.where else 'where = {'} "
        f'{key} = "{as_text(rows[0].get(found[0]))}"{"" if column.where else " }"}.'
    )


def _values(column: Column, place: int) -> list[str]:
    found: dict[str, None] = {}
    for _, cells in column.rows():
        if place < len(cells) and (text := as_text(stripped(cells[place]))):
            found[text] = None
            if len(found) == MOST_NAMED:
                break
    return list(found)


def _header(rows: list[Row], wanted: str | int) -> Row:
    """A row of no cells at line 0, if the file has none."""
    if re.fullmatch(r"marginalp[di]bc(pt)?", plain(rows[0].cells[0])):
        return Row(rows[0].line, _OMIE)
    likely = _likely_header(rows)
    found = [number for number, row in enumerate(rows) if _places(row.cells, wanted)]
    if isinstance(wanted, str) and readings(wanted):  # a value may equal a numeric heading
        headed = likely >= 0 and len(rows) > likely + 1 and _heads(rows[likely], rows[likely + 1])
        found = [number for number in found if number <= likely + (not headed)]
    if found:
        # A title may be the column's name too. The heading is the one that the data follow.
        return rows[max((number for number in found if number <= likely), default=found[0])]
    return rows[likely] if likely >= 0 else Row(0, [])


def _place(path: Path, header: Row, wanted: str | int) -> int:
    places = _places(header.cells, wanted)
    if len(places) > 1:
        raise InputError(
            f"{path}: columns {places[0] + 1} and {places[1] + 1} both match {wanted!r}. "
            "Give the whole heading, or the column's number."
        )
    if not places:
        raise _unknown(path, wanted, header.cells)
    return places[0]


def _unknown(path: Path, wanted: str | int, headings: list[Cell]) -> InputError:
    names = [as_text(cell) for cell in headings if cell != ""]
    listing = ", ".join(f"`{name}`" for name in names[:MOST_NAMED])
    listing += ", ..." * (len(names) > MOST_NAMED)
    guess = suggest(str(wanted), names[:1000], "")
    guess = f" {guess}" if guess.startswith("Did") else ""
    if isinstance(wanted, int) and str(wanted) in names:
        guess = f' A number counts columns, so write the heading as "{wanted}".'
    return InputError(
        f"{path}: there is no column {wanted!r}.{guess} The columns are "
        f"{listing or 'unnamed, so give a number from 1'}."
    )


def _places(cells: list[Cell], wanted: str | int) -> list[int]:
    if isinstance(wanted, int):
        return []
    for form in (as_text, plain, without_unit):
        goal = wanted.strip() if form is as_text else plain(wanted)
        places = [k for k, cell in enumerate(cells) if goal and cell != "" and form(cell) == goal]
        if form is not as_text:  # 1.1 and -11 are not the heading 11
            places = [k for k in places if not readings(as_text(cells[k]))]
        if places:
            return places
    return []


def _is_value(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(readings(cell)) or formats.is_date(cell)


def _is_data(row: Row) -> bool:
    first = next(cell for cell in row.cells if cell != "")
    return formats.is_date(first) or any(
        not isinstance(cell, str) or readings(cell) for cell in row.cells[:12]
    )


def _heads(text: Row, data: Row) -> bool:
    """Whether a row of text is wide enough to be this one's header, rather than a title."""
    headings, values = (len(row.cells) - row.cells.count("") for row in (text, data))
    return headings >= max(values - 1, min(values, 2))


def _likely_header(rows: list[Row]) -> int:
    """The row that is followed by the longest run of data, or −1."""
    runs = "".join("d" if _is_data(row) else "t" for row in rows)
    if "d" not in runs:
        return 0
    first, end = max(re.finditer("d+", runs), key=lambda run: len(run[0])).span()
    if first and _heads(rows[first - 1], rows[first]):
        return first - 1
    return first if _has_numeric_headings(rows[first], rows[first + 1 : end][:5]) else first - 1


def _has_numeric_headings(top: Row, below: list[Row]) -> bool:
    """Such a header has no time or index, where the rows below have one."""
    if not below:
        return False
    for place, cell in enumerate(top.cells[:12]):
        is_index = formats.is_date if place else _is_index
        if not _is_index(cell) and all(is_index(row.get(place)) for row in below):
            return len(top.cells) > 1
    counted = [as_text(cell) for cell in top.cells] == list(map(str, range(len(top.cells))))
    return counted and len(top.cells) > 2 and as_text(below[0].cells[0]) not in ("0", "1")


def _is_index(cell: Cell) -> bool:
    text = as_text(cell)
    return text.isdecimal() or formats.is_date(cell) or bool(re.match(r"\d\d?:\d\d", text))
