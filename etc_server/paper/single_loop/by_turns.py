"""Tied carriers, one at a time: `BracketSearch` on one book while the other's signal is held.

With one signal held, each reply depends on the other alone, so a bracket holds again. Unlike
ADMM, it has no step size that must suit agents of every scale.
"""

from collections.abc import Generator

import numpy as np

from etc_server.paper.book import Book
from etc_server.paper.exchange import Answers, Exchange, Outcomes, Queries, Query
from etc_server.paper.single_loop.one_carrier import BracketSearch
from etc_server.paper.stopping import firm_signals, nonzero, price_scale, verdict
from protocol.terms import Rules

SWEEPS = 16
"""Turns for each book. Where the larger hardly feels the smaller, two or three are enough.
The rest are for a price that small agents set, because the huge ones cancel each other."""

Turn = Generator[Queries, Answers, tuple[Outcomes, Queries, Answers]]


def take_turns(
    large: Book, small: Book, rules: Rules, queries: Queries
) -> Generator[Queries, Answers, Outcomes | None]:
    """Clear a market in which one book dwarfs the other. None if the prices do not come to rest."""
    price = queries[small.carrier].price
    queries = queries | {small.carrier: Query(price, small.ask_at(price))}
    outcomes: Outcomes = {}
    misses: list[tuple[float, float]] = []
    for sweep in range(SWEEPS):
        outcomes, queries, replies = yield from _search(large, rules, outcomes, queries)
        found = queries[large.carrier].price
        if sweep:
            if _stands(small, rules, outcomes, queries, replies):
                return outcomes
            misses.append((price, found - price))
        # The small book's LAs take the large one's price as given.
        price = nonzero(_next_price(misses), rules) if misses else found
        level = queries | {large.carrier: Query(price, large.ask_at(price))}
        outcomes, queries, replies = yield from _search(small, rules, outcomes, level)
        if misses and abs(price - misses[-1][0]) <= rules.tolerance * price_scale(price, rules):
            # The price is at rest, and another search would only add its own rounding.
            target, steepest = replies[large.carrier].quantity, np.full(large.size, np.inf)
            sent = firm_signals(large, rules, price, target, steepest)
            trial = queries | {large.carrier: Query(price, sent)}
            replies = yield trial
            end = verdict(large, rules, price, sent, replies[large.carrier])
            if end and _stands(small, rules, outcomes, trial, replies):
                return outcomes | {large.carrier: end}
    return None


def _next_price(misses: list[tuple[float, float]]) -> float:
    """Return the next price to assume, from those assumed and how far above each the search ended.

    A dearer price idles pumps, which makes it cheaper, so the price found would overshoot. Once
    misses lie on both sides, a secant between the nearest two takes its place.
    """
    low = max((each for each in misses if each[1] > 0), default=None)
    high = min((each for each in misses if each[1] <= 0), default=None)
    if not (low and high):
        return sum(misses[-1])
    stale = (misses[-1][1] > 0) == (misses[-2][1] > 0)  # one end stands still, so bisect
    part = 0.5 if stale else low[1] / (low[1] - high[1])
    return low[0] + part * (high[0] - low[0])


def lower_prices(
    books: list[Book], rules: Rules, doubtful: list[Book], outcomes: Outcomes, queries: Queries
) -> Exchange:
    """From an equilibrium, search some books again alone, for the lowest price that clears.

    If the other book does not stay cleared, the equilibrium is put back.
    """
    for book in doubtful:
        found, trial, replies = yield from _search(book, rules, outcomes, queries)
        others = (other for other in books if other is not book)
        if all(_stands(b, rules, found, trial, replies) for b in others):
            outcomes, queries = found, trial
        else:
            yield queries
    return outcomes


def _search(book: Book, rules: Rules, outcomes: Outcomes, queries: Queries) -> Turn:
    """Clear one book from its last price, and return the ends with the round that showed them."""
    search = BracketSearch(book, rules, queries[book.carrier].price).run()
    trial = queries | {book.carrier: next(search)}
    while True:
        replies = yield trial
        try:
            trial = trial | {book.carrier: search.send(replies[book.carrier])}
        except StopIteration as done:
            return outcomes | {book.carrier: done.value}, trial, replies


def _stands(
    book: Book, rules: Rules, outcomes: Outcomes, queries: Queries, replies: Answers
) -> bool:
    """Say whether a book still ends as `outcomes` has it."""
    now = verdict(book, rules, *queries[book.carrier], replies[book.carrier])
    return now is not None and now.status == outcomes[book.carrier].status
