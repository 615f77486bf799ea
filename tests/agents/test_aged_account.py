"""No routine step of an agent reads its whole account."""

import json

import pytest

from agents.account import FileAccount, files, state_file

PERIODS, AWARDED = 600, 590


def entry(period):
    row = {"period": period, "carrier": "power", "quantity": 1.0, "payment": "0.1", "price": 0.1}
    levels = {"battery_level": period / 100}
    return {
        "format": 2,
        "market": "ab",
        "period": min(period, AWARDED),
        "through": period,
        "carried": levels,
        "readings": {str(period): levels},
        "rows": [row | {"status": "cleared", "note": "ü", **levels}],
        "award": f"{period:04x}" if period <= AWARDED else None,
    }


@pytest.fixture
def parsed(tmp_path, monkeypatch):
    """Counts the entries that are read after the first start in an aged folder."""
    monkeypatch.setattr(files, "CHECKPOINT_BYTES", 1000)
    lines = (json.dumps(entry(period)) + "\n" for period in range(1, PERIODS + 1))
    (tmp_path / "state.jsonl").write_text("".join(lines))
    FileAccount("la", tmp_path)
    count, parse = [], state_file._parse
    monkeypatch.setattr(state_file, "_parse", lambda *args: count.append(1) or parse(*args))
    return count


def summary(account):
    kept = account.market, account.last_award, account.last_raw, account.through, account.carried
    return *kept, account.statement.read_bytes()


def test_a_restart_and_a_late_award_read_only_the_end_and_leave_the_same_files(tmp_path, parsed):
    account = FileAccount("la", tmp_path)
    account.take_back(AWARDED + 3)
    account.write_again(AWARDED + 6)
    quick = summary(FileAccount("la", tmp_path))
    assert len(parsed) < 100
    (tmp_path / "checkpoint.json").unlink()
    assert quick == summary(FileAccount("la", tmp_path))
    assert (account.through, len(parsed) > AWARDED) == (AWARDED + 5, True)


@pytest.mark.parametrize("period", [0, 1, 2, 3, 300, PERIODS, PERIODS + 1, PERIODS + 9])
def test_the_history_begins_just_before_any_period(tmp_path, parsed, period):
    first = next(FileAccount("la", tmp_path).history(period))
    assert first["through"] == min(max(period - 1, 1), PERIODS)
    assert len(parsed) < 40


@pytest.mark.parametrize("name", ["checkpoint.json", "statement.csv", "state.jsonl"])
def test_a_checkpoint_that_does_not_fit_the_files_is_passed_over(tmp_path, parsed, name):
    path = tmp_path / name
    path.write_bytes(
        path.read_bytes()[:150] if name == "checkpoint.json" else path.read_bytes()[:9000]
    )
    found = summary(FileAccount("la", tmp_path))
    (tmp_path / "checkpoint.json").unlink()
    assert found == summary(FileAccount("la", tmp_path))
