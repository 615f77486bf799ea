"""The encrypted, authenticated link between the ETC and an agent. There is no plaintext mode."""

import contextlib
import socket
import sys
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, cast

import zmq
from zmq.utils import z85

from dadp_io.errors import RunError
from dadp_io.host.limits import raise_descriptor_limit
from dadp_io.host.system import is_port_taken
from protocol.codec import MAX_FROM_AGENT, MAX_TO_AGENT
from protocol.keys import Keys
from protocol.settings.address import Address

LINGER_MS = 1000
FRAME_LIMIT = 2**18
"""Bytes, and more in a blind market. It is well above the longest message, so that an oversize one
can still be told why. Beyond it, ZeroMQ closes the connection unread."""
_DOMAIN = b"dadp"

# Plain integers, because pyzmq's flag enums cost a microsecond each time they are combined.
_NOWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_send: Any = zmq.backend.Socket.send

_get: Any = zmq.backend.Socket.get
_EVENTS_OPTION, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)

Context = zmq.Context[zmq.Socket[bytes]]


def new_context(sockets: int = 0) -> Context:
    """Return a ZeroMQ context with room for so many sockets beyond the usual number."""
    raise_descriptor_limit()
    context: Context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, min(1023 + sockets, int(context.get(zmq.SOCKET_LIMIT))))
    return context


def _readable(link: zmq.Socket[bytes]) -> bool:
    return bool(_get(link, _EVENTS_OPTION) & _POLLIN)


def _secured(context: Context, kind: int, keys: Keys) -> zmq.Socket[bytes]:
    link = context.socket(kind)
    link.curve_secretkey = z85.encode(keys.transport.private_bytes_raw())
    link.curve_publickey = z85.encode(keys.transport.public_key().public_bytes_raw())
    link.linger, link.ipv6 = LINGER_MS, True
    link.tcp_keepalive, link.tcp_keepalive_idle = 1, 60
    return link


def listen(address: Address, setting: str = "`listen`") -> list[socket.socket]:
    """Open a listening socket for every address of a host name. `*` is every interface.

    `setting` is what a failure tells the user to correct.
    """
    listeners, failure = [], None
    host = None if address.host == "*" else address.host
    try:
        found = socket.getaddrinfo(host, address.port, 0, socket.SOCK_STREAM, 0, socket.AI_PASSIVE)
    except (OSError, UnicodeError) as error:
        raise RunError(f"cannot listen on {address}: {error}. Correct {setting}.") from None
    for family, place in dict.fromkeys((entry[0], entry[4]) for entry in found):
        try:
            listeners.append(socket.create_server(place, family=family, backlog=4096))
        except OSError as error:
            failure = error
            if isinstance(error, PermissionError) or is_port_taken(error):
                listeners.clear()
                break
    if not listeners:
        raise RunError(
            f"cannot listen on {address}: {failure}. Set {setting} to a free port of this machine."
        )
    return listeners


class Incoming(NamedTuple):
    """A message that the ETC has received, and who sent it."""

    link: bytes
    """The connection. The peer chooses this, so it proves nothing."""
    key: bytes
    """The transport key that the handshake proved."""
    raw: bytes | None
    """None if the message had several frames, which no honest agent sends."""


