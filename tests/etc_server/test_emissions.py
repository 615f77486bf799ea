"""A cap on CO₂, and its price."""

import os
import random

import pytest
from day_oracle import assert_optimal
from days import build, random_day, with_lines
from simulation import World

import dadp
from dadp_io.errors import InputError
from protocol import messages


def town(cap, **rules):
    """Without a cap, coal serves all 100 MWh. A tonne less costs (50 − 20) / (1 − 0.4)."""
    return {
        "periods": 2,
        "horizon": 2,
        "emission_cap": cap,
        "la": [{"name": "town", "power": {"min": [40, 60], "max": [40, 60]}}],
        "esp": [
            {"name": "coal", "power": {"n": 20, "max": 80, "emissions": 1}},
            {"name": "gas", "power": {"n": 50, "max": 80, "emissions": 0.4}},
        ],
    } | rules


@pytest.mark.parametrize(
    ("cap", "total", "price", "power"),
    [(70, 70, 50, 70), (500, 100, 0, 20), (20, 20, (10_000 - 50) / 0.4, 10_000)],
    ids=["binding", "slack", "shortage"],
)
def test_the_price_is_what_one_more_tonne_is_worth(cap, total, price, power):
    run = dadp.run(town(cap))
    assert run.emissions() == pytest.approx({"cap": cap, "total": total, "price": price}, rel=1e-6)
    assert [(row["price"], row["budget"]) for row in run.markets()] == [(power, 0)] * 2
    assert sum(row.get("power_emissions", 0) for row in run.readings()) == pytest.approx(total)


def test_heat_that_stays_at_home_shares_the_rounds_with_permits():
    table = town(70)
    table["la"].append({"name": "home", "heat": {"min": 6, "max": 6}})
    table["la"][-1]["heat_pump"] = {"cop": 3, "max": 5}
    run = dadp.run(table)
    assert run.emissions()["price"] == pytest.approx(50)
    assert [row["volume"] for row in run.markets()] == [42, 0, 62, 0]


def test_the_planner_keeps_the_cap_too():
    costs = {row["mechanism"]: row["cost"] for row in dadp.compare(town(70))}
    assert costs == pytest.approx({"dadp": 3500, "optimum": 3500})


def test_a_cap_over_several_auctions_is_refused_and_one_without_emitters_warned_of():
    with pytest.raises(InputError, match="must be one auction"):
        dadp.build(**town(70, horizon=1))
    notes = dadp.build(**town(70, esp=[{"name": "wind", "power": {"n": 0, "max": 90}}])).notes
    assert "no-emitter" in [note.code for note in notes]


def test_an_older_agent_is_refused(monkeypatch):
    monkeypatch.setattr(messages, "version_of", lambda instance: 3)
    world = World(town(70))
    world.run(until=1.0)
    assert {reason for _, reason in world.refusals} == {"version"}


@pytest.mark.thorough
def test_processes_keep_the_factors_to_themselves_and_the_money_adds_up(tmp_path):
    table = town(70, awards="sealed")
    table["esp"][1]["power"]["emissions"] = 0.412345678
    run = dadp.run(table, tmp_path / "run")
    assert run.emissions()["price"] == pytest.approx(30 / (1 - 0.412345678))
    verified = dadp.verify(run.folder / "bills", card=run.folder / "etc")
    assert (verified.ok, verified.complete, verified.total) == (
        True,
        True,
        pytest.approx(0, abs=1e-4),
    )
    assert dadp.audit(run.folder).ok
    files = [path for path in (run.folder / "etc").rglob("*") if path.is_file()]
    assert not any(b"0.412345678" in path.read_bytes() for path in files)
    assert "of CO₂ under a cap of 70" in dadp.report(run.folder).read_text()


def with_cap(table, seed):
    """The same day with a cap at a share of what its plants would emit without one."""
    rng = random.Random(f"emissions {seed}")
    for role in ("la", "esp"):
        keys = ("generation",) if role == "la" else ("power", "heat", "chp")
        for plant in (entry[key] for entry in table[role] for key in keys if key in entry):
            plant["emissions"] = rng.choice([0, 1, 1, 1]) * rng.uniform(0.1, 1.2)
    readings = dadp.run(build(table)).readings()
    free = sum(row.get(f"{c}_emissions", 0) for row in readings for c in ("power", "heat"))
    return table | {"emission_cap": max(free, 0) * rng.choice([0, 0.3, 0.6, 0.9, 0.9, 1.5])}


@pytest.mark.parametrize("seed", range(int(os.environ.get("DADP_SEEDS", 25)) // 5))
def test_random_days_under_a_cap_are_optimal(seed):
    table = random_day(seed, agents=5)
    table = with_cap(with_lines(table, seed) if seed % 3 == 0 else table, seed)
    assert_optimal(table, dadp.run(build(table)))
