"""An agent's schedule, encrypted to itself. It travels inside the award, so that an agent that
has lost all but its keys gets its quantities, levels and temperatures back.

For each of its periods, an award has room for all readings of about five cars, or for the last
levels of about fifteen.
"""

import logging
import math
import struct
import zlib
from collections.abc import Mapping
from typing import NamedTuple

from agents.devices.portfolio import lasting
from agents.devices.programme import Product, Readings
from dadp_io.errors import RunError
from protocol.blind.keystream import KEY, Keystream, decrypt, derive, encrypt
from protocol.blind.messages import AnySchedule, ScheduleLine, box_limit
from protocol.keys import Keys
from protocol.money import in_quanta
from protocol.terms import CARRIERS, MICRO, Role

logger = logging.getLogger(__name__)

FORMAT = 2
_MOST_QUANTA, _PAYMENT_SLACK = 1e15, 1e-6
"""In a product's volume; and the share of its turnover by which a payment may be off."""
_DEAL = 3 * len(CARRIERS)
"""The numbers that each period begins with."""
_AROUND = 1 + 12 + 16 + KEY
"""Bytes of a box beside its table: the format, the cipher's nonce and tag, and the seed."""
_FORMAT_1 = (
    "indoor_temp battery_level heat_store_level heat_pump_input battery_cycled heat_store_cycled "
    "power_output power_value power_cost power_unmet power_spilt "
    "heat_output heat_value heat_cost heat_unmet heat_spilt"
)
"""The readings of format 1, in their order. Format 2 names its own, and compresses the names with
this text as zlib's dictionary. So it can never change, and new readings need no place in it."""


class Deal(NamedTuple):
    """What an agent agreed to in one product."""

    supply: int
    """Net, in quanta."""
    quantum: float
    price: float | None


class Plan(NamedTuple):
    """What an agent has consented to in one auction, and what its devices then do."""

    seed: bytes
    """Of the commitments' blinding factors."""
    deals: dict[Product, Deal]
    """In the products that it entered."""
    readings: dict[int, Readings]
    commitments: Mapping[Product, bytes] = {}
    """Those that it has signed. They are slow to make again, and are not locked with the rest."""
    ahead: Mapping[int, Readings] = {}
    """What it has planned for the look-ahead. That is not locked either."""

    def blinding(self, product: Product) -> int:
        """Return a product's blinding factor, twice as long as the group's order to be uniform."""
        carrier, period = product
        drawn = Keystream(self.seed).at(len(CARRIERS) * period + CARRIERS.index(carrier), bytes(64))
        return int.from_bytes(drawn, "little")

    def supply(self, product: Product) -> int:
        """Return its net supply of a product in quanta, or 0 if it did not enter that."""
        return self.deals[product].supply if product in self.deals else 0


def _key(keys: Keys) -> bytes:
    return derive(keys.signing.private_bytes_raw(), b"dadp schedule box\0")


def _label(format_: int, market: bytes, periods: range) -> bytes:
    return f"{format_} {market.hex()} {periods[0]} {periods[-1]}".encode()


def lock(plan: Plan, keys: Keys, market: bytes, periods: range) -> bytes:
    """Encrypt a plan to its owner, at a length that follows from the periods alone.

    Where a whole fleet's readings do not fit, it holds only those that the next auction starts
    from, or else none. The deals always fit.
    """
    room = box_limit(len(periods)) - _AROUND
    last = {
        period: {name: x for name, x in each.items() if name in lasting(each) or "output" in name}
        for period, each in list(plan.readings.items())[-1:]
    }
    tables = (_table(plan.deals, readings, periods) for readings in (plan.readings, last, {}))
    content = plan.seed + next(table for table in tables if len(table) <= room).ljust(room, b"\0")
    return bytes([FORMAT]) + encrypt(_key(keys), content, _label(FORMAT, market, periods))


def _table(deals: dict[Product, Deal], readings: dict[int, Readings], periods: range) -> bytes:
    """Return a line of names and a row of doubles for each period, NaN for none, deflated."""
    names = list({name: None for each in readings.values() for name in each})
    numbers: list[float | None] = []
    for period in periods:
        for carrier in CARRIERS:
            numbers += deals.get((carrier, period), (None, None, None))
        numbers += map(readings.get(period, {}).get, names)
    rows = struct.pack(f"<{len(numbers)}d", *(math.nan if n is None else n for n in numbers))
    deflating = zlib.compressobj(wbits=-zlib.MAX_WBITS, zdict=_FORMAT_1.encode())
    heading = " ".join(name.replace(" ", "\t") for name in names)
    return deflating.compress(heading.encode() + b"\n" + rows) + deflating.flush()


