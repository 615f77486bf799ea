"""A market that plans beyond what it settles, and one that trades in kWh."""

import json

import pytest
from helpers import cli, fixed, initialised, market
from simulation import World
from test_blind_faults import tampering

import dadp
from protocol.messages import NEWER, Hello

STORE = {"name": "store", "battery": {"capacity": 4, "power": 4}}


def rising(**rules):
    table = market([fixed(10)], [{"n": [10, 20, 50, 30], "m": 0.5}], periods=4, **rules)
    return table | {"esp": [*table["esp"], STORE]}


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_a_store_buys_for_a_price_that_only_the_look_ahead_shows(tmp_path, awards):
    run = dadp.run(rising(lookahead=2, awards=awards), tmp_path / "run", in_process=False)
    assert [row["price"] for row in run.markets()] == [24, 30, 56, 40]
    rows = [row for row in run.statements() if row["name"] == "store"]
    assert [(row["period"], row["quantity"]) for row in rows] == [(1, -4), (2, 0), (3, 4), (4, 0)]
    advice = [[(each.period, each.price) for each in a.advice] for a in run.auctions]
    assert advice == [[(2, 30), (3, 56)], [(3, 56), (4, 40)], [(4, 40)], []]
    assert "advice" not in run.to_json()["auctions"][-1]
    told = json.loads((tmp_path / "run/agents/store/status.json").read_text())["advice"]
    assert told == {"first_period": 4, "carriers": ["power"], "prices": [40]}


def test_the_end_level_holds_at_the_end_of_what_is_planned():
    table = rising(lookahead=1, horizon=2)
    table["esp"][-1] = {"name": "store", "battery": STORE["battery"] | {"end": 1}}
    levels = [row["battery_level"] for row in dadp.run(table).readings() if row["name"] == "store"]
    assert levels == pytest.approx([4, 4, 0, 1], abs=1e-6)


def test_a_look_ahead_beyond_the_longest_auction_is_refused():
    with pytest.raises(dadp.InputError, match="Write 104 or less"):
        dadp.build(**rising(horizon=96, lookahead=105))


def test_a_market_in_kwh_has_bounds_and_notes_in_kwh():
    table = market([fixed(3)], [{"n": 0.2, "max": 1}], unit="kwh", algorithm="blind")
    rules, (result,) = dadp.build(**table).rules, dadp.run(table).auctions[0].markets
    assert (rules.unit, rules.price_cap, rules.price_floor, result.price) == ("kWh", 10, -0.5, 10)
    assert "2 kWh too little" in result.notes[0]


def test_an_agent_whose_file_has_another_unit_refuses_to_trade(tmp_path, start):
    out = initialised(market([fixed(3)], [{"n": 0.2}], unit="kWh"), tmp_path)
    file = out / "agents/LA1/agent.toml"
    file.write_text(file.read_text().replace('unit = "kWh"', 'unit = "MWh"'))
    start("etc", out / "etc")
    assert "is in MWh, and the market trades in kWh" in cli("agent", file, status=1).stderr


@pytest.mark.parametrize("rules", [{"lookahead": 1}, {"unit": "kWh"}])
def test_an_agent_of_version_two_is_told_that_the_market_needs_more(rules, caplog):
    world = World(market([fixed(3), fixed(1)], [{"n": 0.2}], join_timeout=5, **rules))
    tampering(
        world, "LA2", lambda m: isinstance(m, Hello) and m._replace(instance=bytes(8) + NEWER)
    )
    assert [auction.absent for auction in world.run()] == [["LA2"]]
    assert "which needs dadp 0.3 or later" in caplog.text
