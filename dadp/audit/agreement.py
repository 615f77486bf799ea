"""The `integrity` check across logs: both ends of a link must tell the same story."""

import hashlib
import re
from array import array
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from dadp.audit.findings import Finding, Severity
from dadp.audit.integrity import Integrity
from etc_server.sessions import DIGEST_NOTE
from protocol import messages as m
from protocol.codec import MAX_FROM_AGENT
from protocol.records import Record
from protocol.terms import ETC

_DIGEST = re.compile(re.escape(DIGEST_NOTE).encode() + rb"([0-9a-f]{64})")


class Traffic:
    """One log's messages, in 16 bytes each: a digest and the record's number."""

    def __init__(self, integrity: Integrity) -> None:
        self.integrity, self.party = integrity, integrity.party
        self.flows: defaultdict[tuple[str, str], array[int]] = defaultdict(lambda: array("q"))
        self.disturbed: set[str] = set()
        """Peers whose link broke at some time, so that messages may have been lost."""
        self.said_bye: set[str] = set()
        self._connections = 0

    def add(self, record: Record, message: m.Message | None) -> None:
        if record.kind == "note" and (noted := _DIGEST.fullmatch(record.data)):
            self._mark(record, "received", bytes.fromhex(noted[1].decode()))
        elif record.kind == "note":
            self._connections += record.data == b"connected"
            if record.data != b"connected" or self._connections > 1:
                self.disturbed.add(record.peer or ETC)
        # A second process with the same key says hello and is refused, in a log of its own.
        elif record.kind in ("sent", "received") and not isinstance(message, m.Hello | m.Refusal):
            to_etc = (record.kind == "received") == self.party.is_etc
            # The ETC keeps only the start of an oversize frame.
            raw = record.data[: MAX_FROM_AGENT + 1] if to_etc and not message else record.data
            self._mark(record, record.kind, hashlib.sha256(raw).digest())
            if isinstance(message, m.Bye):
                self.said_bye.add(record.peer)

    def _mark(self, record: Record, kind: str, digest: bytes) -> None:
        mark = int.from_bytes(digest[:8], signed=True)
        self.flows[record.peer, kind].extend((mark, record.number % 2**63))


def compare(etc: Traffic, agent: Traffic, finished: bool) -> list[Finding]:
    """`finished` says that a launcher saw every party end in good order."""
    name, findings = agent.party.name, []

    def report(severity: Severity, text: str, record: int | None = None) -> None:
        remedy = "One of them rewrote its log. Signed awards and bids show which."
        if severity == "note":
            remedy = "A power cut can lose an unsealed tail, and a restore all since its copy."
        text = f"the logs of {name} and the ETC disagree: {text}"
        findings.append(Finding("integrity", severity, ETC, name, text, remedy, record=record))

    for holder, other in ((etc, agent), (agent, etc)):
        known = holder.integrity.cards.get(other.party.name)
        if known and known != other.party.card:
            report("violation", f"{holder.party.name} knew {other.party.name} by another key")
    if not all(side.integrity.intact and side.integrity.whole for side in (etc, agent)):
        return findings
    if name in etc.said_bye and (
        ETC not in agent.said_bye or (finished and not agent.integrity.closed)
    ):
        report("violation", f"{name} finished the run, but its log was cut off before that")
    calm = not (name in etc.disturbed or ETC in agent.disturbed)
    calm &= not (etc.integrity.restarts or agent.integrity.restarts)
    for sender, receiver in ((etc, agent), (agent, etc)):
        a, b = sender.party.name, receiver.party.name
        sent = np.array(sender.flows[b, "sent"]).reshape(-1, 2)
        got = np.array(receiver.flows[a, "received"]).reshape(-1, 2)
        unsent = got[~np.isin(got[:, 0], sent[:, 0]), 1]
        if len(unsent):
            tail_lost = sender.integrity.crashed or not sender.integrity.closed
            tail_lost = tail_lost or _lost_at_restarts(sent, got, sender.integrity.restarts)
            text = f"from record {unsent[0]}, {b} has {len(unsent)} messages that {a} did not "
            text += "log" if tail_lost else "send"
            report("note" if tail_lost else "violation", text, int(unsent[0]))
        elif calm and len(place := np.flatnonzero(sent[: len(got), 0] != got[: len(sent), 0])):
            record = int(sent[place[0], 1])
            report(
                "violation",
                f"what {a} sent in record {record} is not where {b} should have it",
                record,
            )
    return findings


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
