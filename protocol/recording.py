"""What a log keeps in place of masked frames, which are noise and nearly all of its size.

All forms are notes, so a log's format is the same with them and without.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Literal, NamedTuple

import msgspec

from protocol.blind.messages import Masked
from protocol.codec import WireError, decode
from protocol.flow import Route
from protocol.log import TERMS, Log
from protocol.records import Record

if TYPE_CHECKING:
    from dadp_io.arrays import Array

Keeping = Literal["frames", "sums", "digests"]
"""The values of `log_masked`. With `sums`, the ETC keeps digests too."""
Direction = Literal["sent", "received"]

_WRITTEN = b"received a masked frame with the SHA-256 "
_WRITTEN_DIGEST = re.compile(re.escape(_WRITTEN) + rb"([0-9a-f]{64})")
_MASKED = b"\x87\xa1v\x02\xa4kind\xa6masked"
"""How such a frame begins."""
_DIGEST, _SUM, _EXCERPT = b"digest\x01", b"sum\x01", b"excerpt\x01"
"""How the notes begin. The last byte is their version."""


class Digest(NamedTuple):
    """The hash that a log keeps in place of one masked frame."""

    direction: Direction
    sha256: bytes
    round: int | None
    period: int | None
    """A digest in words has neither."""


class Sum(NamedTuple):
    """What one round's frames of a group add up to, exactly as the ETC read it."""

    run: bytes
    name: str
    """Any one member's, which says whose group it is."""
    period: int
    round: int
    values: "Array"
    is_excerpt: bool = False
    """Whether it has only the numbers that `protocol.blind.excerpts` picks."""


_pack = msgspec.msgpack.Encoder().encode
_unpack_digest = msgspec.msgpack.Decoder(tuple[bool, bytes, int, int]).decode
_unpack = msgspec.msgpack.Decoder(tuple[bytes, int, int, int, bytes, bytes]).decode


def add_digest(
    log: Log, direction: Direction, peer: str, raw: bytes, route: Route, in_words: bool = False
) -> bool:
    """Log a masked frame's hash, and return True.

    Anything but a well-formed masked frame gives False, and must be logged whole, as evidence.

    `in_words` is the longer form of an ETC that keeps only digests, which release 0.2 wrote too.
    """
    if not raw.startswith(_MASKED):
        return False
    try:
        frame = decode(raw, route, len(raw))
    except WireError:
        return False
    if not isinstance(frame, Masked) or (direction == "received" and frame.name != peer):
        return False
    sha256 = hashlib.sha256(raw).digest()
    packed = _DIGEST + _pack((direction == "sent", sha256, frame.round, frame.period))
    log.add("note", peer, _WRITTEN + sha256.hex().encode() if in_words else packed)
    return True


def add_sums(
    log: Log,
    run: bytes,
    period: int,
    round_: int,
    groups: Iterable[Sequence[str]],
    sums: "Array",
    are_excerpts: bool = False,
) -> None:
    """Log each group's row of `sums`. Most numbers are 0, and those take one bit each."""
    import numpy as np  # an agent of the paper's market does without it

    word = _EXCERPT if are_excerpts else _SUM
    for names, values in zip(groups, sums, strict=True):
        filled = values != 0
        marks, doubles = np.packbits(filled).tobytes(), values[filled].astype("<f8").tobytes()
        log.add("note", names[0], word + _pack((run, period, round_, len(values), marks, doubles)))


def read_note(record: Record) -> Digest | Sum | None:
    """Return the digest or the sum in a record, or None for any other or a damaged one."""
    if record.kind != "note":
        return None
    if written := _WRITTEN_DIGEST.fullmatch(record.data):
        return Digest("received", bytes.fromhex(written[1].decode()), None, None)
    with suppress(msgspec.DecodeError, ValueError, IndexError):
        if record.data.startswith(_DIGEST):
            sent, sha256, round_, period = _unpack_digest(record.data[len(_DIGEST) :])
            return Digest("sent" if sent else "received", sha256, round_, period)
        for word in (_SUM, _EXCERPT):
            if record.data.startswith(word):
                return _read_sum(record, word)
    return None


def repeated_terms(record: Record) -> bytes | None:
    """Return the message of an earlier file that this record repeats, if it does."""
    is_terms = record.kind == "note" and record.data.startswith(TERMS)
    return record.data[len(TERMS) :] if is_terms else None


def _read_sum(record: Record, word: bytes) -> Sum | None:
    import numpy as np

    run, period, round_, length, marks, doubles = _unpack(record.data[len(word) :])
    filled = np.flatnonzero(np.unpackbits(np.frombuffer(marks, np.uint8)))
    if not 0 <= 8 * len(marks) - length < 8 or len(doubles) != 8 * len(filled):
        return None
    values = np.zeros(length)
    values[filled] = np.frombuffer(doubles, "<f8")
    return Sum(run, record.peer, period, round_, values, word == _EXCERPT)
