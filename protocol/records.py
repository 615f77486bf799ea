"""The format of a message log, and reading one as a stream.

A log is `MAGIC` and then records. A record is a 4-byte length, a msgpack body, and the SHA-256
of the hash before it followed by that body. Format 2 adds the `repeat` of `protocol.repeats`,
which is read as the `sent` or `received` record that it stands for.
"""

import gzip
import hashlib
import io
import itertools
import mmap
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import msgpack

from dadp_io.errors import InputError
from dadp_io.host.files import check_format
from protocol.codec import MAX_TO_AGENT
from protocol.keys import Card
from protocol.repeats import Originals

FORMAT = 2
END_FORMAT = 1
MAGIC = b"dadp log" + bytes([FORMAT])
LOG_FILE = "messages.log"
HASH = 32
GENESIS = bytes(HASH)
SEAL_CONTEXT = b"dadp seal\0"

Kind = Literal["open", "card", "sent", "received", "note", "seal"]
REPEAT = "repeat"
_KINDS = *get_args(Kind), REPEAT
_ORPHAN = b"a repeat of a message that the log lacks"
_SEAL = b"\xa4seal\xa0"
"""The kind and the empty peer in a seal's body."""
_BEFORE_KIND = [4 + 1 + width + 9 for width in (1, 2, 3, 5, 9)]
"""A record's length, the array's mark, a number of each width that msgpack has, and the time."""
_LONGEST_SEAL = 256
_ZEROS = bytes(8)
_SHAPE = [int, float, str, str, bytes]


class Record(NamedTuple):
    """One entry of a log, with its place in the chain and in its file."""

    number: int
    """From 0, through all of a log's files."""
    time: float
    kind: Kind
    peer: str
    data: bytes
    """A message's raw bytes, a note's text, or the msgpack map of any other record."""
    body: bytes
    hash: bytes
    offset: int

    def fields(self) -> dict[str, Any]:
        """Return the map of an `open`, `card` or `seal`, which is empty if it is damaged."""
        try:
            fields = msgpack.unpackb(self.data, max_array_len=8, max_map_len=16)
        except (ValueError, TypeError, msgpack.UnpackException):
            return {}
        return fields if isinstance(fields, dict) else {}

    def card(self) -> Card | None:
        """Return the owner in an `open` record, or the peer in a `card` record."""
        try:
            return Card.from_json(self.fields().get("card"), "")
        except InputError:
            return None

    def is_seal_of(self, card: Card, before: bytes) -> bool:
        """Say whether this card has signed the chain that ends in the hash `before`."""
        fields = self.fields()
        period, reason, signature = (fields.get(key) for key in ("period", "reason", "signature"))
        return (
            isinstance(period, int)
            and isinstance(reason, str)
            and isinstance(signature, bytes)
            and card.verifies(signature, sealed_bytes(before, period, reason))
        )


class Damage(NamedTuple):
    """Bytes that are no record. Reading ends there."""

    offset: int
    torn: bool
    """Whether the file simply ends too soon, as a crash would leave it."""


def chain(before: bytes, body: bytes) -> bytes:
    """Return a record's hash, from the hash before it and its own body."""
    return hashlib.sha256(before + body).digest()


def sealed_bytes(before: bytes, period: int, reason: str) -> bytes:
    """Return what a seal's signature covers."""
    return SEAL_CONTEXT + before + f"{period} {reason}".encode()


def end_file(path: Path) -> Path:
    """Return the file with the last hash of a log that was closed, by which a cut shows."""
    return path.with_name(path.name + ".end")


def segments(path: Path) -> list[Path]:
    """Return a log's files, oldest first: those rotated away, plain or gzipped, then itself."""
    pattern = re.compile(re.escape(path.name) + r"\.\d{12}(\.gz)?")
    rotated = sorted(file for file in path.parent.iterdir() if pattern.fullmatch(file.name))
    return [*rotated, path] if path.exists() or not rotated else rotated


