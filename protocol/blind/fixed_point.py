"""Real numbers as whole numbers modulo 2^128, with 64 bits after the point, so that they add
up exactly. Each is held as two words of 64 bits, low first, as on the wire."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dadp_io.arrays import Array

Words = NDArray[np.uint64]

WIDTH = 16
"""Bytes of a number."""
BATCH_BYTES = 2**19
"""Vectors are added so many bytes at a time: few calls for short ones, little memory for long."""
_NUMBER = np.dtype((np.void, WIDTH))
_SPARSE_FROM = 1000
"""Of a vector so long, only what is not zero is encoded. Most of it is the response between
periods, which most agents do not have."""
_FRACTION, _MANTISSA = 64, 53
_HALF = np.uint64(32)
_BIAS = 1022
"""A float is below 2^e, where e is its stored exponent less this."""
_LARGEST = 2.0 ** (8 * WIDTH - 1 - _FRACTION)


def _spare_bits(exponent: int) -> bytes:
    return ((1 << max(exponent - _BIAS + _FRACTION - _MANTISSA, 0)) - 1).to_bytes(WIDTH, "little")


_SPARE = np.frombuffer(b"".join(map(_spare_bits, range(_BIAS + _FRACTION))), _NUMBER)
"""By a float's stored exponent, the bits of its number that lie below its precision."""


def encode(values: Array, terms: int, noise: bytes) -> Words:
    """Return the values as words, or raise OverflowError if a sum of so many terms could wrap.

    The bits below a float's precision are taken from `noise`. Left at zero in a large term, they
    would show the sum of the small terms by itself.
    """
    filling = np.frombuffer(noise, _NUMBER)
    if len(values) < _SPARSE_FROM:
        return _encoded(values, terms, filling)
    numbers, places = np.zeros(len(values), _NUMBER), (values != 0).nonzero()[0]
    numbers[places] = _encoded(values[places], terms, filling[places]).view(_NUMBER)
    return numbers.view("<u8")


def _encoded(values: Array, terms: int, filling: NDArray[np.void]) -> Words:
    sizes = np.abs(values, dtype=np.float64)
    if not np.maximum.reduce(sizes, initial=0.0) < _LARGEST / (terms + 1):
        raise OverflowError("a value is out of the range of a masked sum")
    words = _SPARE.take(sizes.view(np.int64) >> (_MANTISSA - 1)).view("<u8")
    words &= filling.view("<u8")
    whole = sizes.astype(np.uint64)
    sizes -= whole
    sizes *= 2.0**_FRACTION
    # Where a value is negative, this is all ones, and the two's complement is its inverse plus 1.
    signs = np.negative(values < 0, dtype=np.uint64)
    words[::2] = low = ((words[::2] | sizes.astype(np.uint64)) ^ signs) - signs
    words[1::2] = ((words[1::2] | whole) ^ signs) - signs * (low == 0)
    return words


def add_to(words: Words, vector: bytes) -> None:
    """Add the first numbers of a vector to these words, in place."""
    other = np.frombuffer(vector, "<u8", len(words))
    words += other
    high = words[1::2]
    high += words[::2] < other[::2]


def add_batches(batches: Iterable[memoryview], length: int, ulps: int = 0) -> bytes:
    """Return the sum of vectors of so many bytes, with `ulps` added to each number's last place.

    In a batch they stand one after another, and are spoilt by this. Words add up modulo 2^64 by
    themselves. What the low ones carry follows at the end from the sum of their upper halves, which
    is much quicker than widening each.
    """
    total, halves = np.zeros((2, length // 8), "<u8")
    for batch in batches:
        words = np.frombuffer(batch, "<u8").reshape(-1, len(total))
        total += np.add.reduce(words)
        words >>= _HALF
        halves += np.add.reduce(words)
    low, high, halves = total[::2], total[1::2], halves[::2]
    low += np.uint64(ulps)
    lower_halves = low - (halves << _HALF)
    high += (halves + (lower_halves >> _HALF)) >> _HALF
    return bytes(total.tobytes())


def add(frames: Iterable[bytes]) -> bytes:
    """Return the exact sum of one or more vectors."""
    listed = list(frames)
    first, *others = listed
    if not others:
        return bytes(first)
    count = max(BATCH_BYTES // len(first), 1)
    batches = (bytearray().join(listed[k : k + count]) for k in range(0, len(listed), count))
    return add_batches(map(memoryview, batches), len(first))


def decode(frame: bytes) -> Array:
    """Return the floats that a vector of fixed-point numbers stands for."""
    # A signed fraction keeps the precision of a small negative number.
    fraction, whole = np.frombuffer(frame, "<i8").reshape(-1, 2).T
    return np.asarray(whole + (fraction < 0) + fraction * 2.0**-_FRACTION)
