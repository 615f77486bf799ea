"""A scenario: the rules and everyone's private data, for demos and studies."""

from dataclasses import dataclass

from agents.participant import Participant
from protocol.terms import Rules


@dataclass(frozen=True)
class Scenario:
    rules: Rules
    participants: tuple[Participant, ...]
    notes: tuple[str, ...] = ()
    """What a user should know about how the file was read."""
