"""An audit from start to end. Each log is read once, as a stream, and all checks see it pass."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from dadp.audit.accounts import Accounts
from dadp.audit.agreement import Traffic, compare
from dadp.audit.attacks import Sides
from dadp.audit.awards import Awards
from dadp.audit.equality import Equality
from dadp.audit.findings import Audit, Finding
from dadp.audit.flow import Flow
from dadp.audit.inference import Observer
from dadp.audit.insider import Insider
from dadp.audit.integrity import Integrity
from dadp.audit.register import Register, load_register
from dadp.audit.secret import Secrets
from dadp.audit.standing import Standing
from dadp.audit.views import pooled, views
from dadp.parties import BILLS, Party, find_bills, find_invoices, find_parties, holds_only_bills
from dadp_io.errors import InputError
from dadp_io.fields import suggest
from etc_server.ledger import LedgerError, read_ledger
from etc_server.service.result_file import RESULT_FILE
from etc_server.service.roster import ROSTER_FILE
from protocol.bills import Bill, read_award
from protocol.codec import WireError
from protocol.keys import Card, read_roster
from protocol.messages import Message
from protocol.recording import Sum, read_note, repeated_terms
from protocol.records import LOG_FILE, Kind
from protocol.terms import ETC


class _Reading:
    """One pass over one log. Without `secrets` it only yields the messages."""

    def __init__(
        self,
        party: Party,
        secrets: Secrets | None,
        awards: Awards,
        findings: list[Finding],
        admitted: Collection[Card] = (),
    ) -> None:
        self.party, self.secrets, self.count = party, secrets, 0
        self.integrity = Integrity(party, awards, findings, admitted)
        self.flow = Flow(party, self.integrity.cards, findings)
        self.traffic = Traffic(self.integrity)
        self.equality, self.standing = Equality(self.integrity), Standing(party.name)

    def messages(self) -> Iterator[Message | Sum | None]:
        for record in self.integrity.records():
            if isinstance(noted := read_note(record), Sum):
                yield noted
                continue
            if terms := repeated_terms(record):
                kind: Kind = "sent" if self.party.is_etc else "received"
                yield self.flow.read(record._replace(kind=kind, data=terms))
                continue
            if noted:
                self.count += 1
                self.traffic.add(record, noted)
                self.standing.add(record, noted)
                continue
            message = None
            if record.kind in ("sent", "received"):
                self.count += 1
                message = self.flow.read(record)
                if message and self.secrets:
                    self.integrity.message(record, message)
            if self.secrets:
                self.traffic.add(record, message)
                (self.equality if self.party.is_etc else self.standing).add(record, message)
                if record.kind in ("sent", "received", "note"):
                    self.secrets.search_message(self.party, record, message)
            yield message


def audit(path: Path, coalitions: Sequence[Sequence[str]] = (), known: Path | None = None) -> Audit:
    """Run every check on the logs, folders and bills at `path`.

    The members of each coalition also pool what they saw. `known` is a public register of plants.
    """
    register = load_register(known) if known else None
    invoices = find_invoices(path)
    has_no_logs = holds_only_bills(path) or invoices[:1] == [path]
    parties = [] if has_no_logs else find_parties(path)
    bills = _bills_for(path, coalitions, {party.name: party for party in parties})
    auditor = _Auditor(parties, coalitions, register, finished=(path / RESULT_FILE).exists())
    auditor.findings += [_invoice_note(folder) for folder in invoices]
    for party in parties:
        auditor.read_log(party)
    for party in parties:  # after the logs, which tell what is public
        auditor.secrets.search_folder(party)
    auditor.check_market()
    if bills:
        auditor.study_coalition([BILLS], bills)
    for coalition in coalitions:
        auditor.study_coalition(list(dict.fromkeys(coalition)), bills)
    return auditor.result()


def _bills_for(
    path: Path, coalitions: Sequence[Sequence[str]], parties: Mapping[str, Party]
) -> list[Path]:
    """Return the bills at hand, and refuse a coalition with a member that is not."""
    without_log = [name for coalition in coalitions for name in coalition if name not in parties]
    bills = [] if BILLS in parties else find_bills(path, beside=BILLS in without_log)
    for name in without_log:
        if name != BILLS:
            raise InputError(
                f"--coalition: {path} has no log of {name}. {suggest(name, parties, 'It has')}"
            )
        if not bills:
            raise InputError(f"--coalition: {path} has no bills. Put them in its folder {BILLS}.")
    return bills


class _Auditor:
    """Carries what one log has shown to the checks of the next. The ETC's comes first."""

    def __init__(
        self,
        parties: list[Party],
        coalitions: Sequence[Sequence[str]],
        register: Register | None,
        finished: bool,
    ) -> None:
        self.register, self.finished = register, finished
        self.parties = {party.name: party for party in parties}
        self.agents = {name: party for name, party in self.parties.items() if not party.is_etc}
        self.private = {name: party.private for name, party in self.agents.items() if party.private}
        self.findings: list[Finding] = []
        self.secrets, self.awards = Secrets(parties, self.findings), Awards(self.findings)
        self.sides = _short_sides(self.parties.get(ETC), 1 + max(map(len, coalitions), default=1))
        self.observers: list[str] = []
        self.subjects = dict.fromkeys(self.agents)
        self.standing: dict[str, str] = {}
        self.messages = 0
        self.has_retailer = False
        self.etc: Traffic | None = None
        self.admitted: set[Card] = set()
        """The cards that the ETC is known to have taken."""
        self.logged: set[Card | None] = set()
        """The cards whose end of the link is accounted for."""

    def read_log(self, party: Party) -> None:
        """Check one party's log, and work out what it could have learned alone."""
        if not party.has_run and not (self.etc and self.etc.has_heard(party.card)):
            return
        if party.is_of_other_making:
            self.findings.append(_no_log_note(party.name))
            self.logged.add(party.card)
            return
        reading = _Reading(party, self.secrets, self.awards, self.findings, self.admitted)
        insiders, cards = {party.name: Insider(party)}, reading.integrity.cards
        observer = Observer(party.name, insiders, self.sides, cards, self.register)
        observer.study(views(reading.messages()))
        self.findings += observer.findings(self.private)
        if party.name not in self.observers:
            self.observers.append(party.name)
        self.messages += reading.count
        self.has_retailer |= reading.flow.has_retailer
        if party.is_etc:
            self.etc = reading.traffic
            self.admitted = reading.integrity.introduced | _on_roster(party)
            self.subjects |= dict.fromkeys(cards)
            self.findings += reading.equality.findings()
        else:
            self._check_agent(reading)

    def _check_agent(self, reading: _Reading) -> None:
        self.logged |= {reading.party.card, *reading.integrity.owners}
        Accounts(reading.integrity, self.awards, self.findings).check_account()
        if self.etc:
            self.findings += compare(self.etc, reading.traffic, self.finished)
        elif summary := reading.standing.summary():
            self.findings += reading.standing.findings()
            self.standing[reading.party.name] = summary

    def check_market(self) -> None:
        """Check the ledger and note whose logs are missing, once all logs have been read."""
        if self.has_retailer:
            self.findings.append(_retailer_note())
        if not self.etc:
            return
        Accounts(self.etc.integrity, self.awards, self.findings).check_ledger(self.finished)
        unseen = _unseen(self.etc, self.agents, self.logged)
        if self.agents and unseen:
            text = f"no log is at hand of {', '.join(unseen[:10])}"
            if len(unseen) > 10:
                text += " and others"
            remedy = "Add their folders, to check both ends."
            self.findings.append(Finding("integrity", "note", None, None, text, remedy))

    def study_coalition(self, members: Sequence[str], bills: Sequence[Path]) -> None:
        """Work out what these could have learned together, unless that has been done."""
        if "+".join(members) in self.observers:
            return
        billed = _read_bills(bills if BILLS in members else [], self.findings)
        observer = _pool(members, self.parties, self.sides, billed, self.register)
        self.findings += observer.findings(self.private)
        self.observers.append(observer.name)

    def result(self) -> Audit:
        """Return the audit, with its violations before its notes."""
        inferred = [each for each in self.findings if each.check == "inference"]
        subjects = self.subjects | dict.fromkeys(each.subject for each in inferred if each.subject)
        findings = sorted(self.findings, key=lambda finding: finding.severity != "violation")
        return Audit(
            findings,
            self.observers,
            list(subjects),
            self.messages,
            len(self.private),
            self.standing,
        )


