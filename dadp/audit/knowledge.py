"""What an observer has worked out about named agents, and the findings that say so."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple, get_args

from agents.inputs.entry import COEFFICIENTS
from agents.participant import Participant, value_in
from dadp.audit.attacks import Subject
from dadp.audit.findings import Finding
from dadp.audit.fitting import Fit, Point, fit, fit_most
from protocol.terms import CARRIERS, ETC, Unit

_Bidding = Literal["bids", "rounds", "finals", "totals"]
_Summing = Literal["group", "side", "part", "balance", "change"]
Source = _Bidding | _Summing | Literal["awards", "bills", "schedule", "matched"]

PERIODS_KEPT = 100
MOST_SUBJECTS = 2000
"""Findings for one agent's view. Published bids would make their number grow as a square."""
UNCHANGED = ", if its curve and limits were the same in every period"
QUADRATIC = ", if it is quadratic"
PUMPED = ", as it bids, which a heat pump would shift"
TOOK_PART = ", if it took part"
OTHERS_UNCHANGED = ", if the others' curves and limits stayed the same"
_NET = "; any other device of its own is mixed in"
_STOP_PUBLISHING = 'Set publish_bids = "none".'
_SOURCES: dict[Source, tuple[str, str]] = {
    "bids": (
        "from the bids that it is trusted with",
        "The design trusts the ETC. Let a neutral party run it, and guard its folder.",
    ),
    "rounds": ("by replaying the ETC's updates from the published bids", _STOP_PUBLISHING),
    "finals": ("from the published final bids", _STOP_PUBLISHING),
    "totals": (
        "from the side's total",
        "The design concedes this. It takes two unknown agents on a side to hide either.",
    ),
    "awards": ("from its open awards", 'Set awards = "sealed".'),
    "group": (
        "as the only unknown agent in its group",
        "A sum of one hides nothing. Put its node in a zone, or raise `group` in its file.",
    ),
    "side": (
        "as the only unknown agent on its side of its group",
        "The design concedes this. It takes two unknown agents on a side to hide either.",
    ),
    "part": (
        "as the only unknown agent on its side of a part, in a search for a faulty agent",
        "A search for a faulty agent costs this. A higher `group` in its file keeps parts larger.",
    ),
    "balance": (
        "as what the others leave to balance",
        "The design concedes this. It takes two unknown agents in a market to hide either.",
    ),
    "change": (
        "from the sums with it and without it",
        "The design concedes this. Let agents join and leave several at a time.",
    ),
    "bills": ("from its bills", "Bill over long spans, and keep bills from the ETC."),
    "schedule": (
        "from its schedule bill",
        "Give schedule bills to whoever settles, and nobody else.",
    ),
    "matched": (
        "by matching its bill to what the ETC knows",
        "Bill over long spans, and keep bills from the ETC.",
    ),
}
"""How each source tells it, and the remedy."""
_BIDDING = get_args(_Bidding)


def remedy_for(source: Source) -> str:
    """Return the advice against what leaks from this source."""
    return _SOURCES[source][1]


class Known(NamedTuple):
    """A quantity or a curve that was worked out, with how, and on what assumption."""

    source: Source
    period: int
    value: Fit | float
    proviso: str = ""


