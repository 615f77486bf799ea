"""Masked sums: the pairwise masks of Bonawitz et al. (2017), among few neighbours as in Bell et
al. (2020). Two neighbours draw the same mask, and one adds what the other subtracts."""

import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import CipherContext

from dadp_io.arrays import Array
from protocol.blind import fixed_point
from protocol.blind.fixed_point import BATCH_BYTES
from protocol.blind.keystream import Keystream, aes_ctr, chacha20, derive, expand, turn_to

WHOLE_GROUP = 41
"""Up to this size, all members of a group are neighbours."""
RING_NEIGHBOURS = 30
"""Beyond it, each has so many: half on either side, on a ring."""
SCALAR = 32
"""Bytes of a masked number modulo the order of the commitments' group."""
_RUNNING = 0x80
"""The mark in a fresh key's last byte."""
_AHEAD_BYTES = 2**13
"""Running masks are drawn so far ahead, which covers the two short vectors of an iteration."""
_SPARE_BYTES = 16
"""A block cipher asks for room for one more block than it writes."""


def attempt_label(market: bytes, run: bytes, period: int, attempt: int) -> bytes:
    """Return the label that ties a key and its masks to one attempt at one auction."""
    return hashlib.sha256(f"{market.hex()} {run.hex()} {period} {attempt}".encode()).digest()


def key_statement(label: bytes, key: bytes, name: str) -> bytes:
    """Return what an agent signs to vouch for its fresh key."""
    return b"dadp mask key\0" + label + key + name.encode()


def group_digest(keys: Iterable[bytes]) -> bytes:
    """Return the hash of a group's keys, whatever their order."""
    return hashlib.sha256(b"".join(sorted(keys))).digest()


def neighbour_count(size: int) -> int:
    """Return how many neighbours each member of a group of this size has."""
    return size - 1 if size <= WHOLE_GROUP else RING_NEIGHBOURS


def neighbours(keys: Mapping[str, bytes]) -> dict[str, list[str]]:
    """Return each member's neighbours. All keys decide the ring's order, so none can choose it."""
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
    """Say whether a secret can be shared with this key, which fails for one of small order."""
    try:
        _PROBE.exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        return False
    return True


_PROBE = X25519PrivateKey.generate()


def fresh_key(own: X25519PrivateKey) -> bytes:
    """Return the public key, marked to say that its owner can draw running masks.

    X25519 ignores a key's top bit (RFC 7748, section 5), so agents and ETCs that do not know the
    mark pass over it. It is signed with the key, and so both ends of a pair see the same.
    """
    key = own.public_key().public_bytes_raw()
    return key[:-1] + bytes([key[-1] | _RUNNING])


class _Pair(NamedTuple):
    secret: bytes
    context: bytes
    """What ties its keys to this attempt, this group and these two members."""
    subtracts: bool

    def by_round(self) -> "_Stream":
        """Return the cipher that has a stream for each round."""
        return chacha20(derive(self.secret, b"dadp mask\0" + self.context), 0), self.subtracts

    def running(self) -> "_Stream":
        """Return the one stream that serves all rounds."""
        return aes_ctr(derive(self.secret, b"dadp running mask\0" + self.context)), self.subtracts

    def checked_key(self) -> bytes:
        """Return the key from which, with the transcript, each round's key follows."""
        return derive(self.secret, b"dadp checked mask\0" + self.context)


_Stream = tuple[CipherContext, bool]
"""A pair's cipher, and whether this end subtracts what it gives."""


