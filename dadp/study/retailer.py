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
    """Return the participants of these names, or refuse those that cannot be a retailer."""
    everyone = {participant.name: participant for participant in scenario.participants}
    for name in names:
        if name not in everyone:
            hint = did_you_mean(name, list(everyone)[:200]) or "Give a participant's `name`."
            raise InputError(f"The retailer {name!r:.60} is not in the scenario. {hint}")
        keys = list(everyone[name].devices)
        if "heat" in everyone[name].curves:
            keys.append("heat")
        if keys:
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
    """Return the participants that look like the retailer, or raise `NoRetailer` if in doubt.

    A retailer has only a tariff: curves that hold at all times, without a minimum or a ramp.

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
    sellers = _selling_sides(scenario, plain, fmean(volumes) or 1.0)
    if not sellers:
        if local:
            raise NoRetailer(f"no seller could supply the others by itself. {NAME_IT}")
        return []
    found = list(sellers)
    for node in dict.fromkeys(nodes.get(p.name) for p in sellers):
        here = [p for p in sellers if nodes.get(p.name) == node]
        if not any(p.role == "la" and p.curves for p in here):
            found += _buying_side(here, [p for p in plain if nodes.get(p.name) == node], periods)
    return found if len(found) < len(scenario.participants) else []


def _selling_sides(
    scenario: Scenario, plain: list[Participant], volume: float
) -> list[Participant]:
    """Return those that always sell at a feeder's root, or else the one that has this volume."""
    rules = scenario.rules
    periods = range(1, rules.periods + 1)
    roots = rules.voltage.roots if rules.voltage else {}
    at_root = [p for p in plain if scenario.nodes.get(p.name) in roots]
    firm = {
        p.name: min(sum(plant.offer("esp", t).high for plant in p.plants.values()) for t in periods)
        for p in plain
        if p.plants
    }
    sellers = [p for p in at_root if firm.get(p.name)]
    if not sellers:
        sellers = [p for p in plain if firm.get(p.name, 0.0) >= volume]
        if len(sellers) > 1:
            names = listing([p.name for p in sellers])
            raise NoRetailer(f"each of {names} could be the retailer. {NAME_IT}")
    return sellers


def _buying_side(
    sellers: list[Participant], beside: list[Participant], periods: range
) -> list[Participant]:
    """Return the largest buyer that always bids, and no more than the sellers ask, if any does."""
    asked = min(_first_price(_offers(seller, "esp", periods)) for seller in sellers)
    buyers = []
    for buyer in beside:
        if buyer.role == "la" and not buyer.generation:
            bids = _offers(buyer, "la", periods)
            if _first_price(bids) <= asked and min(bid.high for bid in bids) > 0:
                buyers.append(buyer)
    buyers.sort(key=lambda buyer: sum(bid.high for bid in _offers(buyer, "la", periods)))
    return buyers[-1:]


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
