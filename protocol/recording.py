"""What a log keeps in place of masked frames, which are noise and nearly all of its size.

Both forms are notes, so a log's format is the same with them and without.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import msgspec

from protocol.blind.messages import Masked
from protocol.codec import WireError, decode
from protocol.flow import Route
from protocol.log import Log
from protocol.records import Record

if TYPE_CHECKING:
    from protocol.blind.barrier import Array

Keeping = Literal["frames", "sums", "digests"]
"""The values of `log_masked`. With `sums`, the ETC keeps digests too."""
Direction = Literal["sent", "received"]

_DIGEST = re.compile(
    rb"(sent|received) a masked frame with the SHA-256 ([0-9a-f]{64})"
    rb"(?: in round (\d{1,20}) of period (\d{1,20}))?"
)
_MASKED = b"\x87\xa1v\x02\xa4kind\xa6masked"
"""How such a frame begins."""
_SUM = b"sum\x01"
"""How the note of a sum begins. The last byte is its version."""


class Digest(NamedTuple):
    direction: str
    sha256: bytes
    round: int | None
    period: int | None
    """Release 0.2 noted neither."""


class Sum(NamedTuple):
    """What one round's frames of a group add up to, exactly as the ETC read it."""

    run: bytes
    name: str
    """Any one member's, which says whose group it is."""
    period: int
    round: int
    values: "Array"


_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(tuple[bytes, int, int, int, bytes, bytes]).decode


def add_digest(log: Log, direction: Direction, peer: str, raw: bytes, route: Route) -> bool:
    """False for anything but a well-formed masked frame. That must be logged whole, as evidence."""
    if not raw.startswith(_MASKED):
        return False
    try:
        frame = decode(raw, route, len(raw))
    except WireError:
        return False
    if not isinstance(frame, Masked) or (direction == "received" and frame.name != peer):
        return False
    text = f"{direction} a masked frame with the SHA-256 {hashlib.sha256(raw).hexdigest()}"
    log.add("note", peer, f"{text} in round {frame.round} of period {frame.period}".encode())
    return True


def add_sums(
    log: Log, run: bytes, period: int, round_: int, groups: Iterable[Sequence[str]], sums: "Array"
) -> None:
    """`sums` has a row for each group. Most numbers are 0, and those take one bit each."""
    import numpy as np  # an agent of the paper's market does without it

    for names, values in zip(groups, sums, strict=True):
        filled = values != 0
        marks, doubles = np.packbits(filled).tobytes(), values[filled].astype("<f8").tobytes()
        log.add("note", names[0], _SUM + _pack((run, period, round_, len(values), marks, doubles)))


def read_note(record: Record) -> Digest | Sum | None:
    """None for any other record, and for a damaged sum."""
    if record.kind != "note":
        return None
    if noted := _DIGEST.fullmatch(record.data):
        round_, period = (int(text) if text else None for text in noted.group(3, 4))
        return Digest(noted[1].decode(), bytes.fromhex(noted[2].decode()), round_, period)
    if not record.data.startswith(_SUM):
        return None
    import numpy as np

    try:
        run, period, round_, length, marks, doubles = _unpack(record.data[len(_SUM) :])
        filled = np.flatnonzero(np.unpackbits(np.frombuffer(marks, np.uint8)))
        if not 0 <= 8 * len(marks) - length < 8 or len(doubles) != 8 * len(filled):
            return None
        values = np.zeros(length)
        values[filled] = np.frombuffer(doubles, "<f8")
    except (msgspec.DecodeError, ValueError, IndexError):
        return None
    return Sum(run, record.peer, period, round_, values)
