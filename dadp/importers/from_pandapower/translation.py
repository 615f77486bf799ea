"""A grid as a whole scenario, or as the `network` of one."""

from pathlib import Path
from typing import Any

from dadp.importers.from_pandapower.branches import in_service, number
from dadp.importers.from_pandapower.caveats import caveats
from dadp.importers.from_pandapower.dispatch import dispatched_agents
from dadp.importers.from_pandapower.grid import KINDS, Grid
from dadp.importers.from_pandapower.reading import open_grid
from dadp.importers.from_pandapower.village import PRICES, Profiles, village_agents
from dadp.importers.imported import Imported, Refusals, Table, is_simbench_code
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import Note, listing, warning
from protocol.terms import MAX_HORIZON

_VILLAGE_KEYS = *PRICES, "day", "days"


def with_grid(table: Table, model: Any) -> Imported:
    """A scenario's tables, with those of the grid that its `network` names."""
    net, source = open_grid(model)
    notes: list[str] = []
    refusals = Refusals(Fields(table, source), KINDS)
    grid = Grid(net, source, refusals, notes)
    keys = grid.keys(table) | _placed_tariff(grid, table)
    notes += caveats(net, "voltage" in keys, has_units=False)
    refusals.report(notes)
    rest = {key: value for key, value in table.items() if key not in ("network", "ignore")}
    return Imported(rest | keys, notes, source, grid.json)


def import_grid(model: Any, settings: Table) -> Imported:
    """`model` is a path, a SimBench code or a grid. A retailer's prices make it a village."""
    net, source = open_grid(model)
    fields, notes = Fields(settings, source), list[str]()
    refusals = Refusals(fields, KINDS)
    grid = Grid(net, source, refusals, notes)
    name = model.stem if isinstance(model, Path) else "pandapower grid"
    table: Table = {"name": " ".join(str(net.name or name).split()), "algorithm": "blind"}
    is_village = settings.keys() & {*_VILLAGE_KEYS, "retailer"}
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
    if len(grid.slacks) > 1:
        text = (
            f"the angles at {listing(list(grid.slacks))} are free, so the market chooses what "
            "flows through each, where pandapower would hold them fixed"
        )
        notes.append(warning("several-slacks", text))
    table |= grid.keys(table) | _placed_tariff(grid, table)
    notes += caveats(net, "voltage" in table, has_units=True)
    refusals.report(notes)
    for role, agent in agents:
        table.setdefault(role, []).append(agent)
    return Imported(table, notes, source, grid.json)


def _placed_tariff(grid: Grid, table: Table) -> Table:
    """A retailer trades at the external grid, unless its `node` or the voltage's `root` is set."""
    tariff, band = table.get("retailer"), table.get("voltage")
    if (
        not isinstance(tariff, dict)
        or "node" in tariff
        or (isinstance(band, dict) and "root" in band)
    ):
        return {}
    buses = list(dict.fromkeys(str(row["bus"]) for row in grid.slacks.values()))
    if len(buses) > 1:
        raise InputError(
            f"{grid.source}: it has external grids at the buses {listing(buses)}, and a tariff "
            "holds at one node. Import the retailer as agents, or give `retailer` a `node`."
        )
    return {"retailer": tariff | {"node": buses[0]}} if buses else {}


def _own_band(grid: Grid, notes: list[str]) -> Table | None:
    """The limits that the buses of its main level state, where a band can be kept."""
    roots = {row["bus"] for row in grid.slacks.values()}
    buses = [(i, row) for i, row in in_service(grid.net, "bus") if row["vn_kv"] == grid.kv]
    rows = [row for index, row in buses if index not in roots]
    least = max((number(row, "min_vm_pu", 0.0) for row in rows), default=0.0)
    most = min((number(row, "max_vm_pu", 2.0) for row in rows), default=2.0)
    if not (0 < least < most < 2 and roots):  # pandapower writes 0 and 2 for no limit
        return None
    regulators = grid.regulators()
    if reason := grid.not_radial() or (regulators and f"{listing(regulators)} set the voltage"):
        text = f"as in a DC power flow, the buses' voltage limits do not apply: {reason}"
        notes.append(Note("not-modelled", text))
        return None
    text = f"the voltage band is {least:g} to {most:g}, as the {grid.kv:g} kV buses state"
    notes.append(Note("voltage-band", text))
    return {"min": least, "max": most}
