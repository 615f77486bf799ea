"""Seeded random days with every device, as the tables of a scenario."""

import math
import random

import pytest

import dadp
from agents.devices.programme import net


def random_day(seed, agents=None, periods=None):
    """Some are short, some have too much, and some lack a side. Units run from Wh to GWh."""
    rng = random.Random(seed)
    draw, chance = rng.uniform, lambda share: rng.random() < share
    periods = periods or rng.choice([1, 2, 3, 6, 12, 24])
    hours = rng.choice([1, 1, 0.25, 0.5, 2])
    unit = 10.0 ** rng.choice([0, 0, 0, -3, 3, 6])
    money = rng.choice([1, 1, 1 / unit, 100, 0.01])
    plenty = rng.choice([0.15, 0.6, 1, 1, 1.5, 3])
    rounded, with_heat, spread = chance(0.3), chance(0.6), rng.choice([0.3, 1, 2])

    def number(low, high):
        value = draw(low, high)
        return float(f"{value:.1g}") if rounded else value

    def varying(low, high, factor):
        if chance(0.5):
            return number(low, high) * factor
        return [number(low, high) * factor for _ in range(periods)]

    def steps(size, low, high, falling):
        prices = sorted((number(low, high) for _ in range(rng.randint(1, 4))), reverse=falling)
        return {"steps": [[number(0.2, 0.6) * size, price * money] for price in prices]}

    def demand(size):
        kind = rng.random()
        if kind < 0.35:
            load = varying(0.3, 1, size)
            return {"min": load, "max": load}
        if kind < 0.5:
            return steps(size, 10, 150, True)
        curve = {"alpha": varying(40, 160, money), "beta": number(20, 80) * money / size}
        if kind < 0.65:
            curve |= {"beta": 0, "max": size}
        elif chance(0.3):
            curve["max"] = varying(0.5, 2, size)
        return curve | ({"min": number(0, 0.4) * size} if chance(0.4) else {})

    def supply(size):
        kind = rng.random()
        if kind < 0.2:
            sun = [max(math.sin(draw(-1, 3)), 0) * 2 * size for _ in range(periods)]
            return {"n": rng.choice([0, 0, -20]) * money, "max": sun}
        if kind < 0.4:
            curve = steps(size, -10, 110, False)
        else:
            slope = rng.choice([0, number(1, 30)]) * money / size
            curve = {"m": slope, "n": varying(-5, 90, money)}
            curve |= {"max": size * number(0.8, 2)} if chance(0.85) else {}
            curve |= {"min": size * number(0, 0.7)} if chance(0.3) else {}
        return curve | ({"ramp": number(0.02, 0.5) * size / hours**2} if chance(0.35) else {})

    def store(size):
        capacity = number(0.5, 4) * size
        table = {"capacity": capacity, "power": number(0.2, 1) * size / hours}
        if chance(0.7):
            table |= {"charge_efficiency": draw(0.8, 1), "discharge_efficiency": draw(0.8, 1)}
        table |= {"start": capacity * rng.choice([0.5, 1, draw(0, 1)])} if chance(0.6) else {}
        table |= {"loss": draw(0, 0.02), "end": 0.5 * table.get("start", 0)} if chance(0.3) else {}
        return table | ({"wear": number(0, 8) * money} if chance(0.3) else {})

    def building(size):
        resistance, mild = number(15, 35) * hours / size, rng.choice([-5, 5, 5, 22])
        return {
            "resistance": resistance,
            "capacitance": number(2, 30) / resistance,
            "t_min": 19,
            "t_max": rng.choice([20, 23, 23]),
            "t_start": number(18, 24),
            "outdoor": [mild + draw(-5, 5) for _ in range(periods)],
        }

    def chp(size):
        table = {"m": rng.choice([0, number(1, 20)]) * money / size, "n": number(20, 70) * money}
        table["max"] = size * number(1, 2)
        if chance(0.4):
            return table | {"ratio": number(0.4, 1.2)}
        table |= {"min_ratio": number(0.3, 1), "power_loss": number(0.1, 0.3)}
        return table | ({"max_heat": size * number(0.3, 2)} if chance(0.7) else {})

    def party(role, place):
        size = 10 * unit * hours * 10 ** round(draw(-spread, spread), 0 if rounded else 9)
        size *= plenty if role == "esp" else 1
        curve, entry = demand if role == "la" else supply, {}
        wanted = {"power": (0.8, curve), "battery": (0.2, store)}
        wanted |= {"generation": (0.2, supply)} if role == "la" else {}
        if with_heat:
            wanted |= {"heat": (0.5, curve), "heat_store": (0.15, store)}
            wanted |= {"building": (0.4, building)} if role == "la" else {"chp": (0.3, chp)}
        while not entry:
            entry = {key: make(size) for key, (share, make) in wanted.items() if chance(share)}
        if "building" in entry and "heat" in entry:
            entry["heat"] = {"alpha": number(20, 90) * money, "beta": 40 * money / size}
        if role == "la" and entry.keys() & {"heat", "building"} and chance(0.5):
            entry["heat_pump"] = {"cop": number(2, 4), "max": number(0.05, 0.5) * size}
        return {"name": f"{role.upper()}{place}"} | entry

    count = agents or rng.choice([2, 3, 5, 8, 12, 30])
    las = rng.randint(1, count - 1) if count < 50 else count // 2
    return {
        "size": 10 * unit * hours,
        "algorithm": "blind",
        "periods": periods,
        "horizon": periods,
        "period_hours": hours,
        "price_cap": rng.choice([3000, 10_000]) * money,
        "price_floor": -500 * money,
        "la": [party("la", place) for place in range(1, las + 1)],
        "esp": [party("esp", place) for place in range(1, count - las + 1)],
    }


