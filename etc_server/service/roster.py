"""The allow-list: each admitted key, tied to one name and one role."""

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.host.files import locked, replacing
from etc_server.membership import Admission as Admission
from etc_server.membership import admissions
from protocol.keys import ROSTER_FORMAT, Card, read_roster
from protocol.settings.lines import nodes_of, read_node
from protocol.terms import MAX_AGENTS, MAX_QUANTITY, Rules

logger = logging.getLogger(__name__)

ROSTER_FILE = "roster.json"


def load_admissions(path: Path, rules: Rules | None = None) -> list[Admission]:
    """With rules that have lines, every agent needs a node."""
    found, faults, ends = [], list[str](), set(nodes_of(rules.all_lines if rules else ()))
    for card, entry in read_roster(path):
        fields = Fields(entry, f"{path}, {card.name}", faults)
        limit = fields.number("max_quantity", None, 0, MAX_QUANTITY)
        found.append(Admission(card, read_node(fields, "node"), limit))
        if rules and rules.all_lines and "node" not in fields:
            fields.fault(None, "it has no node, though the market has lines. Admit it with --node.")
        elif ends and found[-1].node not in ends:
            logger.warning("%s: no line reaches %s's node, %s", path, card.name, found[-1].node)
    Fields({}, str(path), faults).check()
    _checked([each.card for each in found], path)
    return found


def load_roster(path: Path) -> list[Card]:
    return [each.card for each in load_admissions(path)]


def save_roster(path: Path, roster: Iterable[Card | Admission]) -> None:
    admitted = admissions(roster)
    _checked([each.card for each in admitted], path)
    entries = [each.card.to_json() | each.conditions() for each in admitted]
    # Release 0.1 would pass over a node or a limit, so such a roster must not open there.
    version = ROSTER_FORMAT if any(each.conditions() for each in admitted) else 1
    with replacing(path, durable=True) as file:
        json.dump({"format": version, "agents": entries}, file, indent=1)


@contextmanager
def editing_roster(path: Path) -> Iterator[list[Admission]]:
    """The roster as a list to change, locked against another `admit` or `revoke`."""
    with locked(path):
        admitted = load_admissions(path)
        yield admitted
        save_roster(path, admitted)


def _checked(cards: list[Card], path: Path) -> None:
    if len(cards) > MAX_AGENTS:
        raise InputError(f"{path}: the limit is {MAX_AGENTS:,} agents. Revoke some.")
    holders: dict[object, str] = {}
    for card in cards:
        if card.role == "etc":
            raise InputError(f"{path}: an ETC's card cannot be admitted. Use an agent's card.")
        for mark in (card.name, card.transport_key, card.signing_key):
            if mark in holders:
                what = "name" if mark == card.name else "key"
                raise InputError(
                    f"{path}: {card.name} has the {what} of {holders[mark]}, who is already "
                    f"admitted. Revoke {holders[mark]} first, or ask for another card."
                )
            holders[mark] = card.name
