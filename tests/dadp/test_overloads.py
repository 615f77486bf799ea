"""The report warns of lines and pipes that a zone lets the schedules overload."""

import pytest

import dadp
from dadp.report.overloads import overloads


def valley(*further, carrier="heat", limit=10, **rules):
    """The zone's weights put nothing at the hill, where 30 MWh are drawn."""
    lines = [
        {"from": "works", "to": "mid", "limit": 100},
        {"from": "mid", "to": "hill", "limit": limit, "efficiency": 0.8},
        *further,
    ]
    return dadp.build(
        line=[line | {"carrier": carrier} for line in lines],
        zone=[{"name": "up", "nodes": {"mid": 1, "hill": 0}}],
        esp=[{"name": "boiler", "node": "works", carrier: {"n": 20, "max": 100}}],
        la=[{"name": "flats", "node": "hill", carrier: {"min": 30, "max": 30}}],
        **rules,
    )


def said(scenario, carrier="heat"):
    return overloads(scenario.rules, dadp.run(scenario).auctions, carrier)


def test_a_sealed_runs_report_names_the_pipe_that_a_zone_overloads(tmp_path):
    scenario = valley(limit=[10, 50], periods=2, period_hours=2, awards="sealed")
    page = dadp.report(dadp.run(scenario, out=tmp_path / "run")).read_text(encoding="utf-8")
    assert "need up to 14.00 MWh more than mid-hill can deliver" in page
    assert "hide from the market (period 1)" in page
    assert "so the true ones differ" in page
    assert "Losses and costs come off the rent" in page


@pytest.mark.parametrize(
    ("further", "missing"),
    [
        ({"from": "works", "to": "hill", "limit": 7}, 15),
        ({"from": "hill", "to": "works", "limit": 7}, 15),
        ({"from": "hill", "to": "mid", "limit": 50, "efficiency": 0.9}, 22),
        ({"from": "hill", "to": "mid", "min_flow": -20, "efficiency": 0.5}, 12),
    ],
)
def test_all_pipes_of_a_loop_count_as_far_as_they_can_deliver(further, missing):
    (warning,) = said(valley(further))
    assert f"need up to {missing:.2f} MWh more" in warning


def test_a_pipe_that_is_just_wide_enough_gets_no_warning():
    assert said(valley(limit=37.5)) == []
    assert said(valley({"from": "works", "to": "hill"})) == []


def test_a_retailer_supplies_at_its_own_node():
    def at(node):
        back = {"from": "hill", "to": "mid", "efficiency": 1}
        return said(valley(back, carrier="power", retailer={"price": 5, "node": node}), "power")

    assert at("hill") == []
    assert "22.00 MWh more than mid-hill and hill-mid" in at("works")[0]
