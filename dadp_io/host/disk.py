"""Getting bytes onto the disk unchanged, and past other processes that have the file open."""

import contextlib
import math
import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from dadp_io.host.system import optional

_fcntl = optional("fcntl")
_Result = TypeVar("_Result")

BUSY_SECONDS = 1.0
"""How long a file may stay in use by a reader or a virus scanner before that is an error."""


def open_private(path: Path, flags: int = os.O_APPEND) -> int:
    """Return a descriptor that writes bytes as they are. A new file is its owner's alone."""
    return os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0) | flags, 0o600)


def sync(descriptor: int, drain: bool = True) -> None:
    """Put a file that is open for writing on the disk.

    On macOS, fsync stops at the drive's own cache. `drain` empties that too, which is slow.
    """
    if drain and hasattr(_fcntl, "F_FULLFSYNC"):
        with contextlib.suppress(OSError):  # not every file system can
            _fcntl.fcntl(descriptor, _fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Put a new name on the disk, where the system lets a folder be opened and synced."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def disk_at(folder: Path) -> float:
    """Return the free bytes where a folder is or will be, or infinity if that is unknown."""
    folder = folder.absolute()
    with contextlib.suppress(OSError):
        return shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
    return math.inf


def when_free(action: Callable[[], _Result]) -> _Result:
    """Do something to a file, and wait a little if that is denied.

    Windows denies renaming a file that is open, and opening one that is being replaced.
    """
    give_up = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= give_up:
                raise
            time.sleep(0.01)
