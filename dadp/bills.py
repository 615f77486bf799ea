"""Checking bills against the awards that the ETC signed, and against each other.

`agents.account.billing` makes them, and `protocol.bills` has their format.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from dadp_io.errors import InputError
from dadp_io.notes import listing
from deploy.folders import BILLS_FOLDER
from protocol.bills import (
    AnyAward,
    Bill,
    Opening,
    billed_lines,
    open_figure,
    periods_of,
    read_award,
    retail_lines,
    rounded,
    weight,
)
from protocol.blind import commitments
from protocol.blind.batch import Batch
from protocol.blind.messages import AnySchedule, ScheduleLine
from protocol.codec import WireError, is_signed_by
from protocol.keys import CARD_FILE, Card
from protocol.terms import Carrier, Role

FORMAT = 1
BALANCE = 1e-6
"""Of turnover. Quantities are stated to nine digits, so the bills' sum is not exactly the rent."""
NOT_COMMITTED = "its schedule is not the one that its signed awards commit to"
_LARGEST = 2**200
"""Of a sum in the group. One near the group's order could stand for another."""


class Refused(Exception):
    """Why a bill is wrong."""


class Checked(NamedTuple):
    """One bill, with its awards if it holds, and else the reason why not."""

    path: Path
    bill: Bill
    awards: list[AnyAward]
    reason: str | None
    """None if it holds."""

    def to_json(self) -> dict[str, Any]:
        """Return the bill's entry in the output of `dadp verify --json`."""
        shown = "name", "role", "first_period", "last_period", "payment", "carrier", "quantity"
        own = {key: getattr(self.bill, key) for key in shown}
        return own | {"file": str(self.path), "ok": self.reason is None, "reason": self.reason}


class TwoPrices(NamedTuple):
    """A product for which agents that must pay the same were awarded different prices."""

    period: int
    carrier: Carrier
    node: str | None
    """Their zone or node. None in a market without lines."""
    prices: dict[str, float | None]
    """By agent."""

    @property
    def usual(self) -> float | None:
        """Return the price that most of these agents have."""
        return Counter(self.prices.values()).most_common(1)[0][0]

    @property
    def odd(self) -> list[str]:
        """Return those who have another price than most."""
        usual = self.usual
        return [name for name, price in self.prices.items() if price != usual]

    def __str__(self) -> str:
        odd, where = self.odd, f" at {self.node}" if self.node else ""
        own = listing([f"{self.prices[name]} for {name}" for name in odd])
        rest = listing([name for name in self.prices if name not in odd])
        return (
            f"different prices for {self.carrier}{where} in period {self.period}: {own}, "
            f"but {self.usual} for {rest}"
        )


@dataclass(frozen=True)
class Verification:
    """The verdict on a set of bills: on each by itself, and on their sums."""

    bills: list[Checked]
    missing: list[str]
    """What keeps the set from being complete."""
    conflicts: list[int]
    """Periods of which the ETC has signed two different settlements."""
    total: float
    """What the LAs pay less what the ESPs get, by the bills that hold."""
    rent: float
    """What the awards say is left of this for the whole market, once a retailer has been paid."""
    turnover: float
    retailer: float | None = None
    """What the awards say that the retailer gets by its tariff, if there is one."""
    two_prices: list[TwoPrices] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        """Return whether every agent with an award in these periods has a bill here."""
        return not self.missing

    @property
    def balanced(self) -> bool:
        """Return whether the payments add up to the rent and the retailer's part."""
        left = self.total - self.rent - (self.retailer or 0.0)
        return abs(left) <= BALANCE * (self.turnover + len(self.bills))

    @property
    def ok(self) -> bool:
        """Return whether every bill holds, each zone has one price, and a complete set adds up."""
        each_holds = all(each.reason is None for each in self.bills)
        agree = not (self.conflicts or self.two_prices)
        return each_holds and agree and (self.balanced or not self.complete)

    def to_json(self) -> dict[str, Any]:
        """Return what `dadp verify --json` prints."""
        verdict = {"format": FORMAT, "ok": self.ok, "complete": self.complete}
        sums: dict[str, Any] = {"total": self.total, "rent": self.rent, "missing": self.missing}
        sums["conflicts"] = self.conflicts
        sums["two_prices"] = [each._asdict() for each in self.two_prices]
        if self.retailer is not None:
            sums["retailer"] = self.retailer
        return verdict | {"bills": [each.to_json() for each in self.bills]} | sums


def verify_files(paths: Sequence[Path], card: Path) -> Verification:
    """Verify the bills in these files or folders against the ETC's card in a file or folder."""
    return verify(bill_files(paths), etc_card(card))


def bill_files(paths: Sequence[Path]) -> list[Path]:
    """Return the bills' files. A folder stands for the bills in it, or in its `bills`."""
    paths = [path / BILLS_FOLDER if (path / BILLS_FOLDER).is_dir() else path for path in paths]
    files: list[Path] = []
    for path in paths:
        files += sorted(path.glob("*.json")) if path.is_dir() else [path]
    if not files:
        raise InputError("There is no bill to check. Name bills, or a folder of them.")
    return files


def etc_card(card: Path) -> Card:
    """Load the ETC's card, and refuse any other. A folder stands for the card in it."""
    etc = Card.load(card / CARD_FILE if card.is_dir() else card)
    if etc.role != "etc":
        raise InputError(f"{card}: this is the card of {etc.name}. Name the ETC's.")
    return etc


def verify(paths: Sequence[Path], etc: Card) -> Verification:
    """Check each bill against its signed awards, and then all of them against each other."""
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
    missing = list(dict.fromkeys(_missing(billed)))
    if not holding:
        missing = ["there is no valid bill of a payment"]
    total, turnover = round(math.fsum(payments), 6) + 0.0, math.fsum(map(abs, payments)) / 2
    sums = total, _rent(holding), turnover, _retailer(holding)
    unequal = two_prices(award for each in checked if not each.reason for award in each.awards)
    return Verification(checked, missing, _conflicts(holding), *sums, unequal)


