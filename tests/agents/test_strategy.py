"""Strategies: their keys move the bids, and the books go by the true curves."""

import numpy as np
import pytest
from helpers import cli, fixed, save
from simulation import World

import dadp
from deploy.scenario.strategies import with_strategies

ALGORITHMS = [
    {},
    {"algorithm": "nested"},
    {"algorithm": "blind"},
    {"algorithm": "blind", "awards": "sealed"},
]
CODE = """
from pathlib import Path
Path({mark!r}).touch()

class Counting:
    calls = 0
    def __call__(self, period, past):
        self.calls += 1
        assert (self.calls, len(past)) == (period, period - 1)
        return {{"power": {{"max": 14}}}}

counting = Counting()

def failing(period, past):
    return {{"power": {{"max": 14 / (2 - period)}}}}
"""


def merit_order(strategy=None, **rules):
    """Honestly the price is 35. If `dam` offers less than 15, it is 70."""
    offers = {"dam": (10, 20), "turbine": (35, 10), "diesel": (70, 40)}
    sellers = [{"name": name, "power": {"n": n, "max": most}} for name, (n, most) in offers.items()]
    sellers[0] |= {"strategy": strategy} if strategy else {}
    return {"periods": 2, "la": [{"name": "town", "power": fixed(25)}], "esp": sellers} | rules


def bidding(keys):
    return lambda period, past: keys


def profits(run):
    return {row.pop("name"): row for row in run.profits()}


@pytest.fixture
def code(tmp_path):
    (tmp_path / "bids.py").write_text(CODE.format(mark=str(tmp_path / "ran")))
    return tmp_path / "bids.py"


@pytest.mark.parametrize("rules", ALGORITHMS)
def test_it_is_called_once_an_auction_and_is_paid_by_its_true_cost(rules):
    seen = []

    def strategy(period, past):
        seen.append((period, [dict(row) for row in past]))
        for row in past:
            row["quantity"] = -1
        return {"power": {"n": np.float64(30), "max": np.int64(14)}} if period == 1 else None

    run = dadp.run(merit_order(periods=3, **rules), strategies={"dam": strategy})
    own = [row for row in run.statements() if row["name"] == "dam"]
    assert seen == [(1, []), (2, own[:1]), (3, own[:2])]
    assert [row["price"] for row in own] == pytest.approx([70, 35, 35], rel=1e-5)
    expected = {"payment": 2380, "cost": 540, "value": 0, "profit": 1840}
    assert profits(run)["dam"] == pytest.approx(expected, rel=1e-5)
    each = [row["profit"] for row in run.profits(by_period=True) if row["name"] == "dam"]
    assert each == pytest.approx([840, 500, 500], rel=1e-5)
    assert profits(run)["town"]["profit"] == pytest.approx(-25 * 140, rel=1e-5)


@pytest.mark.parametrize("rules", [{}, {"algorithm": "blind"}])
def test_a_buyer_that_shades_its_value_keeps_the_true_one(rules):
    la = [{"name": "mill", "power": {"alpha": 100, "beta": 1}}]
    table = {"la": la, "esp": [{"name": "grid", "power": {"n": 20}}], **rules}
    run = dadp.run(table, strategies={"mill": bidding({"power": {"steps": [(10, 50)]}})})
    expected = {"payment": 200, "cost": 0, "value": 900, "profit": 700}
    assert profits(run)["mill"] == pytest.approx(expected, rel=1e-5)


def owner():
    store = {"capacity": 10, "power": 10, "wear": 2, "charge_efficiency": 0.8}
    own = {
        "name": "owner",
        "generation": [{"name": "old", "n": 8, "max": 6, "ramp": 2}, {"n": 9, "max": 3}],
        "battery": [store, store | {"name": "spare"}],
        "chp": {"n": 12, "max": 4, "ratio": 2},
    }
    grid = {"name": "grid", "power": {"n": [20, 60]}, "heat": {"n": 30}}
    town = {"name": "town", "power": fixed(50), "heat": fixed(9)}
    return {"periods": 2, "horizon": 2, "awards": "sealed", "la": [town], "esp": [own, grid]}


