"""A local run's schedules in pandapower's AC power flow, to see what the linear model misses."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from agents.account import UNAWARDED
from dadp.importers.from_pandapower.reading import KEPT_REACTIVE, open_grid
from dadp.importers.imported import library, quiet
from dadp.outcomes import read_account, rows_of
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER, folder_names
from deploy.scenario.assembly import GRID_FILE
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, load_admissions
from protocol.grid import Figure, in_period, nodes_of
from protocol.terms import PER_MWH, Rules

MOST_PERIODS = 200
"""Each takes a power flow. Of a longer run, those with the largest net supply and demand count."""
_RATED = "line", "trafo", "trafo3w"


@dataclass(frozen=True)
class AcCheck:
    """This holds the voltages and loadings that the AC power flow found."""

    periods: list[int] = field(default_factory=list)
    voltages: dict[str, list[float]] = field(default_factory=dict)
    """Per unit, by node, in each of `periods`."""
    loadings: dict[str, list[float]] = field(default_factory=dict)
    """Per cent of its rated current, by line or transformer."""
    failed: list[int] = field(default_factory=list)
    """The periods in which the power flow found no solution."""
    has_reactive: bool = False
    """Whether nodes have a reactive demand of their own."""


def ac_check(folder: Path) -> AcCheck | None:
    """Return the AC power flow of a run, or None without pandapower, its grid or every account.

    Each node draws its `reactive` power, and what the band's `power_factor` gives it. Without a
    band it draws what the grid's file keeps for it.
    """
    etc = folder / ETC_FOLDER
    if not ((etc / GRID_FILE).is_file() and find_spec("pandapower")):
        return None
    rules = load_market(etc / MARKET_FILE).rules
    draws = _draws(folder, rules)
    if not draws:
        return None
    net = open_grid(etc / GRID_FILE)[0]
    with quiet():
        return _power_flows(net, rules, {period: draws[period] for period in _hardest(draws)})


def _draws(folder: Path, rules: Rules) -> dict[int, dict[str, float]]:
    """Return the MW drawn by period and node, from the accounts, since awards may be sealed."""
    roster = load_admissions(folder / ETC_FOLDER / ROSTER_FILE)
    folders = folder_names(each.card.name for each in roster)
    draws: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for each in roster:
        own = folder / AGENTS_FOLDER / folders[each.card.name]
        if not own.is_dir():
            return {}
        per_mw = PER_MWH[rules.unit] * rules.period_hours * (1 if each.card.role == "la" else -1)
        for row in rows_of(read_account(own)):
            if row["carrier"] == "power" and row["status"] not in (*UNAWARDED, "not_converged"):
                draws[row["period"]][each.node or ""] += row["quantity"] / per_mw
    return draws


def _hardest(draws: dict[int, dict[str, float]]) -> list[int]:
    """Return the periods to check: half with the most drawn at a node, half the most fed in."""
    half = MOST_PERIODS // 2
    if len(draws) <= MOST_PERIODS:
        return sorted(draws)
    drawing = sorted(draws, key=lambda period: max(draws[period].values()))[-half:]
    feeding = sorted(draws, key=lambda period: min(draws[period].values()))[:half]
    return sorted({*drawing, *feeding})


def _buses(net: Any, rules: Rules) -> dict[str, int]:
    """Return each node's bus. A node beyond the grid counts at the bus that its lines lead to."""
    buses = {str(index): index for index in net.bus.index}
    for _ in set(nodes_of(rules.lines)) - buses.keys():
        for line in rules.lines:
            if known := [node for node in line.nodes if node in buses]:
                buses |= {node: buses[known[0]] for node in line.nodes if node not in known}
    return buses


def _power_flows(net: Any, rules: Rules, draws: dict[int, dict[str, float]]) -> AcCheck | None:
    pandapower, buses = library("pandapower", "pandapower", "the AC check"), _buses(net, rules)
    tan_phi, per_mvar = 0.0, 1.0
    reactive: dict[str, Figure] = dict(net.get(KEPT_REACTIVE) or {})
    if band := rules.voltage:
        tan_phi, per_mvar = math.tan(math.acos(band.power_factor)), PER_MWH[rules.unit]
        reactive = dict(band.reactive)
        if held := {buses[root]: start for root, start in band.roots.items() if root in buses}:
            net.ext_grid["in_service"] = False  # the scenario may have chosen other roots
            net.gen = net.gen[~net.gen.bus.isin(list(held))]
            for bus, start in held.items():
                pandapower.create_ext_grid(net, bus, start)
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        return None
    pandapower.create_loads(net, list(buses.values()), 0.0)
    check = AcCheck(has_reactive=bool(reactive))
    for period, own in draws.items():
        net.load["p_mw"] = [own.get(node, 0.0) for node in buses]
        stated = [in_period(reactive.get(node, 0.0), period) / per_mvar for node in buses]
        net.load["q_mvar"] = net.load["p_mw"] * tan_phi + stated
        try:
            pandapower.runpp(net, numba=False)
        except pandapower.LoadflowNotConverged:
            check.failed.append(period)
            continue
        check.periods.append(period)
        for bus, voltage in net.res_bus.vm_pu.dropna().items():
            check.voltages.setdefault(str(bus), []).append(voltage)
        for table in _RATED:
            for index, percent in net[f"res_{table}"].loading_percent.fillna(0.0).items():
                check.loadings.setdefault(f"{table} {index}", []).append(percent)
    return check
