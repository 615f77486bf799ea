"""What an operator sees of a live market's skipped periods, and of agents that planned alone."""

import json
import sqlite3
from contextlib import closing

import pytest
from helpers import cli, cli_json, initialised
from simulation import World
from street import street

import dadp
from dadp.report.digest import Digest
from dadp.report.tables import WITHOUT_ALONE
from dadp.serve.page import Page
from dadp.serve.watch import Watch
from dadp.study.compare import compare
from etc_server.ledger import LEDGER_FILE
from protocol.records import LOG_FILE

LIVE = {"live": True, "start": "2020-01-06T00:00Z", "gate_closure": 300, "bid_timeout": 120}
HOUR, CAUSE = 3600, "the ETC was down, or not ready in time"


def test_an_outage_shows_with_its_cause_and_is_unhealthy_until_an_auction(tmp_path, monkeypatch):
    table = street(**LIVE)
    world, etc = World(table), initialised(table, tmp_path) / "etc"
    monkeypatch.setattr("dadp.serve.watch.is_running", lambda folder: True)

    def view_at(time):
        world.run(until=time)
        with closing(sqlite3.connect(etc / LEDGER_FILE)) as copy:
            world.ledger.db.backup(copy)
        return Watch(etc).view()

    world.at(HOUR + 310, world.crash, "ETC", 3 * HOUR)
    view = view_at(4 * HOUR + 400)
    assert (view.state, view.healthy, view.cause) == ("period_skipped", False, CAUSE)
    assert f"The latest period was skipped: {CAUSE}." in Page().render(view)
    view = view_at(5 * HOUR + 100)
    assert (view.state, view.healthy, view.cause) == ("running", True, None)
    page = Page().render(view)
    assert f"Skipped, as {CAUSE} (in 3 periods, last in period 5)" in page
    assert "nobody entered" not in page.lower()
    assert cli_json("status", etc)["skipped"] == {CAUSE: [3, 4, 5]}
    assert f"Skipped periods 3, 4, 5, as {CAUSE}." in cli("status", etc).stdout

    digest = Digest(world.ledger.results(), 10, world.scenario.rules)
    assert (digest.rounds.total(), digest.skipped, digest.lost()) == (3, 3, [])
    assert sum("skipped" in row for row in digest.markets().rows) == 3
    assert digest.notes()[0].startswith(f"Skipped, as {CAUSE}")


def test_a_run_whose_periods_are_all_past_has_no_auction_and_no_failure(tmp_path):
    out = initialised(street(**LIVE), tmp_path)
    cli("etc", out / "etc")
    assert "Periods settled or skipped" in Page().render(view := Watch(out).view())
    assert view.state == "finished"
    cli("report", out)
    report = (out / "report.html").read_text(encoding="utf-8")
    assert f"Skipped, as {CAUSE}" in report
    assert "nobody entered" not in report
    assert "8 periods skipped" in report
    assert "Rounds an auction" not in report


def test_the_pages_say_that_trade_with_the_retailer_is_left_out(tmp_path):
    world, out = World(street(4, **LIVE)), initialised(street(4, **LIVE), tmp_path)
    world.at(HOUR + 310, world.crash, "ETC", HOUR)
    world.run(until=5 * HOUR)
    (out / "etc" / LEDGER_FILE).unlink(missing_ok=True)
    with closing(sqlite3.connect(out / "etc" / LEDGER_FILE)) as copy:
        world.ledger.db.backup(copy)
    for name, account in world.accounts.items():
        lines = "".join(f"{json.dumps(entry)}\n" for entry in account.history())
        (out / "agents" / name / "state.jsonl").write_text(lines)
    for folder in (out / "etc", *(out / "agents").iterdir()):
        (folder / LOG_FILE).touch()
    cli("report", out)
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "Members save" not in report
    assert "in no account, and period 3 was skipped" in report
    assert WITHOUT_ALONE in report
    ash = out / "agents" / "ash"
    assert WITHOUT_ALONE in Page().render(Watch(ash).view())
    cli("report", ash)
    assert WITHOUT_ALONE in (ash / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("down", "why"),
    [(HOUR, "period 3 was skipped"), (None, "ash did not follow an award in period 3")],
)
def test_periods_in_which_nobody_paid_the_retailer_are_no_saving(down, why):
    world = World(street(4, **LIVE))
    world.at(HOUR + 310, world.crash, "ETC", down)
    world.run(until=5 * HOUR)
    accounts = {name: list(account.history()) for name, account in world.accounts.items()}
    with pytest.raises(dadp.RunError, match=why):
        compare(world.scenario, run=(list(world.ledger.results()), accounts))
