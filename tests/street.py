"""A few houses with a retailer, for the tests of planning alone and of a live market."""

from helpers import fixed

PRICES = [0.2, 0.16, 0.18, 0.34, 0.41, 0.3, 0.22, 0.39]


def house(name, periods):
    """It has a heat pump, a battery, a roof, and a car that leaves in period 6."""
    trip = {"leaves": 6, "returns": 8, "energy": 9, "level": 14}
    return {
        "name": name,
        "power": fixed(0.5),
        "generation": {"n": 0, "max": [(0, 0, 1, 4, 5, 2, 0, 0)[t % 8] for t in range(periods)]},
        "battery": {"capacity": 6, "power": 3, "start": 2, "charge_efficiency": 0.9},
        "car": [{"capacity": 40, "power": 7, "start": 3, "trips": [trip]}],
        "heat_pump": {"cop": 3, "max": 3},
        "building": {
            "resistance": 6,
            "capacitance": 4,
            "t_min": 20,
            "t_max": 23,
            "t_start": 20.5,
            "outdoor": 2,
        },
        "connection": {"import_limit": 8, "export_limit": 3, "fee": 0.05},
    }


def street(periods=8, **rules):
    """`ash` has every device, and `birch` and `cedar` have none."""
    prices = [PRICES[t % len(PRICES)] for t in range(periods)]
    plain = [{"name": "birch", "power": fixed(1)}, {"name": "cedar", "power": fixed(2)}]
    return {
        "unit": "kWh",
        "price_cap": 10,
        "price_floor": -0.5,
        "periods": periods,
        "horizon": 1,
        "lookahead": 7,
        "retailer": {"price": prices, "feed_in": 0.06},
        "la": [house("ash", periods), *plain],
    } | rules


def statuses(rows):
    """By period, of which each must have exactly one row for power."""
    power = [row for row in rows if row["carrier"] == "power"]
    assert [int(row["period"]) for row in power] == list(range(1, len(power) + 1))
    return [row["status"] for row in power]


def assert_kept_well(account):
    """The house is warm, the car leaves charged, and each level follows from the last."""
    readings = {int(t): own for entry in account.history() for t, own in entry["readings"].items()}
    assert all(20 - 1e-6 < own["indoor_temp"] < 23 + 1e-6 for own in readings.values())
    assert readings[5]["car_level"] > 14 - 1e-6
    car, battery = 3, 2
    for period, own in readings.items():
        flow = own["battery_net_power"]
        battery -= flow if flow > 0 else 0.9 * flow
        car -= own["car_net_power"] + (9 if period == 6 else 0)
        assert abs(own["battery_level"] - battery) + abs(own["car_level"] - car) < 1e-5
    return readings
