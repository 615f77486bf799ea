"""`result.json`, which grows as periods settle, so that no start or stop reads the whole ledger.

The file stands only beside a closed log. While the ETC runs it is `result.json.part`, and lacks
its closing brackets. It holds nothing of its own: one that is missing, or does not match its mark
and the ledger, is made anew.
"""

import contextlib
import json
import time
from pathlib import Path
from typing import IO, Annotated

import msgspec

from dadp_io.host.disk import sync, when_free
from dadp_io.host.files import replacing
from etc_server.ledger import Ledger
from protocol.results import FORMAT, AuctionResult

RESULT_FILE = "result.json"
PART_FILE = f"{RESULT_FILE}.part"
MARK_FILE = f".{RESULT_FILE}.mark"
MARK_FORMAT = 1
STEP_SECONDS = 0.1
"""So long may one step of writing keep the ETC from its agents."""
_HEAD, _END = f'{{"format": {FORMAT}, "auctions": ['.encode(), b"\n]}\n"


class Mark(msgspec.Struct, frozen=True):
    """How far the file is known to be on the disk."""

    format: int
    market: bytes
    period: int
    length: Annotated[int, msgspec.Meta(ge=0)]


class ResultFile:
    """Writes the ledger's periods to `result.json`, a few at a time."""

    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self.ledger, self.path = ledger, folder / RESULT_FILE
        self._part, self._mark_file = folder / PART_FILE, folder / MARK_FILE
        if self.path.exists() and self.path.lstat().st_nlink == 1 and not self.path.is_symlink():
            when_free(lambda: self.path.replace(self._part))
        self.path.unlink(missing_ok=True)  # a file with a second name is someone's archive
        self._mark = self._kept_mark() or self._begin()

    def _kept_mark(self) -> Mark | None:
        """Return the stored mark, if the file has the ledger's line for its period there."""
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            mark = msgspec.json.decode(self._mark_file.read_bytes(), type=Mark)
            is_ours = (mark.format, mark.market) == (MARK_FORMAT, self.ledger.market)
            if is_ours and 0 < mark.period <= self.ledger.last_final_period():
                line = _line(next(self.ledger.results(mark.period - 1)))
                with self._part.open("rb") as file:
                    file.seek(mark.length - len(line))
                    return mark if file.read(len(line)) == line else None
        return None

    def _begin(self) -> Mark:
        self._mark_file.unlink(missing_ok=True)
        self._part.write_bytes(_HEAD)
        return Mark(MARK_FORMAT, self.ledger.market, 0, len(_HEAD))

    def _open(self) -> IO[bytes]:
        """Open the file at its mark, and drop whatever follows that."""
        if not self._part.exists() or self._part.stat().st_size < self._mark.length:
            self._mark = self._begin()
        file = self._part.open("r+b")
        file.truncate(file.seek(self._mark.length))
        return file

    def step(self) -> bool:
        """Add periods for a moment, and return whether there were any to add.

        Skipped periods at the ledger's end wait, since a restore may yet find their awards.
        """
        last, deadline = self.ledger.last_final_period(), time.monotonic() + STEP_SECONDS
        if self._mark.period >= last:
            return False
        with self._open() as file:
            for result in self.ledger.results(self._mark.period):
                file.write(_line(result))
                if result.period == last or time.monotonic() > deadline:
                    break
            file.flush()
            sync(file.fileno(), drain=False)
            self._mark = Mark(MARK_FORMAT, self.ledger.market, result.period, file.tell())
        with replacing(self._mark_file) as file:
            file.write(msgspec.json.encode(self._mark).decode())
        return True

    def finish(self) -> None:
        """Write what is left, and give the file its name."""
        while self.step():
            pass
        with self._open() as file:
            file.writelines(map(_line, self.ledger.results(self._mark.period)))
            file.write(_END)
        when_free(lambda: self._part.replace(self.path))


def _line(result: AuctionResult) -> bytes:
    return f"{',' if result.period > 1 else ''}\n{json.dumps(result.to_json())}".encode()
