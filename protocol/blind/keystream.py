"""Keys from secrets by HKDF-SHA256, and streams by ChaCha20 or AES, and encryption by ChaCha20."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.ciphers.algorithms import AES, ChaCha20
from cryptography.hazmat.primitives.ciphers.modes import CTR
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

KEY, _NONCE = 32, 12
_SHA256, _FROM_ZERO = SHA256(), CTR(bytes(16))


def derive(secret: bytes, purpose: bytes) -> bytes:
    """Derive a key for one purpose from a secret, by HKDF-SHA256."""
    return HKDF(_SHA256, KEY, None, purpose).derive(secret)


def expand(key: bytes, purpose: bytes) -> bytes:
    """Derive a key from one that `derive` gave, by HKDF's second step alone."""
    return HKDFExpand(_SHA256, KEY, purpose).derive(key)


def encrypt(key: bytes, content: bytes, label: bytes) -> bytes:
    """Return a random nonce and ChaCha20-Poly1305's output. Decrypting needs the same label."""
    nonce = os.urandom(_NONCE)
    return nonce + ChaCha20Poly1305(key).encrypt(nonce, content, label)


def decrypt(key: bytes, locked: bytes, label: bytes) -> bytes | None:
    """Return what `encrypt` was given, or None if the key, the label or the bytes are wrong."""
    try:
        return ChaCha20Poly1305(key).decrypt(locked[:_NONCE], locked[_NONCE:], label)
    except (InvalidTag, ValueError):
        return None


class Keystream:
    """Pseudorandom bytes from a key, by ChaCha20."""

    def __init__(self, key: bytes) -> None:
        self._cipher = chacha20(key, 0)

    def read(self, length: int) -> bytes:
        """Return the stream's next bytes."""
        return self._cipher.update(bytes(length))

    def at(self, nonce: int, zeros: bytes) -> bytes:
        """Return the start of another stream of the same key, as long as `zeros`."""
        turn_to(self._cipher, nonce)
        return self._cipher.update(zeros)


def chacha20(key: bytes, nonce: int) -> CipherContext:
    """Return the ChaCha20 stream of a key and a nonce, from its first block."""
    return Cipher(ChaCha20(key, _start(nonce)), None).encryptor()


def turn_to(stream: CipherContext, nonce: int) -> None:
    """Begin another stream of a `chacha20`'s key."""
    stream.reset_nonce(_start(nonce))


def aes_ctr(key: bytes) -> CipherContext:
    """Return AES-256 of the counter blocks 0, 1, 2 and so on. A key may serve one stream only."""
    return Cipher(AES(key), _FROM_ZERO).encryptor()


def _start(nonce: int) -> bytes:
    """Return ChaCha20's 16 bytes of counter and nonce. The first 8 count the blocks."""
    return (nonce << 64).to_bytes(16, "little")
