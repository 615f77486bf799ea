"""The ledger is the only place that knows its tables, and its rows are what their types say."""

import ast
import re
from typing import get_type_hints

import msgspec
import pytest
from helpers import ROOT, fixed

import dadp
from agents.account import STATE_FILE, AccountEntry, Row, read_state
from agents.account.rows import levels_in
from etc_server.ledger import read_ledger
from etc_server.ledger.rows import IterationRow, TraceRow

PACKAGES = "dadp", "deploy", "agents", "etc_server", "protocol", "dadp_io"
SQL = re.compile(r"\b(SELECT .+ FROM|(INSERT|REPLACE) INTO|DELETE FROM|CREATE TABLE|PRAGMA) ")
HOUSE = {"resistance": 2, "capacitance": 3, "t_min": 19, "t_max": 23, "t_start": 19, "outdoor": 0}


def knows_sql(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        match node:
            case ast.Constant(value=str(text)) if SQL.search(text):
                return True
            case ast.alias(name="sqlite3") | ast.ImportFrom(module="sqlite3"):
                return True
            case ast.Attribute(attr="db"):
                return True
    return False


def test_sql_stands_only_in_the_ledger():
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    assert {path.parent for path in paths if knows_sql(path)} == {ROOT / "etc_server" / "ledger"}


def assert_is(kind, row, further=()):
    msgspec.convert(row, kind)
    assert row.keys() <= {*get_type_hints(kind), *further}


@pytest.mark.parametrize(
    "devices", [{}, {"car": [{"capacity": 4, "power": 1}] * 2, "connection": {"fee": 1}}]
)
def test_stored_rows_are_of_their_types(tmp_path, devices):
    home = {"name": "home", "power": fixed(3), "building": HOUSE} | devices
    home["measured"] = {"period": 0, "indoor_temp": 20}
    grid = {"name": "grid", "power": {"n": 30, "m": 1}, "heat": {"n": 9, "m": 1}}
    dadp.run(dadp.build(periods=2, la=[home], esp=[grid]), tmp_path)
    entries = [entry for entry, _ in read_state(tmp_path / "agents" / "home" / STATE_FILE)]
    assert len(entries) == 3
    for entry in entries:
        assert_is(AccountEntry, entry)
        for row in entry["rows"]:
            assert list(levels_in(row)) == (["car_level", "car2_level"] if devices else [])
            assert_is(Row, row, levels_in(row))
    with read_ledger(tmp_path / "etc") as ledger:
        kind, rows = (
            (IterationRow, ledger.iterations(2)) if devices else (TraceRow, ledger.trace(2))
        )
        assert rows
        for row in rows:
            assert_is(kind, row)
        assert [award.period for award in ledger.awards()] == [1, 1, 2, 2]
        assert (ledger.awarded_names(), ledger.award_periods("grid")) == ({"home", "grid"}, {1, 2})
        assert (ledger.traded_as("grid"), ledger.traded_as("nobody")) == ("esp", None)
        assert ledger.first_stray_trade() is None
