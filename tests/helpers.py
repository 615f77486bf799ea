"""What the tests share: small markets, the command line, and parties as processes."""

import csv
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import tomli_w

import dadp

ROOT = Path(__file__).parent.parent
DADP = [sys.executable, "-m", "dadp"]


def reference(*parts):
    if not (folder := os.environ.get("DADP_REFERENCE_DATA")):
        pytest.skip("DADP_REFERENCE_DATA is not set")
    return Path(folder, *parts)


def market(las, esps, **rules):
    """A scenario's tables from each agent's power entry."""
    return rules | {
        "la": [{"name": f"LA{k}", "power": entry} for k, entry in enumerate(las, 1)],
        "esp": [{"name": f"ESP{k}", "power": entry} for k, entry in enumerate(esps, 1)],
    }


def fixed(quantity):
    return {"min": quantity, "max": quantity}


def distinctive(**rules):
    """Three buyers and four sellers whose figures could not turn up by chance."""
    return market(
        [
            {"alpha": 121.73519, "beta": 1.913377, "max": 29.41173},
            {"alpha": 134.20487, "beta": 1.742291, "max": 35.82719},
            {"alpha": 149.66131, "beta": 1.618843, "max": 41.93527},
        ],
        [
            {"m": 0.4619373, "n": 27.18423, "max": 81.37193},
            {"m": 0.4183917, "n": 24.53917, "max": 83.92147},
            {"m": 0.3917281, "n": 21.97311, "max": 87.51723},
            {"m": 0.3471939, "n": 19.42871, "max": 92.18359},
        ],
        **rules,
    )


def cleared(table):
    """The first market of the first auction."""
    return dadp.run(dadp.build(**table)).auctions[0].markets[0]


def quantities(result):
    return {trade.name: trade.quantity for trade in result.trades}


def save(table, path):
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path


def cli(*args, status=0, **options):
    done = subprocess.run(
        [*DADP, *map(str, args)], capture_output=True, text=True, timeout=240, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def cli_json(*args, **options):
    return json.loads(cli(*args, "--json", **options).stdout)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def initialised(table, folder, address=None):
    """A run folder made by `dadp init`."""
    out = folder / "run"
    address = address or f"127.0.0.1:{free_port()}"
    cli("init", save(table, folder / "scenario.toml"), "--out", out, "--address", address)
    return out


def settled(etc):
    path = etc / "status.json"
    return json.loads(path.read_text())["settled"] if path.exists() else 0


def assert_books_agree(etc, agents):
    """Every statement holds exactly the awards of the ledger."""
    auctions = json.loads((etc / "result.json").read_text())["auctions"]
    assert [a["period"] for a in auctions] == list(range(1, len(auctions) + 1))
    for folder in agents:
        name = json.loads((folder / "public.card").read_text())["name"]
        expected = [
            (a["period"], m["carrier"], t["quantity"], t["payment"])
            for a in auctions
            for m in a["markets"]
            for t in m["trades"]
            if t["name"] == name
        ]
        rows = read_csv(folder / "statement.csv")
        found = [
            (int(r["period"]), r["carrier"], float(r["quantity"]), float(r["payment"]))
            for r in rows
            if r["status"] not in ("no_award", "alone")
        ]
        assert found == expected
    return auctions


class Started:
    """A party's process, with its standard error in a file."""

    def __init__(self, command, errors, **options):
        self.errors = errors
        with errors.open("w") as file:
            self.popen = subprocess.Popen(
                list(map(str, command)), stderr=file, stdout=file, **options
            )

    def said(self):
        return self.errors.read_text()

    def ends(self, status=0):
        assert self.popen.wait(90) == status, self.said()
        assert "Traceback" not in self.said(), self.said()
        return self.said()

    def kill(self):
        self.popen.kill()
        self.popen.wait()
