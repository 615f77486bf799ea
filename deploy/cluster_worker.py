"""What runs on a Dask worker: a share of a run's agents, whose folders come and go as parcels.

The agents get a process of their own, which ends with the worker's. Dask then hands the same
parcel to another worker, where they start afresh and fetch their awards from the ETC.
"""

import os
import socket
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from distributed import Event, Reschedule, get_worker, secede

from agents.inputs.config import AGENT_FILE
from dadp_io.errors import RunError
from deploy.folders import AGENTS_FOLDER
from deploy.launcher import POLL_SECONDS, services, work_in_batches
from deploy.parcels import files_in, pack, unpack
from protocol.keys import CARD_FILE, KEYS_FILE, Card, Keys
from protocol.log import FileLog
from protocol.records import LOG_FILE
from protocol.settings.address import Address

DIAL_SECONDS = 20.0


class Returned(NamedTuple):
    """This is what a worker sends back when its agents have finished."""

    parcel: bytes
    """The files that the agents made."""
    pid: int
    again: bool
    """Whether they had been started before, on a worker that was lost."""


def run_agents(parcel: bytes, etc: Address, mark: str) -> Returned:
    """Run them to the market's end.

    `mark` names an event at the scheduler, which is set once they have been started.
    """
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()  # all shares must run at once, even if a worker has more of them than threads
    try:
        socket.create_connection(etc, DIAL_SECONDS).close()
    except OSError as error:
        raise RunError(
            f"the worker at {worker.address} cannot reach the ETC at {etc}: "
            f"{error.strerror or error}. Give --address a host and a port of the machine that "
            "starts the run, which the workers can reach."
        ) from None
    started = Event(mark)
    again = started.is_set()
    started.set()
    with tempfile.TemporaryDirectory(dir=worker.local_directory) as scratch:
        root = Path(scratch)
        unpack(parcel, root)
        folders, given = sorted((root / AGENTS_FOLDER).iterdir()), set(files_in(root))
        if again:
            for folder in folders:
                _note_the_loss(folder)
        with services() as running:
            process = running.start(["agent"], [folder / AGENT_FILE for folder in folders])
            work_in_batches(process.popen.pid)
            while process.popen.poll() is None:
                # Dask cannot stop a task, and agents would wait for their ETC for ever. It drops
                # a cancelled task that gives itself back, and moves any other.
                if task.state == "cancelled" or worker.status.name in ("closing", "closed"):
                    raise Reschedule
                time.sleep(POLL_SECONDS)
            if process.popen.returncode:
                raise process.failure()
        made = [path for path in files_in(root) if path not in given]
        return Returned(pack(root, made), process.popen.pid, again)


def _note_the_loss(folder: Path) -> None:
    """Begin the log as one that a crash broke off, so that an audit knows why it lacks messages."""
    log = FileLog(folder / LOG_FILE, Card.load(folder / CARD_FILE), Keys.load(folder / KEYS_FILE))
    log.add("note", "", b"its earlier records were lost with a worker of the cluster")
    log.flush()
    os.close(log.descriptor)
