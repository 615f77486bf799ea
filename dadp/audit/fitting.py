"""From points on a marginal curve to its two coefficients, but only if they determine them."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from protocol.terms import Role

SAME = 1e-6
"""Relative. Quantities or prices this close are one."""
MOST_PROOF = 5
"""Points that must lie on a line for those that do not to be passed over."""
MOST_TRIED = 32
"""Points through each pair of which a line is tried."""


class Point(NamedTuple):
    """A quantity, and the marginal cost or value at which an agent chose it."""

    quantity: float
    marginal: float


class Fit(NamedTuple):
    """A straight marginal curve: intercept + gradient × quantity."""

    intercept: float
    gradient: float
    low: float
    high: float
    """The quantities between which it was seen to hold."""
    points: int
    """How many different ones lie on it."""

    def coefficients(self, role: Role) -> dict[str, float]:
        """Return the curve as an agent's file states it: α and β, or m and n."""
        half = abs(self.gradient) / 2
        if role == "la":
            return {"alpha": self.intercept, "beta": half}
        return {"m": half, "n": self.intercept}


def fit(points: list[Point], role: Role, proof: int) -> Fit | None:
    """Return the line through the points that were off their limits, if `proof` lie on it.

    An agent at a limit is not on its curve. A quantity strictly between two others that it
    chose is off its limits for sure. The least and the greatest count only if a line through
    at least two other points passes through them.
    """
    rises = 1 if role == "esp" else -1
    groups = _by_quantity(points)
    if role == "la":  # past its peak a value is flat, which is not the line that we look for
        scale = max((abs(point.marginal) for point in points), default=0.0)
        flat = [group for group in groups if abs(group[0].marginal) < 1e-9 * scale]
        groups = [group for group in groups if not any(group is later for later in flat[1:])]
    sure = [point for group in groups[1:-1] for point in group]
    anchors = _anchors(groups)
    if not anchors:
        return None
    first, last = anchors
    if last.quantity - first.quantity <= 100 * SAME * last.quantity:
        return None
    gradient = (last.marginal - first.marginal) / (last.quantity - first.quantity)
    intercept = first.marginal - gradient * first.quantity
    slack = SAME * max(abs(first.marginal), abs(last.marginal), abs(intercept)) + 1e-11

    def above(point: Point) -> float:
        return rises * (point.marginal - intercept - gradient * point.quantity)

    on_line = [group[0] for group in groups if abs(above(group[0])) <= slack]
    span = last.quantity - first.quantity
    if (
        rises * gradient * span < -slack
        or any(abs(above(point)) > slack for point in sure)
        or any(above(point) > slack for point in groups[0])
        or any(above(point) < -slack for point in groups[-1])
        or len(on_line) < proof
    ):
        return None
    gradient = gradient if abs(gradient) * span > slack else 0.0
    return Fit(intercept, gradient, on_line[0].quantity, on_line[-1].quantity, len(on_line))


def fit_most(points: list[Point], role: Role) -> Fit | None:
    """Return the line that most points lie on, where a ramp or a store moved the others off it."""
    level = [
        group[0]
        for group in _by_quantity(points)
        if group[0].quantity > 0 and _has_one_price(group)
    ]
    if len(level) < MOST_PROOF:
        return None
    level = level[:: math.ceil(len(level) / MOST_TRIED)]
    quantities, marginals = np.array(level).T
    first, second = np.triu_indices(len(level), 1)
    gradients = (marginals[second] - marginals[first]) / (quantities[second] - quantities[first])
    off = (
        marginals
        - marginals[first, None]
        - gradients[:, None] * (quantities - quantities[first, None])
    )
    rising = gradients * (1 if role == "esp" else -1) > 0
    on_line = (np.abs(off) <= SAME / 10 * np.abs(marginals)) & rising[:, None]
    best = on_line[on_line.sum(axis=1).argmax()]
    return fit([p for p, on in zip(level, best, strict=True) if on], role, MOST_PROOF)


def _anchors(groups: list[list[Point]]) -> tuple[Point, Point] | None:
    """Two points that must both be on the line, if there is one."""
    if len(groups) > 3:
        return groups[1][0], groups[-2][-1]
    free = [group[0] for group in groups if group[0].quantity > 0 and _has_one_price(group)]
    for a, b in pairwise(free):  # two quantities at one price are on a flat line, limits or not
        if math.isclose(a.marginal, b.marginal, rel_tol=1e-9):
            return a, b
    return (free[0], free[-1]) if len(free) == 3 else None


def _by_quantity(points: list[Point]) -> list[list[Point]]:
    groups: list[list[Point]] = []
    for point in sorted(points):
        if groups and point.quantity - groups[-1][0].quantity <= 10 * SAME * point.quantity:
            groups[-1].append(point)
        else:
            groups.append([point])
    return groups


def _has_one_price(group: list[Point]) -> bool:
    """False where the same quantity was chosen at different prices, as at a limit."""
    prices = [point.marginal for point in group]
    return max(prices) - min(prices) <= 100 * SAME * max(map(abs, prices)) + 1e-11
