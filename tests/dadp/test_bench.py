"""What the benchmarks do with their cases, and without what they would like to have."""

import shutil
import time
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
from helpers import cli_json

from agents.bidder import Bidder
from dadp.bench import blind, processes
from dadp.bench.cases import case_files
from dadp.importers.loading import example_path
from dadp_io.errors import InputError
from deploy import in_process
from etc_server.coordinator import Coordinator


@pytest.fixture
def cases(tmp_path):
    (tmp_path / "dayahead").mkdir()
    shutil.copy(example_path("day-ahead"), tmp_path / "dayahead")
    return tmp_path


def test_cases_may_be_their_own_folder_or_the_one_above(cases):
    day = cases / "dayahead" / "day-ahead.toml"
    assert case_files(cases, "dayahead", ".toml") == [day]
    assert case_files(day.parent, "dayahead", ".toml") == [day]
    with pytest.raises(InputError, match=r"no \.m file.*network/"):
        case_files(cases, "network", ".m")
    with pytest.raises(InputError, match="no folder"):
        case_files(day, "network", ".m")


def test_without_pypsa_its_columns_are_left_out(cases, monkeypatch, caplog):
    monkeypatch.setattr(blind, "find_spec", lambda name: None)
    (row,) = blind.dayahead(cases, quick=True)
    assert list(row)[-1] == "seconds"
    assert "PyPSA is left out" in caplog.text


def test_the_critical_path_has_the_etc_and_the_slowest_agent_of_each_round(monkeypatch):
    spent, rounds, step, receive = [], [], Coordinator.step, Bidder.receive
    clock = SimpleNamespace(**vars(time) | {"thread_time": lambda: sum(spent)})
    scenario = blind._blind(example_path("zones"), quick=True)
    costs = {each.name: place for place, each in enumerate(scenario.participants, 1)}

    def etc_step(etc):
        step(etc)
        spent.append(1000)
        rounds.append(Counter(peer.card.name for peer, *_ in etc.sessions.outbox))

    def agent_receive(bidder, raw):
        receive(bidder, raw)
        spent.append(costs[bidder.name])

    monkeypatch.setattr(in_process, "time", clock)
    monkeypatch.setattr(Coordinator, "step", etc_step)
    monkeypatch.setattr(Bidder, "receive", agent_receive)
    cleared = in_process.run_in_memory(scenario)
    slowest = [max(n * costs[name] for name, n in sent.items()) for sent in rounds[:-1]]
    assert cleared.critical_path == 1000 * len(rounds) + sum(slowest) < sum(spent)


@pytest.mark.thorough
def test_pypsa_agrees_on_the_same_day_and_not_on_another(cases):
    pytest.importorskip("pypsa")
    scenario = blind._blind(cases / "dayahead" / "day-ahead.toml", quick=True)
    auctions, _ = blind._cleared(scenario)
    assert blind._beside_pypsa(scenario, auctions, 1)["prices agree"] is True
    other = replace(scenario, participants=scenario.participants[1:])
    assert blind._beside_pypsa(other, auctions, 1)["prices agree"] is False


def test_without_proc_memory_is_not_stated(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(processes, "PROC", tmp_path)
    monkeypatch.setattr(processes, "shows_memory", processes.shows_memory.__wrapped__)
    run = processes.Measured(tmp_path, 1, [1, 2])
    run.sample(processes.Stage())
    assert run.peak(0) is None
    assert "Memory is not measured" in caplog.text


@pytest.mark.thorough
def test_a_short_soak_ends_with_all_accounts_agreeing():
    (row,) = cli_json("bench", "soak", "--quick")["soak"]
    assert (row["disagreements"], row["kills"]) == (0, 2)
    assert row["periods"] >= 40


@pytest.mark.thorough
def test_an_aged_village_has_larger_books_and_every_step_measured():
    rows = {row["step"]: row for row in cli_json("bench", "aged", "--quick")["aged"]}
    disks = [rows.pop(step) for step in list(rows) if step.startswith("disk")]
    assert all(row["aged, MB"] > 2 * row["day one, MB"] for row in disks)
    assert (len(disks), len(rows)) == (3, 7)
    assert all(row["day one, s"] > 0 and row["aged, s"] > 0 for row in rows.values())
