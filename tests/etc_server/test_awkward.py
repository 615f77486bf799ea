"""Honest markets that leave the method no slack. Nobody may be searched for, or left out."""

import os
from dataclasses import replace

import pytest
from helpers import fixed, reference

import dadp
from dadp.bench.awkward import FAMILIES, awkward_market
from dadp.bench.confirming import CONFIRMED, errors
from dadp.bench.honest import judge
from deploy.in_process import run_in_memory

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))
ONCE_FAILED = [55, 72, 75, 143, 311, 431, 1209, 1834, 2216, 2776, 3671, 4709, 4876]
ONCE_FAILED += [5164, 6444, 7977, 8158, 9964]


@pytest.mark.parametrize(
    "seed",
    [
        *range(len(FAMILIES)),
        *(
            pytest.param(seed, marks=pytest.mark.thorough)
            for seed in [*range(len(FAMILIES), SEEDS), *ONCE_FAILED]
        ),
    ],
)
def test_they_clear_with_everyone_at_prices_that_clarabel_confirms(seed):
    scenario = dadp.build(**awkward_market(seed))
    trial = judge(scenario, run_in_memory(scenario))
    assert not trial.has_failed, trial


def test_a_wrong_price_or_award_is_not_confirmed():
    sellers = [{"name": f"p{n}", "power": {"n": n, "max": 6}} for n in (20, 30)]
    scenario = dadp.build(algorithm="blind", la=[{"name": "a", "power": fixed(8)}], esp=sellers)
    cleared = run_in_memory(scenario)
    ((auction,), (market,)) = cleared.auctions, cleared.auctions[0].markets

    def errors_with(**changes):
        changed = replace(auction, markets=[replace(market, **changes)])
        (found,) = errors(scenario, cleared._replace(auctions=[changed]))
        return [error > CONFIRMED for error in found]

    even = [replace(trade, quantity=4) if trade.role == "esp" else trade for trade in market.trades]
    assert errors_with() == [False, False]
    assert errors_with(price=30.001) == errors_with(price=29.999) == [True, False]
    assert errors_with(trades=even) == [False, True]


def at_first_attempt(periods, **table):
    run = dadp.run({"algorithm": "blind", "periods": periods, "horizon": periods} | table)
    markets = [market for auction in run.auctions for market in auction.markets]
    assert [auction.absent for auction in run.auctions] == [[]] * periods
    assert not [note for market in markets for note in market.notes if "attempts" in note]
    return run, markets


def sold(run, name):
    return [row["quantity"] for row in run.statements() if row["name"] == name]


def test_a_store_that_just_carries_a_load_over_a_lossy_line():
    run, markets = at_first_attempt(
        12,
        line=[{"from": "hill", "to": "yard", "efficiency": 0.8, "limit": [70] * 5 + [0] * 7}],
        la=[{"name": "vans", "node": "yard", "power": fixed([0] * 8 + [3] * 4)}],
        esp=[
            {"name": "wind", "node": "hill", "power": {"n": 4, "max": 3}},
            {"name": "store", "node": "yard", "battery": {"capacity": 90, "power": 150}},
        ],
    )
    assert sold(run, "wind") == pytest.approx([3] * 5 + [0] * 7, abs=1e-7)
    assert [market.nodes["yard"] for market in markets[8:]] == pytest.approx([5] * 4)


@pytest.mark.parametrize(
    "dam", [{"capacity": 3000, "power": 5000}, {"capacity": 2e5, "power": 1e5, "start": 1e5}]
)
def test_an_idle_lossless_store_beside_a_plant_that_just_suffices(dam):
    run, markets = at_first_attempt(
        16,
        la=[{"name": "town", "power": fixed(7)}],
        esp=[
            {"name": "plant", "power": {"n": 60, "max": 7}},
            {"name": "dam", "battery": dam},
        ],
    )
    assert [market.price for market in markets] == [60] * 16
    assert sold(run, "plant") == pytest.approx([7] * 16, rel=1e-8)


