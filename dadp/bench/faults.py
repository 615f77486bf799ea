"""Faults of one agent in a blind auction, for the soak and the tests.

    python -m dadp.bench.faults NAME=FAULT,... agent FOLDER...

runs `dadp` with those agents faulty.
"""

import random
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from agents.blind.attempt import Attempt
from agents.blind.interior import Fields
from protocol.blind import messages as b
from protocol.blind.sums import vote

Answer = b.Masked | b.Endorsement | b.Consent
Fault = Callable[[Attempt, b.Request, Callable[[], Answer]], Answer]
"""It is given the honest way to answer a request, and returns what is sent."""

EARLY = 6
"""Requests of an attempt that a fault in one figure lets pass."""


def noise(attempt: Attempt, request: b.Request, honest: Callable[[], Answer]) -> Answer:
    """Send random bytes in place of each masked vector."""
    answer = honest()
    if not isinstance(answer, b.Masked):
        return answer
    return answer._replace(
        vector=b.Blob(random.Random(request.round).randbytes(len(answer.vector)))
    )


def in_field(name: str, change: Callable[[Any], Any], once: bool = False) -> Fault:
    """Return a fault that changes one field of the answers before they are masked.

    With `once`, it changes only the first such figure after the early requests of each attempt.
    """

    def fault(attempt: Attempt, request: b.Request, honest: Callable[[], Answer]) -> Answer:
        def fields(request: b.Request) -> Fields:
            found = type(attempt)._fields(attempt, request)
            is_early = request.round - attempt.call.round < EARLY
            if name in found and not (once and (is_early or vars(attempt).get("jumped"))):
                found[name], vars(attempt)["jumped"] = change(found[name]), True
            return found

        vars(attempt)["_fields"] = fields
        return honest()

    return fault


def false_consent(attempt: Attempt, request: b.Request, honest: Callable[[], Answer]) -> Answer:
    """Consent to twice the agreed supplies, with a vector of zeros."""
    answer = honest()
    if not isinstance(answer, b.Consent):
        return answer
    doubled = [2 * supply if supply else supply for supply in answer.supplies]
    return answer._replace(supplies=doubled, vector=b.Blob(bytes(len(answer.vector))))


def out_of_range(attempt: Attempt, request: b.Request, honest: Callable[[], Answer]) -> Answer:
    """Answer with an infinite supply, which fixed-point numbers cannot hold."""
    return in_field("supply", lambda supply: supply + np.inf)(attempt, request, honest)


def at_times(fault: Fault, when: Callable[[b.AnyCall], bool]) -> Fault:
    """Return a fault that strikes only in the attempts whose call satisfies `when`."""

    def sometimes(attempt: Attempt, request: b.Request, honest: Callable[[], Answer]) -> Answer:
        return fault(attempt, request, honest) if when(attempt.call) else honest()

    return sometimes


FAULTS: dict[str, Fault] = {
    "noise": noise,
    "jump": in_field("supply", lambda supply: supply + 1e3, once=True),
    "bias": in_field("shift", lambda shift: shift + 0.125),
    "stall": in_field("votes", lambda votes: vote(1e-6)),
    "consent": false_consent,
    "range": out_of_range,
    "fickle": at_times(noise, lambda call: random.Random(str(call[2:5])).random() < 0.5),
}


def faulty(faults: Mapping[str, Fault]) -> Callable[[Attempt, b.Request, bytes], Answer]:
    """Return a replacement for `Attempt.answer` that gives these agents these faults."""
    sound = Attempt.answer

    def answer(attempt: Attempt, request: b.Request, raw: bytes) -> Answer:
        if (fault := faults.get(request.name)) is None:
            return sound(attempt, request, raw)
        return fault(attempt, request, lambda: sound(attempt, request, raw))

    return answer


if __name__ == "__main__":
    from dadp.cli import main

    if "=" not in "".join(sys.argv[1:2]):
        sys.exit(f"{__doc__}\nThe faults are: {', '.join(FAULTS)}.")
    named = dict(each.split("=") for each in sys.argv[1].split(","))
    Attempt.answer = faulty({name: FAULTS[fault] for name, fault in named.items()})  # type: ignore[method-assign,assignment]
    sys.exit(main(sys.argv[2:]))
