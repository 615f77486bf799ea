"""A feeder with cars, zones and a look-ahead, through crashes, restores and clock changes."""

import json

import pytest
from helpers import cli_json, read_csv, reference
from simulation import World
from test_restores import assert_accounts_are_the_ledgers, until

import dadp
from agents.account import Account

TRIP = {"leaves": "07:00", "returns": "17:00", "energy": 8, "level": 12}
CAR = {"capacity": 30, "power": 4, "start": 2, "trips": [TRIP]}


def village(day, **rules):
    def home(k, **more):
        power = {"alpha": 0.9 + k / 10, "beta": 0.3}
        return {"name": f"home{k}", "node": "ab"[k % 2], "power": power} | more

    cable = {"resistance": 0.4, "reactance": 0.05}
    return rules | {
        **{"unit": "kWh", "periods": 24, "horizon": 4, "lookahead": 4, "bid_timeout": 60},
        **{"start": f"{day} 00:00", "timezone": "Europe/Berlin"},
        "voltage": {"root": "root", "start": 1.0, "min": 0.97, "max": 1.05, "kv": 0.4},
        "line": [{"from": "root", "to": "a"} | cable, {"from": "a", "to": "b"} | cable],
        "zone": [{"name": "street", "nodes": ["a", "b"]}],
        "la": [home(1, car=CAR, connection={"fee": 0.05}), home(2, car=CAR), home(3)],
        "esp": [{"name": "retailer", "node": "root", "power": {"m": 0.01, "n": 0.2}}],
    }


def world_of(table):
    world = World(table, delay=0.5)
    world.now = world.scenario.rules.begins(25).timestamp()  # all gates have closed
    world.start("ETC")
    return world


def levels(rows):
    return [row["car_level"] for row in rows]


@pytest.mark.parametrize(
    ("day", "awards", "leaves"), [("2026-03-29", "sealed", 7), ("2026-10-25", "open", 9)]
)
def test_crashes_and_a_restore_change_no_level_or_price(day, awards, leaves):
    table = village(day, awards=awards)
    calm = [row for row in dadp.run(table).statements() if row["name"] == "home1"]
    assert levels(calm)[leaves - 2 : leaves] == pytest.approx([12, 4])

    world = world_of(table)
    until(world, 4)
    copy = world.copy_ledger(marked=True)
    until(world, 12)
    world.restore(copy)
    until(world, 16)
    world.accounts["home1"] = Account("la")  # its state is lost, while its car is away
    world.crash("home1", 0.1)
    world.at(world.now + 5, world.crash, "home2", 0.1)
    auctions = world.run(world.now + 3000)
    assert_accounts_are_the_ledgers(world)
    rows = world.accounts["home1"].rows
    assert levels(rows) == pytest.approx(levels(calm), abs=1e-5)
    assert [a.markets[0].zones["street"] for a in auctions] == pytest.approx(
        [row["price"] for row in calm], rel=1e-6
    )


@pytest.mark.parametrize(("name", "awards"), [("cars", "sealed"), ("rolling", "sealed")])
@pytest.mark.thorough
def test_reference_cases_clear_through_sockets(tmp_path, name, awards):
    path = reference("local", f"{name}.toml")
    cli_json("run", path, "--awards", awards, "--workers", 1, "--out", tmp_path)
    for agent, prices in json.loads(path.with_suffix(".json").read_text())["prices"].items():
        rows = read_csv(tmp_path / "agents" / agent / "statement.csv")
        assert [float(row["price"]) for row in rows] == pytest.approx(prices, rel=1e-6)
