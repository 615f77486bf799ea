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
    """What an award shows of its devices without the plan: the flow of a store that is its
    owner's only device for a carrier, if the award is open."""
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
    first, now, believed = (
        min(math.floor(each.place) for each in seen.values()),
        Readings(),
        Readings(),
    )
    stores = {d.name: d for d in devices_of(participant) if isinstance(d, Store)}
    for period, done in chain(_done(entries, first - 2), ahead.items()):
        within: dict[str, float] = {}
        changed = Readings()
        for key, sighting in seen.items():
            if key.endswith("_away"):
                name = key.removesuffix("_away")
                flow, duty = f"{name}_net_power", stores[name].duties([period], setting)[period]
                if done and flow in done and not (duty.charge or duty.discharge):
                    plugged_in = min(max(sighting.place - period, 0.0), 1.0)
                    done, changed[flow] = done | {flow: done[flow] * plugged_in}, 0.0
                if math.floor(sighting.place) == period and (level := f"{name}_level") not in now:
                    now[level] = believed.get(level, stores[name].spec.start)
            elif sighting.value is not None and math.floor(sighting.place) == period:
                now[key] = sighting.value
                within |= {key: sighting.place} if sighting.place > period else {}
        if period >= first:
            start = dict(now)
            for name in stores:
                if done and (key := f"{name}_level") in now:
                    since = within.get(key, period)
                    cut = _within_levels(stores[name], since, setting, now[key], done)
                    cut |= _pumped_instead(participant, period, done, cut)
                    done, changed = done | cut, cut | changed
            if done is None or not participant.carriers(period):
                moved = sit_out(participant, period, setting, now)
            else:
                moved = after(participant, period, setting, now, done)
            now = {key: moved.get(key, value) for key, value in now.items()}
            for key, place in within.items():
                if store := stores.get(key.removesuffix("_level")):
                    now[key] = store.at_end_of(place, setting, start[key], done or {})
                else:
                    now[key] = start[key] + (period + 1 - place) * (now[key] - start[key])
            yield period, now | changed
        believed |= lasting(done or {})


def _within_levels(
    store: Store, place: float, setting: Setting, level: float, done: Readings
) -> Readings:
    """The store's flow, if it must be cut for the rest of a period from this place and level on.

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
    """The readings of each period after the last, or None if it sat that out."""
    for entry in entries:
        through, readings = through_of(entry), readings_in(entry)
        for period in range(max(last, 0) + 1, through + 1):
            yield period, readings.get(period)
        last = max(last, through)
