"""The blind market's benchmarks. Masks, signatures and key checks are on in all of them."""

import logging
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from dadp.bench import days
from dadp.bench.cases import case_files
from dadp.bench.processes import measured
from dadp.bench.rounds import Row
from dadp.importers.loading import example_path, load_scenario
from deploy.in_process import run_in_memory
from deploy.scenario import Scenario
from protocol.results import AuctionResult
from protocol.settings.lines import nodes_of

logger = logging.getLogger(__name__)
_Result = TypeVar("_Result")

AGREEMENT = 1e-4
"""Two solvers agree if no price differs by more than this share of the largest."""
DAY_BUSES = 118
"""The case that is nearest to this size is also cleared over a day."""
QUICK_HOURS = 3


def _timed(work: Callable[[], _Result], turns: int = 1) -> tuple[_Result, float]:
    """Return the last turn's result, and the median of the seconds."""
    seconds = []
    for _ in range(turns):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return result, statistics.median(seconds)


def _blind(path: Path, quick: bool) -> Scenario:
    scenario = load_scenario(path, {"algorithm": "blind"})
    periods = min(scenario.rules.periods, QUICK_HOURS) if quick else scenario.rules.periods
    return replace(scenario, rules=replace(scenario.rules, periods=periods))


def _cleared(scenario: Scenario, turns: int = 1) -> tuple[list[AuctionResult], Row]:
    cleared, seconds = _timed(partial(run_in_memory, scenario), turns)
    return cleared.auctions, {
        "agents": len(scenario.participants),
        "periods": scenario.rules.periods,
        "converged": all(auction.converged for auction in cleared.auctions),
        "rounds": max(auction.rounds for auction in cleared.auctions),
        "critical path s": cleared.critical_path,
        "seconds": seconds,
    }


def dayahead(cases: Path | None, quick: bool) -> Iterator[Row]:
    """Yield a row for each day, cleared in memory and, if it is installed, solved by PyPSA.

    Each time is the median of three turns, so that neither side's imports count.
    """
    examples = map(example_path, ("day-ahead", "zones"))
    paths = case_files(cases, "dayahead", ".toml") if cases else examples
    turns, compared = 1 if quick else 3, all(map(find_spec, ("pypsa", "highspy")))
    if not compared:
        logger.warning("PyPSA is left out. To compare with it, install dadp's extra `bench`.")
    for path in paths:
        scenario = _blind(path, quick)
        auctions, row = _cleared(scenario, turns)
        beside = _beside_pypsa(scenario, auctions, turns) if compared else {}
        yield {"day": path.stem} | row | beside


def _beside_pypsa(scenario: Scenario, auctions: list[AuctionResult], turns: int) -> Row:
    from dadp.bench.pypsa_day import NoComparison, solve_day

    try:
        theirs, seconds = _timed(partial(solve_day, scenario), turns)
    except NoComparison as error:
        logger.warning("%s is not compared with PyPSA: %s.", scenario.rules.name, error)
        return dict.fromkeys(("PyPSA seconds", "price difference", "prices agree"))
    pairs = [
        (price, theirs[market.carrier, node][auction.period - 1])
        for auction in auctions
        for market in auction.markets
        for node, price in (market.nodes or {"": market.price}).items()
        if price is not None
    ]
    largest = max((abs(price) for pair in pairs for price in pair), default=0.0) or 1.0
    difference = max((abs(ours - other) / largest for ours, other in pairs), default=None)
    agree = difference is not None and difference <= AGREEMENT
    return {"PyPSA seconds": seconds, "price difference": difference, "prices agree": agree}


def example(quick: bool) -> Iterator[Row]:
    """Yield the day-ahead example as processes, once for each way to log masked frames.

    Each time is the median of three turns.
    """
    scenario = _blind(example_path("day-ahead"), quick)
    for kept in ("frames", "sums"):
        seconds = []
        for _ in range(1 if quick else 3):
            with measured(scenario, settings=f'log_masked = "{kept}"\n') as run:
                seconds.append(run.total_seconds)
        yield {
            "log_masked": kept,
            "converged": run.complete,
            "rounds": run.rounds[0],
            "auction s": run.seconds[0],
            "with start and stop s": statistics.median(seconds),
            "agent MB": run.peak(1),
            "MB added to the ETC's folder": run.etc_growth,
        }


def crowd(quick: bool) -> Iterator[Row]:
    """Yield the rounds, time and memory of thousands of agents in shared workers."""
    for agents, hours in ((80, 2),) if quick else ((1000, 24), (5000, 1)):
        with measured(days.crowd(agents, hours)) as run:
            yield {
                "agents": agents,
                "periods": hours,
                "workers": run.workers,
                "converged": run.complete,
                "rounds": run.rounds[0],
                "auction s": run.seconds[0],
                "with start and stop s": run.total_seconds,
                "ETC MB": run.peak(0),
            }


def network(cases: Path | None, quick: bool) -> Iterator[Row]:
    """Yield a row for one period of each network, and for a day on one of about 118 buses."""
    if cases:
        paths = sorted(case_files(cases, "network", ".m"), key=lambda path: path.stat().st_size)
        scenarios = [load_scenario(p, {"network": True}) for p in (paths[:2] if quick else paths)]
    else:
        scenarios = [days.meshed(buses) for buses in ((12,) if quick else (DAY_BUSES, 1000))]

    def buses(scenario: Scenario) -> int:
        return len(nodes_of(scenario.rules.lines))

    nearest = min(scenarios, key=lambda scenario: abs(buses(scenario) - DAY_BUSES))
    day = days.over_a_day(nearest, QUICK_HOURS if quick else len(days.LOAD))
    for scenario in (*sorted(scenarios, key=buses), day):
        yield {"case": scenario.rules.name, "buses": buses(scenario)} | _cleared(scenario)[1]
