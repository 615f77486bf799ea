"""Holding a blind market's result against the planner's optimum, which Clarabel finds.

Prices and schedules need not be unique, so they are not compared one by one. By duality, prices are
right if nobody gains by trading at them with an outsider. Awards are right if keeping to them costs
nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from agents.devices.programme import Readings
from dadp.study.planner import Place, Problem
from dadp_io.errors import RunError
from deploy.in_process import Cleared
from deploy.scenario import Scenario
from protocol.results import AuctionResult

CONFIRMED = 1e-6
"""The largest error with which a result counts as confirmed."""
ROUNDING = 1e-6
"""The share of the volume that the outsider may trade in any case. At an exact fit, the last digit
of a store's level would otherwise decide between a plant's cost and the price cap."""

LEAST_LEVEL = 1e-4
"""Turnover counts a price as at least this share of the cap, which limits Clarabel's digits."""


class Errors(NamedTuple):
    """Both errors are shares of the auction's turnover, and infinite without an optimum."""

    prices: float
    """What all would gain by trading with an outsider at the market's prices."""
    awards: float
    """The welfare that the awards lose."""


def errors(scenario: Scenario, cleared: Cleared) -> Iterator[Errors]:
    """Check each auction, from the levels at which the market itself began it."""

    least_level = LEAST_LEVEL * scenario.rules.price_cap

    def before(name: str, period: int) -> Readings:
        ended = [entry for entry in cleared.accounts[name] if entry["through"] < period]
        return dict(ended[-1]["carried"]) if ended else {}

    for first, group in groupby(cleared.auctions, lambda auction: auction.first_period):
        results = list(group)
        settled = range(first, first + len(results))
        problems = [Problem(scenario, settled, before) for _ in range(3)]
        markets = [market for result in results for market in result.markets]
        size = max([problems[0].size] + [market.volume for market in markets])
        level = max([problems[0].price, least_level] + [abs(m.price or 0.0) for m in markets])
        for problem, most in zip(problems, (ROUNDING, 1.0, ROUNDING), strict=True):
            _add_outsider(problem, scenario, results, most * size)
        _hold_to_awards(problems[2], results, level)
        yield _compare(problems, size, level, turnover=size * level * len(settled))


def _compare(problems: list[Problem], size: float, level: float, turnover: float) -> Errors:
    """These markets are hard on Clarabel too. Where it fails or disagrees, it tries other units."""
    found = [Errors(math.inf, math.inf)]
    for units in (size, level), (size, 100 * level), (100 * size, level), (size / 100, level):
        with suppress(RunError):
            best, opened, held = (p.model.objective(p.model.solve(*units)[0]) for p in problems)
            found.append(Errors(abs(best - opened) / turnover, abs(held - best) / turnover))
        if max(found[-1]) <= CONFIRMED:
            break
    return min(found, key=max)


def _add_outsider(
    problem: Problem, scenario: Scenario, results: list[AuctionResult], most: float
) -> None:
    """It trades wherever there is a price, but for one that is held at a bound."""
    rules = scenario.rules
    for result in results:
        for market in result.markets:
            for node, price in (market.nodes or {"": market.price}).items():
                if price is not None and rules.price_floor < price < rules.price_cap:
                    sold = problem.model.variable(-most, most, price)
                    problem.model.add((market.carrier, node, result.period), 1.0, {sold: 1.0})


def _hold_to_awards(problem: Problem, results: list[AuctionResult], penalty: float) -> None:
    """Each MWh by which an agent's net supply differs from its award costs the penalty."""
    model, awards = problem.model, defaultdict[tuple[str, Place], float](float)
    for result in results:
        for market in result.markets:
            for trade in market.trades:
                place = problem.parties[trade.name].place(market.carrier, result.period)
                awards[trade.name, place] += trade.quantity * (1 if trade.role == "esp" else -1)
    for (name, place), award in awards.items():
        deviation = {model.variable(0.0, math.inf, penalty): sign for sign in (1.0, -1.0)}
        model.add((name, place), 1.0, deviation, -award)
    for name, party in problem.parties.items():
        for quantity, terms in zip(party.programme.quantities, party.quantities, strict=True):
            for product, factor in quantity.supplies.items():
                if (row := (name, party.place(*product))) in awards:
                    model.add(row, factor, *terms)
