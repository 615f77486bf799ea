"""The `equality` check of an ETC's log: those who must be told the same were told the same."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

from dadp.audit.findings import Finding
from dadp.audit.integrity import Integrity
from dadp.bills import two_prices
from dadp_io.notes import listing
from protocol import messages as m
from protocol.bills import AnyAward
from protocol.blind import messages as b
from protocol.codec import kind_of
from protocol.records import Record
from protocol.shapes import LONGEST_LIST
from protocol.terms import ETC, Rules
from protocol.transcript import OWN_FIELDS

MOST = 40
"""Findings. After that the pattern is plain enough."""
REMEDY = (
    "An ETC that keeps to the protocol never does this. It can show one agent's figures, or charge "
    "it another price. Tell those named, and keep their logs and this one as proof."
)
_OF_GROUP = "price_step", "prices"
"""With lines, these differ from zone to zone. All that is not an agent's own is the market's."""
_UNSAID = {
    "awards": "open",
    "unit": Rules.unit,
    "lookahead": 0,
    "live": False,
    "has_retailer": False,
    "operator": Rules.operator,
}
"""What a shorter form of the terms means by its silence."""


class Told(NamedTuple):
    """A message that the ETC sent, with its record."""

    record: Record
    message: Any


class Poll:
    """The values that one field has had, each with those who were told it, and first where."""

    def __init__(self) -> None:
        self.values: defaultdict[Hashable, dict[str, Record]] = defaultdict(dict)

    def add(self, value: Any, record: Record) -> None:
        """Note that the record's peer was told this value."""
        key = tuple(value) if isinstance(value, list) else value
        self.values[key].setdefault(record.peer, record)


