"""`--owners`: one agent for the plants that share a column and a node."""

import numpy as np
import pytest
from helpers import fixed

import dadp
from agents.inputs.entry import entry_table
from dadp.cli import main

PLANTS = """name,bus,company,p_nom,marginal_cost,carrier
Block A/1,north,Volt AG,10,20,lignite
Block B,north,Volt AG,10,50,gas
power,south,Volt AG,10,30,gas
Mill,south,,10,0,wind
"""


def test_a_lists_plants_are_merged_by_owner_and_node(tmp_path):
    (path := tmp_path / "plants.csv").write_text(PLANTS)
    listed = {"file": str(path), "owners": "company", "columns": {"node": "bus"}}
    town = {"name": "Mill 2", "node": "south", "power": fixed(33)}
    scenario = dadp.build(plants=listed, la=[town], line=[{"from": "north", "to": "south"}])
    assert {p.name: list(p.plants) for p in scenario.participants if p.role == "esp"} == {
        "Mill": ["plant"],
        "Volt AG at north": ["Block A_1", "Block B"],
        "Volt AG at south": ["power (plant)"],
    }
    run = dadp.run(scenario)
    (north,) = (row for row in run.readings() if row["name"] == "Volt AG at north")
    assert (run.markets()[0]["price"], north["Block B_net_power"]) == pytest.approx((50, 3))
    by_fuel = dadp.load(path, role="esp", owners="carrier")
    assert [p.name for p in by_fuel.participants] == ["lignite", "gas", "wind"]


def test_by_bus_the_loads_of_another_list_are_taken_too(tmp_path, capsys):
    (tmp_path / "plants.csv").write_text(PLANTS)
    (tmp_path / "loads.csv").write_text("name,bus,p_set\nmall,south,20\nflats,south,13\n")
    scenario = tmp_path / "market.toml"
    scenario.write_text('plants = ["plants.csv", { file = "loads.csv", role = "la" }]\n')
    trades = dadp.run(dadp.load(scenario, owners="bus")).trades()
    assert {t["name"]: t["quantity"] for t in trades} == pytest.approx({"north": 13, "south": 13})
    assert main(["check", str(scenario), "--owners", "compnay"]) == 2
    assert "Did you mean `company`?" in capsys.readouterr().err
    with pytest.raises(dadp.InputError, match="only a list of plants or a PyPSA network"):
        dadp.example("city", owners="bus")


def test_an_edited_folder_may_begin_with_the_owners(tmp_path):
    pytest.importorskip("pypsa")
    (tmp_path / "buses.csv").write_text("name\ntown\n")
    (tmp_path / "carriers.csv").write_text("name;co2_emissions\n;0\ngas;0,25\n")
    (tmp_path / "global_constraints.csv").write_text("name;sense;constant\nco2;<=;7,5\n")
    rows = ["owner ;bus;p_nom;carrier;name", "Volt;town;5;;wind", "Volt;town;9;gas;turbine"]
    (tmp_path / "generators.csv").write_text("\n".join(rows))
    scenario = dadp.load(tmp_path, owners="owner")
    (volt,) = scenario.participants
    emissions = {name: plant.emissions for name, plant in volt.plants.items()}
    assert (emissions, scenario.rules.emission_cap) == ({"wind": None, "turbine": 0.25}, 7.5)


