"""PyPSA's networks, against PyPSA itself."""

import json
import os
import shutil
import sys

import numpy as np
import pytest
from helpers import reference

import dadp
from agents.inputs.entry import entry_table
from dadp.bench.pypsa_networks import networks
from dadp.cli import main
from dadp.importers.from_pypsa import attributes
from dadp_io.errors import InputError

pypsa = pytest.importorskip("pypsa")
from random_networks import random_network, solved  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = max(int(os.environ.get("DADP_SEEDS", 25)) // 25, 1)
SHARED = "ac-dc-meshed grid-trafos heat-gas model-energy pypsa-eur-be storage-hvdc.nc"
HAS_CURVES = hasattr(pypsa.Network().c.generators, "piecewise")


def town(periods=3):
    network = pypsa.Network()
    network.set_snapshots(range(periods))
    network.add("Bus", "town")
    network.add("Load", "town", bus="town", p_set=np.resize([10.0, 30.0, 20.0], periods))
    network.add("Generator", ["coal", "gas"], bus="town", p_nom=[15, 50], marginal_cost=[20, 60])
    return network


def assert_as_pypsa(network):
    theirs = solved(network)
    dadp.load(theirs)  # none of PyPSA's own constraints on its model is refused
    ours = dadp.run(network).to_pypsa(network)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-7)
    prices = theirs.buses_t.marginal_price
    found = ours.buses_t.marginal_price[prices.columns].to_numpy()
    assert found == pytest.approx(prices.to_numpy(), abs=1e-5)
    return theirs


def refusal(model, **settings):
    with pytest.raises(InputError) as caught:
        dadp.load(model, **settings)
    return str(caught.value)


@pytest.mark.parametrize("name", SHARED.split())
@pytest.mark.thorough
def test_published_networks_clear_at_pypsas_prices_and_cost(name):
    path = reference("pypsa", name)
    answer = json.loads(path.with_suffix(".json").read_text())
    network = dadp.run(path).to_pypsa(pypsa.Network(path))
    assert network.objective == pytest.approx(answer["objective"], rel=1e-7)
    for bus, prices in answer["prices"].items():
        assert network.buses_t.marginal_price[bus].tolist() == pytest.approx(prices, abs=1e-5)


@pytest.mark.parametrize("seed", range(2 * SEEDS))
@pytest.mark.thorough
def test_networks_with_nothing_to_spare_after_an_expansion_clear_at_pypsas_cost(seed):
    rng, network = np.random.default_rng(seed), pypsa.Network()
    network.set_snapshots(range(12))
    network.add("Bus", ["roof", "car", "tank"])
    network.add("Load", "trips", bus="car", p_set=rng.uniform(0, 9, 12) * (rng.random(12) < 0.5))
    sun = np.maximum(np.sin(np.arange(12) / 2 - 1), 0)
    grows = {"p_nom_extendable": True, "capital_cost": rng.uniform(5, 50)}
    network.add("Generator", "sun", bus="roof", p_max_pu=sun, marginal_cost=2, **grows)
    network.add("Link", "charger", bus0="roof", bus1="car", efficiency=0.9, **grows)
    network.add("Link", "hose", bus0="car", bus1="tank", p_min_pu=-1, **grows)
    network.add("Store", "tank", bus="tank", e_cyclic=True, e_nom_extendable=True, capital_cost=1)
    expanded = solved(network)
    run = dadp.run(expanded)
    assert run.converged
    assert not any("search" in note for note in run.auctions[0].markets[0].notes)
    made = run.to_pypsa(expanded).generators_t.p["sun"].sum()
    assert made == pytest.approx(network.loads_t.p_set["trips"].sum() / 0.9, rel=1e-6)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.thorough
def test_random_networks_clear_as_in_pypsa(seed):
    network = random_network(seed, islands=2)
    assert_as_pypsa(network)
    # Schedules need not be unique. These have the least cost, so it is enough that they fit.
    hours, dense = network.snapshot_weightings.stores.iloc[0], network.get_switchable_as_dense
    units, stores = network.storage_units_t, network.stores_t
    gained = units.p_store * dense("StorageUnit", "efficiency_store") - units.spill
    gained += dense("StorageUnit", "inflow")
    gained -= units.p_dispatch / dense("StorageUnit", "efficiency_dispatch")
    for kind, level, gain in (
        ("StorageUnit", units.state_of_charge, gained),
        ("Store", stores.e, -stores.p),
    ):
        kept = level.shift() * (1 - dense(kind, "standing_loss")) ** hours
        assert abs(kept + gain * hours - level)[1:].to_numpy().max() < 1e-5
    limits = dense("Line", "s_max_pu") * network.lines.s_nom
    assert (abs(network.lines_t.p0) - limits).to_numpy().max() == pytest.approx(0, abs=1e-5)
    balance = network.statistics.energy_balance(groupby="bus", groupby_time=False, round=9)
    assert abs(balance.groupby("bus").sum()).to_numpy().max() < 1e-4


