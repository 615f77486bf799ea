"""Starting services as child processes, and leaving none behind."""

import contextlib
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from typing import IO

from dadp_io.host.shutdown import before_ending_at_once

STOP_SECONDS = 3.0
"""How long children get to stop in good order."""


class Children:
    """Each child's standard input is its lifeline: a pipe that only the parent holds open.

    Closing it asks them to stop, which no signal can do on Windows. It also closes when the parent
    is killed outright.
    """

    def __init__(self) -> None:
        self.lifeline, held = os.pipe()
        self._held = os.fdopen(held, "wb")
        self.started: list[subprocess.Popen[bytes]] = []

    def start(
        self, command: list[str], output: IO[bytes], listener: socket.socket | None = None
    ) -> subprocess.Popen[bytes]:
        """Start a dadp service, out of reach of the terminal's Ctrl-C. Its output is UTF-8.

        It inherits `listener` where it can. Elsewhere the port is freed for it to take again.
        """
        inherited = [listener.fileno()] if listener and hasattr(os, "fork") else []
        if listener and not inherited:
            listener.close()
        child = subprocess.Popen(
            [*command, "--lifeline", "0", *(f"--listen-fd={each}" for each in inherited)],
            stdin=self.lifeline,
            stdout=output,
            stderr=output,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            pass_fds=inherited,
            start_new_session=hasattr(os, "setsid"),
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.started.append(child)
        if listener:
            listener.close()
        return child

    def ask_to_stop(self) -> None:
        """Close the lifeline, which asks every child to stop in good order."""
        self._held.close()

    def kill(self) -> None:
        """End every child at once."""
        for child in self.started:
            child.kill()


@contextlib.contextmanager
def supervised() -> Iterator[Children]:
    """Yield a set of children, which at the end are asked to stop, and then made to."""
    children = Children()
    with before_ending_at_once(children.kill):
        try:
            yield children
        finally:
            try:
                children.ask_to_stop()
                deadline = time.monotonic() + STOP_SECONDS
                with contextlib.suppress(subprocess.TimeoutExpired):
                    for child in children.started:
                        child.wait(max(deadline - time.monotonic(), 0))
            finally:
                children.kill()
                for child in children.started:
                    child.wait()
                os.close(children.lifeline)
