"""The rows of `poly_cost` and `pwl_cost`, as each unit's cost of its own `p_mw`.

pandapower's OPF makes a generator of a load or a store, and turns the sign of its whole cost. That
is right for `cp1` alone, so a convex cost there is a concave one on paper. Both ways of writing one
are read as convex: pandapower's as it does, and the one on paper with a warning.
"""

import math
from itertools import pairwise
from typing import Any

from dadp.importers.from_pandapower.branches import number
from dadp.importers.from_pandapower.grid import Grid
from dadp.importers.from_pandapower.reading import check_cells
from dadp_io.errors import InputError
from dadp_io.notes import warning

Row = dict[str, Any]


def cost_rows(grid: Grid) -> dict[tuple[str, int], Row]:
    """Return each unit's row for active power, by its table and index."""
    costs: dict[tuple[str, int], Row] = {}
    for table in ("poly_cost", "pwl_cost"):
        check_cells(grid.net, table, grid.source, needed=("et", "element"))
        for row in grid.net[table].to_dict("records"):
            if row.get("power_type", "p") != "p":
                continue
            if (unit := (row["et"], row["element"])) in costs:
                raise InputError(f"{grid.source}, {unit[0]} {unit[1]}: it has two costs. Keep one.")
            costs[unit] = row
    return costs


def coefficients(
    cost: Row, source: str, name: str, draws: bool, notes: list[str]
) -> tuple[float, float]:
    """Return the linear and the quadratic coefficient of a `poly_cost`."""
    linear, quadratic = (number(cost, key, 0.0) for key in ("cp1_eur_per_mw", "cp2_eur_per_mw2"))
    if quadratic < 0 and not draws:
        raise InputError(
            f"{source}, {name}: `cp2_eur_per_mw2` is below 0, and a market needs costs that do not "
            "fall with the output. Correct it."
        )
    if quadratic > 0 and draws:
        text = (
            f"{name} bids less the more it draws, as its `cp2_eur_per_mw2` says. pandapower's OPF "
            "turns that sign, and agrees if you write it below 0"
        )
        notes.append(warning("unlike-opf", text))
    return linear, abs(quadratic)


def segments(cost: Row, source: str, name: str, draws: bool, notes: list[str]) -> list[list[float]]:
    """Return the segments of a `pwl_cost`, each as [from, to, price]."""
    where = f"{source}, {name}: the `points` of its `pwl_cost`"
    try:
        read = [[float(start), float(end), float(price)] for start, end, price in cost["points"]]
    except (TypeError, ValueError):
        read = []
    if not read:
        raise InputError(f"{where} are no list of [from, to, price]. Correct it.")
    if not all(math.isclose(one[1], other[0]) for one, other in pairwise(read)):
        raise InputError(f"{where} do not each begin where the last one ends. Correct them.")
    prices = [price for _, _, price in read]
    if draws and prices[0] > prices[-1]:
        read = [[-end, -start, price] for start, end, price in reversed(read)]
    elif draws and prices[0] < prices[-1]:
        text = (
            f"the `points` of {name} count as what it draws. pandapower's OPF takes them as fed "
            "in, and agrees if you negate `from` and `to` and reverse their order"
        )
        notes.append(warning("unlike-opf", text))
    if any(one[2] > other[2] for one, other in pairwise(read)):
        raise InputError(f"{where} have prices that fall, and a market needs them to rise.")
    return read
