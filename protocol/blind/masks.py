"""Masked sums: the pairwise masks of Bonawitz et al. (2017), among few neighbours as in Bell et
al. (2020). Two neighbours draw the same mask, and one adds what the other subtracts."""

import hashlib
import threading
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from protocol.blind import fixed_point
from protocol.blind.barrier import Array
from protocol.blind.fixed_point import BATCH_BYTES
from protocol.blind.keystream import Keystream, derive

WHOLE_GROUP = 41
"""Up to this size, all members of a group are neighbours."""
RING_NEIGHBOURS = 30
"""Beyond it, each has so many: half on either side, on a ring."""
SCALAR = 32
"""Bytes of a masked number modulo the order of the commitments' group."""


def attempt_label(market: bytes, run: bytes, period: int, attempt: int) -> bytes:
    """What ties a key and its masks to one attempt at one auction."""
    return hashlib.sha256(f"{market.hex()} {run.hex()} {period} {attempt}".encode()).digest()


def key_statement(label: bytes, key: bytes, name: str) -> bytes:
    """What an agent signs to vouch for its fresh key."""
    return b"dadp mask key\0" + label + key + name.encode()


def group_digest(keys: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(sorted(keys))).digest()


def neighbour_count(size: int) -> int:
    return size - 1 if size <= WHOLE_GROUP else RING_NEIGHBOURS


def neighbours(keys: Mapping[str, bytes]) -> dict[str, list[str]]:
    """Each member's neighbours. The ring's order follows from all keys, so none can choose it."""
    if len(keys) <= WHOLE_GROUP:
        return {name: [other for other in keys if other != name] for name in keys}
    digest, half = group_digest(keys.values()), RING_NEIGHBOURS // 2
    ring = sorted(keys, key=lambda name: hashlib.sha256(digest + keys[name]).digest())
    offsets = [offset for offset in range(-half, half + 1) if offset]
    return {
        name: [ring[(place + offset) % len(ring)] for offset in offsets]
        for place, name in enumerate(ring)
    }


def is_usable(key: bytes) -> bool:
    """False for a key of small order, with which no secret can be shared."""
    try:
        _PROBE.exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        return False
    return True


_PROBE = X25519PrivateKey.generate()


class _Scratch(threading.local):
    """Masks are drawn into the same memory each time. Fresh pages would cost more than ChaCha20."""

    def __init__(self) -> None:
        self.space = memoryview(bytearray(BATCH_BYTES))


_scratch = _Scratch()


class Masks:
    """One agent's masks in one attempt. Each round's are used once."""

    def __init__(
        self, own: X25519PrivateKey, others: Iterable[bytes], label: bytes, digest: bytes, size: int
    ) -> None:
        self.size, self._last_round = size, -1
        self._streams: list[Keystream] = []
        self._subtracts: list[bool] = []
        key = own.public_key().public_bytes_raw()
        for other in others:
            shared = own.exchange(X25519PublicKey.from_public_bytes(other))
            purpose = b"dadp mask\0" + label + digest + min(key, other) + max(key, other)
            self._streams.append(Keystream(derive(shared, purpose)))
            self._subtracts.append(key > other)

    def _draw(self, round_: int, length: int) -> Iterator[memoryview]:
        """The round's masks in batches. A batch overwrites the one before.

        A mask that is to be subtracted comes with its bits inverted, which costs the cipher
        nothing. It is then added like the others, since −m is that plus 1.
        """
        if round_ <= self._last_round:
            raise ValueError("a mask may hide one vector only")
        self._last_round, batch = round_, max(BATCH_BYTES // length, 1)
        space = _scratch.space if length <= BATCH_BYTES else memoryview(bytearray(length))
        texts = map(_zeros_and_ones(length).__getitem__, self._subtracts)
        streams = list(zip(self._streams, texts, strict=True))
        for first in range(0, len(streams), batch):
            yield Keystream.fill(space, streams[first : first + batch], round_)

    def hide(self, round_: int, vector: Array, secret: Keystream) -> bytes:
        """Real numbers, modulo 2^128. `secret` fills the bits below their precision."""
        length = fixed_point.WIDTH * len(vector)
        total = fixed_point.Total(fixed_point.encode(vector, self.size, secret.read(length)))
        for masks in self._draw(round_, length):
            total.add(masks)
        return total.finish(sum(self._subtracts))

    def hide_scalars(self, round_: int, scalars: list[int], order: int) -> bytes:
        """Whole numbers, modulo a prime. Masks of twice its length leave no bias to speak of."""
        wide = 2 * SCALAR
        limbs = np.zeros((len(scalars), wide // 4), "<u8")
        for masks in self._draw(round_, wide * len(scalars)):
            limbs += np.frombuffer(masks, "<u4").reshape(-1, *limbs.shape).sum(0, np.uint64)
        lows, carries = (
            _whole(half.astype("<u4").tobytes(), wide) for half in (limbs, limbs >> 32)
        )
        inverted = sum(self._subtracts) * (256**wide - 1)
        return b"".join(
            ((value + low + (carry << 32) - inverted) % order).to_bytes(SCALAR, "little")
            for value, low, carry in zip(scalars, lows, carries, strict=True)
        )


@lru_cache(8)
def _zeros_and_ones(length: int) -> tuple[bytes, bytes]:
    return bytes(length), b"\xff" * length


def _whole(numbers: bytes, width: int) -> list[int]:
    return [int.from_bytes(numbers[k : k + width], "little") for k in range(0, len(numbers), width)]


def add_scalars(frames: Iterable[bytes], order: int) -> list[int]:
    """The sums of what a whole group hid with `hide_scalars`, from −order/2 to order/2."""
    rows = (_whole(frame, SCALAR) for frame in frames)
    half = order // 2
    return [(sum(column) + half) % order - half for column in zip(*rows, strict=True)]
