"""What `dadp check` says of a blind market."""

import pytest
from helpers import cli, cli_json, fixed, initialised, market, save

import dadp
from dadp.report.study_tables import comparison_table
from dadp.report.units import Units
from dadp.study.adequacy import adequacy_warnings
from deploy.scenario.groups import exposed, refusal_warnings

CHP = {"n": 30, "max": 20, "ratio": 2}


def day(las, esps, periods=2, **rules):
    return rules | {
        "periods": periods,
        "horizon": periods,
        "la": [{"name": f"LA{k}"} | entry for k, entry in enumerate(las, 1)],
        "esp": [{"name": f"ESP{k}"} | entry for k, entry in enumerate(esps, 1)],
    }


def load(quantity, **more):
    return {"power": fixed(quantity)} | more


def plant(most, **more):
    return {"power": {"n": 10, "max": most} | more}


def battery(capacity):
    return {"battery": {"capacity": capacity, "power": 9}}


def zones():
    las = [load(30, node="town"), load(1, node="town"), load(2, node="farm")]
    esps = [plant(40) | {"node": "coast"}, plant(5, ramp=3) | {"node": "town"}]
    lines = [{"from": "coast", "to": "town", "limit": 20}, {"from": "coast", "to": "farm"}]
    return day(las, [*esps, battery(4) | {"node": "town"}], line=lines, currency="[b]{}")


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (day([load([5, 15])], [plant(10), battery(5)]), ["without ESP1", "without ESP2"]),
        (
            day([load([5, 15])], [plant(10), battery(3)]),
            ["shortage of 2 MWh in all, for LA1 (period 2)"],
        ),
        (
            day([load([0, 15])], [plant(20, ramp=6)]),
            ["shortage of 9 MWh in all, for LA1 (period 2)"],
        ),
        (day([load(5, generation={"n": 0, "max": 6})], [plant(1)]), []),
        (
            day([load(10, heat=fixed(5))], [{"chp": CHP}]),
            ["power market cannot do without ESP1", "heat market cannot do without ESP1"],
        ),
        (
            day([load(10, heat=fixed(4))], [{"chp": CHP}]),
            ["power cannot be met: a shortage of 4", "heat m"],
        ),
        (day([load(5)], [plant(9, min=8), plant(9)]), ["a surplus of 6 MWh in all, from ESP1"]),
        (day([{"heat": {"alpha": 9, "beta": 1}}], [battery(1)]), ["heat has no seller"]),
        (zones(), ["a shortage of 12 MWh in all, for LA1, LA2"]),
    ],
)
def test_the_warnings_count_devices_and_lines(table, expected):
    warnings = adequacy_warnings(dadp.build(**table))
    assert len(warnings) == len(expected), warnings
    assert all(any(words in warning for warning in warnings) for words in expected), warnings


def test_the_new_keys_have_units_and_the_exposed_are_named(tmp_path):
    path = save(zones(), tmp_path / "s.toml")
    said = cli("check", path).stdout
    for words in ("capacity 4 MWh, power 9 MW", "ramp 3 MW/h", "n 10 [b]{}/MWh", "Most MW"):
        assert words in said
    assert "money" not in said
    assert "hide nobody at nodes with one agent: farm, coast" in said
    found = cli_json("check", path)
    assert found["participants"][0]["node"] == "town"
    assert {each["name"]: each["reason"] for each in found["exposed"]} == {
        "LA3": "is alone in its group",
        "ESP1": "is alone in its group",
        "ESP2": "is its group's only seller of power but for stores",
    }


def test_an_operator_sees_the_same_from_the_roster(tmp_path):
    out = initialised(zones(), tmp_path)
    assert [e["name"] for e in cli_json("check", out / "etc/market.toml")["exposed"]] == [
        "LA3",
        "ESP1",
    ]
    assert "at node farm" in cli("check", out / "etc/roster.json").stdout
    assert "fewer agents than 1" in cli("check", out / "agents/ESP3/agent.toml").stdout


@pytest.mark.thorough
def test_a_market_without_a_last_period_is_checked_from_its_start(tmp_path):
    table = day([load(5, periods=[2]), load(5)], [plant(9), battery(1)], start="2025-01-06T00:00Z")
    notes = cli_json("check", save(table | {"periods": "open"}, tmp_path / "s.toml"))["notes"]
    assert any("were not searched" in note for note in notes)
    assert any("only buyer or seller: ESP1, LA2" in note for note in notes)


def test_one_who_sits_out_gives_no_cover_and_a_small_group_is_refused():
    table = market([fixed(1)] * 2, [{"n": 1}] * 2, periods=2, algorithm="blind")
    assert exposed(dadp.build(**table)) == []
    table["la"][0] |= {"periods": [1], "group": 5}
    scenario = dadp.build(**table)
    assert exposed(scenario) == [
        (None, "LA2", "is its group's only buyer of power in some periods")
    ]
    assert "LA1 accepts no group below 5, and its own has 4" in next(refusal_warnings(scenario))


def test_a_seller_is_pivotal_only_in_what_it_sells():
    house = {"resistance": 2, "capacitance": 2, "t_min": 19, "t_max": 23, "t_start": 20}
    pumped = {"heat_pump": {"cop": 3, "max": 5}, "building": house | {"outdoor": 0}}
    warnings = adequacy_warnings(dadp.build(**day([load(10), pumped], [plant(100)])))
    (pivotal,) = [warning for warning in warnings if "pivotal" in warning]
    assert "the power market" in pivotal
    assert pivotal.endswith("(period 1 and 1 more)")


def test_a_comparison_says_what_a_fixed_load_is_worth():
    compared = dadp.compare(day([load(5)], [plant(9), plant(9)]))
    assert {row["value"] for row in compared} == {0}
    assert "counts as worth 0" in comparison_table(compared, Units("EUR")).footnote
