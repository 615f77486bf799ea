"""Clearing the awkward markets. All their agents are honest, so nobody may be searched for."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dadp.api import build
from dadp.bench.awkward import FAMILIES, awkward_market, family_of
from dadp.bench.confirming import CONFIRMED, errors
from dadp.bench.rounds import Row
from dadp_io.notes import Note
from deploy.in_process import Cleared
from deploy.many_runs import run_many
from deploy.scenario import Scenario

MARKETS = 10_000
BATCH = 500
"""Markets that are held in memory at once."""


class Trial(NamedTuple):
    """A trial sums up how one market went."""

    rounds: list[int]
    """Of each auction."""
    notes: set[str]
    """The codes of its results' notes."""
    is_lost: bool
    has_left_out: bool
    error: float
    """The largest of `confirming.errors`."""

    @property
    def is_confirmed(self) -> bool:
        """Say whether the central optimum confirms the prices and the awards."""
        return self.error <= CONFIRMED

    @property
    def has_failed(self) -> bool:
        """Say whether it searched for a culprit, lost an auction or an agent, or is wrong."""
        return "search" in self.notes or self.is_lost or self.has_left_out or not self.is_confirmed


def judge(scenario: Scenario, cleared: Cleared) -> Trial:
    """Sum up how a market cleared, and hold its result against the planner's."""
    auctions = cleared.auctions
    notes = (note for auction in auctions for market in auction.markets for note in market.notes)
    return Trial(
        [auction.rounds for auction in auctions if auction.period == auction.first_period],
        {note.code for note in notes if isinstance(note, Note)},
        any(auction.lost for auction in auctions),
        any(auction.absent for auction in auctions),
        max(map(max, errors(scenario, cleared))),
    )


def awkward(quick: bool) -> Iterator[Row]:
    """Yield a row for each family, and one for all."""
    seeds = range(len(FAMILIES) if quick else MARKETS)
    trials = defaultdict[str, dict[int, Trial]](dict)
    for batch in (seeds[first : first + BATCH] for first in seeds[::BATCH]):
        scenarios = [build(**awkward_market(seed)) for seed in batch]
        for seed, scenario, cleared in zip(
            batch, scenarios, run_many(scenarios, None), strict=True
        ):
            trials[family_of(seed)][seed] = trials["all"][seed] = judge(scenario, cleared)
    for family in (*FAMILIES, "all"):
        yield {"family": family} | _summary(trials[family])


def _summary(by_seed: dict[int, Trial]) -> Row:
    trials = by_seed.values()
    rounds = [each for trial in trials for each in trial.rounds]
    return {
        "markets": len(trials),
        "median rounds": statistics.median(rounds),
        "worst": max(rounds),
        "careful": sum("careful" in trial.notes for trial in trials),
        "reduced": sum("reduced-accuracy" in trial.notes for trial in trials),
        "searched": sum("search" in trial.notes for trial in trials),
        "lost": sum(trial.is_lost for trial in trials),
        "left out": sum(trial.has_left_out for trial in trials),
        "unconfirmed": sum(not trial.is_confirmed for trial in trials),
        "failed seeds": " ".join(str(seed) for seed, own in by_seed.items() if own.has_failed),
    }
