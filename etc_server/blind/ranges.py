"""Choosing one set of prices where a range of them clears, which is a degenerate optimum.

The rule takes the prices nearest to 0, by least squares weighted with the volumes. Only a range
within one product that reaches down to a negative bid takes that bid, so that such a range always
gives its lowest price unless that is the floor.

Nobody knows the range, so the ETC steers by a small offer of its own in each row, which perturbs
the dual objective: a fixed offer weighs the price, and one that grows with the price its square.
A first solve has the fixed offer. That settles a range of one price, and shows any others. Those
take a second solve, with the growing offer. Neither depends on the way to the optimum, so every
run ends at the same prices.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dadp_io.arrays import Array
from etc_server.blind.balance import Balance
from etc_server.blind.tolerances import DUST, FULL, NIL, STEADY, SURPLUS
from etc_server.grid.network import Network
from protocol.blind.sums import triangle

Flags = NDArray[np.bool_]

STRONG = 1e-4
"""In a second solve, the offer is this share of a row's volume until the prices stand. A plant that
ties two products responds so strongly to one mix of their prices that rounding would hide the usual
`SURPLUS` from the other."""
LEADING, STRONGEST = 10.0, 1e-2
"""Early in that solve the share is so many times the gap, up to the second of these. The barrier
then never takes prices to the middle of their range, from where, beside a large store, rounding
would let them only crawl back."""
LATE = 1e-3
"""The gap from which the offer follows the volumes all the same, as it then begins to count."""
UNBOUGHT = 0.1
"""The weight of a node without buyers, as a share of the mean. Below 1, so that all such nodes
together cannot outweigh the buyers. Their offer grows with the price in the first solve too."""
FEW_BUYERS = 1e-3
"""A row counts as one without buyers as its volume falls from this share of that mean to 0."""
IDLE = 1e-3
"""The least volume that a network counts as having. Without trade, its lines still have prices."""
SWAYED = 1e-4
"""A price is one of a range if the offer moves it by this share in some iteration. Where a curve
sets it, the offer moves it by about `SURPLUS`."""
TELLING = 1e-6
"""The gap below which that counts. Above it, a load that nearly fills a plant looks the same."""
STRAYED = 1e-5
"""A held price has strayed if it is this share away from where it was to stay."""
NEAR_ZERO, HALVING = 0.1, 0.03
"""A range may end at 0 itself, and each step then only halves the price. One that is below the
first of these, and of which a step leaves half within the second, is on its way there."""
COUPLED = 1e-3
"""Of a product's response to its own price: the least response to others that ties it to them."""


def is_traded(amounts: Array) -> Flags:
    """Say for each amount whether it is more than dust beside the largest."""
    return amounts > DUST * max(float(amounts.max(initial=0.0)), 1.0)


def coupled(response: Array, products: int) -> Flags:
    """Say for each product whether its supply moves with the price of another."""
    matrix = np.zeros((products, products))
    matrix[triangle(products)] = np.abs(response).sum(axis=0)
    own = matrix.diagonal()
    return np.asarray(matrix.sum(axis=0) + matrix.sum(axis=1) - 2 * own > COUPLED * own)


def floored(prices: Array, floor: float, chosen: Flags, bought: Array, spilt: Array) -> Flags:
    """Say for each row whether only the offer has taken its price down to a negative floor."""
    at_floor = np.abs(prices - floor) <= 10 * SURPLUS * max(-floor, 1)
    below_floor = chosen & (prices < floor)
    only_the_offer_is_spilt = spilt <= 2 * STEADY * SURPLUS * bought
    return (at_floor | below_floor) & only_the_offer_is_spilt & is_traded(bought) & (floor < 0)


def steady(held: Array, now: Array) -> Array:
    """Keep each held figure, unless the present one is off by more than `STEADY`."""
    return np.where((now > held * STEADY) | (now < held / STEADY), now, held)


