"""A building that is below its comfort band, and has only its own heat to get back with."""

from dataclasses import replace

from agents.devices.programme import Readings
from agents.participant import Participant, value_in

COLD = 1e-3
"""°C below its band from which a building counts as cold."""


def within_reach(
    participant: Participant, periods: range, hours: float, before: Readings
) -> Participant:
    """Lower its building's `t_min` to what its own heat can reach at full power.

    A programme counts unmet heat as if it had come. A house that has fallen below its band would
    otherwise stay there for the whole plan, though its pump has power to spare.
    """
    return _with_t_min(participant, periods, _warmest(participant, periods, hours, before))


def warming_up(
    participant: Participant, periods: range, hours: float, before: Readings
) -> Participant:
    """Do the same in an auction, but only while a house that starts cold is on its way back."""
    spec, indoor = participant.building, before.get("indoor_temp")
    if spec is None or indoor is None:
        return participant
    if indoor > value_in(spec.t_min, max(periods[0] - 1, 1)) - COLD:
        return participant
    rising = {}
    pumped = replace(participant, heat_store=None)  # which may be empty
    for period, warmest in _warmest(pumped, periods, hours, before).items():
        if not indoor < warmest < value_in(spec.t_min, period):
            break
        rising[period] = indoor = warmest
    return _with_t_min(participant, periods, rising)


def _warmest(
    participant: Participant, periods: range, hours: float, before: Readings
) -> dict[int, float]:
    spec, pump, store = participant.building, participant.heat_pump, participant.heat_store
    if spec is None or pump is None:
        return {}
    course, warmest = {}, before.get("indoor_temp")
    for period in filter(participant.carriers, periods):
        building = spec.during(period, hours, warmest)
        most = value_in(pump.cop, period) * value_in(pump.max, period)
        if store:
            most += value_in(store.discharging, period) * hours
        warmest = building.temperature_after(min(most, building.heat_for(building.t_max)))
        course[period] = warmest
    return course


def _with_t_min(participant: Participant, periods: range, most: dict[int, float]) -> Participant:
    if (spec := participant.building) is None or not most:
        return participant
    own = (min(value_in(spec.t_min, period), most.get(period, 90.0)) for period in periods)
    t_min = (0.0,) * (periods[0] - 1) + tuple(own)
    return replace(participant, building=replace(spec, t_min=t_min))
