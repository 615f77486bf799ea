"""Warnings about a valid scenario: demand that cannot be met, and sellers that it hangs on."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from agents.devices.demand import split
from agents.devices.programme import Readings
from agents.participant import STORES, Participant, Position
from dadp.study.planner import NOTICEABLE, Planner, ties
from dadp_io.errors import RunError
from dadp_io.notes import Note, listing, warning
from deploy.scenario.assembly import Scenario
from deploy.scenario.sides import SIDES, can_be, retailer_can_be
from protocol.terms import CARRIERS, Carrier

LOOKED_AT = 200_000
"""Agents times periods."""
PLANNED, REPLANNED, LARGEST_PLAN = 5_000, 30_000, 100_000
"""Agents and lines, times periods: of the auctions that are solved, of all that are solved again
without a seller, and of the largest first auction that is solved at all."""


class Lack(NamedTuple):
    """What is amiss with one carrier in one period."""

    period: int
    carrier: Carrier
    code: str
    text: str
    subject: str = ""
    """The side or the seller that it is about. The text may differ between periods."""


Missed = dict[tuple[int, Carrier], dict[str, float]]
"""By period and carrier, some MWh of each agent."""


def adequacy_warnings(scenario: Scenario) -> list[Note]:
    """Return one warning for each kind of lack, with the periods that have it."""
    notes: list[Note] = []
    found: defaultdict[tuple[Carrier, str, str], list[Lack]] = defaultdict(list)
    search = _planned if ties(scenario) else _summed
    try:
        for lack in search(scenario, notes):
            found[lack.carrier, lack.code, lack.subject].append(lack)
    except RunError as error:
        notes.append(warning("no-optimum", str(error)))
    warnings = []
    for first, *later in found.values():
        more = f" and {len(later)} more" if later else ""
        when = f" (period {first.period}{more})" if scenario.rules.periods > 1 else ""
        warnings.append(warning(first.code, first.text + when))
    return warnings + notes


def _unsearched(scenario: Scenario, last: int) -> Iterator[Note]:
    if last < scenario.rules.periods:
        text = f"periods after {last} were not" if last else "a market of this size is not"
        yield Note("not-searched", f"{text} searched for shortages")


def _pivotal(period: int, carrier: Carrier, name: str) -> Lack:
    text = f"the {carrier} market cannot do without {name}: it is pivotal, and could name its price"
    return Lack(period, carrier, "pivotal-seller", text, name)


def _one_sided(period: int, carrier: Carrier, side: str) -> Lack:
    return Lack(period, carrier, "one-sided", f"{carrier} has no {side}, so none is traded", side)


def _planned(scenario: Scenario, notes: list[Note]) -> Iterator[Lack]:
    """Where periods, carriers or nodes hang together, only a solution shows what can be met."""
    rules = scenario.rules
    size, auctions, last = len(scenario.participants) + len(rules.all_lines), list[range](), 0
    while last < rules.periods:
        periods = rules.auction_from(last + 1)
        if size * periods[-1] > (PLANNED if auctions else LARGEST_PLAN):
            break
        auctions.append(periods)
        last = periods[-1]
    notes += _unsearched(scenario, last)
    for period in range(1, last + 1):
        yield from _missing_sides(scenario, period)
    best = Planner().solve(scenario, auctions)
    unmet, spilt = _missed(best, "unmet"), _unsold(best, scenario)
    text = "demand for {} cannot be met: a shortage of {} in all, for {}"
    yield from _in_all(unmet, "shortage", text, rules.unit)
    text = "the least output of {} cannot be sold: a surplus of {} in all, from {}"
    yield from _in_all(spilt, "surplus", text, rules.unit)
    short = {carrier for _, carrier in unmet}
    if {carrier for p in scenario.participants for carrier in p.markets} <= short:
        return
    sellers, tried = _largest_sellers(scenario, best), REPLANNED // max(size * last, 1)
    for seller in sellers[:tried]:
        yield from _where_pivotal(seller, scenario, auctions, short)
    if len(sellers) > tried:
        text = f"the {len(sellers) - tried:,} smallest sellers were not tested for being pivotal"
        notes.append(Note("not-searched", text))


def _missing_sides(scenario: Scenario, period: int) -> Iterator[Lack]:
    for carrier in CARRIERS:
        trading = [p for p in scenario.participants if carrier in p.carriers(period)]
        if not trading:
            continue
        for side in SIDES:
            has_agent = any(can_be(p, carrier, side) for p in trading)
            if not (has_agent or retailer_can_be(scenario.rules, carrier, side, period)):
                yield _one_sided(period, carrier, side)


def _in_all(missed: Missed, code: str, text: str, unit: str) -> Iterator[Lack]:
    """A store can move a shortage between periods, so only each carrier's sum is certain."""
    for carrier in CARRIERS:
        hit = {period: own for (period, each), own in missed.items() if each == carrier}
        total = sum(sum(own.values()) for own in hit.values())
        names = listing(list({name: None for own in hit.values() for name in own}))
        for period in hit:
            yield Lack(period, carrier, code, text.format(carrier, f"{total:.6g} {unit}", names))


