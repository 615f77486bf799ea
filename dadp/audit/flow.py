"""The `flow` check: each logged message, from its raw bytes, against who may see what."""

from dadp.audit.findings import Finding
from dadp.parties import Party
from protocol import messages as m
from protocol.blind import messages as b
from protocol.codec import MAX_FROM_AGENT, WireError, blind_limit, decode
from protocol.flow import Route
from protocol.keys import Card
from protocol.records import Record
from protocol.terms import ETC, MAX_HORIZON, Publication

REMEDY = "The sender does not keep to the protocol. Stop it, and find out what it disclosed."


class Flow:
    """Decodes one log's messages, and reports those that their route does not allow."""

    def __init__(self, party: Party, cards: dict[str, Card], findings: list[Finding]) -> None:
        self.party, self.cards, self.findings = party, cards, findings
        self.policy: Publication | None = None
        self.sealed = self.has_retailer = False
        self.limit = blind_limit(MAX_HORIZON)
        """Of a frame from an agent. A log whose start was archived may never state the rules."""
        self._seen: set[tuple[str, str, str]] = set()

    def read(self, record: Record) -> m.Message | None:
        """Return the record's message, or report that it breaks the table and return None."""
        party = self.party
        agent = self.cards.get(record.peer) if party.is_etc else party.card
        outward = record.kind == "sent"
        ends = (party.name, record.peer) if outward else (record.peer, party.name)
        if agent is None or agent.role == "etc" or ETC not in ends:
            self._report(record, *ends, "it is between parties that have no link")
            return None
        route: Route = ("etc", agent.role) if outward == party.is_etc else (agent.role, "etc")
        try:
            message = decode(record.data, route, self.limit)
        except WireError as error:
            self._report(record, *ends, error.detail)
            return None
        named = getattr(message, "name", agent.name)
        if named != agent.name:
            self._report(
                record, *ends, f"it is the {type(message).__name__.lower()} of {named}", named
            )
        elif why := self._objection(message):
            self._report(record, *ends, why)
            return message if isinstance(message, m.Bulletin | b.Consent) else None
        else:
            self._learn_rules(message)
            return message
        return None

    def _learn_rules(self, message: m.Message) -> None:
        if isinstance(message, m.Welcome):
            self.policy, self.sealed, self.limit = message.publish_bids, False, MAX_FROM_AGENT
        elif isinstance(message, m.Bylaws):
            self._learn_rules(message.charter)
            self.has_retailer |= message.has_retailer
        elif isinstance(message, m.Charter):
            self._learn_rules(message.terms)
        elif isinstance(message, m.Terms):
            self._learn_rules(message.welcome)
            self.sealed = message.awards == "sealed"
            if message.algorithm == "blind":
                self.limit = blind_limit(MAX_HORIZON)

    def _objection(self, message: m.Message) -> str | None:
        """What is wrong with a message that is well formed."""
        if isinstance(message, m.Signal | m.Award):
            if len({line.carrier for line in message.lines}) < len(message.lines):
                return "it has more than one line for a carrier"
        elif isinstance(message, m.Bulletin):
            if self.policy == "none" or (self.policy == "final" and not message.final):
                return f"it publishes bids, though the policy is {self.policy}"
        elif isinstance(message, b.Consent):
            if self.sealed and message.supplies:
                return "it states quantities, though awards are sealed"
        elif isinstance(message, b.AnySchedule) and (
            len({line[:2] for line in message.lines}) < len(message.lines)
        ):
            return "it has more than one line for a product"
        return None

    def _report(
        self, record: Record, sender: str, receiver: str, why: str, subject: str = ""
    ) -> None:
        key = sender, receiver, why
        if key in self._seen or len(self._seen) >= 1000:
            return
        self._seen.add(key)
        text = (
            f"record {record.number} of {self.party.name}'s log, from {sender} to {receiver}: {why}"
        )
        finding = Finding(
            "flow", "violation", receiver, subject or sender, text, REMEDY, record=record.number
        )
        self.findings.append(finding)
