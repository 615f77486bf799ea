"""One carrier's order book: who is in it, what a round announces, and how bids are read back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.terms import MAX_QUANTITY, Carrier, Role, Status

Vector = NDArray[np.float64]

MIN_SELLERS = 3
"""The supply game needs J > 2, so a shorter side is padded with sellers of zero supply."""
MAX_SHARE = 0.9
"""An LA's weight vanishes as its share nears 1, so a virtual buyer takes the rest above this."""
OPEN_TOTAL = 1e3 * MAX_QUANTITY
"""A T that holds no LA back."""
SMALL_TOTAL = 1e-6
"""An X that blurs no offer: an offer carries its quantity only to the rounding of X."""
ROUNDING = 8 * float(np.finfo(float).eps)
"""The relative error that a quantity gathers on its way into a bid and back."""
LEAST_SLOPE = 1e-12
"""The share of the weights' own bend that a level signal keeps, so that its slope still has the
right sign after the agent's rounding."""
AT_POLE = 1e-8
"""An LA that asks for all of T but this share is held back by T, not by its value."""


class Place(NamedTuple):
    """Where a round stands in its algorithm. It is for the trace, and is not sent."""

    stage: str
    side: Role | None = None
    """Who is asked, if only one side is."""
    atc: int | None = None
    """The pass of Algorithm 3's outer loop, from 1."""
    weighting: int | None = None
    """Within that and for this side, the pass of weight control."""
    admm: int | None = None
    """Within that, the pass of ADMM."""


STEP, PROBE = Place("step"), Place("probe")


@dataclass(frozen=True)
class Announcement:
    """A round's signals in one book, one entry per agent, in the paper's units."""

    target: Vector
    """z or x."""
    weight: Vector
    """p or q."""
    penalty: Vector
    """ρ."""
    buy_price: float
    """μ."""
    sell_price: float
    """ω."""
    supply: float
    """T, told to the LAs."""
    demand: float
    """X, told to the ESPs."""
    asked: slice
    """Who gets the signal: the book, or one side of it."""
    binding: bool = False
    """Whether the totals and weights are the true ones, so that the replies can be awarded."""
    place: Place = STEP


class Replies(NamedTuple):
    """A round's bids in one book, read back."""

    quantity: Vector
    """d or s."""
    marginal: Vector
    """E(d) or R(s): the marginal price that the agent accepted."""
    held: NDArray[np.bool_]
    """LAs whose minimum does not fit under T. Their answer says nothing of their marginal value."""


class Outcome(NamedTuple):
    """How one book ends."""

    status: Status
    price: float | None = None


class Book:
    """The agents of one carrier in one auction, LAs first."""

    def __init__(self, carrier: Carrier, las: list[str], esps: list[str]) -> None:
        self.carrier = carrier
        self.names = [*las, *esps]
        self.size = len(self.names)
        self.las = slice(0, len(las))
        self.esps = slice(len(las), self.size)
        self.everyone = slice(0, self.size)
        self.sellers = max(len(esps), MIN_SELLERS)
        """J."""
        self.sign: Vector = np.repeat([-1.0, 1.0], [len(las), len(esps)])
        """Turns quantities into net supply."""

    @property
    def two_sided(self) -> bool:
        """Say whether it has both an LA and an ESP."""
        return 0 < self.las.stop < self.size

    def by_side(self, la: float, esp: float) -> Vector:
        """Return a vector with one value for all LAs, and another for all ESPs."""
        values = np.empty(self.size)
        values[self.las], values[self.esps] = la, esp
        return values

    def totals(self, quantity: Vector) -> tuple[float, float]:
        """Return the sums over the LAs and over the ESPs: demand and supply."""
        return float(quantity[self.las].sum()), float(quantity[self.esps].sum())

    def true_totals(self, target: Vector) -> tuple[float, float]:
        """Return T and X for these targets. With nothing to trade, any positive number serves."""
        demand, supply = self.totals(target)
        fallback = max(demand, supply) or 1.0
        largest = float(target[self.las].max())
        return max(demand, largest / MAX_SHARE) or fallback, supply or fallback

    def poles(self, supply: float, demand: float) -> Vector:
        """Return T for an LA and −K = −(J − 2)·X for an ESP, so that one formula serves both."""
        return self.by_side(supply, -(self.sellers - 2) * demand)

    def announce(
        self, price: float, target: Vector, slope: Vector, totals: tuple[float, float] | None = None
    ) -> Announcement:
        """Return signals whose marginal price is `price` at each target, with this slope there.

        The weights are the optimal ones of (27) and (28). They bend the marginal price by
        themselves, and the penalty makes up the difference, so it can be negative.
        """
        supply, demand = totals or self.true_totals(target)
        poles = self.poles(supply, demand)
        share = 1 - target / poles
        la_sum, esp_sum = self.totals(share)
        sums = self.by_side(la_sum, esp_sum)
        bend = price / (poles - target)
        slope = np.maximum(slope, LEAST_SLOPE * np.abs(bend))
        penalty = (slope + self.sign * bend) * sums
        prices = price * la_sum, price * esp_sum
        return Announcement(
            target, share / sums, penalty, *prices, supply, demand, self.everyone, totals is None
        )

    def ask_at(self, price: float) -> Announcement:
        """Return signals with a level marginal price, which each agent answers as a price taker."""
        zeros = np.zeros(self.size)
        sent = self.announce(price, zeros, zeros, (OPEN_TOTAL, SMALL_TOTAL))
        return replace(sent, place=PROBE)

    def read(self, sent: Announcement, bids: Vector) -> Replies:
        """Invert (10) and (5). An agent that was not asked has the bid NaN, and gets NaN."""
        quantity = bids / self.by_side(sent.buy_price, -sent.sell_price)
        quantity[self.esps] += sent.demand
        # Undo the rounding of a bid where the intended quantity is plain.
        rounding = ROUNDING * (quantity + self.by_side(0.0, sent.demand))
        quantity = np.where(np.abs(quantity - sent.target) <= rounding, sent.target, quantity)
        quantity[quantity <= rounding] = 0.0
        shadow = self.by_side(sent.buy_price, sent.sell_price)
        penalised = shadow - self.sign * sent.penalty * (quantity - sent.target)
        room = np.maximum(1 - quantity / self.poles(sent.supply, sent.demand), ROUNDING)
        return Replies(quantity, sent.weight * penalised / room, room < AT_POLE)
