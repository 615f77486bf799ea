"""Where the broker is, and what it takes to log in. No message ever repeats a password."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from dadp_io.errors import InputError
from dadp_io.host.files import read_bytes

PORTS = {"mqtt": 1883, "mqtts": 8883}
PASSWORD = "DADP_MQTT_PASSWORD"
PASSWORD_FILE = "DADP_MQTT_PASSWORD_FILE"
HOW_TO_LOG_IN = f"Give --user, and set {PASSWORD_FILE} or {PASSWORD}."
LONGEST_LOGIN = 65_535
"""Bytes, as MQTT has it."""


@dataclass(frozen=True)
class Broker:
    """This holds a broker's address and the login to it."""

    host: str
    port: int
    tls: ssl.SSLContext | None
    user: str | None
    password: bytes | None = field(repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def read_broker(url: str, user: str | None, ca_file: Path | None) -> Broker:
    """Return the broker that the options name, with the password from the environment."""
    scheme, host, port = _parts(url)
    if ca_file and scheme != "mqtts":
        raise InputError("--ca-file is for TLS. Begin --broker with mqtts://.")
    password = _password()
    if password is not None and not user:
        raise InputError("the broker's password is set, but no user. Give --user.")
    if user and not user.isprintable():
        raise InputError("--user holds a control character, or is not UTF-8. Correct it.")
    if max(len((user or "").encode()), len(password or b"")) > LONGEST_LOGIN:
        raise InputError(f"the user or password is too long for MQTT. {HOW_TO_LOG_IN}")
    return Broker(host, port, _tls(ca_file) if scheme == "mqtts" else None, user, password)


def _parts(url: str) -> tuple[str, str, int]:
    if "@" in url:
        raise InputError(f"--broker must hold no user or password. {HOW_TO_LOG_IN}")
    fault = InputError("--broker is no such address as mqtt://HOST:1883 or mqtts://HOST:8883.")
    try:
        parts = urlsplit(url.strip())
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        raise fault from None
    has_more = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in PORTS or not host or port == 0 or has_more:
        raise fault
    return parts.scheme, host, port or PORTS[parts.scheme]


def _password() -> bytes | None:
    if file := os.environ.get(PASSWORD_FILE):
        try:
            content = read_bytes(Path(file))
        except InputError:  # its text has the path, which may be the password by mistake
            raise InputError(f"{PASSWORD_FILE} names no file that can be read. Mend it.") from None
        return content.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    return os.fsencode(os.environ[PASSWORD]) if os.environ.get(PASSWORD) else None


def _tls(ca_file: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise InputError(
            f"{ca_file}: it holds no certificate. Give --ca-file one as PEM."
        ) from None
    except OSError as error:
        raise InputError(f"{ca_file}: {error.strerror}. Check --ca-file.") from None
    # From Python 3.13 on, this refuses the CA that most households make with `openssl req`.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
