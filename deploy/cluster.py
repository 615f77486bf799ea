"""A run whose agents are placed on the workers of a Dask cluster. The ETC stays on this machine.

Dask only carries folders out and back. The market's messages go over CURVE, as in any run.
"""

import ipaddress
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle, zip_longest
from pathlib import Path
from typing import Any

from deploy.estimate import PER_WORKER, check_fit, estimate
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER, collect, prepare, split
from deploy.launcher import (
    POLL_SECONDS,
    Process,
    Progress,
    has_ended,
    plan_workers,
    services,
)
from deploy.local import PATIENCE, in_turn
from deploy.parcels import files_in, pack, unpack
from deploy.scenario import Scenario
from etc_server.service.config import MARKET_FILE
from etc_server.service.status import read_status
from protocol import channel
from protocol.errors import InputError, RunError
from protocol.settings.address import REMEDY, Address, parse_address
from protocol.terms import ETC, Rules

logger = logging.getLogger(__name__)

CENSUS_SECONDS = 5.0
"""How often the scheduler is asked whether it still has a worker."""


@contextmanager
def connected(cluster: object) -> Iterator[Any]:
    """A Dask client, from one, from a cluster or from a scheduler's address. A given one stays."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask. Install dadp's extra `cluster`: pip install '.[cluster]'."
        ) from None
    if isinstance(cluster, Client):
        if cluster.status != "running":
            raise InputError(f"`cluster` is a client that is {cluster.status}. Make a new one.")
        yield cluster
        return
    if not (cluster and isinstance(cluster, str)) and not hasattr(cluster, "scheduler_address"):
        raise InputError(
            f"`cluster` is {cluster!r:.60}. Give a Dask client, a Dask cluster, or its "
            "scheduler's address, such as tcp://192.0.2.1:8786."
        )
    try:
        client = Client(cluster, set_as_default=False)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{cluster}: Dask cannot use this address: {error}. Write tcp://HOST:PORT, or "
            "tls://HOST:PORT with certificates in Dask's configuration."
        ) from None
    except OSError as error:
        raise RunError(
            f"no Dask scheduler answers at {cluster}: {error}. Start it, or correct the address."
        ) from None
    with client:
        yield client


def result_of(future: Any) -> Any:
    """What a task returned. If Dask failed and not the task, say so in a user's words."""
    from distributed import CancelledError, KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise RunError(
            f"{error.allowed_failures + 1} workers in turn were lost with the same part of the "
            "run. See in their logs whether they ran out of memory or time."
        ) from None
    except CancelledError as error:
        raise RunError(f"the cluster gave the run up: {error}") from None
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"the cluster could not run its part: {str(error).strip().splitlines()[-1]}. Install "
            "the same release of dadp and of Dask here, at the scheduler and on every worker."
        ) from None


