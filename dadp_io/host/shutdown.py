"""Ending a process: in good order at the first request, and at once at the second.

Python runs a signal's handler only between two steps of its main thread, which may be stuck.
So a thread of its own counts the requests.
"""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache

from dadp_io.host.system import optional

REQUESTS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]
"""The signals that ask a process to end."""
HINT_SECONDS = 2.0
"""How long a stop may take before the user is told how to cut it short."""
ORPHAN_SECONDS = 10.0
"""How long a service may take to stop once its lifeline has closed. Nobody else would end it."""

_last_acts: list[Callable[[], None]] = []


def interrupt_when_terminated() -> None:
    """Have a request to end, or a closed terminal, act as Ctrl-C does."""
    for number in REQUESTS:
        if number != signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
    hangup = getattr(signal, "SIGHUP", None)
    if hangup and signal.getsignal(hangup) != signal.SIG_IGN:  # as under nohup
        signal.signal(hangup, signal.default_int_handler)
    _start_counting()
    _catch_only_once()


class Shutdown:
    """Turns SIGTERM and Ctrl-C into a socket that wakes a poll. Not every system can poll a pipe.

    A launcher may pass the read end of a pipe as `lifeline`. When the launcher closes it or dies,
    the service stops too.
    """

    def __init__(self, lifeline: int | None = None) -> None:
        self._wake, self._waker = socket.socketpair()
        self.descriptors = [self._wake.fileno()]
        for number in REQUESTS:
            signal.signal(number, lambda number, frame: self._request())
        _start_counting()
        _catch_only_once()
        if lifeline is not None:
            _in_background(self._hold, _moved(lifeline))

    def _request(self) -> None:
        self._waker.send(b"x")

    def _hold(self, lifeline: int) -> None:
        with contextlib.suppress(OSError):
            os.read(lifeline, 1)
        self._request()
        time.sleep(ORPHAN_SECONDS)
        os._exit(1)


@contextlib.contextmanager
def before_ending_at_once(act: Callable[[], None]) -> Iterator[None]:
    """Within the block, have a second request call `act` before the process ends.

    It is called from another thread.
    """
    counting = _start_counting.cache_info().currsize > 0
    if counting and threading.current_thread() is threading.main_thread():
        for number in REQUESTS:  # undoes `_catch_only_once`, which would leave no time to act
            signal.signal(number, signal.getsignal(number))
    _last_acts.append(act)
    try:
        yield
    finally:
        _last_acts.remove(act)


def _moved(descriptor: int) -> int:
    """Take a pipe out of others' reach. On Windows, a wait on standard input can block imports."""
    moved, nothing = os.dup(descriptor), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, descriptor)
    os.close(nothing)
    return moved


def _in_background(work: Callable[..., None], *args: object) -> None:
    threading.Thread(target=work, args=args, daemon=True).start()


@cache
def _start_counting() -> None:
    signals, notifier = socket.socketpair()
    notifier.setblocking(False)
    signal.set_wakeup_fd(notifier.detach(), warn_on_full_buffer=False)
    _in_background(_count, signals)


def _count(signals: socket.socket) -> None:
    def next_request(seconds: float | None) -> int:
        signals.settimeout(seconds)
        while (number := signals.recv(1)[0]) not in REQUESTS:
            pass
        return number

    next_request(None)
    try:
        number = next_request(HINT_SECONDS)
    except TimeoutError:
        with contextlib.suppress(OSError):
            os.write(2, b"dadp: still stopping. A second Ctrl-C or SIGTERM ends it at once.\n")
        number = next_request(None)
    try:
        for act in list(_last_acts):
            act()
    finally:
        os._exit(128 + number)


def _catch_only_once() -> None:
    """Have the system itself end the process when a signal comes again, where it offers that.

    This reaches compiled code that holds the interpreter's lock, and so stops the counting too.
    """
    ctypes = optional("ctypes")
    # The first process of a container is deaf to signals that it does not catch.
    if ctypes is None or not hasattr(os, "RTLD_NOW") or os.getpid() == 1:
        return
    process = ctypes.CDLL(None)
    if hasattr(process, "sysv_signal") and hasattr(process, "PyOS_getsig"):
        process.PyOS_getsig.restype = ctypes.c_void_p
        for number in REQUESTS:
            process.sysv_signal(int(number), ctypes.c_void_p(process.PyOS_getsig(int(number))))
