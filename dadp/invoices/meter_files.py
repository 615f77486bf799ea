"""One meter file, split into channels: what one meter measured of one carrier, in one direction.

A file has columns of times, of labels and of values. With a column for each party it has no
labels, and with a row for each party and time it has few values, so one pass reads either.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, count, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.inputs.tables.cells import (
    Cell,
    Numbers,
    RawRow,
    Row,
    Uncalculated,
    as_text,
    readings,
    stripped,
    without_unit,
)
from agents.inputs.tables.columns import Column, find_column
from agents.inputs.tables.sheets import sample
from agents.inputs.time.detection import TimeColumns, find_times, says_utc
from dadp.invoices.headings import Meaning, Meter, Names, meaning
from dadp.invoices.meter_times import IN_SETTINGS, Placed, Placer, by_number
from dadp.invoices.tariff import Clock, MeterSettings
from protocol.blind.barrier import Array
from protocol.errors import InputError

MADE_UP = re.compile(r"(?i)\bmade[ -]up\b")
"""Above a file's headings, these words mark its readings and every invoice from them."""
_PERIOD = re.compile("periods?|periode|perioden?nr|period(no|number|id|index)")
_NAME = re.compile(
    "(party|agent|participant|household|house|home|customer|member|meter|meteringpoint|site|zähler"
    "|zählpunkt|kunde|mpan|ean|nmi|)(name|id|no|nr|number|nummer|code|)"
)
_LABEL = re.compile("unit|units|uom|einheit|eenheid|direction|richtung|carrier")
_BATCH_CELLS, _EVIDENCE = 50_000, 200_000
"""Cells that are converted at a time, and the most that are searched for the decimal mark."""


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
    made_up: bool = False
    placements: dict[object, Placed] = field(default_factory=dict)
    """Most meters share their times, which are then worked out once."""

    def read(self, path: Path) -> list[Channel]:
        return list(_File(self, path).channels())


