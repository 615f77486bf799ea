"""When a round's replies are an equilibrium."""

import math
from typing import NamedTuple

import numpy as np

from etc_server.paper.book import ROUNDING, Announcement, Book, Outcome, Replies, Vector
from protocol.terms import Rules

BALANCE = 1e-7
"""Demand and supply agree at least this closely, however loose the market's tolerance."""
ZERO_BAND = 10
"""A price within so many of `nil_price` is 0."""
HIDDEN_ERROR = 1e-8
"""The relative error in a marginal price that an offer's rounding may hide: a tenth of the
default tolerance."""


class Residuals(NamedTuple):
    """How far replies are from an equilibrium, all relative."""

    balance: float
    """Supply less demand, over the volume."""
    price: float
    """The largest distance of an agent's marginal price from the market's."""
    target: float
    """The largest distance of a reply from its target, over the volume."""


def nil_price(rules: Rules) -> float:
    """Return the tiny price that stands for 0, which itself would make bids unreadable."""
    return 1e-16 * min(rules.price_cap - rules.price_floor, 1e4)


def nonzero(price: float, rules: Rules) -> float:
    """Return the price, moved away from 0 as far as `nil_price` if it is nearer."""
    return math.copysign(max(abs(price), nil_price(rules)), price)


def price_scale(price: float, rules: Rules) -> float:
    """Return what price errors are measured against, also at a price of 0."""
    return max(abs(price), 1e8 * nil_price(rules))


def firm_signals(
    book: Book, rules: Rules, price: float, target: Vector, slope: Vector
) -> Announcement:
    """Return signals with the true totals and weights, which can therefore end the auction.

    The slope is capped, or the rounding of an offer could hide an error in its marginal price.
    """
    steepest = HIDDEN_ERROR * price_scale(price, rules) / (ROUNDING * (target.sum() or 1.0))
    return book.announce(price, target, np.minimum(slope, steepest))


def residuals(
    book: Book, rules: Rules, price: float, sent: Announcement, replies: Replies
) -> Residuals:
    """Return how far a round's replies are from an equilibrium at this price."""
    demand, supply = book.totals(replies.quantity)
    volume = max(demand, supply) or max(book.totals(sent.target)) or 1.0
    return Residuals(
        (supply - demand) / volume,
        float(np.abs(replies.marginal - price).max()) / price_scale(price, rules),
        float(np.abs(replies.quantity - sent.target).max()) / volume,
    )


def verdict(
    book: Book, rules: Rules, price: float, sent: Announcement, replies: Replies
) -> Outcome | None:
    """Apply the stopping rule to a round that announced the true totals. None means go on."""
    left = residuals(book, rules, price, sent, replies)
    if left.price > rules.tolerance:
        return None
    if not replies.quantity.any():
        return Outcome("no_trade")
    if left.target > rules.tolerance:
        return None
    if abs(left.balance) <= min(rules.tolerance, BALANCE):
        price = 0.0 if abs(price) <= ZERO_BAND * nil_price(rules) else price
        return Outcome("cleared", min(max(price, rules.price_floor), rules.price_cap))
    if left.balance < 0 and price >= rules.price_cap - nil_price(rules):
        return Outcome("shortage", rules.price_cap)
    if left.balance > 0 and price <= rules.price_floor + nil_price(rules):
        return Outcome("surplus", rules.price_floor)
    return None
