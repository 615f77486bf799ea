"""A grid's loads and plants as they stand, with their costs: the market of its DC OPF.

A fixed `gen`'s `scaling` and asymmetric loads count, as in pandapower's power flow though not in
its OPF. The angles at several external grids are free.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from dadp.importers.from_pandapower.branches import in_service, number
from dadp.importers.from_pandapower.costs import coefficients, cost_rows, segments
from dadp.importers.from_pandapower.grid import UNITS, Grid
from dadp.importers.from_pandapower.shifts import Supplies
from dadp.importers.imported import Table
from dadp.importers.supplies import Plant, agent_of, fixed
from dadp_io.errors import InputError
from dadp_io.notes import Note, listing, warning
from protocol.terms import Role

FEEDING = "sgen", "gen", "ext_grid", "asymmetric_sgen"
"""The tables whose `p_mw` is fed in. In the others it is drawn."""
AMPLE = 10
"""What has no limit gets this many times all finite ones together."""
_RATED = "line", "trafo", "trafo3w"


def units_of(grid: Grid) -> Iterator[tuple[str, int, dict[str, Any]]]:
    """Yield the table, index and row of each load, plant and store at a supplied bus."""
    for table in UNITS:
        for index, row in in_service(grid.net, table):
            if str(row["bus"]) in grid.supplied:
                yield table, index, row


def set_point(grid: Grid, table: str, index: int, row: dict[str, Any]) -> float:
    """Return a unit's MW at nominal voltage, in the direction of its table."""

    def stated(column: str) -> float:
        return number(row, column, math.nan)

    power = stated("p_mw")
    if table == "shunt":
        power = shunt_power(grid.net, row, "p_mw")
    elif table in ("ward", "xward"):
        power = stated("ps_mw") + stated("pz_mw")
    elif table == "motor":
        efficiency = stated("efficiency_percent") or math.nan
        power = stated("pn_mech_mw") * stated("loading_percent") / efficiency
    elif table.startswith("asymmetric"):
        power = sum(stated(f"p_{phase}_mw") for phase in "abc")
    power *= number(row, "scaling", 1.0)
    if not math.isfinite(power):
        raise InputError(f"{grid.source}, {table} {index}: its power is no number. Correct it.")
    return float(power)


def shunt_power(net: Any, row: dict[str, Any], column: str) -> float:
    """Return a shunt's `p_mw` or `q_mvar` at its step, and at its bus's nominal voltage."""
    power = number(row, column, math.nan) * number(row, "step", math.nan)
    if number(row, "step_dependency_table", 0):
        table = net.get("shunt_characteristic_table")
        steps = [] if table is None else table.to_dict("records")
        wanted = number(row, "id_characteristic_table", math.nan), number(row, "step", math.nan)
        own = (
            each for each in steps if (each.get("id_characteristic"), each.get("step")) == wanted
        )
        power = number(next(own, {}), column, math.nan)
    level = net.bus.vn_kv[row["bus"]]
    return float(power * (level / number(row, "vn_kv", level)) ** 2)


def dispatched_agents(grid: Grid, notes: list[str]) -> Iterator[tuple[Role, Table]]:
    """Yield an agent for each unit, with the limits and costs of pandapower's DC OPF."""
    costs = cost_rows(grid)
    if not costs:
        text = (
            "the grid has no costs, so as in pandapower all that can be dispatched costs 1. "
            "For a market, give `dadp import` a retailer's two prices"
        )
        notes.append(warning("no-cost", text))
    rated = (row for table in _RATED for _, row in in_service(grid.net, table))
    if costs and any(math.isnan(number(row, "max_loading_percent", math.nan)) for row in rated):
        text = "ratings apply without `max_loading_percent` too, unlike in pandapower's OPF"
        notes.append(Note("ratings-apply", text))
    spans = [(unit, span(grid, *unit)) for unit in units_of(grid)]
    notes += _set_point_warnings(grid, spans)
    ample = AMPLE * sum(abs(p) for _, own in spans for p in own if math.isfinite(p)) or 1.0
    for (table, index, row), limits in spans:
        name, sign = f"{table} {index}", 1.0 if table in FEEDING else -1.0
        low, high = np.clip(limits, -ample, ample).reshape(2, 1)
        if low > high:
            raise InputError(f"{grid.source}, {name}: `min_p_mw` is above `max_p_mw`. Correct one.")
        cost = costs.get((table, index), {} if costs else {"cp1_eur_per_mw": sign})
        if low < high and "points" in cost:
            points = segments(cost, grid.source, name, sign < 0, notes)
            role, keys = _stepped(points, float(low[0]), float(high[0]), sign)
        elif low.any() or high.any():
            plant = fixed(low)
            if low < high:
                n, m = np.array(coefficients(cost, grid.source, name, sign < 0, notes))[:, None]
                plant = Plant(low, high, n, m, plant.up, plant.down)
            role, keys = agent_of(plant.times(sign), 1.0)
        else:
            continue
        yield role, {"name": name, "node": str(row["bus"])} | keys


