"""What one agent can gain by scaling its curves or withholding, while the others bid as before."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from agents.account import AccountEntry
from agents.devices.curve import CurveSpec
from agents.devices.keys import Series, value_in
from agents.devices.programme import Readings
from agents.devices.store import StoreSpec
from agents.participant import Participant
from agents.strategy.keys import most_of
from dadp.outcomes import readings_of, rows_of
from dadp.profits import period_profits
from dadp.study.compare import check_comparable, cleared
from dadp_io.errors import InputError, RunError
from deploy.scenario import Scenario
from protocol.terms import MAX_QUANTITY, MICRO, Role

FACTORS = (0.5, 0.7, 0.85, 0.95, 1.0, 1.05, 1.15, 1.4, 2.0)
SHARES = (0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 1.0)
"""Of what an agent trades when it is honest."""
FACTOR_HALVINGS, SHARE_HALVINGS = 2, 5
"""Withholding pays most just past a step of the price, which takes a finer search."""
LARGEST = 12
"""Misreporting is tried for this many agents, those with the largest volumes."""
NOISE = 1e-6
"""Of an agent's turnover. A lie that gains no more than this over another is no better."""

Keys = dict[str, Any]
Lie = tuple[float, ...]
"""A factor or a share for each span of periods. 1 is the truth."""
Profits = dict[str, dict[int, float]]
"""By settlement rule and period."""


class Honest(NamedTuple):
    """The run in which the agent tells the truth, against which its lies are measured."""

    scenario: Scenario
    profits: Profits
    account: Sequence[AccountEntry]


def misreport(scenario: Scenario) -> list[dict[str, Any]]:
    """Return for each settlement rule and large agent the best gain found, which is a lower bound.

    Each lie is a real run with a strategy. A blind market has only the `balanced` rule.
    """
    scenario = replace(scenario, rules=replace(scenario.rules, settlement="balanced"))
    volumes = {
        name: sum(abs(row["quantity"]) for row in rows_of(account))
        for name, account in cleared(scenario)[1].items()
    }
    largest = sorted(volumes, key=lambda name: -volumes[name])[:LARGEST]
    liars = (own for own in scenario.participants if own.name in largest)
    rows = [row for liar in liars for row in best_lies(scenario, liar)]
    return sorted(rows, key=lambda row: (row["settlement"], -row["gain"]))


def best_lies(scenario: Scenario, liar: Participant) -> Iterator[dict[str, Any]]:
    """Yield one agent's row for each settlement rule. The scenario's rule must be `balanced`."""
    honest = Honest(scenario, *_run(scenario, liar, {}))
    periods = range(1, scenario.rules.periods + 1)
    # A store's profit in one period says nothing, as it may have been paid for in another.
    apart = [periods] if liar.stores else [range(period, period + 1) for period in periods]
    scaling = _Search(honest, liar, [periods], lambda factors: _scaled(liar, factors))
    withholding = _Search(honest, liar, apart, lambda shares: _withheld(honest, liar, shares))
    volumes = dict.fromkeys(periods, 0.0)
    for row in rows_of(honest.account):
        volumes[row["period"]] += abs(row["quantity"])
    for rule, by_period in honest.profits.items():
        profit = sum(by_period.values())
        factors, by_scaling = scaling.best(rule, FACTORS, FACTOR_HALVINGS)
        shares, by_withholding = withholding.best(rule, SHARES, SHARE_HALVINGS)
        held = sum((1 - share) * volumes[period] for period, share in shares.items())
        gain = max(by_scaling, by_withholding) - profit
        # A seller at the margin, or one that sells nothing, is left with rounding and no profit.
        has_profit = profit > max(scaling.noise, len(periods) / MICRO)
        yield {
            "settlement": rule,
            "name": liar.name,
            "role": liar.role,
            "factor": factors[1],
            "gain": gain,
            "profit": profit,
            "share": gain / profit if has_profit else None,
            "scaling_gain": by_scaling - profit,
            "withheld": held / (sum(volumes.values()) or 1.0),
            "withholding_gain": by_withholding - profit,
        }


