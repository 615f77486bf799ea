"""The audit of a market whose ETC holds the retailer's tariff."""

import pytest
from helpers import cli, save
from test_audit import rewrite, violations

import dadp

PRICES = [0.21234, 0.31234, 0.26543, 0.19876]
FEED_IN = 0.071234
LOADS = {"ash": 1.25, "birch": 2.5, "cedar": 0.75}


def street(**rules):
    """Cedar's generator costs just what the retailer charges, so its file has public figures."""
    homes = [{"name": name, "power": {"min": kwh, "max": kwh}} for name, kwh in LOADS.items()]
    homes[0]["generation"] = {"n": FEED_IN, "max": [0, 9, 0, 0]}
    homes[0]["battery"] = {"capacity": 2.718281, "power": 2}
    homes[2]["generation"] = {"n": PRICES, "max": 0.5}
    head = {"unit": "kWh", "periods": 4, "horizon": 2, "awards": "sealed"}
    return head | {"retailer": {"price": PRICES, "feed_in": FEED_IN}, "la": homes} | rules


def zoned(**rules):
    table = street(**rules, zone=[{"name": "lane", "nodes": ["a", "b"]}])
    table["line"] = [{"from": "grid", "to": "a", "limit": 4.6}, {"from": "a", "to": "b"}]
    table["retailer"] |= {"node": "grid", "export_limit": 1}
    for home, node in zip(table["la"], "abb", strict=True):
        home["node"] = node
    return table


@pytest.mark.parametrize(
    "table", [street(awards="open"), street(lookahead=2), zoned(), zoned(awards="open")]
)
def test_an_honest_run_has_no_violation_though_an_agent_shares_the_tariffs_figures(tmp_path, table):
    dadp.run(table, tmp_path)
    for path in (tmp_path, tmp_path / "etc", tmp_path / "agents/birch"):
        findings = dadp.audit(path).findings
        assert [f.message for f in findings if f.check != "inference"] == []
        assert sum("states the retailer's quantity" in f.message for f in findings) == 1


def test_quantities_under_seal_and_secrets_are_still_found(tmp_path):
    dadp.run(street(), tmp_path)
    birch = tmp_path / "agents/birch"
    (birch / "notes.txt").write_text(f"{PRICES[0]} 2.718281")
    assert [f.message for f in violations(tmp_path, "secret")] == [
        "ash's battery capacity is in birch's folder, in notes.txt"
    ]
    rewrite(birch, lambda f: f | {"supplies": [1.0]} if f["kind"] == "consent" else f)
    assert "awards are sealed" in violations(birch, "flow")[0].message


def worked_out(audit, observer):
    found = (f for f in audit.findings if f.observer == observer and f.recovered)
    return {f.subject: f.recovered["quantity"] for f in found}


def test_all_agents_but_one_know_the_last_from_the_retailers_quantity(tmp_path):
    dadp.run(street(), tmp_path)
    audit = dadp.audit(tmp_path, [["ash", "cedar"]])
    assert worked_out(audit, "ash+cedar") == {"birch": pytest.approx(LOADS["birch"])}
    assert worked_out(audit, "ash") == {}


def test_the_bill_of_a_lone_agent_shows_its_quantities(tmp_path):
    home = {"name": "ash", "group": 1, "power": {"min": [1, 2, 3, 4.5], "max": [1, 2, 3, 4.5]}}
    dadp.run(street(la=[home]), tmp_path)
    assert worked_out(dadp.audit(tmp_path), "bills") == {"ash": pytest.approx(4.5)}


def test_a_tariffs_file_that_holds_an_agents_data_stays_from_the_etc(tmp_path):
    (tmp_path / "all.csv").write_text("price,load\n" + "0.3,1.2345678\n" * 4)
    table = street(retailer={"price": {"file": "all.csv", "column": "price"}})
    table["la"][1]["power"] = {"alpha": 2, "max": {"file": "all.csv", "column": "load"}}
    done = cli("init", save(table, tmp_path / "s.toml"), "--out", tmp_path / "market")
    assert "give it a file of its own" in " ".join(done.stderr.split())
    for path in (tmp_path / "market/etc").iterdir():
        assert b"1.2345678" not in path.read_bytes()
