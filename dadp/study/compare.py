"""The paper's Table II for any scenario, and what a horizon gains and lines' limits cost."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

from agents.account.statement import LATE
from agents.devices.programme import Readings, net
from dadp.outcomes import (
    Accounts,
    line_rows,
    node_rows,
    readings_of,
    rows_of,
    spans,
    unsealed,
    zone_rows,
)
from dadp.study import retailer as retailing
from dadp.study.allocation import Allocation, Mechanism, Period, play
from dadp.study.community import Community, Everyone, community
from dadp.study.games import NoRest, kelly, pool
from dadp.study.myopic import myopic
from dadp.study.optimum import optimum
from dadp.study.planner import Planner, retail_readings, ties, unlimited
from dadp.study.vcg import vcg
from dadp_io.errors import InputError, RunError
from dadp_io.notes import listing
from deploy.in_process import run_in_memory
from deploy.scenario import Scenario
from protocol.results import AuctionResult
from protocol.terms import CARRIERS, Carrier

FORMAT = 1
ROUNDING = 1e-7
"""Of the volume. Less than this of unmet minimums is none."""
_ONE_PRICE = {
    "kelly": "its agents bid for shares of one carrier in one period, at one price",
    "pool": "its buyers take one tariff and its sellers bid for shares, period by period",
    "vcg": "its payments are worked out here from one period's curves, at one node",
}


class Comparison(TypedDict):
    """Summed over the periods."""

    mechanism: str
    carrier: Carrier
    value: float
    cost: float
    welfare: float
    budget: float
    unmet: float
    """MWh by which agents stay below their minimums. Welfare puts no price on that."""


class Share(TypedDict):
    """One agent's part in one mechanism, period and carrier."""

    mechanism: str
    period: int
    carrier: Carrier
    name: str
    quantity: float
    """What an LA buys or an ESP sells."""
    payment: float | None
    """None in a central plan over periods or nodes, which settles nothing."""
    value: float
    cost: float


class Gain(TypedDict):
    """Of one mechanism over another, in all carriers."""

    welfare: float
    met: float
    """MWh more of minimums that it meets."""


class Compared(list[Comparison]):
    """A row for each mechanism and carrier, and what goes with them."""

    def __init__(self, auctions: Sequence[AuctionResult]) -> None:
        self.auctions = auctions
        """DADP's."""
        self.trades: list[Share] = []
        self.left_out: dict[str, str] = {}
        """Why a mechanism has no rows."""
        self.community: Community | None = None
        """With a retailer: each participant's cost in the market, and alone with it."""
        self.why_no_community = ""
        """If the market looks like a community's, and yet has no such figures."""
        self.remarks: list[str] = []
        """Sentences without which the rows would be misread."""

    @property
    def gains(self) -> dict[str, Gain]:
        """Return the gains from looking ahead and from lifting the lines' limits, if they apply."""
        pairs = {"looking_ahead": ("optimum", "myopic"), "lifting_limits": ("no_limits", "optimum")}
        gains = {}
        for name, pair in pairs.items():
            better, worse = ([row for row in self if row["mechanism"] == each] for each in pair)
            if rows := list(zip(better, worse, strict=False)):
                gains[name] = Gain(
                    welfare=sum(a["welfare"] - b["welfare"] for a, b in rows),
                    met=sum(b["unmet"] - a["unmet"] for a, b in rows),
                )
        return gains

    def to_json(self) -> dict[str, Any]:
        """Return the rows and the gains, with any nodes, lines, zones and community, for JSON."""
        document = {"format": FORMAT, "rows": self, "left_out": self.left_out, "gains": self.gains}
        if nodes := list(node_rows(self.auctions)):
            document |= {"nodes": nodes, "lines": list(line_rows(self.auctions))}
        if zones := list(zone_rows(self.auctions)):
            document["zones"] = zones
        return document | ({"community": self.community} if self.community else {})