@pytest.fixture
def network():
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(range(8))
    add = network.add
    add("Bus", ["east", "west"])
    add("Line", "tie", bus0="east", bus1="west", x=1, s_nom=12)
    add("Load", "flats", bus="west", p_set=[10, 30, 25, 5, 0, 40, 31, 8])
    add("Load", "works", bus="west", p_set=[3, -2, 4, 0, 0, 6, 1, -9])
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1}
    curved = {"p_nom": 40, "marginal_cost_quadratic": 0.3, "owner": "Volt"}
    add("Generator", "coal", bus="east", marginal_cost=20, **curved, **ramps)
    add("Generator", "gas", bus="west", marginal_cost=np.arange(50, 58), **curved)
    add("Generator", "smelter", bus="west", sign=-1, marginal_cost=-70, **curved)
    add("Generator", "sun", bus="west", p_nom=9, p_max_pu=np.arange(8) / 8, owner="")
    lossy = {"efficiency_store": 0.9, "standing_loss": 0.01, "owner": "Volt"}
    add("StorageUnit", "gas", bus="west", p_nom=4, max_hours=2, **lossy)
    add("Store", "tank", bus="east", e_nom=5, e_min_pu=-0.2, standing_loss=0.03)
    return network


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("column", "awards", "agents"),
    [
        ("bus", "sealed", "east, west"),
        ("owner", "open", "Volt at east, Volt at west, flats, sun, tank, works"),
    ],
)
def test_results_go_back_to_each_component(network, column, awards, agents):
    apart, scenario = dadp.load(network), dadp.load(network, owners=column, awards=awards)
    assert sorted(p.name for p in scenario.participants) == agents.split(", ")
    expected = dadp.run(apart).to_pypsa(network.copy())
    dadp.run(scenario).to_pypsa(network)
    assert network.objective == pytest.approx(expected.objective, rel=1e-7)
    compared = {"Bus": "marginal_price", "Generator": "p", "Load": "p", "Store": "e"}
    for kind, name in (*compared.items(), ("StorageUnit", "state_of_charge"), ("StorageUnit", "p")):
        ours, theirs = (each.c[kind].dynamic[name].to_numpy() for each in (network, expected))
        assert ours == pytest.approx(theirs, abs=1e-4)
    welfare = [dadp.compare(each)[0]["welfare"] for each in (apart, scenario)]
    assert welfare == pytest.approx([-expected.objective] * 2)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
def test_an_import_by_owners_reads_back_the_same(network, tmp_path, capsys):
    network.export_to_csv_folder(tmp_path / "model")
    command = ["import", str(tmp_path / "model"), "--out", str(tmp_path / "out"), "--owners"]
    assert main([*command, "onwer"]) == 2
    assert "Did you mean `owner`?" in capsys.readouterr().err
    assert main([*command, "bus"]) == 0
    direct, written = dadp.load(network, owners="bus"), dadp.load(tmp_path / "out/scenario.toml")
    assert list(map(entry_table, written.participants)) == list(
        map(entry_table, direct.participants)
    )
    assert dadp.run(written).to_pypsa(network).loads_t.p["works"][7] == pytest.approx(-9)


def remarks(scenario):
    codes = "owner-spellings", "devices-renamed", "no-owners"
    return {note.code: note.text for note in scenario.notes if note.code in codes}


@pytest.mark.filterwarnings("ignore")
def test_it_says_what_it_renamed_and_which_owners_may_be_one(tmp_path):
    (path := tmp_path / "plants.csv").write_text(PLANTS)
    renamed = "readings and strategies know Block A/1 as Block A_1, power as power (plant)"
    assert remarks(dadp.load(path, role="esp", owners="company")) == {"devices-renamed": renamed}
    path.write_text(PLANTS.replace("south,,", "south,VOLT A.G.,"))
    found = remarks(dadp.load(path, role="esp", owners="company"))
    assert "'Volt AG' and 'VOLT A.G.'" in found["owner-spellings"]
    path.write_text(PLANTS.replace("north", "1-12").replace("south", "11-2"))
    assert "owner-spellings" not in remarks(dadp.load(path, role="esp", owners="bus"))
    path.write_text(PLANTS.replace("Volt AG", ""))
    assert list(remarks(dadp.load(path, role="esp", owners="company"))) == ["no-owners"]


@pytest.mark.filterwarnings("ignore")
def test_a_networks_owners_get_the_same_warnings():
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", "town")
    network.add("Generator", ["a", "b"], bus="town", p_nom=5, company=["Volt", "volt"])
    assert list(remarks(dadp.load(network, owners="company"))) == ["owner-spellings"]
    assert list(remarks(dadp.load(network, owners="carrier"))) == ["no-owners"]
