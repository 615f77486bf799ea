"""A run whose agents are placed on the workers of a Dask cluster. The ETC stays on this machine.

Dask only carries folders out and back. The market's messages go over CURVE, as in any run.
"""

import ipaddress
import logging
import math
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import cycle, zip_longest
from pathlib import Path
from typing import Any

from dadp_io.errors import InputError, RunError
from deploy.estimate import PER_WORKER, check_fit, estimate
from deploy.folders import ETC_FOLDER, collect, prepare, split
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
from deploy.scenario.strategies import check_travels
from etc_server.service.config import MARKET_FILE
from etc_server.service.roster import ROSTER_FILE
from etc_server.service.status import read_status
from protocol import channel
from protocol.settings.address import REMEDY, Address, parse_address
from protocol.terms import ETC, Rules

logger = logging.getLogger(__name__)

CENSUS_SECONDS = 2.0
"""How often the scheduler is asked which workers it has."""


@contextmanager
def connected(cluster: object) -> Iterator[Any]:
    """Yield a Dask client for a client, a cluster or a scheduler's address.

    A client that was given stays open afterwards.
    """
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
    """Return a task's result. If Dask failed and not the task, say so in a user's words."""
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
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise RunError(
            f"the cluster could not run its part: {cause}. Install the same release of dadp and "
            "of Dask here, at the scheduler and on every worker."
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
    """Run a scenario on a cluster, and return each party's process id by its name.

    `address` is where the workers reach the ETC, and `listen` where it listens, if that differs.
    """
    scenario.check_ends()
    check_travels(scenario)
    names = [participant.name for participant in scenario.participants]
    plan_workers(len(names), workers)  # for what it refuses
    if listen and not address:
        raise InputError("`listen` needs `address`, where the workers reach the ETC. Add that.")
    reached, bound = _address(address, "address"), _address(listen or address, "listen")
    scenario = replace(scenario, rules=_patient(scenario.rules))
    with connected(cluster) as client:
        places = _places(client)
        count = min(workers or max(len(places), math.ceil(len(names) / PER_WORKER)), len(names))
        needs = estimate(scenario, 0, count)
        check_fit(needs, out)
        with _listener(bound, places) as listener:
            own = Address(*listener.getsockname()[:2])
            prepare(out, overwrite)
            files = split(
                scenario, out, reached or own, bound or own, keeps_frames=not needs.keeps_sums
            )
            dealt = in_turn(scenario, files)
            shares = [_Share(client, out, dealt[k::count], reached or own) for k in range(count)]
            pids = _run(client, out, shares, listener, progress)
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
    """Return each worker's address once for each of its threads, the workers taking turns."""
    while not (threads := client.nthreads()):
        logger.warning("The cluster has no worker yet. The run starts when one joins.")
        result_of(client.submit(os.getpid, pure=False))  # an adaptive cluster grows only for a task
    turns = zip_longest(*([worker] * count for worker, count in sorted(threads.items())))
    return [worker for turn in turns for worker in turn if worker]


def _listener(bound: Address | None, places: list[str]) -> socket.socket:
    """Listen at `bound`, or else on a free port of the interface that leads to the workers."""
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


class _Share:
    """The agents of one process, as a task of Dask's."""

    def __init__(self, client: Any, out: Path, files: list[Path], etc: Address) -> None:
        self.client, self.root, self.files, self.etc = client, out, files, etc
        self.mark, self.worker = f"dadp-{os.urandom(8).hex()}", ""
        self.future: Any = None

    def send(self, worker: str) -> None:
        """Have them start on this worker, or if it is lost, on any other that is there by then."""
        from deploy.cluster_worker import run_agents

        if self.future is not None:
            self.future.cancel()
        own = [path for file in self.files for path in files_in(file.parent)]
        parcel = pack(self.root, [*own, *self.root.glob(ROSTER_FILE)])
        where = {"workers": [worker], "allow_other_workers": True, "pure": False}
        self.worker = worker
        self.future = self.client.submit(run_agents, parcel, self.etc, self.mark, **where)

    def close(self) -> None:
        from distributed import Event

        if self.future is not None and self.client.status == "running":
            self.future.cancel()
            Event(self.mark, self.client).clear()


def _run(
    client: Any, out: Path, shares: list[_Share], listener: socket.socket, progress: Progress
) -> dict[Path, int]:
    with services() as running:
        # It stays, since a worker can be lost with its agents' accounts after the last period too.
        etc = running.start(["etc", "--stay"], [out / ETC_FOLDER / MARKET_FILE], listener)
        with ExitStack() as stack:
            for share, worker in zip(shares, cycle(_places(client))):
                stack.enter_context(closing(share)).send(worker)
            pids = _bring_back(client, list(shares), etc, progress)
        while not has_ended(etc, progress):
            # Until then, the last farewell may still be on its way.
            if (read_status(out / ETC_FOLDER) or {}).get("phase") == "done":
                running.children.ask_to_stop()
            time.sleep(POLL_SECONDS)
    return pids | {etc.files[0]: etc.popen.pid}


def _bring_back(
    client: Any, away: list[_Share], etc: Process, progress: Progress
) -> dict[Path, int]:
    pids, restarted, census_at, staffed = dict[Path, int](), 0, 0.0, True
    while away:
        if has_ended(etc, progress):
            raise RunError("the ETC was stopped before the agents' folders were back.")
        for share in [share for share in away if share.future.done()]:
            returned = result_of(share.future)
            away.remove(share)
            share.future.release()
            unpack(returned.parcel, share.root)
            pids |= dict.fromkeys(share.files, returned.pid)
            if returned.again:
                restarted += len(share.files)
        if time.monotonic() > census_at:
            was, staffed = staffed, _place_the_stranded(client, away)
            if was and not staffed:
                logger.warning("The cluster has lost all its workers. The run waits for a new one.")
            census_at = time.monotonic() + CENSUS_SECONDS
        time.sleep(POLL_SECONDS)
    if restarted:
        logger.warning(
            "A worker was lost, and %d of the agents went on at another. Their accounts are "
            "whole, but their logs begin there.",
            restarted,
        )
    return pids


def _place_the_stranded(client: Any, away: list[_Share]) -> bool:
    """Dask offers a new worker no task that was meant for another. False if there is no worker."""
    try:
        busy = client.processing()
    except (OSError, RuntimeError) as error:
        raise RunError(f"the cluster's scheduler is lost: {error}. Start the run again.") from None
    keys = {key for own in busy.values() for key in own}
    stranded = (s for s in away if s.worker not in busy and s.future.key not in keys)
    for share, worker in zip(stranded, cycle(sorted(busy, key=lambda each: len(busy[each])))):
        if not share.future.done():
            share.send(worker)
    return bool(busy)
