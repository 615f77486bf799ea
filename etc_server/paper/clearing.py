"""One attempt to clear an auction among a fixed set of agents: bids in, signals out."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from etc_server.paper import nested, single_loop
from etc_server.paper.book import OPEN_TOTAL, ROUNDING, SMALL_TOTAL, Book, Place, Replies, Vector
from etc_server.paper.exchange import Answers, Outcomes, Queries
from etc_server.paper.offers import Sharp
from etc_server.paper.stopping import price_scale
from protocol.paper.messages import DemandLine, Line, SupplyLine
from protocol.terms import CARRIERS, Carrier, Role, Rules

Entries = Mapping[str, tuple[Role, Sequence[Carrier]]]
"""Who takes part, in which role and in which markets."""

WATCH_FROM = 10
"""The round from which replies are checked for contradictions. Most auctions end before it."""
CONTRADICTIONS = 8
"""Rounds in which an agent may contradict itself before the auction goes on without it."""


class TraceRow(NamedTuple):
    """One book in one round. A side that was not asked has no total."""

    carrier: Carrier
    price: float
    mu: float
    omega: float
    supply_told: float
    demand_told: float
    demand: float | None
    supply: float | None
    balance_residual: float | None
    price_residual: float
    weights: Vector
    target_residual: float | None
    place: Place


class Clearing:
    """Runs an algorithm round by round, and watches the replies for contradictions."""

    def __init__(self, entries: Entries, rules: Rules, last_prices: dict[Carrier, float]) -> None:
        def side(carrier: Carrier, role: Role) -> list[str]:
            return sorted(
                n for n, entry in entries.items() if entry[0] == role and carrier in entry[1]
            )

        books = (Book(carrier, side(carrier, "la"), side(carrier, "esp")) for carrier in CARRIERS)
        self.books = {book.carrier: book for book in books if book.size}
        self.rules = rules
        self.queries: Queries = {}
        self.bids: dict[Carrier, Vector] = {}
        self.replies: Answers = {}
        self.sharp: dict[Carrier, list[Sharp]] = {carrier: [] for carrier in self.books}
        self.outcomes: Outcomes | None = None
        """Set when the attempt has converged."""
        self.gave_up = False
        self.rounds = 0
        self.contradictions: Counter[str] = Counter()
        self._held: Counter[str] = Counter()
        self._recent: deque[tuple[Answers, float]] = deque(maxlen=4)
        """Replies, each round's with the MWh by which its X blurred the offers."""
        algorithm = nested if rules.algorithm == "nested" else single_loop
        self._limit = rules.max_rounds or algorithm.MAX_ROUNDS
        if live := [book for book in self.books.values() if book.two_sided]:
            self._algorithm = algorithm.clear(live, rules, last_prices)
            self.queries = next(self._algorithm)
        else:
            self.outcomes = {}

    @property
    def over(self) -> bool:
        """Say whether the attempt has converged or given up."""
        return self.outcomes is not None or self.gave_up

    @property
    def binding(self) -> bool:
        """Say whether this round can end the auction, so that its bids must be signed."""
        return any(query.sent.binding for query in self.queries.values())

    def lines(self) -> dict[str, list[Line]]:
        """Return this round's signal for each agent that is asked."""
        lines: dict[str, list[Line]] = {}
        for carrier in CARRIERS:
            if carrier not in self.queries:
                continue
            book, sent = self.books[carrier], self.queries[carrier].sent
            target, weight, rho = sent.target.tolist(), sent.weight.tolist(), sent.penalty.tolist()
            mu, omega, las = float(sent.buy_price), float(sent.sell_price), book.las.stop
            line: Line
            for k in range(sent.asked.start, sent.asked.stop):
                if k < las:
                    line = DemandLine(carrier, target[k], mu, weight[k], rho[k], sent.supply)
                else:
                    line = SupplyLine(
                        carrier, target[k], omega, weight[k], rho[k], sent.demand, book.sellers
                    )
                lines.setdefault(book.names[k], []).append(line)
        return lines

    def advance(self, bids: Mapping[str, Mapping[Carrier, float]]) -> list[TraceRow]:
        """Take the bids of all who were asked, and move to the next round or to the end."""
        self.rounds += 1
        self.bids, self.replies = {}, {}
        with np.errstate(all="ignore"):  # absurd bids may overflow, and are then given up on
            for carrier, query in self.queries.items():
                book, asked = self.books[carrier], query.sent.asked
                self.bids[carrier] = column = np.full(book.size, np.nan)
                column[asked] = [bids[name][carrier] for name in book.names[asked]]
                self.replies[carrier] = book.read(query.sent, column)
                if query.sent.demand == SMALL_TOTAL and asked == book.everyone:
                    self.sharp[carrier].append(Sharp(query.price, self.replies[carrier].quantity))
            trace = list(self._trace())
            if self.rounds >= WATCH_FROM:
                self._watch()
            try:
                queries = self._algorithm.send(self.replies)
            except StopIteration as done:
                self.outcomes = done.value
            except (ArithmeticError, np.linalg.LinAlgError):
                self.gave_up = True
            else:
                sums = (q.sent.penalty.sum() + q.sent.weight.sum() for q in queries.values())
                self.gave_up = self.rounds >= self._limit or not np.isfinite(sum(sums))
                if not self.gave_up:
                    self.queries = queries
        return trace

    def culprits(self) -> list[str]:
        """Return those whose replies fit no concave value or convex cost, and block the auction."""
        most = max(self.contradictions.values(), default=0)
        if self.gave_up and not most:  # no honest LA asks for all there is, round after round
            return [name for name, count in self._held.items() if count > 25 + self.rounds / 5]
        if self.outcomes is None and most >= (1 if self.gave_up else CONTRADICTIONS):
            return [name for name, count in self.contradictions.items() if count == most]
        return []

    def _watch(self) -> None:
        """Count who contradicts an earlier reply: net supply must move with marginal prices."""
        caught: set[str] = set()
        # Rounding in one market carries into the other, so both set the scale of the noise.
        volume = sum(float(np.nansum(now.quantity)) for now in self.replies.values())
        prices = sum(price_scale(query.price, self.rules) for query in self.queries.values())
        blur = ROUNDING * max(query.sent.demand for query in self.queries.values())
        for earlier, earlier_blur in self._recent:
            if earlier.keys() != self.replies.keys():
                continue
            work: Counter[str] = Counter()
            noise = 1e-10 * volume + blur + earlier_blur
            for carrier, now in self.replies.items():
                book, past = self.books[carrier], earlier[carrier]
                moved = book.sign * (now.quantity - past.quantity)
                rise = now.marginal - past.marginal
                level = np.abs(now.marginal) + np.abs(past.marginal) + prices
                slack = 1e-8 * level * np.abs(moved) + noise * np.abs(rise)
                terms = np.where(
                    now.held | past.held, np.inf, np.nan_to_num(moved * rise + slack)
                ).tolist()
                work.update(dict(zip(book.names, terms, strict=True)))
            caught.update(name for name, total in work.items() if total < 0)
        self.contradictions.update(caught)
        for carrier, now in self.replies.items():
            self._held.update(self.books[carrier].names[k] for k in np.flatnonzero(now.held))
        self._recent.append((self.replies, blur))

    def _trace(self) -> Iterator[TraceRow]:
        for carrier, (price, sent) in self.queries.items():
            replies: Replies = self.replies[carrier]
            demand, supply = self.books[carrier].totals(replies.quantity)
            balance = (supply - demand) / (max(demand, supply) or 1.0)
            gap = float(np.abs(replies.marginal[sent.asked] - price).max())
            target_residual = None
            if sent.supply == OPEN_TOTAL:  # far from the price, a total can be one agent's limit
                demand = supply = math.nan
            else:
                distance = float(np.abs(replies.quantity - sent.target)[sent.asked].max())
                target_residual = distance / max(sent.supply, sent.demand)
            known = (None if math.isnan(value) else value for value in (demand, supply, balance))
            told = price, sent.buy_price, sent.sell_price, sent.supply, sent.demand
            price_residual = gap / price_scale(price, self.rules)
            yield TraceRow._make(
                (carrier, *told, *known, price_residual, sent.weight, target_residual, sent.place)
            )