def _largest_sellers(scenario: Scenario, best: Planner) -> list[Participant]:
    """Return the ESPs that sell anything at the optimum, the largest first."""
    least = NOTICEABLE * sum(best.sold.values()) / len(scenario.participants)
    sellers = [p for p in scenario.participants if p.role == "esp" and best.sold[p.name] > least]
    return sorted(sellers, key=lambda p: -best.sold[p.name])


def _where_pivotal(
    seller: Participant, scenario: Scenario, auctions: list[range], short: set[Carrier]
) -> Iterator[Lack]:
    """Solve again without a seller, and yield the shortages of carriers that had none."""
    others = replace(
        scenario, participants=tuple(p for p in scenario.participants if p is not seller)
    )
    # Pumps turn a lack of power into one of heat, but a seller is pivotal where it sells.
    needed = (
        (period, carrier if carrier in seller.markets else next(iter(seller.markets)))
        for period, carrier in _missed(Planner().solve(others, auctions), "unmet")
        if carrier not in short
    )
    for period, carrier in dict.fromkeys(needed):
        yield _pivotal(period, carrier, seller.name)


def _unsold(planner: Planner, scenario: Scenario) -> Missed:
    """Return what is spilt of least outputs. The rest of a surplus has warnings of its own."""
    everyone = {p.name: p for p in scenario.participants}
    found: defaultdict[tuple[int, Carrier], dict[str, float]] = defaultdict(dict)
    for (period, carrier), own in _missed(planner, "spilt").items():
        for name, spilt in own.items():
            party, readings = everyone[name], planner.readings[name][period]
            least = spilt - _over(party, carrier, readings)
            least -= _below_floor(party, carrier, period, scenario.rules.price_floor)
            if least > NOTICEABLE * spilt:
                found[period, carrier][name] = least
    return found


def _over(party: Participant, carrier: Carrier, readings: Readings) -> float:
    """Return what its stores hold above their `max_level`."""
    stores = (name for name in party.stores if STORES.get(name, "power") == carrier)
    return sum(readings.get(f"{name}_over", 0.0) for name in stores)


def _below_floor(party: Participant, carrier: Carrier, period: int, floor: float) -> float:
    """Return what its plants offer beyond their least output even at the price floor."""
    offers = [
        spec.offer("esp", period)
        for key, (role, spec) in party.all_curves.items()
        if role == "esp" and (key == "heat") == (carrier == "heat") and spec.ramp is None
    ]
    below = (split(curve.segments(low, high), floor)[0] for curve, low, high in offers)
    return sum(segment.size for segments in below for segment in segments)


def _missed(planner: Planner, reading: str) -> Missed:
    """Return each agent's MWh of that reading, where it has any."""
    found: defaultdict[tuple[int, Carrier], dict[str, float]] = defaultdict(dict)
    for name, own in planner.readings.items():
        for period, readings in own.items():
            for carrier in CARRIERS:
                if amount := readings.get(f"{carrier}_{reading}"):
                    found[period, carrier][name] = amount
    return dict(sorted(found.items()))


def _summed(scenario: Scenario, notes: list[Note]) -> Iterator[Lack]:
    """Check each period by itself, with buildings at their starting temperature."""
    rules = scenario.rules
    last = min(rules.periods, max(LOOKED_AT // len(scenario.participants), 1))
    notes += _unsearched(scenario, last)
    for period in range(1, last + 1):
        positions = {p.name: p.position(period, rules.period_hours) for p in scenario.participants}
        for carrier in CARRIERS:
            yield from _lacks(positions, period, carrier, rules.unit)


def _lacks(
    positions: dict[str, Position], period: int, carrier: Carrier, unit: str
) -> Iterator[Lack]:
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
        yield Lack(
            period,
            carrier,
            "shortage",
            f"demand for {carrier} cannot be met: a shortage, with {need:g} {unit} needed and "
            f"{capacity:g} on offer",
        )
        return
    if trading and len(sellers) in (0, len(trading)):
        yield _one_sided(period, carrier, "buyer" if sellers else "seller")
    for name, offer in sellers.items():
        if capacity - offer.high < need * (1 - 1e-12):
            yield _pivotal(period, carrier, name)