def with_households(table, seed):
    """The same day with cars, connections, sellers' pumps and all the keys of a store. Some cars
    cannot be charged in time, and some connections are too weak for their loads."""
    rng = random.Random(f"households {seed}")
    draw, chance = rng.uniform, lambda share: rng.random() < share
    periods, hours, money = table["periods"], table["period_hours"], table["price_floor"] / -500

    def varying(low, high, factor=1):
        if chance(0.5):
            return draw(low, high) * factor
        return [draw(low, high) * factor for _ in range(periods)]

    def some(share, **keys):
        return {key: value for key, value in keys.items() if chance(share)}

    def store(old):
        size = old["capacity"]
        new = old | some(
            0.3,
            charge_power=rng.choice([0, varying(0.1, 1, size / hours)]),
            discharge_power=rng.choice([0, varying(0.1, 1, size / hours)]),
            min_level=varying(0, 0.3, size),
            inflow=varying(0, 0.5, size),
            spill_cost=varying(0, 5, money),
            drain=varying(0, 0.1, size),
        )
        new |= some(0.15, charge_cost=varying(-2, 4, money), level_cost=varying(-1, 1, money))
        new |= some(0.15, loss=varying(0, 0.05), charge_efficiency=varying(0.7, 1))
        new |= some(0.3, max_level=varying(max(old.get("start", 0) / size, 0.3), 1, size))
        if chance(0.2):
            return {key: new[key] for key in new.keys() - {"start", "end"}} | {"cyclic": True}
        return new | {"end": 0} if new.keys() & {"charge_power", "drain", "loss"} else new

    def car(size):
        edges = sorted(rng.sample(range(1, periods + 3), 2 * min(rng.randint(0, 2), periods)))
        trips = [
            {"leaves": leaves, "returns": returns, "energy": draw(0.05, 0.4) * size}
            | some(0.5, level=draw(0.4, 1) * size)
            for leaves, returns in zip(edges[::2], edges[1::2], strict=True)
        ]
        basics = {"capacity": size, "power": draw(0.1, 0.6) * size / hours, "trips": trips}
        return basics | some(
            0.4,
            start=draw(0, 1) * size,
            end=draw(0, 0.6) * size,
            charge_efficiency=0.92,
            discharge_power=0.3 * size / hours,
            min_level=0.1 * size,
            plugged=[rng.choice([0, 1, 1, 1, 0.5]) for _ in range(periods)],
        )

    def party(role, old):
        size = table["size"] * 10 ** draw(-0.5, 0.5)
        entry = old | {key: store(old[key]) for key in ("battery", "heat_store") if key in old}
        entry |= some(0.3, car=[car(size) for _ in range(rng.choice([1, 1, 2]))])
        if role == "esp" and "ramp" in old.get("power", {}):
            entry["power"] = old["power"] | {"ramp_down": old["power"]["ramp"] * draw(0.2, 3)}
        if entry.keys() & {"heat", "heat_store"} and "heat_pump" not in entry:
            entry |= some(0.4, heat_pump={"cop": varying(2, 4), "max": varying(0.05, 0.5, size)})
        if entry.keys() & {"power", "car", "battery", "heat_pump"}:
            limits = {f"{way}_limit": varying(0, 2, size / hours) for way in ("import", "export")}
            entry |= some(0.4, connection=some(0.6, fee=varying(0, 30, money), **limits))
        return entry

    return table | {role: [party(role, old) for old in table[role]] for role in ("la", "esp")}