def _invoice_note(folder: Path) -> Finding:
    text = (
        f"the folder {folder.resolve().name} holds invoices. Whoever settles sees the schedules "
        "and meters of all parties, and can fit their curves as from open awards"
    )
    remedy = "Keep it from the ETC, and give each party only its own invoice."
    return Finding("inference", "note", None, None, text, remedy)


def _no_log_note(name: str) -> Finding:
    text = (
        f"{name} has taken part, but its folder has no {LOG_FILE} and no account. So its agent is "
        "of someone else's making, or they were removed. Only the ETC's end of its link is checked"
    )
    return Finding("integrity", "note", name, None, text, "If it kept a log, put that back.")


def _retailer_note() -> Finding:
    text = (
        "every award states the retailer's quantity, so each agent and each reader of a bill "
        "knows the net power of all agents together, in every period"
    )
    remedy = "The design concedes this. An agent that is much larger than the rest stands out."
    return Finding("inference", "note", None, None, text, remedy)


def _on_roster(etc: Party) -> set[Card]:
    with suppress(InputError):
        return {card for card, _ in read_roster(etc.folder / ROSTER_FILE)} if etc.folder else set()
    return set()


def _unseen(etc: Traffic, agents: Collection[str], logged: set[Card | None]) -> list[str]:
    """Those of the ETC's peers whose end of the link is not there."""
    others = (card for card in etc.integrity.introduced - logged if card.name in agents)
    keys = sorted(f"{c.name} under its key {c.fingerprint}" for c in others if etc.has_heard(c))
    return [name for name in etc.integrity.cards if name not in agents] + keys


