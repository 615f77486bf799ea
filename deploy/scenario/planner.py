"""An auction's optimum, solved in one place from everyone's data, with none of the ETC's code.

The agents' programmes and the lines make one quadratic programme, which Clarabel solves.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agents.devices.portfolio import Portfolio, lasting
from agents.devices.programme import Piece, Programme, Readings, Setting
from deploy.scenario.assembly import Scenario
from protocol.errors import RunError
from protocol.terms import MAX_QUANTITY, Carrier, Rules

UNLIMITED = MAX_QUANTITY / 100
"""A bound from here on stands for none, and would only cost the solver its digits."""
TOLERANCE = 1e-11
PRO_RATA = 1e-6
"""A minimum's price rises by this share as it is cut, so that cuts are shared as in the market."""
NOTICEABLE = 1e-6
"""A minimum that is missed by less than this share of it is met."""

Place = tuple[Carrier, str, int]
"""A carrier at a node in a period. Heat's node, like power's without lines, has no name."""


def ties(scenario: Scenario) -> str | None:
    """What keeps its periods from being cleared one by one at one price, if anything does."""
    rules = scenario.rules
    if rules.lines:
        return "lines"
    if rules.horizon != 1 and rules.periods > 1:
        return "a horizon of several periods"
    return next(
        (f"{p.name}'s `{key}`" for p in scenario.participants for key in p.blind_keys), None
    )


class _Model:
    """Minimise Σ(½·slope·x² + cost·x), with each x within bounds and each row adding up to 0."""

    def __init__(self) -> None:
        self.variables: list[tuple[float, float, float, float]] = []
        self.factors: defaultdict[Hashable, defaultdict[int, float]] = defaultdict(
            lambda: defaultdict(float)
        )
        self.constants: defaultdict[Hashable, float] = defaultdict(float)

    def variable(self, low: float, high: float, cost: float = 0.0, slope: float = 0.0) -> int:
        self.variables.append((low, high, cost, slope))
        return len(self.variables) - 1

    def add(
        self, row: Hashable, factor: float, terms: Mapping[int, float], base: float = 0
    ) -> None:
        self.constants[row] += factor * base
        for variable, sign in terms.items():
            self.factors[row][variable] += factor * sign

    def solve(self, size: float, price: float) -> tuple[list[float], dict[Hashable, float]]:
        """Each variable's value and each row's price. `size` and `price` are typical ones."""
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


class _Party:
    """One agent's programme within the model."""

    def __init__(self, model: _Model, name: str, node: str, programme: Programme) -> None:
        self.node, self.programme = node, programme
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
        return carrier, self.node if carrier == "power" else "", period

    def values(self, x: Sequence[float]) -> list[float]:
        return [base + sum(f * x[k] for k, f in terms.items()) for terms, base in self.quantities]


def _add_lines(model: _Model, rules: Rules, period: int) -> None:
    """The DC model: reactance·(flow − phase shift) is the difference of the ends' angles."""
    typical = _typical((line.reactance or 0.0 for line in rules.lines), 1.0)
    angles: defaultdict[str, int] = defaultdict(lambda: model.variable(-math.inf, math.inf))
    for line in rules.lines:
        low, high = line.flow_limits()
        flow = {model.variable(low * rules.period_hours, high * rules.period_hours): 1.0}
        model.add(("power", line.start, period), -1, flow)
        model.add(("power", line.end, period), 1, flow)
        if line.reactance is not None:
            law = line, period
            model.add(law, line.reactance / typical, flow, -line.phase_shift * rules.period_hours)
            model.add(law, 1, {angles[line.start]: -1, angles[line.end]: 1})


def _typical(figures: Iterable[float], otherwise: float) -> float:
    usable = [abs(figure) for figure in figures if 0 < abs(figure) < UNLIMITED]
    return statistics.median(usable) if usable else otherwise


@dataclass
class Planner:
    """Solves auctions in turn, and carries levels, temperatures and outputs between them."""

    readings: defaultdict[str, dict[int, Readings]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """By agent and period, as in an account."""
    sold: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The MWh that each agent has supplied."""
    rent: float = 0.0
    """Where a range of prices clears, it is that of some prices inside the range."""

    def before(self, name: str, period: int) -> Readings:
        """What an agent starts the next auction from."""
        own = self.readings[name]
        return own.get(period - 1) or lasting(next(reversed(own.values()), {}))

    def solve(self, scenario: Scenario, auctions: Iterable[range]) -> "Planner":
        for periods in auctions:
            self._solve(scenario, periods)
        return self

    def _solve(self, scenario: Scenario, periods: range) -> None:
        rules, model = scenario.rules, _Model()
        setting = Setting.of(rules)
        portfolios = {
            p.name: Portfolio(p, periods, setting, self.before(p.name, periods[0]))
            for p in scenario.participants
        }
        parties = {
            name: _Party(model, name, scenario.nodes.get(name, ""), portfolio.programme)
            for name, portfolio in portfolios.items()
        }
        for period in periods:
            _add_lines(model, rules, period)
        pieces = [p for own in portfolios.values() for q in own.programme.quantities for p in q[1]]
        costs = (piece.cost for piece in pieces if not piece.minimum_of)
        x, prices = model.solve(
            _typical((piece.size for piece in pieces), 1.0), _typical(costs, rules.price_cap / 100)
        )
        for name, party in parties.items():
            values = party.values(x)
            readings = portfolios[name].readings(values)
            for lack, piece in party.minimums.items():
                if piece.minimum_of and x[lack] > NOTICEABLE * piece.size:
                    carrier, period = piece.minimum_of
                    key = f"{carrier}_{'spilt' if piece.spills else 'unmet'}"
                    readings[period][key] = readings[period].get(key, 0.0) + x[lack]
            self.readings[name] |= readings
            supplies: defaultdict[Place, float] = defaultdict(float)
            for value, quantity in zip(values, party.programme.quantities, strict=True):
                for product, factor in quantity.supplies.items():
                    supplies[party.place(*product)] += factor * value
            for place, supply in supplies.items():
                price = min(max(prices.get(place, 0.0), rules.price_floor), rules.price_cap)
                self.sold[name] += max(supply, 0.0)
                self.rent -= price * supply * bool(place[1])
