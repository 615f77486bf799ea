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
        return self.signals.get((award.name, (award.run, award.round)), [])


EARLY_ROUNDS = 40
"""Signals and bids are kept for so many rounds of a party, and for its last. That is plenty to
recover a curve from, and keeps the memory flat in an auction of any length."""
MOST_SIGNALS = 50_000
"""The same, for an auction of any width."""


def views(messages: Iterable[m.Message | Sum | None]) -> Iterator[View]:
    view, rules = View(0), None
    counts: dict[tuple[str, object], int] = {}
    latest: dict[str, tuple[str, Round]] = {}
    unit = view.unit
    for message in messages:
        if isinstance(message, m.Welcome):
            rules = message
        elif isinstance(message, m.Terms):
            rules = message.welcome
        elif isinstance(message, m.Charter | m.Bylaws):
            charter = message.charter if isinstance(message, m.Bylaws) else message
            rules, unit = charter.terms.welcome, charter.unit
        elif isinstance(message, b.AnyCall | b.AnySchedule):
            first = message.period if isinstance(message, b.AnyCall) else message.first
            if first > view.period:
                yield view
                view = View(first, rules, unit)
            if first == view.period:
                view.blind.add(message)
        elif isinstance(message, b.Request | b.Masked | Sum):
            view.blind.add(message)
        elif isinstance(message, m.Signal | m.Bulletin | m.Award):
            if message.period > view.period:
                yield view
                view, counts, latest = View(message.period), {}, {}
            if message.period < view.period:
                continue
            view.rules, view.unit = rules, unit
            if isinstance(message, m.Award):
                view.awards[message.name] = message
            elif isinstance(message, m.Bulletin):
                view.bulletins[message.run, message.round] = message
            else:
                key = message.name, (message.run, message.round)
                if key != (surplus := latest.pop(message.name, key)):
                    del view.signals[surplus]
                    view.bids.pop(surplus, None)
                view.signals[key] = message.lines
                kind = message.name, tuple(line.carrier for line in message.lines)
                counts[kind] = counts.get(kind, 0) + 1
                if counts[kind] > EARLY_ROUNDS or len(view.signals) > MOST_SIGNALS:
                    latest[message.name] = key
        elif isinstance(message, m.Bid):
            key = message.name, (message.run, message.round)
            if message.period == view.period and key in view.signals:
                view.bids.setdefault(key, message)
    yield view


def pooled(members: Iterable[Iterator[View]]) -> Iterator[View]:
    """The views of a coalition."""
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
