"""The mechanisms that DADP is compared with."""

import os

import numpy as np
import oracle
import pytest
from helpers import cli, cli_json, distinctive, fixed, market, save

import dadp
from dadp.study.allocation import play
from dadp.study.games import kelly, pool
from dadp.study.vcg import vcg
from deploy.scenario.synthetic import random_market, random_town

SEEDS = range(int(os.environ.get("DADP_SEEDS", 25)) // 8)


def first_period(table, mechanism, *more):
    scenario = dadp.build(**table)
    return next(play(scenario, lambda _, positions: mechanism(positions, scenario.rules, *more)))


@pytest.mark.parametrize(
    "table",
    [distinctive(), *(random_market(s, 5, 4, k) for s in SEEDS for k in ("mixed", "fleet"))],
)
def test_nobody_gains_by_deviating_from_kelly(table):
    allocation = first_period(table, kelly).allocation
    got, price = allocation.quantities["power"], allocation.prices["power"]
    volume, sellers = sum(got.values()) / 2, len(table["esp"])
    for role in ("la", "esp"):
        bids = {
            e["name"]: price * (got[e["name"]] if role == "la" else volume - got[e["name"]])
            for e in table[role]
        }
        for entry in table[role]:
            own, limits = bids[entry["name"]], entry["power"]
            others, payoffs = sum(bids.values()) - own, []
            for bid in [own, *own * np.linspace(0.01, 2, 400), own + 0.01 * price * volume]:
                share = bid / (bid + others)
                quantity = volume * (share if role == "la" else 1 - share * (sellers - 1))
                if bid == own or limits.get("min", 0) <= quantity <= limits["max"]:
                    money = -bid if role == "la" else (bid + others) / (sellers - 1) - bid
                    payoffs.append(oracle.welfare_of(role, limits, max(quantity, 0)) + money)
            assert max(payoffs) - payoffs[0] < 1e-8 * price * volume


def test_kelly_and_the_pool_by_hand():
    # Two buyers, (100 − 2·V/2)·(1 − 1/2), meet three sellers, 12·(1 + 1/3), at V = 68.
    table = market([{"alpha": 100, "beta": 1}] * 2, [{"n": 12}] * 3)
    played = first_period(table, kelly).allocation
    assert (played.prices["power"], played.quantities["power"]["LA1"]) == pytest.approx((16, 34))
    pooled = first_period(table, pool, {"power": 40}).allocation
    assert (pooled.payments["power"]["LA1"], pooled.payments["power"]["ESP1"]) == pytest.approx(
        (30 * 40, 20 * 16)
    )


@pytest.mark.parametrize(
    ("las", "esps", "payments"),
    [
        # One unit: the buyer pays the second value, and the seller gets the second cost.
        (
            [{"steps": [[1, 10]]}, {"steps": [[1, 4]]}],
            [{"steps": [[1, 2]]}, {"steps": [[1, 7]]}],
            [4, 0, 7, 0],
        ),
        # Without ESP1, ESP2 adds 1 MWh at 30, and 5 MWh are short at the cap of 100.
        ([fixed(10)], [{"n": 20, "max": 6}, {"n": 30, "max": 5}], [240, 530, 400]),
        # Alone on its side, each pays or gets the other's whole cost or value.
        ([{"alpha": 100, "beta": 1}], [{"m": 0.5, "n": 10}], [750, 2100]),
    ],
)
def test_vcg_by_hand(las, esps, payments):
    paid = first_period(market(las, esps, price_cap=100), vcg).allocation.payments["power"]
    assert list(paid.values()) == pytest.approx(payments)


@pytest.mark.parametrize(
    "table",
    [
        *(
            random_market(seed, 6, 5, kind)
            for seed in SEEDS
            for kind in ("linear", "steps", "fleet")
        ),
        *(random_town(seed, 3, 3, 2, cold=cold) for seed in SEEDS for cold in (-3, 15)),
    ],
    ids=lambda table: table["name"],
)
def test_dadp_has_the_optimums_welfare(table):
    rows = dadp.compare(dadp.build(**table))
    welfare = {
        m: sum(r["welfare"] for r in rows if r["mechanism"] == m)
        for m in ("dadp", "kelly", "pool", "vcg", "optimum")
    }
    assert welfare["dadp"] == pytest.approx(welfare["optimum"], rel=1e-7)
    assert welfare["vcg"] == pytest.approx(welfare["optimum"], rel=1e-9)
    if "periods" not in table:  # over periods, another temperature is another problem
        assert max(welfare["kelly"], welfare["pool"]) <= welfare["optimum"] + 1e-9 * abs(
            welfare["optimum"]
        )


def test_a_cut_minimum_is_shown_beside_the_welfare():
    table = market([{"alpha": 100, "beta": 1}], [{"n": 60, "min": 30, "max": 50}])
    unmet = {
        row["mechanism"]: row["unmet"] for row in dadp.compare(dadp.build(**table), {"power": 80})
    }
    assert (unmet["pool"], unmet["dadp"], unmet["optimum"]) == (pytest.approx(20), 0, 0)


def test_a_pump_at_a_negative_price_leaves_the_comparison_standing():
    la = {
        "name": "L",
        "power": {"alpha": 30, "beta": 1},
        "heat": fixed(5),
        "heat_pump": {"cop": 1, "max": 2},
    }
    esp = {
        "name": "E",
        "power": {"steps": [[20, -10], [5, 0]]},
        "heat": {"steps": [[10, -10], [20, 10]]},
    }
    rows = dadp.compare(dadp.build(la=[la], esp=[esp]))
    assert [
        sum(r["welfare"] for r in rows if r["mechanism"] == m) for m in ("dadp", "kelly")
    ] == pytest.approx([425, 425])


def test_dadps_row_comes_from_its_run(tmp_path):
    path = save(distinctive(), tmp_path / "s.toml")
    budgets = {
        row["mechanism"]: row["budget"]
        for row in cli_json("compare", path, "--settlement", "paper")["rows"]
    }
    assert (
        budgets["dadp"] == dadp.run(dadp.load(path, settlement="paper")).markets()[0]["budget"] < 0
    )
    assert budgets["kelly"] == 0 > budgets["vcg"]
    assert (
        "did not converge" in cli("compare", save(distinctive(max_rounds=2), path), status=1).stderr
    )


def test_the_sweep_is_seeded_and_kelly_catches_up():
    scenario = dadp.build(**distinctive())
    rows = dadp.sweep(scenario, ["la"], seed=1)
    assert rows == dadp.sweep(scenario, ["la"], seed=1) != dadp.sweep(scenario, ["la"], seed=2)
    welfare = {(row["agents"], row["mechanism"]): row["welfare"] for row in rows}
    assert sorted({size for size, _ in welfare}) == [5, 10, 15, 20, 25, 30]
    assert welfare[5, "kelly"] / welfare[5, "dadp"] < welfare[30, "kelly"] / welfare[30, "dadp"] < 1


@pytest.mark.thorough
def test_misreporting_pays_more_under_balanced(tmp_path):
    path = save(distinctive(), tmp_path / "s.toml")
    rows = cli_json("compare", path, "--misreport")["misreport"]
    most = {
        rule: max(row["share"] for row in rows if row["settlement"] == rule)
        for rule in ("balanced", "paper")
    }
    assert most["balanced"] > most["paper"] > 0
    assert all(
        (r["factor"] < 1) == (r["role"] == "la") for r in rows if r["settlement"] == "balanced"
    )
    assert "Best factor" in cli("compare", path, "--misreport", "--sweep", "esp").stdout
