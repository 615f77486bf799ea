"""Real numbers as whole numbers modulo 2^128, with 64 bits after the point, so that they add
up exactly. Each is held as four limbs of 32 bits, low first, with room above for carries."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from protocol.blind.barrier import Array

Limbs = NDArray[np.int64]

WIDTH = 16
"""Bytes of a number."""
_LIMB, _FRACTION, _MANTISSA = 32, 64, 53
_BIAS = 1022
"""A float is below 2^e, where e is its stored exponent less this."""
_LARGEST = 2.0 ** (8 * WIDTH - 1 - _FRACTION)


def _spare_bits(exponent: int) -> bytes:
    return ((1 << max(exponent - _BIAS + _FRACTION - _MANTISSA, 0)) - 1).to_bytes(WIDTH, "little")


_SPARE = np.frombuffer(b"".join(map(_spare_bits, range(_BIAS + _FRACTION))), "<u8").reshape(-1, 2)
"""By a float's stored exponent, the bits of its number that lie below its precision."""


def encode(values: Array, terms: int, noise: bytes) -> Limbs:
    """Raises OverflowError for a value so large that a sum of so many terms could wrap.

    The bits below a float's precision are taken from `noise`. Left at zero in a large term, they
    would show the sum of the small terms by itself.
    """
    sizes = np.abs(values, dtype=np.float64)
    if not sizes.max(initial=0.0) < _LARGEST / (terms + 1):
        raise OverflowError("a value is out of the range of a masked sum")
    words, whole = np.empty((len(sizes), 2), "<u8"), np.floor(sizes)
    words[:, 0], words[:, 1] = (sizes - whole) * 2.0**_FRACTION, whole
    spare = _SPARE.take(sizes.view(np.int64) >> (_MANTISSA - 1), axis=0)
    words |= spare & np.frombuffer(noise, "<u8").reshape(-1, 2)
    limbs = np.sign(values).astype(np.int64).repeat(4).reshape(-1, 4)
    limbs *= words.view("<u4")
    return limbs


def add_to(limbs: Limbs, vectors: memoryview, sign: int) -> None:
    """Add or subtract some vectors that stand one after another, and are spoilt by it."""
    # Widening each limb is slow. Pairs of them add up modulo 2^64, and the low ones' sum follows
    # from that and the high ones'.
    words, pairs = np.frombuffer(vectors, "<u8").reshape(-1, 2 * len(limbs)), limbs.reshape(-1, 2)
    both = np.add.reduce(words)
    words >>= _LIMB
    high = np.add.reduce(words)
    both -= high << _LIMB
    for column, total in ((pairs[:, 0], both), (pairs[:, 1], high)):
        (np.add if sign > 0 else np.subtract)(column, total.view(np.int64), out=column)


def to_bytes(limbs: Limbs) -> bytes:
    for place in range(3):
        limbs[:, place + 1] += limbs[:, place] >> _LIMB
    return limbs.astype("<u4").tobytes()


def add(frames: Iterable[bytes]) -> bytes:
    """The exact sum of one or more vectors."""
    parts = (np.frombuffer(frame, "<u4") for frame in frames)
    total = next(parts).astype(np.int64)
    for part in parts:
        total += part
    return to_bytes(total.reshape(-1, 4))


def decode(frame: bytes) -> Array:
    # A signed fraction keeps the precision of a small negative number.
    fraction, whole = np.frombuffer(frame, "<i8").reshape(-1, 2).T
    return np.asarray(whole + (fraction < 0) + fraction * 2.0**-_FRACTION)