def test_limits_that_are_infinite_or_huge():
    network = town()
    network.add("Bus", ["gas", "air", "abroad"])
    network.loads_t.p_set += 20  # so that the turbine always runs, and gas has only one price
    add, inf = network.add, np.inf
    add("Generator", "shed", bus="town", sign=1e-3, p_nom=1e9, marginal_cost=100)
    add("Store", "field", bus="gas", e_nom=1e8, e_initial=1e8, marginal_cost=11)
    add("Store", "air", bus="air", e_nom=inf, e_min_pu=-1, marginal_cost=-40)
    ports = {"bus0": "gas", "bus1": "town", "bus2": "air", "efficiency": 0.5, "efficiency2": 0.2}
    add("Link", "turbine", **ports, p_nom=inf)
    add("Generator", "trade", bus="abroad", p_nom=inf, p_min_pu=-1, marginal_cost=[5, 70, 30])
    add("Link", "cable", bus0="abroad", bus1="town", p_nom=8, p_min_pu=-1, efficiency=0.9)
    assert_as_pypsa(network)


def test_quadratic_costs_of_a_link_and_of_a_plant_that_also_draws():
    network = town()
    network.add("Bus", "hill")
    curved = {"p_nom": 40, "p_min_pu": -1, "marginal_cost": 3, "marginal_cost_quadratic": 0.5}
    network.add("Generator", "both ways", bus="hill", **curved)
    network.add("Link", "cable", bus0="hill", bus1="town", efficiency=0.9, **curved)
    network.add("Load", "ETC", bus="hill", p_set=[-30.0, 5.0, 0.0])
    assert_as_pypsa(network)


def test_buses_without_any_line_keep_their_own_prices():
    network = town()
    network.add("Bus", "isle")
    network.add("Load", "isle", bus="isle", p_set=1)
    network.add("Generator", "diesel", bus="isle", p_nom=5, marginal_cost=25_000)
    prices = dadp.run(network).to_pypsa(network).buses_t.marginal_price
    assert prices.to_dict("list") == {"town": [20, 60, 60], "isle": [25_000] * 3}
    assert "closed-line" not in [getattr(note, "code", "") for note in dadp.load(network).notes]


@pytest.mark.skipif(not HAS_CURVES, reason="PyPSA has piecewise curves from 1.3")
def test_a_piecewise_cost_becomes_steps():
    network = town()
    network.add("Generator", "oil", bus="town", p_nom=20, marginal_cost={0: 0, 0.4: 25, 1: 45})
    assert_as_pypsa(network)


@pytest.mark.skipif(HAS_CURVES, reason="this PyPSA reads them")
def test_piecewise_curves_that_the_installed_pypsa_cannot_read_are_refused(tmp_path):
    town().export_to_csv_folder(tmp_path)
    (tmp_path / "generators-marginal_cost-pw.csv").write_text("name,gas\n")
    assert "piecewise curves (generators-marginal_cost-pw.csv)" in refusal(tmp_path)


def test_every_attribute_of_the_installed_pypsa_is_listed():
    network = pypsa.Network()
    unlisted = [
        (kind, name)
        for kind in network.all_components
        for name, status in network.c[kind].defaults.status.items()
        if status.startswith("Input") and not attributes.is_listed(kind, name)
    ]
    assert unlisted == []


def test_an_unknown_attribute_is_refused_unless_it_has_its_default(monkeypatch):
    monkeypatch.setattr(attributes, "NO_EFFECT", attributes.NO_EFFECT - {"weight"})
    network = town()
    network.generators["owner"] = "us"
    network.loads_t.p_set["twon"] = 1.0
    notes = " ".join(dadp.load(network).notes)
    assert "not read: Generator.owner" in notes
    assert "`p_set` has no Load twon" in notes
    network.generators.loc["gas", "weight"] = 2.0
    assert "`weight`, which it does not know (Generator gas)" in refusal(network)


def test_what_cannot_be_expressed_is_refused_by_name_or_ignored_aloud():
    network = town()
    network.add("Bus", "far")
    network.add("Generator", "nuclear", bus="town", p_nom=40, p_min_pu=0.9, committable=True)
    network.add("Generator", "retired", bus="town", committable=True, active=False)
    network.add("Generator", "pump", bus="town", p_nom=5, p_min_pu=-1, e_sum_max=1)
    network.add("Link", "ship", bus0="town", bus1="far", p_nom=1, delay=1)
    network.add("Store", "tank", bus="far", e_nom=1, marginal_cost_quadratic=1)
    network.add("GlobalConstraint", "co2", sense="==", constant=5)
    network.generators["maintainable"] = network.generators.index == "gas"
    network.snapshot_weightings.iloc[0] = 4
    kinds = {
        "committable": "(Generator nuclear)",
        "maintainable": "(Generator gas)",
        "e-sum": "(Generator pump)",
        "delay": "(Link ship)",
        "storage": "(Store tank)",
        "global-constraints": "(GlobalConstraint co2)",
        "weightings": "from 1 to 4",
    }
    faults = refusal(network).splitlines()
    assert len(faults) == len(kinds)
    scenario = dadp.load(network, ignore=[*kinds])
    for kind, named in kinds.items():
        assert any(named in fault and f"--ignore {kind}:" in fault for fault in faults)
        assert any(named in note and "warning: ignoring" in note for note in scenario.notes)
    assert (scenario.rules.period_hours, dadp.run(scenario).markets()[0]["price"]) == (2, 0)
    assert "Did you mean `committable`?" in refusal(network, ignore="commitable")


