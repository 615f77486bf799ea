"""Ordinary operation with real processes: forecasts, restores, limits and clocks."""

import json
import math
import random
import shutil
import signal
import sqlite3
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from helpers import (
    Started,
    assert_books_agree,
    cli,
    cli_json,
    fixed,
    initialised,
    market,
    read_csv,
    settled,
    wait_for,
)

import dadp
from agents.account import read_state

PAIR = market([{"alpha": 90, "beta": 1}], [{"m": 0.5, "n": 10}])
HOUSE = {"resistance": 2, "capacitance": 3, "t_min": 18, "t_max": 24, "t_start": 21, "outdoor": 0}
ALGORITHMS = pytest.mark.parametrize("algorithm", ["single-loop", "blind"])


def folders(out):
    return sorted(out.glob("agents/*"))


def everyone(start, out, *options):
    return [start("etc", out / "etc", *options), start("agent", *folders(out))]


def finish(processes):
    return [process.ends() for process in processes]


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    write(path, text.replace(old, new))


def write(path, text):
    (draft := path.with_name("draft")).write_text(text)
    draft.replace(path)


def rows(folder):
    return read_csv(folder / "statement.csv") if (folder / "statement.csv").exists() else []


@ALGORITHMS
@pytest.mark.thorough
@pytest.mark.thorough
def test_an_open_ended_market_follows_refreshed_forecasts(tmp_path, start, algorithm):
    """Each row's cost is its period's number, so a price shows which row was traded."""
    first = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=3)
    clock = {"start": first.isoformat(), "timezone": "Asia/Tokyo", "period_hours": 1 / 3600}
    table = market([fixed(1)], [{"n": 1}], periods="open", algorithm=algorithm, **clock)
    out = initialised(table, tmp_path)
    seller = out / "agents/ESP1"

    def forecast(periods, extra=0):
        local = first.replace(tzinfo=None) + timedelta(hours=9)
        lines = (f"{local + timedelta(seconds=p - 1)},{p + extra}\n" for p in periods)
        write(seller / "cost.csv", "time,cost\n" + "".join(lines))

    def traded():
        return {int(row["period"]): float(row["price"]) for row in rows(seller)}

    forecast(range(-5, 3))
    edit(seller / "agent.toml", "n = 1.0", 'n = { file = "cost.csv", column = "cost" }')
    edit(seller / "agent.toml", "format = 1", f"format = 1\nperiod_hours = {1 / 3600!r}")
    running = everyone(start, out)
    wait_for(lambda: "end at period 2, so it sits out period 3" in running[1].said())
    assert traded() == pytest.approx({1: 1, 2: 2})
    forecast(range(settled(out / "etc") + 1, 600), extra=1000)
    wait_for(lambda: len(traded()) > 2)
    write(seller / "cost.csv", "time,cost\nnonsense")
    wait_for(lambda: "keeps its last good bids" in running[1].said())
    count = len(traded())
    wait_for(lambda: len(traded()) > count)
    assert {round(price - period) for period, price in traded().items() if period > 2} == {1000}
    assert cli_json("status", out / "etc")["periods"] is None
    assert [process.popen.poll() for process in running] == [None, None]
    with pytest.raises(dadp.InputError, match="would never end"):
        dadp.run(dadp.build(**table))


@pytest.mark.thorough
def test_agents_wait_for_an_etc_with_more_periods_and_trade_as_far_as_their_lists(tmp_path, start):
    table = market([{"alpha": [90, 70], "beta": 1}, fixed(3)], [{"n": 10}], periods=2)
    out = initialised(table, tmp_path)
    finish(everyone(start, out))
    edit(out / "etc/market.toml", "periods = 2", "periods = 4")
    agents = start("agent", *folders(out))
    wait_for(lambda: "ETC unreachable" in agents.said())
    time.sleep(4)  # the released agents left after 5 s without an ETC
    finish([start("etc", out / "etc"), agents])
    auctions = assert_books_agree(out / "etc", folders(out))
    assert [a["markets"][0]["volume"] for a in auctions] == pytest.approx([43, 33, 3, 3])
    assert [auction["absent"] for auction in auctions] == [[]] * 4


