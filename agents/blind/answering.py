"""Answering a blind auction's requests, each once, however often and late they come."""

import logging
from collections.abc import Callable

from agents.blind.attempt import Attempt, Declined
from agents.blind.peers import Party
from agents.blind.plan import Plan
from dadp_io.errors import InputError
from protocol.blind import messages as b
from protocol.blind.keystream import KEY
from protocol.codec import WireError, digest, encode
from protocol.flow import Route
from protocol.terms import MAX_HORIZON

logger = logging.getLogger(__name__)


class Answering:
    """An agent's attempts at the auction of one period."""

    def __init__(self, period: int, route: Route, entropy: Callable[[int], bytes]) -> None:
        self.period, self.route, self.entropy = period, route, entropy
        self.attempt: Attempt | None = None
        self._line_ups: set[tuple[int, frozenset[str]]] = set()
        self._last: tuple[bytes, int, bytes, bytes] = b"", 0, b"", b""
        """The run and round of the last request, its digest, and the answer."""

    def answer(self, request: b.Request, raw: bytes, party: Party) -> bytes | None:
        """Return the frame that answers a request, or None for one that is outdated.

        A repeated request gets the same bytes. Masks are never used on a second vector.
        """
        run, round_, asked, answered = self._last
        if request.run == run and request.round <= round_:
            return answered if digest(raw) == asked else None
        if request.run != run and self.attempt and not isinstance(request, b.AnyCall):
            return encode(b.Decline(*request[:4], "lost"), self.route)
        answer: b.Answer
        try:
            if isinstance(request, b.AnyCall):
                answer = self._begin(request, party)
            elif self.attempt and request.round == round_ + 1:
                if isinstance(request, b.Group):
                    self._count(request)
                answer = self.attempt.answer(request, raw)
            else:
                raise Declined("lost", "it has no state for this attempt, so another begins.")
        except InputError as error:  # in its roster, its pins or a custom curve
            # Of the objections that an older ETC knows, only `keys` costs this agent alone.
            answer = self._decline(
                request, Declined("fault" if party.charter else "keys", str(error))
            )
        except Declined as declined:
            answer = self._decline(request, declined)
        keys = party.keys if isinstance(answer, b.Consent) else None
        self._last = request.run, request.round, digest(raw), encode(answer, self.route, keys)
        return self._last[-1]

    def plan_for(self, award: b.AnySchedule) -> Plan | None:
        """Return what it last consented to, if that was in this award's auction."""
        return self.attempt.plan if self.attempt and award.first == self.period else None

    def went_on(self, award: b.AnySchedule) -> bool:
        """Say whether the ETC asked for more after the round that it has made this award of."""
        run, round_, _, _ = self._last
        return (
            award.first == self.period and bool(run) and (run, round_) != (award.run, award.round)
        )

    def _begin(self, call: b.AnyCall, party: Party) -> b.Key:
        if not 0 <= call.last - call.period < MAX_HORIZON:
            raise WireError("invalid", "its auction has too many periods, or none")
        if isinstance(call, b.CheckedCall) != (party.attendance is not None):
            raise WireError("forbidden", "its call does not fit the market's `operator`")
        if isinstance(call, b.CheckedCall) and party.attendance:
            if call.terms != party.terms_digest:
                raise Declined(
                    "unequal",
                    "the auction is held on other terms, or another tariff, than it was told. The "
                    "ETC may be singling it out. Tell the operator and your neighbours.",
                )
            if party.attendance.has_used(call):
                text = f"the ETC called attempt {call.attempt} again, as it does after a restart."
                raise Declined("repeated", text)
        self.attempt = Attempt(call, party, self.entropy(KEY))
        return self.attempt.offer_key()

    def _count(self, group: b.Group) -> None:
        """A restart with the same members shows the ETC nothing new. On a ring, whose order
        changes with each attempt, it can tell one group from another only by its size."""
        whole = len(group.neighbours) == group.size - 1
        line_up = group.size, frozenset(each.name for each in group.neighbours if whole)
        if line_up not in self._line_ups and len(self._line_ups) >= b.MOST_LINE_UPS:
            raise Declined("attempts", f"it has been summed in {b.MOST_LINE_UPS} different groups.")
        self._line_ups.add(line_up)

    def _decline(self, request: b.Request, declined: Declined) -> b.Decline:
        self.attempt = None
        level = logging.INFO if declined.objection == "lost" else logging.WARNING
        logger.log(
            level,
            "%s: declined period %d: %s",
            request.name,
            request.period,
            declined,
            extra={"code": "declined"},
        )
        return b.Decline(*request[:4], declined.objection, declined.neighbour)
