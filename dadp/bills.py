"""Checking bills against the awards that the ETC signed, and against each other.

`agents.account.billing` makes them, and `protocol.bills` has their format.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from deploy.folders import BILLS_FOLDER
from protocol.bills import (
    AnyAward,
    Bill,
    billed_lines,
    open_figure,
    periods_of,
    read_award,
    rounded,
    weight,
)
from protocol.blind import commitments
from protocol.blind.messages import Schedule, ScheduleLine
from protocol.codec import WireError, is_signed_by
from protocol.errors import InputError
from protocol.keys import CARD_FILE, Card

FORMAT = 1
BALANCE = 1e-6
"""Of turnover. Quantities are stated to nine digits, so the bills' sum is not exactly the rent."""
_LARGEST = 2**200
"""Of a sum in the group. One near the group's order could stand for another."""


class Refused(Exception):
    """Why a bill is wrong."""


class Checked(NamedTuple):
    path: Path
    bill: Bill
    awards: list[AnyAward]
    reason: str | None
    """None if it holds."""

    def to_json(self) -> dict[str, Any]:
        shown = "name", "role", "first_period", "last_period", "payment", "carrier", "quantity"
        own = {key: getattr(self.bill, key) for key in shown}
        return own | {"file": str(self.path), "ok": self.reason is None, "reason": self.reason}


@dataclass(frozen=True)
class Verification:
    bills: list[Checked]
    missing: list[str]
    """What keeps the set from being complete."""
    conflicts: list[int]
    """Periods of which the ETC has signed two different settlements."""
    total: float
    """What the LAs pay less what the ESPs get, by the bills that hold."""
    rent: float
    """What the awards say that this comes to for the whole market."""
    turnover: float

    @property
    def complete(self) -> bool:
        return not self.missing

    @property
    def balanced(self) -> bool:
        return abs(self.total - self.rent) <= BALANCE * (self.turnover + len(self.bills))

    @property
    def ok(self) -> bool:
        """Every bill holds, and if they are all there, they add up."""
        each_holds = all(each.reason is None for each in self.bills)
        return each_holds and not self.conflicts and (self.balanced or not self.complete)

    def to_json(self) -> dict[str, Any]:
        verdict = {"format": FORMAT, "ok": self.ok, "complete": self.complete}
        sums: dict[str, Any] = {"total": self.total, "rent": self.rent, "missing": self.missing}
        sums["conflicts"] = self.conflicts
        return verdict | {"bills": [each.to_json() for each in self.bills]} | sums


def verify_files(paths: Sequence[Path], card: Path) -> Verification:
    """A folder stands for the bills in it or in its `bills`, or for the card in it."""
    paths = [path / BILLS_FOLDER if (path / BILLS_FOLDER).is_dir() else path for path in paths]
    files = [f for p in paths for f in (sorted(p.glob("*.json")) if p.is_dir() else [p])]
    if not files:
        raise InputError("There is no bill to check. Name bills, or a folder of them.")
    if (etc := Card.load(card / CARD_FILE if card.is_dir() else card)).role != "etc":
        raise InputError(f"{card}: this is the card of {etc.name}. Name the ETC's.")
    return verify(files, etc)


def verify(paths: Sequence[Path], etc: Card) -> Verification:
    checked = [_check(path, etc) for path in paths]
    markets = Counter(each.bill.market for each in checked if each.reason is None)
    billed: dict[str, list[Checked]] = {}
    for place, each in enumerate(checked):
        bill = each.bill
        if each.reason is None and bill.market != markets.most_common(1)[0][0]:
            checked[place] = each._replace(reason="it belongs to another market than the others")
        elif each.reason is None and bill.carrier is None:
            earlier = billed.setdefault(bill.name, [])
            if twice := next((e for e in earlier if _overlap(e.bill, bill)), None):
                checked[place] = each._replace(reason=f"{twice.path} bills some of its periods too")
            else:
                earlier.append(each)
    holding = [each for own in billed.values() for each in own]
    payments = [(e.bill.payment or 0.0) * (1 if e.bill.role == "la" else -1) for e in holding]
    missing = (
        list(dict.fromkeys(_missing(billed)))
        if holding
        else ["there is no valid bill of a payment"]
    )
    total, turnover = round(math.fsum(payments), 6) + 0.0, math.fsum(map(abs, payments)) / 2
    return Verification(checked, missing, _conflicts(holding), total, _rent(holding), turnover)


def _periods(bill: Bill) -> range:
    return range(bill.first_period, bill.last_period + 1)


def _overlap(one: Bill, other: Bill) -> bool:
    return max(one.first_period, other.first_period) <= min(one.last_period, other.last_period)


def _check(path: Path, etc: Card) -> Checked:
    bill = Bill.load(path)
    try:
        awards = _signed_awards(bill, etc)
        _check_periods(bill, awards)
        _check_amount(bill, awards)
    except Refused as refused:
        return Checked(path, bill, [], str(refused))
    return Checked(path, bill, awards, None)