def read_file(path: Path, offset: int = len(MAGIC)) -> Iterator[Record | Damage]:
    """Yield a file's records, from its first or from the seal at this offset."""
    originals: dict[str, Originals] = defaultdict(Originals)
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            magic = file.read(len(MAGIC))
            if magic != MAGIC and (MAGIC.startswith(magic) or _only_zeros(magic, file)):
                yield Damage(0, torn=True)
                return
            if magic[:-1] != MAGIC[:-1]:
                raise InputError(f"{path}: this is not a dadp message log. Name a {LOG_FILE}.")
            check_format(path, magic[-1], FORMAT)
            file.seek(offset)
            while head := file.read(4):
                length = int.from_bytes(head)
                if length > MAX_TO_AGENT + 4096:
                    yield Damage(offset, torn=False)
                    return
                rest = file.read(length + HASH)
                if len(head) < 4 or len(rest) < length + HASH:
                    yield Damage(offset, torn=_is_cut_short(rest, length))
                    return
                body = rest[:length]
                fields = _parse(body)
                if not fields or rest.endswith(_ZEROS):
                    yield Damage(offset, torn=_only_zeros(rest[-len(_ZEROS) :], file))
                    return
                number, time, kind, peer, data = fields
                kind, data = _in_full(number, kind, data, originals)
                yield Record._make((number, time, kind, peer, data, body, rest[length:], offset))
                offset += 4 + length + HASH
    except (EOFError, zlib.error, gzip.BadGzipFile):
        yield Damage(offset, torn=False)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the name and permissions.") from None


def _in_full(
    number: int, kind: str, data: bytes, originals: dict[str, Originals]
) -> tuple[str, bytes]:
    """Return a record's kind and data, or for a repeat those of the message that it stands for."""
    if kind in ("sent", "received"):
        originals[kind].add(number, data)
    elif kind in ("open", "seal"):
        originals.clear()
    elif kind == REPEAT:
        for direction, known in originals.items():
            if (raw := known.rebuild(number, data)) is not None:
                return direction, raw
        return "note", _ORPHAN
    return kind, data


def last_seal(path: Path, card: Card, before: int) -> int:
    """Return the offset of the card's last seal before this byte, or else of the first record.

    Only the signature tells a seal from a peer's message that is made to look like one.
    """
    if before <= 0:
        return len(MAGIC)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while (before := data.rfind(_SEAL, 0, before)) >= 0:
            for offset in (before - each for each in _BEFORE_KIND if before - each >= HASH):
                length = int.from_bytes(data[offset : offset + 4])
                body = data[offset + 4 : offset + 4 + min(length, _LONGEST_SEAL)]
                if (fields := _parse(body)) and fields[2] == "seal":
                    seal = Record._make((*fields, body, b"", offset))
                    if seal.is_seal_of(card, data[offset - HASH : offset]):
                        return offset
    return len(MAGIC)


def _only_zeros(last: bytes, file: io.BufferedIOBase) -> bool:
    """Say whether only zeros follow, which a power cut can leave in a file's last blocks."""
    chunks = itertools.chain([last], iter(lambda: file.read(2**20), b""))
    return not any(chunk.strip(b"\0") for chunk in chunks)


def _parse(body: bytes) -> list[Any] | None:
    try:
        fields = msgpack.unpackb(body, max_array_len=5, max_map_len=0, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    if type(fields) is list and list(map(type, fields)) == _SHAPE and fields[2] in _KINDS:
        return fields
    return None


def _is_cut_short(rest: bytes, length: int) -> bool:
    """Say whether these bytes can begin a body of that length, so that the length is sound."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(rest) + 1, max_bin_len=MAX_TO_AGENT)
    unpacker.feed(rest)
    try:
        unpacker.skip()
    except msgpack.OutOfData:
        return True
    except (ValueError, msgpack.UnpackException):
        return False
    return bool(unpacker.tell() == length)


def read_log(path: Path) -> Iterator[Record | Damage]:
    """Yield the records of all of a log's files, oldest first."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: no such file. Check its name.")
    *older, newest = segments(path)
    # A running party may have removed its oldest files since they were listed.
    for segment in (*itertools.dropwhile(lambda file: not file.exists(), older), newest):
        yield from read_file(segment)


def owner(path: Path) -> Card | None:
    """Return whose log this is, by its own first record, or None if that is damaged."""
    first = next(read_log(path), None)
    return first.card() if isinstance(first, Record) else None
