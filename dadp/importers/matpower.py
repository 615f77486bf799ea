"""A MATPOWER case as a one-period market."""

import math
from itertools import pairwise
from pathlib import Path
from typing import Any

from dadp_io.errors import InputError
from dadp_io.notes import Note
from deploy.scenario.assembly import Listed
from etc_server.grid.case_file import Case, read_matrices
from etc_server.grid.case_lines import BUS_ID, BUS_TYPE, ISOLATED

__all__ = ["Case", "list_agents", "read_matrices"]

# Columns, from 0, as MATPOWER's case format numbers them from 1.
PD, GS = 2, 4
GEN_BUS, GEN_STATUS, PMAX, PMIN = 0, 7, 8, 9
MODEL, NCOST, COST = 0, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

ROUNDING = 1e-3
"""How far, as a share of a unit's cost, making its curve convex may move it."""


def list_agents(
    path: Path, case: Case, faults: list[str], notes: list[str], network: bool = False
) -> list[Listed]:
    """Return the case's units and loads as agents.

    With `network`, each agent has its bus as its `node`, and shunts count as load.
    """
    if network and case.network_fault:
        raise InputError(case.network_fault)
    ignored = (
        "constant, start-up and reactive costs are ignored"
        if network
        else "the network is ignored (one price, no line limits, no losses), "
        "as are constant, start-up and reactive costs"
    )
    notes.append(Note("not-modelled", ignored).at(path.name))
    isolated = {bus[BUS_ID] for bus in case.bus if bus[BUS_TYPE] == ISOLATED}
    placed: list[tuple[float, Listed]] = []
    offline, shunts = 0, []
    for number, (unit, cost) in enumerate(zip(case.gen, case.gencost, strict=False), 1):
        if unit[GEN_STATUS] <= 0 or unit[GEN_BUS] in isolated:
            offline += 1
            continue
        where = f"{path}, gen row {number}"
        try:
            agents = _unit(f"G{number}", where, unit[PMIN], unit[PMAX], cost, notes)
            placed += [(unit[GEN_BUS], agent) for agent in agents]
        except ValueError as error:
            faults.append(f"{where}: {error}")
    if offline:
        notes.append(Note("inactive", f"{offline} offline units are left out"))
    for bus in (bus for bus in case.bus if bus[BUS_ID] not in isolated):
        shunts.append(bus[GS] if len(bus) > GS and not math.isnan(bus[GS]) else 0.0)
        if load := bus[PD] + (shunts[-1] if network else 0.0):
            name = f"L{bus[BUS_ID]:.0f}"
            entry = {"name": name, "power": {"min": abs(load), "max": abs(load)}}
            where = f"{path}, bus {name[1:]}"  # a negative load is a fixed seller
            placed.append((bus[BUS_ID], Listed("la" if load > 0 else "esp", where, entry)))
    if network:
        for node, agent in placed:
            agent.entry["node"] = f"{node:.0f}"
    elif any(shunts):
        text = f"{math.fsum(shunts):.6g} MW of shunt conductance (Gs) are left out"
        notes.append(Note("not-modelled", text))
    return [agent for _, agent in placed]


def _unit(
    name: str, where: str, low: float, high: float, cost: list[float], notes: list[str]
) -> list[Listed]:
    """A unit sells above 0 and buys below it. One that can do both becomes two agents."""
    if low > high:
        raise ValueError("Pmin is above Pmax. Correct one.")
    count = int(cost[NCOST]) if math.isfinite(cost[NCOST]) else -1
    length = 2 * count if cost[MODEL] == PIECEWISE else count
    terms = cost[COST:][:length]
    if cost[MODEL] not in (PIECEWISE, POLYNOMIAL) or len(terms) != length:
        raise ValueError("its `gencost` row is not model 1 or 2 with n terms. Mend the row.")
    selling: dict[str, Any]
    buying: dict[str, Any]
    if low == high:
        selling = buying = {}
    elif cost[MODEL] == POLYNOMIAL:
        *higher, quadratic, linear, _ = [0.0, 0.0, 0.0, *terms]
        if any(higher):
            raise ValueError("its cost is above second order. Write it as piecewise linear.")
        if 0 < -quadratic * (high - low) <= 4 * ROUNDING * abs(linear):
            quadratic, linear = 0.0, linear + quadratic * (low + high)
            text = "its slightly concave cost is read as linear"
            notes.append(Note("made-convex", text).at(name))
        selling, buying = {"m": quadratic, "n": linear}, {"alpha": linear, "beta": quadratic}
    else:
        points = _convex(name, list(zip(terms[::2], terms[1::2], strict=True)), notes)
        selling = {"steps": _blocks(points, 0.0, high)}
        buying = {"steps": _blocks(points, low, 0.0)[::-1]}
    agents = []
    if high > 0 or low >= 0:
        limits = {"min": max(low, 0.0), "max": high}
        agents.append(Listed("esp", where, {"name": name, "power": selling | limits}))
    if low < 0:
        entry = {"name": f"{name} load" if agents else name}
        agents.append(
            Listed("la", where, entry | {"power": buying | {"min": max(-high, 0.0), "max": -low}})
        )
    return agents


def _convex(
    name: str, points: list[tuple[float, float]], notes: list[str]
) -> list[tuple[float, float]]:
    """Return the lower hull of a cost's points, if only rounding keeps them off it."""
    points = list(dict.fromkeys(points))
    if len(points) < 2 or any(b[0] <= a[0] for a, b in pairwise(points)):
        raise ValueError("its cost needs two or more points with rising output. Mend the row.")
    hull: list[tuple[float, float]] = []
    moved = 0.0
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            above = y1 - (y0 + (y - y0) * (x1 - x0) / (x - x0))
            if _slope(hull[-2], hull[-1]) <= _slope(hull[-1], (x, y)):
                break
            moved = max(moved, above)
            hull.pop()
        hull.append((x, y))
    if moved > ROUNDING * max(abs(y) for _, y in points):
        raise ValueError("its cost slopes the wrong way. Make each segment dearer than the last.")
    if moved:
        text = f"its cost was made convex, which moves it by {moved:.2g} at most"
        notes.append(Note("made-convex", text).at(name))
    return hull


def _slope(a: tuple[float, float], b: tuple[float, float]) -> float:
    return (b[1] - a[1]) / (b[0] - a[0])


def _blocks(points: list[tuple[float, float]], low: float, high: float) -> list[list[float]]:
    """Return [MWh, price] between two outputs. The outer segments reach on, as in MATPOWER."""
    edges = [-1e12, *(x for x, _ in points[1:-1]), 1e12]
    spans = (min(end, high) - max(start, low) for start, end in pairwise(edges))
    return [
        [size, _slope(*pair)]
        for size, pair in zip(spans, pairwise(points), strict=True)
        if size > 0
    ]
