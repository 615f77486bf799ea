"""The channels of meter files, fitted to the periods as flows of energy in the market's unit."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices import registers
from dadp.invoices.channels import Channel
from dadp.invoices.findings import MeterFault
from dadp.invoices.meter_times import LATE_SECONDS
from dadp.invoices.registers import Shape, Verdict
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.series.request import MISSING_CODES
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.intervals import LATE, SLACK
from dadp_io.units import MEASURES, Measure
from protocol.terms import MAX_QUANTITY, Carrier

LATE_SHARE = 0.05
"""A register that is read within this share of a period from its edge may count as read at it."""


class Frame(NamedTuple):
    """The periods to fill, and what is known of the market."""

    periods: range
    hours: float | None
    unit: Measure
    awards: Mapping[tuple[str, Carrier], Array]
    """Each party's net purchases."""
    first_hour: float | None = None
    """The time of day at which the first period begins, if the market has a clock."""


class Rows(NamedTuple):
    """Energies in the market's unit, with times in periods from the first that is settled."""

    begins: Array
    ends: Array
    values: Array

    def only(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Rows":
        """Return the chosen rows."""
        return Rows(self.begins[chosen], self.ends[chosen], self.values[chosen])


@dataclass(eq=False)
class Flow:
    """What one meter measured of one quantity, in one file or in several that continue it."""

    channels: list[Channel]
    unit: Measure
    energy: Array
    """In each period. It is 0 where there is no reading."""
    share: Array
    """Of each period, that readings cover."""
    span: tuple[float, float] = (0.0, 0.0)
    """From the first reading to the last, in periods, whether those are settled or not."""
    step: float = 1.0
    """The usual length of a row, in periods."""
    fault: MeterFault | None = None
    """It matters only if the flow is billed."""
    restarts: str = ""
    """When it starts again from 0, if it is a counter that was seen to do so near midnight."""
    loses_rows: bool = False
    """Whether such a counter was not read just before it did."""
    blank: Array | None = None
    """The share of each period for which it has a row with an empty cell."""
    factors: Sequence[float] = ()
    """The figures of columns beside it that never change, and so may be multipliers."""
    direction: str | None = field(init=False)

    def __post_init__(self) -> None:
        self.direction = self.first.said.direction

    @property
    def first(self) -> Channel:
        """Return its first channel, whose words stand for all of them."""
        return self.channels[0]

    @property
    def is_named(self) -> bool:
        """Return whether the tariff gives its direction."""
        return "direction" in self.first.told

    @property
    def title(self) -> str:
        """Return its party, with its heading if that says more."""
        party, name = self.first.meter.party, self.first.name
        return party if name in (party, "") else f"{party} ({name!r})"

    def entries(self, **keys: Any) -> list[dict[str, Any]]:
        """Return the entries for a tariff that give it these keys."""
        return [{**channel.selector, **keys} for channel in self.channels]


def signed(flow: Flow, energy: Array) -> Array:
    """Return a flow's energies as net imports."""
    if flow.direction == "export":
        has_sign_of_import = (energy < 0).any() and not (energy > 0).any()
        return energy if has_sign_of_import else -energy
    turned = flow.direction is None and flow.first.told.get("positive") == "export"
    return -energy if turned or flow.direction == "net export" else energy


class Fitter:
    """Tells registers from energies, and fits both to the periods."""

    def __init__(self, frame: Frame, channels: Sequence[Channel]) -> None:
        self.frame, self.count = frame, len(frame.periods)
        self.timed = [each.placed for each in channels if each.placed.clock]
        free = [placed for placed in self.timed if placed.origin is None]
        self.earliest = min((float(each.begins[0]) for each in free), default=None)
        """When period 1 begins, if only the rows tell."""
        self.first_read = min((float(each.read_at[0]) for each in free), default=0.0)

    @cached_property
    def first_hour(self) -> float | None:
        """Return the hour at which the first period begins, by the market's clock or a file's."""
        if self.frame.first_hour is not None or not self.timed:
            return self.frame.first_hour
        placed = self.timed[0]
        origin = placed.origin or self.earliest or 0.0
        begin = origin + (self.frame.periods[0] - 1) * placed.length
        return placed.clock.wall(begin) % DAY / HOUR if placed.clock else None

    def hour_of_day(self, times: Array) -> Array | None:
        """Return the hour at these times in periods, give or take a change of the clocks."""
        if self.first_hour is None or not self.frame.hours:
            return None
        return (self.first_hour + times * self.frame.hours) % 24

    def unit(self, channel: Channel) -> Measure:
        """Return the unit of a channel's readings."""
        return channel.said.unit or self.frame.unit

    def awards(self, channel: Channel) -> Array | None:
        """Return the net purchases of a channel's party, if it has any awards."""
        return self.frame.awards.get((channel.meter.party, channel.said.carrier or "power"))

    def origin(self, channel: Channel) -> float:
        """Return when period 1 begins, on the axis of a channel's times."""
        if channel.placed.origin is not None:
            return channel.placed.origin
        return self.first_read if channel.said.register else self.earliest or 0.0

    def _periods(self, channel: Channel, times: Array, within: float = SLACK) -> Array:
        times = (times - self.origin(channel)) / channel.placed.length - (self.frame.periods[0] - 1)
        return np.where(np.abs(times - np.rint(times)) <= within, np.rint(times), times)

    def _read_at(self, channel: Channel, times: Array) -> Array:
        return self._periods(channel, times, min(LATE_SECONDS / channel.placed.length, LATE_SHARE))

    def _values(self, channel: Channel) -> Array:
        unit = self.unit(channel)
        codes = channel.told.get("missing", MISSING_CODES if unit.kwh >= 1 else ())
        values = np.where(np.isin(channel.values, list(codes)), np.nan, channel.values)
        values = values.clip(-(MAX_QUANTITY**2), MAX_QUANTITY**2)  # refused later, but finite
        values *= float(channel.told.get("scale", 1))
        ratio = unit.kwh / self.frame.unit.kwh
        return values * ratio if ratio >= 1 else values / round(1 / ratio, 6)

    def judged(self, channels: list[Channel]) -> list[Channel]:
        """Return the channels, each with its meaning saying whether it is a register."""
        verdicts: list[Verdict | None] = []
        shapes: list[Shape | None] = []
        for _, of_file in groupby(channels, lambda channel: channel.path):
            own = [(self._stated(channel), channel) for channel in of_file]
            measured = [None if stated else self._shape(channel) for stated, channel in own]
            judged = iter(registers.judge_file([shape for shape in measured if shape]))
            for (stated, _), shape in zip(own, measured, strict=True):
                verdicts.append(next(judged) if shape else stated)
            shapes += measured
        kinds = Counter(verdict.register for verdict in verdicts if verdict)
        usual, found = kinds[True] > kinds[False], []
        for channel, verdict, shape in zip(channels, verdicts, shapes, strict=True):
            if verdict is None:
                verdict = registers.judge_constant(shape, usual) if shape else Verdict(usual, True)
            said = channel.said._replace(register=verdict.register)
            found.append(channel._replace(said=said, kind_is_guess=not verdict.certain))
        return found

    def _stated(self, channel: Channel) -> Verdict | None:
        if self.unit(channel).is_power:
            return Verdict(False, certain=True)
        if "registers" in channel.told:
            return Verdict(channel.told["registers"], certain=True)
        is_register = channel.said.register or channel.told.get("restarts")
        return Verdict(True, certain=True) if is_register else None

    def _shape(self, channel: Channel) -> Shape | None:
        values, placed = self._values(channel), channel.placed
        values = values[np.isfinite(values)]
        if not len(values):
            return None
        edges = self._periods(channel, np.array([placed.begins[0], placed.ends[-1]]))
        counted = channel._replace(said=channel.said._replace(register=True))
        read = self._read_at(counted, placed.read_at[[0, -1]])
        awards = self.awards(channel)
        length = float(np.median(placed.ends - placed.begins)) / placed.length
        awarded = 0.0 if awards is None else float(np.abs(awards).mean()) * length
        # Where a later part is settled, one row more may just be the period before it.
        at_both_ends = self.frame.periods[0] == 1 and read.tolist() == [0, self.count]
        shape = Shape.of(values, awarded, at_both_ends, edges.tolist() == [0, self.count])
        # A column that may be no energy at all must not sway the others.
        return None if channel.beside_others else shape

    def flows(self, channels: list[Channel]) -> Iterator[Flow]:
        """Join a meter's channels that mean the same, in whichever files and rows, and fit them."""
        joined: dict[object, list[Channel]] = {}
        columns: dict[object, dict[object, int]] = {}
        for channel in channels:
            said = channel.said
            kind = said.register, self.unit(channel).is_power, channel.is_vague
            meaning = said.direction, said.band, said.unknown, said.behind_meter, kind
            # Two columns of one file stay apart, even if their words mean the same.
            alike = columns.setdefault((channel.path, meaning), {})
            number = alike.setdefault(channel.column, len(alike))
            joined.setdefault((meaning, number), []).append(channel)
        for own in joined.values():
            flow = Flow(own, self.unit(own[0]), np.zeros(self.count), np.zeros(self.count))
            try:
                self._fit(flow)
            except MeterFault as fault:
                flow.fault = fault
            yield flow

    def refitted(self, flow: Flow, keys: Mapping[str, Any]) -> Flow:
        """Return a flow as it would be with these keys of a tariff."""
        said = flow.first.said._replace(
            unit=MEASURES.get(keys.get("unit", "").lower(), flow.unit),
            register=keys.get("registers", flow.first.said.register),
            direction=keys.get("direction", flow.direction),
        )
        own = [each._replace(said=said, told={**each.told, **keys}) for each in flow.channels]
        return next(self.flows(own))

    def near_clock_change(self, channel: Channel, periods: Array) -> bool:
        """Say whether a file's clock is changed within two hours of one of these periods."""
        clock = channel.placed.clock
        instants = [clock.instant(change.at) for change in clock.changes] if clock else []
        apart = self._periods(channel, np.array(instants))[:, None] - periods
        return bool((np.abs(apart) * channel.placed.length <= 2 * HOUR).any())

    def _fit(self, flow: Flow) -> None:
        rows = self.rows(flow)
        known = rows.only(~np.isnan(rows.values))
        if len(known.values):
            flow.span = float(known.begins.min()), float(known.ends.max())
            flow.step = float(np.median(known.ends - known.begins))
        flow.energy, flow.share = _fitted(known, self.count)
        if flow.first.told.get("gaps") == "zero":
            flow.share = np.ones(self.count)
        elif len(known.values) < len(rows.values) and not flow.first.said.register:
            empty = rows.only(np.isnan(rows.values))
            flow.blank = _fitted(empty, self.count, may_overlap=True)[1]

    def rows(self, flow: Flow) -> Rows:
        """Return the energy in each of a flow's intervals, or NaN where it has no reading."""
        values = np.concatenate([self._values(each) for each in flow.channels])
        if flow.first.said.register:
            times = [self._read_at(each, each.placed.read_at) for each in flow.channels]
            return self._rises(flow, np.concatenate(times), values)
        begins = np.concatenate([self._periods(c, c.placed.begins) for c in flow.channels])
        ends = np.concatenate([self._periods(c, c.placed.ends) for c in flow.channels])
        if flow.unit.is_power and not self.frame.hours:
            raise InputError(
                f"{flow.first.path}: it is in {flow.unit.name}, but these bills do not say how "
                "long a period is. Add `period_hours` to the tariff.",
                code="no-period-hours",
            )
        if flow.unit.is_power:
            values = values * (ends - begins) * (self.frame.hours or 0.0)
        return Rows(begins, ends, values)

    def counts_from_starts(self, flow: Flow) -> bool:
        """Say whether a register is numbered from period 1 to one more than are settled."""
        if not flow.first.said.register or flow.first.placed.clock:
            return False
        numbers = np.concatenate([each.placed.read_at for each in flow.channels])
        return (numbers.min(), numbers.max()) == (self.frame.periods[0], self.frame.periods.stop)

    def _rises(self, flow: Flow, times: Array, values: Array) -> Rows:
        """Return the steps of a register. Readings too far apart have a gap between them."""
        times = times - 1 if self.counts_from_starts(flow) else times
        distances = np.diff(np.unique(times))
        usual = float(np.median(distances)) if len(distances) else 1.0
        known = np.flatnonzero(~np.isnan(values))
        known = known[np.argsort(times[known], kind="stable")]
        times, values = times[known], values[known]
        rows = Rows(times[:-1], times[1:], np.diff(values))
        settled = (rows.ends > 0) & (rows.begins < self.count)

        def period(wrong: NDArray[np.bool_]) -> int:
            return min(math.ceil(rows.ends[np.argmax(wrong)]), self.count) - 1

        twice = settled & (rows.begins == rows.ends) & (rows.values != 0)
        if twice.any():
            what = "has two different readings of a register"
            raise MeterFault("repeated-time", what, "Remove one.", period(twice))
        if flow.direction not in ("net", "net export"):
            again = self._restarts(flow, rows, values, usual)
            # A counter that shows 0 was set back before its last interval was read.
            was_counting = np.append(1.0, rows.values[:-1]) != 0
            lost = again & (values[1:] == 0) & was_counting
            rows.values[again], rows.values[lost] = values[1:][again], np.nan
            flow.loses_rows = bool((lost & settled).any())
            falls = settled & (rows.values < 0)
            if falls.any():
                raise _falling(flow, period(falls), values, falls)
        lengths = rows.ends - rows.begins
        return rows.only((lengths > 0) & (lengths <= max(LATE * usual, 1.0) + SLACK))

    def _restarts(self, flow: Flow, rows: Rows, values: Array, usual: float) -> NDArray[np.bool_]:
        """Mark where a register starts again from 0, by the tariff or near midnight."""
        told = flow.first.told.get("restarts")
        if told is not None:
            return (rows.values < 0) & (values[1:] >= 0) & bool(told)
        again = registers.restarts(values)
        hours = self.hour_of_day(rows.ends[again])
        if hours is not None and len(hours):
            from_midnight = np.minimum(hours, 24 - hours)
            row = usual * (self.frame.hours or 0)
            if (from_midnight <= row + 1).all():
                minutes = round(hours[0] * 60) % 1440
                flow.restarts = f"near midnight, first by {minutes // 60:02}:{minutes % 60:02}"
                days = (rows.ends[-1] - rows.begins[0]) * (self.frame.hours or 0) / 24
                if (from_midnight <= row + SLACK).all() and len(hours) >= days - 1:
                    flow.restarts = "each midnight"
        return again & bool(flow.restarts)


def _falling(flow: Flow, period: int, values: Array, falls: NDArray[np.bool_]) -> MeterFault:
    """Return the refusal of a register, with lines only where they fit its readings' shape."""
    at, changes = int(np.argmax(falls)), np.diff(values)
    is_seldom = falls.sum() <= 1 + len(values) // registers.ROWS_A_FALL
    keys: dict[str, Any] = {}
    # Without one stray reading, those on either side of it rise.
    strays = [k for k in (at + 1, at) if 0 < k < len(changes) and values[k - 1] <= values[k + 1]]
    if strays and is_seldom:
        before, stray, after = (f"{value:.10g}" for value in values[strays[0] - 1 : strays[0] + 2])
        remedy = f"The reading {stray} cannot lie between {before} and {after}. Correct it."
    elif registers.restarts(values)[falls].all():
        keys = {"restarts": True, "gaps": "award"}
        remedy = "Correct it, or say below that it starts again from 0."
    elif is_seldom:
        remedy = (
            f"It goes from {values[at]:.10g} to {values[at + 1]:.10g}. Correct that, or if the "
            "meter was replaced, give each meter its own id under `names`."
        )
    elif flow.direction is None:
        keys = {"registers": True, "direction": "net"}
        remedy = "Correct it, or say below that it runs backwards when power is fed in."
    elif np.abs(values).mean() < registers.ABOVE_STEPS * np.abs(changes).mean():
        keys = {"registers": False}
        remedy = "Correct it, or say below that it is no register."
    else:
        remedy = 'Correct it, or give it direction = "net" if it runs both ways.'
    entries = flow.entries(**keys) if keys else []
    return MeterFault("register-falls", "has a register that falls", remedy, period, entries)


def _fitted(rows: Rows, count: int, may_overlap: bool = False) -> tuple[Array, Array]:
    """Return each period's energy, with each row spread evenly, and the share that rows cover."""
    order = np.argsort(rows.begins, kind="stable")
    begins, ends, values = rows.only(order[(rows.ends[order] > 0) & (rows.begins[order] < count)])
    twice = begins[1:] < ends[:-1] - SLACK
    if not may_overlap and twice.any():
        period = max(int(begins[1:][np.argmax(twice)]), 0)
        remedy = "Remove one, or label them apart."
        raise MeterFault("repeated-time", "has two readings for one time", remedy, period)
    if np.array_equal(begins, np.arange(count)) and np.array_equal(ends, begins + 1):
        return values, np.ones(count)  # most files have just a row for each period
    cuts = np.unique(np.clip(np.concatenate([np.arange(count + 1.0), begins, ends]), 0, count))
    middles, widths = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)
    places = np.searchsorted(begins, middles) - 1
    inside = (places >= 0) & (middles < np.append(ends, -np.inf)[places])
    places, widths, periods = places[inside], widths[inside], middles[inside].astype(int)
    energy = np.bincount(periods, values[places] * (widths / (ends - begins)[places]), count)
    return energy.astype(float), np.bincount(periods, widths, count).astype(float)
