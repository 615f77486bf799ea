"""Whatever feeds in or draws between two limits at a cost, as the keys of one agent."""

from dataclasses import dataclass, replace

import numpy as np

from dadp.importers.imported import Table, by_period, stated
from dadp_io.arrays import Array
from protocol.terms import MAX_QUANTITY, Role


@dataclass(frozen=True)
class Plant:
    """Its supply s, in MWh a period, costs m·s² + n·s. A negative supply is drawn."""

    low: Array
    high: Array
    n: Array
    m: Array
    up: Array
    """The most by which s can rise from the period before."""
    down: Array

    @property
    def ramps(self) -> bool:
        """Say whether its ramp limits can bind, given its limits in neighbouring periods."""
        rise, fall = self.high[1:] - self.low[:-1], self.high[:-1] - self.low[1:]
        return bool((self.up[1:] < rise).any() or (self.down[1:] < fall).any())

    @property
    def marginal_costs(self) -> tuple[Array, Array]:
        """Return its marginal costs at its lower and its upper limit."""
        low, high = (np.where(self.m > 0, end, 0.0) for end in (self.low, self.high))
        return self.n + 2 * self.m * low, self.n + 2 * self.m * high

    def times(self, factor: float) -> "Plant":
        """Return the same plant, with its supply measured as factor·s."""
        low, high, up, down = self.low, self.high, self.up, self.down
        if factor < 0:
            low, high, up, down = high, low, down, up
        costs = self.n / factor, self.m / factor**2
        return Plant(factor * low, factor * high, *costs, abs(factor) * up, abs(factor) * down)


def fixed(supply: Array) -> Plant:
    """Return a plant that must supply just this, at no cost."""
    none, free = np.zeros_like(supply), np.full_like(supply, np.inf)
    return Plant(supply, supply, none, none, free, free)


def agent_of(plant: Plant, hours: float, draws_fixed: bool = False) -> tuple[Role, Table]:
    """Return the role and keys of an agent that acts as this plant.

    Its lower limit must be finite. With `draws_fixed`, any `power` that it buys is fixed.
    """
    low, high = plant.low, plant.high
    if (low >= 0).all():
        return "esp", {"power": _selling(plant, hours)}
    passes_peak = ((plant.marginal_costs[0] < 0) & (plant.m > 0)).any()
    if plant.ramps or passes_peak or (draws_fixed and (low < high).any()):
        # A buyer has no ramp, and its value is flat past its peak. So this one draws a fixed
        # amount, and its own plant gives back what it does not want. The amount has the value
        # that the plant's cost counts down from.
        base = np.full_like(low, -low.min())
        drawn = replace(fixed(base), n=plant.n - plant.m * base)
        made = replace(plant, low=low + base, high=high + base, n=plant.n - 2 * plant.m * base)
    else:
        free = np.full_like(low, np.inf)
        drawn = replace(plant, low=np.maximum(-high, 0), high=np.maximum(-low, 0))
        made = Plant(np.maximum(low, 0), np.maximum(high, 0), plant.n, plant.m, free, free)
    keys = {"power": _curve(drawn, "alpha", "beta")}
    return "la", keys | ({"generation": _selling(made, hours)} if made.high.any() else {})


def _selling(plant: Plant, hours: float) -> Table:
    curve = _curve(plant, "n", "m")
    if plant.ramps:
        up, down = (np.minimum(step / hours**2, MAX_QUANTITY) for step in (plant.up, plant.down))
        curve["ramp"] = by_period(up)
        if (up != down).any():
            curve["ramp_down"] = by_period(down)
    return curve


def _curve(plant: Plant, linear: str, quadratic: str) -> Table:
    curve = stated(min=plant.low)
    if np.isfinite(plant.high).any():
        curve["max"] = by_period(np.minimum(plant.high, MAX_QUANTITY))
    if (plant.low == plant.high).all() and not (plant.n.any() or plant.m.any()):
        return curve
    return {linear: by_period(plant.n)} | stated(**{quadratic: plant.m}) | curve
