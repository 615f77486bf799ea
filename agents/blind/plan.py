"""An agent's schedule, encrypted to itself. It travels inside the award, so that an agent that
has lost all but its keys gets its quantities, levels and temperatures back."""

import logging
import math
import struct
from typing import NamedTuple

from agents.devices.portfolio import READINGS
from agents.devices.programme import Product, Readings
from protocol.blind.keystream import KEY, Keystream, decrypt, derive, encrypt
from protocol.blind.messages import Schedule, ScheduleLine
from protocol.errors import RunError
from protocol.keys import Keys
from protocol.money import in_quanta
from protocol.terms import CARRIERS, MICRO, Role

logger = logging.getLogger(__name__)

FORMAT = 1
_MOST_QUANTA, _PAYMENT_SLACK = 1e15, 1e-6
"""In a product's volume; and the share of its turnover by which a payment may be off."""
_PER_PERIOD = 3 * len(CARRIERS) + len(READINGS)


class Deal(NamedTuple):
    """What an agent agreed to in one product."""

    supply: int
    """Net, in quanta."""
    quantum: float
    price: float | None


class Plan(NamedTuple):
    seed: bytes
    """Of the commitments' blinding factors."""
    deals: dict[Product, Deal]
    """In the products that it entered."""
    readings: dict[int, Readings]

    def blinding(self, product: Product) -> int:
        """Twice as long as the group's order, so that its remainder is uniform."""
        carrier, period = product
        drawn = Keystream(self.seed).at(len(CARRIERS) * period + CARRIERS.index(carrier), bytes(64))
        return int.from_bytes(drawn, "little")

    def supply(self, product: Product) -> int:
        return self.deals[product].supply if product in self.deals else 0


def _key(keys: Keys) -> bytes:
    return derive(keys.signing.private_bytes_raw(), b"dadp schedule box\0")


def _label(market: bytes, periods: range) -> bytes:
    return f"{FORMAT} {market.hex()} {periods[0]} {periods[-1]}".encode()


def lock(plan: Plan, keys: Keys, market: bytes, periods: range) -> bytes:
    """Its length follows from the periods alone, whatever the agent owns."""
    numbers: list[float | None] = []
    for period in periods:
        for carrier in CARRIERS:
            numbers += plan.deals.get((carrier, period), (None, None, None))
        numbers += [plan.readings.get(period, {}).get(name) for name in READINGS]
    packed = struct.pack(f"<{len(numbers)}d", *(math.nan if n is None else n for n in numbers))
    return bytes([FORMAT]) + encrypt(_key(keys), plan.seed + packed, _label(market, periods))


def unlock(box: bytes, keys: Keys, market: bytes, periods: range) -> Plan | None:
    """None if these keys did not lock it, for this auction."""
    if box[:1] > bytes([FORMAT]):
        raise RunError(
            f"the schedule up to period {periods[-1]} is of a newer format. Upgrade dadp."
        )
    if (content := decrypt(_key(keys), box[1:], _label(market, periods))) is None:
        return None
    plan = Plan(content[:KEY], {}, {})
    rows = struct.iter_unpack(f"<{_PER_PERIOD}d", content[KEY:])
    for period, row in zip(periods, rows, strict=True):
        for place, carrier in enumerate(CARRIERS):
            supply, quantum, price = row[3 * place : 3 * place + 3]
            if not math.isnan(supply):
                stated = None if math.isnan(price) else price
                plan.deals[carrier, period] = Deal(int(supply), quantum, stated)
        named = zip(READINGS, row[3 * len(CARRIERS) :], strict=True)
        if readings := {name: value for name, value in named if not math.isnan(value)}:
            plan.readings[period] = readings
    return plan


def checked_plan(award: Schedule, keys: Keys) -> Plan | None:
    """The plan in an award, which must be what the award says. None if another key locked it."""
    plan = unlock(award.box, keys, award.market, range(award.first, award.period + 1))
    if plan is None:
        logger.warning(
            "%s: its schedule up to period %d was locked by other keys. Its levels, temperatures "
            "and any sealed quantities of that auction are unknown.",
            *(award.name, award.period),
        )
        return None
    listed = {(line.carrier, line.period) for line in award.lines}
    left_out = any(deal.supply for product, deal in plan.deals.items() if product not in listed)
    if left_out or not all(_agrees(line, plan, award.role, award.parties) for line in award.lines):
        raise RunError(
            f"{award.name}: the signed award up to period {award.period} is not what this agent "
            "consented to, and is not booked. Take its log to the operator."
        )
    return plan


def _agrees(line: ScheduleLine, plan: Plan, role: Role, parties: int) -> bool:
    product = line.carrier, line.period
    deal = plan.deals.get(product, Deal(0, line.quantum, line.price))
    if (deal.quantum, deal.price) != (line.quantum, line.price):
        return False
    if line.quantity is None:
        from protocol.blind.commitments import commit

        return line.commitment == commit(deal.supply, plan.blinding(product))
    try:
        off = abs(float(line.payment or "") - line.quantity * (line.price or 0.0))
    except ValueError:
        return False
    # The largest payment takes what rounding leaves of all the others.
    turnover = abs(line.price or 0.0) * deal.quantum * _MOST_QUANTA
    fair = off <= _PAYMENT_SLACK * turnover + parties / MICRO
    return fair and line.quantity == in_quanta(traded(role, deal.supply), deal.quantum)


def traded(role: Role, supply: int) -> int:
    """An LA's quantity is what it buys, and an ESP's what it sells."""
    return -supply if role == "la" else supply
