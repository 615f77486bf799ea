"""Who can buy or sell a carrier: a participant by its curves and devices, and a retailer."""

from agents.participant import Participant
from protocol.terms import Carrier, Rules

SIDES = "buyer", "seller"


def has_store(participant: Participant, carrier: Carrier) -> bool:
    return bool(
        (participant.battery or participant.car) if carrier == "power" else participant.heat_store
    )


def is_on_side(participant: Participant, carrier: Carrier, side: str) -> bool:
    """Whether it can be there by anything but a store, which can be on either."""
    p, power = participant, carrier == "power"
    if side == "buyer":
        uses = (p.heat_pump or p.car) if power else p.building
        return bool((p.role == "la" and carrier in p.curves) or uses)
    makes = p.generation if power else p.role == "esp" and p.heat_pump
    return bool((p.role == "esp" and carrier in p.curves) or p.chp or makes)


def can_be(participant: Participant, carrier: Carrier, side: str) -> bool:
    """Say whether it can be on that side by any means, its stores included."""
    return has_store(participant, carrier) or is_on_side(participant, carrier, side)


def retailer_can_be(rules: Rules, carrier: Carrier, side: str, period: int) -> bool:
    """Say whether the market has a retailer's tariff whose limit leaves it on that side."""
    if rules.retailer is None or carrier != "power":
        return False
    rates = rules.retailer.rates(period)
    return (rates.export_limit if side == "buyer" else rates.import_limit) > 0