def check_comparable(auction: AuctionResult) -> None:
    """Raise `RunError` unless the auction was solved with everyone in it."""
    period = auction.period
    if not auction.converged:
        raise RunError(f"period {period} did not converge, so DADP has no figures to compare.")
    if auction.absent:
        raise RunError(
            f"period {period} went on without {auction.absent[0]}, so it compares with nothing."
        )


def outside_the_market(auctions: Sequence[AuctionResult], accounts: Accounts) -> str | None:
    """Say where devices ran without an award, if they did. Such periods have values and costs,
    but nobody's payment to the retailer, so welfare and savings would come out wrong."""
    if skipped := next((auction for auction in auctions if auction.skipped), None):
        return f"period {skipped.period} was skipped"
    for name, account in accounts.items():
        for row in rows_of(account):
            if row["status"] == "alone" or LATE in row["note"]:
                return f"{name} did not follow an award in period {row['period']}"
    return None


def as_run(auctions: Sequence[AuctionResult]) -> Mechanism:
    """Return DADP as a mechanism, from the auctions that it really ran."""

    def mechanism(period: int, _: object) -> Allocation:
        check_comparable(auctions[period - 1])
        markets = auctions[period - 1].markets
        return Allocation(
            {market.carrier: {t.name: t.quantity for t in market.trades} for market in markets},
            {market.carrier: {t.name: t.payment for t in market.trades} for market in markets},
            {market.carrier: market.price or 0.0 for market in markets},
        )

    return mechanism


def cleared(scenario: Scenario) -> tuple[list[AuctionResult], Accounts]:
    """Run a scenario, and return its auctions, unsealed if need be, and its accounts."""
    auctions, _, accounts = run_in_memory(scenario)
    if scenario.rules.awards == "sealed":
        roles = {participant.name: participant.role for participant in scenario.participants}
        auctions = unsealed(auctions, accounts, roles, scenario.nodes)
    return auctions, accounts


def compare(
    scenario: Scenario,
    tariffs: Mapping[Carrier, float] | None = None,
    run: tuple[Sequence[AuctionResult], Accounts] | None = None,
    retailers: Sequence[str] = (),
) -> Compared:
    """Return each mechanism's welfare and budget on a scenario, as in the paper's Table II.

    `tariffs` are the pool's. `run` is what `cleared` gives, if the scenario has been run. Without
    `retailers`, the market's tariff stands in, or else they are told by their curves.
    """
    coupling = ties(scenario)
    outside = retailing.named(scenario, retailers) if retailers else []
    for carrier, tariff in (tariffs or {}).items():
        if carrier not in CARRIERS or not math.isfinite(tariff):
            raise InputError(
                f"The tariff for {carrier} is {tariff}. Give power or heat a finite one."
            )
        if coupling:
            raise InputError(
                f"A tariff for {carrier} is the pool's, which cannot have {coupling}. Leave it out."
            )
    auctions, accounts = run or cleared(scenario)
    for auction in auctions:
        check_comparable(auction)
    if why := outside_the_market(auctions, accounts):
        raise RunError(f"{why}, so the run compares with nothing.")
    if coupling:
        rows = _planned(scenario, auctions, accounts, coupling)
    else:
        rows = _played(scenario, auctions, tariffs or {})
    if strategic := [own.name for own in scenario.participants if own.strategy is not None]:
        rows.remarks.append(
            f"DADP's row has the strategies of {listing(strategic)}. The other rows have none."
        )
    try:
        outside = outside or retailing.recognised(scenario, auctions)
        if outside or scenario.rules.retailer:
            readings = run_readings(scenario, auctions, accounts)
            rows.community = community(scenario, outside, auctions, readings)
    except (retailing.NoRetailer, RunError) as error:
        rows.why_no_community = str(error)
    return rows


def run_readings(
    scenario: Scenario, auctions: Sequence[AuctionResult], accounts: Accounts
) -> Everyone:
    """Return everyone's readings. The paper's market keeps none, so its trades give them."""
    if scenario.rules.algorithm == "blind":
        return {name: readings_of(account) for name, account in accounts.items()}
    found: dict[str, dict[int, Readings]] = {p.name: {} for p in scenario.participants}
    for period in play(scenario, as_run(auctions)):
        for carrier, worths in period.worth.items():
            for name, worth in worths.items():
                buys = period.positions[name].role == "la"
                quantity = period.allocation.quantities.get(carrier, {}).get(name, 0.0)
                own = found[name].setdefault(period.number, {})
                own[f"{carrier}_{'value' if buys else 'cost'}"] = worth
                own[f"traded_net_{carrier}"] = -quantity if buys else quantity
    return found


