"""What a group's sums show of its curves when periods are laid side by side."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dadp.audit.fitting import SAME
from dadp.audit.rounds import Sample
from protocol.terms import Role

ALIKE = 1e-5
"""Relative. The last response still holds the barrier and the regularisation."""
STRAIGHT = 1e-8
"""Of the volume: how far from a line a total may be that lies on it."""


class Stretch(NamedTuple):
    """Totals of one side that lie on a line."""

    at_zero: float
    slope: float
    samples: list[Sample]
    """By price."""

    def covers(self, price: float) -> bool:
        """Return whether a price lies between those of its first and last samples."""
        return self.samples[0].price <= price <= self.samples[-1].price

    def at(self, price: float) -> float:
        """Return the total on its line at a price."""
        return self.at_zero + self.slope * price


class Bend(NamedTuple):
    """Where a side's summed curve changes its slope, because a curve meets a limit."""

    role: Role
    half_slope: float
    """That curve's m or β."""
    price: float
    starts: bool
    """Whether it leaves its lower limit there, and does not reach its upper one."""


def by_price(samples: Sequence[Sample]) -> list[Sample]:
    """Return one sample for each different price, in rising order."""
    kept: list[Sample] = []
    for sample in sorted(samples, key=lambda sample: sample.price):
        if not kept or sample.price - kept[-1].price > 100 * SAME * abs(sample.price):
            kept.append(sample)
    return kept


def stretches(samples: Sequence[Sample], role: Role) -> list[Stretch]:
    """Return the lines through three totals or more. Periods with other curves lie on none."""
    left, found = by_price(samples), list[Stretch]()
    while len(left) >= 3:
        prices = np.array([sample.price for sample in left])
        totals = np.array([sample.totals[role] for sample in left])
        slopes = (totals[1:] - totals[0]) / (prices[1:] - prices[0])
        off = np.abs(totals - totals[0] - slopes[:, None] * (prices - prices[0]))
        on_line = off <= STRAIGHT * totals.max()
        best = on_line[on_line.sum(axis=1).argmax()]
        if best.sum() < 3:
            del left[0]
            continue
        last = np.flatnonzero(best)[-1]
        slope = float(slopes[last - 1])
        own = [sample for sample, on in zip(left, best, strict=True) if on]
        if slope * (1 if role == "esp" else -1) * np.ptp(prices) >= -STRAIGHT * totals.max():
            found.append(Stretch(float(totals[0] - slope * prices[0]), slope, own))
        left = [sample for sample, on in zip(left, best, strict=True) if not on]
    return found


def _neighbours(samples: Sequence[Sample], role: Role) -> Iterator[tuple[Stretch, Stretch]]:
    """Each stretch with the next, and with the line through the two totals beyond either end."""

    def through(one: Sample, other: Sample) -> Stretch:
        slope = (other.totals[role] - one.totals[role]) / (other.price - one.price)
        return Stretch(one.totals[role] - slope * one.price, slope, [one, other])

    found, ordered = stretches(samples, role), by_price(samples)
    yield from pairwise(found)
    for stretch in found:
        first, last = (ordered.index(stretch.samples[end]) for end in (0, -1))
        if first >= 2:
            yield through(*ordered[first - 2 : first]), stretch
        if last + 2 < len(ordered):
            yield stretch, through(*ordered[last + 1 : last + 3])


def bends(samples: Sequence[Sample], role: Role) -> Iterator[Bend]:
    """Yield where two lines meet between their prices, and the response steps as the slopes do."""
    passed: list[float] = []
    for below, above in _neighbours(samples, role):
        change = above.slope - below.slope
        gained = change if role == "esp" else -change
        steps = (
            after.response - before.response
            for before in below.samples
            for after in above.samples
            if before.response is not None and after.response is not None
        )
        level = max(abs(above.slope), abs(below.slope))
        if abs(change) <= 100 * ALIKE * level or not level:
            continue
        price = (below.at_zero - above.at_zero) / change
        if (
            below.samples[-1].price <= price <= above.samples[0].price
            and any(math.isclose(step, gained, rel_tol=10 * ALIKE) for step in steps)
            and not any(math.isclose(price, other, rel_tol=ALIKE) for other in passed)
        ):
            passed.append(price)
            yield Bend(role, 1 / (2 * abs(change)), price, change > 0)


def steps(samples: Sequence[Sample]) -> list[float]:
    """Return the different amounts by which the response changes from one price to the next."""
    found: list[float] = []
    known = by_price([sample for sample in samples if sample.response is not None])
    for before, after in pairwise(known):
        responses = before.response or 0.0, after.response or 0.0
        level = max(*responses, max(before.totals.values()) / max(abs(before.price), 1.0))
        step = abs(responses[1] - responses[0])
        if step > 1e3 * ALIKE * level and all(abs(step - s) > 10 * ALIKE * level for s in found):
            found.append(step)
    return found


def differences(
    with_it: Sequence[Sample], without: Sequence[Sample], role: Role
) -> Iterator[tuple[Sample, float]]:
    """Yield one agent's quantities, at prices for which its side's total without it is known."""
    known = stretches(without, role)
    for sample in with_it:
        covering = [stretch for stretch in known if stretch.covers(sample.price)]
        if len(covering) == 1:
            quantity = sample.totals[role] - covering[0].at(sample.price)
            if quantity > 100 * SAME * sample.totals[role]:
                yield sample, quantity