def _signed_awards(bill: Bill, etc: Card) -> list[AnyAward]:
    try:
        frames = [bytes.fromhex(text) for text in bill.awards]
        awards = [read_award(raw, bill.role) for raw in frames]
    except (ValueError, TypeError, WireError):
        raise Refused("one of its awards is damaged") from None
    for raw, award in zip(frames, awards, strict=True):
        which = f"its award for period {award.period}"
        if not is_signed_by(raw, etc):
            raise Refused(f"{which} is not signed by this ETC: it is altered, or another market's")
        if award.market.hex() != bill.market:
            raise Refused(f"{which} belongs to another market")
        if award.name != bill.name or getattr(award, "role", bill.role) != bill.role:
            raise Refused(f"{which} is not that of the {bill.role.upper()} {bill.name}")
    return awards


def _check_periods(bill: Bill, awards: list[AnyAward]) -> None:
    """Each award names the one before it, so none can be left out unseen."""
    if not 1 <= bill.first_period <= bill.last_period:
        raise Refused("its periods make no sense")
    if bill.carrier and bill.first_period != bill.last_period:
        raise Refused("it states one quantity for several periods")
    if not awards or awards[-1].period < bill.last_period:
        raise Refused(f"it omits period {bill.last_period}: no award in it reaches so far")
    if awards[0].previous >= bill.first_period:
        raise Refused(f"it omits the award for period {awards[0].previous}")
    for before, after in pairwise(awards):
        if after.previous > before.period:
            raise Refused(f"it omits the award for period {after.previous}")
        if after.previous != before.period:
            raise Refused(f"its award for period {after.period} is doubled or out of order")


def _check_amount(bill: Bill, awards: list[AnyAward]) -> None:
    of_quantity = bill.carrier is not None
    what, stated = ("quantity", bill.quantity) if of_quantity else ("payment", bill.payment)
    if not re.fullmatch(r"-?\d{1,60}(\.\d{1,200})?", bill.exact, re.ASCII):
        raise Refused("its `exact` is not a decimal number")
    if not re.fullmatch(r"[0-9a-f]{64}", bill.blinding):
        raise Refused("its `blinding` is damaged")
    left = Fraction(bill.exact)
    if (bill.payment if of_quantity else bill.quantity) is not None:
        raise Refused(f"it states more than the {what} that it proves")
    if stated != rounded(left, of_quantity):
        raise Refused(f"its {what} of {stated} is not the {bill.exact} that its proof is for")
    sealed = []
    for award in awards:
        for _, line in billed_lines(award, _periods(bill), bill.carrier):
            if (figure := open_figure(line, of_quantity)) is not None:
                left -= figure
            elif isinstance(line, ScheduleLine) and commitments.is_point(line.commitment):
                sealed.append((weight(line, bill.role, of_quantity), line.commitment))
            else:
                raise Refused(f"its award for period {award.period} has no valid commitment")
    whole = math.lcm(*(factor.denominator for factor, _ in sealed))
    committed = commitments.total(commitments.times(int(f * whole), point) for f, point in sealed)
    value = left * whole
    if (
        value.denominator != 1
        or abs(value) >= _LARGEST
        or committed != commitments.commit(int(value), int(bill.blinding, 16))
    ):
        raise Refused(f"its {what} of {stated} is not what its signed awards come to")


def _missing(billed: dict[str, list[Checked]]) -> Iterator[str]:
    """For each period that any bill covers, who had an award in it and does not bill it."""
    shown: dict[int, dict[str, Schedule]] = {}
    for each in (each for own in billed.values() for each in own):
        for award in each.awards:
            if not isinstance(award, Schedule):
                yield "awards of a market that is not blind do not say who else had one"
                continue
            for period in filter(_periods(each.bill).__contains__, periods_of(award)):
                shown.setdefault(period, {})[award.name] = award
    lacking: dict[str, list[int]] = {}
    for period, awards in sorted(shown.items()):
        named = {each.next for each in awards.values()} - awards.keys()
        unnamed = next(iter(awards.values())).parties - len(awards) - len(named)
        others = [f"{unnamed} more agent{'s' * (unnamed > 1)}"] * (unnamed > 0)
        for name in (*sorted(named), *others):
            lacking.setdefault(name, []).append(period)
    for name, periods in lacking.items():
        span = f"periods {periods[0]} to {periods[-1]}" if periods[1:] else f"period {periods[0]}"
        yield f"there is no bill of {name} for {span}"
    for name, own in billed.items():
        for before, after in pairwise(sorted(own, key=lambda each: each.bill.first_period)):
            first, last = before.bill.last_period + 1, after.bill.first_period - 1
            if first <= last:
                yield f"the bills of {name} leave out periods {first} to {last}"


def _conflicts(holding: list[Checked]) -> list[int]:
    settlements: dict[int, set[tuple[bytes, int]]] = {}
    for award in (award for each in holding for award in each.awards):
        for period in periods_of(award):
            settlements.setdefault(period, set()).add((award.run, award.round))
    return sorted(period for period, found in settlements.items() if len(found) > 1)


def _rent(holding: list[Checked]) -> float:
    budgets = {
        (period, line.carrier): Fraction(line.budget)
        for each in holding
        for award in each.awards
        for period, line in billed_lines(award, _periods(each.bill), None)
        if isinstance(line, ScheduleLine)
    }
    return float(sum(budgets.values()))
