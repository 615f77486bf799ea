"""Heat that nobody can sell is planned at home, and stays out of the rounds."""

import os

import pytest
from day_oracle import assert_optimal
from days import build, random_day, with_households
from simulation import World

import dadp
from etc_server import sessions
from protocol.blind.messages import Masked
from protocol.codec import decode

HOUSE = {"resistance": 2, "capacitance": 1.5, "t_min": 18, "t_max": 24, "t_start": 19}
HOUSE["outdoor"] = [-5, -8, -3, 0, 2, -4]
BOILER = {"name": "boiler", "heat": {"m": 0.1, "n": 8}}


def street(pump=6, sellers=(), **rules):
    home = {"name": "home", "power": {"alpha": 90, "beta": 8}}
    if pump is not None:
        home |= {"building": HOUSE, "heat_pump": {"cop": 3, "max": pump}}
    plant = {"name": "plant", "power": {"m": 0.5, "n": [20, 15, 60, 30, 25, 40]}}
    return rules | {
        "periods": 6,
        "horizon": rules.get("horizon", 6),
        "algorithm": "blind",
        "la": [home, {"name": "shop", "power": {"alpha": 100, "beta": 2}}],
        "esp": [plant, *sellers],
    }


def traded(table):
    """The results, each agent's statement, and the length of its longest vector."""
    world, longest = World(table), {}

    def watch(name, raw):
        message = decode(raw, (world.people[name].role, "etc"))
        if isinstance(message, Masked):
            longest[name] = max(longest.get(name, 0), len(message.vector))
        return [raw]

    world.tamper = watch
    results = world.run()
    return results, {name: account.rows for name, account in world.accounts.items()}, longest


def test_a_heat_pump_lengthens_no_vector_unless_someone_sells_heat():
    without = traded(street(pump=None))[2]
    assert traded(street())[2] == without
    _, rows, longest = traded(street(sellers=[BOILER]))
    assert longest["shop"] > 2 * without["shop"]
    assert sum(row["quantity"] for row in rows["home"] if row["carrier"] == "heat") > 10


@pytest.mark.parametrize(
    "table",
    [
        street(),
        street(pump=2, awards="sealed", operator="trusted"),
        street(pump=0, horizon=3, lookahead=3),
    ],
    ids=["open", "small pump", "look-ahead"],
)
def test_results_and_statements_are_those_of_a_market_that_has_heat_as_a_product(
    table, monkeypatch
):
    results, rows, longest = traded(table)
    monkeypatch.setattr(sessions, "version_of", lambda instance: 3)
    older_results, older_rows, older_longest = traded(table)
    assert older_longest["shop"] > 2 * longest["shop"]
    for own, older in zip(results, older_results, strict=True):
        assert own.markets[1].notes == ["one side of the market is empty"]
        assert [t.name for t in own.markets[1].trades] == [t.name for t in older.markets[1].trades]
        assert [a.carrier for a in own.advice] == [a.carrier for a in older.advice]
    for own, older in zip(rows["home"], older_rows["home"], strict=True):
        numbers = [row | {"payment": float(row["payment"])} for row in (own, older)]
        assert numbers[0] == pytest.approx(numbers[1], abs=1e-5)
    is_too_small = table["la"][0]["heat_pump"]["max"] < 6
    assert (
        any(row["note"] for row in rows["home"] if row.get("indoor_temp", 18) < 17) == is_too_small
    )


def without_heat_sellers(table):
    def kept(role, entry):
        sells = {"heat_store", *(("heat", "chp", "heat_pump") if role == "esp" else ())}
        sells |= set() if entry.keys() & {"heat", "building"} else {"heat_pump"}
        return {key: value for key, value in entry.items() if key not in sells}

    parties = {role: [kept(role, entry) for entry in table[role]] for role in ("la", "esp")}
    return table | {
        role: [e for e in entries if e.keys() - {"name", "connection"}]
        for role, entries in parties.items()
    }


@pytest.mark.parametrize("seed", range(int(os.environ.get("DADP_SEEDS", 25)) // 5))
def test_random_days_without_a_seller_of_heat_are_optimal(seed):
    table = without_heat_sellers(with_households(random_day(seed, agents=5), seed))
    table["la"].append(
        {"name": "lamp", "power": {"alpha": table["price_cap"] / 50, "max": table["size"]}}
    )
    table["esp"].append({"name": "mill", "power": {"n": 0, "max": table["size"]}})
    assert_optimal(table, dadp.run(build(table)))
