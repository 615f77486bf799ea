"""Today's parties and those of the releases understand each other."""

import io
import json
import lzma
import os
import pkgutil
import shutil
import subprocess
import sys
import tomllib
import zipfile

import msgpack
import pytest
from frames import MARKETS, arithmetic, parties, turn_of_agents, turn_of_etc
from helpers import DADP, ROOT, Started, assert_books_agree, cli, free_port, read_csv, save
from test_culprits import price_without, town

import dadp
from protocol.codec import unpack

RELEASE, BLIND_RELEASE, GRID_RELEASE = "f90953b", "d27b598", "f6ceefc"
STORED = ROOT / "tests" / "stored" / f"frames-{RELEASE}.msgpack.xz"
RECORDING = msgpack.unpackb(lzma.decompress(STORED.read_bytes()))


def comparable(frames):
    """The bytes themselves, except that a hello's `instance` is the agent's own business."""

    def one(raw):
        fields = unpack(raw)
        return fields | {"instance": None} if fields["kind"] == "hello" else (fields, raw)

    return {name: [one(raw) for raw in raws] for name, raws in frames.items()}


@pytest.mark.parametrize("label", RECORDING["markets"])
def test_the_etc_answers_released_agents_as_the_release_did(tmp_path, label):
    if arithmetic() != RECORDING["arithmetic"]:
        pytest.skip("this machine's linear algebra rounds otherwise than the recording's")
    market = RECORDING["markets"][label]
    etc, _, transport_keys = parties(market["table"], RECORDING["keys"], tmp_path)
    for up, down in market["turns"]:
        assert comparable(turn_of_etc(etc, transport_keys, up)) == comparable(down)
    assert etc.phase == "done"
    assert {m.status for auction in etc.ledger.results() for m in auction.markets} == {"cleared"}


@pytest.mark.parametrize("label", RECORDING["markets"])
def test_agents_answer_the_released_etc_as_the_release_did(tmp_path, label):
    market, heard = RECORDING["markets"][label], None
    _, agents, _ = parties(market["table"], RECORDING["keys"], tmp_path)
    for up, down in market["turns"]:
        assert comparable(turn_of_agents(agents, heard)) == comparable(up)
        heard = down
    for name, agent in agents.items():
        assert agent.done
        for row, recorded in zip(agent.account.rows, market["statements"][name], strict=True):
            assert {column: row[column] for column in recorded} == recorded


