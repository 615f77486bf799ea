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


class Objections:
    """Those of one auction."""

    def __init__(self, entrants: Mapping[str, Entrant]) -> None:
        self.entrants = entrants
        self._restarts: Counter[str] = Counter()

    def hear(self, declines: list[b.Decline], parts: list[list[str]]) -> dict[str, str]:
        """Who is left out, and why."""
        part_of = {name: part for part in parts for name in part}
        doubters = defaultdict(list)
        for _, name, _, _, objection, doubted in sorted(declines):
            if objection == "keys" and doubted != name and doubted in part_of[name]:
                doubters[doubted].append(name)
        out: dict[str, str] = {}
        for doubted, names in doubters.items():
            for waiting in self._waiting(doubted, names, part_of[doubted]):
                out[waiting] = (
                    f"its card is not yet believed by {named(names)}, who must "
                    "take it up with `dadp trust`"
                )
        for _, name, _, _, objection, doubted in declines:
            self._restarts[name] += 1
            is_doubt = name in doubters.get(doubted, ())
            # On a ring, the next attempt brings other neighbours.
            is_on_ring = len(part_of[name]) > masks.WHOLE_GROUP
            passing = objection in ("lost", "repeated") or (is_doubt and is_on_ring)
            if doubted in out or (passing and self._restarts[name] < LOSSES):
                continue
            why = f"it did not believe the card of {doubted}" if is_doubt else _REASONS[objection]
            out.setdefault(name, why)
        return out

    def _waiting(self, doubted: str, doubters: list[str], part: list[str]) -> list[str]:
        """The cards that wait. No one agent's word keeps out a card that has traded, or that is as
        old as its own."""
        entrants, card = self.entrants, self.entrants[doubted]
        if not card.proven and any(entrants[name].intake < card.intake for name in doubters):
            # A decline names one card, so many newcomers would take an attempt each.
            if any(self._restarts[name] >= LOSSES - 1 for name in doubters):
                oldest = min(entrants[name].intake for name in doubters)
                return [n for n in part if not entrants[n].proven and entrants[n].intake > oldest]
            return [doubted]
        needed = masks.neighbour_count(len(part)) / 2 if card.proven else 1
        return [doubted] * (len(doubters) > max(needed, 1))
