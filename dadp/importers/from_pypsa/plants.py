"""The limits, ramps and costs that generators, links and processes have in common."""

from dataclasses import replace

import numpy as np

from dadp.importers.from_pypsa.components import Component
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.imported import Table
from dadp.importers.supplies import Plant, agent_of
from dadp_io.arrays import Array


def plant_of(own: Component, hours: float) -> Plant:
    """The `p` of a generator, a link or a process."""
    low, high = own.limits("p")
    up, down = _ramp(own, "up", "start_up"), _ramp(own, "down", "shut_down")
    if not np.isnan(before := own.optional("p_init")[0]):
        low[0], high[0] = max(low[0], before - down[0]), min(high[0], before + up[0])
        if low[0] > high[0]:
            raise own.fault("p_init", "is so far from its first limits that it cannot ramp there")
    if (own["marginal_cost_quadratic"] < 0).any():
        raise own.fault("marginal_cost_quadratic", "is negative, so the cost is not convex")
    return Plant(
        low * hours,
        high * hours,
        own["marginal_cost"],
        own["marginal_cost_quadratic"] / hours,
        up * hours,
        down * hours,
    )


def _ramp(own: Component, way: str, switching: str) -> Array:
    """MW a snapshot. Where only the limit for switching is set, PyPSA takes this one as 1."""
    shares = own.optional(f"ramp_limit_{way}")
    otherwise = np.where(np.isnan(own.optional(f"ramp_limit_{switching}")), np.inf, own.size)
    return np.where(np.isnan(shares), otherwise, own.scaled(shares))


def add_plant(
    draft: Draft, own: Component, name: str, node: str, plant: Plant, steps: Table | None = None
) -> None:
    """`steps` replace its costs, and need a supply that is never negative."""
    if not (plant.low.any() or plant.high.any()):
        return
    if (plant.low < 0).any():
        low, high = (draft.finite(own, end, draft.ample) for end in (plant.low, plant.high))
        plant = replace(plant, low=low, high=high)
    draft.note_costs(plant.n, *plant.marginal_costs)
    role, keys = agent_of(plant, draft.hours)
    if steps:
        keys["power"] = steps | {k: v for k, v in keys["power"].items() if k != "n"}
    draft.add_agent(role, name, node, keys)
