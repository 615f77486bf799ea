"""What a run is estimated to take, what follows from that, and how its progress is shown."""

import os
import re
import subprocess
import tomllib
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from helpers import DADP, cli, cli_json, distinctive, initialised, save

import dadp
from agents.inputs.config import load_agent
from dadp.commands.progress import showing_progress
from deploy import estimate as estimating
from deploy.estimate import estimate, size_text, time_text
from deploy.folders import prepare, split
from deploy.footprint import Shape, of_etc
from deploy.in_process import run_in_folder
from deploy.launcher import Stage
from deploy.local import run_locally
from deploy.parcels import files_in
from deploy.year import agent_year, etc_year
from etc_server.service.config import load_market
from etc_server.service.roster import load_admissions
from protocol.settings.address import Address
from protocol.terms import Rules

UNUSED = Address("127.0.0.1", 1)


def size_of(folder):
    return sum(file.stat().st_size for file in files_in(folder))


def kept(out):
    files = [out / "etc" / "market.toml", *out.glob("agents/*/agent.toml")]
    return [tomllib.loads(file.read_text()).get("log_masked", "frames") for file in files]


@pytest.mark.parametrize("name", ["city", "day-ahead", "zones"])
def test_small_runs_keep_whole_frames_and_take_about_the_estimated_disk(tmp_path, caplog, name):
    stages, scenario = [], dadp.example(name)
    run_locally(scenario, tmp_path, in_process=True, progress=stages.append)
    assert estimating.AT_LEAST < size_of(tmp_path) / estimate(scenario, 0).disk < 1.6
    assert set(kept(tmp_path)) == {"frames"}
    assert not caplog.text
    assert stages[-1].settled == scenario.rules.periods
    if scenario.rules.algorithm == "blind":
        assert any(0.3 < stage.progress < 0.7 and stage.round > 10 for stage in stages)


def test_a_run_with_many_frames_keeps_sums_and_says_so(tmp_path, monkeypatch, caplog):
    scenario = dadp.example("day-ahead")
    whole = estimate(scenario, 0)
    monkeypatch.setattr(estimating, "MOST_FRAMES", whole.frames - 1)
    dadp.run(scenario, tmp_path)
    assert kept(tmp_path) == ["sums"] + ["digests"] * len(scenario.participants)
    assert 'log_masked = "sums"' in caplog.text
    assert size_of(tmp_path) < whole.disk / 2
    assert estimating.AT_LEAST < size_of(tmp_path) / estimate(scenario, 0).disk < 1.6


def test_a_run_that_cannot_fit_on_the_disk_is_refused_and_one_that_may_not_is_warned_of(
    tmp_path, monkeypatch, caplog
):
    scenario = dadp.build(**distinctive())
    needs = estimate(scenario, 0).disk
    monkeypatch.setattr(estimating, "disk_at", lambda folder: needs / 2)
    with pytest.raises(dadp.InputError, match=r"needs about .* of disk.*another --out"):
        dadp.run(scenario, tmp_path / "run")
    assert not (tmp_path / "run").exists()
    assert dadp.run(scenario).converged
    monkeypatch.setattr(estimating, "disk_at", lambda folder: needs * 0.9)
    assert dadp.run(scenario, tmp_path / "run").converged
    assert "may not fit" in caplog.text


def test_a_run_that_cannot_fit_in_memory_is_refused_at_once(tmp_path):
    day = dadp.example("day-ahead")
    crowd = tuple(replace(day.participants[0], name=str(k)) for k in range(9000))
    huge = replace(day, participants=crowd, rules=replace(day.rules, periods=9000, horizon=9000))
    with pytest.raises(dadp.InputError, match=r"TB of memory.*`horizon`"):
        dadp.run(huge)


def test_check_states_the_estimate(tmp_path):
    path = save(distinctive(periods=8760), tmp_path / "s.toml")
    assert re.search(r"should take about \d+ min, \d+ MB of memory and", cli("check", path).stdout)
    assert 500 < cli_json("check", path)["estimate"]["disk_mb"] < 2000


