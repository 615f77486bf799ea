"""Levels through crashes, lost keys, edits and measurements, and the plan inside an award."""

import math
import random

import pytest
from helpers import fixed
from simulation import World

import dadp
from agents.account import Account
from agents.blind.plan import Deal, Plan, lock, unlock
from etc_server.service.roster import Admission
from protocol.blind.messages import box_limit
from protocol.keys import Keys

HOUSE = {"resistance": 2, "capacitance": 3, "t_min": 19, "t_max": 23, "t_start": 19, "outdoor": 0}
BATTERY = {"capacity": 10, "power": 2, "start": 9, "end": 0}


def town(own, prices=(30,) * 6, **rules):
    return {
        "periods": len(prices),
        "horizon": 2,
        "algorithm": "blind",
        "join_timeout": 5,
        "la": [{"name": "town", "power": fixed(50)}, {"name": "own"} | own],
        "esp": [{"name": "grid", "power": {"n": list(prices)}, "heat": {"n": 9}}],
    } | rules


def at_award(world, period, action):
    """Do something as soon as `own` has booked the award that ends with this period."""
    account = world.accounts["own"]
    store = account._store

    def storing(entry):
        store(entry)
        if entry["award"] and entry["period"] == period:
            action()

    account._store = storing


def edit(world, own, **rules):
    """As its next reading of its file would."""
    edited = dadp.build(**town(own, **rules)).participants[1]
    world.people["own"] = world.bidders["own"].participant = edited


def levels(world, key):
    rows = [row for row in world.accounts["own"].rows if key in row and row["carrier"] == "power"]
    return pytest.approx([row[key] for row in rows], abs=1e-6)


def test_a_car_drives_on_through_auctions_that_its_agent_missed():
    trips = {"leaves": "12:00", "returns": "18:00", "energy": 8}
    car = {"capacity": 40, "power": 1, "start": 12, "trips": trips}
    clock = {"start": "1970-01-01 06:00", "timezone": "UTC", "period_hours": 6, "gate_closure": 60}
    world = World(town({"car": car}, [30] * 8, **clock))
    at_award(world, 2, lambda: world.at(world.now, world.crash, "own", 30 * 3600))
    world.run(until=3 * 86400)
    rows = world.accounts["own"].rows
    assert [row["status"] for row in rows[2:6]] == ["no_award"] * 4
    assert levels(world, "car_level") == [12, 4, 4, 4, 4, 0, 0, 0]
    assert "4 MWh short of the 8 MWh that its trip in period 6 needs" in rows[4]["note"]
    assert "runs empty, and lacks 4 MWh" in rows[5]["note"]


@pytest.mark.parametrize(("period", "expected"), [(2, [1, 0]), (1, [0, 0]), (3, [3, 1])])
def test_planning_goes_on_from_a_measured_level_and_the_awards_since(period, expected):
    prices = [60, 50, 40, 30]
    world = World(town({"battery": BATTERY}, prices))
    measured = {"period": period, "battery_level": 3 if period == 2 else 2}
    own = {"battery": BATTERY, "measured": measured}
    at_award(world, 2, lambda: edit(world, own, prices=prices))
    world.run()
    assert levels(world, "battery_level") == [7, 5, *expected]


def test_a_measurement_counts_once_also_after_a_crash():
    world = World(
        town({"battery": BATTERY | {"power": 1}, "measured": {"period": 0, "battery_level": 7}})
    )
    at_award(world, 2, lambda: world.at(world.now, world.crash, "own", 0.1))
    world.run()
    assert levels(world, "battery_level") == [6, 5, 4, 3, 2, 1]
    assert sum("measured" in entry for entry in world.accounts["own"].entries) == 1


@pytest.mark.parametrize("rules", [{"horizon": 1}, {"horizon": 1, "algorithm": "single-loop"}])
def test_a_measured_temperature_moves_on_with_the_heat_that_came_since(rules):
    world = World(town({"building": HOUSE}, [30] * 3, **rules))
    own = {"building": HOUSE, "measured": {"period": 1, "indoor_temp": 17}}
    at_award(world, 2, lambda: edit(world, own, prices=[30] * 3, **rules))
    world.run()
    kept = math.exp(-1 / 6)
    expected = [9.5, 9.5, 9.5 + 2 * kept**2 / (1 - kept) / 2]
    assert [row["quantity"] for row in world.accounts["own"].rows] == pytest.approx(expected)


def test_a_capacity_cut_below_the_level_is_told_in_the_log_and_the_statement(caplog):
    world = World(town({"battery": BATTERY}))
    at_award(world, 2, lambda: edit(world, {"battery": BATTERY | {"capacity": 4, "start": 0}}))
    world.run()
    assert "its battery holds 5 MWh, more than its `capacity` of 4" in caplog.text
    notes = [row["note"] for row in world.accounts["own"].rows]
    assert notes == [
        "",
        "",
        "the battery held 1 MWh above its capacity, now written off",
        "",
        "",
        "",
    ]


@pytest.mark.parametrize(("awards", "sold"), [("open", 9), ("sealed", 5)])
def test_with_new_keys_and_no_state_a_store_sells_only_what_it_surely_has(awards, sold, caplog):
    """It has sold nothing yet, which only an open award shows."""
    prices = [0, 0, 50, 50, 50, 50, 50, 50]
    world = World(town({"battery": BATTERY | {"wear": 1, "capacity": 9}}, prices, awards=awards))

    def replace_keys():
        world.keys["own"], world.accounts["own"] = Keys.generate(), Account("la")
        world.cards["own"] = world.keys["own"].card("own", "la")
        world.roster = [Admission(card, None) for card in world.cards.values()]
        for name in world.keys:
            world.start(name)

    at_award(world, 2, lambda: world.at(world.now, replace_keys))
    world.run()
    assert -sum(row["quantity"] for row in world.accounts["own"].rows) == pytest.approx(sold)
    assert f"takes its battery to hold {sold} MWh" in caplog.text


def test_a_fleet_keeps_all_its_levels_though_no_box_could_hold_them():
    cars = [{"capacity": 9, "power": 1, "start": 1 + k / 7.3, "loss": 0.01} for k in range(45)]
    world = World(town({"car": cars}, [30, 30], horizon=1))
    world.run()
    assert levels(world, "car45_level") == [cars[-1]["start"] * 0.99**k for k in (1, 2)]


@pytest.mark.parametrize(
    ("periods", "cars", "kept"),
    [
        (1, 0, "all"),
        (1, 2, "all"),
        (24, 5, "all"),
        (24, 360, "last"),
        (1, 15, "last"),
        (1, 99, "none"),
    ],
)
def test_a_box_has_one_length_and_holds_what_fits(periods, cars, kept):
    draw, keys, span = random.Random(cars).random, Keys.generate(), range(7, 7 + periods)
    names = ["power_value", "power_cost", "demand_net_power", "a_reading_of_tomorrow"]
    names += [f"car{k}_{name}" for k in range(cars) for name in ("level", "net_power", "cycled")]
    deals = {
        (c, p): Deal(int(1e15 * draw()), 1e-13, draw()) for p in span for c in ("power", "heat")
    }
    plan = Plan(bytes(32), deals, {period: {name: draw() for name in names} for period in span})
    box = lock(plan, keys, b"market", span)
    assert len(box) == box_limit(periods)
    last = {name: x for name, x in plan.readings[span[-1]].items() if name.endswith("_level")}
    readings = {"all": plan.readings, "last": {span[-1]: last}, "none": {}}[kept]
    assert unlock(box, keys, b"market", span) == plan._replace(readings=readings)
    assert unlock(box, keys, b"another", span) is None
