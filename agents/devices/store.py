"""A store: a battery, a reservoir or a heat store. A car is one too, with trips.

What a full store must sell because of a negative `drain` counts as a plant's least output does. A
store above `max_level` sells before any such output, and too few buyers make the status `surplus`.
If `capacity` is cut below the level, the rest is written off, and the statement says so.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

from agents.devices.keys import PRICE, Entry, Series, Spec, check_order, value_in
from agents.devices.names import NAME, in_a_sentence
from agents.devices.programme import (
    Device,
    Note,
    Piece,
    Product,
    Programme,
    Reader,
    Readings,
    Setting,
)
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import MAX_PRICE, MAX_QUANTITY, Carrier

if TYPE_CHECKING:
    from agents.participant import Participant

DIGITS = 11
"""Of the most that a store can hold. Below them, a level has only the method's rounding."""
ROUNDING = 1e-6
"""A minimum that is missed by less than this share of the level's range is met."""
CYCLING = 1e-3
"""Of its power. Where energy is free, burning some ties with not doing so, and the method leaves a
trace of it: the square root of its gap."""

CHARGING = Key("MW", "the most that it charges, at the grid's side", otherwise="`power`")
DISCHARGING = CHARGING._replace(meaning="the most that it discharges, at the grid's side")
END = Key("MWh", "its least level at the end of each plan", otherwise="`start`")
_POWER = Key("MW", "both `charge_power` and `discharge_power`", otherwise="none")
_LEAST = Key("MWh", "its least level at the end of each period", quiet=True)
_INFLOW = Key("MWh", "what enters by itself in a period; any of it may be spilt", quiet=True)
_DRAIN = Key("MWh", "what leaves by itself in a period", -MAX_QUANTITY, quiet=True)
_WEAR = Key(f"{PRICE} discharged", "the cost of discharging", -MAX_PRICE, MAX_PRICE)
_COST = _WEAR._replace(quiet=True)
_CHARGE_COST = _COST._replace(unit=f"{PRICE} charged", meaning="the cost of charging")
_LEVEL_COST = _COST._replace(unit=f"{PRICE} an hour", meaning="the cost of holding energy")
_SPILL = _COST._replace(unit=f"{PRICE} spilt", meaning="the cost of spilling inflow")
_CYCLIC = Key("", "its start is free, and its end equals it", quiet=True)


@dataclass(frozen=True)
class StoreSpec(Spec):
    """The keys of a `battery` or a `heat_store`."""

    capacity: Annotated[float, Key("MWh", "the most that it holds")]
    power: Annotated[Series, _POWER] = 0.0
    charge_efficiency: Annotated[Series, Key("", "the share that is stored", 0.01, 1)] = 1.0
    discharge_efficiency: Annotated[Series, Key("", "the share that comes out", 0.01, 1)] = 1.0
    start: Annotated[float, Key("MWh", "its level before period 1")] = 0.0
    end: Annotated[float, END] = 0.0
    loss: Annotated[Series, Key("of its level an hour", "its standing loss", 0, 1)] = 0.0
    wear: Annotated[Series, _WEAR] = 0.0
    charge_power: Annotated[Series | None, CHARGING] = None
    discharge_power: Annotated[Series | None, DISCHARGING] = None
    min_level: Annotated[Series, _LEAST] = 0.0
    max_level: Annotated[Series | None, Key("MWh", "its highest", otherwise="`capacity`")] = None
    inflow: Annotated[Series, _INFLOW] = 0.0
    spill_cost: Annotated[Series, _SPILL] = 0.0
    drain: Annotated[Series, _DRAIN] = 0.0
    cyclic: Annotated[bool, _CYCLIC] = False
    charge_cost: Annotated[Series, _CHARGE_COST] = 0.0
    level_cost: Annotated[Series, _LEVEL_COST] = 0.0
    name: Annotated[str | None, NAME] = None

    @property
    def charging(self) -> Series:
        """Return the most power that it charges with: `charge_power`, or else `power`."""
        return self.power if self.charge_power is None else self.charge_power

    @property
    def discharging(self) -> Series:
        """Return the most power that it discharges with: `discharge_power`, or else `power`."""
        return self.power if self.discharge_power is None else self.discharge_power

    @property
    def highest(self) -> Series:
        """Return its highest level: `max_level`, or else `capacity`."""
        return self.capacity if self.max_level is None else self.max_level

    def checked(self, fields: Fields, reader: Entry) -> Self:
        """Check its powers and levels against each other, and let `end` default to `start`."""
        if self.charge_power is None or self.discharge_power is None:
            fields.require("power")
        for key in ("start", "end", "max_level"):
            check_order(fields, key, getattr(self, key) or 0.0, "capacity", self.capacity)
        top = "capacity" if self.max_level is None else "max_level"
        check_order(fields, "min_level", self.min_level, top, self.highest)
        for key in ("start", "end"):
            if self.cyclic and getattr(self, key):
                fields.fault(key, "has no meaning in a `cyclic` store. Keep one of the two.")
        follows = "end" not in fields and self.declared()["end"].otherwise
        return replace(self, end=self.start) if follows else self

    def table(self) -> dict[str, Any]:
        """Return its keys, without a `power` of 0 that the two others replace."""
        unused = self.charge_power is not None and self.discharge_power is not None
        return {k: v for k, v in super().table().items() if not (k == "power" and unused and not v)}

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        """Return the store: of heat if it is the `heat_store`, and else of power."""
        return [Store(name, "heat" if name == "heat_store" else "power", self)]


