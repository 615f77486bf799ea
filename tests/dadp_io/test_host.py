"""dadp with the parts taken away that Windows or macOS lack."""

import errno
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from helpers import (
    assert_books_agree,
    cli,
    cli_json,
    distinctive,
    initialised,
    read_csv,
    save,
    settled,
    wait_for,
)

from agents.account import FileAccount
from agents.inputs.config import load_agent
from dadp_io.host import disk, limits
from dadp_io.host.files import replacing
from dadp_io.host.garbage import NEW_OBJECTS, seldom_collecting
from protocol.keys import Keys
from protocol.log import FileLog
from protocol.messages import Award, AwardLine
from protocol.records import Record, end_file, read_log, segments

LESSER = os.environ | {
    "PYTHONPATH": str(Path(__file__).parent / "lesser_system"),
    # Any text file that is opened in the system's own encoding is then an error.
    "PYTHONWARNDEFAULTENCODING": "1",
    "PYTHONWARNINGS": "error::EncodingWarning",
}


@pytest.mark.thorough
def test_a_whole_run_needs_nothing_that_windows_lacks(tmp_path):
    table, out = distinctive(periods=2), tmp_path / "r"
    table["la"][0]["name"] = "Łódź"
    path = save(table, tmp_path / "s.toml")
    cli("check", path, env=LESSER)
    cli_json("run", path, "--out", out, "--workers", 2, env=LESSER)
    assert (out / "etc" / ".lock").exists()
    assert len(assert_books_agree(out / "etc", (out / "agents").iterdir())) == 2
    assert "no violation" in cli("audit", out, env=LESSER).stdout
    cli("report", out, env=LESSER)
    cli("init", path, "--out", out, "--overwrite", "--compose", env=LESSER)
    assert yaml.safe_load((out / "compose.yaml").read_bytes())["x-party"]["user"] == "65532:65532"


def test_a_folder_is_held_without_flock(tmp_path, start):
    etc = initialised(distinctive(), tmp_path) / "etc"
    first = start("etc", etc, env=LESSER)
    wait_for((etc / "status.json").exists)
    assert cli_json("status", etc, env=LESSER)["running"]
    assert "already running" in cli("etc", etc, status=1, env=LESSER).stderr
    cli("revoke", etc, "LA1", env=LESSER)
    first.kill()
    assert not cli_json("status", etc, env=LESSER)["running"]


def test_children_stop_in_good_order_without_signals(tmp_path, start):
    path, out = save(distinctive(periods=100_000), tmp_path / "s.toml"), tmp_path / "r"
    launcher = start("run", path, "--out", out, "--workers", 1, env=LESSER)
    wait_for(lambda: settled(out / "etc"))
    launcher.popen.send_signal(signal.SIGTERM)
    launcher.ends(130)
    assert [end_file(log).exists() for log in out.rglob("messages.log")] == [True] * 8


def test_workers_hold_no_more_agents_than_select_can_watch():
    code = "from deploy.launcher import plan_workers as p; print(p(255, 1)); p(256, 1)"
    done = subprocess.run([sys.executable, "-c", code], env=LESSER, capture_output=True, text=True)
    assert done.stdout == "1\n"
    assert "can hold 255 agents" in done.stderr


@pytest.mark.parametrize(
    ("soft", "hard", "granted", "expected"),
    [
        (256, 2**63 - 1, 10_240, 10_240),
        (256, 4000, 4000, 4000),
        (50_000, 2**63 - 1, 10_240, 50_000),
    ],
)
def test_the_file_limit_is_raised_as_far_as_granted(monkeypatch, soft, hard, granted, expected):
    now = [soft, hard]

    def setrlimit(kind, wish):
        if wish[0] > granted:
            raise ValueError("current limit exceeds maximum limit")
        now[:] = wish

    system = SimpleNamespace(
        RLIMIT_NOFILE=8, RLIM_INFINITY=2**63 - 1, getrlimit=lambda kind: now, setrlimit=setrlimit
    )
    monkeypatch.setattr(limits, "_resource", system)
    assert limits.raise_descriptor_limit() == expected
    assert now == [expected, hard]


@pytest.mark.parametrize(("supported", "expected"), [(True, [51]), (False, [51, "fsync"])])
def test_a_full_sync_is_preferred_to_fsync(monkeypatch, supported, expected):
    calls = []

    def fcntl(descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(errno.ENOTSUP, "not supported")

    monkeypatch.setattr(disk, "_fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=fcntl))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    disk.sync(0)
    assert calls == expected


def deny(monkeypatch, name, when):
    real = getattr(os, name)

    def guarded(*args):
        if when(*args):
            raise PermissionError(errno.EACCES, "in use by another process")
        return real(*args)

    monkeypatch.setattr(os, name, guarded)


def test_replacing_waits_for_a_reader(tmp_path, monkeypatch):
    busy = [False, True, True]
    deny(monkeypatch, "replace", lambda *paths: busy.pop())
    with replacing(tmp_path / "status") as file:
        file.write("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_log_that_is_being_read_is_rotated_later(tmp_path, monkeypatch):
    keys, path, busy = Keys.generate(), tmp_path / "messages.log", [False, True]
    deny(monkeypatch, "rename", lambda *paths: busy.pop())
    log = FileLog(path, keys.card("ETC", "etc"), keys, rotate_megabytes=0)
    log.seal(1)
    assert segments(path) == [path]
    log.seal(2)
    log.close(2, finished=True)
    assert len(segments(path)) == 2
    records = list(read_log(path))
    assert all(isinstance(record, Record) for record in records)
    assert [record.number for record in records] == list(range(log.number))


def test_a_statement_that_a_spreadsheet_has_locked_catches_up(tmp_path, monkeypatch, caplog):
    folder = initialised(distinctive(periods=3), tmp_path) / "agents" / "LA1"
    position = load_agent(folder / "agent.toml").participant.position(1, 1.0, None)
    account, line = FileAccount("la", folder), AwardLine("power", "cleared", 5, 2, 5, 0, "10.0")
    monkeypatch.setattr(disk, "BUSY_SECONDS", 0)
    for name in ("open", "replace"):
        deny(monkeypatch, name, lambda *args: period < 3 and account.statement in args)
    for period in (1, 2, 3):
        account.record(Award(b"m", b"r", "LA1", period, 1, period - 1, [line]), b"", position, 3)
    assert [row["period"] for row in read_csv(account.statement)] == ["1", "2", "3"]
    assert caplog.text.count("Close it in other programs") == 1


@pytest.mark.parametrize(("own", "within"), [(700, NEW_OBJECTS), (0, 0)])
def test_a_programs_own_garbage_collection_is_put_back(own, within):
    before = gc.get_threshold()
    gc.set_threshold(own, 9, 8)
    try:
        with seldom_collecting():
            assert gc.get_threshold() == (within, 9, 8)
        assert gc.get_threshold() == (own, 9, 8)
    finally:
        gc.set_threshold(*before)
