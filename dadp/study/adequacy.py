"""Warnings about a valid scenario: demand that cannot be met, and sellers that it hangs on."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from agents.participant import Position
from dadp.study.planner import NOTICEABLE, Planner, ties
from dadp_io.errors import RunError
from dadp_io.notes import listing
from deploy.scenario.assembly import Scenario
from deploy.scenario.groups import SIDES, has_store, is_on_side
from protocol.terms import CARRIERS, Carrier

LOOKED_AT = 200_000
"""Agents times periods."""
PLANNED, REPLANNED, LARGEST_PLAN = 5_000, 30_000, 100_000
"""Agents and lines, times periods: of the auctions that are solved, of all that are solved again
without a seller, and of the largest first auction that is solved at all."""

Fault = tuple[int, Carrier, str, str]
"""Its period and carrier, what tells it from others, and its text."""


def adequacy_warnings(scenario: Scenario) -> list[str]:
    notes: list[str] = []
    found: dict[tuple[Carrier, str], tuple[str, list[int]]] = {}
    try:
        for period, carrier, kind, text in (_planned if ties(scenario) else _summed)(
            scenario, notes
        ):
            found.setdefault((carrier, kind), (text, []))[1].append(period)
    except RunError as error:
        notes.append(f"warning: {error}")
    warnings = []
    for text, periods in found.values():
        more = f" and {len(periods) - 1} more" * (len(periods) > 1)
        when = f" (period {periods[0]}{more})" * (scenario.rules.periods > 1)
        warnings.append(f"warning: {text}{when}")
    return warnings + notes


def _unsearched(scenario: Scenario, last: int) -> list[str]:
    text = f"periods after {last} were not" if last else "a market of this size is not"
    return [f"{text} searched for shortages"] * (last < scenario.rules.periods)


def _pivotal(carrier: Carrier, name: str) -> str:
    return f"the {carrier} market cannot do without {name}: it is pivotal, and could name its price"


def _planned(scenario: Scenario, notes: list[str]) -> Iterator[Fault]:
    """Where periods, carriers or nodes hang together, only a solution shows what can be met."""
    rules, everyone = scenario.rules, scenario.participants
    size, auctions, last = len(everyone) + len(rules.lines), list[range](), 0
    while last < rules.periods:
        periods = rules.auction_from(last + 1)
        if size * periods[-1] > (PLANNED if auctions else LARGEST_PLAN):
            break
        auctions.append(periods)
        last = periods[-1]
    notes += _unsearched(scenario, last)
    for period in range(1, last + 1):
        for carrier in CARRIERS:
            trading = [p for p in everyone if carrier in p.carriers(period)]
            for side in SIDES if trading else ():
                if not any(has_store(p, carrier) or is_on_side(p, carrier, side) for p in trading):
                    yield period, carrier, side, f"{carrier} has no {side}, so none is traded"

    best = Planner().solve(scenario, auctions)
    for reading, text in (
        ("unmet", "demand for {} cannot be met: a shortage of {} in all, for {}"),
        ("spilt", "the least output of {} cannot be sold: a surplus of {} in all, from {}"),
    ):
        missed = _missed(best, reading)
        for carrier in CARRIERS:
            # A store can move a shortage between periods, so only the sum is certain.
            hit = {period: own for (period, each), own in missed.items() if each == carrier}
            total = sum(sum(own.values()) for own in hit.values())
            names = listing(list({name: None for own in hit.values() for name in own}))
            for period in hit:
                yield (
                    period,
                    carrier,
                    reading,
                    text.format(carrier, f"{total:.6g} {rules.unit}", names),
                )

    short = {carrier for _, carrier in _missed(best, "unmet")}
    if {carrier for p in everyone for carrier in p.markets} <= short:
        return
    least = NOTICEABLE * sum(best.sold.values()) / len(everyone)
    sellers = [p for p in everyone if p.role == "esp" and best.sold[p.name] > least]
    sellers.sort(key=lambda p: -best.sold[p.name])
    tried = REPLANNED // max(size * last, 1)
    for seller in sellers[:tried]:
        others = replace(scenario, participants=tuple(p for p in everyone if p is not seller))
        # Pumps turn a lack of power into one of heat, but a seller is pivotal where it sells.
        needed = (
            (period, carrier if carrier in seller.markets else next(iter(seller.markets)))
            for period, carrier in _missed(Planner().solve(others, auctions), "unmet")
            if carrier not in short
        )
        for period, carrier in dict.fromkeys(needed):
            yield period, carrier, f"without {seller.name}", _pivotal(carrier, seller.name)
    if len(sellers) > tried:
        notes.append(
            f"the {len(sellers) - tried:,} smallest sellers were not tested for being pivotal"
        )


def _missed(planner: Planner, reading: str) -> dict[tuple[int, Carrier], dict[str, float]]:
    """By period and carrier, each agent's MWh of that reading, where it has any."""
    found: defaultdict[tuple[int, Carrier], dict[str, float]] = defaultdict(dict)
    for name, own in planner.readings.items():
        for period, readings in own.items():
            for carrier in CARRIERS:
                if amount := readings.get(f"{carrier}_{reading}"):
                    found[period, carrier][name] = amount
    return dict(sorted(found.items()))


def _summed(scenario: Scenario, notes: list[str]) -> Iterator[Fault]:
    """Each period by itself, with buildings at their starting temperature."""
    rules = scenario.rules
    last = min(rules.periods, max(LOOKED_AT // len(scenario.participants), 1))
    notes += _unsearched(scenario, last)
    for period in range(1, last + 1):
        positions = {p.name: p.position(period, rules.period_hours) for p in scenario.participants}
        for carrier in CARRIERS:
            for kind, text in _faults(positions, carrier, rules.unit):
                yield period, carrier, kind, text


def _faults(
    positions: dict[str, Position], carrier: Carrier, unit: str
) -> Iterator[tuple[str, str]]:
    trading = {name: position for name, position in positions.items() if carrier in position.offers}
    sellers = {name: p.offers[carrier] for name, p in trading.items() if p.role == "esp"}
    need = 0.0
    for position in trading.values():
        if position.role == "la":
            pumped = (
                position.pump.cop * position.pump.max if position.pump and carrier == "heat" else 0
            )
            need += max(position.offers[carrier].low - pumped, 0.0)
    capacity = sum(offer.high for offer in sellers.values())
    if need > capacity * (1 + 1e-12):
        yield (
            "",
            f"demand for {carrier} cannot be met: a shortage, with {need:g} {unit} needed and "
            f"{capacity:g} on offer",
        )
        return
    if trading and len(sellers) in (0, len(trading)):
        yield "", f"{carrier} has no {'buyer' if sellers else 'seller'}, so none is traded"
    for name, offer in sellers.items():
        if capacity - offer.high < need * (1 - 1e-12):
            yield name, _pivotal(carrier, name)
