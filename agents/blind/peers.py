"""Whom an agent will be summed with: how many at least, and whose cards it believes."""

import json
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from agents.blind.attendance import Attendance
from agents.devices.portfolio import Portfolio
from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from dadp_io.host.stamps import Stamp, stamp
from protocol.keys import Card, Keys, read_roster
from protocol.messages import Charter, Terms

FORMAT = 1
PINS_FILE = "peers.json"
SMALLEST_GROUP = 3
"""By default. In a group of two, each can take its own part from the sum."""


@lru_cache(8)
def _cards(roster: Path, as_of: Stamp) -> frozenset[Card]:
    return frozenset(card for card, _ in read_roster(roster))


def cards_on(roster: Path) -> frozenset[Card]:
    """Return a roster's cards. Agents in one process share them, until the file changes."""
    return _cards(roster.resolve(), stamp(roster))


class Peers:
    """It believes a roster if it has one, and otherwise the first card that it saw for a name."""

    def __init__(
        self, group: int = 1, pins: Path | None = None, roster: Path | None = None
    ) -> None:
        self.group, self.pins, self.roster = group, pins, roster
        self._pinned: dict[str, str] = {}

    def objection(self, cards: list[Card]) -> tuple[str, str] | None:
        """Whose card is not believed, and why. If all are, they are pinned."""
        if self.roster:
            listed = cards_on(self.roster)
            if (card := next((card for card in cards if card not in listed), None)) is None:
                return None
            return card.name, (
                f"the ETC gave it a card for {card.name} that is not in {self.roster}. If that "
                "agent is new, put the current roster there, from a source that you trust. "
                "It holds without a restart."
            )
        if self.pins:  # read each time, so that a mended file holds without a restart
            stored = read_json(self.pins, "a list of pins", FORMAT) if self.pins.exists() else {}
            self._pinned = stored.get("fingerprints", {})
            if not isinstance(self._pinned, dict):
                raise InputError(f"{self.pins}: `fingerprints` must map names to text. Mend it.")
        seen = {card.name: card.fingerprint for card in cards}
        for name, fingerprint in seen.items():
            if self._pinned.get(name, fingerprint) != fingerprint:
                return name, (
                    f"the ETC gave it another card for {name} than before ({fingerprint}). If "
                    f"{name} confirms a new key, remove that name from {self.pins or PINS_FILE}."
                )
        if not seen.keys() <= self._pinned.keys():
            self._pinned |= seen
            if self.pins:
                with replacing(self.pins) as file:
                    json.dump({"format": FORMAT, "fingerprints": self._pinned}, file, indent=1)
        return None


class Party(NamedTuple):
    """What an agent brings to a blind auction."""

    keys: Keys
    peers: Peers
    terms: Terms
    charter: Charter | None
    """None with an ETC of release 0.2."""
    portfolio: Callable[[range], Portfolio]
    attendance: Attendance | None = None
    terms_digest: bytes | None = None
    """Both are None unless the operator is checked."""
