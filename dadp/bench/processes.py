"""Running a scenario as real processes, and noting its time, memory and disk."""

import logging
import re
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from dadp.bench.delay import delayed
from deploy.estimate import estimate
from deploy.folders import ETC_FOLDER, prepare, split
from deploy.launcher import Stage, launch, plan_workers
from deploy.local import with_time_for
from deploy.scenario import Scenario
from etc_server.ledger import read_ledger
from etc_server.service.config import MARKET_FILE
from protocol.codec import unpack
from protocol.records import LOG_FILE, Record, read_log
from protocol.settings.address import Address

logger = logging.getLogger(__name__)

PROC = Path("/proc")
_TICKS = 100
"""In a second, as Linux counts a process's time for other programs."""


@cache
def shows_memory() -> bool:
    """Say whether this system has Linux's /proc, and warn once if it has not."""
    found = peak_megabytes("self") > 0
    if not found:
        logger.warning("Memory is not measured, because this system has no %s like Linux's.", PROC)
    return found


def peak_megabytes(pid: int | str) -> float:
    """Return the most memory that a process has held so far, or 0 once it has ended."""
    try:
        found = re.search(rb"VmHWM:\s+(\d+)", (PROC / str(pid) / "status").read_bytes())
    except OSError:
        return 0.0
    return int(found[1]) / 1024 if found else 0.0


def cpu_seconds(pid: int) -> float:
    """Return a process's user and system time so far, or 0 once it has ended."""
    try:
        fields = (PROC / str(pid) / "stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return 0.0
    return (int(fields[11]) + int(fields[12])) / _TICKS


def disk_megabytes(folder: Path, pattern: str = "*") -> float:
    """Return the size of the files in a folder that match a pattern."""
    return sum(path.stat().st_size for path in folder.glob(pattern)) / 2**20


@dataclass
class Measured:
    """This holds what was measured of one run as processes."""

    out: Path
    workers: int
    pids: list[int] = field(default_factory=list)
    memory: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By periods settled, the peak so far of the ETC and of the largest agent process."""
    cpu: dict[int, float] = field(default_factory=dict)
    """Each process's seconds when it was last seen."""
    rounds: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    """From each auction's first request to its last answer."""
    marks: list[float] = field(default_factory=list)
    """The time of the first request, and then of each of the ETC's seals."""
    complete: bool = True
    """Whether every auction converged, with nobody absent."""
    total_seconds: float = 0.0
    """From making the folders and keys until the last process has ended."""
    etc_growth: float = 0.0
    """The MB that the run added to the ETC's folder."""

    def sample(self, stage: Stage) -> None:
        """Note each process's memory and CPU time at this stage of the run."""
        settled = stage.settled
        etc, *agents = map(peak_megabytes, self.pids)
        self.cpu |= {pid: seconds for pid in self.pids if (seconds := cpu_seconds(pid))}
        before = self.memory.get(settled, (0.0, 0.0))
        self.memory[settled] = max(etc, before[0]), max(*agents, before[1])

    def peak(self, which: int, until: float = float("inf")) -> float | None:
        """Return the peak MB of the ETC (`which` is 0) or the largest agent process (1).

        It covers the run up to period `until`, and is None where memory is not measured.
        """
        peaks = (pair[which] for settled, pair in self.memory.items() if settled <= until)
        return max(peaks) if shows_memory() else None


@contextmanager
def measured(scenario: Scenario, delay: float = 0.0, settings: str = "") -> Iterator[Measured]:
    """Run a scenario in a temporary folder, and yield its figures while that still exists.

    `settings` are lines for `market.toml` that a scenario cannot hold.
    """
    workers = plan_workers(len(scenario.participants), None)
    scenario = with_time_for(scenario, workers)
    with tempfile.TemporaryDirectory() as scratch:
        run, started = Measured(Path(scratch), workers), time.perf_counter()
        etc = run.out / ETC_FOLDER
        prepare(run.out, overwrite=False)
        with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
            own = Address(*listener.getsockname())
            with delayed(own, delay) if delay else nullcontext(own) as address:
                brief = estimate(scenario, run.workers).keeps_sums
                files = split(scenario, run.out, address, own, keeps_frames=not brief)
                market = etc / MARKET_FILE
                market.write_bytes(settings.encode() + market.read_bytes())
                before = disk_megabytes(etc)
                launch(run.out, files, listener, run.workers, run.sample, run.pids.extend)
        run.total_seconds = time.perf_counter() - started
        run.etc_growth = disk_megabytes(etc) - before
        with read_ledger(etc) as ledger:
            for auction in ledger.results():
                run.complete &= auction.converged and not auction.absent
                if auction.period == auction.first_period:
                    run.rounds.append(auction.rounds)
                    run.seconds.append(auction.seconds)
        for record in read_log(etc / LOG_FILE):
            if isinstance(record, Record) and (
                record.kind == "seal" or (not run.marks and _begins_auction(record))
            ):
                run.marks.append(record.time)
        yield run


def _begins_auction(record: Record) -> bool:
    return record.kind == "sent" and unpack(record.data)["kind"] in (
        "signal",
        "call",
        "checked_call",
    )