def two_prices(awards: Iterable[AnyAward]) -> list[TwoPrices]:
    """Return each product that these awards price differently within one zone, by period."""
    prices: defaultdict[tuple[int, Carrier, str | None], dict[str, float | None]]
    prices = defaultdict(dict)
    for award in awards:
        node = award.node if isinstance(award, AnySchedule) else None
        for period, line in billed_lines(award, periods_of(award), None):
            prices[period, line.carrier, node][award.name] = line.price
    found = (TwoPrices(*key, own) for key, own in prices.items() if len(set(own.values())) > 1)
    return sorted(found, key=lambda each: each.period)


def _periods(bill: Bill) -> range:
    return range(bill.first_period, bill.last_period + 1)


def _overlap(one: Bill, other: Bill) -> bool:
    return max(one.first_period, other.first_period) <= min(one.last_period, other.last_period)


def _check(path: Path, etc: Card) -> Checked:
    bill = Bill.load(path)
    try:
        awards = awards_of(bill, etc)
        _check_amount(bill, awards)
        if bill.schedule is not None:
            batch = Batch(len(bill.schedule))
            add_openings(batch, awards, _periods(bill), bill.schedule)
            if not batch.holds():
                raise Refused(NOT_COMMITTED)
    except Refused as refused:
        return Checked(path, bill, [], str(refused))
    return Checked(path, bill, awards, None)


def awards_of(bill: Bill, etc: Card) -> list[AnyAward]:
    """Return a bill's awards. Raise Refused unless the ETC signed each and none is left out."""
    try:
        frames = [bytes.fromhex(text) for text in bill.awards]
    except (ValueError, TypeError):
        raise Refused("one of its awards is damaged") from None
    awards = signed_awards(frames, bill.name, bill.role, bill.market, etc)
    _check_periods(bill, awards)
    return awards


def signed_awards(
    frames: Sequence[bytes], name: str, role: Role, market: str, etc: Card
) -> list[AnyAward]:
    """Decode awards. Raise Refused unless the ETC signed each for this agent and market."""
    try:
        awards = [read_award(raw, role) for raw in frames]
    except WireError:
        raise Refused("one of its awards is damaged") from None
    for raw, award in zip(frames, awards, strict=True):
        which = f"its award for period {award.period}"
        if not is_signed_by(raw, etc):
            raise Refused(f"{which} is not signed by this ETC: it is altered, or another market's")
        if award.market.hex() != market:
            raise Refused(f"{which} belongs to another market")
        if award.name != name or getattr(award, "role", role) != role:
            raise Refused(f"{which} is not that of the {role.upper()} {name}")
    return awards


def _check_periods(bill: Bill, awards: list[AnyAward]) -> None:
    if not 1 <= bill.first_period <= bill.last_period:
        raise Refused("its periods make no sense")
    if bill.carrier and bill.first_period != bill.last_period:
        raise Refused("it states one quantity for several periods")
    if not awards or awards[-1].period < bill.last_period:
        raise Refused(f"it omits period {bill.last_period}: no award in it reaches so far")
    check_chain(awards, bill.first_period)


def check_chain(awards: list[AnyAward], first: int) -> None:
    """Raise Refused if an award from period `first` on is left out. Each names the one before."""
    if awards and awards[0].previous >= first:
        raise Refused(f"it omits the award for period {awards[0].previous}")
    for before, after in pairwise(awards):
        if after.previous > before.period:
            raise Refused(f"it omits the award for period {after.previous}")
        if after.previous != before.period:
            raise Refused(f"its award for period {after.period} is doubled or out of order")


def add_openings(
    batch: Batch, awards: list[AnyAward], periods: range, schedule: Sequence[Opening]
) -> None:
    """Add a schedule's openings to a batch of commitments that are to be checked.

    There must be one for each sealed line of these periods, in the lines' order.
    """
    lines = [
        line
        for award in awards
        if isinstance(award, AnySchedule)
        for line in award.lines
        if line.quantity is None and line.period in periods
    ]
    if [line[:2] for line in lines] != [(each.period, each.carrier) for each in schedule]:
        raise Refused("its schedule does not list the sealed quantities that its awards have")
    try:
        blindings = [int(each.blinding, 16) for each in schedule]
    except ValueError:
        raise Refused("a `blinding` of its schedule is damaged") from None
    batch.add([line.commitment for line in lines], [e.supply or 0 for e in schedule], blindings)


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
    shown: dict[int, dict[str, AnySchedule]] = {}
    for each in (each for own in billed.values() for each in own):
        for award in each.awards:
            if not isinstance(award, AnySchedule):
                yield "awards of a market that is not blind do not say who else had one"
                continue
            for period in filter(_periods(each.bill).__contains__, periods_of(award)):
                shown.setdefault(period, {})[award.name] = award
    lacking: dict[str, list[int]] = {}
    for period, awards in sorted(shown.items()):
        named = {each.next for each in awards.values()} - awards.keys()
        unnamed = next(iter(awards.values())).parties - len(awards) - len(named)
        absent = sorted(named)
        if unnamed > 0:
            absent.append(f"{unnamed} more agent{'s' if unnamed > 1 else ''}")
        for name in absent:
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


def _retailer(holding: list[Checked]) -> float | None:
    payments = {
        period: Fraction(line.payment)
        for each in holding
        for award in each.awards
        for period, line in retail_lines(award).items()
        if period in _periods(each.bill)
    }
    return float(sum(payments.values())) if payments else None
