"""Whom an agent will be summed with: how many at least, and whose cards it believes."""

import json
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from agents.blind.attendance import Attendance, Company
from agents.devices.portfolio import Portfolio
from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from dadp_io.host.stamps import Stamp, stamp
from protocol.keys import ROSTER_FORMAT, Card, Keys, read_roster
from protocol.messages import Charter, Terms

FORMAT = 1
PINS_FILE = "peers.json"
SMALLEST_GROUP = 3
"""By default. In a group of two, each can take its own part from the sum."""


class Roster(NamedTuple):
    """The cards on an agent's copy of the roster, and how many are at each node."""

    nodes: dict[Card, str]
    """Each card's, which is empty in a market without lines."""
    counts: Counter[str]


@lru_cache(8)
def _read(roster: Path, as_of: Stamp) -> Roster:
    nodes = {card: str(entry.get("node") or "") for card, entry in read_roster(roster)}
    return Roster(nodes, Counter(nodes.values()))


def cards_on(roster: Path) -> Roster:
    """Return a roster's cards. Agents in one process share them, until the file changes."""
    return _read(roster.resolve(), stamp(roster))


def put_on_roster(path: Path, card: Card) -> str | None:
    """Add a card to an agent's copy of the roster. Returns the fingerprint that its name had."""
    entries = {each.name: entry for each, entry in read_roster(path)}
    earlier: str | None = entries.get(card.name, {}).get("fingerprint")
    entries[card.name] = entries.get(card.name, {}) | card.to_json()
    whole = read_json(path, "a roster", ROSTER_FORMAT) | {"agents": [*entries.values()]}
    with replacing(path, durable=True) as file:
        json.dump(whole, file, indent=1)
    return earlier


def put_pin(path: Path, card: Card) -> str | None:
    """Pin a card. Returns the fingerprint that its name had."""
    pins = _read_pins(path)
    _write_pins(path, pins | {card.name: card.fingerprint})
    return pins.get(card.name)


def _read_pins(path: Path) -> dict[str, str]:
    stored = read_json(path, "a list of pins", FORMAT) if path.exists() else {}
    if not isinstance(pins := stored.get("fingerprints", {}), dict):
        raise InputError(f"{path}: `fingerprints` must map names to text. Restore the file.")
    return pins


def _write_pins(path: Path, pins: dict[str, str]) -> None:
    with replacing(path) as file:
        json.dump({"format": FORMAT, "fingerprints": pins}, file, indent=1)


class Peers:
    """It believes a roster if it has one, and otherwise the first card that it saw for a name."""

    def __init__(
        self, group: int = 1, pins: Path | None = None, roster: Path | None = None
    ) -> None:
        self.group, self.pins, self.roster = group, pins, roster
        self._pinned: dict[str, str] = {}

    def company(self, own: Card) -> Company | None:
        """Return what its roster says of its group, if it has one."""
        if self.roster is None:
            return None
        nodes, counts = cards_on(self.roster)
        return Company(len(nodes), counts[nodes.get(own, "")])

    def objection(self, cards: list[Card]) -> tuple[str, str] | None:
        """Return whose card it rejects and why, or else None, and pin the cards."""
        if self.roster:
            listed = cards_on(self.roster).nodes
            card = next((card for card in cards if card not in listed), None)
            if card is None:
                return None
            return card.name, (
                f"the ETC gave it a card for {card.name} that is not in {self.roster} "
                f"({card.fingerprint}). If {card.name} confirms that it is new, or has a new key, "
                "run `dadp trust FOLDER CARD` with its card. That holds without a restart."
            )
        if self.pins:  # read each time, so that a mended file holds without a restart
            self._pinned = _read_pins(self.pins)
        seen = {card.name: card.fingerprint for card in cards}
        for name, fingerprint in seen.items():
            if self._pinned.get(name, fingerprint) != fingerprint:
                return name, (
                    f"the ETC gave it another card for {name} than before ({fingerprint}). If "
                    f"{name} confirms a new key, run `dadp trust FOLDER CARD` with its card."
                )
        if not seen.keys() <= self._pinned.keys():
            self._pinned |= seen
            if self.pins:
                _write_pins(self.pins, self._pinned)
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
