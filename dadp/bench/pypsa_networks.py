"""PyPSA's own networks: cleared through the importer, and solved by PyPSA as they are."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dadp.api import Run
from dadp.bench.cases import case_files
from dadp.importers.loading import load_scenario
from dadp_io.errors import InputError
from dadp_io.tables.sheets import Dialect
from deploy.in_process import run_in_memory

QUICK_BUSES = 20


class _Instant(NamedTuple):
    wall: float
    cpu: float


def _now() -> _Instant:
    return _Instant(time.perf_counter(), time.process_time())


def networks(
    cases: Path | None, quick: bool, owners: str | None = None
) -> Iterator[dict[str, Any]]:
    """Yield a row for each network, with its time here and in PyPSA.

    Prices need not be unique, so the costs are compared. Neither side's reading counts.
    """
    if cases is None:
        raise InputError("The benchmark `pypsa` needs networks. Name their folder with --cases.")
    from dadp.importers.from_pypsa.reading import open_network

    for path in case_files(cases, "pypsa", "", ".nc"):
        if not (path.suffix or path.is_dir()):
            continue
        network = open_network(path).network
        if quick and len(network.c.buses.static) > QUICK_BUSES:
            continue
        from dadp.bench.pypsa_day import NoComparison, optimise

        scenario = load_scenario(network, dialect=Dialect(owners=owners))
        started = _now()
        traced, between = run_in_memory(scenario), _now()
        try:
            theirs, ended = optimise(network), _now()
        except NoComparison as error:
            raise InputError(f"{path}: {error}. Leave it out.") from None
        cleared = Run(traced.auctions, None, traced.accounts)
        ours = cleared.to_pypsa(open_network(path).network).objective if cleared.converged else None
        yield {
            "network": path.name,
            "agents": len(scenario.participants),
            "periods": scenario.rules.periods,
            "converged": cleared.converged,
            "seconds": between.wall - started.wall,
            "CPU s": between.cpu - started.cpu,
            "critical path s": traced.critical_path,
            "PyPSA seconds": ended.wall - between.wall,
            "PyPSA CPU s": ended.cpu - between.cpu,
            "cost difference": abs(ours - theirs) / (abs(theirs) or 1.0) if ours else ours,
        }
