"""A restore from before a member was revoked, with real folders and the commands."""

import json
import shutil
import tomllib

import pytest
from helpers import distinctive, initialised, save

import dadp
from dadp.cli import main
from deploy.in_process import run_in_folder
from etc_server.ledger import read_ledger


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["agent", "bill"])
def test_the_books_and_the_bills_add_up_again(way, tmp_path, start):
    out = initialised(distinctive(awards="sealed"), tmp_path)
    etc, gone, bills = out / "etc", out / "agents/ESP2", tmp_path / "bills"
    staying = [folder for folder in (out / "agents").iterdir() if folder != gone]

    def command(*args):
        assert main(list(map(str, args))) == 0

    def trade(periods, folders):
        rules = tomllib.loads((etc / "market.toml").read_text())
        save(rules | {"periods": periods}, etc / "market.toml")
        run_in_folder(out, [folder / "agent.toml" for folder in folders], lambda stage: None)

    trade(1, [*staying, gone])
    command("backup", etc, tmp_path / "copy")
    trade(2, [*staying, gone])
    command("revoke", etc, "ESP2")
    trade(3, staying)
    with read_ledger(etc) as ledger:
        awards = sorted(ledger.awards())
    bills.mkdir()
    for folder in (*staying, gone):
        command("bill", folder, "--out", bills / f"{folder.name}.json")

    shutil.copy(etc / "market.toml", tmp_path / "copy")
    shutil.rmtree(etc)
    shutil.copytree(tmp_path / "copy", etc)
    command("revoke", etc, "ESP2")
    operator = start("etc", etc, *(["--bill", bills / "ESP2.json"] if way == "bill" else []))
    others = start("agent", *staying)
    if way == "agent":
        assert "revoked" in start("agent", gone).ends(1)
    operator.ends(), others.ends()

    with read_ledger(etc) as ledger:
        assert sorted(ledger.awards()) == awards
    result = (etc / "result.json").read_text()
    assert (len(json.loads(result)["auctions"]), "incomplete" in result) == (3, False)
    command("verify", bills, "--card", etc / "public.card")
    assert dadp.audit(out).violations == []


@pytest.mark.thorough
def test_after_a_new_key_the_bill_names_the_periods_that_it_can_open(tmp_path, capsys):
    out = initialised(distinctive(awards="sealed", periods=2), tmp_path)
    etc, own, files = out / "etc", out / "agents/ESP2", sorted(out.glob("agents/*/agent.toml"))
    run_in_folder(out, files, lambda stage: None)
    for name in ("secret.keys", "public.card", "messages.log", "messages.log.end"):
        (own / name).unlink()
    assert main(["keygen", str(own), "--role", "esp"]) == 0
    assert main(["admit", str(etc), str(own)]) == main(["trust", str(etc), str(own)]) == 2
    said = capsys.readouterr().err
    assert "revoke ESP2 first" in said and "use `dadp admit`" in said
    assert main(["revoke", str(etc), "ESP2"]) == main(["admit", str(etc), str(own)]) == 0
    assert [main(["trust", str(file), str(own)]) for file in files] == [0] * len(files)
    save(tomllib.loads((etc / "market.toml").read_text()) | {"periods": 4}, etc / "market.toml")
    run_in_folder(out, files, lambda stage: None)
    with pytest.raises(dadp.InputError, match=r"periods 1 to 2 were sealed.*--periods 3-4"):
        dadp.bill(own)
    assert dadp.bill(own, range(3, 5)).last_period == 4
