"""Real numbers as whole numbers modulo 2^128, with 64 bits after the point, so that they add
up exactly. Each is held as two words of 64 bits, low first, as on the wire."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from protocol.blind.barrier import Array

Words = NDArray[np.uint64]

WIDTH = 16
"""Bytes of a number."""
BATCH_BYTES = 2**19
"""Vectors are added so many bytes at a time: few calls for short ones, little memory for long."""
_NUMBER = np.dtype((np.void, WIDTH))
_FRACTION, _MANTISSA = 64, 53
_HALF = np.uint64(32)
_BIAS = 1022
"""A float is below 2^e, where e is its stored exponent less this."""
_LARGEST = 2.0 ** (8 * WIDTH - 1 - _FRACTION)


def _spare_bits(exponent: int) -> bytes:
    return ((1 << max(exponent - _BIAS + _FRACTION - _MANTISSA, 0)) - 1).to_bytes(WIDTH, "little")


_SPARE = np.frombuffer(b"".join(map(_spare_bits, range(_BIAS + _FRACTION))), "<u8").reshape(-1, 2)
"""By a float's stored exponent, the bits of its number that lie below its precision."""


def encode(values: Array, terms: int, noise: bytes) -> Words:
    """Raises OverflowError for a value so large that a sum of so many terms could wrap.

    The bits below a float's precision are taken from `noise`. Left at zero in a large term, they
    would show the sum of the small terms by itself.
    """
    # Most of a long vector is the response between periods, which most agents do not have.
    places = (values != 0).nonzero()[0]
    stated = values.take(places)
    sizes = np.abs(stated, dtype=np.float64)
    if not sizes.max(initial=0.0) < _LARGEST / (terms + 1):
        raise OverflowError("a value is out of the range of a masked sum")
    words, whole = np.empty((len(sizes), 2), "<u8"), np.floor(sizes)
    low, high = words[:, 0], words[:, 1]
    low[:], high[:] = (sizes - whole) * 2.0**_FRACTION, whole
    spare = _SPARE.take(sizes.view(np.int64) >> (_MANTISSA - 1), axis=0)
    words |= spare & np.frombuffer(noise, "<u8").reshape(-1, 2).take(places, axis=0)
    negative = stated < 0
    np.negative(low, out=low, where=negative)
    np.subtract(low == 0, high + np.uint64(1), out=high, where=negative)
    numbers = np.zeros(len(values), _NUMBER)
    numbers[places] = words.view(_NUMBER)[:, 0]
    return numbers.view("<u8")


class Total:
    """A running sum of vectors.

    Words add up modulo 2^64 by themselves. What the low ones carry is found once, at the end, from
    the sum of their upper halves. That is much quicker than widening each.
    """

    def __init__(self, first: Words) -> None:
        """It takes `first` over."""
        self._words, self._halves = first, first >> _HALF

    def add(self, vectors: memoryview) -> None:
        """Add some vectors that stand one after another, and are spoilt by it."""
        words = np.frombuffer(vectors, "<u8").reshape(-1, len(self._words))
        self._words += np.add.reduce(words)
        words >>= _HALF
        self._halves += np.add.reduce(words)

    def finish(self, ulps: int = 0) -> bytes:
        """The sum, with so many units of the last place added to each number."""
        low, high, halves = self._words[::2], self._words[1::2], self._halves[::2]
        low += np.uint64(ulps)
        lower_halves = low - (halves << _HALF)
        high += (halves + (lower_halves >> _HALF)) >> _HALF
        return self._words.tobytes()


def add(frames: Iterable[bytes]) -> bytes:
    """The exact sum of one or more vectors."""
    first, *others = frames
    if not others:
        return bytes(first)
    total, batch = Total(np.frombuffer(first, "<u8").copy()), max(BATCH_BYTES // len(first), 1)
    for start in range(0, len(others), batch):
        total.add(memoryview(bytearray().join(others[start : start + batch])))
    return total.finish()


def decode(frame: bytes) -> Array:
    # A signed fraction keeps the precision of a small negative number.
    fraction, whole = np.frombuffer(frame, "<i8").reshape(-1, 2).T
    return np.asarray(whole + (fraction < 0) + fraction * 2.0**-_FRACTION)
