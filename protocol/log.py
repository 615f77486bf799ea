"""Writing a party's hash-chained log of all that it sends and receives."""

import contextlib
import json
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from weakref import WeakSet

import msgspec

from dadp_io.host.disk import open_private, sync, when_free
from dadp_io.host.files import append, replacing
from protocol.keys import Card, Keys
from protocol.records import (
    FORMAT,
    GENESIS,
    MAGIC,
    Damage,
    Kind,
    Record,
    chain,
    end_file,
    read_file,
    sealed_bytes,
    segments,
)

ROTATE_MEGABYTES = 256.0
_pack = msgspec.msgpack.Encoder().encode
_disk = ThreadPoolExecutor(16, "sync")
"""Agents that share a process wait for the disk here. The file system joins syncs that come at the
same time, so the hundreds in a worker need not queue for one each."""
_in_use: "WeakSet[FileLog]" = WeakSet()


class Log:
    """A log that keeps nothing, for runs without a folder."""

    def add(self, kind: Kind, peer: str, data: bytes) -> None:
        """Take a record. It is stored by the next `flush`."""

    def introduce(self, peer: Card) -> None:
        """Record a peer's card, so that the log can be checked by itself."""

    def flush(self) -> None:
        """Hand the records to the system. Call it before sending what they describe."""

    def seal(self, period: int, reason: str = "auction") -> None:
        """Sign the chain so far, and put it on the disk.

        An agent that shares its process goes on meanwhile, and waits at its next seal.
        """

    def close(self, period: int, finished: bool) -> None:
        """Seal the log for a stop in good order."""


class FileLog(Log):
    def __init__(
        self, path: Path, card: Card, keys: Keys, rotate_megabytes: float = ROTATE_MEGABYTES
    ) -> None:
        self.path, self.card, self.keys = path, card, keys
        self.rotate_bytes = rotate_megabytes * 2**20
        self.number, self.hash = 0, GENESIS
        self.pending: list[bytes] = []
        self.peers: dict[str, Card] = {}
        self._syncing: Future[None] | None = None
        _in_use.add(self)
        torn = self._resume()
        when_free(lambda: end_file(path).unlink(missing_ok=True))
        self._open()
        if torn:
            self.add("note", "", f"recovered: the unreadable tail is kept in {torn.name}".encode())
        self.flush()

    def _resume(self) -> Path | None:
        """Find the end of the chain. A tail that is no record is moved aside, not destroyed."""
        aside = None
        for segment in reversed(segments(self.path)):
            last = None
            for item in read_file(segment) if segment.exists() else ():
                if isinstance(item, Record):
                    last = item
                elif segment == self.path:
                    aside = self._set_aside(item)
            if last:
                self.number, self.hash = last.number + 1, last.hash
                break
        return aside

    def _set_aside(self, damage: Damage) -> Path:
        aside = self.path.with_name(f"{self.path.name}.torn-{time.time_ns()}")
        with self.path.open("r+b") as file:
            file.seek(damage.offset)
            aside.write_bytes(file.read())
            file.truncate(damage.offset)
        return aside

    def _open(self) -> None:
        self.descriptor = open_private(self.path)
        if os.fstat(self.descriptor).st_size == 0:
            self.pending.append(MAGIC)
        self.add("open", "", _pack({"card": self.card.to_json(), "after": self.hash}))
        for peer in list(self.peers.values()):
            self.introduce(peer)

    def introduce(self, peer: Card) -> None:
        self.peers[peer.name] = peer
        self.add("card", peer.name, _pack({"card": peer.to_json()}))

    def add(self, kind: Kind, peer: str, data: bytes) -> None:
        body = _pack((self.number, time.time(), kind, peer, data))
        self.number, self.hash = self.number + 1, chain(self.hash, body)
        self.pending += (len(body).to_bytes(4), body, self.hash)

    def flush(self) -> None:
        if self.pending:
            data, self.pending = b"".join(self.pending), []
            append(self.descriptor, data)

    def seal(self, period: int, reason: str = "auction") -> None:
        signature = self.keys.sign(sealed_bytes(self.hash, period, reason))
        self.add("seal", "", _pack({"period": period, "reason": reason, "signature": signature}))
        self.flush()
        self._await_sync()
        full = reason == "auction" and os.fstat(self.descriptor).st_size > self.rotate_bytes
        # The ETC's awards go out only when the bids behind them are on the disk.
        if reason == "auction" and self.card.role != "etc" and len(_in_use) > 1 and not full:
            self._syncing = _disk.submit(sync, self.descriptor, drain=False)
        else:
            sync(self.descriptor, drain=reason != "auction")
        if full:
            self._rotate()

    def _await_sync(self) -> None:
        """Raises what the last seal's sync met."""
        syncing, self._syncing = self._syncing, None
        if syncing:
            syncing.result()

    def _rotate(self) -> None:
        os.close(self.descriptor)
        # Numbered by record, so that names stay in order when old files are archived.
        rotated = self.path.with_name(f"{self.path.name}.{self.number:012d}")
        # Windows cannot rename a file that is being read. The next seal then tries again.
        with contextlib.suppress(PermissionError):
            self.path.rename(rotated)
        self._open()
        self.flush()

    def close(self, period: int, finished: bool) -> None:
        self.seal(period, "finished" if finished else "stopped")
        _in_use.discard(self)
        os.close(self.descriptor)
        with replacing(end_file(self.path)) as file:
            json.dump({"format": FORMAT, "records": self.number, "hash": self.hash.hex()}, file)
