"""Generators and loads."""

from dataclasses import replace

import numpy as np

from dadp.importers.from_pypsa.branches import add_conversion
from dadp.importers.from_pypsa.components import Component
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.from_pypsa.plants import add_plant, plant_of
from dadp.importers.imported import Table, by_period
from dadp.importers.supplies import Plant, fixed
from dadp_io.arrays import Array


def add_load(draft: Draft, own: Component) -> None:
    """Add a load as an agent whose quantity is fixed at its `p_set`."""
    trace, sign = draft.trace(own), own.number("sign")
    trace.agent, trace.factor = draft.agent_name(own), 1 / (sign or 1.0)
    supply = sign * own.finite("p_set", own["p_set"]) * draft.hours
    add_plant(draft, own, trace.agent, draft.bus(own), fixed(supply))


def add_generator(draft: Draft, own: Component, weightings: Array) -> None:
    """Add a generator as an agent, behind a counter if its total energy is limited.

    `weightings` are the hours with which each snapshot counts in that total.
    """
    if not (sign := own.number("sign")):
        raise own.fault("sign", "is 0")
    plant, node, trace = plant_of(draft, own), draft.bus(own), draft.trace(own)
    trace.agent, trace.factor = draft.agent_name(own), 1 / sign
    steps = _steps(draft, own, plant, sign)
    if counter := _add_counter(draft, own, plant, weightings / draft.hours):
        bus, node = node, draft.inner_node(own, "output")
        ports = [(node, draft.each(-sign)), (bus, draft.each(sign))]
        # The plant's own limits are what binds, so those of its line lie beyond them.
        loose = replace(fixed(draft.each(0.0)), high=2 * plant.high)
        add_conversion(draft, own, [*ports, (counter, weightings / draft.hours)], loose)
    add_plant(draft, own, trace.agent, node, plant.times(sign), steps)


def _add_counter(draft: Draft, own: Component, plant: Plant, shares: Array) -> str | None:
    """Add a store that takes in all it makes, if `e_sum_*` can bind, and return its node."""
    least, most = own.number("e_sum_min"), own.number("e_sum_max")
    if least <= plant.low @ shares and plant.high @ shares <= most:
        return None
    if not draft.whole or (plant.low < 0).any() or not (shares > 0).all():
        what = "a limit on the total energy of a generator that also draws, or of several auctions"
        draft.refusals.add("e-sum", what, [own.label])
        return None
    inflow = draft.finite(own, 2 * plant.high * shares, draft.ample)
    store = {
        "capacity": min(most, float(inflow.sum())),
        "charge_power": by_period(inflow / draft.hours),
        "discharge_power": 0.0,
        "end": max(least, 0.0),
    }
    node = draft.inner_node(own, "total")
    draft.add_agent("la", draft.agent_name(own, "total"), node, {"battery": store})
    return node


def _steps(draft: Draft, own: Component, plant: Plant, sign: float) -> Table | None:
    """Return a piecewise marginal cost as steps. Each price holds up to its breakpoint."""
    curves = own.of.piecewise.get("marginal_cost")
    if curves is None or own.name not in curves:
        return None
    points = curves[own.name].dropna()
    sizes = np.diff(points["p_pu"].to_numpy(float)) * own.size * draft.hours * sign
    prices = points["marginal_cost"].to_numpy(float)[1:] / sign
    if sign < 0 or (plant.low < 0).any() or plant.m.any() or (np.diff(prices) < 0).any():
        what = "a piecewise cost that falls, is also quadratic, or is of a generator that draws"
        draft.refusals.add("piecewise", what, [own.label])
        return None
    draft.note_costs(prices)
    return {"steps": np.column_stack([sizes, prices]).tolist()}