class Equality:
    """Compares what the ETC's log shows that it told each agent."""

    def __init__(self, integrity: Integrity) -> None:
        self.integrity = integrity
        self._found: dict[Hashable, Finding] = {}
        self._life = self._period = 0
        """How often the ETC has been started again, and the period that it last opened."""
        self._terms: dict[str, tuple[int, m.AnyTerms]] = {}
        """What each agent was last told, and in which life."""
        self._rules: defaultdict[str, Poll] = defaultdict(Poll)
        self._tariffs: dict[str, tuple[m.Tariff, int]] = {}
        """The last part that each agent was sent, and a hash of all its parts."""
        self._tariff = Poll()
        self._round: list[Told] = []
        self._called: set[str] = set()
        self._groups: dict[str, bytes] = {}
        """The digest of the group in which each began this auction. A search splits it up."""
        self._awards: list[Told] = []

    def add(self, record: Record, message: m.Message | None) -> None:
        """Take in the next record of the ETC's log, with its message."""
        if self._life != len(self.integrity.restarts):
            self._end_life()
        if record.kind == "note" and record.data.startswith(b"restored"):
            self._end_auction()  # it opens the period again, at the tariff as it is by then
        if record.kind != "sent":
            return
        if isinstance(message, m.AnyTerms):
            self._welcome(record, message)
        elif isinstance(message, m.Tariff):
            last, parts = self._tariffs.get(record.peer, (message, 0))
            goes_on = len(last.price) == LONGEST_LIST == message.first - last.first + 1
            self._tariffs[record.peer] = message, hash((parts if goes_on else 0, record.data))
        elif isinstance(message, m.Open | m.Signal | b.Request):
            self._ask(record, message)
        elif isinstance(message, m.Award | b.AnySchedule):
            if self._awards and self._awards[0].message.period != message.period:
                self._check_awards()
            self._awards.append(Told(record, message))

    def findings(self) -> list[Finding]:
        """Return the findings, at the log's end. A damaged log cannot say who was told what."""
        self._end_life()
        return list(self._found.values()) if self.integrity.intact else []

    def _welcome(self, record: Record, terms: m.AnyTerms) -> None:
        self._terms[record.peer] = self._life, terms
        for field, value in (_UNSAID | dict(_fields(terms))).items():
            self._rules[field].add(value, record)

    def _ask(self, record: Record, message: m.Open | m.Signal | b.Request) -> None:
        if message.period != self._period:
            self._end_auction()
            self._period = message.period
        life, terms = self._terms.get(record.peer, (self._life, None))
        if terms and life != self._life:  # it still goes by what it was told before the restart
            self._welcome(record, terms)
        self._tariff.add(self._tariffs.get(record.peer, (None, None))[1], record)
        if isinstance(message, b.Request):
            if self._round and self._round[0].message.round != message.round:
                self._end_round(goes_on=not isinstance(message, b.AnyCall))
            self._round.append(Told(record, message))

    def _end_life(self) -> None:
        """Rules change only with a restart."""
        self._end_auction()
        for field, poll in self._rules.items():
            self._compare(poll, f"`{field}` in the market's terms", "agent", None)
        self._life, self._tariffs = len(self.integrity.restarts), {}
        self._rules.clear()

    def _end_auction(self) -> None:
        self._end_round(goes_on=False)
        self._check_awards()
        self._compare(self._tariff, "tariff of the retailer", "agent", self._period, shows=False)
        self._tariff, self._groups = Poll(), {}

    def _end_round(self, goes_on: bool) -> None:
        """`goes_on` says that the attempt has another round. Its last may not have reached all."""
        told, self._round = self._round, []
        if not told:
            return
        first, asked = told[0], {record.peer for record, _ in told}
        when = f"in round {first.message.round}"
        if isinstance(first.message, b.AnyCall):
            self._called = asked
        self._line_up([each for each in told if isinstance(each.message, b.Group)], goes_on)
        kinds, polls = Poll(), defaultdict[tuple[str, str, bytes | None], Poll](Poll)
        among: bytes | None
        for record, request in told:
            kinds.add(kind := kind_of(request), record)
            for field, value in _fields(request):
                if isinstance(request, b.Group) and field in ("size", "digest"):
                    among = request.digest
                else:
                    among = self._groups.get(record.peer, b"") if field in _OF_GROUP else None
                polls[kind, field, among].add(value, record)
        self._compare(kinds, f"kind of request {when}", "agent", self._period)
        for (kind, field, group), poll in polls.items():
            whom = "agent" if group is None else "member"
            self._compare(poll, f"`{field}` in the `{kind}`", whom, self._period, when)
        if goes_on and (passed_over := sorted(self._called - asked)):
            text = f"went on with an attempt without asking {listing(passed_over)} {when}"
            self._report(("unasked", *passed_over), text, passed_over, first.record, self._period)

    def _line_up(self, told: list[Told], goes_on: bool) -> None:
        """Learn the groups, and check that each is what its members were told of it."""
        parts: defaultdict[bytes, dict[str, bytes]] = defaultdict(dict)
        for record, group in told:
            parts[group.digest][record.peer] = group.key
        for digest, keys in parts.items():
            known = (self._groups[name] for name in keys if name in self._groups)
            self._groups |= dict.fromkeys(keys, min(known, default=digest))
        if not goes_on:
            return
        for record, group in told:
            keys = parts[group.digest]
            if len(keys) != group.size or any(keys.get(n.name) != n.key for n in group.neighbours):
                text = f"told {record.peer} of a group that is not the one in which it was summed"
                self._report(("group", record.peer), text, [record.peer], record, self._period)

    def _check_awards(self) -> None:
        told, self._awards = self._awards, []
        records = {record.peer: record for record, _ in told}
        awards: Iterable[AnyAward] = (award for _, award in told)
        if unequal := two_prices(awards):
            found = unequal[0]
            text = f"signed {found}"
            self._report(found.period, text, found.odd, records[found.odd[0]], found.period)

    def _compare(
        self,
        poll: Poll,
        what: str,
        whom: str,
        period: int | None,
        when: str = "",
        shows: bool = True,
    ) -> None:
        """Name those who were told something else than most."""
        if len(poll.values) < 2:
            return
        usual, *others = sorted(poll.values, key=lambda value: -len(poll.values[value]))
        for value in others:
            names, count = list(poll.values[value]), len(poll.values[usual])
            rest = f"{count} other {whom}{'s' if count > 1 else ''}"
            rest += " of the same group" if whom == "member" else ""
            text = f"sent {listing(names)} another {what} than {rest} {when}".rstrip()
            if shows and not isinstance(value, tuple | bytes):
                text += f": {value!r} and not {usual!r}"
            self._report((what, *names), text, names, poll.values[value][names[0]], period)

    def _report(
        self, key: Hashable, text: str, names: list[str], record: Record, period: int | None
    ) -> None:
        """One finding stands for all with the same `key` in its auction."""
        if len(self._found) < MOST:
            where = f"record {record.number}, {time_of(record.time)}"
            text = f"{f'in period {period}, ' if period else ''}the ETC {text} ({where})"
            subject = names[0] if len(names) == 1 else None
            about = ETC, subject, text, REMEDY
            finding = Finding("equality", "violation", *about, period=period, record=record.number)
            self._found.setdefault((key, period), finding)


def time_of(seconds: float) -> str:
    """Return a record's time to the minute. A forged one may be no time at all."""
    return f"{datetime.fromtimestamp(seconds if 0 < seconds < 1e11 else 0, UTC):%Y-%m-%d %H:%M} UTC"


def _fields(message: Any) -> Iterator[tuple[str, Any]]:
    """Those that are not the agent's own, with those of the messages that it wraps."""
    for field, value in zip(message._fields, message, strict=True):
        if isinstance(value, tuple):
            yield from _fields(value)
        elif field not in OWN_FIELDS:
            yield field, value
