"""A live market: no period is settled once it has begun, and each agent goes by its own clock."""

from dataclasses import replace

import pytest
from helpers import distinctive, read_csv
from simulation import World
from street import assert_kept_well, house, statuses, street

from agents.account import FileAccount, read_rows
from agents.account.statement import LATE
from agents.devices.measured import Measured
from agents.devices.programme import net
from protocol.bills import read_award
from protocol.blind.messages import AnySchedule, Consent
from protocol.codec import decode
from protocol.messages import Award

HOUR, GATE = 3600, 300
LIVE = {"live": True, "start": "2027-01-04 00:00", "timezone": "UTC", "gate_closure": GATE}
LIVE["bid_timeout"] = 120  # an idle agent says hello four times as often


def begins(period):
    """On the simulation's clock."""
    return GATE + (period - 1) * HOUR


def finish(world):
    results = world.run(until=begins(100))
    assert world.etc.phase == "done"
    for name, account in world.accounts.items():
        booked = [bytes.fromhex(entry["award"]) for entry in account.history() if entry["award"]]
        assert booked == world.ledger.awards_after(name, 0, 1000)
    return results


def skipped(results):
    return [result.period for result in results if result.skipped]


def test_an_outage_is_skipped_and_every_house_goes_by_its_own_clock(caplog):
    world = World(street(**LIVE))
    world.at(begins(2) + 10, world.crash, "ETC", 3 * HOUR)
    world.run(until=begins(3) - 1)
    assert statuses(world.accounts["birch"].rows) == ["cleared"] * 2
    world.run(until=begins(3) + 1)
    assert statuses(world.accounts["birch"].rows) == ["cleared"] * 2 + ["alone"]
    results = finish(world)
    assert skipped(results) == [3, 4, 5]
    assert results[2].to_json()["skipped"] is True
    assert (results[2].markets, results[2].retailer.price) == ([], 0.18)
    assert "skipped" not in results[1].to_json()
    assert "skipped periods 3 to 5" in caplog.text
    for account in world.accounts.values():
        assert statuses(account.rows) == ["cleared"] * 2 + ["alone"] * 3 + ["cleared"] * 3
    assert_kept_well(world.accounts["ash"])


def test_an_agent_that_starts_while_the_etc_is_down_plans_alone():
    world = World(street(**LIVE))
    world.at(begins(1) + 10, world.crash, "ETC")
    world.at(begins(1) + 10, world.crash, "ash", 2 * HOUR)
    world.run(until=begins(3) + 20)
    assert statuses(world.accounts["ash"].rows) == ["cleared", "alone", "alone"]
    world.run(until=begins(20))
    assert statuses(world.accounts["ash"].rows) == ["cleared"] + ["alone"] * 7
    assert_kept_well(world.accounts["ash"])


def test_without_live_an_outage_is_made_up_for_and_nobody_plans_alone():
    world = World(street(**LIVE | {"live": False}))
    world.epoch = world.scenario.rules.start.timestamp() - GATE
    world.at(begins(2) + 10, world.crash, "ETC", 3 * HOUR)
    assert skipped(finish(world)) == []
    assert statuses(world.accounts["ash"].rows) == ["cleared"] * 8


@pytest.mark.thorough
def test_with_a_horizon_of_a_day_it_goes_on_with_the_rest_of_that_day():
    world = World(street(28, horizon="day", lookahead=0, **LIVE))
    world.crash("ETC", begins(3) + 10)
    results = finish(world)
    assert skipped(results) == [1, 2, 3]
    assert [result.first_period for result in results[3:]] == [4] * 21 + [25] * 4
    assert_kept_well(world.accounts["ash"])


def test_an_auction_that_runs_past_the_beginning_is_not_settled(caplog):
    world = World(street(4, **LIVE | {"bid_timeout": HOUR}))

    def slow(name, raw):
        message = decode(raw, ("la", "etc"), 2**20)
        if name == "birch" and isinstance(message, Consent) and message.period == 2:
            world.at(begins(2) + 1, world._to_etc, name, world.links[name], raw)
            return []
        return [raw]

    world.tamper = slow
    assert skipped(finish(world)) == [2]
    assert "the auction was still running" in caplog.text
    assert statuses(world.accounts["cedar"].rows) == ["cleared", "alone", "cleared", "cleared"]


