"""Running a split scenario as processes on this machine, and leaving none behind."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

from agents.service.process import most_agents
from deploy.folders import ETC_FOLDER
from etc_server.service.config import MARKET_FILE
from etc_server.service.etc_folder import RESULT_FILE
from etc_server.service.status import read_status
from protocol.errors import InputError, RunError
from protocol.host.children import STOP_SECONDS, supervised
from protocol.host.limits import raise_descriptor_limit

OWN_PROCESS_UP_TO = 64
"""Agents. Above this they share workers."""
DESCRIPTORS_PER_AGENT = 6
PER_WORKER = 500


class Process(NamedTuple):
    popen: subprocess.Popen[bytes]
    errors: IO[bytes]
    files: list[Path]
    """Those of the parties that it runs."""


def plan_workers(agents: int, workers: int | None) -> int:
    """How many processes the agents get."""
    limit = raise_descriptor_limit() - 100
    if agents > limit:
        raise InputError(f"{agents} agents need as many open files in the ETC. Raise `ulimit -n`.")
    most = min(max(limit // DESCRIPTORS_PER_AGENT, 1), most_agents())
    if workers is None:
        shared = max(os.cpu_count() or 1, -(-agents // min(PER_WORKER, most)))
        return agents if agents <= OWN_PROCESS_UP_TO else min(shared, OWN_PROCESS_UP_TO * 4)
    if workers < 1:
        raise InputError("`workers` must be at least 1. Raise it, or leave it out.")
    if agents > workers * most:
        raise InputError(f"A worker can hold {most} agents here. Raise --workers.")
    return min(workers, agents)


def launch(
    out: Path,
    agents: list[Path],
    listener: socket.socket,
    workers: int,
    progress: Callable[[int], None],
    started: Callable[[list[int]], None] = lambda pids: None,
) -> dict[Path, int]:
    """Run the folder to its end. Returns each party's process id, by its file.

    `started` is told the process ids, the ETC's first, and `progress` the periods settled.
    """
    processes: list[Process] = []
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        children = stack.enter_context(supervised())

        def start(command: str, files: list[Path], listener: socket.socket | None = None) -> None:
            errors = stack.enter_context(tempfile.TemporaryFile())
            words = [sys.executable, "-P", "-m", "dadp", command, "--quiet"]
            paths = [str(file.absolute()) for file in files]
            if len(paths) > 1:  # Windows has room for 32,767 characters in a command
                listing = Path(scratch, str(len(processes)))
                listing.write_bytes(b"\0".join(map(os.fsencode, paths[1:])))
                paths = [paths[0], "--files-from", str(listing)]
            words += paths
            processes.append(Process(children.start(words, errors, listener), errors, files))

        start("etc", [out / ETC_FOLDER / MARKET_FILE], listener)
        for worker in range(workers):
            start("agent", agents[worker::workers])
        started([process.popen.pid for process in processes])
        _watch(out / ETC_FOLDER, processes, progress)
    return {file: process.popen.pid for process in processes for file in process.files}


def _watch(etc: Path, processes: list[Process], progress: Callable[[int], None]) -> None:
    ended_at = None
    while True:
        codes = [process.popen.poll() for process in processes]
        status = read_status(etc)
        progress(status["settled"] if status else 0)
        # An ETC that got to the end exits 1 if an auction did not converge, which its result says.
        finished = bool(status and status["phase"] == "done") and (etc / RESULT_FILE).exists()
        for process, code in zip(processes, codes, strict=True):
            if code and not (process is processes[0] and finished and code == 1):
                raise _failure(process, code)
        if codes[0] is not None:
            if not finished:
                raise RunError("the ETC was stopped before the last period.")
            ended_at = ended_at or time.monotonic()
            if None not in codes or time.monotonic() > ended_at + STOP_SECONDS:
                return
        time.sleep(0.05)


def _failure(process: Process, code: int) -> Exception:
    process.errors.seek(0)
    said = process.errors.read().decode(errors="replace").strip().splitlines()[-10:]
    text = "\n".join(line.removeprefix("dadp: ") for line in said)
    who = f"{process.files[0].parent.name} (process {process.popen.pid})"
    how = f"was killed by signal {-code}" if code < 0 else "failed"
    return (InputError if code == 2 else RunError)(f"{who} {how}. {text}".strip())
