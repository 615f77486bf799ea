"""The `single-loop` search for power and heat together, once heat pumps tie them.

A price bracket means nothing when a reply depends on both signals. This is ADMM instead, sped
up by secant steps. A step that raises the ADMM residual too far is taken back and shortened.
The last resort is plain ADMM with a frozen ρ, which converges for any convex market.
"""

from collections.abc import Generator
from itertools import count

import numpy as np

from etc_server.paper.book import OPEN_TOTAL, Book, Vector
from etc_server.paper.exchange import Answers, Outcomes, Queries, Query
from etc_server.paper.single_loop.one_carrier import SHORTFALL
from etc_server.paper.single_loop.tied_carriers_steps import Point, TiedSteps, solve_boxed
from etc_server.paper.stopping import firm_signals, nonzero, verdict
from protocol.terms import MAX_QUANTITY, Rules

End = tuple[Outcomes, Queries, Answers]
"""How the books ended, with the round that showed it."""

IDLE = 1e-7
"""A book with less than this share of its usual volume is taken to trade nothing."""
PLAIN = 0.5
"""The damping at which a step is plain ADMM."""
SPELL = 51
"""Rounds after which the step sizes are dropped and the next of `STIFFNESSES` is tried."""
STIFFNESSES = (0.3, 0.1, 1.0, 0.03, 0.3, 3.0, 0.1, 0.3)
"""ρ, as a multiple of price over mean quantity."""
REVIEW = 6
"""Rounds after which ρ is reviewed."""
PROGRESS = 3
"""The factor by which the residual must fall between two reviews for ρ to stay."""
RETUNE = 4
"""The factor by which ρ changes otherwise."""
FIRST_DAMPING, LEAST_DAMPING = 0.02, 1e-7
"""Secant steps are trusted almost fully from the start. Some damping must stay, or the step of an
indifferent agent would be infinite."""
RELAX = 8
"""What a good step divides the damping by."""
TIGHTEN, TIGHTEN_POWER = 6, 0.7
"""A bad step multiplies the damping by the first, or raises it to the second if that is more, so
that a tiny damping recovers in a few rounds."""
HEAVY, HEAVIEST = 0.2, 0.3
"""Damping grows no further than the second. A bad step above the first is followed by `PLAIN`."""
SETBACK, REMEMBERED = 2, 4
"""A step is good if its residual is no more than the last good one's, or than the first times the
best of that one and so many before it. Crossing a corner often makes things worse for a round."""
FIRM_EVERY = 10
"""In plain ADMM, every so many rounds one has the true totals, so that the auction can end."""
STRAIGHT = 1e3
"""X as a multiple of the volume, at which a seller's price line is as good as straight."""
WILD = 1e3
"""Marginal prices are cut to this multiple of the price range. A held LA's is all but infinite."""
SLIVER = 1e-11
"""A target below this share of the volume is rounding, and is announced as 0."""
ROOM = 0.99
"""An LA is known to have an answer if it has asked for less than this share of T."""
VOLUME_KEPT, VOLUME_OF_OTHER = 0.7, 0.05
"""A book's volume counts as at least these shares of its last one, and of the larger book's."""
LEVEL_OF_OTHER, LEVEL_OF_REPLIES, LEVEL_OF_START = 0.3, 0.05, 0.1
"""A book's price level counts as at least these shares of the higher price, of the mean marginal
price, and in every second spell of the level at the first review."""