def test_its_keys_reach_each_device_of_a_list_and_the_costs_stay_true():
    keys = {
        "generation": {"name": "old", "n": 15, "max": [4, 5]},
        "battery": [{"wear": 10, "capacity": 4}, {"power": 0}],
        "chp": {"n": 14, "max": 2},
    }
    run = dadp.run(owner(), strategies={"owner": bidding(keys)})
    first, second = (row for row in run.readings() if row["name"] == "owner")
    levels = first["battery_level"], first["spare_level"], second["battery_level"]
    assert levels == pytest.approx((4, 0, 0), abs=1e-5)
    payment = 20 * (4 + 3 + 2 - 5) + 60 * (5 + 3 + 2 + 4) + 30 * 2
    cost = 8 * 9 + 9 * 6 + 12 * 4 + 2 * 4
    found = profits(run)["owner"]
    assert (found["payment"], found["cost"]) == pytest.approx((payment, cost), rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"generation": [{"max": 7}, {}]}, "`max` comes to 7 in period 1, above the true 6"),
        ({"generation": [{"max": [6, 0], "min": [6, 0]}, {}]}, "beyond the plant's `ramp`"),
        ({"generation": [{"ramp": 3}, {}]}, "`ramp` comes to 3"),
        ({"generation": {"max": 1}}, "List them all, or give a `name`"),
        ({"generation": {"name": "new"}}, "none of its own has"),
        ({"battery": [{"capacity": 11}, {}]}, "`capacity` comes to 11"),
        ({"battery": [{"power": 11}, {}]}, "`power` comes to 11"),
        ({"battery": [{"start": 10}, {}]}, "`start` is a fact of the device"),
        ({"chp": {"mx": 1}}, "`mx` is not a key here"),
        ({"chp": {"max": float("nan")}}, "`max`"),
        ({"chp": {"max": [1, 2, 3]}}, "3 values for 2 periods"),
        ({"chp": {"max": {"file": "x.csv"}}}, "Give numbers"),
        ({"heat_store": {"power": 1}}, "`heat_store` is not a key here"),
        (7, "it returned 7"),
    ],
)
def test_a_bid_that_cannot_be_delivered_is_the_strategys_fault(keys, words):
    with pytest.raises(dadp.InputError, match="owner's strategy `<lambda>`, period 1") as caught:
        dadp.run(owner(), strategies={"owner": bidding(keys)})
    assert words in str(caught.value)


@pytest.mark.parametrize("rules", [{}, {"lookahead": 1}])
def test_a_narrower_comfort_band_must_fit_the_true_limit_on_heat(rules):
    building = {"resistance": 2, "capacitance": 1, "t_min": 18, "t_max": 24, "t_start": 20}
    home = {"name": "home", "heat": {"alpha": 5, "beta": 0, "max": 12}}
    home["building"] = building | {"outdoor": 0}
    table = {"periods": 2, "la": [home], "esp": [{"name": "boiler", "heat": {"n": 30}}], **rules}
    keys = {"building": {"t_min": 21}, "heat": {"alpha": 9}}
    run = dadp.run(table, strategies={"home": bidding(keys)})
    own = [row for row in run.statements() if (row["name"], row["carrier"]) == ("home", "heat")]
    assert [row["indoor_temp"] for row in own] == pytest.approx([21, 21])
    assert profits(run)["home"]["value"] == pytest.approx(5 * sum(row["quantity"] for row in own))
    with pytest.raises(dadp.InputError, match="cannot be kept from 23 to 24"):
        dadp.run(table, strategies={"home": bidding({"building": {"t_min": 23}})})


def test_steps_and_minimums_are_limits_too():
    table = merit_order()
    table["esp"][0]["power"] = {"steps": [[5, 8], [15, 10]]}
    run = dadp.run(table, strategies={"dam": bidding({"power": {"n": 1}})})
    assert profits(run)["dam"]["cost"] == pytest.approx(2 * 190)
    for name, keys in (("dam", {"steps": [[21, 1]]}), ("town", {"min": 24})):
        with pytest.raises(dadp.InputError, match="could not deliver"):
            dadp.run(table, strategies={name: bidding({"power": keys})})


@pytest.mark.parametrize("rules", [{}, {"algorithm": "blind"}])
def test_in_a_service_a_fault_costs_that_agent_one_auction(rules, caplog):
    def strategy(period, past):
        if period == 1:
            raise ValueError("a trade secret")

    world, sent = World(merit_order(**rules)), []
    world.tamper = lambda name, raw: sent.append(raw) or [raw]
    world.bidders["dam"].strategist.given = strategy
    world.bidders["dam"].strategist.halts = False
    world.run()
    first, second = world.ledger.results()
    assert (first.absent if rules else [], second.absent) == (["dam"] if rules else [], [])
    assert [a.markets[0].price for a in (first, second)] == pytest.approx([70, 35], rel=1e-5)
    assert "dam's strategy `strategy`, period 1: it raised ValueError" in caplog.text
    assert not any(b"secret" in raw for raw in sent)


