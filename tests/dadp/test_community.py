"""Each participant's cost in a local market, beside its cost alone with the retailer."""

import json
import re

import pytest
from helpers import ROOT, cli, save

import dadp
from agents.devices.programme import net
from agents.participant import value_in
from dadp.study.compare import compare
from dadp.study.planner import Planner
from deploy.scenario.groups import exposed

SUPPLIER = {"name": "supplier", "power": {"n": 0.3}}
FEED_IN = {"name": "feed-in", "power": {"alpha": 0.1, "max": 100}}


def load(name, kwh, **more):
    return {"name": name, "power": {"min": kwh, "max": kwh}, **more}


def street(**rules):
    """In half an hour the roof has 3 kWh to spare, and the flat needs 2."""
    roof = load("roof", 1, generation={"n": 0, "max": 4})
    flat = load("flat", 2, connection={"fee": 0.05})
    parties = {"la": [roof, flat, dict(FEED_IN)], "esp": [dict(SUPPLIER)]}
    return {"unit": "kWh", "currency": "EUR", "period_hours": 0.5, **parties, **rules}


def costs(found):
    rows = found["participants"]
    return {x["name"]: pytest.approx((x["cost"], x["cost_alone"]), abs=1e-5) for x in rows}


def test_a_street_by_hand(tmp_path):
    path = save(street(), tmp_path / "s.toml")
    document = json.loads(cli("compare", path, "--json").stdout)
    assert list(document) == ["format", "rows", "left_out", "gains", "community"]
    found = document["community"]
    assert found["retailers"] == ["supplier", "feed-in"]
    assert costs(found) == {"roof": (-0.3, -0.3), "flat": (0.3, 0.7)}
    keys = "used", "bought", "sold", "self_sufficiency", "peak_import", "peak_export"
    assert [found["market"][key] for key in keys] == pytest.approx([3, 0, 1, 1, 0, 2], abs=1e-5)
    assert [found["alone"][key] for key in keys] == pytest.approx([3, 2, 3, 1 / 3, 0, 2], abs=1e-5)
    said = " ".join(cli("compare", path, "--retailer", "supplier").stdout.split())
    assert "roof -0.300 0 0.300" in said, "without the feed-in as its retailer, it sells nothing"
    assert "Peak import kW" in said
    assert "MWh" not in said


def test_the_manuals_example(tmp_path):
    (text,) = re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/study.md").read_text())
    (tmp_path / "s.toml").write_text(text)
    found = dadp.compare(dadp.load(tmp_path / "s.toml")).community
    assert costs(found) == {"roof": (-0.3, -0.3), "flat": (0.2, 0.6)}


def test_alone_is_what_a_market_of_one_and_the_retailer_gives():
    rules = {"unit": "kWh", "periods": 6, "horizon": 2, "lookahead": 2}
    retailer = {
        "name": "utility",
        "power": {"alpha": 0.06, "max": 50},
        "generation": {"n": [0.2, 0.31, 0.17, 0.42, 0.25, 0.36], "max": 50},
    }
    trip = {"leaves": 4, "returns": 6, "energy": 5}
    sun, store = {"n": 0, "max": [0, 5, 6, 0, 0, 0]}, {"capacity": 4, "power": 3, "wear": 0.01}
    members = [
        load("roof", 1, generation=sun, battery=store),
        load("driver", 0.5, car={"capacity": 20, "power": 3, "trips": [trip]}),
        {"name": "shop", "power": {"alpha": 0.9, "beta": 0.2}, "connection": {"fee": 0.04}},
    ]
    compared = compare(dadp.build(**rules, la=[*members, retailer]))
    welfare = {row["mechanism"]: row["welfare"] for row in compared}
    assert welfare["dadp"] == pytest.approx(welfare["optimum"], rel=1e-6)
    assert compared.community["retailers"] == ["utility"]
    for member, row in zip(members, compared.community["participants"], strict=True):
        (own,) = compare(dadp.build(**rules, la=[member, retailer])).community["participants"]
        assert row["cost_alone"] == pytest.approx(own["cost"], abs=1e-5)
        assert own["gain"] == pytest.approx(0, abs=1e-5)
    assert sum(row["gain"] for row in compared.community["participants"]) > 0.5


def test_the_papers_market_has_them_too():
    table = street(esp=[SUPPLIER, {"name": "sun", "power": {"n": 0.01, "max": 3}}])
    table["la"] = [load("flat", 2), FEED_IN]
    scenario = dadp.build(**table)
    assert scenario.rules.algorithm != "blind"
    found = compare(scenario, retailers=["supplier", "feed-in"]).community
    assert costs(found) == {"flat": (0.2, 0.6), "sun": (-0.27, -0.27)}


def test_alone_minds_no_voltage_band():
    """With 0.8 ohms at 400 V, each kW lifts the square of the voltage by 0.01."""
    line = {"from": "grid", "to": "end", "resistance": 0.8}
    table = street(line=[line], voltage={"root": "grid", "kv": 0.4, "max": 1.01**0.5})
    for entry, node in zip(table["la"] + table["esp"], ("end", "end", "grid", "grid"), strict=True):
        entry["node"] = node
    found = compare(dadp.build(**table)).community
    squares = [found[case]["highest_voltage"] ** 2 for case in ("market", "alone")]
    assert squares == pytest.approx([1.01, 1.02])
    assert found["rent"] == pytest.approx(0.05, abs=1e-5)


def test_a_retailer_that_cannot_be_told_must_be_named():
    scenario = dadp.build(**street(esp=[SUPPLIER, SUPPLIER | {"name": "rival"}]))
    compared = compare(scenario)
    assert "community" not in compared.to_json()
    assert "supplier, rival could be the retailer" in compared.why_no_community
    for names, fault in (
        (["suplier"], "supplier"),
        (["flat"], "has `connection`"),
        (["feed-in"], "sells no power"),
    ):
        with pytest.raises(dadp.InputError, match=fault):
            compare(scenario, retailers=names)


def test_the_village_hides_its_households_and_curtails_at_noon():
    village = dadp.example("village")
    assert exposed(village) == []
    readings = Planner().solve(village, [range(1, 97)]).readings
    roofs = [p for p in village.participants if p.generation]

    def unused(period):
        made = sum(net(readings[p.name][period], "power")["plant"] for p in roofs)
        return sum(value_in(p.generation.max, period) for p in roofs) - made

    assert unused(37) < 1e-4 < 0.1 < unused(49)
    fed_in = sum(sum(net(own[49], "power").values()) for own in readings.values())
    assert 0 < fed_in < 30, "the transformer has room"
