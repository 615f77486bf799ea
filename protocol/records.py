"""The format of a message log, and reading one as a stream.

A log is `MAGIC` and then records. A record is a 4-byte length, a msgpack body, and the SHA-256
of the hash before it followed by that body.
"""

import gzip
import hashlib
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import msgpack

from dadp_io.errors import InputError
from dadp_io.host.files import check_format
from protocol.codec import MAX_TO_AGENT
from protocol.keys import Card

FORMAT = 1
MAGIC = b"dadp log" + bytes([FORMAT])
LOG_FILE = "messages.log"
HASH = 32
GENESIS = bytes(HASH)
SEAL_CONTEXT = b"dadp seal\0"

Kind = Literal["open", "card", "sent", "received", "note", "seal"]
_KINDS = get_args(Kind)
_ZEROS = bytes(8)
_SHAPE = [int, float, str, str, bytes]


class Record(NamedTuple):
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
        """The map of an `open`, `card` or `seal`; empty if it is damaged."""
        try:
            fields = msgpack.unpackb(self.data, max_array_len=8, max_map_len=16)
        except (ValueError, TypeError, msgpack.UnpackException):
            return {}
        return fields if isinstance(fields, dict) else {}

    def card(self) -> Card | None:
        """The owner in an `open` record, or the peer in a `card` record."""
        try:
            return Card.from_json(self.fields().get("card"), "")
        except InputError:
            return None


class Damage(NamedTuple):
    """Bytes that are no record. Reading ends there."""

    offset: int
    torn: bool
    """Whether the file simply ends too soon, as a crash would leave it."""


def chain(before: bytes, body: bytes) -> bytes:
    return hashlib.sha256(before + body).digest()


def sealed_bytes(before: bytes, period: int, reason: str) -> bytes:
    """What a seal's signature covers."""
    return SEAL_CONTEXT + before + f"{period} {reason}".encode()


def end_file(path: Path) -> Path:
    """Holds the last hash of a log that was closed in good order, so that a cut shows."""
    return path.with_name(path.name + ".end")


def segments(path: Path) -> list[Path]:
    """A log's files, oldest first: those rotated away, plain or gzipped, and then itself."""
    pattern = re.compile(re.escape(path.name) + r"\.\d{12}(\.gz)?")
    rotated = sorted(file for file in path.parent.iterdir() if pattern.fullmatch(file.name))
    return [*rotated, path] if path.exists() or not rotated else rotated


def read_file(path: Path) -> Iterator[Record | Damage]:
    offset = len(MAGIC)
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            magic = file.read(len(MAGIC))
            if magic != MAGIC and (MAGIC.startswith(magic) or _only_zeros(magic, file)):
                yield Damage(0, torn=True)
                return
            if magic[:-1] != MAGIC[:-1]:
                raise InputError(f"{path}: this is not a dadp message log. Name a {LOG_FILE}.")
            check_format(path, magic[-1], FORMAT)
            while head := file.read(4):
                length = int.from_bytes(head)
                if length > MAX_TO_AGENT + 4096:
                    yield Damage(offset, torn=False)
                    return
                rest = file.read(length + HASH)
                if len(head) < 4 or len(rest) < length + HASH:
                    yield Damage(offset, torn=_parse_start(rest, length))
                    return
                fields = _parse(body := rest[:length])
                if not fields or rest.endswith(_ZEROS):
                    yield Damage(offset, torn=_only_zeros(rest[-len(_ZEROS) :], file))
                    return
                yield Record._make((*fields, body, rest[length:], offset))
                offset += 4 + length + HASH
    except (EOFError, zlib.error, gzip.BadGzipFile):
        yield Damage(offset, torn=False)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the name and permissions.") from None


def _only_zeros(last: bytes, file: io.BufferedIOBase) -> bool:
    """A power cut can leave zeros where a file's last blocks should be."""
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


def _parse_start(rest: bytes, length: int) -> bool:
    """Whether these bytes can be the start of a body of that length, and not a wrong length."""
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
    if not path.parent.is_dir():
        raise InputError(f"{path}: no such file. Check its name.")
    for segment in segments(path):
        yield from read_file(segment)


def owner(path: Path) -> Card | None:
    """Whose log this is, by its own first record. None if that is damaged."""
    first = next(read_log(path), None)
    return first.card() if isinstance(first, Record) else None
