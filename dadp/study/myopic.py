"""The same market cleared period by period, by agents who know their own limits but no later price.

A store cannot tell when to buy back what it sells. Were its `end` due only in the last period, it
would empty itself at once and refill at any price, which would flatter looking ahead. So it keeps
at or above the straight line from its level at an auction's start to its `end`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from agents.devices.portfolio import devices_of
from agents.devices.programme import Readings, Setting
from agents.devices.store import Store
from agents.participant import (
    BuildingSpec,
    CurveSpec,
    Participant,
    Series,
    value_in,
)
from dadp.study.planner import NOTICEABLE, Planner
from deploy.scenario import Scenario


def myopic(scenario: Scenario, auctions: Iterable[range]) -> Planner:
    """Solve these auctions one period at a time, and return the planner with the results."""
    rules, planner = scenario.rules, Planner()
    setting, stepwise = Setting.of(rules), replace(scenario, rules=replace(rules, lookahead=0))
    for periods in auctions:
        planned = range(periods.start, min(periods.stop + rules.lookahead, rules.periods + 1))
        stages = [
            _stages(p, planned, setting, planner.before(p.name, periods[0]))
            for p in scenario.participants
        ]
        for period in periods:
            present = tuple(own[period] for own in stages if period in own)
            planner.solve(replace(stepwise, participants=present), [range(period, period + 1)])
        for own in stages:
            for period, stage in list(own.items())[:-1]:
                if period in periods:
                    _excuse(stage, period, setting, planner.readings[stage.name][period])
    return planner


def _stages(
    participant: Participant, auction: range, setting: Setting, before: Readings
) -> dict[int, Participant]:
    """Return the participant as it enters each period in which it trades."""
    periods = [period for period in auction if participant.carriers(period)]
    stages, hours = dict.fromkeys(periods, participant), setting.hours
    if not periods:
        return {}
    for store in _stores(participant):
        if (spec := store.spec).cyclic:
            half = min(spec.capacity / 2, value_in(spec.highest, periods[-1]))
            spec = replace(spec, cyclic=False, start=half, end=half)
        start = before.get(f"{store.name}_level", spec.start)
        for period, level in _least_levels(store, start, spec.end, periods, setting).items():
            stages[period] = stages[period].with_device(store.name, replace(spec, end=level))
    if "heat" in participant.curves:
        for period, curve in _within_reach(participant.curves["heat"], periods, hours).items():
            stages[period] = replace(stages[period], curves=stages[period].curves | {"heat": curve})
    for name, plant in participant.plants.items():
        for period, curve in _within_reach(plant, periods, hours).items():
            stages[period] = stages[period].with_device(name, curve)
    if participant.building:
        most = participant.curves.get("heat", CurveSpec()).max
        for period, house in _bands(participant.building, most, periods, hours).items():
            stages[period] = replace(stages[period], building=house)
    return stages


def _stores(participant: Participant) -> list[Store]:
    return [device for device in devices_of(participant) if isinstance(device, Store)]


def _least_levels(
    store: Store, start: float, end: float, periods: Sequence[int], setting: Setting
) -> dict[int, float]:
    """Return the straight line, bent where the store could not follow it or keep a minimum."""
    duties, levels, needed = store.duties(periods, setting), {}, end
    for place, (period, duty) in reversed(list(enumerate(duties.items(), 1))):
        needed = min(max(needed, duty.least), duty.most)
        levels[period] = max(start + (end - start) * place / len(periods), needed)
        needed = (needed - duty.moved(0.0, duty.charge) - duty.inflow) / (duty.kept or math.inf)
    fullest = start
    for period, duty in list(duties.items())[:-1]:
        fullest = min(max(duty.moved(fullest, duty.charge) + duty.inflow, 0.0), duty.most)
        levels[period] = min(levels[period], fullest)
    return levels


def _within_reach(spec: CurveSpec, periods: Sequence[int], hours: float) -> dict[int, CurveSpec]:
    """Return limits from which a plant can ramp to its later ones, and need not jump."""
    if spec.ramp is None:
        return {}
    limits = {period: spec.offer("esp", period)[1:] for period in periods}
    for later, period in pairwise(reversed(periods)):
        if later == period + 1:
            ramps = spec.ramp, spec.ramp if spec.ramp_down is None else spec.ramp_down
            (up, down), (low, high) = (value_in(r, later) * hours**2 for r in ramps), limits[period]
            low = min(max(low, limits[later][0] - up), high)
            limits[period] = low, max(min(high, limits[later][1] + down), low)
    return {period: replace(spec, min=low, max=high) for period, (low, high) in limits.items()}


def _bands(
    spec: BuildingSpec, most: Series | None, periods: Sequence[int], hours: float
) -> dict[int, BuildingSpec]:
    """Return comfort bands from which the later ones can be kept with up to `most` heat."""
    bands, coolest, warmest = {}, -math.inf, math.inf
    for period in reversed(periods):
        building = spec.during(period, hours, None)
        low = min(max(building.t_min, coolest), building.t_max)
        high = max(min(building.t_max, warmest), low)
        bands[period] = replace(spec, t_min=low, t_max=high)
        heat = math.inf if most is None else value_in(most, period)
        coolest = building.temperature_before(low, heat)
        warmest = building.temperature_before(high, 0.0) if building.kept else math.inf
    return bands


def _excuse(participant: Participant, period: int, setting: Setting, readings: Readings) -> None:
    """A level on the way to `end` is this study's own, so missing it leaves no minimum unmet."""
    for store in _stores(participant):
        if unmet := readings.get(f"{store.carrier}_unmet"):
            due = max(
                readings[f"{store.name}_level"], store.duties([period], setting)[period].least
            )
            left = unmet - max(store.spec.end - due, 0.0)
            readings[f"{store.carrier}_unmet"] = left if left > NOTICEABLE * unmet else 0.0