def environment_of(release, folder):
    """The one in which `python -m dadp` is that release."""
    command = ["git", "-C", ROOT, "archive", "--format=zip", release]
    done = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if not done or done.returncode:
        pytest.skip(f"commit {release} is not at hand")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    env = os.environ | {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
    where = [sys.executable, "-c", "import dadp; print(dadp.__file__)"]
    assert subprocess.check_output(where, env=env, text=True).startswith(str(folder))
    return env


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return environment_of(RELEASE, tmp_path_factory.mktemp("old"))


@pytest.fixture(scope="module")
def released_blind(tmp_path_factory):
    return environment_of(BLIND_RELEASE, tmp_path_factory.mktemp("old"))


@pytest.mark.parametrize(("etc_is_old", "awards"), [(True, "sealed"), (False, "open")])
def test_agents_of_both_releases_share_a_blind_market(
    tmp_path, start, released_blind, etc_is_old, awards
):
    """With today's ETC there is a culprit too, whom the released agents help to find."""
    table, out, address = town(9, awards=awards), tmp_path / "r", f"127.0.0.1:{free_port()}"
    path, culprits = save(table, tmp_path / "s.toml"), ["a2"] * (not etc_is_old)
    cli("init", path, "--out", out, "--address", address, env=released_blind)
    folders = sorted((out / "agents").iterdir())
    etc = start("etc", out / "etc", env=released_blind if etc_is_old else None)
    older = start("agent", *folders[4:], env=released_blind)
    program = DADP if etc_is_old else [sys.executable, "-m", "dadp.bench.faults", "a2=bias"]
    Started([*program, "agent", *folders[:4]], tmp_path / "newer.txt").ends()
    older.ends(), etc.ends()
    first = json.loads((out / "etc/result.json").read_text())["auctions"][0]
    assert (first["absent"], first["markets"][0]["price"]) == (culprits, price_without(9, culprits))
    assert dadp.audit(out).ok


@pytest.mark.parametrize("old", ["etc", "agents"])
@pytest.mark.parametrize("release", [BLIND_RELEASE, GRID_RELEASE])
@pytest.mark.thorough
def test_houses_with_heat_pumps_trade_across_releases(tmp_path, start, release, old):
    """Nobody sells heat, so among today's parties alone it would be no product."""
    env, out = environment_of(release, tmp_path / "old"), tmp_path / "r"
    house = {"resistance": 2, "capacitance": 1.5, "t_min": 18, "t_max": 24, "t_start": 19}
    home = {"building": house | {"outdoor": -5}, "heat_pump": {"cop": 3, "max": 6}}
    table = {"periods": 3, "horizon": 3, "la": [home | {"name": name} for name in "ab"]}
    table["esp"] = [{"name": "plant", "power": {"m": 0.5, "n": [20, 60, 30]}}]
    path, address = save(table, tmp_path / "s.toml"), f"127.0.0.1:{free_port()}"
    cli("init", path, "--out", out, "--address", address, env=env)
    first, *others = sorted((out / "agents").iterdir())
    etc = start("etc", out / "etc", env=env if old == "etc" else None)
    one = start("agent", first, env=env if old == "agents" else None)
    start("agent", *others).ends(), one.ends(), etc.ends()
    auctions = json.loads((out / "etc/result.json").read_text())["auctions"]
    for auction, own in zip(auctions, dadp.run(dadp.build(**table)).auctions, strict=True):
        assert auction["absent"] == []
        power, heat = (market["price"] for market in auction["markets"])
        assert (power, heat) == (pytest.approx(own.markets[0].price, rel=1e-6), None)


@pytest.mark.parametrize("release", [BLIND_RELEASE, GRID_RELEASE])
@pytest.mark.thorough
def test_released_agents_trade_heat_over_a_pipe(tmp_path, start, release):
    """Their folders are those of a market with a power line, which the ETC's file makes a pipe."""
    env, out = environment_of(release, tmp_path / "old"), tmp_path / "r"
    table = {
        "line": [{"from": "works", "to": "town", "limit": 8}],
        "la": [{"name": "flats", "node": "town", "heat": {"alpha": 100, "beta": 2}}],
        "esp": [{"name": "boiler", "node": "works", "heat": {"n": 20, "max": 100}}],
    }
    path, address = save(table, tmp_path / "s.toml"), f"127.0.0.1:{free_port()}"
    cli("init", path, "--out", out, "--address", address, env=env)
    market = out / "etc/market.toml"
    rules = tomllib.loads(market.read_text())
    save(rules | {"line": [rules["line"][0] | {"carrier": "heat"}]}, market)
    etc = start("etc", out / "etc")
    start("agent", *(out / "agents").iterdir(), env=env).ends(), etc.ends()
    for name, price in (("flats", 68), ("boiler", 20)):
        (row,) = read_csv(out / "agents" / name / "statement.csv")
        assert (float(row["quantity"]), float(row["price"])) == (8, price)


@pytest.mark.parametrize("old", ["etc", "agents"])
@pytest.mark.parametrize("label", MARKETS)
@pytest.mark.thorough
def test_processes_trade_across_releases(tmp_path, start, released, label, old):
    table, out, address = MARKETS[label], tmp_path / "r", f"127.0.0.1:{free_port()}"
    cli("init", save(table, tmp_path / "s.toml"), "--out", out, "--address", address, env=released)
    folders = sorted((out / "agents").iterdir())
    etc = start("etc", out / "etc", env=released if old == "etc" else None)
    start("agent", *folders, env=released if old == "agents" else None).ends()
    etc.ends()
    auctions = assert_books_agree(out / "etc", folders)
    for auction, own in zip(auctions, dadp.run(dadp.build(**table)).auctions, strict=True):
        assert (auction["rounds"], auction["absent"]) == (own.rounds, [])
        assert auction["markets"] == own.to_json()["markets"]


def test_a_released_agent_is_told_why_it_cannot_join_a_blind_market(tmp_path, start, released):
    table, out, address = next(iter(MARKETS.values())), tmp_path / "r", f"127.0.0.1:{free_port()}"
    cli("init", save(table, tmp_path / "s.toml"), "--out", out, "--address", address, env=released)
    start("etc", out / "etc", "--algorithm", "blind", "--publish-bids", "none")
    said = cli("agent", next((out / "agents").iterdir()), env=released, status=1).stderr
    assert "this market is blind, which needs dadp 0.2 or later" in said


@pytest.mark.parametrize("release", [RELEASE, BLIND_RELEASE])
def test_the_dotted_names_in_a_releases_docs_still_import(release):
    pattern = r"`(agents|etc_server|protocol|deploy|dadp)(\.\w+)+`"
    command = ["git", "-C", ROOT, "grep", "-ohE", pattern, release, "--", "docs", "README.md"]
    done = subprocess.run(command, capture_output=True, text=True) if shutil.which("git") else None
    if not done or done.returncode:
        pytest.skip(f"commit {release} is not at hand")
    names = {name.strip("`") for name in done.stdout.split()}
    assert "etc_server.book.Book.announce" in names
    assert all(map(pkgutil.resolve_name, names))
