"""What the sums of honest agents obey. All of it is linear or convex, so it holds for any part.

A breach of these identities proves that its part holds a faulty agent. `stalls` has the weaker
evidence that is weighed when the method fails without one.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dadp_io.arrays import Array
from etc_server.blind.asking import Ask, Sums
from protocol.blind import messages as b
from protocol.blind.barrier import first_centre
from protocol.blind.sums import LADDER, OVERFLOWED, Scale, triangle
from protocol.results import UNSOLVABLE
from protocol.terms import CARRIERS, MAX_PRICE, MAX_QUANTITY, Good, Rules

COUNTING = 1e-6
"""How far a count may be from a whole number, by the random filling of its terms' last bits."""
ROUNDING = 1e-6
"""The share of its largest term by which an identity may be off."""
DRIFT = 1e-2
"""Up to this share, a supply that misses its announced move proves nothing. An agent that moves
millions of times more within itself than it trades does so by rounding, and the method gets by."""
POLISHING = 1e-3
"""For the polishing step, in which each agent stops at the limits that it would overshoot."""
RESOLUTION = 2.0**-63
"""Of each agent's term in a sum."""
BEYOND_LIMITS = 1e6
"""No survey states a size or a price of more than so many times the largest that a file may."""

NOISE = "its masked figures were noise"
CONTRADICTION = "its figures did not follow from those that it had sent before"
IMPOSSIBLE = "its figures were those of no convex problem"
OUT_OF_RANGE = f"{UNSOLVABLE}: its figures left the range of the masked sums"
FALSE_CONSENT = "it signed for other quantities than it had cleared"

Flags = NDArray[np.bool_]


class Breach(Exception):
    """Each of these parts holds a faulty agent, or if it is not `proven`, seems to."""

    def __init__(self, parts: list[int], why: str, proven: bool = True) -> None:
        super().__init__(why)
        self.parts, self.why, self.proven = parts, why, proven


def require(holds: Any, why: str) -> None:
    """Raise Breach for the parts in whose row of `holds` anything is false."""
    if not np.all(holds):
        raise Breach(np.flatnonzero(~holds.reshape(len(holds), -1).all(axis=1)).tolist(), why)


def _is_count(values: Array, most: Array | float) -> Flags:
    whole = values.round()
    return np.asarray((np.abs(values - whole) <= COUNTING) & (whole >= 0) & (whole <= most))


