"""From the channels of meter files to each party's net import in each period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dadp.invoices import registers
from dadp.invoices.channels import Channel
from dadp.invoices.choice import Choice
from dadp.invoices.findings import COMMENT, Findings, MeterFault, toml_lines
from dadp.invoices.flows import Fitter, Flow, Frame, signed
from dadp.invoices.headings import Meter, Names
from dadp.invoices.meter_files import Reader
from dadp.invoices.meter_keys import IN_SETTINGS, Entry
from dadp.invoices.row_labels import warn_of_labels
from dadp.invoices.schedules import Schedules
from dadp.invoices.sources import Progress
from dadp.invoices.tariff import Tariff
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import MOST_FAULTS
from dadp_io.notes import Fault, Note, warning
from dadp_io.tables.sheets import TABLE_SUFFIXES
from dadp_io.time.formats import HOUR
from dadp_io.time.intervals import SLACK
from dadp_io.units import MEASURES
from protocol.terms import MAX_QUANTITY, Carrier

Key = tuple[str, Carrier]
_FIXED_CLOCK = (
    "The clocks change there. If the file's do not, set its `timezone` to a fixed one, such as "
    '"Etc/GMT-1" for UTC+1'
)


@dataclass
class Readings:
    """The parties' net imports as the meter files give them, still with their gaps."""

    findings: Findings
    fitter: Fitter
    imports: dict[Key, Array] = field(default_factory=dict)
    """By party and carrier: the net import in the market's unit, or NaN in a gap."""
    billed: dict[Key, list[Flow]] = field(default_factory=dict)
    """The flows that add up to it."""
    faults: list[Fault] = field(default_factory=list)
    made_up: bool = False


class _Total(NamedTuple):
    energy: Array
    share: Array
    """Of each period, that readings cover."""
    span: tuple[float, float]


def read_meters(
    given: Sequence[tuple[Path, Carrier]],
    schedules: Schedules,
    tariff: Tariff,
    notes: list[str],
    tell: Progress,
) -> Readings:
    """Read meter files. Each path comes with the carrier of the readings in it that name none."""
    names, findings = Names(schedules.parties, tariff.meters.names), Findings()
    reader = Reader(names, tariff.meters, tariff.clock, schedules.periods, findings)
    files = [(file, carrier) for path, carrier in given for file in meter_files(path)]
    has_power = any("power" in own for own in schedules.parties.values())
    if not (has_power or tariff.is_community):
        files = [(file, "heat") for file, _ in files]
    channels = []
    for done, (path, carrier) in enumerate(files):
        tell("Reading meters", done, len(files))
        for channel in reader.read(path, carrier):
            rates = tariff.rates.get(channel.said.carrier or carrier)
            if rates is None:
                text = (
                    f"there are readings of {channel.said.carrier}, but the tariff has no prices "
                    "for it, so it is settled at its awards"
                )
                notes.append(warning("no-prices", text))
                findings.leave_out(
                    channel.name, f"the tariff has no prices of {channel.said.carrier}"
                )
            elif channel.meter.party in rates.unmetered:
                findings.leave_out(channel.meter.party, "it is listed under `unmetered`")
            else:
                channels.append(channel)
    notes += reader.unused_entries()
    fitter = Fitter(_frame(schedules, tariff), channels)
    if fitter.earliest is not None:
        text = (
            "The market has no clock, so period 1 begins with the meters' first row. Set `start` "
            f"{IN_SETTINGS} to choose another."
        )
        notes.append(Note("no-clock", text))
    readings = net_imports(channels, fitter, findings)
    if readings.faults:
        raise InputError(*readings.faults)
    readings.made_up = reader.made_up
    return readings


def _frame(schedules: Schedules, tariff: Tariff) -> Frame:
    awards = {
        (party, carrier): own.quantity
        for party, carriers in schedules.parties.items()
        for carrier, own in carriers.items()
    }
    begin = tariff.clock.begins(schedules.periods[0])
    hour = begin.hour + begin.minute / 60 if begin else None
    unit = MEASURES[tariff.unit.lower()]
    return Frame(schedules.periods, tariff.clock.hours, unit, awards, hour)


def meter_files(path: Path) -> list[Path]:
    """Return a folder's meter files, or the one file."""
    if not path.is_dir():
        return [path]
    found = sorted(
        file
        for file in path.iterdir()
        if file.suffix.lower() in TABLE_SUFFIXES and not file.name.startswith((".", "~$"))
    )
    if not found:
        raise InputError(
            f"{path}: it holds no CSV or xlsx file. Name the meters' file or folder.", code="empty"
        )
    return found


