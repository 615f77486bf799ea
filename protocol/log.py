"""Writing a party's hash-chained log of all that it sends and receives."""

import contextlib
import json
import logging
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
    END_FORMAT,
    GENESIS,
    MAGIC,
    REPEAT,
    Damage,
    Kind,
    Record,
    chain,
    end_file,
    last_seal,
    read_file,
    sealed_bytes,
    segments,
)
from protocol.repeats import Originals
from protocol.retention import FILES, MEGABYTE, Retention

ROTATE_MEGABYTES = 256.0
TERMS = b"terms\x01"
"""How the note begins that repeats the market's terms at the start of each later file."""
FEWER = "summed among fewer: "
"""How an agent's note of a small group begins. The period, its size and the usual one follow."""
_REREAD = MEGABYTE
"""A party that starts reads so much of its log's end, and back to the seal before that."""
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

    def keep_terms(self, peer: str, raw: bytes) -> None:
        """Repeat this message in each later file, which then does without the earlier ones."""

    def flush(self) -> None:
        """Hand the records to the system. Call it before sending what they describe."""

    def seal(self, period: int, reason: str = "auction") -> None:
        """Sign the chain so far, and put it on the disk.

        An agent that shares its process goes on meanwhile, and waits at its next seal.
        """

    def close(self, period: int, finished: bool) -> None:
        """Seal the log for a stop in good order."""


class FileLog(Log):
    """A log on the disk, which goes on from where the party last stopped."""

    def __init__(
        self,
        path: Path,
        card: Card,
        keys: Keys,
        rotate_megabytes: float = ROTATE_MEGABYTES,
        keep_megabytes: float | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        self.path, self.card, self.keys = path, card, keys
        self.retention = Retention(path, keep_megabytes, logger or logging.getLogger(__name__))
        self.rotate_bytes = min(rotate_megabytes * MEGABYTE, self.retention.cap / FILES)
        self.number, self.hash = 0, GENESIS
        self.pending: list[bytes] = []
        self.peers: dict[str, Card] = {}
        self._terms: tuple[str, bytes] | None = None
        self._originals = Originals()
        self._from_etc: Kind = "sent" if card.role == "etc" else "received"
        self._syncing: Future[None] | None = None
        self.descriptor: int
        self._may_repeat = False
        """A file that an earlier release began keeps its format until it is rotated."""
        _in_use.add(self)
        torn = self._resume()
        when_free(lambda: end_file(path).unlink(missing_ok=True))
        self._open()
        if torn:
            self.add("note", "", f"recovered: the unreadable tail is kept in {torn.name}".encode())
        self._trim()
        self.retention.check_disk()

    def _resume(self) -> Path | None:
        """Find the end of the chain. A tail that is no record is moved aside, not destroyed."""
        aside = None
        for segment in reversed(segments(self.path)):
            if not segment.exists():
                continue
            last = None
            before = 0 if segment.suffix == ".gz" else segment.stat().st_size - _REREAD
            for item in read_file(segment, last_seal(segment, self.card, before)):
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
        with self.path.open("rb") as file:
            magic = file.read(len(MAGIC))
        self._may_repeat = magic in (b"", MAGIC)
        if not magic:
            self.pending.append(MAGIC)
        self.add("open", "", _pack({"card": self.card.to_json(), "after": self.hash}))
        for peer in list(self.peers.values()):
            self.introduce(peer)
        if self._terms:
            self.add("note", *self._terms)

    def _trim(self) -> None:
        if note := self.retention.trim(max(self.rotate_bytes, os.fstat(self.descriptor).st_size)):
            self.add("note", "", note)
        self.flush()

    def introduce(self, peer: Card) -> None:
        """Record a peer's card, here and at the start of each later file."""
        self.peers[peer.name] = peer
        self.add("card", peer.name, _pack({"card": peer.to_json()}))

    def keep_terms(self, peer: str, raw: bytes) -> None:
        """Repeat this message at the start of each later file."""
        self._terms = peer, TERMS + raw

    def add(self, kind: Kind, peer: str, data: bytes) -> None:
        """Chain a record to those before it. One that the ETC repeats is stored in short."""
        short = self._shorten(peer, data) if kind == self._from_etc and self._may_repeat else None
        body = _pack((self.number, time.time(), REPEAT if short else kind, peer, short or data))
        self.number, self.hash = self.number + 1, chain(self.hash, body)
        self.pending += (len(body).to_bytes(4), body, self.hash)

    def _shorten(self, peer: str, raw: bytes) -> bytes | None:
        if not (short := self._originals.shorten(self.number, peer, raw)):
            self._originals.add(self.number, raw)
        return short

    def flush(self) -> None:
        """Append the pending records to the file."""
        if self.pending:
            data, self.pending = b"".join(self.pending), []
            append(self.descriptor, data)
            self.retention.written += len(data)

    def seal(self, period: int, reason: str = "auction") -> None:
        """Sign the chain so far, put it on the disk, and rotate the file if it is full."""
        signature = self.keys.sign(sealed_bytes(self.hash, period, reason))
        self.add("seal", "", _pack({"period": period, "reason": reason, "signature": signature}))
        self._originals = Originals()  # so that reading can begin at any seal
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
        self.retention.check_disk()

    def _await_sync(self) -> None:
        """Wait for the last seal's sync, and raise what it met."""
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
        self._trim()

    def close(self, period: int, finished: bool) -> None:
        """Seal the log, and write its last hash beside it so that a cut would show."""
        self.seal(period, "finished" if finished else "stopped")
        _in_use.discard(self)
        os.close(self.descriptor)
        with replacing(end_file(self.path)) as file:
            end = {"format": END_FORMAT, "records": self.number, "hash": self.hash.hex()}
            json.dump(end, file)
