"""A grid as a whole scenario, or as the `network` of one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dadp.importers.from_pandapower import reactive
from dadp.importers.from_pandapower.branches import in_service, number
from dadp.importers.from_pandapower.caveats import caveats
from dadp.importers.from_pandapower.dispatch import dispatched_agents, supplies_of
from dadp.importers.from_pandapower.grid import KINDS, Grid, per_megawatt
from dadp.importers.from_pandapower.reading import KEPT_REACTIVE, open_grid
from dadp.importers.from_pandapower.village import DIGITS, PRICES, Profiles, village_agents
from dadp.importers.imported import Imported, Refusals, Table, by_period, is_simbench_code
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import Note, listing, warning
from protocol.terms import MAX_HORIZON

_VILLAGE_KEYS = *PRICES, "day", "days"


def with_grid(table: Table, model: Any) -> Imported:
    """Return a scenario's tables, with those of the grid that its `network` names."""
    net, source = open_grid(model)
    notes: list[str] = []
    refusals = Refusals(Fields(table, source), KINDS)
    grid = Grid(net, source, refusals, notes)
    keys = grid.keys(table) | _placed_tariff(grid, table)
    if band := keys.get("voltage"):
        if not band.keys() & {"reactive", "power_factor"}:
            _fill(table | keys, "reactive", net.get(KEPT_REACTIVE) or {})
        has_shunts = any(reactive.of_shunts(grid).values())
        if "reactive" in band or (has_shunts and "voltage-control" not in refusals.ignored):
            _fill(table | keys, "grid_reactive", reactive.of_idle_grid(grid))
        if "reactive" not in band and "power_factor" not in band and reactive.of_units(grid):
            text = (
                "the reactive power of the grid's loads is left out with them, so voltages come "
                "out too high. Give `voltage` a `reactive` or a `power_factor`"
            )
            notes.append(Note("not-modelled", text))
    notes += caveats(net, "voltage" in keys, has_units=False)
    refusals.report(notes)
    rest = {key: value for key, value in table.items() if key not in ("network", "ignore")}
    return Imported(rest | keys, notes, source, grid.json())


def import_grid(model: Any, settings: Table) -> Imported:
    """Translate a grid, its file or its SimBench code into a whole scenario.

    A retailer's prices make it a village.
    """
    net, source = open_grid(model)
    fields, notes = Fields(settings, source), list[str]()
    refusals = Refusals(fields, KINDS)
    grid = Grid(net, source, refusals, notes)
    name = model.stem if isinstance(model, Path) else "pandapower grid"
    table: Table = {"name": " ".join(str(net.name or name).split()), "algorithm": "blind"}
    is_village = settings.keys() & {*_VILLAGE_KEYS, "retailer"}
    profiles = None
    if is_village or (isinstance(model, Path) and is_simbench_code(model)):
        profiles = Profiles(grid, fields)
        day = min(round(24 / profiles.hours), MAX_HORIZON)
        table |= {"unit": "kWh", "periods": profiles.periods, "period_hours": profiles.hours}
        # One auction also takes the 25 hours of the day on which the clocks go back.
        table["horizon"] = profiles.periods if profiles.periods < 2 * day - 4 else day
        agents = list(village_agents(grid, profiles, fields))
    else:
        agents = list(dispatched_agents(grid, notes))
    for key in settings.keys() & {"unit", "period_hours"}:
        fields.fault(key, "is set by the grid's own figures. Leave it out.")
    table |= {k: v for k, v in settings.items() if k not in (*_VILLAGE_KEYS, "ignore")}
    if "voltage" not in table and (band := _own_band(grid, notes)):
        table["voltage"] = band
    if grid.joined:
        text = (
            f"the angles at {listing(grid.joined)} are free, so the market chooses what "
            "flows through each, where pandapower would hold them fixed"
        )
        notes.append(warning("several-slacks", text))
    table |= grid.keys(table, None if profiles else supplies_of(grid)) | _placed_tariff(grid, table)
    _add_reactive(grid, table, profiles, notes)
    notes += caveats(net, "voltage" in table, has_units=True)
    refusals.report(notes)
    for role, agent in agents:
        table.setdefault(role, []).append(agent)
    return Imported(table, notes, source, grid.json())


