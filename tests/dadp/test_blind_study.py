"""`compare` where a horizon, devices or lines tie the market together."""

import json
import os

import day_oracle
import days
import pytest
from helpers import cli, cli_json, distinctive, fixed, market, read_csv, reference, save

import dadp
from dadp.study.myopic import myopic
from dadp.study.planner import Planner

SEEDS = range(int(os.environ.get("DADP_SEEDS", 25)) // 2)


def total(rows, mechanism, key="welfare"):
    return sum(row[key] for row in rows if row["mechanism"] == mechanism)


def with_battery(prices, battery, **rules):
    table = market([fixed(10)], [{"n": prices}], periods=len(prices), horizon=len(prices), **rules)
    table["esp"].append({"name": "store", "battery": {"capacity": 8, "power": 8} | battery})
    return table


def two_nodes(**rules):
    table = market([fixed(30)], [{"n": 10}, {"n": 50}], **rules)
    for entry, node in zip(table["la"] + table["esp"], ("town", "coast", "town"), strict=True):
        entry["node"] = node
    return table | {"line": [{"from": "coast", "to": "town", "limit": 20}]}


def test_looking_ahead_by_hand():
    # Looking ahead, the store buys 4 at 10, sells 8 at 50 and buys 4 back at 30. Or it rests.
    table = with_battery([10, 50, 30], {"start": 4, "wear": 1}, awards="sealed")
    rows = dadp.compare(dadp.build(**table))
    welfare = [total(rows, mechanism) for mechanism in ("dadp", "optimum", "myopic")]
    assert welfare == pytest.approx([-668, -668, -900])
    assert rows.gains == {"looking_ahead": {"welfare": pytest.approx(232), "met": 0}}
    assert set(rows.left_out) == {"kelly", "pool", "vcg"}


@pytest.mark.parametrize(
    ("battery", "levels"),
    [
        ({"end": 6}, [2, 4, 6]),
        ({"start": 6, "end": 0}, [4, 2, 0]),
        ({"start": 4, "loss": 0.1}, [4, 4, 4]),
        ({"end": 6, "power": [8, 8, 0]}, [2, 6, 6]),
        ({"end": 6, "power": [0, 8, 8]}, [0, 4, 6]),
    ],
)
def test_a_myopic_store_goes_straight_to_its_end(battery, levels):
    readings = myopic(dadp.build(**with_battery([10, 50, 30], battery)), [range(1, 4)]).readings
    assert [r["battery_level"] for r in readings["store"].values()] == pytest.approx(
        levels, abs=1e-7
    )
    assert not any("power_unmet" in r for r in readings["store"].values())


def test_a_myopic_plant_still_ramps_down_in_time():
    plants = [{"n": 10, "max": [10, 10, 0], "ramp": 4}, {"n": 50}]
    scenario = dadp.build(**market([fixed(10)], plants, periods=3, horizon=3))
    outputs = [r["power_output"] for r in myopic(scenario, [range(1, 4)]).readings["ESP1"].values()]
    assert outputs == pytest.approx([8, 4, 0], abs=1e-7)


def test_what_a_limit_costs_by_hand(tmp_path):
    path = save(two_nodes(currency="[b]£"), tmp_path / "s.toml")
    found = cli_json("compare", path)
    assert {row["mechanism"]: (row["welfare"], row["budget"]) for row in found["rows"]} == {
        "dadp": pytest.approx((-700, 800)),
        "optimum": pytest.approx((-700, 800)),
        "no_limits": pytest.approx((-300, 0)),
    }
    assert found["gains"]["lifting_limits"]["welfare"] == pytest.approx(400)
    assert [row["price"] for row in found["nodes"]] == [10, 50]
    assert [(row["flow"], row["price"], row["rent"]) for row in found["lines"]] == [(20, 40, 800)]
    assert "cannot have lines" in found["left_out"]["kelly"]
    assert "lifting them gains 400.00 [b]£" in cli("compare", path).stdout


def test_both_rows_share_a_shortage_alike():
    buyers = [{"alpha": 100, "beta": 1} | fixed(30), fixed(10)]
    rows = dadp.compare(dadp.build(**market(buyers, [{"n": 0, "max": 20}], periods=2, horizon=2)))
    for mechanism in ("dadp", "optimum"):
        assert total(rows, mechanism, "unmet") == pytest.approx(40)
        assert total(rows, mechanism) == pytest.approx(2 * (100 - 15) * 15, rel=1e-5)


def test_levels_carry_over_between_auctions():
    table = with_battery([10, 50, 20, 60], {"start": 8, "end": 2}) | {"horizon": 2}
    rows = dadp.compare(dadp.build(**table))
    assert total(rows, "dadp") == pytest.approx(-1400 + 6 * 50 + 6 * 40)
    assert total(rows, "optimum") == pytest.approx(total(rows, "dadp"))


@pytest.mark.parametrize("name", ["chp_heat_store", "linear_battery", "quarter_hours", "ramps"])
def test_the_optimum_is_the_published_one(name):
    scenario = dadp.load(reference("dayahead", f"{name}.toml"))
    best = Planner().solve(scenario, [scenario.rules.auction_from(1)])
    figures = [item for own in best.readings.values() for r in own.values() for item in r.items()]
    signs = {"value": 1, "cost": -1}
    welfare = sum(signs.get(key.split("_")[-1], 0) * value for key, value in figures)
    expected = json.loads(reference("dayahead", f"{name}.json").read_text())["welfare"]
    assert welfare == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_dadp_has_the_optimums_welfare_and_no_myopic_run_more(seed):
    table = days.random_day(seed, agents=4, periods=3)
    table = days.with_lines(table, seed) if seed % 2 else table
    rows = dadp.compare(days.build(table))
    money = max(abs(row[key]) for row in rows for key in ("cost", "value"))
    money = max(money, table["size"] * table["price_cap"] / 100)
    if not any(row["unmet"] for row in rows):
        best = day_oracle.best_welfare(table, table["size"], table["price_cap"] / 100)
        assert total(rows, "dadp") == pytest.approx(best, abs=1e-6 * money)
        assert total(rows, "optimum") == pytest.approx(best, abs=1e-6 * money)
        assert all(gain["welfare"] > -1e-6 * money for gain in rows.gains.values())
    assert bool(total(rows, "dadp", "unmet")) == bool(total(rows, "optimum", "unmet"))


def test_one_sealed_period_keeps_every_mechanism():
    plain, sealed = (
        dadp.compare(dadp.build(**distinctive(**r))) for r in ({}, {"awards": "sealed"})
    )
    assert [row["mechanism"] for row in sealed] == ["dadp", "kelly", "pool", "vcg", "optimum"]
    assert [row["welfare"] for row in sealed] == pytest.approx([row["welfare"] for row in plain])


@pytest.mark.thorough
def test_a_sealed_market_is_misreported_like_an_open_one():
    table = market([{"alpha": 100, "beta": 1}], [{"m": 0.5, "n": 10}])
    plain = [row for row in dadp.misreport(dadp.build(**table)) if row["settlement"] == "balanced"]
    sealed = dadp.misreport(dadp.build(**table, awards="sealed"))
    assert [row["gain"] for row in sealed] == pytest.approx(
        [row["gain"] for row in plain], rel=1e-4
    )


@pytest.mark.parametrize("study", [dadp.sweep, lambda s: dadp.compare(s, {"power": 9})])
def test_a_study_without_meaning_is_refused_with_the_reason(study):
    with pytest.raises(dadp.InputError, match=r"(have|With) lines"):
        study(dadp.build(**two_nodes()))


@pytest.mark.parametrize("name", ["pglib_opf_case30_ieee", "pglib_opf_case300_ieee"])
def test_the_optimum_has_a_published_networks_cost_and_rent(name):
    answers = (list(row.values()) for row in read_csv(reference("network", "answers.csv")))
    *_, cost, rent = next(row for row in answers if row[0] == name)
    scenario = dadp.load(reference("network", f"{name}.m"), network=True)
    best = Planner().solve(scenario, [range(1, 2)])
    found = sum(own[1].get("power_cost", 0) for own in best.readings.values())
    assert (found, best.rent) == pytest.approx((float(cost), float(rent)), rel=1e-7)
