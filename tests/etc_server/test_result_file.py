"""`result.json` is the ledger's whatever has happened to it, and a stop reads only its end."""

import json
import os

import pytest

from etc_server.auction import Conclusion
from etc_server.ledger import Ledger
from etc_server.service.result_file import MARK_FILE, PART_FILE, ResultFile
from protocol.results import AuctionResult


def settle(ledger, count, seconds=1.0):
    for _ in range(count):
        result = AuctionResult(ledger.last_period() + 1, 3, seconds, [], [])
        ledger.store([result], Conclusion([[]], {}, {}, {}), {})


def skip(ledger, count):
    first = ledger.last_period() + 1
    ledger.store_skipped([AuctionResult(first + k, 0, 0, [], []) for k in range(count)], "down")


def assert_is_the_ledgers(folder, ledger):
    wanted = [result.to_json() for result in ledger.results()]
    assert json.loads((folder / "result.json").read_text()) == {"format": 1, "auctions": wanted}
    assert not (folder / PART_FILE).exists()


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger()
    ResultFile(tmp_path, ledger).finish()
    assert_is_the_ledgers(tmp_path, ledger)
    settle(ledger, 20)
    ResultFile(tmp_path, ledger).finish()
    yield ledger
    ledger.close()


def test_a_start_and_a_stop_read_only_the_last_periods(tmp_path, ledger, monkeypatch):
    read, markets = [], ledger._markets
    monkeypatch.setattr(ledger, "_markets", lambda period: read.append(period) or markets(period))
    crashed = ResultFile(tmp_path, ledger)
    assert not (tmp_path / "result.json").exists()
    settle(ledger, 1)
    crashed.step()
    with (tmp_path / PART_FILE).open("ab") as file:
        file.write(b',\n{"period": 22, "ro\0\0')
    settle(ledger, 2)
    ResultFile(tmp_path, ledger).finish()
    assert min(read) == 20
    assert_is_the_ledgers(tmp_path, ledger)


MISHAPS = {
    "removed": lambda path: path.unlink(),
    "cut": lambda path: os.truncate(path, 300),
    "reformatted": lambda path: path.write_text(json.dumps(json.loads(path.read_text()), indent=1)),
    "no mark": lambda path: path.with_name(MARK_FILE).unlink(),
    "empty mark": lambda path: path.with_name(MARK_FILE).write_text(""),
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_it_is_made_anew(tmp_path, ledger, mishap):
    MISHAPS[mishap](tmp_path / "result.json")
    settle(ledger, 1)
    ResultFile(tmp_path, ledger).finish()
    assert_is_the_ledgers(tmp_path, ledger)


def test_it_may_be_removed_while_the_etc_runs(tmp_path, ledger):
    results = ResultFile(tmp_path, ledger)
    (tmp_path / PART_FILE).unlink()
    results.finish()
    assert_is_the_ledgers(tmp_path, ledger)


@pytest.mark.parametrize("settled_again", [0, 5, 9])
def test_it_follows_a_ledger_that_was_put_back(tmp_path, ledger, settled_again):
    ledger.db.execute("DELETE FROM auctions WHERE period > 15")
    settle(ledger, settled_again, seconds=2.0)
    ResultFile(tmp_path, ledger).finish()
    assert_is_the_ledgers(tmp_path, ledger)


def test_skipped_periods_give_way_to_awards_that_come_back(tmp_path, ledger):
    skip(ledger, 4)
    ResultFile(tmp_path, ledger).finish()
    assert_is_the_ledgers(tmp_path, ledger)
    results = ResultFile(tmp_path, ledger)
    results.step()
    ledger.forget_skipped()
    settle(ledger, 2)
    skip(ledger, 3)
    results.finish()
    assert_is_the_ledgers(tmp_path, ledger)


def test_a_linked_archive_is_left_whole(tmp_path, ledger):
    os.link(tmp_path / "result.json", tmp_path / "archive.json")
    settle(ledger, 1)
    ResultFile(tmp_path, ledger).finish()
    assert len(json.loads((tmp_path / "archive.json").read_text())["auctions"]) == 20
