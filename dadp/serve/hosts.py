"""Where the server listens, and under which names it answers."""

import ipaddress
import re
from collections.abc import Iterable

from dadp_io.errors import InputError
from protocol.settings.address import Address

DEFAULT = Address("127.0.0.1", 7480)
_HOST = re.compile(r"(?:\[([\w:.%]+)\]|([\w.-]+|\*))(?::(\d{1,5}))?", re.ASCII)


def listening_address(listen: str | None, port: str | None) -> Address:
    """Return the address that the options --listen and --port name."""
    address = DEFAULT
    if listen is not None:
        found = _HOST.fullmatch(listen)
        if not found or listen.isdecimal() or int(found[3] or 0) > 65_535:
            raise InputError(
                f"--listen is {listen!r}. Write HOST:PORT, such as {DEFAULT}, [::1]:{DEFAULT.port} "
                f"or *:{DEFAULT.port}."
            )
        address = Address(found[1] or found[2], int(found[3] or DEFAULT.port))
    if port is None:
        return address
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65_535:
        raise InputError(f"--port is {port!r}. Write a number up to 65535, or 0 for a free port.")
    return address._replace(port=int(port))


def _name(host: str) -> str | None:
    """Return a host without its port, which a tunnel or a container's mapping changes."""
    found = _HOST.fullmatch(host)
    return (found[1] or found[2]).lower().removesuffix(".") if found else None


def is_loopback(name: str) -> bool:
    """Say whether a name or an IP address stands for this machine alone."""
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name.lower() == "localhost"


class Hosts:
    """These are the names under which the server answers, as a guard against DNS rebinding.

    Any web site can point a name of its own at this server, and then read it through its owner's
    browser. Such a request has that name in its Host header.
    """

    def __init__(self, address: Address, allowed: Iterable[str] = ()) -> None:
        self.local = is_loopback(address.host)
        self.names = {address.host.lower().removesuffix(".")} - {"*"}
        for text in allowed:
            if not (name := _name(text)) or name == "*":
                raise InputError(
                    f"--allow-host is {text!r}. Write one name, such as market.example.org."
                )
            self.names.add(name)

    def allows(self, header: str) -> bool:
        """Say whether a request with this Host header may be answered."""
        if not (name := _name(header)):
            return False
        if name in self.names or is_loopback(name):
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return not self.local  # nobody can point a number elsewhere
