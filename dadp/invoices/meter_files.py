"""One meter file, split into channels: what one meter measured of one carrier, in one direction.

With a column for each party a file has no labels, and with a row for each party and time it has
few columns of readings. So one pass over labels and readings takes either.
"""

import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from dadp.invoices.channels import Channel, RowLabels
from dadp.invoices.clock import Clock
from dadp.invoices.findings import OWNERLESS, Findings
from dadp.invoices.headings import Meaning, Meter, Names, meaning, title_meaning
from dadp.invoices.meter_columns import MADE_UP, Layout, Values, first_table
from dadp.invoices.meter_keys import SELECTORS, Entry, MeterSettings
from dadp.invoices.meter_rows import TABLE, Cells, Group, Scan
from dadp.invoices.meter_times import Placed, by_number, by_time
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.notes import Note, warning
from dadp_io.series.request import Horizon, Request
from dadp_io.series.timing import prefers_utc
from dadp_io.tables.blocks import Block
from dadp_io.tables.cells import (
    Cell,
    as_text,
    is_number,
    plain,
    stripped,
)
from dadp_io.tables.columns import MOST_NAMED, Column
from dadp_io.tables.sheets import sample
from dadp_io.tables.wide import Slots
from dadp_io.units import MEASURES
from protocol.terms import Carrier

DESCRIPTION_ROWS = 12
"""A table without times that has no more rows of numbers describes the account or the meter."""


class _Labels(NamedTuple):
    """What the labels of some rows say."""

    texts: list[str]
    said: Meaning
    unclear: bool
    table: str