def _add_reactive(grid: Grid, table: Table, profiles: Profiles | None, notes: list[str]) -> None:
    """Give the band the reactive power of the grid and its units, unless it states the units'."""
    band, has_days = table.get("voltage"), bool(profiles and profiles.tables)
    is_sealed = str(table.get("awards")).strip().lower() == "sealed"
    if not isinstance(band, dict):
        if not (has_days or is_sealed):
            demand = reactive.of_units(grid)
            grid.bare[KEPT_REACTIVE] = {bus: float(own[0]) for bus, own in demand.items()}
        return
    idle = reactive.of_idle_grid(grid)
    if not band.keys() & {"reactive", "power_factor"}:
        demand = reactive.of_units(grid, profiles)
        if has_days and is_sealed and demand:
            demand = reactive.pooled(grid, demand)
            text = (
                "awards are sealed and `reactive` is public, so each bus has a fixed share of the "
                "whole grid's reactive demand"
            )
            notes.append(Note("reactive-pooled", text))
        _fill(table, "reactive", demand)
        if not has_days:
            idle = reactive.with_losses(grid, idle, is_village=profiles is not None)
    _fill(table, "grid_reactive", idle)


def _fill(scenario: Table, key: str, mvar: Mapping[str, Any]) -> None:
    """Give the band a key that it lacks, with the nodes that lines reach."""
    lines = scenario["line"] if isinstance(scenario["line"], list) else []
    reached = {str(x.get(end)) for x in lines if isinstance(x, dict) for end in ("from", "to")}
    figures = {
        node: by_period(np.atleast_1d(own * per_megawatt(scenario)).round(DIGITS))
        for node, own in mvar.items()
        if node in reached
    }
    if stated := {node: figure for node, figure in figures.items() if figure}:
        scenario["voltage"].setdefault(key, stated)


def _placed_tariff(grid: Grid, table: Table) -> Table:
    """A retailer trades at the external grid, unless its `node` or the voltage's `root` is set."""
    tariff, band = table.get("retailer"), table.get("voltage")
    has_root = isinstance(band, dict) and "root" in band
    if not isinstance(tariff, dict) or "node" in tariff or has_root:
        return {}
    buses = list(grid.roots)
    if len(buses) > 1:
        raise InputError(
            f"{grid.source}: it has external grids at the buses {listing(buses)}, and a tariff "
            "holds at one node. Import the retailer as agents, or give `retailer` a `node`."
        )
    return {"retailer": tariff | {"node": buses[0]}} if buses else {}


def _own_band(grid: Grid, notes: list[str]) -> Table | None:
    """Return the limits that the buses of its main level state, if a band can be kept."""
    roots = {row["bus"] for row in grid.slacks.values()}
    buses = [(i, row) for i, row in in_service(grid.net, "bus") if row["vn_kv"] == grid.kv]
    rows = [row for index, row in buses if index not in roots]
    least = max((number(row, "min_vm_pu", 0.0) for row in rows), default=0.0)
    most = min((number(row, "max_vm_pu", 2.0) for row in rows), default=2.0)
    if not (0 < least < most < 2 and roots):  # pandapower writes 0 and 2 for no limit
        return None
    regulators, reason = grid.regulators(), grid.not_radial()
    if regulators and not reason:
        reason = f"{listing(regulators)} set the voltage"
    if reason:
        text = f"as in a DC power flow, the buses' voltage limits do not apply: {reason}"
        notes.append(Note("not-modelled", text))
        return None
    text = f"the voltage band is {least:g} to {most:g}, as the {grid.kv:g} kV buses state"
    notes.append(Note("voltage-band", text))
    return {"min": least, "max": most}
