"""The `single-loop` search for one carrier's price: bracket it, then step to it."""

import math
from collections.abc import Generator

import numpy as np

from etc_server.paper.book import Book, Outcome, Replies, Vector
from etc_server.paper.exchange import Query
from etc_server.paper.single_loop.one_carrier_steps import BracketSteps, Edge
from etc_server.paper.stopping import (
    ZERO_BAND,
    firm_signals,
    nil_price,
    nonzero,
    price_scale,
    residuals,
    verdict,
)
from protocol.terms import Rules

SHORTFALL = 1e-12
"""Supply is aimed this far below demand. Where a range of prices clears, only its lowest does
that, so the shortfall in the last round's replies is the proof that the price is the lowest."""
DUST = 1e-5
"""A volume below this share of what either side would trade is no trade."""
COLD_PRICE = 70.7107
"""The first price asked. It is not round, because a price that ties with an agent says less."""
PATIENCE = 3
"""Rounds in which the residual may fail to halve before the bracket is cut instead."""
STALLS = 8
"""Cuts after which steps are tried only now and then, and the rest is plain bisection."""
RETRY_EVERY = 4
"""Cuts from one such try to the next."""
WARM_RUNGS = (1 / 4, 1 / 1.25, 1.25, 4)
"""Multiples of the last period's price to try. Most periods stay between the inner two."""
COLD_RUNGS = (10,)
"""The same for `COLD_PRICE`. The next price below it is 0, which already gives a tight bracket."""
UNCHANGED = 1e-6
"""An excess this small at the last period's price suggests that nobody's curve has changed."""
HAIR = 1e-9
"""A relative price difference far below the tolerance, but well above rounding."""
PINNED = 4
"""Hairs. A cut on each side of a tie leaves a bracket of two, so this one is as tight as any."""
FIRMNESS = 100
"""A confirming signal's slope, as a multiple of price over mean quantity. It is steep, so that an
agent that is indifferent stays at its target."""
PROOF = 0.1
"""The share of `SHORTFALL` that must show in the replies. Less could be rounding."""
WIDE = 16
"""The ratio of a bracket's ends beyond which it is halved in ratio, not in width."""
DEEPEST_CUT = 64
"""Such a cut divides the far end by no more than this, as the near end may only stand for 0."""

Rounds = Generator[Query, Replies, Outcome]