@pytest.mark.parametrize(
    ("algorithm", "how"),
    [
        ("blind", "backup"),
        ("single-loop", "backup over a stale log"),
        ("single-loop", "plain copy"),
    ],
)
@pytest.mark.thorough
def test_a_restored_etc_takes_back_what_it_signed(tmp_path, start, algorithm, how):
    out = initialised(PAIR | {"periods": 2, "algorithm": algorithm}, tmp_path)
    etc, copy, witness = out / "etc", tmp_path / "copy", out / "agents/LA1"
    running, agents = everyone(start, out, "--stay")
    agents.ends()
    wait_for(lambda: settled(etc) == 2)
    if how == "plain copy":
        shutil.copytree(etc, copy, ignore=shutil.ignore_patterns(".*"))
    else:
        cli("backup", etc, copy)
    running.kill()
    edit(etc / "market.toml", "periods = 2", "periods = 25")  # more awards than one recall asks for
    running, agents = everyone(start, out, "--stay")
    agents.ends()
    running.kill()
    before, periods = rows(witness), 27
    edit(copy / "market.toml", "periods = 2", "periods = 27")
    shutil.copy(copy / "market.toml", etc)
    if how == "backup over a stale log":
        assert (etc / "ledger.sqlite-wal").stat().st_size
        shutil.copy(copy / "ledger.sqlite", etc)
    else:
        shutil.rmtree(etc)
        shutil.copytree(copy, etc)
    said, _ = finish(everyone(start, out))
    assert "asks every agent for its awards" in said
    auctions = assert_books_agree(etc, folders(out))
    assert (len(auctions), rows(witness)[: len(before)]) == (periods, before)
    assert len(rows(witness)) == periods
    assert dadp.audit(out).violations == []


def test_a_failed_auction_does_not_spoil_a_later_stop(tmp_path, start):
    clock = {"start": datetime.now(UTC).isoformat(), "periods": "open", "max_rounds": 1}
    out = initialised(PAIR | clock, tmp_path)
    etc, _ = everyone(start, out)
    wait_for(lambda: "not_converged" in etc.said())
    etc.popen.terminate()
    etc.ends(0)


def test_a_restored_etc_stops_if_an_agent_does_not_come(tmp_path, start):
    out = initialised(PAIR | {"periods": 1}, tmp_path)
    finish(everyone(start, out))
    cli("backup", out / "etc", tmp_path / "copy")
    assert "no backup is replaced" in cli("backup", out / "etc", tmp_path / "copy", status=2).stderr
    edit(tmp_path / "copy/market.toml", "join_timeout = 60.0", "join_timeout = 0.2")
    edit(tmp_path / "copy/market.toml", "bid_timeout = 10.0", "bid_timeout = 0.2")
    assert "no word from ESP1, LA1" in cli("etc", tmp_path / "copy", status=1).stderr
    cli("etc", tmp_path / "copy", "--accept-loss")


def test_an_agent_goes_on_from_its_backup(tmp_path, start):
    out = initialised(PAIR | {"periods": 2}, tmp_path)
    finish(everyone(start, out))
    own = out / "agents/LA1"
    cli("backup", own, tmp_path / "copy")
    for old, new in ((2, 4), (4, 5)):
        edit(out / "etc/market.toml", f"periods = {old}", f"periods = {new}")
        shutil.rmtree(own)
        shutil.copytree(tmp_path / "copy", own)
        finish(everyone(start, out))
    assert len(assert_books_agree(out / "etc", folders(out))) == len(rows(own)) == 5
    assert dadp.audit(out).violations == []


