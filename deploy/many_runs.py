"""Whole runs side by side, each in one process: on this machine's cores, or on a Dask cluster.

Run as a program, this module does the jobs that come on its standard input, until that closes.
"""

import contextlib
import copy
import io
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from agents.custom import StrategyFile
from agents.participant import CustomSpec
from dadp_io.errors import InputError, RunError
from deploy.cluster import connected, result_of
from deploy.estimate import cores
from deploy.folders import prepare
from deploy.in_process import Traced, run_in_memory
from deploy.local import run_locally
from deploy.parcels import files_in, pack, unpack
from deploy.scenario import Scenario
from deploy.scenario.strategies import check_travels, objects_of, with_strategies

Outcome = Traced | bytes | InputError | RunError
"""Of a job: what cleared, or a parcel of the run folder if that is kept, or why it failed."""


def run_many(
    scenarios: Sequence[Scenario],
    folders: Sequence[Path] | None,
    cluster: object = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> list[Traced]:
    """Clear the scenarios, and return their outcomes in order.

    With `folders`, it fills those instead and returns an empty list.
    """
    if workers is not None and (cluster is not None or type(workers) is not int or workers < 1):
        raise InputError("`workers` is a whole number from 1, and for runs without a cluster.")
    for scenario in scenarios:
        scenario.check_ends()
        if cluster is not None:
            check_travels(scenario)
    keep, cleared = folders is not None, {}
    is_here = any(map(objects_of, scenarios))
    jobs = [] if is_here else [_job(scenario, keep) for scenario in scenarios]
    with contextlib.nullcontext() if cluster is None else connected(cluster) as client:
        for folder in folders or ():
            prepare(folder, overwrite)
        if is_here:
            outcomes = _in_turn(scenarios, keep)
        else:
            outcomes = _on_cluster(jobs, client) if client else _on_cores(jobs, workers)
        with contextlib.closing(outcomes):
            for place, outcome in outcomes:
                if isinstance(outcome, Exception):
                    which = f"scenario {place + 1} ({scenarios[place].rules.name})"
                    raise type(outcome)(f"{which}: {outcome}")
                if isinstance(outcome, Traced):
                    cleared[place] = outcome
                elif folders:
                    unpack(outcome, folders[place])
    return [cleared[place] for place in sorted(cleared)]


class _Packer(pickle.Pickler):
    """The file of a custom curve or a strategy travels with its scenario."""

    def persistent_id(self, part: object) -> tuple[bytes, bytes] | None:
        if not isinstance(part, CustomSpec | StrategyFile):
            return None
        return pickle.dumps(replace(part, path=Path(part.path.name))), part.path.read_bytes()


def _job(scenario: Scenario, keep: bool) -> bytes:
    job = io.BytesIO()
    _Packer(job).dump((scenario, keep))
    return job.getvalue()


def do(job: bytes) -> Outcome:
    """Unpack a job with its files of code, and clear it in this process."""
    with tempfile.TemporaryDirectory() as scratch:
        curves: dict[bytes, Path] = {}

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, packed: Any) -> Any:
                spec, code = pickle.loads(packed[0]), packed[1]
                path = curves.setdefault(code, Path(scratch, str(len(curves)), spec.path))
                path.parent.mkdir(exist_ok=True)
                path.write_bytes(code)
                return replace(spec, path=path)

        return _clear(*Unpacker(io.BytesIO(job)).load())


def _clear(scenario: Scenario, keep: bool) -> Outcome:
    try:
        if not keep:
            return run_in_memory(scenario)
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch)
            run_locally(scenario, out, in_process=True)
            return pack(out, files_in(out))
    except (InputError, RunError) as error:
        return error


def _in_turn(
    scenarios: Sequence[Scenario], keep: bool
) -> Generator[tuple[int, Outcome], None, None]:
    """No other process can call these strategies. Each run has copies, with their first state."""
    for place, scenario in enumerate(scenarios):
        try:
            copies = copy.deepcopy(objects_of(scenario))
        except Exception as error:
            text = f"its strategies cannot be copied: {error!r}. Give each run to dadp.run."
            yield place, InputError(text)
        else:
            yield place, _clear(with_strategies(scenario, copies), keep)


def _on_cluster(jobs: list[bytes], client: Any) -> Generator[tuple[int, Outcome], None, None]:
    from distributed import as_completed as in_turn

    places = {client.submit(do_apart, job, pure=False): place for place, job in enumerate(jobs)}
    try:
        for future in in_turn(places, loop=client.loop):
            yield places.pop(future), result_of(future)
            future.release()
    finally:
        if client.status == "running":
            client.cancel(list(places))


def _on_cores(jobs: list[bytes], workers: int | None) -> Generator[tuple[int, Outcome], None, None]:
    """`multiprocessing` would run the caller's script again in each process, or fork it."""
    count, idle = min(workers or cores(), len(jobs)), SimpleQueue[_Runner]()

    def hand_out(job: bytes) -> Outcome:
        runner = idle.get()
        try:
            return runner.do(job)
        finally:
            idle.put(runner)

    with contextlib.ExitStack() as stack:
        pool = ThreadPoolExecutor(max(count, 1))
        stack.callback(pool.shutdown, cancel_futures=True)
        for _ in range(count):
            idle.put(stack.enter_context(contextlib.closing(_Runner())))
        places = {pool.submit(hand_out, job): place for place, job in enumerate(jobs)}
        for future in as_completed(places):
            yield places.pop(future), future.result()


def do_apart(job: bytes) -> Outcome:
    """Do a job in a process of its own, since a Dask worker's threads share one interpreter."""
    with contextlib.closing(_Runner()) as runner:
        return runner.do(job)


class _Runner:
    """A process that does one job after another."""

    def __init__(self) -> None:
        self.popen = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
        )

    def do(self, job: bytes) -> Outcome:
        assert self.popen.stdin and self.popen.stdout
        try:
            pickle.dump(job, self.popen.stdin)
            self.popen.stdin.flush()
            outcome: Outcome = pickle.load(self.popen.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return RunError(f"its process ended with status {self.popen.wait()}.")
        return outcome

    def close(self) -> None:
        self.popen.kill()
        with contextlib.suppress(OSError), self.popen:
            pass


def _serve() -> None:
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing that is printed may get among the results
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pickle.dump(do(pickle.load(sys.stdin.buffer)), results)
            results.flush()


if __name__ == "__main__":
    _serve()
