"""A message that several peers are sent is logged once, and then only what differs for each."""

from contextlib import suppress

import msgspec

_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(tuple[int, int, bytes, int]).decode


class Original:
    """The last message that was logged whole as sent. Those after it may refer to it."""

    def __init__(self, number: int, peer: str, raw: bytes) -> None:
        self.number, self.peer, self.raw = number, peer, raw

    def shorten(self, number: int, peer: str, raw: bytes) -> bytes | None:
        """Return the data of a `repeat` record, or None if more differs than a name would."""
        if peer == self.peer:
            return None
        most = min(len(raw), len(self.raw))
        head = _alike(raw[:most], self.raw[:most])
        tail = _alike(raw[::-1][: most - head], self.raw[::-1][: most - head])
        if len(raw) - head - tail > len(_pack(peer)):
            return None
        return _pack((number - self.number, head, raw[head : len(raw) - tail], tail))

    def rebuild(self, number: int, data: bytes) -> bytes | None:
        """Return the message of a `repeat` record, or None if that does not refer to this one."""
        with suppress(msgspec.DecodeError):
            back, head, own, tail = _unpack(data)
            if number - back == self.number and 0 <= head <= head + tail <= len(self.raw):
                return self.raw[:head] + own + self.raw[len(self.raw) - tail :]
        return None


def _alike(one: bytes, other: bytes) -> int:
    """How many bytes are the same at the start of two strings of one length."""
    if one == other:
        return len(one)
    return len(one) - ((int.from_bytes(one) ^ int.from_bytes(other)).bit_length() + 7) // 8
