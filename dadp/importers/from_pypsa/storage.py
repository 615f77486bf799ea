"""Storage units and stores, as batteries."""

from dataclasses import replace

import numpy as np

from dadp.importers.from_pypsa.branches import add_conversion
from dadp.importers.from_pypsa.components import Component
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.imported import Table, by_period, stated
from dadp.importers.supplies import fixed
from dadp_io.arrays import Array
from dadp_io.notes import warning


def add_storage_unit(draft: Draft, own: Component) -> None:
    """Add a storage unit as a battery. A negative inflow becomes its drain."""
    hours, inflow = draft.hours, own["inflow"] * draft.hours
    start = own.number("state_of_charge_initial")
    into, out = (
        draft.finite(own, own.scaled(shares), draft.ample / hours)
        for shares in (-own["p_min_pu"], own["p_max_pu"])
    )
    full = draft.finite(own, own.scaled(own["max_hours"]), start + draft.ample * draft.periods)
    low, high = own.pinned("state_of_charge_set", draft.each(0.0), full)
    keys: Table = {"charge_power": by_period(into), "discharge_power": by_period(out)}
    # A reservoir often has an efficiency of 0 for the way in which it cannot run.
    for key, power, way in (("charge", into, "store"), ("discharge", out, "dispatch")):
        efficiency = own[f"efficiency_{way}"]
        if power.any() and (efficiency != 1).any():
            keys[f"{key}_efficiency"] = by_period(np.where(efficiency + power, efficiency, 1.0))
    keys |= stated(wear=own["marginal_cost"], inflow=np.maximum(inflow, 0))
    if (inflow > 0).any():
        keys |= stated(spill_cost=own["spill_cost"])
    draft.note_costs(own["marginal_cost"], own["spill_cost"])
    cyclic = bool(own.number("cyclic_state_of_charge"))
    keys |= _levels(draft, own, low, high, start, cyclic, np.maximum(-inflow, 0))
    _add(draft, own, keys, np.maximum(into, out))


def add_store(draft: Draft, own: Component) -> None:
    """Add a store as a battery. Its marginal cost is on its net flow, so charging earns it."""
    start, cyclic = own.number("e_initial"), bool(own.number("e_cyclic"))
    furthest = abs(start) + draft.ample * draft.periods
    low, high = (draft.finite(own, limit, furthest) for limit in own.limits("e"))
    # It has no limit on its power. Twice what could fill it in one period never binds.
    span = max(high.max(), 0 if cyclic else start, 0) - min(low.min(), 0 if cyclic else start, 0)
    most = draft.finite(own, draft.each(2 * span if span < draft.ample else np.inf), draft.ample)
    power, cost = most / draft.hours, own["marginal_cost"]
    keys = {"power": by_period(power)} | stated(wear=cost, charge_cost=-cost)
    draft.note_costs(cost)
    _add(draft, own, keys | _levels(draft, own, low, high, start, cyclic, draft.each(0.0)), power)


def _levels(
    draft: Draft, own: Component, low: Array, high: Array, start: float, cyclic: bool, drain: Array
) -> Table:
    loss = own["standing_loss"]
    kept = (1 - loss) ** draft.hours
    offset = draft.trace(own).level_offset = max(-float(low.min()), 0.0)
    low, high, drain = low + offset, high + offset, drain - offset * (1 - kept)
    capacity = float(high.max())
    ends: Table = {"cyclic": True}
    if cyclic and not draft.whole:
        level = float(np.clip(start + offset, low[0], high[0]))
        ends = {"start": level, "end": min(level, float(high.min()))}
        text = (
            "no auction sees the whole cycle of these stores, so each starts at its initial "
            "level, and ends every auction at no less"
        )
        draft.remarks[warning("short-horizon", text)].append(own.label)
    elif not cyclic:
        # PyPSA takes no standing loss from the initial level, so it counts as what is left of it.
        left = start + offset * kept[0]
        if 0 <= left <= capacity * kept[0] and kept[0]:
            ends = {"start": min(float(left / kept[0]), capacity), "end": 0.0}
        else:
            ends, drain[0] = {"start": 0.0, "end": 0.0}, drain[0] - left
    keys = {"capacity": capacity} | ends | stated(min_level=low)
    if (high < capacity).any():
        keys["max_level"] = by_period(high)
    draft.note_costs(own["marginal_cost_storage"] * draft.hours * draft.periods)
    return keys | stated(loss=loss, drain=drain, level_cost=own["marginal_cost_storage"])


def _add(draft: Draft, own: Component, battery: Table, power: Array) -> None:
    name, node = draft.agent_name(own), draft.bus(own)
    if not (power.any() or battery["capacity"] or "inflow" in battery):
        return
    if not np.isnan(own.optional("p_set")).all():
        # A line of its own holds its net power at the set points.
        bus, node = node, draft.inner_node(own, "terminal")
        low, high = (p * draft.hours for p in own.pinned("p_set", -2 * power, 2 * power))
        ports = [(node, draft.each(-1.0)), (bus, draft.each(1.0))]
        add_conversion(draft, own, ports, replace(fixed(low), high=high))
    draft.trace(own).agent = name
    draft.add_agent("esp", name, node, {"battery": battery})