def _played(
    scenario: Scenario, auctions: Sequence[AuctionResult], tariffs: Mapping[Carrier, float]
) -> Compared:
    """Compare the paper's mechanisms, where each period stands alone at one price."""
    rules = scenario.rules
    best = list(play(scenario, lambda _, positions: optimum(positions, rules)))
    flat = _mean_prices(best) | dict(tariffs)
    played = {
        "dadp": play(scenario, as_run(auctions)),
        "kelly": play(scenario, lambda _, positions: kelly(positions, rules)),
        "pool": play(scenario, lambda _, positions: pool(positions, rules, flat)),
        "vcg": play(scenario, lambda _, positions: vcg(positions, rules)),
        "optimum": best,
    }
    carriers = [c for c in CARRIERS if any(period.worth[c] for period in best)]
    rows = Compared(auctions)
    for name, periods in played.items():
        try:
            whole = list(periods)
            rows += _totals(name, whole, carriers)
            rows.trades += _played_shares(name, whole)
        except NoRest as error:
            logging.getLogger(__name__).warning("%s is left out: %s.", name.title(), error)
            rows.left_out[name] = str(error)
    return rows


def _planned(
    scenario: Scenario, auctions: Sequence[AuctionResult], accounts: Accounts, coupling: str
) -> Compared:
    """Compare DADP with central solutions, where periods, carriers or nodes hang together."""
    rows = Compared(auctions)
    rows.left_out = {
        name: f"{why}, so it cannot have {coupling}" for name, why in _ONE_PRICE.items()
    }
    markets = [market for auction in auctions for market in auction.markets]
    carriers = [c for c in CARRIERS if any(market.carrier == c for market in markets)]
    noise = ROUNDING * sum(market.volume for market in markets)
    everyone = [*map(readings_of, accounts.values()), _retail_of(auctions)]
    for carrier in carriers:
        own = [market for market in markets if market.carrier == carrier]
        rent = sum(market.budget for market in own)
        line_cost = math.fsum(line.cost for market in own for line in market.lines)
        rows.append(_planned_row("dadp", carrier, everyone, rent, line_cost, noise))
    readings = run_readings(scenario, auctions, accounts)
    rows.trades += _planned_shares("dadp", scenario, readings, _payments(accounts))
    for mechanism, found in _central_plans(scenario, auctions).items():
        everyone = [*found.readings.values(), found.retail]
        for carrier in carriers:
            rent, line_cost = found.rents.get(carrier, 0.0), found.line_costs.get(carrier, 0.0)
            rows.append(_planned_row(mechanism, carrier, everyone, rent, line_cost, noise))
        rows.trades += _planned_shares(mechanism, scenario, found.readings, {})
    return rows


def _retail_of(auctions: Sequence[AuctionResult]) -> dict[int, Readings]:
    return {
        auction.period: retail_readings(own.quantity, own.price, own.feed_in)
        for auction in auctions
        if (own := auction.retailer)
    }


def _payments(accounts: Accounts) -> dict[tuple[str, int, Carrier], float]:
    return {
        (name, row["period"], row["carrier"]): float(row["payment"])
        for name, account in accounts.items()
        for row in rows_of(account)
    }


def _central_plans(scenario: Scenario, auctions: Sequence[AuctionResult]) -> dict[str, Planner]:
    """Return the optimum, and where they differ from it the myopic and the unlimited plan."""
    rules, together, planned = scenario.rules, spans(auctions), {}
    is_ahead = len(together) < len(auctions) or (rules.lookahead and len(auctions) > 1)
    if is_ahead and rules.emission_cap is None:  # single periods could not share a cap out
        planned["myopic"] = myopic(scenario, together)
    planned["optimum"] = Planner().solve(scenario, together)
    if (free := unlimited(rules)) != rules:
        planned["no_limits"] = Planner().solve(replace(scenario, rules=free), together)
        for carrier in CARRIERS:
            has_tariff = carrier == "power" and rules.retailer
            if not has_tariff and all(line.is_plain for line in rules.lines_of(carrier)):
                planned["no_limits"].rents[carrier] = 0.0
    return planned


