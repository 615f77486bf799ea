"""A day's optimum by Clarabel, written from the scenario's tables and sharing no code with dadp."""

import math
from collections import defaultdict

import clarabel
import numpy as np
from scipy import sparse

CARRIERS = "power", "heat"


class Model:
    """Minimise Σ(a·x² + b·x). An expression is a dict from variables to factors."""

    def __init__(self):
        self.terms, self.equations, self.limits = [], [], []

    def variable(self, low=0.0, high=math.inf, linear=0.0, square=0.0):
        self.terms.append((linear, square))
        x = len(self.terms) - 1
        if low == high:
            self.equations.append(({x: 1}, low))
        else:
            self.limits += [({x: s}, s * v) for s, v in ((-1, low), (1, high)) if abs(v) < math.inf]
        return x

    def solve(self, size, price):
        rows = self.equations + self.limits
        cells = [(k, x, f) for k, (terms, _) in enumerate(rows) for x, f in terms.items()]
        k, x, f = zip(*cells, strict=True)
        matrix = sparse.csc_matrix((f, (k, x)), (len(rows), len(self.terms)))
        linear, square = np.array(self.terms).T
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, 400
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        cones = [
            clarabel.ZeroConeT(len(self.equations)),
            clarabel.NonnegativeConeT(len(self.limits)),
        ]
        bounds = np.array([bound for _, bound in rows]) / size
        curvature = sparse.diags(2 * square * size / price, format="csc")
        found = clarabel.DefaultSolver(
            curvature, linear / price, matrix, bounds, cones, settings
        ).solve()
        assert str(found.status) in ("Solved", "AlmostSolved"), found.status
        return found.obj_val * size * price


