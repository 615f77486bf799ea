"""How many rounds an auction takes."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from dadp.bench.cases import case_files
from dadp.importers.loading import build_scenario, example_path, load_scenario
from deploy.in_process import run_in_memory
from deploy.scenario import Scenario
from deploy.scenario.synthetic import KINDS, random_market, random_town

Row = dict[str, Any]

SIZES = {(1, 3): 20, (5, 5): 20, (30, 20): 20, (160, 100): 6, (1000, 500): 2}
"""LAs and ESPs, and how many markets of each kind have that many."""
PENALTIES = 0.1, 0.3, 1.0, 3.0


def _row(label: str, scenarios: list[Scenario]) -> Row:
    auctions = [auction for scenario in scenarios for auction in run_in_memory(scenario).auctions]
    rounds = [auction.rounds for auction in auctions]
    return {
        "markets": label,
        "auctions": len(auctions),
        "median rounds": statistics.median(rounds),
        "mean": statistics.mean(rounds),
        "worst": max(rounds),
        "not converged": sum(not auction.converged for auction in auctions),
    }


def cold_starts(cases: Path | None, quick: bool) -> Iterator[Row]:
    """Yield the rounds from a cold start for any given cases, and for random markets."""
    if cases:
        tables = case_files(cases, "cases", ".csv", ".m")
        yield _row(tables[0].parent.name, [load_scenario(path) for path in tables])
    sizes = {(5, 5): 3} if quick else SIZES
    for kind in (*KINDS, "steps"):
        # The scales run through quantities of 1e-3 to 1e7 and prices of 1e-5 to 1e3.
        markets = [
            random_market(
                seed, *size, kind, 10.0 ** (seed * 4 % 11 - 3), 10.0 ** (3 - seed * 2 % 9)
            )
            for size, count in sizes.items()
            for seed in range(count)
        ]
        yield _row(kind, [build_scenario(market, kind, Path()) for market in markets])
    towns = [random_town(seed, periods=1) for seed in range(3 if quick else 100)]
    yield _row("heat pumps", [build_scenario(town, "town", Path()) for town in towns])


def examples(quick: bool) -> Iterator[Row]:
    """Yield the rounds of two examples, by the single loop and by the nested algorithm."""
    for name in ("city", "winter-day"):
        scenario = load_scenario(example_path(name))
        rules = replace(scenario.rules, periods=1) if quick else scenario.rules
        yield _row(f"{name}, single-loop", [replace(scenario, rules=rules)])
        for penalty in (1.0,) if quick else PENALTIES:
            nested = replace(rules, algorithm="nested", penalty=penalty)
            yield _row(f"{name}, nested, penalty {penalty:g}", [replace(scenario, rules=nested)])
