"""From the channels of meter files to each party's net import in each period."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from dadp.invoices.headings import UNITS, Meter, Names, Unit
from dadp.invoices.meter_files import Channel, Reader
from dadp.invoices.meter_times import IN_SETTINGS
from dadp.invoices.schedules import Schedules
from dadp.invoices.sources import Progress
from dadp.invoices.tariff import Tariff
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.series.request import MISSING_CODES
from protocol.terms import MAX_QUANTITY, Carrier

SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx", ".xlsm"
SLACK = 1e-6
"""The share of a period that is put down to rounding."""
LATE_SECONDS, LATE_SHARE = 60, 0.05
"""A register that is read within both of these of a period's edge counts as read at it."""
LONGEST_STEP = 1.5
"""In a register's usual steps. Readings that lie further apart have a gap between them."""
ROWS_A_FALL = 50
"""A column that falls more often than once in so many rows is no register with a fault."""
HALFWAY = 1000**0.5
"""A factor that is as far from 1 as from a unit that is wrong by a thousand."""
_Key = TypeVar("_Key")


@dataclass
class Readings:
    imports: dict[tuple[str, Carrier], Array] = field(default_factory=dict)
    """By party and carrier: the net import in the market's unit, or NaN in a gap."""
    unused: list[str] = field(default_factory=list)
    made_up: bool = False
    one_way: dict[tuple[str, Carrier], str] = field(default_factory=dict)
    """Those whose readings are all imports, or all exports."""
    registers: bool = False


class _Rows(NamedTuple):
    """A channel in the market's unit, with times in periods from the first that is settled."""

    begins: Array
    ends: Array
    read_at: Array
    values: Array


class _Fault(Exception):
    """What is wrong, in which period from 0, and the remedy."""


def read_meters(
    given: Sequence[tuple[Path, Carrier]],
    schedules: Schedules,
    tariff: Tariff,
    notes: list[str],
    tell: Progress,
) -> Readings:
    """Each path comes with the carrier of the readings in it that name none."""
    names = Names(schedules.parties, tariff.meters.names)
    reader = Reader(names, tariff.meters, tariff.clock, schedules.periods, notes)
    files = [(file, carrier) for path, carrier in given for file in _files(path)]
    if not any("power" in own for own in schedules.parties.values()):
        files = [(file, "heat") for file, _ in files]
    by_file = []
    for done, (path, carrier) in enumerate(files):
        tell("Reading meters", done, len(files))
        channels = list(reader.read(path))
        by_file.append(
            [c._replace(said=c.said._replace(carrier=c.said.carrier or carrier)) for c in channels]
        )
    fitter = _Fitter(schedules, tariff, notes, [each for own in by_file for each in own])
    kinds = [fitter.holds_registers(channels) for channels in by_file]
    usual = kinds.count(True) > kinds.count(False)
    grouped: dict[tuple[str, Carrier], list[Channel]] = {}
    for channels, kind in zip(by_file, kinds, strict=True):
        for each in channels:
            register = each.said.register or (usual if kind is None else kind)
            register = register if tariff.meters.registers is None else tariff.meters.registers
            said = each.said._replace(register=register and not fitter.unit(each).is_power)
            key = each.meter.party, each.said.carrier or "power"
            grouped.setdefault(key, []).append(each._replace(said=said))
    found, faults = Readings(unused=list(reader.unused), made_up=reader.made_up), Fields({}, "")
    for (party, carrier), channels in grouped.items():
        if carrier not in tariff.rates:
            notes.append(
                f"warning: there are readings of {carrier}, but the tariff has no prices for it, "
                "so it is settled at its awards"
            )
        elif party not in tariff.rates[carrier].unmetered:
            found.registers |= any(each.said.register for each in channels)
            if (ways := {each.said.direction for each in channels}) in ({"import"}, {"export"}):
                found.one_way[party, carrier] = str(*ways)
            try:
                found.imports[party, carrier] = fitter.net_import(channels, reader.unclear)
            except _Fault as fault:
                what, period, remedy = fault.args
                when = f" in period {schedules.periods[0] + period}" * (period >= 0)
                faults.faults.append(f"{channels[0].path}: {party} {what}{when}. {remedy}")
    faults.check()
    return found


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(
        file
        for file in path.iterdir()
        if file.suffix.lower() in SUFFIXES and not file.name.startswith((".", "~$"))
    )
    if not found:
        raise InputError(f"{path}: it holds no CSV or xlsx file. Name the meters' file or folder.")
    return found


