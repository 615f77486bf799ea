"""The community rule: what a period costs a member, and how the members share what is left.

With net import m, award a, the retailer's `price` R and `feed_in` F, in each period:

    π          R if all meters together import, else F
    g          the price in the member's zone, less that at the retailer's node held within F and R
    imbalance  (π + g)·(m − a)
    retail     R·m if m > 0, else F·m
    ceiling    retail + max(g·(m − a), 0)

`zones` widens that range where a price outside it shows no limit.
Alahmed and Tong (arXiv 2306.13677) price a community in a like way.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dadp_io.arrays import Array
from protocol.terms import MICRO

CENT = MICRO // 100
_ROUNDING = 1e-12
"""Of all readings of a period: a net import below this share is an error of adding them up."""


def in_cents(millionths: int) -> int:
    """Round to the cent, half away from zero."""
    return (abs(millionths) + CENT // 2) // CENT * (1 if millionths > 0 else -1)


def net_import(imports: Iterable[Array], count: int) -> Array:
    """Add up the parties' net imports in each of so many periods."""
    net, size = np.zeros(count), np.zeros(count)
    for each in imports:
        net += each
        size += np.abs(each)
    return np.where(np.abs(net) > _ROUNDING * size, net, 0.0)


def retail_price(imports: Array, price: Array, feed_in: Array) -> Array:
    """Return the retailer's price for these net imports. For the community's, that is π."""
    return np.where(imports > 0, price, feed_in)


def grid_price(in_zone: Array, at_retailer: Array, price: Array, feed_in: Array) -> Array:
    """Return g, which is 0 in a period in which either place has no price."""
    return np.nan_to_num(in_zone - np.clip(at_retailer, feed_in, price))


class Claim(NamedTuple):
    """A member's sums over the span of its invoice, with money in millionths."""

    cost: int
    """Its energy and its imbalance."""
    ceiling: int
    volume: float
    """Σ|m|."""


class Shares(NamedTuple):
    """How the members share what is due."""

    paid: list[int]
    """By each member, in cents."""
    uncovered: int
    """What they pay less than is due, in millionths. It is below 0 if nobody takes a surplus."""


def share(claims: Sequence[Claim], due: int, due_in_cents: int) -> Shares:
    """Return what each member pays, so that together they pay what is due.

    Whoever is above its ceiling is brought down to it. A surplus then goes back in proportion to
    Σ|m|, and a shortfall is made up in proportion to what each saves against its ceiling. The sum
    that is due is also given as the rounded invoices of all other parties leave it.
    """
    costs, ceilings, volumes = np.array(claims, dtype=float).reshape(-1, 3).T
    paid = np.minimum(costs, ceilings)
    savings, short = ceilings - paid, due - paid.sum()
    if short < 0 and volumes.any():
        paid += short * volumes / volumes.sum()
    elif short > 0 and savings.any():
        paid += savings * min(short / savings.sum(), 1.0)
    uncovered = round(due - paid.sum())
    highest = np.array([in_cents(claim.ceiling) for claim in claims], dtype=np.int64)
    whole = due_in_cents - in_cents(uncovered)
    return Shares(_apportioned(paid / CENT, highest, volumes > 0, whole), uncovered)


def _apportioned(
    exact: Array, highest: np.ndarray, takes_part: np.ndarray, whole: int
) -> list[int]:
    """Round each sum so that together they make `whole`, by the method of largest remainders.

    Nobody's goes above its `highest`, so the last cents may stay unpaid.
    """
    rounded = np.minimum(np.rint(exact).astype(np.int64), highest)
    while left := whole - int(rounded.sum()):
        step = 1 if left > 0 else -1
        able = np.flatnonzero(takes_part & (rounded + step <= highest))
        if not len(able):
            break
        nearest_first = able[np.argsort(step * (rounded - exact)[able], kind="stable")]
        rounded[nearest_first[: abs(left)]] += step
    return [int(each) for each in rounded]
