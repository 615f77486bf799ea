"""Cars, connections and every key of a store: by hand, on random days, and on known cases."""

import json
import os
import re
import tomllib

import pytest
import tomli_w
from day_oracle import assert_optimal
from days import assert_devices_add_up, build, random_day, with_households
from helpers import ROOT, cli, fixed, reference, save
from test_devices import HOUSE, column, day

import dadp
from agents.devices.curve import CURVE_KEYS
from agents.devices.trips import Trip
from agents.inputs.entry import entry_table
from agents.participant import DEVICES

SEEDS = int(os.environ.get("DADP_SEEDS", 25))
CAR = {"capacity": 40, "power": 10}
BERLIN = {"timezone": "Europe/Berlin"}


def commuter(trips, prices, **rules):
    return day({"car": CAR | {"trips": trips}}, prices, "la", **rules)


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_random_households_reach_the_optimum_and_devices_add_up_to_the_award(seed):
    table = with_households(random_day(seed, agents=2 + seed % 4, periods=1 + seed % 9), seed)
    scenario = build(table)
    run = dadp.run(scenario)
    assert_optimal(table, run, solver_error=1e-7)
    assert_devices_add_up(table, run)
    written = {
        role: [entry_table(p) for p in scenario.participants if p.role == role]
        for role in ("la", "esp")
    }
    again = build(table | tomllib.loads(tomli_w.dumps(written)))
    assert [p.devices for p in again.participants] == [p.devices for p in scenario.participants]


@pytest.mark.parametrize("name", ["cars", "fees", "valley", "rolling"])
def test_the_reference_cases(name):
    run = dadp.run(dadp.load(reference("local", f"{name}.toml")))
    known = json.loads(reference("local", f"{name}.json").read_text())["prices"]
    rows = [row for row in run.statements() if row["carrier"] == "power"]
    expected = [known[row["name"]][row["period"] - 1] for row in rows]
    assert [row["price"] for row in rows] == pytest.approx(expected, rel=1e-6)
    assert {row["note"] for row in rows} == {""}


def test_a_car_charges_when_it_is_cheap_and_not_while_it_is_away():
    rows = commuter(
        [{"leaves": 4, "returns": 6, "energy": 9, "level": 15}], [30, 10, 20, -5, -5, 9]
    )
    assert column(rows) == [0, 10, 5, 0, 0, 0]
    assert column(rows, "car_level") == [0, 10, 15, 6, 6, 6]


def test_a_second_car_has_its_own_column_and_plugged_scales_its_power():
    cars = [CAR | {"end": 4}, CAR | {"end": 12, "plugged": [False, 0.5, True]}]
    rows = day({"car": cars}, [10, 20, 30], "la")
    assert (column(rows, "car_level"), column(rows, "car2_level")) == ([4, 4, 4], [0, 5, 12])


def test_a_trip_over_an_auctions_edge_is_taken_once_and_its_target_is_seen_before_the_edge():
    trips = [{"leaves": 3, "returns": 6, "energy": 9, "level": 15}]
    rows = commuter(trips, [10, 20, -5, -5, -5, 30], horizon=2)
    assert column(rows, "car_level") == [10, 15, 6, 6, 6, 6]


def test_a_trip_is_taken_even_in_periods_that_its_owner_sits_out():
    trips = [{"leaves": 2, "returns": 3, "energy": 4}]
    entry = {"car": CAR | {"start": 9, "trips": trips}, "periods": [3, 4]}
    for periods, horizon in (([3, 4], 4), ([1, 4], 4), ([3, 4], 2), ([1, 4], 3)):
        rows = day(entry | {"periods": periods}, [10] * 4, "la", horizon=horizon)
        assert rows[-1]["car_level"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("start", "hours", "leaves"),
    [("2026-03-28", 47, [8, 31]), ("2026-10-24", 49, [8, 33]), ("2026-06-06", 48, [8, 32])],
)
def test_trips_keep_to_the_clock_on_days_of_23_and_25_hours(start, hours, leaves):
    trips = [{"leaves": "07:30", "returns": "16:10", "energy": 5, "days": "weekend"}]
    rows = commuter(trips, list(range(-hours, 0)), horizon="day", start=f"{start} 00:00", **BERLIN)
    assert [row["period"] for row in rows if row["car_level"] < 39 and row["period"] > 7] == [
        period for first in leaves for period in range(first, first + 10)
    ]


