"""Reactive demand and separate feeders, against an independent solver and by hand."""

import os
import re
import tomllib

import pytest
import tomli_w
from days import build, random_day
from grid_oracle import assert_optimal_on_grid, with_feeders
from helpers import fixed

import dadp
from dadp.cli import main
from dadp.outcomes import true_state
from etc_server.service.config import load_market
from protocol.settings.rules import rules_table

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))
WIRE = {"resistance": 0.08, "reactance": 0.04}
"""Each kW over it lowers v² by 0.001, and each kvar by half of that."""


@pytest.mark.parametrize("seed", range(SEEDS // 4))
def test_random_feeders_with_reactive_demand_reach_the_optimum(seed):
    table = with_feeders(random_day(2600 + seed, agents=8, periods=3), seed)
    run = dadp.run(build(table, awards="sealed" if seed % 4 == 0 else "open"))
    assert_optimal_on_grid(table, run)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_planner_finds_the_markets_welfare(seed):
    rows = dadp.compare(build(with_feeders(random_day(2600 + seed, agents=8, periods=3), seed)))
    costs = {row["mechanism"]: row["welfare"] for row in rows if row["carrier"] == "power"}
    assert costs["dadp"] == pytest.approx(costs["optimum"], rel=1e-5)


def streets(load=10, **voltage):
    """north, a, b and south, c, with a house at b and one at c."""
    band = {"root": ["north", "south"], "start": [1.0, 1.02], "kv": 0.4, "min": 0.95, "max": 1.05}
    ends = ("north", "a"), ("b", "a"), ("south", "c")
    return {
        "unit": "kWh",
        "voltage": band | voltage,
        "line": [{"from": start, "to": end} | WIRE for start, end in ends],
        "esp": [{"name": n, "node": n, "power": {"n": 0.3}} for n in ("north", "south")],
        "la": [
            {"name": f"house {n}", "node": n, "power": fixed(size)}
            for n, size in (("b", load), ("c", 20))
        ],
    }


def squares(market):
    return {node: voltage**2 for node, voltage in market.voltages.items()}


@pytest.mark.parametrize("hours", [1, 0.25])
def test_reactive_demand_lowers_its_own_feeder_and_takes_room_from_the_load(hours):
    table = streets(45 * hours, reactive={"b": [0, 20]}, grid_reactive={"a": -4})
    table["la"][1]["power"] = fixed(20 * hours)
    run = dadp.run(table | {"periods": 2, "period_hours": hours})
    first, second = (auction.markets[0] for auction in run.auctions)
    wanted = {"north": 1, "a": 0.957, "b": 0.912, "south": 1.0404, "c": 1.0204}
    assert (first.status, squares(first)) == ("cleared", pytest.approx(wanted))
    assert second.volume == pytest.approx((20 + (97.5 + 2 - 20) / 2) * hours)
    assert (second.voltages["b"], second.nodes["c"]) == (0.95, 0.3)


def test_a_band_that_reactive_demand_alone_breaks_is_missed_in_that_period_only():
    run = dadp.run(streets(60, reactive={"b": [0, 120]}) | {"periods": 2, "horizon": 2})
    first, second = (auction.markets[0] for auction in run.auctions)
    assert first.voltages["b"] == 0.95
    assert (second.volume, squares(second)["b"]) == pytest.approx((20, 0.88))
    assert "keeps the voltage band at b" in second.notes[-1]


@pytest.mark.parametrize("ends", ["bd", "db"])
def test_reactive_demand_passes_a_tap(ends):
    table = streets(reactive={"d": 10})
    table["line"].append({"from": ends[0], "to": ends[1], "ratio": 1.02} | WIRE)
    start, end = map(squares(dadp.run(table).auctions[0].markets[0]).get, ends)
    assert end == pytest.approx(start / 1.02**2 - (0.005 if ends == "bd" else -0.005))


def test_zones_keep_to_their_feeders_and_one_across_them_has_true_voltages(tmp_path):
    table = streets(reactive={"b": 10})
    table["la"].append({"name": "house a", "node": "a", "power": fixed(5)})
    assert [set(z.shares) for z in dadp.build(**table, zone_size=2).rules.zones] == [{"a", "b"}]
    scenario = dadp.build(**table, zone=[{"name": "all", "nodes": ["a", "b", "c"]}])
    run = dadp.run(scenario, tmp_path)
    true = true_state(scenario.rules, run.auctions)[1]
    assert squares(true) == pytest.approx(squares(dadp.run(table).auctions[0].markets[0]))
    assert "root (Ω)" in dadp.report(run).read_text()


def test_a_series_is_read_in_a_scenario_and_in_the_etcs_own_file(tmp_path):
    (tmp_path / "q.csv").write_text("period,farm\n1,4\n2,6\n")
    series = {"b": {"file": str(tmp_path / "q.csv"), "column": "farm"}}
    table = streets(reactive=series) | {"periods": 2, "period_hours": 0.25}
    (path := tmp_path / "streets.toml").write_text(tomli_w.dumps(table))
    assert main(["init", str(path), "--out", str(tmp_path / "run")]) == 0
    written = tomllib.loads((market := tmp_path / "run/etc/market.toml").read_text())
    assert written["voltage"]["reactive"] == {"b": [4, 6]}
    rules = load_market(market).rules
    assert rules.voltage == dadp.load(path).rules.voltage
    written["voltage"]["reactive"] = series
    market.write_text(tomli_w.dumps(written))
    assert load_market(market).rules == rules


def test_a_plain_band_is_written_with_the_keys_that_earlier_releases_know():
    table = streets(root="north", start=1.01)
    table["line"][2]["from"] = "a"
    del table["esp"][1]
    assert rules_table(dadp.build(**table).rules)["voltage"] == table["voltage"] | {
        "power_factor": 1
    }


def test_reactive_demand_without_any_reactance_gets_a_warning():
    table, code = streets(reactive={"b": 2}), "reactive-without-reactance"
    assert code not in {note.code for note in dadp.build(**table).notes}
    for line in table["line"]:
        line.pop("reactance", None)
    assert code in {note.code for note in dadp.build(**table).notes}


def test_sealed_awards_warn_of_a_households_own_reactive_demand():
    def codes(**reactive):
        scenario = dadp.build(**streets(reactive=reactive), periods=2, awards="sealed")
        return {note.code for note in scenario.notes}

    assert "reactive-is-public" in codes(b=[1, 2], c=[3, 1]) & codes(b=2)
    assert "reactive-is-public" not in codes(b=[1, 2], c=[3, 6]) | codes(a=[1, 2])


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (streets(reactive={"B": 1}), "`reactive` names B, which no line reaches"),
        (streets(reactive=4), "must give a figure by node"),
        (streets(reactive={"b": "much"}), "voltage, reactive: `b`"),
        (streets(reactive={"b": [1, 2]}), "has 2 values"),
        (streets(reactive={"b": {"file": "absent.csv"}}), "absent.csv"),
        (streets(start=[1.0]), "one for each root"),
        (streets(start=[1.0, 230]), "`start` is 230"),
        (streets(root=[]), "a node's name, or a list"),
        (streets(root=["north", "north"]), "a node twice"),
        (streets(root=["north", "b"]), "lines join b to another"),
        (streets(root="north", start=1), "list that feeder's root"),
        (streets() | {"retailer": {"price": 0.3}}, "Add one of north, south"),
    ],
)
def test_a_fault_gets_one_message(table, said):
    with pytest.raises(dadp.InputError, match=re.escape(said)) as caught:
        dadp.build(**table)
    assert len(caught.value.faults) == 1
