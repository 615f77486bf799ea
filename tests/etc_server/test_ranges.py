"""Degenerate markets, in which a range of prices clears."""

import os
import random

import pytest
from grid_oracle import GridDay, assert_optimal_on_grid
from helpers import fixed

import dadp

SEEDS = int(os.environ.get("DADP_SEEDS", "25"))


def degenerate_day(seed):
    """Small whole numbers, so that loads often just fill a plant, a line or a store."""
    rng = random.Random(seed)
    periods, nodes = rng.choice([1, 1, 2, 3]), "abcd"[: rng.choice([1, 1, 2, 4])]
    heat, money = rng.random() < 0.5, rng.choice([0.01, 1, 1])

    def size():
        return 5 * rng.randint(1, 3)

    def cost():
        return money * rng.choice([0, 10, 25, 25, 40, 70])

    def plant():
        return {"n": cost(), "m": rng.choice([0, 0, money / 10]), "max": size()}

    las = [{"power": fixed([size() for _ in range(periods)])} for _ in range(rng.randint(1, 2))]
    esps = [
        {"power": plant() | rng.choice([{}, {}, {"ramp": 5}])} for _ in range(rng.randint(1, 4))
    ]
    esps += [{"power": fixed(5)}] * (rng.random() < 0.2)
    if periods > 1 and rng.random() < 0.6:
        store = {"capacity": size(), "power": size(), "charge_efficiency": rng.choice([1, 1, 0.5])}
        esps.append({"battery": store})
    if heat:
        las.append({"heat": fixed(size())})
        chp = {"n": cost(), "m": 0, "max": rng.choice([10, 30]), "ratio": rng.choice([0.5, 1])}
        esps += [{"chp": chp}, *[{"heat": plant()}] * rng.randint(0, 1)]
    pairs = [(node, rng.choice(nodes[:k])) for k, node in enumerate(nodes) if k]
    pairs += [rng.sample(nodes, 2)] if len(nodes) > 2 else []
    kind = rng.choice([{}, {"reactance": 1}])
    lines = [{"from": a, "to": b, "limit": 5 * rng.randint(0, 3)} | kind for a, b in pairs]
    return {"periods": periods, "horizon": periods, "algorithm": "blind", "line": lines} | {
        "price_cap": 3000 * money,
        "price_floor": -500 * money,
        **{
            role: [
                {"name": f"{role}{k}", "node": rng.choice(nodes) if lines else ""} | entry
                for k, entry in enumerate(entries)
            ]
            for role, entries in (("la", las), ("esp", esps))
        },
    }


def build(table):
    def placed(entries):
        return [{key: value for key, value in e.items() if value != ""} for e in entries]

    return dadp.build(**table | {role: placed(table[role]) for role in ("la", "esp")})


def prices(run):
    return {
        (auction.period, market.carrier, node): price
        for auction in run.auctions
        for market in auction.markets
        for node, price in (market.nodes or {"": market.price}).items()
        if price is not None
    }


def width(table, period, carrier, node):
    """Of a price's range: how much more a little more demand costs than a little less saves."""

    def cost(more):
        day = GridDay(table)
        for key, terms in day.balances().items():
            day.model.equations.append((terms, more * (key == (carrier, node, period - 1))))
        try:
            return day.model.solve(10, table["price_cap"] / 100)
        except AssertionError:  # nobody could make up for it
            return 1e9

    return (cost(0.01) + cost(-0.01) - 2 * cost(0)) / 0.01


@pytest.mark.parametrize("seed", [376, 423, 617, 652, *range(SEEDS // 3)])
@pytest.mark.thorough
def test_every_run_takes_the_same_prices_and_says_where_it_chose(seed):
    table = degenerate_day(seed)
    run, again = (dadp.run(build(table)) for _ in range(2))
    level = table["price_cap"] / 100
    assert prices(again) == pytest.approx(prices(run), rel=1e-6, abs=1e-6 * level)
    assert_optimal_on_grid(table | {"size": 10}, run)
    for auction in run.auctions:
        for market in (market for market in auction.markets if market.status == "cleared"):
            widths = [width(table, auction.period, market.carrier, n) for n in market.nodes or [""]]
            noted = any("a range of prices" in note for note in market.notes)
            assert noted == (max(widths) > level / 300)


def party(name, node="", **parts):
    return {"name": name, "node": node, **parts}


def cleared(las, esps, **rules):
    run = dadp.run(build({"algorithm": "blind", "la": las, "esp": esps} | rules))
    return [market for auction in run.auctions for market in auction.markets]


@pytest.mark.parametrize("boiler", [[], [party("boiler", heat={"n": 40})]])
@pytest.mark.parametrize("most", [30, 3000])
def test_a_back_pressure_plant_spreads_its_cost_evenly_over_both_products(most, boiler):
    las = [party("mill", power=fixed(8)), party("baths", heat=fixed(16))]
    markets = cleared(las, [party("chp", chp={"n": 36, "max": most, "ratio": 0.5}), *boiler])
    assert [market.price for market in markets] == pytest.approx([12, 12], rel=1e-6)
    for market in markets:
        assert market.notes == ["a range of prices clears, and the nearest to 0 is taken"]


@pytest.mark.parametrize("cost", [0, 15])
def test_a_node_behind_a_closed_line_is_not_taken_to_the_floor(cost):
    esps = [party("wind", "isle", power={"n": cost}), party("gas", "coast", power={"n": 70})]
    line = {"from": "isle", "to": "coast", "limit": 0}
    (market,) = cleared([party("port", "coast", power=fixed(9))], esps, line=[line])
    assert (market.nodes, market.lines[0].price) == ({"isle": None, "coast": 70}, 70)
    assert market.notes == ["a range of prices clears at isle, and the nearest to 0 is taken"]


@pytest.mark.parametrize("bid", [20, 0, -20])
def test_a_range_of_one_product_ends_at_its_bid_on_a_network_too(bid):
    esps = [party("wind", "a", power={"n": bid, "max": 10}), party("gas", "b", power={"n": 45})]
    las = [party("mill", "b", power=fixed(4)), party("town", "c", power=fixed(6))]
    (market,) = cleared(las, esps, line=[{"from": "hub", "to": node} for node in "abc"])
    assert set(market.nodes.values()) == {bid}
    assert "a range of prices" in market.notes[0]


def test_a_store_carries_the_lowest_price_from_one_period_to_the_next():
    store = {"capacity": 99, "power": 99, "charge_efficiency": 0.5}
    esps = [party("sun", power={"n": 10, "max": [12, 0]}), party("gas", power={"n": 90})]
    las = [party("town", power=fixed(4)), party("store", battery=store)]
    assert [market.price for market in cleared(las, esps, periods=2, horizon=2)] == [10, 20]