class _Fitter:
    def __init__(
        self, schedules: Schedules, tariff: Tariff, notes: list[str], channels: list[Channel]
    ) -> None:
        self.schedules, self.tariff, self.notes = schedules, tariff, notes
        self.count, self.own_unit = len(schedules.periods), UNITS[tariff.unit.lower()]
        free = [each.placed for each in channels if each.placed.origin is None]
        self.earliest = min((float(each.begins[0]) for each in free), default=0.0)
        self.first_read = min((float(each.read_at[0]) for each in free), default=0.0)
        if free:
            notes.append(
                "The market has no clock, so period 1 begins with the meters' first row. Set "
                f"`start` {IN_SETTINGS} to choose another."
            )

    def unit(self, channel: Channel) -> Unit:
        return channel.said.unit or UNITS.get(self.tariff.meters.unit or "") or self.own_unit

    def _rows(self, channel: Channel) -> _Rows:
        placed, unit, hours = channel.placed, self.unit(channel), self.tariff.clock.hours
        origin = self.first_read if channel.said.register else self.earliest
        origin = origin if placed.origin is None else placed.origin
        begins, ends, read_at = (
            (times - origin) / placed.length - (self.schedules.periods[0] - 1)
            for times in (placed.begins, placed.ends, placed.read_at)
        )
        late = min(LATE_SECONDS / placed.length, LATE_SHARE)
        codes = self.tariff.meters.missing
        codes = (MISSING_CODES if unit.kwh >= 1 else ()) if codes is None else codes
        values = np.where(np.isin(channel.values, list(codes)), np.nan, channel.values)
        ratio = unit.kwh / self.own_unit.kwh
        values = values * ratio if ratio >= 1 else values / round(1 / ratio, 6)
        if unit.is_power and not hours:
            raise InputError(
                f"{channel.path}: it is in {unit.name}, but these bills do not say how long a "
                "period is. Add `period_hours` to the tariff."
            )
        begins, ends = _snapped(begins, SLACK), _snapped(ends, SLACK)
        values = values * (ends - begins) * (hours or 0.0) if unit.is_power else values
        return _Rows(begins, ends, _snapped(read_at, late), values)

    def holds_registers(self, channels: list[Channel]) -> bool | None:
        """Whether those of a file that do not say so are registers. None if none of them varies.

        Energies may happen to rise too. So there must also be just one more reading than the
        periods need, or the steps must be nearer to the awards than the readings themselves are.
        Rows that just fill the periods are one too few for registers. At about a thousand times the
        awards, they are energies unless they keep rising in steps of about the awards' size.
        """
        # Where a later part is settled, one row more may just be the period before it.
        rising, shaky, varying, fenced, filled = 0, 0, 0, self.schedules.periods[0] == 1, True
        level = steps = awarded = 0.0
        for channel in channels:
            if channel.said.register or self.unit(channel).is_power:
                continue
            rows = self._rows(channel._replace(said=channel.said._replace(register=True)))
            known = ~np.isnan(rows.values)
            changes = np.diff(rows.values[known])
            if not changes.any():
                continue
            rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
            rising += rises >= falls and falls <= 1 + len(changes) // ROWS_A_FALL
            shaky += rises < 3 * falls
            varying += 1
            filled &= (rows.begins[0], rows.ends[-1]) == (0, self.count)
            fenced &= (rows.read_at[0], rows.read_at[-1]) == (0, self.count)
            level += float(np.abs(rows.values[known]).mean())
            steps += float(np.maximum(changes, 0).mean())
            own = self.schedules.parties[channel.meter.party].get(channel.said.carrier or "power")
            length = float(np.median(rows.ends - rows.begins))
            awarded += float(np.abs(own.quantity).mean()) * length if own else 0.0
        if not varying:
            return True if channels and all(each.said.register for each in channels) else None
        if 2 * rising <= varying or not steps:
            return False
        thousandfold = 200 * awarded < level < 5000 * awarded
        if filled and thousandfold and (steps > HALFWAY * awarded or 2 * shaky > varying):
            return False
        return fenced or awarded**2 < level * steps

    def net_import(self, channels: list[Channel], unclear: Mapping[Meter, str]) -> Array:
        total = np.zeros(self.count)
        for meter, own in _by(channels, (each.meter for each in channels)).items():
            ways = _by(own, (each.said.direction or "plain" for each in own))
            nets = [way for way in ("net", "net export", "plain") if way in ways]
            apart = [way for way in ("import", "export") if way in ways]
            if meter in unclear and len(apart) == 1 and not nets:
                what = f"has an {apart[0]}, and readings of {unclear[meter]!r} that are not clear"
                raise _Fault(what, -1, "Label them import or export, with a known unit.")
            for way in apart if len(apart) == 2 or not nets else nets[:1]:
                energy = self._energy(ways[way])
                if way == "export" and (energy < 0).any() and not (energy > 0).any():
                    energy = -energy  # some files give exports the sign of a net import
                if way in apart and len(apart) == 2 and (energy < 0).any():
                    below = int(np.argmax(energy < 0))
                    raise _Fault(f"has an {way} below 0", below, "Give each way without a sign.")
                outward = way == "plain" and self.tariff.meters.positive == "export"
                total += -energy if outward or "export" in way else energy
            if apart == ["export"] and nets == ["plain"]:  # then the plain column is the import
                total -= np.abs(self._energy(ways["export"]))
        if (huge := np.abs(total) > MAX_QUANTITY).any():
            raise _Fault("has a reading beyond 1e12", int(np.argmax(huge)), "Correct it.")
        return total + 0.0

    def _energy(self, channels: list[Channel]) -> Array:
        """Of one meter and direction. A file may give it twice: a total wins over its parts."""
        for is_better in (
            lambda each: not self.unit(each).is_power,
            lambda each: each.said.register,
            lambda each: not each.said.band,
        ):
            better = {each.path for each in channels if is_better(each)}
            channels = [each for each in channels if is_better(each) or each.path not in better]
        total, covered = np.zeros(self.count), np.zeros(self.count)
        bands = _by(channels, (each.said.band for each in channels))
        for own in bands.values():
            kinds = _by(own, (each.said.register for each in own))
            parts = [self._intervals(kind, register) for register, kind in kinds.items()]
            begins, ends, values = map(np.concatenate, zip(*parts, strict=True))
            energy, share = _fitted(begins, ends, values, self.count)
            # Every register counts all the time, but a row of energy only in its own band.
            total += np.where(share < 1 - SLACK, np.nan, energy) if True in kinds else energy
            covered += share
        return np.where(covered < 1 - SLACK, np.nan, total)

    def _intervals(self, channels: list[Channel], register: bool) -> tuple[Array, Array, Array]:
        rows = _Rows(*map(np.concatenate, zip(*map(self._rows, channels), strict=True)))
        known, unit = ~np.isnan(rows.values), self.unit(channels[0])
        how = (
            f"registers in {unit.name}"
            if register
            else f"mean {unit.name}"
            if unit.is_power
            else f"{unit.name} in each row"
        )
        stated = channels[0].said.unit or self.tariff.meters.unit
        how += "" if stated else ", since they name no unit and that is the market's"
        self.notes.append(f"The meters are read as {how}.")
        if not register:
            if (rows.ends - rows.begins > 1 + SLACK).any():
                self.notes.append("Rows that are longer than a period are split evenly.")
            return rows.begins[known], rows.ends[known], rows.values[known]
        numbered = channels[0].placed.length == 1
        if numbered and (rows.read_at.min(), rows.read_at.max()) == (1, self.count + 1):
            rows = rows._replace(read_at=rows.read_at - 1)
            self.notes.append(
                "warning: the registers have one period more than is settled, and none before, so "
                "each is taken as read at the start of its period"
            )
        usual = np.diff(np.unique(rows.read_at))
        longest = max(LONGEST_STEP * float(np.median(usual)), 1.0) if len(usual) else 1.0
        order = np.argsort(rows.read_at[known], kind="stable")
        times, values = rows.read_at[known][order], rows.values[known][order]
        begins, ends, steps = times[:-1], times[1:], np.diff(values)
        within = (ends > 0) & (begins < self.count)
        for wrong, what in (
            ((begins == ends) & (steps != 0), "has two different readings of a register"),
            (steps < 0, "has a register that falls"),
        ):
            if (wrong & within).any():
                period = min(math.ceil(ends[np.argmax(wrong & within)]), self.count) - 1
                remedy = (
                    f"Correct it. If these are no registers, set registers = false {IN_SETTINGS}."
                )
                raise _Fault(what, period, remedy)
        good = (ends > begins) & (ends - begins <= longest + SLACK)
        return begins[good], ends[good], steps[good]


