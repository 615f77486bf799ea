"""Who is on the line: one live process for each admitted key, and what each may send."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from protocol.codec import MAX_FROM_AGENT, encode
from protocol.flow import Route
from protocol.keys import Card
from protocol.log import Log
from protocol.messages import AnyTerms, Hello, Message, Probe, Reason, Refusal, version_of
from protocol.recording import Keeping, add_digest

logger = logging.getLogger(__name__)

BURST, PER_SECOND = 200.0, 10.0
"""Unasked messages that an agent may send at once, and in the long run."""
CUT_OFF_SECONDS = 60.0
PROBE_SECONDS = 2.0
LONGEST_DETAIL = 400


class Claim(NamedTuple):
    """A second process that says it is the agent, while the first is asked if it lives."""

    link: bytes
    hello: Hello
    deadline: float


@dataclass(eq=False)
class Peer:
    """An admitted agent, and the state of its connection."""

    card: Card
    last_award: int
    since: int = 1
    """The first period for which it was on the roster."""
    card_since: int = 1
    """And the first with this card."""
    intake: int = 0
    """How many cards the ETC knew before it took up this one, and those that came with it."""
    is_revoked: bool = False
    """It is let in only after a restore, to hand back its awards."""
    link: bytes | None = None
    instance: bytes = b""
    confirmed: int = 0
    """The last award that the agent says it has."""
    heard: float | None = None
    silent: bool = False
    """It missed a deadline, and has not spoken since."""
    awaited_until: float = float("-inf")
    """While silent, it is still waited for until then."""
    allowance: float = BURST
    cut_off_until: float = float("-inf")

    @property
    def version(self) -> int:
        """Return the newest version of the protocol that its last process spoke."""
        return version_of(self.instance)

    def fall_silent(self, grace_until: float) -> None:
        """Note a missed deadline. One that has never been here gets no grace: it had that to
        join."""
        if not self.silent and self.heard is not None:
            self.awaited_until = grace_until
        self.silent = True

    def is_connected(self, now: float) -> bool:
        """Say whether it was heard lately. An idle agent says hello at least every half minute."""
        return bool(self.link) and not self.silent and now - (self.heard or 0.0) < 45


class Sessions:
    """The admitted agents, and the messages that wait to be sent to them."""

    def __init__(self, log: Log, frame_limit: int = MAX_FROM_AGENT) -> None:
        self.log, self.frame_limit = log, frame_limit
        self.log_masked: Keeping = "frames"
        self.by_name: dict[str, Peer] = {}
        self.by_key: dict[bytes, Peer] = {}
        self.claims: dict[Peer, Claim] = {}
        self.outbox: list[tuple[Peer, bytes, bytes]] = []
        """(agent, link, message), to be sent once the log is flushed."""

    def add(self, peer: Peer) -> None:
        """Admit an agent, and put its card in the log."""
        self.by_name[peer.card.name] = self.by_key[peer.card.transport_key] = peer
        self.log.introduce(peer.card)

    def remove(self, peer: Peer) -> None:
        """Tell an agent that its key is revoked, and forget it."""
        self.refuse(peer, "revoked", "not admitted: the operator has revoked this key")
        del self.by_name[peer.card.name], self.by_key[peer.card.transport_key]
        self.claims.pop(peer, None)

    def send_raw(self, peer: Peer, raw: bytes, link: bytes | None = None) -> None:
        """Log and queue an encoded message, unless the agent has no connection."""
        if link := link or peer.link:
            self.log.add("sent", peer.card.name, raw)
            self.outbox.append((peer, link, raw))

    def send(self, peer: Peer, message: Message, link: bytes | None = None) -> None:
        """Encode, log and queue a message, by default on the agent's own connection."""
        raw = encode(message, ("etc", peer.card.role))
        self.send_raw(peer, raw, link)
        if isinstance(message, AnyTerms):
            self.log.keep_terms(peer.card.name, raw)

    def request(self, peers: Iterable[tuple[Peer, bytes]]) -> None:
        """Send messages that call for an answer, which then counts against nobody."""
        for peer, raw in peers:
            peer.allowance = min(peer.allowance + 2, BURST)
            self.send_raw(peer, raw)

    def expect(self, peer: Peer, answers: int) -> None:
        """Let an agent send so many more messages before that counts as flooding."""
        peer.allowance = min(peer.allowance + answers, BURST)

    def refuse(self, peer: Peer, reason: Reason, detail: str, link: bytes | None = None) -> None:
        """Tell an agent and the operator why a message or the agent itself is refused."""
        level = logging.DEBUG if reason == "replayed" else logging.WARNING
        logger.log(level, "%s: refused (%s): %s", peer.card.name, reason, detail)
        self.send(peer, Refusal(reason, detail[:LONGEST_DETAIL]), link)

    def hear(self, peer: Peer, link: bytes, raw: bytes | None, now: float) -> bool:
        """Log a message and charge it to its sender. Return False if it is not to be read."""
        if now < peer.cut_off_until:
            return False
        idle = 0.0 if peer.heard is None else max(now - peer.heard, 0.0)
        peer.heard, peer.allowance = now, min(peer.allowance + idle * PER_SECOND, BURST) - 1
        if raw is None or peer.allowance < 0:
            why = "sent a message of several frames" if raw is None else "sent too many messages"
            self.refuse(peer, "flood", f"it {why}, and is cut off for a minute", link)
            self.note(peer, "cut off")
            peer.cut_off_until, peer.silent, peer.link = now + CUT_OFF_SECONDS, True, None
            peer.awaited_until = now
            return False
        if link == peer.link:
            peer.silent = False
        name, kept = peer.card.name, raw[: self.frame_limit + 1]
        route: Route = peer.card.role, "etc"
        whole, in_words = self.log_masked == "frames", self.log_masked == "digests"
        if whole or not add_digest(self.log, "received", name, kept, route, in_words):
            self.log.add("received", name, kept)
        return True

    def note(self, peer: Peer, text: str) -> None:
        """Record why this agent's log and ours may differ."""
        self.log.add("note", peer.card.name, text.encode())

    def claim(self, peer: Peer, link: bytes, hello: Hello, now: float) -> bool:
        """Say whether this hello may speak for the agent. A live process is never displaced."""
        if peer.link not in (None, link) and hello.instance != peer.instance:
            waiting = self.claims.get(peer)
            deadline = waiting.deadline if waiting else now + PROBE_SECONDS
            self.claims[peer] = Claim(link, hello, deadline)
            self.send(peer, Probe())
            return False
        if (rival := self.claims.pop(peer, None)) and rival.hello.instance != hello.instance:
            detail = "already running elsewhere: a live process holds this agent's key"
            self.refuse(peer, "duplicate", detail, rival.link)
        if peer.instance not in (b"", hello.instance):
            self.note(peer, "new process")
        peer.link, peer.instance, peer.silent = link, hello.instance, False
        return True

    def lost(self, peer: Peer, link: bytes) -> None:
        """Note that a message could not be delivered, and give up that connection."""
        self.note(peer, "undelivered")
        if peer.link == link:
            peer.link = None

    def successors(self, now: float) -> list[tuple[Peer, Claim]]:
        """Remove and return the claims whose earlier process has gone or not answered."""
        due = [
            (p, claim) for p, claim in self.claims.items() if not p.link or now >= claim.deadline
        ]
        for peer, _ in due:
            peer.link = None
            del self.claims[peer]
        return due
