"""Losses, voltage and zones, against an independent solver and by hand."""

import json
import os
import re
import shutil
import tomllib

import pytest
import tomli_w
from days import build, random_day
from grid_oracle import assert_optimal_on_grid, with_feeder, with_losses
from helpers import ROOT, cli, cli_json, fixed, reference

import dadp
from dadp.outcomes import true_state
from dadp.study.planner import Planner
from deploy.backup import back_up
from deploy.in_process import run_in_folder
from deploy.scenario.groups import exposed
from etc_server.blind import schur
from etc_server.ledger import read_ledger

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))


@pytest.mark.parametrize("seed", range(SEEDS // 3))
@pytest.mark.parametrize("on_grid", [with_feeder, with_losses])
def test_random_grids_reach_the_optimum(monkeypatch, on_grid, seed):
    monkeypatch.setattr(schur, "LEAST_BLOCK", 1 if seed % 2 else 100)  # as a large network would
    table = on_grid(random_day(2000 + seed, agents=6, periods=3), seed)
    run = dadp.run(build(table, awards="sealed" if seed % 4 == 0 else "open"))
    assert_optimal_on_grid(table, run)


def test_nodes_near_the_cap_beside_a_cheap_one_are_right_to_their_last_digit():
    table = with_losses(random_day(133, agents=6, periods=3), 133)
    assert_optimal_on_grid(table, dadp.run(build(table)))


def street(*houses, lines=(), **rules):
    """Each kW that goes from one node to the next lowers v² by 0.001."""
    wire = {"resistance": 0.08, "reactance": 0.02}
    band = {"root": "station", "kv": 0.4, "min": 0.95, "max": 1.05} | rules.pop("voltage", {})
    return rules | {
        "unit": "kWh",
        "voltage": band,
        "line": [{"from": "station", "to": "a"} | wire, {"from": "a", "to": "b"} | wire, *lines],
        "esp": [{"name": "retailer", "node": "station", "power": {"n": 0.3}}],
        "la": [
            {"name": f"house {k}", "node": node, "power": fixed(load)}
            for k, (node, load) in enumerate(houses, 1)
        ],
    }


def power(table):
    return dadp.run(dadp.build(**table)).auctions[0].markets[0]


@pytest.mark.parametrize("hours", [1, 0.25])
def test_a_band_that_only_shedding_keeps_is_a_shortage_that_names_it(hours):
    market = power(street(("b", 60 * hours), period_hours=hours))
    assert (market.status, market.volume) == ("shortage", 48.75 * hours)
    assert market.nodes == {"station": 0.3, "a": 5.15, "b": 10}
    assert market.voltages == pytest.approx({"station": 1, "a": 0.95125**0.5, "b": 0.95})
    assert market.notes[0].endswith("because the voltage at b reaches its lower limit of 0.95 pu")


def test_the_shed_household_alone_reads_the_cause_in_its_statement():
    rows = dadp.run(street(("b", 60), awards="sealed")).statements()
    assert {row["note"] for row in rows} == {
        "",
        "cut pro rata in a shortage, because the voltage at b reaches its lower limit of 0.95 pu",
    }


def test_a_band_that_nothing_can_keep_is_missed_with_a_note():
    table = street(("b", 10), voltage={"start": 1.08})
    assert any("outside its band" in note for note in dadp.build(**table).notes)
    market = power(table)
    assert (market.volume, market.voltages["b"]) == (10, pytest.approx(1.1464**0.5))
    assert "keeps the voltage band at a, b: a has 1.07536 pu" in market.notes[-1]


def test_a_start_outside_the_band_costs_nothing_where_the_load_brings_it_in():
    market = power(street(("a", 30), voltage={"start": 1.06}))
    assert (set(market.nodes.values()), market.notes) == ({0.3}, [])


def test_lines_side_by_side_share_by_impedance_and_a_switch_drops_nothing():
    twin = {"from": "a", "to": "station", "resistance": 0.24, "reactance": 0.06}
    market = power(street(("c", 40), lines=[twin, {"from": "b", "to": "c", "resistance": 0}]))
    assert [line.flow for line in market.lines] == [30, 40, -10, 40]
    assert market.voltages["c"] == market.voltages["b"] == pytest.approx(0.93**0.5)


@pytest.mark.parametrize("ends", ["bc", "cb"])
def test_a_tap_changes_the_voltage_from_its_first_node_to_its_second(ends):
    tap = {"from": ends[0], "to": ends[1], "resistance": 0.08, "ratio": 1.02}
    market = power(street(("c", 90), lines=[tap]))
    start, end = (market.voltages[node] ** 2 for node in ends)
    assert end == pytest.approx(start / 1.02**2 - 0.001 * market.lines[-1].flow)
    assert min(market.voltages.values()) == 0.95


END = {"name": "end", "nodes": {"a": 1, "b": 3}}


def test_a_zone_pays_its_nodes_mean_and_its_schedules_give_the_true_voltages():
    scenario = dadp.build(**street(("a", 50), ("b", 10), zone=[END]))
    run = dadp.run(scenario)
    (market,) = run.auctions[0].markets
    assert run.zones() == [{"period": 1, "zone": "end", "price": 10}]
    assert market.nodes["a"] / 4 + market.nodes["b"] * 3 / 4 == pytest.approx(10)
    assert (market.volume, market.voltages["b"]) == pytest.approx((97.5 / 1.75, 0.95))
    assert [trade.node for trade in market.trades] == ["a", "b", "station"]
    true = true_state(scenario.rules, run.auctions)[1]
    assert [line.flow for line in true.lines] == pytest.approx([market.volume, market.volume / 6])
    assert true.voltages["b"] ** 2 == pytest.approx(1 - 0.001 * market.volume * 7 / 6)
    assert [each.name for each in exposed(scenario)] == ["retailer"]


@pytest.mark.parametrize("on_grid", [with_feeder, with_losses])
def test_the_planner_finds_the_markets_welfare(on_grid):
    scenario = build(on_grid(random_day(2001, agents=6, periods=3), 1))
    rows = dadp.compare(scenario)
    costs = {row["mechanism"]: row["welfare"] for row in rows if row["carrier"] == "power"}
    assert costs["dadp"] == pytest.approx(costs["optimum"], rel=1e-5)


def test_the_planner_pays_for_the_lines():
    table = street(("b", 60), ("a", 5), zone=[END])
    table["line"][0] |= {"efficiency": 0.9, "cost": 0.02}
    market, best = power(table), Planner().solve(dadp.build(**table), [range(1, 2)])
    expected = market.budget, market.lines[0].cost
    assert (best.rent, best.line_cost) == pytest.approx(expected, rel=1e-5)


def zones_of(table):
    return [dict(zone.weights) for zone in dadp.build(**table).rules.zones]


def test_zones_of_a_size_are_cut_first_at_the_limits_that_can_bind():
    names = "abcdefg"
    wires = [
        {"from": a, "to": b, "resistance": 0.01} for a, b in zip("bcdef", "cdefg", strict=True)
    ]
    table = street(*((node, 1) for node in names), lines=wires, zone_size=3)
    assert ["".join(zone) for zone in zones_of(table)] == ["abcd", "efg"]
    wires[1]["limit"] = 10
    assert ["".join(zone) for zone in zones_of(table)] == ["abc", "defg"]
    ratings = dict.fromkeys(names, 2) | {"a": 6}
    first, _ = zones_of(table | {"ratings": ratings})
    assert first == {"a": 6, "b": 2, "c": 2, "d": 2}


def test_a_branch_with_too_few_agents_joins_another_across_the_root():
    stub = {"from": "station", "to": "c", "resistance": 0.01}
    table = street(("b", 1), ("b", 1), ("c", 1), lines=[stub], zone_size=2)
    assert zones_of(table) == [{"a": 0, "b": 2, "c": 1}]
    assert "too few agents" in dadp.build(**table | {"zone_size": 4}).notes[0]


def test_zones_are_shown_written_out_made_from_a_roster_and_restored(tmp_path):
    table = street(("a", 50), ("b", 10), ("b", 5), zone_size=3, periods=2, awards="sealed")
    (path := tmp_path / "street.toml").write_text(tomli_w.dumps(table))
    assert "a 33%, b 67%" in cli("check", path).stdout
    cli("init", path, "--out", out := tmp_path / "run")
    written = tomllib.loads((market := out / "etc/market.toml").read_text())
    assert written.pop("zone") == [{"name": "zone a", "nodes": {"a": 1, "b": 2}}]
    assert "zone_size" not in written

    def run_to(periods):
        market.write_text(tomli_w.dumps(written | {"zone_size": 3, "periods": periods}))
        run_in_folder(out, sorted(out.glob("agents/*/agent.toml")), lambda period: None)
        with read_ledger(out / "etc") as ledger:
            return [auction.markets[0] for auction in ledger.results()]

    (first,) = run_to(1)
    assert (first.zones, first.voltages["b"]) == ({"zone a": 10}, 0.95)
    copy = (out / "etc/ledger.sqlite").read_bytes()
    run_to(2)
    (out / "etc/ledger.sqlite").write_bytes(copy)
    _, restored, _ = run_to(3)
    assert (restored.zones, restored.nodes) == (first.zones, {"station": 0.3})
    assert dadp.audit(out).ok


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ({"zone": [END, {"name": "near", "nodes": ["a"]}]}, "has a, which is in zone end too"),
        ({"zone": [{"name": "z", "nodes": ["statoin"]}]}, "Did you mean `station`"),
        ({"zone": [{"name": "z", "nodes": {"a": 0}}]}, "a weight above 0"),
        ({"zone": [{"name": "z", "nodes": {"a": -1}}]}, "`nodes` of a is -1"),
        ({"zone": [{"name": "z", "nodes": "a"}]}, "must list nodes"),
        ({"zone": [{"name": "a", "nodes": ["b"]}]}, "that of a node outside the zone"),
        ({"lines": [{"from": "b", "to": "station", "resistance": 1}]}, "b-station closes a loop"),
        ({"lines": [{"from": "b", "to": "c"}]}, "needs the ohms of line b-c"),
        ({"lines": [{"from": "x", "to": "y", "resistance": 1}]}, "no line leads from there to x"),
        ({"voltage": {"root": "Station"}}, "Did you mean `station`"),
        ({"voltage": {"min": 207}}, "`min` is 207"),
        ({"voltage": {"min": 1.1}}, "not below `max`"),
    ],
)
def test_a_fault_in_a_feeder_gets_one_message(rules, said):
    with pytest.raises(dadp.InputError, match=said) as caught:
        dadp.build(**street(("b", 1), **rules))
    assert len(caught.value.faults) == 1