class Knowledge:
    """Holds what one observer, or a coalition of `members`, has worked out about others."""

    def __init__(self, observer: str, members: Collection[str]) -> None:
        self.observer, self.members = observer, members
        self.unit: Unit = "MWh"
        self.quantities: dict[Subject, Known] = {}
        self.curves: dict[Subject, Known] = {}
        self._outcomes: defaultdict[tuple[Subject, Source], list[Point]] = defaultdict(list)
        self._notes: dict[str, Finding] = {}

    def keep(
        self, source: Source, period: int, found: Iterable[tuple[Subject, Point]], proviso: str = ""
    ) -> None:
        """Take in quantities, each with the price at which it was chosen."""
        for subject, point in found:
            if subject.name not in self.members:
                self.quantity(subject, Known(source, period, point.quantity, proviso))
                if len(points := self._outcomes[subject, source]) < PERIODS_KEPT:
                    points.append(point)

    def quantity(self, subject: Subject, known: Known) -> None:
        """Keep an outsider's latest quantity, unless only an earlier one needs no assumption."""
        before = self.quantities.get(subject)
        if subject.name not in self.members and (not before or before.proviso or not known.proviso):
            self.quantities[subject] = known

    def curve(self, subject: Subject, known: Known) -> None:
        """Keep the first curve that is worked out for an outsider."""
        if subject.name not in self.members:
            self.curves.setdefault(subject, known)

    def note(self, finding: Finding) -> None:
        """Keep a note, once for each text and up to `MOST_SUBJECTS` in all."""
        if len(self._notes) < MOST_SUBJECTS:
            self._notes.setdefault(finding.message, finding)

    def fit_outcomes(self) -> None:
        """Fit curves over periods. It takes three outcomes on a line, at different prices."""
        for (subject, source), points in self._outcomes.items():
            if not subject.is_named or subject in self.curves:
                continue
            if min(points).quantity < 0:
                continue  # a store or its own plant is mixed into what it trades
            line = fit(points, subject.role, 3)
            if not line and source not in _BIDDING:
                line = fit_most(points, subject.role)
            if line and line.gradient:
                self.curve(subject, Known(source, self.quantities[subject].period, line, UNCHANGED))

    def findings(self, private: Mapping[str, Participant]) -> Iterator[Finding]:
        """Yield a finding on each subject, curves first, and then the notes."""
        known = sorted(
            (self.quantities | self.curves).items(),
            key=lambda item: (
                item[0] not in self.curves,
                item[0].name,
                CARRIERS.index(item[0].carrier),
            ),
        )
        if ETC not in self.members:
            known = known[:MOST_SUBJECTS]
        for subject, learned in known:
            truth = private.get(subject.name)
            for each in (learned, self.quantities.get(subject)):
                if each and not _has_failed(each, subject, truth):
                    yield self._finding(subject, each, truth)
                    break
        yield from self._notes.values()

    def _finding(self, subject: Subject, known: Known, truth: Participant | None) -> Finding:
        source, period, value = known.source, known.period, known.value
        (how, remedy), error = _SOURCES[source], None
        if isinstance(value, Fit):
            recovered = value.coefficients(subject.role)
            error = _grade(truth, subject, period, recovered)
            shown = ", ".join(f"{key} = {number:.6g}" for key, number in recovered.items())
            seen = f"from {value.low:.4g} to" if value.low < value.high else "at"
            what = f"curve ({shown}, seen {seen} {value.high:.4g} {self.unit})"
        else:
            recovered = {"quantity": value}
            what = f"quantity ({value:.6g} {self.unit} in period {period})"
        text = f"{self.observer} can work out {subject.name}'s {subject.carrier} {what} {how}"
        if error is not None and error <= 1e-6:
            text += "; its own file agrees"
        else:
            text += known.proviso
            if isinstance(value, Fit) and source not in _BIDDING:
                text += _NET
            text += f"; its own file differs by {error:.2%}" if error else ""
        leak = isinstance(value, Fit) and source in ("rounds", "finals")
        about = self.observer, subject.name, text, remedy, recovered, subject.carrier, period
        return Finding("inference", "violation" if leak else "note", *about, error=error)


def _has_failed(known: Known, subject: Subject, truth: Participant | None) -> bool:
    """Whether the subject's own file shows that what an estimate assumed does not hold."""
    if truth and known.source not in _BIDDING and subject.carrier not in truth.markets:
        return True
    spec = truth.curves.get(subject.carrier) if truth else None
    if spec is None or not isinstance(known.value, Fit):
        return False
    if spec.steps or spec.custom:
        return known.value.gradient != 0 and known.proviso in (QUADRATIC, UNCHANGED)
    error = _grade(truth, subject, known.period, known.value.coefficients(subject.role))
    return (known.proviso == UNCHANGED or known.source not in _BIDDING) and (error or 0) > 0.01


def _grade(
    truth: Participant | None, subject: Subject, period: int, recovered: dict[str, float]
) -> float | None:
    spec = truth.curves.get(subject.carrier) if truth else None
    if spec is None or spec.steps or spec.custom:
        return None
    try:
        values = value_in(spec.linear, period), value_in(spec.quadratic, period)
    except IndexError:
        return None
    pairs = zip(COEFFICIENTS[subject.role], values, strict=True)
    return max(abs(recovered[key] - value) / (abs(value) or 1.0) for key, value in pairs)
