"""An agent's process: sockets and the clock around one bidder, or around many in a worker."""

import gc
import logging
import time
from contextlib import ExitStack
from typing import Any

import zmq

from agents.bidder import Bidder
from agents.config import ETC_CARD_FILE, AgentConfig
from agents.office import open_agent
from protocol.channel import Client, Context, new_context
from protocol.errors import RunError
from protocol.shutdown import Shutdown

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.1
REDIAL_SECONDS = 2.0
"""How long a connection may take before the host's next address is tried."""
GRACE_SECONDS = 10.0
"""How long a refused agent keeps trying, in case the operator is admitting it just now."""
DEAD_SECONDS = 60.0
"""A connection that has answered no hello for this long is dropped and made anew."""


class Connection:
    """Keeps one bidder in touch with the ETC, and says why when it cannot."""

    def __init__(self, context: Context, config: AgentConfig, bidder: Bidder) -> None:
        self.config, self.bidder = config, bidder
        self.client = Client(context, bidder.keys, bidder.etc.transport_key, config.address)
        self.up = False
        self.down_since = self.dialled = time.monotonic()
        self.unanswered_since: float | None = None
        self.refusal: tuple[str, float] | None = None
        self.told = ""

    def on_message(self) -> None:
        self.unanswered_since = None
        self.bidder.receive(self.client.dealer.recv())
        self._send()

    def on_event(self) -> None:
        event, now = self.client.event(), time.monotonic()
        if event == "connected":
            self.up, self.refusal, self.told, self.unanswered_since = True, None, "", None
            self.bidder.log.add("note", "", b"connected")
            self.bidder.hello()
            self._send()
        elif event == "disconnected":
            self.down_since = now if self.up else self.down_since
            self.up, self.dialled = False, now if self.up else self.dialled
        elif self.refusal is None or self.refusal[0] != event:
            self.refusal = event, now
        else:
            # One failed handshake may only be an ETC that died in the middle of it.
            self._refused(event, now - self.refusal[1])

    def _refused(self, event: str, seconds: float) -> None:
        name, address = self.bidder.name, self.config.address
        if event == "not admitted":
            text = f"{name}: not admitted by the ETC at {address}. Send the operator your card."
        else:
            text = (
                f"{name}: wrong ETC key, or no ETC, at {address}. Compare the fingerprint in "
                f"{self.config.folder / ETC_CARD_FILE} with the operator's."
            )
        if seconds >= GRACE_SECONDS:
            raise RunError(text)
        self._tell(text)

    def _tell(self, text: str) -> None:
        if text != self.told:
            self.told = text
            logger.warning("%s", text)

    def tick(self, now: float) -> None:
        bidder = self.bidder
        if self.up and now - (self.unanswered_since or now) > DEAD_SECONDS:
            self.up, self.down_since, self.dialled = False, now, 0.0
        if self.up:
            if now >= bidder.hello_at:
                self.unanswered_since = self.unanswered_since or now
                bidder.hello()
                self._send()
            return
        if now - self.down_since > REDIAL_SECONDS and not self.refusal:
            if bidder.books_complete and now - self.down_since > 2.5 * REDIAL_SECONDS:
                bidder.done = True  # the ETC has finished and gone, and owes it nothing
                return
            self._tell(f"{bidder.name}: ETC unreachable at {self.config.address}. Still trying.")
        # A slow handshake must get the time to finish, so each wait is longer than the last.
        patience = min(max(REDIAL_SECONDS, (now - self.down_since) / 2), 15.0)
        if now - self.dialled > (1.0 if self.refusal else patience):
            self.dialled = now
            self.client.connect()

    def _send(self) -> None:
        bidder = self.bidder
        bidder.log.flush()
        if bidder.outbox:
            outbox, bidder.outbox = bidder.outbox, []
            if not all(map(self.client.send, outbox)):
                bidder.log.add("note", "", b"undelivered")
                bidder.hello_at = 0.0


def trade(configs: list[AgentConfig], shutdown: Shutdown) -> None:
    """Run agents, each with its own key and connection, until the last period is settled."""
    context = new_context(3 * len(configs))
    with ExitStack() as stack:
        bidders = [stack.enter_context(open_agent(config)) for config in configs]
        stack.callback(context.destroy)
        live = [Connection(context, *pair) for pair in zip(configs, bidders, strict=True)]
        gc.freeze()
        while live and _serve(live, shutdown):
            live = [connection for connection in live if not connection.bidder.done]


def _serve(connections: list[Connection], shutdown: Shutdown) -> bool:
    """Serve until an agent is done. False if the process is told to stop."""
    handlers: dict[Any, Any] = dict.fromkeys(shutdown.descriptors)
    for connection in connections:
        handlers[connection.client.monitor] = connection.on_event
        handlers[connection.client.dealer] = connection.on_message
    watched = [(source, zmq.POLLIN.value) for source in handlers]
    tick_at = 0.0
    while not any(connection.bidder.done for connection in connections):
        for source, _ in zmq.zmq_poll(watched, int(1000 * TICK_SECONDS)):
            if (handler := handlers[source]) is None:
                return False
            handler()
        if (now := time.monotonic()) >= tick_at:
            tick_at = now + TICK_SECONDS
            for connection in connections:
                connection.tick(now)
    return True
