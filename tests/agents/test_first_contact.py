"""What an agent's file leaves to the market, and what `dadp check` says of it."""

import json
import tomllib

import pytest
from helpers import save

import dadp
from agents.blind.peers import Peers
from agents.inputs.config import load_agent
from dadp.cli import main
from dadp_io.errors import RunError
from deploy.folders import prepare, split
from deploy.in_process import run_in_folder
from etc_server.ledger import read_ledger
from protocol.keys import Card
from protocol.settings.address import Address


def folder_with_series(tmp_path, hours, minutes, **keys):
    """A market of three periods, whose buyer has a row for each and no more."""
    table = {"periods": 3, "period_hours": hours, "start": "2025-03-01 00:00", "timezone": "UTC"}
    table["la"] = [{"name": "town", "power": {"min": 1, "max": 1}}]
    table["esp"] = [{"name": "plant", "power": {"n": 5}}]
    prepare(tmp_path, overwrite=False)
    files = split(dadp.build(**table), tmp_path, *[Address("127.0.0.1", 7411)] * 2)
    rows = [f"2025-03-01T{k * minutes // 60:02}:{k * minutes % 60:02}Z,{k + 2}" for k in range(3)]
    files[0].with_name("load.csv").write_text("\n".join(["time,load", *rows]))
    series = {"file": "load.csv", "column": "load"}
    own = tomllib.loads(files[0].read_text()) | {"power": {"min": series, "max": series}}
    save(own | keys, files[0])
    return files


@pytest.mark.parametrize(
    ("hours", "minutes", "keys"),
    [
        (0.25, 15, {}),
        (0.25, 15, {"market_periods": 3}),
        (1 / 3, 20, {}),
        (4, 240, {}),
        (1 / 12, 5, {"period_hours": 0.0833333}),
        (0.0833333, 5, {"period_hours": 1 / 12}),
        (0.0833333, 5, {}),
    ],
)
def test_series_are_fitted_to_the_markets_period(tmp_path, hours, minutes, keys):
    run_in_folder(tmp_path, folder_with_series(tmp_path, hours, minutes, **keys), lambda _: None)
    with read_ledger(tmp_path / "etc") as ledger:
        results = list(ledger.results())
    assert [each.markets[0].volume for each in results] == pytest.approx([2, 3, 4], rel=1e-5)


def test_a_file_that_states_another_period_is_refused(tmp_path):
    files = folder_with_series(tmp_path, 1 / 12, 5, period_hours=0.25)
    with pytest.raises(RunError, match=r"Set period_hours = 0\.0833333 "):
        run_in_folder(tmp_path, files, lambda _: None)


def test_series_that_fit_only_a_guessed_period_are_not_traded(tmp_path):
    files = folder_with_series(tmp_path, 0.25, 15)
    own = tomllib.loads(files[0].read_text())
    own["power"] |= {"alpha": 50, "max": 3.5}  # above the rows' mean, and below the last
    files[0].with_name("load.csv").write_text(
        "time,load\n" + "".join(f"2025-03-01T00:{15 * k:02}Z,{k + 1}\n" for k in range(4))
    )
    save(own, files[0])
    assert load_agent(files[0]).participant.period_hours == 1
    run_in_folder(tmp_path, files, lambda _: None)
    with read_ledger(tmp_path / "etc") as ledger:
        assert [each.markets[0].volume for each in ledger.results()] == [0, 0, 0]


def notes(path, capsys):
    capsys.readouterr()
    assert main(["check", str(path), "--json"]) == 0
    return " ".join(json.loads(capsys.readouterr().out)["notes"])


def test_check_says_what_it_cannot_know_and_refuses_another_name(tmp_path, capsys):
    file = folder_with_series(tmp_path, 0.25, 15, awards="sealed")[0]
    assert "which is a guess" in notes(file, capsys)
    assert 'does not have: awards = "sealed"' in notes(file, capsys)
    file.write_text(file.read_text().replace('"town"', '"city"'))
    assert main(["check", str(file)]) == 2
    assert 'Write name = "town"' in capsys.readouterr().err


HOME = {"name": "ash", "power": {"min": 1, "max": 1}}
MILL = {"name": "mill", "power": {"n": 60}}
MARKET = {"listen": "127.0.0.1:7411", "currency": "EUR"}
AGENT = HOME | {"role": "la", "address": "127.0.0.1:7411"}


@pytest.mark.parametrize(
    ("table", "doubted"),
    [
        (MARKET | {"price_cap": 3000}, "`price_cap` is 3000"),
        (MARKET | {"price_floor": -150}, "`price_floor` is -150"),
        (MARKET | {"price_cap": 50, "retailer": {"price": 0.3, "feed_in": 40}}, "`feed_in` is 40"),
        (MARKET | {"price_cap": 20, "price_floor": -4, "retailer": {"price": 2.5}}, None),
        (MARKET | {"currency": "JPY", "price_cap": 900, "retailer": {"price": 31}}, None),
        (AGENT | {"generation": {"n": 85, "max": 2}}, "`generation.n` is 85"),
        (AGENT | {"power": {"steps": [[1, 320]]}}, "`power.steps` is 320"),
        (AGENT | {"battery": {"capacity": 8, "power": 4, "wear": 25}}, "`battery.wear` is 25"),
        ({"la": [HOME], "esp": [MILL], "price_cap": 99}, "mill's `power.n` is 60"),
    ],
)
def test_prices_that_were_left_in_mwh_get_a_warning(table, doubted, tmp_path, capsys):
    said = notes(save(table | {"unit": "kWh"}, tmp_path / "file.toml"), capsys)
    assert doubted in said if doubted else "for a MWh" not in said
    assert "for a MWh" not in notes(save(table, tmp_path / "file.toml"), capsys)


@pytest.mark.parametrize("has_roster", [False, True])
def test_one_command_makes_an_agent_believe_a_card(has_roster, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["keygen", "etc", "--role", "etc"]) == 0
    for folder, name in {"ash": "ash", "old": "birch", "new": "birch", "elm": "elm"}.items():
        assert main(["keygen", folder, "--role", "la", "--name", name]) == 0
    old, new, elm = (Card.load(tmp_path / f / "public.card") for f in ("old", "new", "elm"))
    main(["admit", "etc", "old"])
    roster = tmp_path / "etc/roster.json" if has_roster else None
    if roster:
        save(AGENT | {"roster": "../etc/roster.json"}, tmp_path / "ash/agent.toml")
    peers = Peers(3, tmp_path / "ash/peers.json", roster)
    assert peers.objection([old]) is None
    assert "dadp trust" in peers.objection([new])[1]
    assert main(["trust", "ash", "new", "--fingerprint", old.fingerprint]) == 2
    assert peers.objection([new])
    assert main(["trust", "ash", "new", "--fingerprint", new.fingerprint.upper()]) == 0
    capsys.readouterr()
    assert main(["trust", "ash", "elm/public.card"]) == 0
    assert elm.fingerprint in capsys.readouterr().out
    assert peers.objection([new, elm]) is None
    assert peers.objection([old])[0] == "birch"
