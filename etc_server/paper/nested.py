"""The `nested` algorithm, as the paper prints it: ADMM inside weight control inside ATC."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from etc_server.paper.book import MAX_SHARE, Announcement, Book, Place, Replies, Vector
from etc_server.paper.exchange import Answers, Exchange, Outcomes, Queries, Query
from etc_server.paper.single_loop.by_turns import lower_prices
from etc_server.paper.single_loop.one_carrier import COLD_PRICE, SHORTFALL
from etc_server.paper.stopping import firm_signals, nonzero, price_scale, residuals, verdict
from protocol.terms import Carrier, Rules

MAX_ROUNDS = 100_000
BETA = 2.0
"""β of (40)."""
ADMM_LIMIT, WEIGHT_LIMIT = 40, 4
"""Passes after which an inner loop hands back, so that a badly scaled one cannot run on."""
LOOSEST = 1e-2
"""No inner loop is solved more roughly than this."""
SLIVER = 1e-7
"""A target below this share of the volume is taken for an idle agent's, and closes as 0."""

Rounds = Generator[Query, Replies, None]


@dataclass
class Side:
    """One side's part of Algorithm 3's state, in the paper's units."""

    places: slice
    sign: int
    """−1 for the LAs, +1 for the ESPs."""
    target: Vector
    """z or x."""
    weight: Vector
    """p or q."""
    shadow_price: float
    """μ or ω."""
    total: float
    """T or X."""
    sellers: int
    rho: float = 0.0

    @property
    def pole(self) -> float:
        """Return T for the LAs, or −(J − 2)·X for the ESPs."""
        return self.total if self.sign < 0 else -(self.sellers - 2) * self.total

    def shares(self, quantity: Vector) -> Vector:
        """Return what the optimal weights are proportional to, by (27) and (28)."""
        return np.maximum(1 - quantity / self.pole, (1 - MAX_SHARE) / 2)

    @property
    def norm(self) -> float:
        """Return the shadow price over the side's marginal price."""
        return float(self.shares(self.target).sum())

    def reweigh(self, price: float) -> float:
        """Move to the optimal weights at this marginal price, and return by how much."""
        before, self.weight = self.weight, self.shares(self.target) / self.norm
        self.shadow_price = price * self.norm
        return float(np.abs(self.weight - before).sum())


