"""What each party was awarded in each period, gathered from awards that have been checked."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dadp.bills import Refused
from dadp.invoices.prices import EVERYWHERE, MarketPrices, Stay
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from etc_server.ledger.kept_awards import BALANCE
from protocol.bills import AnyAward, Bill, Opening, periods_of, retail_lines
from protocol.blind.messages import AnySchedule, RetailLine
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
    """All parties' awards in the periods that are settled."""

    market: str
    name: str
    """The market's, which bills do not tell."""
    calendar: Calendar | None
    """None if no bill states it."""
    periods: range
    parties: dict[str, dict[Carrier, Purchases]]
    """By name, in order. Each has the carriers that it entered."""
    prices: MarketPrices
    lacking: list[str] = field(default_factory=list)
    """What shows that some party's awards are not here."""
    roster: frozenset[str] = frozenset()
    """The parties that are due an invoice even if they have no award."""
    without_bill: frozenset[str] = frozenset()
    """Under the community rule, those whose awards cannot be had. They count as having none."""
    notes: list[str] = field(default_factory=list)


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
    stays: list[Stay]


@dataclass
class _Auction:
    """What the awards of a blind auction say of who had one."""

    parties: int
    named: set[str] = field(default_factory=set)
    shown: dict[str, list[range]] = field(default_factory=dict)
    """By whom an award was handed in, and for which periods."""

    def may_hide(self, names: Iterable[str]) -> list[str]:
        """Return those who may have an award that no other names.

        The ring goes by name, so each of them follows one whose own award was not shown.
        """
        known = sorted(self.named | self.shown.keys())
        others = (name for name in names if name not in self.named and name not in self.shown)
        return [name for name in others if known[bisect_left(known, name) - 1] not in self.shown]


@dataclass
class Gathered:
    """Collects checked awards one party at a time, until `schedules` lays them out."""

    parts: dict[str, list[_Part]] = field(default_factory=dict)
    bills: list[tuple[str, Bill]] = field(default_factory=list)
    """Without their awards."""
    settlements: dict[int, tuple[bytes, int]] = field(default_factory=dict)
    """By period, the run and the round of the auction that settled it."""
    auctions: dict[range, _Auction] = field(default_factory=dict)
    retail: dict[int, RetailLine] = field(default_factory=dict)
    sealed_off: dict[str, list[Stay]] = field(default_factory=dict)
    """The parties whose awards are here, but not the keys that open them, and where they are."""

    def add_sealed(self, name: str, awards: Iterable[AnyAward]) -> None:
        """Note a party whose awards cannot be opened."""
        self.sealed_off[name] = list(_stays(awards))

    def add(self, where: str, handed: Handed) -> None:
        """Take in one party's awards, or raise Refused if they clash with what is known."""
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
        earlier.append(_Part(where, periods, carriers, list(_stays(handed.awards))))

    def _note(self, award: AnyAward, billed: range) -> None:
        periods, settlement = periods_of(award), (award.run, award.round)
        for period in periods[:1] if periods in self.auctions else periods:
            if self.settlements.setdefault(period, settlement) != settlement:
                raise Refused(f"the ETC has signed two settlements of period {period}")
        if isinstance(award, AnySchedule):
            if periods not in self.auctions:
                self.retail |= retail_lines(award)
            auction = self.auctions.setdefault(periods, _Auction(award.parties))
            auction.named.add(award.next)
            auction.shown.setdefault(award.name, []).append(billed)

    def schedules(
        self,
        market: str,
        name: str,
        calendar: Calendar | None,
        periods: range,
        roster: Collection[str],
        community: bool,
    ) -> Schedules:
        """Lay the awards out by period. With `community`, a missing bill is not `lacking`."""
        handed = set(self.parts)
        names = sorted({*handed, *roster, *self.sealed_off})
        missing, unnamed = self._missing(periods, names if community else [], handed)
        prices, parties = MarketPrices(periods), {}
        prices.add_retail(self.retail)
        for own in names:
            parts = self.parts.pop(own, [])
            parties[own] = _joined(parts, periods)
            stays = self.sealed_off.get(own) or [stay for part in parts for stay in part.stays]
            if stays:
                power = parties[own].get("power") or no_purchases(len(periods))
                prices.add_party(own, stays, power.price)
        blind = [period for each in self.auctions for period in each]
        unbalanced = list(_unbalanced(parties.values(), periods, blind))
        without_bill: set[str] = set()
        if community:
            without_bill = {*missing, *self.sealed_off}
            if unbalanced and (others := set(names) - handed):
                without_bill, unbalanced = without_bill | others, []
            parties |= {own: {} for own in without_bill}
            parties = {own: parties[own] for own in sorted(parties)}
            missing = {}
        lacking = [
            f"the awards of {who} for {periods_text(when)} are missing"
            for who, when in (missing | unnamed).items()
        ]
        due = frozenset({*roster, *without_bill})
        rest = lacking + unbalanced, due, frozenset(without_bill)
        return Schedules(market, name, calendar, periods, parties, prices, *rest)

    def _missing(
        self, settled: range, members: Sequence[str], handed: Collection[str]
    ) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """Return the periods whose awards are missing by party, and by the count of those unnamed.

        Each award says how many got one, and names the next of them. The unnamed are taken to be
        among `members` if enough of those have shown nothing.
        """
        missing: dict[str, list[int]] = {}
        nameless: dict[str, list[int]] = {}
        for periods, auction in sorted(self.auctions.items(), key=lambda item: item[0][0]):
            due = range(max(periods[0], settled[0]), min(periods.stop, settled.stop))
            if not due:
                continue
            known = sorted(auction.named | auction.shown.keys())
            unnamed = auction.parties - len(known)
            if unnamed > 0:
                possible = auction.may_hide(members)
                silent = [name for name in possible if name not in handed]
                if len(possible) >= unnamed:
                    known += silent if len(silent) >= unnamed else possible
                else:
                    nameless.setdefault(f"{unnamed} more", []).extend(due)
            for name in known:
                spans = auction.shown.get(name, [])
                if not any(due[0] in span and due[-1] in span for span in spans):
                    left = [period for period in due if not any(period in span for span in spans)]
                    missing.setdefault(name, []).extend(left)
        return {name: when for name, when in missing.items() if when}, nameless


