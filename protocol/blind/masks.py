"""Masked sums: the pairwise masks of Bonawitz et al. (2017), among few neighbours as in Bell et
al. (2020). Two neighbours draw the same mask, and one adds what the other subtracts."""

import hashlib
import threading
from collections.abc import Iterable, Iterator, Mapping

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from protocol.blind import fixed_point
from protocol.blind.barrier import Array
from protocol.blind.keystream import Keystream, derive

WHOLE_GROUP = 41
"""Up to this size, all members of a group are neighbours."""
RING_NEIGHBOURS = 30
"""Beyond it, each has so many: half on either side, on a ring."""
SCALAR = 32
"""Bytes of a masked number modulo the order of the commitments' group."""
_BATCH_BYTES = 2**19
"""Masks are added so many bytes at a time: few calls for short vectors, little memory for long."""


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
        self.space = memoryview(bytearray(_BATCH_BYTES))


_scratch = _Scratch()


class Masks:
    """One agent's masks in one attempt. Each round's are used once."""

    def __init__(
        self, own: X25519PrivateKey, others: Iterable[bytes], label: bytes, digest: bytes, size: int
    ) -> None:
        self.size, self._last_round = size, -1
        self._streams: dict[int, list[Keystream]] = {1: [], -1: []}
        key = own.public_key().public_bytes_raw()
        for other in others:
            shared = own.exchange(X25519PublicKey.from_public_bytes(other))
            purpose = b"dadp mask\0" + label + digest + min(key, other) + max(key, other)
            self._streams[1 if key < other else -1].append(Keystream(derive(shared, purpose)))

    def _draw(self, round_: int, length: int) -> Iterator[tuple[int, memoryview]]:
        """The round's masks in batches, each with its sign. A batch overwrites the one before."""
        if round_ <= self._last_round:
            raise ValueError("a mask may hide one vector only")
        self._last_round, zeros = round_, bytes(length)
        batch = max(_BATCH_BYTES // max(length, 1), 1)
        space = _scratch.space if length <= _BATCH_BYTES else memoryview(bytearray(length))
        for sign, streams in self._streams.items():
            for first in range(0, len(streams), batch):
                yield sign, Keystream.fill(space, streams[first : first + batch], round_, zeros)

    def hide(self, round_: int, vector: Array, secret: Keystream) -> bytes:
        """Real numbers, modulo 2^128. `secret` fills the bits below their precision."""
        length = fixed_point.WIDTH * len(vector)
        limbs = fixed_point.encode(vector, self.size, secret.read(length))
        for sign, masks in self._draw(round_, length):
            fixed_point.add_to(limbs, masks, sign)
        return fixed_point.to_bytes(limbs)

    def hide_scalars(self, round_: int, scalars: list[int], order: int) -> bytes:
        """Whole numbers, modulo a prime. Masks of twice its length leave no bias to speak of."""
        hidden, wide = list(scalars), 2 * SCALAR
        for sign, masks in self._draw(round_, wide * len(hidden)):
            for place, start in enumerate(range(0, len(masks), wide)):
                mask = int.from_bytes(masks[start : start + wide], "little")
                hidden[place % len(hidden)] += sign * mask
        return b"".join((value % order).to_bytes(SCALAR, "little") for value in hidden)


def add_scalars(frames: Iterable[bytes], order: int) -> list[int]:
    """The sums of what a whole group hid with `hide_scalars`, from −order/2 to order/2."""
    rows = (
        [int.from_bytes(frame[k : k + SCALAR], "little") for k in range(0, len(frame), SCALAR)]
        for frame in frames
    )
    half = order // 2
    return [(sum(column) + half) % order - half for column in zip(*rows, strict=True)]
