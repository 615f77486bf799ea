"""An auction's optimum, solved in one place from everyone's data.

The agents' programmes and the lines make one quadratic programme, which Clarabel solves. Of the
ETC's code it uses only a feeder's coefficients.

A run can differ from this optimum where that is not unique: a shortage may cut other minimums, and
where a range of prices clears, the rent here is that of a point inside the range.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agents.devices.portfolio import Portfolio, lasting
from agents.devices.programme import Piece, Programme, Readings, Setting
from dadp_io.errors import RunError
from deploy.scenario.assembly import Scenario
from etc_server.grid.voltage import OFF_BAND, Feeder
from protocol.grid import PowerLine, in_period
from protocol.terms import CARRIERS, MAX_QUANTITY, Carrier, Rules

UNLIMITED = MAX_QUANTITY / 100
"""A bound from here on stands for none, and would only cost the solver its digits."""
TOLERANCE = 1e-11
PRO_RATA = 1e-6
"""A minimum's price rises by this share as it is cut, so that cuts are shared as in the market."""
NOTICEABLE = 1e-6
"""A minimum that is missed by less than this share of it is met."""

_ZONE = "\n"
"""Marks the name of a zone, which may be that of one of its nodes."""

Place = tuple[Carrier, str, int]
"""A carrier at a node in a period. That of a carrier without lines has no name."""


def ties(scenario: Scenario) -> str | None:
    """Say what keeps the periods from being cleared one by one at one price, if anything does."""
    rules = scenario.rules
    if rules.all_lines:
        return "lines"
    if rules.retailer:
        return "a retailer's tariff"
    if rules.emission_cap is not None:
        return "an `emission_cap`"
    if rules.horizon != 1 and rules.periods > 1:
        return "a horizon of several periods"
    if rules.lookahead and rules.periods > 1:
        return "a look-ahead"
    return next(
        (f"{p.name}'s `{key}`" for p in scenario.participants for key in p.blind_keys), None
    )


def unlimited(rules: Rules) -> Rules:
    """Return the same network without limits on its flows and voltages.

    Losses and costs stay, and a line that has them keeps to the directions in which it could send.
    """

    def lifted(line: PowerLine) -> PowerLine:
        lows, highs = zip(*map(line.flow_limits, line.periods), strict=True)
        if line.is_plain or (line.limit is None and line.min_flow is None):
            return replace(line, limit=None, min_flow=None)
        limit = None if max(highs) > 0 or min(lows) >= 0 else 0.0
        return replace(line, limit=limit, min_flow=-MAX_QUANTITY if min(lows) < 0 else 0.0)

    band = replace(rules.voltage, min=0.0, max=math.inf) if rules.voltage else None
    lines, pipes = (tuple(map(lifted, own)) for own in (rules.lines, rules.pipes))
    return replace(rules, lines=lines, pipes=pipes, voltage=band)


class Model:
    """Minimise Σ(½·slope·x² + cost·x), with each x within bounds and each row adding up to 0."""

    def __init__(self) -> None:
        self.variables: list[tuple[float, float, float, float]] = []
        self.factors: defaultdict[Hashable, defaultdict[int, float]] = defaultdict(
            lambda: defaultdict(float)
        )
        self.constants: defaultdict[Hashable, float] = defaultdict(float)

    def variable(self, low: float, high: float, cost: float = 0.0, slope: float = 0.0) -> int:
        """Add a variable with these bounds and costs, and return its number."""
        self.variables.append((low, high, cost, slope))
        return len(self.variables) - 1

    def add(
        self, row: Hashable, factor: float, terms: Mapping[int, float], base: float = 0
    ) -> None:
        """Add factor·(base + Σ sign·variable) to a row. `terms` has each variable's sign."""
        self.constants[row] += factor * base
        for variable, sign in terms.items():
            self.factors[row][variable] += factor * sign

    def objective(self, x: Sequence[float]) -> float:
        """Return what these values of the variables cost."""
        pairs = zip(x, self.variables, strict=True)
        return math.fsum(value * (cost + slope * value / 2) for value, (*_, cost, slope) in pairs)

    def solve(self, size: float, price: float) -> tuple[list[float], dict[Hashable, float]]:
        """Return each variable's value and each row's price. `size` and `price` are typical
        ones."""
        import clarabel
        from scipy import sparse

        if not self.factors:
            return [0.0] * len(self.variables), {}
        low, high, cost, slope = np.array(self.variables).T
        cells = [(f, k, x) for k, row in enumerate(self.factors.values()) for x, f in row.items()]
        factors, *places = zip(*cells, strict=True)
        rows = sparse.csr_matrix((factors, places), (len(self.factors), len(low)))
        each = sparse.identity(len(low), format="csr")
        held = low == high
        above, below = (low > -UNLIMITED) & ~held, (high < UNLIMITED) & ~held
        totals = [-self.constants[row] for row in self.factors]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, 400
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
        problem = (
            sparse.diags(slope * size / price, format="csc"),
            cost / price,
            sparse.vstack([rows, each[held], -each[above], each[below]], "csc"),
            np.concatenate([totals, low[held], -low[above], high[below]]) / size,
            [
                clarabel.ZeroConeT(len(totals) + int(held.sum())),
                clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
            ],
        )
        # It is scaled already, and Clarabel's own scaling can stall on the wide range of bounds.
        for rescaled in (False, True):
            settings.equilibrate_enable = rescaled
            found = clarabel.DefaultSolver(*problem, settings).solve()
            if str(found.status) == "Solved":
                break
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise RunError(
                f"the central solver found no optimum ({found.status}). Check for trade without "
                "any limit, flows that the lines cannot carry, and figures in the wrong unit."
            )
        prices = (-price * np.array(found.z[: len(totals)])).tolist()
        values = np.clip(size * np.array(found.x), low, high).tolist()
        return values, dict(zip(self.factors, prices, strict=True))