def _stays(awards: Iterable[AnyAward]) -> Iterator[Stay]:
    """Yield the zone of the first award, and each change of it."""
    last = None
    for award in awards:
        zone = (award.node if isinstance(award, AnySchedule) else None) or EVERYWHERE
        if zone != last:
            last = zone
            yield Stay(periods_of(award)[0], zone)


def unbalanced_periods(
    parties: Iterable[dict[Carrier, Purchases]], carrier: Carrier, periods: range
) -> list[int]:
    """Return the periods in which these parties do not buy as much of a carrier as they sell."""
    own = [each[carrier].quantity for each in parties if carrier in each]
    off = np.abs(sum(own)) > BALANCE * sum(map(np.abs, own))
    return [periods[place] for place in np.flatnonzero(off)]


def _unbalanced(
    parties: Collection[dict[Carrier, Purchases]], periods: range, blind: list[int]
) -> Iterator[str]:
    """Awards of bids name nobody else, but what is bought is what is sold."""
    for carrier in CARRIERS:
        if when := sorted(set(unbalanced_periods(parties, carrier, periods)).difference(blind)):
            text = f"the awards of {carrier} in {periods_text(when)} do not balance"
            yield f"{text}, so some party's are missing"


def no_purchases(count: int) -> Purchases:
    """Return so many periods with no quantity, no price and no payment."""
    return Purchases(np.zeros(count), np.full(count, np.nan), np.zeros(count))


def _purchases(handed: Handed) -> dict[Carrier, Purchases]:
    periods, opened, sign = handed.periods, iter(handed.opened), 1 if handed.role == "la" else -1
    rows: dict[Carrier, list[tuple[float | None, ...]]] = {carrier: [] for carrier in CARRIERS}
    for award in handed.awards:
        if not isinstance(award, AnySchedule):
            if award.period in periods:
                for own in award.lines:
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
    for _, own, carriers, _ in parts:
        first, stop = max(own[0], periods[0]), min(own.stop, periods.stop)
        if first >= stop:
            continue
        in_whole = slice(first - periods[0], stop - periods[0])
        in_part = slice(first - own[0], stop - own[0])
        for carrier, purchases in carriers.items():
            whole = found.setdefault(carrier, no_purchases(len(periods)))
            for target, source in zip(whole, purchases, strict=True):
                target[in_whole] = source[in_part]
    return found
