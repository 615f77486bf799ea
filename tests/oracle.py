"""A central solver for the tests. It shares no code with the ETC, the agents or the study.

A participant is a plain scenario entry. One carrier is solved in exact fractions by walking up
the merit order; power and heat together go to Clarabel as one quadratic programme.
"""

import math
from fractions import Fraction

UNLIMITED = 10**12


def pieces(role, entry, low=None, high=None):
    """(forced quantity, [(size, first marginal, last marginal), ...]) of one carrier's entry."""
    low = Fraction(entry.get("min", 0) if low is None else low)
    high = entry.get("max") if high is None else high
    if "steps" in entry:
        blocks = sorted(entry["steps"], key=lambda block: block[1], reverse=role == "la")
        ramps = [(Fraction(size), Fraction(price), Fraction(0)) for size, price in blocks]
    elif role == "esp":
        ramps = [
            (Fraction(UNLIMITED), Fraction(entry.get("n", 0)), 2 * Fraction(entry.get("m", 0)))
        ]
    else:
        alpha, beta = Fraction(entry.get("alpha", 0)), Fraction(entry.get("beta", 0))
        ramps = [(alpha / (2 * beta) if beta else Fraction(UNLIMITED), alpha, -2 * beta)]
    high = max(low, sum(ramp[0] for ramp in ramps) if high is None else Fraction(high))
    ramps.append((Fraction(UNLIMITED), Fraction(0), Fraction(0)))
    found, start = [], Fraction(0)
    for size, price, slope in ramps:
        a, b = max(start, low), min(start + size, high)
        if b > a:
            found.append((b - a, price + slope * (a - start), price + slope * (b - start)))
        start += size
    return low, found


def welfare_of(role, entry, quantity):
    """An LA's value, or minus an ESP's cost."""
    money, left = 0.0, quantity
    for size, first, last in pieces(role, entry, 0, quantity)[1]:
        taken = min(float(size), left)
        money += taken * float(first + last) / 2
        left -= taken
    return money if role == "la" else -money


def clear(agents, floor=-500, cap=10_000):
    """(status, price, quantities) for [(role, entry), ...]; ties are shared pro rata."""
    parts = [(role, *pieces(role, entry)) for role, entry in agents]

    def nets(price, above):
        result = []
        for role, forced, ramps in parts:
            net = forced if role == "esp" else -forced - sum(ramp[0] for ramp in ramps)
            for size, *ends in ramps:
                a, b = sorted(ends)
                if price > b or (price == b and (above or a < b)):
                    net += size
                elif price > a:
                    net += size * (price - a) / (b - a)
            result.append(net)
        return result

    def excess(point):
        net = nets(*point)
        total = sum(net)
        # Limits that are meant to add up exactly do so only to the rounding of their floats.
        return 0 if abs(total) * 10**14 <= sum(map(abs, net)) else total

    floor, cap = Fraction(floor), Fraction(cap)
    corners = {end for _, _, ramps in parts for ramp in ramps for end in ramp[1:]}
    corners = sorted({floor, cap, Fraction(0)} | corners)
    points = [(price, above) for price in corners if floor <= price <= cap for above in (0, 1)]

    def first(test):
        low, high = 0, len(points)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if test(excess(points[middle])) else (middle + 1, high)
        return low

    def answer(status, price, net):
        quantities = [abs(float(value)) for value in net]
        if not any(quantities):
            return "no_trade", None, quantities
        return status, float(price), quantities

    place = first(lambda value: value >= 0)
    if place == len(points):
        return answer("shortage", cap, nets(*points[-1]))
    if place == 0:
        if excess(points[0]) > 0:
            return answer("surplus", floor, nets(*points[0]))
        top = points[first(lambda value: value > 0) - 1]
        return answer("cleared", max(floor, min(top[0], 0)), nets(*points[0]))
    before, after = points[place - 1], points[place]
    part = excess(before) / (excess(before) - excess(after))
    net = [a + part * (b - a) for a, b in zip(nets(*before), nets(*after), strict=True)]
    return answer("cleared", before[0] + part * (after[0] - before[0]), net)


def at(value, period):
    if isinstance(value, dict):
        return {key: item if key == "steps" else at(item, period) for key, item in value.items()}
    return value[period - 1] if isinstance(value, list) else value