@pytest.mark.parametrize("gate", [GATE, 3 * HOUR])
def test_an_absent_agent_costs_the_others_no_period(gate):
    rules = LIVE | {"gate_closure": gate, "join_timeout": 9 * HOUR, "bid_timeout": 9 * HOUR}
    world = World(street(4, **rules))
    world.crash("ash")
    assert skipped(finish(world)) == []
    assert statuses(world.accounts["birch"].rows) == ["cleared"] * 4


@pytest.mark.parametrize("marked", [True, False])
def test_a_restored_etc_takes_back_its_awards_before_it_skips_the_rest(marked):
    world = World(street(**LIVE))
    world.run(until=begins(1))
    copy = world.copy_ledger(marked)
    world.run(until=begins(3) + 10)
    world.restore(copy, down=2 * HOUR)
    assert skipped(finish(world)) == [4, 5]
    assert statuses(world.accounts["ash"].rows) == ["cleared"] * 3 + ["alone"] * 2 + ["cleared"] * 3


def test_agents_decline_an_etc_whose_clock_is_ahead_and_all_are_told_why(caplog):
    world = World(street(12, **LIVE))
    world.run(until=begins(1) + 10)
    world.skews["ETC"] = 8 * HOUR
    results = world.run(until=begins(2) + 10)
    assert skipped(results) == list(range(2, 10))
    assert "the clocks differ" in results[9].lost
    assert set(results[9].left_out) == set(results[9].absent) == {"ash", "birch", "cedar"}
    assert "ash: it declines an auction, as the clocks differ" in caplog.text
    assert "ash declines the auction, as the clocks differ" in caplog.text
    assert statuses(world.accounts["ash"].rows) == ["cleared", "alone"]
    assert "in the future" not in caplog.text

    world.skews["ETC"] = 0
    world.crash("ETC", 1)
    finish(world)
    assert caplog.text.count("the last settled gate, of period 10,") == 1
    assert statuses(world.accounts["ash"].rows) == ["cleared"] + ["alone"] * 9 + ["cleared"] * 2
    assert_kept_well(world.accounts["ash"])


@pytest.mark.parametrize(("skew", "status"), [(-590, "cleared"), (-650, "alone"), (301, "alone")])
def test_an_agent_with_a_wrong_clock_stays_out_alone(skew, status):
    world = World(street(3, **LIVE))
    world.skews["cedar"] = skew
    results = finish(world)
    assert statuses(world.accounts["cedar"].rows) == [status] * 3
    assert statuses(world.accounts["birch"].rows) == ["cleared"] * 3
    assert ("the clocks differ" in results[1].left_out.get("cedar", "")) == (status == "alone")


def test_an_agent_trades_again_once_its_clock_is_set_back():
    world = World(street(**LIVE))
    world.at(begins(1) + 10, world.skews.update, {"ash": 100 * HOUR})
    world.at(begins(2) + 10, world.skews.clear)
    finish(world)
    assert statuses(world.accounts["ash"].rows) == ["cleared", "alone"] + ["cleared"] * 6
    assert_kept_well(world.accounts["ash"])


def cut_off(world, name, period, until):
    """From the moment that this period's award is sent, the agent hears nothing for a while."""
    cut = []

    def withholds(to, message):
        if to == name and isinstance(message, Award | AnySchedule) and message.period == period:
            cut.append(message)
        return to == name and bool(cut) and world.now < until

    world.withholds = withholds


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_a_late_award_counts_in_the_books_and_the_levels_follow_what_was_done(tmp_path, awards):
    world = World(street(awards=awards, **LIVE))
    world.accounts["ash"] = FileAccount("la", tmp_path)
    world.start("ash")
    cut_off(world, "ash", 2, begins(4) + 10)
    world.run(until=begins(4) + 5)
    lived = read_rows(tmp_path)
    assert statuses(lived) == ["cleared", "alone", "alone", "alone"]
    finish(world)
    rows = read_rows(tmp_path)
    assert statuses(rows) == ["cleared"] * 2 + ["alone"] * 2 + ["cleared"] * 4
    assert statuses(read_csv(tmp_path / "statement.csv")) == statuses(rows)
    for column in ("battery_level", "car_level", "indoor_temp", "heat_pump_input"):
        assert [row[column] for row in rows[:8]] == [row[column] for row in lived]
    assert rows[4:8] == lived[4:]
    assert rows[2]["quantity"] > 0
    assert LATE in rows[2]["note"]
    assert_kept_well(world.accounts["ash"])
    assert FileAccount("la", tmp_path).carried == world.accounts["ash"].carried