def net_imports(channels: list[Channel], fitter: Fitter, findings: Findings) -> Readings:
    """Add up each party's channels. A party that is refused gets a fault instead."""
    readings, entries = Readings(findings, fitter), list[Entry]()
    grouped: dict[Key, dict[Meter, list[Channel]]] = {}
    for channel in fitter.judged(channels):
        key = channel.meter.party, channel.said.carrier or "power"
        grouped.setdefault(key, {}).setdefault(channel.meter, []).append(channel)
    for key, meters in grouped.items():
        try:
            chosen = [Choice(list(fitter.flows(own)), fitter, findings) for own in meters.values()]
            totals = [_of_meter(choice, findings) for choice in chosen]
            readings.imports[key] = _of_party(key[0], totals, findings)
        except MeterFault as fault:
            channel, first = next(iter(meters.values()))[0], fitter.frame.periods[0]
            when = "" if fault.period is None else f" in period {first + fault.period}"
            text = f"{channel.path}: {key[0]} {fault.what}{when}. {fault.remedy}"
            if fault.code == "repeated-time" and fitter.near_clock_change(
                channel, np.array([fault.period or 0])
            ):
                text += f" {_FIXED_CLOCK}."
            readings.faults.append(Fault(fault.code, text))
            entries += fault.entries
            continue
        readings.billed[key] = [flow for choice in chosen for flow in choice.billed]
        for flow in readings.billed[key]:
            _tell_of(flow, fitter, findings)
        for choice in chosen:
            warn_of_labels(choice.billed, fitter, findings)
        _doubt_zone(readings.billed[key][0].first, readings.imports[key], fitter, findings)
    more = len(readings.faults) - MOST_FAULTS
    if more > 0:
        readings.faults[MOST_FAULTS:] = [Fault("more-faults", f"... and {more} more faults.")]
    if entries:
        text = f"Check these lines, and add them to the end of the tariff:{toml_lines(entries)}"
        readings.faults.append(Fault("lines-to-add", text))
    return readings


def _of_meter(choice: Choice, findings: Findings) -> _Total:
    directions = dict.fromkeys(flow.direction for flow in choice.billed)
    ways = {direction: _of_direction(choice.going(direction)) for direction in directions}
    if "import" in ways and "export" in ways:
        for way, other, sign in (("import", "export", 1), ("export", "import", -1)):
            below = sign * ways[way].energy < 0
            if below.any():
                what, remedy = f"has an {way} below 0", "Give each way without a sign."
                raise MeterFault("signed-way", what, remedy, int(np.argmax(below)))
            _fill_blanks(choice.going(way), ways[way], ways[other], findings)
    share = np.minimum.reduce([way.share for way in ways.values()])
    energy = np.asarray(sum(way.energy for way in ways.values()))
    return _Total(energy, share, _span(list(ways.values())))


def _of_direction(flows: list[Flow]) -> _Total:
    """Add up the flows of one direction.

    Registers and phases count all the time, but a row of energy only in its own band.
    """
    shares = np.array([flow.share for flow in flows])
    at_once = (shares.sum(axis=0) > 1 + SLACK).mean()
    all_needed = at_once > 0.5 or (at_once > 0 and flows[0].first.said.register)
    share = shares.min(axis=0) if all_needed else shares.sum(axis=0).clip(max=1)
    energy = np.asarray(sum(signed(flow, flow.energy) for flow in flows))
    return _Total(energy, share, _span(flows))


def _span(parts: Sequence[Flow | _Total]) -> tuple[float, float]:
    spans = [part.span for part in parts if part.span[0] < part.span[1]] or [(0.0, 0.0)]
    return min(begin for begin, _ in spans), max(end for _, end in spans)


def _fill_blanks(flows: list[Flow], own: _Total, other: _Total, findings: Findings) -> None:
    """Some files leave a cell empty where nothing went that way, and so never write a 0."""
    blanks = [flow.blank for flow in flows if flow.blank is not None]
    if not blanks or any("gaps" in flow.first.told for flow in flows):
        return
    complete = own.share > 1 - SLACK
    if (own.energy[complete] == 0).any():
        return
    # An import is seldom 0, so there it takes an export at the same time.
    other_counts = other.energy != 0 if flows[0].direction == "import" else other.share > 1 - SLACK
    filled = ~complete & other_counts & (own.share + sum(blanks) > 1 - SLACK)
    if filled.any():
        own.share[filled] = 1.0
        for flow in flows:
            text = "have empty cells and never a 0, so these are taken as 0 beside the other way's"
            findings.warn("empty-cells", flow.title, text, *flow.entries(gaps="zero"))


