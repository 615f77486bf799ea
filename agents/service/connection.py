"""Keeping one bidder in touch with the ETC, and saying why when that fails."""

import logging
import time
from typing import Literal

from agents.bidder import Bidder
from agents.inputs.config import ETC_CARD_FILE, AgentConfig
from agents.service.contact import Contact
from agents.service.plan_writer import PlanWriter
from agents.service.status import StatusFile
from dadp_io.errors import RunError
from protocol.channel import Client, Context, Event
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)

REDIAL_SECONDS = 2.0
"""How long an address may stay unreached before the host's next one is tried."""
GRACE_SECONDS = 10.0
"""How long a refused agent keeps trying, in case the operator is admitting it just now."""
DEAD_SECONDS = 60.0
"""A connection that has answered no hello for this long is dropped and made anew."""
_CAUSES = "unreachable", "not-admitted", "wrong-key"
"""The codes of its warnings, of which only one holds at a time."""


class Connection:
    """Carries one bidder's frames over its socket, and dials again when that fails."""

    def __init__(
        self,
        context: Context,
        config: AgentConfig,
        bidder: Bidder,
        status: StatusFile,
        plan: PlanWriter | None = None,
    ) -> None:
        self.plan = plan
        self.config, self.bidder, self.status = config, bidder, status
        self.contact = Contact(config.folder, bidder.etc, bidder.account.last_raw)
        self.client = Client(context, bidder.keys, bidder.etc.transport_key, config.address)
        self.state: Literal["new", "dialling", "shaking hands", "up"] = "new"
        self.since = self.down_since = 0.0
        self.unanswered_since: float | None = None
        self.refusal: tuple[Event, float] | None = None
        self.told = ""

    def dial(self, now: float) -> None:
        """Connect to the ETC anew."""
        self.down_since = now if self.state in ("new", "up") else self.down_since
        self.state, self.since = "dialling", now
        self.client.connect()
        self.read_messages()

    def read_messages(self) -> None:
        """Hand each waiting frame to the bidder, and send its answers."""
        for raw in self.client.messages():
            self.unanswered_since = None
            try:
                self.bidder.receive(raw)
            except RunError:
                self._send()  # its last word, on why it leaves
                raise
            self._send()

    def read_events(self) -> None:
        """Follow the socket's state, greet a new connection, and report failed handshakes."""
        for event in self.client.events():
            now = time.monotonic()
            if event == "reached":
                self.state, self.since = "shaking hands", now
            elif event == "connected":
                self.state, self.refusal, self.told, self.unanswered_since = "up", None, "", None
                withdraw(logger, *_CAUSES)
                self.contact.confirm()
                self.bidder.log.add("note", "", b"connected")
                self._greet()
            elif event == "disconnected":
                self.down_since = now if self.state == "up" else self.down_since
                self.state, self.since = "dialling", now
            elif now - self.since > GRACE_SECONDS:
                pass  # the handshake timed out, which says nothing about keys
            elif self.refusal is None or self.refusal[0] != event:
                self.refusal = event, now
            else:
                # One failed handshake may only be an ETC that died in the middle of it.
                self._refused(event, now - self.refusal[1])

    def _refused(self, event: str, seconds: float) -> None:
        name, address = self.bidder.name, self.config.address
        if event != "not admitted" and self.contact.has_worked:
            self._tell_unreachable()  # a tunnel whose far end is down fails in the same way
            return
        if event == "not admitted" and self.contact.has_worked:
            text = (
                f"{name}: not admitted by the ETC at {address} any more. Ask the operator, who has "
                "revoked this card or restored a roster from before it."
            )
        elif event == "not admitted":
            text = f"{name}: not admitted by the ETC at {address}. Send the operator your card."
        else:
            text = (
                f"{name}: wrong ETC key, or no ETC, at {address}. Compare the fingerprint in "
                f"{self.config.folder / ETC_CARD_FILE} with the operator's."
            )
        if seconds >= GRACE_SECONDS:
            raise RunError(text)
        self._tell("not-admitted" if event == "not admitted" else "wrong-key", text)

    def _tell_unreachable(self) -> None:
        text = f"{self.bidder.name}: ETC unreachable at {self.config.address}. Still trying."
        self._tell("unreachable", text)

    def _tell(self, code: str, text: str) -> None:
        if text != self.told:
            self.told = text
            withdraw(logger, *(other for other in _CAUSES if other != code))
            warn(logger, code, "%s", text)

    def tick(self, now: float) -> None:
        """Do what is due: step the bidder, write its plan, greet a silent ETC, or dial again."""
        bidder = self.bidder
        bidder.step()
        if self.plan:
            self.plan.refresh()
        answered = now - (self.unanswered_since or now) < GRACE_SECONDS
        self.status.connected = self.state == "up" and answered and bidder.rules is not None
        if self.state == "up":
            if now - (self.unanswered_since or now) > DEAD_SECONDS:
                self.dial(now)
            elif now >= bidder.hello_at:
                self.unanswered_since = self.unanswered_since or now
                self._greet()
        elif self.state != "new" and now - self.down_since > REDIAL_SECONDS:
            if self.refusal and now - self.refusal[1] > 2 * GRACE_SECONDS:
                self.refusal = None  # whoever refused it is gone
            if not self.refusal and (self.state == "dialling" or now - self.since > GRACE_SECONDS):
                self._tell_unreachable()
        # A handshake under way is left alone: breaking it off would only add to an ETC's load.
        if self.state == "dialling" and now - self.since > (1 if self.refusal else REDIAL_SECONDS):
            self.dial(now)

    def _greet(self) -> None:
        self.bidder.hello()
        self._send()
        self.read_messages()

    def _send(self) -> None:
        bidder = self.bidder
        bidder.log.flush()
        if bidder.outbox:
            outbox, bidder.outbox = bidder.outbox, []
            if not all(map(self.client.send, outbox)):
                bidder.log.add("note", "", b"undelivered")
                bidder.hello_at = 0.0
