"""Dealing a group out into parts, so that their sums tell suspects apart and expose nobody else."""

import math
import random
from collections.abc import Collection, Sequence

import numpy as np

Names = Collection[str]

SMALLEST_PART = 3
"""In a part of two, each can take its own vector from the sum."""
SHUFFLES = 30
EXACT = 1e-9


def deal(
    everyone: list[str], leads: Sequence[Names], least: int, seen: list[frozenset[str]]
) -> list[list[str]] | None:
    """Return parts of at least `least`, each with suspects of one lead, or None if none splits.

    `seen` are the parts whose sums the ETC has already. The same arguments give the same parts, so
    that a restart shows it nothing new.
    """
    dealt = []
    for seed in range(SHUFFLES):
        order = random.Random(f"{len(seen)} {seed}").sample(everyone, len(everyone))
        if (parts := _parts(order, leads, max(least, SMALLEST_PART))) is None:
            return None
        suspects = (set(lead) & set(part) for part in parts for lead in leads)
        singled_out = [min(own) for own in suspects if len(own) == 1]
        exposed = _exposed([*seen, *parts], singled_out)
        dealt.append((exposed, seed, parts))
        if not exposed:
            break
    return [sorted(part) for part in min(dealt)[2]]


def _parts(
    order: list[str], leads: Sequence[Collection[str]], least: int
) -> list[list[str]] | None:
    """Deal out about √n parts, which find one of n in two attempts and keep each part as large."""
    suspects = [[name for name in order if name in lead] for lead in leads]
    cleared = [name for name in order if not any(name in lead for lead in leads)]
    spare = len(cleared) - sum(max(least - len(own), 0) for own in suspects)
    if spare < 0:
        return None
    most, parts = math.isqrt(len(order) - 1) + 1, list[list[str]]()
    for own in suspects:
        has = max(len(own), least)
        count = min(len(own), most, (has + spare) // least)
        spare -= max(count * least - has, 0)
        parts += [own[k::count] for k in range(count)]
    if len(parts) <= len(leads):
        return None
    for name in cleared:
        min(parts, key=len).append(name)
    return parts


def _exposed(parts: Sequence[Names], culprits: list[str]) -> int:
    """Count the agents whose vectors follow from these sums.

    That is by the sums alone, or with the vector of one of `culprits`, which shows once the market
    goes on without it.
    """
    place = {name: k for k, name in enumerate(dict.fromkeys(n for part in parts for n in part))}
    rows = np.zeros((len(parts), len(place)))
    for row, part in zip(rows, parts, strict=True):
        row[[place[name] for name in part]] = 1.0
    _, singular_values, basis = np.linalg.svd(rows, full_matrices=False)
    basis = basis[singular_values > EXACT]
    hidden = 1 - (basis**2).sum(axis=0)  # how much of each unit vector lies outside their span
    count = int((hidden < EXACT).sum())
    for k in (place[name] for name in culprits):
        if hidden[k] >= EXACT:
            left = np.delete(hidden - (basis[:, k] @ basis) ** 2 / hidden[k], k)
            count += int((left < EXACT).sum())
    return count