class Party:
    """One agent's programme within the model."""

    def __init__(
        self, model: Model, name: str, nodes: Mapping[Carrier, str], programme: Programme
    ) -> None:
        self.nodes, self.programme = nodes, programme
        self.quantities: list[tuple[dict[int, float], float]] = []
        self.minimums: dict[int, Piece] = {}
        for base, pieces, supplies in programme.quantities:
            terms = {}
            for piece in pieces:
                # The variable of a minimum is what it lacks. Its worth at the cap would
                # otherwise swamp the objective's digits.
                if piece.minimum_of and piece.size < UNLIMITED:
                    slope = PRO_RATA * abs(piece.cost) / piece.size
                    lack = model.variable(0.0, piece.size, -piece.cost, slope)
                    terms[lack], self.minimums[lack], base = -1.0, piece, base + piece.size
                else:
                    terms[model.variable(0.0, piece.size, piece.cost, piece.slope)] = 1.0
            self.quantities.append((terms, base))
            for product, factor in supplies.items():
                model.add(self.place(*product), factor, terms, base)
        for number, (factors, total) in enumerate(programme.rows):
            model.add((name, number), -total, {}, 1.0)
            for column, factor in factors.items():
                model.add((name, number), factor, *self.quantities[column])

    def place(self, carrier: Carrier, period: int) -> Place:
        """Return where it trades this carrier in this period, which names a balance row."""
        return carrier, self.nodes[carrier], period

    def values(self, x: Sequence[float]) -> list[float]:
        """Return the quantities of its own programme in a solution of the model."""
        return [base + sum(f * x[k] for k, f in terms.items()) for terms, base in self.quantities]

    def add_shortfalls(self, readings: dict[int, Readings], x: Sequence[float]) -> None:
        """Add to its readings what a solution leaves unmet or spilt of its minimums."""
        for lack, piece in self.minimums.items():
            if piece.minimum_of and x[lack] > NOTICEABLE * piece.size:
                carrier, period = piece.minimum_of
                key = f"{carrier}_{'spilt' if piece.spills else 'unmet'}"
                readings[period][key] = readings[period].get(key, 0.0) + x[lack]

    def supplies(self, values: Sequence[float], periods: range) -> dict[Place, float]:
        """Return its net supply at each place in these periods, given its quantities."""
        supplies: defaultdict[Place, float] = defaultdict(float)
        for value, quantity in zip(values, self.programme.quantities, strict=True):
            for (carrier, period), factor in quantity.supplies.items():
                if period in periods:
                    supplies[self.place(carrier, period)] += factor * value
        return supplies