def test_investment_periods_and_scenarios_are_refused():
    network = town()
    network.investment_periods = [2030, 2040]
    assert "investment periods (2030, 2040)" in refusal(network)
    assert dadp.load(network, ignore="investment-periods").rules.periods == 6
    network = town()
    network.set_scenarios({"dry": 0.5, "wet": 0.5})
    assert "scenarios (dry, wet)" in refusal(network)


def test_extendable_capacities_are_the_given_ones_until_it_is_solved():
    network = town()
    network.add("Generator", "wind", bus="town", p_nom=2, p_nom_extendable=True)
    for size, words in ((2, "given ones"), (12, "optimised ones")):
        scenario = dadp.load(network)
        assert (
            next(p for p in scenario.participants if p.name == "wind").curves["power"].max == size
        )
        assert any(words in note and "Generator wind" in note for note in scenario.notes)
        network.generators.loc["wind", "p_nom_opt"] = 12.0


def test_a_long_network_is_cleared_a_day_at_a_time():
    network = town(210)
    network.snapshot_weightings = network.snapshot_weightings * 2
    network.add("Store", "tank", bus="town", e_nom=8, e_initial=3, e_cyclic=True)
    scenario = dadp.load(network)
    assert scenario.rules.horizon == 12
    assert any("whole cycle" in note and "Store tank" in note for note in scenario.notes)
    levels = dadp.run(scenario).to_pypsa(network).stores_t.e["tank"]
    assert levels[11::12].tolist() == pytest.approx([3] * 17)


def test_loading_leaves_the_network_as_it_was_and_results_fit_only_that_one():
    network = random_network(1)
    before = network.copy()
    run = dadp.run(network)
    assert network.equals(before)
    with pytest.raises(InputError, match="6 periods, and the network 3 snapshots"):
        run.to_pypsa(town())
    with pytest.raises(InputError, match="Only one of the run and the network has"):
        run.to_pypsa(town(6))
    assert not network.is_solved


def test_an_imported_scenario_reads_back_the_same(tmp_path, capsys):
    network = town(8)
    names = ['../"wind"; (MW)', "=1+1", "Ωμέγα", "Ωμέγα "]
    network.add("Bus", ["end", "dead end"])
    network.add("Line", "a\\b", bus0="town", bus1="end", x=1, s_nom=9, s_max_pu=np.arange(8) / 8)
    network.add("Line", "c", bus0="end", bus1="dead end", x=1, s_nom=9)
    for number, name in enumerate(names):
        costs = np.arange(8.0) * number - 999 * (number == 1)
        network.add("Generator", name, bus="end", p_nom=4, marginal_cost=costs)
    network.export_to_netcdf(tmp_path / "model.nc")
    command = ["import", str(tmp_path / "model.nc"), "--out", str(tmp_path / "out")]
    assert main(command) == 0
    direct, written = dadp.load(tmp_path / "model.nc"), dadp.load(tmp_path / "out/scenario.toml")
    assert (written.rules, written.nodes) == (direct.rules, direct.nodes)
    assert list(map(entry_table, written.participants)) == list(
        map(entry_table, direct.participants)
    )
    assert main(command) == 2
    assert "pass --overwrite" in capsys.readouterr().err


def test_a_damaged_file_or_a_missing_extra_gets_one_message(tmp_path, monkeypatch):
    assert "no PyPSA network, as it has no buses.csv" in refusal(tmp_path)
    town().export_to_netcdf(path := tmp_path / "model.nc")
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:900])
    assert "PyPSA cannot read this network" in refusal(tmp_path / "cut.nc")
    (tmp_path / "text.nc").write_text("name,bus\n")
    assert "no netCDF file" in refusal(tmp_path / "text.nc")
    network = town()
    network.generators.loc["gas", "bus"] = "twon"
    assert "Generator gas: `bus` is 'twon', which is no bus" in refusal(network)
    network.loads_t.p_set.iloc[1] = np.nan
    assert "Load town: `p_set` has no value in snapshot 2" in refusal(network)
    monkeypatch.setitem(sys.modules, "pypsa", None)
    assert 'pip install ".[pypsa]"' in refusal(path)


def test_reading_a_file_asks_no_server(tmp_path, monkeypatch):
    town().export_to_csv_folder(tmp_path)
    allowed, option = [], "general.allow_network_requests"
    monkeypatch.setattr(
        "pypsa.network.io._check_for_update", lambda *_: allowed.append(pypsa.get_option(option))
    )
    with pypsa.option_context(option, True):
        dadp.load(tmp_path)
    assert allowed == [False]


def test_the_benchmark_compares_costs(tmp_path):
    shutil.copytree(reference("pypsa", "heat-gas"), tmp_path / "heat-gas")
    (row,) = networks(tmp_path, quick=True)
    assert row["cost difference"] < 1e-7