@pytest.mark.thorough
def test_a_file_is_run_only_when_that_is_allowed(tmp_path, code):
    path, mark = save(merit_order("bids.py:counting"), tmp_path / "s.toml"), tmp_path / "ran"
    with pytest.raises(dadp.InputError, match=r"`strategy` names code in bids.py.*--allow-code"):
        dadp.load(path)
    assert not mark.exists()
    scenario = dadp.load(path, allow_code=True)
    for out in (None, tmp_path / "run"):  # each starts from a new state
        assert profits(dadp.run(scenario, out))["dam"]["profit"] == pytest.approx(1680)
    mark.unlink()
    folder = tmp_path / "run/agents/dam"
    assert (folder / "strategy.py").read_text() == code.read_text()
    assert dadp.audit(tmp_path / "run").ok
    dadp.report(tmp_path / "run")
    assert "strategy.py was not run" in "".join(cli("check", folder / "agent.toml").stdout)
    assert not mark.exists()


@pytest.mark.thorough
def test_separate_processes_run_a_file_and_name_its_fault(code):
    run = dadp.run(merit_order(), in_process=False, strategies={"dam": f"{code}:Counting"})
    assert profits(run)["dam"]["profit"] == pytest.approx(1680)
    assert run.trace()
    with pytest.raises(dadp.InputError, match=r"dam's strategy `.*failing`, period 2: it raised"):
        dadp.run(merit_order(), in_process=False, strategies={"dam": f"{code}:failing"})
    runs = dadp.run_many([merit_order()] * 2, workers=1, strategies={"dam": f"{code}:counting"})
    assert [profits(run)["dam"]["profit"] for run in runs] == pytest.approx([1680] * 2)


def test_an_object_plays_in_a_folder_in_many_runs_and_in_a_comparison(tmp_path):
    class Once:
        is_used = False

        def __call__(self, period, past):
            keys, self.is_used = None if self.is_used else {"power": {"max": 14}}, True
            return keys

    runs = dadp.run_many([merit_order()] * 2, tmp_path / "many", strategies={"dam": Once()})
    runs += dadp.run_many([merit_order()], strategies=[{"dam": Once()}])
    runs.append(dadp.Run.load(tmp_path / "many/1"))
    assert [profits(run)["dam"]["profit"] for run in runs] == pytest.approx([1340] * 4)
    compared = dadp.compare(merit_order(), strategies={"dam": Once()})
    costs = {row["mechanism"]: row["cost"] for row in compared}
    assert (costs["dadp"], costs["optimum"]) == pytest.approx((560 + 375, 2 * 375))
    with pytest.raises(dadp.InputError, match="Put it in a file"):
        dadp.run(merit_order(), tmp_path / "apart", in_process=False, strategies={"dam": Once()})
    assert not (tmp_path / "apart").exists()


@pytest.mark.parametrize("given", [{"damm": print}, {"dam": 3}, {"dam": "no.py:f"}, [print]])
def test_what_is_no_strategy_is_refused(given):
    with pytest.raises(dadp.InputError, match="`strategies`"):
        with_strategies(dadp.build(**merit_order()), given)


def test_a_device_without_a_name_goes_by_that_of_its_readings():
    table = owner()
    table["esp"][0]["power"] = {"n": 1, "max": 1}  # so the unnamed plant is the third
    keys = {"generation": {"name": "plant3", "max": 2}, "battery": {"name": "battery", "power": 0}}
    first = dadp.run(table, strategies={"owner": bidding(keys)}).readings()
    (first,) = (row for row in first if (row["name"], row["period"]) == ("owner", 1))
    flows = [first[f"{name}_net_power"] for name in ("plant", "old", "plant3", "battery", "spare")]
    assert flows == pytest.approx([1, 6, 2, 0, -10], abs=1e-4)
    with pytest.raises(dadp.InputError, match=r"Give one of: old, plant3\."):
        dadp.run(table, strategies={"owner": bidding({"generation": {"name": "plant", "n": 2}})})


def test_an_error_is_placed_in_the_strategys_own_file(tmp_path):
    lines = ["import statistics", "def mean(past):", "    return statistics.mean(past)"]
    lines += ["def learn(period, past):", "    return mean(past)", "def lame(period): pass"]
    (path := tmp_path / "bids.py").write_text("\n".join(lines))
    with pytest.raises(dadp.InputError, match=r"StatisticsError.* in line 3 of bids\.py\. Mend"):
        dadp.run(merit_order(), strategies={"dam": f"{path}:learn"})
    with pytest.raises(dadp.InputError, match=r"2 were given'\)\. Mend"):
        dadp.run(merit_order(), strategies={"dam": f"{path}:lame"})
