"""Random days on lossy lines, feeders and zones, and their optimum by Clarabel.

It is written from the scenario's tables, and shares no code with dadp.
"""

import math
import random
from collections import defaultdict

import pytest
from day_oracle import Day, at, retailer_node

from dadp.outcomes import line_rent


def lines_of(table, carrier):
    return [line for line in table["line"] if line.get("carrier", "power") == carrier]


def shares(table, node, carrier="power"):
    """Where the supply of an agent at a node is taken to enter."""
    reached = {line[end] for line in lines_of(table, carrier) for end in ("from", "to")}
    if not reached:
        return {"": 1}
    for zone in table.get("zone", []):
        given = zone["nodes"]
        weights = given if isinstance(given, dict) else dict.fromkeys(given, 1)
        if node in weights:
            weights = {each: weights[each] for each in weights.keys() & reached}
            total = sum(weights.values())
            return {each: weight / total for each, weight in weights.items()} or {zone["name"]: 1}
    return {node: 1}


def drop(table, line):
    """Of v² along a line, for each unit of energy that it sends."""
    band, megawatts = table["voltage"], 1e-3 if table.get("unit") == "kWh" else 1
    ohms = line["resistance"] + line["reactance"] * math.tan(math.acos(band["power_factor"]))
    return 2 * ohms * megawatts / table.get("period_hours", 1) / band["kv"] ** 2


def starts(band):
    """The voltage of each root."""
    if isinstance(band["root"], list):
        return dict(zip(band["root"], band["start"], strict=True))
    return {band["root"]: band["start"]}


def ways_from_roots(table):
    """For each node, its root and the lines from there, each with 1 if it points outwards."""
    ways = {root: (root, []) for root in starts(table["voltage"])}
    for line in lines_of(table, "power"):  # they are listed from the roots outwards
        way = 1 if line["from"] in ways else -1
        near, far = (line["from"], line["to"])[::way]
        ways[far] = ways[near][0], [*ways[near][1], (line, way)]
    return ways


def reactive_drops(table, t):
    """Of v² at each node: every demand counts with the reactance that their two ways share."""
    band, ways = table["voltage"], ways_from_roots(table)
    scale = 2 * (1e-3 if table.get("unit") == "kWh" else 1) / band["kv"] ** 2
    demands = [*band.get("reactive", {}).items(), *band.get("grid_reactive", {}).items()]
    return {
        node: sum(
            scale * at(demand, t) * step[0]["reactance"]
            for other, demand in demands
            for step in way
            if step in ways[other][1]
        )
        for node, (_, way) in ways.items()
    }


class GridDay(Day):
    def _lines(self):
        imports, model, band = defaultdict(dict), self.model, self.table.get("voltage")
        angles = defaultdict(lambda: model.variable(-math.inf))
        for t in self.periods:
            fallen = defaultdict(dict)
            for line in self.table["line"]:
                carrier = line.get("carrier", "power")
                limit = at(line.get("limit", math.inf), t) * self.hours
                least = 0 if "efficiency" in line else -limit
                least = line["min_flow"] * self.hours if "min_flow" in line else least
                arrives, cost = at(line.get("efficiency", 1), t), at(line.get("cost", 0), t)
                if line.keys() & {"efficiency", "cost"}:
                    flow = {model.variable(0, limit, cost): 1, model.variable(0, -least, cost): -1}
                else:
                    flow = {model.variable(least, limit): 1}
                for sent, way in flow.items():
                    sender, receiver = (line["from"], line["to"])[::way]
                    imports[carrier, sender, t][sent] = -1
                    imports[carrier, receiver, t][sent] = arrives
                if band and carrier == "power":  # its lines are listed from the root outwards
                    known = line["from"] in starts(band) or line["from"] in fallen
                    near, far = (line["from"], line["to"])[:: 1 if known else -1]
                    step = drop(self.table, line) * (1 if known else -1)
                    fallen[far] = fallen[near] | {x: way * step for x, way in flow.items()}
                elif "reactance" in line:
                    ends = {angles[line["from"], t]: -1, angles[line["to"], t]: 1}
                    law = {x: way * line["reactance"] for x, way in flow.items()}
                    model.equations.append((law | ends, 0))
            for node, terms in fallen.items():
                root = ways_from_roots(self.table)[node][0]
                for sign, end in ((1, "min"), (-1, "max")):
                    if scale := sum(map(abs, terms.values())):
                        idle = starts(band)[root] ** 2 - reactive_drops(self.table, t)[node]
                        room = sign * (idle - band[end] ** 2) / scale
                        model.limits.append(({x: sign * f / scale for x, f in terms.items()}, room))
        return imports

    def balances(self):
        rows = defaultdict(dict, {key: dict(terms) for key, terms in self.imports.items()})
        for (name, carrier, t), terms in self.supply.items():
            spread = shares(self.table, self.nodes[name], carrier)
            for node, share in spread.items():
                rows[carrier, node, t] |= {x: share * f for x, f in terms.items()}
        return rows


