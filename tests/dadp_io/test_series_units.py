"""Warnings about a heading's unit. They never change a value."""

import pytest

import dadp
from dadp_io.fields import Fields
from dadp_io.series.reader import SeriesReader


@pytest.mark.parametrize(
    ("heading", "hours", "keys", "value", "remedy"),
    [
        ("load [MW]", 0.25, {}, 8, "scale = 0.25 "),
        ("load_kw", 0.5, {}, 8, "scale = 0.0005 "),
        ("load [MW]", 1, {"aggregate": "sum"}, 32, "scale = 0.25 "),
        ("load [MW]", 0.25, {"scale": 1}, 8, None),
        ("load [MW]", 1, {}, 8, None),
        ("price [EUR/MW]", 0.25, {}, 8, None),
        ("sun [kW/m2]", 0.25, {}, 8, None),
        ("load [MWh]", 1, {}, 8, 'aggregate = "sum"'),
        ("load [MWh]", 1, {"aggregate": "mean"}, 8, None),
        ("load [MWh]", 0.25, {}, 8, None),
        ("price [EUR/MWh]", 1, {}, 8, None),
    ],
)
def test_a_slip_gets_one_warning_with_its_remedy(tmp_path, heading, hours, keys, value, remedy):
    rows = "".join(f"2025-01-06 00:{minute:02},8\n" for minute in (0, 15, 30, 45))
    (tmp_path / "s.csv").write_text(f"time,{heading}\n{rows}")
    reader = SeriesReader(tmp_path, hours, 1)
    for _ in range(2):
        assert reader.read(Fields({"file": "s.csv", "column": 2} | keys, "s")) == (value,)
    warnings = [note for note in reader.notes if note.startswith("warning")]
    assert [remedy in warning for warning in warnings] == [True] * bool(remedy)


def test_the_power_of_a_store_needs_no_scale(tmp_path):
    (path := tmp_path / "s.csv").write_text("rating [MW]\n8\n")
    battery = {"capacity": 9, "power": {"file": str(path), "column": 1}}
    notes = dadp.build(period_hours=0.5, esp=[{"name": "b", "battery": battery}]).notes
    assert [note for note in notes if note.startswith("warning")] == []


def test_a_table_of_our_own_form_is_warned_of_too(tmp_path):
    (path := tmp_path / "t.csv").write_text("name,role,n,max [MW]\na,esp,5,8\n")
    scenario = dadp.load(path, period_hours=0.5)
    assert scenario.participants[0].curves["power"].max == 8
    assert any("Multiply it by 0.5" in note for note in scenario.notes)
    assert not any("Multiply" in note for note in dadp.load(path).notes)


@pytest.mark.parametrize(
    ("heading", "hours", "remedy"),
    [
        ("load [kW]", 0.25, "read as kWh in 0.25 h. Set scale = 0.25 "),
        ("load [MW]", 1, "scale = 1000 "),
        ("load [Wh]", 1, "scale = 0.001 "),
        ("load [kW]", 1, None),
        ("load [kWh]", 0.25, None),
    ],
)
def test_advice_in_a_market_of_kwh(tmp_path, heading, hours, remedy):
    (tmp_path / "s.csv").write_text(f"{heading}\n8\n")
    reader = SeriesReader(tmp_path, hours, 1, unit="kWh")
    assert reader.read(Fields({"file": "s.csv", "column": 1}, "s")) == (8,)
    warnings = [note for note in reader.notes if note.startswith("warning")]
    assert [remedy in warning for warning in warnings] == [True] * bool(remedy)


@pytest.mark.parametrize(
    ("heading", "currency", "warns"),
    [("NOK/MWh", "EUR", 1), ("€/MWh", "HUF", 1), ("$/MWh", "AUD", 0), ("EUR/MWh", None, 0)],
)
def test_a_price_in_another_currency(tmp_path, heading, currency, warns):
    (path := tmp_path / "s.csv").write_text(f"price ({heading})\n8\n", encoding="utf-8")
    seller = {"name": "a", "power": {"n": {"file": str(path), "column": 1}}}
    notes = dadp.build(esp=[seller], **({"currency": currency} if currency else {})).notes
    assert [note.code for note in notes].count("other-currency") == warns


def test_a_price_beyond_the_cap_gets_the_advice_on_its_scale(tmp_path):
    (path := tmp_path / "s.csv").write_text("price (EUR/MWh)\n80\n")
    seller = {"name": "a", "power": {"n": {"file": str(path), "column": 1}}}
    with pytest.raises(dadp.InputError, match=r"price cap.*scale = 0\.001"):
        dadp.build(unit="kWh", esp=[seller])
