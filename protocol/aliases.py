"""Dotted names keep working: those that have moved since a release, and all as attributes."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

MOVED = {
    "agents.inputs.period_values": "dadp_io.series.period_values",
    "agents.inputs.request": "dadp_io.series.request",
    "agents.inputs.series": "dadp_io.series.reader",
    "agents.inputs.tables": "dadp_io.tables",
    "agents.inputs.time": "dadp_io.time",
    "agents.inputs.timed_values": "dadp_io.series.timed_values",
    "agents.subproblem": "agents.paper.subproblem",
    "dadp.serve.ledger_tail": "etc_server.ledger.tail",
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
MOVED_FUNCTIONS = {
    "deploy.scenario.build_scenario": "dadp.importers.loading",
    "deploy.scenario.example_path": "dadp.importers.loading",
    "deploy.scenario.imported.GRID_FILE": "deploy.scenario.assembly",
    "deploy.scenario.load_scenario": "dadp.importers.loading",
    "protocol.settings.fields.name_fault": "protocol.settings.names",
}
"""What a package or a moved module used to export, and the module that has it today."""


def new_name(name: str) -> str | None:
    """Return the name that a module has today, or None if it has not moved."""
    if name in MOVED:
        return MOVED[name]
    package, _, module = name.rpartition(".")
    return f"{MOVED[package]}.{module}" if package in MOVED else None


def attribute(package: str, name: str) -> Any:
    """Import what `package.name` stands for: a module, by its name or an old one, or a function."""
    dotted = f"{package}.{name}"
    if dotted in MOVED_FUNCTIONS:
        return getattr(import_module(MOVED_FUNCTIONS[dotted]), name)
    # Tools probe modules for names with underscores, and importing `__main__` would run it.
    if name.isidentifier() and not name.startswith("_") and find_spec(dotted):
        return import_module(dotted)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def import_on_use(package: str) -> None:
    """Make a package's modules its attributes, each of which is imported when it is first used."""
    vars(sys.modules[package])["__getattr__"] = partial(attribute, package)


def make_callable(package: str) -> None:
    """Let a package also stand for the function of `dadp.api` that has the same name."""
    sys.modules[package].__class__ = _CallablePackage
    import_on_use(package)


class _CallablePackage(ModuleType):
    @property
    def __wrapped__(self) -> Any:
        """Return the function. `inspect.signature` looks for it under this name."""
        return getattr(import_module("dadp.api"), self.__name__.rpartition(".")[2])

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*args, **keywords)

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        """Let it be sent to another process by name, as a function is."""
        return import_module, (self.__name__,)


class _Finder:
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        new = new_name(name)
        if new is None or find_spec(new) is None:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = moved = import_module(new_name(module.__name__) or "")
        for dotted in MOVED_FUNCTIONS:
            home, _, name = dotted.rpartition(".")
            if home == module.__name__:
                setattr(moved, name, attribute(home, name))


# It comes first, or Python would load a moved package's modules a second time under the old name.
sys.meta_path.insert(0, _Finder())