def _planned_row(
    mechanism: str,
    carrier: Carrier,
    everyone: Iterable[Mapping[int, Readings]],
    rent: float,
    line_cost: float,
    noise: float,
) -> Comparison:
    """Sum everyone's readings of one carrier. Unmet minimums up to `noise` count as none."""
    readings = [each for own in everyone for each in own.values()]
    value, cost, unmet, spilt = (
        math.fsum(each.get(f"{carrier}_{key}", 0.0) for each in readings)
        for key in ("value", "cost", "unmet", "spilt")
    )
    cost += line_cost
    return Comparison(
        mechanism=mechanism,
        carrier=carrier,
        value=value,
        cost=cost,
        welfare=value - cost,
        budget=round(rent, 6) + 0.0,
        unmet=unmet + spilt if unmet + spilt > noise else 0.0,
    )


def _played_shares(mechanism: str, periods: Iterable[Period]) -> Iterator[Share]:
    for period in periods:
        quantities, payments, _ = period.allocation
        for carrier, worths in period.worth.items():
            for name, worth in worths.items():
                buys = period.positions[name].role == "la"
                yield Share(
                    mechanism=mechanism,
                    period=period.number,
                    carrier=carrier,
                    name=name,
                    quantity=float(quantities.get(carrier, {}).get(name, 0.0)),
                    payment=float(payments.get(carrier, {}).get(name, 0.0)),
                    value=worth if buys else 0.0,
                    cost=0.0 if buys else worth,
                )


def _planned_shares(
    mechanism: str,
    scenario: Scenario,
    readings: Everyone,
    payments: Mapping[tuple[str, int, Carrier], float],
) -> Iterator[Share]:
    for period in range(1, scenario.rules.periods + 1):
        for own in scenario.participants:
            done = readings.get(own.name, {}).get(period, {})
            for carrier in own.carriers(period):
                supply = math.fsum(net(done, carrier).values())
                yield Share(
                    mechanism=mechanism,
                    period=period,
                    carrier=carrier,
                    name=own.name,
                    quantity=supply if own.role == "esp" else 0.0 - supply,
                    payment=payments.get((own.name, period, carrier)),
                    value=done.get(f"{carrier}_value", 0.0),
                    cost=done.get(f"{carrier}_cost", 0.0),
                )


def _mean_prices(periods: list[Period]) -> dict[Carrier, float]:
    """Return each carrier's mean price, weighted by volume."""
    means = {}
    for carrier in CARRIERS:
        allocations = [period.allocation for period in periods]
        if volume := sum(sum(each.quantities[carrier].values()) for each in allocations):
            means[carrier] = (
                sum(sum(each.payments[carrier].values()) for each in allocations) / volume
            )
    return means


def _totals(mechanism: str, periods: Iterable[Period], carriers: list[Carrier]) -> list[Comparison]:
    rows = [
        Comparison(
            mechanism=mechanism, carrier=c, value=0.0, cost=0.0, welfare=0.0, budget=0.0, unmet=0.0
        )
        for c in carriers
    ]
    for period in periods:
        buys = {name: position.role == "la" for name, position in period.positions.items()}
        for row in rows:
            for name, worth in period.worth[row["carrier"]].items():
                row["value" if buys[name] else "cost"] += worth
            row["unmet"] += period.unmet[row["carrier"]]
            paid = period.allocation.payments.get(row["carrier"], {})
            row["budget"] += sum(amount if buys[name] else -amount for name, amount in paid.items())
    for row in rows:
        row["welfare"] = row["value"] - row["cost"]
        row["budget"] = round(float(row["budget"]), 6) + 0.0
    return rows
