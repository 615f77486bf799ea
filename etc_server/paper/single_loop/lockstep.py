"""The top of `single-loop`: each carrier by itself, until a reply shows them tied."""

import numpy as np

from etc_server.paper.book import ROUNDING, Book, Replies
from etc_server.paper.exchange import Answers, Exchange, Outcomes, Queries
from etc_server.paper.single_loop.by_turns import lower_prices, take_turns
from etc_server.paper.single_loop.one_carrier import DUST, BracketSearch
from etc_server.paper.single_loop.tied_carriers import STRAIGHT, End, TiedSearch, is_held, unproven
from etc_server.paper.stopping import BALANCE
from protocol.terms import Carrier, Rules

MAX_ROUNDS = 1000
APART = 30
"""Rounds after which books that share LAs are taken to be tied, even with no sign of it."""
LOOK_BACK = 3
"""Earlier rounds that a reply is compared with. It is also all that `TiedSteps` can use."""
WRONG_WAY = 1e-7
"""A marginal price that moves against its quantity by more than this share is not rounding."""
DRIFT = 0.01
"""The share of the tolerance by which replies to a repeated signal may move. It is well below 1,
so that a book that has finished still passes the stopping rule."""


def clear(books: list[Book], rules: Rules, last_prices: dict[Carrier, float]) -> Exchange:
    """Search each book's price in lockstep, and both together if a reply shows them tied."""
    searches = {b.carrier: BracketSearch(b, rules, last_prices.get(b.carrier)).run() for b in books}
    queries = {carrier: next(search) for carrier, search in searches.items()}
    outcomes: Outcomes = {}
    shared = len(books) == 2 and not set(books[0].names[books[0].las]).isdisjoint(books[1].names)
    history: list[Answers] = []
    rounds = 0
    while True:
        replies = yield dict(queries)
        if shared:
            rounds, history = rounds + 1, [*history[-LOOK_BACK:], replies]
            if (
                rounds > APART
                or is_held(replies)
                or any(_tied(b, rules, history, b.carrier in outcomes) for b in books)
            ):
                break
        for carrier, search in searches.items():
            if carrier not in outcomes:  # a finished book repeats its last signal
                try:
                    queries[carrier] = search.send(replies[carrier])
                except StopIteration as done:
                    outcomes[carrier] = done.value
        # "The curves only touch" rests on earlier rounds, when the other price was different.
        if shared and any(
            end.status == "no_trade" and replies[c].quantity.any() for c, end in outcomes.items()
        ):
            break
        if len(outcomes) == len(books):
            return outcomes

    return (yield from _clear_tied(books, rules, history, queries))


def _clear_tied(
    books: list[Book], rules: Rules, history: list[Answers], queries: Queries
) -> Exchange:
    """Search both prices together, from the last signals and the replies so far."""
    prices = np.array([queries[book.carrier].price for book in books])
    tied = TiedSearch(books, rules, history)
    end = yield from tied.accelerated(prices)
    if _is_drowned(history, end):
        small, large = sorted(books, key=lambda book: tied.volume[books.index(book)])
        if found := (yield from take_turns(large, small, rules, queries)):
            return found
        end = None
    outcomes, queries, replies = end or (yield from tied.plain())
    doubtful = unproven(books, outcomes, replies)
    return (yield from lower_prices(books, rules, doubtful, outcomes, queries))


def _is_drowned(history: list[Answers], end: End | None) -> bool:
    """Say whether ADMM failed, or overlooked a trade, because its scale is the largest agent's.

    This is asked only afterwards, so that logs in which ADMM did succeed can still be replayed.
    """
    peaks = np.concatenate(
        [np.max([replies[c].quantity for replies in history], axis=0) for c in history[-1]]
    )
    largest, smallest = peaks.max(), peaks.min(where=peaks > 0, initial=np.inf)
    if end:
        outcomes, _, replies = end
        idle = (replies[c].quantity.sum() for c in outcomes if outcomes[c].status == "no_trade")
        if max(idle, default=0.0) <= DUST * smallest:
            return False
        largest = max(each.quantity.max() for each in replies.values())
    return bool(STRAIGHT * ROUNDING * largest > BALANCE * smallest)


def _tied(book: Book, rules: Rules, history: list[Answers], repeated: bool) -> bool:
    """Say whether an LA's quantity went against this book's signal, or moved though it did not."""
    *earlier, now = (replies[book.carrier] for replies in history)
    noise = rules.tolerance * now.quantity[book.las].sum()

    def against(past: Replies) -> bool:
        moved = (now.quantity - past.quantity)[book.las]
        rise = np.sign(moved) * (now.marginal - past.marginal)[book.las]
        return bool(
            ((np.abs(moved) > noise) & (rise > WRONG_WAY * np.abs(now.marginal[book.las]))).any()
        )

    if repeated:
        return bool(np.abs(now.quantity - earlier[-1].quantity).sum() > DRIFT * noise)
    return any(map(against, earlier))
