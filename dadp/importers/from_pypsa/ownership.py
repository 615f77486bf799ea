"""The components that share a column and a bus, as one agent.

An owner at several buses is named as in `RWE at north`. Loads at one bus share a shortage in
proportion. A component with an empty cell, or at a node of its own, stays alone.
"""

from collections.abc import Sequence
from typing import Any

from dadp.importers.from_pypsa.draft import Draft, Trace
from dadp.importers.owners import BY_BUS, NO_OWNERS, Member, Owner, owners_of
from dadp.importers.supplies import agent_of
from protocol.terms import ROLES

OWNED = "Generator", "StorageUnit", "Store"


def columns_of(network: Any) -> list[str]:
    """Return the columns that could name owners."""
    found = (str(column) for kind in OWNED for column in network.c[kind].static.columns)
    return list(dict.fromkeys([BY_BUS, *found]))


def owners_by(draft: Draft, column: str, notes: list[str]) -> list[Owner]:
    """Return the owners that a column names. A component at a node of its own has none."""
    agents = {entry["name"]: (role, entry) for role in ROLES for entry in draft.tables[role]}
    members = []
    for trace in draft.traces.values():
        if trace.agent not in agents or not (owner := _owner(trace, column)):
            continue
        role, entry = agents[trace.agent]
        if entry["node"] in draft.buses:
            if role == "la" and trace.plant:
                role, keys = agent_of(trace.plant, draft.hours, draws_fixed=True)
                entry = {"name": entry["name"], "node": entry["node"]} | keys
            members.append(Member(owner, role, entry))
    if not members:
        notes.append(NO_OWNERS)
    return owners_of(members, agents.keys() - {each.entry["name"] for each in members}, notes)


def _owner(trace: Trace, column: str) -> str:
    own = trace.component
    if column in own.of.static and (own.kind in OWNED or column == BY_BUS):
        return own.text(column).strip()
    return ""


def hand_over(draft: Draft, owners: Sequence[Owner]) -> None:
    """Put the owners in the place of their members."""
    for owner in owners:
        draft.parts |= {member: (owner.entry["name"], part) for member, part in owner.parts.items()}
    for role in ROLES:
        draft.tables[role] = [a for a in draft.tables[role] if a["name"] not in draft.parts]
        draft.tables[role] += [owner.entry for owner in owners if owner.role == role]
