"""A grid's branches in service, with the impedances and ratios that pandapower gives them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from dadp.importers.imported import library

# Columns of PYPOWER's branch matrix, from 0.
R, X, B, TAP, SHIFT = 2, 3, 4, 8, 9
SWITCH_R_OVER_X = 2.0
"""pandapower's default, for a switch with an impedance."""
BRANCHES = "line", "trafo", "trafo3w", "impedance"
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True)
class Branch:
    """A line, a transformer, one winding of three, an impedance or a closed switch."""

    name: str
    start: str
    end: str
    impedance: complex = 0j
    """Per unit of the grid's `sn_mva`."""
    rating: float = math.inf
    """MVA."""
    ratio: float = 1.0
    """Off nominal, at its start."""
    shift: float = 0.0
    """Radians."""
    susceptance: float = 0.0
    """Per unit, to earth: a line's charging, or below 0 a transformer's magnetising."""
    open_at: tuple[str, ...] = ()
    """The ends at which it is switched off."""


def in_service(net: Any, table: str) -> list[tuple[int, dict[str, Any]]]:
    """Return the rows of a table, without those out of service or at a bus that is."""
    frame = net[table]
    live = frame["in_service"].astype(bool) if "in_service" in frame else frame.index.notna()
    ends = ["bus", "from_bus", "to_bus"]
    if table == "trafo":
        ends += ["hv_bus", "lv_bus"]
    for column in ends:
        if column in frame:
            live = live & frame[column].isin(net.bus.index[net.bus.in_service.astype(bool)])
    return list(frame[live].to_dict("index").items())


def number(row: dict[str, Any], column: str, default: float) -> float:
    """Return a row's figure, or the default if it is NaN, None, or its column is missing."""
    try:
        value = float(row.get(column))  # type: ignore[arg-type]
    except TypeError:
        return default
    return default if math.isnan(value) else value


def branches_of(net: Any) -> Iterator[Branch]:
    """Yield the branches in service, and the closed bus switches. This changes `net`."""
    buses = {index for index, _ in in_service(net, "bus")}
    switches = in_service(net, "switch")
    opened = {(s["et"], s["element"], s["bus"]) for _, s in switches if not s["closed"]}
    elements = {table: in_service(net, table) for table in BRANCHES}
    matrices = _matrices(net, elements)
    for table, rows in elements.items():
        for place, (index, row) in enumerate(rows):
            for part, (name, start, end, rating) in enumerate(_parts(net, table, index, row)):
                ends = [bus for bus in (start, end) if not isinstance(bus, str)]
                kind = _SWITCHED.get(table)
                open_at = [str(b) for b in ends if (kind, index, b) in opened or b not in buses]
                own = matrices[table][place + part * len(rows)]
                r, x, susceptance, tap, shift = own[[R, X, B, TAP, SHIFT]].tolist()
                rating *= number(row, "max_loading_percent", 100.0) / 100
                figures = complex(r, x), rating if rating > 0 else math.inf, float(tap or 1.0)
                yield Branch(
                    name,
                    str(start),
                    str(end),
                    *figures,
                    math.radians(shift),
                    susceptance,
                    tuple(open_at),
                )
    for index, row in switches:
        if row["et"] == "b" and row["closed"] and row["element"] in buses:
            size = number(row, "z_ohm", 0.0) * net.sn_mva / net.bus.vn_kv[row["bus"]] ** 2
            impedance = size * complex(SWITCH_R_OVER_X, 1) / math.hypot(SWITCH_R_OVER_X, 1)
            yield Branch(f"switch {index}", str(row["bus"]), str(row["element"]), impedance)


def _matrices(net: Any, elements: dict[str, list[tuple[int, Any]]]) -> dict[str, Any]:
    """Return each table's rows of the branch matrix.

    The converter drops whatever is switched off, so it gets only these elements, with every bus in
    service and no switch.
    """
    for table, rows in elements.items():
        net[table] = net[table].loc[[index for index, _ in rows]]
    for table in ("switch", "gen", "shunt", "ext_grid"):
        net[table] = net[table].iloc[:0].copy()
    net.bus["in_service"] = True
    library("pandapower", "pandapower", "the grid").create_ext_grid(net, net.bus.index[0])
    converter = library("pandapower.converter.pypower", "pandapower", "the grid")
    matrix = converter.to_ppc(net, init="flat", check_connectivity=False)["branch"].real
    spans = net._pd2ppc_lookups["branch"]
    if len(matrix) != sum(last - first for first, last in spans.values()):
        raise ValueError("its converter left out some branches")
    return {table: matrix[first:last] for table, (first, last) in spans.items()}


def _parts(
    net: Any, table: str, index: int, row: dict[str, Any]
) -> list[tuple[str, int | str, int | str, float]]:
    """Return each branch of an element, with its ends and rating. Three windings meet in a star."""
    name, share = f"{table} {index}", number(row, "parallel", 1.0) * number(row, "df", 1.0)
    if table == "trafo3w":
        ends = ("hv", row["hv_bus"], name), ("mv", name, row["mv_bus"]), ("lv", name, row["lv_bus"])
        return [(f"{name} {side}", start, end, row[f"sn_{side}_mva"]) for side, start, end in ends]
    if table == "trafo":
        return [(name, row["hv_bus"], row["lv_bus"], row["sn_mva"] * share)]
    if table == "impedance":
        return [(name, row["from_bus"], row["to_bus"], row["sn_mva"])]
    rating = math.sqrt(3) * net.bus.vn_kv[row["from_bus"]] * number(row, "max_i_ka", math.inf)
    return [(name, row["from_bus"], row["to_bus"], rating * share)]


def simplified(branches: list[Branch], merge: bool) -> list[Branch]:
    """Drop the branches that closed switches short out. With `merge`, join parallel ones."""
    joined = DisjointSet(node for each in branches for node in (each.start, each.end))
    switches = [b for b in branches if not b.impedance and joined.merge(b.start, b.end)]
    bundles: dict[object, list[Branch]] = defaultdict(list)
    for each in branches:
        start, end = joined[each.start], joined[each.end]
        if start != end:
            # Different taps or shifts drive a current round their loop, so that stays a loop.
            tap = round(each.ratio, 9), round(math.degrees(each.shift), 9) % 360
            off_nominal = None if tap == (1, 0) else (start, tap)
            alike = frozenset((start, end)), off_nominal
            bundles[alike if merge else each.name].append(each)
    return [*map(_in_parallel, bundles.values()), *switches]


def _in_parallel(bundle: list[Branch]) -> Branch:
    """Each carries its share by admittance, so the first to be full limits them all."""
    if len(bundle) == 1:
        return bundle[0]
    impedance = 1 / sum(1 / each.impedance for each in bundle)
    rating = min(each.rating * abs(each.impedance / impedance) for each in bundle)
    name = " + ".join(each.name for each in bundle)
    return replace(bundle[0], name=name, impedance=impedance, rating=rating)


def islands(branches: list[Branch], nodes: list[str]) -> tuple[DisjointSet, list[Branch]]:
    """Return the connected parts, and the branches that close a loop."""
    parts = DisjointSet([*nodes, *(node for b in branches for node in (b.start, b.end))])
    switches_first = sorted(branches, key=lambda each: bool(each.impedance))
    return parts, [each for each in switches_first if not parts.merge(each.start, each.end)]
