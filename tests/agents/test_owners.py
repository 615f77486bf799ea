"""Parties with several plants and batteries."""

import csv
import json
import os
import tomllib

import pytest
import tomli_w
from day_oracle import assert_optimal
from days import assert_devices_add_up, build, random_day, with_households, with_lines, with_owners
from helpers import fixed, reference
from test_house import START, House

import dadp
from agents.blind.plan import Plan, lock, unlock
from agents.house.measurements import read_reports
from agents.house.plan_file import read_plan
from agents.inputs.entry import entry_table
from dadp.cli import main
from dadp.report.units import Units
from dadp.serve.house.outlook import Outlook
from dadp.serve.house.sentences import sentences
from dadp.study.myopic import myopic
from protocol.keys import Keys

SEEDS = int(os.environ.get("DADP_SEEDS", 25))
STORE = {"capacity": 6, "power": 3}


def utility(load=(4, 30, 30, 4), rules=None, **keys):
    owner = {
        "name": "utility",
        "generation": [
            {"name": "Block A (coal)", "n": 20, "max": 40, "ramp": 5},
            {"n": 30.251731, "max": 40, "ramp": 8},
            {"n": 90, "max": 50},
        ],
    }
    town = {"name": "town", "power": fixed(list(load))}
    return dadp.build(periods=len(load), esp=[owner | keys], la=[town], **(rules or {}))


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_random_owners_reach_the_optimum_and_their_devices_add_up_to_the_award(seed):
    table = random_day(8000 + seed, agents=3 + seed % 4, periods=1 + seed % 7)
    table = with_owners(with_households(table, seed) if seed % 2 else table, seed)
    table = with_lines(table, seed) if seed % 3 == 0 else table
    scenario = build(table)
    run = dadp.run(scenario)
    assert_optimal(table, run, solver_error=1e-7)
    assert_devices_add_up(table, run)
    for own in scenario.participants:
        written = tomllib.loads(tomli_w.dumps(entry_table(own)))
        rules = {key: x for key, x in table.items() if key not in ("la", "esp", "line")}
        (again,) = build(rules | {own.role: [written]}).participants
        assert (again.plants, again.devices) == (own.plants, own.devices)


def test_the_reference_case():
    run = dadp.run(dadp.load(reference("community", "owners.toml")))
    known = json.loads(reference("community", "owners.json").read_text())["prices"]
    rows = run.statements()
    expected = [known[row["name"]][row["period"] - 1] for row in rows]
    assert [row["price"] for row in rows] == pytest.approx(expected, rel=1e-6)


def outputs(rows, name):
    return [row[f"{name}_net_power"] for row in rows if f"{name}_net_power" in row]


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_each_plant_ramps_from_its_own_output_in_the_last_auction(awards):
    scenario = utility((4, 30, 30), {"awards": awards})
    stepwise = myopic(utility((4, 30, 30), {"horizon": 3}), [range(1, 4)]).readings["utility"]
    for rows in (dadp.run(scenario).readings(), stepwise.values()):
        assert outputs(rows, "Block A (coal)") == pytest.approx([4, 9, 14], abs=1e-5)
        assert outputs(rows, "plant2") == pytest.approx([0, 8, 16], abs=1e-5)
        assert outputs(rows, "plant3") == pytest.approx([0, 13, 0], abs=1e-5)


def test_a_sellers_power_curve_is_its_first_plant():
    scenario = utility([50], power={"n": 10, "max": 7}, generation={"n": 15, "max": 60})
    rows = dadp.run(scenario).readings()
    assert outputs(rows, "plant") + outputs(rows, "plant2") == pytest.approx([7, 43])


