"""Scenarios that are valid, but do not do what they seem to: each is read right, or warned of."""

import pytest
from helpers import fixed

import dadp
from dadp.study.adequacy import adequacy_warnings

HOME, GRID = {"name": "home", "power": fixed(4)}, {"name": "grid", "power": {"n": 30}}
LINE = {"name": "link", "from": "a", "to": "b", "limit": 5}


def warnings(scenario):
    return {note.code: note for note in scenario.notes if note.is_warning}


def market(la=HOME, esp=GRID, **rules):
    return dadp.build(la=[la], esp=[esp], **rules)


@pytest.mark.parametrize("algorithm", ["single-loop", "nested", "blind"])
def test_a_bid_below_zero_falls_with_its_slope(algorithm):
    taker = {"name": "taker", "power": {"alpha": -40, "beta": 0.5, "max": 30}}
    scenario = market(taker, {"name": "wind", "power": fixed(12)}, algorithm=algorithm)
    assert not warnings(scenario)
    assert [row["price"] for row in dadp.run(scenario).statements()] == pytest.approx([-52, -52])


@pytest.mark.parametrize(
    ("curve", "codes"),
    [
        ({"alpha": -40, "beta": 0.5}, {"negative-bid-without-max"}),
        ({"alpha": 0, "beta": 0.5, "max": 30}, {"flat-past-peak"}),
        ({"alpha": [-5, 5], "beta": 0.5, "max": 30}, {"flat-past-peak"}),
        ({"alpha": -400, "beta": 5, "max": 30}, {"below-floor"}),
        ({"steps": [[5, 10], [5, -900]]}, {"below-floor"}),
        ({"alpha": 40, "beta": 50, "max": 30}, set()),
    ],
)
def test_a_bid_that_cannot_act_as_written_is_warned_of(curve, codes):
    assert warnings(market({"name": "taker", "power": curve}, periods=2)).keys() == codes


@pytest.mark.parametrize("curve", [{"n": [20, -700], "max": 9}, {"steps": [[9, [20, -700]]]}])
def test_an_offer_below_the_floor_names_the_floor_and_no_least_output(curve):
    scenario = market(esp={"name": "grid", "power": curve}, periods=2, horizon=2)
    assert "-700, below the `price_floor` of -500 in period 2" in warnings(scenario)["below-floor"]
    assert "surplus" not in [note.code for note in adequacy_warnings(scenario)]


def test_a_store_above_its_band_is_warned_of_as_that():
    battery = {"capacity": 30, "power": 20, "start": 25, "max_level": 10}
    scenario = market(HOME | {"battery": battery})
    assert "starts at 25 MWh, above its `max_level` of 10" in scenario.notes[0]
    assert not adequacy_warnings(scenario)


@pytest.mark.parametrize(
    ("bid", "offer", "warned"),
    [
        ({"alpha": 70, "max": 90}, {"n": [200, 40], "max": 90}, True),
        ({"alpha": [70, 300], "beta": 0.01}, {"steps": [[50, 200], [50, 400]]}, True),
        ({"alpha": 70, "max": 90}, {"n": 60}, True),
        ({"alpha": 70, "max": 90}, {"n": [200, 70], "max": 90}, False),
        ({"alpha": 2000, "max": 3}, {"n": 0, "max": 5}, False),
        ({"alpha": 2000, "max": [3, 4]}, {"n": 150, "max": 5}, False),
        (fixed(3), {"n": [-5, 50], "max": 5}, False),
    ],
)
def test_a_retailer_that_trades_with_itself_is_told_apart_from_a_prosumer(bid, offer, warned):
    scenario = market({"name": "own", "power": bid, "generation": offer}, periods=2)
    assert ("trades-with-itself" in warnings(scenario)) == warned


@pytest.mark.parametrize(
    "clock",
    [
        {"start": "4 May 2026", "timezone": "UTC"},
        {"start": "2026-05-04 00:00"},
        {"start": "2026-03-29 02:30", "timezone": "Europe/Paris"},
        {"start": "1066-10-14", "timezone": "UTC"},
    ],
)
@pytest.mark.parametrize("length", [{"periods": 24}, {"days": 1}])
def test_a_bad_start_is_the_only_fault_that_it_causes(clock, length):
    trips = {"leaves": "08:00", "returns": "17:00", "energy": 5}
    home = {"name": "home", "power": fixed([1] * 24), "car": {"capacity": 9, "power": 3}}
    home["car"]["trips"] = trips
    with pytest.raises(dadp.InputError) as refused:
        market(home, horizon="day", **clock, **length)
    assert [fault.key for fault in refused.value.faults] == ["start"]


@pytest.mark.parametrize(
    ("line", "carrier", "codes"),
    [
        (LINE, "power", set()),
        (LINE | {"efficiency": 0.9}, "power", set()),
        (LINE, "heat", {"heat-ignores-lines"}),
        (LINE | {"limit": 0}, "power", {"closed-line"}),
        (LINE | {"limit": [0, 5]}, "power", set()),
        (LINE | {"from": "b", "to": "a", "efficiency": 0.9}, "power", {"idle-line"}),
        (LINE | {"from": "b", "to": "a", "min_flow": 0}, "power", {"idle-line"}),
    ],
)
def test_a_line_that_carries_nothing_is_warned_of(line, carrier, codes):
    buyer = {"name": "flats", "node": "b", carrier: fixed(4)}
    seller = {"name": "works", "node": "a", carrier: {"n": 30}}
    assert warnings(market(buyer, seller, line=[line], periods=2)).keys() == codes


def test_heat_beside_power_on_a_network_gets_a_note():
    buyer = HOME | {"node": "b", "heat": fixed(9)}
    scenario = market(buyer, GRID | {"node": "a", "heat": {"n": 9}}, line=[LINE])
    assert [(n.code, n.is_warning) for n in scenario.notes] == [("heat-ignores-lines", False)]


@pytest.mark.parametrize(
    ("node", "rules"),
    [("a", {"nodes": ["a", "b"]}), ("b", {"zone": [{"name": "z", "nodes": ["a", "b"]}]})],
)
def test_no_line_limits_trade_within_one_node_or_zone(node, rules):
    scenario = market(HOME | {"node": node}, GRID | {"node": "a"}, line=[LINE], **rules)
    assert warnings(scenario).keys() == {"one-group"}
