"""The studies, the report and the commands, in a market whose ETC holds the retailer's tariff."""

import json
import re

import pytest
from helpers import cli, cli_json, save
from watching import words

import dadp
from dadp.study.adequacy import adequacy_warnings

PRICES = [0.2, 0.31, 0.17, 0.42]
TARIFF = {"price": PRICES, "feed_in": 0.06}


def load(name, kwh, **more):
    return {"name": name, "power": {"min": kwh, "max": kwh}, **more}


def street(**rules):
    sun, store = {"n": 0, "max": [0, 9, 0, 0]}, {"capacity": 2, "power": 2, "wear": 0.01}
    shop = {"name": "shop", "power": {"alpha": 0.9, "beta": 0.2}}
    members = [load("roof", 1, generation=sun, battery=store), load("flat", 0.5), shop]
    head = {"unit": "kWh", "currency": "EUR", "periods": 4, "horizon": 4}
    return head | {"retailer": TARIFF, "la": members} | rules


def pair(**rules):
    """They lack 3 kWh, and then have 5 to spare. The retailer takes only 4, at a rent of 0.28."""
    tariff = {"price": [0.3, 0.2], "feed_in": 0.07, "export_limit": 4}
    members = [load("roof", 1, generation={"n": 0, "max": [0, 8]}), load("flat", 2)]
    return street(periods=2, horizon=2, retailer=tariff, la=members) | rules


def said(*command):
    return " ".join(cli(*command).stdout.split())


@pytest.mark.parametrize("feed_in", [0.06, PRICES], ids=["spread", "net metering"])
def test_a_tariff_compares_as_a_retailer_that_is_an_agent(feed_in):
    by_tariff = dadp.compare(street(retailer=TARIFF | {"feed_in": feed_in}))
    sides = {"generation": {"n": PRICES, "max": 50}, "power": {"alpha": feed_in, "max": 50}}
    table = street(retailer=None)
    table["la"].append({"name": "utility", **sides})
    by_agent = dadp.compare(table, retailer="utility")
    assert [row["mechanism"] for row in by_tariff] == ["dadp", "myopic", "optimum"]
    for ours, theirs in zip(by_tariff, by_agent, strict=True):
        assert ours["welfare"] == pytest.approx(theirs["welfare"], abs=1e-5)
    assert by_tariff.community["retailers"] == []
    members = (each.community["participants"] for each in (by_tariff, by_agent))
    for ours, theirs in zip(*members, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5)


def test_a_limit_has_a_rent_and_alone_has_no_limit():
    compared = dadp.compare(pair())
    for row in compared:
        figures = row["cost"], row["value"], row["budget"]
        assert figures == pytest.approx((0.9, 0.28, 0.28), abs=1e-5), row["mechanism"]
    alone = {row["name"]: row["cost_alone"] for row in compared.community["participants"]}
    assert alone == pytest.approx({"roof": 0.3 - 7 * 0.07, "flat": 1.0}, abs=1e-6)


def test_the_sweep_refuses_a_tariff():
    table = {"unit": "kWh", "retailer": {"price": 0.3}, "la": [load("flat", 1)]}
    with pytest.raises(dadp.InputError, match=r"a retailer's tariff.*`retailer`"):
        dadp.sweep(table)


