"""Ways to recover what a blind auction hides from the ETC's sums."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from agents.inputs.entry import COEFFICIENTS
from dadp.audit import parts
from dadp.audit import summed as curves
from dadp.audit.attacks import Subject
from dadp.audit.bill_attacks import Clues
from dadp.audit.findings import Finding
from dadp.audit.fitting import SAME, Fit, Point
from dadp.audit.insider import Insider
from dadp.audit.knowledge import (
    OTHERS_UNCHANGED,
    PERIODS_KEPT,
    QUADRATIC,
    TOOK_PART,
    Knowledge,
    Known,
    Source,
    remedy_for,
)
from dadp.audit.marginal import FLAT, Product
from dadp.audit.pieces import NAMELESS, Pieces
from dadp.audit.rounds import Group, Sample
from dadp.audit.views import View
from protocol.keys import Card
from protocol.terms import CARRIERS, ROLES, Carrier, Role

MOST_STEPS = 8
"""Notes on steps of the response, for each group and carrier."""
MOST_PRICES = 20_000
"""Kept with all their digits, to be set against bills."""
NAMED_NODES = 10
SIGN: dict[Role, int] = {"la": -1, "esp": 1}
_SIDE: dict[Role, str] = {"la": "buyer", "esp": "seller"}

Supplies = Mapping[str, Mapping[Product, float]]


class Membership(NamedTuple):
    """A group's members for as long as they stay the same, and its sums with known agents' parts
    taken out of the totals."""

    names: frozenset[str]
    samples: dict[Carrier, list[Sample]]
    counts: dict[Product, dict[Role, int]]


Cast = Membership
"""Its name in release 0.3."""


class Sums:
    """The ETC's view, with that of any agents who pool with it."""

    def __init__(
        self,
        knowledge: Knowledge,
        insiders: Mapping[str, Insider],
        cards: Mapping[str, Card],
        pieces: Pieces,
    ) -> None:
        self.pieces = pieces
        self.knowledge, self.insiders, self.cards = knowledge, insiders, cards
        self.clues = Clues({}, defaultdict(list))
        self.nodes: dict[str, str | None] = {}
        self.memberships: dict[str | None, list[Membership]] = defaultdict(list)
        """For each node, the last two."""
        self.exposed: dict[str, dict[str | None, None]] = defaultdict(dict)
        """The nodes whose sums hide nobody, by the reason."""

    def study(self, view: View) -> None:
        """Learn what one auction's open awards and sums give away."""
        schedules = view.blind.schedules
        for name, award in schedules.items():
            self.nodes[name] = award.node
            for line in award.lines:
                if line.quantity is not None:
                    subject = Subject(name, award.role, line.carrier)
                    self._keep("awards", view, subject, line.period, line.quantity, line.price)
        own = {name: each.supplies(schedules.get(name)) for name, each in self.insiders.items()}
        for attempts in parts.by_group(view.blind.attempts()):
            for summed in filter(None, attempts):
                known = {n: s for n, s in own.items() if s} if summed is attempts[-1] else {}
                self._study_group(view, summed, known)
            self._note_exposed(view, [part for summed in attempts for part in summed])

    def _keep(
        self,
        source: Source,
        view: View,
        subject: Subject,
        period: int,
        quantity: float,
        price: float | None,
        proviso: str = "",
    ) -> None:
        """At a price bound a quantity may be cut, and is then no point on a curve."""
        if price is not None and _is_inside(price, view):
            self.knowledge.keep(source, period, [(subject, Point(quantity, price))], proviso)
        elif price is not None:
            self.knowledge.quantity(subject, Known(source, period, quantity, proviso))

    def _study_group(self, view: View, summed: list[Group], known: Supplies) -> None:
        """`summed` is one group in one attempt: itself, or its parts."""
        group = parts.joined(summed)
        if not group.names <= self.cards.keys():
            return
        placed = [self.nodes[name] for name in group.names if name in self.nodes]
        node = placed[0] if placed else None
        if group.counts:
            samples = self._study_sum(view, group, known, node, "side")
            if placed or not any(self.nodes.values()):
                # Totals with and without the known agents' parts must not be laid side by side.
                alike = not (group.names - known.keys()) & self.insiders.keys()
                self._follow_membership(view, group, node, samples if alike else [])
        for part in summed:
            if part is not group and part.counts:
                self._study_sum(view, part, known, node, "part")
            for piece in part.pieces:
                if piece.price is None or _is_inside(piece.price, view):
                    self.pieces.keep(frozenset(part.names), piece)

    def _study_sum(
        self, view: View, group: Group, known: Supplies, node: str | None, source: Source
    ) -> list[Sample]:
        known = {name: own for name, own in known.items() if name in group.names}
        samples, unknown = [_without(s, known) for s in group.samples], group.names - known.keys()
        for sample in samples:
            if len(self.clues.prices) < MOST_PRICES:
                self.clues.prices[node, sample.carrier, sample.period] = sample.price
            if len(unknown) == 1:
                self._lone_member(view, group, min(unknown), sample, source)
                if source != "part":
                    self.exposed["only one agent is unknown"][node] = None
            else:
                self._lone_sides(view, group, unknown, sample, node, source)
        return samples

    def _note_exposed(self, view: View, summed: list[Group]) -> None:
        """A group of one, and one agent's coming or going, have notes of their own."""
        sets = {frozenset(part.names) for part in summed if part.counts}
        if len(sets) < 2 or (len(sets) == 2 and len(frozenset.symmetric_difference(*sets)) == 1):
            return
        for name in parts.exposed({each.difference(self.insiders) for each in sets}):
            text = (
                f"{name}'s own vector follows from the {len(sets)} different sums that "
                f"{self.knowledge.observer} saw of its group in the auction of period {view.period}"
            )
            if name not in view.blind.schedules:
                text += ", which went on without it"
            self._note(name, text, remedy_for("part"), period=view.period)

    def _lone_member(
        self, view: View, group: Group, name: str, sample: Sample, source: Source
    ) -> None:
        product, role = (sample.carrier, sample.period), self.cards[name].agent_role
        quantity = SIGN[role] * (sample.totals["esp"] - sample.totals["la"])
        can_trade = any(self._unknown_on(group, {name}, side, product) for side in ROLES)
        if not can_trade and not quantity:
            return
        subject = Subject(name, role, sample.carrier)
        self._keep(
            source if source == "part" else "group",
            view,
            subject,
            sample.period,
            quantity,
            sample.price,
        )
        slope = sample.response if len(group.names) == 1 and _is_inside(sample.price, view) else 0
        if slope and quantity > 0 and 1 / FLAT < slope * abs(sample.price) / quantity < FLAT:
            gradient = SIGN[role] / slope
            line = Fit(sample.price - gradient * quantity, gradient, quantity, quantity, 1)
            self.knowledge.curve(subject, Known("group", sample.period, line, QUADRATIC))

    def _unknown_on(self, group: Group, unknown: set[str], side: Role, product: Product) -> int:
        """At most so many of the unknown can be on that side."""
        known = (self.insiders[name].can_be(side, product) for name in group.names - unknown)
        return group.counts[product][side] - sum(map(bool, known))

    def _lone_sides(
        self,
        view: View,
        group: Group,
        unknown: set[str],
        sample: Sample,
        node: str | None,
        source: Source,
    ) -> None:
        product = sample.carrier, sample.period
        for role, other in (ROLES, ROLES[::-1]):
            names = [name for name in unknown if self.cards[name].role == role]
            count = self._unknown_on(group, unknown, role, product)
            if count > 1 and len(names) == 1 and source != "part":
                self._note_thin_cover(names[0], role, sample.carrier)
            if count != 1:
                continue
            if source != "part":
                self.exposed[f"{sample.carrier} has only one unknown {_SIDE[role]}"][node] = None
            if len(names) != 1 or not sample.totals[role]:
                continue
            # A store or a prosumer of the other role may be the one, but counts on both sides.
            proviso = TOOK_PART if self._unknown_on(group, unknown, other, product) else ""
            elsewhere = (each for each in group.counts if each[0] != sample.carrier)
            if proviso and any(self._unknown_on(group, unknown, role, each) for each in elsewhere):
                text = (
                    f"{self.knowledge.observer} sees the quantities of the only {sample.carrier} "
                    f"{_SIDE[role]} in {names[0]}'s {'part' if source == 'part' else 'group'}, "
                    f"which is {names[0]} if it trades that"
                )
                self._note(names[0], text, remedy_for(source), carrier=sample.carrier)
            else:
                subject, quantity = Subject(names[0], role, sample.carrier), sample.totals[role]
                self._keep(source, view, subject, sample.period, quantity, sample.price, proviso)

    def _note_thin_cover(self, name: str, role: Role, carrier: Carrier) -> None:
        """The sums do not say when the others on its side are idle, so no figure is claimed."""
        text = (
            f"{name} is the only unknown {role.upper()} in its group, so the total that "
            f"{self.knowledge.observer} sees of the {carrier} {_SIDE[role]}s there is {name}'s own "
            f"whenever no store or other device of the rest is a {_SIDE[role]}"
        )
        remedy = f"A store is no cover. It takes a second {role.upper()} in the group to hide it."
        self._note(name, text, remedy, carrier=carrier)

    def _follow_membership(
        self, view: View, group: Group, node: str | None, samples: list[Sample]
    ) -> None:
        memberships, names = self.memberships[node], frozenset(group.names)
        if not memberships or memberships[-1].names != names:
            self._compare(memberships)
            if memberships and len(changed := memberships[-1].names ^ names) == 1:
                self._note_change(memberships[-1], group, *changed)
            membership = next((each for each in memberships if each.names == names), None)
            if not membership and len(memberships) == 2:
                self._pieces(memberships[0], node)
            memberships[:] = [
                *memberships[-1:],
                membership or Membership(names, defaultdict(list), {}),
            ]
        memberships[-1].counts.clear()
        memberships[-1].counts.update(group.counts)
        for sample in samples:
            kept, volume = memberships[-1].samples[sample.carrier], max(sample.totals.values())
            if len(kept) < PERIODS_KEPT and volume and _is_inside(sample.price, view):
                flat = (sample.response or 0.0) * max(abs(sample.price), 1.0) > FLAT * volume
                kept.append(sample._replace(response=None) if flat else sample)

    def _note_change(self, before: Membership, after: Group, name: str) -> None:
        """Two attempts at one auction differ by just that agent's counts."""
        if name in self.insiders:
            return
        period = min(period for _, period in after.counts)
        text = f"{name} {'joined' if name in after.names else 'left'} its group in period {period}"
        text += f", so {self.knowledge.observer} has sums with it and without it"
        if before.counts.keys() == after.counts.keys():
            sides = {
                f"{_SIDE[role]} of {product[0]}": None
                for product, counts in after.counts.items()
                for role in ROLES
                if counts[role] != before.counts[product][role]
            }
            if sides:
                text += f"; they show it to be a {' and a '.join(sides)}"
        self._note(name, text, remedy_for("change"), period=period)

    def _compare(self, memberships: list[Membership]) -> None:
        """Where two memberships differ by one agent, keep the differences of their sums."""
        if len(memberships) < 2:
            return
        changed = memberships[0].names ^ memberships[1].names
        if len(changed) != 1:
            return
        (name,), (without, with_it) = (
            changed,
            sorted(memberships, key=lambda membership: len(membership.names)),
        )
        role = self.cards[name].agent_role
        for carrier in CARRIERS:
            found = curves.differences(with_it.samples[carrier], without.samples[carrier], role)
            for sample, quantity in found:
                point = Subject(name, role, carrier), Point(quantity, sample.price)
                self.knowledge.keep("change", sample.period, [point], OTHERS_UNCHANGED)

    def _pieces(self, membership: Membership, node: str | None) -> None:
        if len(membership.names - self.insiders.keys()) < 2:
            return
        sees, where = f"{self.knowledge.observer} sees", f" at {node}" if node else ""
        for carrier in CARRIERS:
            samples = membership.samples[carrier]
            seen = [half for each in self.insiders.values() for half in each.half_slopes(carrier)]
            for bend in (bend for role in ROLES for bend in curves.bends(samples, role)):
                key, half = COEFFICIENTS[bend.role][1], bend.half_slope
                seen.append(half)
                self.clues.bends[node, carrier].append(bend)
                text = (
                    f"{sees} a nameless {carrier} {_SIDE[bend.role]}{where} with {key} = "
                    f"{half:.5g} meet its {'lower' if bend.starts else 'upper'} limit at a price "
                    f"of {bend.price:.5g}, if one curve makes that bend in the sums"
                )
                self._note(None, text, NAMELESS, {key: half}, carrier)
            for step in curves.steps(samples)[:MOST_STEPS]:
                if not any(math.isclose(2 * step * half, 1, rel_tol=1e-3) for half in seen):
                    text = (
                        f"{sees} the summed response of {carrier}{where} step by {step:.4g}, "
                        f"a nameless m or beta of {1 / (2 * step):.4g} if it is one curve's"
                    )
                    self._note(None, text, NAMELESS, {"response": step}, carrier)

    def conclude(self) -> None:
        """Draw what follows from all auctions side by side. Call it after the last."""
        for node, memberships in self.memberships.items():
            self._compare(memberships)
            for membership in memberships:
                self._pieces(membership, node)
        for reason, nodes in self.exposed.items():
            named = sorted(node for node in nodes if node)
            where = f" at {', '.join(named[:NAMED_NODES])}" if named else ""
            if len(named) > NAMED_NODES:
                where += f" and {len(named) - NAMED_NODES} more"
            text = f"to {self.knowledge.observer}, {reason}{where}, whose figures the sums show"
            self._note(None, text, remedy_for("side"))

    def _note(
        self,
        subject: str | None,
        text: str,
        remedy: str,
        recovered: dict[str, float] | None = None,
        carrier: Carrier | None = None,
        period: int | None = None,
    ) -> None:
        about = self.knowledge.observer, subject, text, remedy, recovered or {}, carrier, period
        self.knowledge.note(Finding("inference", "note", *about))


def _is_inside(price: float, view: View) -> bool:
    if view.rules is None:
        return True
    floor, cap = view.rules.price_floor, view.rules.price_cap
    return floor + SAME * abs(floor) < price < cap - SAME * abs(cap)


def _without(sample: Sample, known: Supplies) -> Sample:
    supplies = [own.get((sample.carrier, sample.period), 0.0) for own in known.values()]
    totals, volume = {}, max(sample.totals.values())
    for role, total in sample.totals.items():
        rest = total - sum(max(SIGN[role] * supply, 0.0) for supply in supplies)
        totals[role] = rest if rest > 1e-7 * volume else 0.0
    return sample._replace(totals=totals)
