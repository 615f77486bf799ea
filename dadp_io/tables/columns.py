"""Finding one column of a weather, load or price file, and the rows that belong to it."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dadp_io.errors import InputError
from dadp_io.fields import did_you_mean
from dadp_io.host.files import MAX_FILE_BYTES
from dadp_io.tables import epw, records, wide
from dadp_io.tables.blocks import Block, blocks, heads, is_index, rearranged
from dadp_io.tables.cells import (
    Cell,
    RawRow,
    Row,
    as_text,
    is_number,
    plain,
    readings,
    stripped,
    without_unit,
)
from dadp_io.tables.sheets import Dialect, Sheet, filled_rows, read_sheet
from dadp_io.time import formats

_OMIE: list[Cell] = ["year", "month", "day", "hour", "Portugal", "Spain"]
"""OMIE's price files have a title, but no header."""
MOST_NAMED = 40
Wanted = str | int | None
"""A heading, a place counted from 1, or None where the headings are times."""


class Column(NamedTuple):
    """One column of a table, with the way to read the rows that belong to it."""

    sheet: Sheet
    header: Row
    place: int
    source: Callable[[], Iterator[RawRow]] | None = None
    """The rows of its table, in the order of `header`, unless they are just those below it."""
    blocks: Mapping[int, Block] = {}
    """Those that `source` has come to so far, by their numbers."""
    where: tuple[tuple[int, frozenset[str]], ...] = ()
    """Only rows that have one of these texts in each of these columns belong to it."""
    is_epw: bool = False
    slots: wide.Slots | None = None
    """In a file with a row for each day, all the columns of the series."""
    passed: Mapping[int, Block] = {}
    """The other tables that `source` has come to so far, by their numbers."""

    @property
    def places(self) -> list[int]:
        """Return the places of all the columns that hold its values."""
        return self.slots.places if self.slots else [self.place]

    @property
    def name(self) -> str:
        """Return its heading, or the first and the last if it has several."""
        ends = dict.fromkeys([self.places[0], self.places[-1]])
        return " to ".join(as_text(self.header.get(place)) for place in ends)

    def rows(self) -> Iterator[RawRow]:
        """Read the rows that belong to it, from the start."""
        rows = self.source() if self.source else self.sheet.after(self.header.line)
        for place, texts in self.where:
            rows = _having(rows, place, texts)
        return rows

    def having(self, place: int, texts: Sequence[str]) -> "Column":
        """Return it with only the rows that have one of these texts at `place`, in any case."""
        return self._replace(where=(*self.where, (place, frozenset(map(str.casefold, texts)))))


def _having(rows: Iterator[RawRow], place: int, texts: frozenset[str]) -> Iterator[RawRow]:
    verdicts: dict[Cell, bool] = {}
    for row in rows:
        cell = row[1][place] if place < len(row[1]) else ""
        if cell not in verdicts:
            verdicts[cell] = as_text(stripped(cell)).casefold() in texts
        if verdicts[cell]:
            yield row


def find_column(
    path: Path,
    wanted: Wanted,
    dialect: Dialect,
    block: int | str | None = None,
    most: int = MAX_FILE_BYTES,
    whole_rows: bool = False,
) -> Column:
    """Find a column. Like tables are joined, unless `block` gives one's number or title.

    With `whole_rows`, just those with all the same headings are joined, from `block` on.
    """
    if records.is_json(path, most):
        return _json_column(*records.read_records(path, dialect, block, most), wanted)
    tests = [partial(_offers, wanted=wanted)]
    if isinstance(wanted, str):  # it may name a set of columns whose headings are times
        tests.append(partial(_offers, wanted=None))
    sheet = read_sheet(path, dialect, *tests, most=most)
    if not sheet.head:
        raise InputError(f"{path}: the file is empty. Name one with data.", code="empty")
    if header := epw.header(sheet):
        if wanted is None or (place := epw.place(wanted)) is None:
            raise _unknown(path, wanted, header.cells[epw.FIRST_VALUE :])
        return Column(sheet, header, place, is_epw=True)
    known = _header(sheet.head, wanted)
    home, below = _first_block(sheet, known, wanted, block)
    sheet = sheet.called_aligned() if home.aligned else sheet
    width = len(below.cells)
    header = _completed(sheet, home.header, width, wanted)
    slots = None if isinstance(wanted, int) else _slots(path, header.cells, wanted)
    dated = wide.dated_columns(header.cells) if wanted is None and not slots else []
    if slots or dated:
        place = (slots.places if slots else dated)[0]
    elif isinstance(wanted, int) and 1 <= wanted <= width:
        place = wanted - 1
    else:
        place = place_of(path, header, wanted)
    if sheet.separator == " " and isinstance(wanted, str):
        _check_spaced(sheet, header, place, width)
    table = _Table(sheet, known, home, block, None if whole_rows else place, spills=bool(slots))
    if dated:
        cells = ["date", *map(header.get, wide.labels_beside(header, dated)), "value"]
        long = Row(header.line, cells), len(cells) - 1
        return Column(sheet, *long, lambda: wide.unpivoted(header, dated, table.rows()), table.seen)
    column = Column(sheet, header, place, table.rows, table.seen, slots=slots, passed=table.passed)
    if header.get(0) == "I" and below.get(0) == "D":  # AEMO names the table in each row
        for k, cell in enumerate(below.cells[:3]):
            column = column.having(k, [as_text(cell)])
    return column


