"""What a group has been told in one attempt, as a running hash, in a market whose operator is
checked. Masks are derived from it, so an ETC that tells two neighbours different things gets only
noise (Pasquini, Francati and Ateniese, 2022).
"""

import hashlib
from collections.abc import Iterable
from typing import Any

from protocol.blind.messages import Request
from protocol.codec import kind_of, pack_values
from protocol.messages import Bylaws, Tariff

OWN_FIELDS = frozenset({"name", "since", "key", "neighbours", "signatures"})
"""These differ from one agent to the next, and are not hashed."""


def _shared(value: Any) -> Any:
    """Return a record as the list of its values, without those that are one agent's own."""
    if not hasattr(value, "_fields"):
        return value
    named = zip(value._fields, value, strict=True)
    return [_shared(each) for name, each in named if name not in OWN_FIELDS]


def _chained(digest: bytes, message: Bylaws | Tariff | Request) -> bytes:
    """Return the hash after a message, which must be as `decode` gives it, with floats."""
    return hashlib.sha256(digest + pack_values([kind_of(message), *_shared(message)])).digest()


def terms_digest(bylaws: Bylaws, tariff: Iterable[Tariff]) -> bytes:
    """Return the hash of a market's terms, and of the messages that make up its latest tariff."""
    digest = _chained(b"", bylaws)
    for part in tariff:
        digest = _chained(digest, part)
    return digest


class Transcript:
    """The running hash of the terms and of each request since."""

    def __init__(self, terms: bytes) -> None:
        """It starts from the `terms_digest`."""
        self._digest = terms

    def add(self, request: Request) -> None:
        """Take in the next request."""
        self._digest = _chained(self._digest, request)

    def digest(self) -> bytes:
        """Return the hash as it stands."""
        return self._digest

    def statement(self) -> bytes:
        """Return what an agent signs to endorse all that it has been told."""
        return b"dadp transcript\0" + self._digest
