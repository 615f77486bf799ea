"""One meter file, split into channels: what one meter measured of one carrier, in one direction.

With a column for each party a file has no labels, and with a row for each party and time it has
few columns of readings. So one pass over labels and readings takes either.
"""

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, count, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from dadp.invoices.headings import Meaning, Meter, Names, meaning
from dadp.invoices.meter_columns import MADE_UP, Layout
from dadp.invoices.meter_times import IN_SETTINGS, Placed, Placer, by_number
from dadp.invoices.tariff import Clock, MeterSettings
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.tables.cells import Cell, Numbers, RawRow, Uncalculated, as_text, stripped
from dadp_io.tables.wide import Slots

_BATCH_CELLS, _EVIDENCE = 50_000, 200_000
"""Cells that are converted at a time, and the most that are searched for the decimal mark."""
_Cells = tuple[Cell, ...]


class Channel(NamedTuple):
    meter: Meter
    said: Meaning
    path: Path
    placed: Placed
    values: Array
    """One for each of the placed rows; NaN where the file has none."""


@dataclass
class Reader:
    names: Names
    settings: MeterSettings
    clock: Clock
    periods: range
    notes: list[str]
    unused: dict[str, None] = field(default_factory=dict)
    """Headings and names that belong to no party, or to nothing that is billed."""
    unclear: dict[Meter, str] = field(default_factory=dict)
    """A meter's readings that were passed over because their words are not known."""
    made_up: bool = False
    placements: dict[bytes, Placed] = field(default_factory=dict)
    """Most meters share their times, which are then worked out once."""

    def read(self, path: Path) -> Iterator[Channel]:
        clocked = bool(self.clock.start or self.settings.start)
        layout = Layout(path, self.names, self.settings, clocked)
        self.made_up |= bool(MADE_UP.search(layout.title))
        self.unused |= dict.fromkeys(layout.unused)
        if not layout.values:
            return
        tagged = [*layout.labels, *([] if layout.name is None else [layout.name])]
        for tag, stamps, table in _Scan(layout, self.settings).groups(tagged):
            cells = dict(zip(tagged, map(as_text, map(stripped, tag)), strict=True))
            meter, general = layout.owner or (None, Meaning())
            blank = np.asarray(np.isnan(table).all(axis=1))
            if layout.name is not None and not (meter := self.names.whole(cells[layout.name])):
                self.unused |= {} if blank.all() else {cells[layout.name] or "(no name)": None}
                continue
            for place in layout.labels:
                general = meaning(f"[{cells[place]}]").over(general)
            shared, first = None, 0
            for places, own, said, slots in layout.values:
                part, first = table[:, first : first + len(places)], first + len(places)
                if (said := said.over(general).over(layout.general)).foreign:
                    labels = [layout.headings[places[0]], *(cells[k] for k in layout.labels)]
                    self.unused[" ".join(labels)] = None
                    if said.unknown and (own := own or meter):
                        self.unclear[own] = " ".join(labels)
                    continue
                if slots:
                    placed = self._placed(layout, stamps, np.sign(np.abs(part)), slots)
                else:
                    marks = np.where(blank, np.nan, 1.0)[:, None]
                    placed = shared = shared or self._placed(layout, stamps, marks, None)
                columns = 0 if placed.columns is None else np.searchsorted(places, placed.columns)
                if len(placed.rows) and (own := own or meter):
                    yield Channel(own, said, path, placed, part[placed.rows, columns])

    def _placed(
        self, layout: Layout, stamps: list[_Cells], marks: Array, slots: Slots | None
    ) -> Placed:
        """`marks` stand for the readings: NaN, 0 or 1."""
        times = layout.times and layout.times._replace(slots=slots)
        whole = repr(times), layout.title, stamps, marks.tobytes()
        key = hashlib.sha256(msgspec.msgpack.encode(whole, enc_hook=str)).digest()
        if key in self.placements:
            return self.placements[key]
        if not times:
            return self.placements.setdefault(key, by_number([stamp[0] for stamp in stamps]))
        places = [*layout.when, *(slots.places if slots else [layout.when[-1] + 1])]
        rows: list[list[Cell]] = [[""] * (max(places) + 1) for _ in stamps]
        for row, stamp, own in zip(rows, stamps, marks.tolist(), strict=True):
            shown = ("" if math.isnan(mark) else mark for mark in own)
            for place, cell in zip(places, (*stamp, *shown), strict=True):
                row[place] = cell
        given = self.settings, self.clock, self.periods, self.notes
        placer = Placer(layout.column, times, layout.top[0], *given)
        return self.placements.setdefault(key, placer.place(rows))


class _Scan:
    """The one pass over a file's rows."""

    def __init__(self, layout: Layout, settings: MeterSettings) -> None:
        self.layout, self.width = layout, len(layout.headings)
        self.places = [place for each in layout.values for place in each.places]
        cells = (row[k] for _, row in layout.column.rows() for k in self.places if k < len(row))
        marks = layout.column.sheet.separator, settings.dialect.decimal
        self.number = _number_reader(Numbers(islice(cells, _EVIDENCE), *marks))

    def groups(self, tagged: list[int]) -> Iterator[tuple[_Cells, list[_Cells], Array]]:
        """For each set of labels in these columns: it, and its rows' times and readings."""
        stamps, tags = (defaultdict[_Cells, int](count().__next__) for _ in range(2))
        batches, rows = [], self.layout.column.rows()
        while batch := list(islice(rows, _BATCH_CELLS // self.width + 1)):
            own = [row if len(row) == self.width else self._fitted(k, row) for k, row in batch]
            try:
                numbers = self._numbers(own)
            except ValueError:
                numbers = self._numbers(own := list(map(self._checked, batch)))
            stamp_of = list(map(stamps.__getitem__, _picked(own, self.layout.when)))
            tag_of = list(map(tags.__getitem__, _picked(own, tagged)))
            batches.append((np.array(stamp_of), np.array(tag_of), numbers))
        when, whose, table = map(np.concatenate, zip(*batches, strict=True))
        del batches
        order, distinct = np.argsort(whose, kind="stable"), list(stamps)
        groups = np.split(order, np.flatnonzero(np.diff(whose[order])) + 1)
        for tag, group in zip(tags, groups, strict=True):
            yield tag, list(map(distinct.__getitem__, when[group].tolist())), table[group]

    def _numbers(self, rows: list[list[Cell]]) -> Array:
        cells = chain.from_iterable(_picked(rows, self.places))
        return np.array(list(map(self.number, cells))).reshape(len(rows), -1)

    def _fitted(self, line: int, cells: list[Cell]) -> list[Cell]:
        if any(stripped(cell) != "" for cell in cells[self.width :]):
            raise InputError(
                f"{self.layout.path}, row {line}: it has more cells than the header. Quote "
                "decimal commas."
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
                text = str(error).replace("point or comma", f"point or comma, {IN_SETTINGS}")
                where = f"{layout.path}, row {row[0]}, {layout.headings[place]!r}"
                raise InputError(f"{where}: {text}") from None
        return cells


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


def _picked(rows: list[list[Cell]], places: list[int]) -> Iterator[_Cells]:
    if len(places) > 1:
        return map(itemgetter(*places), rows)
    return zip(map(itemgetter(*places), rows)) if places else (() for _ in rows)
