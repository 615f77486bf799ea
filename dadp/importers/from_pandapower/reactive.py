"""The reactive power of a grid's loads and plants, and that which the grid takes itself."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from dadp.importers.from_pandapower.branches import number, simplified
from dadp.importers.from_pandapower.dispatch import FEEDING, set_point, shunt_power, span, units_of
from dadp.importers.from_pandapower.grid import Grid
from dadp.importers.from_pandapower.village import Profiles
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from protocol.grid import PowerLine, spanning_forest

_REGULATING = "ext_grid", "gen"
"""Their reactive power is whatever holds their voltage."""


def _drawn(grid: Grid, table: str, index: int, row: dict[str, Any]) -> float:
    """Return the Mvar that a unit draws at nominal voltage."""
    if table == "shunt":
        power = shunt_power(grid.net, row, "q_mvar")
    elif table == "motor":
        cos_phi = number(row, "cos_phi", 1.0)
        tan_phi = math.tan(math.acos(cos_phi)) if 0 < cos_phi <= 1 else math.nan
        power = set_point(grid, table, index, row) * tan_phi
    else:
        columns = "q_mvar", "qs_mvar", "qz_mvar", "q_a_mvar", "q_b_mvar", "q_c_mvar"
        power = sum(number(row, column, 0.0) for column in columns) * number(row, "scaling", 1.0)
    if not math.isfinite(power):
        raise InputError(
            f"{grid.source}, {table} {index}: its reactive power is no number. Correct it."
        )
    return -power if table in FEEDING else power


def of_units(grid: Grid, profiles: Profiles | None = None) -> dict[str, Array]:
    """Return the Mvar that each bus's loads and plants draw in each period."""
    demand: dict[str, Array] = {}
    for table, index, row in units_of(grid):
        if table not in (*_REGULATING, "shunt") and (power := _drawn(grid, table, index, row)):
            factors = profiles.factors(f"{table} {index}", row, "q") if profiles else np.ones(1)
            demand[str(row["bus"])] = demand.get(str(row["bus"]), 0.0) + power * factors
    return demand


def pooled(grid: Grid, demand: Mapping[str, Array]) -> dict[str, Array]:
    """Return the sum of all buses' series, shared out by the grid's own figures for them."""
    rated = {bus: abs(own[0]) for bus, own in of_units(grid).items()}
    total, whole = np.sum(list(demand.values()), axis=0), sum(rated.values())
    return {bus: total * own / whole for bus, own in rated.items() if own}


def of_shunts(grid: Grid) -> dict[str, float]:
    """Return the Mvar that each bus's shunts draw."""
    demand: dict[str, float] = defaultdict(float)
    for table, index, row in units_of(grid):
        if table == "shunt":
            demand[str(row["bus"])] += _drawn(grid, table, index, row)
    return demand


def of_idle_grid(grid: Grid) -> dict[str, float]:
    """Return the Mvar at each node of shunts, line charging and transformers' magnetising.

    A branch that is open at one end has all of its own at the other.
    """
    demand = defaultdict(float, of_shunts(grid))
    for branch in (*grid.branches, *grid.opened):
        ends = [end for end in (branch.start, branch.end) if end not in branch.open_at]
        for end in ends:
            demand[end] -= branch.susceptance * grid.net.sn_mva / len(ends)
    return demand


def with_losses(grid: Grid, idle: Mapping[str, float], is_village: bool) -> dict[str, float]:
    """Return the idle grid's Mvar, and X·I² of each branch of a radial grid, half at each end.

    The current is the least that the branch must carry at the grid's own figures, however its
    plants and stores are dispatched. So a trade that does not happen never lowers a voltage.
    """
    branches = simplified(grid.branches, merge=True)
    lines = [PowerLine(each.name, each.start, each.end) for each in branches]
    forest = spanning_forest(lines, list(grid.roots))
    beyond: dict[str, Array] = defaultdict(lambda: np.zeros(3))
    """By node: the least and the most MW that are drawn at it and beyond it, and the Mvar."""
    for table, index, row in units_of(grid):
        if f"{table} {index}" not in grid.slacks:
            beyond[str(row["bus"])][:2] += _drawing(grid, table, index, row, is_village)
    for bus, own in of_units(grid).items():
        beyond[bus][2] += own[0]
    demand = defaultdict(float, idle)
    for node, up in reversed(forest.items()):
        if up:
            least, most, reactive = beyond[node] + (0.0, 0.0, demand[node])
            squared = max(least, -most, 0.0) ** 2 + reactive**2
            half = branches[up.line].impedance.imag * squared / grid.net.sn_mva / 2
            demand[node] += half
            demand[up.parent] += half
            beyond[up.parent] += least, most, reactive + half
    return demand


def _drawing(
    grid: Grid, table: str, index: int, row: dict[str, Any], is_village: bool
) -> tuple[float, float]:
    """Return the least and most MW drawn. In a village, plants may be curtailed, stores free."""
    if not is_village:
        low, high = span(grid, table, index, row)
    elif table == "storage":
        low, high = -math.inf, math.inf
    else:
        high = set_point(grid, table, index, row)
        low = min(high, 0.0) if table in FEEDING else high
    return (-high, -low) if table in FEEDING else (low, high)
