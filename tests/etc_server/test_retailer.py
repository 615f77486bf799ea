"""The retailer's tariff as part of the ETC's own problem."""

import json
import math
import os
from contextlib import closing

import pytest
from day_oracle import assert_optimal
from days import build, random_day, with_households, with_lines, with_retailer
from grid_oracle import assert_optimal_on_grid, with_feeder
from helpers import cli, cli_json, fixed, initialised, reference, save
from simulation import World

import dadp
from dadp_io.errors import InputError
from etc_server.retail import tariff_from
from etc_server.service.config import load_market
from etc_server.service.tariff_watch import TariffWatch
from protocol.messages import NEWER, NEWEST
from protocol.retailer import Retailer, repeating
from protocol.status import Listener, Warnings

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_random_days_reach_the_optimum(seed):
    table = with_households(random_day(3000 + seed, agents=5, periods=4), seed)
    if seed % 3 == 1:
        table = with_lines(table, seed)
    table = with_retailer(table, seed)
    assert_optimal(table, dadp.run(build(table, awards="sealed" if seed % 4 == 0 else "open")))


@pytest.mark.parametrize("seed", range(SEEDS // 6))
def test_random_feeders_reach_the_optimum(seed):
    table = with_retailer(with_feeder(random_day(3500 + seed, agents=6, periods=3), seed), seed)
    assert_optimal_on_grid(table, dadp.run(build(table)))


@pytest.mark.parametrize(("name", "awards"), [("feeder", "sealed"), ("rolling", "open")])
@pytest.mark.thorough
def test_reference_communities_clear_through_sockets(tmp_path, name, awards):
    path = reference("community", f"retailer_{name}.toml")
    known, out = json.loads(path.with_suffix(".json").read_text())["prices"], tmp_path / "run"
    cli("run", path, "--out", out, "--awards", awards, "--workers", 2)
    for agent, prices in known.items():
        entries = map(json.loads, (out / "agents" / agent / "state.jsonl").read_text().splitlines())
        rows = [row for entry in entries for row in entry["rows"] if row["carrier"] == "power"]
        assert [row["price"] for row in rows] == pytest.approx(prices, abs=1e-6)


def street(loads, sun=0, **retailer):
    return {
        "unit": "kWh",
        "periods": len(loads),
        "horizon": len(loads),
        "retailer": {"price": 0.3, "feed_in": 0.08} | retailer,
        "la": [{"name": "ash", "power": fixed(loads)}],
        "esp": [{"name": "roof", "power": {"n": 0, "max": sun}}],
    }


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_it_sells_and_buys_at_its_tariff_and_leaves_the_rent_at_a_limit(awards):
    table = street([5, 2, 9, 1], [1, 6, 1, 9], import_limit=6, export_limit=5)
    auctions = dadp.run(table | {"awards": awards}).auctions
    markets, parts = [a.markets[0] for a in auctions], [a.retailer for a in auctions]
    assert [market.price for market in markets] == [0.3, 0.08, 10, 0]
    assert [part.quantity for part in parts] == [4, -4, 6, -5]
    assert [part.payment for part in parts] == [1.2, -0.32, 1.8, -0.4]
    assert [market.budget for market in markets] == [0, 0, 58.2, 0.4]
    assert [market.volume for market in markets] == [5, 6, 7, 6]
    assert markets[3].notes == ["the retailer's `export_limit` binds"]


def test_it_is_a_side_of_the_market():
    (auction,) = dadp.run(street([3]) | {"esp": []}).auctions
    assert (auction.markets[0].status, auction.retailer.quantity) == ("cleared", 3)
    (auction,) = dadp.run(street([0], 2) | {"la": []}).auctions
    assert (auction.markets[0].price, auction.retailer.quantity) == (0.08, -2)


def test_it_never_buys_for_more_than_it_sells():
    (auction,) = dadp.run(street([1], 4, price=0.02)).auctions
    assert (auction.markets[0].price, auction.retailer.feed_in) == (0.02, 0.02)
    assert (auction.retailer.quantity, auction.retailer.payment) == (-3, -0.06)
    assert [note.code for note in auction.markets[0].notes] == ["feed-in-cut"]


def test_past_its_end_the_last_day_repeats(caplog):
    table = street([1] * 6, price=[0.5, 0.2, 0.3, 0.4])
    scenario = dadp.build(**table | {"period_hours": 8, "horizon": 2, "lookahead": 2})
    assert [note.code for note in scenario.notes] == ["tariff-ends"]
    markets = [auction.markets[0] for auction in dadp.run(scenario).auctions]
    assert [market.price for market in markets] == [0.5, 0.2, 0.3, 0.4, 0.2, 0.3]
    warnings = [[note.is_warning for note in market.notes] for market in markets]
    assert warnings == [[], [], [], [False], [True], [True]]
    assert "periods 5 to 6: the retailer's tariff has no value" in caplog.text


@pytest.mark.parametrize("known", [2, 4, 9, 40])
@pytest.mark.parametrize("now", [1, 3, 10, 25])
def test_what_agents_are_told_repeats_as_the_etcs_tariff_does(known, now):
    retailer = Retailer(tuple(1.0 + t for t in range(known)), 0.5, day=4)
    told = tariff_from(retailer, now)
    theirs = (math.nan,) * (told.first - 1) + tuple(told.price)
    for period in range(now, now + 8):
        assert repeating(theirs, period, 4) == retailer.rates(period).price


def price_file(path, first, prices):
    rows = (f"2026-03-02 {first + k:02}:00,{price}" for k, price in enumerate(prices))
    path.write_text("\n".join(["time,EUR/kWh", *rows]) + "\n")


def test_a_running_etc_takes_up_new_prices_and_outlives_a_bad_file(tmp_path, caplog):
    price_file(tmp_path / "p.csv", 0, [0.21, 0.22, 0.23])
    table = street([1] * 8, price={"file": "p.csv"}) | {"start": "2026-03-02T00:00+01:00"}
    etc = initialised(table | {"horizon": 1}, tmp_path) / "etc"
    config = load_market(etc / "market.toml")
    watch, copy = TariffWatch(config, config.rules.retailer), etc / "retailer_price.csv"

    def prices(period):
        retailer = watch.fresh(period)
        return [retailer.rates(t).price for t in range(period, period + 3)]

    assert prices(1) == [0.21, 0.22, 0.23]
    price_file(copy, 3, [0.34, 0.35, 0.36])  # it holds only later hours
    assert prices(2) == [0.22, 0.23, 0.34]
    price_file(copy, 3, [0.44, "soon", 0.46])
    assert prices(3) == prices(3) == [0.23, 0.34, 0.35]
    assert caplog.text.count("the retailer's tariff stays as it was last read") == 1
    price_file(copy, 3, [0.44, 0.45, 0.46])
    assert prices(4) == [0.44, 0.45, 0.46]


@pytest.mark.thorough
def test_the_warning_of_a_bad_file_goes_when_it_is_mended(tmp_path, caplog):
    price_file(tmp_path / "p.csv", 0, [0.2] * 8)
    table = street([1] * 8, price={"file": "p.csv"}) | {"start": "2026-03-02T00:00+01:00"}
    etc = initialised(table, tmp_path) / "etc"
    config = load_market(etc / "market.toml")
    watch, held = TariffWatch(config, config.rules.retailer), []
    caplog.set_level("INFO", "etc_server")
    with closing(Listener("etc_server")) as listener:
        listener.party = Warnings(etc)
        for price in ("soon", 0.3):
            price_file(etc / "retailer_price.csv", 0, [price] * 8)
            watch.fresh(1)
            held.append([each.code for each in listener.party.recent])
    assert held == [["tariff"], []]
    assert "is read again" in caplog.text


@pytest.mark.thorough
def test_a_file_that_ends_before_the_market_repeats_if_it_says_so(tmp_path):
    price_file(tmp_path / "p.csv", 0, [hour / 100 for hour in range(24)])
    table = street([1] * 60, price={"file": "p.csv", "beyond": "repeat"})
    etc = initialised(table | {"start": "2026-03-09T05:00+01:00"}, tmp_path) / "etc"
    config = load_market(etc / "market.toml")
    for retailer in (config.rules.retailer, TariffWatch(config, config.rules.retailer).fresh(55)):
        rates = [retailer.rates(period) for period in range(1, 61)]
        assert [each.price for each in rates] == [(5 + k) % 24 / 100 for k in range(60)]
        assert all(each.is_repeated for each in rates)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"retailer": {"feed_in": 0.1}}, "`price` is missing"),
        ({"retailer": 0.3}, "`retailer` must be a table"),
        ({"retailer": {"price": [0.3, "x"]}}, "`price` has a value that"),
        ({"retailer": {"price": [0.3] * 3}}, "`price` has 3 values"),
        ({"retailer": {"price": 1, "import_limit": -1}}, "`import_limit` is -1"),
        ({"retailer": {"price": 1, "feedin": 1}}, "`feed_in`"),
        ({"algorithm": "nested", "horizon": 1}, "cannot have a `retailer`"),
        ({"line": [{"from": "a", "to": "b"}]}, "retailer: `node` is missing"),
        ({"live": True}, "`live` needs a clock"),
        ({"live": True, "start": "2026-03-02T00:00Z"}, "Add `gate_closure`"),
    ],
)
def test_a_bad_tariff_is_refused(change, said):
    with pytest.raises(InputError, match=said):
        dadp.build(**street([1, 1]) | change)


