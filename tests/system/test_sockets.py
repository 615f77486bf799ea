"""Real processes on real sockets: who gets in, and what survives."""

import contextlib
import json
import os
import random
import resource
import shutil
import signal
import socket
import stat
import time
from datetime import UTC, datetime, timedelta

import msgpack
import pytest
import zmq
from helpers import (
    assert_books_agree,
    cleared,
    cli,
    cli_json,
    distinctive,
    free_port,
    initialised,
    market,
    read_csv,
    settled,
    wait_for,
)

import dadp
from agents.account import Account
from agents.bidder import Bidder
from agents.inputs.config import load_agent
from deploy.scenario.synthetic import random_town
from protocol.channel import Client, new_context
from protocol.codec import decode, encode
from protocol.keys import Card, Keys
from protocol.log import Log
from protocol.messages import Bid, Hello, Refusal

PAIR = market([{"alpha": 100, "beta": 1}], [{"m": 0.5, "n": 10}])
UP = "la", "etc"


def agents(out, but=()):
    return [folder for folder in sorted((out / "agents").iterdir()) if folder.name not in but]


@pytest.fixture
def puppet():
    """An LA that runs in the test, with a say over each of its messages."""
    context = new_context()

    def play(folder, change, until=lambda refusals: False, seconds=60):
        config, keys, etc = (
            load_agent(folder / "agent.toml"),
            Keys.load(folder / "secret.keys"),
            Card.load(folder / "etc.card"),
        )
        bidder = Bidder(config.participant, keys, etc, "none", Account("la"), Log(), time.monotonic)
        client, refusals = Client(context, keys, etc.transport_key, config.address), []
        client.connect()
        client.dealer.sndtimeo = client.dealer.rcvtimeo = 1000 * seconds
        bidder.hello()
        while not until(refusals):
            outbox, bidder.outbox = bidder.outbox, []
            for frames in (each for raw in outbox for each in change(decode(raw, UP), raw)):
                client.dealer.send_multipart(frames if isinstance(frames, list) else [frames])
            if bidder.done:
                break
            if isinstance(message := decode(raw := client.dealer.recv(), ("etc", "la")), Refusal):
                refusals.append(message)
            else:
                bidder.receive(raw)
        return refusals

    yield play
    context.destroy(linger=0)


def test_bad_messages_are_refused_with_a_reason_while_the_market_goes_on(tmp_path, start, puppet):
    out = initialised(distinctive(periods=6), tmp_path)
    etc, others, history = start("etc", out / "etc"), start("agent", *agents(out, ["LA1"])), []

    def change(message, raw):
        if not isinstance(message, Bid):
            return [raw]
        history.append(raw)
        fields = msgpack.unpackb(raw)
        bad = {
            1: [encode(message._replace(name="LA2"), UP)],
            2: [history[0]],
            3: [b"\xc1"],
            4: [raw + bytes(100_000)],
            5: [msgpack.packb(fields | {"bids": {"power": float("inf")}})],
            6: [msgpack.packb(fields | {"v": 99})],
        }
        return [*bad[message.period] * (message.round == 1), raw]

    refusals = puppet(out / "agents" / "LA1", change)
    assert [r.reason for r in refusals] == [
        "impostor",
        "replayed",
        "malformed",
        "oversize",
        "malformed",
        "version",
    ]
    assert "incompatible version" in refusals[-1].detail
    etc.ends(), others.ends()
    auctions = assert_books_agree(out / "etc", agents(out, ["LA1"]))
    assert [a["markets"][0]["price"] for a in auctions] == pytest.approx(
        [cleared(distinctive()).price] * 6
    )


@pytest.mark.parametrize("flood", ["messages", "frames"])
def test_a_flood_is_cut_off_and_the_others_finish(tmp_path, start, puppet, flood):
    out = initialised(distinctive(), tmp_path)
    etc, others = start("etc", out / "etc"), start("agent", *agents(out, ["LA1"]))

    def change(message, raw):
        if not isinstance(message, Bid):
            return [raw]
        return [b"junk"] * 20_000 if flood == "messages" else [[b"x"] * 20_000]

    with contextlib.suppress(zmq.Again):  # the ETC may finish and leave in mid-flood
        puppet(
            out / "agents" / "LA1", change, lambda said: any(r.reason == "flood" for r in said), 10
        )
    assert "cut off" in etc.ends()
    others.ends()
    (auction,) = assert_books_agree(out / "etc", agents(out, ["LA1"]))
    assert (auction["absent"], auction["markets"][0]["status"]) == (["LA1"], "cleared")
    assert (out / "etc" / "messages.log").stat().st_size < 200_000


