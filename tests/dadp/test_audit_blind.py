"""The audit's checks on blind runs, and on the other messages of version 2."""

import json
import shutil
import struct

import pytest
from helpers import cli, distinctive
from test_audit import once, rewrite, violations, write_records

import dadp
from protocol.records import read_log


def table(**rules):
    found = distinctive(algorithm="blind", **{"periods": 4, "horizon": 2} | rules)
    found["esp"][0]["battery"] = {"capacity": 9.182736, "power": 3, "charge_efficiency": 0.9473191}
    return found


def first(kind, change):
    return lambda f: change(f) if f["kind"] == kind and f["period"] <= 2 else f


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("sealed")
    dadp.run(dadp.build(**table(awards="sealed")), out)
    return out


@pytest.fixture
def sealed(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_a_blind_run_has_no_violation(sealed, tmp_path):
    dadp.run(dadp.build(**table(periods=24, horizon=24)), tmp_path / "open")
    for path in (sealed, sealed / "etc", sealed / "agents/LA1/messages.log", tmp_path / "open"):
        assert [f for f in dadp.audit(path).findings if f.check != "inference"] == []


@pytest.mark.parametrize(
    ("change", "check", "words"),
    [
        (first("schedule", lambda f: f | {"parties": 1}), "integrity", "not signed by the ETC"),
        (first("consent", lambda f: f | {"box": b""}), "integrity", "not signed by its agent"),
        (first("consent", lambda f: f | {"supplies": [1.0]}), "flow", "awards are sealed"),
        (
            once(
                "masked", lambda f: f | {"vector": struct.pack("<d", 0.9473191) + f["vector"][8:]}
            ),
            "secret",
            "battery charge_efficiency",
        ),
    ],
)
def test_planted_faults_are_found(sealed, change, check, words):
    rewrite(sealed / "agents/ESP1", change)
    assert words in violations(sealed / "agents/ESP1", check)[0].message


def test_a_devices_figure_in_the_etcs_folder_is_found(sealed):
    (sealed / "etc/notes").write_text("it holds 9.182736 MWh")
    assert [f.message for f in violations(sealed, "secret")] == [
        "ESP1's battery capacity is in ETC's folder, in notes"
    ]


def test_terms_stand_in_for_a_welcome(tmp_path):
    dadp.run(dadp.build(**distinctive(currency="EUR", publish_bids="every-round")), tmp_path)
    found = dadp.audit(tmp_path / "agents/ESP1").violations
    assert [f.check for f in found] == ["inference"] * 6


def test_a_log_prints_without_its_random_bytes_and_says_where_its_chain_breaks(sealed):
    path = sealed / "agents/LA1/messages.log"
    done = cli("log", path, "--kind", "masked")
    assert (done.stderr, "vector=<224 bytes>" in done.stdout) == ("", True)
    entry = json.loads(cli("log", path, "--kind", "schedule", "--period", 2, "--json").stdout)
    assert len(entry["fields"]["lines"][0]["commitment"]) == 64
    records = list(read_log(path))
    write_records(path, records[:9] + records[10:])
    (line,) = cli("log", path, "--kind", "bye", status=1).stderr.splitlines()
    assert "chain is broken at record 10" in line


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "nonsense"),
    [("begin", {"price": 0.0}), ("step", {"length": 1e308}), ("close", {"price_step": []})],
)
def test_nonsense_in_the_etcs_log_is_found_and_yields_no_figure(sealed, kind, nonsense):
    rewrite(sealed / "etc", first(kind, lambda fields: fields | nonsense))
    audit = dadp.audit(sealed, [["ETC", "bills"]])
    assert {finding.check for finding in audit.violations} == {"integrity"}
    assert [f for f in audit.findings if f.recovered and f.observer == "ETC"] == []


@pytest.mark.parametrize(("lone", "other"), [("la", "esp"), ("esp", "la")])
def test_a_store_is_no_cover_for_the_only_agent_of_a_role(tmp_path, lone, other):
    curves = {"la": {"alpha": 60, "beta": 1, "max": 20}, "esp": {"n": 20, "m": 0.5, "max": 40}}
    store = {"battery": {"capacity": 8, "power": 1, "start": 4}}
    sides = {
        lone: [{"name": "lone", "power": curves[lone]}],
        other: [
            {"name": "a", "power": curves[other]},
            {"name": "b", "power": curves[other]} | store,
        ],
    }
    dadp.run(dadp.build(periods=2, horizon=2, awards="sealed", **sides), tmp_path)
    (note,) = [f for f in dadp.audit(tmp_path / "etc").findings if f.subject]
    assert (note.subject, note.severity, note.recovered) == ("lone", "note", {})
    assert f"only unknown {lone.upper()}" in note.message
