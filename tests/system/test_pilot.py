"""The page on a pilot runs, with real processes, in the last half hour of a month."""

import json
import shlex
import shutil
import sys
from datetime import datetime, timedelta

import pytest
from helpers import Started, free_port, read_csv, settled, wait_for
from test_village_tutorial import blocks
from test_week import ON_THE_TESTS_CLOCK

from agents.account import read_rows
from dadp.cli import main

HOMES = "ash", "birch", "cedar"
START, QUARTER = datetime.fromisoformat("2027-01-31T23:30+01:00"), timedelta(minutes=15)


class Pilot:
    """Each prompt has a folder of its own. Only `scp` carries a file from one to another."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.monkeypatch, self.running = folder, monkeypatch, []
        self.address = f"127.0.0.1:{free_port()}"
        for machine in ("etc", *HOMES):
            (folder / machine).mkdir()

    def set_clock(self, moment):
        (draft := self.folder / "clock.new").write_text(str(moment.timestamp()))
        draft.replace(self.folder / "clock")
        self.monkeypatch.setattr("time.time", moment.timestamp)

    def follow(self, text):
        for line in text.replace("192.0.2.1:7411", self.address).splitlines():
            prompt, command = line.split("$ ")
            for home in HOMES if prompt == "home" or "ash" in command else HOMES[:1]:
                words = shlex.split(command.replace("ash", home))
                self.run(self.folder / (home if prompt == "home" else "etc"), *words)

    def run(self, machine, program, *args):
        self.monkeypatch.chdir(machine)
        if program == "scp":
            shutil.copy(*(self.folder / a.replace(":", "/") if ":" in a else a for a in args))
        elif program == "mkdir":
            (machine / args[0]).mkdir()
        elif args[-1] == "&":
            command = [sys.executable, "-c", ON_THE_TESTS_CLOCK, self.folder / "clock", *args[:-1]]
            self.running.append(Started(command, machine / "said.txt"))
        else:
            assert (program, main(args)) == ("dadp", 0)

    def live_the_month(self):
        for period in (1, 2):
            self.set_clock(START + (period - 1) * QUARTER - timedelta(seconds=300))
            wait_for(lambda p=period: settled(self.folder / "etc/etc") == p)
            for home in HOMES:
                wait_for(lambda h=home, p=period: len(read_rows(self.folder / h / h)) == p)


@pytest.mark.thorough
def test_from_nothing_to_the_first_invoices(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("dadp.commands.settle.interrupt_when_terminated", lambda: None)
    pilot, operator = Pilot(tmp_path, monkeypatch), tmp_path / "etc"
    pilot.set_clock(START - timedelta(minutes=20))
    try:
        for language, text in blocks("pilot.md"):
            if language == "toml":
                (operator / "tariff.toml").write_text(text)
            elif language == "csv":
                times = [(START + k * QUARTER).isoformat(timespec="minutes") for k in (0, 1)]
                rows = [
                    f"{home},{time},{10 + k},0" for k, home in enumerate(HOMES) for time in times
                ]
                (operator / "meters.csv").write_text("\n".join([text.splitlines()[0], *rows]))
            else:
                pilot.follow(text)
                if "dadp check" in text:
                    assert "for a MWh" not in capsys.readouterr().out
                if "&" in text:
                    pilot.live_the_month()
        for process in pilot.running:
            process.popen.terminate()
            process.ends()
    finally:
        for process in pilot.running:
            process.kill()

    auctions = json.loads((operator / "etc/result.json").read_text())["auctions"]
    assert [(a["absent"], a["markets"][0]["status"]) for a in auctions] == [([], "cleared")] * 2
    for place, home in enumerate(HOMES):
        assert json.loads((tmp_path / home / home / "plan.json").read_text())["periods"]
        assert read_rows(tmp_path / home / home)[0]["battery_level"] > 3
        assert len(read_csv(operator / f"invoices/{home}.csv")) == 2
        invoice = json.loads((operator / "invoices/summary.json").read_text())["invoices"][place]
        assert (invoice["name"], invoice["without_bill"]) == (home, False)
        assert invoice["total"] == pytest.approx(2 * (10 + place) * 0.32 * 1.19, abs=0.011)