def _pool(
    members: Sequence[str],
    parties: Mapping[str, Party],
    sides: Sides,
    bills: Iterator[Bill],
    register: Register | None,
) -> Observer:
    """The ETC logs every message, so agents add to it only what they know of themselves."""
    logged = [ETC] if ETC in members else [name for name in members if name in parties]
    readings = [_Reading(parties[name], None, Awards([]), []) for name in logged]
    insiders = {name: Insider(parties.get(name)) for name in members}
    cards = readings[0].integrity.cards if readings else {}
    observer = Observer("+".join(members), insiders, sides, cards, register)
    each = [views(reading.messages()) for reading in readings]
    observer.study(each[0] if ETC in members else pooled(each), bills)
    return observer


def _read_bills(paths: Sequence[Path], findings: list[Finding]) -> Iterator[Bill]:
    """Whether a bill holds is for `dadp verify` to say."""
    for path in paths:
        try:
            bill = Bill.load(path)
            awards = [read_award(bytes.fromhex(text), bill.role) for text in bill.awards]
            if not (awards and 1 <= bill.first_period <= bill.last_period <= awards[-1].period):
                raise ValueError("its periods make no sense")
            if not re.fullmatch(r"-?\d{1,60}(\.\d{1,200})?", bill.exact, re.ASCII):
                raise ValueError("its amount is no number")
        except (InputError, WireError, TypeError, ValueError):
            text = f"{path.name} is no whole bill, and was passed over"
            note = Finding("integrity", "note", BILLS, None, text, "`dadp verify` says why.")
            if note not in findings:
                findings.append(note)
        else:
            yield bill


def _short_sides(etc: Party | None, most: int) -> Sides:
    """Only names come from the ledger, to say whose quantity an observer has worked out."""
    if etc and etc.folder:
        with (
            suppress(InputError, LedgerError),
            read_ledger(etc.folder) as ledger,
        ):
            return ledger.short_sides(most)
    return {}
