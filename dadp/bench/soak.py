"""An open-ended market on a fast clock, with edited forecasts, kills, one restore, and in a blind
market an agent that has one fault after another."""

import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from agents.account import STATE_FILE, read_rows, read_state
from agents.inputs.config import AGENT_FILE
from dadp.bench.faults import FAULTS
from dadp.bench.processes import peak_megabytes
from dadp.bench.rounds import Row
from dadp.importers.loading import build_scenario
from dadp_io.errors import RunError
from dadp_io.host.files import replacing
from deploy.backup import back_up
from deploy.folders import ETC_FOLDER, prepare, split
from etc_server.ledger import read_ledger
from etc_server.service.status import read_status
from protocol.settings.address import Address

PERIOD = timedelta(milliseconds=100)
ROW = timedelta(seconds=1)
AHEAD = 120
"""Rows in each forecast."""
PATIENCE = 120.0
_HOUSE = {"resistance": 2, "capacitance": 0.001, "t_min": 18, "t_max": 24, "t_start": 21}


class Soak:
    """A soak is a small open-ended market whose parties run as processes."""

    def __init__(self, out: Path, algorithm: str, stack: ExitStack) -> None:
        self.out, self.etc, self.stack = out, out / ETC_FOLDER, stack
        self.start = datetime.now(UTC).replace(microsecond=0) + 3 * ROW
        hours = PERIOD / timedelta(hours=1)
        table = {
            **{"algorithm": algorithm, "periods": "open", "period_hours": hours},
            **{"start": self.start, "bid_timeout": PATIENCE},
            "la": [
                {"name": "town", "power": {"min": 5, "max": 5}},
                {"name": "odd", "power": {"min": 1, "max": 1}},
                {"name": "house", "building": _HOUSE | {"outdoor": 0}},
            ],
            "esp": [{"name": "plant", "power": {"n": 1}}, {"name": "boiler", "heat": {"n": 20}}],
        }
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = Address(*free.getsockname())
        prepare(out, overwrite=False)
        files = split(build_scenario(table, "soak", out), out, address, address)
        self.agents = {file.parent.name: file.parent for file in files}
        own = self.agents["plant"] / AGENT_FILE
        text = own.read_text("utf-8").replace("n = 1.0", 'n = { file = "cost.csv", column = "n" }')
        own.write_text(f"period_hours = {hours!r}\n{text}", "utf-8")
        self.forecast()
        self.running: dict[Path, subprocess.Popen[bytes]] = {}
        for folder in (self.etc, *self.agents.values()):
            self.restart(folder)

    @property
    def settled(self) -> int:
        """Return how many periods the ETC has settled."""
        return int((read_status(self.etc) or {}).get("settled", 0))

    def forecast(self) -> None:
        """Rewrite the plant's costs from the last settled row on.

        A row's cost is its number, which the price then shows.
        """
        first = max(self.settled * PERIOD // ROW - 1, 0)
        with replacing(self.agents["plant"] / "cost.csv") as file:
            file.write("time,n\n")
            for row in range(first, first + AHEAD):
                file.write(f"{(self.start + row * ROW).isoformat()},{row + 1}\n")

    def restart(self, folder: Path, fault: str | None = None) -> None:
        """Kill a party if it runs, and start it again, with a fault if one is named."""
        if earlier := self.running.get(folder):
            earlier.kill()
            earlier.wait()
        program = ["dadp.bench.faults", f"{folder.name}={fault}"] if fault else ["dadp"]
        command = [sys.executable, "-P", "-m", *program, "etc" if folder == self.etc else "agent"]
        process = subprocess.Popen([*command, "--quiet", str(folder)], stderr=subprocess.DEVNULL)
        self.running[folder] = self.stack.enter_context(process)
        self.stack.callback(process.kill)

    def stop(self, folder: Path) -> None:
        """Ask a party to stop, and wait until it has."""
        self.running[folder].terminate()
        self.running[folder].wait()

    def until(self, condition: Callable[[], bool]) -> None:
        """Wait for a condition, and raise `RunError` if that takes longer than `PATIENCE`."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                raise RunError(f"the soak stalled at period {self.settled}.")
            time.sleep(0.02)

    def through(self, period: int) -> None:
        """Wait until this period is settled."""
        self.until(lambda: self.settled >= period)

    def disagreements(self) -> int:
        """Count the agents whose awards are not the ledger's, and the periods at a wrong cost."""
        with read_ledger(self.etc) as ledger:
            wrong = sum(
                [entry["award"] for entry, _ in read_state(folder / STATE_FILE) if entry["award"]]
                != [raw.hex() for raw in ledger.awards_after(name, 0, sys.maxsize)]
                for name, folder in self.agents.items()
            )
            last = ledger.last_period()
        prices = {row["period"]: row["price"] or 0.0 for row in read_rows(self.agents["plant"])}
        wanted = {period: (period - 1) * PERIOD // ROW + 1 for period in range(1, last + 1)}
        return wrong + sum(abs(prices.get(p, 0) - cost) > 1e-5 * cost for p, cost in wanted.items())


def soak(quick: bool) -> Iterator[Row]:
    """Yield a row for each algorithm, after twenty stages of kills, faults and a restore.

    `house` is never killed, and the ETC not in the second half. Memory is the peak so far.
    """
    stage = 2 if quick else 100
    for algorithm in ("single-loop",) if quick else ("single-loop", "blind"):
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            run, rng = Soak(Path(scratch, "run"), algorithm, stack), random.Random(1)
            memory, kills, faults = [], 0, iter(FAULTS)
            copy = Path(scratch, "copy")
            for number in range(1, 21):
                run.through(number * stage)
                run.forecast()
                watched = run.running[run.etc], run.running[run.agents["house"]]
                memory.append([peak_megabytes(process.pid) for process in watched])
                if algorithm == "blind" and number % 2 == 0:
                    run.restart(run.agents["odd"], next(faults, None))
                if number == 6:
                    back_up(run.etc, copy)
                elif number == 9:
                    run.stop(run.etc)
                    shutil.rmtree(run.etc)
                    shutil.copytree(copy, run.etc)
                    run.restart(run.etc)
                elif number in (2, 4) or (number % 2 and not quick):
                    others = [run.agents[name] for name in ("town", "plant", "boiler")]
                    run.restart(run.etc if number in (2, 7) else rng.choice(others))
                    kills += 1
            run.stop(run.etc)
            with read_ledger(run.etc) as ledger:
                results = list(ledger.results())
            time.sleep(1)  # for the last awards to be recorded
            yield {
                "algorithm": algorithm,
                "periods": len(results),
                "kills": kills,
                "recovered": sum(result.rounds == 0 for result in results),
                "culprit left out": sum("odd" in result.left_out for result in results),
                "others left out": sum(bool(r.left_out.keys() - {"odd"}) for r in results),
                "disagreements": run.disagreements(),
                "ETC MB, at 60%": memory[11][0],
                "ETC MB, at the end": memory[-1][0],
                "agent MB, at 10%": memory[1][1],
                "agent MB, at the end": memory[-1][1],
            }
