"""A market that rests on one seller says so when its price goes to the cap."""

import json

import pytest
from helpers import cli, cli_json, save
from simulation import World
from watching import words

import dadp
from dadp.serve.hosts import DEFAULT, Hosts
from dadp.serve.watch import Watch
from dadp.serve.web import make_app
from etc_server.service.price_alarm import PriceAlarm
from etc_server.service.status import resume_alarm


def lane(seller_in, **rules):
    """Without the seller, ash's battery sells what it will lack later, at the cap less losses."""
    store = {"capacity": 8, "power": 4, "start": 4, "end": 0}
    homes = [
        {"name": "ash", "power": {"min": 0.2, "max": 0.2}, "battery": store},
        {"name": "birch", "power": {"min": 1, "max": 1}},
        {"name": "cedar", "power": {"min": 0.5, "max": 0.5}},
    ]
    seller = {"name": "utility", "periods": seller_in, "power": {"n": 0.3, "max": 60}}
    head = {"unit": "kWh", "currency": "EUR", "period_hours": 0.25, "periods": 2}
    return head | {"la": homes, "esp": [seller]} | rules


def asked(folder, path):
    return make_app(Watch(folder), Hosts(DEFAULT, [])).test_client().get(path)


def test_status_page_and_health_say_so_with_sealed_awards_and_zones(tmp_path):
    line = [{"from": "grid", "to": "a"}, {"from": "a", "to": "b"}]
    table = lane([1], awards="sealed", line=line, zone=[{"name": "lane", "nodes": ["a", "b"]}])
    for entry, node in zip(table["la"] + table["esp"], ("a", "b", "b", "grid"), strict=True):
        entry["node"] = node
    out = tmp_path / "run"
    cli("run", save(table, tmp_path / "s.toml"), "--workers", 1, "--out", out)
    cause = (
        "the price of power reached its cap of 10 EUR/kWh in period 2. Nobody was absent, so a "
        "seller sat out, had too little, or asked that much. If the market rests on one seller, "
        "give its tariff to the ETC as the rule `retailer`"
    )
    health = asked(out, "/healthz")
    assert health.status_code == 503
    assert health.json == {"ok": False, "state": "price_at_cap", "cause": cause}
    assert f"Alarm: {cause}." in words(asked(out, "/").text)
    assert f"Alarm: {cause}." in " ".join(cli("status", out).stdout.split())
    assert resume_alarm(out / "etc").causes == {"power": cause}


def test_the_alarm_passes_and_its_warning_stays(tmp_path):
    dadp.run(lane([2]), tmp_path)
    assert asked(tmp_path, "/healthz").json == {"ok": True, "state": "finished"}
    status = cli_json("status", tmp_path)
    assert (status["settled"], status["price_at_cap"]) == (2, {})
    assert "reached its cap of 10 EUR/kWh in period 1" in json.dumps(status["warnings"])


def alarms(table, dying=None, back=None):
    """Each period's price and alarm. One agent dies after the first, and may come back."""
    world, alarm, seen = World(table), PriceAlarm({}), []

    def settled(result):
        alarm.add(result, world.etc)
        seen.append((result.markets[0].price, alarm.causes.get("power")))
        if result.period == 1:
            world.crash(dying)
        if result.period == back:
            world.start(dying)

    world.etc.on_settled = settled
    world.run()
    return seen


@pytest.mark.parametrize(("loss", "price"), [(0.03, 9.924), (0.8, 6.687)])
def test_a_dead_seller_raises_it_below_the_cap(loss, price, caplog):
    """The battery serves now what it could serve a period later, less what it loses till then."""
    table = lane([1, 2, 3], periods=3, lookahead=1, awards="sealed")
    table["la"][0]["battery"] = {"capacity": 2, "power": 20, "start": 2, "end": 0, "loss": loss}
    table["la"][1]["power"] = {"min": [1, 0.1, 3], "max": [1, 0.1, 3]}
    table["la"][0]["periods"] = [2, 3]
    (_, calm), (reached, cause), _ = alarms(table, "utility")
    assert calm is None
    assert reached == pytest.approx(price, abs=1e-3)
    assert f"reached {price:.3g}, near its cap of 10 EUR/kWh in period 2. Absent: utility" in cause
    assert cause in caplog.text


def test_it_holds_while_there_is_no_price_and_passes_when_the_seller_is_back():
    table = lane([1, 2, 3, 4, 5], periods=5)
    table["la"][0]["periods"] = [1, 2]
    prices, causes = zip(*alarms(table, "utility", back=3), strict=True)
    assert (prices[1], prices[2], prices[4]) == (10, None, 0.3)
    assert causes[1] == causes[2] is not None
    assert causes[4] is None


def test_a_low_cap_and_an_absent_household_are_no_alarm():
    assert alarms(lane([1, 2], price_cap=0.5), "cedar") == [(0.3, None), (0.3, None)]
    tariff = lane([], price_cap=0.5, retailer={"price": [0.1, 0.3]}, esp=[])
    assert alarms(tariff, "cedar") == [(0.1, None), (0.3, None)]


@pytest.mark.parametrize("algorithm", ["blind", "nested"])
def test_without_any_seller_there_is_no_price_and_yet_an_alarm(algorithm):
    table = lane([1, 2, 3, 4], periods=4, algorithm=algorithm)
    del table["la"][0]["battery"]
    table["esp"][0]["power"]["m"] = 0.001
    prices, causes = zip(*alarms(table, "utility", back=2), strict=True)
    assert (causes[0], prices[1], causes[3]) == (None, None, None)
    assert "no power was traded in period 2, and every seller was absent: utility" in causes[1]