class _Search:
    """Looks for the best figure in each span of periods. One run tries one figure in each."""

    def __init__(
        self,
        honest: Honest,
        liar: Participant,
        spans: list[range],
        keys: Callable[[Mapping[int, float]], Keys],
    ) -> None:
        self.scenario, self.liar, self.spans, self.keys = honest.scenario, liar, spans, keys
        periods = [period for span in spans for period in span]
        self.tried: dict[Lie, Profits | None] = {(1.0,) * len(spans): honest.profits}
        self._by_keys: dict[str, Profits | None] = {
            repr(keys(dict.fromkeys(periods, 1.0))): honest.profits
        }
        """Lies often come to the same keys, as when a minimum leaves nothing to withhold."""
        self.noise = NOISE * sum(abs(float(row["payment"])) for row in rows_of(honest.account))

    def best(
        self, rule: str, grid: Sequence[float], halvings: int
    ) -> tuple[dict[int, float], float]:
        """Return the best lie by period, and the profit of the run in which it was told."""
        places = range(len(self.spans))
        for figure in grid:
            self._try((figure,) * len(places))
        for _ in range(halvings):  # look halfway to each neighbour of the best so far
            for lie in zip(*(self._beside_best(rule, place) for place in places), strict=True):
                self._try(lie)
        self._try(tuple(self._best_in(rule, place) for place in places))
        totals = {lie: sum(found[rule].values()) for lie, found in self.tried.items() if found}
        enough = max(totals.values()) - self.noise
        lie = max((lie for lie in totals if totals[lie] >= enough), key=_honesty)
        return self._by_period(lie), totals[lie]

    def _by_period(self, lie: Lie) -> dict[int, float]:
        return {period: x for span, x in zip(self.spans, lie, strict=True) for period in span}

    def _try(self, lie: Lie) -> None:
        keys = self.keys(self._by_period(lie))
        if (text := repr(keys)) not in self._by_keys:
            self._by_keys[text] = self._profits(keys)
        self.tried[lie] = self._by_keys[text]

    def _profits(self, keys: Keys) -> Profits | None:
        """A lie counts for nothing if its devices cannot follow it, or it breaks the auction."""
        try:
            return _run(self.scenario, self.liar, keys)[0]
        except RunError:
            return None
        except InputError as error:
            if error.code == "strategy":
                return None
            raise

    def _best_in(self, rule: str, place: int) -> float:
        profits = [
            (lie[place], sum(found[rule].get(period, 0.0) for period in self.spans[place]))
            for lie, found in self.tried.items()
            if found
        ]
        enough = max(profit for _, profit in profits) - self.noise / len(self.spans)
        return min((x for x, profit in profits if profit >= enough), key=lambda x: abs(x - 1))

    def _beside_best(self, rule: str, place: int) -> tuple[float, float]:
        best, figures = self._best_in(rule, place), {lie[place] for lie in self.tried}
        below = max((x for x in figures if x < best), default=best)
        above = min((x for x in figures if x > best), default=best)
        return round((below + best) / 2, 6), round((best + above) / 2, 6)


def _honesty(lie: Lie) -> float:
    return -sum(abs(figure - 1) for figure in lie)


def _run(scenario: Scenario, liar: Participant, keys: Keys) -> tuple[Profits, list[AccountEntry]]:
    """One run serves both rules, which differ only by the fee."""
    lying = replace(liar, strategy=lambda period, past: keys)
    everyone = tuple(lying if own is liar else own for own in scenario.participants)
    auctions, accounts = cleared(replace(scenario, participants=everyone))
    for auction in auctions:
        check_comparable(auction)
    account = list(accounts[liar.name])
    balanced = {
        p: own["profit"] for p, own in period_profits(liar.name, liar.role, account).items()
    }
    if scenario.rules.algorithm == "blind":
        return {"balanced": balanced}, account
    paper, sign = dict(balanced), 1 if liar.role == "esp" else -1
    for auction in auctions:
        for trade in (t for market in auction.markets for t in market.trades):
            if trade.name == liar.name:
                paper[auction.period] += sign * (trade.unit_price * trade.quantity - trade.payment)
    return {"balanced": balanced, "paper": paper}, account


