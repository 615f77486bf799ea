"""What `dadp serve` makes of folders of every kind, age and state of repair."""

import json
import shutil
import sqlite3
import subprocess
import sys
import tracemalloc
import zipfile
from contextlib import closing

import pytest
from helpers import ROOT, distinctive
from hypothesis import given
from hypothesis import strategies as st
from watching import contents, samples, words

import dadp
from agents.account import read_rows
from dadp.serve import files
from dadp.serve.hosts import Hosts, listening_address
from dadp.serve.state_tail import read_state_tail
from dadp.serve.watch import Watch
from dadp.serve.web import make_app
from dadp_io.host.files import occupied
from etc_server.ledger.tail import read_ledger_tail
from protocol.status import MOST_WARNINGS, Warnings


def look(folder):
    """The page's words, the metrics and the state. The folder must stay as it is."""
    before = contents(folder)
    client = make_app(Watch(folder), Hosts(listening_address(None, None))).test_client()
    page, metrics, health = (client.get(path) for path in ("/", "/metrics", "/healthz"))
    assert (page.status_code, metrics.status_code) == (200, 200)
    assert contents(folder) == before
    return words(page.text), samples(metrics.text), health.json["state"]


def test_folders_of_the_release_without_their_keys(tmp_path):
    zipfile.ZipFile(ROOT / "tests/stored/format-1.zip").extractall(tmp_path)
    for keys in tmp_path.rglob("secret.keys"):
        keys.unlink()
    last = json.loads((tmp_path / "etc/result.json").read_text())["auctions"][-1]
    _, metrics, _ = look(tmp_path / "etc")
    assert metrics["settled_period",] == last["period"]
    assert metrics["price", "heat"] == last["markets"][-1]["price"]
    _, metrics, _ = look(house := tmp_path / "agents/house")
    assert metrics["indoor_temperature_celsius",] == read_rows(house)[-1]["indoor_temp"]
    with occupied(house):
        _, metrics, state = look(house)
    assert (state, ("connected",) in metrics) == ("running", False)


def test_a_blind_market_on_lines(tmp_path):
    power = dadp.run(dadp.example("zones"), tmp_path).auctions[-1].markets[0]
    page, metrics, state = look(tmp_path / "etc")
    assert state == "finished"
    assert {node: metrics["node_price", node] for node in power.nodes} == power.nodes
    assert all(metrics["line_flow_mwh", x.name] == x.flow and x.name in page for x in power.lines)
    stores = [f for f in (tmp_path / "agents").iterdir() if "battery_level" in read_rows(f)[-1]]
    page, metrics, state = look(stores[0])
    assert metrics["store_level_mwh", "battery"] == read_rows(stores[0])[-1]["battery_level"]
    assert (state, "Levels" in page) == ("finished", True)


def test_a_sealed_market_in_its_currency(tmp_path):
    table = distinctive(periods=2, horizon=2, awards="sealed", currency="EUR")
    dadp.run(dadp.build(**table), tmp_path)
    etc, own = look(tmp_path / "etc"), look(tmp_path / "agents/LA1")
    assert "sealed awards" in etc[0]
    assert "LA1 no not absent" in etc[0]
    assert all("EUR/MWh" in page and "money" not in page for page, _, _ in (etc, own))
    assert own[1]["award_mwh", "power"] == read_rows(tmp_path / "agents/LA1")[-1]["quantity"] > 0


def test_an_open_ended_market_that_recovers(run):
    status = {"format": 1, "phase": "recovering", "settled": 3, "connected": ["LA1"]}
    clock = {"periods": 2**40, "period_hours": 1, "start": 1.8e9, "timezone": "Europe/Berlin"}
    status["calendar"] = clock | {"currency": "EUR", "gate_closure": 900}
    (run / "etc/status.json").write_text(json.dumps(status))
    with occupied(run / "etc"):
        page, metrics, state = look(run / "etc")
    assert (state, ("periods",) in metrics) == ("recovering", False)
    assert "Next period 4 open-ended" in page
    assert "2027-01-15 11:45:00 CET" in page


def test_a_period_without_an_award_is_no_award_of_nothing(run):
    folder = run / "agents/LA1"
    last = read_rows(folder)[-1]
    row = last | {"period": 4, "status": "no_award", "quantity": 0, "price": None, "note": "away"}
    entry = {
        "format": 2,
        "period": 3,
        "through": 4,
        "carried": {"indoor_temp": 17.5},
        "rows": [row],
    }
    with (folder / "state.jsonl").open("a") as file:
        file.write(json.dumps(entry) + '\n{"format": 2, "per')
    page, metrics, _ = look(folder)
    assert "away (period 4)" in page
    assert metrics["award_mwh", "power"] == last["quantity"]
    assert (metrics["last_award_period",], metrics["indoor_temperature_celsius",]) == (3, 17.5)


