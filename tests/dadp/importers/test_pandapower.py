"""pandapower's grids, against its own power flows."""

import copy
import json
import os
import sys

import numpy as np
import pytest
from helpers import reference, save

import dadp
from dadp import ac_check as checking
from dadp.cli import main
from dadp_io.errors import InputError

pp = pytest.importorskip("pandapower")
pandas = pytest.importorskip("pandas")
from pandapower import networks  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")
BAND = {"min": 0.95, "max": 1.05}
CABLE = "NAYY 4x150 SE"


@pytest.fixture(scope="module")
def built():
    """Two tapped transformers on coupled bars, twin cables, an open ring and a dead spur."""
    net = pp.create_empty_network()
    pp.create_bus(net, 20, index=7)
    pp.create_buses(net, 6, 0.4, index=range(10, 16))
    pp.create_ext_grid(net, 7, vm_pu=1.01)
    for bar, size in ((10, "0.25"), (11, "0.4")):
        pp.create_transformer(net, 7, bar, f"{size} MVA 20/0.4 kV", tap_pos=-1)
    pp.create_switch(net, 10, 11, "b")
    pp.create_line(net, 10, 12, 0.3, CABLE, parallel=2)
    pp.create_line(net, 13, 12, 0.2, CABLE, df=0.5)
    pp.create_line(net, 11, 14, 0.2, CABLE)
    pp.create_switch(net, 14, pp.create_line(net, 13, 14, 0.1, CABLE), "l", closed=False)
    pp.create_line(net, 14, 15, 0.1, CABLE, in_service=False)
    pp.create_load(net, 14, 0.03, name="a secret")
    pp.create_load(net, 15, 0.01)
    pp.create_sgen(net, 13, 0.08)
    return net


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


def refusal(model, **settings):
    with pytest.raises(InputError) as caught:
        dadp.load(model, **settings)
    return str(caught.value)


def by_name(rows, key, figure):
    return {row[key]: row[figure] for row in rows}


@pytest.mark.parametrize("case", ["case5", "case9"])
def test_a_case_clears_at_the_prices_of_the_dc_opf(case):
    net = getattr(networks, case)()
    prices = by_name(dadp.run(net).nodes(), "node", "price")
    pp.rundcopp(net)
    assert [prices[str(bus)] for bus in net.bus.index] == pytest.approx(
        net.res_bus.lam_p.tolist(), abs=1e-5
    )


def test_piecewise_costs_and_a_load_that_bids(net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[-1, 0, 10], [0, 0.02, 30], [0.02, 1, 50]])
    bidder = pp.create_load(net, 12, 0, controllable=True, min_p_mw=0, max_p_mw=0.1)
    pp.create_poly_cost(net, bidder, "load", -40)
    run = dadp.run(net)
    assert run.markets()[0]["price"] == pytest.approx(40)
    assert by_name(run.trades(), "name", "quantity")["load 2"] == pytest.approx(0.08 - 0.03 + 0.02)


def test_flows_on_several_levels_are_those_of_the_dc_power_flow():
    """It has three windings, an impedance, switches, wards and a shunt. A shift closes a loop."""
    net = networks.example_multivoltage()
    net.gen["controllable"] = False
    pp.create_transformer_from_parameters(
        net, *net.trafo.loc[0, ["hv_bus", "lv_bus"]], 300, 380, 110, 0.1, 10, 0, 0, shift_degree=2
    )
    flows = by_name(dadp.run(net).lines(), "name", "flow")
    pp.rundcpp(net)
    for table, column, part in (
        ("line", "p_from_mw", ""),
        ("trafo", "p_hv_mw", ""),
        ("trafo3w", "p_hv_mw", " hv"),
        ("impedance", "p_from_mw", ""),
    ):
        for index, flow in net[f"res_{table}"][column].items():
            assert flows.get(f"{table} {index}{part}", 0) == pytest.approx(flow, abs=1e-5)


