"""Lines with limits: nodal prices, flows and the rent."""

import os

import pytest
import tomli_w
from day_oracle import assert_optimal
from days import build, random_day, with_lines
from helpers import cli, cli_json, fixed, read_csv, reference

import dadp
from dadp.study.planner import Planner
from etc_server.service.config import load_market
from etc_server.service.roster import load_admissions
from protocol.settings.lines import line_table

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))
THROUGH_SOCKETS = 3


@pytest.mark.parametrize("seed", [3031, *range(1000, 1000 + SEEDS)])
@pytest.mark.thorough
def test_random_networks_reach_the_optimum(seed):
    table = with_lines(random_day(seed), seed)
    assert_optimal(table, dadp.run(build(table, awards="sealed" if seed % 5 == 0 else "open")))


@pytest.mark.parametrize("place", range(9))
@pytest.mark.thorough
def test_reference_networks(tmp_path, place):
    known = read_csv(reference("network", "answers.csv"))[place]
    path = reference("network", f"{known['case']}.m")
    scenario = dadp.load(path, network=True)
    if place < THROUGH_SOCKETS:
        result = cli_json("run", path, "--network", "--workers", 2, "--out", tmp_path)
    else:
        result = dadp.run(scenario).to_json()
    (auction,) = result["auctions"]
    (market,) = auction["markets"]
    prices = {
        bus: float(price)
        for bus, price in map(dict.values, read_csv(path.with_suffix(".prices.csv")))
    }
    assert market["nodes"] == pytest.approx(prices, abs=1e-6 * max(prices.values()))
    assert market["budget"] == pytest.approx(float(known["rent"]), rel=1e-6)
    assert sum(line["price"] > 0 for line in market["lines"]) == int(known["binding_lines"])
    curves = {p.name: p.curves["power"].offer(p.role, 1).curve for p in scenario.participants}
    sign = {"esp": 1, "la": -1}
    cost = sum(sign[t["role"]] * curves[t["name"]].total(t["quantity"]) for t in market["trades"])
    assert cost == pytest.approx(float(known["cost"]), rel=1e-7)
    assert auction["rounds"] <= 90


def two_zones(*lines, las=(), **rules):
    return rules | {
        "line": list(lines),
        "la": [{"name": "city", "node": "south", "power": fixed(50)}, *las],
        "esp": [
            {"name": "hydro", "node": "north", "power": {"n": 10}},
            {"name": "gas", "node": "south", "power": {"n": 60}},
        ],
    }


def power(table):
    return dadp.run(dadp.build(**table)).to_json()["auctions"][0]["markets"][0]


LINK = {"from": "north", "to": "south", "limit": 40}


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_a_full_line_splits_the_prices_and_earns_the_rent(awards):
    market = power(two_zones(LINK, period_hours=0.5, awards=awards))
    assert market["nodes"] == {"north": 10, "south": 60}
    assert (market["price"], market["volume"], market["budget"]) == (60, 50, 1000)
    assert market["lines"] == [LINK | {"name": "north-south", "flow": 20, "limit": 20, "price": 50}]


def test_parallel_lines_share_by_reactance_and_an_empty_node_has_a_price():
    market = power(
        two_zones(
            LINK | {"reactance": 1, "limit": 30},
            {"from": "north", "to": "hub", "reactance": 1},
            {"from": "hub", "to": "south", "reactance": 2},
        )
    )
    assert [line["flow"] for line in market["lines"]] == [30, 10, 10]
    assert market["nodes"]["hub"] == pytest.approx(10 + 50 / 3)


def test_a_line_without_reactance_joins_its_ends_and_a_loop_of_such_lines_is_free():
    switch = {"from": "north", "to": "hub", "reactance": 0}
    around = {"from": "hub", "to": "south", "reactance": 0.1}
    market = power(two_zones(switch, switch, around, LINK | {"reactance": 0.1, "limit": 20}))
    assert market["nodes"] == {"north": 10, "hub": 10, "south": 60}
    assert [line["flow"] for line in market["lines"]] == [10, 10, 20, 20]


LOSSY = LINK | {"efficiency": 0.8, "cost": 2}


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_losses_and_costs_part_the_prices_and_the_bills_add_up(tmp_path, awards):
    table = two_zones(LOSSY | {"limit": [40, 100]}, periods=2, awards=awards)
    run = dadp.run(dadp.build(**table), out=tmp_path)
    assert [row["price"] for row in run.nodes()] == [10, 60, 10, 15]
    keys = "flow", "loss", "cost", "price", "rent"
    lines = [[row[key] for key in keys] for row in run.lines()]
    assert lines == [[40, 8, 80, 36, 1440], [62.5, 12.5, 125, 0, 0]]
    assert [row["budget"] for row in run.markets()] == [1520, 125]
    for folder in (tmp_path / "agents").iterdir():
        dadp.bill(folder).save(tmp_path / f"bill of {folder.name}.json")
    found = dadp.verify(list(tmp_path.glob("bill of *")), card=tmp_path / "etc")
    assert (found.ok, found.complete, found.total) == (True, True, 1645)


