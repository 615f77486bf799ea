"""A party's secret keys, and the public card that others know it by."""

import getpass
import hashlib
import json
import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from nacl.bindings import crypto_sign, crypto_sign_BYTES, crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import BadSignatureError

from dadp_io.errors import InputError
from dadp_io.host.disk import open_private
from dadp_io.host.files import read_json, read_text
from protocol.settings.names import name_fault
from protocol.terms import Role

Party = Role | Literal["etc"]

FORMAT = 1
ROSTER_FORMAT = 2
KEYS_FILE = "secret.keys"
CARD_FILE = "public.card"


@dataclass(frozen=True)
class Card:
    """A party's name, role and public keys."""

    name: str
    role: Party
    transport_key: bytes
    """X25519, for CURVE."""
    signing_key: bytes
    """Ed25519."""

    @property
    def agent_role(self) -> Role:
        """Return the role on a card that is known to be an agent's."""
        return "la" if self.role == "la" else "esp"

    @property
    def fingerprint(self) -> str:
        """Return a hash of the card that is short enough to read out over the telephone."""
        who = f"{self.role}\0{self.name}\0".encode()
        digits = hashlib.sha256(who + self.transport_key + self.signing_key).hexdigest()[:32]
        return "-".join(digits[place : place + 4] for place in range(0, 32, 4))

    def verifies(self, signature: bytes, data: bytes) -> bool:
        """Say whether this is the owner's signature of the data."""
        # libsodium takes the two as one string, and reads a key without asking for its length.
        if len(signature) != crypto_sign_BYTES or len(self.signing_key) != 32:
            return False
        try:
            crypto_sign_open(signature + data, self.signing_key)
        except BadSignatureError:
            return False
        return True

    def to_json(self) -> dict[str, str]:
        """Return the card's fields and its fingerprint, with the keys in hex."""
        return {
            "name": self.name,
            "role": self.role,
            "transport_key": self.transport_key.hex(),
            "signing_key": self.signing_key.hex(),
            "fingerprint": self.fingerprint,
        }

    @classmethod
    def from_json(cls, data: Any, source: object) -> "Card":
        """Return the card in these fields, or raise an InputError that names `source`."""
        try:
            keys = [bytes.fromhex(data[key]) for key in ("transport_key", "signing_key")]
            card = cls(data["name"], data["role"], *keys)
            if (
                all(len(key) == 32 for key in keys)
                and card.role in ("etc", "la", "esp")
                and (card.role == "etc" or not name_fault(card.name))
                and card.fingerprint == data["fingerprint"]
            ):
                return card
        except (KeyError, TypeError, ValueError):
            pass
        raise InputError(f"{source}: this is not an intact card. Ask its owner for {CARD_FILE}.")

    def save(self, path: Path) -> None:
        """Write the card to a file that may be handed to anyone."""
        text = json.dumps({"format": FORMAT} | self.to_json(), indent=1) + "\n"
        path.write_bytes(text.encode())

    @classmethod
    def load(cls, path: Path) -> "Card":
        """Read a card's file, and raise InputError unless it is intact."""
        return cls.from_json(read_json(path, "a card", FORMAT), path)


def read_roster(path: Path) -> list[tuple[Card, dict[str, Any]]]:
    """Return each card on a roster with its whole entry. A damaged one raises InputError."""
    entries = read_json(path, "a roster", ROSTER_FORMAT).get("agents")
    if not isinstance(entries, list):
        raise InputError(f"{path}: `agents` must be a list of cards. Restore the file.")
    return [(Card.from_json(entry, path), entry) for entry in entries]


@dataclass(frozen=True)
class Keys:
    """A party's two secret keys: one for its connection, and one for its signatures."""

    transport: X25519PrivateKey
    signing: Ed25519PrivateKey

    @classmethod
    def generate(cls) -> "Keys":
        """Return new random keys."""
        return cls(X25519PrivateKey.generate(), Ed25519PrivateKey.generate())

    def sign(self, data: bytes) -> bytes:
        """Return the Ed25519 signature of the data."""
        return crypto_sign(data, self._sodium_key)[:crypto_sign_BYTES]

    @cached_property
    def _sodium_key(self) -> bytes:
        """Return the signing key for libsodium, which gives OpenSSL's signatures in less time."""
        return crypto_sign_seed_keypair(self.signing.private_bytes_raw())[1]

    def card(self, name: str, role: Party) -> Card:
        """Return the public card of these keys, under this name and role."""
        public = self.transport.public_key(), self.signing.public_key()
        return Card(name, role, *(key.public_bytes_raw() for key in public))

    def save(self, path: Path, passphrase: str = "") -> None:
        """Write both keys as PKCS #8, to a new file that only its owner can read."""
        lock: serialization.KeySerializationEncryption = serialization.NoEncryption()
        if passphrase:
            lock = serialization.BestAvailableEncryption(passphrase.encode())
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock
        data = {
            "format": FORMAT,
            "transport": self.transport.private_bytes(*form).decode(),
            "signing": self.signing.private_bytes(*form).decode(),
        }
        with open(open_private(path, os.O_EXCL), "wb") as file:
            file.write(json.dumps(data, indent=1).encode())

    @classmethod
    def load(cls, path: Path) -> "Keys":
        """Read a key file, and ask for its passphrase if it has one."""
        data = read_json(path, "a key file", FORMAT)
        pems = [str(data.get(key)).encode() for key in ("transport", "signing")]
        passphrase = ask_passphrase(str(path)).encode() if b"ENCRYPTED" in pems[0] else None
        try:
            transport, signing = (serialization.load_pem_private_key(p, passphrase) for p in pems)
            if isinstance(transport, X25519PrivateKey) and isinstance(signing, Ed25519PrivateKey):
                return cls(transport, signing)
        except (ValueError, TypeError):
            pass
        if passphrase is not None:
            raise InputError(f"{path}: wrong passphrase. Give the one set with `dadp keygen`.")
        raise InputError(f"{path}: these keys are damaged. Restore the file, or enrol anew.")


def ask_passphrase(subject: str, confirm: bool = False) -> str:
    """Return a passphrase from the environment or the terminal, never from the command line."""
    if file := os.environ.get("DADP_PASSPHRASE_FILE"):
        return read_text(Path(file))[0].rstrip("\n")
    if "DADP_PASSPHRASE" in os.environ:
        return os.environ["DADP_PASSPHRASE"]
    if not sys.stdin.isatty():
        raise InputError(
            f"{subject}: a passphrase is needed. Set DADP_PASSPHRASE_FILE or DADP_PASSPHRASE."
        )
    passphrase = getpass.getpass(f"Passphrase for {subject}: ")
    if confirm and getpass.getpass("Once more: ") != passphrase:
        raise InputError("The two passphrases differ. Try again.")
    return passphrase
