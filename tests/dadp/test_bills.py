"""Bills of sealed awards: making them, and every way in which one is refused."""

import json
import shutil
from fractions import Fraction

import pytest
from helpers import cli, cli_json, distinctive, fixed

import dadp
from agents.account.billing import make_bill
from dadp.bills import verify
from dadp.cli import main
from protocol.bills import decimal_text
from protocol.codec import decode, encode
from protocol.keys import Card, Keys

TABLE = distinctive(periods=6, horizon=2, awards="sealed")


@pytest.fixture(scope="module")
def sealed(tmp_path_factory):
    return dadp.run(dadp.build(**TABLE), tmp_path_factory.mktemp("sealed"))


def checked(run, *paths):
    return verify(paths, Card.load(run.folder / "etc/public.card"))


def bills(run):
    return sorted((run.folder / "bills").iterdir())


def test_a_complete_set_sums_to_zero_and_matches_the_statements(sealed):
    found = cli_json("verify", *bills(sealed), "--card", sealed.folder / "agents/LA1/etc.card")
    assert (found["ok"], found["complete"], len(found["bills"])) == (True, True, 7)
    assert abs(found["total"]) < 1e-8 * sum(bill["payment"] for bill in found["bills"])
    for bill in found["bills"]:
        rows = [row["payment"] for row in sealed.statements() if row["name"] == bill["name"]]
        assert bill["payment"] == pytest.approx(sum(rows), abs=1e-5)
        assert bill["payment"] > 1000


def a_cent_more(bill):
    exact = Fraction(bill["exact"]) + Fraction(1, 100)
    return {"exact": decimal_text(exact), "payment": float(round(exact, 6))}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda bill: {"payment": bill["payment"] + 0.01}, "that its proof is for"),
        (a_cent_more, "not what its signed awards come to"),
        (lambda bill: {"awards": bill["awards"][1:]}, "omits the award for period 2"),
        (lambda bill: {"awards": bill["awards"][::2]}, "omits the award for period 4"),
        (lambda bill: {"awards": bill["awards"][:2]}, "omits period 6"),
        (lambda bill: {"awards": bill["awards"][:1] + bill["awards"]}, "doubled"),
        (lambda bill: {"last_period": 5}, "not what its signed awards come to"),
        (lambda bill: {"name": "ESP2"}, "is not that of the ESP ESP2"),
        (lambda bill: {"role": "la"}, "is not that of the LA ESP1"),
        (lambda bill: {"market": "00" * 16}, "another market"),
        (lambda bill: {"awards": ["zz"]}, "damaged"),
        (lambda bill: {"exact": "1e9999999"}, "not a decimal"),
    ],
)
def test_a_wrong_bill_is_refused_with_the_reason(sealed, tmp_path, change, reason):
    first, *others = bills(sealed)
    bill = json.loads(first.read_text())
    (tmp_path / "b.json").write_text(json.dumps(bill | change(bill)))
    found = checked(sealed, tmp_path / "b.json", *others)
    assert reason in found.bills[0].reason
    assert (found.ok, found.missing) == (False, ["there is no bill of ESP1 for periods 1 to 6"])


def test_another_markets_bill_is_refused(sealed, tmp_path):
    other = dadp.run(dadp.build(**TABLE | {"periods": 2}), tmp_path)
    said = cli("verify", bills(other)[0], "--card", sealed.folder / "etc", status=1).stdout
    assert "not signed by this ETC: it is altered, or another market's" in said


def test_missing_agents_and_periods_are_found_and_parts_make_a_whole(sealed, tmp_path):
    first, *others = bills(sealed)
    assert checked(sealed, *others[1:]).missing == [
        "there is no bill of ESP1 for periods 1 to 6",
        "there is no bill of 1 more agent for periods 1 to 6",
    ]
    for name, periods in (("a", "1-3"), ("b", "4-99")):
        cli("bill", sealed.folder / "agents/ESP1", "--periods", periods, "--out", tmp_path / name)
    part = checked(sealed, tmp_path / "a", *others)
    assert (part.ok, part.missing) == (True, ["there is no bill of ESP1 for periods 4 to 6"])
    whole = checked(sealed, tmp_path / "a", tmp_path / "b", *others)
    assert (whole.ok, whole.complete) == (True, True)
    assert "bills some of its periods too" in checked(sealed, first, tmp_path / "a").bills[1].reason