def test_a_lossy_line_runs_backwards_only_if_it_says_so():
    back = LOSSY | {"from": "south", "to": "north"}
    (idle,) = power(two_zones(back))["lines"]
    assert (idle["flow"], idle["price"]) == (0, 0)
    (line,) = power(two_zones(back | {"min_flow": -20}))["lines"]
    assert (line["flow"], line["loss"], line["cost"], line["price"]) == (-16, 4, 40, 36)


def test_a_line_with_further_outputs_is_a_plant_between_nodes():
    outputs = {"south": 1.25, "baths": [0.5]}
    baths = {"name": "baths", "node": "baths", "power": {"alpha": 8, "max": 99}}
    scenario = dadp.build(**two_zones(LINK | {"limit": 20, "outputs": outputs}, las=[baths]))
    assert line_table(scenario.rules.lines[0])["outputs"] == outputs
    run = dadp.run(scenario)
    assert [row["price"] for row in run.nodes()] == [10, 60, 8]
    (line,), (market,) = run.lines(), run.markets()
    assert (line["loss"], line["outputs"], line["price"]) == (-5, 80, 69)
    assert line["rent"] == market["budget"] == 1380
    assert Planner().solve(scenario, [range(1, 2)]).rent == pytest.approx(1380)


@pytest.mark.parametrize("load", [None, 0, 0.01])
def test_a_lossy_line_wastes_power_whose_price_is_negative_and_says_so(load):
    table = two_zones(LINK | {"efficiency": 0.5, "min_flow": -40})
    table["esp"][0]["power"] = {"n": -10, "max": 99}
    table["la"] = [] if load is None else [{"name": "hut", "node": "north", "power": fixed(load)}]
    market = power(table)
    assert (market["nodes"], market["lines"][0]["loss"]) == ({"north": -10, "south": -5}, 30)
    assert market["notes"] == [
        "losing power pays here, so north-south would send it both ways at once"
    ]


def test_losses_are_paid_for_where_both_ends_are_at_the_cap():
    table = two_zones(LINK | {"efficiency": 0.5, "min_flow": 10}, awards="sealed")
    table["la"].append({"name": "mill", "node": "north", "power": fixed(50)})
    table["esp"] = [{"name": "hydro", "node": "north", "power": {"n": 10, "max": 20}}]
    market = power(table)
    assert (set(market["nodes"].values()), market["budget"]) == ({10_000}, -50_000)


def test_a_series_of_limits_becomes_a_list_whose_last_value_holds_without_an_end(tmp_path):
    (tmp_path / "link.csv").write_text("MW\n40\n30\n")
    clock = {"periods": "open", "start": "2027-01-01 00:00", "timezone": "UTC"}
    table = two_zones(LINK | {"limit": {"file": "link.csv", "column": "MW"}}, **clock)
    (tmp_path / "open.toml").write_text(tomli_w.dumps(table))
    cli("init", tmp_path / "open.toml", "--out", tmp_path / "run")
    market = tmp_path / "run/etc/market.toml"
    assert "after period 2 line north-south keeps its last" in cli("check", market).stdout
    (line,) = load_market(market).rules.lines
    assert [line.flow_limits(period)[1] for period in (1, 2, 9)] == [40, 30, 30]
    market.write_text(tomli_w.dumps({"line": table["line"]}))
    with pytest.raises(dadp.InputError, match="the ETC reads no files of series"):
        load_market(market)


def test_a_load_that_no_line_reaches_is_short_at_its_node_alone():
    table = two_zones(LINK, las=[{"name": "farm", "node": "isle", "power": fixed(2)}])
    run = dadp.run(dadp.build(**table))
    (market,) = run.auctions[0].markets
    assert (market.status, market.nodes) == ("shortage", {"north": 10, "south": 60, "isle": 10_000})
    assert "at isle" in market.notes[0]
    rows = {row["name"]: (row["quantity"], row["status"]) for row in run.statements()}
    assert (rows["city"], rows["farm"]) == ((50, "cleared"), (0, "shortage"))


