"""Whatever one agent's keys hold, the market clears, with that agent or without it alone."""

import copy
import math
import os
import random

import pytest
from helpers import fixed

import dadp
from agents.devices.curve import CURVE_KEYS
from agents.devices.trips import Trip
from agents.participant import DEVICES

SEEDS = int(os.environ.get("DADP_SEEDS", 25))
HOUSE = {"resistance": 2, "capacitance": 3, "t_min": 19, "t_max": 23, "t_start": 20, "outdoor": 0}
STORE = {"capacity": 10, "power": 4, "charge_efficiency": 0.9, "start": 2, "end": 0}
TRIP = {"leaves": 3, "returns": 4, "energy": 3}
BUYER, SELLER = {"alpha": 90, "beta": 2}, {"m": 0.5, "n": 25, "max": 20}
OWNERS = [
    ("la", "power", {"power": BUYER}),
    ("la", "heat", {"heat": BUYER, "heat_pump": {"cop": 3, "max": 2}}),
    ("la", "heat", {"heat": BUYER, "building": HOUSE}),
    ("esp", "power", {"power": SELLER}),
    ("esp", "power", {"power": SELLER | {"ramp": 3}}),
    ("esp", "power", {"power": {"n": 45, "ramp": 3}}),
    ("la", "building", {"building": HOUSE}),
    ("esp", "battery", {"battery": STORE}),
    ("esp", "battery", {"battery": {"capacity": 10, "power": 4, "cyclic": True}}),
    ("la", "heat_store", {"heat_store": STORE, "heat_pump": {"cop": 3, "max": 2}}),
    ("la", "car", {"car": STORE | {"trips": TRIP}}),
    ("la", "car.trips", {"car": STORE | {"capacity": 1e12, "trips": TRIP}}),
    ("la", "heat_pump", {"building": HOUSE, "heat_pump": {"cop": 3, "max": 2}}),
    ("esp", "heat_pump", {"heat_pump": {"cop": 3, "max": 2}}),
    ("esp", "chp", {"chp": {"n": 30, "max": 20, "ratio": 0.6}}),
    ("esp", "chp", {"chp": {"n": 30, "max": 20, "min_ratio": 0.6, "power_loss": 0.2}}),
    ("la", "connection", {"power": BUYER, "generation": SELLER, "connection": {"fee": 5}}),
]
"""A role, the table that is varied, and an ordinary entry that has it."""


def numbers(role, part):
    """The declared keys of a table that take a number."""
    owner = Trip if part == "car.trips" else DEVICES[part].spec if part in DEVICES else None
    keys = owner.declared() if owner else CURVE_KEYS[role]
    return {n: key for n, key in keys.items() if not key.read and not isinstance(key.default, bool)}


def anywhere(key, rng):
    """An end of its range, or any order of magnitude between them."""
    if rng.random() < 0.25:
        return rng.choice([key.low, key.high])
    size = 10 ** rng.uniform(math.log10(key.low) if key.low > 0 else -12, math.log10(key.high))
    return max(-size, key.low) if key.low < 0 and rng.random() < 0.5 else size


def market(role, part, entry, values):
    own = table = copy.deepcopy(entry)
    for name in part.split("."):
        table = table[name]
    table |= values
    tables = {
        "algorithm": "blind",
        "periods": 4,
        "horizon": 4,
        "la": [
            {"name": "town", "power": {"alpha": [120, 140, 160, 110], "beta": 2, "min": 5}},
            {"name": "mill", "power": fixed([4, 9, 12, 3]), "heat": {"alpha": 70, "beta": 1.5}},
        ],
        "esp": [
            {"name": "plant", "power": {"m": 0.5, "n": 20, "max": 60}},
            {"name": "boiler", "heat": {"m": 0.4, "n": 14, "max": 50}},
            {"name": "store", "battery": {"capacity": 8, "power": 3, "charge_efficiency": 0.9}},
        ],
    }
    tables[role].append({"name": "odd"} | own)
    return tables


def auction(*odd):
    found = dadp.run(dadp.build(**market(*odd))).auctions
    assert found[0].converged
    assert set(found[0].absent) <= {"odd"}
    return found


def prices(found):
    return [each.price for period in found for each in period.markets]


def test_every_device_is_tried():
    assert {part for _, part, _ in OWNERS} >= DEVICES.keys()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_any_allowed_figures_clear_or_cost_that_agent_alone(seed):
    rng, (role, part, entry) = random.Random(seed), OWNERS[seed % len(OWNERS)]
    keys = numbers(role, part)
    for _ in range(100):
        names = rng.sample(sorted(keys), min(len(keys), rng.choice([1, 2, 3, 5])))
        values = {name: anywhere(keys[name], rng) for name in names}
        try:
            dadp.build(**market(role, part, entry, values))
        except dadp.InputError:
            continue
        auction(role, part, entry, values)
        return
    pytest.fail("no draw was accepted")


@pytest.mark.parametrize(
    ("role", "part", "entry", "modest", "vast"),
    [
        ("esp", "chp", {"m": 0.3, "n": 30, "ratio": 0.6}, {"max": 500}, {"max": 1e11}),
        ("esp", "power", {"m": 0.3, "n": 30, "ramp": 2}, {"max": 500}, {"max": 1e11}),
        ("esp", "battery", {"capacity": 1e10, "power": 4}, {"start": 100}, {"start": 1e9}),
        ("esp", "battery", STORE, {"inflow": 100}, {"inflow": 1e11}),
        ("esp", "battery", STORE, {"wear": 1000}, {"wear": 1e12}),
    ],
)
def test_a_vast_figure_that_does_not_bind_changes_no_price(role, part, entry, modest, vast):
    usual, found = (auction(role, part, {part: entry}, values) for values in (modest, vast))
    assert not found[0].absent
    assert prices(found) == pytest.approx(prices(usual), rel=1e-7)


def test_a_gain_far_beyond_the_price_bounds_is_refused_and_its_owner_told(caplog):
    assert list(auction("esp", "battery", {"battery": STORE}, {"wear": -1e12})[0].absent) == ["odd"]
    assert "odd values a MWh at 1e+12" in caplog.text
