"""Phase shifts that pandapower misreads, or that no flow within the ratings can make up for."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dadp.importers.from_pandapower.branches import Branch, in_service, number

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


def overloading(branches: list[Branch], base: float) -> list[str]:
    """Return the branches whose shifts overload some loop, whatever its buses feed in or draw.

    Those are the shifts that must give way for any angles to keep all ratings. `base` is in MVA.
    """
    rated = [each for each in branches if math.isfinite(each.rating) or not each.impedance]
    if not (shifting := [k for k, each in enumerate(rated) if each.shift]):
        return []
    nodes, ends = np.unique([(b.start, b.end) for b in rated], return_inverse=True)
    at = np.arange(len(rated)).repeat(2), ends.ravel()
    across = sparse.csr_array((np.tile([1.0, -1.0], len(rated)), at))
    giving = sparse.eye_array(len(rated), format="csc")[:, shifting]
    rows = sparse.hstack([across, giving, -giving])
    shifts = np.array([each.shift for each in rated])
    room = np.array(
        [abs(b.impedance.imag) * b.ratio * b.rating / base if b.impedance else 0.0 for b in rated]
    )
    least = linprog(
        [0.0] * len(nodes) + [1.0] * 2 * len(shifting),
        sparse.vstack([rows, -rows]),
        np.concatenate([room + shifts, room - shifts]),
        bounds=[(None, None)] * len(nodes) + [(0, None)] * 2 * len(shifting),
    )
    given = least.x[len(nodes) :].reshape(2, -1).sum(axis=0)
    return [rated[k].name for k, angle in zip(shifting, given, strict=True) if angle > SLACK]
