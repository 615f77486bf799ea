"""What the terminal, the API and the report show of a blind market."""

import html
import re
import shutil

import numpy as np
import pytest
from helpers import cli, fixed, market, save

import dadp
from dadp.report.layout import layout

HOUSE = {"resistance": 2, "capacitance": 3, "t_min": 19, "t_max": 23, "t_start": 20, "outdoor": 0}


def town(**rules):
    """The store buys 8 MWh at 10, and sells them at 50."""
    table = market([fixed(10)], [{"n": [10, 50]}], periods=2, horizon=2, currency="<i>€", **rules)
    table["la"].append({"name": "flats", "building": HOUSE})
    table["esp"].append({"name": "boiler", "heat": {"m": 1, "n": 20}})
    table["esp"].append({"name": "store", "battery": {"capacity": 8, "power": 8}})
    return table


def text(folder):
    page = dadp.report(folder).read_text()
    assert "<i>" not in page
    assert not re.search(r"\b(nan|inf|None)\b", page)
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]+>", " ", page, flags=re.S)).split()
    )


def test_a_sealed_run_is_shown_from_the_statements(tmp_path):
    out, path = tmp_path / "r", save(town(awards="sealed"), tmp_path / "s.toml")
    said = " ".join(cli("run", path, "--in-process", "--out", out).stdout.split())
    whole, etc, own = (text(out / part) for part in ("", "etc", "agents/store"))
    for shown in (said, whole):
        assert "store ESP bought power 8.00 10.00 80.00" in shown
        assert "store ESP sold power 8.00 50.00 400.00" in shown
        assert "come from the agents' own statements" in shown
        assert "Payment <i>€" in shown
    for private in ("Store levels", "comfort band", "Looking ahead gains", "boiler"):
        assert private in whole
        assert private not in etc
    assert "holds no agent's trades" in etc
    assert "iteration (number)" in etc
    assert "Power bought 8.00 MWh Paid for power 80.00 <i>€" in own
    assert "store: battery" in own
    assert not any("money" in shown for shown in (said, whole, etc, own))

    bill = dadp.bill(out / "agents/store", 2, out=tmp_path / "bill.json")
    assert bill.payment == 400
    assert dadp.bill(out / "agents/store", 1, quantity="power").quantity == -8
    one, everyone = (dadp.verify(p, out / "etc") for p in ([tmp_path / "bill.json"], out / "bills"))
    assert (one.ok, one.complete, everyone.ok, everyone.complete) == (True, False, True, True)
    with pytest.raises(dadp.InputError, match="periods"):
        dadp.bill(out / "agents/store", range(0))

    shutil.rmtree(out / "agents/boiler")
    assert "The statements of 1 agent are not at hand" in text(out)


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_a_failed_auction_has_its_advice_and_its_pages(tmp_path, awards):
    out, path = tmp_path / "r", save(town(max_rounds=9, awards=awards), tmp_path / "s.toml")
    said = cli("run", path, "--in-process", "--out", out, status=1).stderr
    assert "periods 1, 2 did not converge" in said
    assert said.strip().endswith("Raise `max_rounds`.")
    for part in ("", "etc"):
        assert text(out / part).count("so nothing is settled") == 1
    for name in ("flats", "store"):
        assert "It has no award" in text(out / "agents" / name)
    assert "no_award" in text(out / "agents/flats")


def test_nodes_and_lines_are_in_the_api_the_terminal_and_the_page(tmp_path):
    table = market([fixed(30), fixed(1)], [{"n": 10}, {"n": 50}], price_cap=900)
    for entry, node in zip(
        table["la"] + table["esp"], ("town", "rock", "<i>", "town"), strict=True
    ):
        entry["node"] = node
    table["line"] = [{"name": "link", "from": "<i>", "to": "town", "limit": 20}]
    run = dadp.run(dadp.build(**table))
    assert {row["node"]: row["price"] for row in run.nodes()} == {
        "<i>": 10,
        "town": 50,
        "rock": 900,
    }
    link = {"period": 1, "name": "link", "from": "<i>", "to": "town", "flow": 20, "limit": 20}
    assert run.lines() == [link | {"price": 40, "rent": 800}]
    path = save(table, tmp_path / "s.toml")
    said = " ".join(cli("run", path, "--in-process", "--out", tmp_path / "r").stdout.split())
    page = text(tmp_path / "r/etc")
    for shown in (said, page):
        assert "link <i> town 20.00 20.00 40.0000 800.00" in shown
        assert "rock 900.0000 town 50.0000 <i> 10.0000" in shown
    assert "congested line" in page
    assert "Congestion rent 800.00" in page


@pytest.mark.parametrize("side", [2, 12, 51])
def test_a_grid_is_drawn_with_short_lines_and_no_node_on_another(side):
    at = np.arange(side * side).reshape(side, side)
    edges = [pair for g in (at, at.T) for pair in zip(g[1:].flat, g[:-1].flat, strict=True)]
    places = layout(side * side, edges)
    assert max(np.hypot(*(places[a] - places[b])) for a, b in edges) < 2.1 / side
    assert len({tuple(place) for place in places.round(4)}) == side * side
