"""The search for faulty agents in one group: each failed attempt shortens the list of suspects.

A part that breaches holds a culprit. Its members are dealt out among new parts until one is left.
A group that is too small for that leaves out one suspect at a time, and then two.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple

from etc_server.blind.dealing import SMALLEST_PART, deal
from protocol.results import UNSOLVABLE

CONFIRMATIONS = 4
"""Where only its absence speaks against an agent, the fault may have passed by itself. So it is let
back in up to so many times, and named only if the auction fails each time."""
ENOUGH = 10
"""Attempts, beyond which an agent is let back in only once."""
MOST_GUESSED = 12
"""Suspects. Among more, there are too many sets to leave each out in turn."""
GROWTH = 4
"""An agent that declines a part as too small gets one so many times larger."""


class Evidence(NamedTuple):
    """A part that has breached, and how."""

    part: frozenset[str]
    why: str


class Search:
    """Chooses one group's parts, attempt by attempt, until its culprits are found."""

    def __init__(self, remembered: Collection[str]) -> None:
        """`remembered` were found faulty before, and are the first to be left out."""
        self.remembered = remembered
        self.out: dict[str, str] = {}
        """Who stays out of this attempt, and why."""
        self.parts: list[list[str]] = []
        self.attempts = 0
        """Those that have told it something, from its first breach on."""
        self._evidence: list[Evidence] = []
        self._leads: list[frozenset[str]] = []
        """Disjoint sets of suspects, each with a culprit who is still to be found."""
        self._found: dict[str, bool] = {}
        """The culprits, and whether each is proven."""
        self._confirmed: Counter[str] = Counter()
        self._let_back: str | None = None
        self._least: dict[str, int] = {}
        self._seen: list[frozenset[str]] = []
        self._unsplit: list[str] = []

    @property
    def suspects(self) -> int:
        """Return how many agents are found or still suspected."""
        return len(self._found) + sum(map(len, self._leads))

    @property
    def named(self) -> list[str]:
        """Return those in `out` who are there for themselves, and not as one of many."""
        return [name for name in self.out if name not in self._unsplit]

    def line_up(self, members: list[str], last: bool) -> None:
        """Set `parts` and `out`. At the `last` attempt, all suspects stay out."""
        here = set(members)
        if any(not lead <= here for lead in [*self._leads, self._found.keys()]):
            self._forget(here)
        parts, out = self._choose(members, last)
        if self._let_back in out:
            parts, out = None, [name for name in out if name != self._let_back]
        self.out = {name: self._charge(name) for name in out}
        rest = [name for name in members if name not in self.out]
        if parts:
            self.parts = parts
        else:
            self.parts = [rest] if rest else []

    def _choose(self, members: list[str], last: bool) -> tuple[list[list[str]] | None, list[str]]:
        """Return the parts that tell suspects apart, or None for one part, and who stays out."""
        out = self._needed(list(self._found))
        present = [name for name in members if name not in out]
        need_large_parts = [name for name in present if name in self._least]
        suspects = [name for name in present if any(name in lead for lead in self._leads)]
        parts, self._unsplit = None, []
        if self._leads:
            parts = self._deal(present)
        if self._leads and parts is None and need_large_parts:
            parts = self._deal([name for name in present if name not in need_large_parts])
            if parts:
                out += need_large_parts
        if (parts and last) or (not parts and len(suspects) > MOST_GUESSED):
            parts, out, self._unsplit = None, list(dict.fromkeys(out + suspects)), suspects
        elif self._leads and not parts and self.attempts > 1:
            # After a first failure everyone stays: a fault may pass, and that exposes nobody.
            out = self._needed(out + next(self._guesses(present, out), suspects))
        return parts, out

    def _forget(self, here: set[str]) -> None:
        """Drop the evidence against suspects who have left the auction for another reason.

        One of them may have been the culprit. The next breach will tell.
        """
        gone = {name for lead in [*self._leads, self._found] for name in lead} - here
        self._found = {name: sure for name, sure in self._found.items() if name in here}
        self._leads = [lead - gone for lead in self._leads if len(lead - gone) > MOST_GUESSED]
        self._evidence = [
            each
            for each in self._evidence
            if each.part.isdisjoint(gone) or self._leads or not each.part.isdisjoint(self._found)
        ]

    def _deal(self, everyone: list[str]) -> list[list[str]] | None:
        leads = [own for lead in self._leads if (own := lead.intersection(everyone))]
        least = max((self._least.get(name, 0) for name in everyone), default=0)
        return deal(everyone, leads, least, self._seen) if leads else None

    def _guesses(self, present: list[str], out: list[str]) -> Iterator[list[str]]:
        """Yield the sets without which no part would have breached, smallest first."""
        open_ = [each.part for each in self._evidence if each.part.isdisjoint(out)]
        names = [name for name in present if any(name in part for part in open_)]
        if len(names) > MOST_GUESSED:
            return
        for count in range(len(names) + 1):
            for guess in combinations(names, count):
                if not any(part.isdisjoint(guess) for part in open_):
                    yield list(guess)

    def _needed(self, out: list[str]) -> list[str]:
        """Return `out` without those whose parts also held a culprit who was found after them."""
        for name in list(out):
            others = [other for other in out if other != name]
            if not any(name in part and part.isdisjoint(others) for part, _ in self._evidence):
                out = others
        return out

    def _charge(self, name: str) -> str:
        """Return why an agent stays out."""
        why = next((why for part, why in reversed(self._evidence) if name in part), "")
        if name in self._unsplit:
            return f"{UNSOLVABLE}, as one of {len(self._unsplit)} that could not be told apart"
        return why or f"{UNSOLVABLE}, as it accepted no part that was small enough for a search"

    def breach(self, parts: list[list[str]], why: str, proven: bool, spare: int) -> None:
        """Take in that these parts have breached. Their members accept `spare` more attempts."""
        # A suspicion without proof comes only after a careful attempt has failed as well.
        self.attempts += 1 if proven or self.attempts else 2
        self._seen += [part for part in map(frozenset, self.parts) if part not in self._seen]
        if name := self._let_back:
            self._confirmed[name] += 1
            if min(spare, ENOUGH - self.attempts) < 2 or self._confirmed[name] >= CONFIRMATIONS:
                self._confirmed[name], self._let_back = CONFIRMATIONS, None
            return
        self._narrow(parts, why, proven)

    def _narrow(self, parts: list[list[str]], why: str, proven: bool) -> None:
        """Cut each lead down to its members in a part that has breached, and name a last one."""
        leads, narrowed = self._leads, []
        for part in map(frozenset, parts):
            self._evidence.append(Evidence(part, why))
            if not part.isdisjoint(self._found):
                continue
            if known := sorted(part.intersection(self.remembered)):
                for name in known:
                    self._find(name, proven)
            elif len(self.parts) > 1 or all(map(part.isdisjoint, leads)):
                own = next((part & lead for lead in leads if part & lead), part)
                narrowed.append(own)
        untouched = [lead for lead in leads if all(map(lead.isdisjoint, narrowed))]
        self._leads = [lead for lead in narrowed + untouched if lead.isdisjoint(self._found)]
        for lead in [lead for lead in self._leads if len(lead) == 1]:
            self._find(min(lead), proven)
            self._leads.remove(lead)

    def _find(self, name: str, proven: bool) -> None:
        """Note a culprit. Without proof it is let back in once, as several attempts have failed."""
        self._found[name], self._confirmed[name] = proven, CONFIRMATIONS - 1

    def enlarge(self, name: str) -> bool:
        """Give an agent that declined its part a larger one, or return False if it had them all."""
        if len(self.parts) < 2:
            return False
        size = next(len(part) for part in self.parts if name in part)
        half = max(sum(map(len, self.parts)) // 2, SMALLEST_PART)
        self._least[name] = min(GROWTH * size, half) if size < half else 2 * half + 1
        return True

    def accepts(self, spare: int) -> bool:
        """Say whether a sound attempt may be settled, or someone is first to be let back in.

        That takes an attempt, and clearing afterwards another.
        """
        if self.attempts:
            self.attempts += 1
        if name := self._let_back:
            self._evidence = [each for each in self._evidence if name not in each.part]
            self._leads = [lead for lead in self._leads if name not in lead or self.out]
            self._found.pop(name, None)
        doubtful = (
            name
            for name in self.named
            if not self._found.get(name) and self._confirmed[name] < CONFIRMATIONS
        )
        self._let_back = next(doubtful, None) if spare >= 2 else None
        return self._let_back is None
