"""`HOST:PORT`, as users write it."""

import re
from typing import NamedTuple

from dadp_io.fields import Fields

DEFAULT = "127.0.0.1:7411"
REMEDY = "Write HOST:PORT, such as etc.example.org:7411, 192.0.2.1:7411 or [2001:db8::1]:7411."


class Address(NamedTuple):
    """A host's name or number, and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address | None:
    """Return the address in `HOST:PORT` or `[IPv6]:PORT`, or None if it is neither."""
    found = re.fullmatch(r"(?:tcp://)?(?:\[([\w:.%]+)\]|([\w.-]+|\*)):(\d{1,5})", text, re.ASCII)
    if found and 0 < int(found[3]) < 65_536:
        return Address(found[1] or found[2], int(found[3]))
    return None


def read_address(fields: Fields, key: str) -> Address:
    """Read an address from a party's file, and record a fault if it is none."""
    text = fields.text(key, DEFAULT)
    if not (address := parse_address(text)):
        fields.fault(key, f"is {text!r}. {REMEDY}")
    return address or Address("", 0)
