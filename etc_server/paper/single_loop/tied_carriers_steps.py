"""The steps of `TiedSearch`: a 2 × 2 secant for each agent.

Arrays have a row per agent and a column per carrier, and quantities are net supply.
"""

from typing import NamedTuple

import numpy as np

from etc_server.paper.book import Vector

EYE = np.eye(2)
NOISE = 1e-13
"""A move below this share of the volume is the rounding of a bid."""
WRONG_WAY = 1e-6
"""An agent whose quantity and price move against each other in one book, by more than this share
of its signal's change squared, is following its signal in the other."""
INDEPENDENT = 1e-7
"""The sine of the angle between two changes of signal, below which they cannot settle a matrix."""
SYMMETRIC = 1e-4
"""How far a matrix may be from symmetric and still come from one smooth piece of a curve."""
COUPLED = 1e-3
"""An entry off the diagonal above this is a real tie: ten times what `SYMMETRIC` lets pass."""


class Point(NamedTuple):
    """One round's replies."""

    net: Vector
    marginal: Vector


class TiedSteps:
    """Step-size state for one auction, drawn from each agent's last three replies."""

    def __init__(self, present: Vector) -> None:
        self.both = present[:, :, None] * present[:, None, :]
        self.response = self.both * EYE / 2
        """The share of a change in its signal that an agent takes up in quantity, 0 to 1."""
        self.tied = np.zeros(len(present), dtype=bool)
        """Whose reply in one book has been seen to follow its signal in the other."""

    def learn(self, recent: list[Point], rho: Vector, volume: Vector) -> None:
        """Update each agent's response matrix from its last replies."""
        if len(recent) < 2:
            return
        root = np.sqrt(rho)
        moves = np.diff(np.stack([point.net * root for point in recent], axis=2))
        signal_changes = moves + np.diff(
            np.stack([point.marginal / root for point in recent], axis=2)
        )
        move, change = moves[:, :, -1], signal_changes[:, :, -1]
        noise = NOISE * volume * root
        self.tied |= (move * (change - move) < -WRONG_WAY * change**2 - noise**2).any(axis=1)

        seen = np.abs(change) > noise
        kept = np.diagonal(self.response, axis1=1, axis2=2)
        apart = np.where(seen, move / np.where(seen, change, 1.0), kept)[:, :, None] * EYE

        # The least symmetric change that explains the last move (Powell's update).
        miss = move - np.einsum("kij,kj->ki", self.response, change)
        norm = np.maximum((change**2).sum(axis=1), (noise**2).sum())[:, None, None]
        cross = miss[:, :, None] * change[:, None, :]
        along = (miss * change).sum(axis=1)[:, None, None] * change[:, :, None] * change[:, None, :]
        changed = self.response + (cross + cross.transpose(0, 2, 1) - along / norm) / norm
        response = np.where(self.tied[:, None, None], changed, apart)

        if len(recent) == 3:
            # Two moves settle the whole matrix. It is symmetric only if no corner lay between.
            size = np.sqrt((signal_changes**2).sum(axis=1)).prod(axis=1)
            usable = np.abs(np.linalg.det(signal_changes)) > INDEPENDENT * size + (noise**2).sum()
            whole = moves @ np.linalg.inv(np.where(usable[:, None, None], signal_changes, EYE))
            usable &= np.abs(whole[:, 0, 1] - whole[:, 1, 0]) < SYMMETRIC
            self.tied |= usable & (np.abs(whole[:, 0, 1]) > COUPLED)
            response = np.where((usable & self.tied)[:, None, None], whole, response)
        values, axes = np.linalg.eigh(response)
        self.response = (axes * np.clip(values, 0, 1)[:, None, :]) @ axes.transpose(0, 2, 1)

    def sizes(self, rho: Vector, damping: float) -> Vector:
        """Return each agent's Δy/Δg. Damping, from 0 to ½, draws them towards the common 1/ρ."""
        response = (1 - 2 * damping) * self.response + damping * EYE
        scale = np.sqrt(np.outer(rho, rho))
        return np.asarray(self.both * (response @ np.linalg.inv(EYE - response)) / scale)


def solve_boxed(total: Vector, excess: Vector, low: Vector, high: Vector) -> Vector:
    """Solve total·x = −excess, with an entry held at its bound where it would pass it."""
    free = np.linalg.solve(total, -excess)
    if ((low <= free) & (free <= high)).all():
        return np.asarray(free)
    edges = []
    for held, other in ((0, 1), (1, 0)):
        for bound in (low[held], high[held]):
            x = np.full(2, bound)
            rest = -(excess[other] + total[other, held] * bound) / total[other, other]
            x[other] = min(max(rest, low[other]), high[other])
            edges.append(x)
    return min(edges, key=lambda x: float(x @ (total @ x / 2 + excess)))
