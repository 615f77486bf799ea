"""Reading a file again only when it has changed, and from its end."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

from dadp_io.errors import InputError
from dadp_io.host.stamps import stamp

_BLOCK = 2**16
_Content = TypeVar("_Content")


class Source(Generic[_Content]):
    """A source caches what some files hold. While they cannot be read, it keeps the last."""

    def __init__(self, read: Callable[[], _Content], empty: _Content, *paths: Path) -> None:
        self._read, self._content, self._paths = read, empty, paths
        self._stamp: object = None

    def get(self, faults: list[str], again: bool = False) -> _Content:
        """Return the content, read anew if a file has changed or `again`. Errors go to `faults`."""
        now = [stamp(path) for path in self._paths]
        if again or now != self._stamp:
            self._stamp = None
            try:
                self._content, self._stamp = self._read(), now
            except InputError as error:
                faults.append(str(error))
            except OSError as error:
                faults.append(f"{self._paths[0]}: {error.strerror}. Check its permissions.")
        return self._content


def lines_backwards(path: Path) -> Iterator[bytes]:
    """Yield a file's whole lines, the last first. One without a newline is still being written."""
    with path.open("rb") as file:
        place = file.seek(0, os.SEEK_END)
        pieces: list[bytes] = []
        whole = False
        while place:
            size = min(place, _BLOCK)
            place = file.seek(place - size)
            start, *others = file.read(size).split(b"\n")
            for piece in reversed(others):
                if whole:
                    yield b"".join([piece, *reversed(pieces)])
                pieces, whole = [], True
            if whole:
                pieces.append(start)
        if whole:
            yield b"".join(reversed(pieces))