class Choice:
    """The ETC's offer during one solve. All is by balance row, in units of the market's scale."""

    def __init__(self, network: Network, drawn: Flags | None = None) -> None:
        """`drawn` has the rows that a second solve draws towards 0."""
        self.products, nothing = network.products, np.zeros(network.size)
        self.counts = np.bincount(self.products)
        self.drawn = nothing > 0 if drawn is None else drawn
        self.strong = drawn is not None
        """Whether the offer is still too large to end with."""
        self.offer = self.slope = nothing
        """What the ETC supplies at the present prices, and its derivative in each price."""
        self.aim = nothing
        """The price towards which a drawn row is held: 0, until `weaken` moves it."""
        self.volumes = self.unbought = nothing
        """The offer's weights: what is bought, and what stands in for that where nothing is."""
        self.sensitivity = self.most_sensitivity = self._early_sensitivity = nothing
        """How far the offer moves each price: now, at most below the gap `TELLING`, and above."""
        self.late, self._gap = False, math.inf
        # Uneven, or the offer would not move prices along a range that costs buyers the same.
        self.uneven = np.random.default_rng(0).uniform(0.5, 1.5, network.size)

    def update(self, bought: Array, prices: Array, gap: float) -> None:
        """Set `offer`, and its `slope` in the price, for an iterate with this relative gap."""
        self.late, self._gap = self.late or gap < LATE, gap
        self.volumes = volumes = bought if self.late else steady(self.volumes, bought)
        totals = np.maximum(np.bincount(self.products, volumes), IDLE * (self.counts > 1))
        mean = (totals / self.counts)[self.products]
        self.unbought = UNBOUGHT * np.maximum(mean - volumes / FEW_BUYERS, 0.0)
        # Slopes are over the highest price, so that the offer stays small at any.
        levels = np.ones(len(self.counts))
        np.maximum.at(levels, self.products, np.abs(prices))
        weak = SURPLUS * self.unbought / levels[self.products]
        weight = (volumes + self.unbought) / np.abs(prices[self.drawn]).max(initial=1.0)
        strength = min(max(LEADING * gap, STRONG), STRONGEST) if self.strong else STRONG
        self.slope = np.where(self.drawn, strength * weight, weak)
        at_aim = SURPLUS * np.where(self.drawn, weight * self.aim, volumes)
        self.offer = at_aim + self.slope * (prices - self.aim)

    def weaken(self, prices: Array, step: Array) -> None:
        """Hold the prices where the strong offer has brought them, and go on with the usual one."""
        self.aim = (prices + step) * (self.drawn & ~self.vanishing(prices, step))
        self.strong = False

    def strayed(self, prices: Array) -> Flags:
        """Say for each drawn row whether its price has left the place where it was to be held."""
        away = np.abs(prices - self.aim) > STRAYED * np.maximum(np.abs(self.aim), 1.0)
        return np.asarray(self.drawn & away)

    def near_fits(self, prices: Array, net: Array) -> Flags:
        """Say for each row whether it balances only by the offer that holds its price. It then
        has no range, but lacks a little more than an exact fit would."""
        holding = np.abs(self.slope * (prices - self.aim))
        rounding = SURPLUS * (self.volumes + self.unbought)
        return np.asarray(self.strayed(prices) & (np.abs(net) > np.maximum(holding / 2, rounding)))

    def hold(self, prices: Array) -> None:
        """Make the offer resist any further move of the prices."""
        levels = np.maximum(np.abs(prices), 1.0)
        self.slope = self.slope + STRONG * (self.volumes + self.unbought) / levels

    def watch(self, balance: Balance) -> None:
        """Note how far the offer moves each price, once the system is factored."""
        if self.late:
            size = np.where(self.drawn, STRONG, SURPLUS) * (self.volumes + self.unbought)
            moved = np.abs(balance.sensitivity(size * self.uneven))
            self.sensitivity = moved / np.sqrt(np.maximum(np.abs(balance.prices), 1.0))
            if self._gap < TELLING:
                self.most_sensitivity = np.maximum(self.most_sensitivity, self.sensitivity)
            else:
                self._early_sensitivity = np.maximum(self._early_sensitivity, self.sensitivity)

    def heed_early_signs(self) -> None:
        """Count all iterations, in a solve at whose end rounding may have hidden the offer."""
        self.most_sensitivity = np.maximum(self.most_sensitivity, self._early_sensitivity)

    @property
    def chosen(self) -> Flags:
        """Say for each row whether the offer has decided its price."""
        return np.asarray(self.most_sensitivity > SWAYED)

    def vanishing(self, prices: Array, step: Array) -> Flags:
        """Say for each row whether this affine step takes it on towards a price of exactly 0."""
        near = (self.slope > 0) & (self.aim == 0) & (np.abs(prices) < NEAR_ZERO)
        near &= self.sensitivity > np.where(self.drawn, STRONG / SURPLUS, 1) * SWAYED
        return np.asarray(near & (np.abs(prices + step) < (0.5 + HALVING) * np.abs(prices)))

    def moves(self, bought: Array, prices: Array, step: Array) -> Array:
        """Return how far this affine step moves each price, or 0 where nobody needs the price."""
        needed = is_traded(bought) | self.drawn | (self.chosen & (self.unbought > 0))
        moves = np.where(needed, np.abs(step), 0.0)
        # Polishing all but ends a price that is on its way to 0, so it need only be small.
        moves[self.vanishing(prices, step)] *= FULL.price / NIL
        return moves

    def doubling_offer(self, prices: Array, step: Array) -> Array:
        """Return an offer that doubles the last step where that would only halve a price."""
        halving = np.abs(prices + step) > (0.5 - HALVING) * np.abs(prices)
        return np.asarray(self.offer * (halving & self.vanishing(prices, step)))

    def to_draw(self, prices: Array, floored: Flags, coupled: Flags, settled: bool) -> Flags | None:
        """Return the rows for a second solve, or None if the first is enough.

        `floored` has the rows that only the floor stops, `coupled` the products whose price moves
        with another's, and `settled` says whether the prices had come to rest.
        """
        lowest = (prices < 0) & ~floored & ~coupled[self.products] & (self.unbought == 0)
        rows = floored | (self.chosen & ~lowest)
        paid = rows & (self.unbought == 0) & (self.volumes > 0)
        several = paid.any() and rows.sum() > 1
        is_still_moving = rows.any() and not settled
        return rows if floored.any() or several or is_still_moving else None