def test_the_example_of_the_manual():
    feeder, zone = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/grid.md").read_text(), re.DOTALL)
    market = power(tomllib.loads(feeder))
    assert (market.volume, market.voltages["farm"]) == (51.25, 1.05)
    assert market.nodes == {"station": 0.08, "church": 0.04, "farm": 0}
    assert power(tomllib.loads(feeder + zone)).zones == {"lane": 0}


@pytest.mark.parametrize(
    ("name", "awards"), [("feeder", "open"), ("feeder_zones", "sealed"), ("valley", "sealed")]
)
def test_reference_cases_clear_through_sockets(tmp_path, name, awards):
    path = reference("local", f"{name}.toml")
    known, scenario = json.loads(path.with_suffix(".json").read_text()), dadp.load(path)
    result = cli_json("run", path, "--awards", awards, "--workers", 1, "--out", tmp_path)
    markets = [m for a in result["auctions"] for m in a["markets"] if m["carrier"] == "power"]
    for agent, prices in known["prices"].items():
        group = scenario.rules.group_of(scenario.nodes[agent])
        found = [(m["nodes"] | m.get("zones", {}))[group] for m in markets]
        assert found == pytest.approx(prices, abs=1e-6 * max(prices))
    if voltages := [v for m in markets for v in m.get("voltages", {}).values()]:
        assert (min(voltages), max(voltages)) == (known["lowest_voltage"], known["highest_voltage"])


def test_lines_of_an_older_ledger_read_the_same_once_it_is_brought_up_to_date(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-2-open.zip", tmp_path)
    back_up(tmp_path / "etc", tmp_path / "copy")
    with read_ledger(tmp_path / "etc") as old, read_ledger(tmp_path / "copy") as new:
        assert (old.format, new.format) == (2, 4)
        assert list(new.results()) == list(old.results())
        assert next(new.results()).markets[0].lines
