"""An agent's bill, from the awards in its folder."""

import math
from fractions import Fraction
from pathlib import Path

from agents.account import STATE_FILE, read_state
from agents.blind.plan import unlock
from protocol.bills import (
    Bill,
    billed_lines,
    decimal_text,
    open_figure,
    periods_of,
    read_award,
    rounded,
    weight,
)
from protocol.blind.commitments import ORDER
from protocol.blind.messages import Schedule, ScheduleLine
from protocol.errors import InputError
from protocol.keys import CARD_FILE, KEYS_FILE, Card, Keys
from protocol.terms import Carrier

FEW_QUANTITIES = 6
"""A sum's digits are about as many as two quantities have, and narrow a few more down."""


def priced_quantities(bill: Bill) -> int:
    """How many sealed quantities its payment mixes."""
    periods = range(bill.first_period, bill.last_period + 1)
    return sum(
        line.quantity is None and bool(line.price)
        for raw in bill.awards
        for _, line in billed_lines(read_award(bytes.fromhex(raw), bill.role), periods, None)
    )


def make_bill(folder: Path, periods: range | None = None, carrier: Carrier | None = None) -> Bill:
    """Σ price × quantity over some periods, by default all. With a carrier, one period's quantity.

    It reaches no further than the agent's last award, since nothing could show what came after.
    """
    card = Card.load(folder / CARD_FILE) if (folder / CARD_FILE).exists() else None
    if card is None or card.role == "etc":
        raise InputError(f"{folder}: this is no agent's folder. Name the one with its {KEYS_FILE}.")
    role, keys = card.agent_role, Keys.load(folder / KEYS_FILE)
    if carrier and (periods is None or len(periods) != 1):
        raise InputError("A quantity is proved for one period. Name it with --periods.")
    first, last = (periods[0], periods[-1]) if periods else (1, math.inf)
    awards = []
    for entry, _ in read_state(folder / STATE_FILE):
        if entry["award"] and entry["period"] >= first:
            awards.append((entry["award"], read_award(bytes.fromhex(entry["award"]), role)))
            if entry["period"] >= last:
                break
    if not awards:
        raise InputError(
            f"{folder}: it has no award from period {first} on. Choose other periods, or start "
            "the agent, which fetches those that it lacks."
        )
    periods = range(first, int(min(last, awards[-1][1].period)) + 1)

    amount, blinded = Fraction(), list[tuple[Fraction, int]]()
    for _, award in awards:
        plan = None
        for period, line in billed_lines(award, periods, carrier):
            if (figure := open_figure(line, bool(carrier))) is not None:
                amount += figure
            elif isinstance(award, Schedule) and isinstance(line, ScheduleLine):
                if not (plan := plan or unlock(award.box, keys, award.market, periods_of(award))):
                    raise InputError(
                        f"{folder}: period {period} was sealed with other keys. Restore those, "
                        "or bill the periods after it."
                    )
                factor = weight(line, role, bool(carrier))
                amount += factor * plan.supply((line.carrier, period))
                blinded.append((factor, plan.blinding((line.carrier, period))))
    whole = math.lcm(*(factor.denominator for factor, _ in blinded))
    blinding = sum(int(factor * whole) * secret for factor, secret in blinded) % ORDER
    figure_ = rounded(amount, bool(carrier))
    return Bill(
        card.name,
        role,
        awards[0][1].market.hex(),
        periods[0],
        periods[-1],
        carrier,
        None if carrier else figure_,
        figure_ if carrier else None,
        decimal_text(amount),
        f"{blinding:064x}",
        [raw for raw, _ in awards],
    )