def run_on_cluster(
    scenario: Scenario,
    out: Path,
    cluster: object,
    *,
    workers: int | None = None,
    address: str | None = None,
    listen: str | None = None,
    overwrite: bool = False,
    progress: Progress = lambda stage: None,
) -> dict[str, int]:
    """Returns each party's process id on its own machine, by its name.

    `address` is where the workers reach the ETC, and `listen` where it listens, if that differs.
    """
    scenario.check_ends()
    names = [participant.name for participant in scenario.participants]
    plan_workers(len(names), workers)  # for what it refuses
    if listen and not address:
        raise InputError("`listen` needs `address`, where the workers reach the ETC. Add that.")
    reached, bound = _address(address, "address"), _address(listen or address, "listen")
    scenario = replace(scenario, rules=_patient(scenario.rules))
    with connected(cluster) as client:
        places = _places(client)
        shares = min(workers or max(len(places), -(-len(names) // PER_WORKER)), len(names))
        check_fit(needs := estimate(scenario, 0, shares), out)
        with _listener(bound, places) as listener:
            own = Address(*listener.getsockname()[:2])
            prepare(out, overwrite)
            files = split(
                scenario, out, reached or own, bound or own, keeps_frames=not needs.keeps_sums
            )
            dealt = in_turn(scenario, files)
            placed = [(dealt[k::shares], at) for k, at in zip(range(shares), cycle(places))]
            pids = _run(client, out, placed, reached or own, listener, progress)
    collect(out)
    parties = zip([ETC, *names], [out / ETC_FOLDER / MARKET_FILE, *files], strict=True)
    return {name: pids[file] for name, file in parties}


def _address(text: str | None, key: str) -> Address | None:
    found = parse_address(text) if isinstance(text, str) else None
    if text is not None and (found is None or (found.host, key) == ("*", "address")):
        raise InputError(f"`{key}` is {text!r}. {REMEDY}")
    return found


def _patient(rules: Rules) -> Rules:
    """A study's result must not depend on how soon a lost worker is replaced, which in a batch
    queue can take hours. A scenario's own deadlines hold."""
    keys = "join_timeout", "bid_timeout"
    longer: dict[str, Any] = {k: PATIENCE for k in keys if getattr(rules, k) == getattr(Rules, k)}
    return replace(rules, **longer)


def _places(client: Any) -> list[str]:
    """Each worker's address once for each of its threads, the workers taking turns."""
    while not (threads := client.nthreads()):
        logger.warning("The cluster has no worker yet. The run starts when one joins.")
        result_of(client.submit(os.getpid, pure=False))  # an adaptive cluster grows only for a task
    turns = zip_longest(*([worker] * count for worker, count in sorted(threads.items())))
    return [worker for turn in turns for worker in turn if worker]


def _listener(bound: Address | None, places: list[str]) -> socket.socket:
    """By default a free port, on that one interface of this machine which leads to the workers."""
    from distributed.comm import get_address_host

    if bound:
        first, *others = channel.listen(bound)
        for other in others:
            other.close()
        return first
    for host in dict.fromkeys(map(get_address_host, places)):
        try:
            family, _, _, _, place = socket.getaddrinfo(host, 1, 0, socket.SOCK_DGRAM)[0]
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(place)  # this sends nothing, and only chooses the route
                own = probe.getsockname()[0]
        except OSError as error:
            raise RunError(
                f"this machine has no route to the worker at {host}: {error.strerror}. Start the "
                "run inside the cluster, or say with --address where the workers reach it."
            ) from None
        if not ipaddress.ip_address(own).is_loopback:
            break
    return socket.create_server((own, 0), family=family, backlog=4096)


def _run(
    client: Any,
    out: Path,
    placed: list[tuple[list[Path], str]],
    address: Address,
    listener: socket.socket,
    progress: Progress,
) -> dict[Path, int]:
    """`placed` has the agents' files of each process, and the worker that it should start on."""
    from distributed import Event

    from deploy.cluster_worker import run_agents

    marks = [f"dadp-{os.urandom(8).hex()}" for _ in placed]
    away: dict[Any, list[Path]] = {}
    with services() as running:
        # It stays, since a worker can be lost with its agents' accounts after the last period too.
        etc = running.start(["etc", "--stay"], [out / ETC_FOLDER / MARKET_FILE], listener)
        try:
            for (files, worker), mark in zip(placed, marks, strict=True):
                own = (path for file in files for path in files_in(file.parent))
                task = run_agents, pack(out / AGENTS_FOLDER, own), address, mark
                where = {"workers": [worker], "allow_other_workers": True}
                away[client.submit(*task, key=f"agents-{mark}", **where)] = files
            pids = _bring_back(client, away, out, etc, progress)
        finally:
            if client.status == "running":
                client.cancel(list(away))
                for mark in marks:
                    Event(mark, client).clear()
        while not has_ended(etc, progress):
            # Until then, the last farewell may still be on its way.
            if (read_status(out / ETC_FOLDER) or {}).get("phase") == "done":
                running.children.ask_to_stop()
            time.sleep(POLL_SECONDS)
    return pids | {etc.files[0]: etc.popen.pid}


def _bring_back(
    client: Any, away: dict[Any, list[Path]], out: Path, etc: Process, progress: Progress
) -> dict[Path, int]:
    pids, restarted, census_at, staffed = dict[Path, int](), 0, 0.0, True
    while away:
        if has_ended(etc, progress):
            raise RunError("the ETC was stopped before the agents' folders were back.")
        for future in [future for future in away if future.done()]:
            returned, files = result_of(future), away.pop(future)
            future.release()
            unpack(returned.parcel, out / AGENTS_FOLDER)
            pids |= dict.fromkeys(files, returned.pid)
            restarted += len(files) * returned.again
        if time.monotonic() > census_at and client.status == "running":
            census_at, was = time.monotonic() + CENSUS_SECONDS, staffed
            if not (staffed := bool(client.nthreads())) and was:
                logger.warning("The cluster has lost all its workers. The run waits for a new one.")
        time.sleep(POLL_SECONDS)
    if restarted:
        logger.warning(
            "A worker was lost, and %d of the agents went on at another. Their accounts are "
            "whole, but their logs begin there.",
            restarted,
        )
    return pids
