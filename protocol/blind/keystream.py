"""Keys from secrets by HKDF-SHA256, and streams and encryption by ChaCha20."""

import os
from collections.abc import Iterable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY, _NONCE = 32, 12


def derive(secret: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), KEY, None, purpose).derive(secret)


def encrypt(key: bytes, content: bytes, label: bytes) -> bytes:
    """A random nonce, and then ChaCha20-Poly1305's output. The label must match to decrypt it."""
    nonce = os.urandom(_NONCE)
    return nonce + ChaCha20Poly1305(key).encrypt(nonce, content, label)


def decrypt(key: bytes, locked: bytes, label: bytes) -> bytes | None:
    try:
        return ChaCha20Poly1305(key).decrypt(locked[:_NONCE], locked[_NONCE:], label)
    except (InvalidTag, ValueError):
        return None


class Keystream:
    def __init__(self, key: bytes) -> None:
        self._cipher = Cipher(ChaCha20(key, bytes(16)), None).encryptor()

    def read(self, length: int) -> bytes:
        """The next bytes."""
        return self._cipher.update(bytes(length))

    def at(self, nonce: int, text: bytes) -> bytes:
        """The start of another stream of the same key, XORed with a text such as zeros."""
        self._cipher.reset_nonce(_start(nonce))
        return self._cipher.update(text)

    @staticmethod
    def fill(
        space: memoryview, streams: Iterable[tuple["Keystream", bytes]], nonce: int
    ) -> memoryview:
        """Write what `at` gives for each with its text, one after another. Returns that part."""
        start, end = _start(nonce), 0
        for stream, text in streams:
            cipher = stream._cipher
            cipher.reset_nonce(start)
            end += cipher.update_into(text, space[end:])
        return space[:end]


def _start(nonce: int) -> bytes:
    """The first 8 bytes count the blocks."""
    return (nonce << 64).to_bytes(16, "little")
