"""Takes from each Python process what Windows lacks, and adds the refusals that Windows makes.

A test puts this folder on PYTHONPATH. It imitates the documented behaviour, and is no Windows.
"""

import errno
import fcntl
import os
import select
import selectors
import signal
import stat
import subprocess
import sys
import types
from pathlib import Path

O_BINARY = 1 << 30
_open, _write, _close, _select = os.open, os.write, os.close, select.select
_popen, _text_mode = subprocess.Popen.__init__, set()


def denied(path=None):
    return PermissionError(errno.EACCES, "Permission denied", path)


def locking(descriptor, mode, size):
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if mode else fcntl.LOCK_UN)
    except BlockingIOError:
        raise denied() from None


def open_no_folder(path, flags, *args, **options):
    if os.path.isdir(path) and sys._getframe(1).f_globals["__name__"] != "shutil":
        raise denied(path)
    descriptor = _open(path, flags & ~O_BINARY, *args, **options)
    (_text_mode.discard if flags & O_BINARY else _text_mode.add)(descriptor)
    return descriptor


def write(descriptor, data):
    if descriptor not in _text_mode:
        return _write(descriptor, data)
    _write(descriptor, bytes(data).replace(b"\n", b"\r\n"))
    return len(data)


def close(descriptor):
    _text_mode.discard(descriptor)
    _close(descriptor)


def unless_open(rename):
    def checked(*paths, **options):
        for link in Path("/proc/self/fd").iterdir():
            if os.path.realpath(link) in map(os.path.realpath, paths):
                raise denied(paths[0])
        return rename(*paths, **options)

    return checked


def select_no_pipe(self, readers, writers, errors, timeout):
    if len(readers) > 512:
        raise ValueError("too many file descriptors in select()")
    if any(stat.S_ISFIFO(os.fstat(each).st_mode) for each in readers):
        raise OSError(errno.ENOTSOCK, "not a socket")
    return _select(readers, writers, errors, timeout)


def popen(self, words, **options):
    assert not options.get("pass_fds") and not options.get("start_new_session")
    assert len(" ".join(map(str, words))) < 32_767
    _popen(self, words, **options)


msvcrt = types.ModuleType("msvcrt")
msvcrt.locking, msvcrt.LK_UNLCK, msvcrt.LK_NBLCK = locking, 0, 2
sys.modules.update(fcntl=None, resource=None, msvcrt=msvcrt)
for name in ("fork", "setsid", "getuid", "getgid", "RTLD_NOW"):
    delattr(os, name)
del signal.SIGHUP
os.O_BINARY, os.open, os.write, os.close = O_BINARY, open_no_folder, write, close
os.rename, os.replace = unless_open(os.rename), unless_open(os.replace)
selectors.DefaultSelector = selectors.SelectSelector
selectors.SelectSelector._select = select_no_pipe
subprocess.Popen.__init__ = popen
subprocess.Popen.terminate = subprocess.Popen.kill