def welfare(table, size, level, supplies=None, prices=None):
    """The best that is possible: with these net supplies, or by trading freely at these prices."""
    day = GridDay(table)
    model = day.model
    for key, terms in day.balances().items():
        if (price := (prices or {}).get(key)) is not None:
            # A price is stated to eight digits, so the true one is within half of the last.
            digit = 10 ** (math.floor(math.log10(abs(price))) - 7) if price else 0
            terms = terms | {model.variable(0, size, digit / 2 - s * price): -s for s in (1, -1)}
        model.equations.append((terms, 0))
    for key, terms in day.supply.items() if supplies else ():
        room = 2e-8 * size
        model.equations.append((terms | {model.variable(-room, room): 1}, supplies.get(key, 0.0)))
    return -model.solve(size, level)


def assert_optimal_on_grid(table, run):
    markets = [(a.period - 1, m) for a in run.auctions for m in a.markets]
    assert all(m.status != "not_converged" for _, m in markets), markets[0][1].notes
    entries = {e["name"]: (e, sign) for r, sign in (("la", -1), ("esp", 1)) for e in table[r]}
    rows = run.statements()
    supplies = {
        (row["name"], row["carrier"], row["period"] - 1): entries[row["name"]][1] * row["quantity"]
        for row in rows
    }
    size = max(*(m.volume for _, m in markets), table["size"] / 10)
    level = table["price_cap"] / 100
    turnover = sum(m.volume * max(abs(m.price or 0), level) for _, m in markets) or size * level
    bounds, prices = (table["price_cap"], table["price_floor"]), {}
    for t, market in markets:
        held = any("held at its bound" in note for note in market.notes)
        if not held and not set(bounds) & {*market.zones.values()}:
            for node, price in (market.nodes or {"": market.price}).items():
                prices[market.carrier, node, t] = None if price in bounds else price
        if market.lines:
            retail = run.auctions[t].retailer if market.carrier == "power" else None
            _assert_network_adds_up(table, market, retail, t, entries, supplies, size, held)
    for row in (row for row in rows if row["price"] is not None):
        spread = shares(table, entries[row["name"]][0]["node"], row["carrier"])
        known = [prices.get((row["carrier"], node, row["period"] - 1)) for node in spread]
        if None not in known:
            mean = sum(share * price for share, price in zip(spread.values(), known, strict=True))
            assert row["price"] == pytest.approx(mean, abs=1e-6 * max(level, *map(abs, known)))
    best = welfare(table, size, level)
    assert abs(best - welfare(table, size, level, supplies)) <= 2e-6 * turnover
    assert welfare(table, size, level, prices=prices) - best <= 1e-6 * turnover


