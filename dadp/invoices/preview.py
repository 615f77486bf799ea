"""How meter files would be read, before there is a market: their columns, and each day's total."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dadp.invoices.channels import Channel
from dadp.invoices.clock import Clock
from dadp.invoices.findings import Findings
from dadp.invoices.flows import Fitter, Flow, Frame, signed
from dadp.invoices.guesses import BY_TURNS
from dadp.invoices.headings import Names, meaning, own_words
from dadp.invoices.meter_columns import Layout, first_table
from dadp.invoices.meter_files import Reader
from dadp.invoices.meter_keys import Entry, MeterSettings
from dadp.invoices.meters import meter_files, net_imports
from dadp_io.arrays import Array
from dadp_io.bounds import MAX_PERIODS
from dadp_io.errors import InputError
from dadp_io.notes import Fault, Note, listing
from dadp_io.tables.cells import Row, as_text, is_number, plain, stripped
from dadp_io.tables.cells import readings as numbers_in
from dadp_io.tables.wide import find_slots
from dadp_io.time.formats import DAY, HOUR, is_date, moment_of
from dadp_io.units import MEASURES


class ColumnRead(NamedTuple):
    """How one billed column of a meter file is read."""

    party: str
    column: str
    direction: str
    unit: str | None
    """None if the file names none, so that the market's would count."""
    registers: bool
    step_minutes: float | None
    """None where the rows are numbered by period."""
    begins: str
    ends: str
    stamps: str


class DayTotal(NamedTuple):
    """A party's energy on one day, in kWh, or as written if the file names no unit."""

    party: str
    day: str
    hours: int | None
    """For which no reading is missing."""
    imported: float
    exported: float


class Preview(NamedTuple):
    """What meter files would be billed as, with all that is in doubt."""

    columns: list[ColumnRead]
    days: list[DayTotal]
    left_out: dict[str, str]
    notes: list[Note]
    faults: list[Fault]


def holds_readings(path: Path, options: Entry) -> bool:
    """Say whether a file, or a folder's first, has rows over time rather than of participants."""
    try:
        layout = _without_parties(meter_files(path)[0], MeterSettings(options))
    except InputError as error:
        return error.code == "no-readings" or (
            error.code in ("empty", "no-times") and _has_dates(path, options)
        )
    return layout.is_over_time and "role" not in map(plain, layout.headings)


def _has_dates(path: Path, options: Entry) -> bool:
    """Whether a file that cannot be read is full of dates, and so is no table of participants."""
    try:
        head = first_table(MeterSettings(options).request(meter_files(path)[0])).sheet.head
    except InputError:
        return False
    cells = [cell for row in head[:20] for cell in row.cells[:20]]
    return sum(map(is_date, cells)) > 2 and not {"name", "role"} & set(map(plain, cells))


def preview(path: Path, settings: MeterSettings) -> Preview:
    """Read a meter file or a folder of them as `dadp settle` would, but without awards."""
    findings, channels, files = Findings(), list[Channel](), meter_files(path)
    notes, parties = list[Note](), {file: _parties(file, settings) for file in files}
    named = {party for own in parties.values() for party in own} | {*settings.names.values()}
    whole = range(1, MAX_PERIODS + 1)
    reader = Reader(Names(named, settings.names), settings, Clock(1.0, None, True), whole, findings)
    reader.knows_parties = False
    for file in files:
        channels += reader.read(file, "power")
    if not channels:
        reasons = "".join(f" {name}: {why}." for name, why in list(findings.left_out.items())[:8])
        raise InputError(f"{path}: it has no readings of energy.{reasons}", code="no-readings")
    text = (
        f"no market names the parties, so they are taken to be {listing(sorted(named))}. Without "
        "awards, registers and directions are judged by the readings alone. A [[meters.file]] "
        "with a `party` gives all columns of a file to that one"
    )
    notes += [Note("no-market", text), *reader.unused_entries()]
    fitter = _fitter(channels)
    readings = net_imports(channels, fitter, findings)
    columns = [_column(flow, fitter) for flows in readings.billed.values() for flow in flows]
    days = [
        day
        for key, flows in readings.billed.items()
        for day in _days(flows, readings.imports[key], fitter)
    ]
    notes += [note for note in findings.notes() if note.is_warning or note.code == "meter-replaced"]
    return Preview(columns, days, findings.left_out, notes, readings.faults)


def _without_parties(path: Path, settings: MeterSettings) -> Layout:
    request = settings.request(path)
    return Layout(first_table(request), Names((), {}), MeterSettings(), request, None)


