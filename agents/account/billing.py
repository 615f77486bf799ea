"""An agent's bill, from the awards in its folder."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import takewhile
from pathlib import Path

import msgspec

from agents.account import STATE_FILE, read_state
from agents.blind.plan import Plan, unlock
from dadp_io.errors import InputError
from protocol.bills import (
    AnyAward,
    Bill,
    Opening,
    billed_lines,
    decimal_text,
    open_figure,
    periods_of,
    read_award,
    rounded,
    weight,
)
from protocol.blind.commitments import ORDER
from protocol.blind.messages import AnySchedule, ScheduleLine
from protocol.codec import WireError, decode
from protocol.keys import CARD_FILE, KEYS_FILE, Card, Keys
from protocol.messages import Bylaws, Charter, Terms, Welcome
from protocol.recording import repeated_terms
from protocol.records import LOG_FILE, Record, read_log
from protocol.results import span
from protocol.status import STATUS_FILE, Calendar
from protocol.terms import Carrier, Role, Rules

FEW_QUANTITIES = 6
"""A sum's digits are about as many as two quantities have, and narrow a few more down."""


def priced_quantities(bill: Bill) -> int:
    """Return how many sealed quantities the bill's payment mixes."""
    periods = range(bill.first_period, bill.last_period + 1)
    return sum(
        line.quantity is None and bool(line.price)
        for raw in bill.awards
        for _, line in billed_lines(read_award(bytes.fromhex(raw), bill.role), periods, None)
    )


class _Status(msgspec.Struct):
    calendar: Calendar


def calendar_of(folder: Path, role: Role) -> Calendar | None:
    """Return the market's calendar from the agent's status, or else from its log.

    An agent of release 0.1, or one run in process, has it only in its log.
    """
    with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
        return msgspec.json.decode((folder / STATUS_FILE).read_bytes(), type=_Status).calendar
    with contextlib.suppress(InputError):
        for record in read_log(folder / LOG_FILE):
            with contextlib.suppress(WireError):
                if isinstance(record, Record) and record.kind in ("received", "note"):
                    told = decode(repeated_terms(record) or record.data, ("etc", role))
                    if isinstance(told, Welcome | Terms | Charter | Bylaws):
                        return _as_told(told)
    return None


def _as_told(told: Welcome | Terms | Charter | Bylaws) -> Calendar:
    if isinstance(told, Bylaws):
        return _as_told(told.charter)
    if isinstance(told, Charter):
        return msgspec.structs.replace(_as_told(told.terms), unit=told.unit)
    if isinstance(told, Welcome):
        return Calendar(told.periods, told.period_hours, told.start, None, Rules.currency)
    clock = told.welcome.periods, told.welcome.period_hours, told.welcome.start, told.timezone
    return Calendar(*clock, told.currency, told.algorithm, told.awards)


def _plan(award: AnySchedule, keys: Keys, folder: Path) -> Plan:
    if not (plan := unlock(award.box, keys, award.market, periods_of(award))):
        raise InputError(
            f"{folder}: period {award.first} was sealed with other keys. Restore those, "
            f"or bill the periods after {award.period}."
        )
    return plan


def _check_keys(awards: list[AnyAward], periods: range, keys: Keys, folder: Path) -> None:
    """Refuse awards from before a change of keys, and name the periods that can be billed."""
    sealed = [each for each in awards if isinstance(each, AnySchedule) and is_sealed(each)]
    sealed = [each for each in sealed if each.first <= periods[-1]]
    locked = list(
        takewhile(lambda each: not unlock(each.box, keys, each.market, periods_of(each)), sealed)
    )
    if not locked:
        return
    first, last = locked[0].first, locked[-1].period
    text = f"{folder}: the awards of {span(first, last)} were sealed with other keys. Restore those"
    if last < periods[-1]:
        text += f", or bill the rest with --periods {last + 1}-{periods[-1]}"
    raise InputError(
        f"{text}. Without a bill for all its periods, a community's invoice is at the retailer's "
        "prices."
    )


def is_sealed(award: AnyAward) -> bool:
    """Say whether the award hides any of its quantities."""
    return any(line.quantity is None for line in award.lines)


def openings(award: AnyAward, periods: range, keys: Keys, folder: Path) -> Iterator[Opening]:
    """Yield the openings of the award's sealed lines in these periods.

    `folder` is where the keys are from.
    """
    if isinstance(award, AnySchedule) and is_sealed(award):
        plan = _plan(award, keys, folder)
        for line in award.lines:
            if line.period in periods and line.quantity is None:
                deal = plan.deals.get(product := (line.carrier, line.period))
                blinding = f"{plan.blinding(product) % ORDER:064x}"
                yield Opening(line.period, line.carrier, deal.supply if deal else None, blinding)


def _stored_awards(folder: Path, role: Role, first: int, last: float) -> list[tuple[str, AnyAward]]:
    """Return the awards that cover these periods, each in hexadecimal and decoded."""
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
    return awards


def make_bill(
    folder: Path,
    periods: range | None = None,
    carrier: Carrier | None = None,
    schedule: bool = False,
) -> Bill:
    """Return the bill for Σ price × quantity over some periods, by default all.

    With a carrier, it is for one period's quantity.

    It reaches no further than the agent's last award, since nothing could show what came after.
    """
    card = Card.load(folder / CARD_FILE) if (folder / CARD_FILE).exists() else None
    if card is None or card.role == "etc":
        raise InputError(f"{folder}: this is no agent's folder. Name the one with its {KEYS_FILE}.")
    role, keys = card.agent_role, Keys.load(folder / KEYS_FILE)
    if carrier and schedule:
        raise InputError("A schedule opens every quantity. Leave out --quantity or --schedule.")
    if carrier and (periods is None or len(periods) != 1):
        raise InputError("A quantity is proved for one period. Name it with --periods.")
    first, last = (periods[0], periods[-1]) if periods else (1, math.inf)
    awards = _stored_awards(folder, role, first, last)
    periods = range(first, int(min(last, awards[-1][1].period)) + 1)
    _check_keys([award for _, award in awards], periods, keys, folder)

    amount, blinded = Fraction(), list[tuple[Fraction, int]]()
    for _, award in awards:
        plan = None
        for period, line in billed_lines(award, periods, carrier):
            if (figure := open_figure(line, bool(carrier))) is not None:
                amount += figure
            elif isinstance(award, AnySchedule) and isinstance(line, ScheduleLine):
                plan = plan or _plan(award, keys, folder)
                factor = weight(line, role, bool(carrier))
                amount += factor * plan.supply((line.carrier, period))
                blinded.append((factor, plan.blinding((line.carrier, period))))
    whole = math.lcm(*(factor.denominator for factor, _ in blinded))
    blinding = sum(int(factor * whole) * secret for factor, secret in blinded) % ORDER
    shown = rounded(amount, bool(carrier))
    calendar = calendar_of(folder, role)
    opened = (each for _, award in awards for each in openings(award, periods, keys, folder))
    return Bill(
        card.name,
        role,
        awards[0][1].market.hex(),
        periods[0],
        periods[-1],
        carrier,
        None if carrier else shown,
        shown if carrier else None,
        decimal_text(amount),
        f"{blinding:064x}",
        [raw for raw, _ in awards],
        calendar if calendar and (schedule or calendar.unit != Rules.unit) else None,
        list(opened) if schedule else None,
    )