class Checks:
    """Follows one attempt. Its arrays have a row for each part."""

    def __init__(self, parts: list[list[str]], rules: Rules) -> None:
        self.rules = rules
        self.sizes = np.array([[len(part)] for part in parts], dtype=float)
        self.drift = np.zeros(len(parts))
        """The most, relative, by which a part's supply has missed what it had announced."""
        self.survey: Sums = {}
        self.now: Sums = {}
        """Of the last `respond`."""
        self.affine: Sums = {}
        self.closed: Sums = {}

        # From the last `begin`.
        self.scale = Scale(1.0, 1.0, 1.0)
        self.unit = self.price_range = 1.0
        self._traded = np.ones(len(CARRIERS), bool)

        # From the last `respond` and `correct`.
        self.own_response = self._move = self._terms = np.empty((len(parts), 0))
        """The response's diagonal, the supply's move in a whole step, and that move's terms."""
        self._dense, self._response = np.empty(0, np.intp), np.empty((0, 0, 0))
        """The parts whose response is not diagonal, and the rest of those responses."""

    def observe(self, ask: Ask, price_step: Array, sums: Sums) -> None:
        """Check one exchange's sums. `price_step` is what each part was sent, if anything."""
        self._count(sums["members"])
        if "votes" in sums:
            votes = sums["votes"]
            whole = np.abs(votes.sum(axis=1, keepdims=True) - self.sizes) <= len(LADDER) * COUNTING
            require(_is_count(votes, self.sizes) & whole, "its votes for a step did not add up")
        match ask.request:
            case b.Group:
                self._survey(sums)
            case b.Begin:
                self._begin(Scale(*ask.rest[:3]), ask.rest[3])
                self._respond(sums)
            case b.Step:
                self._step(ask.rest[0], sums)
                self.unit = ask.rest[1]
            case b.Predict:
                self._predict(sums)
            case b.Correct:
                self._correct(price_step, *ask.rest)
            case b.Close:
                self._close(price_step, sums, ask.rest[0])

    def _begin(self, scale: Scale, carriers: list[Good]) -> None:
        floor, cap = self.rules.price_floor, self.rules.price_cap
        self.scale, self.closed = scale, {}
        self.unit = first_centre(floor, cap, scale.price, scale.extent / scale.size)
        self.price_range = (cap - floor) / scale.price
        self._traded = np.isin(CARRIERS, carriers)

    def _count(self, members: Array) -> None:
        """Check that each member added 1, or with a checked operator the mark of an overflow."""
        overflows = np.zeros_like(members)
        if self.rules.operator == "checked":
            overflows = ((members - self.sizes) / OVERFLOWED).round().clip(0, self.sizes)
        require(np.abs(members - OVERFLOWED * overflows - self.sizes) <= COUNTING, NOISE)
        if overflows.any():
            raise Breach(np.flatnonzero(overflows).tolist(), OUT_OF_RANGE, proven=False)

    def _survey(self, sums: Sums) -> None:
        """Check that the counts are whole, and the sizes and prices possible."""
        for field in ("sized", "priced", "buyers", "sellers"):
            require(_is_count(sums[field], self.sizes), NOISE)
        for count, logarithms, limit in (
            ("sized", "log_size", MAX_QUANTITY),
            ("priced", "log_price", MAX_PRICE),
        ):
            most = sums[count].round() * math.log(BEYOND_LIMITS * limit)
            least = sums[count].round() * math.log(math.ulp(0.0))
            require((least - COUNTING <= sums[logarithms]) & (sums[logarithms] <= most + 1), NOISE)
        # The geometric mean of the sizes is at most their arithmetic mean.
        stated = np.maximum(sums["sized"].round(), 1.0)
        mean = np.exp(sums["log_size"] / stated) * sums["sized"].round()
        require(mean <= sums["size"] * (1 + ROUNDING) + self.sizes * RESOLUTION, IMPOSSIBLE)
        self.survey = sums

    def _respond(self, sums: Sums) -> None:
        """Check the signs, and that each part's response is positive semidefinite."""
        require(_is_count(sums["bounds"], math.inf), NOISE)
        for field in ("gap", "infeasibility", "dual_residual"):
            require(sums[field] >= 0, IMPOSSIBLE)
        slack = ROUNDING * sums["gross"] + self.sizes * RESOLUTION
        require(np.abs(sums["supply"]) <= sums["gross"] + slack, IMPOSSIBLE)
        count, pairs = sums["supply"].shape[1], sums["response"]
        self.now, self.affine = sums, {}
        self.own_response = own = pairs[:, _square(count).diagonal()]
        rounding = ROUNDING * np.abs(own) + count * self.sizes * RESOLUTION
        require(own + rounding > 0, IMPOSSIBLE)
        # Without a store or a ramp, a part's response is diagonal, and that is all there is to it.
        self._dense = np.flatnonzero(np.count_nonzero(pairs, 1) > np.count_nonzero(own, 1))
        self._response = pairs[self._dense].take(_square(count), axis=1)
        # It has no negative eigenvalue if Cholesky's method takes it with its rounding added.
        diagonals = np.einsum("kii->ki", self._response)
        diagonals += rounding[self._dense]
        if not _is_definite(self._response):
            failed = [not _is_definite(each) for each in self._response]
            raise Breach(self._dense[failed].tolist(), IMPOSSIBLE)
        diagonals[:] = 0.0

    def _predict(self, sums: Sums) -> None:
        # For each bound, Δs/s + Δz/z = −1. So Δs·Δz is at most s·z/4.
        require(sums["second_gap"] <= self.now["gap"] * (0.25 + ROUNDING) + COUNTING, IMPOSSIBLE)
        self.affine = sums

    def _along(self, price_step: Array, *shifts: Array) -> tuple[Array, Array]:
        """Return how the supply moves in a whole step, and the largest terms of that."""
        own, between = self.own_response * price_step, np.zeros_like(price_step)
        between[self._dense] = (self._response @ price_step[self._dense, :, None])[:, :, 0]
        # No entry of such a matrix is larger than the geometric mean of its two diagonal ones.
        root = np.sqrt(np.abs(self.own_response))
        largest = root * (root * np.abs(price_step)).sum(axis=1, keepdims=True)
        terms = np.abs(own)
        terms[self._dense] = largest[self._dense]
        return sum(shifts, own + between), sum(map(np.abs, shifts), terms)

    def _correct(self, price_step: Array, centre: float, second: float) -> None:
        shifts = second * self.affine["second"], centre / self.unit * self.affine["centring"]
        self._move, self._terms = self._along(price_step, self.now["shift"], *shifts)

    def _step(self, length: float, sums: Sums) -> None:
        """Check that the supply has moved as the part had announced."""
        before = self.now
        require(np.abs(sums["bounds"] - before["bounds"]) <= 2 * COUNTING, CONTRADICTION)
        off = np.abs(sums["supply"] - before["supply"] - length * self._move).max(axis=1)
        off /= 1 + (before["gross"] + length * self._terms).max(axis=1)
        require(off <= DRIFT, CONTRADICTION)
        self.drift = np.maximum(self.drift, off)
        self._respond(sums)

    def _close(self, price_step: Array, sums: Sums, exact: bool) -> None:
        """Check that the polishing step has ended near the iterate, and only in surveyed trades."""
        for field in ("clipped", "bought", "sold", "unmet", "spilt"):
            require(sums[field] >= 0, IMPOSSIBLE)
        self.closed = sums
        if exact:  # such a step may overshoot far, and is then taken back
            return
        now = self.now
        move, terms = self._along(price_step, now["shift"])
        scale = 1 + (now["gross"] + terms).max(axis=1)
        off = np.abs(sums["sold"] - sums["bought"] - now["supply"] - move).max(axis=1)
        gross = np.abs(sums["sold"] + sums["bought"] - now["gross"]).max(axis=1)
        # Members whose costs tie may still trade among themselves, unseen in the net move.
        among_members = self.shift_bound().max(axis=1)
        require(np.maximum(off, gross) <= POLISHING * scale + among_members, CONTRADICTION)
        self.drift = np.maximum(self.drift, off / scale)
        # A product with an empty side gets no price, and those who trade it would not sign.
        for side, amount in (("buyers", "bought"), ("sellers", "sold")):
            counts = self.survey[side].reshape(len(scale), len(CARRIERS), -1)[:, self._traded]
            counted = counts.reshape(len(scale), -1) > 0.5
            traded = sums[amount][:, : counted.shape[1]]  # the survey counts no permits
            require(counted | (traded <= ROUNDING * scale[:, None]), CONTRADICTION)

    def shift_bound(self) -> Array:
        """Return √(response · s'z). By Cauchy and Schwarz, the barrier shifts the members' supplies
        of a product by no more than that in all."""
        return np.asarray(np.sqrt(np.abs(self.own_response) * self.unit * self.now["gap"]))


@cache
def _square(count: int) -> NDArray[np.intp]:
    """Return for each entry of a symmetric matrix its place in the triangle."""
    first, second = triangle(count)
    places = np.empty((count, count), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _is_definite(matrices: Array) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True
