"""`dadp run` and `dadp demo`, as a user meets them."""

import json
import os
import re
import signal
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import (
    ROOT,
    assert_books_agree,
    cli,
    cli_json,
    distinctive,
    market,
    read_csv,
    save,
    settled,
    wait_for,
)

from deploy.folders import folder_names
from deploy.scenario.synthetic import random_market


def processes_in(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            words = path.read_bytes()
        except OSError:
            continue
        if str(folder).encode() in words and b"--lifeline" in words:
            found.append(int(path.parent.name))
    return found


def test_the_demo_has_a_process_for_each_party_a_report_and_a_verdict(tmp_path):
    said = cli("demo", cwd=tmp_path).stdout
    (out,) = (tmp_path / "runs").iterdir()
    assert len(set(re.findall(r"^(?:ETC|LA\d|ESP\d) .* (\d+)$", said, re.MULTILINE))) == 11
    assert said.splitlines()[-1].startswith("Audit: no violation")
    assert (tmp_path / said.splitlines()[-2].removeprefix("Report: ")).exists()
    assert len(assert_books_agree(out / "etc", (out / "agents").iterdir())) == 9
    assert len(read_csv(out / "trades.csv")) == 130


@pytest.mark.thorough
def test_processes_workers_and_in_process_give_the_same_result(tmp_path):
    path = save(distinctive(periods=2), tmp_path / "s.toml")
    results = [
        cli_json("run", path, "--out", tmp_path / str(k), *way)
        for k, way in enumerate([(), ("--workers", 2), ("--in-process",)])
    ]
    assert results[0] == json.loads((tmp_path / "0" / "result.json").read_text())
    markets = [[auction["markets"] for auction in result["auctions"]] for result in results]
    assert markets[0] == markets[1] == markets[2]


def test_many_agents_share_workers(tmp_path):
    said = cli(
        "run", save(random_market(1, 40, 40, "mixed"), tmp_path / "s.toml"), "--out", tmp_path / "r"
    ).stdout
    assert (
        1
        < len(set(re.findall(r"^(?:LA|ESP)\d+ .* (\d+)$", said, re.MULTILINE)))
        <= (os.cpu_count() or 1)
    )


@pytest.mark.parametrize("buyers", [3, 1])
def test_the_etc_holds_no_curve_and_no_limit(tmp_path, buyers):
    table = distinctive()
    table["la"] = table["la"][:buyers]
    table["esp"][3]["power"]["min"] = 1.318273
    cli("run", save(table, tmp_path / "s.toml"), "--out", tmp_path / "r")
    held = b"".join(path.read_bytes() for path in (tmp_path / "r" / "etc").iterdir())
    for entry in table["la"] + table["esp"]:
        for value in entry["power"].values():
            assert not any(
                form in held for form in (repr(value).encode(), struct.pack(">d", value))
            )


@pytest.mark.parametrize(
    ("command", "banned"),
    [
        ("agent", ["etc_server", "deploy", "numpy", "scipy", "rich", "dadp_io.tables"]),
        ("etc", ["agents", "deploy", "scipy"]),
    ],
)
def test_a_service_loads_nothing_of_the_other_side(command, banned):
    code = f"import sys, dadp.cli, dadp.commands.{command}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "protocol.channel" in loaded
    assert not set(banned) & set(loaded)
    assert {name.split(".")[1] for name in loaded if name.startswith("dadp.")} == {
        "cli",
        "commands",
    }


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="it looks for processes in /proc")
@pytest.mark.parametrize(
    ("how", "status"),
    [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9), ("child", 1)],
)
@pytest.mark.thorough
def test_no_process_is_left_behind(tmp_path, start, how, status):
    out = tmp_path / "r"
    default_interrupt = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    launcher = start(
        "run",
        save(distinctive(periods=100_000), tmp_path / "s.toml"),
        "--out",
        out,
        "--workers",
        2,
        **default_interrupt,
    )
    wait_for(lambda: settled(out / "etc"))
    assert len(processes_in(out)) == 3
    if how == "child":
        os.kill(processes_in(out / "agents")[0], signal.SIGKILL)
    else:
        launcher.popen.send_signal(how)
    launcher.ends(status)
    if how == signal.SIGKILL:
        wait_for(lambda: not processes_in(out))
    assert processes_in(out) == []


