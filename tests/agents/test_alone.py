"""An agent without an award plans alone, at the last tariff that it knows."""

import json
import math
import os
import sqlite3
from contextlib import closing
from dataclasses import replace

import clarabel
import pytest
from day_oracle import Day, at, best_welfare
from days import build, random_day, with_households, with_retailer
from helpers import cli, fixed, read_csv
from simulation import World
from street import assert_kept_well, house, statuses, street

import dadp
from agents.account import Account
from agents.account.statement import ALONE
from agents.alone.known import TARIFF_FILE, Known, KnownTariff
from agents.alone.planner import Planner, Situation
from agents.devices.programme import Setting, net
from dadp.serve.state_tail import read_state_tail
from etc_server.retail import in_parts, tariff_from
from protocol.messages import Tariff
from protocol.retailer import Retailer

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))


def alone_in(table, role, name):
    """The market of one party and a retailer without limits."""
    (entry,) = (each for each in table[role] if each["name"] == name)
    retailer = {key: table["retailer"][key] for key in ("price", "feed_in")}
    return table | {"retailer": retailer, "la": [], "esp": [], role: [entry]}


def assert_best(table, readings, size):
    """With the net supplies of these readings, the independent solver still reaches its optimum."""
    day, level = Day(table), table["price_cap"] / 100
    day.model.equations += [(terms, 0) for terms in day.balances().values()]
    for (_, carrier, t), terms in day.supply.items():
        supply, room = sum(net(readings[t + 1], carrier).values()), 1e-8 * size
        day.model.equations.append((terms | {day.model.variable(-room, room): 1}, supply))
    best = best_welfare(table, size, level)
    reached = -day.model.solve(size, level)
    assert reached >= best - 1e-5 * size * level - 1e-8 * abs(best)
    missed = "_unmet", "_spilt", "_short", "_lack"
    (entry,) = table["la"] + table["esp"]
    t_min = entry.get("building", {}).get("t_min", 0)
    is_cold = any(own.get("indoor_temp", t_min) < t_min - 1e-6 for own in readings.values())
    if not (is_cold or any(name.endswith(missed) for own in readings.values() for name in own)):
        assert welfare(table, readings) == pytest.approx(best, abs=1e-5 * size * level)


def welfare(table, readings):
    """By a plan's own readings."""
    total = 0.0
    for period, own in readings.items():
        price, supply = at(table["retailer"]["price"], period - 1), sum(net(own, "power").values())
        feed_in = min(at(table["retailer"]["feed_in"], period - 1), price)
        total += supply * (feed_in if supply > 0 else price)
        for carrier in ("power", "heat"):
            total += own.get(f"{carrier}_value", 0) - own.get(f"{carrier}_cost", 0)
    return total


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_random_parties_plan_as_well_as_an_independent_solver(seed):
    table = with_retailer(with_households(random_day(7000 + seed, agents=5), seed), seed)
    scenario = build(table)
    rules, sent = scenario.rules, tariff_from(scenario.rules.retailer, 1)
    tariff = KnownTariff(1, tuple(sent.price), tuple(sent.feed_in), rules.retailer.day)
    for own in scenario.participants:
        single = alone_in(table, own.role, own.name)
        plan = Planner().plan_from(1, {}, Situation(own, Setting.of(rules), tariff, rules.periods))
        if plan is None:  # only a plant without any limit, which gains without end at `feed_in`
            with pytest.raises(AssertionError, match="DualInfeasible"):
                best_welfare(single, table["size"], table["price_cap"] / 100)
            continue
        flows = [abs(x) for r in plan.readings.values() for k, x in r.items() if "_net_" in k]
        assert_best(single, plan.readings, max(*flows, table["size"]))


def left_out(table, name="ash"):
    """A finished market, in which one agent never got a word in."""
    world = World(table)
    world.withholds = lambda to, message: to == name and type(message).__name__ == "Call"
    world.run(until=1e5)
    return world


def test_a_house_that_is_left_out_runs_on_at_the_optimum(caplog):
    world = left_out(table := street())
    account = world.accounts["ash"]
    assert statuses(account.rows) == ["alone"] * 8
    assert {(row["quantity"], float(row["payment"]), row["price"]) for row in account.rows} == {
        (0, 0, None)
    }
    assert {row["note"] for row in account.rows} == {ALONE}
    assert_best(alone_in(table, "la", "ash"), assert_kept_well(account), 1)
    assert caplog.text.count("ash: it has no award") == 1
    assert statuses(world.accounts["birch"].rows) == ["cleared"] * 8


def test_everyone_has_rows_for_a_lost_auction_with_its_cause():
    run = dadp.run(street(horizon=8, lookahead=0, max_rounds=2))
    for name in ("ash", "birch"):
        rows = [row for row in run.statements() if row["name"] == name]
        assert statuses(rows) == ["alone"] * 8
        assert all("is lost: no equilibrium" in row["note"] for row in rows)