def unlock(box: bytes, keys: Keys, market: bytes, periods: range) -> Plan | None:
    """Return the plan in a box, or None if these keys did not lock it for this auction."""
    if (format_ := int.from_bytes(box[:1])) > FORMAT:
        raise RunError(
            f"the schedule up to period {periods[-1]} is of a newer format. Upgrade dadp."
        )
    if (content := decrypt(_key(keys), box[1:], _label(format_, market, periods))) is None:
        return None
    plan, heading, table = Plan(content[:KEY], {}, {}), _FORMAT_1.encode(), content[KEY:]
    if format_ > 1:
        inflated = zlib.decompressobj(-zlib.MAX_WBITS, heading).decompress(table)
        heading, table = inflated.split(b"\n", 1)
    names = [name.replace("\t", " ") for name in heading.decode().split(" ") if name]
    rows = struct.iter_unpack(f"<{_DEAL + len(names)}d", table)
    for period, row in zip(periods, rows, strict=True):
        for place, carrier in enumerate(CARRIERS):
            supply, quantum, price = row[3 * place : 3 * place + 3]
            if not math.isnan(supply):
                stated = None if math.isnan(price) else price
                plan.deals[carrier, period] = Deal(int(supply), quantum, stated)
        named = zip(names, row[_DEAL:], strict=True)
        if readings := {name: value for name, value in named if not math.isnan(value)}:
            plan.readings[period] = readings
    return plan


def checked_plan(
    award: AnySchedule, keys: Keys, remembered: Plan | None = None, is_own: bool = False
) -> Plan | None:
    """Return the plan in an award, which must agree with it, or None if another key locked it.

    `remembered` is what this process consented to in that auction. If it is the same, it has all
    its readings even where the box had no room for them. `is_own` says that it took part with
    these keys.
    """
    plan = unlock(award.box, keys, award.market, range(award.first, award.period + 1))
    if plan is None and (remembered or is_own):
        raise _not_consented(award)  # or a spoilt box would let any prices pass
    if plan is None:
        logger.warning(
            "%s: its schedule up to period %d was locked by other keys, or spoilt by the ETC. Its "
            "levels, temperatures and any sealed quantities of that auction are unknown.",
            *(award.name, award.period),
        )
        return None
    if remembered and (remembered.seed, remembered.deals) == (plan.seed, plan.deals):
        plan = remembered
    listed = {(line.carrier, line.period) for line in award.lines}
    left_out = any(deal.supply for product, deal in plan.deals.items() if product not in listed)
    if left_out or not all(_agrees(line, plan, award.role, award.parties) for line in award.lines):
        raise _not_consented(award)
    return plan


def _not_consented(award: AnySchedule) -> RunError:
    return RunError(
        f"{award.name}: the signed award up to period {award.period} is not what this agent "
        "consented to, and is not booked. Take its log to the operator."
    )


def _agrees(line: ScheduleLine, plan: Plan, role: Role, parties: int) -> bool:
    product = line.carrier, line.period
    deal = plan.deals.get(product, Deal(0, line.quantum, line.price))
    if (deal.quantum, deal.price) != (line.quantum, line.price):
        return False
    if line.quantity is None:
        from protocol.blind.commitments import commit

        signed = plan.commitments.get(product) or commit(deal.supply, plan.blinding(product))
        return line.commitment == signed
    try:
        off = abs(float(line.payment or "") - line.quantity * (line.price or 0.0))
    except ValueError:
        return False
    # The largest payment takes what rounding leaves of all the others.
    volume = min(deal.quantum * _MOST_QUANTA, (parties + 1) * abs(line.quantity))
    turnover = abs(line.price or 0.0) * volume
    fair = off <= _PAYMENT_SLACK * turnover + parties / MICRO
    return fair and line.quantity == in_quanta(traded(role, deal.supply), deal.quantum)


def traded(role: Role, supply: int) -> int:
    """Return a net supply as a quantity: what an LA buys, or what an ESP sells."""
    return -supply if role == "la" else supply
