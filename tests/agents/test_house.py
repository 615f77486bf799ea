"""`plan.json` and measurements, in a market whose clock the tests set."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from simulation import World
from street import PRICES, street

import dadp
from agents.account import FileAccount
from agents.devices.programme import net
from agents.devices.store import Duty
from agents.house.measurements import read_reports
from agents.house.plan_file import read_plan
from agents.house.rows import mode_of
from agents.house.sightings import Inbox
from agents.inputs.config import load_agent
from agents.service.plan_writer import PlanWriter
from dadp.cli import main

START, GATE = datetime(2025, 3, 1, tzinfo=UTC), 600
AGENT = """name = "ash"
role = "la"
address = "127.0.0.1:1"
battery = { capacity = 6, power = 3 }
car = { capacity = 40, power = 7 }
building = { resistance = 6, capacitance = 4, t_min = 20, t_max = 23, t_start = 21, outdoor = 2 }
"""


class House:
    """`ash` with a folder, in a live market of hours. Times are in periods: 1.5 is 00:30."""

    def __init__(self, folder, change=lambda ash: None, **rules):
        table = street(**{"start": START.isoformat(), "live": True, "gate_closure": GATE} | rules)
        change(table["la"][0])
        self.folder, self.world = folder, World(table)
        (folder / "agent.toml").write_text(AGENT)
        self.restart()

    def restart(self):
        self.account = self.world.accounts["ash"] = FileAccount("la", self.folder)
        self.world.start("ash")
        self.bidder = self.world.bidders["ash"]
        self.bidder.gauges.inbox = Inbox(self.folder)
        self.writer = PlanWriter(self.folder, self.bidder)

    def at(self, place):
        self.world.run(until=GATE + 3600 * (place - 1))
        self.writer.refresh()
        return {row.period: row for row in read_plan(self.folder).periods}

    def measure(self, place, **levels):
        self.at(place)
        dadp.measure(self.folder, START + timedelta(hours=place - 1), **levels)

    def readings(self, period):
        return next(
            e["readings"][str(period)]
            for e in self.account.history()
            if str(period) in e["readings"]
        )

    def began_with(self, period, store="battery"):
        own = self.readings(period)
        flow = own[f"{store}_net_power"]
        return own[f"{store}_level"] + (0.9 * flow if store == "battery" and flow < 0 else flow)


def sources(rows):
    return "".join(row.source[1] for row in rows.values())  # w: award, d: advice, l: alone


def test_the_plan_has_the_awards_that_are_ahead_and_then_the_look_ahead(tmp_path):
    house = House(tmp_path)
    rows = house.at(2.95)
    assert (min(rows), sources(rows)) == (2, "wwddddd")
    assert read_plan(tmp_path).row_at(START + timedelta(minutes=119)) == rows[2]
    assert [row.price for row in rows.values()] == pytest.approx(
        [*PRICES[1:3], *house.bidder.outlook.prices[:5]], abs=1e-6
    )
    assert rows[3].kwh_price == pytest.approx(PRICES[2] + 0.05)
    assert rows[3].power["net"] == pytest.approx(-sum(net(house.readings(3), "power").values()))
    assert [period for period, row in rows.items() if row.away] == [6, 7]
    assert rows[5].level["car"] == pytest.approx(14, abs=1e-5)
    house.restart()
    assert house.at(2.96) == rows


def test_without_the_etc_there_is_always_a_row_for_now_and_the_coming_hours(tmp_path):
    house = House(tmp_path, lookahead=0)
    assert sources(house.at(1.5)) == "w"
    house.world.crash("ETC")
    before = house.at(1.99)
    assert sources(before) == "wlllllll"
    house.restart()
    for place in (2.001, 2.5, 3.001):
        rows = house.at(place)
        assert (min(rows), max(rows), set(sources(rows))) == (int(place), 8, {"l"})
    assert house.readings(2)["battery_level"] == pytest.approx(before[2].level["battery"])


def test_a_newcomer_has_a_row_for_now_before_and_after_its_first_award(tmp_path):
    house = House(tmp_path, lookahead=0)
    world = house.world
    world.crash("ash")
    world.roster = [each for each in world.roster if each.card.name != "ash"]
    world.crash("ETC")
    world.ledger = type(world.ledger)()
    world.start("ETC")
    world.run(until=GATE + 1800)
    world.admit(world.people["ash"])
    house.restart()
    assert house.at(1.6)[1].source == "alone"
    assert sources(house.at(1.95)) == "lw"
    house.measure(1.96, car="away")
    assert house.at(1.97)[1].power["car"] == 0


def test_a_plan_that_cannot_be_written_stops_no_trade(tmp_path, caplog):
    house = House(tmp_path, periods=2)
    (tmp_path / "plan.json").mkdir()
    for until in (1000, 5000):
        house.world.run(until)
        house.writer.refresh()
    assert house.account.last_award == 2
    assert caplog.text.count("cannot be written") == 1


@pytest.mark.parametrize("algorithm", ["single-loop", "blind"])
def test_a_market_without_a_clock_has_rows_without_times(tmp_path, algorithm):
    building = {"resistance": 2, "capacitance": 3, "t_min": 20, "t_max": 22, "t_start": 20}
    home = {
        "name": "home",
        "building": building | {"outdoor": 10},
        "heat_pump": {"cop": 2, "max": 9},
    }
    others = [{"name": name, "power": {"alpha": 90, "beta": 1}} for name in "ab"]
    plants = [{"name": name, "power": {"m": 1, "n": 10, "max": 99}} for name in "cd"]
    market = dadp.build(
        periods=2, period_hours=0.5, algorithm=algorithm, la=[home, *others], esp=plants
    )
    dadp.run(market, out=tmp_path / "run", in_process=True)
    plan = read_plan(tmp_path / "run" / "agents" / "home")
    (row,) = plan.periods
    assert (plan.unit, row.period, row.start, row.source) == ("MWh", 2, None, "award")
    assert [row.power["net"], row.power["heat_pump"]] == pytest.approx([2.5, 2.5], abs=1e-3)
    assert row.kwh_price == pytest.approx(row.price / 1000)


@pytest.mark.parametrize(
    ("charged", "imported", "level", "mode"),
    [
        (2, 3, 5, "charge"),
        (2, 0.5, 5, "charge"),  # more than the roof has left
        (2, -3.1, 5, "normal"),  # from the roof
        (2, 0, 5, "normal"),
        (-1, 0, 5, "normal"),  # it covers the load
        (-3, 6, 5, "normal"),  # as far as it can
        (-3, -2, 5, "normal"),  # no mode sells to the grid
        (0, 1, 5, "hold"),  # it is saved for a dearer hour
        (-0.1, 1, 5, "hold"),
        (0, -2, 5, "hold"),  # it is filled in a cheaper one
        (0, 1, 0, "normal"),  # there is nothing to hold
        (0, -2, 10, "normal"),
    ],
)
def test_the_mode_that_comes_nearest_to_the_plan(charged, imported, level, mode):
    assert mode_of(charged, imported, level, Duty(3, 3, 0, 0, 0, 10, 1, 1, 1)) == mode


@pytest.mark.parametrize("is_alone", [False, True])
@pytest.mark.thorough
def test_a_level_from_mid_period_is_carried_through_what_is_planned_and_counts_once(
    tmp_path, is_alone
):
    house = House(tmp_path, horizon=1 if is_alone else 2, lookahead=6)
    if is_alone:
        house.world.at(1000, house.world.crash, "ETC")
    place, last = (2.25, 2) if is_alone else (1.25, 2)
    house.at(place)
    first, period = house.readings(int(place)), int(place)
    planned = house.began_with(period) + 0.25 * (first["battery_level"] - house.began_with(period))
    house.measure(place, battery=planned - 0.5)
    expected = house.readings(last)["battery_level"] - 0.5
    assert house.at(place + 0.01)[last].level["battery"] == pytest.approx(expected)
    house.at(3.1)
    assert house.began_with(3) == pytest.approx(expected, abs=1e-5)
    house.restart()
    house.at(5.1)
    assert house.began_with(5) == pytest.approx(house.readings(4)["battery_level"], abs=1e-5)
    assert sum("taken" in entry for entry in house.account.history()) == 1


@pytest.mark.thorough
def test_a_level_that_is_taken_up_during_an_auction_is_not_lost_with_its_award(tmp_path):
    house = House(tmp_path)

    def measure_once(name, message):
        if name == "ash" and type(message).__name__ == "Bind" and message.period == 2:
            dadp.measure(tmp_path, START + timedelta(hours=1), car=30)
            house.bidder._take_measurements(house.bidder.rules)  # as a repeated `open` does

    house.world.withholds = measure_once
    house.at(3.1)
    charged = -house.readings(2)["car_net_power"]
    assert house.began_with(3, "car") == pytest.approx(30 + charged, abs=1e-5)


@pytest.mark.thorough
def test_a_car_that_has_left_is_not_charged_and_one_that_is_back_early_is(tmp_path):
    def needy(ash):
        ash["car"][0] |= {"end": 10}

    house = House(tmp_path, needy, horizon=2, lookahead=6)
    house.measure(1.0001, car="away")
    rows = house.at(3.1)
    assert [period for period, row in rows.items() if row.away] == [3, 4, 5, 6, 7]
    assert rows[5].level["car"] == pytest.approx(3, abs=1e-2)
    house.measure(6.5, car=1)
    rows = house.at(7.1)
    assert not rows[7].away
    assert house.began_with(7, "car") == pytest.approx(1, abs=1e-5)
    assert rows[7].power["car"] > 1


@pytest.mark.parametrize(
    "case",
    [
        "award",
        *(pytest.param(x, marks=pytest.mark.thorough) for x in ("advice", "restart", "alone")),
    ],
)
def test_after_a_measurement_the_rows_hold_only_what_the_devices_can_do(tmp_path, case):
    def full(ash):
        ash["battery"] |= {"start": 6, "end": 0, "min_level": 0.5}
        ash["generation"]["max"] = 0
        ash["car"][0]["trips"][0] |= {"level": 30}

    horizon = 8 if case == "award" else 1
    house = House(
        tmp_path, full, periods=16 if case == "award" else 8, horizon=horizon, lookahead=8 - horizon
    )
    if case == "alone":
        house.world.at(1000, house.world.crash, "ETC")
    before = house.at(2.2)
    assert sum(row.power["car"] for row in before.values()) > 10
    booked = list(house.account.history())
    if case == "restart":
        house.restart()
    house.measure(2.25, battery=1, car="away")
    rows, level = house.at(2.3), 1.0
    for period, row in rows.items():
        power = row.power["battery"]
        level += (0.75 if period == 2 else 1) * (0.9 * power if power > 0 else power)
        assert row.level["battery"] == pytest.approx(level, abs=1e-5)
        assert level > 0.5 - 1e-5
        assert 2 * row.power["net"] == pytest.approx(sum(row.power.values()), abs=1e-6)
        if period < 8:
            assert (row.power["car"], row.mode["car"], row.away) == (0, "hold", ("car",))
        agreed = before[period].power["net"]
        is_off = row.source == "award" and abs(row.power["net"] - agreed) > 0.01
        assert row.awarded == (pytest.approx(agreed) if is_off else None)
    assert case != "award" or any(row.awarded is not None for row in rows.values())
    assert list(house.account.history()) == booked


def test_a_full_store_takes_no_more_and_the_heat_pump_makes_only_what_is_taken(tmp_path):
    def with_tank(ash):
        ash["heat_store"] = {"capacity": 9, "power": 4, "start": 0}
        ash["car"][0]["trips"] = []

    house = House(tmp_path, with_tank, periods=16, horizon=8, lookahead=0)
    (tmp_path / "agent.toml").write_text(AGENT + "heat_store = { capacity = 9 }")
    before, stored = house.at(1.5), -house.readings(2)["heat_store_net_heat"]
    assert min(before[2].power["battery"], stored) > 0.1
    house.measure(2, battery=6, heat_store=9)
    row = house.at(2.01)[2]
    assert (row.power["battery"], row.level["heat_store"]) == pytest.approx((0, 9), abs=1e-6)
    assert row.power["heat_pump"] == pytest.approx(before[2].power["heat_pump"] - stored / 3)


def test_the_plan_says_what_will_fall_short_and_that_a_car_is_back(tmp_path):
    house = House(tmp_path, periods=16, horizon=8, lookahead=0)
    assert not any(row.short for row in house.at(1.5).values())
    house.measure(5, car=4, indoor_temp=15)
    row = house.at(5.1)[5]
    missing = {"car": 14 - row.level["car"], "indoor_temp": 20 - row.level["indoor_temp"]}
    assert row.short == pytest.approx(missing)
    house.measure(6.5, car=2)
    assert not any(row.away for row in house.at(6.6).values())


def test_measuring_says_what_is_old_or_not_used_or_no_agents_folder(tmp_path, capsys):
    (tmp_path / "market.toml").touch()
    assert main(["measure", str(tmp_path), "car=1"]) == 2
    assert "an ETC's folder" in capsys.readouterr().err
    (tmp_path / "agent.toml").write_text(AGENT)
    for day, note, is_used in (("02", "days ago", True), ("01", "not used", False)):
        assert main(["measure", str(tmp_path), "car=1", "--at", f"2020-01-{day}"]) == 0
        said = "".join(capsys.readouterr())
        assert (note in said, "takes it up" in said) == (True, is_used)


def test_a_cold_house_heats_back_up_within_one_award(tmp_path):
    house = House(tmp_path, horizon=8, lookahead=0)
    dadp.measure(tmp_path, START, indoor_temp=16)
    rows = house.at(1.1)
    assert [rows[period].power["heat_pump"] for period in (1, 2)] == pytest.approx([3, 3], abs=1e-4)
    assert rows[8].level["indoor_temp"] > 20 - 1e-4


@pytest.mark.parametrize("is_alone", [False, True])
@pytest.mark.parametrize(
    "levels",
    [{"car": 0, "battery": 0, "indoor_temp": 2}, {"car": 40, "battery": 6, "indoor_temp": 35}],
)
@pytest.mark.thorough
def test_no_level_makes_the_plan_infeasible(tmp_path, levels, is_alone):
    def banded(ash):
        ash["car"][0] |= {"min_level": 2, "max_level": 32}
        ash["battery"] |= {"min_level": 2, "max_level": 5}

    house = House(tmp_path, banded)
    house.measure(4.5, **levels)
    if is_alone:
        house.world.crash("ETC")
    rows = house.at(6.1)
    assert rows[6].source == ("alone" if is_alone else "award")
    # An empty car gets all that the connection has left, and a full one nothing.
    assert (house.readings(5)["car_net_power"] < -1) == (levels["car"] == 0)


@pytest.mark.parametrize(
    "word",
    [
        "battery=54",
        "battery=nan",
        "battery=1e999",
        "battery=away",
        "indoor_temp=68",
        "car2=1",
        "car",
    ],
)
def test_a_wild_level_is_refused_with_all_that_came_with_it(tmp_path, word, capsys):
    (tmp_path / "agent.toml").write_text(AGENT)
    assert (
        main(["measure", str(tmp_path), "car=1" if "temp" in word else "indoor_temp=20", word]) == 2
    )
    assert word.partition("=")[0] in capsys.readouterr().err
    assert not (tmp_path / "measured.json").exists()


def test_a_wild_share_is_refused_as_a_share(tmp_path):
    (tmp_path / "agent.toml").write_text(AGENT)
    with pytest.raises(dadp.InputError, match="battery is 200%, far outside 0% to 100%"):
        dadp.measure(tmp_path, battery="200%")
    with pytest.raises(dadp.InputError, match=r"far outside 0 to 6.*add % to a share"):
        dadp.measure(tmp_path, battery=54)


def test_reports_at_once_are_all_kept_and_one_just_outside_is_clamped(tmp_path):
    (tmp_path / "agent.toml").write_text(AGENT)
    levels = [{"battery": "101%"}, {"car": "50%"}, {"indoor_temp": 20.5}]
    with ThreadPoolExecutor() as pool:
        notes = list(pool.map(lambda each: dadp.measure(tmp_path, **each), levels))
    assert "clamped" in notes[0][0]
    assert "later" in dadp.measure(tmp_path, START, car=1)[0]
    kept = {name: each.value for name, each in read_reports(tmp_path).levels.items()}
    assert kept == {"battery": 6, "car": 20, "indoor_temp": 20.5}
    assert json.loads((tmp_path / "measured.json").read_text())["format"] == 1


@pytest.mark.parametrize(("level", "taken"), [(6.02, 6), (-0.01, 0), (60, None), ('"x"', None)])
def test_a_level_in_the_agents_file_never_stops_it(tmp_path, level, taken):
    path = tmp_path / "agent.toml"
    path.write_text(f"{AGENT}[measured]\nperiod = 1\nbattery_level = {level}\n")
    config = load_agent(path)
    if taken is None:
        assert [note.code for note in config.notes] == ["refused-measurement"]
        assert config.participant.measured is None
    else:
        assert config.participant.measured.readings == {"battery_level": taken}