def _add_lines(model: Model, rules: Rules, carrier: Carrier, period: int) -> dict[int, float]:
    """Add the DC model, and return the cost of each variable that sends.

    On each line, reactance·(flow − phase shift) is the difference of the ends' angles.
    """
    hours, costs, flows = rules.period_hours, {}, []
    lines = rules.lines_of(carrier)
    for line in lines:
        low, high = (hours * limit for limit in line.flow_limits(period))
        arriving, cost = in_period(line.arriving, period), in_period(line.cost, period)
        ways = {1.0: (low, high)}
        if not line.is_plain:
            ways = {1.0: (max(low, 0), max(high, 0)), -1.0: (max(-high, 0), max(-low, 0))}
        flows.append({model.variable(*limits, cost): way for way, limits in ways.items()})
        for sent, way in flows[-1].items():
            sender, receiver = (line.start, line.end) if way > 0 else (line.end, line.start)
            model.add((carrier, sender, period), -1, {sent: 1.0})
            model.add((carrier, receiver, period), arriving, {sent: 1.0})
            for node, output in line.outputs:
                model.add((carrier, node, period), in_period(output, period), {sent: 1.0})
            costs[sent] = cost
    reactances = [_reactance(line, rules) for line in lines]
    typical = _typical((each or 0.0 for each in reactances), 1.0)
    angles: defaultdict[str, int] = defaultdict(lambda: model.variable(-math.inf, math.inf))
    for line, flow, reactance in zip(lines, flows, reactances, strict=True):
        if reactance is not None:
            law = "angles", line.name, period, None
            model.add(law, reactance / typical, flow, -line.phase_shift * hours)
            model.add(law, 1, {angles[line.start]: -1, angles[line.end]: 1})
    if rules.voltage and carrier == "power":
        _add_voltages(model, rules, Feeder(rules, rules.voltage), flows, period)
    for zone in (zone for zone in rules.zones_of(carrier) if zone.weights):
        supply = {model.variable(-math.inf, math.inf): 1.0}
        model.add((carrier, _ZONE + zone.name, period), -1, supply)
        for node, share in zone.shares.items():
            model.add((carrier, node, period), share, supply)
    return costs


def _nodes(scenario: Scenario, name: str) -> dict[Carrier, str]:
    """Return where an agent trades each carrier."""
    rules, node = scenario.rules, scenario.nodes.get(name, "")
    place = _ZONE + rules.zone_of[node] if node in rules.zone_of else node
    return {carrier: place if rules.lines_of(carrier) else "" for carrier in CARRIERS}


def _add_retailer(model: Model, rules: Rules, nodes: list[str], period: int) -> dict[int, float]:
    """Add what it sells and buys, and return those variables with their signs as supplies.

    Without a node of its own, it serves each of these nodes apart.
    """
    if (retailer := rules.retailer) is None:
        return {}
    rates, hours = retailer.rates(period), rules.period_hours
    supply: dict[int, float] = {}
    most, least = rates.import_limit * hours, -rates.export_limit * hours
    for node in [retailer.node] if retailer.node else nodes:
        if rates.price == rates.feed_in:  # two variables could grow together without end
            own = {model.variable(least, most, rates.price): 1.0}
        else:
            sells = model.variable(0.0, most, rates.price)
            own = {sells: 1.0, model.variable(0.0, -least, -rates.feed_in): -1.0}
        model.add(("power", node, period), 1.0, own)
        supply |= own
    return supply


def retail_readings(supply: float, price: float, feed_in: float) -> Readings:
    """Return a retailer's part in the welfare. Its sales are a cost, and its purchases a value."""
    return {
        "power_cost": price * max(supply, 0.0),
        "power_value": feed_in * max(-supply, 0.0),
    }


def _reactance(line: PowerLine, rules: Rules) -> float | None:
    """On a feeder, lines side by side share their flow by their impedances."""
    if not rules.voltage or line.carrier == "heat":
        return line.reactance
    return abs(line.impedance) if line.efficiency is None else None


def _add_voltages(
    model: Model, rules: Rules, feeder: Feeder, flows: list[dict[int, float]], period: int
) -> None:
    """As in the market, the band gives way at a price where no market could keep it."""
    if feeder.band.max == math.inf:
        return
    penalty = OFF_BAND * (rules.price_cap - rules.price_floor)
    bounds = (each.ravel() for each in feeder.bounds([period]))
    rises = [{model.variable(*limits): 1.0} for limits in zip(*bounds, strict=True)]
    if feeder.may_be_missed([period])[0]:
        for rise in rises:
            rise |= {model.variable(0, math.inf, penalty): sign for sign in (1.0, -1.0)}
    for factors, terms in zip(feeder.laws(), (flows, rises), strict=True):
        for (law, column), factor in factors.todok().items():
            model.add(("voltage", law, period, None), factor, terms[column])


def _typical(figures: Iterable[float], otherwise: float) -> float:
    usable = [abs(figure) for figure in figures if 0 < abs(figure) < UNLIMITED]
    return statistics.median(usable) if usable else otherwise