def _parties(path: Path, settings: MeterSettings) -> set[str]:
    """The names in its rows, else those in its headings if each has its own, else the file's."""
    if party := settings.of_file(path).get("party"):
        return {party}
    layout = _without_parties(path, settings)
    if (place := layout.name) is not None:
        cells = {Row(*row).get(place) for row in layout.column.rows()}
        texts = sorted({as_text(stripped(cell)) for cell in cells} - {"", *settings.names})
        # Names that differ only in case or spacing are one party's.
        spellings = {text if is_number(text) else plain(text) or text: text for text in texts}
        return set(spellings.values())
    headings = [layout.headings[place] for place in layout.ownerless]
    names = {own_words(heading) for heading in headings}
    is_named = any("direction" in entry and "heading" in entry for entry in settings.columns)
    are_found = all(map(Names(names - {""}, {}).within, headings))
    are_alike = len({bool(meaning(heading).direction) for heading in headings}) == 1
    are_names = len(names) > 1 and "" not in names and are_alike and are_found and not is_named
    if are_names and not _are_one_meters(layout, names):
        return names - {*settings.names}
    return {own_words(path.stem) or path.stem}


def _are_one_meters(layout: Layout, names: set[str]) -> bool:
    """Whether columns are times of day, phases, or two that take turns as import and export do."""
    slots = find_slots(layout.column.header.cells).values()
    if any(each.surely_times for each in slots):
        return True
    if all(re.fullmatch(r"(?i)L[123]|phase\W*\w", name) for name in names):
        return True
    if len(layout.ownerless) != 2:
        return False
    cells = ([as_text(row.get(place)) for place in layout.ownerless] for row in layout.top)
    table = np.array([[min(numbers_in(c).values(), default=0.0) for c in row] for row in cells])
    counting = table > 0
    is_unsigned = (table >= 0).all() and counting.any(axis=0).all()
    return bool(is_unsigned and counting.all(axis=1).mean() <= BY_TURNS)


def _fitter(channels: list[Channel]) -> Fitter:
    """With periods of an hour from the first row to the last, or those that the rows number."""
    unit = MEASURES["kwh"]
    fitter = Fitter(Frame(range(1, 2), 1.0, unit, {}), channels)
    last = max((c.placed.ends[-1] - fitter.origin(c)) / c.placed.length for c in channels)
    count = min(max(math.ceil(last), 1), MAX_PERIODS)
    return Fitter(Frame(range(1, count + 1), 1.0, unit, {}), channels)


def _wall(flow: Flow, fitter: Fitter, periods: float) -> float:
    clock = flow.first.placed.clock
    instant = fitter.origin(flow.first) + round(periods * HOUR)
    return clock.wall(instant) if clock else instant


def _column(flow: Flow, fitter: Fitter) -> ColumnRead:
    channel, placed = flow.first, flow.first.placed
    direction = flow.direction or f"net {channel.told.get('positive', 'import')}"
    unit = channel.said.unit.name if channel.said.unit else None
    span, step = [f"period {flow.span[0] + 1:g}", f"period {flow.span[1]:g}"], None
    if placed.clock:
        form = "%Y-%m-%d %H:%M" if placed.dated else "%H:%M"
        span = [f"{moment_of(_wall(flow, fitter, edge)):{form}}" for edge in flow.span]
        step = round(60 * flow.step, 3)
    what = channel.meter.party, channel.name, direction, unit, channel.said.register
    return ColumnRead(*what, step, span[0], span[1], placed.stamps)


def _days(flows: list[Flow], net: Array, fitter: Fitter) -> Iterator[DayTotal]:
    """A row counts for the day on which it begins. `net` has a value for each complete hour."""
    first, placed = flows[0], flows[0].first.placed

    def day_of(flow: Flow, periods: float) -> int:
        return int(_wall(flow, fitter, periods) // DAY) if placed.clock else 0

    imported, exported = defaultdict[int, float](float), defaultdict[int, float](float)
    for flow in flows:
        rows = fitter.rows(flow)
        rows = rows.only(~np.isnan(rows.values))
        energies = signed(flow, rows.values).tolist()
        for begin, energy in zip(rows.begins.tolist(), energies, strict=True):
            totals = exported if energy < 0 else imported
            totals[day_of(flow, begin)] += abs(energy)
    hours = Counter(day_of(first, hour) for hour in np.flatnonzero(~np.isnan(net)).tolist())
    for day in sorted({*imported, *exported}):
        name = f"{moment_of(day * DAY):%Y-%m-%d}" if placed.dated else f"day {day + 1}"
        yield DayTotal(
            first.first.meter.party,
            name if placed.clock else "all periods",
            hours[day] if placed.clock else None,
            round(imported[day], 9),
            round(exported[day], 9),
        )
