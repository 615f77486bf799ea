"""Lists of plants and loads as PyPSA, ASSUME and RTS-GMLC lay them out."""

import pytest
from helpers import ROOT, cli, cli_json, fixed, market, save

import dadp
from dadp.importers.plant_lists.participant_table import read_table
from dadp_io.tables.sheets import Dialect

PYPSA = """name,bus,control,p_nom,p_min_pu,p_max_pu,carrier,marginal_cost,capital_cost,active
breeze,north,PQ,120,0,0.25,onwind,0,900,True
steam,south,PQ,200,0.1,,lignite,28.5,400,True
spare,south,PQ,500,0,1,gas,1,300,False
"""
ASSUME = """name,technology,fuel_type,emission_factor,max_power,min_power,efficiency,additional_cost
Block A,combined cycle,natural gas,0.2,400,0,0.5,3
Park,wind_onshore,renewable,0,90,0,1,0
"""
RTS = """GEN UID,Bus ID,Fuel,MW Inj,PMax MW,PMin MW,QMax MVAR,Ramp Rate MW/Min,\
Fuel Price $/MMBTU,Output_pct_0,Output_pct_1,Output_pct_2,Output_pct_3,\
HR_avg_0,HR_incr_1,HR_incr_2,HR_incr_3,VOM
1_CT,1,NG,10,80,20,9,3,4,0.25,0.5,1,NA,12000,7000,9000,NA,1
2_PV,2,Solar,0,30,0,0,30,0,0,0,0,NA,0,0,0,NA,0
"""


@pytest.fixture
def load(tmp_path):
    def load(text, **settings):
        (tmp_path / "list.csv").write_text(text)
        scenario = dadp.load(tmp_path / "list.csv", **settings)
        load.notes = "\n".join(scenario.notes)
        return {p.name: p.curves["power"] for p in scenario.participants}

    return load


def figures(curves):
    return {name: (curve.linear, curve.min, curve.max) for name, curve in curves.items()}


@pytest.mark.parametrize("limit", ["p_nom", "PMax MW", "max_power", "Capacity (MW)", "capacity_mw"])
@pytest.mark.parametrize("cost", ["marginal_cost", "Marginal cost (EUR/MWh)", "SRMC", "cost"])
def test_usual_names(tmp_path, load, limit, cost):
    load(f"name,role,{limit},{cost},alpha,beta\nmill,esp,40,12,,\nvillage,la,,,60,0.25\n")
    (row,) = dadp.run(tmp_path / "list.csv").markets()
    assert (row["price"], row["volume"]) == pytest.approx((40, 40))


def test_pypsa(load):
    assert figures(load(PYPSA, role="esp")) == {"breeze": (0, 0, 30), "steam": (28.5, 20, 200)}
    assert "not used: capital_cost" in load.notes
    assert "1 inactive" in load.notes
    assert load(PYPSA, role="esp", columns={"min_share": ""})["steam"].min == 0
    assert figures(load("name,bus,p_set\ncity,south,75\n", role="la")) == {"city": (0, 75, 75)}


def test_assume(load):
    curves = load(ASSUME, role="esp", fuel_prices={"Natural gas": 30, "co2": 50})
    assert figures(curves) == {"Block A": (83, 0, 400), "Park": (0, 0, 90)}
    older = ASSUME.replace("additional_cost", "variable_cost")
    assert load(older, role="esp", fuel_prices={"natural gas": 30})["Block A"].linear == 63
    assert "warning: emissions cost nothing" in load.notes


def test_rts_gmlc(load):
    curves = load(RTS, role="esp")
    assert (curves["1_CT"].steps, curves["1_CT"].min) == (((40, 29), (40, 37)), 20)
    assert figures(curves)["2_PV"] == (0, 0, 30)
    assert "not used: MW Inj, QMax MVAR, Ramp Rate MW/Min" in load.notes


def test_any_column_can_be_named(tmp_path):
    (tmp_path / "k.csv").write_text("Kraftwerk;Leistung;Grenzkosten\nNord;1,5;20\nTotal;1,5;\n")
    options = "--column name=Kraftwerk --column max=Leistung --column n=Grenzkosten --column m=2"
    (plant,) = cli_json("check", tmp_path / "k.csv", "--role", "esp", *options.split())[
        "participants"
    ]
    assert plant["power"] == {"n": 20, "m": 2, "min": 0, "max": 1.5}
    assert "Write it like" in cli("check", tmp_path / "k.csv", "--column", "max", status=2).stderr


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (PYPSA, {"role": None}, "pass --role esp"),
        (PYPSA, {"role": "plant"}, "`role` is 'plant'"),
        (PYPSA, {"columns": {"max": "pnomm"}}, "Did you mean `p_nom`"),
        (PYPSA, {"columns": {"mx": "p_nom"}}, "Did you mean `max`"),
        (PYPSA.replace("lignite", "urban heat"), {}, "line 3: `carrier`"),
        (PYPSA.replace("lignite", "haet"), {}, "line 3: `carrier`"),
        (PYPSA.replace("control", "capacity"), {}, "could both be `max`"),
        (PYPSA.replace("28.5", "NaN"), {}, "`marginal_cost` 'NaN' is not a number"),
        (ASSUME, {}, "--fuel-price 'natural gas=PRICE'"),
        ("name,n,Summer rating\nA,5,70\n", {}, "--column 'max=Summer rating'"),
        ("name,max,running_costs\nA,5,70\n", {}, "--column n=running_costs"),
    ],
)
def test_what_is_unclear_is_refused_with_its_remedy(load, text, settings, words):
    with pytest.raises(dadp.InputError, match=words):
        load(text, **{"role": "esp"} | settings)


