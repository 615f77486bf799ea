"""Who is left out when agents decline. One that declines has named itself, unless it doubts a card
that is new: then the new card waits."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from etc_server.auction import Entrant
from etc_server.blind.checks import OUT_OF_RANGE
from etc_server.grid.state import named
from protocol.blind import masks
from protocol.blind import messages as b
from protocol.results import UNSOLVABLE

LOSSES = 3
"""An agent that makes an auction start again so often is left out of it."""
TOO_MANY_ATTEMPTS = "it had been through too many attempts"
_REASONS: dict[b.Objection, str] = {
    "lost": "it kept losing its state",
    "group": "its group was smaller than it accepts",
    "keys": "it did not trust a neighbour's key",
    "attempts": TOO_MANY_ATTEMPTS,
    "range": OUT_OF_RANGE,
    "unsound": f"{UNSOLVABLE}: it found that the result was not its best answer to the prices",
    "fault": "a fault in its own files or code kept it from answering",
    "repeated": "it kept saying that it had been in the attempt before",
    "unequal": "it found that it had not been told the same terms or prices as its neighbours",
}


def _rejecters(declines: list[b.Decline], part_of: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Return for each agent the members of its own part that reject its card."""
    found = defaultdict(list)
    for decline in sorted(declines):
        name, doubted = decline.name, decline.neighbour
        if decline.objection == "keys" and doubted != name and doubted in part_of[name]:
            found[doubted].append(name)
    return found


class Objections:
    """Weighs the declines of one auction, and counts how often each agent has made it restart."""

    def __init__(self, entrants: Mapping[str, Entrant]) -> None:
        self.entrants = entrants
        self._restarts: Counter[str] = Counter()

    def hear(self, declines: list[b.Decline], parts: list[list[str]]) -> dict[str, str]:
        """Return who is left out, each with the reason."""
        part_of = {name: part for part in parts for name in part}
        rejecters = _rejecters(declines, part_of)
        out: dict[str, str] = {}
        for doubted, names in rejecters.items():
            for waiting in self._waiting(doubted, names, part_of[doubted]):
                out[waiting] = (
                    f"its card is not yet believed by {named(names)}, who must "
                    "take it up with `dadp trust`"
                )
        for decline in declines:
            name, objection, doubted = decline.name, decline.objection, decline.neighbour
            self._restarts[name] += 1
            rejects_a_card = name in rejecters.get(doubted, ())
            # On a ring, the next attempt brings other neighbours.
            is_on_ring = len(part_of[name]) > masks.WHOLE_GROUP
            may_pass = objection in ("lost", "repeated") or (rejects_a_card and is_on_ring)
            if doubted in out or (may_pass and self._restarts[name] < LOSSES):
                continue
            why = (
                f"it did not believe the card of {doubted}"
                if rejects_a_card
                else _REASONS[objection]
            )
            out.setdefault(name, why)
        return out

    def _waiting(self, doubted: str, rejecters: list[str], part: list[str]) -> list[str]:
        """Return whose cards must wait, because these peers reject one.

        No one agent's word keeps out a card that has traded, or that is as old as its own.
        """
        entrants, card = self.entrants, self.entrants[doubted]
        if not card.proven and any(entrants[name].intake < card.intake for name in rejecters):
            # A decline names one card, so many newcomers would take an attempt each.
            if any(self._restarts[name] >= LOSSES - 1 for name in rejecters):
                oldest = min(entrants[name].intake for name in rejecters)
                return [n for n in part if not entrants[n].proven and entrants[n].intake > oldest]
            return [doubted]
        needed = masks.neighbour_count(len(part)) / 2 if card.proven else 1
        return [doubted] if len(rejecters) > max(needed, 1) else []
