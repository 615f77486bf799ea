"""Heat on pipes: prices by node and zone, and all that is built on them."""

import json
import os
import tomllib
from pathlib import Path

import pytest
from days import build, random_day, with_households, with_retailer
from grid_oracle import assert_optimal_on_grid, with_feeder, with_losses, with_pipes

import dadp
from dadp.outcomes import line_rent
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from protocol.results import LineResult, MarketResult
from protocol.settings.rules import read_rules, rules_table

PIPE = {"from": "works", "to": "town", "carrier": "heat", "limit": 10, "efficiency": 0.8, "cost": 1}


def town(*lines, **rules):
    return rules | {
        "line": list(lines or [PIPE]),
        "esp": [
            {"name": "boiler", "node": "works", "heat": {"n": 20, "max": 100}},
            {"name": "plant", "node": "works", "power": {"n": 50, "max": 100}},
        ],
        "la": [
            {"name": "flats", "node": "town", "heat": {"alpha": 100, "beta": 2}},
            {"name": "shops", "node": "town", "power": {"min": 5, "max": 5}},
        ],
    }


def warnings_of(table):
    return {note.code: note for note in dadp.build(**table).notes if note.is_warning}


def test_a_full_pipe_parts_the_prices_of_heat_and_power_stays_one_market():
    run = dadp.run(dadp.build(**town()))
    power, heat = run.auctions[0].markets
    assert (power.price, power.nodes, power.lines) == (50, {}, [])
    assert heat.nodes == {"works": 20, "town": 100 - 2 * 2 * 8}
    assert heat.budget == pytest.approx(8 * 68 - 10 * 20)
    (row,) = run.lines()
    assert [row[key] for key in ("carrier", "flow", "loss", "cost")] == ["heat", 10, 2, 10]
    assert (row["price"], row["rent"]) == pytest.approx((0.8 * 68 - 21, 334))
    compared = {
        (row["mechanism"], row["carrier"]): row for row in dadp.compare(dadp.build(**town()))
    }
    for mechanism in ("dadp", "optimum"):
        row = compared[mechanism, "heat"]
        assert (row["welfare"], row["budget"]) == pytest.approx((800 - 128 - 210, 344))
    assert compared["no_limits", "heat"]["welfare"] == pytest.approx((100 - 21 / 0.8) ** 2 / 8)


def test_a_shortage_of_heat_names_its_node_and_its_pipe():
    table = town()
    table["la"][0]["heat"] = {"min": 30, "max": 30}
    heat = dadp.run(dadp.build(**table)).auctions[0].markets[1]
    assert heat.status == "shortage"
    assert "at town: buyers get 22 MWh too little, because line works-town is full" in heat.notes[0]


def test_rules_with_pipes_are_written_as_they_are_read():
    rules = dadp.build(**town(PIPE, {"from": "works", "to": "town"})).rules
    assert (len(rules.lines), len(rules.pipes)) == (1, 1)
    assert read_rules(Fields(rules_table(rules), "")) == rules


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (town(PIPE | {"reactance": 1}), "`reactance` is for power"),
        (town(PIPE | {"carrier": "gas"}), "`carrier`"),
        (town(voltage={"root": "works", "kv": 20}), "needs lines that carry power"),
        (
            town() | {"la": [{"name": "flats", "heat": {"alpha": 9, "beta": 2}}]},
            "`node` is missing",
        ),
    ],
)
def test_faults_are_named(table, said):
    with pytest.raises(InputError, match=said):
        dadp.build(**table)


def test_lines_that_nothing_can_flow_over_get_a_warning():
    assert not {"idle-line", "heat-ignores-lines", "cut-off-node"} & warnings_of(town()).keys()
    backwards = town(PIPE | {"from": "town", "to": "works"})
    assert "no seller of heat to a buyer" in warnings_of(backwards)["idle-line"]
    without_heat = town() | {role: town()[role][1:] for role in ("la", "esp")}
    assert "nobody trades heat" in warnings_of(without_heat)["idle-line"]
    unpiped = town(PIPE | {"to": "mill"}, {"from": "works", "to": "town"}, nodes=["mill"])
    assert "no line that carries heat reaches flats" in warnings_of(unpiped)["cut-off-node"]


def test_a_rolling_market_plans_ahead_on_its_pipes():
    """With a look-ahead to the market's end, each period has the prices of the whole day."""
    whole = dadp.run(dadp.example("district-heat"))
    rolling = dadp.run(dadp.example("district-heat", horizon=4, lookahead=4))
    own, other = ([row["price"] for row in run.nodes()] for run in (rolling, whole))
    assert own == pytest.approx(other, rel=1e-6)
    advice = [each for each in rolling.auctions[3].advice if each.carrier == "heat"]
    assert advice[1].nodes == pytest.approx(whole.auctions[5].markets[1].nodes, rel=1e-6)