def test_levels_carry_on_into_and_out_of_an_absence():
    world = World(street(join_timeout=1, bid_timeout=5))

    def leave_and_return(result):
        if result.period == 2:
            world.crash("ash")
        elif result.period == 5:
            world.start("ash")
            world.etc.sessions.by_name["ash"].awaited_until = math.inf

    world.etc.on_settled = leave_and_return
    world.run()
    account = world.accounts["ash"]
    assert statuses(account.rows) == ["cleared"] * 2 + ["alone"] * 3 + ["cleared"] * 3
    assert_kept_well(account)


def planned(entry, role="la", periods=4, **rules):
    table = street(periods, **rules) | {"la": [], role: [{"name": "own"} | entry]}
    scenario = dadp.build(**table)
    (own,), rules = scenario.participants, scenario.rules
    tariff = KnownTariff(1, (0.3,), (0.06,), rules.retailer.day)
    return own, Situation(own, Setting.of(rules), tariff, 8)


def rows_alone(situation, periods=4):
    account, planner = Account(situation.participant.role), Planner()
    while missed := range(account.through + 1, periods + 1):
        plan = planner.plan_from(missed[0], account.before(missed[0]), situation)
        account.record_alone(plan, b"", missed[: plan.usable.stop - missed[0]], None)
    return account


def test_heat_that_only_the_market_sells_is_lacking_and_the_rows_say_so():
    _, situation = planned({"building": house("", 4)["building"]})
    rows = rows_alone(situation).rows
    cooled = [2 + 18.5 * math.exp(-hours / 24) for hours in (1, 2, 3, 4)]
    assert [row["indoor_temp"] for row in rows] == pytest.approx(cooled)
    assert "with no market for heat, its minimum is not met" in rows[-1]["note"]


def test_a_cold_house_is_heated_at_full_power_until_it_is_warm():
    own = house("", 4)
    cold = {"building": own["building"] | {"t_start": 15}, "heat_pump": own["heat_pump"]}
    rows = rows_alone(planned(cold, periods=9)[1], 9).rows[::2]
    warm = [row["indoor_temp"] > 20 - 1e-6 for row in rows]
    assert warm == [False] * 3 + [True] * 6
    assert [row["heat_pump_input"] for row in rows[:3]] == pytest.approx([3] * 3)


def test_a_house_that_is_too_warm_still_has_a_plan():
    own = house("", 4)
    hot = {"building": own["building"] | {"t_start": 24, "outdoor": 31}, "power": fixed(1)}
    rows = rows_alone(planned(hot | {"heat_pump": own["heat_pump"]})[1]).rows
    assert [row["heat_pump_input"] for row in rows] == [0] * 8
    assert not any("minimum" in row["note"] for row in rows)


def test_a_plant_sells_its_least_output_at_a_loss_and_spills_what_its_connection_refuses():
    plant = {"power": {"n": 0.2, "min": 5, "max": 9}, "connection": {"export_limit": [9, 9, 3, 9]}}
    account = rows_alone(planned(plant, "esp")[1])
    made = [own["power_output"] for own in account.entries[0]["readings"].values()]
    assert made == pytest.approx([5, 5, 3, 5])
    assert ["export limit" in row["note"] for row in account.rows] == [False, False, True, False]


def test_periods_without_data_have_rows_and_those_that_it_sits_out_have_none():
    battery = {"capacity": 5, "power": 1, "start": 2}
    own, situation = planned({"power": fixed(1), "battery": battery, "periods": [1, 2, 4]})
    rows = rows_alone(situation._replace(participant=replace(own, data_end=2))).rows
    assert [(row["period"], row["status"]) for row in rows] == [(t, "alone") for t in (1, 2, 4)]
    assert ["no data" in row["note"] for row in rows] == [False, False, True]
    assert rows[2]["battery_level"] == rows[1]["battery_level"]


def test_a_month_takes_one_solve_a_day_and_each_looks_a_day_ahead(monkeypatch):
    _, situation = planned(house("own", 24 * 30), periods=24 * 30)
    plans, make = [], Planner._make
    monkeypatch.setattr(Planner, "_make", lambda *args: plans.append(make(*args)) or plans[-1])
    assert_kept_well(rows_alone(situation, 24 * 30))
    assert len(plans) == 29
    assert all(plan.periods.stop - plan.usable.stop == 24 for plan in plans[:-1])
    assert situation._replace(longest_auction=60).lookahead == 60


@pytest.mark.parametrize("failure", [ValueError, type("PanicException", (BaseException,), {})])
def test_a_failing_solver_costs_a_warning_and_the_agent_goes_on(monkeypatch, caplog, failure):
    def fail(*args):
        raise failure("no luck")

    monkeypatch.setattr(clarabel, "DefaultSolver", fail)
    world = left_out(street(3))
    assert statuses(world.accounts["ash"].rows) == ["no_award"] * 3
    assert world.bidders["ash"].done
    assert caplog.text.count("cannot plan alone") == 1


@pytest.mark.parametrize("length", [1, 5, 24, 31, 100])
def test_it_repeats_the_tariff_as_the_etc_does(length):
    retailer = Retailer(tuple(float(t) for t in range(length)), 7.0)
    for told_at in (1, 20, 60, 200):
        sent = tariff_from(retailer, told_at)
        known = KnownTariff(sent.first, tuple(sent.price), tuple(sent.feed_in), 24)
        reach = 48 if length > told_at + 47 else 300
        for period in range(told_at, told_at + reach):
            assert known.prices(period) == retailer.rates(period)[:2]


