"""Logs that keep sums and digests in place of masked frames."""

import json
import shutil

import msgpack
import numpy as np
import pytest
from helpers import cli, distinctive, initialised
from test_audit import once, rewrite, violations

import dadp
from agents.bidder import Bidder
from deploy.in_process import run_in_folder
from protocol.blind.messages import Masked
from protocol.codec import encode
from protocol.log import Log
from protocol.recording import add_digest, add_sums, read_note
from protocol.records import Record


class Notes(Log):
    def __init__(self):
        self.records = []

    def add(self, kind, peer, data):
        self.records.append(Record(0, 0.0, kind, peer, data, b"", b"", 0))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One day from the same random starts, by what the ETC and the agents keep."""
    table = distinctive(periods=12, horizon=12, awards="sealed")
    table["esp"][0]["battery"] = {"capacity": 30, "power": 9}
    table["esp"][1]["power"] = {"n": 55, "max": 6.5}
    table["la"][0]["power"]["alpha"] = [70 + 11 * period for period in range(12)]
    table["line"] = [{"from": "a", "to": "b", "limit": 5}]
    for entry, node in zip(table["la"] + table["esp"], "aabaaaa", strict=True):
        entry["node"] = node
    new, found = initialised(table, tmp_path_factory.mktemp("new")), {}
    for kept in ("frames frames", "sums digests", "sums frames", "digests frames"):
        out = found[kept] = shutil.copytree(new, tmp_path_factory.mktemp("kept") / "run")
        for path in out.rglob("*.toml"):
            value = kept.split()[path.name == "agent.toml"]
            text = path.read_text().replace('"digests"', '"sums"').replace('"sums"', f'"{value}"')
            path.write_text(text)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Bidder, "entropy", staticmethod(np.random.default_rng(1).bytes))
            run_in_folder(out, sorted(out.glob("agents/*/agent.toml")), lambda period: None)
    return found


def test_sums_lose_no_finding_and_most_of_the_disk(runs):
    whole, brief = (dadp.audit(runs[kept]) for kept in ("frames frames", "sums digests"))
    assert (brief.findings, brief.messages) == (whole.findings, whole.messages)
    assert brief.ok
    assert {"power", "alpha"} <= {key for finding in brief.findings for key in finding.recovered}
    sizes = [
        sum(path.stat().st_size for path in runs[kept].rglob("messages.log"))
        for kept in ("frames frames", "sums digests")
    ]
    assert sizes[1] < sizes[0] * 0.6
    assert dadp.audit(runs["digests frames"]).findings == []


@pytest.mark.parametrize("kept", ["sums frames", "digests frames", "sums digests"])
def test_digests_are_matched_against_the_other_log(runs, tmp_path, kept):
    out = shutil.copytree(runs[kept], tmp_path / "run")
    other = once("masked", lambda fields: fields | {"vector": fields["vector"][::-1]})
    rewrite(out / "agents/LA1", other if "frames" in kept else once("digest", lambda fields: None))
    assert "disagree" in violations(out, "integrity")[0].message


def test_a_log_prints_its_sums_and_digests(runs):
    out = runs["sums digests"]
    lines = cli("log", out / "etc", "--kind", "sum", "--period", 1, "--json").stdout.splitlines()
    surveys = [json.loads(line)["fields"] for line in lines[:2]]
    assert [(s["group_of"], round(s["values"][0])) for s in surveys] == [("ESP1", 6), ("LA3", 1)]
    first = cli("log", out / "agents/LA1", "--kind", "digest").stdout.splitlines()[0]
    assert "LA1 -> ETC" in first
    assert "period=1 round=2 sha256=" in first
    assert (
        b"masked frame with the SHA" in (runs["digests frames"] / "etc/messages.log").read_bytes()
    )


def test_a_sum_comes_back_to_the_bit_and_a_damaged_one_not_at_all():
    log, values = Notes(), np.zeros((1, 1001))
    values[0, [0, 17, 1000]] = 3, -1e-19, np.pi
    add_sums(log, b"run", 4, 9, [["a", "b"]], values)
    (record,) = log.records
    assert read_note(record)[:4] == (b"run", "a", 4, 9)
    assert (read_note(record).values == values[0]).all()
    assert len(record.data) < 200
    for cut in range(len(record.data)):
        assert read_note(record._replace(data=record.data[:cut])) is None


def test_a_frame_that_breaks_the_protocol_is_kept_whole():
    route = "la", "etc"
    raw = encode(Masked(bytes(8), "a", 1, 2, bytes(16)), route)
    fields = msgpack.unpackb(raw)
    leaking = msgpack.packb({("beta" if k == "round" else k): v for k, v in fields.items()})
    frames = ("a", raw), ("b", raw), ("a", leaking), ("a", raw[:-1])
    kept = [add_digest(Notes(), "received", peer, frame, route) for peer, frame in frames]
    assert kept == [True, False, False, False]
