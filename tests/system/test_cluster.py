"""Runs on a real Dask cluster, whose machines are network namespaces with a disk each."""

import json
import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest
from helpers import (
    DADP,
    ROOT,
    Started,
    assert_books_agree,
    cli,
    distinctive,
    save,
    settled,
    wait_for,
)
from namespaces import namespaces, sh

import dadp
from deploy.scenario.synthetic import random_town
from protocol.codec import unpack
from protocol.records import Record, read_log

psutil = pytest.importorskip("psutil")
pytest.importorskip("distributed")

HOSTS = ["desk", "head", "first", "second"]
SCHEDULER = "tcp://192.0.2.2:8786"


def ends_well(process):
    """Dask's client logs errors of its own threads with a traceback. None may be from our code."""
    assert process.popen.wait(90) == 0, process.said()
    ours = rf'File "({re.escape(str(ROOT))}/(?!\.venv)|.*study\.py)'
    assert not re.search(ours, process.said()), process.said()
    return process.said()


class Cluster:
    """The user sits at `desk`. The others have an empty disk in place of the test's folder."""

    def __init__(self, spaces, folder):
        self.spaces, self.folder, self.started, self.nodes = spaces, folder, [], {}

    def start(self, host, *command):
        inside = ["ip", "netns", "exec", self.spaces[host]]
        if host != "desk":
            inside += ["sh", "-c", 'mount -t tmpfs own "$0" && cd "$0" && exec "$@"', self.folder]
        own = {"TMPDIR": str(self.folder), "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
        said = self.folder / f"{host}-{len(self.started)}.txt"
        self.started.append(
            Started([*inside, *command], said, cwd=self.folder, env=os.environ | own)
        )
        return self.started[-1]

    def join(self, *hosts):
        for host in hosts:
            addresses = [f"192.0.2.{HOSTS.index(host) + 1}", *[SCHEDULER] * (host != "head")]
            script = Path(__file__).with_name("dask_node.py")
            self.nodes[host] = self.start(host, sys.executable, script, *addresses)
        wait_for(lambda: all("ready\n" in self.nodes[host].said() for host in hosts))

    def run(self, scenario, *words):
        return self.start("desk", *DADP, "run", scenario, "--cluster", SCHEDULER, *words)

    def agents(self, host):
        return psutil.Process(self.nodes[host].popen.pid).children()


@pytest.fixture
def cluster(tmp_path):
    with namespaces(HOSTS) as spaces:
        for space in spaces.values():
            sh(f"ip -n {space} link set lo up")
        cluster = Cluster(spaces, tmp_path)
        try:
            cluster.join("head", "first", "second")
            yield cluster
        finally:
            for process in cluster.started:
                process.kill()


def last_request(out):
    """The period and the round that the ETC has got to."""
    log = out / "etc" / "messages.log"
    records = [each for each in read_log(log) if isinstance(each, Record)] if log.exists() else []
    sent = next((each for each in reversed(records) if each.kind == "sent"), None)
    fields = unpack(sent.data) if sent else {}
    return fields.get("period", 0), fields.get("round", 0)


@pytest.mark.thorough
def test_a_worker_is_killed_in_an_auction_and_every_award_comes_back(cluster, tmp_path):
    table = random_town(3, 2, 2, periods=20) | {"horizon": 4}
    scenario, out = save(table, tmp_path / "town.toml"), tmp_path / "run"
    run = cluster.run(scenario, "--out", out)
    wait_for(lambda: cluster.agents("first") and cluster.agents("second"))
    (doomed,) = cluster.agents("second")
    assert not Path(f"/proc/{doomed.pid}/root{scenario}").exists()

    # These agents run only in short turns, until they have an award and are in the next auction.
    while True:
        doomed.suspend()
        period, round_ = last_request(out)
        if period > 1 and 6 <= round_ <= 20:
            break
        doomed.resume()
        time.sleep(0.005)
    cluster.nodes["second"].kill()
    doomed.kill()
    assert "A worker was lost, and 2 of the agents went on" in ends_well(run)

    auctions = assert_books_agree(out / "etc", (out / "agents").iterdir())
    alone = dadp.run(table)
    assert [each["absent"] for each in auctions] == [[]] * 20
    assert b"\xa7attempt\x02" in (out / "etc" / "messages.log").read_bytes()
    found = [m["price"] or 0 for auction in auctions for m in auction["markets"]]
    assert found == pytest.approx([row["price"] or 0 for row in alone.markets()], rel=1e-6)
    assert dadp.audit(out).violations == []
    assert not cluster.agents("first")

    endless = save(distinctive(periods=100_000), tmp_path / "endless.toml")
    run = cluster.run(endless, "--out", tmp_path / "endless", "--workers", 2)
    wait_for(lambda: last_request(tmp_path / "endless")[0])
    assert len(cluster.agents("first")) == 2
    cluster.nodes["first"].kill()
    wait_for(lambda: "lost all its workers" in run.said())
    reached = settled(tmp_path / "endless" / "etc")
    cluster.join("first")
    wait_for(lambda: settled(tmp_path / "endless" / "etc") > reached + 50)
    run.popen.send_signal(signal.SIGKILL)
    wait_for(lambda: not cluster.agents("first"))


@pytest.mark.thorough
def test_the_cluster_page_from_python(cluster, tmp_path):
    page = (ROOT / "docs" / "cluster.md").read_text()
    examples = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    checks = """
import json
try:
    dadp.run(dadp.example("city"), cluster=client, address="192.0.2.1:9", listen="127.0.0.1:7411")
except dadp.RunError as error:
    refusal = str(error)
json.dump([run.markets(), [each.markets() for each in runs], refusal], open("found.json", "w"))
client.close()
"""
    (tmp_path / "study.py").write_text("\n".join([*examples, checks]))
    ends_well(cluster.start("desk", sys.executable, "study.py"))
    one, many, refusal = json.loads((tmp_path / "found.json").read_text())
    assert one == dadp.run(dadp.example("city")).markets()
    assert [rows[0]["price"] for rows in many] == pytest.approx([40, 46.666667, 53.333333])
    assert "cannot reach the ETC at 192.0.2.1:9" in refusal
    assert "--address" in refusal


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"cluster": 7}, "Give a Dask client"),
        ({"cluster": "ftp://127.0.0.1:1"}, "Dask cannot use this address"),
        ({"cluster": "", "address": "nowhere"}, "Write HOST:PORT"),
        ({"cluster": "", "listen": "127.0.0.1:7411"}, "needs `address`"),
        ({"address": "127.0.0.1:7411"}, "Give `cluster` too"),
    ],
)
def test_a_wrong_cluster_is_refused_before_anything_is_written(tmp_path, options, text):
    with pytest.raises(dadp.InputError, match=text):
        dadp.run(distinctive(), tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_without_dask_the_extra_is_named(tmp_path):
    (tmp_path / "distributed.py").write_text("raise ImportError")
    words = "run", save(distinctive(), tmp_path / "s.toml"), "--cluster", "tcp://127.0.0.1:1"
    done = cli(*words, status=2, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "extra `cluster`" in done.stderr
