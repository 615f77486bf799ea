"""The comparison as the number of agents varies: the paper's Fig. 8."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from agents.participant import Participant
from dadp.study.compare import compare
from dadp.study.misreporting import misreport as misreport
from dadp.study.planner import ties
from dadp_io.errors import InputError
from deploy.scenario import Scenario
from protocol.terms import MAX_AGENTS, ROLES, Role

SIZES = range(5, 31, 5)
SPREAD = 0.2


def _scaled(participant: Participant, factor: float) -> Participant:
    curves = {carrier: replace(spec, scale=factor) for carrier, spec in participant.curves.items()}
    return replace(participant, curves=curves)


def _checked(sizes: Iterable[int]) -> list[int]:
    listed = list(sizes) if isinstance(sizes, Iterable) else []
    if not listed or not all(isinstance(n, Integral) and 1 <= int(n) <= MAX_AGENTS for n in listed):
        raise InputError(
            f"`sizes` is {sizes!r:.60}. List numbers of agents from 1 to {MAX_AGENTS:,}."
        )
    return list(dict.fromkeys(map(int, listed)))


def sweep(
    scenario: Scenario, roles: Sequence[Role] = ROLES, seed: int = 0, sizes: Iterable[int] = SIZES
) -> list[dict[str, Any]]:
    """Compare the mechanisms as one side grows, on the first period's data with all present.

    The side starts with the scenario's own agents. Each further one copies one of those, with
    its curves scaled by a random factor within `SPREAD` of 1. All bid by their true curves.
    """
    sizes = _checked(sizes)
    everyone = [replace(own, periods=None, strategy=None) for own in scenario.participants]
    rules, rows = replace(scenario.rules, periods=1), []
    if coupling := ties(replace(scenario, rules=rules)):
        raise InputError(
            "--sweep shows how Kelly and the pool catch up as a side grows, and they cannot have "
            f"{coupling}. Leave --sweep out, or take a scenario without devices, lines and "
            "`retailer`."
        )
    for role in roles:
        if role not in ROLES:
            raise InputError(f'`roles` is {roles!r}. Write ["la"], ["esp"] or both.')
        rng = random.Random(f"{seed} {role}")
        own = [p for p in everyone if p.role == role]
        others = [p for p in everyone if p.role != role]
        if not own:
            raise InputError(f"--sweep: the scenario has no {role.upper()} to copy. Add one.")
        side = rng.sample(own, len(own))
        while len(side) < max(sizes):
            copy = _scaled(rng.choice(own), rng.uniform(1 - SPREAD, 1 + SPREAD))
            side.append(replace(copy, name=f"{copy.name[:100]} (copy {len(side)})"))
        for size in sizes:
            grown = Scenario(rules, (*side[:size], *others))
            rows += [{"role": role, "agents": size} | dict(row) for row in compare(grown)]
    return rows
