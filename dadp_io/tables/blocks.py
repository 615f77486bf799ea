"""A file that holds several tables, one below the other, as blocks with a header each."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import NamedTuple

from dadp_io.tables.cells import UNKNOWN, Cell, RawRow, Row, as_text, is_number, plain
from dadp_io.tables.sheets import HEADER_WITHIN, Sheet, filled_rows, lined_up
from dadp_io.time import formats

_NUMBER_STARTS = frozenset("-0123456789")
_WORD = r"[^\W_]+"
_TIME_WORD = re.compile("time|date|datum|zeit|stamp|hour|stunde|period|interval|fecha|day")


class Block(NamedTuple):
    """One of the tables that a file holds one below the other."""

    number: int
    """From 1. What lies above the first header is block 0."""
    line: int
    title: str
    header: Row
    shape: str
    """Of its first cell, with a 0 for each run of digits: it tells hours from days."""
    aligned: bool = False

    @property
    def label(self) -> str:
        """Return how a message names it: by its number, its first row and its title."""
        words = self.title or as_text(next(iter(self.header.filled), ""))
        where = f"{self.number} from row {self.line or 1}"
        return f"{where} ({words[:60]!r})" if words else where

    @property
    def headings(self) -> list[str]:
        """Return its columns' headings in a form that ignores their order and spelling."""
        return sorted(plain(cell) for cell in self.header.filled)

    def is_named(self, choice: int | str) -> bool:
        """Return whether `choice` is its number, or whole words of its title or first heading."""
        if isinstance(choice, int):
            return self.number == choice
        text = " ".join([self.title, *map(as_text, self.header.filled[:1])])
        return _words(choice) in _words(text)

    def is_like(self, other: "Block", place: int | None) -> bool:
        """Return whether it has the other's headings, or that column for the same times."""
        ours, theirs = ([plain(cell) for cell in b.header.filled] for b in (self, other))
        has_column = place is not None and plain(other.header.get(place)) in ours
        same_stamps = "0" in self.shape and self.shape == other.shape
        same_times = ours[:1] == theirs[:1] or same_stamps
        return sorted(ours) == sorted(theirs) or (has_column and same_times)


def blocks(sheet: Sheet, known: Row) -> Iterator[tuple[Block, Iterator[RawRow]]]:
    """Yield each block with its rows, as the file is read. `known` is a row that is a header."""
    for block, group in groupby(_Splitter(known).split(sheet.scan()), itemgetter(0)):
        rows: Iterator[RawRow] = map(itemgetter(1), group)
        if sheet.separator == "\t":
            top = list(islice(rows, HEADER_WITHIN))
            rows = chain(top, rows)
            if aligned := lined_up(sheet, block.header, list(filled_rows(top))):
                block, rows = block._replace(header=aligned[0], aligned=True), aligned[1](rows)
        if block.number:
            yield block, rows


def rearranged(rows: Iterator[RawRow], theirs: Row, ours: Row, spills: bool) -> Iterator[RawRow]:
    """Return the rows with their cells moved from their headings to ours.

    With `spills`, further headings stay to the right.
    """
    if theirs.cells == ours.cells or (spills and theirs.cells[: len(ours.cells)] == ours.cells):
        return rows

    def keys(header: Row) -> Iterator[tuple[str, int]]:
        counts = Counter[str]()
        for name in map(plain, header.cells):
            counts[name] += 1
            yield name, counts[name]

    at, width = {key: place for place, key in enumerate(keys(theirs))}, len(theirs.cells)
    places = [at.get(key) for key in keys(ours)]
    places[0] = 0 if places[0] is None and 0 not in places else places[0]  # the times, renamed
    return (
        (row.line, [*("" if k is None else row.get(k) for k in places), *row.cells[width:]])
        for row in filled_rows(rows)
    )


def is_index(cell: Cell) -> bool:
    """Return whether a cell is a date, a time of day or a count."""
    return as_text(cell).isdecimal() or _is_time(cell)


def heads(text: Row, data: Row) -> bool:
    """Return whether a row of text is wide enough to be this one's header, and not a title."""
    return len(text.filled) >= max(len(data.filled) - 1, min(len(data.filled), 2))


def _words(text: str) -> str:
    return f" {' '.join(re.findall(_WORD, text.casefold()))} "


def _is_time(cell: Cell) -> bool:
    return bool(re.match(r"\d\d?:\d\d", as_text(cell))) or formats.is_date(cell)


def _shared(row: Row, header: Row) -> int:
    return len({*map(plain, row.filled)} & {*map(plain, header.filled)} - {""})