@pytest.mark.parametrize(("minutes", "length"), [(5, 400), (5, 401), (5, 1500), (1, 2000)])
def test_with_short_periods_it_still_repeats_whole_days(tmp_path, minutes, length):
    tariff = {"price": [0.1 + t / 1e4 for t in range(length)], "feed_in": 0.06}
    live = {"live": True, "start": "2027-01-04T00:00Z", "gate_closure": 30}
    table = street(length, lookahead=0, period_hours=minutes / 60, retailer=tariff, **live)
    world = World(table | {"la": table["la"][1:]})
    world.run(until=10)
    retailer, path = world.scenario.rules.retailer, tmp_path / TARIFF_FILE
    for period in range(1, 2 * retailer.day + 1):
        assert world.known["birch"].tariff.prices(period) == retailer.rates(period)[:2]
    known = Known(path)
    known.learn_bylaws(world.known["birch"].bylaws)
    for now in (1, 2, 300, 700, 1400, 5000):
        for part in in_parts(tariff_from(retailer, now)):
            known.learn_tariff(part)
        kept = Known(path).tariff
        assert len(kept.price) <= 3 * retailer.day
        for period in range(now, now + 2 * retailer.day):
            assert kept.prices(period) == retailer.rates(period)[:2]


def test_another_day_stands_in_for_a_part_of_the_tariff_that_is_lost(tmp_path):
    world, known = World(street(1, period_hours=1 / 12)), Known(tmp_path / TARIFF_FILE)
    world.run()
    known.learn_bylaws(world.known["birch"].bylaws)
    retailer = Retailer(tuple(1.0 + t % 288 for t in range(2000)), 0.5, day=288)
    first, _, last = in_parts(tariff_from(retailer, 500))
    known.learn_tariff(last)
    known.learn_tariff(first)
    kept = Known(known.path).tariff
    assert all(kept.prices(t) == retailer.rates(t)[:2] for t in range(500, 2000))


def test_the_tariff_is_kept_on_disk_and_written_only_when_it_changes(tmp_path):
    world, path = World(street(1)), tmp_path / TARIFF_FILE
    world.run()
    bylaws, known = world.known["ash"].bylaws, Known(path)
    known.learn_bylaws(bylaws)
    known.learn_tariff(Tariff(3, [0.3], [0.1]))
    written = path.stat().st_ino
    known = Known(path)
    assert (known.bylaws, known.tariff.prices(99)) == (bylaws, (0.3, 0.1))
    known.learn_bylaws(bylaws)
    known.learn_tariff(Tariff(4, [0.3], [0.1]))
    assert path.stat().st_ino == written
    known.learn_bylaws(bylaws._replace(has_retailer=False))
    assert Known(path).tariff is None
    known.learn_bylaws(None)
    assert not path.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: "",
        lambda stored: json.dumps(stored | {"format": 2}),
        lambda stored: json.dumps(stored | {"bylaws": stored["bylaws"][:40]}),
        lambda stored: json.dumps(stored | {"tariff": {"first": 1, "price": [], "feed_in": []}}),
        lambda stored: json.dumps(stored | {"tariff": stored["tariff"] | {"price": [math.nan]}}),
        lambda stored: json.dumps(stored | {"tariff": 3}),
    ],
)
def test_a_damaged_file_costs_a_warning_and_is_replaced(tmp_path, caplog, damage):
    world, path = World(street(1)), tmp_path / TARIFF_FILE
    world.known["ash"] = Known(path)
    world.start("ash")
    world.run()
    sound = path.read_text()
    path.write_text(damage(json.loads(sound)))
    known = Known(path)
    assert (known.bylaws, known.tariff, caplog.text.count("is damaged")) == (None, None, 1)
    known.learn_bylaws(world.known["ash"].bylaws)
    known.learn_tariff(tariff_from(world.scenario.rules.retailer, 1))
    assert path.read_text() == sound


def test_the_tools_read_an_account_with_alone_rows(tmp_path):
    table, out = street(horizon=4, lookahead=0), tmp_path / "run"
    table["la"][0]["group"] = 4
    dadp.run(table, out)
    ash = out / "agents" / "ash"
    assert statuses(read_csv(ash / "statement.csv")) == ["alone"] * 8
    assert "ash" not in (out / "trades.csv").read_text()
    tail = read_state_tail(ash / "state.jsonl")
    assert (tail.through, tail.awarded, set(tail.levels)) == (8, [], {"battery", "car"})
    assert dadp.audit(out).violations == []
    cli("report", ash)
    assert "It has no award" in (ash / "report.html").read_text()

    with closing(sqlite3.connect(out / "etc" / "ledger.sqlite")) as db, db:
        db.execute("UPDATE retailer SET price = 0.5 WHERE period = 2")
    (violation,) = dadp.audit(out).violations
    assert "the retailer's part is not that of the signed award" in violation.message
