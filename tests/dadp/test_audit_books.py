"""The ledger's tables and the statements are held against the signed awards."""

import json
import re
import shutil
import sqlite3
from contextlib import closing

import pytest
from helpers import distinctive, initialised
from test_audit import rewrite, violations

import dadp
from deploy.in_process import run_in_folder
from protocol.bills import read_award
from protocol.codec import encode
from protocol.keys import Keys

KINDS = {
    "bids": {},
    "open": {"algorithm": "blind", "horizon": 2},
    "sealed": {"awards": "sealed", "horizon": 2},
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return {
        kind: dadp.run(dadp.build(**distinctive(periods=4, **rules)), tmp_path_factory.mktemp(kind))
        for kind, rules in KINDS.items()
    }


@pytest.fixture
def copy(originals, tmp_path):
    return lambda kind: shutil.copytree(originals[kind].folder, tmp_path / kind)


def edit(run, statement, *values):
    with closing(sqlite3.connect(run / "etc/ledger.sqlite")) as db, db:
        return db.execute(statement, values).fetchall()


@pytest.mark.parametrize(
    ("kinds", "statement", "words"),
    [
        ("bids open", "UPDATE trades SET payment_micro = payment_micro + 1", "the payment is not"),
        ("bids open", "UPDATE trades SET quantity = quantity * 1.000001", "the quantity is not"),
        ("bids open", "DELETE FROM trades WHERE name = 'LA2'", "trade of LA2 is missing"),
        ("bids open", "DELETE FROM awards WHERE name = 'LA2'", "LA2 has no signed award"),
        ("bids open", "UPDATE markets SET volume = volume + 1", "the volume is not"),
        ("bids open sealed", "UPDATE markets SET budget_micro = 7", "the budget is not"),
        ("bids open sealed", "UPDATE markets SET price = 1 WHERE period = 3", "period 3, power"),
        ("bids open sealed", "DELETE FROM auctions WHERE period = 3", "lacks the power market"),
        ("bids sealed", "UPDATE awards SET award = substr(award, 2)", "is damaged"),
        ("sealed", "DELETE FROM awards WHERE period = 4", "lacks the award"),
    ],
)
def test_an_edited_ledger_is_found(copy, kinds, statement, words):
    for run in map(copy, kinds.split()):
        edit(run, statement)
        assert words in violations(run / "etc", "integrity")[0].message


def change_state(folder, change):
    entries = [json.loads(line) for line in (folder / "state.jsonl").read_text().splitlines()]
    change(entries)
    (folder / "state.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in entries))


def more(entries):
    """A quantity and a payment that fit each other."""
    row = entries[-1]["rows"][0]
    row["quantity"] += 1
    row["payment"] = f"{row['quantity'] * row['price']:.6f}"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (more, "is not the signed award's"),
        (lambda entries: entries[0]["rows"].pop(), "is not the signed award's"),
        (lambda entries: entries.pop(0), "missing or doubled"),
        (lambda entries: entries.pop(), "lacks the award of period 4"),
    ],
)
def test_an_edited_account_is_found(copy, kind, change, words):
    change_state(folder := copy(kind) / "agents/LA1", change)
    assert any(words in finding.message for finding in violations(folder, "integrity"))


@pytest.mark.parametrize("kind", KINDS)
def test_an_edited_statement_is_found(copy, kind):
    path = copy(kind) / "agents/ESP1/statement.csv"
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-1]))
    assert "lacks rows" in violations(path.parent, "integrity")[0].message
    path.write_text("".join(lines).replace("3,power,", "3,power,1"))
    assert "in period 3, its quantity" in violations(path.parent, "integrity")[0].message


@pytest.mark.parametrize("kind", KINDS)
def test_two_awards_for_one_period_are_found(copy, kind):
    run = copy(kind)
    ((raw,),) = edit(run, "SELECT award FROM awards WHERE name = 'LA1' AND period = 4")
    other = read_award(raw, "la")._replace(round=999)
    signed = encode(other, ("etc", "la"), Keys.load(run / "etc/secret.keys"))
    change_state(run / "agents/LA1", lambda entries: entries[-1].update(award=signed.hex()))
    (finding,) = violations(run, "integrity")
    assert (finding.observer, finding.subject) == ("ETC", "LA1")
    assert "two different awards" in finding.message


def go_on(out, periods):
    config = out / "etc/market.toml"
    config.write_text(re.sub(r"periods = \d+", f"periods = {periods}", config.read_text()))
    run_in_folder(out, sorted(out.glob("agents/*/agent.toml")), lambda period: None)


@pytest.mark.parametrize("party", ["etc", "agents/LA1"])
@pytest.mark.parametrize("kind", [*KINDS, "lines"])
@pytest.mark.thorough
def test_a_restore_is_a_note_and_excuses_no_rewrite(tmp_path, kind, party):
    table = distinctive(periods=2, **KINDS.get(kind, {}))
    if kind == "lines":
        table["line"] = [{"from": "a", "to": "b", "limit": 5}, {"from": "b", "to": "empty"}]
        for entry, node in zip(table["la"] + table["esp"], "aababbb", strict=True):
            entry["node"] = node
    out = initialised(table, tmp_path)
    go_on(out, 2)
    shutil.copytree(out / party, tmp_path / "copy")
    go_on(out, 4)
    shutil.rmtree(out / party)
    shutil.copytree(tmp_path / "copy", out / party)
    go_on(out, 6)
    audit = dadp.audit(out)
    assert audit.violations == []
    notes = " ".join(f.message for f in audit.findings if f.check == "integrity")
    assert ("did not log" in notes, "restored from a copy" in notes) == (True, party == "etc")
    assert dadp.audit(out / party).ok
    rewrite(out / party, lambda f: None if (f.get("period"), f.get("round")) == (5, 3) else f)
    assert "did not send" in violations(out, "integrity")[0].message