def test_zone_size_follows_the_pipes_where_there_are_no_power_lines():
    lane = {"from": "town", "to": "lane", "carrier": "heat"}
    table = town(PIPE, lane, zone_size=2)
    table["la"][1]["node"] = "lane"
    heat = dadp.run(table).auctions[0].markets[1]
    assert heat.zones == {"zone town": 68}


def random_market(seed):
    days = (with_households(random_day(100 * seed + k), seed) for k in range(100))
    table = next(day for day in days if any("heat" in entry for entry in day["esp"]))
    table = with_pipes([table, with_losses(table, seed), with_feeder(table, seed)][seed % 3], seed)
    if seed % 4 == 0:
        wires = [line for line in table["line"] if "carrier" not in line]
        table["retailer"] = with_retailer(table | {"line": wires}, seed)["retailer"]
    return table


@pytest.mark.parametrize("seed", range(int(os.environ.get("DADP_SEEDS", 25)) // 4))
def test_random_days_with_pipes_are_optimal(seed):
    table = random_market(seed)
    assert_optimal_on_grid(table, dadp.run(build(table)))


def test_the_reference_case_has_its_prices():
    path = Path(os.environ.get("DADP_REFERENCE_DATA", "")) / "community" / "heat_pipes.toml"
    if not path.exists():
        pytest.skip("the reference data are not at hand")
    expected = json.loads(path.with_suffix(".json").read_text())
    rows = dadp.run(dadp.build(**tomllib.loads(path.read_text()))).statements()
    for carrier, key in (("power", "prices"), ("heat", "heat_prices")):
        for name, prices in expected[key].items():
            own = [row["price"] for row in rows if (row["name"], row["carrier"]) == (name, carrier)]
            assert own == pytest.approx(prices, rel=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("wired", [False, True], ids=["pipes alone", "beside a feeder"])
def test_a_sealed_run_with_zones_is_billed_invoiced_audited_and_reported(tmp_path, wired):
    """No pipe reaches the other node of the zone, so all its heat enters at theirs."""
    table = town(awards="sealed", periods=2, horizon=2, retailer={"price": 40, "feed_in": 30})
    table["zone"] = [{"name": "centre", "nodes": ["town"]}]
    if wired:
        ends = ("works", "town"), ("town", "lane")
        table["line"] += [{"from": start, "to": end, "resistance": 0.1} for start, end in ends]
        table["zone"][0]["nodes"].append("lane")
        table["voltage"] = {"root": "works", "kv": 20}
    run = dadp.run(table, tmp_path / "run")
    for auction in run.auctions:
        assert [market.price_at("centre") for market in auction.markets] == [40, 68]
    assert {(r["carrier"], r["node"]): r["price"] for r in run.nodes()}["heat", "works"] == 20
    verified = dadp.verify(run.folder / "bills", card=run.folder / "etc")
    assert (verified.ok, verified.complete, verified.rent) == (True, True, pytest.approx(688))
    assert dadp.audit(run.folder).ok
    (power := tmp_path / "power.csv").write_text("period,shops,plant\n1,5,0\n2,5,0\n")
    (heat := tmp_path / "heat.csv").write_text("period,flats,boiler\n1,8,-10\n2,8,-10\n")
    invoices = dadp.settle(
        run,
        power,
        {"rule": "community", "heat": {"short_price": 90, "long_price": 0}},
        heat_meters=heat,
    )
    totals = {row["name"]: row["total"] for row in invoices.to_json()["invoices"]}
    assert totals == {"boiler": -400, "flats": 2 * 8 * 68, "plant": 0, "shops": 400}
    assert invoices.to_json()["kept"] == 688
    page = dadp.report(run.folder).read_text()
    assert "Heat network" in page
    assert "Prices run from 20.00 at node works to 68.00 in zone centre" in page


@pytest.mark.parametrize(("far_price", "rent"), [(22.222222, 0), (22.223, 0.07)])
def test_the_rounding_of_prices_is_no_rent(far_price, rent):
    pipe = LineResult("main", "works", "town", flow=100, limit=None, price=0, loss=10)
    market = MarketResult("heat", "cleared", nodes={"works": 20, "town": far_price})
    assert line_rent(market, pipe) == pytest.approx(rent, abs=1e-9)