def test_a_night_shift_belongs_to_the_day_on_which_it_leaves():
    trips = [{"leaves": "18:00", "returns": "06:00", "energy": 5, "days": ["Sun", 2]}]
    entry = {"car": CAR | {"start": 40, "trips": trips}}
    rows = day(entry, [10] * 12, "la", period_hours=6, start="2026-02-02 00:00", **BERLIN)
    assert column(rows, "car_level") == [40] * 7 + [35] * 5


def test_a_car_that_cannot_be_charged_in_time_says_so_and_sells_nothing_that_it_lacks():
    trips = [{"leaves": 2, "returns": 3, "energy": 14, "level": 25}]
    car = CAR | {"trips": trips, "discharge_power": 10, "min_level": [0, 0, 0, 3]}
    rows = day({"car": car}, [10, 10, 90, 20], "la", unit="kWh", price_cap=1000)
    assert column(rows, "car_level") == [10, 0, 0, 3]
    assert (
        "shortage: the car could not be charged in time, and is 15 kWh short of the 25 kWh that "
        "its trip in period 2 needs"
    ) in rows[0]["note"]
    assert [row["note"] for row in rows[1:]] == [
        "shortage: the car runs empty, and lacks 4 kWh",
        "",
        "",
    ]


def test_a_car_that_leaves_at_once_with_too_little_says_so():
    trips = [{"leaves": 1, "returns": 2, "energy": 2, "level": 9}]
    rows = day({"car": CAR | {"start": 5, "trips": trips}}, [10], "la")
    assert "the car leaves 4 MWh short of the 9 MWh" in rows[0]["note"]


def test_a_weak_connection_is_named_and_a_trip_is_not_skipped_to_keep_a_minimum():
    car = CAR | {"min_level": 2, "trips": [{"leaves": 2, "returns": 5, "energy": 8}]}
    rows = day({"car": car, "connection": {"import_limit": 6}}, [10] * 4, "la")
    assert column(rows, "car_level") == [6, 0, 0, 0]
    assert "its connection is at its import limit" in rows[0]["note"]


def test_a_day_long_shortage_below_a_least_level_clears_with_everyone():
    homes = [{"name": "lamp", "power": fixed(3)}, {"name": "own", "car": CAR | {"min_level": 30}}]
    plant = {"name": "plant", "power": {"n": 20, "m": 0.1, "max": 0.3}}
    run = dadp.run(dadp.build(periods=48, horizon=48, la=homes, esp=[plant]))
    assert not run.auctions[0].absent
    assert {row["status"] for row in run.markets()} == {"shortage"}


def test_a_fee_is_planned_with_but_is_no_part_of_the_payment():
    entry = {"power": {"alpha": 50, "beta": 1}, "generation": {"n": 0, "max": [0, 9, 30]}}
    rows = day(
        entry | {"connection": {"fee": 10, "export_limit": 8}}, [30] * 3, "la", period_hours=0.5
    )
    assert column(rows) == [5, 0, -4]
    assert (column(rows, "payment"), column(rows, "fee")) == ([150, 0, -120], [50, 0, 0])


def test_loads_that_pay_a_fee_are_still_cut_at_the_cap():
    homes = [{"name": f"h{fee}", "power": fixed(4), "connection": {"fee": fee}} for fee in (3, 9)]
    run = dadp.run(dadp.build(la=homes, esp=[{"name": "plant", "power": {"n": 1, "max": 6}}]))
    assert [(row["status"], row["price"]) for row in run.markets()] == [("shortage", 10_000)]
    assert [row["quantity"] for row in run.trades()] == pytest.approx([3, 3, 6], rel=1e-3)