def test_there_is_no_plaintext_way_in(tmp_path, start):
    out = initialised(PAIR, tmp_path)
    etc = start("etc", out / "etc")
    wait_for(lambda: "listening on 127.0.0.1" in etc.said())
    with zmq.Context() as context, context.socket(zmq.DEALER) as plain:
        plain.linger = 0
        plain.connect(f"tcp://{load_agent(out / 'agents/LA1/agent.toml').address}")
        plain.send(encode(Hello("LA1", "la", b"plain", b"", 0), UP))
        start("agent", *agents(out)).ends()
        assert not plain.poll(0)
    etc.ends()
    assert b"plain" not in (out / "etc" / "messages.log").read_bytes()


@pytest.mark.thorough
def test_each_way_of_not_getting_in_has_its_own_message(tmp_path, start):
    out = initialised(distinctive(), tmp_path)
    la1, la2, la3 = (out / "agents" / f"LA{k}" for k in (1, 2, 3))
    stranger, misled, twin = (
        shutil.copytree(source, tmp_path / name)
        for source, name in ((la2, "a"), (la3, "b"), (la1, "c"))
    )
    (stranger / "secret.keys").unlink()
    Keys.generate().save(stranger / "secret.keys")
    Keys.generate().card("ETC", "etc").save(misled / "etc.card")

    first = start("agent", la1)
    wait_for(lambda: "ETC unreachable" in first.said())
    etc = start("etc", out / "etc")
    wait_for(lambda: "joined" in first.said())
    failing = {"not admitted": stranger, "wrong ETC key": misled, "already running elsewhere": twin}
    processes = {text: start("agent", folder) for text, folder in failing.items()}
    assert "already running elsewhere" in cli("agent", la1, status=1).stderr
    assert "already running elsewhere" in cli("etc", out / "etc", status=1).stderr
    for text, process in processes.items():
        said = process.ends(1)
        assert [other for other in failing if other in said] == [text]
    start("agent", *agents(out, ["LA1"])).ends()
    first.ends()
    assert "not admitted" in etc.ends()
    assert assert_books_agree(out / "etc", agents(out))[0]["absent"] == []
    assert dadp.audit(out).ok


def test_an_agent_refuses_a_looser_policy_than_its_own(tmp_path, start):
    out = initialised(PAIR, tmp_path)
    start("etc", out / "etc", "--publish-bids", "final")
    assert "publish_bids" in cli("agent", out / "agents" / "LA1", status=1).stderr
    assert "bid " not in cli("log", out / "agents" / "LA1").stdout


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_host_names_and_ipv6(tmp_path, start, host):
    if host == "[::1]":
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")
    out = initialised(PAIR, tmp_path, f"{host}:{free_port()}")
    for process in (start("agent", *agents(out)), start("etc", out / "etc")):
        process.ends()
    assert assert_books_agree(out / "etc", agents(out))[0]["markets"][0]["price"] == 40


@pytest.mark.thorough
def test_the_roster_changes_while_parties_in_three_zones_trade_on_the_clock(tmp_path, start):
    begin = datetime.now(UTC) + timedelta(seconds=3)
    out = initialised(
        PAIR | {"start": begin, "periods": 600, "period_hours": 0.25 / 3600}, tmp_path
    )
    etc = start("etc", out / "etc", env=os.environ | {"TZ": "Asia/Tokyo"})
    la = start("agent", out / "agents" / "LA1", env=os.environ | {"TZ": "America/Lima"})
    esp, late = start("agent", out / "agents" / "ESP1"), tmp_path / "late"
    secret = os.environ | {"DADP_PASSPHRASE": "open sesame"}
    address = load_agent(out / "agents/LA1/agent.toml").address
    cli("keygen", late, "--role", "esp", "--address", address, "--passphrase", env=secret)
    assert stat.S_IMODE((late / "secret.keys").stat().st_mode) == 0o600
    shutil.copy(out / "etc" / "public.card", late / "etc.card")
    assert (
        "wrong passphrase"
        in cli("agent", late, status=2, env=secret | {"DADP_PASSPHRASE": "x"}).stderr
    )

    wait_for(
        lambda: read_csv(path) if (path := out / "agents/LA1/statement.csv").exists() else None
    )
    cli("admit", out / "etc", late / "public.card", "--fingerprint", "0000", status=2)
    cli("admit", out / "etc", late / "public.card")
    newcomer = start("agent", late, env=secret)
    wait_for(lambda: "is booked" in newcomer.said())
    status = wait_for(
        lambda: (s := cli_json("status", out / "etc"))["last_prices"]["power"] < 39 and s
    )
    assert status["running"]
    assert [agent["connected"] for agent in status["agents"]] == [True] * 3
    cli("revoke", out / "etc", "ESP1")
    assert "revoked" in esp.ends(1)
    then = settled(out / "etc")
    wait_for(lambda: settled(out / "etc") > then + 2)
    for process in (etc, la, newcomer):
        process.popen.terminate()
        process.ends()
    auctions = json.loads((out / "etc" / "result.json").read_text())["auctions"]
    assert [trade["name"] for trade in auctions[-1]["markets"][0]["trades"]] == ["LA1", "late"]
    assert datetime.fromisoformat(auctions[4]["start"]) == begin + timedelta(seconds=1)
    assert len(auctions) <= 4 * (datetime.now(UTC) - begin).total_seconds() + 1
    assert not cli_json("status", out / "etc")["running"]
    remarks = [f.message for f in dadp.audit(out).findings if f.check == "integrity"]
    assert remarks == ["no log is at hand of late"]