def test_no_code_of_an_agent_is_run(run):
    folder = run / "agents/LA1"
    (folder / "own.py").write_text("open(__file__ + '.ran', 'w')\ndef value(x): return x")
    with (folder / "agent.toml").open("a") as file:
        file.write('\n[heat]\ncustom = "own.py:value"\nmax = 1\n')
    assert look(folder)[2] == "finished"


@pytest.mark.parametrize(
    "junk", [b"\xff junk\n", b'{"format": 99}\n', b'{"format": 1, "warnings": 1}\n']
)
@pytest.mark.parametrize(
    "name",
    [
        "etc/ledger.sqlite",
        "etc/status.json",
        "etc/roster.json",
        "etc/market.toml",
        "agents/LA1/state.jsonl",
        "agents/LA1/status.json",
        "agents/LA1/public.card",
    ],
)
def test_a_damaged_file_is_named(run, name, junk):
    (run / name).write_bytes(junk)
    assert str(run / name) in look((run / name).parent)[0]


def test_write_ahead_logs_that_are_missing_copied_or_foreign(run, tmp_path):
    ledger = run / "etc/ledger.sqlite"
    backup = shutil.copy(ledger, tmp_path / "backup")
    with closing(sqlite3.connect(ledger)) as db:
        db.execute("PRAGMA journal_mode = WAL")
    assert look(run / "etc")[1]["settled_period",] == 3
    crash = "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1], isolation_level=None); "
    crash += "db.execute('DELETE FROM auctions WHERE period = 3'); os._exit(0)"
    subprocess.run([sys.executable, "-c", crash, ledger], check=True)
    assert look(run / "etc")[1]["settled_period",] == 2
    (run / "etc/ledger.sqlite-shm").rename(tmp_path / "index")
    assert "may not show" in look(run / "etc")[0]
    (tmp_path / "index").rename(run / "etc/ledger.sqlite-shm")
    shutil.copy(backup, ledger)
    assert look(run / "etc")[1]["settled_period",] == 3


def test_of_a_year_only_the_end_is_read(run):
    year, state = 35_040, run / "agents/LA1/state.jsonl"
    entry = json.loads(state.read_text().splitlines()[0])
    with state.open("w") as file, closing(sqlite3.connect(run / "etc/ledger.sqlite")) as db, db:
        file.write("damaged, but long ago\n")
        db.execute("UPDATE auctions SET absent = 'damaged'")
        for p in range(4, year + 1):
            file.write(
                json.dumps(entry | {"period": p, "rows": [entry["rows"][0] | {"period": p}]}) + "\n"
            )
            db.execute("INSERT INTO auctions VALUES (?, 9, 0.1, '[]', NULL, ?, NULL, NULL)", (p, p))
            db.execute(
                "INSERT INTO markets VALUES (?, 'power', 'cleared', ?, 1, 0, '[]', '{}')", (p, p)
            )
    for file, read in ((run / "etc/ledger.sqlite", read_ledger_tail), (state, read_state_tail)):
        assert "Periods 34,841 to 35,040." in look(file.parent)[0]
        tracemalloc.start()
        read(file)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**20


@given(st.text("ab\n"), st.integers(1, 5))
def test_lines_backwards(tmp_path, monkeypatch, text, block):
    monkeypatch.setattr(files, "_BLOCK", block)
    (tmp_path / "f").write_bytes(text.encode())
    assert list(files.lines_backwards(tmp_path / "f")) == text.encode().split(b"\n")[:-1][::-1]


def test_beyond_loopback_any_number_is_a_host_but_no_other_name():
    hosts = Hosts(listening_address("*:7480", None))
    asked = "192.0.2.1:7480", "[2001:db8::1]", "other.example", "*"
    assert [hosts.allows(host) for host in asked] == [True, True, False, False]


def test_warnings_are_counted_and_bounded(tmp_path):
    warnings = Warnings(tmp_path)
    for number in range(100):
        warnings.add(f"once {number}", number)
        warnings.add("again \udc80", number)
    assert len(warnings.recent) == MOST_WARNINGS
    assert (warnings.recent[-1].text, warnings.recent[-1].count) == ("again \\udc80", 100)