class Nested:
    """Algorithm 3 for one carrier."""

    def __init__(self, book: Book, rules: Rules) -> None:
        self.book, self.rules = book, rules
        self.changes = self.since_change = self.passes = 0
        self.trading = np.zeros(book.size, dtype=bool)
        """Agents that have shown that their target, however small, is no sliver."""
        # `initialise` finds the rest by asking the agents.
        self.idle = False
        """Whether nobody trades at the first price, so that there is nothing to balance yet."""
        self.volume = self.least_volume = self.level = self.least_level = 0.0
        """The market's scale in MWh and in price, and how far each may fall."""
        self.chi = self.gamma = 0.0
        """χ and γ, the multiplier and the weight of ATC's penalty."""
        self.sides: tuple[Side, ...] = ()

    def initialise(self, last: float) -> Rounds:
        """Run lines 1 to 5. The paper takes the market's scale as known; here it is asked for."""
        book, rules = self.book, self.rules
        price = last if 0 < last < rules.price_cap else min(COLD_PRICE, rules.price_cap / 2)
        low, high = 0.0, math.inf
        for _ in range(30):
            replies = yield Query(price, book.ask_at(price))
            demand, supply = book.totals(replies.quantity)
            if (demand > 0) == (supply > 0) or (demand and price == rules.price_cap):
                break
            low, high = (price, high) if demand else (low, price)
            price = min(_next_probe(low, high), rules.price_cap)
        self.idle = not (demand or supply)
        self.volume = min(demand, supply) or max(demand, supply) or 1.0
        self.level = self.chi = price
        self.least_volume, self.least_level = 1e-3 * self.volume, price_scale(0.0, rules)
        self.gamma = math.sqrt(price / self.volume / 2)

        def side(places: slice, sign: int) -> Side:
            size = places.stop - places.start
            even = np.full(size, self.volume / size)
            new = Side(places, sign, even, np.full(size, 1 / size), 0.0, 0.0, book.sellers)
            self._retotal(new, self.volume)
            new.shadow_price = price * new.norm
            return new

        self.sides = side(book.las, -1), side(book.esps, +1)

    def _retotal(self, side: Side, other_total: float) -> None:
        """Line 10: a side is told the other's total, or more if its own targets need it."""
        largest = float((-side.sign * side.target).max()) / MAX_SHARE
        side.total = max(other_total, float(side.target.sum()), largest, self.least_volume)

    def adba(self, side: Side, other_total: float, accuracy: float, weighting: int) -> Rounds:
        """Run Algorithm 1 for the LAs, or Algorithm 2 for the ESPs.

        Under ATC, g in (34) and (36) is no longer the constraint that the targets meet the other
        side's total, but the penalty χ·(D − S) + γ²·(D − S)² for missing it.
        """
        size, norm = len(side.target), side.norm
        rho = self.rules.penalty * norm * self.level * size / self.volume
        for admm in range(1, ADMM_LIMIT + 1):
            # Under a negative price the weights bend the wrong way, and ρ must outweigh that.
            room = float(np.abs(side.pole - side.target).min())
            side.rho = max(rho, -4 * side.shadow_price / room)
            place = Place("admm", "la" if side.sign < 0 else "esp", self.passes, weighting, admm)
            sent = self._signals(side, place)
            replies = yield Query(side.shadow_price / norm, sent)  # lines 2 to 4
            quantity = replies.quantity[side.places]
            # Line 5. The new shadow price is the one that the penalty's slope asks for.
            curvature, response = 2 * self.gamma**2 * norm, size / side.rho
            mismatch = float(quantity.sum()) - other_total
            shadow = self.chi * norm - side.sign * curvature * mismatch
            inertia = curvature * response
            shadow = (shadow + inertia * side.shadow_price) / (1 + inertia)
            shadow = min(max(shadow, self.rules.price_floor * norm), self.rules.price_cap * norm)
            target = quantity + side.sign * (shadow - side.shadow_price) / side.rho
            primal = float(np.abs(quantity - target).sum()) / self.volume
            dual = side.rho * float(np.abs(target - side.target).mean()) / (norm * self.level)
            side.target, side.shadow_price = target, shadow
            if shadow < 0:  # fixed weights then make the game non-convex, so they follow at once
                side.reweigh(shadow / norm)
                norm = side.norm
            # Targets can outgrow the total, as when a fixed load is more than T.
            if (target / side.pole).max() > (1 + MAX_SHARE) / 2:
                self._retotal(side, other_total)
            elif max(primal, dual) < accuracy:  # line 6
                return

    def _signals(self, side: Side, place: Place) -> Announcement:
        book, (las, esps) = self.book, self.sides
        shadow = nonzero(side.shadow_price, self.rules)
        target = np.concatenate([las.target, esps.target])
        weight = np.concatenate([las.weight, esps.weight])
        penalty = np.full(book.size, side.rho)
        totals = las.total, esps.total
        figures = target, weight, penalty, shadow, shadow, *totals
        return Announcement(*figures, side.places, place=place)

    def control_weights(self, side: Side, other_total: float, accuracy: float) -> Rounds:
        """Run lines 7 to 9, or 11 to 13: bid, then move the weights by (31) or (32).

        With δ = 1/total and weights that sum to 1, either update lands on the shares themselves.
        """
        for weighting in range(1, WEIGHT_LIMIT + 1):
            yield from self.adba(side, other_total, accuracy, weighting)
            price, total = side.shadow_price / side.norm, side.total
            self._retotal(side, other_total)
            if side.reweigh(price) + abs(side.total / total - 1) < accuracy:
                return

    def atc(self, accuracy: float) -> Rounds:
        """Run lines 6 to 15: the sides take turns until (37) and (38) hold."""
        (las, esps), rules = self.sides, self.rules
        error = mismatch = 0.0 if self.idle else math.inf
        while error > accuracy:
            self.passes += 1
            inner = min(LOOSEST, error / 10)
            yield from self.control_weights(las, float(esps.target.sum()), inner)
            yield from self.control_weights(esps, float(las.target.sum()), inner)
            demand, supply = float(las.target.sum()), float(esps.target.sum())
            step = 2 * self.gamma**2 * (demand - supply)
            chi = min(max(self.chi + step, rules.price_floor), rules.price_cap)  # (39)
            # (37). At the cap or the floor a mismatch is allowed, and χ stands still.
            before, mismatch = mismatch, abs(chi - self.chi) / (2 * self.gamma**2 * self.volume)
            # (38), as the gap between the sides' marginal prices: the ETC cannot know welfare.
            gap = abs(las.shadow_price / las.norm - esps.shadow_price / esps.norm) / self.level
            error, self.chi = max(mismatch, gap), chi
            self._adapt(mismatch > max(before / 2, 4 * gap), gap > 10 * mismatch)
            self._rescale(max(demand, supply), step)

    def _adapt(self, grow: bool, shrink: bool) -> None:
        """Apply (40), but only while the mismatch is not shrinking: too large a γ freezes the
        volume.

        Changes grow rarer as they add up, or they could cycle for ever.
        """
        self.since_change += 1
        if (grow or shrink) and self.since_change > self.changes // 4:
            unit = math.sqrt(self.level / self.volume / 2)
            gamma = self.gamma * BETA if grow else self.gamma / BETA
            self.gamma = min(max(gamma, 1e-3 * unit), 1e3 * unit)
            self.changes, self.since_change = self.changes + 1, 0

    def _rescale(self, volume: float, step: float) -> None:
        """Follow the market's price and volume, but not all the way to zero."""
        self.level = max(abs(self.chi), self.level / 2, 1e-3 * abs(step), self.least_level)
        self.volume = max(volume, self.volume / 2, self.least_volume)

    def closing_query(self) -> Query:
        """Return the present state as one signal to both sides, with the true totals and
        weights."""
        target = np.concatenate([side.target for side in self.sides])
        target = np.where((target > SLIVER * self.volume) | self.trading, target, 0.0)
        price = nonzero(self.chi, self.rules)
        if self.idle:
            return Query(price, self.book.ask_at(price))
        slope = np.full(self.book.size, self.level / self.volume / 2)
        sent = firm_signals(self.book, self.rules, price, target, slope)
        return Query(price, replace(sent, place=Place("check", atc=self.passes)))


