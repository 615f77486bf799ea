"""Modules that have moved since a release printed their names. The old names still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "agents.subproblem": "agents.paper.subproblem",
    "etc_server.book": "etc_server.paper.book",
    "etc_server.nested": "etc_server.paper.nested",
    "etc_server.settlement": "etc_server.paper.settlement",
    "etc_server.single_loop": "etc_server.paper.single_loop",
    "protocol.pricing": "protocol.paper.pricing",
}


class _Finder:
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.append(_Finder())