@dataclass
class Reader:
    """Reads meter files into channels, and keeps what the files of one settlement share."""

    names: Names
    settings: MeterSettings
    clock: Clock
    periods: range
    findings: Findings
    knows_parties: bool = True
    """False if their names are guesses, so that advice must name the files instead."""
    made_up: bool = False
    placements: dict[bytes, Placed] = field(default_factory=dict)
    """Most meters share their times, which are then worked out once."""
    used_entries: set[int] = field(default_factory=set)
    files: dict[tuple[str, str], Path] = field(default_factory=dict)
    """The first file in which each party has each name of a channel."""

    def read(self, path: Path, carrier: Carrier) -> Iterator[Channel]:
        """Read every table of a file. Readings that name no carrier are of this one."""
        request = self.settings.request(path)
        self.used_entries |= {id(each) for each in self.settings.files if path.name in each["name"]}
        main = first_table(request)
        yield from self._table(main, request, carrier)
        others: dict[str, Block] = {}
        for block in list(main.passed.values()):
            others.setdefault(repr(block.headings), block)
        if len(others) > MOST_NAMED:
            raise InputError(
                f"{path}: it has over {MOST_NAMED} tables with different headings. Split it into "
                "a folder.",
                code="several-tables",
            )
        own = {repr(block.headings) for block in main.blocks.values()}
        for headings, block in others.items():
            name, table = f"{path.name}, table {block.label}", first_table(request, block.number)
            if headings in own or len(list(islice(table.rows(), 2))) < 2:
                self.findings.leave_out(name, "a single row is a description or a total")
                continue
            try:
                yield from self._table(table, request, carrier)
            except InputError as error:
                if error.code not in ("no-times", "no-readings", "unreadable-time"):
                    raise
                rows = sum(any(map(is_number, row.cells)) for row in sample(table.rows()))
                doubt: Entry | None = {} if rows > DESCRIPTION_ROWS else None
                self.findings.leave_out(name, "it has no readings over time", doubt)

    def unused_entries(self) -> Iterator[Note]:
        """Warn of the tariff's entries that no file has matched."""
        for kind, entries in (("file", self.settings.files), ("column", self.settings.columns)):
            for number, entry in enumerate(entries, 1):
                if id(entry) not in self.used_entries:
                    text = f"[[meters.{kind}]] number {number} matches nothing. Check its spelling"
                    yield warning("unused-entry", text)

    def _horizon(self, request: Request) -> Horizon:
        start = self.settings.start or self.clock.start
        if start and not start.tzinfo:
            start = start.replace(tzinfo=request.zone)
        hours, periods = self.clock.hours or 0.0, self.periods
        return Horizon(hours, periods[-1], start, periods[0], billed=True, metered=True)

    def _table(self, column: Column, request: Request, carrier: Carrier) -> Iterator[Channel]:
        horizon = self._horizon(request)
        utc = prefers_utc(request, horizon)
        layout = Layout(column, self.names, self.settings, request, utc, bool(horizon.start))
        self.made_up |= bool(MADE_UP.search(layout.title))
        self._account_for(layout)
        if not layout.values:
            return
        scan = Scan(layout, request)
        tagged, groups = scan.groups()
        columns = [each for each in layout.values if each.places[0] not in tagged]
        for group in groups:
            cells = dict(zip(tagged, map(as_text, map(stripped, group.tag)), strict=True))
            meter = layout.owner[0] if layout.owner else None
            if layout.name is not None:
                meter = self.names.whole(cells[layout.name])
                if not meter:
                    if not np.isnan(group.table).all():
                        self.findings.leave_out(cells[layout.name] or "(no name)", OWNERLESS, {})
                    continue
            labels = _labels(layout, cells)
            yield from self._group(scan, request, group, columns, labels, meter, carrier)

    def _group(
        self,
        scan: Scan,
        request: Request,
        group: Group,
        columns: list[Values],
        labels: _Labels,
        meter: Meter | None,
        carrier: Carrier,
    ) -> Iterator[Channel]:
        """Yield a channel for each column of readings, in the rows that have one set of labels."""
        layout = scan.layout
        has_clear = any(not each.is_vague for each in columns)
        blank = np.asarray(np.isnan(group.table).all(axis=1))
        shared = None  # the rows' times, which all columns share unless they are parts of a day
        for values in columns:
            part, owner = group.table[:, scan.columns_of(values)], values.meter or meter
            is_empty_remarks = values.is_vague and has_clear and np.isnan(part).all()
            if is_empty_remarks or not owner:
                continue
            channel = self._channel(layout, values, labels, owner, carrier)
            if not channel:
                continue
            if values.slots:
                marks = np.sign(np.abs(part))
                placed = self._placed(layout, request, group.stamps, marks, values.slots)
            else:
                placed = shared = shared or self._rows_placed(scan, request, group.stamps, blank)
            if not (placed and len(placed.rows)):
                continue
            if placed.columns is None:
                own = part[placed.rows, 0]
            else:
                own = part[placed.rows, np.searchsorted(values.places, placed.columns)]
            beside_others = channel.is_vague and has_clear
            channel = channel._replace(placed=placed, values=own, beside_others=beside_others)
            for place, rows in group.changing.items():
                own_rows = {text: chosen[placed.rows] for text, chosen in rows.items()}
                row_labels = RowLabels(layout.headings[place], own_rows)
                channel = self._labelled(layout, channel, row_labels)
            yield channel

    def _labelled(self, layout: Layout, channel: Channel, labels: RowLabels) -> Channel:
        """Turn or drop the rows whose label the tariff gives a direction, or keep the labels."""
        place, party = channel.column[1], channel.meter.party
        named = {plain(entry["label"]) for entry, _ in layout.entries if "label" in entry}
        ways = {
            text: self._told(layout, place, [text], party).get("direction")
            for text in labels.rows
            if plain(text) in named
        }
        if not any(ways.values()):
            return channel._replace(row_labels=(*channel.row_labels, labels))
        values, said = channel.values.copy(), channel.said
        usual, other = ("export", "import") if said.direction == "export" else ("import", "export")
        for text, way in ways.items():
            if way == "ignore":
                values[labels.rows[text]] = math.nan
            elif way == other:
                values[labels.rows[text]] *= -1
        if other in ways.values():
            said = said._replace(direction="net" if usual == "import" else "net export")
        elif usual in ways.values():
            said = said._replace(direction=usual)
        return channel._replace(values=values, said=said)

    def _account_for(self, layout: Layout) -> None:
        """Name the columns that are not even read."""
        unowned = [(place, OWNERLESS, True) for place in layout.ownerless]
        for place, reason, doubt in [*layout.left_out, *unowned]:
            selector = {"heading": _heading_key(layout, place)}
            if self._told(layout, place, [], None).get("direction") == "ignore":
                reason, doubt = "the tariff says to ignore it", False
            name = layout.headings[place] or f"column {place + 1}"
            self.findings.leave_out(name, reason, selector if doubt else None)
        if not layout.values:
            self.findings.leave_out(layout.path.name, OWNERLESS, doubt={})

    def _told(self, layout: Layout, place: int, labels: list[str], party: str | None) -> Entry:
        """The keys of the entries that select a channel. A later one wins."""
        told: dict[str, Any] = {}
        own = {plain(" ".join(labels)), *map(plain, labels)}
        for entry, places in layout.entries:
            is_partys = (
                party is None or not self.knows_parties or party in entry.get("party", [party])
            )
            is_labelled = "label" not in entry or plain(entry["label"]) in own
            if is_partys and is_labelled and (places is None or place in places):
                if party is None and places is None:
                    continue  # only its heading names a column that is no party's
                told |= {key: value for key, value in entry.items() if key not in SELECTORS}
                self.used_entries.add(id(entry))
        return told

    def _channel(
        self, layout: Layout, values: Values, labels: _Labels, meter: Meter, carrier: Carrier
    ) -> Channel | None:
        """A channel as its words describe it, still without rows, or None if it is left out."""
        name = " ".join([values.heading, *labels.texts]).strip()
        own = self._told(layout, values.places[0], labels.texts, meter.party)
        selector = self._selector(layout, values, labels, meter.party, name)
        said = values.said.over(labels.said).over(layout.owner[1] if layout.owner else Meaning())
        if labels.said.direction:
            said = said._replace(
                direction=labels.said.direction, behind_meter=labels.said.behind_meter
            )
        if labels.said.unknown:
            said = said._replace(unknown=f"{values.said.unknown} {labels.said.unknown}".strip())
        if own.get("direction") == "ignore":
            self.findings.leave_out(name, "the tariff says to ignore it")
            return None
        if said.foreign and "direction" not in own:
            reason = "its words or its unit are not those of billed energy"
            doubt = bool(values.said.unit and not labels.said.foreign)
            self.findings.leave_out(name, reason, selector if doubt else None)
            return None
        stated = MEASURES.get(own.get("unit", "")) or said.unit or layout.general.unit
        direction = own.get("direction", said.direction)
        if own.get("positive") == "export" and direction in ("net", "net export"):
            direction = "net export"
        said = said._replace(
            unit=stated or MEASURES.get(layout.keys.get("unit", "")),
            direction=direction,
            carrier=said.carrier or carrier,
            odd_unit=said.odd_unit and "unit" not in own,
        )
        return Channel(
            meter,
            said,
            layout.path,
            name,
            (layout.column.header.line, values.places[0], labels.table),
            selector,
            told={**layout.keys, **own},
            title=layout.general,
            states_unit=bool(values.said.unit),
            unclear_label=labels.unclear and "direction" not in own,
            is_vague=values.is_vague and "direction" not in own,
        )

    def _selector(
        self, layout: Layout, values: Values, labels: _Labels, party: str, name: str
    ) -> Entry:
        selector: dict[str, Any] = {}
        if values.heading or not values.slots:
            key = values.heading if values.slots else _heading_key(layout, values.places[0])
            selector["heading"] = key
        if labels.texts:
            selector["label"] = " ".join(labels.texts)
        if self.knows_parties:
            selector["party"] = party
        if (
            self.files.setdefault((party, name), layout.path) != layout.path
            or not self.knows_parties
        ):
            selector["file"] = layout.path.name
        return selector

    def _rows_placed(
        self, scan: Scan, request: Request, stamps: list[Cells], blank: NDArray[np.bool_]
    ) -> Placed | None:
        """Rows that begin late are stamped at their ends only if those of the whole table are."""
        layout, marks = scan.layout, np.where(blank, np.nan, 1.0)[:, None]
        placed = self._placed(layout, request, stamps, marks, None)
        if placed and placed.guessed_stamps == "end" and len(scan.stamps) > len(stamps):
            whole = self._placed(layout, request, scan.stamps, np.ones((len(scan.stamps), 1)), None)
            if whole and whole.guessed_stamps != "end":
                return self._placed(layout, request._replace(stamps="start"), stamps, marks, None)
        return placed

    def _placed(
        self,
        layout: Layout,
        request: Request,
        stamps: list[Cells],
        marks: Array,
        slots: Slots | None,
    ) -> Placed | None:
        """Place rows in time, or return None for rows of totals, which have no time.

        `marks` stand for the readings: NaN, 0 or 1.
        """
        times = layout.times and layout.times._replace(slots=slots)
        whole = repr((times, request[1:])), layout.title, stamps, marks.tobytes()
        key = hashlib.sha256(msgspec.msgpack.encode(whole, enc_hook=str)).digest()
        if key in self.placements:
            return self.placements[key]
        if not times:
            return self.placements.setdefault(key, by_number([stamp[0] for stamp in stamps]))
        if not any(re.search(r"\d", as_text(cell)) for stamp in stamps for cell in stamp):
            return None
        places = [*layout.when, *(slots.places if slots else [layout.when[-1] + 1])]
        rows: list[list[Cell]] = [[""] * (max(places) + 1) for _ in stamps]
        for row, stamp, own in zip(rows, stamps, marks.tolist(), strict=True):
            shown = ("" if math.isnan(mark) else mark for mark in own)
            for place, cell in zip(places, (*stamp, *shown), strict=True):
                row[place] = cell
        sheet, header = layout.column.sheet, layout.column.header
        column = Column(sheet, header, places[-1], lambda: enumerate(rows, 1), slots=slots)
        zoned = bool(self.settings.start or self.clock.zoned)
        placed = by_time(request, self._horizon(request), column, layout.top[:1], times, zoned)
        return self.placements.setdefault(key, placed)


def _heading_key(layout: Layout, place: int) -> str | int:
    """A column's heading, or its number if that alone tells it apart."""
    heading = layout.headings[place]
    return heading if heading and layout.heading_counts[heading] == 1 else place + 1


def _labels(layout: Layout, cells: dict[int, str]) -> _Labels:
    texts, said, unclear = [], Meaning(), False
    for place, text in cells.items():
        if place == TABLE:
            texts.append(f"table {text}")
            own = title_meaning(layout.column.blocks[int(text)].title)._replace(unknown="")
            unclear = True
        elif place != layout.name and text:
            own = meaning(f"[{text}]" if layout.is_unit_label(place) else text)
            if own._replace(unit=None, energy=False) != Meaning() or place not in layout.labels:
                texts.append(text)
            unclear = unclear or bool(own.unknown and not layout.is_unit_label(place))
        else:
            continue
        said = own.over(said)
    return _Labels(texts, said, unclear and not said.direction, cells.get(TABLE, ""))
