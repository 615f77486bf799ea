"""When something goes wrong, its owner and the operator are each told the true cause."""

import json
import sys

import pytest
import yaml
from helpers import (
    Started,
    cli,
    cli_json,
    fixed,
    free_port,
    initialised,
    market,
    save,
    settled,
    wait_for,
)

import dadp
from dadp.serve.watch import Watch

FIVE = [fixed(3), fixed(4)], [{"n": 10, "m": 1}, {"n": 12, "m": 1}, {"n": 14, "m": 1}]


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def trade(start, out, status=0, *flags):
    etc = start("etc", out / "etc", *flags)
    agents = start("agent", *(out / "agents").iterdir())
    return etc, agents.ends(status)


@pytest.mark.thorough
def test_a_lost_auction_shows_in_health_status_console_and_statements(tmp_path, start):
    out = initialised(market(*FIVE, algorithm="blind", max_rounds=6), tmp_path)
    etc, heard = trade(start, out, 0, "--stay")
    said = "auction of period 1 is lost: no equilibrium after 6 rounds"
    wait_for(lambda: settled(out / "etc"))
    for folder in (out / "etc", out / "agents/LA1"):
        view = Watch(folder).view()
        assert (view.state, view.healthy, said in view.lost) == ("auction_lost", False, True)
    texts = etc.said(), heard, cli("status", out).stdout, cli_json("status", out)["lost"]
    assert all(said in " ".join(text.split()) for text in texts)
    assert said in (out / "agents/ESP1/statement.csv").read_text()


@pytest.mark.parametrize(
    ("loosened", "guard", "allowed"),
    [
        ('awards = "sealed"', "does not seal its awards, as it did before", 'awards = "open"'),
        ('algorithm = "blind"', "is not blind, as it was before", 'algorithm = "single-loop"'),
    ],
)
@pytest.mark.thorough
def test_privacy_is_not_loosened_until_the_owner_allows_it(
    tmp_path, start, loosened, guard, allowed
):
    key, _, value = loosened.partition(" = ")
    out = initialised(market(*FIVE, **{key: json.loads(value)}), tmp_path)
    files = sorted(out.glob("agents/*/agent.toml"))
    for file in files if key == "awards" else ():
        edit(file, loosened, "")  # as in a file of release 0.2
    trade(start, out)[0].ends()
    edit(out / "etc/market.toml", loosened, "")
    edit(out / "etc/market.toml", "periods = 1", "periods = 2")
    etc = start("etc", out / "etc")
    said = cli("agent", files[0], status=1).stderr
    assert (guard in said, allowed in said) == (True, True)
    if key == "awards":
        wait_for(lambda: "ESP1 has left: it does not accept this market's `awards`" in etc.said())
    for file in files:
        file.write_text(f"{allowed}\n{file.read_text()}")
    start("agent", *files).ends()
    etc.ends()
    assert json.loads((out / "etc/result.json").read_text())["auctions"][1]["absent"] == []


@pytest.mark.thorough
def test_init_and_keygen_write_the_guards(tmp_path):
    out = initialised(market(*FIVE, awards="sealed"), tmp_path)
    cli("keygen", tmp_path / "own", "--role", "la", "--awards", "sealed")
    for folder in (out / "agents/LA1", tmp_path / "own"):
        assert cli_json("check", folder / "agent.toml")["settings"]["awards"] == "sealed"
    assert "lists no neighbour yet" in str(cli_json("check", tmp_path / "own"))
    assert "group = 3" in (out / "agents/LA1/agent.toml").read_text()
    said = " ".join(cli("admit", out, tmp_path / "own").stdout.split())
    assert "roster.json to each agent whose file names a `roster`" in said


def custom(tmp_path, body, **rules):
    (tmp_path / "own.py").write_text(f"import math, time\ndef value(d):\n    {body}\n")
    table = market(*FIVE, algorithm="blind", **rules)
    table["la"].append({"name": "own", "power": {"custom": "own.py:value", "max": 10}})
    return save(table, tmp_path / "s.toml")


def test_a_curve_that_is_nan_between_its_samples_is_named_as_the_cause(tmp_path, caplog):
    path = custom(tmp_path, "return math.nan if 0.31 < d < 0.32 else 90 * math.log1p(d)")
    (auction,) = dadp.run(dadp.load(path, allow_code=True)).auctions
    assert auction.left_out == {"own": "a fault in its own files or code kept it from answering"}
    assert "it is nan. Make it finite" in caplog.text
    assert "nan" not in json.dumps(auction.to_json())


def test_the_owner_of_a_slow_curve_is_told_that_it_misses_auctions(tmp_path, start):
    slow = "time.sleep(1.5 * (d == 0.3125)); return 50 * d"
    out, path = tmp_path / "run", custom(tmp_path, slow, bid_timeout=1)
    cli("init", path, "--out", out, "--allow-code", "--address", f"127.0.0.1:{free_port()}")
    start("etc", out / "etc", "--stay")
    start("agent", *(folder for folder in (out / "agents").iterdir() if folder.name != "own"))
    own = start("agent", out / "agents/own")
    wait_for(lambda: "so it misses auctions. Make its custom curve faster" in own.said())


def test_running_out_of_memory_gives_one_message(tmp_path):
    code = (
        "import sys, dadp.cli, dadp.commands.check as check\n"
        "check.check = lambda args: bytearray(2**62)\n"
        "sys.exit(dadp.cli.main(['check', 'any.toml']))"
    )
    said = Started([sys.executable, "-c", code], tmp_path / "said").ends(1)
    assert said.startswith("dadp: out of memory.")


def test_containers_come_back_with_the_daemon_and_do_not_loop_at_the_end(tmp_path, start):
    out = initialised(market(*FIVE), tmp_path)
    cli("init", tmp_path / "scenario.toml", "--out", tmp_path / "c", "--compose")
    services = yaml.safe_load((tmp_path / "c/compose.yaml").read_text())["services"]
    assert {service["restart"] for service in services.values()} == {"unless-stopped"}
    assert services["agent1-la1"]["command"][-1] == services["etc"]["command"][-1] == "--stay"
    agents = start("agent", *(out / "agents").iterdir(), "--stay")
    start("etc", out / "etc").ends()
    wait_for(lambda: all((f / "messages.log.end").exists() for f in (out / "agents").iterdir()))
    assert agents.popen.poll() is None
    agents.popen.terminate()
    agents.ends()
