"""Modules that have moved since a release. The old names still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

MOVED = {
    "agents.inputs.period_values": "dadp_io.series.period_values",
    "agents.inputs.request": "dadp_io.series.request",
    "agents.inputs.series": "dadp_io.series.reader",
    "agents.inputs.tables": "dadp_io.tables",
    "agents.inputs.time": "dadp_io.time",
    "agents.inputs.timed_values": "dadp_io.series.timed_values",
    "agents.subproblem": "agents.paper.subproblem",
    "deploy.scenario.adequacy": "dadp.study.adequacy",
    "deploy.scenario.from_pandapower": "dadp.importers.from_pandapower",
    "deploy.scenario.from_pypsa": "dadp.importers.from_pypsa",
    "deploy.scenario.fuel_costs": "dadp.importers.plant_lists.fuel_costs",
    "deploy.scenario.imported": "dadp.importers.imported",
    "deploy.scenario.loading": "dadp.importers.loading",
    "deploy.scenario.matpower": "dadp.importers.matpower",
    "deploy.scenario.participant_table": "dadp.importers.plant_lists.participant_table",
    "deploy.scenario.planner": "dadp.study.planner",
    "deploy.scenario.supplies": "dadp.importers.supplies",
    "deploy.scenario.table_headings": "dadp.importers.plant_lists.table_headings",
    "deploy.scenario.writing": "dadp.importers.writing",
    "etc_server.book": "etc_server.paper.book",
    "etc_server.nested": "etc_server.paper.nested",
    "etc_server.settlement": "etc_server.paper.settlement",
    "etc_server.single_loop": "etc_server.paper.single_loop",
    "protocol.errors": "dadp_io.errors",
    "protocol.host": "dadp_io.host",
    "protocol.pricing": "protocol.paper.pricing",
    "protocol.settings.fields": "dadp_io.fields",
}
"""A package's modules move with it."""


def new_name(name: str) -> str | None:
    """Return the name that a module has today, or None if it has not moved."""
    if name in MOVED:
        return MOVED[name]
    package, _, module = name.rpartition(".")
    return f"{MOVED[package]}.{module}" if package in MOVED else None


class _Finder:
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        new = new_name(name)
        if new is None or find_spec(new) is None:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(new_name(module.__name__) or "")


# It comes first, or Python would load a moved package's modules a second time under the old name.
sys.meta_path.insert(0, _Finder())
