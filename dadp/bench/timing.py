"""Time, memory and disk of the paper's market, as real processes on this machine."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dadp.bench.echo import echo_round_seconds
from dadp.bench.processes import disk_megabytes, measured, peak_megabytes, shows_memory
from dadp.bench.rounds import Row
from dadp.importers.loading import build_scenario, example_path, load_scenario
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER
from deploy.launcher import plan_workers
from deploy.scenario import Scenario
from deploy.scenario.synthetic import random_market, random_town
from etc_server.ledger import LEDGER_FILE
from protocol.records import LOG_FILE


def market(agents: int, periods: int) -> Scenario:
    """Return a market of half buyers and half sellers, whose values move with the period."""
    table = random_market(agents, agents // 2, agents // 2, "mixed")
    for entry in table["la"]:
        alpha = entry["power"]["alpha"]
        entry["power"]["alpha"] = [
            alpha * (1 + 0.1 * (period * 3 % 7)) for period in range(periods)
        ]
    return build_scenario(table | {"periods": periods}, "market", Path())


def cost(quick: bool) -> Iterator[Row]:
    """Yield the time of a round beside that of a bare echo, as the median of three turns."""
    for agents, periods in ((4, 3),) if quick else ((10, 150), (260, 12), (1000, 5)):
        turns = []
        for _ in range(1 if quick else 3):
            echo = echo_round_seconds(agents, plan_workers(agents, None), 6 * periods)
            with measured(market(agents, periods)) as run:
                rounds = sum(run.rounds[1:])
                turns.append(
                    (echo, sum(run.seconds[1:]) / rounds, (run.marks[-2] - run.marks[1]) / rounds)
                )
        echo, bidding, whole = (statistics.median(column) for column in zip(*turns, strict=True))
        yield {
            "agents": agents,
            "processes": run.workers,
            "echo ms": 1e3 * echo,
            "round ms": 1e3 * bidding,
            "ratio": bidding / echo,
            "with settlement ms": 1e3 * whole,
            "ratio with it": whole / echo,
        }


def scale(quick: bool) -> Iterator[Row]:
    """Yield the time and the ETC's memory for one auction of up to 10,000 agents."""
    for agents in (100,) if quick else (1000, 3000, 10_000):
        with measured(market(agents, 1)) as run:
            yield {
                "agents": agents,
                "workers": run.workers,
                "rounds": run.rounds[0],
                "bidding s": run.seconds[0],
                "until all have booked s": run.marks[-1] - run.marks[0],
                "ETC MB": run.peak(0),
            }


def year(quick: bool) -> Iterator[Row]:
    """Yield the figures of an hourly year: its speed, memory and disk, and its audit's."""
    periods = 24 if quick else 8760
    part = periods // 12
    with measured(build_scenario(random_town(1, periods=periods), "year", Path())) as run:
        etc, agent = run.out / ETC_FOLDER, run.out / AGENTS_FOLDER / "LA1"
        figures = {
            "periods": periods,
            "median rounds": statistics.median(run.rounds),
            "worst rounds": max(run.rounds),
            "total s": run.marks[-1] - run.marks[0],
            "ms a round, first twelfth": 1e3
            * (run.marks[part] - run.marks[0])
            / sum(run.rounds[:part]),
            "ms a round, last twelfth": 1e3
            * (run.marks[-2] - run.marks[-2 - part])
            / sum(run.rounds[-part:]),
            "ETC MB, first twelfth": run.peak(0, part),
            "ETC MB, at the end": run.peak(0),
            "agent MB, first twelfth": run.peak(1, part),
            "agent MB, at the end": run.peak(1),
            "disk MB, ETC's log": disk_megabytes(etc, f"{LOG_FILE}*"),
            "disk MB, ledger": disk_megabytes(etc, LEDGER_FILE),
            "disk MB, ETC's folder": disk_megabytes(etc),
            "disk MB, an LA's folder": disk_megabytes(agent),
        }
        for label, folder in (("an LA's log", agent), ("the ETC's log", etc)):
            messages, seconds, megabytes = _audit(folder / LOG_FILE)
            figures |= {
                f"audit of {label}, {k}": v
                for k, v in (("messages", messages), ("s", seconds), ("MB", megabytes))
            }
        yield from ({"figure": name, "value": value} for name, value in figures.items())


def _audit(log: Path) -> tuple[int, float, float | None]:
    started, peak = time.perf_counter(), 0.0
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as said:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "dadp", "audit", str(log)], stdout=said
        )
        while child.poll() is None:
            peak = max(peak, peak_megabytes(child.pid))
            time.sleep(0.02)
        said.seek(0)
        count = re.findall(r"in ([\d,]+) logged messages", said.read())[-1]
    return (
        int(count.replace(",", "")),
        time.perf_counter() - started,
        peak if shows_memory() else None,
    )


def delay(quick: bool) -> Iterator[Row]:
    """Yield the time of one auction among `city`'s ten agents, with 20 ms for a round trip."""
    city = load_scenario(example_path("city"))
    everyone = tuple(replace(participant, periods=None) for participant in city.participants)
    for algorithm in ("single-loop",) if quick else ("single-loop", "nested"):
        scenario = Scenario(replace(city.rules, periods=1, algorithm=algorithm), everyone)  # type: ignore[arg-type]
        with measured(scenario, delay=0.020) as run:
            yield {"algorithm": algorithm, "rounds": run.rounds[0], "seconds": run.seconds[0]}