def test_an_older_agent_is_told_which_release_it_needs(caplog):
    world = World(street([1], 4) | {"join_timeout": 3})
    world.bidders["roof"]._instance = bytes(4) + NEWEST + NEWER
    world.run()
    assert world.refusals[0] == ("roof", "version")
    assert "has a retailer's tariff, which needs dadp 0.4 or later" in caplog.text


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_a_restored_ledger_gets_the_retailers_part_back_from_the_awards(awards):
    table = street([5, 9, 2], [1, 1, 6], import_limit=6) | {"horizon": 1, "awards": awards}
    expected, world = dadp.run(table).auctions, World(table)
    copy = world.copy_ledger(marked=True)
    world.etc.on_settled = lambda r: r.period == 2 and world.at(world.now, world.restore, copy)
    auctions = world.run()
    assert "recovered" in auctions[1].markets[0].notes[0]
    assert [(a.retailer, a.markets[0].budget) for a in auctions] == [
        (a.retailer, a.markets[0].budget) for a in expected
    ]


@pytest.mark.thorough
def test_bills_add_up_with_what_the_retailer_gets(tmp_path):
    table = street([5, 2, 9], [1, 6, 1], import_limit=6) | {"awards": "sealed"}
    out = tmp_path / "run"
    cli("run", save(table, tmp_path / "street.toml"), "--out", out, "--in-process")
    for name in ("ash", "roof"):
        cli("bill", out / "agents" / name, "--out", tmp_path / f"{name}.json")
    verdict = cli_json("verify", *tmp_path.glob("*.json"), "--card", out / "etc")
    assert (verdict["ok"], verdict["complete"]) == (True, True)
    assert (verdict["retailer"], verdict["rent"]) == (2.68, 58.2)
