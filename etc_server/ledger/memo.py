"""The ETC's note to itself in a blind award: what a restored ledger could not get from the rest.

It is encrypted, since one of two sellers could work out the other's quantity from the volume.
"""

import msgpack

from protocol.blind.keystream import decrypt, derive, encrypt
from protocol.blind.messages import Blob
from protocol.keys import Keys
from protocol.terms import Carrier

FORMAT = 1

Totals = dict[tuple[int, Carrier], tuple[float | None, float]]
"""By period and carrier, the market's price and volume."""


def memo_key(keys: Keys) -> bytes:
    """Return the key of the ETC's memos, which follows from its signing key."""
    return derive(keys.signing.private_bytes_raw(), b"dadp memo\0")


def write_memo(totals: Totals, key: bytes) -> Blob:
    """Return an auction's prices and volumes, encrypted, after a byte for the format."""
    rows = [[*product, *figures] for product, figures in totals.items()]
    return Blob(bytes([FORMAT]) + encrypt(key, msgpack.packb(rows), bytes([FORMAT])))


def read_memo(memo: bytes, key: bytes) -> Totals:
    """Return the totals in the memo of an award whose signature has been checked."""
    rows = msgpack.unpackb(decrypt(key, memo[1:], memo[:1]) or msgpack.packb([]))
    return {(period, carrier): (price, volume) for period, carrier, price, volume in rows}
