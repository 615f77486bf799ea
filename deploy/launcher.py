"""Running a split scenario as processes on this machine, and leaving none behind."""

import math
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from agents.service.process import most_agents
from dadp_io.errors import InputError, RunError
from dadp_io.host.children import STOP_SECONDS, Children, supervised
from dadp_io.host.limits import raise_descriptor_limit
from deploy.estimate import usual_processes
from deploy.folders import ETC_FOLDER
from etc_server.service.config import MARKET_FILE
from etc_server.service.result_file import RESULT_FILE
from etc_server.service.status import read_status

DESCRIPTORS_PER_AGENT = 6
POLL_SECONDS = 0.05


class Stage(NamedTuple):
    """A stage says how far a run has come."""

    settled: int = 0
    """Periods."""
    round: int = 0
    progress: float = 0.0
    """Of the running auction, from 0 to 1."""


Progress = Callable[[Stage], None]


class Process(NamedTuple):
    """This is a child process that runs the ETC or some agents."""

    popen: subprocess.Popen[bytes]
    errors: IO[bytes]
    files: list[Path]
    """Those of the parties that it runs."""

    def failure(self) -> Exception:
        """Return the error that says why it has exited, with the last lines that it printed."""
        self.errors.seek(0)
        said = self.errors.read().decode(errors="replace").strip().splitlines()[-10:]
        text, code = "\n".join(line.removeprefix("dadp: ") for line in said), self.popen.returncode
        who = f"{self.files[0].parent.name} (process {self.popen.pid})"
        how = f"was killed by signal {-code}" if code < 0 else "failed"
        return (InputError if code == 2 else RunError)(f"{who} {how}. {text}".strip())


def plan_workers(agents: int, workers: int | None) -> int:
    """Return how many processes the agents get, and refuse what this machine cannot hold."""
    limit = raise_descriptor_limit() - 100
    if agents > limit:
        raise InputError(f"{agents} agents need as many open files in the ETC. Raise `ulimit -n`.")
    most = min(max(limit // DESCRIPTORS_PER_AGENT, 1), most_agents())
    if workers is None:
        return usual_processes(agents, most)
    if workers < 1:
        raise InputError("`workers` must be at least 1. Raise it, or leave it out.")
    if agents > workers * most:
        raise InputError(f"A worker can hold {most} agents here. Raise --workers.")
    return min(workers, agents)


class Services:
    """This starts `dadp etc` and `dadp agent` as children of this process."""

    def __init__(self, children: Children, scratch: Path, stack: ExitStack) -> None:
        self.children, self._scratch, self._stack = children, scratch, stack

    def start(
        self, command: list[str], files: list[Path], listener: socket.socket | None = None
    ) -> Process:
        """Start a command for these parties' files, and hand it the `listener` if there is one."""
        errors = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        words = [sys.executable, "-P", "-m", "dadp", *command, "--quiet"]
        paths = [str(file.absolute()) for file in files]
        if len(paths) > 1:  # Windows has room for 32,767 characters in a command
            listing = self._scratch / str(len(self.children.started))
            listing.write_bytes(b"\0".join(map(os.fsencode, paths[1:])))
            paths = [paths[0], "--files-from", str(listing)]
        return Process(self.children.start(words + paths, errors, listener), errors, files)


def work_in_batches(pid: int) -> None:
    """Have a process's threads finish their turn before another that wakes gets the core.

    Where agents share workers, each message would else hand the core to ZeroMQ's thread and back,
    which takes a fifth of a run's processor time. Only Linux has this.
    """
    with suppress(KeyError, OSError):
        system = vars(os)
        system["sched_setscheduler"](pid, system["SCHED_BATCH"], system["sched_param"](0))


@contextmanager
def services() -> Iterator[Services]:
    """Yield a starter of processes, and stop those that still run at the end."""
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack, supervised() as children:
        yield Services(children, Path(scratch), stack)


def launch(
    out: Path,
    agents: list[Path],
    listener: socket.socket,
    workers: int,
    progress: Progress,
    started: Callable[[list[int]], None] = lambda pids: None,
) -> dict[Path, int]:
    """Run the folder to its end, and return each party's process id, by its file.

    `started` is told the process ids, the ETC's first.
    """
    with services() as running:
        etc = running.start(["etc"], [out / ETC_FOLDER / MARKET_FILE], listener)
        others = [running.start(["agent"], agents[worker::workers]) for worker in range(workers)]
        pids = [process.popen.pid for process in (etc, *others)]
        started(pids)
        if workers < len(agents):
            for pid in pids:
                work_in_batches(pid)
        give_up = math.inf
        while True:
            codes = [process.popen.poll() for process in others]
            ended = has_ended(etc, progress)
            for process, code in zip(others, codes, strict=True):
                if code:
                    raise process.failure()
            if ended:
                give_up = min(give_up, time.monotonic() + STOP_SECONDS)
                if None not in codes or time.monotonic() > give_up:
                    return {file: p.popen.pid for p in (etc, *others) for file in p.files}
            time.sleep(POLL_SECONDS)


def has_ended(etc: Process, progress: Progress) -> bool:
    """Say whether the ETC has exited after the last period, and raise if it did so before."""
    folder, code = etc.files[0].parent, etc.popen.poll()
    status = read_status(folder)
    progress(Stage(*(status[key] for key in Stage._fields)) if status else Stage())
    if code is None:
        return False
    # An ETC that got to the end exits 1 if an auction did not converge, which its result says.
    if code in (0, 1) and status and status["phase"] == "done" and (folder / RESULT_FILE).exists():
        return True
    raise etc.failure() if code else RunError("the ETC was stopped before the last period.")