class Day:
    def __init__(self, table):
        self.table, self.model = table, Model()
        self.periods, self.hours = range(table.get("periods", 1)), table.get("period_hours", 1)
        self.cap, self.floor = table.get("price_cap", 10_000), table.get("price_floor", -500)
        self.supply = defaultdict(dict)
        """By agent, carrier and period."""
        self.nodes, self.flows, self.emitted = {}, {}, {}
        for role in ("la", "esp"):
            for entry in table.get(role, []):
                self.nodes[entry["name"]] = entry.get("node", "")
                self._agent(role, entry)
        self.imports = self._lines()
        if "emission_price" in table:  # in the place of the cap, which is given for nothing
            price, cap = table["emission_price"], table["emission_cap"]
            # It is stated to eight digits, so the true one is within half of the last.
            digit = 10 ** (math.floor(math.log10(price)) - 7) if price else 0
            excess = {self.model.variable(linear=digit / 2 + s * price): -s for s in (1, -1)}
            self.model.equations.append((self.emitted | excess, cap))
        elif "emission_cap" in table:
            self.model.limits.append((self.emitted, table["emission_cap"]))
        self.retail = {
            t: self._retailer(table["retailer"], t) for t in self.periods if "retailer" in table
        }

    def _retailer(self, retailer, t):
        price = at(retailer["price"], t)
        feed_in = min(at(retailer.get("feed_in", 0), t), price)
        sells, buys = (
            at(retailer.get(f"{way}_limit", math.inf), t) * self.hours
            for way in ("import", "export")
        )
        supply = {
            self.model.variable(0, sells, price): 1,
            self.model.variable(0, buys, -feed_in): -1,
        }
        self.imports["power", retailer_node(self.table), t] |= supply
        return supply

    def _agent(self, role, entry):
        def adder(carrier):
            return lambda t, terms: self.supply[entry["name"], carrier, t].update(terms)

        power, heat = adder("power"), adder("heat")

        def listed(key):
            given = entry.get(key, [])
            return given if isinstance(given, list) else [given]

        for key, add in (("power", power), ("heat", heat), ("generation", power)):
            for plant in listed(key) if role == "esp" or key == "generation" else ():
                self._plant(plant, add)
        charges = self._store(entry["heat_store"], heat) if "heat_store" in entry else []
        if role == "la":
            for t in self.periods if "power" in entry else ():
                fee = at(entry.get("connection", {}).get("fee", 0), t)
                power(t, {x: -f for x, f in self._use(entry["power"], t, fee)[1].items()})
            if entry.keys() & {"heat", "building", "heat_pump"}:
                self._heating(entry, power, heat, charges)
        for t in self.periods if role == "esp" and "heat_pump" in entry else ():
            self._pump(entry["heat_pump"], t, power, heat)
        for battery in listed("battery"):
            self._store(battery, power)
        for car in entry.get("car", []):
            self._store(self._as_store(car), power)
        for t in self.periods if "chp" in entry else ():
            self._chp(entry["chp"], t, power, heat)
        for t in self.periods if "connection" in entry else ():
            self._connection(entry["connection"], t, self.supply[entry["name"], "power", t])

    def _curve(self, curve, t, sign, unlimited=False):
        """The variable of a quantity with its cost (sign 1) or value (sign −1), and its limits."""
        model, low = self.model, at(curve.get("min", 0), t)
        high = at(curve.get("max", math.inf), t)
        if "steps" in curve:
            parts = [model.variable(0, at(q, t), sign * at(p, t)) for q, p in curve["steps"]]
            high = min(high, sum(at(q, t) for q, _ in curve["steps"]))
        elif sign > 0:
            parts = [
                model.variable(0, math.inf, at(curve.get("n", 0), t), at(curve.get("m", 0), t))
            ]
        else:
            alpha, beta = at(curve.get("alpha", 0), t), at(curve.get("beta", 0), t)
            parts = [model.variable(0, math.inf, -alpha, beta), model.variable()]
            if beta and "max" not in curve and not unlimited:
                high = max(alpha / (2 * beta), low)
        x = model.variable(low, high)
        model.equations.append((dict.fromkeys(parts, -1) | {x: 1}, 0))
        return x, low, high

    def _use(self, curve, t, fee=0):
        x, low, _ = self._curve(curve, t, -1)
        return x, {x: 1, self.model.variable(0, low, self.cap + fee): -1}

    def _plant(self, curve, add):
        made = [self._curve(curve, t, 1) for t in self.periods]
        for t, (x, low, _) in enumerate(made):
            add(t, sold := {x: 1, self.model.variable(0, low, -self.floor): -1})
            self.emitted |= {x: sign * at(curve.get("emissions", 0), t) for x, sign in sold.items()}
            if t and "ramp" in curve:
                for sign, ramp in ((1, curve["ramp"]), (-1, curve.get("ramp_down", curve["ramp"]))):
                    self.model.limits.append(
                        ({x: sign, made[t - 1][0]: -sign}, ramp * self.hours**2)
                    )

    def _as_store(self, car):
        """Trips count periods from 1, and `t` from 0."""
        store = {"discharge_power": 0, "end": 0, "charge_power": car.get("power")} | car
        keys = "charge_power", "discharge_power", "drain", "min_level"
        lists = {key: [at(store.get(key, 0), t) for t in self.periods] for key in keys}
        for t in self.periods:
            share = at(car.get("plugged", 1), t)
            for trip in car.get("trips", []):
                share *= not trip["leaves"] <= t + 1 < trip["returns"]
                lists["drain"][t] += trip["energy"] * (trip["leaves"] == t + 1)
                if trip["leaves"] == t + 2:
                    target = trip.get("level", trip["energy"])
                    lists["min_level"][t] = max(lists["min_level"][t], target)
            lists["charge_power"][t] *= share
            lists["discharge_power"][t] *= share
        return store | lists

    def _store(self, store, add):
        """A drain may go unmet as far as an idle store would lack it, but only after all the
        minimums ahead. `max_level` is never below `start` here, so it is simply kept."""

        def each(key, default=0):
            return [at(store.get(key, default), t) for t in self.periods]

        model, cyclic, start = self.model, store.get("cyclic"), store.get("start", 0)
        least, most = each("min_level"), each("max_level", store["capacity"])
        least[-1] = max(least[-1], min(store.get("end", start), most[-1]))
        levels = [
            model.variable(0, most[t], each("level_cost")[t] * self.hours) for t in self.periods
        ]
        before, idle, charges = levels[-1] if cyclic else model.variable(start, start), start, []
        for t, level in enumerate(levels):
            kept, inflow, drain = (
                (1 - each("loss")[t]) ** self.hours,
                each("inflow")[t],
                each("drain")[t],
            )
            charge, out = (
                model.variable(0, each(f"{way}_power", store.get("power"))[t] * self.hours, cost[t])
                for way, cost in (("charge", each("charge_cost")), ("discharge", each("wear")))
            )
            idle = idle * kept + inflow - drain
            worth = self.cap * (1 + sum(minimum > 0 for minimum in least[t:]))
            flows = {
                charge: -each("charge_efficiency", 1)[t],
                out: 1 / each("discharge_efficiency", 1)[t],
                model.variable(0, inflow, each("spill_cost")[t]): 1,
                model.variable(0, drain if cyclic else max(-idle, 0), worth): -1,
                before: -kept,
            }
            model.equations.append((flows | {level: 1 + flows.get(level, 0)}, inflow - drain))
            if least[t]:
                model.limits.append(
                    ({level: -1, model.variable(0, least[t], self.cap): -1}, -least[t])
                )
            add(t, {charge: -1, out: 1})
            charges.append(charge)
            before, idle = level, min(max(idle, 0), most[t])
        return charges

    def _connection(self, connection, t, supply):
        limits = (at(connection.get(f"{way}_limit", math.inf), t) for way in ("import", "export"))
        taken, fed = (limit * self.hours for limit in limits)
        net = self.model.variable(-taken, fed)
        self.model.equations.append((supply | {net: -1}, 0))
        if fee := at(connection.get("fee", 0), t):
            self.model.limits.append(({net: -1, self.model.variable(0, math.inf, fee): -1}, 0))

    def _pump(self, pump, t, add_power, add_heat):
        drawn, cop = self.model.variable(0, at(pump["max"], t)), at(pump["cop"], t)
        add_power(t, {drawn: -1})
        add_heat(t, {drawn: cop})
        return {drawn: cop}

    def _chp(self, chp, t, add_power, add_heat):
        model = self.model
        fuel = model.variable(0, chp["max"], chp["n"], chp["m"])
        self.emitted[fuel] = at(chp.get("emissions", 0), t)
        power, heat = model.variable(), model.variable(0, chp.get("max_heat", math.inf))
        model.equations.append(({fuel: 1, power: -1, heat: -chp.get("power_loss", 0)}, 0))
        if "ratio" in chp:
            model.equations.append(({power: 1, heat: -chp["ratio"]}, 0))
        else:
            model.limits.append(({power: -1, heat: chp["min_ratio"]}, 0))
        add_power(t, {power: 1})
        add_heat(t, {heat: 1})

    def _heating(self, entry, add_power, add_heat, charges):
        model, house, pump = self.model, entry.get("building"), entry.get("heat_pump")
        coolest, before = house and house["t_start"], None
        for t in self.periods:
            if house:
                x = self._curve(entry.get("heat", {}), t, -1, unlimited=True)[0]
                kept = math.exp(-self.hours / (house["resistance"] * house["capacitance"]))
                gain = (1 - kept) * house["resistance"] / self.hours
                drift = (1 - kept) * at(house["outdoor"], t)
                need = max((house["t_min"] - kept * coolest - drift) / gain, 0)
                coolest = kept * coolest + drift + gain * need
                top = max(house["t_max"], coolest + 1e-12)
                warmth = model.variable(house["t_min"] / gain, top / gain)
                past = {before: -kept} if t else {}
                fixed = drift + (0 if t else kept * house["t_start"])
                model.equations.append(({warmth: 1, x: -1} | past, fixed / gain))
                before, use = warmth, {x: 1, model.variable(0, need, self.cap): -1}
            else:
                use = self._use(entry["heat"], t)[1] if "heat" in entry else {}
            add_heat(t, {x: -f for x, f in use.items()})
            model.limits += [({x: -f for x, f in use.items()}, 0)] if house else []
            if pump:
                takers = use | ({charges[t]: 1} if charges else {})
                made = self._pump(pump, t, add_power, add_heat)
                model.limits.append((made | {x: -f for x, f in takers.items()}, 0))

    def _lines(self):
        imports, model = defaultdict(dict), self.model
        angles = defaultdict(lambda: model.variable(-math.inf))
        for t in self.periods:
            for place, line in enumerate(self.table.get("line", [])):
                limit = line.get("limit", math.inf) * self.hours
                flow = self.flows[place, t] = model.variable(-limit, limit)
                imports["power", line["from"], t][flow] = -1
                imports["power", line["to"], t][flow] = 1
                if "reactance" in line:
                    ends = {angles[line["from"], t]: -1, angles[line["to"], t]: 1}
                    model.equations.append(({flow: line["reactance"]} | ends, 0))
        return imports

    def balances(self):
        rows = defaultdict(dict, {key: dict(terms) for key, terms in self.imports.items()})
        for (name, carrier, t), terms in self.supply.items():
            rows[carrier, self.nodes[name] if carrier == "power" else "", t] |= terms
        return rows


