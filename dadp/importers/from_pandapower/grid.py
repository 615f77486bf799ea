"""`network = "grid.json"`: a grid as the keys `line`, `nodes` and `voltage`."""

import copy
import math
from collections import Counter
from typing import Any

from dadp.importers.from_pandapower.branches import (
    BRANCHES,
    Branch,
    branches_of,
    in_service,
    islands,
    number,
    simplified,
)
from dadp.importers.from_pandapower.reading import bare_grid, check_cells
from dadp.importers.from_pandapower.shifts import Supplies, move_from_star_points, overloading
from dadp.importers.imported import Refusals, Table, cause, library, quiet
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import listing, warning
from protocol.terms import MAX_QUANTITY

KINDS = {
    "elements": "they are left out",
    "voltage-control": "they do not hold their voltage",
}
"""What can be ignored, and what then happens."""
UNITS = (
    *("load", "sgen", "gen", "ext_grid", "storage", "motor", "shunt", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
)
"""The tables of what draws or feeds in at a bus."""
_KNOWN = *UNITS, *BRANCHES, "switch"
_BUSES = "bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"


class Grid:
    """A checked pandapower grid, with its branches, its connections and the buses they supply."""

    def __init__(self, net: Any, source: str, refusals: Refusals, notes: list[str]) -> None:
        self.net, self.source, self.refusals = net, source, refusals
        try:
            with quiet():
                self._check_tables()
                self.bare = bare = bare_grid(net)
                moved = move_from_star_points(bare)
                branches = list(branches_of(copy.deepcopy(bare)))
        except InputError:
            raise
        except Exception as error:  # its converter checks little, and fails wherever it gets to
            raise InputError(
                f"{source}: pandapower cannot work out this grid ({type(error).__name__}: "
                f"{cause(error)}). `pandapower.diagnostic` may show why."
            ) from None
        self.opened = [each for each in branches if each.open_at]
        branches = [each for each in branches if not each.open_at]
        if odd := [b.name for b in branches if not math.isfinite(abs(b.impedance) + b.ratio)]:
            raise InputError(f"{source}: the impedance of {listing(odd)} is no number. Correct it.")
        self.buses = [str(index) for index, _ in in_service(net, "bus")]
        slacks = [("ext_grid", *each) for each in in_service(net, "ext_grid")]
        slacks += [("gen", i, row) for i, row in in_service(net, "gen") if number(row, "slack", 0)]
        self.slacks = {f"{table} {index}": row for table, index, row in slacks}
        parts = islands(branches, self.buses)[0]
        self.roots = {str(row["bus"]): float(row["vm_pu"]) for row in self.slacks.values()}
        """The voltage at each bus that has a grid connection."""
        fed = Counter(parts[bus] for bus in self.roots)
        self.joined = [name for name, x in self.slacks.items() if fed[parts[str(x["bus"])]] > 1]
        """The grid connections that branches join to one at another bus."""
        self.supplied = {bus for bus in parts if not fed or parts[bus] in fed}
        self.branches = [each for each in branches if each.start in self.supplied]
        if dark := [bus for bus in self.buses if bus not in self.supplied]:
            text = f"no grid connection supplies the buses {listing(dark)}"
            notes.append(warning("unconnected-node", text))
        if moved:
            text = (
                f"the ideal phase shifter of {listing(moved)} shifts by its `tap_step_degree`. At "
                "a star point, pandapower takes 180 degrees for each step"
            )
            notes.append(warning("unlike-opf", text))
        self._screen()

    def _check_tables(self) -> None:
        if not in_service(self.net, "bus"):
            raise InputError(f"{self.source}: it has no bus in service. Name another grid.")
        check_cells(self.net, "bus", self.source)
        for table in _KNOWN:
            check_cells(self.net, table, self.source, ["bus"] if table in UNITS else [])
            frame = self.net[table]
            for column in (column for column in frame if column in _BUSES):
                unknown = frame[column][~frame[column].isin(self.net.bus.index)]
                if len(unknown):
                    index, bus = next(iter(unknown.items()))
                    raise InputError(
                        f"{self.source}, {table} {index}: `{column}` is {bus}, which is no bus of "
                        "the grid. Correct it."
                    )

    def _screen(self) -> None:
        for table, frame in self.net.items():
            columns = [str(column) for column in getattr(frame, "columns", ())]
            is_element = "in_service" in columns and any("bus" in column for column in columns)
            if is_element and table not in _KNOWN and not table.startswith(("_", "res_")):
                for index, _ in in_service(self.net, table):
                    self.refusals.add("elements", f"elements of `{table}`", [f"{table} {index}"])

    def json(self) -> str:
        """Return the grid without its loads and plants."""
        with quiet():
            return str(library("pandapower", "pandapower", self.source).to_json(self.bare))

    @property
    def kv(self) -> float:
        """Return the voltage level that most buses are on."""
        levels = Counter(row["vn_kv"] for _, row in in_service(self.net, "bus"))
        return float(levels.most_common(1)[0][0])

    def regulators(self) -> list[str]:
        """Return the units that move the voltage by reactive power that is tied to no trade."""
        return [
            f"{table} {index}"
            for table in ("gen", "xward")
            for index, row in in_service(self.net, table)
            if f"{table} {index}" not in self.slacks and str(row["bus"]) in self.supplied
        ]

    def not_radial(self) -> str | None:
        """Say why no voltage band can be kept, or return None if one can."""
        if self.joined:
            return f"it joins several grid connections ({listing(self.joined)})"
        if loops := islands(simplified(self.branches, merge=True), [])[1]:
            return f"it has a loop through {loops[0].name}"
        return None

    def keys(self, scenario: Table, supplies: Supplies | None = None) -> Table:
        """Return the keys that it adds to a scenario, whose `unit` and `voltage` it heeds."""
        per_mw = per_megawatt(scenario)
        keys: Table = {"nodes": self.buses}
        asked = scenario.get("voltage")
        voltage = Fields(self._voltage(asked) if isinstance(asked, dict) else {}, "")
        if voltage.table:
            keys["voltage"] = voltage.table
        # Faults in these two are reported with the other rules.
        ohms = voltage.number("kv", self.kv, 1e-9) ** 2 / self.net.sn_mva
        active_share = voltage.number("power_factor", 1.0, 0, 1)
        branches = simplified(self.branches, merge=bool(voltage.table))
        meshed = bool(islands(branches, [])[1])
        if meshed and (names := overloading(branches, self.net.sn_mva, supplies)):
            raise InputError(
                f"{self.source}: the phase shift of {listing(names)} drives more round a loop than "
                "its ratings allow. Correct `shift_degree` or the tap, or open the loop."
            )
        keys["line"] = []
        for each in branches:
            line: Table = {"name": each.name, "from": each.start, "to": each.end}
            if (limit := each.rating * active_share * per_mw) < MAX_QUANTITY:
                line["limit"] = float(limit)
            if voltage.table:
                line |= _for_voltage(each, ohms)
            else:
                line |= _for_angles(each, ohms, self.net.sn_mva * per_mw if meshed else 0.0)
            keys["line"].append(line)
        for key in ("line", "nodes"):
            own = scenario.get(key, [])
            keys[key] = keys[key] + own if isinstance(own, list) else own
        return keys

    def _voltage(self, asked: Table) -> Table:
        if reason := self.not_radial():
            raise InputError(
                f"{self.source}: a voltage band needs radial feeders with one connection each, and "
                f"{reason}. Open a switch or take those out of service, or leave the band out."
            )
        if names := self.regulators():
            self.refusals.add("voltage-control", "reactive power that sets the voltage", names)
        own: Table = {"kv": self.kv}
        reached = {node for each in self.branches for node in (each.start, each.end)}
        roots = [bus for bus in self.roots if bus in reached] or list(self.roots)
        if len(roots) == 1:
            own = {"root": roots[0], "start": self.roots[roots[0]]} | own
        elif roots:
            named = asked.get("root", roots)
            named = named if isinstance(named, list) else [named]
            own = {"root": roots, "start": [self.roots.get(str(bus), 1.0) for bus in named]} | own
        return own | asked


def per_megawatt(scenario: Table) -> float:
    """Return how many of a scenario's units of power make a MW."""
    return 1000.0 if str(scenario.get("unit")).strip().lower() == "kwh" else 1.0


def _for_voltage(branch: Branch, ohms: float) -> Table:
    impedance = branch.impedance * ohms
    keys = {"resistance": float(impedance.real), "reactance": float(impedance.imag)}
    return keys | ({} if math.isclose(branch.ratio, 1) else {"ratio": branch.ratio})


def _for_angles(branch: Branch, ohms: float, base: float) -> Table:
    """The DC model, as in pandapower. A shift moves no flow without a loop: `base` is then 0."""
    reactance = float(branch.impedance.imag * branch.ratio)
    shift = -base * branch.shift / reactance if reactance else 0.0
    return {"reactance": float(reactance * ohms)} | ({"phase_shift": float(shift)} if shift else {})
