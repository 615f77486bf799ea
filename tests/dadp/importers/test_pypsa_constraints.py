"""What ties a PyPSA network's components or snapshots together, against PyPSA itself."""

import numpy as np
import pytest

import dadp

pypsa = pytest.importorskip("pypsa")
from test_pypsa import SEEDS, assert_as_pypsa, refusal, town  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")


def codes(model, **settings):
    return {note.code: note for note in dadp.load(model, **settings).notes}


def committed(seed):
    rng, network = np.random.default_rng(seed), town(8)
    network.snapshot_weightings = network.snapshot_weightings * 2
    network.loads_t.p_set["town"] = rng.uniform(5, 110, 8)
    network.generators["p_nom"] = [15, 200]
    network.add("Bus", "mine")
    network.add("Generator", "mine", bus="mine", p_nom=100, marginal_cost=1)
    for number in range(6):
        ramps = {"up": (0.2, 0.6), "down": (0.2, 0.6), "start_up": (0.6, 1), "shut_down": (0.6, 1)}
        keys = {f"ramp_limit_{k}": rng.uniform(*x) for k, x in ramps.items() if rng.random() < 0.6}
        keys |= {f"{k}_cost": rng.uniform(0, 40) for k in ("start_up", "shut_down", "stand_by")}
        keys |= {"p_nom": 25, "p_min_pu": 0.5, "up_time_before": rng.integers(2)}
        keys |= {"committable": True, "marginal_cost": [2, 15, 25, 35, 45, 900][number]}
        if number == 2:
            network.add("Link", "unit 2", bus0="mine", bus1="town", efficiency=0.9, **keys)
        else:
            network.add("Generator", f"unit {number}", bus="town", **keys)
    network.add("Generator", "base", bus="town", p_nom=2, p_min_pu=0.5, committable=True)
    return network


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_solved_commitment_is_kept_at_pypsas_cost(seed, tmp_path):
    network = committed(seed)
    assert "Generator unit 0" in refusal(network) and "Link unit 2" in refusal(network)
    network.optimize(log_to_console=False, mip_rel_gap=0)
    cost, status = network.objective, network.generators_t.status.copy()
    network.export_to_netcdf(tmp_path / "solved.nc")
    assert "Generator base" in codes(network)["commitment-fixed"]
    back = dadp.run(tmp_path / "solved.nc").to_pypsa(pypsa.Network(tmp_path / "solved.nc"))
    assert back.objective == pytest.approx(cost, rel=1e-7)
    units = network.generators.index[network.generators.committable]
    assert (back.generators_t.p[units] > 0.9).equals(status[units] > 0.5)


def test_a_commitment_that_was_not_solved_for_or_is_a_share_is_refused():
    network = town()
    network.add("Generator", "nuclear", bus="town", p_nom=40, p_min_pu=0.9, committable=True)
    dadp.run(dadp.load(network, ignore="committable")).to_pypsa(network)
    assert "(Generator nuclear)" in refusal(network)
    network.generators_t.status["nuclear"] = [0, 0.5, 1]
    assert "(Generator nuclear)" in refusal(network)
    network.generators_t.status["nuclear"] = 0.0
    for ignore, made in (([], [0, 0, 0]), ("committable", [10, 30, 20])):
        dadp.run(dadp.load(network, ignore=ignore)).to_pypsa(network)
        assert network.generators_t.p["nuclear"].tolist() == pytest.approx(made)


def test_a_ramped_plant_that_was_off_gets_a_note():
    network = town()
    network.generators["up_time_before"] = 0
    network.generators.loc["gas", "ramp_limit_up"] = 0.5
    assert codes(network)["not-modelled"].endswith(": Generator gas")


@pytest.mark.thorough
def test_a_constraint_on_the_model_is_refused_by_name():
    network = town()
    network.generators["ramp_limit_up"] = 0.9
    network.optimize.create_model()
    assert codes(network) == {}
    for name in ("reserve", "Generator-reserve", "GlobalConstraint-reserve"):
        network.model.add_constraints(network.model["Generator-p"].sum() <= 1e6, name=name)
    assert "(reserve, Generator-reserve, GlobalConstraint-reserve)" in refusal(network)
    assert "reserve" in codes(network, ignore="model-constraints")["ignored"]