class Problem:
    """One auction, with its look-ahead, as a quadratic programme."""

    def __init__(
        self,
        scenario: Scenario,
        settled: range,
        before: Callable[[str, int], Readings],
        apart: Mapping[str, str] | None = None,
    ) -> None:
        """`before` gives an agent's levels and temperature at the start of a period. `apart` has
        nodes at which agents trade power in place of their own, to be planned alone."""
        rules, self.model = scenario.rules, Model()
        periods = range(settled.start, min(settled.stop + rules.lookahead, rules.periods + 1))
        setting = Setting.of(rules)
        self.portfolios = {
            p.name: Portfolio(p, periods, setting, before(p.name, periods[0]))
            for p in scenario.participants
        }
        self.parties: dict[str, Party] = {}
        for name, portfolio in self.portfolios.items():
            nodes = _nodes(scenario, name)
            if apart:
                nodes["power"] = apart[name]
            self.parties[name] = Party(self.model, name, nodes, portfolio.programme)
        if rules.emission_cap is not None:
            self.model.add("permits", 1.0, {self.model.variable(0.0, rules.emission_cap): 1.0})
            for party in self.parties.values():
                for column, factor in party.programme.emissions.items():
                    self.model.add("permits", -factor, *party.quantities[column])
        self.sending = {
            carrier: [_add_lines(self.model, rules, carrier, t) for t in periods][: len(settled)]
            for carrier in CARRIERS
        }
        """For each carrier and settled period, the cost of each variable that sends."""
        served = list(dict.fromkeys(party.nodes["power"] for party in self.parties.values()))
        self.retail = [_add_retailer(self.model, rules, served, t) for t in periods][: len(settled)]
        """And the variables of the retailer's supply."""
        programmes = (party.programme for party in self.parties.values())
        pieces = [p for own in programmes for quantity in own.quantities for p in quantity.pieces]
        costs = [piece.cost for piece in pieces if not piece.minimum_of]
        costs += [self.model.variables[k][2] for own in self.retail for k in own]
        self.size = _typical((piece.size for piece in pieces), 1.0)
        self.price = _typical(costs, rules.price_cap / 100)

    def solve(self) -> tuple[list[float], dict[Hashable, float]]:
        """Return each variable's value and each row's price."""
        return self.model.solve(self.size, self.price)


@dataclass
class Planner:
    """Solves auctions in turn, and carries levels, temperatures and outputs between them."""

    readings: defaultdict[str, dict[int, Readings]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """By agent and period, as in an account."""
    sold: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The MWh that each agent has supplied."""
    paid: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """What each agent pays at its prices, less what it gets."""
    rents: defaultdict[Carrier, float] = field(default_factory=lambda: defaultdict(float))
    """Where a range of prices clears, it is that of some prices inside the range."""
    line_costs: defaultdict[Carrier, float] = field(default_factory=lambda: defaultdict(float))
    """Of all that the lines send. `rents` include it, as a market's budget does."""
    retail: dict[int, Readings] = field(default_factory=dict)
    """By period, the cost and value of the net trade with a retailer's tariff."""
    apart: Mapping[str, str] = field(default_factory=dict)
    """See `Problem`."""

    @property
    def rent(self) -> float:
        """Return the rent of both carriers together."""
        return sum(self.rents.values())

    @property
    def line_cost(self) -> float:
        """Return the lines' cost in both carriers together."""
        return sum(self.line_costs.values())

    def before(self, name: str, period: int) -> Readings:
        """Return the readings that an agent starts the next auction from."""
        own = self.readings[name]
        return own.get(period - 1) or lasting(next(reversed(own.values()), {}))

    def solve(self, scenario: Scenario, auctions: Iterable[range]) -> "Planner":
        """Solve these auctions in turn, add their results to its own, and return itself."""
        for periods in auctions:
            self._solve(scenario, periods)
        return self

    def _solve(self, scenario: Scenario, settled: range) -> None:
        """The look-ahead is planned with the rest, and then dropped."""
        rules, problem = scenario.rules, Problem(scenario, settled, self.before, self.apart)
        x, prices = problem.solve()
        for carrier, sending in problem.sending.items():
            self.line_costs[carrier] += sum(c * x[k] for own in sending for k, c in own.items())
        for period, terms in zip(settled, problem.retail, strict=True):
            if rules.retailer:
                rates, net = rules.retailer.rates(period), sum(f * x[k] for k, f in terms.items())
                self.retail[period] = traded = retail_readings(net, rates.price, rates.feed_in)
                self.rents["power"] -= traded["power_cost"] - traded["power_value"]
        for name, party in problem.parties.items():
            values = party.values(x)
            readings = problem.portfolios[name].readings(values)
            party.add_shortfalls(readings, x)
            self.readings[name] |= {p: own for p, own in readings.items() if p in settled}
            for place, supply in party.supplies(values, settled).items():
                price = min(max(prices.get(place, 0.0), rules.price_floor), rules.price_cap)
                self.sold[name] += max(supply, 0.0)
                self.paid[name] -= price * supply
                if rules.lines_of(place[0]) or (place[0] == "power" and rules.retailer):
                    self.rents[place[0]] -= price * supply
