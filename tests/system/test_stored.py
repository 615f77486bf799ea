"""A run folder from each released format opens whole. Its keys were made for this test alone."""

import json
import shutil

import pytest
from helpers import ROOT, assert_books_agree, read_csv

import dadp
from agents.house.plan_file import read_plan
from deploy.backup import back_up
from deploy.in_process import run_in_folder
from etc_server.ledger import read_ledger
from etc_server.service.roster import load_revoked


def test_a_stored_market_is_audited_and_goes_on(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-1.zip", tmp_path)
    house, market = tmp_path / "agents/house", tmp_path / "etc/market.toml"
    (leak,) = dadp.audit(house).violations
    assert leak.recovered == pytest.approx({"m": 0.4, "n": 12})
    assert "Kelly" in dadp.report(tmp_path).read_text()

    before = read_csv(house / "statement.csv")
    market.write_text(market.read_text().replace("periods = 2", "periods = 3"))
    run_in_folder(tmp_path, sorted(tmp_path.glob("agents/*/agent.toml")), lambda period: None)
    assert len(assert_books_agree(tmp_path / "etc", (tmp_path / "agents").iterdir())) == 3
    assert read_csv(house / "statement.csv")[:2] == before
    assert {finding.check for finding in dadp.audit(tmp_path).findings} == {"inference"}


def test_a_ledger_of_the_first_format_reads_the_same_once_it_is_brought_up_to_date(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-1.zip", tmp_path)
    back_up(tmp_path / "etc", tmp_path / "copy")
    with read_ledger(tmp_path / "etc") as old, read_ledger(tmp_path / "copy") as new:
        assert (old.format, new.format) == (1, 4)
        assert list(new.results()) == list(old.results())
        assert new.trace(2) == old.trace(2) != []


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_a_stored_blind_market_is_audited_billed_and_goes_on(tmp_path, awards):
    """It has lines, a battery, a building, pins, a roster with nodes and a limit, and bills."""
    shutil.unpack_archive(ROOT / f"tests/stored/format-2-{awards}.zip", tmp_path)
    store, market = tmp_path / "agents/store", tmp_path / "etc/market.toml"
    assert dadp.audit(tmp_path).ok
    assert "battery" in dadp.report(tmp_path).read_text()
    found = dadp.verify(tmp_path / "bills", card=tmp_path / "etc")
    assert (found.ok, found.complete, found.rent) == (True, True, pytest.approx(315.962984))
    assert dadp.bill(store).to_json() == json.loads((tmp_path / "bills/store.json").read_text())

    before = read_csv(store / "statement.csv")
    (store / "state.jsonl").unlink()  # so that its levels must come from the awards' boxes
    market.write_text(market.read_text().replace("periods = 2", "periods = 4"))
    run_in_folder(tmp_path, sorted(tmp_path.glob("agents/*/agent.toml")), lambda period: None)
    after = read_csv(store / "statement.csv")
    assert (after[:2], len(after)) == (before, 4)
    assert dadp.audit(tmp_path).ok


def test_a_stored_village_is_audited_billed_and_goes_on(tmp_path):
    """It has kWh, a look-ahead, a zone, a voltage band, cars that are away, logs of sums and
    digests, and a suspect that the ledger remembers."""
    shutil.unpack_archive(ROOT / "tests/stored/format-3-sealed.zip", tmp_path)
    home, market = tmp_path / "agents/home2", tmp_path / "etc/market.toml"
    assert dadp.audit(tmp_path).ok
    assert dadp.verify(tmp_path / "bills", card=tmp_path / "etc").ok
    assert dadp.bill(home).to_json() == json.loads((tmp_path / "bills/home2.json").read_text())
    with read_ledger(tmp_path / "etc") as ledger:
        results = list(ledger.results())
        assert (ledger.suspects(), results[3].absent) == ({"odd"}, ["odd"])
    assert [result.to_json() for result in results] == json.loads(
        (tmp_path / "result.json").read_text()
    )["auctions"]
    assert results[1].advice and results[1].markets[0].voltages and results[1].markets[0].zones

    before = read_csv(home / "statement.csv")
    (home / "state.jsonl").unlink()
    market.write_text(market.read_text().replace("periods = 4", "periods = 6"))
    run_in_folder(tmp_path, sorted(tmp_path.glob("agents/*/agent.toml")), lambda period: None)
    after = read_csv(home / "statement.csv")
    assert (after[:4], len(after), "car2_level" in after[0]) == (before, 6, True)
    assert dadp.audit(tmp_path).ok


def go_on(folder):
    run_in_folder(folder, sorted(folder.glob("agents/*/agent.toml")), lambda period: None)
    return json.loads((folder / "etc/result.json").read_text())["auctions"]


@pytest.mark.thorough
def test_a_stored_live_community_is_audited_settled_and_goes_on(tmp_path):
    """It has a checked operator, a retailer, a period that the ETC skipped, a former member, a
    measurement, a plan, checkpoints and a community's invoices."""
    shutil.unpack_archive(ROOT / "tests/stored/format-4-live.zip", tmp_path)
    ash, etc = tmp_path / "agents/ash", tmp_path / "etc"
    assert dadp.audit(tmp_path).ok
    assert [card.name for card in load_revoked(etc / "roster.json")] == ["dale"]
    assert set(read_plan(ash).stores) == {"battery", "shed", "car"}
    inputs = (tmp_path / name for name in ("bills", "meters.csv", "tariff.toml"))
    invoices = dadp.settle(*inputs, card=etc).to_json()["invoices"]
    assert invoices == json.loads((tmp_path / "invoices/summary.json").read_text())["invoices"]

    stored = json.loads((etc / "result.json").read_text())["auctions"]
    before = read_csv(ash / "statement.csv")
    assert [row["status"] for row in before[::2]] == ["cleared", "cleared", "alone", "cleared"]
    shutil.rmtree(tmp_path / "agents/dale")
    auctions = go_on(tmp_path)
    assert (auctions[:4], len(auctions)) == (stored, 10)
    assert not any(auction["absent"] for auction in auctions[4:])
    assert read_csv(ash / "statement.csv")[:8] == before
    assert dadp.audit(etc).ok


def test_a_stored_heat_network_with_a_cap_on_emissions_is_read_and_audited(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-4-pipes.zip", tmp_path)
    run = dadp.Run.load(tmp_path)
    assert [row["price"] for row in run.nodes()] == pytest.approx([40, 68] * 2)
    assert (run.emissions()["total"], run.emissions()["price"]) == pytest.approx((4, 40))
    assert dadp.audit(tmp_path).ok


def test_a_stored_auction_of_bids_keeps_its_trace_and_profits_and_goes_on(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-4-paper.zip", tmp_path)
    run = dadp.Run.load(tmp_path)
    assert {row["stage"] for row in run.trace()} == {"probe", "step"}
    assert sum(row["profit"] for row in run.profits()) == pytest.approx(6400 / 3)
    market = tmp_path / "etc/market.toml"
    market.write_text(market.read_text().replace("periods = 1", "periods = 2"))
    first, second = go_on(tmp_path)
    assert first["markets"][0]["price"] == pytest.approx(second["markets"][0]["price"])
    assert dadp.audit(tmp_path).ok