def span(grid: Grid, table: str, index: int, row: dict[str, Any]) -> tuple[float, float]:
    """Return a unit's least and most MW. A connection is free, and by default so is a `gen`."""
    if table == "ext_grid" or number(row, "controllable", table == "gen"):
        return number(row, "min_p_mw", -math.inf), number(row, "max_p_mw", math.inf)
    if table == "sgen":  # the OPF holds even a fixed one within its limits
        least, most = number(row, "min_p_mw", -math.inf), number(row, "max_p_mw", math.inf)
        row = row | {"p_mw": min(max(number(row, "p_mw", math.nan), least), most)}
    power = set_point(grid, table, index, row)
    return power, power


def supplies_of(grid: Grid) -> Supplies:
    """Return what each bus can feed in, in a market that may also shed loads and spill output."""
    supplies: dict[str, tuple[float, float]] = {}
    for table, index, row in units_of(grid):
        low, high = span(grid, table, index, row)
        low, high = (low, high) if table in FEEDING else (-high, -low)
        least, most = supplies.get(str(row["bus"]), (0.0, 0.0))
        supplies[str(row["bus"])] = least + min(low, 0.0), most + max(high, 0.0)
    return supplies


def _set_point_warnings(
    grid: Grid, spans: list[tuple[tuple[str, int, dict[str, Any]], tuple[float, float]]]
) -> Iterator[Note]:
    """Warn where pandapower's OPF and power flow take different powers for a fixed unit."""
    scaled, clipped = [], []
    for (table, index, row), (low, high) in spans:
        if number(row, "controllable", table == "gen"):
            continue
        if table == "gen" and number(row, "scaling", 1.0) != 1:
            scaled.append(f"gen {index}")
        elif table == "sgen" and not low <= set_point(grid, table, index, row) <= high:
            clipped.append(f"sgen {index}")
    if scaled:
        text = f"`scaling` applies to the fixed {listing(scaled)}, as in pandapower's power flow"
        yield warning("unlike-opf", f"{text}. Its OPF leaves that out")
    if clipped:
        text = f"the `p_mw` of {listing(clipped)} is held within its limits, as in pandapower's OPF"
        yield warning("set-point-clipped", text)


def _stepped(points: list[list[float]], low: float, high: float, sign: float) -> tuple[Role, Table]:
    """`points` are [from, to, price]. The first and the last reach on to its limits."""
    edges = [-math.inf, *(start for start, _, _ in points[1:]), math.inf]
    blocks = [
        (*sorted((sign * start, sign * end)), sign * price)
        for (start, end), (_, _, price) in zip(pairwise(edges), points, strict=True)
    ]
    if sign < 0:
        blocks.reverse()
    low, high = sorted((sign * low, sign * high))

    def steps(least: float, most: float) -> list[list[float]]:
        sizes = ((min(end, most) - max(start, least), price) for start, end, price in blocks)
        return [[float(size), float(price)] for size, price in sizes if size > 0]

    selling = {"steps": steps(0.0, high), "min": max(low, 0.0)}
    if low >= 0:
        return "esp", {"power": selling}
    buying = {"power": {"steps": steps(low, 0.0)[::-1], "min": max(-high, 0.0)}}
    return "la", buying | ({"generation": selling} if high > 0 else {})