class Server:
    """The ETC's end. It answers ZeroMQ's authentication requests in its own loop."""

    def __init__(
        self,
        context: Context,
        keys: Keys,
        listeners: list[socket.socket],
        admits: Callable[[bytes], bool],
        longest: int = MAX_FROM_AGENT,
    ) -> None:
        """`longest` is the bytes of the longest message that an agent may send."""
        self.admits = admits
        self.doorman = context.socket(zmq.REP)
        self.doorman.linger = 0
        self.doorman.bind("inproc://zeromq.zap.01")
        self.router = router = _secured(context, zmq.ROUTER, keys)
        router.curve_server, router.router_mandatory = True, True
        # Without both of these, a missing doorman would let every key in.
        router.zap_domain, router.zap_enforce_domain = _DOMAIN, True
        router.maxmsgsize, router.rcvhwm = FRAME_LIMIT + longest - MAX_FROM_AGENT, 64
        for listener in listeners:
            listener.setblocking(False)
            endpoint = f"tcp://{Address(*listener.getsockname()[:2])}"
            router.use_fd = listener.detach()
            router.bind(endpoint)

    def authenticate(self) -> None:
        """Answer each handshake that is waiting, by whether `admits` knows its key."""
        while _readable(self.doorman):
            request = self.doorman.recv_multipart()
            # RFC 27: version, id, domain, address, identity, mechanism, and the client's key.
            proper = len(request) == 7 and (request[2], request[5]) == (_DOMAIN, b"CURVE")
            if proper and self.admits(request[6]):
                answer = [b"200", b"admitted", request[6].hex().encode(), b""]
            else:
                answer = [b"400", b"not admitted", b"", b""]
            self.doorman.send_multipart([*request[:2], *answer])

    def receive(self, most: int) -> Iterator[Incoming]:
        """Yield up to so many of the messages that have arrived, without waiting for more."""
        router = self.router
        for _ in range(most):
            try:  # asking first whether there is one would cost a system call for each
                link = router.recv(_NOWAIT)
            except zmq.Again:
                return
            frame = router.recv(0, False)
            key = bytes.fromhex(cast(str, frame.get("User-Id")))
            raw: bytes | None = frame.bytes
            while frame.more:
                frame, raw = router.recv(0, False), None
            yield Incoming(link, key, raw)

    def send(self, link: bytes, raw: bytes) -> bool:
        """Send without blocking, and return False if the peer is gone or does not read."""
        try:
            _send(self.router, link, _MORE)
            _send(self.router, raw, _NOWAIT)
        except zmq.ZMQError:
            return False
        return True


Event = Literal["reached", "connected", "disconnected", "not admitted", "wrong key"]
_EVENTS: dict[int, Event] = {
    zmq.EVENT_CONNECTED: "reached",
    zmq.EVENT_HANDSHAKE_SUCCEEDED: "connected",
    zmq.EVENT_DISCONNECTED: "disconnected",
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "not admitted",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "wrong key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "wrong key",
}


class Client:
    """An agent's end: one connection, and a monitor that says what became of it."""

    def __init__(self, context: Context, keys: Keys, etc_key: bytes, address: Address) -> None:
        self.address, self.tries = address, 0
        self.dealer = dealer = _secured(context, zmq.DEALER, keys)
        dealer.curve_serverkey = z85.encode(etc_key)
        dealer.maxmsgsize = MAX_TO_AGENT + 64
        dealer.immediate = True  # or what was queued for a dead ETC would go to its successor
        dealer.reconnect_ivl, dealer.reconnect_ivl_max, dealer.connect_timeout = 100, 1000, 3000
        self.monitor = dealer.get_monitor_socket(sum(_EVENTS), f"inproc://monitor-{id(self)}")
        self.endpoint: str | None = None

    def connect(self) -> None:
        """Dial anew. Each try takes the host's next address, as ZeroMQ would try only one."""
        if self.endpoint:
            with contextlib.suppress(zmq.ZMQError):
                self.dealer.disconnect(self.endpoint)
        self.endpoint = None
        with contextlib.suppress(OSError, UnicodeError, zmq.ZMQError):
            found = socket.getaddrinfo(*self.address, 0, socket.SOCK_STREAM)
            host = str(found[self.tries % len(found)][4][0])
            self.dealer.ipv6 = ":" in host
            endpoint = f"tcp://{Address(host, self.address.port)}"
            self.dealer.connect(endpoint)
            self.endpoint = endpoint
        self.tries += 1

    def events(self) -> Iterator[Event]:
        """Yield what has happened to the connection since the last call."""
        while _readable(self.monitor):
            yield _EVENTS[int.from_bytes(self.monitor.recv_multipart()[0][:2], sys.byteorder)]

    def messages(self) -> Iterator[bytes]:
        """Yield all that has arrived.

        ZeroMQ's descriptor signals only a change, and a send can use that signal up, so call this
        to its end after every wake-up and every send.
        """
        while _readable(self.dealer):
            yield self.dealer.recv()

    def send(self, raw: bytes) -> bool:
        """Send without blocking, and return False if the connection cannot take the message."""
        try:
            _send(self.dealer, raw, _NOWAIT)
        except zmq.Again:
            return False
        return True