def test_taps_switches_and_parallel_branches_give_the_ac_voltages(net, tmp_path):
    scenario = dadp.load(net, voltage=BAND | {"max": 1.1})
    limits = {line.name: line.limit for line in scenario.rules.lines}
    cable = 3**0.5 * 0.4 * 0.27
    wanted = {"line 0": 2 * cable, "line 1": cable / 2, "line 2": cable}
    assert limits.pop("switch 0") is None
    assert limits == pytest.approx(wanted | {"trafo 0 + trafo 1": 0.65}, rel=1e-4)
    assert "warning: no grid connection supplies the buses 15" in scenario.notes
    run = dadp.run(scenario, tmp_path)
    pp.runpp(net, numba=False)
    theirs = {str(bus): voltage for bus, voltage in net.res_bus.vm_pu.dropna().items()}
    assert by_name(run.nodes(), "node", "voltage") == pytest.approx(theirs, abs=2e-3)
    check = checking.ac_check(tmp_path)
    assert {node: own[0] for node, own in check.voltages.items()} == pytest.approx(theirs)
    assert check.loadings["line 1"] == pytest.approx([net.res_line.loading_percent[1]])
    assert "a secret" not in (tmp_path / "etc/grid.json").read_text()
    assert "AC power flow" in dadp.report(run).read_text()


def test_what_a_band_or_the_market_cannot_have_is_refused_by_name(net):
    pp.create_gen(net, 12, 0.01)
    assert "(gen 0)" in refusal(net, voltage=BAND)
    assert dadp.load(net, voltage=BAND, ignore="voltage-control").rules.voltage.root == "7"
    net.switch["closed"] = True
    assert "it has a loop through line 3" in refusal(net, voltage=BAND)
    pp.create_ext_grid(net, 14)
    assert "several grid connections (ext_grid 0, ext_grid 1)" in refusal(net, voltage=BAND)
    pp.create_dcline(net, 12, 13, 0.01, 0, 0, 1, 1)
    assert "(dcline 0). Change the model, or pass --ignore elements" in refusal(net)
    net.load.loc[0, "bus"] = 99
    assert "load 0: `bus` is 99, which is no bus" in refusal(net)


def feeder_day(name, **rules):
    """Every sixth of its quarter hours, each as an hour: no store ties them."""
    path = reference("feeders", f"{name}.json")
    net = pp.from_json(path)
    load, kvar, solar = (
        pandas.read_csv(path.with_name(f"{name}_{part}.csv"), index_col=0)[::6]
        for part in ("load_kw", "load_kvar", "solar_kw")
    )
    las = [
        {"name": key, "node": bus, "power": {"min": load[key], "max": load[key]}}
        for key, bus in zip(load, net.load.bus, strict=True)
    ]
    esps = [
        {"name": key, "node": bus, "power": {"n": 0, "max": solar[key]}}
        for key, bus in zip(solar, net.sgen.bus, strict=True)
    ]
    las.append({"name": "feed-in", "node": 0, "power": {"alpha": 0.08, "max": 1e4}})
    esps.append({"name": "retailer", "node": 0, "power": {"n": 0.3}})
    rules |= {"unit": "kWh", "periods": len(load), "horizon": len(load), "network": str(path)}
    return net, load, kvar, solar, dadp.run(dadp.build(la=las, esp=esps, **rules))


@pytest.mark.parametrize("name", ["kerber", "rural1"])
def test_the_band_holds_in_an_ac_power_flow(name):
    net, load, kvar, solar, run = feeder_day(name, voltage=BAND)
    assert max(row["voltage"] for row in run.nodes()) == pytest.approx(BAND["max"])
    traded = pandas.DataFrame(run.trades()).pivot(index="period", columns="name", values="quantity")
    net.storage["in_service"] = False
    for period, row in (traded / 1000).iterrows():
        net.load["p_mw"], net.sgen["p_mw"] = row[list(load)].values, row[list(solar)].values
        net.load["q_mvar"] = kvar.iloc[period - 1].values / 1000
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.between(BAND["min"] - 0.002, BAND["max"] + 0.002).all()
        assert max(*net.res_line.loading_percent, *net.res_trafo.loading_percent) <= 103


