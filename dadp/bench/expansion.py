"""A random network after a capacity expansion, as the importer would bring it from PyPSA.

The expansion is PyPSA's linear programme, and HiGHS solves it here too. Every capacity that it
builds is used in full in some period, so the market that is left has nothing to spare.
"""

import math
import random
from collections import defaultdict
from itertools import pairwise
from typing import Any

Table = dict[str, Any]
Terms = dict[int, float]


class _Expansion:
    """Minimise the cost of capacities and of their use, with every variable at least 0."""

    def __init__(self) -> None:
        self.costs: list[float] = []
        self.equations: list[tuple[Terms, float]] = []
        self.limits: list[Terms] = []
        """Each adds up to at most 0."""

    def variable(self, cost: float = 0.0) -> int:
        self.costs.append(cost)
        return len(self.costs) - 1

    def within(self, capacity: int, share: float = 1.0, cost: float = 0.0) -> int:
        """Add a variable that is at most a share of a capacity."""
        used = self.variable(cost)
        self.limits.append({used: 1.0, capacity: -share})
        return used

    def solve(self) -> list[float]:
        import numpy as np
        from scipy.optimize import linprog

        def matrix(rows: list[Terms]) -> Any:
            dense = np.zeros((len(rows), len(self.costs)))
            for row, terms in zip(dense, rows, strict=True):
                row[list(terms)] = list(terms.values())
            return dense

        equations, totals = zip(*self.equations, strict=True)
        limits = matrix(self.limits), [0.0] * len(self.limits)
        solved = linprog(self.costs, *limits, matrix(list(equations)), totals)
        return [max(value, 0.0) for value in solved.x.tolist()]


def expanded_network(rng: random.Random, periods: int) -> Table:
    """Build plants, cyclic stores and lossy links at least cost, and fix them at that size."""
    model, buses = _Expansion(), [f"bus{k}" for k in range(rng.choice([1, 2, 2, 3]))]
    supply = defaultdict[tuple[str, int], Terms](dict)
    size = 10 ** rng.uniform(0, 4)
    loads = {bus: [size * rng.uniform(0.3, 1) for _ in range(periods)] for bus in buses}

    def plant(bus: str, capital: float, cost: float, shares: list[float]) -> tuple[Any, ...]:
        capacity = model.variable(capital * periods * rng.uniform(0.5, 1.5))
        for t, share in enumerate(shares):
            supply[bus, t][model.within(capacity, share, cost)] = 1.0
        return bus, capacity, cost, shares

    def store(bus: str) -> tuple[Any, ...]:
        capacity = model.variable(periods * rng.uniform(0.2, 3))
        efficiency, rate = rng.choice([(1.0, 2.0), (0.9, 0.25), (0.6, 0.1)])
        levels = [model.within(capacity) for _ in range(periods)]
        for t, level in enumerate(levels):
            charge, discharge = model.within(capacity, rate), model.within(capacity, rate)
            supply[bus, t] |= {charge: -1.0, discharge: 1.0}
            flows = {level: 1.0, levels[t - 1]: -1.0, charge: -efficiency, discharge: 1.0}
            model.equations.append((flows, 0.0))
        return bus, capacity, efficiency, rate

    def link(start: str, end: str) -> tuple[Any, ...]:
        capacity, efficiency = model.variable(periods * rng.uniform(0.5, 4)), rng.choice([1, 0.9])
        for t in range(periods):
            sent = model.within(capacity)
            supply[start, t][sent], supply[end, t][sent] = -1.0, efficiency
        return start, end, capacity, efficiency

    sun = [max(math.sin(math.pi * (2 * (t + 0.5) / periods - 0.5)), 0) for t in range(periods)]
    plants = [plant(buses[0], rng.choice([8, 100]), rng.choice([60, 300]), [1.0] * periods)]
    for bus in buses:
        wind = [rng.random() ** 2 for _ in range(periods)]
        plants.append(plant(bus, 8, rng.choice([0, 0, 0.01]), rng.choice([sun, wind])))
    stores = [store(bus) for bus in rng.sample(buses, rng.randint(1, len(buses)))]
    links = [link(*pair[::way]) for pair in pairwise(buses) for way in (1, -1)]
    model.equations += [(terms, loads[bus][t]) for (bus, t), terms in supply.items()]
    built = model.solve()

    def at(bus: str) -> Table:
        return {"node": bus} if links else {}

    sellers = [
        at(bus) | {"power": {"n": cost, "max": [built[k] * share for share in shares]}}
        for bus, k, cost, shares in plants
    ]
    for bus, k, efficiency, rate in stores:
        battery = {"capacity": built[k], "power": built[k] * rate, "cyclic": True}
        sellers.append(at(bus) | {"battery": battery | {"charge_efficiency": efficiency}})
    return {
        "la": [at(bus) | {"power": {"min": load, "max": load}} for bus, load in loads.items()],
        "esp": sellers,
        "line": [
            {"from": start, "to": end, "limit": built[k], "efficiency": efficiency}
            for start, end, k, efficiency in links
        ],
    }
