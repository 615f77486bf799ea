"""Who stands for the grid outside a local market: it sells, and may take what is fed in."""

from collections.abc import Sequence
from statistics import fmean

from agents.devices.curve import Offer
from agents.participant import Participant
from dadp_io.errors import InputError
from dadp_io.fields import did_you_mean
from dadp_io.notes import listing
from deploy.scenario import Scenario
from protocol.results import AuctionResult
from protocol.terms import Role

NAME_IT = "Name the retailer with --retailer."


class NoRetailer(Exception):
    """The market looks like a community's, but its retailer cannot be told."""


def named(scenario: Scenario, names: Sequence[str]) -> list[Participant]:
    everyone = {participant.name: participant for participant in scenario.participants}
    for name in names:
        if name not in everyone:
            hint = did_you_mean(name, list(everyone)[:200]) or "Give a participant's `name`."
            raise InputError(f"The retailer {name!r:.60} is not in the scenario. {hint}")
        if keys := list(everyone[name].devices) + ["heat"] * ("heat" in everyone[name].curves):
            raise InputError(
                f"The retailer {name} has `{keys[0]}`, but a tariff is only `power` and "
                "`generation`. Name another, or make that a participant of its own."
            )
    found = [everyone[name] for name in dict.fromkeys(names)]
    if not any(p.role == "esp" or p.generation for p in found):
        raise InputError(f"The retailer {names[0]} sells no power. Name the one that does as well.")
    if len(found) == len(everyone):
        raise InputError("Every participant is named as the retailer. Name fewer.")
    return found


def recognised(scenario: Scenario, auctions: Sequence[AuctionResult]) -> list[Participant]:
    """A retailer has only a tariff: curves that hold at all times, without a minimum or a ramp.

    Its selling side is at each feeder's root, or else is the only one that could supply the mean
    volume in every period. Its buying side is beside it, and bids no more than the other asks.
    A market without any sign of households has none, and nor has one whose ETC holds the tariff.
    """
    rules, nodes = scenario.rules, scenario.nodes
    homes = any(p.role == "la" and (p.generation or p.car) for p in scenario.participants)
    volumes = [m.volume for a in auctions for m in a.markets if m.carrier == "power"]
    local = rules.voltage or rules.unit == "kWh"
    if rules.retailer or not (volumes and (homes or local)):
        return []
    periods = range(1, rules.periods + 1)
    plain = [p for p in scenario.participants if _is_tariff(p, periods)]
    roots = rules.voltage.roots if rules.voltage else {}
    at_root = [p for p in plain if nodes.get(p.name) in roots]
    offers = {p.name: own for p in plain if (own := _offers(p, "esp", periods))}
    firm = {
        p.name: min(sum(plant.offer("esp", t).high for plant in p.plants.values()) for t in periods)
        for p in plain
        if p.plants
    }
    sellers = [p for p in at_root if firm.get(p.name)]
    if not sellers:
        sellers = [p for p in plain if firm.get(p.name, 0.0) >= (fmean(volumes) or 1.0)]
        if len(sellers) > 1:
            names = listing([p.name for p in sellers])
            raise NoRetailer(f"each of {names} could be the retailer. {NAME_IT}")
    if not sellers:
        if local:
            raise NoRetailer(f"no seller could supply the others by itself. {NAME_IT}")
        return []
    found = list(sellers)
    for node in dict.fromkeys(nodes.get(p.name) for p in sellers):
        here = [p for p in sellers if nodes.get(p.name) == node]
        asked = min(_first_price(offers[p.name]) for p in here)
        buyers = [
            p
            for p in plain
            if p.role == "la" and not p.generation and nodes.get(p.name) == node
            for bids in [_offers(p, "la", periods)]
            if _first_price(bids) <= asked and min(bid.high for bid in bids) > 0
        ]
        buyers.sort(key=lambda p: sum(bid.high for bid in _offers(p, "la", periods)))
        if not any(p.role == "la" and p.curves for p in here):
            found += buyers[-1:]
    return found if len(found) < len(scenario.participants) else []


def _is_tariff(p: Participant, periods: range) -> bool:
    curves = [spec for _, spec in p.all_curves.values()]
    return (
        not (p.devices or p.has_code or "heat" in p.curves)
        and all(spec.ramp is None and not spec.min for spec in curves)
        and all(map(p.carriers, periods))
    )


def _offers(p: Participant, side: Role, periods: range) -> list[Offer]:
    specs = [spec for role, spec in p.all_curves.values() if role == side]
    return [spec.offer(side, period) for spec in specs for period in periods]


def _first_price(offers: Sequence[Offer]) -> float:
    return fmean(offer.curve.marginal(0.0) for offer in offers)