def test_a_scenario_may_add_lines_to_a_grid_and_check_them_under_seal(net, tmp_path):
    pp.to_json(net, tmp_path / "grid.json")
    table = {"unit": "kWh", "network": "grid.json", "voltage": BAND, "awards": "sealed"}
    table["line"] = [{"from": 14, "to": "barn", "resistance": 0.01, "reactance": 0.0}]
    table["la"] = [{"name": "farm", "node": "barn", "power": {"min": 50, "max": 50}}]
    table["esp"] = [{"name": "retailer", "node": 7, "power": {"n": 0.3}}]
    run = dadp.run(save(table, tmp_path / "farm.toml"), tmp_path / "run")
    linear = by_name(run.nodes(), "node", "voltage")
    assert checking.ac_check(run.folder).voltages["14"] == pytest.approx([linear["14"]], abs=1e-3)
    table["la"][0]["node"] = 99
    assert "`node` is 99" in refusal(save(table, tmp_path / "farm.toml"))


def test_profiles_and_two_prices_make_a_village(net, tmp_path, capsys):
    times = pandas.date_range("2016-07-24", periods=72, freq="h")
    timed = {"time": times.strftime("%d.%m.%Y %H:%M")}
    net["profiles"] = {
        "load": pandas.DataFrame(timed | {"H0_pload": times.day / 100, "H0_qload": 1.0}),
        "renewables": pandas.DataFrame(timed | {"PV": 1.0 * (times.hour == 12)}),
    }
    net.load["profile"], net.sgen["profile"] = "H0", "PV"
    pp.create_storage(net, 14, 0, max_e_mwh=0.02, sn_mva=0.03, soc_percent=0)
    pp.to_json(net, tmp_path / "village.json")
    command = ["import", str(tmp_path / "village.json"), "--out", str(tmp_path / "out")]
    command += ["--retail-price", "0.3", "--feed-in-price", "0.08", "--band", "0.9", "1.1"]
    assert main([*command, "--day", "2016-07-26", "--days", "2"]) == 2
    assert "run from 2016-07-24 to 2016-07-26" in capsys.readouterr().err
    assert main([*command, "--day", "2016-07-25", "--days", "2"]) == 0
    scenario = dadp.load(tmp_path / "out/scenario.toml")
    assert (scenario.rules.periods, scenario.rules.horizon, bool(scenario.grid)) == (48, 24, True)
    trades = pandas.DataFrame(dadp.run(scenario).trades()).groupby("name").quantity.sum()
    hourly = 30 * np.array([0.25, 0.26])  # and the battery moves 20 kWh of each noon's 80
    assert trades["retailer"] == pytest.approx((23 * hourly - 20).sum())
    assert trades["feed-in"] == pytest.approx((80 - hourly - 20).sum())
    assert "`feed_in_price` is missing" in refusal(net, retail_price=0.3)

    assert main([*command, "--day", "2016-07-25", "--days", "2", "--as-tariff", "--force"]) == 0
    run = dadp.run(tmp_path / "out/scenario.toml")
    sold = pandas.DataFrame(run.retailer()).quantity
    assert sold[sold > 0].sum() == pytest.approx(trades["retailer"])
    assert sold[sold < 0].sum() == pytest.approx(-trades["feed-in"])
    assert not {"retailer", "feed-in"} & {row["name"] for row in run.trades()}


def test_a_tariff_holds_at_the_one_external_grid(net, tmp_path):
    tariff = {"price": 0.3}
    scenario = dadp.load(net, retailer=tariff)
    assert scenario.rules.retailer.node == str(net.ext_grid.bus.iloc[0])
    assert not checking.ac_check(dadp.run(scenario, tmp_path).folder).failed
    assert "Keep one" in refusal(net, retailer=tariff, retail_price=0.3)
    pp.create_ext_grid(net, 14)
    assert "a tariff holds at one node" in refusal(net, retailer=tariff)


