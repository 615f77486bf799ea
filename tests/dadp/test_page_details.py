"""What the pages must not hide: a lone price, an outage, an agent that has left."""

import json

import msgspec
from helpers import fixed, market

import dadp
from dadp.report import network
from dadp.report.digest import Digest
from dadp.report.units import Units
from dadp.serve import parts
from dadp.serve.parts import remarks
from protocol.results import AuctionResult, LineResult, MarketResult
from protocol.status import Warned
from protocol.terms import Rules


def test_a_lone_cheap_node_has_its_own_shade_and_both_extremes_a_label():
    nodes = {"0": 18.0} | {str(k): 43 + k / 10 for k in range(1, 30)}
    lines = [LineResult(f"l{k}", str(k), str(k + 1), 1.0, None, 0.0) for k in range(29)]
    result = MarketResult("power", "cleared", nodes=nodes, lines=lines)
    drawn = network.drawing(
        1, result, Digest([AuctionResult(1, 1, 0.0, [], [result])], 9, Rules()).grid
    )
    assert drawn["legend"][0] == (network.SHADES[0], "18.00")
    assert len(drawn["legend"]) == len(network.SHADES)
    assert {label["text"] for label in drawn["labels"]} == {"0: 18.00", "29: 45.90"}


def test_empty_periods_show_in_charts_and_tables():
    chart = parts.over_periods(Units(), "", "", [("power", 0, {1: 5.0, 2: 6.0, 40: None})])
    assert chart["x_ticks"][-1] == (100, "40")
    auctions = [AuctionResult(period, 2, 0.0, [], []) for period in (1, 2)]
    table = Digest(auctions, 9, Rules()).markets()
    assert ([row[2] for row in table.rows], table.footnote) == (["nobody entered"] * 2, "")
    assert "after 1" in Digest(auctions, 1, Rules()).markets().footnote


def test_warnings_that_differ_in_their_period_share_a_line():
    texts = [f"LA{k}: left out of period {period}" for period in (7, 9, 11) for k in (1, 2)]
    warnings = [msgspec.convert({"text": t, "time": 0, "count": 1}, Warned) for t in texts]
    assert [(w.text, n) for w, n in parts.folded(warnings)] == [(texts[5], 2), (texts[4], 2)]


def test_an_agent_that_has_left_the_roster_still_counts(tmp_path):
    table = market([fixed(5)], [{"n": 20, "m": 1}] * 2, algorithm="blind", awards="sealed")
    dadp.run(table, tmp_path)
    path = tmp_path / "etc/roster.json"
    roster = json.loads(path.read_text())
    next(value for value in roster.values() if isinstance(value, list)).pop()
    path.write_text(json.dumps(roster))
    assert ", 3 agents, " in dadp.report(tmp_path / "etc").read_text()


def test_a_repeated_remark_says_how_often_and_when_last():
    found = [(3, "short"), (7, "late"), (9, "short"), (4, "short")]
    assert remarks(found) == ["short (in 3 periods, last in period 9)", "late (period 7)"]
