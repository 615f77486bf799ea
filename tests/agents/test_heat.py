"""Buildings, heat pumps, the examples, and the paper's own algorithm."""

import os
import random
import sqlite3
import tomllib
from dataclasses import replace

import oracle
import pytest
from helpers import fixed

import dadp
from dadp.importers.loading import example_path
from dadp.study.allocation import play
from dadp.study.compare import as_run
from dadp.study.optimum import optimum
from deploy.scenario.synthetic import random_town

HOUSE = {
    "resistance": 2,
    "capacitance": 1.5,
    "t_min": 18,
    "t_max": 24,
    "t_start": 19,
    "outdoor": -5,
}


def assert_jointly_optimal(table):
    run = dadp.run(dadp.build(**table))
    rows, optima = run.statements(), list(oracle.clear_jointly(table))
    for auction, best in zip(run.auctions, optima, strict=True):
        assert auction.absent == []
        for market in auction.markets:
            assert market.status in ("cleared", "no_trade")
            assert market.volume == pytest.approx(best["volume"][market.carrier], abs=1e-4)
            if market.price is not None:
                assert market.price == pytest.approx(best["price"][market.carrier], abs=1e-4)
        own = (r for r in rows if r["period"] == auction.period and r.get("indoor_temp"))
        for row in own:
            assert row["indoor_temp"] == pytest.approx(best["indoor"][row["name"]], abs=1e-4)
    return run


