"""Locks that the system lifts when their process ends, however it ends."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dadp_io.host.system import optional

_fcntl = optional("fcntl")
_msvcrt = None if _fcntl else optional("msvcrt")

FOLDER_LOCK = ".lock"
"""The file that stands in for a folder where a folder cannot be locked."""
_LOCKED_BYTE = 2**30
"""A locked byte cannot be read, so it lies far past the file's end, where no backup trips on it."""
_RETRY_SECONDS = 0.02


def lock_of(folder: Path) -> Path:
    """Return the path to lock in order to hold a folder."""
    return folder if _fcntl else folder / FOLDER_LOCK


@contextmanager
def holding(path: Path, patience: float = math.inf) -> Iterator[bool]:
    """Try for the lock for so many seconds, and say whether it is held. A missing file is made."""
    flags = os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT
    descriptor, give_up, held = os.open(path, flags, 0o666), time.monotonic() + patience, False
    try:
        held = _take(descriptor)
        while not held and time.monotonic() < give_up:
            time.sleep(_RETRY_SECONDS)
            held = _take(descriptor)
        yield held
    finally:
        if held and _msvcrt:  # closing lifts it too, but not at once
            _msvcrt.locking(descriptor, _msvcrt.LK_UNLCK, 1)
        os.close(descriptor)


def _take(descriptor: int) -> bool:
    try:
        if _msvcrt:
            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            _msvcrt.locking(descriptor, _msvcrt.LK_NBLCK, 1)
        else:
            _fcntl.flock(descriptor, _fcntl.LOCK_EX | _fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