def test_a_reservoir_spills_what_it_can_neither_hold_nor_sell():
    dam = {"capacity": 10, "charge_power": 0, "discharge_power": 4, "inflow": [20, 0, 0]}
    rows = day({"battery": dam | {"min_level": [0, 0, 3], "spill_cost": 1}}, [10, 20, 30])
    assert (column(rows), column(rows, "battery_level")) == ([4, 3, 4], [10, 7, 3])


def test_a_store_buys_no_more_than_its_later_max_level_takes_even_at_the_floor():
    dam = {"capacity": 9, "charge_power": 9, "discharge_power": 1, "inflow": 9, "max_level": [9, 2]}
    sun = {"name": "sun", "power": fixed(20)}
    run = dadp.run(dadp.build(periods=2, horizon=2, esp=[sun, {"name": "own", "battery": dam}]))
    assert sum(row["quantity"] for row in run.trades() if row["name"] == "own") == pytest.approx(-2)


def test_a_cyclic_store_chooses_its_start():
    rows = day({"battery": {"capacity": 5, "power": 9, "cyclic": True}}, [50, 10])
    assert (column(rows), column(rows, "battery_level")) == ([5, -5], [0, 5])


def test_equal_limits_pin_a_level_and_one_that_no_power_can_keep_gives_way():
    limits = {"min_level": [0, 3, 0], "max_level": [1, 3, 9]}
    rows = day({"battery": {"capacity": 9, "power": 4, "start": 9, "end": 0} | limits}, [5, 90, 10])
    assert column(rows, "battery_level") == [5, 3, 0]


@pytest.mark.parametrize("forced", [{"start": 8, "max_level": 5, "end": 0}, {"drain": -12}])
def test_what_a_store_must_sell_and_nobody_buys_is_a_surplus(forced):
    rows = day({"battery": {"capacity": 9, "power": 4} | forced}, [10], load=1)
    assert (rows[0]["quantity"], rows[0]["status"]) == (1, "surplus")


def test_a_sellers_pump_buys_power_and_sells_heat():
    run = dadp.run(
        dadp.build(
            la=[{"name": "town", "heat": fixed(9)}],
            esp=[
                {"name": "grid", "power": {"n": 30}, "heat": {"n": 80}},
                {"name": "own", "heat_pump": {"cop": 3, "max": 5}},
            ],
        )
    )
    own = [row for row in run.statements() if row["name"] == "own"]
    assert (column(own), column(own, "price")) == ([-3, 9], [30, 10])


@pytest.mark.parametrize(
    "use", [{"heat": fixed([0, 9.5])}, {"building": HOUSE | {"t_max": 19, "outdoor": [19, 0]}}]
)
def test_a_homes_pump_charges_its_heat_store(use):
    entry = {"heat_pump": {"cop": 2, "max": 9}, "heat_store": {"capacity": 6, "power": 9}}
    assert column(day(entry | use, [10, 50], "la")) == [3, 1.75]


