"""The paper's auction: one period, in which each agent answers signals with bids in its name."""

import json
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from etc_server.auction import OVER_LIMIT, Conclusion, Occasion, Settled
from etc_server.paper.clearing import Clearing, TraceRow
from etc_server.paper.settlement import settle
from protocol.codec import WireError, digest, encode, is_signed_by
from protocol.messages import Message
from protocol.money import to_text
from protocol.paper.messages import (
    Award,
    AwardLine,
    Bid,
    Bulletin,
    Line,
    Published,
    Signal,
    SupplyLine,
)
from protocol.terms import MAX_QUANTITY, Carrier, Rules


class Attempt(NamedTuple):
    """For the ledger: the names in each book, and each round's trace."""

    books: dict[Carrier, list[str]]
    trace: list[tuple[int, TraceRow]]


class BidAuction:
    """An `etc_server.auction.Auction` for `single-loop` and `nested`."""

    progress = 0.0
    """It has no measure of how many rounds are left."""

    def __init__(self, occasion: Occasion, rules: Rules, last_prices: dict[Carrier, float]) -> None:
        self.occasion, self.rules, self.last_prices = occasion, rules, last_prices
        self.run, self.period = occasion.run, occasion.periods[0]
        self.entrants = {name: each for name, each in occasion.entrants.items() if each.carriers}
        self.round = 0
        self.waiting: dict[str, bytes] = {}
        self.dropped: dict[str, str] = {}
        self.notices: list[Message] = []
        self.attempts: list[Attempt] = []
        self.lines: dict[str, list[Line]] = {}
        self.bids: dict[str, dict[Carrier, float]] = {}
        self.signed: dict[str, bytes] = {}
        """This round's bids as they arrived."""
        self.clearing: Clearing
        """The attempt under way."""
        self._start_attempt()

    @property
    def bidders(self) -> Collection[str]:
        """Return the agents who are still in it."""
        return self.entrants.keys()

    def drop(self, names: Iterable[str], why: str) -> None:
        """Start a new attempt without these agents."""
        for name in names:
            self.dropped[name] = why
            del self.entrants[name]
        self._start_attempt()

    def _start_attempt(self) -> None:
        self.waiting, self.bids, self.signed = {}, {}, {}
        entries = {name: (e.card.agent_role, e.carriers) for name, e in self.entrants.items()}
        self.clearing = Clearing(entries, self.rules, self.last_prices)
        self.attempts.append(Attempt({c: b.names for c, b in self.clearing.books.items()}, []))

    def take(self, name: str, answer: Message, raw: bytes) -> None:
        """Accept a bid on an open signal, or raise WireError."""
        current = self.run, name, self.period, self.round
        if not (isinstance(answer, Bid) and name in self.waiting and answer[:4] == current):
            raise WireError("replayed", "this bid answers no open signal")
        if answer.answers != digest(self.waiting[name]):
            raise WireError("invalid", "`answers` is not the digest of the open signal")
        if len(answer.bids) != len(self.lines[name]):
            raise WireError("invalid", "the bid needs one number for each line of the signal")
        for line in self.lines[name]:
            if line.carrier not in answer.bids:
                raise WireError("invalid", f"the bid has no number for {line.carrier}")
            quantity = line.quantity(answer.bids[line.carrier])
            rounding = 1e-12 * line.total if isinstance(line, SupplyLine) else 0.0
            if not -rounding <= quantity <= 2.001 * MAX_QUANTITY:
                raise WireError("invalid", "the bid stands for a negative or absurd quantity")
        del self.waiting[name]
        self.bids[name], self.signed[name] = answer.bids, raw

    def advance(self) -> Conclusion | None:
        """Read the round's bids, drop who is at fault, and then ask again or conclude."""
        if self.bids:
            self._close_round()
        if self.clearing.outcomes and self.clearing.binding:
            bids = self.signed.items()
            if forged := [n for n, raw in bids if not is_signed_by(raw, self.entrants[n].card)]:
                self.drop(forged, "its binding bid's signature was wrong")
        if self.clearing.over and (greedy := self._over_limit()):
            self.drop(greedy, OVER_LIMIT)
        if self.clearing.over:
            return self._conclude()
        self._ask()
        return None

    def _over_limit(self) -> list[str]:
        """Return who asked for more than its limit in the last round. Earlier ones only probe."""
        return [
            name
            for name, bids in self.bids.items()
            if self.entrants[name].max_quantity is not None
            and any(
                self.entrants[name].exceeds(x.quantity(bids[x.carrier])) for x in self.lines[name]
            )
        ]

    def _ask(self) -> None:
        self.round += 1
        self.bids, self.signed, self.lines = {}, {}, self.clearing.lines()
        binding = self.clearing.binding
        for name, lines in self.lines.items():
            signal = Signal(self.run, name, self.period, self.round, binding, lines)
            self.waiting[name] = encode(signal, ("etc", self.entrants[name].card.role))

    def _close_round(self) -> None:
        rows = self.clearing.advance(self.bids)
        self.attempts[-1].trace.extend((self.round, row) for row in rows)
        if self.rules.publish_bids == "every-round" and self.clearing.outcomes is None:
            self.notices.append(self._bulletin(final=False))
        if culprits := self.clearing.culprits():
            self.drop(culprits, "its bids contradicted each other")

    def _bulletin(self, final: bool) -> Bulletin:
        """Return the last closed round's bids, for publication."""

        def bids_of(names: list[str], carrier: Carrier) -> dict[str, float]:
            return {n: self.bids[n][carrier] for n in names if carrier in self.bids.get(n, ())}

        markets = [
            Published(
                carrier,
                la=bids_of(book.names[book.las], carrier),
                esp=bids_of(book.names[book.esps], carrier),
            )
            for carrier, book in self.clearing.books.items()
            if carrier in self.clearing.bids
        ]
        return Bulletin(self.run, self.period, len(self.attempts), self.round, final, markets)

    def _conclude(self) -> Conclusion:
        last = {row.carrier: row for _, row in self.attempts[-1].trace[-2:]}
        books = self.clearing.books.values()
        settled = [settle(self.clearing, book, last.get(book.carrier)) for book in books]
        if self.rules.publish_bids != "none" and self.clearing.outcomes:
            self.notices.append(self._bulletin(final=True))
        trace = {"books": self._book_rows(), "trace": self._trace_rows()}
        return Conclusion([settled], self._awards(settled), self.signed, trace)

    def _awards(self, settled: list[Settled]) -> dict[str, Message]:
        lines: dict[str, list[AwardLine]] = {}
        for result, payments, _ in settled:
            for trade, payment in zip(result.trades, payments, strict=True):
                own = trade.quantity, trade.unit_price, trade.fee, to_text(payment)
                line = AwardLine(result.carrier, result.status, result.price, *own)
                lines.setdefault(trade.name, []).append(line)
        market, when = self.occasion.market, (self.period, self.round)
        return {
            name: Award(market, self.run, name, *when, self.entrants[name].last_award, own)
            for name, own in lines.items()
        }

    def _book_rows(self) -> Iterator[tuple[Any, ...]]:
        for number, attempt in enumerate(self.attempts, 1):
            for carrier, names in attempt.books.items():
                yield self.period, number, carrier, json.dumps(names)

    def _trace_rows(self) -> Iterator[tuple[Any, ...]]:
        for number, attempt in enumerate(self.attempts, 1):
            for round_, row in attempt.trace:
                weights = json.dumps(row.weights.round(9).tolist())
                later = row.target_residual, *row.place
                yield self.period, number, round_, *row[:-3], weights, *later