def test_a_run_folder_knows_each_device_by_its_name(tmp_path, capsys):
    batteries = [STORE | {"name": "BYD Küche"}, STORE | {"capacity": 2}]
    car = {"name": "van", "capacity": 9, "power": 1}
    scenario = utility(rules={"horizon": 4}, battery=batteries, car=car)
    run = dadp.run(scenario, tmp_path / "run")
    folder = run.folder / "agents" / "utility"
    with (folder / "statement.csv").open(encoding="utf-8") as file:
        first = next(csv.DictReader(file))
    assert [float(first[f"{name}_level"]) for name in ("BYD Küche", "battery2")] == [3, 2]
    plan = read_plan(folder)
    kinds = {name: store.kind for name, store in plan.stores.items()}
    assert kinds == {"BYD Küche": "battery", "battery2": "battery", "van": "car"}
    assert set(plan.periods[0].power) == {"net", "Block A (coal)", "plant2", "plant3", *kinds}

    assert main(["measure", str(folder), "BYD Küche=50%", "battery2=50%", "van=away"]) == 0
    reports = read_reports(folder)
    assert {name: x.value for name, x in reports.levels.items()} == {"BYD Küche": 3, "battery2": 1}
    assert set(reports.away) == {"van"}
    assert main(["check", str(folder / "agent.toml")]) == 0
    assert "Generation 1: name Block A (coal), n 20" in capsys.readouterr().out
    page = dadp.report(run).read_text(encoding="utf-8")
    assert "utility: BYD Küche" in page and "utility: van" in page

    assert not [each for each in dadp.audit(run).findings if each.check == "secret"]
    (run.folder / "etc" / "notes.txt").write_text("30.251731\nn = 90.0, m = 0.0\n")
    found = [each.message for each in dadp.audit(run).findings if each.check == "secret"]
    assert {text.partition(" is in")[0] for text in found} == {
        "utility's generation n",
        "utility's generation curve",
    }


def test_a_house_with_named_devices_plans_alone_and_is_told_so(tmp_path):
    def extend(ash):
        ash["battery"] = [ash["battery"], {"name": "BYD 2", "capacity": 9, "power": 3, "start": 5}]
        ash["generation"] = [ash["generation"], {"name": "east roof", "n": 0, "max": 0.25}]
        ash["car"][0]["name"] = "ID.3"

    house = House(tmp_path, extend, lookahead=0)
    house.at(1.5)
    house.world.crash("ETC")
    rows = house.at(2.5)
    assert {row.source for row in rows.values()} == {"alone"}
    assert (rows[2].power["east roof"], rows[6].away) == (pytest.approx(-0.25), ("ID.3",))
    assert rows[8].level["BYD 2"] == pytest.approx(5, abs=1e-5)
    outlook = Outlook(read_plan(tmp_path), Units("EUR", "kWh", 1), START.timestamp() + 5400)
    assert any(" ID.3 charges to " in sentence for sentence in sentences(outlook))


def test_an_award_gives_back_readings_whose_names_have_spaces():
    keys, readings = Keys.generate(), {1: {"BYD 2_level": 3.0, "east  roof_output": 1.0}}
    box = lock(Plan(bytes(32), {}, readings), keys, b"market", range(1, 2))
    assert unlock(box, keys, b"market", range(1, 2)).readings == readings


def test_each_custom_curve_of_a_list_goes_into_the_agents_folder(tmp_path):
    plants = []
    for price in (10, 30):
        (tmp_path / f"at{price}.py").write_text(f"def cost(s):\n    return {price} * s + s**2\n")
        plants.append({"custom": f"{tmp_path}/at{price}.py:cost", "max": 40})
    run = dadp.run(utility([30], {"allow_code": True}, generation=plants), tmp_path / "run")
    assert run.markets()[0]["price"] == pytest.approx(50, rel=1e-2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"battery": [STORE, {"capacity": 2}]}, "battery 2: `power` is missing"),
        ({"battery": [STORE, STORE | {"end": 6}]}, "battery 2: `end` is 6 MWh"),
        ({"battery": [STORE, 3]}, "a table or a list of tables"),
        ({"generation": [{"n": 1}, {"max": 3}]}, "generation 2: it has no curve"),
        ({"battery": [STORE | {"name": "battery2"}, STORE]}, "two devices are called 'battery2'"),
        ({"battery": STORE | {"name": "Block A (coal)"}}, "two devices are called"),
        ({"battery": STORE | {"name": "car"}}, "reserved"),
        ({"generation": {"n": 1, "name": "power"}}, "reserved"),
        ({"battery": STORE | {"name": "=A1"}}, "Begin it with a letter"),
        ({"battery": STORE | {"name": "a,b"}}, "Begin it with a letter"),
        ({"battery": STORE | {"name": 3}}, "`name`"),
        ({"heat_store": STORE | {"name": "tank"}}, "`heat_store` has a `name`"),
    ],
)
def test_a_fault_names_its_entry(keys, words):
    with pytest.raises(dadp.InputError) as refused:
        utility(**keys)
    assert words in str(refused.value)
