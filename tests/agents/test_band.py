"""Stores that start outside their band: they come back to it, and no energy vanishes."""

import random

import pytest
from helpers import fixed
from test_devices import column, day

import dadp

FULL = {"capacity": 20, "power": 6, "start": 17, "max_level": 12, "end": 0}
PLANS = [{}, {"horizon": 1}, {"horizon": 2}, {"horizon": 1, "lookahead": 2}]


@pytest.mark.parametrize("rules", PLANS)
@pytest.mark.parametrize(
    ("key", "carrier"), [("battery", "power"), ("heat_store", "heat"), ("car", "power")]
)
def test_what_nobody_buys_stays_in_a_store_above_its_max_level(key, carrier, rules):
    rows = day({key: FULL | {"discharge_power": 6}}, [30] * 4, carrier=carrier, load=2, **rules)
    assert column(rows, f"{key}_level") == [15, 13, 11, 9]
    assert [row["status"] for row in rows] == ["surplus", "surplus", "cleared", "cleared"]
    assert "is still 3 MWh above its max_level" in rows[0]["note"]
    assert "max_level" not in rows[2]["note"]


@pytest.mark.parametrize("rules", PLANS)
def test_a_lossy_store_does_not_burn_its_excess(rules):
    lossy = FULL | {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "wear": 1}
    rows = day({"battery": lossy}, [30] * 4, load=1.6, **rules)
    assert column(rows, "battery_level") == [15, 13, 11, 9]


@pytest.mark.parametrize(
    ("measured", "band", "levels"),
    [(19, {}, [17, 15, 13]), (1, {"min_level": 10, "max_level": 12}, [7, 12, 10])],
)
def test_a_measured_level_may_lie_on_either_side(measured, band, levels):
    own = {"battery": FULL | {"start": 10} | band}
    own["measured"] = {"period": 0, "battery_level": measured}
    assert column(day(own, [30, 20, 40], load=2), "battery_level") == levels


def test_a_max_level_that_falls_takes_no_energy_with_it():
    battery = FULL | {"max_level": [20, 5, 5]}
    assert column(day({"battery": battery}, [30] * 3, load=1), "battery_level") == [16, 15, 14]


@pytest.mark.parametrize("floor", [-500, 0])
def test_no_later_price_keeps_it_above_or_takes_it_there_again(floor):
    rows = day({"battery": FULL | {"power": 20}}, [1, 9000, 1, 9000], load=30, price_floor=floor)
    assert column(rows, "battery_level") == [12, 0, 12, 0]


@pytest.mark.parametrize("seed", range(8))
def test_a_level_moves_only_by_its_flows_and_never_further_out(seed):
    draw = random.Random(seed)
    low, high, level = 6, 12, draw.choice([0, 2, 15, 20])
    into, out, loss = draw.choice([1, 0.9]), draw.choice([1, 0.85]), draw.choice([0, 0.02])
    battery = {"capacity": 20, "power": draw.uniform(1, 9), "start": level, "end": 0, "loss": loss}
    battery |= {"min_level": low, "max_level": high}
    battery |= {"charge_efficiency": into, "discharge_efficiency": out}
    loads, sun = ([draw.choice([0, 0.7, most]) for _ in range(6)] for most in (5, 8))
    scenario = dadp.build(
        periods=6,
        horizon=draw.choice([1, 3, 6]),
        la=[{"name": "town", "power": fixed(loads)}],
        esp=[
            {"name": "grid", "power": {"n": [draw.uniform(5, 90) for _ in loads], "max": 6}},
            {"name": "sun", "power": fixed(sun)},
            {"name": "own", "battery": battery},
        ],
    )
    own = [each for each in dadp.run(scenario).readings() if each["name"] == "own"]
    assert len(own) == 6
    for each in own:
        net, cycled = each["battery_net_power"], each["battery_cycled"]
        flows = (max(-net, 0) + cycled) * into - (max(net, 0) + cycled) / out
        assert each["battery_level"] == pytest.approx(level * (1 - loss) + flows, abs=1e-6)
        assert each["battery_level"] <= max(level, high) + 1e-6
        level = each["battery_level"]