def at(value, t):
    return value[t] if isinstance(value, list) else value


def retailer_node(table):
    return table["retailer"].get("node") or table.get("voltage", {}).get("root", "")


def best_welfare(table, size, price):
    """Unmet minimums count at the cap, and spilt ones at the floor."""
    day = Day(table)
    day.model.equations += [(terms, 0) for terms in day.balances().values()]
    return -day.model.solve(size, price)


def welfare_of(table, supplies, flows, size, price):
    """The welfare that the agents can make of these net supplies, and the lines of these flows.

    It fails if they cannot, beyond the rounding of the ninth digit.
    """
    day = Day(table)
    model = day.model
    held = [(terms, supplies.get(key, 0.0)) for key, terms in day.supply.items()]
    held += [(terms, supplies.get(("retailer", t), 0.0)) for t, terms in day.retail.items()]
    for terms, value in held + [({day.flows[key]: 1}, flow) for key, flow in flows.items()]:
        room = 5e-9 * abs(value) + 1e-10 * size
        model.equations.append((terms | {model.variable(-room, room): 1}, value))
    return -model.solve(size, price)


def welfare_at(table, prices, size, price):
    """What all would gain by trading freely at these prices: the optimum only if they are right.

    A product without a price is balanced as before.
    """
    day = Day(table)
    for key, terms in day.balances().items():
        if prices.get(key) is None:
            day.model.equations.append((terms, 0))
        else:
            # A bound keeps a price's last digit from making an unlimited plant infinitely rich.
            excess = day.model.variable(-size, size, -prices[key])
            day.model.equations.append((terms | {excess: -1}, 0))
    return -day.model.solve(size, price)