CASE = """function mpc = two
mpc.version = '2'; mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0; 2 1 45 0 5 0];
mpc.gen = [1 0 0 0 0 1 100 1 99 0; 2 0 0 0 0 1 100 1 99 0];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 60 0];
mpc.branch = [1 2 0 0.1 0 20 0 0 0 0 1 -30 30
    1 2 0 0.1 0 0 0 0 2 0 1 -360 360
    1 2 0 0 0 0 0 0 0 0 0 0 0];
mpc.dcline = [2 1 1 0 0 0 0 1 1 -7 3 0 0 0 0 0 0];
"""


def test_a_case_brings_its_taps_shunts_and_dc_lines(tmp_path):
    (path := tmp_path / "two.m").write_text(CASE)
    scenario = dadp.load(path, network=True)
    (market,) = dadp.run(scenario).auctions[0].markets
    assert ([line.flow for line in market.lines], market.volume) == ([20, 10, -7], 50)
    assert "the lines' angle limits are ignored" in scenario.notes
    assert any(note.startswith("5 MW of shunt") for note in dadp.load(path).notes)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[1 2 0 0.1", "[1 7 0 0.1", "branch row 1: bus 7 is not in `bus`"),
        ("0.1 0 0 0 0 2 0", "0 0 0 0 0 2 9", "row 2: it shifts the phase, but its reactance is 0"),
    ],
)
def test_a_fault_in_a_cases_network_gets_one_message(tmp_path, old, new, said):
    (path := tmp_path / "two.m").write_text(CASE.replace(old, new))
    (message,) = cli("run", path, "--network", status=2, cwd=tmp_path).stderr.splitlines()
    assert said in message


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (two_zones(LINK | {"to": "suoth"}), "suoth, an unknown node.*Did you mean `south`"),
        (two_zones(LINK | {"reactance": 0, "phase_shift": 2}), "needs a `reactance`"),
        (two_zones(LINK | {"efficiency": 96}), "`efficiency` is 96. It must be at most 1"),
        (
            two_zones(LINK | {"limit": [1, 2]}, periods=3),
            "has 2 values. Give one for each of the 3",
        ),
        (two_zones(LINK | {"limit": [1, -2]}, periods=2), "is -2 in period 2"),
        (two_zones(LINK | {"limit": [1, "x"]}, periods=2), "in period 2 is 'x'"),
        (two_zones(LINK | {"limit": {"file": "no.csv", "column": "a"}}), "limit: .*no.csv"),
        (two_zones(LINK | {"cost": -1}), "there and back would earn money"),
        (two_zones(LINK | {"limit": -1}), "`limit` is -1"),
        (two_zones(LINK, las=[{"name": "farm", "power": fixed(2)}]), "farm: `node` is missing"),
        (two_zones(LINK, las=[{"name": "a", "node": "North", "power": fixed(2)}]), "mean `north`"),
        (two_zones(LINK, algorithm="nested"), "cannot have lines"),
    ],
)
def test_a_fault_in_the_lines_gets_one_message(table, said):
    with pytest.raises(dadp.InputError, match=said) as caught:
        dadp.build(**table)
    assert len(caught.value.faults) == 1


@pytest.mark.thorough
def test_an_operator_names_a_case_in_the_markets_file_and_admits_agents_at_its_buses(tmp_path):
    cli("keygen", etc := tmp_path / "etc", "--role", "etc")
    cli("keygen", town := tmp_path / "town", "--role", "la")
    (etc / "two.m").write_text(CASE)
    (etc / "market.toml").write_text('network = "two.m"\n')
    assert "Pass --node with one of: 1, 2" in cli("admit", etc, town, status=2).stderr
    assert "which no line reaches" in cli("admit", etc, town, "--node", 3, status=2).stderr
    cli("admit", etc, town, "--node", 2)
    cli("admit", etc, town, "--max-quantity", 7)
    (admission,) = load_admissions(etc / "roster.json")
    assert (admission.node, admission.max_quantity) == ("2", 7)
    (etc / "market.toml").write_text('network = "two.m"\nunit = "kWh"\n')
    assert "up to 7 kWh" in cli("check", etc / "roster.json").stdout
    (etc / "zones.toml").write_text('[[line]]\nfrom = "1"\nto = "22"\n')
    assert "Did you mean `2`?" in cli("check", etc / "zones.toml", status=2).stderr
    cli("keygen", tmp_path / "mill", "--role", "la")
    cli("admit", etc, tmp_path / "mill", "--node", 2)
    assert "its group has 1 left" in cli("revoke", etc, "mill").stderr
    assert "an agent's folder" in cli("status", town, status=2).stderr
