"""The `inference` check: run the attacks on an observer's view, and say what they yield."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from agents.participant import Participant
from dadp.audit import attacks
from dadp.audit.attacks import Points, Sides
from dadp.audit.balance import from_the_balance
from dadp.audit.bill_attacks import study_bills
from dadp.audit.blind_attacks import Sums
from dadp.audit.findings import Finding
from dadp.audit.fitting import fit
from dadp.audit.insider import Insider
from dadp.audit.knowledge import PUMPED, QUADRATIC, Knowledge, Known, Source
from dadp.audit.pieces import Pieces
from dadp.audit.register import Register
from dadp.audit.views import View
from protocol.bills import Bill
from protocol.keys import Card
from protocol.terms import CARRIERS, ETC


class Observer:
    """Learns what it can, a period at a time."""

    def __init__(
        self,
        name: str,
        insiders: Mapping[str, Insider],
        sides: Sides,
        cards: Mapping[str, Card],
        register: Register | None = None,
    ) -> None:
        """`insiders` has each member, the ETC too. `cards` grows as the ETC's log is read."""
        self.name, self.sides, self.is_etc = name, sides, ETC in insiders
        self.knowledge = Knowledge(name, insiders.keys())
        self.replay = attacks.Replay()
        self.pieces = Pieces(name, cards, register if self.is_etc else None)
        self.sums = Sums(self.knowledge, insiders, cards, self.pieces)
        self.insiders = insiders

    def study(self, views: Iterable[View], bills: Iterable[Bill] = ()) -> None:
        """Run the attacks on each view in turn, and then on the bills."""
        with np.errstate(all="ignore"):  # a forged message may make no sense
            for view in views:
                with suppress(ArithmeticError, ValueError):
                    self._study(view)
            self.sums.conclude()
            study_bills(self.knowledge, bills, self.sums.clues)
            self.knowledge.fit_outcomes()

    def _study(self, view: View) -> None:
        keep = self.knowledge.keep
        if view.rules:
            self.knowledge.unit = self.pieces.unit = view.unit
            self.pieces.hours = view.rules.period_hours
        if self.is_etc:
            self.sums.study(view)
            self._fit_auction("bids", view.period, attacks.from_own_bids(view))
            keep("bids", view.period, attacks.from_own_awards(view))
            return
        from_the_balance(view, self.insiders, self.knowledge)
        keep("finals", view.period, attacks.from_final_bids(view))
        if not view.bulletins:
            keep("totals", view.period, attacks.from_totals(view, self.sides))
        self._fit_auction("rounds", view.period, self.replay.points(view))

    def _fit_auction(self, source: Source, period: int, points: Points) -> None:
        for subject, own in points.items():
            if subject.name in self.knowledge.members or subject in self.knowledge.curves:
                continue
            # An LA in both markets may have a heat pump, which bends the curve that it bids.
            both = subject.role == "la" and all(
                subject._replace(carrier=c) in points for c in CARRIERS
            )
            line = fit(own, subject.role, 3 if both else 2)
            if line and (line.gradient or not both):
                proviso = ""
                if both:
                    proviso = PUMPED
                elif line.points == 2:
                    proviso = QUADRATIC
                self.knowledge.curve(subject, Known(source, period, line, proviso))

    def findings(self, private: Mapping[str, Participant]) -> Iterator[Finding]:
        """Yield what it has learned, graded against the agents' own files in `private`."""
        yield from self.knowledge.findings(private)
        yield from (f for f in self.pieces.findings(private) if f.subject not in self.insiders)