class Masks:
    """One agent's masks in one attempt. No part of a pair's stream is used twice.

    Two agents with marked keys share a running mask: one stream, of which each vector takes the
    next bytes. It can be drawn ahead, so that short vectors cost no call of the cipher. With any
    other neighbour, each round has a stream of its own. Where the operator is checked, each round
    has a key of its own, which follows from the transcript as it then stands.
    """

    def __init__(
        self,
        own: X25519PrivateKey,
        others: Iterable[bytes],
        label: bytes,
        digest: bytes,
        size: int,
        key: bytes | None = None,
        transcript: Callable[[], bytes] | None = None,
    ) -> None:
        """`key` is its own as its neighbours have it, if that is marked. `transcript` gives the
        hash of all that it has been told."""
        self.size, self._last_round = size, -1
        self._transcript = transcript
        self._pairs: list[_Pair] = []
        self._checked: list[tuple[bytes, bool]] = []
        self._running: list[_Stream] = []
        self._by_round: list[_Stream] = []
        self._ahead = b""
        """The sum of the running masks, as far as they are drawn and not used."""
        key = key or own.public_key().public_bytes_raw()
        for other in others:
            shared = own.exchange(X25519PublicKey.from_public_bytes(other))
            pair = _Pair(shared, label + digest + min(key, other) + max(key, other), key > other)
            self._pairs.append(pair)
            if transcript:
                self._checked.append((pair.checked_key(), pair.subtracts))
            elif key[-1] & other[-1] & _RUNNING:
                self._running.append(pair.running())
            else:
                self._by_round.append(pair.by_round())

    def _of_round(self, round_: int, streams: list[_Stream]) -> list[_Stream]:
        """Return the streams that serve this round alone."""
        if round_ <= self._last_round:
            raise ValueError("a mask may hide one vector only")
        self._last_round = round_
        if self._transcript:
            told = self._transcript()
            return [(aes_ctr(expand(key, told)), subtracts) for key, subtracts in self._checked]
        for cipher, _ in streams:
            turn_to(cipher, round_)
        return streams

    def hide(self, round_: int, vector: Array, secret: Keystream) -> bytes:
        """Return real numbers masked modulo 2^128. `secret` fills the bits below their
        precision."""
        length = fixed_point.WIDTH * len(vector)
        words = fixed_point.encode(vector, self.size, secret.read(length))
        streams = self._of_round(round_, self._by_round)
        if self._running:
            if (lacking := length - len(self._ahead)) > 0:
                self._ahead += _summed(self._running, lacking + _AHEAD_BYTES)
            fixed_point.add_to(words, self._ahead)
            self._ahead = self._ahead[length:]
        if streams:
            fixed_point.add_to(words, _summed(streams, length))
        return words.tobytes()

    def hide_scalars(self, round_: int, scalars: list[int], order: int) -> bytes:
        """Return whole numbers masked modulo a prime.

        Masks of twice its length leave no bias to speak of.
        """
        unchecked = [] if self._transcript else [pair.by_round() for pair in self._pairs]
        streams, wide = self._of_round(round_, unchecked), 2 * SCALAR
        limbs = np.zeros((len(scalars), wide // 4), "<u8")
        for masks in _draw(streams, wide * len(scalars)):
            limbs += np.frombuffer(masks, "<u4").reshape(-1, *limbs.shape).sum(0, np.uint64)
        lows, carries = (
            _whole(half.astype("<u4").tobytes(), wide) for half in (limbs, limbs >> 32)
        )
        inverted = sum(subtracts for _, subtracts in streams) * (256**wide - 1)
        return b"".join(
            ((value + low + (carry << 32) - inverted) % order).to_bytes(SCALAR, "little")
            for value, low, carry in zip(scalars, lows, carries, strict=True)
        )


def _summed(streams: list[_Stream], length: int) -> bytes:
    """Return the sum of the streams' next numbers, each added or subtracted."""
    batches = _draw(streams, length)
    return fixed_point.add_batches(batches, length, sum(subtracts for _, subtracts in streams))


class _Scratch(threading.local):
    """Masks are drawn into the same memory each time. Fresh pages would cost more than a cipher."""

    space: memoryview
    texts: tuple[memoryview, memoryview]
    """All zeros and all ones. A cipher turns them into a mask and into its inverse."""

    def __init__(self) -> None:
        self.fit(BATCH_BYTES)

    def fit(self, length: int) -> None:
        """Make room for masks of so many bytes."""
        self.space = memoryview(bytearray(length + _SPARE_BYTES))
        self.texts = memoryview(bytes(length)), memoryview(b"\xff" * length)


_scratch = _Scratch()


def _draw(streams: list[_Stream], length: int) -> Iterator[memoryview]:
    """Yield the streams' next bytes, in batches. A batch overwrites the one before.

    A mask that is to be subtracted comes with its bits inverted, which costs the cipher nothing.
    It is then added like the others, since −m is that plus 1.
    """
    if length > len(_scratch.texts[0]):
        _scratch.fit(length)
    space, texts = _scratch.space, [text[:length] for text in _scratch.texts]
    batch = max(BATCH_BYTES // length, 1)
    for first in range(0, len(streams), batch):
        end = 0
        for cipher, subtracts in streams[first : first + batch]:
            end += cipher.update_into(texts[subtracts], space[end:])
        yield space[:end]


def _whole(numbers: bytes, width: int) -> list[int]:
    return [int.from_bytes(numbers[k : k + width], "little") for k in range(0, len(numbers), width)]


def add_scalars(frames: Iterable[bytes], order: int) -> list[int]:
    """Return the sums of what a group hid with `hide_scalars`, from −order/2 to order/2."""
    rows = (_whole(frame, SCALAR) for frame in frames)
    half = order // 2
    return [(sum(column) + half) % order - half for column in zip(*rows, strict=True)]
