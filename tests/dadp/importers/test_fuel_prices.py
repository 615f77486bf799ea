"""Which rows of a list take their cost from fuel, and which fuel prices go unused."""

import pytest

import dadp


@pytest.mark.parametrize(
    ("text", "costs", "warning"),
    [
        ("fuel,efficiency,marginal_cost\na,9,gas,0.5,\nb,9,gas,?,7", [64, 7], None),
        ("carrier,efficiency\na,9,gas,0.5\nb,9,onwind,1", [64, 0], None),
        ("carrier,efficiency,marginal_cost,marginal_cost_quadratic\na,9,gas,0.4,,0", [80], None),
        ("carrier,efficiency,n,m\na,9,gas,0.5,,\nb,9,oil,0.4,,1", [64, 0], "oil=PRICE"),
        ("carrier,efficiency,marginal_cost\na,9,gas,0.5,5", [5], "not used"),
        ("fuel,efficiency\na,9,wind,1", [0], "fuel price of gas"),
    ],
)
def test_a_row_without_a_cost_takes_it_from_fuel(tmp_path, text, costs, warning):
    (path := tmp_path / "g.csv").write_text(f"name,p_nom,{text}\n")
    scenario = dadp.load(path, role="esp", fuel_prices={"gas": 32})
    assert [p.curves["power"].linear for p in scenario.participants] == costs
    warnings = [note for note in scenario.notes if note.startswith("warning")]
    assert [warning in each for each in warnings] == [True] * bool(warning)


@pytest.mark.parametrize(("name", "cost"), [("CO2", 96), ("c02", 64)])
def test_a_misspelt_price_is_named(tmp_path, name, cost):
    path = tmp_path / "g.csv"
    path.write_text("name,p_nom,fuel,efficiency,emission_factor\na,9,gas,0.5,0.2\n")
    scenario = dadp.load(path, role="esp", fuel_prices={"gas": 32, name: 80})
    assert scenario.participants[0].curves["power"].linear == cost
    assert any(f"fuel price of {name}" in note for note in scenario.notes) == (name == "c02")


@pytest.mark.parametrize(("fuel", "words"), [("oil", "oil=PRICE"), ("", "no curve")])
def test_a_row_with_no_cost_and_no_priced_fuel_is_a_fault(tmp_path, fuel, words):
    (path := tmp_path / "g.csv").write_text(f"name,p_nom,fuel,efficiency,mc\na,9,{fuel},0.5,\n")
    with pytest.raises(dadp.InputError, match=words):
        dadp.load(path, role="esp", fuel_prices={"gas": 32})
