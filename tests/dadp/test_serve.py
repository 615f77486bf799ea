"""`dadp serve` beside real parties, and in a browser."""

import json
import os
import re
import signal
import socket
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest
from helpers import assert_books_agree, cli, distinctive, initialised, market, settled, wait_for
from watching import Served, chromium, contents

from dadp_io.host.limits import raise_descriptor_limit

HOSTILE = '<img src=x onerror="alert(1)">\\{{7*7}}'
LAYOUT = """[...document.querySelectorAll("figure, dl div, .notice")].every(
    each => each.getBoundingClientRect().right <= innerWidth
) && document.documentElement.scrollWidth <= innerWidth"""


def on_the_clock(tmp_path, name="LA1", **rules):
    """A period each second, from about now."""
    begins = (datetime.now(UTC) + timedelta(seconds=2)).replace(microsecond=0)
    rules = {"periods": 3600, "period_hours": 1 / 3600, "start": begins} | rules
    table = market([{"alpha": 100, "beta": 1}] * 2, [{"m": 0.5, "n": 10}] * 2, **rules)
    table["la"][0]["name"] = name
    out = initialised(table, tmp_path)
    folders = {
        json.loads((folder / "public.card").read_text())["name"]: folder
        for folder in (out / "agents").iterdir()
    }
    return out / "etc", folders, begins


@pytest.mark.thorough
def test_the_page_follows_a_running_market_in_a_browser(tmp_path, start):
    etc, agents, _ = on_the_clock(tmp_path, HOSTILE, bid_timeout=2, join_timeout=5, currency="<b>€")
    own, other = Served(start, agents[HOSTILE]), agents.pop("LA2")
    served = Served(start, etc)
    with chromium(tmp_path / "profile") as tab:
        tab.open(served.url)
        tab.shows("Not started yet")
        tab.value("window.unreloaded = true")
        start("etc", etc)
        start("agent", *agents.values())
        leaver = start("agent", other)
        wait_for(lambda: tab.value("document.querySelectorAll('figure').length") == 2)
        tab.shows("LA2\tyes")
        tab.shows(f"{HOSTILE}\tyes")
        tab.shows("<b>€/MWh")

        tab.value("document.querySelector('details').open = false")
        leaver.kill()
        tab.shows("LA2\tno\tabsent")
        tab.shows("Absent from the last auction: LA2")
        assert tab.value("[unreloaded, document.querySelector('details').open]") == [True, False]

        for page, text in ((own, "Power bought"), (served, "Power traded")):
            tab.open(page.url)
            tab.shows(text)
            assert tab.value("document.querySelectorAll('img, b').length") == 0
            assert tab.value("document.querySelector('.plot').offsetHeight") > 100
            for width in (360, 1280):
                tab.resize(width)
                assert tab.value(LAYOUT)
        assert served.metrics()["agent_connected", HOSTILE] == 1
        assert "LA2" not in own.text()

        served.process.popen.terminate()
        served.process.ends()
        tab.shows("lost its server")
        start("serve", etc, "--port", served.port)
        wait_for(lambda: tab.value("document.getElementById('lost').hidden"))


@pytest.mark.thorough
def test_a_party_from_before_its_start_until_it_is_killed(tmp_path, start):
    etc, agents, begins = on_the_clock(tmp_path, gate_closure=0.5)
    served, own = Served(start, etc), Served(start, agents["LA1"])
    assert (served.reaches("not_started"), own.reaches("not_started")) == (503, 503)
    assert served.metrics()["next_gate_timestamp_seconds",] == begins.timestamp() - 0.5

    worker = start("agent", *agents.values())
    assert own.reaches("disconnected") == 503
    wait_for(lambda: "LA1: ETC unreachable" in own.text())
    assert "ESP1" not in (agents["LA1"] / "status.json").read_text()

    process = start("etc", etc)
    assert (served.reaches("running"), own.reaches("running")) == (200, 200)
    wait_for(lambda: served.metrics().get(("agents_connected",)) == 4 and settled(etc) > 1)
    price = wait_for(lambda: own.metrics().get(("price", "power")))
    assert wait_for(lambda: served.metrics().get(("price", "power"))) == pytest.approx(price)
    roster = (etc / "roster.json").read_bytes()
    (etc / "roster.json").write_text("{")
    wait_for(lambda: "The roster stays as it was" in served.text())
    assert served.reaches("running") == 200
    (etc / "roster.json").write_bytes(roster)

    process.popen.send_signal(signal.SIGSTOP)
    os.waitpid(process.popen.pid, os.WUNTRACED)
    os.utime(etc / "status.json", (time.time() - 100,) * 2)
    assert served.reaches("unresponsive") == 503

    process.kill()
    worker.kill()
    before = contents(etc), contents(agents["LA1"])
    assert before[0]["ledger.sqlite-wal"][1]
    late = Served(start, etc)
    assert (late.reaches("stopped"), own.reaches("stopped")) == (503, 503)
    assert late.metrics()["settled_period",] >= settled(etc)
    assert late.metrics()["agents_connected",] == 0
    assert (contents(etc), contents(agents["LA1"])) == before

    start("etc", etc)
    assert served.reaches("running") == 200
    assert "The roster stays as it was" in served.text()


