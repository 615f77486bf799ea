"""Withholding, the trace of the rounds, and the comparison agent by agent."""

import json

import pytest
from helpers import fixed, market, reference, save

import dadp
from dadp.cli import main
from dadp.study.misreporting import best_lies


def steps(load, **rules):
    """With a load of 25, the first seller earns 500, or nearly 900 by offering just under 15."""
    sellers = [{"n": 10, "max": 20}, {"n": 35, "max": 10}, {"n": 70, "max": 40}]
    return market([fixed(load)], sellers, **rules)


def best_lie(scenario, name):
    return next(best_lies(scenario, next(p for p in scenario.participants if p.name == name)))


@pytest.mark.thorough
def test_withholding_is_found_in_the_periods_where_it_pays():
    table = steps([25, 45], periods=2)
    best = best_lie(dadp.build(**table), table["esp"][0]["name"])
    assert best["scaling_gain"] == pytest.approx(0, abs=1e-4)
    assert 390 < best["gain"] == best["withholding_gain"] < 400
    assert (best["profit"], best["withheld"]) == pytest.approx((1700, 5 / 40), rel=0.03)


@pytest.mark.thorough
def test_the_coal_plant_of_the_reference_case_gains():
    assert 475 <= best_lie(dadp.load(reference("faults", "withholding.toml")), "coal")["gain"] < 500


@pytest.mark.thorough
def test_a_store_behind_a_line_gains_by_withholding():
    table = {
        "periods": 2,
        "horizon": 2,
        "line": [{"from": "west", "to": "east", "limit": 20}],
        "la": [{"name": "town", "node": "east", "power": fixed([5, 28])}],
        "esp": [
            {"name": "far", "node": "west", "power": {"n": 10, "m": 0.01}},
            {"name": "near", "node": "east", "power": {"n": 90}},
            {"name": "store", "node": "east", "battery": {"capacity": 20, "power": 20}},
        ],
    }
    gain = best_lie(dadp.build(**table), "store")["gain"]
    assert 600 < gain < 640  # just under 8 MWh, bought at 10, sold at 90


def test_the_trace_places_each_round_of_nested_in_its_loops(tmp_path):
    table = market([{"alpha": 90, "beta": 1}] * 2, [{"m": 0.5, "n": 10}] * 3, algorithm="nested")
    run = dadp.run(table)
    rows = run.trace()
    assert [row["round"] for row in rows] == list(range(1, run.auctions[0].rounds + 1))
    assert rows == dadp.run(table, tmp_path).trace() == dadp.Run.load(tmp_path).trace()
    assert {row["stage"] for row in rows} == {"probe", "admm", "check"}
    inner = [row for row in rows if row["stage"] == "admm"]
    places = [(row["atc"], row["side"] == "esp", row["weighting"], row["admm"]) for row in inner]
    assert places == sorted(set(places))
    assert places[0] == (1, False, 1, 1)
    assert inner[0]["price_error"] > 1e-3 > 1e-6 > inner[-1]["price_error"]
    assert rows[-1]["weights"] == pytest.approx({t["name"]: t["weight"] for t in run.trades()})


def test_the_other_algorithms_have_a_trace_too(tmp_path):
    assert {row["stage"] for row in dadp.run(steps(25)).trace()} == {"probe", "step"}
    rows = dadp.run(steps(25, algorithm="blind")).trace()
    assert [row["iteration"] for row in rows] == list(range(len(rows)))
    assert rows[-1]["gap"] < 1e-3 * rows[0]["gap"]
    page = dadp.plot(rows, "iteration", "gap", tmp_path / "gap.html", log=True)
    assert "gap by iteration" in page.read_text()
    with pytest.raises(dadp.InputError, match="no column 'gaps'"):
        dadp.plot(rows, "iteration", "gaps", tmp_path / "gap.html")


def test_a_plot_overwrites_no_table_and_names_a_wrong_argument(tmp_path):
    rows, table, page = [{"x": 1, "y": 2}], tmp_path / "plants.csv", tmp_path / "plot.html"
    table.write_text("mine")
    for arguments, words in (
        ((rows, "x", "y", table), "End `out` in .html"),
        ((rows, "x", ["y"], page), "`y` is"),
        ((rows.copy, "x", "y", page), "`rows` is"),
    ):
        with pytest.raises(dadp.InputError, match=words):
            dadp.plot(*arguments)
    assert table.read_text() == "mine"


@pytest.mark.parametrize("rules", [{}, {"horizon": 2}])
def test_a_comparison_has_each_agents_part(rules):
    compared = dadp.compare(steps([25, 45], periods=2, **rules))
    for total in compared:
        own = [row for row in compared.trades if row["mechanism"] == total["mechanism"]]
        assert len(own) == 2 * 4
        assert sum(row["cost"] for row in own) == pytest.approx(total["cost"])
        if total["mechanism"] in ("dadp", "optimum", "myopic"):
            quantities = [row["quantity"] for row in own]
            assert quantities == pytest.approx([25, 20, 5, 0, 45, 20, 10, 15], abs=1e-4)


def test_the_command_prints_each_agents_part_when_asked(tmp_path, capsys):
    path = save(steps(25), tmp_path / "s.toml")
    assert main(["compare", str(path), "--trades"]) == 0
    assert json.loads(capsys.readouterr().out)["trades"] == dadp.compare(path).trades


def test_a_sweep_takes_any_numbers_of_agents():
    table = market([{"alpha": 90, "beta": 1}], [{"m": 0.5, "n": 10}])
    assert {row["agents"] for row in dadp.sweep(table, ["esp"], sizes=[1, 33])} == {1, 33}
    with pytest.raises(dadp.InputError, match="`sizes`"):
        dadp.sweep(table, sizes=[0])


@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", ["single-loop", "blind"])
def test_a_seller_at_the_margin_has_no_profit_to_take_a_share_of(algorithm):
    table = market([{"alpha": 100, "beta": 0.5}], [{"n": 30, "max": 100}], algorithm=algorithm)
    best = best_lie(dadp.build(**table), table["esp"][0]["name"])
    assert best["gain"] == pytest.approx(1225)  # a monopolist sells 35 at 65
    assert best["share"] is None


def test_a_comparison_names_its_strategies_and_a_sweep_has_none(tmp_path, capsys):
    (tmp_path / "bids.py").write_text("def cut(period, past): return {'power': {'max': [5, 9]}}")
    table = market([{"alpha": 90, "beta": 1}], [{"m": 0.5, "n": 10}], periods=2)
    honest = dadp.sweep(table, ["esp"], sizes=[2])
    assert dadp.compare(table).remarks == []
    table["esp"][0] |= {"name": "dam", "strategy": "bids.py:cut"}
    path = save(table, tmp_path / "s.toml")
    assert dadp.sweep(dadp.load(path, allow_code=True), ["esp"], sizes=[2]) == honest
    assert main(["compare", str(path), "--allow-code"]) == 0
    assert "DADP's row has the strategies of dam." in capsys.readouterr().out