class _Splitter:
    def __init__(self, known: Row) -> None:
        self.known = known
        self.block = Block(int(not known.line), 0, "", Row(0, []), "")
        self.first: Cell | None = None
        """The first cell of the block's data."""

    def split(self, rows: Iterator[RawRow]) -> Iterator[tuple[Block, RawRow]]:
        texts: list[Row] = []
        last: RawRow = 0, []
        probe: int | None = None  # where the last row had a number
        lead, heading = 0, None
        for raw in rows:
            line, cells = raw
            # Nearly every row follows a row of data, and one look shows that it is data too.
            if (
                probe is not None
                and line == last[0] + 1
                and probe < len(cells)
                and lead < len(cells)
            ):
                cell = cells[probe]
                is_data = not isinstance(cell, str) or cell[:1] in _NUMBER_STARTS
                if is_data and cells[lead] != heading and line != self.known.line:
                    last = raw
                    yield self.block, raw
                    continue
            if (row := next(filled_rows([raw]), None)) is None:
                continue
            if self._is_text(row):
                texts.append(row)
                if len(texts) > HEADER_WITHIN and texts[0].line != self.known.line:
                    yield self.block, texts.pop(0)
                continue
            if texts or line > last[0] + 1:
                before = self.block
                above, below = self._begin(texts, row, last)
                yield from [(before, text) for text in above]
                yield from [(self.block, text) for text in below]
            texts, last = [], raw
            self.first = row.filled[0] if self.first is None else self.first
            header = self.block.header
            lead, heading = next(((k, c) for k, c in enumerate(header.cells) if c != ""), (0, None))
            probe = next((k for k, cell in enumerate(row.cells) if is_number(cell)), None)
            yield self.block, raw
        yield from [(self.block, text) for text in texts]

    def _is_text(self, row: Row) -> bool:
        filled = row.filled
        if row.line == self.known.line:
            return True
        for header in (self.known, self.block.header):  # these may have numbers for headings
            alike = header.filled[:1] == filled[:1] and not is_index(filled[0])
            if row.cells == header.cells or (alike and 2 * _shared(row, header) > len(filled)):
                return True
        if any(map(is_number, filled)):
            return False
        # A time with no value is data, but a title may hold a date.
        return not any(map(_is_time, filled)) or (
            len(filled) < len(self.block.header.filled or self.known.filled)
            and any(re.search(r"[^\W\d]{3,} +\w+ +[^\W\d]{3}", as_text(cell)) for cell in filled)
        )

    def _begin(self, texts: list[Row], data: Row, last: RawRow) -> tuple[list[Row], list[Row]]:
        """Begin a block if one does at `data`. Gives the texts that stay rows of old and new."""
        header = self._header(texts, data, last)
        if header is None and not self._starts_again(data, last):
            return texts, []
        titles = [text for text in texts if header is None or text.line < header.line]
        worded = [text for text in titles if any(map(plain, text.filled))]
        title = " ".join(as_text(cell) for text in worded for cell in text.filled)
        line = (worded[0] if worded else header or data).line
        shape = re.sub(r"\d+", "0", as_text(data.filled[0]))
        self.block = Block(self.block.number + 1, line, title, header or self.block.header, shape)
        self.first = None
        return [], texts[len(titles) + 1 :]

    def _header(self, texts: list[Row], data: Row, last: RawRow) -> Row | None:
        if any(text.line == self.known.line for text in texts):
            return self.known
        if self.block.number and self.first is None:
            return None
        current = self.block.header if self.block.number else self.known
        wide = [
            text
            for text in texts
            if (text.cells == current.cells or (len(text.filled) > 1 and heads(text, data)))
            and not UNKNOWN & {as_text(cell).lower() for cell in text.filled}
        ]
        best = max(wide, key=lambda text: (_shared(text, current), len(text.filled)), default=None)
        if best is None or _shared(best, current) or not self.block.number:
            return best
        # With no heading in common it may be a remark, so the data below must be others too.
        differs = len(last[1]) != len(data.cells) and best.line > last[0] + 1
        names_time = any(_TIME_WORD.search(plain(c)) and len(plain(c)) < 20 for c in best.filled)
        is_other = differs or names_time or self._starts_again(data, last)
        return best if is_other and len(best.filled) >= len(data.filled) else None

    def _starts_again(self, data: Row, last: RawRow) -> bool:
        first, previous = data.filled[0], next(filled_rows([last]), data).filled[0]
        return (
            first == self.first and first != previous and is_index(first) and len(data.filled) > 1
        )
