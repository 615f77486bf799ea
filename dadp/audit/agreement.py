"""The `integrity` check across logs: both ends of a link must tell the same story."""

import hashlib
from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dadp.audit.findings import Finding, Severity
from dadp.audit.integrity import Integrity
from protocol import messages as m
from protocol.codec import MAX_FROM_AGENT
from protocol.keys import Card
from protocol.recording import Digest
from protocol.records import Record
from protocol.retention import removed_before
from protocol.terms import ETC


class Traffic:
    """One log's messages, in 16 bytes each: a digest and the record's number."""

    def __init__(self, integrity: Integrity) -> None:
        self.integrity, self.party = integrity, integrity.party
        self.flows: defaultdict[tuple[Card | None, str], array[int]]
        self.flows = defaultdict(lambda: array("q"))
        """By the agent's card, since a name may have had several, and by direction."""
        self.openings: defaultdict[Card | None, array[int]] = defaultdict(lambda: array("q"))
        """The digests of the first messages of each auction, at which two logs can be aligned."""
        self.disturbed: set[str] = set()
        """Peers whose link broke at some time, so that messages may have been lost."""
        self.said_bye: set[Card | None] = set()
        self._connections = 0

    def add(self, record: Record, message: m.Message | Digest | None) -> None:
        """Take in a record: a message's digest, or a note that the link was disturbed."""
        if isinstance(message, Digest):
            self._mark(record, message.direction, message.sha256)
        elif record.kind == "note" and not removed_before(record):
            if record.data == b"connected":
                self._connections += 1
            if record.data != b"connected" or self._connections > 1:
                self.disturbed.add(record.peer or ETC)
        # A second process with the same key says hello and is refused, in a log of its own.
        elif record.kind in ("sent", "received") and not isinstance(message, m.Hello | m.Refusal):
            to_etc = (record.kind == "received") == self.party.is_etc
            # The ETC keeps only the start of an oversize frame.
            raw = record.data[: MAX_FROM_AGENT + 1] if to_etc and not message else record.data
            self._mark(record, record.kind, hashlib.sha256(raw).digest())
            if isinstance(message, m.Open | m.Entry | m.Untimely):
                link = self._link(record)
                self.openings[link].append(self.flows[link, record.kind][-2])
            elif isinstance(message, m.Bye):
                self.said_bye.add(self._link(record))

    def _link(self, record: Record) -> Card | None:
        return self.integrity.cards.get(record.peer) if self.party.is_etc else self.integrity.owner

    def has_heard(self, card: Card | None) -> bool:
        """Return whether the log has any message received on the link with this card."""
        return bool(self.flows.get((card, "received")))

    def _mark(self, record: Record, kind: str, digest: bytes) -> None:
        mark = int.from_bytes(digest[:8], signed=True)
        self.flows[self._link(record), kind].extend((mark, record.number % 2**63))


def compare(etc: Traffic, agent: Traffic, finished: bool) -> list[Finding]:
    """Return the findings on where an agent's log and the ETC's disagree.

    `finished` says that a launcher saw every party end in good order.
    """
    name, findings = agent.party.name, []

    def report(severity: Severity, text: str, record: int | None = None) -> None:
        remedy = "One of them rewrote its log. Signed awards and bids show which."
        if severity == "note":
            remedy = "A power cut can lose an unsealed tail, and a restore all since its copy."
        text = f"the logs of {name} and the ETC disagree: {text}"
        findings.append(Finding("integrity", severity, ETC, name, text, remedy, record=record))

    cards = dict.fromkeys([*agent.integrity.owners, agent.party.card])
    known = etc.integrity.introduced & cards.keys()
    # A key that never got an answer is no more than a card that waited to be admitted.
    strangers = etc.integrity.whole and any(map(agent.has_heard, cards.keys() - known))
    if name in etc.integrity.cards and (strangers or not cards.keys() & agent.integrity.admitted):
        report("violation", f"{ETC} knew {name} by another key")
    if agent.integrity.cards.get(ETC, etc.party.card) != etc.party.card:
        report("violation", f"{name} knew {ETC} by another key")
    if not all(side.integrity.intact for side in (etc, agent)):
        return findings
    for card in cards:
        lacks_bye = agent.integrity.whole and card not in agent.said_bye
        if card in etc.said_bye and (lacks_bye or (finished and not agent.integrity.closed)):
            report("violation", f"{name} finished the run, but its log was cut off before that")
        for difference in _differences(etc, agent, card):
            report(*difference)
    return findings


def _differences(
    etc: Traffic, agent: Traffic, card: Card | None
) -> Iterator[tuple[Severity, str, int]]:
    """Yield the differences in what went between the two under one of the agent's keys."""
    calm = not (agent.party.name in etc.disturbed or ETC in agent.disturbed)
    calm &= not (etc.integrity.restarts or agent.integrity.restarts)
    for sender, receiver in ((etc, agent), (agent, etc)):
        source, target = sender.party.name, receiver.party.name
        sent = np.array(sender.flows[card, "sent"]).reshape(-1, 2)
        got = np.array(receiver.flows[card, "received"]).reshape(-1, 2)
        shared = np.intersect1d(sender.openings[card], receiver.openings[card])
        if not sender.integrity.whole:
            got = _from_opening(got, shared, 0)
        unsent = got[~np.isin(got[:, 0], sent[:, 0]), 1]
        if len(unsent):
            tail_lost = sender.integrity.crashed or not sender.integrity.closed
            tail_lost = tail_lost or _lost_at_restarts(sent, got, sender.integrity.restarts)
            text = f"from record {unsent[0]}, {target} has {len(unsent)} messages that {source} "
            if tail_lost:
                yield "note", text + "did not log", int(unsent[0])
            else:
                yield "violation", text + "did not send", int(unsent[0])
            continue
        if not (sender.integrity.whole and receiver.integrity.whole):
            # Whatever disturbed the first auction that both have may be in a file that is gone.
            sent, got = _from_opening(sent, shared, 1), _from_opening(got, shared, 1)
        misplaced = np.flatnonzero(sent[: len(got), 0] != got[: len(sent), 0])
        if calm and len(misplaced):
            record = int(sent[misplaced[0], 1])
            text = f"what {source} sent in record {record} is not where {target} should have it"
            yield "violation", text, record


def _from_opening(
    flow: NDArray[np.int64], shared: NDArray[np.int64], skipped: int
) -> NDArray[np.int64]:
    """The messages from the first auction that both logs have, or from so many auctions later."""
    _, _, places = np.intersect1d(shared, flow[:, 0], return_indices=True)
    return flow[np.sort(places)[skipped] if len(places) > skipped else len(flow) :]


def _lost_at_restarts(sent: NDArray[np.int64], got: NDArray[np.int64], restarts: list[int]) -> bool:
    """Whether all that the sender's log lacks lies between two of its starts, as after a restore.

    Only a message that was sent once says which start it belongs to.
    """
    marks, counts = np.unique(sent[:, 0], return_counts=True)
    once = sent[np.isin(sent[:, 0], marks[counts == 1])]
    starts = dict(zip(once[:, 0].tolist(), np.searchsorted(restarts, once[:, 1]), strict=True))
    dated = np.flatnonzero(np.isin(got[:, 0], once[:, 0]))
    lives = np.array([0, *(starts[mark] for mark in got[dated, 0].tolist()), len(restarts)])
    after = np.searchsorted(dated, np.flatnonzero(~np.isin(got[:, 0], sent[:, 0])))
    return bool((lives[after] < lives[after + 1]).all())