def test_two_settlements_of_one_period_fail_the_set(sealed, tmp_path):
    first, *others = bills(sealed)
    bill = json.loads(first.read_text())
    award = decode(bytes.fromhex(bill["awards"][1]), ("etc", "esp"))
    keys = Keys.load(sealed.folder / "etc/secret.keys")
    bill["awards"][1] = encode(award._replace(run=bytes(8)), ("etc", "esp"), keys).hex()
    (tmp_path / "b").write_text(json.dumps(bill))
    found = checked(sealed, tmp_path / "b", *others)
    assert (found.ok, found.conflicts) == (False, [3, 4])


@pytest.mark.parametrize("payment", [10**400, float("nan"), "12"])
def test_a_payment_that_is_no_number_is_bad_input(sealed, tmp_path, payment):
    bill = json.loads(bills(sealed)[0].read_text()) | {"payment": payment}
    (tmp_path / "b").write_text(json.dumps(bill))
    with pytest.raises(dadp.InputError, match="not a whole bill"):
        checked(sealed, tmp_path / "b")


def test_a_run_folder_stands_for_its_bills_and_a_missing_folder_is_bad_input(sealed, tmp_path):
    assert cli_json("verify", sealed.folder, "--card", sealed.folder / "etc")["complete"]
    said = cli("bill", sealed.folder / "agents/LA1", "--out", tmp_path / "no/b.json", status=2)
    assert "a folder that exists" in said.stderr


def test_a_buyer_that_sells_gets_its_money_and_a_seller_that_buys_pays(tmp_path, capsys):
    roof = {"name": "roof", "power": fixed(1), "generation": {"n": 0, "max": 4}}
    store = {"name": "store", "battery": {"capacity": 3, "power": 3, "end": 3}}
    tariff = {"price": 30, "feed_in": 10}
    flat = {"name": "flat", "power": fixed(2)}
    run = dadp.run(dadp.build(la=[roof, flat], esp=[store], retailer=tariff), tmp_path)
    for name, words in (("roof", "gets 90.00"), ("store", "pays 90.00"), ("flat", "pays 60.00")):
        out = tmp_path / f"{name}.json"
        assert main(["bill", str(run.folder / "agents" / name), "--out", str(out)]) == 0
        assert f"{name} {words}" in capsys.readouterr().err
    assert main(["verify", str(tmp_path / "roof.json"), "--card", str(run.folder / "etc")]) == 0
    assert "holds gets 90.00" in " ".join(capsys.readouterr().out.split())


def test_a_short_bill_comes_with_a_warning(sealed):
    own = sealed.folder / "agents/LA1"
    assert "only 2 sealed quantities" in cli("bill", own, "--periods", "1-2").stderr
    assert "only one sealed quantity," in cli("bill", own, "--periods", "1").stderr
    assert "warning" not in cli("bill", own).stderr


def test_a_bill_can_prove_one_quantity(sealed, tmp_path):
    make_bill(sealed.folder / "agents/LA2", range(3, 4), "power").save(path := tmp_path / "b")
    (row,) = (r for r in sealed.statements() if (r["name"], r["period"]) == ("LA2", 3))
    (found,) = checked(sealed, path).to_json()["bills"]
    assert (found["ok"], found["quantity"], found["payment"]) == (True, row["quantity"], None)
    path.write_text(path.read_text().replace(str(row["quantity"]), "20.0"))
    assert not checked(sealed, path).ok


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_with_lines_the_bills_add_up_to_the_rent(tmp_path, awards):
    table = {
        "line": [{"from": "a", "to": "b", "limit": 4}],
        "la": [{"name": "city", "node": "b", "power": fixed(5)}],
        "esp": [{"name": n, "node": n, "power": {"n": c}} for n, c in (("a", -10), ("b", 60))],
    }
    run = dadp.run(dadp.build(**table, awards=awards), tmp_path / "run")
    for folder in run.folder.glob("agents/*"):
        make_bill(folder).save(tmp_path / f"{folder.name}.json")
    found = checked(run, *tmp_path.glob("*.json"))
    assert (found.ok, found.complete, found.total, found.rent) == (True, True, 280, 280)


def test_an_agent_with_only_its_keys_gets_its_sealed_account_back(sealed, tmp_path, start):
    out = shutil.copytree(sealed.folder, tmp_path / "run")
    own = out / "agents/LA1"
    before = (own / "statement.csv").read_text()
    for name in (
        "state.jsonl",
        "statement.csv",
        "attempts.json",
        "messages.log",
        "messages.log.end",
    ):
        (own / name).unlink()
    start("etc", out / "etc", "--stay")
    cli("agent", own)
    assert (own / "statement.csv").read_text() == before
    assert cli_json("bill", own) == json.loads((out / "bills/LA1.json").read_text())