def with_owners(table, seed):
    """The same day, where some parties also have copies of the plants and batteries of others."""
    rng = random.Random(f"owners {seed}")
    parties = {role: [dict(entry) for entry in table[role]] for role in ("la", "esp")}
    everyone = parties["la"] + parties["esp"]
    owners = rng.sample(everyone, min(rng.randint(1, 3), len(everyone)))
    bought = []
    for role, entries in parties.items():
        for entry in entries:
            plant = entry.get("power" if role == "esp" else "generation")
            bought += [("generation", plant), ("battery", entry.get("battery"))]
    for owner in owners:
        owner |= {key: [owner[key]] if key in owner else [] for key in ("generation", "battery")}
    for number, (key, device) in enumerate(each for each in bought if each[1]):
        for owner in rng.choices(owners, k=rng.randint(1, 2)):
            name = {"name": f"unit {number}.{len(owner[key])}"} if rng.random() < 0.5 else {}
            owner[key].append(device | name)
    return table | parties


def with_lines(table, seed, nodes=None):
    """The same day on a meshed network with DC links, parallel lines and empty nodes."""
    rng = random.Random(seed)
    names = [f"n{k}" for k in range(nodes or rng.choice([2, 3, 5, 9]))]
    pairs = [(name, rng.choice(names[:k])) for k, name in enumerate(names) if k]
    pairs += [rng.sample(names, 2) for _ in range(rng.randint(0, len(names)))]
    power = table["size"] / table["period_hours"]
    lines = [
        {"from": start, "to": end}
        | ({"reactance": 10 ** rng.uniform(-3, 0)} if rng.random() < 0.75 else {})
        | ({"limit": power * 10 ** rng.uniform(-1.5, 0.7)} if rng.random() < 0.8 else {})
        for start, end in pairs
    ]
    placed = {
        role: [e | {"node": rng.choice(names)} for e in table[role]] for role in ("la", "esp")
    }
    return table | placed | {"line": lines}


def with_retailer(table, seed):
    """The same day with a tariff, whose feed-in is at times above its price."""
    rng = random.Random(f"retailer {seed}")
    money, power = table["price_floor"] / -500, table["size"] / table["period_hours"]

    def varying(low, high, factor):
        if rng.random() < 0.4:
            return rng.uniform(low, high) * factor
        return [rng.uniform(low, high) * factor for _ in range(table["periods"])]

    retailer = {"price": varying(-5, 140, money), "feed_in": varying(-10, 50, money)}
    for way in ("import", "export"):
        if rng.random() < 0.6:
            retailer[f"{way}_limit"] = rng.choice([0, 1, 1, 1]) and varying(0, 2, power)
    if table.get("line") and ("voltage" not in table or rng.random() < 0.3):
        retailer["node"] = rng.choice(table["line"])["to"]
    return table | {"retailer": retailer}


def build(table, **rules):
    return dadp.build(**{key: value for key, value in (table | rules).items() if key != "size"})


def assert_devices_add_up(table, run):
    """In a random day, each agent's devices add up to its award."""
    readings = {(each["name"], each["period"]): each for each in run.readings()}
    for row in run.statements():
        supply = sum(net(readings[row["name"], row["period"]], row["carrier"]).values())
        sign = -1 if row["name"].startswith("LA") else 1
        assert sign * supply == pytest.approx(row["quantity"], abs=1e-5 * table["size"])
