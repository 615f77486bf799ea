"""The pass over a meter file's rows, which groups its readings by their labels."""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, count, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.meter_columns import Layout, Values
from dadp.invoices.meter_keys import IN_SETTINGS
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.series.request import Request
from dadp_io.tables.cells import (
    Cell,
    Numbers,
    RawRow,
    Uncalculated,
    as_text,
    is_number,
    readings,
    stripped,
)
from dadp_io.time.formats import is_date

_BATCH_CELLS, _EVIDENCE = 2_000, 200_000
"""Cells that are converted at a time, and the most that are searched for the decimal mark."""
REPEATED = 0.3
"""Where this share of the rows repeats a time, a label is sought that tells them apart."""
MOST_LABELS = 12
"""A column with more texts than this for one meter holds remarks."""
TABLE = -1
"""In place of a column of labels: the table that a row is in."""
Cells = tuple[Cell, ...]


class _Rows(NamedTuple):
    """A file's rows, with their times and labels as places among the distinct ones."""

    stamps: list[Cells]
    when: NDArray[np.intp]
    tags: list[Cells]
    whose: NDArray[np.intp]
    table: Array

    @property
    def repeats(self) -> int:
        """Return how many rows have the time and the labels of an earlier one."""
        return int((np.diff(np.sort(self.whose * len(self.stamps) + self.when)) == 0).sum())

    def by(self, kept: list[int]) -> "_Rows":
        """Return the same rows with only some of their labels, given by their order."""
        tags = _numbering()
        merged = np.array([tags[tuple(tag[k] for k in kept)] for tag in self.tags])
        return self._replace(tags=list(tags), whose=merged[self.whose])

    def changing(self, label: int, group: NDArray[np.intp]) -> dict[str, NDArray[np.bool_]]:
        """Return which of some rows have each text of one label, if it changes between words."""
        whose, texts = self.whose[group], defaultdict[str, list[int]](list)
        for tag in np.unique(whose[~np.isnan(self.table[group]).all(axis=1)]).tolist():
            texts[as_text(stripped(self.tags[tag][label]))].append(tag)
        are_words = not any(is_number(text) or is_date(text) for text in islice(texts, MOST_LABELS))
        if not (1 < len(texts) <= MOST_LABELS and are_words):
            return {}
        return {text: np.isin(whose, tags) for text, tags in texts.items()}


class Group(NamedTuple):
    """The rows that have one set of labels."""

    tag: Cells
    stamps: list[Cells]
    table: Array
    changing: dict[int, dict[str, NDArray[np.bool_]]]
    """By the place of each further column of labels, the rows that have each of its texts."""


