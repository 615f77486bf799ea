"""Constraints across components. A limit on emissions is followed, and any other is refused."""

import re
from typing import Any

import numpy as np

from agents.devices.curve import EMISSIONS
from dadp.importers.from_pypsa.components import Component, Components
from dadp.importers.from_pypsa.draft import Draft, EmissionLimit
from dadp.importers.from_pypsa.reading import Opened
from dadp.importers.imported import Refusals, by_period
from dadp_io.arrays import Array

_KIND = "global-constraints"
_OF_A_COMPONENT = (
    r"(fix|ext)-\w+-(lower|upper)",
    r"com-(p|ext-p|mod-p|transition|partly|status|up-time|down-time)(-.+)?",
    r"(status|start_up|shut_down)-\w+-(fixed|variable)-upper",
    r"p-ramp_limit_(up|down)(-\w+-bigM)?",
    r"(p|e|[pes]_nom|p_dispatch|p_store|state_of_charge)_set",
    r"[pes]_nom_modularity|energy_balance|e_sum_(min|max)",
    r"v_ang-(var-)?(lower|upper)|maint(-|cap_).+|\w+_piecewise.*",
)
_PYPSAS_OWN = re.compile(
    rf"(Generator|Link|Process|StorageUnit|Store|Line|Transformer)-({'|'.join(_OF_A_COMPONENT)})"
    r"|Bus(-.+)?-nodal_balance|Bus-nom_(min|max)_.+|Kirchhoff-Voltage-Law|Carrier-growth_limit"
)
"""The names of the constraints that PyPSA makes of a network's attributes. Those for line losses,
for outages and of a near-optimal search come from arguments, and are not among them."""


def refuse_own_constraints(network: Any, refusals: Refusals) -> None:
    """Refuse what was added to `network.model`. A network from a file has no model."""
    if network._model is None:  # its property `model` would log a warning
        return
    listed = {f"GlobalConstraint-{name}" for name in network.c.global_constraints.static.index}
    names = [n for n in network.model.constraints if not (n in listed or _PYPSAS_OWN.fullmatch(n))]
    if names:
        refusals.add("model-constraints", "constraints that were added to its `model`", names)


def add_emission_limit(draft: Draft, opened: Opened, weightings: Array) -> None:
    """Give the plants their `emissions`, once all are agents.

    `weightings` are the hours with which each snapshot counts in the limit.
    """
    stated = Components(opened.network, "GlobalConstraint", opened.source)
    constraints = [own for own in stated if not _is_lifted(own)]
    if _KIND in draft.refusals.ignored:
        if constraints:
            draft.refusals.add(_KIND, "global constraints", [each.label for each in constraints])
        return
    limits = []
    for own in constraints:
        if what := _why_no_limit(draft, own):
            draft.refusals.add(_KIND, what, [own.label])
        else:
            limits.append(own)
    if len(limits) > 1:
        draft.refusals.add(_KIND, "more than one limit on emissions", [own.label for own in limits])
    elif limits:
        _follow(draft, limits[0], _carriers(opened, limits[0]), opened, weightings / draft.hours)


def _is_lifted(own: Component) -> bool:
    """Say whether an infinite `constant` switches a constraint off, whatever its type."""
    bound = own.text("sense"), own.optional("constant")[0]
    return bound in (("<=", np.inf), (">=", -np.inf))


def _why_no_limit(draft: Draft, own: Component) -> str | None:
    if own.text("type") != "primary_energy":
        return f"a global constraint of the type {own.text('type')!r:.60}"
    if own.text("sense") != "<=":
        return f"a global constraint with the sense {own.text('sense')!r:.10}"
    if not np.isnan(own.optional("investment_period")[0]) or own.number("constant") < 0:
        return "a limit on emissions that is below 0, or for an investment period"
    return None if draft.whole else "a limit on the emissions of several auctions"


def _carriers(opened: Opened, limit: Component) -> dict[str, float]:
    """Return what a MWh of each carrier counts for, where that is anything."""
    carriers = Components(opened.network, "Carrier", opened.source)
    if (attribute := limit.text("carrier_attribute")) not in carriers.static:
        raise limit.fault("carrier_attribute", f"is {attribute!r:.60}, which no Carrier has")
    factors = {own.name: float(np.nan_to_num(own.optional(attribute)[0])) for own in carriers}
    return {carrier: factor for carrier, factor in factors.items() if factor}


def _follow(
    draft: Draft, limit: Component, carriers: dict[str, float], opened: Opened, shares: Array
) -> None:
    sellers = {entry["name"]: entry for entry in draft.tables["esp"]}
    buyers = {entry["name"] for entry in draft.tables["la"]}
    for trace in draft.traces.values():
        own = trace.component
        if own.kind in ("StorageUnit", "Store") and _stored_carrier(own, opened) in carriers:
            if not own.number("e_cyclic" if own.kind == "Store" else "cyclic_state_of_charge"):
                what = f"{limit.label:.80} with stores whose carrier emits"
                draft.refusals.add(_KIND, what, [own.label])
        elif own.kind == "Generator" and own.text("carrier") in carriers:
            if trace.agent not in sellers and trace.agent not in buyers:
                continue  # it has no capacity
            if not (own["efficiency"] > 0).all():
                raise own.fault("efficiency", "must be above 0 for a limit on emissions")
            factors = carriers[own.text("carrier")] / own["efficiency"] * shares * trace.factor
            is_plain = own.name not in own.of.piecewise.get("efficiency", ())
            is_in_range = factors.min() >= 0 and factors.max() <= EMISSIONS.high
            if trace.agent in sellers and is_plain and is_in_range:
                sellers[trace.agent]["power"]["emissions"] = by_period(factors)
                draft.emission_limit = EmissionLimit(limit.name, limit.number("constant"))
            else:
                what = (
                    f"{limit.label:.80} with emitters that draw, have a piecewise efficiency, or "
                    f"emit less than 0 or more than {EMISSIONS.high:g} for a MWh"
                )
                draft.refusals.add(_KIND, what, [own.label])


def _stored_carrier(own: Component, opened: Opened) -> str:
    """PyPSA gives a store without a carrier that of its bus."""
    if own.text("carrier") or own.kind != "Store":
        return own.text("carrier")
    return str(opened.network.c.buses.static["carrier"][own.text("bus")])