def test_an_earlier_run_is_replaced_only_when_asked(tmp_path):
    command = "run", save(distinctive(), tmp_path / "s.toml"), "--in-process", "--out", tmp_path
    cli(*command)
    keys = (tmp_path / "etc" / "secret.keys").read_bytes()
    assert "--overwrite" in cli(*command, status=2).stderr
    assert (tmp_path / "etc" / "secret.keys").read_bytes() == keys
    cli(*command, "--overwrite")
    assert (tmp_path / "etc" / "secret.keys").read_bytes() != keys
    assert (tmp_path / "s.toml").exists()


def test_not_converging_is_status_one_with_a_result(tmp_path):
    result = cli_json(
        "run",
        save(distinctive(max_rounds=2), tmp_path / "s.toml"),
        "--workers",
        1,
        "--out",
        tmp_path / "r",
        status=1,
    )
    assert result["auctions"][0]["markets"][0]["status"] == "not_converged"


def test_names_stay_plain_text(tmp_path):
    names = ["=1+1", "../x", "<b>", "[red]", ":smile:", "a", "A", "CON", "Müller"]
    table = market(
        [{"alpha": 90, "beta": 1}], [{"m": 0.5, "n": 10}] * len(names), name="</title><i>"
    )
    for entry, name in zip(table["esp"], names, strict=True):
        entry["name"] = name
    out = tmp_path / "r"
    said = cli("run", save(table, tmp_path / "s.toml"), "--out", out, "--workers", 1).stdout
    assert all(re.search(rf"^{re.escape(name)} +ESP", said, re.MULTILINE) for name in names)
    assert {row["name"] for row in read_csv(out / "trades.csv")} == {"LA1", "'=1+1", *names[1:]}
    folders = [path.name for path in (out / "agents").iterdir()]
    assert len({name.lower() for name in folders}) == 10
    assert all(re.fullmatch(r"\w[\w-]*", name, re.ASCII) for name in folders)
    assert not (out / "x").exists()
    page = Path(cli("report", out).stdout.strip()).read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page and "<i>" not in page
    assert "[red]" in cli("audit", out).stdout
    assert folder_names(["LA 1", ".."]) == {"LA 1": "LA 1", "..": "agent-5ec1f7e7"}


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.thorough
@pytest.mark.thorough
def test_it_runs_when_installed_outside_the_checkout(tmp_path, source):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    clone, site = tmp_path / "clone", tmp_path / "site"
    subprocess.run(["git", "clone", "-q", ROOT, clone], check=True)
    pip, package = [sys.executable, "-m", "pip", "-q"], f"git+{clone.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, clone], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", site, package], check=True)
    # Without `site`, the checkout's own editable install is out of reach.
    libraries = os.pathsep.join(
        [str(site), *(path for path in sys.path if "site-packages" in path)]
    )
    command = [sys.executable, "-S", site / "bin" / "dadp", "demo", "--workers", "2"]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": libraries},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Audit: no violation" in done.stdout


@pytest.mark.thorough
def test_every_benchmark_runs():
    names = "rounds", "examples", "cost", "scale", "year", "delay"
    blind = "dayahead", "town", "crowd", "network", "share", "commands"
    figures = cli_json("bench", *names, *blind, "--quick")
    assert {row["converged"] for name in blind for row in figures[name]} == {True}
    assert [row["day"] for row in figures["dayahead"]] == ["day-ahead", "zones"]
    frames, sums = (row["MB added to the ETC's folder"] for row in figures["town"])
    assert 0 < sums < frames
    assert [row["periods"] for row in figures["network"]] == [1, 3]
    assert {row["not converged"] for row in figures["rounds"] + figures["examples"]} == {0}
    assert all(0 < row["the ETC's share"] < 1 for row in figures["share"])
    assert 0.5 < figures["commands"][0]["MB"] / figures["commands"][0]["estimated MB"] < 2
    assert figures["scale"][0]["agents"] == 100
    assert figures["cost"][0]["ratio"] > 0