def _assert_network_adds_up(table, market, retail, t, entries, supplies, size, held):
    left = defaultdict(float, {retailer_node(table): retail.quantity} if retail else {})
    for name, (entry, _) in entries.items():
        for node, share in shares(table, entry["node"], market.carrier).items():
            left[node] += share * supplies.get((name, market.carrier, t), 0.0)
    for given, line in zip(lines_of(table, market.carrier), market.lines, strict=True):
        left[line.start] -= line.flow
        left[line.end] += line.flow - line.loss
        if market.carrier == "power" and (band := table.get("voltage")):
            fall = market.voltages[line.start] ** 2 - market.voltages[line.end] ** 2
            reactive = reactive_drops(table, t)
            fall -= reactive[line.end] - reactive[line.start]
            assert fall == pytest.approx(drop(table, given) * line.flow, abs=1e-6)
            assert band["min"] - 1e-7 <= market.voltages[line.end] <= band["max"] + 1e-7
    assert max(map(abs, left.values())) <= 1e-6 * size
    for zone in (zone for zone in table.get("zone", []) if zone["name"] in market.zones):
        # In a shortage a zone pays the cap, even where the mean of its nodes lies beyond it.
        spread = shares(table, next(iter(zone["nodes"])), market.carrier)
        mean = sum(share * (market.nodes.get(node) or 0) for node, share in spread.items())
        held |= not table["price_floor"] * (1 + 1e-6) <= mean <= table["price_cap"] * (1 + 1e-6)
    if not held and None not in market.nodes.values():
        earned = sum(line_rent(market, line) + line.cost for line in market.lines)
        if retail:
            earned += retail.node_price * retail.quantity - retail.payment
        dearest = max(map(abs, market.nodes.values()))
        assert earned == pytest.approx(market.budget, abs=1e-6 * size * dearest + 1e-4)


def _placed(table, rng, names):
    """Its agents at random nodes, some of which are in zones."""
    placed = {r: [e | {"node": rng.choice(names)} for e in table[r]] for r in ("la", "esp")}
    free, zones = rng.sample(names[1:], len(names) - 1), []
    while len(free) > 1 and rng.random() < 0.5:
        nodes = [free.pop() for _ in range(rng.randint(2, len(free)))]
        weighted = {node: rng.uniform(0.2, 3) for node in nodes}
        zones.append({"name": f"z{len(zones)}", "nodes": rng.choice([nodes, weighted])})
    return table | placed | {"zone": zones}


def with_losses(table, seed):
    """The same day on a mesh of lossy, costly and plain lines, with limits that change."""
    rng = random.Random(seed)
    names = [f"n{k}" for k in range(rng.choice([2, 3, 5, 8]))]
    pairs = [rng.sample((name, rng.choice(names[:k])), 2) for k, name in enumerate(names) if k]
    pairs += [rng.sample(names, 2) for _ in range(rng.randint(1, len(names)))]
    power, money = table["size"] / table["period_hours"], table["price_cap"] / 1000

    def figure(draw):
        return [draw() for _ in range(table["periods"])] if rng.random() < 0.3 else draw()

    lines = []
    for start, end in pairs:
        line = {"from": start, "to": end, "limit": figure(lambda: power * 10 ** rng.uniform(-1, 1))}
        if rng.random() < 0.5:
            line["efficiency"] = figure(lambda: rng.uniform(0.7, 1))
            line |= {"min_flow": -power * rng.random()} if rng.random() < 0.4 else {}
        elif rng.random() < 0.7:
            line["reactance"] = rng.choice([0, 1, 1, 1]) * 10 ** rng.uniform(-2, 0)
        line |= {"cost": figure(lambda: rng.uniform(0, money))} if rng.random() < 0.4 else {}
        lines.append(line)
    return _placed(table | {"line": lines}, rng, names)