class Duty(NamedTuple):
    """What a store may and must do in one period. All is in MWh, and flows at the grid's side."""

    charge: float
    discharge: float
    inflow: float
    drain: float
    least: float
    most: float
    charge_efficiency: float
    discharge_efficiency: float
    kept: float
    """The share of its level that the standing loss leaves."""

    @property
    def is_lossy(self) -> bool:
        """Say whether charging and discharging the same energy loses some of it."""
        return self.charge_efficiency * self.discharge_efficiency < 1

    def moved(self, level: float, charge: float = 0.0, discharge: float = 0.0) -> float:
        """Return where a level goes if all inflow is spilt, were there no limits."""
        flows = charge * self.charge_efficiency - discharge / self.discharge_efficiency
        return level * self.kept + (flows - self.drain)


class Reach(NamedTuple):
    """Where a period's level can lie, and what it takes to keep the period feasible."""

    low: float
    high: float
    inflow: float
    """What is left of it beside a flood that must be spilt in any case."""
    drain: float
    """What it can give of that if it has charged at full power."""
    may_lack: float
    """What it lacks of that in turn if it can buy nothing."""
    excess: float
    """What a negative drain brings and it has no room for, if it can sell nothing."""
    over: float = 0.0
    """By how much it stays above `high`, which is then its `max_level`, if it can sell nothing."""


class _Earlier(NamedTuple):
    """The level that a period starts from."""

    column: int
    offset: float
    """What that column counts from."""
    highest: float
    over: int | None
    """The column of minus what lies above `max_level`, if any can."""


class _Columns(NamedTuple):
    """A store's quantities in one period."""

    charge: int
    discharge: int
    spill: int
    level: int
    met: int
    """Minus what its drain lacks."""
    over: int | None


