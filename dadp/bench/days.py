"""Seeded markets for the blind market's benchmarks. The parameters are our own."""

import math
import random
from dataclasses import replace
from pathlib import Path

from agents.participant import Participant, StoreSpec, value_in
from dadp.importers.loading import build_scenario
from deploy.scenario import Scenario
from deploy.scenario.synthetic import Table

LOAD = (
    *(64, 60, 58, 57, 58, 63, 74, 85, 90, 90, 89, 88),
    *(86, 85, 85, 87, 92, 98, 100, 97, 90, 82, 75, 68),
)
"""Each hour's load, in per cent of the day's peak."""
SUN = tuple(max(math.sin(math.pi * (hour - 5.5) / 13), 0.0) for hour in range(len(LOAD)))


def crowd(agents: int, hours: int) -> Scenario:
    """Return a seeded market for power, from the morning on if it is less than a day.

    Of every 20 agents, 14 are buyers, 2 of them with solar and a battery. The others are a
    solar farm, a battery, and 4 plants, 3 of them with ramps.
    """
    draw = random.Random(agents).uniform
    span = range(hours) if hours == len(LOAD) else range(8, 8 + hours)

    def battery(power: float) -> Table:
        efficiencies = dict.fromkeys(("charge_efficiency", "discharge_efficiency"), 0.95)
        size = {"capacity": power * draw(2, 4), "power": power, "start": power}
        return size | efficiencies | {"wear": draw(1, 4)}

    def solar(size: float) -> Table:
        return {"n": 0, "max": [size * SUN[hour] for hour in span]}

    def entry(place: int) -> Table:
        size = 10 ** draw(-0.5, 0.7)
        if place < 14:
            level, least = draw(120, 260), size * draw(0.2, 0.5)
            curve = {
                "alpha": [level * LOAD[hour] / 100 for hour in span],
                "beta": level / size / 3,
                "min": [least * LOAD[hour] / 100 for hour in span],
            }
            own = {"generation": solar(size), "battery": battery(size / 3)}
            return {"power": curve} | (own if place < 2 else {})
        if place < 18:
            plant = {"m": draw(1, 4) / size, "n": draw(15, 70), "max": 5 * size}
            return {"power": plant | ({"ramp": size * draw(0.3, 1.2)} if place < 17 else {})}
        return {"power": solar(3 * size)} if place == 18 else {"battery": battery(size)}

    table: Table = {"periods": hours, "horizon": hours, "algorithm": "blind", "la": [], "esp": []}
    for number in range(agents):
        role = "la" if number % 20 < 14 else "esp"
        table[role].append({"name": f"{role.upper()}{number}"} | entry(number % 20))
    return build_scenario(table, "crowd", Path())


def meshed(buses: int) -> Scenario:
    """Return one period on a ring with chords, with loads at all buses and plants at a third."""
    rng = random.Random(buses)
    draw = rng.uniform
    ends = [(bus, (bus + 1) % buses) for bus in range(buses)]
    ends += [(bus, (bus + rng.randint(2, min(9, buses - 1))) % buses) for bus in range(0, buses, 2)]
    table = {
        "name": "synthetic",
        "line": [
            {"from": start, "to": end, "reactance": draw(0.05, 0.3), "limit": draw(60, 120)}
            for start, end in ends
        ],
        "la": [
            {"name": f"L{bus}", "node": bus, "power": dict.fromkeys(("min", "max"), draw(10, 50))}
            for bus in range(buses)
        ],
        "esp": [
            {"name": f"G{bus}", "node": bus, "power": {"m": 0.02, "n": draw(10, 60), "max": 250}}
            for bus in range(0, buses, 3)
        ],
    }
    return build_scenario(table, "synthetic", Path())


def over_a_day(case: Scenario, hours: int) -> Scenario:
    """Stretch a case of one period over a day, so that its loads become the day's peak.

    The largest tenth of the loads each get a battery beside them, of a quarter of their power.
    """

    def peak(participant: Participant) -> float:
        return value_in(participant.curves["power"].min, 1) if participant.role == "la" else 0.0

    def shaped(load: Participant) -> Participant:
        least = tuple(peak(load) * share / 100 for share in LOAD[:hours])
        curve = load.curves["power"]
        most = least if curve.max == curve.min else curve.max
        return replace(load, curves={"power": replace(curve, min=least, max=most)})

    loads = sorted(filter(peak, case.participants), key=peak, reverse=True)
    participants, nodes = [shaped(p) if peak(p) else p for p in case.participants], dict(case.nodes)
    for load in loads[: math.ceil(len(loads) / 10)]:
        power, name = peak(load) / 4, f"battery at {load.name}"
        spec = StoreSpec(4 * power, power, 0.95, 0.95, start=power, end=power, loss=0.0, wear=1.0)
        participants.append(Participant(name, "esp", battery=spec))
        nodes[name] = nodes[load.name]
    rules = replace(case.rules, periods=hours, horizon=hours)
    return replace(case, rules=rules, participants=tuple(participants), nodes=nodes)
