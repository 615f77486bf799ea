"""Seeded random scenarios, as the tables of a scenario file. The parameters are our own."""

import random
from typing import Any

Table = dict[str, Any]

KINDS = ("quadratic", "linear", "mixed", "fleet")
"""`fleet` is like the published power cases: fixed loads, and plants with minimum outputs."""


def random_market(
    seed: int, las: int, esps: int, kind: str, quantity: float = 100.0, price: float = 50.0
) -> Table:
    """Draw one period of power. `quantity` and `price` set the scale of an agent and its curve.

    Besides `KINDS`, the kind may be `steps`.
    """
    rng = random.Random(seed)

    def shape(size: float, level: float, role: str) -> Table:
        if kind == "steps":
            blocks, ticks = rng.randint(1, 6), 60 if role == "la" else 40
            prices = [price * rng.randint(2, ticks) / 20 for _ in range(blocks)]
            prices.sort(reverse=role == "la")
            return {"steps": [[size / blocks * rng.randint(1, 3) / 2, p] for p in prices]}
        linear = kind == "linear" or (kind != "quadratic" and rng.random() < 0.4)
        bend = 0.0 if linear else level / size * 10 ** rng.uniform(-2, 0)
        least = size * rng.uniform(0, 0.35) if rng.random() < 0.4 else 0.0
        curve = {"alpha": 2 * level, "beta": bend} if role == "la" else {"m": bend, "n": level}
        return curve | {"min": least, "max": size}

    def entries(role: str, count: int, mean: float) -> list[Table]:
        return [
            shape(mean * 10 ** rng.uniform(-1, 0.6), price * rng.uniform(0.2, 1.5), role)
            for _ in range(count)
        ]

    sellers = entries("esp", esps, quantity)
    buyers = entries("la", las, quantity * esps / las)
    if kind == "fleet":
        least, most = (sum(seller[key] for seller in sellers) for key in ("min", "max"))
        share = (least + rng.uniform(0.1, 0.9) * (most - least)) / sum(b["max"] for b in buyers)
        buyers = [{"min": share * b["max"], "max": share * b["max"]} for b in buyers]
    return {
        "name": f"{kind} {las}+{esps}",
        "la": [{"name": f"LA{i}", "power": entry} for i, entry in enumerate(buyers, 1)],
        "esp": [{"name": f"ESP{i}", "power": entry} for i, entry in enumerate(sellers, 1)],
    }


def random_town(
    seed: int, las: int = 5, esps: int = 5, periods: int = 4, hours: float = 1.0, cold: float = -3.0
) -> Table:
    """Draw power and heat over several periods, with buildings and heat pumps.

    `cold` is the mean outdoor temperature.
    """
    rng = random.Random(seed)
    draw = rng.uniform
    weather = [cold + draw(-4, 4) for _ in range(periods)]
    heat_cost = draw(8, 30)

    def buyer(number: int) -> Table:
        entry: Table = {
            "name": f"LA{number}",
            "power": {
                "alpha": [draw(90, 150) for _ in range(periods)],
                "beta": draw(1, 3) / hours,
                "min": draw(0, 6) * hours,
            },
            "heat": {"alpha": draw(30, 90), "beta": draw(0.8, 3) / hours},
            "building": {
                "resistance": draw(1.5, 4),
                "capacitance": draw(0.8, 4),
                "t_min": 18.0,
                "t_max": 24.0,
                "t_start": draw(19, 23),
                "outdoor": weather,
            },
        }
        if rng.random() < 0.7:
            entry["heat_pump"] = {"cop": draw(2, 4), "max": draw(0.5, 6) * hours}
        return entry

    def supply(cost: float, size: float) -> Table:
        bend = 0.0 if rng.random() < 0.2 else draw(0.05, 0.8) / hours
        return {
            "m": bend,
            "n": cost * draw(0.5, 1.5),
            "max": size * draw(1, 2) * hours * las / esps,
        }

    return {
        "name": f"town {las}+{esps}",
        "periods": periods,
        "period_hours": hours,
        "la": [buyer(number) for number in range(1, las + 1)],
        "esp": [
            {"name": f"ESP{number}", "power": supply(35, 20), "heat": supply(heat_cost, 14)}
            for number in range(1, esps + 1)
        ],
    }