@pytest.mark.skipif(
    int(os.environ.get("DADP_SEEDS", 25)) < 50, reason="SimBench loads slowly: set DADP_SEEDS=50"
)
def test_a_simbench_day_has_simbenchs_loads():
    pytest.importorskip("simbench")
    wanted = pandas.read_csv(reference("feeders", "rural1_load_kw.csv"), index_col=0).sum(axis=1)
    prices = {"retail_price": 0.3, "feed_in_price": 0.08}
    scenario = dadp.load("1-LV-rural1--2-sw", day="2016-07-25", **prices)
    houses = [p for p in scenario.participants if p.name.startswith("bus")]
    drawn = sum(np.array(house.curves["power"].max) for house in houses)
    # The reference's day begins at midnight of standard time, and SimBench's stamps an hour before.
    assert drawn[4:] * 4 == pytest.approx(wanted.to_numpy()[:-4], abs=2e-3)
    assert sum(house.battery is not None for house in houses) == 5


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"_module": "this", "_class": "s", "_object": ""}, "it would load this"),
        ({"_module": "builtins", "_class": "eval", "_object": "1"}, "is not allowed"),
        ({"_module": "pandas", "_class": "DataFrame", "_object": "/a.json"}, "would load /a.json"),
    ],
)
def test_a_file_is_only_data(built, tmp_path, entry, words):
    saved = json.loads(pp.to_json(built))
    loads = json.loads(saved["_object"]["load"]["_object"])
    loads["data"][0][0] = entry
    saved["_object"]["load"]["_object"] = json.dumps(loads)
    (tmp_path / "grid.json").write_text(json.dumps(saved))
    assert words in refusal(tmp_path / "grid.json")
    assert "this" not in sys.modules


def test_a_damaged_file_or_a_missing_extra_gets_one_message(built, tmp_path, monkeypatch):
    path, text = tmp_path / "grid.json", pp.to_json(built)
    path.write_text(text[:5000])
    assert "this is not JSON" in refusal(path)
    path.write_text('{"format": 1, "auctions": []}')
    assert "no scenario, and no pandapower grid" in refusal(path)
    path.write_text(text)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    assert 'pip install ".[pandapower]"' in refusal(path)


@pytest.mark.parametrize(
    ("table", "column", "cell", "cause"),
    [
        ("load", "p_mw", "n/a", "load 0: `p_mw` is 'n/a', which is no number"),
        ("load", "scaling", np.inf, "load 0: its power is no number"),
        ("pwl_cost", "points", None, "ext_grid 0: the `points` of its `pwl_cost`"),
    ],
)
def test_a_damaged_cell_is_named(built, table, column, cell, cause):
    net = copy.deepcopy(built)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 30]])
    net[table][column] = net[table][column].astype(object)
    net[table].at[0, column] = cell
    with pytest.raises(InputError, match=cause):
        dadp.load(net)


