"""Whom a blind market's sums do not hide: a group of one, or a group's only buyer or seller."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agents.participant import Participant
from dadp_io.notes import Note, listing, warning
from deploy.scenario.assembly import Scenario
from deploy.scenario.sides import SIDES, has_store, is_on_side
from protocol.terms import CARRIERS, Rules

ALONE = "is alone in its group"


class Exposed(NamedTuple):
    """This names an agent that its group's sums do not hide, and says why."""

    node: str | None
    """Its group: a zone, or a node that is in none."""
    name: str
    reason: str


def _groups(scenario: Scenario) -> dict[str | None, list[Participant]]:
    groups = defaultdict(list)
    for participant in scenario.participants:
        group = scenario.rules.group_of(scenario.nodes.get(participant.name))
        groups[group or None].append(participant)
    return groups


def exposed(scenario: Scenario) -> list[Exposed]:
    """Return the agents that are alone in their group or on their side of it, in any period."""
    found = []
    for node, members in _groups(scenario).items():
        reasons: defaultdict[str, dict[str, bool]] = defaultdict(dict)
        for everyone, present in _line_ups(members, scenario.rules.periods):
            for name, reason in _lone(present):
                reasons[name].setdefault(reason, everyone)
        for name, own in reasons.items():
            shown = {ALONE: True} if own.get(ALONE) else own
            texts = (
                text if always else f"{text} in some periods" for text, always in shown.items()
            )
            found.append(Exposed(node, name, "; ".join(texts)))
    return found


def _line_ups(members: list[Participant], periods: int) -> Iterator[tuple[bool, list[Participant]]]:
    """Yield all of a group, and then each set that trades in some period. The rest send zeros."""
    yield True, members
    if some := [p for p in members if p.periods is not None]:
        last = max(max(p.periods or (0,)) for p in some)
        absences = (
            frozenset(p.name for p in some if not p.takes_part(period))
            for period in range(1, min(periods, last + 1) + 1)
        )
        for absent in dict.fromkeys(absences):
            yield False, [p for p in members if p.name not in absent]


def _lone(present: Sequence[Participant]) -> Iterator[tuple[str, str]]:
    """A store is no cover for another member, as it is often idle or on the other side."""
    if len(present) == 1:
        yield present[0].name, ALONE
        return
    for carrier in CARRIERS:
        stores = [p.name for p in present if has_store(p, carrier)]
        for side in SIDES:
            names = [p.name for p in present if is_on_side(p, carrier, side)] or stores
            if len(names) == 1:
                but = " but for stores" if set(stores) - set(names) else ""
                yield names[0], f"is its group's only {side} of {carrier}{but}"


def exposure_warnings(found: Sequence[Exposed], rules: Rules) -> Iterator[Note]:
    """Yield warnings that name the nodes, zones and agents that the sums do not hide."""
    alone = [each.node for each in found if each.node and each.reason == ALONE]
    zones = {zone.name for zone in rules.zones}
    for where, is_zone in (("at nodes", False), ("in zones", True)):
        if names := listing([group for group in alone if (group in zones) == is_zone]):
            yield warning("lone-agent", f"the sums hide nobody {where} with one agent: {names}")
    if others := [each for each in found if not (each.node and each.reason == ALONE)]:
        names = listing(
            [f"{each.name} at {each.node}" if each.node else each.name for each in others]
        )
        text = f"the sums do not hide a group's only buyer or seller: {names}"
        yield warning("lone-side", text)


def refusal_warnings(scenario: Scenario) -> Iterator[Note]:
    """Warn of each agent whose group is smaller than it accepts."""
    for members in _groups(scenario).values():
        for member in members:
            if (member.group or 1) > len(members):
                yield warning(
                    "small-group",
                    f"{member.name} accepts no group below {member.group}, and its own has "
                    f"{len(members)}, so it will be left out. Lower its `group`",
                )