def test_a_store_that_only_charges_at_a_price_of_zero_gets_no_note():
    battery = {"capacity": 4, "power": 10, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    plants = [
        {"name": "sun", "power": {"n": 0, "max": [50, 50, 0]}},
        {"name": "gas", "power": {"m": 0.2, "n": 30}},
        {"name": "own", "battery": battery},
    ]
    scenario = dadp.build(
        periods=3, horizon=3, la=[{"name": "town", "power": fixed(5)}], esp=plants
    )
    assert {row["note"] for _ in range(4) for row in dadp.run(scenario).statements()} == {""}


def trip(leaves, returns, **keys):
    return {"leaves": leaves, "returns": returns, "energy": 5} | keys


@pytest.mark.parametrize(
    ("trips", "said"),
    [
        ([trip(1, 2, energy=41)], "`energy` of trip 1 is 41, above the car's `capacity` of 40"),
        ([trip(1, 2), trip(3, 4, level=50)], "`level` of trip 2 is 50, above"),
        ([trip(3, 5), trip(1, 4)], "trip 1 leaves before trip 2 returns"),
        ([trip("07:00", "17:00"), trip("16:00", "18:00")], "trip 2 leaves before trip 1"),
        ([trip("22:00", "06:00", days="sun"), trip("05:00", "09:00", days="mon")], "overlap"),
        ([trip("07:00", "17:00"), trip(10, 12)], "trip 2 leaves before trip 1"),
        ([trip(3, 3)], "trip 1: `returns` must come after `leaves`"),
        ([trip(3, "08:00")], "both be periods, or both times"),
        ([trip("7.30", "08:00")], 'or a time such as "07:30"'),
        ([trip(1, 2, days="mon")], "belongs to a trip by the time of day"),
        ([trip("07:00", "08:00", days=[0])], "no day of the week"),
        ([{"leaves": 1, "returns": 2}], "`energy` is missing"),
        ("daily", "must be a table or a list of tables"),
    ],
)
def test_a_fault_in_a_trip_gets_one_message(trips, said):
    with pytest.raises(dadp.InputError, match=re.escape(said)) as caught:
        commuter(trips, [1, 2], start="2026-02-02 00:00", **BERLIN)
    assert len(caught.value.faults) == 1


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"car": CAR | {"trips": trip("07:00", "08:00")}}, "the market has no clock"),
        ({"car": CAR | {"max_level": 4, "trips": trip(2, 3)}}, "car's `max_level` of 4"),
        ({"car": [CAR, {"capacity": 9}]}, "car 2: `power` is missing"),
        ({"battery": CAR | {"cyclic": True}}, "needs a market that is one auction"),
        ({"battery": CAR | {"cyclic": 1}}, "Write true or false"),
        ({"battery": CAR | {"cyclic": True, "start": 3}}, "no meaning in a `cyclic` store"),
        ({"battery": CAR | {"min_level": [1, 6], "max_level": 5}}, "of 5 in period 2"),
        ({"heat": fixed(1), "connection": {"fee": 1}}, "of which it trades none"),
        ({"connection": {"fee": 1}}, "it trades nothing"),
        ({"car": CAR, "measured": {"period": 1, "car": 3}}, "The keys are: period, car_level"),
        ({"car": CAR, "measured": {"period": 1, "car_level": 41}}, "at most 40"),
        ({"car": CAR, "measured": {"period": 1}}, "Add `car_level`"),
    ],
)
def test_a_fault_in_a_household_gets_one_message(entry, said):
    with pytest.raises(dadp.InputError, match=re.escape(said)) as caught:
        day(entry, [1, 2], horizon=1)
    assert len(caught.value.faults) == 1


def test_check_explains_every_key_in_the_markets_unit(tmp_path):
    cars = [CAR | {"trips": trip("07:30", "17:00", days="sat-mon")}, CAR]
    home = {"name": "home", "car": cars, "connection": {"fee": 0.1}}
    table = {"unit": "kWh", "currency": "EUR", "start": "2026-02-02 00:00"} | BERLIN
    table |= {"la": [home], "esp": [{"name": "grid", "power": {"n": 0.3}}]}
    said = " ".join(cli("check", save(table, tmp_path / "s.toml")).stdout.split())
    for words in ("capacity 40 kWh", "power 10 kW", "days mon sat sun", "fee 0.1 EUR/kWh", "Car 2"):
        assert words in said


def test_the_manual_has_every_key_as_it_is_declared():
    pages = "".join((ROOT / "docs" / f"{name}.md").read_text() for name in ("scenarios", "devices"))
    specs = [kind.spec for kind in DEVICES.values()] + [Trip]
    rows = set()
    for keys in [*CURVE_KEYS.values(), *(spec.declared() for spec in specs)]:
        for name, key in keys.items():
            plain = isinstance(key.default, float | bool) and str(key.default).lower()
            default = key.otherwise or (plain.removesuffix(".0") if plain else "")
            default = default or ("none" if key.default in (None, ()) else "required")
            rows.add(f"| `{name}` | {key.unit} | {default} | {key.meaning} |".replace("  ", " "))
    tables = re.findall(r"^\| Key \| Unit \| Default \| Meaning \|\n.*\n((?:\|.*\n)+)", pages, re.M)
    assert set("".join(tables).splitlines()) == rows