class BracketSearch:
    """Clears one book by narrowing a price bracket.

    It needs each reply to depend on this book's signal alone. `TiedSearch` does not.
    """

    def __init__(self, book: Book, rules: Rules, last_price: float | None) -> None:
        self.book, self.rules, self.last_price = book, rules, last_price
        self.nil = nil_price(rules)
        self.shortfall = SHORTFALL
        self.largest = 0.0, 0.0
        """The most that was asked for, and the most that was offered."""

    def run(self) -> Rounds:
        """Bracket the price and close in on it, and start again if an agent's answers do not
        hold."""
        while True:
            found = yield from self._bracket()
            if found and not isinstance(found, Outcome):
                found = yield from self._close_in(BracketSteps(self.book.sign, *found))
            if isinstance(found, Outcome):
                return found

    def _ask(self, price: float) -> Generator[Query, Replies, Edge]:
        price = nonzero(price, self.rules)
        replies = yield Query(price, self.book.ask_at(price))
        demand, supply = self.book.totals(replies.quantity)
        self.largest = max(self.largest[0], demand), max(self.largest[1], supply)
        return Edge(price, self.book.sign * replies.quantity)

    def _excess(self, net: Vector) -> float:
        """Return supply less demand, over the larger of them."""
        demand, supply = self.book.totals(np.abs(net))
        return (supply - demand) / (max(demand, supply) or 1.0)

    def _confirm(self, price: float, net: Vector) -> Generator[Query, Replies, Outcome | None]:
        """Put a known answer to the agents with the true totals and weights."""
        price, target = nonzero(price, self.rules), np.abs(net)
        slope = np.full(self.book.size, price_scale(price, self.rules) * self.book.size)
        sent = firm_signals(
            self.book, self.rules, price, target, FIRMNESS * slope / (target.sum() or 1.0)
        )
        return verdict(self.book, self.rules, price, sent, (yield Query(price, sent)))

    def _hair(self, price: float) -> float:
        return max(HAIR * abs(price), self.nil)

    def _ladder(self) -> tuple[list[float], float]:
        """Return the prices to try until one is too high and one too low, and the first."""
        floor, cap, last = self.rules.price_floor, self.rules.price_cap, self.last_price
        first, factors = min(COLD_PRICE, cap / 2), list[float](COLD_RUNGS)
        if last is not None and max(floor, 0.0) < last < cap:
            first, factors = last, list(WARM_RUNGS)
        inner = {p for p in [self.nil, first, *(f * first for f in factors)] if floor < p < cap}
        rungs = [floor - self._hair(floor), *sorted(inner), cap + self._hair(cap)]
        return rungs, first if first in inner else rungs[-1]

    def _bracket(self) -> Generator[Query, Replies, Outcome | tuple[Edge, Edge] | None]:
        """Walk the ladder until the excess changes sign, or settle at one of its ends."""
        rungs, first = self._ladder()
        edge = yield from self._ask(first)
        short = self._excess(edge.net) < -SHORTFALL
        ahead = [p for p in rungs if p > first] if short else [p for p in rungs[::-1] if p < first]
        if ahead and first == self.last_price and abs(self._excess(edge.net)) < UNCHANGED:
            ahead.insert(0, first + (2 if short else -2) * self._hair(first))
        tried = [edge]
        for price in ahead:
            if not edge.net.any():
                break
            edge = yield from self._ask(price)
            if edge.net.any() and short != (self._excess(edge.net) < -SHORTFALL):
                return (tried[-1], edge) if short else (edge, tried[-1])
            tried.append(edge)
        if not edge.net.any():
            return Outcome("no_trade")
        if not short and self._excess(edge.net) <= SHORTFALL:
            # A range of prices clears, down to the floor. Take its point nearest 0.
            for higher in reversed(tried[:-1]):
                if edge.price >= -self.nil:
                    break
                if self._excess(higher.net) > SHORTFALL:
                    self.shortfall = -SHORTFALL
                    return edge, higher
                edge = higher
        return (yield from self._confirm(edge.price, edge.net))

    def _close_in(self, steps: BracketSteps) -> Generator[Query, Replies, Outcome | None]:
        """Step inside the bracket until the replies are an equilibrium.

        Whenever steps stall, the bracket is cut, and every second cut at least halves it.
        So the search ends whatever the curves are.
        """
        halved, stalls, price, tie = True, 0, steps.high.price, False
        while steps.width > PINNED * self._hair(steps.high.price):
            width = steps.width
            if stalls < STALLS or stalls % RETRY_EVERY == 0:
                found = yield from self._step(steps, doubted=stalls > 0)
                if isinstance(found, Outcome):
                    return found
                price, tie = found
            else:
                halved = False
            price = 0.0 if abs(price) <= ZERO_BAND * self.nil else price
            if not halved:
                cuts = [_middle(steps.low.price, steps.high.price, self.nil)]
            elif tie:  # asking just below and above it shows what each agent has at stake
                cuts = [price - self._hair(price), price + self._hair(price)]
            else:
                cuts = [price]
            if outcome := (yield from self._cut(steps, cuts)):
                return outcome
            halved = not halved or steps.width <= width / 2
            stalls += 1
        return (yield from self._share_out(price, steps.low, steps.high))

    def _cut(
        self, steps: BracketSteps, prices: list[float]
    ) -> Generator[Query, Replies, Outcome | None]:
        """Narrow the bracket at these prices. It ends the book if nobody trades at one."""
        for price in prices:
            hair = self._hair(price)
            gaps = price - steps.low.price, steps.high.price - price
            # An edge exactly at a tie hides part of it, so a cut may lie just outside.
            if min(gaps) > -1.5 * hair and min(map(abs, gaps)) > hair / 4:
                edge = yield from self._ask(price)
                if not edge.net.any():
                    return Outcome("no_trade")
                if self._excess(edge.net) < -self.shortfall:
                    steps.narrow(edge, steps.high)
                else:
                    steps.narrow(steps.low, edge)
        return None

    def _step(
        self, steps: BracketSteps, doubted: bool
    ) -> Generator[Query, Replies, Outcome | tuple[float, bool]]:
        """Take steps while they help. Else say where to cut, and whether a tie is suspected."""
        book, rules = self.book, self.rules
        best, waited, first = math.inf, int(doubted), True
        while True:
            step = steps.propose(self.shortfall, self.nil)
            price = nonzero(step.price, rules)
            if not step.net.any() or (
                not (first and doubted) and self._is_dust(step.net, steps.low, steps.high)
            ):
                # Nothing would be traded. Between the two curves, nobody answers at all.
                return (price + steps.propose(-SHORTFALL, self.nil).price) / 2, True
            if step.level or waited >= PATIENCE:
                return price, step.level
            sent = firm_signals(book, rules, price, np.abs(step.net), step.slope)
            replies = yield Query(price, sent)
            left = residuals(book, rules, price, sent, replies)
            outcome = verdict(book, rules, price, sent, replies)
            steps.learn(book.sign * replies.quantity, replies.marginal)
            if outcome and self._is_lowest(outcome, left.balance, price, steps):
                on_edge = min(price - steps.low.price, steps.high.price - price) < self._hair(price)
                tie = steps.may_tie() or (on_edge and steps.in_doubt)
                return (price, True) if tie and (doubted or not first) else outcome
            error = max(abs(left.balance), left.price, left.target)
            if error < best / 2:
                best, waited = error, 0
            else:
                waited += 1
            first = False

    def _is_dust(self, net: Vector, low: Edge, high: Edge) -> bool:
        """Say whether the curves only touch: no trade is sure, and the one in view is minute."""
        sure = low.net[self.book.esps].any() or high.net[self.book.las].any()
        return not sure and float(np.abs(net).sum()) <= DUST * min(self.largest)

    def _is_lowest(
        self, outcome: Outcome, balance: float, price: float, steps: BracketSteps
    ) -> bool:
        """Say whether the book has cleared, and is shown to clear at no price before this one."""
        edge = steps.low if self.shortfall > 0 else steps.high
        near = abs(price - edge.price) <= self.rules.tolerance * abs(price)
        return outcome.status == "cleared" and (near or balance / self.shortfall < -PROOF)

    def _share_out(
        self, price: float, low: Edge, high: Edge
    ) -> Generator[Query, Replies, Outcome | None]:
        """Give everyone who is indifferent at the pinned price the same share of its stake."""
        short, over = float(low.net.sum()), float(high.net.sum())
        part = min(max(short / (short - over), 0.0), 1.0) if over > short else 1.0
        net = high.net if part == 1 else low.net + part * (high.net - low.net)
        if self._is_dust(net, low, high):
            return Outcome("no_trade")
        return (yield from self._confirm(min(max(price, low.price), high.price), net))


def _middle(low: float, high: float, nil: float) -> float:
    """Halve the bracket in ratio where its ends are orders of magnitude apart."""
    if low * high > 0 and max(low / high, high / low) > WIDE:
        far = max(abs(low), abs(high))
        return math.copysign(max(math.sqrt(low * high), far / DEEPEST_CUT), high)
    return nil if low < -nil and high > nil else (low + high) / 2
