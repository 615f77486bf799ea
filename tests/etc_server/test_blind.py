"""The blind market's results, against an independent solver and against `single-loop`."""

import json
import os

import pytest
from day_oracle import assert_optimal
from days import build, random_day
from helpers import cleared, cli_json, fixed, market, quantities, reference

import dadp
from deploy.scenario.synthetic import random_market, random_town

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_days_reach_the_optimum(seed):
    table = random_day(seed)
    assert_optimal(table, dadp.run(build(table, awards="sealed" if seed % 5 == 0 else "open")))


def test_a_ring_of_neighbours_reaches_it_too():
    table = random_day(4, agents=60, periods=2)
    assert_optimal(table, dadp.run(build(table)))


@pytest.mark.parametrize(
    "name", ["chp_heat_store", "linear_battery", "quarter_hours", "ramps", "rts_day"]
)
@pytest.mark.thorough
def test_reference_days_clear_through_sockets(tmp_path, name):
    path, out = reference("dayahead", f"{name}.toml"), tmp_path / "run"
    known = json.loads(path.with_suffix(".json").read_text())
    auctions = cli_json("run", path, "--out", out, "--workers", 2)["auctions"]
    for carrier, prices in known["prices"].items():
        found = [m["price"] for a in auctions for m in a["markets"] if m["carrier"] == carrier]
        assert found == pytest.approx(prices, abs=1e-6 * max(prices))
    readings = [
        each
        for state in out.glob("agents/*/state.jsonl")
        for each in json.loads(state.read_text())["readings"].values()
    ]
    signs = {"power_value": 1, "heat_value": 1, "power_cost": -1, "heat_cost": -1}
    welfare = sum(sign * each.get(key, 0) for each in readings for key, sign in signs.items())
    turnover = sum(m["price"] * m["volume"] for a in auctions for m in a["markets"])
    assert welfare == pytest.approx(known["welfare"], abs=1e-7 * turnover)
    assert {(a["first_period"], a["rounds"] <= 150) for a in auctions} == {(1, True)}


def assert_as_single_loop(scenario, blind):
    for usual, found in zip(
        *(dadp.run(s).auctions[0].markets for s in (scenario, blind)), strict=True
    ):
        assert (found.status, found.budget) == (usual.status, 0)
        assert found.price == pytest.approx(usual.price, rel=1e-6, abs=1e-9)
        assert quantities(found) == pytest.approx(quantities(usual), abs=1e-6 * usual.volume)


@pytest.mark.thorough
def test_reference_tables_give_the_awards_of_single_loop():
    paths = sorted(reference("cases").glob("*.csv"))
    assert len(paths) >= 12
    for path in paths:
        assert_as_single_loop(dadp.load(path), dadp.load(path, algorithm="blind"))


@pytest.mark.parametrize("kind", ["quadratic", "linear", "mixed", "fleet"])
@pytest.mark.parametrize("scale", [(1e-3, 1e3), (100, 50), (1e7, 1e-5)])
def test_random_periods_give_the_awards_of_single_loop(kind, scale):
    table = random_market(1, 4, 6, kind, *scale)
    assert_as_single_loop(dadp.build(**table), dadp.build(**table, algorithm="blind"))


@pytest.mark.parametrize("seed", range(4))
def test_buildings_and_pumps_do_in_one_period_what_they_do_under_single_loop(seed):
    table = random_town(seed, periods=1)
    assert_as_single_loop(dadp.build(**table), dadp.build(**table, algorithm="blind"))


def block(price, size):
    return {"n": price, "max": size}


