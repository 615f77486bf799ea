"""Reading a scenario from whichever kind of file holds it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import deploy
from dadp.importers.imported import Imported, is_simbench_code, tool_of
from dadp.importers.matpower import list_agents, read_matrices
from dadp.importers.owners import Member, owners_of
from dadp.importers.plant_lists.participant_table import read_table
from dadp_io.errors import InputError
from dadp_io.fields import Fields, suggest
from dadp_io.host.files import check_format, read_toml
from dadp_io.notes import Note, listing, warning
from dadp_io.series.request import FILE_KEYS, read_dialect
from dadp_io.tables.sheets import Dialect
from deploy.scenario.assembly import Listed, Scenario, assemble
from protocol.settings.rules import read_unit
from protocol.terms import PERIOD_HOURS, ROLES

FORMAT = 1
EXAMPLES = Path(deploy.__file__).parent / "examples"
_TOOLS = {".nc": "pypsa", ".json": "pandapower"}
_UNREAD = {
    ".h5": "Open it with PyPSA, and write it with `export_to_netcdf`.",
    ".p": "A pickle can run code. If you trust it, open it with pandapower, and use `to_json`.",
}

Model = Any
"""A network of PyPSA or pandapower, as an object."""


def example_path(name: str) -> Path:
    """Return the file of a scenario that comes with dadp, or refuse an unknown name."""
    names = sorted(path.stem for path in EXAMPLES.glob("*.toml"))
    if name not in names:
        raise InputError(
            f"There is no example {name!r}. {suggest(name, names, 'The examples are')}"
        )
    return EXAMPLES / f"{name}.toml"


def load_scenario(
    path: Path | Model,
    overrides: dict[str, Any] | None = None,
    dialect: Dialect | None = None,
    allow_code: bool = False,
) -> Scenario:
    """Read a TOML scenario, a table, a MATPOWER case, or a model of PyPSA or pandapower.

    `overrides` replace keys of its rules.
    """
    overrides = dict(overrides or {})
    network = overrides.pop("network") if isinstance(overrides.get("network"), bool) else False
    if imported := import_model(path, overrides, dialect):
        return scenario_from(imported)
    if network and path.suffix.lower() != ".m":
        raise InputError(
            f"{path}: only a MATPOWER case brings its own network. Name a .m file, or leave "
            "--network out."
        )
    if path.suffix.lower() == ".toml":
        table = {"name": path.stem} | read_toml(path) | overrides
        if "plants" not in table:
            _refuse_owners(path, dialect)
        elif dialect and dialect.owners is not None:
            table["plants"] = [
                each | {"owners": dialect.owners} if isinstance(each, dict) else each
                for each in _plant_lists(table)
            ]
        return build_scenario(table, str(path), path.parent, allow_code)
    if path.suffix.lower() in (".jsonl", ".keys", ".card", ".log", ".sqlite"):
        raise InputError(f"{path}: this is no scenario. Name a .toml, .csv, .xlsx or .m file.")
    if path.suffix.lower() in _UNREAD:
        raise InputError(f"{path}: dadp does not read this format. {_UNREAD[path.suffix.lower()]}")
    notes: list[str] = []
    fields = Fields({"name": path.stem} | overrides, str(path))
    if path.suffix.lower() == ".m":
        _refuse_owners(path, dialect)
        listed = list_agents(path, read_matrices(path), fields.faults, notes, network)
        if network:
            fields.table["network"] = path.name
    else:
        listed = read_table(
            path, dialect or Dialect(), fields.faults, notes, _hours(fields), unit=_unit(fields)
        )
    return assemble(fields, _by_owner(listed, [], notes), path.parent, notes, allow_code)


def _refuse_owners(source: object, dialect: Dialect | None) -> None:
    if dialect and dialect.owners is not None:
        raise InputError(
            f"{source}: only a list of plants or a PyPSA network has `owners`. Leave that out."
        )


def _by_owner(rows: list[Listed], others: list[Listed], notes: list[str]) -> list[Listed]:
    """Merge the rows of plant lists that have an `owner`. One that also trades heat stays alone."""
    members, kept, places = [], [], {}
    for row in rows:
        if (owner := row.entry.pop("owner", None)) and "heat" not in row.entry:
            members.append(Member(owner, row.role, row.entry))
            places[row.entry["name"]] = row.where
        else:
            kept.append(row)
    taken = [str(each.entry.get("name")) for each in kept + others]
    for role, entry, parts in owners_of(members, taken, notes):
        first = places[next(iter(parts))]
        kept.append(Listed(role, f"{first} and the rest of {entry['name']:.60}", entry))
    return kept


def import_model(
    model: Path | Model, settings: dict[str, Any], dialect: Dialect | None = None
) -> Imported | None:
    """Translate a model of PyPSA or pandapower, or return None if it is neither.

    Their readers load only when needed.
    """
    tool = tool_of(model)
    if isinstance(model, Path):
        suffix = ".nc" if os.path.isdir(model) else model.suffix.lower()
        tool = "pandapower" if is_simbench_code(model) else _TOOLS.get(suffix)
    if tool == "pypsa":
        from dadp.importers.from_pypsa.translation import import_network

        return import_network(model, settings, dialect)
    if tool == "pandapower":
        from dadp.importers.from_pandapower.translation import import_grid

        _refuse_owners(model if isinstance(model, Path) else "the pandapower grid", dialect)
        return import_grid(model, settings)
    return None


def scenario_from(imported: Imported, folder: Path = Path(), allow_code: bool = False) -> Scenario:
    """Build the scenario of an imported model, with its notes and its grid."""
    scenario = build_scenario(imported.table, imported.source, folder, allow_code)
    return replace(scenario, notes=(*imported.notes, *scenario.notes), grid=imported.grid)


def build_scenario(
    table: dict[str, Any], source: str, folder: Path, allow_code: bool = False
) -> Scenario:
    """Build a scenario from the tables of its file. Paths in it start from `folder`."""
    check_format(Path(source), table.get("format", FORMAT), FORMAT)
    grid = table.get("network")
    if isinstance(grid, str) and grid.lower().endswith(".json"):
        grid = folder / grid.replace("\\", "/")
    if isinstance(grid, Path) or tool_of(grid) == "pandapower":
        from dadp.importers.from_pandapower.translation import with_grid

        return scenario_from(replace(with_grid(table, grid), source=source), folder, allow_code)
    own = {key: value for key, value in table.items() if key not in ("plants", "ignore")}
    fields, listed = Fields(own, source), []
    if "ignore" in table:
        fields.fault("ignore", "is only for a model of PyPSA or pandapower. Leave it out.")
    for role in ROLES:
        entries = table.get(role, [])
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            fields.fault(role, f"must be a list of tables. Start each with [[{role}]].")
            continue
        for number, entry in enumerate(entries, 1):
            label = entry.get("name") or f"number {number}"
            listed.append(Listed(role, f"{source}, {role} {label!s:.60}", entry))
    notes: list[str] = []
    rows = [row for each in _plant_lists(table) for row in _plants(fields, each, folder, notes)]
    scenario = assemble(fields, listed + _by_owner(rows, listed, notes), folder, notes, allow_code)
    return replace(scenario, notes=(*scenario.notes, *_horizon_warnings(scenario)))


def _horizon_warnings(scenario: Scenario) -> list[Note]:
    names = [p.name for p in scenario.participants if p.battery or p.heat_store]
    rules = scenario.rules
    if not names or rules.horizon != 1 or rules.lookahead or rules.periods == 1:
        return []
    text = (
        "each period is cleared by itself, so no store can plan for a later price "
        f"({listing(names)}). Set `horizon` to the number of periods to clear together"
    )
    return [warning("short-horizon", text)]


def _plant_lists(table: dict[str, Any]) -> list[Any]:
    """Return a scenario's lists of plants. A file's name stands for a table with that `file`."""
    given = table.get("plants", [])
    lists = given if isinstance(given, list) else [given]
    return [{"file": each} if isinstance(each, str) else each for each in lists]


def _plants(scenario: Fields, named: object, folder: Path, notes: list[str]) -> list[Listed]:
    """Return the plants of one list. They sell, unless the list or `role` says otherwise."""
    if not isinstance(named, dict):
        scenario.fault("plants", 'must name a file. Write plants = "generators.csv".')
        return []
    before = len(scenario.faults)
    fields = Fields(named, f"{scenario.where}, plants", scenario.faults)
    fields.only(("file", "role", "columns", "fuel_prices", "owners", *FILE_KEYS))
    fields.require("file")
    path = folder / fields.text("file", "").replace("\\", "/")
    dialect = replace(
        read_dialect(fields),
        role=named.get("role", "esp"),
        columns=named.get("columns"),
        fuel_prices=named.get("fuel_prices"),
        owners=named.get("owners"),
    )
    if len(scenario.faults) > before:
        return []
    try:
        return read_table(
            path,
            dialect,
            scenario.faults,
            notes,
            _hours(scenario),
            as_keys=True,
            unit=_unit(scenario),
        )
    except InputError as error:
        scenario.faults += error.faults
        return []


def _unit(fields: Fields) -> str:
    return read_unit(Fields(fields.table, "")) or "MWh"


def _hours(fields: Fields) -> float:
    """Return the length of a period. A fault in it is reported with the other rules."""
    return Fields(fields.table, "").number("period_hours", 1.0, *PERIOD_HOURS)
