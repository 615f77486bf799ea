"""The `integrity` check across logs: both ends of a link must tell the same story."""

import hashlib
from array import array
from collections import defaultdict

import numpy as np

from dadp.audit.findings import Finding, Severity
from dadp.audit.integrity import Integrity
from protocol import messages as m
from protocol.codec import MAX_FROM_AGENT
from protocol.records import Record
from protocol.terms import ETC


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
        if record.kind == "note":
            self._connections += record.data == b"connected"
            if record.data != b"connected" or self._connections > 1:
                self.disturbed.add(record.peer or ETC)
        # A second process with the same key says hello and is refused, in a log of its own.
        elif record.kind in ("sent", "received") and not isinstance(message, m.Hello | m.Refusal):
            to_etc = (record.kind == "received") == self.party.is_etc
            raw = record.data[: MAX_FROM_AGENT + 1] if to_etc else record.data
            mark = int.from_bytes(hashlib.blake2b(raw, digest_size=8).digest(), signed=True)
            self.flows[record.peer, record.kind].extend((mark, record.number % 2**63))
            if isinstance(message, m.Bye):
                self.said_bye.add(record.peer)


def compare(etc: Traffic, agent: Traffic, finished: bool) -> list[Finding]:
    """`finished` says that a launcher saw every party end in good order."""
    name, findings = agent.party.name, []

    def report(severity: Severity, text: str, record: int | None = None) -> None:
        remedy = "One of them rewrote its log. Signed awards and bids show which."
        remedy = remedy if severity == "violation" else "A power cut can lose an unsealed tail."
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
    calm &= not (etc.integrity.restarted or agent.integrity.restarted)
    for sender, receiver in ((etc, agent), (agent, etc)):
        a, b = sender.party.name, receiver.party.name
        sent = np.array(sender.flows[b, "sent"]).reshape(-1, 2)
        got = np.array(receiver.flows[a, "received"]).reshape(-1, 2)
        unsent = got[~np.isin(got[:, 0], sent[:, 0]), 1]
        if len(unsent):
            tail_lost = sender.integrity.crashed or not sender.integrity.closed
            text = f"from record {unsent[0]}, {b} has {len(unsent)} messages that {a} did not send"
            report("note" if tail_lost else "violation", text, int(unsent[0]))
        elif calm and len(place := np.flatnonzero(sent[: len(got), 0] != got[: len(sent), 0])):
            record = int(sent[place[0], 1])
            report(
                "violation",
                f"what {a} sent in record {record} is not where {b} should have it",
                record,
            )
    return findings
