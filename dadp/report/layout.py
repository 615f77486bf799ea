"""Places for the nodes of a network, which comes without coordinates.

Distances on the page follow the number of lines between nodes: a start by Brandes and Pich's pivot
MDS, and then stress majorisation.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

PIVOTS = 50
SWEEPS = 40
REFINED_UP_TO = 2500
"""Nodes. A sweep takes time and memory for every pair of them."""

Places = NDArray[np.float64]


def layout(count: int, edges: Sequence[tuple[int, int]]) -> Places:
    """Return x and y for each node, from 0, with the longer extent along x and equal to 1."""
    from scipy import sparse
    from scipy.sparse.csgraph import shortest_path

    graph = sparse.csr_matrix((np.ones(len(edges)), tuple(np.array(edges).T)), (count, count))
    rng = np.random.default_rng(0)
    refined = count <= REFINED_UP_TO
    pivots = rng.permutation(count)[:PIVOTS]
    hops = shortest_path(graph, "D", False, unweighted=True, indices=None if refined else pivots)
    apart = np.isinf(hops)
    hops[apart] = 0.6 * hops[~apart].max() + 1  # islands stand beside the rest
    squares = (hops[pivots] if refined else hops).T ** 2
    centred = squares - squares.mean(0) - squares.mean(1)[:, None] + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places = vectors[:, :2] * np.sqrt(sizes[:2])
    places *= hops.max() / np.ptp(places, axis=0).max()
    places += rng.normal(0, 0.05, places.shape)  # twins would otherwise never part
    if refined:
        places = _refined(places, hops.astype(np.float32))
    places -= places.mean(0)
    places = places @ np.linalg.svd(places, full_matrices=False)[2].T
    places = places[:, np.argsort(-np.ptp(places, axis=0))]
    return np.asarray((places - places.min(0)) / np.ptp(places, axis=0).max())


def _refined(places: Places, hops: NDArray[np.float32]) -> Places:
    from scipy.spatial.distance import cdist

    np.fill_diagonal(hops, np.inf)
    inverse = 1 / hops
    weights = inverse**2
    total = weights.sum(1)[:, None]
    for _ in range(SWEEPS):
        pull, at = inverse / (cdist(places, places).astype(np.float32) + 1e-3), places.astype("f")
        np.fill_diagonal(pull, 0)
        wanted = (weights @ at + pull.sum(1)[:, None] * at - pull @ at) / total
        places = 0.2 * places + 0.8 * wanted  # all move at once, and a whole step would swing
    return places
