"""Levels and temperatures where no plan gives them: unread plans, late awards and measurements."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from agents.account.rows import AccountEntry, readings_in, through_of
from agents.devices.keys import value_in
from agents.devices.measured import Sighting
from agents.devices.portfolio import after, devices_of, lasting, sit_out
from agents.devices.programme import Readings, Setting
from agents.devices.store import ROUNDING, Store
from agents.participant import DEVICES, STORES, Participant
from protocol.blind.messages import AnySchedule

Planned = Mapping[int, Readings]
"""Readings by period, for periods that follow an account's last."""
NOTHING: Planned = {}


def assumed(award: AnySchedule, participant: Participant, period: int) -> Readings:
    """Return what an award shows of the devices without the plan.

    That is the flow of a store that is its owner's only device for a carrier, if the award is open.
    """
    found, sign = {}, -1 if award.role == "la" else 1
    for line in award.lines:
        if line.period == period and line.quantity is not None:
            owned = [key for key in DEVICES for _ in participant.owned(key)]
            sharing = [key for key in owned if line.carrier in DEVICES[key].carriers]
            curve = line.carrier in participant.curves or participant.generation
            if len(sharing) == 1 and sharing[0] in STORES and not curve:
                (name,) = participant.named(sharing[0])
                found[f"{name}_net_{line.carrier}"] = sign * line.quantity
    return found


def as_awarded(
    participant: Participant, setting: Setting, before: Readings, planned: dict[int, Readings]
) -> dict[int, Readings]:
    """Return the readings if the planned flows start from other levels than they were meant to."""
    readings = {}
    for period, flows in planned.items():
        readings[period] = flows | lasting(after(participant, period, setting, before, flows))
        before = before | lasting(readings[period])
    return readings


def course(
    seen: Mapping[str, Sighting],
    entries: Iterable[AccountEntry],
    ahead: Planned,
    participant: Participant,
    setting: Setting,
) -> Iterator[tuple[int, Readings]]:
    """Yield the measured readings at each period's end, moved on by what the devices do in it.

    With them come the flows that differ from the plan, since a store cannot follow that any more.
    The entries must begin before the first measurement. Each value replaces what was believed,
    and no difference is added, so one that is taken up again does not count twice.
    """
    first = min(math.floor(each.place) for each in seen.values())
    replay = _Replay(participant, setting)
    for period, done in chain(_done(entries, first - 2), ahead.items()):
        replay.begin(period, done)
        for key, sighting in seen.items():
            if key.endswith("_away"):
                replay.take_absence(key.removesuffix("_away"), sighting)
            else:
                replay.take_value(key, sighting)
        if period >= first:
            replay.cut_flows()
            replay.move_on()
            yield period, replay.now | replay.changed
        replay.believed |= lasting(replay.done or {})


class _Replay:
    """Follows measured readings through one period after another."""

    def __init__(self, participant: Participant, setting: Setting) -> None:
        self.participant, self.setting = participant, setting
        self.stores = {d.name: d for d in devices_of(participant) if isinstance(d, Store)}
        self.now = Readings()
        """The readings that follow from the measurements so far."""
        self.believed = Readings()
        """The same by the plan alone."""
        self.period = 0
        self.done: Readings | None = None
        """What the devices do in this period, or None if the agent sits it out."""
        self.changed = Readings()
        """The flows of this period that differ from the plan."""
        self.within: dict[str, float] = {}
        """The places of the measurements that were made after this period's start."""

    def begin(self, period: int, done: Readings | None) -> None:
        self.period, self.done, self.changed, self.within = period, done, {}, {}

    def take_absence(self, name: str, sighting: Sighting) -> None:
        """Stop a car's flow from when it left, and follow its level from then on."""
        car, period = self.stores[name], self.period
        flow, level = f"{name}_net_power", f"{name}_level"
        duty = car.duties([period], self.setting)[period]
        if self.done and flow in self.done and not (duty.charge or duty.discharge):
            plugged_in = min(max(sighting.place - period, 0.0), 1.0)
            self.done = self.done | {flow: self.done[flow] * plugged_in}
            self.changed[flow] = 0.0
        if math.floor(sighting.place) == period and level not in self.now:
            self.now[level] = self.believed.get(level, car.spec.start)

    def take_value(self, key: str, sighting: Sighting) -> None:
        """Replace a reading by its measurement, if that was made in this period."""
        if sighting.value is not None and math.floor(sighting.place) == self.period:
            self.now[key] = sighting.value
            if sighting.place > self.period:
                self.within[key] = sighting.place

    def cut_flows(self) -> None:
        """Cut each planned flow that would take a measured store past its limits."""
        for name, store in self.stores.items():
            key = f"{name}_level"
            if self.done and key in self.now:
                since = self.within.get(key, self.period)
                cut = _within_levels(store, since, self.setting, self.now[key], self.done)
                cut |= _pumped_instead(self.participant, self.period, self.done, cut)
                self.done, self.changed = self.done | cut, cut | self.changed

    def move_on(self) -> None:
        """Move each reading to the period's end, from its start or from when it was measured."""
        start, period, setting = self.now, self.period, self.setting
        if self.done is None or not self.participant.carriers(period):
            moved = sit_out(self.participant, period, setting, start)
        else:
            moved = after(self.participant, period, setting, start, self.done)
        end = {key: moved.get(key, value) for key, value in start.items()}
        for key, place in self.within.items():
            if store := self.stores.get(key.removesuffix("_level")):
                end[key] = store.at_end_of(place, setting, start[key], self.done or {})
            else:
                end[key] = start[key] + (period + 1 - place) * (end[key] - start[key])
        self.now = end


def _within_levels(
    store: Store, place: float, setting: Setting, level: float, done: Readings
) -> Readings:
    """Return the store's flow, if it must be cut for the rest of a period from this place on.

    Its limits give way as far as they did in the plan.
    """
    period, flow = math.floor(place), f"{store.name}_net_{store.carrier}"
    duty, rest = store.duties([period], setting)[period], period + 1 - place
    cycled, spill = (done.get(f"{store.name}_{name}", 0.0) for name in ("cycled", "spill"))
    at_rest = level + rest * (duty.moved(level, cycled, cycled) + duty.inflow - spill - level)
    planned, supply = done.get(f"{store.name}_level", level), done.get(flow, 0.0)
    spare = max(at_rest - min(duty.least, planned), 0.0) * duty.discharge_efficiency
    room = max(max(duty.most, planned) - at_rest, 0.0) / duty.charge_efficiency
    possible = min(max(supply, -room / rest), spare / rest)
    return {flow: possible} if abs(possible - supply) > ROUNDING * abs(supply) else {}


def _pumped_instead(own: Participant, period: int, done: Readings, cut: Readings) -> Readings:
    """A home's heat pump makes what its heat store cannot give, and not what that cannot take."""
    flow = "heat_store_net_heat"
    if not (own.heat_pump and own.role == "la" and flow in cut and "heat_pump_net_power" in done):
        return {}
    more = (done[flow] - cut[flow]) / value_in(own.heat_pump.cop, period)
    drawn = min(max(more - done["heat_pump_net_power"], 0.0), value_in(own.heat_pump.max, period))
    return {"heat_pump_net_power": -drawn}


def _done(entries: Iterable[AccountEntry], last: int) -> Iterator[tuple[int, Readings | None]]:
    """Yield the readings of each period after the last, or None for one that it sat out."""
    for entry in entries:
        through, readings = through_of(entry), readings_in(entry)
        for period in range(max(last, 0) + 1, through + 1):
            yield period, readings.get(period)
        last = max(last, through)
