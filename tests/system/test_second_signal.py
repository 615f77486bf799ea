"""A second SIGTERM or Ctrl-C ends a process that the first could not stop."""

import contextlib
import os
import signal
import sqlite3
import sys
from pathlib import Path

import pytest
from helpers import cli, free_port, market, save, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it looks at processes in /proc")

CURVE = """\
import os, pathlib, sqlite3, sys, time

def value(quantity):
    if pathlib.Path({folder!r}, "stick").exists():
        pathlib.Path({folder!r}, "stuck").write_text(str(os.getpid()))
        while True:
            try:
                {stuck}
            except BaseException:
                pass
    return 100 * quantity - quantity**2
"""
STUCK = {
    "in a loop": "time.sleep(1)",
    "on a lock": "sqlite3.connect(__held__, timeout=1e5).execute('BEGIN EXCLUSIVE')",
    "in compiled code": "sum(range(10**15))",
}
TERM, INT = signal.SIGTERM, signal.SIGINT
HEARS_CTRL_C = {"preexec_fn": lambda: signal.signal(INT, signal.SIG_DFL)}


@pytest.fixture
def scenario(tmp_path):
    """Writes a market whose buyer gets stuck once the file `stick` exists."""

    def write(how):
        stuck = STUCK[how].replace("__held__", repr(str(tmp_path / "held")))
        (tmp_path / "curve.py").write_text(CURVE.format(folder=str(tmp_path), stuck=stuck))
        buyer = {"custom": "curve.py:value", "max": 50}
        table = market([buyer], [{"m": 0.5, "n": 10}], periods=100_000)
        return save(table, tmp_path / "s.toml")

    with contextlib.closing(sqlite3.connect(tmp_path / "held")) as held:
        held.execute("BEGIN EXCLUSIVE")
        yield write


def get_stuck(folder):
    """Returns the id of the process that is stuck."""
    wait_for(lambda: any(folder.glob("r/agents/*/state.jsonl")))
    (folder / "stick").touch()
    return int(wait_for(lambda: (folder / "stuck").exists() and (folder / "stuck").read_text()))


def state(pid, key):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/status").read_text().split(f"{key}:")[1].split()[0]
    return None


def signal_twice(process, first, second):
    process.popen.send_signal(first)
    wait_for(lambda: not int(state(process.popen.pid, "ShdPnd"), 16))  # or the two would merge
    assert process.popen.poll() is None
    process.popen.send_signal(second)
    assert process.popen.wait(60) in (-second, 128 + second)
    assert "Traceback" not in process.said()


def folders(path):
    out, address = path.parent / "r", f"127.0.0.1:{free_port()}"
    cli("init", path, "--allow-code", "--out", out, "--address", address)
    return out


@pytest.mark.parametrize(
    ("how", "first", "second"),
    [("in a loop", TERM, INT), ("on a lock", INT, TERM), ("in compiled code", TERM, TERM)],
)
@pytest.mark.thorough
def test_an_agent_that_is_stuck(tmp_path, start, scenario, how, first, second):
    out = folders(scenario(how))
    start("etc", out / "etc")
    agents = start("agent", *(out / "agents").iterdir())
    get_stuck(tmp_path)
    signal_twice(agents, first, second)


def test_an_etc_that_is_stuck_says_how_to_end_it(tmp_path, start, scenario):
    etc = folders(scenario("in a loop")) / "etc"
    process = start("etc", etc)
    wait_for((etc / "status.json").exists)
    os.mkfifo(tmp_path / "roster")  # reading it waits for ever, as on a dead network share
    pipe = os.open(tmp_path / "roster", os.O_RDWR)
    (tmp_path / "roster").replace(etc / "roster.json")
    descriptors = Path(f"/proc/{process.popen.pid}/fd")
    wait_for(lambda: any(Path(os.path.realpath(d)).is_fifo() for d in descriptors.iterdir()))
    process.popen.send_signal(TERM)
    wait_for(lambda: "A second Ctrl-C or SIGTERM" in process.said())
    process.popen.send_signal(INT)
    process.ends(128 + INT)
    os.close(pipe)


@pytest.mark.parametrize("way", ["--in-process", "--workers=1"])
def test_a_local_run_that_is_stuck_leaves_nothing_behind(tmp_path, start, scenario, way):
    path, out = scenario("in compiled code"), tmp_path / "r"
    run = start("run", path, "--allow-code", "--out", out, way, **HEARS_CTRL_C)
    stuck = get_stuck(tmp_path)
    try:
        signal_twice(run, INT, INT)
        wait_for(lambda: state(stuck, "State") in (None, "Z"))
    finally:
        if state(stuck, "State") == "R":
            os.kill(stuck, signal.SIGKILL)
