"""Seeded honest markets that are hard on an interior-point method.

Each family leaves the method no slack in another way. The parameters are our own.
"""

import math
import random
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from dadp.bench.expansion import expanded_network

Table = dict[str, Any]

WIDEST_SCALES = 8
"""Orders of magnitude between the largest and the smallest agent."""


def _fixed(load: float | list[float]) -> Table:
    return {"min": load, "max": load}


def _amount(rng: random.Random, low: float, high: float) -> float:
    """Round in half of all draws, so that figures also meet by chance."""
    value = rng.uniform(low, high)
    return float(f"{value:.1g}") if rng.random() < 0.5 else value


def _efficiencies(rng: random.Random) -> Table:
    if rng.random() < 0.4:
        return {}
    return {f"{way}_efficiency": rng.choice([1, 0.95, 0.9]) for way in ("charge", "discharge")}


def exact_fit(rng: random.Random, periods: int) -> Table:
    """Draw a plant, a line and a store that serve a load with nothing to spare."""
    sunny = rng.sample(range(periods), max(periods // rng.choice([2, 3]), 1))
    load = [
        0.0 if t in sunny else _amount(rng, 2, 9) * rng.choice([0, 1, 1]) for t in range(periods)
    ]
    load[rng.randrange(periods)] += _amount(rng, 1, 5)
    store, arriving = _efficiencies(rng), rng.choice([1, 1, 0.9])
    into, out = (store.get(f"{way}_efficiency", 1) for way in ("charge", "discharge"))
    taken = sum(load[t] for t in range(periods) if t not in sunny) / out
    charge = taken / into / len(sunny)
    made = [(charge + load[t]) / arriving if t in sunny else 0.0 for t in range(periods)]
    levels = [0.0]
    for t in range(periods):
        levels.append(levels[-1] + (charge * into if t in sunny else -load[t] / out))
    spare = rng.choice([1, 1, 3, 100])
    store["capacity"] = (max(levels) - min(levels)) * spare or 1.0
    store["power"] = max(charge, *load) * rng.choice([1, 1, 40])
    store |= rng.choice([{"cyclic": True}, {"start": -min(levels)}])
    plant = {"n": rng.choice([0, 5, 40]), "m": rng.choice([0, 0, 0.5]), "max": made}
    table: Table = {
        "la": [{"power": _fixed(load)}],
        "esp": [{"power": plant}, {"battery": store}],
    }
    if rng.random() < 0.3:
        table["esp"].append({"power": {"n": rng.choice([90, 3000]), "max": 20}})
    if arriving < 1 or rng.random() < 0.3:
        limit = rng.choice([made, [120.0 if each else 0.0 for each in made], max(made)])
        table["line"] = [{"from": "field", "to": "town", "limit": limit, "efficiency": arriving}]
        for entry in table["la"] + table["esp"]:
            entry["node"] = "town"
        table["esp"][0]["node"] = "field"
    return table


def tight_devices(rng: random.Random, periods: int) -> Table:
    """Draw a ramp, a charger, a connection and a back-pressure plant that only just suffice."""
    load = [_amount(rng, 5, 15) for _ in range(periods)]
    town: Table = {"power": _fixed(load)}
    plant: Table = {"n": _amount(rng, 10, 60), "m": rng.choice([0, 0, 0.3])}
    table: Table = {"la": [town], "esp": [{"power": plant}]}
    if rng.random() < 0.6:
        power, hours = _amount(rng, 1, 5), rng.randint(1, periods)
        needed = power * hours
        trip = {"leaves": hours + 1, "returns": hours + 2, "energy": needed}
        town["car"] = [{"capacity": needed * rng.choice([1, 2]), "power": power, "trips": [trip]}]
        load = [each + power if t < hours else each for t, each in enumerate(load)]
    if rng.random() < 0.5:
        town["connection"] = {"import_limit": rng.choice([load, max(load)])}
    plant["max"] = rng.choice([load, max(load)])
    if rng.random() < 0.5 and periods > 1:
        plant["ramp"] = max(abs(a - b) for a, b in pairwise(load)) or 1.0
    if rng.random() < 0.4:
        power, ratio = _amount(rng, 2, 8), rng.choice([0.5, 0.8])
        table["la"].append({"power": _fixed(power), "heat": _fixed(power / ratio)})
        table["esp"].append({"chp": {"n": _amount(rng, 20, 70), "max": power, "ratio": ratio}})
    return table


def idle_stores(rng: random.Random, periods: int) -> Table:
    """Draw stores that are full, empty or without use, beside a plant that may just suffice."""
    level = _amount(rng, 5, 20)
    load = [level * rng.choice([1, 1, 0.5]) for _ in range(periods)]
    load = rng.choice([load, [level] * periods])
    plant = {"n": rng.choice([0, 30, 100]), "max": rng.choice([level, level, load, 2 * level])}
    table: Table = {"la": [{"power": _fixed(load)}], "esp": [{"power": plant}]}
    for _ in range(rng.randint(1, 3)):
        capacity = level * rng.choice([0.1, 1, 10, 200, 1e4])
        store = {"capacity": capacity, "power": capacity * rng.choice([0.01, 0.5, 2])}
        ends: list[Table] = [{}, {"start": capacity}, {"start": capacity, "end": 0}]
        store |= rng.choice([*ends, {"start": capacity / 2}, {"cyclic": True}])
        store |= _efficiencies(rng) | rng.choice([{}, {}, {"wear": 2}])
        table["esp"].append({rng.choice(["battery"] * 5 + ["heat_store"]): store})
    return table


def quiet_night(rng: random.Random, periods: int) -> Table:
    """Draw homes that live on their batteries, so that little or nothing trades, in kWh."""
    tariff = [round(rng.uniform(0.2, 0.35), 3) for _ in range(periods)]
    limit = rng.choice([100, 100, 1e4])
    retailer = {"generation": {"n": tariff, "max": limit}, "power": {"alpha": 0.07, "max": limit}}
    table: Table = {"unit": "kWh", "la": [retailer], "esp": []}
    for _ in range(rng.randint(1, 4)):
        load = [round(rng.uniform(0.1, 0.5), 2) for _ in range(periods)]
        battery = {"capacity": 20, "power": 5, "end": 0, "wear": rng.choice([0.08, 0.08, 0.1])}
        battery |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), 0.95)
        # Some run empty just at the end, or lack a trace that they must then buy.
        enough = sum(load) / 0.95
        battery["start"] = rng.choice([15, 20, 20, enough, enough * (1 - 10 ** -rng.uniform(2, 5))])
        home: Table = {"power": _fixed(load), "battery": battery}
        table["la"].append(home | rng.choice([{}, {"connection": {"fee": 0.08}}]))
    return table