class TiedSearch:
    """Clears two books at once, where a reply in one may follow the signal in the other."""

    def __init__(self, books: list[Book], rules: Rules, history: list[Answers]) -> None:
        self.books, self.rules = books, rules
        names = dict.fromkeys(name for book in books for name in book.names)
        row = {name: place for place, name in enumerate(names)}
        self.rows = [np.array([row[name] for name in book.names]) for book in books]
        self.shape = len(row), 2
        self.present = self._table([np.ones(book.size) for book in books])
        self.sign = self._table([book.sign for book in books])
        self.floor, self.cap = np.full(2, rules.price_floor), np.full(2, rules.price_cap)
        self.recent: list[Point] = []
        for replies in [each for each in history if not is_held(each)][-3:] or history[-1:]:
            self._observe(replies)
        self.volume = np.array([min(b.totals(history[-1][b.carrier].quantity)) for b in books])
        self.base = self.recent[-1]
        self.level, self.rho = np.zeros(2), np.ones(2)

    def _table(self, columns: list[Vector]) -> Vector:
        table = np.zeros(self.shape)
        for place, (rows, column) in enumerate(zip(self.rows, columns, strict=True)):
            table[rows, place] = column
        return table

    def _observe(self, replies: Answers) -> Point:
        got = [replies[book.carrier] for book in self.books]
        limit = WILD * (self.cap - self.floor)
        point = Point(
            self.sign * self._table([reply.quantity for reply in got]),
            np.clip(self._table([reply.marginal for reply in got]), -limit, limit),
        )
        self.recent = [*self.recent[-2:], point]
        return point

    def accelerated(self, prices: Vector) -> Generator[Queries, Answers, End | None]:
        """Go on from the last replies with secant steps. None if every spell has failed."""
        base, early = self.base, 0.0
        for spell, stiffness in enumerate(STIFFNESSES):
            steps, damping = TiedSteps(self.present), FIRST_DAMPING
            accepted, mark, done = [base], base, 0
            for rounds in range(1, SPELL):
                if rounds % REVIEW == 0:
                    stiffness, mark = self._rebalanced(stiffness, base, mark), base
                # If both prices tend to 0, so does ρ. Every second spell therefore holds it up.
                self._rescale(base, prices, stiffness, early if spell % 2 else 0.0)
                if (spell, rounds) == (0, REVIEW):
                    early = LEVEL_OF_START * float(self.level.min())
                steps.learn(self.recent, self.rho, self.volume)
                secant, firm = damping < PLAIN, False
                if secant:
                    prices, net = self._secant_step(base, steps.sizes(self.rho, damping))
                    queries = self._queries(prices, net, True)
                    firm = self._has_room(base, queries)
                else:
                    prices, net = self._admm_price(base), base.net
                if not firm:
                    queries = self._queries(prices, net, False)
                replies = yield queries
                if firm and (outcomes := self.verdicts(queries, replies)):
                    # One more step usually makes the replies exact enough to prove the price.
                    done += 1
                    if done > 1 or not unproven(self.books, outcomes, replies):
                        return outcomes, queries, replies
                point = self._observe(replies)
                past = [self._residual(earlier) for earlier in accepted]
                if not secant or self._residual(point) <= max(past[-1], SETBACK * min(past)):
                    base, damping = point, max(damping / RELAX, LEAST_DAMPING)
                    accepted = [*accepted[-REMEMBERED:], base]
                else:
                    damping = _tightened(damping)
        self.base = base
        return None

    def plain(self) -> Generator[Queries, Answers, End]:
        """Go on from where `accelerated` failed, with ρ frozen."""
        base = self.base
        for rounds in count(1):
            firm = rounds % FIRM_EVERY == 0
            queries = self._queries(self._admm_price(base), base.net, firm)
            replies = yield queries
            if not firm:
                base = self._observe(replies)
            elif outcomes := self.verdicts(queries, replies):
                break
        return outcomes or {}, queries, replies

    def verdicts(self, queries: Queries, replies: Answers) -> Outcomes | None:
        """Apply the stopping rule to both books. None means go on."""
        outcomes = {}
        for book, volume in zip(self.books, self.volume, strict=True):
            got = replies[book.carrier]
            if got.quantity.sum() <= IDLE * volume:
                got = got._replace(quantity=np.zeros(book.size))
            if not (outcome := verdict(book, self.rules, *queries[book.carrier], got)):
                return None
            outcomes[book.carrier] = outcome
        return outcomes

    def _queries(self, prices: Vector, net: Vector, firm: bool) -> Queries:
        queries = {}
        for place, book in enumerate(self.books):
            price, volume = nonzero(float(prices[place]), self.rules), float(self.volume[place])
            target = np.clip(book.sign * net[self.rows[place], place], 0.0, MAX_QUANTITY)
            slope = np.full(book.size, self.rho[place])
            if firm:
                is_traded = target.sum() > IDLE * volume
                target = np.where(is_traded & (target > SLIVER * volume), target, 0.0)
                sent = firm_signals(book, self.rules, price, target, slope)
            else:
                # Huge totals straighten the price lines, as ADMM's proof needs them.
                totals = OPEN_TOTAL, STRAIGHT * max(volume, float(target.max()))
                sent = book.announce(price, target, slope, totals)
            queries[book.carrier] = Query(price, sent)
        return queries

    def _has_room(self, base: Point, queries: Queries) -> bool:
        """Say whether every LA is known to have an answer under these totals."""
        totals = [queries[book.carrier].sent.supply for book in self.books]
        return any(
            (-point.net.min(axis=0) < ROOM * np.array(totals)).all()
            for point in (base, *self.recent)
        )

    def _rescale(self, base: Point, prices: Vector, stiffness: float, least: float) -> None:
        """Set ρ from price and volume, neither of which may collapse in an idle book."""
        volume = np.abs(base.net).sum(axis=0) / 2
        self.volume = np.maximum(
            np.maximum(volume, VOLUME_KEPT * self.volume), VOLUME_OF_OTHER * volume.max() or 1.0
        )
        least = max(
            least,
            LEVEL_OF_OTHER * np.abs(prices).max(),
            LEVEL_OF_REPLIES * np.abs(base.marginal).mean(),
        )
        self.level = np.maximum(np.maximum(np.abs(prices), self.level / 2), least)
        self.rho = stiffness * self.level * self.present.sum(axis=0) / (2 * self.volume)

    def _rebalanced(self, stiffness: float, base: Point, mark: Point) -> float:
        """After slow progress, soften ρ if prices disagree, and stiffen it if totals do."""
        residual = self._residual(base)
        if residual <= self._residual(mark) / PROGRESS:
            return stiffness
        mean = base.marginal.sum(axis=0) / self.present.sum(axis=0)
        spread = ((self.present * (base.marginal - mean)) ** 2 / self.rho).sum()
        return stiffness / RETUNE if spread > residual**2 / 2 else stiffness * RETUNE

    def _excess(self, net: Vector) -> Vector:
        return np.asarray(np.where(self.sign < 0, (1 - SHORTFALL) * net, net).sum(axis=0))

    def _admm_price(self, point: Point) -> Vector:
        total = point.marginal.sum(axis=0) - self.rho * self._excess(point.net)
        return np.asarray(np.clip(total / self.present.sum(axis=0), self.floor, self.cap))

    def _residual(self, point: Point) -> float:
        gaps = self.present * (point.marginal - self._admm_price(point))
        return float(np.sqrt((gaps**2 / self.rho).sum()))

    def _secant_step(self, base: Point, sizes: Vector) -> tuple[Vector, Vector]:
        """Return the prices and targets at which steps of these sizes balance both books."""
        around = self._admm_price(base)
        net = base.net + np.einsum("kij,kj->ki", sizes, around - base.marginal)
        bounds = self.floor - around, self.cap - around
        change = solve_boxed(sizes.sum(axis=0), self._excess(net), *bounds)
        return around + change, net + sizes @ change


def _tightened(damping: float) -> float:
    if damping > HEAVY:
        return PLAIN
    return min(max(TIGHTEN * damping, float(damping**TIGHTEN_POWER)), HEAVIEST)


def is_held(replies: Answers) -> bool:
    """Say whether T holds any LA back, so that its reply shows no marginal value."""
    return any(each.held.any() for each in replies.values())


def unproven(books: list[Book], outcomes: Outcomes, replies: Answers) -> list[Book]:
    """Return the cleared books whose last replies leave it open that a lower price clears them."""
    totals = {book: book.totals(replies[book.carrier].quantity) for book in books}
    return [
        book
        for book, (demand, supply) in totals.items()
        if outcomes[book.carrier].status == "cleared" and supply > demand * (1 - SHORTFALL / 10)
    ]
