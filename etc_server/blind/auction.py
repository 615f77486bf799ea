"""A blind auction: attempt after attempt, until one is sound."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from dadp_io.notes import Note
from etc_server.auction import OVER_LIMIT, Conclusion, Occasion, Settled
from etc_server.blind.attempt import Attempt, Requests, Script
from etc_server.blind.checks import IMPOSSIBLE, Breach
from etc_server.blind.groups import Groups
from etc_server.blind.objections import TOO_MANY_ATTEMPTS, Objections
from etc_server.blind.search import Search
from etc_server.blind.tolerances import CAREFUL, FULL, STANDARD, Residuals, Settings
from protocol.blind import messages as b
from protocol.codec import WireError, encode
from protocol.messages import Message
from protocol.results import UNSOLVABLE, MarketResult
from protocol.terms import CARRIERS, Carrier, Rules

logger = logging.getLogger(__name__)

MAX_ROUNDS = 600
MOST_FAILURES = 24
"""Of attempts at one auction. Two culprits in a group of five can take 18."""
MOST_RESTARTS = 200
"""Attempts at one auction that a checked ETC passes over, as it may have used their numbers."""


class Failure(Exception):
    """Nothing can be settled, and nobody is to blame."""


class BlindAuction:
    """An `etc_server.auction.Auction` for `blind`."""

    def __init__(self, occasion: Occasion, rules: Rules) -> None:
        self.occasion, self.rules = occasion, rules
        self.entrants = {name: each for name, each in occasion.entrants.items() if each.carriers}
        self.round = 0
        self.waiting: dict[str, bytes] = {}
        self.dropped: dict[str, str] = {}
        self.notices: list[Message] = []
        self.attempt: Attempt | None = None
        self.iterations: dict[int, list[Residuals]] = {}
        """By attempt."""
        self._script: Script | None = None
        self._request: type = b.Call
        self._answers: dict[str, b.Answer] = {}
        self._objections = Objections(occasion.entrants)
        self._searches = defaultdict[str, Search](lambda: Search(occasion.suspects))
        """By group."""
        self._settings = STANDARD
        self._cleared_with: Settings | None = None
        """Those with which the market has cleared, and only a solve that refines it failed."""
        self._is_proven = False
        """Whether a breach has proven that some agent is faulty."""
        self._failures = self._last_round = 0
        self._line_ups: set[frozenset[str]] = set()
        self._used: Counter[str] = Counter()
        """Of the attempts that each agent takes part in."""

    @property
    def bidders(self) -> Collection[str]:
        """Return the agents who are still in it."""
        return self.entrants.keys()

    @property
    def progress(self) -> float:
        """Return how far the gap has fallen on a log scale, from 0 to 1."""
        gaps = [max(each.gap, FULL.gap) for each in self.attempt.iterations] if self.attempt else []
        way = math.log(max(gaps, default=FULL.gap) / FULL.gap)
        return 1 - math.log(min(gaps) / FULL.gap) / way if 0 < way < math.inf else 0.0

    def drop(self, names: Iterable[str], why: str) -> None:
        """Give up the attempt under way, so that the next is without these agents."""
        for name in names:
            self.dropped[name] = why
            del self.entrants[name]
        self._script, self.waiting, self._answers = None, {}, {}

    def take(self, name: str, answer: Message, raw: bytes) -> None:
        """Accept an answer to an open request, or raise WireError."""
        current = self.occasion.run, name, self.occasion.periods[0], self.round
        is_open = name in self.waiting and answer[:4] == current
        if not (is_open and isinstance(answer, b.Answer) and self.attempt):
            raise WireError("replayed", "this answers no open request")
        self.attempt.check(self._request, self.waiting[name], answer, raw)
        del self.waiting[name]
        self._answers[name] = answer

    def advance(self) -> Conclusion | None:
        """Make the next requests, in a new attempt if need be, or end the auction."""
        try:
            with np.errstate(all="ignore"):  # noise may overflow, and then fails its check
                while True:
                    if self._script is None and not self._begin():
                        return self._concluded(Conclusion([[] for _ in self._periods], {}, {}, {}))
                    if requests := self._go_on():
                        break
                    if self._script and self.attempt and self._accepts(self.attempt):
                        return self._settled(self.attempt)
                    self._script = None
        except Failure as failure:
            return self._failed(str(failure))
        self._ask(*requests)
        return None

    def _ask(self, kind: type, requests: Requests) -> None:
        """Open the next round with a request of this kind to each agent."""
        self.round += 1
        self._request, self._answers = kind, {}
        asked = {
            name: kind(self.occasion.run, name, self._periods[0], self.round, *fields)
            for name, fields in requests.items()
        }
        for name, request in asked.items():
            self.waiting[name] = encode(request, ("etc", self.entrants[name].card.role))
        if self.attempt:
            self.attempt.transcribe(asked)

    @property
    def _periods(self) -> range:
        return self.occasion.periods

    def _begin(self) -> bool:
        """Line up the next attempt. False if nobody is left."""
        if self.attempt:
            self.attempt.logged.end_solve()
        members = defaultdict(list)
        for name in sorted(self.entrants):
            members[self.rules.group_of(self.entrants[name].node)].append(name)
        self._searches = defaultdict(
            self._searches.default_factory, {group: self._searches[group] for group in members}
        )
        for group, search in self._searches.items():
            spare = self._spare(members[group])
            search.line_up(members[group], spare <= 1 or self._failures >= MOST_FAILURES)
        groups = Groups({name: s.parts for name, s in self._searches.items() if s.parts})
        if not groups.parts:
            if self.entrants or TOO_MANY_ATTEMPTS in self.dropped.values():
                raise Failure(f"{len(self.iterations)} attempts found no set of agents that clears")
            return False
        for part in map(frozenset, groups.parts):
            is_new = part not in self._line_ups
            self._used.update(name for name in part if is_new or self.entrants[name].version < 3)
            self._line_ups.add(part)
        number, settings = len(self.iterations) + 1, self._settings
        self.attempt = Attempt(number, self.occasion, self.entrants, groups, self.rules, settings)
        self.iterations[self.attempt.number] = []
        self._script, self._answers = self.attempt.script(), {}
        self._last_round = self.round + (self.rules.max_rounds or MAX_ROUNDS)
        return True

    def _spare(self, names: Iterable[str]) -> int:
        """Return how many more attempts all of these agents will take part in."""
        left = (
            (b.MOST_ATTEMPTS if self.entrants[name].version < 3 else b.MOST_LINE_UPS)
            - self._used[name]
            for name in names
        )
        return min(left, default=0)

    def _go_on(self) -> tuple[type, Requests] | None:
        """Return the attempt's next requests, or None at its end.

        Its script is then dropped, unless the attempt was sound.
        """
        attempt, script = self.attempt, self._script
        if not (attempt and script):
            return None
        try:
            if declines := [a for a in self._answers.values() if isinstance(a, b.Decline)]:
                self._hear(attempt, declines)
            elif self.round < self._last_round:
                return script.send(self._answers or None)  # type: ignore[arg-type]
            elif (self.rules.max_rounds or MAX_ROUNDS) < MAX_ROUNDS:
                # Honest agents may need more than that, so it points at nobody.
                raise Failure(f"no equilibrium after {self.round} rounds")
            else:
                raise ArithmeticError("it has run out of rounds")
        except StopIteration:
            return None
        except Breach as breach:
            self._follow_up(attempt, breach)
        except ArithmeticError as error:
            self._remedy(attempt, str(error), attempt.stalls.suspicion())
        finally:
            self.iterations[attempt.number] = attempt.iterations
        self._script = None
        return None

    def _follow_up(self, attempt: Attempt, breach: Breach) -> None:
        """Search for the culprit of a proven breach, and try other settings for any other."""
        # An absurd figure costs honest agents their digits too, and they then seem to breach.
        absurdity = attempt.stalls.absurdity()
        if absurdity and absurdity.parts != breach.parts:
            self._remedy(attempt, "some figures are out of all proportion", absurdity)
        elif not breach.proven:
            self._remedy(attempt, "some figures left the range of the masked sums", breach)
        else:
            self._search(attempt, breach)

    def _hear(self, attempt: Attempt, declines: list[b.Decline]) -> None:
        """Go on without those who decline, unless the method or a fault elsewhere explains it."""
        groups = attempt.groups
        repeated = [each for each in declines if each.objection == "repeated"]
        if len(repeated) > len(groups.of) / 2 and attempt.number <= MOST_RESTARTS:
            # The ETC has been restarted, and its agents still know the attempts before that.
            declines = [each for each in declines if each.objection != "repeated"]
        self._raise_if_numerical(attempt, declines)

        def search_of(name: str) -> Search:
            return self._searches[groups.names[groups.of[name]]]

        standing = []
        for each in declines:
            gets_a_larger_part = each.objection == "group" and search_of(each.name).enlarge(
                each.name
            )
            if not gets_a_larger_part:
                standing.append(each)
        too_few = {each.name for each in standing if each.objection == "group"}
        for name, why in self._objections.hear(standing, groups.parts).items():
            if name in too_few and search_of(name).attempts:
                if self._is_proven:
                    why += ", in a search for one member who sends wrong figures"
                else:
                    why = f"{UNSOLVABLE}, and without one of its members {why}"
            self.drop([name], why)

    def _raise_if_numerical(self, attempt: Attempt, declines: list[b.Decline]) -> None:
        """Raise Breach or ArithmeticError if the figures explain why agents decline."""
        groups = attempt.groups
        upset = {each.name for each in declines if each.objection in ("range", "unsound")}
        if not upset:
            return
        if self._request is b.Begin and any(each.objection == "unsound" for each in declines):
            # Its carrier is missing from its part's survey, unless it says what is not so.
            raise Breach([k for k, p in enumerate(groups.parts) if upset & set(p)], IMPOSSIBLE)
        are_many = len(upset) > max(len(groups.of) / 2, 1)
        if self._settings is STANDARD or are_many or attempt.stalls.absurdity():
            raise ArithmeticError("agents found its figures out of range, or its end unsound")

    def _remedy(self, attempt: Attempt, cause: str, suspicion: Breach | None) -> None:
        """Choose the next attempt after a failure that proves no agent to be at fault.

        Everyone stays in for one with careful settings, and if need be for one that takes the first
        solve as it is. Only after that is a suspicion followed.
        """
        if attempt.solves and attempt.solves.has_cleared:
            self._cleared_with = self._settings
        if self._settings is STANDARD:
            self._settings = CAREFUL
        elif self._settings is CAREFUL and self._cleared_with:
            self._settings = self._cleared_with._replace(refines=False)
        elif suspicion:
            self._search(attempt, suspicion)
            return
        else:
            raise Failure(f"no equilibrium after {self.round} rounds")
        text = "period %d: in attempt %d, %s. Everyone stays in for a more careful one"
        logger.info(text, self._periods[0], attempt.number, cause)

    def _search(self, attempt: Attempt, breach: Breach) -> None:
        """Tell each group's search which of its parts have breached."""
        self._failures += 1
        if self._failures > MOST_FAILURES:
            raise Failure(f"{len(self.iterations)} attempts found no set of agents that clears")
        self._is_proven |= breach.proven
        groups, breached = attempt.groups, defaultdict(list)
        for part in breach.parts:
            breached[groups.names[groups.of_part[part]]].append(groups.parts[part])
        for group, parts in breached.items():
            search = self._searches[group]
            search.breach(parts, breach.why, breach.proven, self._spare_of(search))
        if breach.proven:
            what = f"failed because of one agent: {breach.why}"
        else:
            what = "could not be solved, and a search looks for an agent without which it can"
        suspects = sum(search.suspects for search in self._searches.values())
        text = "period %d: attempt %d %s. Suspects left: %d"
        logger.warning(text, self._periods[0], attempt.number, what, suspects)

    def _spare_of(self, search: Search) -> int:
        return self._spare([*search.out, *(name for part in search.parts for name in part)])

    def _accepts(self, attempt: Attempt) -> bool:
        """Say whether a sound attempt may be settled, and drop those over their limits."""
        if over := attempt.over_limit():
            self.drop(over, OVER_LIMIT)
            return False
        verdicts = [search.accepts(self._spare_of(search)) for search in self._searches.values()]
        return all(verdicts)

    def _settled(self, attempt: Attempt) -> Conclusion:
        conclusion = attempt.conclusion(self.round)
        out = {name: why for s in self._searches.values() for name, why in s.out.items()}
        self.dropped |= out
        if note := self._detour(attempt.number):
            for each in (each for period in conclusion.markets for each in period):
                each.result.notes.append(note)
        named = {name for search in self._searches.values() for name in search.named}
        suspects = self.occasion.suspects.difference(attempt.groups.of) | named
        changed = suspects != self.occasion.suspects
        return self._concluded(conclusion._replace(suspects=suspects if changed else None))

    def _detour(self, attempts: int) -> Note | None:
        """Return a note of why it took more than one attempt, if a search or the method did."""
        took = f"it took {attempts} attempts"
        if self._is_proven:
            return Note("search", f"{took}, with a search for a faulty agent")
        if self._failures:
            return Note("search", f"{took}, with a search for a set of agents that can be solved")
        if self._settings is not STANDARD:
            return Note("careful", f"{took}, the last with more careful numerical settings")
        return None

    def _failed(self, why: str) -> Conclusion:
        def market(carrier: Carrier) -> Settled:
            notes = [f"{why}, so nothing is settled"]
            return Settled(MarketResult(carrier, "not_converged", notes=notes), [])

        carriers = self.attempt.carriers if self.attempt and self.attempt.carriers else CARRIERS
        markets = [list(map(market, carriers)) for _ in self._periods]
        return self._concluded(Conclusion(markets, {}, {}, {}))

    def _concluded(self, conclusion: Conclusion) -> Conclusion:
        if self.attempt:
            self.attempt.logged.end_solve()
        self.waiting = {}
        rows = [
            (self._periods[0], attempt, number, *iteration[:3])
            for attempt, iterations in self.iterations.items()
            for number, iteration in enumerate(iterations)
        ]
        return conclusion._replace(trace={"iterations": rows})
