"""Telling cheaply whether a file has changed."""

import time
from pathlib import Path

Stamp = tuple[int, ...]

SETTLING_NS = 20_000_000
"""A file that is younger than this could change again without getting a new time."""


def stamp(path: Path) -> Stamp:
    """Return a mark that equals an earlier one only if the file is unchanged.

    It is empty if there is no such file.
    """
    try:
        status = path.stat()
    except OSError:
        return ()
    now = time.time_ns()
    unsettled = now if 0 <= now - status.st_mtime_ns < SETTLING_NS else 0
    return status.st_ino, status.st_mtime_ns, status.st_size, unsettled