def capped(seed=0, constant=30.0, **constraint):
    rng, network = np.random.default_rng(seed), town()
    network.snapshot_weightings = network.snapshot_weightings * rng.uniform(0.5, 3, 3)
    network.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
    network.generators["carrier"] = ["coal", "gas"]
    network.generators_t.efficiency["coal"] = rng.uniform(0.3, 0.45, 3)
    network.generators.loc["gas", "efficiency"] = 0.55
    network.add("Generator", "wood", bus="town", p_nom=40, marginal_cost=rng.uniform(80, 200, 3))
    constant *= network.snapshot_weightings.generators.iloc[0]
    network.add("GlobalConstraint", "co2", constant=constant, **({"sense": "<="} | constraint))
    return network


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_limit_on_emissions_gives_pypsas_prices_and_mu(seed):
    network = capped(seed, [30, 12, 100][seed % 3])
    mu = assert_as_pypsa(network).global_constraints.mu["co2"]
    assert (mu < 0) == (seed % 3 < 2)
    assert network.global_constraints.mu["co2"] == pytest.approx(mu, abs=1e-5)
    merged = dadp.run(dadp.load(capped(seed, 12), owners="carrier"))
    assert merged.emissions()["total"] == pytest.approx(merged.emissions()["cap"])


def test_a_global_constraint_that_cannot_be_followed_is_refused_by_name():
    assert "the sense '>=' (GlobalConstraint co2)" in refusal(capped(sense=">="))
    assert "type 'operational_limit' (Global" in refusal(capped(type="operational_limit"))
    assert "several auctions (GlobalConstraint co2)" in refusal(capped(), horizon=1)
    assert "'nox', which no Carrier has" in refusal(capped(carrier_attribute="nox"))
    network = capped()
    network.add("Bus", "gas", carrier="gas")
    network.add("Store", ["field", "cavern"], bus="gas", e_nom=5, e_cyclic=[False, True])
    network.add("Generator", "sink", bus="gas", carrier="gas", p_nom=5, p_min_pu=-1)
    assert "carrier emits (Store field)" in refusal(network)
    assert "for a MWh (Generator sink)" in refusal(network)
    network.add("GlobalConstraint", "again", sense="<=", constant=1)
    assert "(GlobalConstraint co2, GlobalConstraint again)" in refusal(network)
    assert dadp.load(network, ignore="global-constraints").rules.emission_cap is None


def test_the_importers_warnings_reach_python():
    network = town()
    network.add("Generator", "wind", bus="town", p_nom_extendable=True)
    for call in (dadp.run, dadp.load):
        with pytest.warns(UserWarning, match="not solved: Generator wind") as caught:
            call(network)
        assert {each.filename for each in caught if "dadp: " in str(each.message)} == {__file__}


def test_an_infinite_constant_switches_a_global_constraint_off():
    network = capped(constant=np.inf)
    network.add("GlobalConstraint", "least", type="operational_limit", sense=">=", constant=-np.inf)
    assert dadp.load(network).rules.emission_cap is None
    network.add("GlobalConstraint", "binding", sense="<=", constant=7)
    assert dadp.load(network).rules.emission_cap == 7


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("StorageUnit", {"p_nom_extendable": True, "state_of_charge_set": [np.nan, 3, np.nan]}),
        ("Store", {"e_nom_extendable": True, "e_set": 3}),
        ("Generator", {"p_nom_extendable": True, "p_set": 3}),
        ("Generator", {"p_nom_extendable": True, "p_init": 3, "ramp_limit_down": 0.5}),
    ],
)
def test_an_unsolved_capacity_is_blamed_and_not_what_exceeds_it(kind, keys):
    network = town()
    network.add(kind, "new", bus="town", **keys)
    assert "extendable, and the network is unsolved" in refusal(network)


def test_a_buyer_whose_value_falls_below_zero_has_its_true_welfare():
    network = town(1)
    falling = {"marginal_cost": -80, "marginal_cost_quadratic": 2}
    network.add("Generator", "mill", bus="town", sign=-1, p_nom=30, **falling)
    # It takes the 5 MWh that coal has left, which are worth 80·5 − 2·5².
    assert dadp.compare(network)[0]["welfare"] == pytest.approx(350 - 15 * 20)