def test_the_tariff_is_a_side_of_the_market():
    def codes(tariff, **more):
        homes = [load(name, 1, node="end") for name in ("ash", "birch")]
        line = [{"from": "station", "to": "mid"}, {"from": "mid", "to": "end", "efficiency": 0.9}]
        table = {"unit": "kWh", "line": line, "retailer": tariff | {"node": "station"}, "la": homes}
        scenario = dadp.build(**table | more)
        return [note.code for note in (*scenario.notes, *adequacy_warnings(scenario))]

    assert codes({"price": 0.3}) == []
    assert codes({"price": 0.3, "import_limit": 1}) == ["shortage"]
    assert codes({"price": 0.3, "import_limit": 0}) == ["one-sided", "shortage"]
    roof = {"name": "roof", "node": "end", "power": {"n": 0, "max": 3}}
    line = [{"from": "end", "to": "station", "efficiency": 0.9}]
    assert codes({"price": 0.3, "feed_in": 0.1}, la=[], esp=[roof], line=line) == []


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_run_report_and_bills_say_who_pays_what(tmp_path, awards):
    path, out = save(pair(awards=awards), tmp_path / "s.toml"), tmp_path / "run"
    rows = (
        "from the retailer 0.900 3.00 0.3000 0.2000 to 0.3000 to the retailer -0.280 4.00 0.0700 "
        "0.0700 the ETC's rent 0.280 all agents together 0.900"
    )
    assert rows in said("run", path, "--in-process", "--out", out)

    # The report goes by the prices that applied, and not by those of today's file.
    market = out / "etc/market.toml"
    market.write_text(market.read_text().replace("feed_in = 0.07", "feed_in = 0.01"))
    page = words(dadp.report(out).read_text(encoding="utf-8"))
    assert rows in page
    assert "2 participants pay 0.0900 EUR more than alone with the retailer." in page
    for name in ("roof", "flat"):
        dadp.bill(out / "agents" / name, out=tmp_path / f"{name}.json")
    assert (
        "They add up: the agents pay 0.90 net, the retailer gets 0.62 by its tariff, and the ETC's "
        "rent is 0.28."
    ) in said("verify", tmp_path / "roof.json", tmp_path / "flat.json", "--card", out / "etc")
    assert "first=1 price=(0.3; 0.2) feed_in=(0.07; 0.07)" in said("log", out, "--kind", "tariff")


def test_a_run_has_the_retailers_rows():
    rows = dadp.run(pair()).retailer()
    figures = [[row[key] for key in ("period", "price", "quantity", "payment")] for row in rows]
    assert figures == [pytest.approx([1, 0.3, 3, 0.9]), pytest.approx([2, 0.2, -4, -0.28])]


def test_a_deployed_tariff_is_checked_and_backed_up_with_its_file(tmp_path):
    (tmp_path / "prices.csv").write_text("price\n0.3\n0.2\n0.05\n")
    price = {"file": "prices.csv"}
    path = save(street(retailer=TARIFF | {"price": price}), tmp_path / "s.toml")
    cli("init", path, "--out", tmp_path / "market")
    (tmp_path / "prices.csv").unlink()
    cli("backup", tmp_path / "market/etc", tmp_path / "copy")
    text = said("check", tmp_path / "copy/market.toml")
    assert "price [0.3, 0.2, 0.05] EUR/kWh, for periods 1 to 3 retailer_price.csv" in text
    assert "import_limit none" in text
    assert "tariff ends with period 3" in text
    assert "`feed_in` is above its `price`, first in period 3" in text
    settings = cli_json("check", tmp_path / "copy/market.toml")["settings"]
    assert settings["retailer"] == {"price": [0.3, 0.2, 0.05], "feed_in": 0.06}


def test_a_flag_makes_a_market_live(tmp_path):
    path = save(pair(start="2026-01-05T00:00+01:00", gate_closure=60), tmp_path / "s.toml")
    assert cli_json("check", path, "--live")["settings"]["live"] is True


def test_the_reports_saving_leads_to_that_of_the_invoices(tmp_path):
    """At noon the flat takes 3 kWh in place of 2, which the roof would have sold at 0.07."""
    run = dadp.run(pair(), tmp_path)
    (tmp_path / "meters.csv").write_text("period,roof (kWh),flat (kWh)\n1,1,2\n2,-6,3\n")
    invoices = dadp.settle(run, tmp_path / "meters.csv", {"rule": "community"}, tmp_path / "bills")
    assert sum(row["saving"] for row in invoices.invoices) == pytest.approx(3 * (0.2 - 0.07))
    page = words(dadp.report(run).read_text(encoding="utf-8"))
    assert "Members save 0.39 EUR on their invoices" in page
    assert (
        "Saving against being alone -0.09 Rent handed back 0.28 Comparing the same schedules 0.07 "
        "Meters in place of awards 0.13 Rounding, and operator's share 0.00 Saving on the invoices "
        "0.39"
    ) in page


@pytest.mark.thorough
def test_the_villages_report_squares_with_its_invoices(tmp_path):
    cli("demo", "village", "--in-process", "--out", tmp_path)
    summary = json.loads((tmp_path / "invoices/summary.json").read_text())
    saving = sum(row["saving"] for row in summary["invoices"])
    page = words((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert summary["rule"] == "community"
    assert f"Members save {saving:.2f} EUR on their invoices" in page
    unexplained = re.search(r"operator's share (\S+)", page)[1]
    assert abs(float(unexplained)) <= 0.02, "only the steps' own rounding"
