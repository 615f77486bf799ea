"""Finding what a network has that cannot be expressed, or that the lists do not know."""

from typing import Any

import numpy as np

from dadp.importers.from_pypsa import attributes
from dadp.importers.from_pypsa.components import Components
from dadp.importers.from_pypsa.constraints import refuse_own_constraints
from dadp.importers.from_pypsa.reading import Opened
from dadp.importers.imported import Refusals
from dadp_io.notes import Note, listing, warning

_PYPSA_ADDS = {"v_nom", "obj"}
"""Columns that PyPSA writes beside those that it declares."""


def screen(opened: Opened, refusals: Refusals, notes: list[str], owners: str | None) -> None:
    """Refuse the attributes that cannot be expressed, and note the columns that are not read.

    `owners` is a column that is read, whatever PyPSA makes of it.
    """
    network, custom = opened.network, []
    read = {owners, *network.c.global_constraints.static["carrier_attribute"]}
    refuse_own_constraints(network, refusals)
    for kind in sorted(network.all_components - set(attributes.WITHOUT_EFFECT)):
        own = Components(network, kind, opened.source)
        declared = network.c[kind].defaults
        inputs = declared.index[declared.status.str.startswith("Input")]
        varying = [name for name, frame in own.dynamic.items() if frame.size]
        if len(own.static):
            given = list(dict.fromkeys([*own.static.columns, *varying]))
            undeclared = _screen_attributes(own, given, declared, inputs, refusals)
            custom += [f"{kind}.{name}" for name in undeclared if name not in read]
        for attribute in inputs.intersection(varying):
            if stray := list(own.dynamic[attribute].columns.difference(own.static.index)):
                text = f"the series `{attribute}` has no {kind} {listing(stray)}"
                notes.append(warning("unused-column", text))
        _refuse_curves(own, refusals)
    if custom:
        text = f"columns that PyPSA does not declare are not read: {listing(custom)}"
        if opened.release > attributes.NEWEST:
            newer = "the network is from a newer PyPSA than dadp knows"
            notes.append(warning("unused-column", f"{newer}, and {text}"))
        else:
            notes.append(Note("unused-column", text))


def _screen_attributes(
    own: Components, given: list[str], declared: Any, inputs: Any, refusals: Refusals
) -> list[str]:
    """Refuse those that are set and not read, and return those that PyPSA does not declare."""
    undeclared = []
    for attribute in given:
        refused = attributes.REFUSED.get(own.kind, {}).get(attributes.stem(own.kind, attribute))
        if refused:
            _refuse(own, attribute, *refused, refusals)
        elif attributes.is_listed(own.kind, attribute) or attribute in _PYPSA_ADDS:
            continue
        elif attribute in inputs:
            if names := _not_default(own, attribute, declared.default[attribute]):
                refusals.add("unknown", f"`{attribute}`, which it does not know", names)
        elif attribute not in declared.index:
            undeclared.append(attribute)
    return undeclared


def _refuse(
    own: Components, attribute: str, kind: str, neutral: float | None, refusals: Refusals
) -> None:
    values = own.series(attribute)
    is_set = (~np.isnan(values) & (values != neutral)).any(axis=1)
    if names := [each.label for each in own if is_set[each.place]]:
        refusals.add(kind, f"`{attribute}`", names)


def _not_default(own: Components, attribute: str, default: Any) -> list[str]:
    varying = own.dynamic.get(attribute)
    names = set() if varying is None else set(varying.columns[_differs(varying, default).any()])
    if attribute in own.static:
        names |= set(own.static.index[_differs(own.static[attribute], default)])
    return [each.label for each in own if each.name in names]


def _differs(values: Any, default: Any) -> Any:
    return values.notna() & (values != default)


def _refuse_curves(own: Components, refusals: Refusals) -> None:
    """A generator's costs become steps, and its efficiency counts only in global constraints."""
    for attribute, curves in own.piecewise.items():
        if attribute != "capital_cost" and own.kind != "Generator" and curves.size:
            for each in (each for each in own if each.name in curves):
                refusals.add("piecewise", f"a piecewise `{attribute}`", [each.label])