class Scan:
    """The pass over a file's rows. It is made again only if several tables repeat their times."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.width = layout, len(layout.headings)
        clear = [e for e in layout.values if not e.is_vague or layout.is_named(e.places[0])]
        self.places = [place for each in clear or layout.values for place in each.places]
        self.others = sorted({each.places[0] for each in layout.values} - {*self.places})
        """Columns that may hold anything, so that a cell in them is never a fault."""
        self.order = {place: k for k, place in enumerate([*self.places, *self.others])}
        self.stamps: list[Cells] = []
        """Each time that some row has, once `groups` has found them."""
        cells = (row[k] for _, row in layout.column.rows() for k in self.places if k < len(row))
        marks = layout.column.sheet.separator, request.dialect.decimal
        self.number = _number_reader(Numbers(islice(cells, _EVIDENCE), *marks))

    def columns_of(self, values: Values) -> slice:
        """Return where some readings lie in the tables that `groups` gives."""
        first = self.order[values.places[0]]
        return slice(first, first + len(values.places))

    def groups(self) -> tuple[list[int], Iterator[Group]]:
        """Return the columns of labels that tell meters or channels apart, and the rows of each."""
        layout = self.layout
        tagged = [*layout.labels, *([] if layout.name is None else [layout.name])]
        spare = [place for place in layout.spare if [place] != self.places]
        places = [*tagged, *spare]
        fine = self._rows(places)
        rows = fine.by(list(range(len(tagged))))
        for place in [*spare, TABLE] if len(layout.column.blocks) > 1 else spare:
            if rows.repeats < REPEATED * len(rows.when):
                break
            if place == TABLE:
                places = [*places, place]
                fine = self._rows(places)
            finer = fine.by([places.index(k) for k in (*tagged, place)])
            if rows.repeats - finer.repeats >= REPEATED / 2 * len(rows.when):
                tagged, rows = [*tagged, place], finer
        self.stamps = rows.stamps
        further = {place: places.index(place) for place in spare if place not in tagged}

        def group(tag: Cells, own: NDArray[np.intp]) -> Group:
            stamps = list(map(rows.stamps.__getitem__, rows.when[own].tolist()))
            changing = {k: by for k, label in further.items() if (by := fine.changing(label, own))}
            return Group(tag, stamps, rows.table[own], changing)

        order = np.argsort(rows.whose, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(rows.whose[order])) + 1)
        return tagged, map(group, rows.tags, groups)

    def _rows(self, tagged: list[int]) -> _Rows:
        stamps, tags = _numbering(), _numbering()
        batches, rows = [], self.layout.column.rows()
        tables = sorted(self.layout.column.blocks.values()) if TABLE in tagged else []
        while batch := list(islice(rows, _BATCH_CELLS // self.width + 1)):
            own = [row if len(row) == self.width else self._fitted(k, row) for k, row in batch]
            try:
                numbers = self._numbers(own)
            except ValueError:
                own = list(map(self._checked, batch))
                numbers = self._numbers(own)
            if self.others:
                cells = chain.from_iterable(_picked(own, self.others))
                more = np.array(list(map(self._any_number, cells))).reshape(len(own), -1)
                numbers = np.hstack([numbers, more])
            if tables:
                at = (bisect_right(tables, line, key=lambda table: table.line) for line, _ in batch)
                own = [[*row, str(tables[k - 1].number)] for row, k in zip(own, at, strict=True)]
            stamp_of = list(map(stamps.__getitem__, _picked(own, self.layout.when)))
            tag_of = list(map(tags.__getitem__, _picked(own, tagged)))
            batches.append((np.array(stamp_of), np.array(tag_of), numbers))
        when, whose, table = map(np.concatenate, zip(*batches, strict=True))
        return _Rows(list(stamps), when, list(tags), whose, table)

    def _any_number(self, cell: Cell) -> float:
        try:
            return self.number(cell)
        except ValueError:
            return min(readings(as_text(stripped(cell))).values(), default=math.nan)

    def _numbers(self, rows: list[list[Cell]]) -> Array:
        cells = chain.from_iterable(_picked(rows, self.places))
        return np.array(list(map(self.number, cells))).reshape(len(rows), -1)

    def _fitted(self, line: int, cells: list[Cell]) -> list[Cell]:
        if any(stripped(cell) != "" for cell in cells[self.width :]):
            raise InputError(
                f"{self.layout.path}, row {line}: it has more cells than the header. Quote "
                "decimal commas.",
                code="too-wide",
            )
        return [*cells, *[""] * self.width][: self.width]

    def _checked(self, row: RawRow) -> list[Cell]:
        """A row with no time is passed over: it may be a heading, or count the others."""
        cells, layout = self._fitted(*row), self.layout
        if not any(re.search(r"\d", as_text(cells[place])) for place in layout.when):
            return [""] * len(cells)
        for place in self.places:
            try:
                self.number(cells[place])
            except ValueError as error:
                text = str(error)
                if len(readings(as_text(stripped(cells[place])))) > 1:
                    text += f" That key goes {IN_SETTINGS}."
                where = f"{layout.path}, row {row[0]}, {layout.headings[place]!r}"
                raise InputError(f"{where}: {text}", code="no-number") from None
        return cells


def _numbering() -> defaultdict[Cells, int]:
    """Return a dictionary that gives each new key the next number from 0."""
    return defaultdict(count().__next__)


def _number_reader(numbers: Numbers) -> Callable[[Cell], float]:
    @lru_cache(2**16)
    def number(cell: Cell) -> float:
        try:
            return numbers.read(stripped(cell))
        except ValueError:  # `n/a` is a gap, but `1.2.3` or an unclear `1,234` is a fault
            if isinstance(cell, Uncalculated) or re.search(r"\d", as_text(cell)):
                raise
            return math.nan

    return number


def _picked(rows: list[list[Cell]], places: list[int]) -> Iterator[Cells]:
    if len(places) > 1:
        return map(itemgetter(*places), rows)
    return zip(map(itemgetter(*places), rows)) if places else (() for _ in rows)