def _scaled(liar: Participant, factors: Mapping[int, float]) -> Keys:
    factor = factors[1]

    def times(series: Series) -> list[float]:
        return [factor * value_in(series, period) for period in factors]

    priced = (c for c, spec in liar.curves.items() if spec.min != spec.max)
    keys: Keys = {carrier: {"scale": factor} for carrier in priced}
    if plants := liar.owned("generation"):
        keys["generation"] = [{"scale": factor}] * len(plants)
    if liar.chp:
        keys["chp"] = {"m": times(liar.chp.m), "n": times(liar.chp.n)}
    return keys


def _limits(
    shares: Mapping[int, float],
    amount: Callable[[int], float],
    least: Series,
    most: Callable[[int], float],
) -> list[float]:
    """Return each period's share of an amount, within the true limits. 1 withholds nothing."""
    return [
        most(p) if share == 1 else min(max(share * amount(p), value_in(least, p)), most(p))
        for p, share in shares.items()
    ]


def _withheld(honest: Honest, liar: Participant, shares: Mapping[int, float]) -> Keys:
    """Each curve, CHP and store offers only a share of what it supplied or took when honest."""
    flows = _flows(honest)

    limits = partial(_limits, shares)

    def flow(name: str, carrier: str, period: int) -> float:
        return flows.get(period, {}).get(f"{name}_net_{carrier}", 0.0)

    def curve(spec: CurveSpec, name: str, carrier: str) -> Keys:
        role: Role = "la" if name == "demand" else "esp"

        def most(period: int) -> float:
            has_building = liar.building and carrier == "heat"
            high = MAX_QUANTITY if has_building or spec.custom else spec.offer(role, period).high
            return min(high, most_of(spec, period))

        return {"max": limits(lambda p: abs(flow(name, carrier, p)), spec.min, most)}

    keys: Keys = {}
    plants = [curve(spec, name, "power") for name, spec in liar.plants.items()]
    for carrier, spec in liar.curves.items():
        if liar.role == "la":
            keys[carrier] = curve(spec, "demand", carrier)
        else:
            keys[carrier] = plants.pop(0) if carrier == "power" else curve(spec, "plant", "heat")
    if plants:
        keys["generation"] = plants
    if chp := liar.chp:

        def fuel(p: int) -> float:
            return flow("chp", "power", p) + value_in(chp.power_loss, p) * flow("chp", "heat", p)

        keys["chp"] = {"max": limits(fuel, 0.0, partial(value_in, chp.max))}
    hours = honest.scenario.rules.period_hours

    def store(spec: StoreSpec, name: str, carrier: str) -> Keys:
        most = partial(value_in, spec.discharging)
        return {"discharge_power": limits(lambda p: flow(name, carrier, p) / hours, 0.0, most)}

    for key, carrier in (("battery", "power"), ("car", "power"), ("heat_store", "heat")):
        if stores := liar.named(key):
            keys[key] = [store(spec, name, carrier) for name, spec in stores.items()]
    return keys


def _flows(honest: Honest) -> dict[int, Readings]:
    """Return the readings. The paper's market keeps none, but there an agent has only curves."""
    if honest.scenario.rules.algorithm == "blind":
        return readings_of(honest.account)
    found: dict[int, Readings] = {}
    for row in rows_of(honest.account):
        pumped = row.get("heat_pump_input", 0.0) if row["carrier"] == "power" else 0.0
        used = row["quantity"] - pumped
        own = found.setdefault(row["period"], {})
        own |= {f"{name}_net_{row['carrier']}": used for name in ("demand", "plant")}
    return found
