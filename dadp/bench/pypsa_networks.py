"""PyPSA's own networks: cleared through the importer, and solved by PyPSA as they are."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dadp.api import run
from dadp.bench.cases import case_files
from dadp.importers.loading import load_scenario
from dadp_io.errors import InputError

QUICK_BUSES = 20


def networks(cases: Path | None, quick: bool) -> Iterator[dict[str, Any]]:
    """Prices need not be unique, so the costs are compared. Neither side's reading counts."""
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

        scenario = load_scenario(network)
        started = time.perf_counter()
        cleared, between = run(scenario), time.perf_counter()
        try:
            theirs, ended = optimise(network), time.perf_counter()
        except NoComparison as error:
            raise InputError(f"{path}: {error}. Leave it out.") from None
        ours = cleared.to_pypsa(open_network(path).network).objective if cleared.converged else None
        yield {
            "network": path.name,
            "agents": len(scenario.participants),
            "periods": scenario.rules.periods,
            "converged": cleared.converged,
            "seconds": between - started,
            "PyPSA seconds": ended - between,
            "cost difference": ours and abs(ours - theirs) / (abs(theirs) or 1.0),
        }