def _of_party(party: str, meters: list[_Total], findings: Findings) -> Array:
    """Add up a party's meters. One that begins only when another has ended replaces that one."""
    places: list[_Total] = []
    for meter in sorted(meters, key=lambda meter: meter.span):
        ended = [k for k, each in enumerate(places) if each.span[0] < each.span[1] <= meter.span[0]]
        if not ended:
            places.append(meter)
            continue
        last = max(ended, key=lambda k: places[k].span[1])
        old = places[last]
        places[last] = _Total(
            old.energy + meter.energy, old.share + meter.share, _span([old, meter])
        )
        findings.note("meter-replaced", party, "go on with one meter where another's end")
    total: Array = np.asarray(sum(np.where(p.share < 1 - SLACK, np.nan, p.energy) for p in places))
    huge = np.abs(total) > MAX_QUANTITY
    if huge.any():
        what = "has a reading beyond 1e12"
        raise MeterFault("too-large", what, "Correct it.", int(np.argmax(huge)))
    return total + 0.0


def _tell_of(flow: Flow, fitter: Fitter, findings: Findings) -> None:
    """Say how a billed flow was read, and what about that was a guess."""
    party, is_register = flow.first.meter.party, flow.first.said.register
    how = f"are read as {kind_in_words(flow)}"
    if not flow.first.said.unit:
        how += ", since they name no unit and that is the market's"
    findings.note("meter-read", party, how)
    if flow.step > 1 + SLACK:
        findings.note("rows-split", party, "are longer than a period, and are split evenly")
    for code, text, keys in _guesses(flow, fitter):
        findings.warn(code, flow.title, text, *(flow.entries(**keys) if keys else ()))
    for channel in flow.channels:
        file, stamps = channel.path.name, channel.placed.guessed_stamps
        if stamps and not is_register:
            text = "it begins one row late, so each stamp is taken as the end of its interval"
            if stamps == "middle":
                text = "its stamps lie off the full step, so each is taken as inside its interval"
            findings.warn_of_file("unclear-stamps", file, text, {"name": file, "stamps": stamps})
        if channel.placed.guessed_order:
            text = (
                "it is not in the order of time, so nothing shows which rows come first in the "
                "hour that the clocks repeat. Sort it, or give it offsets"
            )
            findings.warn_of_file("unclear-repeated-hour", file, text)


def _doubt_zone(channel: Channel, imports: Array, fitter: Fitter, findings: Findings) -> None:
    """A file on standard time all year has the hour that the clocks repeat only once."""
    clock, gaps = channel.placed.clock, np.flatnonzero(np.isnan(imports)).astype(float)
    is_short = 0 < len(gaps) * channel.placed.length <= 2 * HOUR
    if clock and is_short and fitter.near_clock_change(channel, gaps):
        file, zone = channel.path.name, f"Etc/GMT{-round(min(clock.offsets) / HOUR):+d}"
        entry = {"name": file, "timezone": zone, COMMENT: "a guess: only if it has no summer time"}
        findings.warn_of_file("unclear-zone", file, "it has a gap where the clocks change", entry)


def kind_in_words(flow: Flow) -> str:
    """Say whether a flow's readings are registers, powers or energies, with their unit."""
    if flow.first.said.register:
        return f"registers in {flow.unit.name}"
    return f"mean {flow.unit.name}" if flow.unit.is_power else f"{flow.unit.name} in each row"


def _guesses(flow: Flow, fitter: Fitter) -> Iterator[tuple[str, str, Entry]]:
    """Each warning's code and text, and the keys that settle it."""
    is_register = flow.first.said.register
    if flow.restarts:
        text = f"start again from 0 {flow.restarts}, so they are taken as a counter's"
        if flow.loses_rows:
            text += ". It is not read just before, so each day's last interval is missing"
        keys = {"restarts": True, "gaps": "award"} if flow.loses_rows else {"restarts": True}
        yield "counter-restarts", text, keys
    elif any(channel.kind_is_guess for channel in flow.channels):
        text = "only rise, but are taken as the energy of each row"
        if is_register:
            text = "are taken as a register's running totals, by their size and steps"
        yield "unclear-register", text, {"registers": is_register}
    may_count = not (is_register or flow.unit.is_power or "registers" in flow.first.told)
    if may_count and (rows := registers.cycle(flow.first.values)):
        text = (
            f"rise for {rows} rows and then fall, as a counter's do that starts again, but are "
            "taken as the energy of each row. Give their rises instead, or set registers = false "
            "in a [[meters.column]] if that is right"
        )
        yield "unclear-register", text, {}
    if fitter.counts_from_starts(flow):
        text = (
            "have one period more than is settled, and none before, so each is taken as read at "
            "the start of its period. Number them from period 0 if they are read at its end"
        )
        yield "registers-from-starts", text, {}
