"""`docs/deploy.md`, followed with each party in a network namespace of its own."""

import json
import re
import shlex
import shutil
import subprocess
import time
import tomllib

import pytest
import yaml
from helpers import DADP, ROOT, assert_books_agree, cli, distinctive, save, wait_for
from namespaces import namespaces, sh

import dadp
from dadp.cli import build_parser

HOSTS = ["etc", "town", "plant", "wind"]


@pytest.fixture
def network():
    with namespaces(HOSTS) as spaces:
        yield spaces


def drop(space, rule):
    chains = (
        f"chain {hook} {{ type filter hook {hook} priority 0; {rule} counter drop; }}"
        for hook in ("input", "output")
    )
    sh(f"ip netns exec {space} nft -f -", input="table ip fault {\n" + "\n".join(chains) + "\n}\n")


def dropped(space):
    listing = subprocess.check_output(
        ["ip", "netns", "exec", space, "nft", "list", "ruleset"], text=True
    )
    return sum(map(int, re.findall(r"packets (\d+)", listing)))


@pytest.mark.parametrize("fault", ["none", "partition", "loss"])
@pytest.mark.thorough
def test_the_guide_gives_the_local_result(tmp_path, network, start, fault):
    for host in HOSTS:
        (tmp_path / host).mkdir()
    market, running = tmp_path / "etc/etc/market.toml", []
    if fault == "loss":
        drop(network["etc"], "numgen random mod 100 < 5")
    for host, line in re.findall(
        r"^(\w+)\$ (.*)", (ROOT / "docs/deploy.md").read_text(), re.MULTILINE
    ):
        (program, *words), home = shlex.split(line), tmp_path / host
        inside = ["ip", "netns", "exec", network[host]]
        if program == "scp":
            shutil.copy(tmp_path / words[0].replace(":", "/"), home / words[1])
        elif words[-1] == "&":
            if fault == "partition":
                market.write_text(market.read_text().replace("periods = 24", "periods = 200"))
            running.append(start(*words[:-1], prefix=inside, cwd=home))
        elif words[0] != "status" or fault == "none":
            subprocess.run([*inside, *DADP, *words], cwd=home, check=True)
    if fault == "partition":
        wait_for(lambda: "is booked" in running[0].said())
        drop(network["town"], "")
        time.sleep(3)
        assert dropped(network["town"]) > 0
        assert running[1].popen.poll() is None
        sh(f"ip netns exec {network['town']} nft flush ruleset")
    for process in running:
        process.ends()
    assert fault != "loss" or dropped(network["etc"]) > 0

    folders = [tmp_path / host / host for host in HOSTS]
    auctions = assert_books_agree(folders[0], folders[1:])
    files = [tomllib.loads((folder / "agent.toml").read_text()) for folder in folders[1:]]
    entries = {
        role: [{"name": f["name"], "power": f["power"]} for f in files if f["role"] == role]
        for role in ("la", "esp")
    }
    local = dadp.run(dadp.build(periods=len(auctions), **entries)).to_json()["auctions"]
    assert len(auctions) == (200 if fault == "partition" else 24)
    assert [auction["markets"] for auction in auctions] == [auction["markets"] for auction in local]
    assert all(dadp.audit(folder).ok for folder in folders)


def test_the_units_verify(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    units = [
        shutil.copy(path, tmp_path / path.name.replace("@", "@town"))
        for path in (ROOT / "deploy/systemd").iterdir()
    ]
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode) == (5, 0)
    assert "dadp" not in done.stderr + done.stdout


def test_compose_gives_each_party_only_its_own_folder(tmp_path):
    table = distinctive()
    table["la"][0]["name"] = "${HOME}: x"
    cli("init", save(table, tmp_path / "s.toml"), "--out", tmp_path / "r", "--compose")
    services = yaml.safe_load((tmp_path / "r/compose.yaml").read_text())["services"]
    pages = {name: services.pop(f"{name}-page") for name in list(services) if "-page" not in name}
    for name, page in pages.items():
        folder = services[name]["volumes"][0] | {"read_only": True}
        cover = {"source": f"{folder['source']}/public.card", "target": "/party/secret.keys"}
        assert page["volumes"] == [folder, folder | cover]
        assert ("profiles" in page, page["networks"]) == (name != "etc", ["pages"])
        args = build_parser().parse_args(page["command"])
        assert (args.command, args.listen) == ("serve", "*:7480")
        assert page["ports"] == ["127.0.0.1:7480:7480" if name == "etc" else "127.0.0.1::7480"]
    mounted = {
        name: tmp_path / "r" / volume["source"]
        for name, s in services.items()
        for volume in s["volumes"]
    }
    assert len(set(mounted.values())) == len(services) == 8
    assert tomllib.loads((mounted.pop("etc") / "market.toml").read_text())["listen"] == "*:7411"
    assert {
        tomllib.loads((folder / "agent.toml").read_text())["address"] for folder in mounted.values()
    } == {"etc:7411"}
    assert all(service["read_only"] for service in services.values())


@pytest.mark.thorough
def test_enrolment_refuses_what_would_lose_or_confuse_a_key(tmp_path):
    cli("keygen", tmp_path / "etc", "--role", "etc")
    for folder in ("a", "b"):
        cli("keygen", tmp_path / folder, "--role", "la", "--name", "town")
    assert "never replaced" in cli("keygen", tmp_path / "a", "--role", "la", status=2).stderr
    cli("admit", tmp_path / "etc", tmp_path / "a")
    assert "already admitted" in cli("admit", tmp_path / "etc", tmp_path / "b", status=2).stderr
    assert "ETC's card" in cli("admit", tmp_path / "etc", tmp_path / "etc", status=2).stderr
    assert "Did you mean `town`" in cli("revoke", tmp_path / "etc", "twon", status=2).stderr
    card = json.loads((tmp_path / "b/public.card").read_text())
    (tmp_path / "b/public.card").write_text(json.dumps(card | {"name": "other"}))
    assert "not an intact card" in cli("admit", tmp_path / "etc", tmp_path / "b", status=2).stderr
    (tmp_path / "etc/roster.json").write_text("{}")
    assert "not a roster" in cli("etc", tmp_path / "etc", status=2).stderr
