"""The parts into which a search for a faulty agent splits a group, and whom their sums expose."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from dadp.audit.rounds import Group
from protocol.terms import ROLES

EXACT = 1e-9


def by_group(attempts: Sequence[list[Group]]) -> Iterator[list[list[Group]]]:
    """Yield, for each group, its parts in each attempt.

    On the wire a part is only a smaller group, but an auction begins with whole ones, so a part's
    members have been summed with the rest.
    """
    family: dict[str, int] = {}
    found: defaultdict[int, list[list[Group]]] = defaultdict(lambda: [[] for _ in attempts])
    for number, parts in enumerate(attempts):
        for part in parts:
            own = min((family[name] for name in part.names if name in family), default=len(found))
            family |= dict.fromkeys(part.names, own)
            found[own][number].append(part)
    yield from found.values()


def joined(parts: Sequence[Group]) -> Group:
    """Return the whole group, with the figures that all of its parts have."""
    if len(parts) == 1:
        return parts[0]
    whole = Group(set().union(*(part.names for part in parts)))
    if all(part.counts.keys() == parts[0].counts.keys() for part in parts):
        for product in parts[0].counts:
            whole.counts[product] = {r: sum(p.counts[product][r] for p in parts) for r in ROLES}
    for samples in zip(*(part.samples for part in parts), strict=False):
        totals = {role: sum(each.totals[role] for each in samples) for role in ROLES}
        responses = [each.response for each in samples if each.response is not None]
        response = sum(responses) if len(responses) == len(samples) else None
        whole.samples.append(samples[0]._replace(totals=totals, response=response))
    return whole


def exposed(summed: Collection[frozenset[str]]) -> list[str]:
    """Return those whose vector is a linear combination of the sums over these sets."""
    names = sorted(frozenset[str]().union(*summed))
    if not names:
        return []
    rows = np.array([[name in each for name in names] for each in summed], dtype=float)
    _, singular_values, basis = np.linalg.svd(rows, full_matrices=False)
    within = (basis[singular_values > EXACT] ** 2).sum(axis=0)
    return [name for name, share in zip(names, within, strict=True) if share > 1 - EXACT]