@pytest.mark.parametrize(
    ("las", "esps", "status", "price", "awards"),
    [
        ([fixed(30)], [block(20, 10), block(20, 50)], "cleared", 20, [30, 5, 25]),
        ([fixed(10)], [block(20, 10), block(45, 50)], "cleared", 20, [10, 10, 0]),
        ([fixed(10)], [block(-20, 10), block(45, 50)], "cleared", -20, [10, 10, 0]),
        ([fixed(10)], [fixed(10)], "cleared", 0, [10, 10]),
        ([fixed(10)], [{"n": 30, "min": 10, "max": 20}], "cleared", 0, [10, 10]),
        ([fixed(10)], [{"n": -30, "min": 10, "max": 20}], "cleared", -30, [10, 10]),
        ([fixed(30), fixed(10)], [block(20, 10)], "shortage", 10_000, [7.5, 2.5, 10]),
        ([fixed(3000), fixed(1000)], [block(20, 1)], "shortage", 10_000, [0.75, 0.25, 1]),
        ([fixed(4)], [fixed(10), fixed(30)], "surplus", -500, [4, 1, 3]),
        ([fixed(1e11)], [block(2, 0.1), block(9, 10)], "shortage", 10_000, [10.1, 0.1, 10]),
        ([fixed(1e11), fixed(3)], [{"n": 2}, block(1, 10)], "cleared", 2, [1e11, 3, 1e11, 10]),
        ([{"alpha": 9, "beta": 1, "max": 1e11}], [block(3, 1e11)], "cleared", 3, [3, 3]),
        ([fixed(5)], [block(20, 0)], "shortage", 10_000, [0, 0]),
        ([fixed(7)], [{"n": 3}, {"n": 3}], "cleared", 3, [7, 3.5, 3.5]),
        ([{"alpha": 9, "beta": 1}], [{"n": 12}], "no_trade", None, [0, 0]),
        ([{"alpha": 9, "beta": 1}], [{"n": 9, "m": 1}], "no_trade", None, [0, 0]),
        ([fixed(5)], [], "no_trade", None, [0]),
        ([], [fixed(5), block(-5, 3)], "no_trade", None, [0, 0]),
    ],
)
@pytest.mark.parametrize("sealed", [False, True])
def test_ties_ranges_cuts_and_empty_sides(las, esps, status, price, awards, sealed):
    table = market(las, esps, algorithm="blind", awards="sealed" if sealed else "open")
    run = dadp.run(dadp.build(**table))
    (result,) = run.auctions[0].markets
    assert (result.status, result.price, result.budget) == (status, price, 0)
    assert [row["quantity"] for row in run.statements()] == pytest.approx(awards, rel=1e-6)
    assert len(result.trades) == (0 if sealed else len(awards))


def test_a_trade_is_at_the_price_and_has_no_bid():
    result = cleared(market([{"alpha": 100, "beta": 1}], [{"m": 0.5, "n": 10}], algorithm="blind"))
    assert result.to_json()["trades"][0] == {
        **{"name": "LA1", "role": "la", "quantity": 30, "weight": None, "bid": None},
        **{"unit_price": 40, "fee": 0, "payment": 1200, "node": None},
    }


def test_payments_are_right_where_a_sides_total_all_but_cancels():
    store = {"name": "store", "battery": {"capacity": 900, "power": 900}}
    table = market([fixed(0.001)], [{"n": [3.3, 50], "m": 0.0017}, fixed(0)], periods=2, horizon=2)
    table["la"].append({"name": "mill", "power": {"alpha": [0, 90], "beta": 0.013}})
    for trade in dadp.run(dadp.build(**table | {"esp": [*table["esp"], store]})).trades():
        assert trade["payment"] == pytest.approx(trade["quantity"] * trade["price"], abs=1e-3)


def test_at_the_round_limit_nothing_is_settled_and_the_market_goes_on():
    table = market([fixed(3)], [block(5, 9)], periods=3, horizon=2, max_rounds=6)
    run = dadp.run(dadp.build(**table))
    assert [row["status"] for row in run.markets()] == ["not_converged"] * 3
    assert [auction.first_period for auction in run.auctions] == [1, 1, 3]
    assert {(row["status"], row["quantity"]) for row in run.statements()} == {("no_award", 0)}
    assert "periods 1 to 2 is lost: no equilibrium after 6 rounds" in run.statements()[0]["note"]


@pytest.mark.parametrize(("day", "hours"), [("2027-03-27", 23), ("2027-10-30", 25)])
def test_a_horizon_of_a_day_ends_at_midnight(day, hours):
    clock = {"start": f"{day} 18:00", "timezone": "Europe/Berlin", "horizon": "day"}
    run = dadp.run(dadp.build(**market([fixed(3)], [block(5, 9)], periods=40, **clock)))
    firsts = [auction.first_period for auction in run.auctions]
    assert firsts == [1] * 6 + [7] * hours + [7 + hours] * (34 - hours)


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ({"horizon": 2, "algorithm": "nested"}, "cannot have a `horizon` of several periods"),
        ({"awards": "sealed", "algorithm": "single-loop"}, "cannot have sealed awards"),
        ({"horizon": 2, "settlement": "paper"}, "a blind market has no weights"),
        ({"algorithm": "blind", "publish_bids": "final"}, "a blind market has no bids"),
        ({"horizon": 201}, "at most 200"),
        ({"horizon": "day"}, "needs a clock"),
    ],
)
def test_rules_that_do_not_go_together_are_refused_with_the_reason(rules, said):
    with pytest.raises(dadp.InputError, match=said) as caught:
        dadp.build(**market([fixed(3)], [block(5, 9)], **rules))
    assert len(caught.value.faults) == 1


@pytest.mark.parametrize("seed", [87, 415, 1108, 1177, 1230, 1288, 1297])
def test_days_with_a_free_volume_or_none(seed):
    table = random_day(seed)
    assert_optimal(table, dadp.run(build(table)))