@pytest.mark.parametrize("excess", [1e-3, 1e-5, 4e-7])
def test_a_near_fit_has_one_price_and_leaves_another_periods_range_to_the_rule(excess):
    _, markets = at_first_attempt(
        2,
        la=[
            {"name": "mill", "power": fixed([6, 20 * (1 + excess)])},
            {"name": "baths", "heat": fixed([12, 0])},
        ],
        esp=[
            {"name": "chp", "chp": {"n": 45, "ratio": 0.5, "max": [50, 0]}},
            {"name": "river", "power": {"n": 25, "max": [0, 20]}},
            {"name": "diesel", "power": {"n": 70, "max": [0, 20]}},
        ],
    )
    assert [market.price for market in markets[:3]] == pytest.approx([15, 15, 70], rel=1e-6)
    assert markets[2].notes == []


def test_a_country_beside_one_household():
    _, markets = at_first_attempt(
        12,
        la=[
            {"name": "country", "power": fixed([3e4 + 4e3 * t for t in range(12)])},
            {"name": "flat", "power": fixed(4e-4)},
        ],
        esp=[
            {"name": "lignite", "power": {"n": 25, "max": 4.4e4}},
            {"name": "turbines", "power": {"n": 95, "max": 5e4}},
            {"name": "balcony", "power": {"n": 0, "max": 8e-4}},
            {"name": "box", "battery": {"capacity": 2e-3, "power": 1e-3}},
        ],
    )
    assert [market.price for market in markets] == [25] * 4 + [95] * 8


def night(start):
    """The first home's battery holds so much, and the load takes 0.75."""
    battery = {"capacity": 12, "power": 4, "end": 0, "wear": 0.09}
    return {
        "unit": "kWh",
        "la": [
            {"name": "a", "power": fixed([0.5, 0.25]), "battery": battery | {"start": start}},
            {
                "name": "b",
                "power": fixed([0.3, 0.2]),
                "battery": battery | {"start": 12, "discharge_efficiency": 0.9},
                "connection": {"fee": 0.05, "export_limit": 0},
            },
        ],
        "esp": [{"name": "retailer", "power": {"n": [0.31, 0.24], "max": 100}}],
    }


@pytest.mark.parametrize("turn", range(3))
def test_a_night_on_batteries_has_no_trade(turn):
    _, markets = at_first_attempt(2, **night(9))
    assert [market.status for market in markets] == ["no_trade"] * 2


def test_a_millionth_of_the_limits_still_trades():
    run, markets = at_first_attempt(2, **night(0.75 - 2e-5))
    assert [(market.status, market.price) for market in markets][1] == ("cleared", 0.24)
    assert sold(run, "retailer") == pytest.approx([0, 2e-5], abs=1e-10)


@pytest.mark.parametrize(
    ("name", "period", "status", "price"),
    [
        ("exact-fit", 9, "cleared", None),
        ("country-and-home", 13, "cleared", 80),
        ("idle-store", 1, "cleared", 100),
        ("quiet-night", 1, "no_trade", None),
    ],
)
def test_the_reference_faults(name, period, status, price):
    run = dadp.run(dadp.load(reference("faults", "honest", f"{name}.toml")))
    (market,) = run.auctions[period - 1].markets
    assert (run.converged, run.auctions[0].absent, market.status) == (True, [], status)
    assert not any("attempts" in note for note in market.notes)
    assert price in (None, market.price)
    if name == "exact-fit":
        assert sum(sold(run, "pv")) == pytest.approx(40, rel=1e-7)


@pytest.mark.parametrize("operator", ["trusted", "checked"])
def test_polishing_throws_no_price_past_its_range(operator):
    """Stores miss the load ahead by a rounding error, and a plant at 3,000 stands idle."""
    first = dadp.run(awkward_market(124) | {"operator": operator}).auctions[0]
    assert first.absent == []
    assert 0 <= first.advice[0].price <= 3000


def test_a_cyclic_store_that_nothing_can_fill_stays_in_the_market():
    store = {"capacity": 5, "power": 0, "loss": 3e-4, "min_level": [1, 0.5] * 6, "cyclic": True}
    home = {"name": "home", "power": {"min": 2, "max": 2}, "battery": store}
    run = dadp.run(
        {
            "periods": 12,
            "horizon": 12,
            "la": [home],
            "esp": [{"name": "plant", "power": {"m": 1, "n": 40}}],
        }
    )
    assert (run.auctions[0].absent, run.auctions[0].markets[0].price) == ([], pytest.approx(44))
    assert {row["battery_level"] for row in run.readings() if row["name"] == "home"} == {0}
