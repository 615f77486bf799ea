"""Checking many openings of commitments at once.

This is the small exponents test of Bellare, Garay and Rabin (1998): each opening gets a random
factor, and the weighted sum of the commitments must open to the weighted sums of the values and
the blinding factors. The points are summed by Pippenger's bucket method, so that an opening
costs a few additions and no multiplication.
"""

import math
import secrets
from collections.abc import Sequence
from operator import mul

from nacl import bindings as sodium
from nacl.exceptions import CryptoError

from protocol.blind.commitments import IDENTITY, commit

SOUNDNESS = 32
"""A false opening passes with a chance of 2^-32. The factors are drawn after it was handed in, and
are never shown, so a cheat cannot try many."""
_WIDEST = 16
"""Bits of a factor that one set of buckets stands for."""
_add = sodium.crypto_core_ed25519_add


class Batch:
    """Openings that are collected, and then checked in one go."""

    def __init__(self, expected: int) -> None:
        """`expected` is roughly how many openings will come. It only sets the speed."""
        self._width = min(
            range(1, _WIDEST + 1),
            key=lambda w: math.ceil(SOUNDNESS / w) * (expected + 2 ** (w + 1)),
        )
        self._windows = [dict[int, bytes]() for _ in range(math.ceil(SOUNDNESS / self._width))]
        self._value = self._blinding = 0
        self._sound = True

    def add(self, points: Sequence[bytes], values: Sequence[int], blindings: Sequence[int]) -> None:
        """Take in commitments, with the values and the blinding factors that they should open
        to."""
        factors = [secrets.randbits(self._width * len(self._windows)) for _ in points]
        self._value += sum(map(mul, factors, values))
        self._blinding += sum(map(mul, factors, blindings))
        mask = 2**self._width - 1
        try:
            for number, buckets in enumerate(self._windows):
                shift = number * self._width
                for factor, point in zip(factors, points, strict=True):
                    digit = factor >> shift & mask
                    buckets[digit] = _add(buckets.get(digit, IDENTITY), point)
        except CryptoError:  # it is no point
            self._sound = False

    def holds(self) -> bool:
        """Say whether every opening so far is true, but for a chance of 2^-SOUNDNESS."""
        total = IDENTITY
        for buckets in reversed(self._windows):
            for _ in range(self._width):
                total = _add(total, total)
            running = IDENTITY  # it is added once for each digit, so each bucket `digit` times
            for digit in range(max(buckets, default=0), 0, -1):
                if digit in buckets:
                    running = _add(running, buckets[digit])
                total = _add(total, running)
        return self._sound and total == commit(self._value, self._blinding)
