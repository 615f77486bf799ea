"""A distributed electricity and heat market. `docs/api.md` shows these functions at work.

api        the Python API's functions
arguments  checks what a caller gives to them
runs       `Run`, which they return
cli        the command line's parser
commands   what each command does
importers  reads scenarios, tables and other tools' models
study      comparisons with other mechanisms and the optimum
audit      what each party could have learned, from the logs
bills      checks bills and adds them up
invoices   invoices from awards and meter readings
report     tables, charts and pages
serve      a party's live page and metrics
mqtt       an agent's plan and measurements over MQTT
bench      the benchmarks
parties    finds the parties, bills and invoices under a path
outcomes   the agents' accounts, and a network's figures as rows
profits    each agent's profit by its true curves
trace      a run's rounds as rows
ac_check   a run's schedules in an AC power flow
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dadp_io.host.imports import refuse_hidden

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
        measure,
        misreport,
        plot,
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
    "measure",
    "misreport",
    "plot",
    "report",
    "run",
    "run_many",
    "settle",
    "sweep",
    "verify",
]

refuse_hidden("deploy", "agents", "etc_server", "protocol")


def __getattr__(name: str) -> Any:
    """Load the API on first use: an agent's process passes here, and must load no ETC code."""
    from protocol.aliases import attribute

    # `audit` and `report` are packages, which can be called as the functions of their names.
    if name in __all__ and name not in ("audit", "report"):
        return getattr(import_module("dadp.api"), name)
    return attribute(__name__, name)


def __dir__() -> list[str]:
    return __all__