def _by(channels: list[Channel], keys: Iterable[_Key]) -> dict[_Key, list[Channel]]:
    found: dict[_Key, list[Channel]] = {}
    for key, channel in zip(keys, channels, strict=True):
        found.setdefault(key, []).append(channel)
    return found


def _snapped(times: Array, within: float) -> Array:
    return np.where(np.abs(times - np.rint(times)) <= within, np.rint(times), times)


def _fitted(begins: Array, ends: Array, values: Array, count: int) -> Iterator[Array]:
    """The energy in each period, with each row spread evenly; and the share that rows cover."""
    order = np.argsort(begins, kind="stable")
    order = order[(ends[order] > 0) & (begins[order] < count)]
    begins, ends, values = begins[order], ends[order], values[order]
    if (twice := begins[1:] < ends[:-1] - SLACK).any():
        period = max(int(begins[1:][np.argmax(twice)]), 0)
        raise _Fault("has two readings for one time", period, "Remove one, or label them apart.")
    cuts = np.unique(np.clip(np.concatenate([np.arange(count + 1.0), begins, ends]), 0, count))
    middles, widths = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)
    rows = np.searchsorted(begins, middles) - 1
    inside = (rows >= 0) & (middles < np.append(ends, -np.inf)[rows])
    rows, widths, periods = rows[inside], widths[inside], middles[inside].astype(int)
    yield np.bincount(periods, values[rows] * (widths / (ends - begins)[rows]), count).astype(float)
    yield np.bincount(periods, widths, count).astype(float)
