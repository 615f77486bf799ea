"""A distributed electricity and heat market. `docs/api.md` shows these functions at work."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dadp.api import (
        Audit,
        Bill,
        InputError,
        Invoices,
        Run,
        RunError,
        Scenario,
        Verification,
        audit,
        bill,
        build,
        compare,
        example,
        load,
        misreport,
        report,
        run,
        run_many,
        settle,
        sweep,
        verify,
    )

__all__ = [
    "Audit",
    "Bill",
    "InputError",
    "Invoices",
    "Run",
    "RunError",
    "Scenario",
    "Verification",
    "audit",
    "bill",
    "build",
    "compare",
    "example",
    "load",
    "misreport",
    "report",
    "run",
    "run_many",
    "settle",
    "sweep",
    "verify",
]

# Python binds a subpackage's name on its first import. Have that over with, so that
# `dadp.audit` and `dadp.report` are always the functions.
for _name in ("audit", "report"):
    import_module(f"dadp.{_name}")
    del globals()[_name]


def __getattr__(name: str) -> Any:
    """Load the API on first use: an agent's process passes here, and must load no ETC code."""
    if name in __all__:
        return getattr(import_module("dadp.api"), name)
    raise AttributeError(f"module 'dadp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
