"""What each party was awarded in each period, gathered from awards that have been checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dadp.bills import Refused
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from etc_server.ledger.kept_awards import BALANCE
from protocol.bills import AnyAward, Bill, Opening, periods_of
from protocol.blind.messages import AnySchedule
from protocol.status import Calendar
from protocol.terms import CARRIERS, MICRO, Carrier, Role


class Purchases(NamedTuple):
    """A party's awards of one carrier, in each period that is settled. A sale is below 0."""

    quantity: Array
    price: Array
    """NaN where it had none."""
    payment: Array
    """In whole millionths."""


@dataclass
class Schedules:
    market: str
    name: str
    """The market's, which bills do not tell."""
    calendar: Calendar | None
    """None if no bill states it."""
    periods: range
    parties: dict[str, dict[Carrier, Purchases]]
    """By name, in order. Each has the carriers that it entered."""
    lacking: list[str] = field(default_factory=list)
    """What shows that some party's awards are not here."""


class Handed(NamedTuple):
    """One party's awards for some periods, with their signatures checked."""

    name: str
    role: Role
    periods: range
    awards: list[AnyAward]
    opened: Sequence[Opening]
    bill: Bill | None = None


class _Part(NamedTuple):
    where: str
    periods: range
    carriers: dict[Carrier, Purchases]


@dataclass
class _Auction:
    """What the awards of a blind auction say of who had one."""

    parties: int
    named: set[str] = field(default_factory=set)
    shown: dict[str, list[range]] = field(default_factory=dict)
    """By whom an award was handed in, and for which periods."""


@dataclass
class Gathered:
    parts: dict[str, list[_Part]] = field(default_factory=dict)
    bills: list[tuple[str, Bill]] = field(default_factory=list)
    """Without their awards."""
    settlements: dict[int, tuple[bytes, int]] = field(default_factory=dict)
    """By period, the run and the round of the auction that settled it."""
    auctions: dict[range, _Auction] = field(default_factory=dict)

    def add(self, where: str, handed: Handed) -> None:
        periods, earlier = handed.periods, self.parts.setdefault(handed.name, [])
        for part in earlier:
            if max(part.periods[0], periods[0]) <= min(part.periods[-1], periods[-1]):
                raise Refused(f"{part.where} bills some of its periods too. Leave one out")
        for award in handed.awards:
            self._note(award, periods)
        carriers = _purchases(handed)
        if bill := handed.bill:
            paid = sum(own.payment.sum() for own in carriers.values()) / MICRO
            off = abs((bill.payment or 0.0) - paid * (1 if bill.role == "la" else -1))
            if off > len(CARRIERS) * len(periods) / MICRO + 1e-12 * abs(paid):
                raise Refused(f"its payment of {bill.payment} is not what its schedule comes to")
            self.bills.append((where, replace(bill, awards=[], schedule=None)))
        earlier.append(_Part(where, periods, carriers))

    def _note(self, award: AnyAward, billed: range) -> None:
        periods, settlement = periods_of(award), (award.run, award.round)
        for period in periods[:1] if periods in self.auctions else periods:
            if self.settlements.setdefault(period, settlement) != settlement:
                raise Refused(f"the ETC has signed two settlements of period {period}")
        if isinstance(award, AnySchedule):
            auction = self.auctions.setdefault(periods, _Auction(award.parties))
            auction.named.add(award.next)
            auction.shown.setdefault(award.name, []).append(billed)

    def schedules(
        self, market: str, name: str, calendar: Calendar | None, periods: range
    ) -> Schedules:
        parties = {own: _joined(self.parts.pop(own), periods) for own in sorted(self.parts)}
        blind = [period for each in self.auctions for period in each]
        lacking = self._lacking(periods) + _unbalanced(parties.values(), periods, blind)
        return Schedules(market, name, calendar, periods, parties, lacking)

    def _lacking(self, settled: range) -> list[str]:
        """Each award says how many got one, and names the next of them."""
        lacking: dict[str, list[int]] = {}
        for periods, auction in sorted(self.auctions.items(), key=lambda item: item[0][0]):
            due = range(max(periods[0], settled[0]), min(periods.stop, settled.stop))
            known = sorted(auction.named | auction.shown.keys()) if due else []
            for name in known:
                spans = auction.shown.get(name, [])
                if not any(due[0] in span and due[-1] in span for span in spans):
                    left = [period for period in due if not any(period in span for span in spans)]
                    lacking.setdefault(name, []).extend(left)
            if due and (unnamed := auction.parties - len(known)) > 0:
                lacking.setdefault(f"{unnamed} more", []).extend(due)
        return [
            f"the awards of {name} for {periods_text(periods)} are missing"
            for name, periods in lacking.items()
            if periods
        ]


def _unbalanced(
    parties: Iterable[dict[Carrier, Purchases]], periods: range, blind: list[int]
) -> list[str]:
    """Awards of bids name nobody else, but what is bought is what is sold."""
    found, parties = [], list(parties)
    for carrier in CARRIERS:
        if own := [each[carrier].quantity for each in parties if carrier in each]:
            off = np.abs(sum(own)) > BALANCE * sum(map(np.abs, own))
            if when := np.setdiff1d(np.flatnonzero(off) + periods[0], blind).tolist():
                text = f"the awards of {carrier} in {periods_text(when)} do not balance"
                found.append(f"{text}, so some party's are missing")
    return found


def no_purchases(count: int) -> Purchases:
    return Purchases(np.zeros(count), np.full(count, np.nan), np.zeros(count))


def _purchases(handed: Handed) -> dict[Carrier, Purchases]:
    periods, opened, sign = handed.periods, iter(handed.opened), 1 if handed.role == "la" else -1
    rows: dict[Carrier, list[tuple[float | None, ...]]] = {carrier: [] for carrier in CARRIERS}
    for award in handed.awards:
        if not isinstance(award, AnySchedule):
            for own in award.lines if award.period in periods else ():
                figures = sign * own.quantity, own.price, sign * float(own.payment)
                rows[own.carrier].append((award.period, *figures))
            continue
        for period, carrier, _, price, _, quantum, quantity, payment, _ in award.lines:
            if period not in periods:
                continue
            if quantity is not None:
                rows[carrier].append((period, sign * quantity, price, sign * float(payment or 0)))
            elif (supply := next(opened).supply) is not None:
                bought = -supply * quantum
                rows[carrier].append((period, bought, price, bought * (price or 0.0)))
    found = {}
    for carrier, listed in rows.items():
        if listed:
            when, quantities, prices, payments = np.array(listed, dtype=float).T
            found[carrier] = whole = no_purchases(len(periods))
            places = when.astype(int) - periods[0]
            whole.quantity[places], whole.price[places] = quantities + 0.0, prices
            whole.payment[places] = np.rint(payments * MICRO) + 0.0
    return found


def _joined(parts: list[_Part], periods: range) -> dict[Carrier, Purchases]:
    found: dict[Carrier, Purchases] = {}
    for _, own, carriers in parts:
        first, stop = max(own[0], periods[0]), min(own.stop, periods.stop)
        for carrier, purchases in carriers.items() if first < stop else ():
            whole = found.setdefault(carrier, no_purchases(len(periods)))
            for target, source in zip(whole, purchases, strict=True):
                target[first - periods[0] : stop - periods[0]] = source[
                    first - own[0] : stop - own[0]
                ]
    return found
