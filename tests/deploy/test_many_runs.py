"""`dadp.run_many` on this machine's cores."""

import pytest
from helpers import market, save

import dadp


def pair(cost, **rules):
    return market([{"alpha": 100, "beta": 1}], [{"m": 0.5, "n": cost}], **rules)


def test_runs_come_back_in_order_whichever_ends_first(tmp_path):
    scenarios = [pair(10, periods=200), save(pair(25), tmp_path / "s.toml"), dadp.build(**pair(40))]
    runs = dadp.run_many(iter(scenarios), workers=2)
    assert [run.markets()[0]["price"] for run in runs] == pytest.approx([40, 50, 60])
    assert runs[1].statements() == dadp.run(pair(25)).statements()
    assert dadp.run_many([]) == []


def test_folders_are_kept_and_replaced_only_when_asked(tmp_path):
    runs = dadp.run_many([pair(10), pair(25)], tmp_path, workers=1)
    assert [run.folder for run in runs] == [tmp_path / "1", tmp_path / "2"]
    assert runs[1].markets()[0]["price"] == pytest.approx(50)
    assert dadp.audit(runs[1]).ok
    with pytest.raises(dadp.InputError, match="earlier run"):
        dadp.run_many([pair(10)], tmp_path)


def test_a_custom_curve_travels_with_its_scenario_and_a_failure_names_it(tmp_path):
    (code := tmp_path / "curves.py").write_text("def cost(q):\n    return 10 * q + q * q / 2\n")
    table = market([{"alpha": 100, "beta": 1}], [{"custom": f"{code}:cost", "max": 90}])
    custom = dadp.build(**table, name="own", allow_code=True)
    assert dadp.run_many([custom])[0].markets()[0]["price"] == pytest.approx(40)
    code.write_text("def cost(q):\n    raise KeyError\n")
    with pytest.raises(dadp.InputError, match=r"scenario 2 \(own\).*KeyError"):
        dadp.run_many([pair(10), custom], workers=1)


@pytest.mark.parametrize("wrong", [{"scenarios": "s.toml"}, {"scenarios": [], "workers": 0}])
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(dadp.InputError, match=f"`{list(wrong)[-1]}`"):
        dadp.run_many(**wrong)