@dataclass
class _Table:
    """Joins the block `home` with the like ones below it, and notes which it has come to."""

    sheet: Sheet
    known: Row
    home: Block
    choice: int | str | None
    place: int | None
    """The column that is read, or None if whole rows are."""
    spills: bool
    seen: dict[int, Block] = field(default_factory=dict)
    passed: dict[int, Block] = field(default_factory=dict)

    def rows(self) -> Iterator[RawRow]:
        for other, rows in blocks(self.sheet, self.known):
            if self._joins(other) and other.number >= self.home.number:
                self.seen[other.number] = other
                yield from rearranged(rows, other.header, self.home.header, self.spills)
            else:
                self.passed[other.number] = other

    def _joins(self, other: Block) -> bool:
        if self.place is None:
            return other.headings == self.home.headings
        is_chosen = self.choice is None or other.is_named(self.choice)
        return is_chosen and other.is_like(self.home, self.place)


def _completed(sheet: Sheet, header: Row, width: int, wanted: Wanted) -> Row:
    """Return the header, with headings made up for columns that are wanted and have none."""
    if isinstance(wanted, int):
        unnamed = range(len(header.cells), width)
        return Row(header.line, [*header.cells, *(f"column {k + 1}" for k in unnamed)])
    if wanted is None and not header.line:
        return wide.numbered_header(sheet.head) or header
    return header


def _check_spaced(sheet: Sheet, header: Row, place: int, width: int) -> None:
    """Refuse a file parted by spaces whose headings hold spaces too, and so miss their columns."""
    widths = [len(row.cells) for row in sheet.head if row.line > header.line]
    if widths and place and width == max(widths) < len(header.cells):
        raise InputError(
            f"{sheet.path}: spaces part its columns, and it has more headings than cells. Give "
            '`column` as a number with separator = "space", or use tabs.',
            code="unclear-separator",
        )


def _json_column(sheet: Sheet, header: Row, wanted: Wanted) -> Column:
    if isinstance(wanted, int) and 1 <= wanted <= len(header.cells):
        return Column(sheet, header, wanted - 1)
    wanted = records.value_key(header) if wanted is None else wanted
    return Column(sheet, header, place_of(sheet.path, header, wanted))


def _offers(cells: list[Cell], wanted: Wanted) -> bool:
    if wanted is None:
        return bool(wide.find_slots(cells) or wide.dated_columns(cells))
    return bool(places_of(cells, wanted))


def _slots(path: Path, cells: list[Cell], wanted: str | None) -> wide.Slots | None:
    """Where a row holds several days' worth, such as import and export, `wanted` names one."""
    if wanted is not None:
        return (
            None if places_of(cells, wanted) else wide.find_slots(cells).get(plain(wanted) or "?")
        )
    sets = wide.find_slots(cells)
    sets = {name: slots for name, slots in sets.items() if slots.surely_times} or sets
    if len(sets) > 1 and "" not in sets:
        raise InputError(
            f"{path}: it has several sets of columns for the times of a day. Set `column` to one "
            f"of: {', '.join(sets)}.",
            code="several-series",
        )
    return sets.get("") or next(iter(sets.values()), None)


def _first_block(
    sheet: Sheet, known: Row, wanted: Wanted, choice: int | str | None
) -> tuple[Block, Row]:
    """The block at which reading begins, and its first row."""
    found: dict[int, tuple[Block, list[Row]]] = {}
    elsewhere = not (isinstance(wanted, int) or _offers(known.cells, wanted))
    for block, rows in blocks(sheet, known):
        top = [block.header]
        with suppress(InputError):  # a fault matters only in a block that is read
            top = list(islice(filled_rows(rows), 2))
        found[block.number] = block, top
        if choice is not None or elsewhere:
            if _offers(block.header.cells, wanted) if choice is None else block.is_named(choice):
                return block, top[0]
        elif block.header.line == known.line:
            # Like tables above it count too, but a single row there is a summary.
            above = (f for f in found.values() if f[1][1:] and f[0].shape[:1] == block.shape[:1])
            place = next(iter(places_of(block.header.cells, wanted)), None)
            alike = ((b, top[0]) for b, top in above if b.is_like(block, place))
            return next(alike, (block, top[0]))
    if choice is None or not found:
        home = (block for block, _ in found.values() if block.header.line == known.line)
        return next(home, Block(1, known.line, "", known, "")), known
    listing = ", ".join(block.label for block, _ in islice(found.values(), MOST_NAMED))
    raise InputError(
        f"{sheet.path}: there is no block {choice!r}. Set `block` to one of: {listing}.",
        code="no-such-table",
    )


