"""Phase shifts that pandapower misreads, or that no flow within the ratings can make up for."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dadp.importers.from_pandapower.branches import Branch, in_service, number

Supplies = Mapping[str, tuple[float, float]]
"""The least and the most MW that each node can feed in, with 0 between them."""
SLACK = 1e-6
"""Radians. A shift that must give way by less is the solver's noise."""


def move_from_star_points(net: Any) -> list[str]:
    """Move each ideal phase shifter from a star point to its terminal, and return their names.

    It shifts the same there. At the star point, pandapower takes each step for 180 degrees.
    """
    moved = [
        index
        for index, row in in_service(net, "trafo3w")
        if str(row.get("tap_changer_type")) == "Ideal"
        and number(row, "tap_at_star_point", 0)
        and not number(row, "tap_dependency_table", 0)
    ]
    if moved:
        net.trafo3w.loc[moved, "tap_at_star_point"] = False
    return [f"trafo3w {index}" for index in moved]


def overloading(branches: list[Branch], base: float, supplies: Supplies | None) -> list[str]:
    """Return the branches whose shifts must give way, for any DC flow to keep all ratings.

    `base` is in MVA. Without `supplies`, each node may feed in or draw whatever helps.
    """
    if not (shifting := [k for k, each in enumerate(branches) if each.shift]):
        return []
    nodes, ends = np.unique([(b.start, b.end) for b in branches], return_inverse=True)
    at = np.arange(len(branches)).repeat(2), ends.ravel()
    across = sparse.csr_array((np.tile([1.0, -1.0], len(branches)), at))
    reactances = sparse.diags_array([b.impedance.imag * b.ratio / base for b in branches])
    giving = sparse.eye_array(len(branches), format="csc")[:, shifting]
    free = [(-math.inf, math.inf)] * len(nodes)
    supplied = free if supplies is None else [supplies.get(node, (0.0, 0.0)) for node in nodes]
    # The variables are the angles, the supplies, the flows, and what each shift gains and loses.
    laws = [across, None, -reactances, giving, -giving]
    balances = [None, -sparse.eye_array(len(nodes)), across.T, None, None]
    bounds = [*free, *supplied, *((-each.rating, each.rating) for each in branches)]
    least = linprog(
        [0.0] * len(bounds) + [1.0] * 2 * len(shifting),
        A_eq=sparse.block_array([laws, balances]),
        b_eq=[each.shift for each in branches] + [0.0] * len(nodes),
        bounds=bounds + [(0.0, math.inf)] * 2 * len(shifting),
    )
    given = least.x[len(bounds) :].reshape(2, -1).sum(axis=0)
    return [branches[k].name for k, angle in zip(shifting, given, strict=True) if angle > SLACK]