def two_buses():
    """A grid connection at 20 and a plant at 60, on either side of an impedance of 70 MVA."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=500)
    pp.create_impedance(net, 0, 1, 0.01, 0.1, sn_mva=70)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=200)
    pp.create_load(net, 1, 50, controllable=False)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [20, 60])
    return net


def bidder(net):
    return pp.create_load(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=100)


def stepped_shunt(net):
    steps = {"id_characteristic": 0, "step": [1, 2], "p_mw": [3.0, 31.0], "q_mvar": 0.0}
    net["shunt_characteristic_table"] = pandas.DataFrame(steps)
    table = {"step_dependency_table": True, "id_characteristic_table": 0}
    pp.create_shunt(net, 1, 0, 1, step=2, max_step=2, **table)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: pp.create_load(net, 1, 40, controllable=False),
        lambda net: pp.create_poly_cost(net, bidder(net), "load", -50, cp2_eur_per_mw2=-0.25),
        lambda net: pp.create_pwl_cost(net, bidder(net), "load", [[-100, -30, -10], [-30, 0, -70]]),
        lambda net: pp.create_sgen(net, 1, 45, controllable=False, min_p_mw=0, max_p_mw=15),
        stepped_shunt,
    ],
    ids=["impedance", "cp2", "pwl", "clipped", "shunt"],
)
def test_the_dc_opf_is_followed(change):
    change(net := two_buses())
    run = dadp.run(net)
    pp.rundcopp(net)
    assert [row["price"] for row in run.nodes()] == pytest.approx(list(net.res_bus.lam_p), abs=1e-4)
    assert run.lines()[0]["flow"] == pytest.approx(net.res_impedance.p_from_mw[0], abs=1e-4)
    sold = by_name(run.trades(), "name", "quantity").get("gen 0", 0)
    assert sold == pytest.approx(net.res_gen.p_mw[0], abs=1e-4)


def test_what_pandapower_takes_otherwise_gets_a_warning():
    net = two_buses()
    pp.create_poly_cost(net, bidder(net), "load", -50, cp2_eur_per_mw2=0.25)
    pp.create_pwl_cost(net, bidder(net), "load", [[0, 30, -70], [30, 100, -10]])
    pp.create_gen(net, 1, 10, scaling=0.5, controllable=False)
    pp.create_asymmetric_load(net, 1, p_a_mw=1)
    pp.set_user_pf_options(net, consider_line_temperature=True, max_iteration=30)
    said = " ".join(note for note in dadp.load(net).notes if note.is_warning)
    for name in ("load 1 bids", "of load 2", "fixed gen 1", "asymmetric_load 0", "temperature"):
        assert name in said
    assert "max_iteration" not in said
    net.poly_cost.loc[1, "cp2_eur_per_mw2"] = -1
    assert "gen 0: `cp2_eur_per_mw2` is below 0" in refusal(net)


@pytest.mark.thorough
def test_a_shifter_at_a_star_point_shifts_by_its_steps_and_one_that_overloads_is_refused():
    net = two_buses()
    net.bus.loc[1, "vn_kv"] = 20
    kind = "63/25/38 MVA 110/20/10 kV"
    pp.create_transformer3w(net, 0, 1, pp.create_bus(net, 10), kind, tap_pos=1)
    columns = ["tap_changer_type", "tap_step_percent", "tap_step_degree", "tap_at_star_point"]
    net.trafo3w[columns], net.trafo3w["max_loading_percent"] = ["Ideal", 0.0, 2.0, True], 100.0
    flows = by_name(dadp.run(net).lines(), "name", "flow")
    net.trafo3w["tap_at_star_point"] = False
    pp.rundcopp(net)
    assert flows["trafo3w 0 hv"] == pytest.approx(net.res_trafo3w.p_hv_mw[0], abs=1e-4)
    net.trafo3w["tap_pos"], net.trafo3w["shift_mv_degree"] = 0, 150
    assert "the phase shift of trafo3w 0 mv drives more round a loop" in refusal(net)
    # A smaller shift can be eased, but only if bus 0 takes power back.
    net.trafo3w["shift_mv_degree"] = -10
    assert "drives more round a loop" in refusal(net)
    net.ext_grid["min_p_mw"] = -500.0
    assert dadp.run(net).markets()[0]["status"] == "cleared"


WIDE = {"min": 0.85, "max": 1.15}


def ac_voltages(net):
    pp.runpp(net, numba=False)
    return {str(bus): voltage for bus, voltage in net.res_bus.vm_pu.dropna().items()}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["case33bw", "create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein"]
)
def test_published_feeders_have_the_voltages_of_the_ac_flow(name):
    net = getattr(networks, name)()
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 200.0
    voltages = by_name(dadp.run(dadp.load(net, voltage=WIDE)).nodes(), "node", "voltage")
    assert voltages == pytest.approx(ac_voltages(net), abs=0.005)


@pytest.mark.thorough
@pytest.mark.parametrize("band", [{"voltage": WIDE}, {}], ids=["band", "none"])
def test_reactive_power_of_every_kind_reaches_the_model_and_the_ac_check(net, tmp_path, band):
    net.load["q_mvar"], net.sgen["q_mvar"] = 0.03, -0.02
    pp.create_motor(net, 12, 0.02, 0.7)
    pp.create_shunt(net, 14, -0.02)
    net.line["c_nf_per_km"] = 2e6  # so that it shows on short cables, also on the open one
    pp.create_ext_grid(net, far := pp.create_bus(net, 0.4), vm_pu=1.03)
    pp.create_line(net, far, end := pp.create_bus(net, 0.4), 0.2, CABLE)
    pp.create_load(net, end, 0.02, 0.04)
    pp.to_json(net, tmp_path / "two.json")
    command = ["import", str(tmp_path / "two.json"), "--out", str(tmp_path / "out")]
    assert main(command + ["--band", "0.85", "1.15"] * bool(band)) == 0
    run, theirs = dadp.run(tmp_path / "out/scenario.toml", tmp_path / "run"), ac_voltages(net)
    check = checking.ac_check(run.folder)
    assert {node: own[0] for node, own in check.voltages.items()} == pytest.approx(theirs)
    if band:
        # The model takes charging at 1 pu. At up to 1.08 pu, it is a sixth more.
        assert by_name(run.nodes(), "node", "voltage") == pytest.approx(theirs, abs=2e-3)
    else:
        later = dadp.load(tmp_path / "out/scenario.toml", voltage=WIDE).rules.voltage
        assert dict(later.reactive)[str(end)] == 0.04


def test_a_grids_warnings_reach_the_line_that_runs_a_dict(tmp_path):
    net = pp.create_empty_network()
    root, end, _ = pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, root)
    pp.create_line(net, root, end, 0.1, CABLE)
    pp.create_load(net, 2, 0.01)
    pp.to_json(net, tmp_path / "grid.json")
    keys = {
        "network": str(tmp_path / "grid.json"),
        "esp": [{"name": "plant", "node": 0, "power": {"n": 30}}],
        "la": [{"name": "farm", "node": 1, "power": {"min": 0.01, "max": 0.01}}],
    }
    with pytest.warns(UserWarning, match="dadp: ") as caught:
        dadp.run(keys)
    assert {each.filename for each in caught if "dadp: " in str(each.message)} == {__file__}


@pytest.mark.thorough
def test_a_sealed_village_publishes_no_households_reactive_series(net, tmp_path):
    times = pandas.date_range("2016-07-24", periods=24, freq="h")
    shapes = {"A_pload": 1.0, "A_qload": times.hour / 24, "B_pload": 1.0, "B_qload": 0.5}
    net["profiles"] = {
        "load": pandas.DataFrame({"time": times.strftime("%d.%m.%Y %H:%M")} | shapes)
    }
    net.load[["bus", "q_mvar", "profile"]] = [[14, 0.003, "A"], [12, 0.001, "B"]]
    pp.to_json(net, tmp_path / "village.json")
    command = ["import", str(tmp_path / "village.json"), "--day", "2016-07-24"]
    command += ["--retail-price", "0.3", "--feed-in-price", "0.08", "--band", "0.9", "1.1"]

    def imported(awards):
        assert main([*command, "--awards", awards, "--out", str(tmp_path / awards)]) == 0
        scenario = dadp.load(tmp_path / awards / "scenario.toml")
        assert "reactive-is-public" not in {note.code for note in scenario.notes}
        return dict(scenario.rules.voltage.reactive)

    own = 3 * np.arange(24) / 24
    assert imported("open") == {"14": pytest.approx(tuple(own)), "12": 0.5}
    shared = {"14": 0.75 * (own + 0.5), "12": 0.25 * (own + 0.5)}
    assert imported("sealed") == {bus: pytest.approx(tuple(x)) for bus, x in shared.items()}


def test_a_grid_as_the_network_brings_its_own_reactive_power_only_when_asked(net):
    table = {"network": net, "la": [{"name": "farm", "node": 14, "power": {"alpha": 1, "max": 1}}]}
    assert not dadp.build(**table, voltage=BAND).rules.voltage.grid_reactive
    assert dadp.build(**table, voltage=BAND | {"reactive": {}}).rules.voltage.grid_reactive
    pp.create_shunt(net, 12, q_mvar=-0.01)
    given = dict(dadp.build(**table, voltage=BAND).rules.voltage.grid_reactive)
    charging = 2 * np.pi * 50 * 261e-9 * 0.4**2  # Mvar for each km
    assert given["12"] == pytest.approx(-0.01 - charging * (0.6 + 0.2) / 2, abs=1e-9)
    assert given["13"] == pytest.approx(-charging * (0.2 / 2 + 0.1), abs=1e-9)  # one end is open
