"""A message that the ETC sends again, to its group or in answer to a ping, is logged only once.

A later copy is a `repeat` record, which has what differs.
"""

from contextlib import suppress

import msgspec

HEAD = 16
"""The first bytes of a message, which have its kind."""
MOST_KINDS = 64

_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(tuple[int, int, bytes, int]).decode


class Originals:
    """The last message of each kind that was logged whole. Those after it may refer to it."""

    def __init__(self) -> None:
        self._last: dict[bytes, tuple[int, bytes]] = {}
        """By its head: the record's number, and the message."""

    def add(self, number: int, raw: bytes) -> None:
        """Remember a message that was logged whole as the record of this number."""
        if len(self._last) < MOST_KINDS or raw[:HEAD] in self._last:
            self._last[raw[:HEAD]] = number, raw

    def shorten(self, number: int, peer: str, raw: bytes) -> bytes | None:
        """Return the data of a `repeat` record, or None if more differs than a name would."""
        if raw[:HEAD] not in self._last:
            return None
        earlier, original = self._last[raw[:HEAD]]
        most = min(len(raw), len(original))
        head = _alike(raw[:most], original[:most])
        tail = _alike(raw[::-1][: most - head], original[::-1][: most - head])
        if len(raw) - head - tail > len(_pack(peer)):
            return None
        return _pack((number - earlier, head, raw[head : len(raw) - tail], tail))

    def rebuild(self, number: int, data: bytes) -> bytes | None:
        """Return the message of a `repeat` record, or None if its original is not among these."""
        with suppress(msgspec.DecodeError):
            back, head, own, tail = _unpack(data)
            for earlier, raw in self._last.values():
                if earlier == number - back and 0 <= head <= head + tail <= len(raw):
                    return raw[:head] + own + raw[len(raw) - tail :]
        return None


def _alike(one: bytes, other: bytes) -> int:
    """Return how many bytes are the same at the start of two strings of one length."""
    if one == other:
        return len(one)
    return len(one) - ((int.from_bytes(one) ^ int.from_bytes(other)).bit_length() + 7) // 8