def _header(rows: list[Row], wanted: Wanted) -> Row:
    """Return the row that is the header, or one of no cells at line 0 if there is none."""
    if re.fullmatch(r"marginalp[di]bc(pt)?", plain(rows[0].cells[0])):
        return Row(rows[0].line, _OMIE)
    likely = _likely_header(rows)
    found = [number for number, row in enumerate(rows) if places_of(row.cells, wanted)]
    if not (found or isinstance(wanted, int)):
        timed = next((row for row in rows[: likely + 2] if _offers(row.cells, None)), None)
        if timed:
            return timed
    if isinstance(wanted, str) and readings(wanted):  # a value may equal a numeric heading
        headed = likely >= 0 and len(rows) > likely + 1 and heads(rows[likely], rows[likely + 1])
        last = likely if headed else likely + 1
        found = [number for number in found if number <= last]
    if found:
        # A title may be the column's name too. The heading is the one that the data follow.
        return rows[max((number for number in found if number <= likely), default=found[0])]
    return rows[likely] if likely >= 0 else Row(0, [])


def place_of(path: Path, header: Row, wanted: Wanted) -> int:
    """Return the place of the one column with this heading, or raise InputError."""
    places = places_of(header.cells, wanted)
    if len(places) > 1:
        raise InputError(
            f"{path}: columns {places[0] + 1} and {places[1] + 1} both match {wanted!r}. "
            "Give the whole heading, or the column's number.",
            code="unclear-column",
        )
    if not places:
        raise _unknown(path, wanted, header.cells)
    return places[0]


def _unknown(path: Path, wanted: Wanted, headings: list[Cell]) -> InputError:
    names = [as_text(cell) for cell in headings if cell != ""]
    listing = ", ".join(f"`{name}`" for name in names[:MOST_NAMED])
    listing += ", ..." if len(names) > MOST_NAMED else ""
    if wanted is None:
        return InputError(
            f"{path}: `column` is missing, and the headings are not the hours of a day. Set it "
            f"to {f'one of {listing}' if listing else 'a number from 1'}.",
            code="no-such-column",
        )
    close = did_you_mean(str(wanted), names[:1000])
    guess = f" {close}" if close else ""
    if isinstance(wanted, int) and str(wanted) in names:
        guess = f' A number counts columns, so write the heading as "{wanted}".'
    elif _offers(headings, None):
        guess = " The headings are times, so leave `column` out to read them all."
    return InputError(
        f"{path}: there is no column {wanted!r}.{guess} The columns are "
        f"{listing or 'unnamed, so give a number from 1'}.",
        code="no-such-column",
    )


def places_of(cells: list[Cell], wanted: Wanted) -> list[int]:
    """Find a heading as it is written, or else in any case and spacing, or without its unit."""
    if not isinstance(wanted, str):
        return []
    for form in (as_text, plain, without_unit):
        goal = wanted.strip() if form is as_text else plain(wanted)
        places = [k for k, cell in enumerate(cells) if goal and cell != "" and form(cell) == goal]
        if form is not as_text:  # 1.1 and -11 are not the heading 11
            places = [k for k in places if not readings(as_text(cells[k]))]
        if places:
            return places
    return []


def _is_data(row: Row) -> bool:
    first = next(cell for cell in row.cells if cell != "")
    return formats.is_date(first) or any(map(is_number, row.cells[:12]))


def _likely_header(rows: list[Row]) -> int:
    """The row that is followed by the longest run of data, or −1."""
    runs = "".join("d" if _is_data(row) else "t" for row in rows)
    if "d" not in runs:
        return 0
    first, end = max(re.finditer("d+", runs), key=lambda run: len(run[0])).span()
    if first and heads(rows[first - 1], rows[first]):
        return first - 1
    return first if _has_numeric_headings(rows[first], rows[first + 1 : end][:5]) else first - 1


def _has_numeric_headings(top: Row, below: list[Row]) -> bool:
    """Such a header has no time or index, where the rows below have one."""
    if not below:
        return False
    for place, cell in enumerate(top.cells[:12]):
        counts = formats.is_date if place else is_index
        if not is_index(cell) and all(counts(row.get(place)) for row in below):
            return len(top.cells) > 1
    counted = [as_text(cell) for cell in top.cells] == list(map(str, range(len(top.cells))))
    return counted and len(top.cells) > 2 and as_text(below[0].cells[0]) not in ("0", "1")