@dataclass(frozen=True)
class Store(Device):
    """level' = level·(1 − loss)^Δt + charge·η − discharge/η + inflow − spill − drain.

    Its readings, each after its name, are `_level`, `_net_power` or `_net_heat`, and `_cycled`,
    what it charges and discharges at once. Where there is any, they are also `_spill` of its
    inflow, `_short` of its least level, `_over` its `max_level`, `_lack` of its drain, and `_cut`
    by a lower capacity.
    """

    name: str
    carrier: Carrier
    spec: StoreSpec

    def __str__(self) -> str:
        return in_a_sentence(self.name)

    def duties(self, periods: Sequence[int], setting: Setting) -> dict[int, Duty]:
        """Return its limits, flows and efficiencies in each period, with powers as energy."""
        spec, hours, duties = self.spec, setting.hours, {}
        levels = spec.inflow, spec.drain, spec.min_level, spec.highest
        shares = spec.charge_efficiency, spec.discharge_efficiency, spec.loss
        for period in periods:
            flows = (value_in(power, period) * hours for power in (spec.charging, spec.discharging))
            *rest, loss = (value_in(series, period) for series in (*levels, *shares))
            duties[period] = Duty._make((*flows, *rest, (1 - loss) ** hours))
        return duties

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its flows and level in each period, tied by the balance of the class's formula."""
        spec, setting = self.spec, programme.setting
        duties = self.duties(periods, setting)
        last = duties[periods[-1]]
        duties[periods[-1]] = last._replace(least=max(last.least, min(spec.end, last.most)))
        held = before.get(f"{self.name}_level", spec.start)
        start = min(held, spec.capacity)
        reaches = dict(zip(periods, self._reaches(duties, start), strict=True))
        levels = {p: self._level(programme, p, duties[p].least, reaches[p]) for p in periods}
        # A level counts from the low end of its reach, so that a vast store keeps its digits.
        constant = programme.quantity(0.0, [])
        over = programme.quantity(0.0, []) if start > duties[periods[0]].most else None
        earlier = _Earlier(constant, start, start, over)
        if spec.cyclic:
            earlier = _Earlier(levels[periods[-1]], 0.0, start, over)
        minimums_ahead = sum(duty.least > 0 for duty in duties.values())
        columns: dict[int, _Columns] = {}
        for period, duty in duties.items():
            reach, level = reaches[period], levels[period]
            # The drain leaves by itself, so it comes before every minimum that is still ahead.
            drain_worth = setting.cap * (1 + minimums_ahead)
            own = self._add_period(programme, period, duty, reach, level, earlier, drain_worth)
            columns[period] = own
            earlier = _Earlier(level, reach.low, reach.high, own.over)
            if duty.least > 0:
                minimums_ahead -= 1

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, own in columns.items():
                cut = held - start if period == periods[0] else 0.0
                costs = self.costs(period, setting)
                yield period, self._read(values, own, duties[period], reaches[period], costs, cut)

        return read

    def _add_period(
        self,
        programme: Programme,
        period: int,
        duty: Duty,
        reach: Reach,
        level: int,
        earlier: _Earlier,
        drain_worth: float,
    ) -> _Columns:
        """Add one period's flows, and the row that leads from the earlier level to `level`."""
        setting, product = programme.setting, (self.carrier, period)
        charging, wear, waste, _ = self.costs(period, setting)
        charge = _add_charge(programme, product, charging, duty, earlier)
        sold = programme.quantity(0.0, [Piece(duty.discharge, wear, rests=True)], {product: 1})
        spill = programme.quantity(0.0, [Piece(reach.inflow, waste, rests=True)])
        drained = Piece(reach.may_lack, -drain_worth, 0.0, product)
        met = programme.quantity(-reach.may_lack, [drained])
        # What is forced in and cannot be sold is spilt, like a plant's least output.
        excess = reach.excess * duty.discharge_efficiency
        unspilt = Piece(excess, min(setting.floor, 0.0) - wear, 0.0, product, spills=True)
        undumped = programme.quantity(-excess, [unspilt])
        out = 1 / duty.discharge_efficiency
        row = {level: 1.0, charge: -duty.charge_efficiency, sold: out, undumped: -out}
        row[earlier.column] = row.get(earlier.column, 0.0) - duty.kept
        over = None
        if reach.over or reach.high > duty.most:
            over = self._over(programme, period, reach.over)
            row[over] = -1.0
        if earlier.over is not None:
            row[earlier.over] = duty.kept
        gained = reach.inflow - reach.drain
        total = duty.kept * earlier.offset - reach.low + gained
        programme.equation(row | {spill: 1, met: 1}, total)
        return _Columns(charge, sold, spill, level, met, over)

    def _read(
        self,
        values: Sequence[float],
        columns: _Columns,
        duty: Duty,
        reach: Reach,
        costs: list[float],
        cut: float,
    ) -> Readings:
        """Return one period's readings from a solution."""
        charged, sold = values[columns.charge], values[columns.discharge]
        spilt = values[columns.spill] + (duty.inflow - reach.inflow)
        above = values[columns.level]
        if columns.over is not None:
            above -= values[columns.over]
        decimals = DIGITS - math.ceil(math.log10(abs(reach.high) or 1.0))
        level = round(reach.low + above, decimals) + 0.0
        cycled = min(charged, sold) if duty.is_lossy else 0.0
        readings = self._named(
            {"level": level, f"net_{self.carrier}": sold - charged, "cycled": cycled},
            ROUNDING * (reach.high - reach.low),
            spill=spilt,
            short=duty.least - reach.low - above,
            over=0.0 if columns.over is None else reach.low + above - duty.most,
            lack=duty.drain - reach.drain - values[columns.met],
            cut=cut,
        )
        amounts = zip(costs, (charged, sold, spilt, level), strict=True)
        return readings | {f"{self.carrier}_cost": sum(cost * amount for cost, amount in amounts)}

    def costs(self, period: int, setting: Setting) -> list[float]:
        """Return the cost of each MWh charged, discharged, spilt and held."""
        flows = self.spec.charge_cost, self.spec.wear, self.spec.spill_cost
        held = value_in(self.spec.level_cost, period) * setting.hours
        return [*(value_in(cost, period) for cost in flows), held]

    def _level(self, programme: Programme, period: int, least: float, reach: Reach) -> int:
        setting, product = programme.setting, (self.carrier, period)
        needed, cost = min(max(least, reach.low), reach.high), self.costs(period, setting)[-1]
        minimum = Piece(needed - reach.low, cost - setting.cap, 0.0, product)
        return programme.quantity(0.0, [minimum, Piece(reach.high - needed, cost)])

    def _over(self, programme: Programme, period: int, most: float) -> int:
        """Add minus what it holds above `max_level`. A period up there costs more than any later
        price could repay, so it stays there only while nobody takes its energy."""
        setting = programme.setting
        _, wear, _, holding = self.costs(period, setting)
        penalty = setting.cap - min(setting.floor, 0.0) + max(wear, 0.0)
        cleared = Piece(most, -penalty - holding, 0.0, (self.carrier, period), spills=True)
        return programme.quantity(-most, [cleared])

    def _reaches(self, duties: dict[int, Duty], start: float) -> Iterator[Reach]:
        """Yield each period's range, from discharging at full power, idling, and charging.

        The idle one is always feasible. A `max_level` that even the first cannot keep gives way.
        One that only the idle one breaks is kept as far as there are buyers.
        """
        emptiest = idle = fullest = start
        sustained = _sustained(duties.values()) if self.spec.cyclic else math.inf
        for duty, useful in zip(duties.values(), _worth_keeping(duties), strict=True):
            outlet = max(-duty.moved(0.0, 0.0, duty.discharge), 0.0)
            top = self.spec.capacity if self.spec.cyclic else fullest
            fed = duty.charge * duty.charge_efficiency + duty.inflow
            drain = min(duty.drain, top * duty.kept + fed)
            if self.spec.cyclic:
                inflow = min(duty.inflow, 2 * (duty.most + outlet))
                high = min(duty.most, 2 * sustained)
                yield Reach(0.0, high, inflow, drain, max(drain, 0.0), max(-drain, 0.0))
                continue
            room = duty.most - emptiest * duty.kept
            emptiest = min(max(duty.moved(emptiest, 0.0, duty.discharge), 0.0), self.spec.capacity)
            most = max(duty.most, emptiest)
            unsold = max(most, idle * duty.kept - max(drain, 0.0))
            excess = max(duty.moved(idle) - unsold, 0.0)
            idle, fullest = idle * duty.kept - drain, top * duty.kept + fed - drain
            idle = max(min(idle + duty.inflow, useful), idle)
            may_lack = max(-idle, 0.0)
            idle, fullest = (min(max(level, 0.0), unsold) for level in (idle, fullest))
            # Beyond what it can reach: a second bound at one point makes multipliers ambiguous.
            margin = fullest - emptiest
            low, high = max(emptiest - margin, 0.0), min(fullest + margin, most)
            inflow = min(duty.inflow, 2 * (max(room, 0.0) + outlet))
            yield Reach(low, high, inflow, drain, may_lack, excess, unsold - most)

    def _named(self, always: Readings, rounding: float, **if_any: float) -> Readings:
        found = always | {name: amount for name, amount in if_any.items() if amount > rounding}
        return {f"{self.name}_{name}": amount for name, amount in found.items()}

    def after(
        self, period: int, setting: Setting, before: Readings, done: Readings | None
    ) -> Readings:
        """Return its level after the flows in `done`. If those are unknown, assume the lowest."""
        spec, duty = self.spec, self.duties([period], setting)[period]
        flow, held = f"net_{self.carrier}", before.get(f"{self.name}_level", spec.start)
        net, cycled, spill = (
            (done or {}).get(f"{self.name}_{name}", 0.0) for name in (flow, "cycled", "spill")
        )
        known = {flow: net}
        if done is not None and f"{self.name}_{flow}" not in done:
            known, net, spill = {}, duty.discharge, duty.inflow
        level = duty.moved(held, max(-net, 0.0) + cycled, max(net, 0.0) + cycled)
        level = min(level + duty.inflow - spill, max(duty.most, level), max(spec.capacity, held))
        lack, level = max(-level, 0.0), max(level, 0.0)
        missed = {"short": duty.least - level, "lack": lack} if done is None else {}
        return self._named({"level": level} | known, ROUNDING * duty.least, **missed)

    def at_end_of(self, place: float, setting: Setting, level: float, done: Readings) -> float:
        """Return where a level that was measured within a period lies at the period's end."""
        period = math.floor(place)
        duty = self.duties([period], setting)[period]
        net, cycled, spill = (
            done.get(f"{self.name}_{name}", 0.0)
            for name in (f"net_{self.carrier}", "cycled", "spill")
        )
        trips, to_come = self._trips_energy(place, setting)
        moved = duty.moved(level, max(-net, 0.0) + cycled, max(net, 0.0) + cycled)
        change = (period + 1 - place) * (moved + duty.inflow - spill + trips - level) - to_come
        return min(max(level + change, 0.0), max(duty.most, level))

    def _trips_energy(self, place: float, setting: Setting) -> tuple[float, float]:
        """Return what trips take at once in this period, and how much of it after this place."""
        return 0.0, 0.0

    def notes(self, period: int, setting: Setting, readings: Readings) -> Iterator[Note]:
        """Yield notes on cycling, on energy written off, and on levels that it cannot keep."""
        level, short, lack, cut = (
            readings.get(f"{self.name}_{name}", 0.0) for name in ("level", "short", "lack", "cut")
        )
        it, energy = str(self), setting.energy
        power = min(*self.duties([period], setting)[period][:2], self.spec.capacity or math.inf)
        if readings.get(f"{self.name}_cycled", 0.0) > CYCLING * power > 0:
            yield self.carrier, f"{it} charges and discharges at once"
        if cut:
            yield self.carrier, f"{it} held {energy(cut)} above its capacity, now written off"
        if over := readings.get(f"{self.name}_over"):
            yield self.carrier, f"{it} is still {energy(over)} above its max_level"
        if short:
            wanted = f"the {energy(level + short)} that {self._asker(period, setting)} needs"
            text = f"{it} could not be charged in time, and is {energy(short)} short of {wanted}"
            yield self.carrier, f"shortage: {text}"
        if lack:
            yield self.carrier, f"shortage: {it} runs empty, and lacks {energy(lack)}"

    def _asker(self, period: int, setting: Setting) -> str:
        """Return the words for what asks for its least level."""
        return "its min_level or end" if self.spec.min_level else "its end"


