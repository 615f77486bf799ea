"""How many files a process may open, and how many sockets it can poll."""

import contextlib
import selectors
import sys

from dadp_io.host.system import optional

_resource = optional("resource")

_RUNTIME_FILES = 8192
"""What Windows' C runtime grants. There is no limit to raise."""
_FALLBACKS = (2**20, 10_240, 4096, 1024)
"""macOS reports no hard limit, but refuses a soft one above its own, which is mostly 10,240."""
_SELECT_SOCKETS = 512
"""What Python's `select` takes on Windows."""


def raise_descriptor_limit() -> int:
    """Take as many open files as the system grants, and return how many that is."""
    if _resource is None:
        return _RUNTIME_FILES
    soft, hard = _resource.getrlimit(_resource.RLIMIT_NOFILE)
    if soft == _resource.RLIM_INFINITY:
        return sys.maxsize
    if soft == hard:
        return int(soft)
    wishes = _FALLBACKS if hard == _resource.RLIM_INFINITY else (hard, *_FALLBACKS)
    for wish in (wish for wish in wishes if wish > soft):
        with contextlib.suppress(ValueError, OSError):
            _resource.setrlimit(_resource.RLIMIT_NOFILE, (wish, hard))
            return int(wish)
    return int(soft)


def most_polled() -> int:
    """Return how many sockets one `selectors.DefaultSelector` can watch."""
    only_select = issubclass(selectors.DefaultSelector, selectors.SelectSelector)
    return _SELECT_SOCKETS if only_select else sys.maxsize