def with_pipes(table, seed):
    """The same day with pipes between some of its nodes, or as its only lines."""
    rng = random.Random(f"pipes {seed}")
    nodes = sorted({line[end] for line in table.get("line", []) for end in ("from", "to")})
    names = rng.sample(nodes, rng.randint(min(len(nodes), 2), len(nodes))) or ["n0", "n1", "n2"]
    pairs = [rng.sample((name, rng.choice(names[:k])), 2) for k, name in enumerate(names) if k]
    pairs += [rng.sample(names, 2) for _ in range(rng.randint(0, len(names)))]
    power, money = table["size"] / table["period_hours"], table["price_cap"] / 1000
    pipes = []
    for start, end in pairs:
        pipe = {"from": start, "to": end, "carrier": "heat"}
        limits = [power * 10 ** rng.uniform(-1, 1) for _ in range(table["periods"])]
        pipe["limit"] = rng.choice([limits, limits[0], limits[0]])
        if rng.random() < 0.6:
            pipe["efficiency"] = rng.uniform(0.7, 1)
            pipe |= {"min_flow": -power * rng.random()} if rng.random() < 0.5 else {}
        pipes.append(pipe | ({"cost": rng.uniform(0, money)} if rng.random() < 0.5 else {}))
    piped = table | {"line": [*table.get("line", []), *pipes]}
    return piped if nodes else _placed(piped, rng, names)


def with_feeder(table, seed):
    """The same day on a tree whose voltage band often binds."""
    rng = random.Random(seed)
    names = [f"n{k}" for k in range(rng.choice([2, 4, 7, 12]))]
    unit, kv = rng.choice([("MWh", 20), ("kWh", 0.4)])
    power = table["size"] / table["period_hours"]
    ohms = 0.1 * kv**2 / (power * (1e-3 if unit == "kWh" else 1))
    lines = []
    for k, name in enumerate(names[1:], 1):
        start, end = rng.sample((name, rng.choice(names[max(k - 3, 0) : k])), 2)
        length = ohms * 10 ** rng.uniform(-2, 0) * (rng.random() < 0.9)
        lines.append(
            {"from": start, "to": end, "resistance": length, "reactance": length * rng.random()}
            | ({"limit": power * 10 ** rng.uniform(-1, 1)} if rng.random() < 0.3 else {})
        )
    band = {"root": "n0", "kv": kv, "start": rng.uniform(0.98, 1.03), "min": 0.95, "max": 1.05}
    band["power_factor"] = rng.choice([1, 0.9])
    return _placed(table | {"unit": unit, "line": lines, "voltage": band}, rng, names)


def with_feeders(table, seed):
    """The same day on up to three trees, whose reactive demand takes up much of the band."""
    rng = random.Random(f"feeders {seed}")
    table = with_feeder(table, seed)
    band, lines = table["voltage"], table["line"]
    roots = {band["root"]: band["start"]}
    for prefix in "pq"[: rng.randint(0, 2)]:
        other = with_feeder(table, rng.randrange(10**6))
        to_ohms = (band["kv"] / other["voltage"]["kv"]) ** 2
        to_ohms *= {"kWh": 1e-3, "MWh": 1}[other["unit"]] / {"kWh": 1e-3, "MWh": 1}[table["unit"]]
        lines = lines + [
            line
            | {end: prefix + line[end] for end in ("from", "to")}
            | {key: line[key] * to_ohms for key in ("resistance", "reactance")}
            for line in other["line"]
        ]
        roots[f"{prefix}n0"] = other["voltage"]["start"]
    names = sorted({line[end] for line in lines for end in ("from", "to")})
    band = band | {"root": list(roots), "start": list(roots.values())}
    periods = range(table["periods"])
    band["reactive"] = {
        n: [rng.uniform(-1, 2) for _ in periods] for n in names if rng.random() < 0.7
    }
    band["grid_reactive"] = {n: rng.uniform(-1, 1) for n in names if rng.random() < 0.3}
    table = table | {"line": lines, "voltage": band}
    # A root is at least 0.041 from the band in v², so a market without trade keeps the band.
    most = max(abs(fall) for t in periods for fall in reactive_drops(table, t).values())
    scale = 0.04 / most if most else 1
    band["reactive"] = {n: [scale * x for x in own] for n, own in band["reactive"].items()}
    band["grid_reactive"] = {n: scale * x for n, x in band["grid_reactive"].items()}
    return _placed(table, rng, names)
