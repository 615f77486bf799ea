"""A community's week with real processes, in which the test sets everyone's clock."""

import json
import random
import sys
from datetime import UTC, datetime

import pytest
from helpers import (
    Started,
    assert_books_agree,
    cli,
    cli_json,
    initialised,
    read_csv,
    save,
    settled,
    wait_for,
)
from street import house, statuses, street

import dadp
from agents.account import read_state
from agents.devices.programme import net

START, WEEK, GATE = datetime(2027, 1, 4, tzinfo=UTC), 168, 1800
ON_THE_TESTS_CLOCK = """
import pathlib, sys, time
clock = pathlib.Path(sys.argv.pop(1))
time.time = lambda: float(clock.read_text())
from dadp.cli import main
sys.exit(main())
"""
NAMES = "ash", "birch", "cedar", "dale", "elm"


class Village:
    """The clock stands still until it is set, so a busy machine misses no gate."""

    def __init__(self, table, folder):
        self.folder, self.out = folder, initialised(table, folder)
        self.etc, self.agents = self.out / "etc", {n: self.out / "agents" / n for n in NAMES}
        self.started, self.running = [], {}

    def set_clock(self, hours):
        (draft := self.folder / "clock.new").write_text(str(START.timestamp() + 3600 * hours))
        draft.replace(self.folder / "clock")

    def start(self, *names):
        for name in names:
            party = ("etc", self.etc) if name == "ETC" else ("agent", self.agents[name])
            command = [sys.executable, "-c", ON_THE_TESTS_CLOCK, self.folder / "clock", *party]
            self.running[name] = Started(command, self.folder / f"said-{len(self.started)}.txt")
            self.started.append(self.running[name])

    def kill(self, *names):
        for name in names:
            self.running.pop(name).kill()

    def entries(self, name):
        return [entry for entry, _ in read_state(self.agents[name] / "state.jsonl")]

    def wait_until_accounted(self, period):
        for name in self.running.keys() - {"ETC"}:
            wait_for(lambda n=name: any(e["through"] >= period for e in self.entries(n)))

    def wait_until_connected(self, name):
        wait_for(lambda: name in json.loads((self.etc / "status.json").read_text())["connected"])

    def hold_auction(self, day):
        self.set_clock(24 * (day - 1) - GATE / 3600)
        wait_for(lambda: settled(self.etc) == 24 * day)
        self.wait_until_accounted(24 * day)


def household(name, rng):
    load = [round(rng.uniform(0.2, 1.2), 3) for _ in range(WEEK)]
    entry = house(name, WEEK) | {"power": {"min": load, "max": load}}
    entry["car"][0]["trips"] = [{"leaves": "07:00", "returns": "17:00", "energy": 9, "level": 14}]
    if name != "ash":
        entry = {key: entry[key] for key in ("name", "power", "generation", "battery")}
    return entry


@pytest.mark.thorough
def test_every_house_has_a_row_for_every_period_and_the_books_agree(tmp_path):
    rng = random.Random(1)
    rules = {"start": "2027-01-04 00:00", "timezone": "UTC", "gate_closure": GATE, "live": True}
    table = street(WEEK, horizon="day", lookahead=0, bid_timeout=6, currency="EUR", **rules)
    village = Village(table | {"la": [household(name, rng) for name in NAMES]}, tmp_path)
    etc, agents = village.etc, village.agents
    try:
        live_the_week(village)
    finally:
        for process in village.started:
            process.kill()

    auctions = assert_books_agree(etc, agents.values())
    assert [a["period"] for a in auctions if a.get("skipped")] == list(range(25, 35))
    usual = ["cleared"] * 24 + ["alone"] * 10 + ["cleared"] * 134
    rows = {name: read_csv(folder / "statement.csv") for name, folder in agents.items()}
    assert statuses(rows["ash"]) == statuses(rows["birch"]) == usual
    assert statuses(rows["cedar"]) == usual[:48] + ["alone"] * 24 + usual[72:]
    assert statuses(rows["dale"]) == usual[:120]
    assert [int(row["period"]) for row in rows["elm"]] == list(range(73, WEEK + 1))
    ash = rows["ash"][::2]
    assert min(float(row["indoor_temp"]) for row in ash) > 20 - 1e-6
    assert min(float(row["car_level"]) for row in ash[6::24]) > 14 - 1e-6
    assert dadp.audit(village.out).violations == []
    cli("report", village.out)

    lines = ["name,period,energy"]
    for name in NAMES:
        for entry in village.entries(name):
            for period, readings in entry["readings"].items():
                drawn = rng.gauss(0, 0.3) - sum(net(readings, "power").values())
                lines.append(f"{name},{period},{drawn:.3f}")
    (tmp_path / "meters.csv").write_text("\n".join(lines))
    members = {"dale": {"until": "2027-01-08"}, "elm": {"from": "2027-01-07"}}
    tariff = save({"rule": "community", "members": members}, tmp_path / "tariff.toml")
    found = cli_json("settle", village.out, "--meters", tmp_path / "meters.csv", "--tariff", tariff)
    assert found["complete"]
    assert {invoice["name"] for invoice in found["invoices"]} == set(NAMES)
    assert all(invoice["total"] <= invoice["retail"] + 0.01 for invoice in found["invoices"])
    assert found["kept"] == pytest.approx(0, abs=0.01)


def live_the_week(village):
    cli("revoke", village.etc, "elm")
    village.set_clock(-1)
    village.start("ETC", *NAMES[:4])
    village.hold_auction(1)

    # The ETC is down from Monday evening until Tuesday 09:40, and one house restarts meanwhile.
    village.kill("ETC", "ash")
    village.set_clock(24 + 9.7)
    village.start("ash")
    village.wait_until_accounted(34)
    village.start("ETC")
    wait_for(lambda: settled(village.etc) == 48)
    village.wait_until_accounted(48)

    # One household is away for Wednesday's auction, and a new one joins for Thursday.
    village.kill("cedar")
    village.hold_auction(3)
    cli("admit", village.etc, village.agents["elm"])
    village.start("cedar", "elm")
    village.wait_until_connected("elm")
    wait_for(lambda: "joined" in village.running["cedar"].said())
    village.hold_auction(4)
    village.hold_auction(5)

    # Another leaves on Friday night.
    cli("revoke", village.etc, "dale")
    assert "revoked" in village.running.pop("dale").ends(1)
    village.hold_auction(6)
    village.hold_auction(7)
    for process in village.running.values():
        process.ends()