class _File:
    def __init__(self, reader: Reader, path: Path) -> None:
        self.reader, self.path = reader, path
        self.column = _with_whole_header(find_column(path, 1, reader.settings.dialect))
        self.headings = [as_text(cell) for cell in self.column.header.cells]
        self.top = [row for row in sample(self.column.rows()) if not self._is_header(row)]
        if not self.top or not self.column.header.line:
            raise InputError(f"{path}: it needs a row of headings, and readings below it.")
        above = (row for row in self.column.sheet.head if row.line < self.column.header.line)
        title = " ".join(as_text(cell) for row in above for cell in row.cells)
        reader.made_up |= bool(MADE_UP.search(title))
        stated = {meaning(word).unit for word in title.split()} - {None}
        self.general = Meaning(stated.pop() if len(stated) == 1 else None)
        self.period = next(iter(self._headed(_PERIOD)), None)
        self.name = self._name_column()
        self.owner = None if self.name is not None else reader.names.within(path.stem)
        self.values = {} if self.name is not None else self._party_columns()
        self.times = self._times()
        self.when = sorted(self.times.places) if self.times else [self.period or 0]
        others = [k for k in range(len(self.headings)) if k not in (*self.when, self.period)]
        others = [k for k in others if k not in self.values and k != self.name]
        self.labels = [k for k in others if self._is_label(k)]
        others = [k for k in others if k not in self.labels]
        if not self.values and (self.name is not None or self.owner):
            self.values = self._value_columns(others)
        elif self.values:
            reader.unused |= {self.headings[k]: None for k in others if self._has_numbers(k)}
        else:
            reader.unused |= dict.fromkeys(filter(None, map(self.headings.__getitem__, others)))
            reader.unused[path.name] = None

    def _is_header(self, row: Row) -> bool:
        return row.cells == self.column.header.cells

    def _headed(self, pattern: re.Pattern[str]) -> list[int]:
        named = enumerate(map(without_unit, self.headings))
        return [place for place, name in named if name and pattern.fullmatch(name)]

    def _texts(self, place: int) -> set[str]:
        return {as_text(row.get(place)) for row in self.top} - {""}

    def _has_numbers(self, place: int) -> bool:
        return any(readings(as_text(row.get(place))) for row in self.top)

    def _name_column(self) -> int | None:
        """One that holds parties' names; failing that, one that is headed as if it did."""
        whole = self.reader.names.whole
        headed = [k for k in self._headed(_NAME) if not whole(self.headings[k])]
        words = [k for k in range(min(len(self.headings), 12)) if not self._has_numbers(k)]
        holding = (k for k in headed + words if any(map(whole, self._texts(k))))
        if (place := next(holding, None)) is not None:
            return place
        named = any(map(self.reader.names.within, [self.path.stem, *self.headings[:12]]))
        return None if named else next(iter(headed), None)

    def _party_columns(self) -> dict[int, tuple[Meter | None, Meaning]]:
        """In a party's own file, `solar` or `grid` is a heading and not that other party."""
        found = {k: self.reader.names.within(text) for k, text in enumerate(self.headings)}
        own = {k: each for k, each in found.items() if each and k != self.period}
        if self.owner and any(meaning(text).energy for text in self.headings):
            meters = {
                meter for k, (meter, _) in own.items() if not meaning(self.headings[k]).energy
            }
            own = own if self.owner[0] in meters else {}
        return dict(own)

    def _times(self) -> TimeColumns | None:
        """None where the column `period` counts the market's periods."""
        reader, rows = self.reader, self.top
        if (name := self.name) is not None:  # its first rows may all have one time
            one = self.top[-1].get(name)
            own = (
                r for r in self.column.rows() if len(r[1]) > name and stripped(r[1][name]) == one
            )
            rows = sample(own)
        # Times are sought only among the other columns, so that a party may be called `day`.
        taken = {*self.values, self.name}
        width = 1 + max(set(range(len(self.headings))) - taken, default=0)

        def without(cells: Sequence[Cell]) -> list[Cell]:
            return ["" if k in taken else cell for k, cell in enumerate(cells[:width])]

        zone = reader.settings.zone
        utc = says_utc(str(zone)) if zone else True if reader.clock.start else None
        rows = [Row(row.line, without(row.cells)) for row in rows]
        times = find_times(without(self.headings), rows, -1, utc)
        placed = reader.clock.start or reader.settings.start
        if times and (self.period in (None, *times.places) or (placed and times.date)):
            return times
        if self.period is None:
            raise InputError(
                f"{self.path}: no column tells when a reading was taken. Add `period`, or a time."
            )
        return None

    def _is_label(self, place: int) -> bool:
        if _LABEL.fullmatch(without_unit(self.headings[place])):
            return True
        said = [] if self._has_numbers(place) else list(map(meaning, self._texts(place)))
        return any(each.unit or each.direction or each.carrier for each in said)

    def _value_columns(self, places: list[int]) -> dict[int, tuple[Meter | None, Meaning]]:
        said = {k: meaning(self.headings[k]) for k in places}
        usable = [k for k in places if not said[k].foreign]
        chosen = [k for k in usable if said[k].energy and not self._is_text(k)]
        numeric = [k for k in usable if self._has_numbers(k)]
        if not chosen and len(numeric) != 1:
            listed = ", ".join(f"`{text}`" for text in self.headings[:12])
            raise InputError(
                f"{self.path}: which of {listed} holds the readings is not clear. Head it with a "
                "unit that dadp knows, as in `energy (kWh)`."
            )
        return {k: (None, said[k]) for k in chosen or numeric}

    def _is_text(self, place: int) -> bool:
        return len(self._texts(place) - {"-"}) > 0 and not self._has_numbers(place)

    def channels(self) -> Iterator[Channel]:
        if not self.values:
            return
        tagged = [*self.labels, *([] if self.name is None else [self.name])]
        stamps, tags, stamp_of, tag_of, table = self._scan(tagged)
        order = np.argsort(tag_of, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(tag_of[order])) + 1)
        for tag, rows in zip(tags, groups, strict=True):
            cells = dict(zip(tagged, map(as_text, map(stripped, tag)), strict=True))
            meter, general = self.owner or (None, Meaning())
            if self.name is not None and not (meter := self.reader.names.whole(cells[self.name])):
                if cells[self.name] not in ("", self.headings[self.name]):
                    self.reader.unused[cells[self.name]] = None
                continue
            for place in self.labels:
                general = meaning(f"[{cells[place]}]").over(general)
            if (blank := np.asarray(np.isnan(table[rows]).all(axis=1))).all():
                continue
            placed = self._placed(stamps, stamp_of[rows], blank)
            for column, (place, (own, said)) in enumerate(self.values.items()):
                if (said := said.over(general).over(self.general)).foreign:
                    labels = [self.headings[place], *(cells[k] for k in self.labels)]
                    self.reader.unused[" ".join(labels)] = None
                elif len(placed.rows) and (own := own or meter):
                    yield Channel(own, said, self.path, placed, table[rows[placed.rows], column])

    def _placed(
        self, stamps: list[tuple[Cell, ...]], ids: NDArray[np.intp], blank: NDArray[np.bool_]
    ) -> Placed:
        reader, own = self.reader, list(map(stamps.__getitem__, ids.tolist()))
        above = [row.cells for row in self.column.sheet.head if row.line < self.column.header.line]
        key = self.times, self.general, repr(above), tuple(own), blank.tobytes()
        if key not in reader.placements and not self.times:
            reader.placements[key] = by_number([stamp[0] for stamp in own])
        elif key not in reader.placements and self.times:
            rows: list[list[Cell]] = []
            for stamp, is_blank in zip(own, blank.tolist(), strict=True):
                rows.append([*[""] * (self.when[-1] + 1), "" if is_blank else "0"])
                for place, cell in zip(self.when, stamp, strict=True):
                    rows[-1][place] = cell
            given = reader.settings, reader.clock, reader.periods, reader.notes
            placer = Placer(self.column, self.times, self.top[0], *given)
            reader.placements[key] = placer.place(rows)
        return reader.placements[key]

    def _scan(
        self, tagged: list[int]
    ) -> tuple[
        list[tuple[Cell, ...]], list[tuple[Cell, ...]], NDArray[np.intp], NDArray[np.intp], Array
    ]:
        """The distinct times and labels, which of them each row has, and the rows' values."""
        places, width = list(self.values), len(self.headings)
        cells = (cells[k] for _, cells in self.column.rows() for k in places if k < len(cells))
        dialect, sheet = self.reader.settings.dialect, self.column.sheet
        numbers = Numbers(islice(cells, _EVIDENCE), sheet.separator, dialect.decimal)

        @lru_cache(2**16)
        def number(cell: Cell) -> float:
            try:
                return numbers.read(stripped(cell))
            except ValueError:  # `n/a` is a gap, but `1.2.3` or an unclear `1,234` is a fault
                if isinstance(cell, Uncalculated) or re.search(r"\d", as_text(cell)):
                    raise
                return math.nan

        stamps, tags = (defaultdict[tuple[Cell, ...], int](count().__next__) for _ in range(2))
        stamp_of, tag_of, table, rows = [], [], [], self.column.rows()
        while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
            own = [cells if len(cells) == width else self._fitted(k, cells) for k, cells in batch]
            try:
                flat = list(map(number, chain.from_iterable(_picked(own, places))))
            except ValueError:
                own = [self._checked(row, number) for row in batch]
                flat = list(map(number, chain.from_iterable(_picked(own, places))))
            table.append(np.array(flat).reshape(len(own), -1))
            stamp_of.append(np.array(list(map(stamps.__getitem__, _picked(own, self.when)))))
            tag_of.append(np.array(list(map(tags.__getitem__, _picked(own, tagged)))))
        whole = np.concatenate(stamp_of), np.concatenate(tag_of), np.concatenate(table)
        return list(stamps), list(tags), *whole

    def _fitted(self, line: int, cells: list[Cell]) -> list[Cell]:
        width = len(self.headings)
        if any(stripped(cell) != "" for cell in cells[width:]):
            raise InputError(
                f"{self.path}, row {line}: it has more cells than the header. Quote decimal commas."
            )
        return [*cells, *[""] * width][:width]

    def _checked(self, row: RawRow, number: Callable[[Cell], float]) -> list[Cell]:
        """A row of headings may come again, and a last one may count the rows."""
        cells = self._fitted(*row)
        if not any(re.search(r"\d", as_text(cells[place])) for place in self.when):
            return [""] * len(cells)
        for place in self.values:
            try:
                number(cells[place])
            except ValueError as error:
                text = str(error).replace("point or comma", f"point or comma, {IN_SETTINGS}")
                where = f"{self.path}, row {row[0]}, {self.headings[place]!r}"
                raise InputError(f"{where}: {text}") from None
        return cells