def _add_charge(
    programme: Programme, product: Product, cost: float, duty: Duty, earlier: _Earlier
) -> int:
    """Add what a store charges in one period, and return its column."""
    room = math.inf
    if earlier.over is not None and duty.is_lossy:
        # It may charge only into room below `max_level`. Else it would burn its excess by
        # charging and discharging at once.
        room = max(duty.most, duty.moved(earlier.highest)) - duty.moved(earlier.offset)
    intake = Piece(duty.charge if room > 0 else 0.0, cost, rests=True)
    charge = programme.quantity(0.0, [intake], {product: -1})
    if 0 < room < math.inf and duty.charge:
        filled = {earlier.column: duty.kept, charge: duty.charge_efficiency}
        programme.equation(filled | {programme.between(0.0, room): 1.0}, room)
    return charge


def _sustained(duties: Collection[Duty]) -> float:
    """Return the level above which a cyclic store would lose more than all that can enter it.

    If that is 0, its rows alone would hold it there, by multipliers that no method can follow.
    """
    lost = 1 - math.prod(duty.kept for duty in duties)
    fed = sum(d.charge * d.charge_efficiency + d.inflow + max(-d.drain, 0.0) for d in duties)
    return fed / lost if lost else math.inf


def _worth_keeping(duties: dict[int, Duty]) -> list[float]:
    """The highest level in each period from which an idle store keeps every later `max_level`."""
    levels, highest = [], math.inf
    for duty in reversed(duties.values()):
        highest = max(min(highest, duty.most), 0.0)
        levels.append(highest)
        highest = (highest + duty.drain) / duty.kept if duty.kept else math.inf
    return levels[::-1]


def check_end(fields: Fields, spec: StoreSpec, periods: Sequence[int], setting: Setting) -> None:
    """Refuse a store that cannot reach its `end` in the periods of its first auction."""
    level = spec.start
    for duty in Store("", "power", spec).duties(periods, setting).values():
        level = min(max(duty.moved(level, duty.charge) + duty.inflow, 0.0), spec.capacity)
    if periods and level < spec.end * (1 - 1e-9):
        fields.fault(
            "end",
            f"is {setting.energy(spec.end)}, but at full `power` the store cannot reach more than "
            f"{level:.6g} in the {len(periods) * setting.hours:g} h of an auction. Lower `end`, or "
            "raise `start`, `power` or `horizon`.",
        )