def test_figures_have_two_digits():
    assert [size_text(size) for size in (10, 4.321e8, 1.55e9)] == ["0.1 MB", "430 MB", "1.6 GB"]
    assert [time_text(s) for s in (0.1, 97, 1234, 9e5)] == ["1 s", "97 s", "21 min", "10 days"]


def test_without_a_terminal_a_long_run_says_now_and_then_what_is_left(capsys):
    now = 0.0
    with showing_progress(Rules(periods=48, horizon=24), 60.0, True, lambda: now) as progress:
        for now in range(200):  # each auction takes 100 s, so the estimate was far too low
            progress(Stage(24 * (now // 100), now % 100, min(now % 100 / 85, 1.0) ** 2))
    lines = capsys.readouterr().err.splitlines()
    assert 10 < len(lines) < 20
    assert lines[0].startswith("2%: periods 1 to 24 of 48, round 5, about")
    found = re.fullmatch(
        r"(\d+)%: periods 25 to 48 of 48, round (\d+), about (\d+) s left", lines[-2]
    )
    assert int(found[3]) == pytest.approx(100 - int(found[2]), rel=0.15)


@pytest.mark.parametrize("waits", [True, False])
def test_a_wait_for_a_gate_is_said_once(capsys, waits):
    rules = Rules(periods=2, start=datetime(2999, 1, 1, 12, tzinfo=UTC), gate_closure=900)
    with showing_progress(rules, 1.0, waits) as progress:
        progress(Stage()), progress(Stage())
    said = capsys.readouterr().err
    assert said.count("gate of period 1, at 2999-01-01 11:45:00 UTC. With --in-process") == waits


def test_on_a_terminal_there_is_a_bar(tmp_path):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    words = "run", save(distinctive(periods=3), tmp_path / "s.toml"), "--in-process", "--json"
    options = {"cwd": tmp_path, "env": os.environ | {"TERM": "xterm"}, "check": True}
    subprocess.run([*DADP, *words], stdout=subprocess.DEVNULL, stderr=terminal, **options)
    assert re.search(r"0%.* period 1 of 3, about \d+ s left", os.read(screen, 4000).decode())
    os.close(screen), os.close(terminal)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"horizon": 6, "awards": "sealed", "operator": "checked"},
        {"horizon": 1, "lookahead": 5, "algorithm": "blind", "period_hours": 0.25},
    ],
)
def test_a_year_is_what_a_run_took_for_each_of_its_hours(tmp_path, rules):
    scenario = dadp.build(**distinctive(periods=12, **rules))
    prepare(tmp_path, False)
    files = split(scenario, tmp_path, UNUSED, UNUSED, deployed=True)
    run_in_folder(tmp_path, files, lambda stage: None)
    market, runs = (
        load_market(tmp_path / "etc/market.toml"),
        8760 / 12 / scenario.rules.period_hours,
    )
    etc = etc_year(market, market.rules, load_admissions(tmp_path / "etc/roster.json"))
    agent = agent_year(load_agent(files[0]))
    for stated, file in (
        (etc.logs, tmp_path / "etc/messages.log"),
        (agent.logs, files[0].with_name("messages.log")),
        (agent.books, files[0].with_name("state.jsonl")),
    ):
        assert 0.5 < runs * file.stat().st_size / stated < 1.6, file


def test_a_years_books_count_the_advice_of_a_long_lookahead():
    """Five households of a pilot added 21 kB to the ledger and the result in each auction."""
    shape = Shape([5], 1, planned=96, is_sealed=True)
    assert of_etc(shape, "sums").books == pytest.approx(21_000, rel=0.2)


@pytest.mark.thorough
def test_check_states_a_years_disk_for_a_folder(tmp_path):
    out = initialised(distinctive(awards="sealed", log_keep_megabytes=50), tmp_path)
    year = cli_json("check", out / "etc")["year"]
    assert year["logs_mb"] == 52.4 < year["uncapped_logs_mb"]
    said = " ".join(cli("check", out / "agents/LA1").stdout.split())
    assert "52 MB of logs" in said
    assert "looks a day ahead" in said
