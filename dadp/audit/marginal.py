"""Nameless pieces of a group's supply, read from the summed response ∂y/∂λ of its iterations.

A variable with a flat cost that ends between its limits sets the price. The regularisation
is then all the curvature that it has, so its response is its range over a known constant, some
ten million times that of any curve. All figures here are in units of the market's scale.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from agents.blind.scaled import COUPLED, STATE_TIE
from dadp_io.arrays import Array
from protocol.blind import excerpts, sums
from protocol.blind.barrier import TIE, tie_range
from protocol.blind.messages import Begin
from protocol.terms import Carrier, Role

Product = tuple[Carrier, int]
Block = NDArray[np.intp]

FLAT = 1e4
"""A response that moves so many typical sizes for one price may be a flat cost's."""
CURVES = 100.0
"""What all sloping curves add to a response is taken to be under so many volumes for one price."""
LINKED = 1e-6
"""Two products are linked if their entry is at least this share of their own responses."""
SURE = 1e-3
"""The largest relative error with which a figure is still reported as exact."""
ROUGH = 0.02
"""And with which a store's power is still reported, to the digits that hold."""
SETTLED = 0.1
"""A response that the last iteration changed by more than this share may go on changing."""
SLOW = 30.0
"""An idle store that is all but free leaves a response so slowly that what is left of it may be so
many times the last change."""
HALF = 5e-3
"""A load this near to a half hides how many share it."""


class Piece(NamedTuple):
    """A nameless offer, store or plant that shows in a group's summed response."""

    kind: Literal["offer", "store", "ramp", "chp"]
    carrier: Carrier
    period: int
    size: float
    """MWh in a period: its upper limit less its lower. 0 for a sloping curve."""
    error: float
    """Relative, at most."""
    price: float | None = None
    """Its flat cost or value."""
    side: Role = "esp"
    tied: int | None = None
    """How many tie at that price and add up to the size, if the sums show it."""
    half_slope: float = 0.0
    """The m of a sloping curve."""


@dataclass
class Iterate:
    """A group's sums at one point of the method."""

    fields: dict[str, Array]
    """Of `respond`, and of the `predict` that followed."""
    prices: Array
    unit: float
    volume: float
    is_excerpt: bool = False
    """Whether the log has only `supply`, `centring` and the diagonal of the response."""

    def response(self) -> Array:
        """Return the summed response ∂y/∂λ as a full symmetric matrix."""
        count = len(self.prices)
        upper = np.zeros((count, count))
        upper[sums.triangle(count)] = self.fields["response"]
        return upper + np.triu(upper, 1).T


@dataclass
class Solve:
    """From a `begin` to the last `close`, or as far as it came."""

    begin: Begin
    products: list[Product]
    iterates: list[Iterate] = field(default_factory=list)
    closes: list[tuple[Array, dict[str, Array]]] = field(default_factory=list)
    """Each one's prices and sums."""

    @property
    def has_responses(self) -> bool:
        """Return False if the ETC was stopped before it logged the last responses whole."""
        return not any(each.is_excerpt for each in self.iterates[-excerpts.WHOLE :])


def pieces(solve: Solve) -> Iterator[Piece]:
    """Yield the offers, stores, ramps and CHP plants that a solve's last responses show."""
    if not solve.has_responses or len(solve.iterates) < 2:
        return
    study = _Study(solve)
    if not (np.isfinite(study.response).all() and np.isfinite(study.before).all()):
        return
    flat = np.flatnonzero(study.response.diagonal() * study.level >= FLAT)
    for block in _blocks(study.response, flat):
        yield from study.offers(block)
        if len(block) > 1:
            yield from study.stores(block)
    if solve.closes:
        yield from study.joint_moves()


def _blocks(response: Array, among: Block) -> Iterator[Block]:
    """The sets of products that entries off the diagonal link."""
    inner = response[np.ix_(among, among)]
    own = np.sqrt(inner.diagonal())
    linked = np.abs(inner) > LINKED * np.outer(own, own)
    if linked.sum() <= len(among):
        yield from among[:, None]
        return
    count, labels = connected_components(linked, directed=False)
    yield from (among[labels == label] for label in range(count))