def test_the_rest_of_a_late_award_is_planned_anew_so_that_the_car_is_charged():
    table = street(9, horizon=8, lookahead=0, **LIVE)
    # In the market power is free at first. Alone, it is cheapest just before the trip.
    table["retailer"]["price"] = [0.4, 0.4, 0.3, 0.2, 0.2, 0.3, 0.3, 0.3, 0.3]
    table["esp"] = [{"name": "wind", "power": {"n": 0, "max": [30, 30, 0, 0, 0, 0, 0, 0, 0]}}]
    world = World(table)
    cut_off(world, "ash", 8, begins(2) + 10)
    finish(world)
    account = world.accounts["ash"]
    assert statuses(account.rows) == ["cleared"] * 9
    readings = assert_kept_well(account)
    assert readings[2]["car_level"] == pytest.approx(3)
    lines = read_award(world.ledger.awards_after("ash", 0, 1)[0], "la").lines
    awarded = {line.period: line.quantity for line in lines if line.carrier == "power"}
    assert awarded[1] > 7
    assert [row["quantity"] for row in account.rows[:16:2]] == list(awarded.values())
    for period in range(3, 9):  # it lacks the free power, so it never has any of the award to spare
        assert -sum(net(readings[period], "power").values()) > awarded[period] - 1e-6


def test_a_measurement_steers_the_plan_and_outlasts_a_late_award():
    world = World(street(**LIVE))
    cut_off(world, "ash", 2, begins(3) + 10)
    world.run(until=begins(2) + 10)
    bidder = world.bidders["ash"]
    bidder.participant = replace(bidder.participant, measured=Measured(2, {"car_level": 30.0}))
    finish(world)
    rows = world.accounts["ash"].rows[::2]
    assert statuses(rows) == ["cleared"] * 2 + ["alone"] + ["cleared"] * 5
    assert [row["car_level"] for row in rows[2:]] == pytest.approx([30] * 3 + [21] * 3)


def test_an_agent_that_has_lost_its_account_fetches_its_awards_and_does_not_plan_alone(monkeypatch):
    monkeypatch.setattr("etc_server.coordinator.CATCH_UP", 2)
    world = World(street(**LIVE))
    world.run(until=begins(7) + 10)
    rows, world.accounts["ash"] = world.accounts["ash"].rows, type(world.accounts["ash"])("la")
    world.start("ash")
    world.run(until=begins(7) + 30)
    assert world.accounts["ash"].rows == rows


def test_without_a_retailer_there_is_no_plan_but_a_row_for_every_period():
    table = distinctive(periods=6, **LIVE)
    building = house("", 6)["building"]
    table["la"][0] |= {"building": building, "heat_pump": {"cop": 3, "max": 9}}
    world = World(table)
    cut_off(world, "LA1", 2, begins(2) + 10)
    world.at(begins(3) + 10, world.crash, "ETC", HOUR)
    assert skipped(finish(world)) == [4]
    for account in world.accounts.values():
        assert statuses(account.rows) == ["cleared"] * 3 + ["no_award"] + ["cleared"] * 2
    late = next(row for row in world.accounts["LA1"].rows if row["period"] == 2)
    assert (late["quantity"] > 0, late["heat_pump_input"], late["indoor_temp"] < 20) == (1, 0, 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.thorough
def test_crashes_and_a_bad_network_leave_one_row_for_each_period(seed):
    world = World(street(12, horizon=1 + seed % 3, **LIVE), seed, loss=0.01, twice=0.02, delay=0.5)
    for name in ("ETC", "ash", "birch", "ETC", "ash"):
        moment = begins(world.rng.randint(2, 8)) - GATE + world.rng.uniform(0, 60)
        world.at(moment, world.crash, name, world.rng.uniform(1, 2 * HOUR))
    finish(world)
    for account in world.accounts.values():
        assert len(statuses(account.rows)) == 12
    assert_kept_well(world.accounts["ash"])
