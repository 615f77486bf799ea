"""Pedersen commitments in libsodium's Ed25519 group, for sealed awards and their bills.

A commitment to v is v·G + r·H with a secret r. It shows nothing of v, and sums and multiples of
commitments are commitments to the sums and multiples, as in Rial and Danezis (2011).
"""

import hashlib
from collections.abc import Iterable
from functools import reduce

from nacl import bindings as sodium

ORDER = 2**252 + 27742317777372353535851937790883648493
"""Of the group: RFC 8032's L."""
IDENTITY = (1).to_bytes(32, "little")
H = sodium.crypto_core_ed25519_from_uniform(hashlib.sha256(b"dadp second generator").digest())
"""Hashed to the curve, so that nobody knows its logarithm to the base G."""


def _scalar(value: int) -> bytes:
    return (value % ORDER).to_bytes(32, "little")


def is_point(point: bytes) -> bool:
    """Say whether a point is in the group of prime order, and is not its identity."""
    return len(point) == 32 and sodium.crypto_core_ed25519_is_valid_point(point)


def times(factor: int, point: bytes) -> bytes:
    """Return a whole multiple of a point."""
    if factor % ORDER == 0:  # libsodium refuses a result that is the identity
        return IDENTITY
    return sodium.crypto_scalarmult_ed25519_noclamp(_scalar(factor), point)


def total(points: Iterable[bytes]) -> bytes:
    """Return the sum of points, which is the identity if there are none."""
    return reduce(sodium.crypto_core_ed25519_add, points, IDENTITY)


def commit(value: int, blinding: int) -> bytes:
    """Return the commitment value·G + blinding·H."""
    hidden = times(blinding, H)
    if value % ORDER == 0:
        return hidden
    shown = sodium.crypto_scalarmult_ed25519_base_noclamp(_scalar(value))
    return sodium.crypto_core_ed25519_add(shown, hidden)
