"""Reading a small seller's quantity out of an offer in a large market.

An offer is ω·(X − s), so it carries s only to the rounding of X: 2e-5 MWh when X is 1e11. The
rounds that ask at one price have a tiny X and lose nothing. Supply rises with the price, so the
nearest two of them enclose the seller's last answer, and are that answer if it is at a limit.
"""

from typing import NamedTuple

import numpy as np

from etc_server.paper.book import Announcement, Vector

SMALL_SHARE = 1e-4
"""An offer for less than this share of X has fewer than ten good digits."""
OFFER_ERROR = 2 * float(np.finfo(float).eps)
"""Of X. Making an offer and reading it back round three times, each by at most half of eps."""


class Sharp(NamedTuple):
    """The replies to a round whose X blurred nothing."""

    price: float
    quantity: Vector


def read_closely(
    sent: Announcement, price: float, bids: Vector, sharp: list[Sharp], sellers: list[int]
) -> list[float]:
    """Return for each of these sellers the likeliest quantity among those that give its offer."""
    below = max((s for s in sharp if s.price <= price), key=lambda s: s.price, default=None)
    above = min((s for s in sharp if s.price >= price), key=lambda s: s.price, default=None)
    error, found = OFFER_ERROR * sent.demand, []
    for place in sellers:
        read = max(sent.demand - float(bids[place]) / sent.sell_price, 0.0)
        ends = [float(each.quantity[place]) for each in (below, above) if each]
        fitting = [end for end in ends if abs(end - read) <= error]
        low, high = (min(fitting), max(fitting)) if fitting else (read - error, read + error)
        found.append(_shortest(max(low, 0.0), high))
    return found


def _shortest(low: float, high: float) -> float:
    """Return the number with the fewest decimals from low to high."""
    middle, digits = (low + high) / 2, 0
    while not low <= round(middle, digits) <= high:
        digits += 1
    return round(middle, digits)