def _next_probe(low: float, high: float) -> float:
    """Return the next price to ask, given one with only demand and one with only supply."""
    if high == math.inf:
        return 4 * low
    return (low + high) / 2 if low else high / 4


def _alone(
    market: Nested, rounds: Rounds, books: list[Book], held: Queries
) -> Generator[Queries, Answers, None]:
    """Run one carrier, while the LAs keep seeing the other's last signal.

    `held` has each carrier's closing signal, and gets this one's at the end.
    """
    carrier = market.book.carrier
    others = [book for book in books if book.carrier != carrier and book.carrier in held]
    try:
        query = next(rounds)
        while True:
            queries = {}
            if query.sent.asked.start == 0:  # the LAs are asked
                queries = {book.carrier: _for_las(book, held[book.carrier]) for book in others}
            replies = yield queries | {carrier: query}
            query = rounds.send(replies[carrier])
    except StopIteration:
        held[carrier] = market.closing_query()


def clear(books: list[Book], rules: Rules, last_prices: dict[Carrier, float]) -> Exchange:
    """Run Algorithm 3 for each carrier in turn, until all of them stand still."""
    markets = {book.carrier: Nested(book, rules) for book in books}
    held: Queries = {}
    for carrier, market in markets.items():
        yield from _alone(market, market.initialise(last_prices.get(carrier, 0.0)), books, held)
    accuracy, finest = LOOSEST, rules.tolerance / 100
    while True:
        for market in markets.values():
            yield from _alone(market, market.atc(accuracy), books, held)
        replies = yield dict(held)
        ends = {b.carrier: verdict(b, rules, *held[b.carrier], replies[b.carrier]) for b in books}
        for carrier, market in markets.items():
            market.idle &= not replies[carrier].quantity.any()
        if all(ends.values()):
            break
        left = [residuals(b, rules, *held[b.carrier], replies[b.carrier]) for b in books]
        error = max(max(each.price, each.target) for each in left)
        if accuracy == finest:  # what is left is no inaccuracy
            for carrier, market in markets.items():
                market.trading = replies[carrier].quantity > 0
        accuracy = max(min(accuracy / 2, error / 10), finest)

    outcomes = {carrier: end for carrier, end in ends.items() if end}
    return (yield from _lowest_prices(books, rules, outcomes, held))


def _lowest_prices(books: list[Book], rules: Rules, outcomes: Outcomes, held: Queries) -> Exchange:
    """Look just below each price for a range that clears, and take its lowest point.

    The paper does not say which price to take from a range.
    """
    ranges = []
    for book in books:
        if outcomes[book.carrier].status == "cleared":
            price = held[book.carrier].price
            price = nonzero(price - 1e-4 * price_scale(price, rules), rules)
            below = yield held | {book.carrier: Query(price, book.ask_at(price))}
            demand, supply = book.totals(below[book.carrier].quantity)
            if supply >= demand * (1 - SHORTFALL):
                ranges.append(book)
    yield held
    return (yield from lower_prices(books, rules, ranges, outcomes, held))


def _for_las(book: Book, query: Query) -> Query:
    sent = replace(query.sent, asked=book.las, binding=False, place=Place("held", "la"))
    return query._replace(sent=sent)