def test_a_watched_market_ends_as_any_other(tmp_path, start):
    out = initialised(distinctive(periods=20), tmp_path)
    agents = sorted((out / "agents").iterdir())
    served, own = Served(start, out), Served(start, agents[0] / "agent.toml")
    parties = start("etc", out / "etc"), start("agent", *agents)
    assert (served.reaches("finished"), own.reaches("finished")) == (200, 200)
    for party in parties:
        party.ends()
    last = assert_books_agree(out / "etc", agents)[-1]["markets"][0]
    (trade,) = (trade for trade in last["trades"] if trade["name"] == agents[0].name)
    assert served.metrics()["volume_mwh", "power"] == last["volume"]
    assert own.metrics()["award_mwh", "power"] == trade["quantity"]
    assert own.metrics()["award_payment", "power"] == trade["payment"]
    assert not re.search(r"LA\d|ESP2", own.text())


def test_why_an_agent_gave_up_is_on_its_page_alone(tmp_path, start):
    etc, agents, _ = on_the_clock(tmp_path)
    file = agents["LA1"] / "agent.toml"
    file.write_text('awards = "sealed"\n' + re.sub(r"(?m)^awards.*", "", file.read_text()))
    start("etc", etc)
    start("agent", *agents.values()).ends(1)
    told = [n for n, f in agents.items() if "does not seal" in (f / "status.json").read_text()]
    assert told == ["LA1"]


def test_it_answers_only_under_its_own_names_and_only_reads(run, start):
    served = Served(start, run / "etc", "--allow-host", "Market.example")
    for path in ("/", "/metrics", "/healthz", "/live.js"):
        for host in ("localhost:1", "[::1]:80", "127.0.0.1", "market.example:443"):
            assert served.get(path, Host=host)[0] == 200
        for host in ("other.example", "localhost.other.example", "192.0.2.1", "a@localhost", ""):
            status, text = served.get(path, Host=host)
            assert (status, "--allow-host" in text) == (400, True)
        assert served.get(path, "POST")[0] == 405
    for path in ("/secret.keys", "/../secret.keys", "/static/watch.py"):
        assert served.get(path)[0] == 404
    assert "--port" in cli("serve", run, "--port", served.port, status=1).stderr


def test_idle_connections_give_way_to_a_health_check(finished_run, start):
    served = Served(start, finished_run / "etc")
    with ExitStack() as stack:
        idle = [
            stack.enter_context(socket.create_connection(("127.0.0.1", served.port), 60))
            for _ in range(min(1000, raise_descriptor_limit() // 2))
        ]
        assert served.get("/healthz")[0] == 200
        assert idle[0].recv(1) == b""
        idle[-1].sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert idle[-1].recv(100).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize(
    ("args", "said"),
    [
        (["nowhere"], "no such folder"),
        (["agents"], "holds no market.toml"),
        (["etc", "--listen", "8080"], "Write HOST:PORT"),
        (["etc", "--port", "70000"], "up to 65535"),
        (["etc", "--allow-host", "*"], "Write one name"),
    ],
)
def test_bad_arguments(finished_run, args, said):
    assert said in cli("serve", *args, status=2, cwd=finished_run).stderr


@pytest.mark.thorough
def test_on_a_read_only_mount_in_namespaces_of_its_own(tmp_path, start):
    etc, agents, _ = on_the_clock(tmp_path)
    (mount := tmp_path / "party").mkdir()
    script = 'mount --bind -o ro "$0" "$1" && shift && exec "$@"'
    inside = ["unshare", "--mount", "--pid", "--kill-child", "sh", "-c", script, etc, mount]
    if subprocess.run(["env", *inside, "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow mount namespaces")
    served = Served(start, mount, prefix=inside)
    process = start("etc", etc)
    start("agent", *agents.values())
    assert served.reaches("running") == 200
    for end in (signal.SIGKILL, signal.SIGTERM):
        goal = settled(etc) + 2
        wait_for(lambda goal=goal: served.metrics()["settled_period",] >= goal)
        process.popen.send_signal(end)
        assert served.reaches("stopped") == 503
        assert served.metrics()["settled_period",] >= max(goal, settled(etc))
        process = start("etc", etc)
