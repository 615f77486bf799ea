"""The paper's Table II for any scenario."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

from dadp.study.allocation import Allocation, Mechanism, Period, play
from dadp.study.games import NoRest, kelly, pool
from dadp.study.optimum import optimum
from dadp.study.vcg import vcg
from deploy.in_process import run_in_memory
from deploy.scenario import Scenario
from protocol.errors import InputError, RunError
from protocol.results import AuctionResult
from protocol.terms import CARRIERS, Carrier

FORMAT = 1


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


def as_run(auctions: Sequence[AuctionResult]) -> Mechanism:
    """DADP, from the auctions that it really ran."""

    def mechanism(period: int, _: object) -> Allocation:
        if not (auction := auctions[period - 1]).converged:
            raise RunError(f"period {period} did not converge, so DADP has no figures to compare.")
        if auction.absent:
            raise RunError(
                f"period {period} went on without {auction.absent[0]}, so it compares with nothing."
            )
        markets = auction.markets
        return Allocation(
            {market.carrier: {t.name: t.quantity for t in market.trades} for market in markets},
            {market.carrier: {t.name: t.payment for t in market.trades} for market in markets},
            {market.carrier: market.price or 0.0 for market in markets},
        )

    return mechanism


def compare(
    scenario: Scenario,
    tariffs: Mapping[Carrier, float] | None = None,
    auctions: Sequence[AuctionResult] | None = None,
) -> list[Comparison]:
    """`tariffs` are the pool's. `auctions` are those of a run of this scenario, if one exists."""
    for carrier, tariff in (tariffs or {}).items():
        if carrier not in CARRIERS or not math.isfinite(tariff):
            raise InputError(
                f"The tariff for {carrier} is {tariff}. Give power or heat a finite one."
            )
    rules = scenario.rules
    best = list(play(scenario, lambda _, positions: optimum(positions, rules)))
    flat = _mean_prices(best) | dict(tariffs or {})
    played = {
        "dadp": play(scenario, as_run(auctions or run_in_memory(scenario).auctions)),
        "kelly": play(scenario, lambda _, positions: kelly(positions, rules)),
        "pool": play(scenario, lambda _, positions: pool(positions, rules, flat)),
        "vcg": play(scenario, lambda _, positions: vcg(positions, rules)),
        "optimum": best,
    }
    carriers = [c for c in CARRIERS if any(period.worth[c] for period in best)]
    rows = []
    for name, periods in played.items():
        try:
            rows += _totals(name, periods, carriers)
        except NoRest as error:
            logging.getLogger(__name__).warning("%s", error)
    return rows


def _mean_prices(periods: list[Period]) -> dict[Carrier, float]:
    """Weighted by volume."""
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
        row["welfare"], row["budget"] = (
            row["value"] - row["cost"],
            round(float(row["budget"]), 6) + 0.0,
        )
    return rows