class _Study:
    def __init__(self, solve: Solve) -> None:
        self.solve, self.last = solve, solve.iterates[-1]
        self.response, self.before = self.last.response(), solve.iterates[-2].response()
        self.prices = solve.closes[-1][0] if solve.closes else self.last.prices
        self.level = np.maximum(np.abs(self.prices), 1.0)
        self.background = CURVES * np.maximum(self.last.fields["gross"], 1.0) / self.level

    def _error(self, now: float, before: float, product: int) -> float:
        """The barrier's part of a response fades with the gap, so the last change bounds it."""
        fading = min(10 * self.last.unit / self.solve.iterates[-2].unit, 1.0)
        change = abs(before / now - 1)
        return float(change * (fading if change < SETTLED else 1) + self.background[product] / now)

    def _is_limited(self, size: float, coupled: bool) -> bool:
        """An unlimited variable shows only the range that the method gives it."""
        most = float(tie_range(np.array(math.inf), self.last.volume))
        return size < (1 - SURE) * most * (COUPLED if coupled else 1.0)

    def _piece(self, kind: str, product: int, size: float, error: float, **more: object) -> Piece:
        about = *self.solve.products[product], float(size) * self.solve.begin.size, float(error)
        return Piece(kind, *about, **more)  # type: ignore[arg-type]

    def offers(self, block: Block) -> Iterator[Piece]:
        """Yield the flat offers at each price of the block, in the periods that have it."""
        prices, left = self.prices[block], np.ones(len(block), dtype=bool)
        while left.any():
            same = left & (np.abs(prices - prices[left][0]) <= TIE * self.level[block])
            left &= ~same
            with suppress(np.linalg.LinAlgError):
                yield from self._offers_at(block, same)

    def _offers_at(self, block: Block, same: NDArray[np.bool_]) -> Iterator[Piece]:
        inner, products = np.ix_(block, block), block[same]
        own, before = (_without_stores(r[inner], same)[0] for r in (self.response, self.before))
        level = float(self.level[products[0]])
        sizes = np.where(own * level >= FLAT, own * TIE * level, 0.0)
        if not (sizes.any() and self._is_limited(sizes.max(), False)):
            return
        count = self._count(block, same, sizes) if self.solve.closes else None
        if count == 0 or (count is None and len(block) > 1):
            return
        for place in np.flatnonzero(sizes):
            product = products[place]
            error = self._error(own[place], before[place], product)
            if count == len(block) == 1:
                error = min(error, SURE)  # the count confirms the size, whatever else responds
            if error <= (SURE if count else SURE / 10):
                price = float(self.prices[product]) * self.solve.begin.price
                more = {"price": price, "side": self._side(products), "tied": count}
                yield self._piece("offer", product, sizes[place], error, **more)

    def _count(self, block: Block, same: NDArray[np.bool_], sizes: Array) -> int | None:
        """How many flat costs make up these sizes. 0 if that is no whole number, as with a slight
        slope or a store's own response. None at half load, where they cannot be counted.

        `untied` gives the share f of their range at which all of them run. To the `centring` of
        an earlier iteration each adds the same 1/f − 1/(1 − f), whatever its size.
        """
        inner, offered = np.ix_(block, block), np.flatnonzero(same)[sizes > 0]
        tie, inverse = TIE * self.level[block[offered]], np.linalg.inv(self.response[inner])
        count = None
        # Further back, a store's part is not yet taken out.
        first = -excerpts.WHOLE if len(block) > 1 else 0
        for iterate in reversed(self.solve.iterates[first:-1]):
            own, weights = _without_stores(iterate.response()[inner], same)
            grown = own[sizes > 0] * tie / sizes[sizes > 0]
            if "centring" not in iterate.fields or grown.min() < 0.01:
                break
            moved = iterate.fields["supply"] - self.last.fields["supply"]
            share = (
                0.5 + inverse[offered] @ (self.solve.closes[0][1]["untied"] + moved)[block] / tie
            )
            if np.abs(share - 0.5).max() < HALF:
                continue
            each = float(grown / tie @ (1 / share - 1 / (1 - share)))
            ties = float(weights @ iterate.fields["centring"][block] / iterate.unit / each)
            # Several are pro rata only once the barrier's part of their response is gone.
            several = same.all() and (ties > 1.5 or len(block) > 1) and grown.min() > 0.99
            slack = SURE + 10 * max(1 - grown.min(), 0.0) if several else SURE
            if 0 < share.min() <= share.max() < 1 and abs(ties - np.rint(ties)) <= slack:
                return max(round(ties), 0)
            count = 0
        return count

    def _side(self, products: Block) -> Role:
        """Whoever sets the price makes up for the ETC's small offer, when that is taken away."""
        if len(self.solve.closes) < 2:
            return "esp"
        (_, tied), (_, exact) = self.solve.closes[:2]
        bought, sold = (abs((tied[k] - exact[k])[products].sum()) for k in ("bought", "sold"))
        return "la" if bought > sold else "esp"

    def stores(self, block: Block) -> Iterator[Piece]:
        """Yield the stores that link the periods of a block.

        A store moves energy between periods, but makes none. So its response is singular, and any
        more than that is an offer that ties with it.
        """
        products = [self.solve.products[product] for product in block]
        now, before = (r[np.ix_(block, block)] for r in (self.response, self.before))
        if len({carrier for carrier, _ in products}) > 1 or np.triu(now, 1).max() > 0:
            return
        slack = self.background[block].max()
        if np.linalg.eigvalsh(now)[0] > slack:
            if np.ptp(self.prices[block]) > 10 * TIE * self.level[block].max():
                return
            now, before = (r - np.diag(r.sum(axis=1)) for r in (now, before))
        if len(block) == 2:
            # Its level's weak curvature is mixed in, once for each period in between.
            both, span = float(now.trace()), products[1][1] - products[0][1]
            error = STATE_TIE * span + SLOW * abs(before.trace() / both - 1) + slack / both
            if error <= ROUGH and self._is_limited(2 * both * TIE, True):
                yield self._piece("store", block[0], both * TIE, error)
        inner = range(1, len(block) - 1)
        owns = [_uncoupled(now, place) for place in inner]
        sizes = np.array([own.mean() for own in owns])
        for place, own, size in zip(inner, owns, sizes, strict=True):
            change = abs(_uncoupled(before, place).mean() / size - 1)
            # Another period with the same figure shows that the barrier's part is gone.
            repeated = (np.abs(sizes / size - 1) <= SURE / 10).sum() > 1 and change < SETTLED
            error = min(SLOW * change, SURE if repeated else 1.0) + (np.ptp(own) + slack) / size
            if size > 0 and error <= ROUGH and self._is_limited(size * TIE, True):
                yield self._piece("store", block[place], size * TIE, error)

    def joint_moves(self) -> Iterator[Piece]:
        """Yield the ramps and CHP plants that positive entries off the diagonal show.

        A ramp makes periods move as one, and a CHP plant its power and heat.
        """
        own = self.response.diagonal()
        entries = self.response - np.diag(own)
        entries[np.abs(entries) * np.sqrt(np.outer(self.level, self.level)) < 1 / FLAT] = 0.0
        if entries.max(initial=0.0) <= 0:
            return
        count, labels = connected_components(entries != 0, directed=False)
        for block in (np.flatnonzero(labels == label) for label in range(count)):
            inner = entries[np.ix_(block, block)][np.triu_indices(len(block), 1)]
            if len(block) < 2 or inner.min() <= 0:
                continue
            first, entry = block[0], float(inner[0])
            error = abs(self.before[first, block[1]] / entry - 1) + float(np.ptp(inner)) / entry
            products = [self.solve.products[product] for product in block]
            periods = [period for _, period in products]
            if error <= SURE and periods == list(range(periods[0], periods[0] + len(block))):
                yield from self._ramp(block, entry * len(block), error)
            elif error <= SURE and len(block) == 2 and periods[0] == periods[1]:
                yield from self._chp(block, entry, error)

    def _ramp(self, block: Block, own: float, error: float) -> Iterator[Piece]:
        scale, cost = self.solve.begin, float(self.prices[block].mean())
        size = own * TIE * max(abs(cost), 1.0)
        if size < FLAT * TIE:
            half_slope = scale.price / scale.size / own / 2
            yield self._piece("ramp", block[0], 0.0, error, half_slope=half_slope)
        elif self._is_limited(size, True):
            yield self._piece("ramp", block[0], size, error + 1e-6, price=cost * scale.price)

    def _chp(self, block: Block, entry: float, error: float) -> Iterator[Piece]:
        power, heat = self.response.diagonal()[block]
        cost = float(self.prices[block] @ [1.0, entry / power])
        size, error = power * TIE * max(abs(cost), 1.0), error + abs(entry**2 / power / heat - 1)
        if size >= FLAT * TIE and error <= SURE and self._is_limited(size, False):
            error += self.background[block[0]] / power
            yield self._piece("chp", block[0], size, error, price=cost * self.solve.begin.price)


def _without_stores(response: Array, same: NDArray[np.bool_]) -> tuple[Array, Array]:
    """The response of these products when their prices move as one, and the other prices follow so
    that no store's trade changes: a Schur complement. Also how far each price then moves."""
    inverse = np.linalg.inv(response)[:, same]
    own = np.linalg.solve(inverse[same], np.ones(same.sum()))
    return own, inverse @ own


def _uncoupled(response: Array, place: int) -> Array:
    """A store's response in one period, were its level not bound to the periods around it.

    The level is a chain, so for any i < j < k that is Rjj − Rij·Rjk/Rik, whatever the efficiencies
    and losses. Stores that are free in different periods make the pairs (i, k) disagree.
    """
    through = np.outer(response[:place, place], response[place, place + 1 :])
    return np.asarray(response[place, place] - through / response[:place, place + 1 :])
