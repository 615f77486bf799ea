"""Large markets from start to end: what the command takes, and whose work that is."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from dadp.bench import days, timing
from dadp.bench.processes import measured, shows_memory
from dadp.bench.rounds import Row
from dadp.importers.loading import example_path, load_scenario
from dadp_io.errors import InputError, RunError
from dadp_io.tables.sheets import Dialect
from deploy.estimate import MB, estimate
from deploy.local import PATIENCE
from deploy.parcels import files_in

WORKERS = 2
LARGE_CASES = "feeders/rural2_day.toml", "pypsa/scigrid-de"
_PYPSA = """
import sys, pypsa
pypsa.options.general.allow_network_requests = False
status, _ = pypsa.Network(sys.argv[1]).optimize(solver_name="highs")
sys.exit(status != "ok")
"""


def share(quick: bool) -> Iterator[Row]:
    """Yield how the CPU time of one auction divides between the ETC and the agents.

    A cluster spreads the agents' part, and the ETC's stays serial.
    """
    sizes = (70,) if quick else (1000, 10_000)
    scenarios = [timing.market(size, 1) for size in sizes]
    scenarios += [days.crowd(size, 1) for size in sizes]
    scenarios += [] if quick else [days.crowd(sizes[0], len(days.LOAD))]
    for scenario in scenarios:
        rules = replace(scenario.rules, join_timeout=PATIENCE, bid_timeout=PATIENCE)
        with measured(replace(scenario, rules=rules)) as run:
            etc, total = run.cpu.get(run.pids[0], 0.0), sum(run.cpu.values())
            figures = {"ETC CPU s": etc, "agents' CPU s": total - etc}
            figures |= {"the ETC's share": etc / (total or 1), "most gain": total / (etc or 1)}
            yield {
                "algorithm": rules.algorithm,
                "agents": len(scenario.participants),
                "periods": rules.periods,
                "converged": run.complete,
                "rounds": run.rounds[0],
            } | (figures if shows_memory() else dict.fromkeys(figures))


def commands(cases: Path | None, quick: bool, owners: str | None = None) -> Iterator[Row]:
    """Yield the cost of `dadp run --workers 2` beside its own estimate.

    A model of PyPSA's is also solved by PyPSA. Only such a model is merged by `owners`.
    """
    paths = [example_path("day-ahead" if quick else "village")]
    if cases:
        paths = [cases / name for name in LARGE_CASES if (cases / name).exists()]
    if not paths:
        raise InputError(f"{cases}: it has neither {' nor '.join(LARGE_CASES)}. Correct --cases.")
    for path in paths[:1] if quick else paths:
        column = owners if path.is_dir() else None
        scenario = load_scenario(path, dialect=Dialect(owners=column))
        options = ["--workers", WORKERS, *(["--owners", column] if column else [])]
        expected, compared = estimate(scenario, WORKERS), path.is_dir() and find_spec("highspy")
        with tempfile.TemporaryDirectory() as out:
            seconds, cpu = _timed("-m", "dadp", "run", path, *options, "--out", out)
            size = sum(file.stat().st_size for file in files_in(Path(out)))
        theirs = _timed("-c", _PYPSA, path) if compared else (None, None)
        yield {
            "case": path.stem,
            "agents": len(scenario.participants),
            "periods": scenario.rules.periods,
            "converged": True,  # or the command would have failed
            "seconds": seconds,
            "estimated s": expected.seconds,
            "CPU s": cpu or None,
            "MB": size / MB,
            "estimated MB": expected.disk / MB,
            "PyPSA s": theirs[0],
            "PyPSA CPU s": theirs[1] or None,
        }


def _timed(*words: object) -> tuple[float, float]:
    """Run Python, and return its wall-clock seconds and its CPU seconds with its children's."""
    command = [sys.executable, "-P", *map(str, words)]
    before, started = os.times(), time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    seconds, after = time.perf_counter() - started, os.times()
    if done.returncode:
        raise RunError(f"a measured command failed: {done.stderr.strip()[-500:]}")
    return seconds, sum(after[2:4]) - sum(before[2:4])