def test_our_own_headings_win_and_the_rest_is_named(load):
    curves = load("name,role,n,max,capacity,start_cost,min_up_time,owner\nA,esp,5,70,90,8,2,us\n")
    assert figures(curves) == {"A": (5, 0, 70)}
    assert "limits or costs, and are not used: capacity, start_cost, min_up_time" in load.notes


def test_a_scenario_names_a_list_beside_its_loads(tmp_path):
    (tmp_path / "generators.csv").write_text(PYPSA)
    table = market([fixed([12, 40])], [], periods=2, period_hours=0.5, plants="generators.csv")
    rows = dadp.run(save(table, tmp_path / "s.toml")).markets()
    assert [row["price"] for row in rows] == pytest.approx([0, 28.5], abs=1e-6)
    assert dadp.load(tmp_path / "s.toml").participants[-1].curves["power"].max == 100
    (tmp_path / "units.csv").write_text(ASSUME)
    table["plants"] = [{"file": "generators.csv"}, {"file": "units.csv"}]
    with pytest.raises(dadp.InputError, match=r'fuel_prices\."natural gas" = PRICE'):
        dadp.load(save(table, tmp_path / "s.toml"))
    table["plants"][1]["fuel_prices"] = {"natural gas": 30}
    assert len(dadp.load(save(table, tmp_path / "s.toml")).participants) == 5


@pytest.mark.parametrize("row", ["B,7,", "B,7,-", "B,7", "B,7,n/a"])
@pytest.mark.parametrize("limit", ["p_nom", "PMax MW", "Pmax", "Capacity (MW)", "max"])
def test_an_empty_capacity_is_no_unlimited_plant(load, limit, row):
    with pytest.raises(dadp.InputError, match=r"line 3 \(B\): `.*` (is empty|'n/a' is not)"):
        load(f"name,marginal_cost,{limit}\nA,5,70\n{row}\n", role="esp")


def test_how_a_plant_is_unlimited(load):
    assert load("name,marginal_cost,p_nom,p_min_pu\nA,5,inf,0\n", role="esp")["A"].max is None
    assert load("name,role,n,max\nA,esp,5,\n")["A"].max is None
    assert "warning" not in load.notes
    assert load("name,marginal_cost\nA,5\n", role="esp")["A"].max is None
    assert "warning: no column is read as a capacity" in load.notes


@pytest.mark.parametrize(("limit", "warns"), [("p_nom", True), ("Capacity (kW)", False)])
def test_a_list_in_a_market_of_kwh(tmp_path, limit, warns):
    (tmp_path / "list.csv").write_text(f"name,n,{limit}\nA,5,70\n")
    notes = []
    read_table(tmp_path / "list.csv", Dialect(role="esp"), [], notes, unit="kWh")
    assert ["not in kWh" in note for note in notes if "warning" in note] == [True] * warns


def test_the_table_that_opens_the_manual_page(tmp_path):
    text = (ROOT / "docs/inputs.md").read_text().split("```csv\n")[1].split("```")[0]
    (tmp_path / "bids.csv").write_text(text)
    (row,) = dadp.run(tmp_path / "bids.csv").markets()
    assert (row["price"], row["volume"]) == pytest.approx((50, 40))


def test_notes_and_faults_reach_python_with_their_codes(tmp_path):
    (tmp_path / "plants.csv").write_text(
        "name,marginal_cost,active,ramp_limit_up\ncoal,30,1,0.5\noil,90,0,1\n"
    )
    plants = {"file": str(tmp_path / "plants.csv"), "fuel_prices": {"gas": 30}}
    town = {"name": "town", "power": {"min": 5, "max": 5}}
    notes = dadp.build(plants=plants, la=[town]).notes
    assert [(note.code, note.is_warning) for note in notes] == [
        ("file-format", False),
        ("read-as", False),
        ("unused-column", True),
        ("no-capacity", True),
        ("inactive", False),
        ("unused-fuel-price", True),
    ]
    with pytest.raises(dadp.InputError) as raised:
        dadp.build(plants=plants | {"role": "sellers"}, la=[town])
    assert [(fault.code, fault.key) for fault in raised.value.faults] == [("invalid", "role")]