def assert_optimal(table, run, solver_error=0.0):
    """The awards are feasible and give the best welfare, and the prices support them.

    The awards may seem to beat the optimum by `solver_error` of it. That matters where most of it
    is missed minimums at the cap, which the turnover does not count.
    """
    markets = [(a.period - 1, m) for a in run.auctions for m in a.markets]
    assert all(m.status != "not_converged" for _, m in markets), markets[0][1].notes
    roles = {entry["name"]: sign for r, sign in (("la", -1), ("esp", 1)) for entry in table[r]}
    supplies = {
        (row["name"], row["carrier"], row["period"] - 1): roles[row["name"]] * row["quantity"]
        for row in run.statements()
    }
    flows = {(k, t): line.flow for t, m in markets for k, line in enumerate(m.lines)}
    prices = {
        (m.carrier, node, t): price
        for t, m in markets
        for node, price in (m.nodes or {"": m.price}).items()
        if not any("held at its bound" in note for note in m.notes)
        and price not in (table["price_cap"], table["price_floor"])
    }
    size = max(m.volume for _, m in markets) or table["size"]
    level = table["price_cap"] / 100
    turnover = sum(m.volume * max(abs(m.price or 0), level) for _, m in markets) or size * level
    left = defaultdict(float)
    nodes = Day(table).nodes
    for (name, carrier, t), supply in supplies.items():
        left[carrier, nodes[name] if carrier == "power" else "", t] += supply
    for t, line in ((t, line) for t, m in markets for line in m.lines):
        assert line.limit is None or abs(line.flow) <= line.limit
        left["power", line.start, t] -= line.flow
        left["power", line.end, t] += line.flow
    for t, part in ((a.period - 1, a.retailer) for a in run.auctions if a.retailer):
        left["power", retailer_node(table), t] += part.quantity
        supplies["retailer", t] = part.quantity
    assert max(map(abs, left.values())) <= 2e-7 * size
    size = max(size, table["size"] / 10)
    best = best_welfare(table, size, level)
    lost = (best - welfare_of(table, supplies, flows, size, level)) / turnover
    assert -1e-6 - solver_error * abs(best) / turnover <= lost <= 1e-6, lost
    if found := run.auctions[-1].emissions:
        table = table | {"emission_price": found.price}
    regret = (welfare_at(table, prices, size, level) - best) / turnover
    assert regret <= 1e-6, regret
