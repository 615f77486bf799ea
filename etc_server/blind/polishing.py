"""The polishing step that ends a solve: one whole affine step, onto the bounds that are active.

It also drops the two terms that only served to choose among optima, which are the ETC's offer and
the primal regularisation. Where costs all but tie, that can overstep a limit, and the
regularisation then stays, or both do.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dadp_io.arrays import Array
from etc_server.blind.asking import Ask, Sums
from etc_server.blind.mehrotra import Mehrotra
from etc_server.blind.ranges import Flags
from etc_server.blind.tolerances import (
    FADING,
    FULL,
    LEAST_VOLUME,
    NIL,
    OWN_USE,
    STEADY,
    SURPLUS,
    THROWN,
    TRAVELLING,
    UNCERTAIN,
)
from protocol.blind import messages as b
from protocol.blind.sums import Scale


class Optimum(NamedTuple):
    """The end of a solve, in units of its `scale`."""

    scale: Scale
    prices: Array
    flows: Array
    """All of the network's variables."""
    worth: Array
    """What one more of each would gain."""
    sums: Sums
    """Of the `close` exchange."""
    bought: Array
    sold: Array
    """In each row, by agents and the retailer."""
    volumes: Array
    """Of each product: the larger of the two, as lines with losses take more than buyers get."""
    exact: bool
    """Whether the offer and the primal regularisation are gone."""
    fading: Flags
    """For each product, whether its volume is only rounding, or on its way to 0, as where two
    curves touch."""
    chosen: Flags
    """For each row, whether a range of prices clears it."""
    near_zero: Flags
    """And whether the price was then drawn to 0, and not to the lowest."""
    net: Array
    """By how much each row misses its balance."""
    imbalance: float
    """The largest of those, as a share of the largest volume."""
    error: float
    """The same with what agents overstepped their own rows by, and with room for their own use."""
    reduced: bool = False
    """Whether the solve ended at reduced accuracy."""


def polish(method: Mehrotra) -> Generator[Ask, Sums, Optimum]:
    """Take the purest step that balances, or else the one that leaves both terms in."""
    if method.iterations[-1].price > TRAVELLING:
        method.hold_prices()
    choice, balance = method.choice, method.balance
    excess = method.excess() + choice.doubling_offer(balance.prices, method.price_step)
    tied = yield from _whole_step(method, excess + choice.offer, exact=False)

    # The offer's slope is part of the factored system, so this cancels it at the new prices.
    cancelling = choice.slope * (balance.prices - tied.prices)
    untied = method.network.by_row(tied.sums["untied"])
    exact = yield from _whole_step(method, excess + untied + cancelling, True, tied)
    if exact.error <= FULL.balance and _balances(exact, tied):
        return exact

    without_offer = yield from _whole_step(method, excess + cancelling, False, tied)
    if _balances(without_offer, tied):
        return without_offer

    return (yield from _whole_step(method, excess + choice.offer, exact=False))


def _balances(found: Optimum, tied: Optimum) -> bool:
    """Say whether it balances, no worse than the step that leaves the offer in and at about the
    same prices. Where next to nothing responds, the step can throw a price far past its range."""
    if (np.abs(found.prices - tied.prices) > THROWN * np.maximum(np.abs(tied.prices), 1.0)).any():
        return False
    is_no_worse = found.imbalance <= SURPLUS or tied.imbalance > STEADY * SURPLUS
    return found.error <= SURPLUS and is_no_worse


def _whole_step(
    method: Mehrotra, excess: Array, exact: bool, earlier: Optimum | None = None
) -> Generator[Ask, Sums, Optimum]:
    """Have everyone take a whole step that removes this excess supply, and return where it ends.

    `earlier` is another such step from the same iterate.
    """
    network, balance, choice = method.network, method.balance, method.choice
    price_step = balance.direction(excess, balance.tie_gradient if exact else 0.0)
    end = yield Ask(b.Close, price_step, (exact,))
    prices, flows, worth = balance.polished(np.where(choice.chosen, NIL * method.rounding, 0.0))
    net = network.by_row(end["sold"] - end["bought"]) - network.leaving @ flows
    retail = network.retail_supply(flows)
    bought = network.by_row(end["bought"]) + np.maximum(-retail, 0.0)
    sold = network.by_row(end["sold"]) + np.maximum(retail, 0.0)
    after = np.maximum(np.bincount(network.products, bought), np.bincount(network.products, sold))
    off, largest = float(np.abs(net).max()), float(after.max())

    # A real volume is the same however it is estimated, and buyers get what sellers give.
    discrepancies = [after - method.volumes(), np.bincount(network.products, net)]
    if earlier:
        discrepancies.append(after - earlier.volumes)
    is_small = after < FADING * max(float(method.bought().sum()) + OWN_USE, 1.0)
    return Optimum(
        *(method.scale, prices, flows, worth, end, bought, sold, after, exact),
        fading=is_small & (np.abs(discrepancies).max(axis=0) > UNCERTAIN * after),
        chosen=choice.chosen,
        near_zero=choice.slope > 0,
        net=net,
        imbalance=off / max(largest, LEAST_VOLUME),
        error=(off + float(end["clipped"].sum())) / (largest + OWN_USE),
    )