def twins(rng: random.Random, periods: int) -> Table:
    """Draw another family's market with each agent several times, so that everything ties."""
    family = rng.choice([exact_fit, tight_devices, idle_stores, quiet_night])
    table, copies = family(rng, periods), rng.choice([2, 2, 3])
    for key in ("la", "esp", "line"):
        table[key] = [dict(entry) for entry in table.get(key, []) for _ in range(copies)]
    return table


def far_scales(rng: random.Random, periods: int) -> Table:
    """Draw a country beside households that are up to 1e8 times smaller."""
    home = 10.0 ** rng.choice([-3, -3, 0])
    country = home * 10 ** rng.uniform(3, WIDEST_SCALES)
    load = [country * _amount(rng, 0.5, 1) for _ in range(periods)]
    table: Table = {
        "la": [{"power": _fixed(load)}],
        "esp": [
            {"power": {"n": 30, "max": 0.65 * country}},
            {"power": {"n": 80, "m": rng.choice([0, 0, 10 / country]), "max": 0.5 * country}},
        ],
    }

    def battery(size: float) -> Table:
        return {"battery": {"capacity": 2 * size, "power": size} | _efficiencies(rng)}

    if rng.random() < 0.3:
        table["esp"].append(battery(country / 10))
    for _ in range(rng.randint(1, 2)):
        sun = [5 * home * max(math.sin(t / periods * 6 - 1), 0) for t in range(periods)]
        small = [
            ("la", {"power": _fixed(home)}),
            ("la", {"power": {"alpha": 120, "beta": 30 / home}}),
            ("la", {"power": _fixed(home)} | battery(5 * home)),
            ("esp", {"power": {"n": 0, "max": sun}}),
            ("esp", battery(5 * home)),
        ]
        for role, entry in rng.sample(small, rng.randint(1, 3)):
            table[role].append(entry)
    return table


FAMILIES: dict[str, Callable[[random.Random, int], Table]] = {
    "exact fits": exact_fit,
    "tight devices": tight_devices,
    "expanded networks": expanded_network,
    "idle stores": idle_stores,
    "quiet nights": quiet_night,
    "identical agents": twins,
    "far scales": far_scales,
}


def family_of(seed: int) -> str:
    """Name the family that a seed draws from. They take turns."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def awkward_market(seed: int) -> Table:
    """Return the tables of a seed's scenario. One in four is a rolling market, and in one in four
    the sellers' and the lines' figures are rounded."""
    rng = random.Random(f"awkward {seed}")
    periods = rng.choice([2, 3, 4, 6, 8, 12, 24])
    table = FAMILIES[family_of(seed)](rng, periods)
    for role in ("la", "esp"):
        table[role] = [{"name": f"{role}{k}"} | entry for k, entry in enumerate(table[role], 1)]
    table |= {"algorithm": "blind", "periods": periods, "horizon": periods}
    money = 1e-3 if table.get("unit") == "kWh" else 1
    table |= {"price_cap": 10_000 * money, "price_floor": rng.choice([-500, -10_000]) * money}
    if rng.random() < 0.25:
        _roll(table, rng)
    if rng.random() < 0.25:
        digits = rng.randint(4, 9)
        table |= {key: _rounded(table[key], digits) for key in ("esp", "line") if key in table}
    return table


def _rounded(value: Any, digits: int) -> Any:
    """Round figures as a table would print them, so that an exact fit is missed by a trace."""
    if isinstance(value, dict):
        return {key: _rounded(each, digits) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each, digits) for each in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _roll(table: Table, rng: random.Random) -> None:
    """Clear it in up to four auctions, each from the levels that the one before has left."""
    periods = table["periods"]
    table["horizon"] = math.ceil(periods / rng.choice([2, 3, 4]))
    table["lookahead"] = rng.choice([0, table["horizon"], periods])
    for entry in table["la"] + table["esp"]:
        for key in ("battery", "heat_store"):
            if entry.get(key, {}).get("cyclic"):  # which needs a single auction
                entry[key] = entry[key] | {"cyclic": False}