@pytest.mark.parametrize(("hours", "cold"), [(1, -3), (0.25, -6), (1, 12), (1, 24)])
@pytest.mark.parametrize("seed", range(int(os.environ.get("DADP_SEEDS", 25)) // 5))
def test_random_towns_reach_the_joint_optimum(seed, hours, cold):
    assert_jointly_optimal(random_town(seed, 2 + seed % 5, 5, 3, hours, cold))


@pytest.mark.parametrize("name", ["city", "winter-day"])
def test_the_examples_are_optimal_and_comfortable(name):
    run = assert_jointly_optimal(tomllib.loads(example_path(name).read_text()))
    assert {row["status"] for row in run.markets()} == {"cleared"}
    assert all(
        18 - 1e-9 <= r["indoor_temp"] <= 24 + 1e-9 for r in run.statements() if "indoor_temp" in r
    )


def test_city_has_the_scenes_of_table_one():
    scenes = [
        [
            "".join(t.name[-1] for t in auction.markets[0].trades if t.role == role)
            for role in ("la", "esp")
        ]
        for auction in dadp.run(dadp.example("city")).auctions
    ]
    assert " ".join("/".join(scene) for scene in scenes) == (
        "12/123 123/123 1234/123 12345/123 12345/1234 12345/12345 2345/12345 345/2345 35/35"
    )


def test_pumps_switch_with_the_prices_and_tie_them_at_part_load():
    run = dadp.run(dadp.example("winter-day"))
    drawn = {r["period"]: r["heat_pump_input"] for r in run.statements() if r["name"] == "suburb"}
    ratios = {a.period: a.markets[0].price / a.markets[1].price for a in run.auctions}
    seen = set()
    for period, ratio in ratios.items():
        if ratio > 2.9 + 1e-6:
            seen.add("off")
            assert drawn[period] == 0
        elif ratio > 2.9 - 1e-6:
            seen.add("part")
            assert 0 < drawn[period] < 3
        else:
            seen.add("on")
            assert drawn[period] > 2
    assert seen == {"off", "part", "on"}


def town(heat, pump=None, **rules):
    la = {"name": "LA", "power": fixed(5), "building": HOUSE, "heat_pump": pump}
    return dadp.build(
        la=[la], esp=[{"name": "ESP", "power": {"m": 0.5, "n": 10}, "heat": heat}], **rules
    )


@pytest.mark.parametrize("heat", [{"m": 1, "n": 90}, None])
def test_an_la_may_buy_no_heat_at_all(heat):
    run = dadp.run(town(heat, {"cop": 3, "max": 10}))
    assert run.auctions[0].markets[1].status == "no_trade"
    row = run.statements()[1]
    assert (row["quantity"], row["indoor_temp"]) == (0, pytest.approx(18))
    assert run.auctions[0].markets[0].volume == pytest.approx(5 + row["heat_pump_input"])


def test_with_pumps_a_range_of_heat_prices_still_gives_its_lowest():
    la = {"name": "LA", "power": fixed(5), "heat": fixed(10), "heat_pump": {"cop": 2, "max": 1}}
    esp = {"name": "ESP", "power": {"m": 0.5, "n": 55}, "heat": {"steps": [[10, 18], [15, 26.5]]}}
    power, heat = dadp.run(dadp.build(la=[la], esp=[esp])).auctions[0].markets
    assert (power.price, heat.price) == pytest.approx((60, 18))


@pytest.mark.parametrize("seed", range(2 * int(os.environ.get("DADP_SEEDS", 25))))
@pytest.mark.thorough
def test_pumps_with_round_numbers_and_negative_prices(seed):
    rng = random.Random(seed)
    pick = rng.choice

    def steps(prices, falling):
        return {
            "steps": [[pick([5, 10]), p] for p in sorted(rng.sample(prices, 2), reverse=falling)]
        }

    def use():
        return pick(
            [steps([10, 20, 30, 60, 90], True), fixed(pick([2, 5, 10])), {"alpha": 60, "beta": 1}]
        )

    def supply():
        return pick(
            [steps([-10, 0, 10, 20, 60], False), {"n": pick([0, 20]), "m": pick([0, 1]), "max": 40}]
        )

    pump = {"cop": pick([1, 2, 3]), "max": pick([2, 10, 1e9])}
    las = [
        {"name": f"L{k}", "power": use(), "heat": use(), "heat_pump": pump}
        for k in range(pick([1, 1, 3]))
    ]
    esps = [{"name": f"E{k}", "power": supply(), "heat": supply()} for k in range(pick([1, 2]))]
    scenario = dadp.build(periods=2, la=las, esp=esps)
    run = dadp.run(scenario)
    assert run.converged
    assert [auction.absent for auction in run.auctions] == [[], []]
    if {row["status"] for row in run.markets()} <= {"cleared", "no_trade"}:
        mechanisms = as_run(run.auctions), lambda _, positions: optimum(positions, scenario.rules)
        welfare = [
            sum(
                w * (1 if n[0] == "L" else -1)
                for p in play(scenario, m)
                for by in p.worth.values()
                for n, w in by.items()
            )
            for m in mechanisms
        ]
        assert welfare[0] == pytest.approx(welfare[1], abs=1e-3)


def test_an_la_whose_minimum_exceeds_a_trial_total_is_not_taken_for_a_cheat():
    house = HOUSE | {"t_min": 21, "t_start": 21, "outdoor": 10}
    la = {
        "name": "L",
        "power": fixed(5),
        "heat": {"steps": [[10, 20], [5, 10]]},
        "heat_pump": {"cop": 3, "max": 1e9},
        "building": house,
    }
    esp = {"name": "E", "power": {"n": 20, "m": 1, "max": 40}, "heat": {"n": 0, "m": 0.5, "max": 5}}
    run = dadp.run(dadp.build(la=[la], esp=[esp]))
    assert [row["price"] for row in run.markets()] == pytest.approx([100 / 3, 100 / 9])
    assert run.statements()[0]["heat_pump_input"] == pytest.approx(5 / 3)


def test_heat_is_traded_though_free_power_would_make_it_needless():
    la = {
        "name": "L",
        "power": {"steps": [[5, 60], [10, 20]]},
        "heat": fixed(2),
        "heat_pump": {"cop": 3, "max": 9},
    }
    esp = {"name": "E", "power": {"steps": [[5, 0], [10, 60]]}, "heat": {"n": 0, "m": 1}}
    heat = dadp.run(dadp.build(la=[la], esp=[esp])).auctions[0].markets[1]
    assert (heat.price, heat.volume) == pytest.approx((4, 2))


def test_a_shortage_that_breaks_comfort_is_in_the_statement():
    row = dadp.run(town({"n": 5, "max": 2})).statements()[1]
    assert row["status"] == "shortage"
    assert row["indoor_temp"] == pytest.approx(19 - 20 * (1 - 2.718281828 ** (-1 / 3)))
    assert "below its comfort band" in row["note"]


def test_sitting_out_leaves_the_temperature():
    def last(periods, count):
        la = {
            "name": "LA",
            "heat": {"alpha": 60, "beta": 1.5},
            "building": HOUSE,
            "periods": periods,
        }
        run = dadp.run(
            dadp.build(periods=count, la=[la], esp=[{"name": "E", "heat": {"m": 1, "n": 5}}])
        )
        return [row["indoor_temp"] for row in run.statements() if row["name"] == "LA"]

    assert last([1, 4], 4) == pytest.approx(last([1, 2], 2))


@pytest.mark.parametrize(
    "scenario",
    [dadp.example("city"), dadp.build(**random_town(2, 3, 3, periods=1))],
    ids=["city", "pumps"],
)
def test_nested_agrees_with_single_loop(scenario):
    quick = dadp.run(scenario)
    slow = dadp.run(replace(scenario, rules=replace(scenario.rules, algorithm="nested")))
    assert min(auction.rounds for auction in slow.auctions) > 100
    for a, b in zip(quick.trades(), slow.trades(), strict=True):
        for key in ("price", "quantity", "weight"):
            assert a[key] == pytest.approx(b[key], abs=1e-4)


def test_nested_says_so_when_the_carriers_do_not_stand_still():
    table = random_town(2, 3, 3, periods=1) | {"algorithm": "nested", "max_rounds": 120}
    assert {row["status"] for row in dadp.run(dadp.build(**table)).markets()} == {"not_converged"}


def test_the_ledger_traces_every_round_and_no_temperature(tmp_path):
    run = dadp.run(dadp.example("city"), tmp_path)
    ledger = sqlite3.connect(tmp_path / "etc" / "ledger.sqlite")
    rows = ledger.execute(
        "SELECT round, price, weights, price_residual FROM trace WHERE period = 6 AND "
        "carrier = 'heat'"
    ).fetchall()
    auction = run.auctions[5]
    assert [row[0] for row in rows] == list(range(1, auction.rounds + 1))
    assert rows[-1][1] == pytest.approx(auction.markets[1].price)
    assert rows[-1][2].count(",") == 9
    assert rows[-1][3] < 1e-7
    assert "indoor" not in "".join(ledger.iterdump()) + (tmp_path / "result.json").read_text()
