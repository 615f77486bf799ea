"""One agent in the place of several, each of which is a plant, a battery or a fixed load."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.devices.names import LONGEST, SIGNS, is_reserved
from dadp.importers.imported import Names, Table, by_period, stated
from dadp_io.arrays import Array
from dadp_io.notes import Note, listing, warning
from protocol.terms import ETC, Role

BY_BUS = "bus"
"""The column by which loads are taken too."""
NO_OWNERS = warning("no-owners", "`owners` merges nothing, as that column names no plant's owner")
_SPELLING = re.compile(r"\d+|[^\W\d_]")
"""A name's numbers and letters. So `E.ON` is like `Eon`, but bus `1-12` is not like `11-2`."""
_ROOM = 20
"""Characters of a device's name that are kept for what tells it from a namesake."""


class Member(NamedTuple):
    """A plant, battery or fixed load that is to be merged into its owner."""

    owner: str
    role: Role
    entry: Table
    """As an agent of its own. If it is an LA, its `power` is a fixed quantity."""


class Part(NamedTuple):
    """Where a member's results are in its owner's readings."""

    device: str | None
    """The name of its plant or battery."""
    share: Array
    """Of its owner's fixed load."""


class Owner(NamedTuple):
    """The one agent that stands for an owner's members at a node."""

    role: Role
    entry: Table
    parts: dict[str, Part]
    """By the members' names."""


def owners_of(members: Sequence[Member], taken: Collection[str], notes: list[str]) -> list[Owner]:
    """Return an agent for each owner and node, under a name that is not `taken`."""
    groups: defaultdict[tuple[str, str | None], list[Member]] = defaultdict(list)
    for member in members:
        groups[member.owner, member.entry.get("node")].append(member)
    nodes, names, found = Counter(owner for owner, _ in groups), Names([ETC, *taken]), []
    for (owner, node), own in groups.items():
        entry = {"name": names.take(f"{owner} at {node}" if nodes[owner] > 1 else owner, "owner")}
        found.append(_merged(entry | ({"node": node} if node else {}), own))
    notes += _spellings(nodes)
    parts = (each for owner in found for each in owner.parts.items())
    renamed = [
        f"{name} as {part.device}" for name, part in parts if part.device not in (None, name)
    ]
    if renamed:
        notes.append(Note("devices-renamed", f"readings and strategies know {listing(renamed)}"))
    return found


def _spellings(owners: Iterable[str]) -> Iterator[Note]:
    """Warn of names that may be one owner's, whose market power would then be split."""
    alike: defaultdict[tuple[str, ...], list[str]] = defaultdict(list)
    for owner in owners:
        alike[tuple(_SPELLING.findall(owner.casefold()))].append(repr(owner))
    if doubtful := [" and ".join(each) for each in alike.values() if len(each) > 1]:
        text = f"these are taken as different owners: {listing(doubtful)}"
        yield warning("owner-spellings", f"{text}. If they are one, spell them alike")


def _merged(entry: Table, members: Sequence[Member]) -> Owner:
    loads = [each.entry["power"] for each in members if each.role == "la"]
    total = sum((_figures(load, "max") for load in loads), np.zeros(1))
    per_unit = np.divide(1.0, total, out=np.zeros_like(total), where=total > 0)
    if loads:
        value = sum(map(_value, loads), np.zeros(1))
        limits = dict.fromkeys(("min", "max"), by_period(total))
        entry["power"] = stated(alpha=value * per_unit) | limits
    names, parts = Names(), {}
    for _, role, own in members:
        device = None
        if table := own.get("battery") or own.get("power" if role == "esp" else "generation"):
            key, kind = ("battery", "battery") if "battery" in own else ("generation", "plant")
            device = names.take(_device_name(own["name"], kind), kind)
            entry.setdefault(key, []).append({"name": device} | table)
        drawn = _figures(own["power"], "max") if role == "la" else 0.0
        parts[own["name"]] = Part(device, drawn * per_unit)
    return Owner("la" if loads else "esp", entry, parts)


def _figures(curve: Table, key: str) -> Array:
    return np.atleast_1d(np.asarray(curve.get(key, 0.0), float))


def _value(load: Table) -> Array:
    """Return what a fixed load counts for in welfare. Mostly that is nothing."""
    alpha, beta, drawn = (_figures(load, key) for key in ("alpha", "beta", "max"))
    return (alpha - beta * drawn) * drawn


def _device_name(name: str, kind: str) -> str:
    """Return the member's name, as far as a device may have it."""
    plain = "".join(letter if letter.isalnum() or letter in SIGNS else "_" for letter in name)
    plain = plain.lstrip(SIGNS)[: LONGEST - _ROOM].strip() or kind
    return f"{plain} ({kind})" if is_reserved(plain, kind) else plain