def clear_jointly(scenario):
    """For each period: prices, volumes, indoor temperatures and pump inputs at the optimum."""
    hours = scenario.get("period_hours", 1.0)
    indoor = {la["name"]: la["building"]["t_start"] for la in scenario["la"] if "building" in la}
    for period in range(1, scenario.get("periods", 1) + 1):
        yield _one_period(scenario, period, hours, indoor)


def _one_period(scenario, period, hours, indoor):
    import clarabel
    import numpy as np
    from scipy import sparse

    columns = []  # (size, linear cost, quadratic cost, {row: coefficient})
    forced, owner = {}, {}

    def add(size, linear, quadratic, rows):
        columns.append((float(size), float(linear), float(quadratic), rows))
        return len(columns) - 1

    rooms = {}
    for role in ("la", "esp"):
        for whole in scenario[role]:
            if period not in whole.get("periods", [period]):
                continue
            agent = at({k: v for k, v in whole.items() if k != "periods"}, period)
            name = agent["name"]
            for carrier in ("power", "heat"):
                if carrier not in agent:
                    continue
                low, ramps = pieces(role, agent[carrier])
                if carrier == "heat" and (house := agent.get("building")):
                    r = house["resistance"]
                    decay = math.exp(-hours / (r * house["capacitance"]))
                    least, most = (
                        max(((t - indoor[name] * decay) / (1 - decay) - house["outdoor"]) / r, 0)
                        * hours
                        for t in (house["t_min"], house["t_max"])
                    )
                    limits = np.clip(
                        [float(low), float(low + sum(p[0] for p in ramps))], least, most
                    )
                    low, ramps = pieces(role, agent[carrier], *limits)
                    rooms[name] = (decay, house["outdoor"], r)
                sign = 1 if role == "esp" else -1
                row = carrier if role == "esp" else (name, carrier)
                forced[row] = forced.get(row, 0) + sign * float(low)
                owner[name, carrier] = (
                    float(low),
                    [
                        add(min(size, 1e3), sign * a, sign * (b - a) / size, {row: sign})
                        for size, a, b in ramps
                    ],
                )
                if role == "la":
                    owner[name, carrier, "bought"] = add(1e3, 0, 0, {row: 1, carrier: -1})
            if pump := agent.get("heat_pump"):
                rows = {(name, "power"): -1, (name, "heat"): pump["cop"]}
                owner[name, "pump"] = add(pump["max"], 0, 0, rows)
    for carrier in ("power", "heat"):
        forced.setdefault(carrier, 0)
        add(1e3, scenario.get("price_cap", 10_000), 0, {carrier: 1})
        add(1e3, -scenario.get("price_floor", -500), 0, {carrier: -1})

    rows, n = list(forced), len(columns)
    size, linear, quadratic = (np.array([column[k] for column in columns]) for k in range(3))
    balance = np.array([[column[3].get(row, 0) for column in columns] for row in rows])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = (
        sparse.diags(quadratic, format="csc"),
        linear,
        sparse.csc_matrix(np.vstack([balance, np.eye(n), -np.eye(n)])),
        np.concatenate([[-forced[row] for row in rows], size, np.zeros(n)]),
        [clarabel.ZeroConeT(len(rows)), clarabel.NonnegativeConeT(2 * n)],
    )
    for accuracy in (1e-14, 1e-12, 1e-10, 1e-8):  # as exact as it can get
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
        solved = clarabel.DefaultSolver(*problem, settings).solve()
        if str(solved.status) == "Solved":
            break
    assert "Solved" in str(solved.status), solved.status
    x = np.array(solved.x)
    for name, (decay, outdoor, r) in rooms.items():
        low, places = owner[name, "heat"]
        steady = outdoor + r * (low + x[places].sum()) / hours
        indoor[name] = indoor[name] * decay + steady * (1 - decay)
    bought = {key[:2]: x[place] for key, place in owner.items() if key[-1] == "bought"}
    return {
        "price": {c: -solved.z[rows.index(c)] for c in ("power", "heat")},
        "volume": {c: sum(v for k, v in bought.items() if k[1] == c) for c in ("power", "heat")},
        "bought": bought,
        "indoor": dict(indoor),
        "pump": {key[0]: x[place] for key, place in owner.items() if key[-1] == "pump"},
    }