def _picked(rows: list[list[Cell]], places: list[int]) -> Iterator[tuple[Cell, ...]]:
    if len(places) > 1:
        return map(itemgetter(*places), rows)
    return zip(map(itemgetter(*places), rows)) if places else (() for _ in rows)


def _with_whole_header(column: Column) -> Column:
    """A row of units or directions belongs to the names above it, which may span columns."""
    header, head = column.header, column.sheet.head
    while above := [row for row in head if row.line < header.line]:
        upper, texts = above[-1], [as_text(cell) for cell in header.cells]
        said = [meaning(text) for text in texts[1:] if text]
        named = sum(cell != "" for cell in upper.cells[1:])
        alike = len(set(said)) < len(said) or "" in texts or len(said) == named
        only_units = all(e.energy and not e.unknown for e in said)
        if not (named and only_units and alike and len(upper.cells) >= len(texts) - 1):
            break
        name, cells = "", list[Cell]()
        for place, text in enumerate(texts):
            name = as_text(upper.get(place)) or (name if place > 1 else "")
            cells.append(f"{name} {text}".strip() if place or not text else text)
        if texts[0] and upper.cells[0] != "" and not _tells_when(texts[0]):
            cells[0] = f"{as_text(upper.cells[0])} ({texts[0]})"
        header = Row(upper.line, cells)
    return column._replace(header=Row(column.header.line, header.cells))


def _tells_when(heading: str) -> bool:
    return bool(re.search("period|time|date|zeit", heading.lower()))
