"""Who can buy or sell a carrier: a participant by its curves and devices, and a retailer."""

from agents.participant import Participant
from protocol.terms import Carrier, Rules

SIDES = "buyer", "seller"


def has_store(participant: Participant, carrier: Carrier) -> bool:
    """Say whether a participant can store a carrier: in a battery or a car, or a heat store."""
    return bool(
        (participant.battery or participant.car) if carrier == "power" else participant.heat_store
    )


def is_on_side(participant: Participant, carrier: Carrier, side: str) -> bool:
    """Say whether it can be on that side by anything but a store, which can be on either."""
    own, has_curve = participant, carrier in participant.curves
    if side == "buyer":
        uses = (own.heat_pump or own.car) if carrier == "power" else own.building
        return bool((own.role == "la" and has_curve) or uses)
    makes = own.generation if carrier == "power" else (own.role == "esp" and own.heat_pump)
    return bool((own.role == "esp" and has_curve) or own.chp or makes)


def can_be(participant: Participant, carrier: Carrier, side: str) -> bool:
    """Say whether it can be on that side by any means, its stores included."""
    return has_store(participant, carrier) or is_on_side(participant, carrier, side)


def retailer_can_be(rules: Rules, carrier: Carrier, side: str, period: int) -> bool:
    """Say whether the market has a retailer's tariff whose limit leaves it on that side."""
    if rules.retailer is None or carrier != "power":
        return False
    rates = rules.retailer.rates(period)
    return (rates.export_limit if side == "buyer" else rates.import_limit) > 0
