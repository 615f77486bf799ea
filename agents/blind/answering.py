"""Answering a blind auction's requests, each once, however often and late they come."""

import logging
from collections.abc import Callable

from agents.blind.attempt import Attempt, Declined
from agents.blind.peers import Party
from protocol.blind import messages as b
from protocol.blind.keystream import KEY
from protocol.codec import WireError, digest, encode
from protocol.errors import InputError
from protocol.flow import Route
from protocol.terms import MAX_HORIZON

logger = logging.getLogger(__name__)


class Answering:
    """An agent's attempts at the auction of one period."""

    def __init__(self, period: int, route: Route, entropy: Callable[[int], bytes]) -> None:
        self.period, self.route, self.entropy = period, route, entropy
        self.attempt: Attempt | None = None
        self.attempts = 0
        self._last: tuple[bytes, int, bytes, bytes] = b"", 0, b"", b""
        """The run and round of the last request, its digest, and the answer."""

    def answer(self, request: b.Request, raw: bytes, party: Party) -> bytes | None:
        """A repeated request gets the same bytes. Masks are never used on a second vector."""
        run, round_, asked, answered = self._last
        if request.run == run and request.round <= round_:
            return answered if digest(raw) == asked else None
        if request.run != run and self.attempt and not isinstance(request, b.Call):
            return encode(b.Decline(*request[:4], "lost"), self.route)
        answer: b.Answer
        try:
            if isinstance(request, b.Call):
                answer = self._begin(request, party)
            elif self.attempt and request.round == round_ + 1:
                answer = self.attempt.answer(request, raw)
            else:
                raise Declined("lost", "it has no state for this attempt, so another begins.")
        except InputError as error:  # a roster or a list of pins that cannot be read
            answer = self._decline(request, Declined("keys", str(error)))
        except Declined as declined:
            answer = self._decline(request, declined)
        keys = party.keys if isinstance(answer, b.Consent) else None
        self._last = request.run, request.round, digest(raw), encode(answer, self.route, keys)
        return self._last[-1]

    def _begin(self, call: b.Call, party: Party) -> b.Key:
        if self.attempts >= b.MOST_ATTEMPTS:
            raise Declined("attempts", f"it has been through {self.attempts} attempts at it.")
        if not 0 <= call.last - call.period < MAX_HORIZON:
            raise WireError("invalid", "its auction has too many periods, or none")
        self.attempts += 1
        self.attempt = Attempt(call, party, self.entropy(KEY))
        return self.attempt.offer_key()

    def _decline(self, request: b.Request, declined: Declined) -> b.Decline:
        self.attempt = None
        level = logging.INFO if declined.objection == "lost" else logging.WARNING
        logger.log(level, "%s: declined period %d: %s", request.name, request.period, declined)
        return b.Decline(*request[:4], declined.objection, declined.neighbour)
