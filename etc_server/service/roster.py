"""The allow-list: each admitted key, tied to one name and one role."""

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.host.files import locked, read_json, replacing
from etc_server.membership import Admission as Admission
from etc_server.membership import admissions
from protocol.keys import ROSTER_FORMAT, Card, read_roster
from protocol.settings.lines import nodes_of, read_node
from protocol.status import warn
from protocol.terms import MAX_AGENTS, MAX_QUANTITY, Rules

logger = logging.getLogger(__name__)

ROSTER_FILE = "roster.json"


def load_admissions(path: Path, rules: Rules | None = None) -> list[Admission]:
    """Read and check a roster. With rules that have lines, every agent needs a node."""
    found, faults, ends = [], list[str](), set(nodes_of(rules.all_lines if rules else ()))
    for card, entry in read_roster(path):
        fields = Fields(entry, f"{path}, {card.name}", faults)
        limit = fields.number("max_quantity", None, 0, MAX_QUANTITY)
        found.append(Admission(card, read_node(fields, "node"), limit))
        if rules and rules.all_lines and "node" not in fields:
            fields.fault(None, "it has no node, though the market has lines. Admit it with --node.")
        elif ends and found[-1].node not in ends:
            text = "%s: no line reaches %s's node, %s"
            warn(logger, "roster", text, path, card.name, found[-1].node)
    Fields({}, str(path), faults).check()
    _check_cards([each.card for each in found], path)
    return found


def load_roster(path: Path) -> list[Card]:
    """Return the cards of the admitted agents."""
    return [each.card for each in load_admissions(path)]


def load_revoked(path: Path) -> list[Card]:
    """Return the cards of former members, who may hand back their awards after a restore."""
    entries = read_json(path, "a roster", ROSTER_FORMAT).get("revoked", [])
    if not isinstance(entries, list):
        raise InputError(f"{path}: `revoked` must be a list of cards. Restore the file.")
    if not entries:
        return []
    return _former([Card.from_json(entry, path) for entry in entries], load_roster(path))


def _former(revoked: Iterable[Card], admitted: Iterable[Card]) -> list[Card]:
    """Return the last revoked card of each name, unless a member has its name or its key."""
    taken = {mark for card in admitted for mark in (card.name, card.transport_key)}
    last = {card.name: card for card in revoked}.values()
    return [card for card in last if not taken & {card.name, card.transport_key}]


def save_roster(
    path: Path, roster: Iterable[Card | Admission], revoked: Iterable[Card] = ()
) -> None:
    """Check and write a roster, in the oldest format that can hold it."""
    admitted = admissions(roster)
    _check_cards([each.card for each in admitted], path)
    entries = [each.card.to_json() | each.conditions() for each in admitted]
    # Release 0.1 would pass over a node or a limit, so such a roster must not open there.
    version = ROSTER_FORMAT if any(each.conditions() for each in admitted) else 1
    former = [card.to_json() for card in _former(revoked, (each.card for each in admitted))]
    more = {"revoked": former} if former else {}
    with replacing(path, durable=True) as file:
        json.dump({"format": version, "agents": entries} | more, file, indent=1)


@contextmanager
def editing_roster(path: Path) -> Iterator[list[Admission]]:
    """Yield the roster as a list to change, locked against another `admit` or `revoke`."""
    with locked(path):
        admitted = load_admissions(path)
        known = [*load_revoked(path), *(each.card for each in admitted)]
        yield admitted
        save_roster(path, admitted, known)


def _check_cards(cards: list[Card], path: Path) -> None:
    if len(cards) > MAX_AGENTS:
        raise InputError(f"{path}: the limit is {MAX_AGENTS:,} agents. Revoke some.")
    holders: dict[object, str] = {}
    for card in cards:
        if card.role == "etc":
            raise InputError(f"{path}: an ETC's card cannot be admitted. Use an agent's card.")
        for mark in (card.name, card.transport_key, card.signing_key):
            if mark == card.name and mark in holders:
                raise InputError(
                    f"{path}: another card with the name {card.name} is already admitted. To "
                    f"replace its key, revoke {card.name} first. A newcomer needs another name."
                )
            if mark in holders:
                raise InputError(
                    f"{path}: {card.name} has the key of {holders[mark]}, who is already "
                    f"admitted. Revoke {holders[mark]} first, or ask for another card."
                )
            holders[mark] = card.name