@pytest.mark.thorough
def test_sigkill_loses_and_doubles_nothing(tmp_path, start):
    table = random_town(3, 2, 2, periods=400) | {"bid_timeout": 60}
    out, rng = initialised(table, tmp_path), random.Random(1)
    folders = [out / "etc", *agents(out)]
    running = {
        folder: start("etc" if folder.name == "etc" else "agent", folder) for folder in folders
    }
    witness, kills = out / "agents" / "ESP1" / "state.jsonl", 0
    for victim in [*folders, *folders[:3]]:
        size = witness.stat().st_size if witness.exists() else 0
        wait_for(lambda size=size: witness.exists() and witness.stat().st_size > size)
        time.sleep(rng.uniform(0, 0.03))
        running[victim].kill()
        kills += running[victim].popen.returncode == -signal.SIGKILL
        running[victim] = start("etc" if victim.name == "etc" else "agent", victim)
    for process in running.values():
        process.ends()
    auctions = assert_books_agree(out / "etc", agents(out))
    assert (kills, len(auctions)) == (8, 400)
    calm = [
        row["indoor_temp"]
        for row in dadp.run(dadp.build(**table)).statements()
        if row["name"] == "LA1"
    ]
    assert [
        float(row["indoor_temp"]) for row in read_csv(out / "agents/LA1/statement.csv")
    ] == pytest.approx(calm, abs=1e-5)
    assert dadp.audit(out).violations == []


@pytest.mark.parametrize(("victim", "limit"), [("etc", 250_000), ("agents/LA1", 6000)])
def test_on_a_full_disk_nothing_is_announced_that_was_not_stored(tmp_path, start, victim, limit):
    out = initialised(PAIR | {"periods": 12, "bid_timeout": 60}, tmp_path)
    commands = {
        name: ("etc" if name == "etc" else "agent", out / name)
        for name in ("etc", "agents/LA1", "agents/ESP1")
    }
    others = [start(*command) for name, command in commands.items() if name != victim]
    full = start(
        *commands[victim],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert "start again" in full.ends(1)
    booked = read_csv(out / "agents/ESP1/statement.csv")
    assert 0 < len(booked) < 12
    for process in (start(*commands[victim]), *others):
        process.ends()
    assert len(assert_books_agree(out / "etc", agents(out))) == 12
    assert read_csv(out / "agents/ESP1/statement.csv")[: len(booked)] == booked
    assert dadp.audit(out).violations == []


@pytest.mark.thorough
def test_an_agent_that_lost_its_books_gets_them_back(tmp_path, start):
    out = initialised(random_town(1, 1, 1, periods=120), tmp_path)
    for process in (start("agent", *agents(out)), start("etc", out / "etc")):
        process.ends()
    la, before = out / "agents" / "LA1", read_csv(out / "agents/LA1/statement.csv")
    cli("etc", out / "etc")
    (la / "state.jsonl").unlink()
    etc = start("etc", out / "etc", "--stay")
    cli("agent", la)
    etc.popen.terminate()
    etc.ends()
    assert read_csv(la / "statement.csv") == before
    (out / "etc" / "ledger.sqlite").unlink()
    assert "Restore it" in cli("etc", out / "etc", status=2).stderr