@pytest.mark.thorough
def test_a_locked_or_emptied_ledger_is_named_as_such(tmp_path, start):
    out = initialised(PAIR, tmp_path)
    etc = start("etc", out / "etc")
    wait_for(lambda: "listening" in etc.said())
    with closing(sqlite3.connect(out / "etc/ledger.sqlite", isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        start("agent", *folders(out))
        said = etc.ends(1)
    assert "Another program has locked it" in said
    assert "space" not in said
    (out / "etc/ledger.sqlite").write_bytes(b"")
    assert "missing or empty" in cli("etc", out / "etc", status=2).stderr


@pytest.mark.parametrize(
    ("algorithm", "limit"), [("single-loop", 1000), ("nested", 1000), ("blind", 45)]
)
@pytest.mark.thorough
def test_an_agent_over_its_limit_is_left_out(tmp_path, start, algorithm, limit):
    las = [{"alpha": 90, "beta": 1}, fixed(1e11)]
    out = initialised(market(las, [{"n": 10, "max": 50}], algorithm=algorithm), tmp_path)
    for name, most in (("LA1", 41), ("LA2", limit)):
        cli("admit", out / "etc", out / "agents" / name, "--max-quantity", most)
    finish(everyone(start, out))
    (auction,) = assert_books_agree(out / "etc", folders(out))
    assert (auction["absent"], auction["markets"][0]["volume"]) == (["LA2"], pytest.approx(40))
    assert "more than its limit" in auction["markets"][0]["notes"][-1]


JUMPING = """
import sys, time
real, calls = time.time, iter(range(10**9))
time.time = lambda: real() + 3600 * next(calls)
from dadp.cli import main
sys.exit(main())
"""


def test_a_wall_clock_that_jumps_drops_nobody(tmp_path, start):
    out = initialised(PAIR | {"periods": 5}, tmp_path)
    etc = Started([sys.executable, "-c", JUMPING, "etc", out / "etc"], tmp_path / "said.txt")
    try:
        finish([start("agent", *folders(out)), etc])
    finally:
        etc.kill()
    assert [a["absent"] for a in assert_books_agree(out / "etc", folders(out))] == [[]] * 5


@ALGORITHMS
@pytest.mark.thorough
@pytest.mark.thorough
def test_a_building_cools_while_its_agent_is_away_but_not_while_it_sits_out(
    tmp_path, start, algorithm
):
    table = {
        "periods": 3,
        "algorithm": algorithm,
        "la": [
            {"name": "house", "building": HOUSE, "periods": [1, 3]},
            {"name": "inn", "heat": fixed(2)},
        ],
        "esp": [{"name": "plant", "heat": {"n": 10}}],
    }
    out = initialised(table, tmp_path)
    house, *others = folders(out)
    early = start("agent", *others)
    wait_for(lambda: "unreachable" in early.said())
    edit(out / "etc/market.toml", "join_timeout = 60.0", "join_timeout = 1")
    edit(out / "etc/market.toml", "bid_timeout = 10.0", "bid_timeout = 4")
    start("etc", out / "etc", "--stay")
    early.ends()
    cli("agent", house)
    assert [(row["period"], row["quantity"], row["status"]) for row in rows(house)] == [
        ("1", "0.0", "no_award"),
        ("3", "0.0", "no_award"),
    ]
    cooled = [21 * math.exp(-hours / 6) for hours in (1, 2)]
    assert [float(row["indoor_temp"]) for row in rows(house)] == pytest.approx(cooled)


def test_a_failed_auction_cools_a_building_and_one_admitted_later_starts_warm(tmp_path, start):
    table = {
        "la": [{"name": "house", "building": HOUSE}],
        "esp": [{"name": "p", "heat": {"n": 10}}],
    }
    (row,) = dadp.run(dadp.build(**table, max_rounds=1)).statements()
    assert (row["status"], row["indoor_temp"]) == ("no_award", pytest.approx(21 * math.exp(-1 / 6)))

    out = initialised(table | {"periods": 2}, tmp_path)
    cli("revoke", out / "etc", "house")
    finish([start("etc", out / "etc"), start("agent", out / "agents/p")])
    cli("admit", out / "etc", out / "agents/house")
    edit(out / "etc/market.toml", "periods = 2", "periods = 3")
    finish(everyone(start, out))
    assert [row["period"] for row in rows(out / "agents/house")] == ["3"]


@pytest.mark.thorough
def test_sigkill_in_a_blind_market_loses_and_doubles_nothing(tmp_path, start):
    rng, periods = random.Random(1), 120
    table = {
        "periods": periods,
        "horizon": 3,
        "awards": "sealed",
        "bid_timeout": 60,
        "la": [{"name": "house", "building": HOUSE, "heat_pump": {"cop": 3, "max": 9}}],
        "esp": [
            {
                "name": "plant",
                "power": {"m": 2, "n": [rng.uniform(10, 60) for _ in range(periods)], "ramp": 2},
            },
            {
                "name": "store",
                "battery": {"capacity": 5, "power": 2, "start": 4, "end": 1, "loss": 0.01},
            },
        ],
    }
    out = initialised(table, tmp_path)
    edit(out / "etc/market.toml", 'log_masked = "sums"', 'log_masked = "digests"')
    parties = [out / "etc", *folders(out)]

    def started(folder):
        return start("etc" if folder.name == "etc" else "agent", folder)

    running, kills = {folder: started(folder) for folder in parties}, 0
    for victim in [*parties, *parties[:2]]:
        count = len(rows(out / "agents/plant"))
        wait_for(lambda count=count: len(rows(out / "agents/plant")) > count)
        time.sleep(rng.uniform(0, 0.05))
        running[victim].kill()
        kills += running[victim].popen.returncode == -signal.SIGKILL
        running[victim] = started(victim)
    finish(running.values())
    assert kills == 6
    calm = dadp.run(dadp.build(**table)).statements()
    with closing(sqlite3.connect(out / "etc/ledger.sqlite")) as ledger:
        for folder in folders(out):
            signed = ledger.execute("SELECT award FROM awards WHERE name = ?", (folder.name,))
            kept = [entry["award"] for entry, _ in read_state(folder / "state.jsonl")]
            assert kept == [award.hex() for (award,) in signed]
            expected = [row["quantity"] for row in calm if row["name"] == folder.name]
            assert [float(row["quantity"]) for row in rows(folder)] == pytest.approx(
                expected, abs=1e-4
            )
    assert len(json.loads((out / "etc/result.json").read_text())["auctions"]) == periods
    assert b"\xa6masked" not in (out / "etc/messages.log").read_bytes()
    assert dadp.audit(out).violations == []
