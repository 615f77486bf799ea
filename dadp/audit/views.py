"""What an observer saw of each period, gathered from its log as the log streams past."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby

from dadp.audit.rounds import Rounds
from protocol import messages as m
from protocol.blind import messages as b
from protocol.recording import Sum
from protocol.terms import Unit

Round = tuple[bytes, int]
"""The ETC's run and the round."""


@dataclass
class View:
    """The messages of one auction that an observer saw."""

    period: int
    """Of a blind auction, the first."""
    rules: m.Welcome | None = None
    unit: Unit = "MWh"
    signals: dict[tuple[str, Round], list[m.Line]] = field(default_factory=dict)
    bids: dict[tuple[str, Round], m.Bid] = field(default_factory=dict)
    bulletins: dict[Round, m.Bulletin] = field(default_factory=dict)
    awards: dict[str, m.Award] = field(default_factory=dict)
    blind: Rounds = field(default_factory=Rounds)

    def last_lines(self, award: m.Award) -> list[m.Line]:
        """Return the lines of the signal that an award rests on."""
        return self.signals.get((award.name, (award.run, award.round)), [])


EARLY_ROUNDS = 40
"""Signals and bids are kept for so many rounds of a party, and for its last. That is plenty to
recover a curve from, and keeps the memory flat in an auction of any length."""
MOST_SIGNALS = 50_000
"""The same, for an auction of any width."""


def views(messages: Iterable[m.Message | Sum | None]) -> Iterator[View]:
    """Yield a view of each auction in a log's messages, once the next one begins."""
    gatherer = _Gatherer()
    for message in messages:
        if isinstance(message, m.Welcome | m.Terms | m.Charter | m.Bylaws):
            gatherer.learn_rules(message)
        elif isinstance(message, b.AnyCall | b.AnySchedule):
            yield from gatherer.add_blind(message)
        elif isinstance(message, b.Request | b.Masked | Sum):
            gatherer.view.blind.add(message)
        elif isinstance(message, m.Signal | m.Bulletin | m.Award):
            yield from gatherer.add_paper(message)
        elif isinstance(message, m.Bid):
            gatherer.add_bid(message)
    yield gatherer.view


class _Gatherer:
    """Fills the view of the present auction. A message of a later one yields the finished view."""

    def __init__(self) -> None:
        self.view = View(0)
        self.rules: m.Welcome | None = None
        self.unit = self.view.unit
        self.counts: dict[tuple[str, object], int] = {}
        """How many signals each party has had for each set of carriers."""
        self.latest: dict[str, tuple[str, Round]] = {}
        """By party, the signal that is kept only until its next."""

    def learn_rules(self, message: m.Welcome | m.Terms | m.Charter | m.Bylaws) -> None:
        if isinstance(message, m.Welcome):
            self.rules = message
        elif isinstance(message, m.Terms):
            self.rules = message.welcome
        else:
            charter = message.charter if isinstance(message, m.Bylaws) else message
            self.rules, self.unit = charter.terms.welcome, charter.unit

    def add_blind(self, message: b.AnyCall | b.AnySchedule) -> Iterator[View]:
        first = message.period if isinstance(message, b.AnyCall) else message.first
        if first > self.view.period:
            yield self.view
            self.view = View(first, self.rules, self.unit)
        if first == self.view.period:
            self.view.blind.add(message)

    def add_paper(self, message: m.Signal | m.Bulletin | m.Award) -> Iterator[View]:
        if message.period > self.view.period:
            yield self.view
            self.view, self.counts, self.latest = View(message.period), {}, {}
        if message.period < self.view.period:
            return
        self.view.rules, self.view.unit = self.rules, self.unit
        if isinstance(message, m.Award):
            self.view.awards[message.name] = message
        elif isinstance(message, m.Bulletin):
            self.view.bulletins[message.run, message.round] = message
        else:
            self._add_signal(message)

    def _add_signal(self, signal: m.Signal) -> None:
        view, key = self.view, (signal.name, (signal.run, signal.round))
        surplus = self.latest.pop(signal.name, key)
        if surplus != key:
            del view.signals[surplus]
            view.bids.pop(surplus, None)
        view.signals[key] = signal.lines
        kind = signal.name, tuple(line.carrier for line in signal.lines)
        self.counts[kind] = self.counts.get(kind, 0) + 1
        if self.counts[kind] > EARLY_ROUNDS or len(view.signals) > MOST_SIGNALS:
            self.latest[signal.name] = key

    def add_bid(self, bid: m.Bid) -> None:
        key = bid.name, (bid.run, bid.round)
        if bid.period == self.view.period and key in self.view.signals:
            self.view.bids.setdefault(key, bid)


def pooled(members: Iterable[Iterator[View]]) -> Iterator[View]:
    """Yield a coalition's views: those of its members, merged period by period."""
    merged = heapq.merge(*members, key=lambda view: view.period)
    for period, group in groupby(merged, key=lambda view: view.period):
        joint = View(period)
        for view in group:
            if view.rules:
                joint.rules, joint.unit = view.rules, view.unit
            joint.signals |= view.signals
            joint.bulletins |= view.bulletins
            joint.awards |= view.awards
            joint.blind.pool(view.blind)
        yield joint
