"""Studies that vary a scenario: the number of agents (Fig. 8), and one agent's honesty."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, get_args

from agents.participant import Participant
from dadp.study.allocation import play
from dadp.study.compare import as_run, cleared, compare
from dadp.study.planner import ties
from dadp_io.errors import InputError
from deploy.scenario import Scenario
from protocol.terms import ROLES, Role, Settlement

SIZES = range(5, 31, 5)
SPREAD = 0.2
FACTORS = (0.5, 0.7, 0.85, 0.95, 1.0, 1.05, 1.15, 1.4, 2.0)
LARGEST = 12
"""Misreporting is tried for this many agents, those with the largest volumes."""


def _scaled(participant: Participant, factor: float) -> Participant:
    curves = {carrier: replace(spec, scale=factor) for carrier, spec in participant.curves.items()}
    return replace(participant, curves=curves)


def sweep(scenario: Scenario, roles: Sequence[Role] = ROLES, seed: int = 0) -> list[dict[str, Any]]:
    """The comparison as one side grows, on the first period's data with everyone present.

    The side starts with the scenario's own agents. Each further one copies one of those, with
    its curves scaled by a random factor within `SPREAD` of 1.
    """
    everyone = [replace(participant, periods=None) for participant in scenario.participants]
    rules, rows = replace(scenario.rules, periods=1), []
    if tie := ties(replace(scenario, rules=rules)):
        raise InputError(
            "--sweep shows how Kelly and the pool catch up as a side grows, and they cannot have "
            f"{tie}. Leave --sweep out, or take a scenario without devices, lines and `retailer`."
        )
    for role in roles:
        if role not in ROLES:
            raise InputError(f'`roles` is {roles!r}. Write ["la"], ["esp"] or both.')
        rng = random.Random(f"{seed} {role}")
        own, others = ([p for p in everyone if (p.role == role) == same] for same in (True, False))
        if not own:
            raise InputError(f"--sweep: the scenario has no {role.upper()} to copy. Add one.")
        side = rng.sample(own, len(own))
        while len(side) < SIZES[-1]:
            copy = _scaled(rng.choice(own), rng.uniform(1 - SPREAD, 1 + SPREAD))
            side.append(replace(copy, name=f"{copy.name[:100]} (copy {len(side)})"))
        for size in SIZES:
            grown = Scenario(rules, (*side[:size], *others))
            rows += [{"role": role, "agents": size} | dict(row) for row in compare(grown)]
    return rows


def misreport(scenario: Scenario) -> list[dict[str, Any]]:
    """For each settlement rule, what each agent gains at best by scaling its curves.

    The agent bids as if its curves were scaled in every round, while the others are honest.
    Each factor is a real run, and the gain is measured on the true curves. A blind market has
    only the `balanced` rule.
    """
    if tie := ties(scenario):
        raise InputError(
            f"--misreport only scales curves. With {tie}, an agent can also gain by shifting or "
            "holding back quantities, so its figures would understate the gain. Leave it out, or "
            "take a scenario without a horizon, devices, lines and `retailer`."
        )
    scenario = replace(scenario, rules=replace(scenario.rules, settlement="balanced"))
    volumes: dict[str, float] = {}
    for auction in cleared(scenario)[0]:
        for trade in (trade for market in auction.markets for trade in market.trades):
            volumes[trade.name] = volumes.get(trade.name, 0.0) + trade.quantity
    largest = sorted(volumes, key=lambda name: -volumes[name])[:LARGEST]
    rows = [
        row for p in scenario.participants if p.name in largest for row in _best_lies(scenario, p)
    ]
    return sorted(rows, key=lambda row: (row["settlement"], -row["gain"]))


def _best_lies(scenario: Scenario, liar: Participant) -> Iterator[dict[str, Any]]:
    profits = {factor: _profits(scenario, liar, factor) for factor in FACTORS}
    for rule in ("balanced",) if scenario.rules.algorithm == "blind" else get_args(Settlement):

        def best(rule: str = rule) -> float:
            return max(profits, key=lambda f: (round(profits[f][rule], 5), -abs(f - 1)))

        for _ in range(2):  # look halfway to each neighbour of the best so far
            tried, factor = sorted(profits), best()
            place = tried.index(factor)
            for other in {*tried[max(place - 1, 0) : place + 2]} - {factor}:
                middle = round((factor + other) / 2, 6)
                profits[middle] = _profits(scenario, liar, middle)
        honest = profits[1.0][rule]
        gain = profits[best()][rule] - honest
        share = gain / honest if honest > 0 else None
        yield {
            "settlement": rule,
            "name": liar.name,
            "role": liar.role,
            "factor": best(),
            "gain": gain,
            "profit": honest,
            "share": share,
        }


def _profits(scenario: Scenario, liar: Participant, factor: float) -> dict[str, float]:
    """One run serves both rules, which differ only by the fee."""
    bidders = tuple(_scaled(p, factor) if p is liar else p for p in scenario.participants)
    auctions = cleared(replace(scenario, participants=bidders))[0]
    periods = play(replace(scenario, participants=(liar,)), as_run(auctions))
    worth = sum(by.get(liar.name, 0.0) for period in periods for by in period.worth.values())
    trades = [
        t for a in auctions for market in a.markets for t in market.trades if t.name == liar.name
    ]
    sign = 1 if liar.role == "la" else -1
    return {
        "balanced": sign * (worth - sum(trade.payment for trade in trades)),
        "paper": sign * (worth - sum(trade.unit_price * trade.quantity for trade in trades)),
    }
