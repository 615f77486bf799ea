"""Levels and temperatures where no plan gives them: unread plans, late awards and measurements."""

from collections.abc import Iterable, Iterator

from agents.account.rows import AccountEntry
from agents.devices.measured import Measured
from agents.devices.portfolio import after, lasting, sit_out
from agents.devices.programme import Readings, Setting
from agents.participant import DEVICES, STORES, Participant
from protocol.blind.messages import AnySchedule


def assumed(award: AnySchedule, participant: Participant, period: int) -> Readings:
    """What an award shows of its devices without the plan: the flow of a store that is its
    owner's only device for a carrier, if the award is open."""
    found, sign = {}, -1 if award.role == "la" else 1
    for line in award.lines:
        if line.period == period and line.quantity is not None:
            owned = [key for key in DEVICES if getattr(participant, key)]
            sharing = [key for key in owned if line.carrier in DEVICES[key].carriers]
            curve = line.carrier in participant.curves or participant.generation
            if len(sharing) == 1 and sharing[0] in STORES and not curve:
                found[f"{sharing[0]}_net_{line.carrier}"] = sign * line.quantity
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


def since(
    measured: Measured, entries: Iterable[AccountEntry], participant: Participant, setting: Setting
) -> Readings:
    """The measured readings, moved on by what the devices have done in all later periods."""
    now = dict(measured.readings)
    for period, done in _done(entries, measured.period):
        if done is None:
            now |= sit_out(participant, period, setting, now)
        else:
            now |= lasting(after(participant, period, setting, now, done))
    return {name: now[name] for name in measured.readings}


def _done(entries: Iterable[AccountEntry], last: int) -> Iterator[tuple[int, Readings | None]]:
    """The readings of each period after the last, or None if it sat that out."""
    for entry in entries:
        through = entry.get("through") or entry["period"]
        readings = entry.get("readings", {})
        if "heat_used" in entry:
            readings = {str(through): {"demand_net_heat": -entry["heat_used"]}}
        for period in range(last + 1, through + 1):
            yield period, readings.get(str(period))
        last = max(last, through)
