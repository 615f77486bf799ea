"""The `integrity` check of one log: its chain, its seals and the signatures in it."""

from collections.abc import Collection, Iterator
from contextlib import suppress

from agents.account import STATE_FILE, read_state
from agents.inputs.config import ETC_CARD_FILE
from dadp.audit.awards import Awards
from dadp.audit.findings import Finding, Severity
from dadp.parties import Party
from dadp_io.errors import InputError
from dadp_io.host.files import read_json
from etc_server.ledger import read_ledger
from etc_server.service.result_file import RESULT_FILE
from etc_server.service.status import read_status
from protocol import messages as m
from protocol.bills import periods_of
from protocol.blind import messages as b
from protocol.codec import is_signed_by
from protocol.keys import Card
from protocol.records import (
    END_FORMAT,
    GENESIS,
    Damage,
    Record,
    chain,
    end_file,
    read_log,
)
from protocol.retention import KEEP_KEY, removed_before
from protocol.terms import ETC

MOST = 8
"""Findings for one log. After that the damage is plain enough."""
REMEDY = "Do not rely on this log. Compare it with a backup, or with the other party's."


def _when(bid: m.Bid | b.Consent) -> tuple[int, int]:
    return bid.period, bid.round


class Integrity:
    """Checks one party's log as it is read, and keeps what the other checks need of it."""

    def __init__(
        self, party: Party, awards: Awards, findings: list[Finding], admitted: Collection[Card] = ()
    ) -> None:
        """`admitted` are the cards that the ETC is known to have taken."""
        self.party, self.awards, self.findings, self.admitted = party, awards, findings, admitted
        self.owner = party.card
        """Whose key signs the log at this point. An agent's may have been replaced."""
        self.owners: dict[Card, int] = {}
        """Each key that it was written under, with the first record of that."""
        self.introduced: set[Card] = set()
        self.cards: dict[str, Card] = {}
        """The peers, as the log has introduced them so far."""
        self.intact = True
        self.first = 0
        """The record at which it starts. The files before that were archived or removed."""
        self._removed = 0
        """The records before this were removed by its cap, as it says itself."""
        self.crashed = self.closed = self.restored = False
        self.last_award = self.confirmed = 0
        """The period of the last award in the log, and of the last before an agent's `bye`."""
        self.restarts: list[int] = []
        """The records at which its owner was started again."""
        self.last_sealed = self.unsealed = self._reported = 0
        self._bids: dict[str, tuple[m.Bid | b.Consent, Record, Card | None]] = {}
        self._unproven: int | None = None
        """The first record under another key than its folder's, which no seal by that covers."""
        self._gaps: list[tuple[int, int]] = []
        self._last: Record | None = None
        self._next = 0

    @property
    def whole(self) -> bool:
        """Return whether the log starts at its first record, with no file archived or removed."""
        return not self.first

    @property
    def etc(self) -> Card | None:
        """Return the ETC's card, as this party knows it."""
        if self.party.is_etc:
            return self.party.card
        if ETC not in self.cards and self.party.folder:
            with suppress(InputError):
                self.cards[ETC] = Card.load(self.party.folder / ETC_CARD_FILE)
        return self.cards.get(ETC)

    def report(
        self,
        message: str,
        record: int | None,
        severity: Severity = "violation",
        remedy: str = REMEDY,
    ) -> None:
        """Add a finding on this log, unless it has many. A violation marks the log as damaged."""
        if severity == "violation":
            self.intact = False
        self._reported += 1
        if self._reported <= MOST or (severity == "violation" and self._reported <= 2 * MOST):
            name, text = self.party.name, f"{self.party.name}'s log: {message}"
            self.findings.append(
                Finding("integrity", severity, name, name, text, remedy, record=record)
            )

    def records(self) -> Iterator[Record]:
        """Yield the log's records, and check each as it passes."""
        torn = False
        try:
            for item in read_log(self.party.log):
                if isinstance(item, Damage):
                    torn = item.torn
                    if not torn:
                        self.report(
                            f"it is unreadable from record {self._next} (byte {item.offset})",
                            self._next,
                        )
                else:
                    self._check(item)
                    yield item
        except InputError as error:
            if self.party.folder is None:
                raise
            self.report(f"it cannot be read: {error}", None)
        if self.first:
            text = f"it starts at record {self.first}"
            remedy = "To audit the rest, put the rotated files back beside it."
            if self.first <= self._removed:
                text += f", since `{KEEP_KEY}` has removed those before"
                remedy = "To keep more, raise that, or archive the rotated files in time."
            self.report(text, self.first, "note", remedy)
        for first, last in self._gaps:
            span = f"record {first} is" if first == last else f"records {first} to {last} are"
            self.report(f"{span} missing", first)
        self._check_owners()
        self._check_end(torn)

    def _check_chain(self, record: Record) -> bytes:
        """Check a record's number and hash, and return the hash that it should follow."""
        last, number = self._last, record.number
        before = last.hash if last else GENESIS
        after = record.fields().get("after") if record.kind == "open" else None
        if (
            last is None
            and number
            and isinstance(after, bytes)
            and chain(after, record.body) == record.hash
        ):
            self.first, self._next, before = number, number, after
        if chain(before, record.body) == record.hash and number == self._next:
            self._next += 1
        elif number > self._next:
            self._gaps = [*self._gaps[-MOST:], (self._next, number - 1)]
            self._next = number + 1
        elif number < self._next:
            self._gaps = [gap for gap in self._gaps if not gap[0] <= number <= gap[1]]
            self.report(f"record {number} is out of order", number)
        else:
            self._next += 1
            if last is None or last.number == number - 1:
                self.report(f"record {number} (byte {record.offset}) was edited", number)
        return before

    def _check(self, record: Record) -> None:
        last, number = self._last, record.number
        before = self._check_chain(record)
        self.closed, self.unsealed = False, self.unsealed + 1
        if record.kind == "seal":
            self._check_seal(record, before)
        elif record.kind == "open":
            self._follow_owner(record)
            rotated = last is not None and last.kind == "seal" and record.offset < last.offset
            if last is not None and not rotated:
                self.restarts.append(number)
            self.crashed |= last is not None and last.kind != "seal"
        elif record.kind == "card" and (card := record.card()):
            self.cards[card.name] = card
            self.introduced.add(card)
        elif kept := removed_before(record):
            self._removed = kept
        elif record.kind == "note" and record.data.startswith(b"recovered"):
            self.crashed = True
            self.report(f"it went on after a torn record, at record {number}", number, "note", "")
        elif record.kind == "note" and record.data.startswith(b"restored"):
            if not self.restored:
                self.report(f"it was restored from a copy, at record {number}", number, "note", "")
            self.restored = True
        self._last = record

    def _follow_owner(self, record: Record) -> None:
        card, party = record.card(), self.party
        if not card or card.name != party.name or (party.is_etc and card != party.card):
            self.report(f"record {record.number} names another owner than its card", record.number)
            return
        self.owner = card
        self.owners.setdefault(card, record.number)
        if party.folder and card not in party.own_cards and self._unproven is None:
            self._unproven = record.number

    def _check_owners(self) -> None:
        """Anyone can write a log under a key of their own. So an earlier key counts only if the
        present one has sealed the chain since, or if the ETC has admitted both."""
        cards = [*self.owners, self.party.card]
        if self._unproven is not None and not all(card in self.admitted for card in cards):
            remedy = f"{REMEDY} A new key makes it good with its first seal."
            text = f"record {self._unproven} names another owner than its card"
            self.report(text, self._unproven, remedy=remedy)
            return
        for card, number in list(self.owners.items())[1:]:
            text = f"its key was replaced at record {number}, by {card.fingerprint}"
            self.report(text, number, "note", "")

    def _check_seal(self, record: Record, before: bytes) -> None:
        fields, card = record.fields(), self.owner
        if card and record.is_seal_of(card, before):
            self.last_sealed, self.unsealed = fields["period"], 0
            self.closed = fields["reason"] != "auction"
            self._unproven = None if card in self.party.own_cards else self._unproven
        elif self.intact and not self._gaps:
            self.report(
                f"the seal in record {record.number} does not fit the records before it",
                record.number,
            )

    def message(self, record: Record, message: m.Message) -> None:
        """Check each award's signature, and that of the bid or consent which it rests on."""
        if isinstance(message, m.Bye):
            self.confirmed = self.last_award
        elif isinstance(message, m.Bid | b.Consent):
            known = self._bids.get(message.name)
            # The ETC logs replayed bids too, and they must not hide the one that counted.
            if not known or known[0].run != message.run or _when(known[0]) <= _when(message):
                agent = self.cards.get(message.name) if self.party.is_etc else self.owner
                self._bids[message.name] = message, record, agent
        elif isinstance(message, m.Award | b.AnySchedule):
            place = f"record {record.number} of {self.party.name}'s log"
            if self.awards.add(message, record.data, self.etc, place):
                self.last_award = max(self.last_award, message.period)
            else:
                self.report(
                    f"the award in record {record.number} is not signed by the ETC", record.number
                )
            bid, where, agent = self._bids.pop(message.name, (None, record, None))
            traded = any(line.price is not None for line in message.lines)
            if (
                bid
                and traded
                and bid[:4] == (message.run, message.name, periods_of(message)[0], message.round)
                and not (agent and is_signed_by(where.data, agent))
            ):
                what = "binding bid" if isinstance(bid, m.Bid) else "consent"
                self.report(
                    f"the {what} in record {where.number} is not signed by its agent",
                    where.number,
                )

    def _check_end(self, torn: bool) -> None:
        """A crash leaves an unsealed tail. In a run that is known to have gone on, it is a cut."""
        last, marker = self._last, end_file(self.party.log)
        if marker.exists():
            try:
                end = read_json(marker, "a log's end mark", END_FORMAT)
            except InputError as error:
                self.report(str(error), None)
                return
            if self.intact and (torn or not last or end.get("hash") != last.hash.hex()):
                count = end.get("records")
                what = (
                    "it was cut off"
                    if isinstance(count, int) and count > self._next
                    else "its end was changed"
                )
                self.report(
                    f"{what} at record {self._next}; it was closed with {count} records", self._next
                )
        elif self.intact and not self.closed and self._went_on():
            self.report(
                f"it was cut off at record {self._next}; its folder shows that the run went on",
                self._next,
            )
        elif self.intact and (torn or not self.closed):
            tail = f"{self.unsealed} unsealed records" + (" and a torn one" if torn else "")
            self.report(
                f"it ends in {tail}, as after a crash or while still running",
                self._next,
                "note",
                "The party seals them when it goes on.",
            )

    def _went_on(self) -> bool:
        """Return whether the party's folder shows more than one auction after the last seal."""
        folder = self.party.folder
        if folder is None:
            return False
        try:
            if self.party.is_etc:
                settled = (read_status(folder) or {}).get("settled", 0)
                if (folder / RESULT_FILE).exists():
                    return True
                with read_ledger(folder) as ledger:
                    since = ledger.results(self.last_sealed)
                    return len({each.first_period for each in since if each.period <= settled}) > 1
            recorded = {entry["period"] for entry, _ in read_state(folder / STATE_FILE)}
            return sum(period > self.last_sealed for period in recorded) > 1
        except (InputError, TypeError):
            return False
