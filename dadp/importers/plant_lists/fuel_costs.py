"""A plant's cost from its fuel, for lists that give an efficiency or heat rates instead."""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

from dadp_io.tables.cells import plain

_FREE = {"", "renewable", "renewables", "wind", "solar", "hydro", "water", "none"}
_FREE |= {"onwind", "offwind", "offwindac", "offwinddc", "solarrooftop", "pv", "ror"}
"""Fuels that cost nothing unless they are given a price."""


class NoPrice(Exception):
    """The fuel that it names has no price."""


def fuel_curve(
    figures: Mapping[str, float], fuel: str, prices: Mapping[str, float], capacity: float | None
) -> dict[str, Any]:
    """Return a plant's cost: (fuel price + CO₂ price × emission factor) / efficiency + extra.

    `figures` are the row's, and `prices` the user's, by their fuel's plain name. Heat rates, if
    given, take the efficiency's place. Raises ValueError with the cause and the remedy.

    Raises ValueError with the cause and the remedy.
    """
    price = prices.get(
        plain(fuel), figures.get("fuel_price", 0.0 if plain(fuel) in _FREE else None)
    )
    if price is None:
        raise NoPrice(fuel)
    extra = figures.get("extra_cost", 0.0)
    if "hravg0" in figures or "hrincr1" in figures:
        return _from_heat_rates(figures, price, extra, capacity)
    price += prices.get("co2", 0.0) * figures.get("emission_factor", 0.0)
    if price and not 0 < figures.get("efficiency", 0.0) <= 1:
        raise ValueError("its efficiency must be above 0 and at most 1. Write it like 0.45.")
    return {"n": (price / figures["efficiency"] if price else 0.0) + extra}


def prices_used(figures: Mapping[str, float], fuel: str) -> set[str]:
    """Return the names under which `fuel_curve` looks for a price."""
    emits = "emission_factor" in figures and not figures.keys() & {"hravg0", "hrincr1"}
    return {plain(fuel), "co2"} if emits else {plain(fuel)}


def _from_heat_rates(
    figures: Mapping[str, float], price: float, extra: float, capacity: float | None
) -> dict[str, Any]:
    """RTS-GMLC's: BTU/kWh between shares of capacity, and a price per MMBTU.

    The first segment reaches down to 0, as in a MATPOWER case, which leaves out a constant cost.
    """
    segments = takewhile(lambda k: {f"outputpct{k}", f"hrincr{k}"} <= figures.keys(), count(1))
    tops, costs = [0.0], []
    for k in segments:
        if figures[f"outputpct{k}"] > max(tops[-1], figures.get("outputpct0", 0.0)):
            tops.append(figures[f"outputpct{k}"])
            costs.append(price * figures[f"hrincr{k}"] / 1000 + extra)
    if len(set(costs)) < 2 or not capacity:
        return {"n": costs[0] if costs else price * figures.get("hravg0", 0.0) / 1000 + extra}
    tops[-1] = max(tops[-1], 1.0)
    return {"steps": [[(tops[k + 1] - tops[k]) * capacity, cost] for k, cost in enumerate(costs)]}
