"""Small facts about the system that this process runs on."""

import errno
import os
import sys
from importlib import import_module
from typing import Any


def optional(name: str) -> Any:
    """Return a module of the standard library, or None where the system lacks it."""
    try:
        return import_module(name)
    except ImportError:
        return None


def user_and_group() -> str | None:
    """Return `uid:gid`, or None where files have no numbered owner."""
    ids = [getattr(os, name, None) for name in ("getuid", "getgid")]
    return ":".join(str(get()) for get in ids if get) or None


def quoted(path: os.PathLike[str]) -> str:
    """Return a path as one word of a command that the user can paste."""
    if os.sep == "\\":  # such a path cannot hold a double quote, and cmd knows no other
        return f'"{os.fspath(path)}"'
    import shlex

    return shlex.quote(os.fspath(path))


def is_port_taken(error: OSError) -> bool:
    """Return whether the error says that an address is already in use."""
    return error.errno in (errno.EADDRINUSE, getattr(errno, "WSAEADDRINUSE", errno.EADDRINUSE))


def is_output_closed(error: OSError) -> bool:
    """Return whether the error says that the reader of our output has left, as `head` does."""
    if error.errno == errno.EINVAL:  # Windows' word for it, and for much else
        try:
            sys.stdout.write("\n")
            sys.stdout.flush()
        except OSError:
            return True
    return isinstance(error, BrokenPipeError)
