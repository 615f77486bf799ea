"""The limits, ramps and costs that generators, links and processes have in common."""

from dataclasses import replace

import numpy as np

from dadp.importers.from_pypsa.commitment import fixed_status, status_before
from dadp.importers.from_pypsa.components import SOLVER_SLACK, Component
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.imported import Table
from dadp.importers.supplies import Plant, agent_of
from dadp_io.arrays import Array


def plant_of(draft: Draft, own: Component) -> Plant:
    """Return the limits, costs and ramps of the `p` of a generator, a link or a process."""
    hours, status = draft.hours, fixed_status(draft, own)
    low, high = own.limits("p", status)
    up, down = _ramp(own, "up", "start_up"), _ramp(own, "down", "shut_down")
    if status is not None:
        was = status_before(draft, own, status)
        low, high = _when_switched(own, status - was, (low, high), (up, down))
        up, down = (np.where(status * was, ramp, np.inf) for ramp in (up, down))
    if not np.isnan(before := own.optional("p_init")[0]):
        low[0], high[0] = max(low[0], before - down[0]), min(high[0], before + up[0])
        if low[0] > high[0]:
            raise own.beyond("p_init", "is so far from its first limits that it cannot ramp there")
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
    """Return its ramp in MW a snapshot. If only that for switching is set, PyPSA takes 1 pu."""
    shares = own.optional(f"ramp_limit_{way}")
    otherwise = np.where(np.isnan(own.optional(f"ramp_limit_{switching}")), np.inf, own.size)
    return np.where(np.isnan(shares), otherwise, own.scaled(shares))


def _when_switched(
    own: Component, change: Array, limits: tuple[Array, Array], ramps: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return its limits, where it starts from 0 or must be able to fall to 0.

    At a switch, PyPSA's ramp the other way is that limit less the one for switching. It can be
    negative, and then sets a least output, unless the unit is extendable.
    """
    (low, high), (up, down) = limits, ramps
    start, shut = (
        own.scaled(np.nan_to_num(own.optional(f"ramp_limit_{way}"), nan=1.0))
        for way in ("start_up", "shut_down")
    )
    starts, is_last = change > 0, np.append(change[1:] < 0, False)
    high = np.where(starts & np.isfinite(up), np.minimum(high, start), high)
    high = np.where(is_last & np.isfinite(np.roll(down, -1)), np.minimum(high, shut), high)
    if not own.extendable:
        low = np.where(starts, np.maximum(low, shut - down), low)
        low = np.where(is_last, np.maximum(low, start - np.roll(up, -1)), low)
    if (stuck := low > high + SOLVER_SLACK * (1 + abs(high))).any():
        when = f"in snapshot {stuck.argmax() + 1}"
        raise own.fault("status", f"switches it {when}, which its limits and ramps do not allow")
    return np.minimum(low, high), high


def add_plant(
    draft: Draft, own: Component, name: str, node: str, plant: Plant, steps: Table | None = None
) -> None:
    """Add the agent that acts as this plant, unless it can neither supply nor draw.

    `steps` replace its costs, and need a supply that is never negative.
    """
    if not (plant.low.any() or plant.high.any()):
        return
    if (plant.low < 0).any():
        low, high = (draft.finite(own, end, draft.ample) for end in (plant.low, plant.high))
        plant = replace(plant, low=low, high=high)
    draft.note_costs(plant.n, *plant.marginal_costs)
    draft.trace(own).plant = plant
    role, keys = agent_of(plant, draft.hours)
    if steps:
        keys["power"] = steps | {k: v for k, v in keys["power"].items() if k != "n"}
    draft.add_agent(role, name, node, keys)
