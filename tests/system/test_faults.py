"""Crashes, bad links and bad agents, on the state machines alone."""

import math
import random
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import msgpack
import pytest
from helpers import cleared, distinctive, market
from simulation import World

import dadp
from dadp_io.errors import RunError
from protocol.codec import decode, encode
from protocol.keys import Keys
from protocol.messages import Award, Bid

HOUSE = {
    "resistance": 2,
    "capacitance": 1.5,
    "t_min": 18,
    "t_max": 24,
    "t_start": 21,
    "outdoor": -3,
}
TOWN = {
    "periods": 3,
    "join_timeout": 300,
    "la": [
        {"name": "house", "heat": {"alpha": 70, "beta": 1.5}, "building": HOUSE},
        {"name": "shop", "heat": {"alpha": 50, "beta": 2}, "periods": [1, 3]},
    ],
    "esp": [
        {"name": "plant", "heat": {"m": 0.4, "n": 12}},
        {"name": "boiler", "heat": {"m": 0.5, "n": 9}},
    ],
}


@pytest.mark.parametrize("hundred", range(10))
@pytest.mark.thorough
def test_no_schedule_loses_or_doubles_an_award(hundred):
    absences = awards = 0
    for seed in range(100 * hundred, 100 * hundred + 100):
        rng = random.Random(seed)
        delay = rng.choice([0.5, 2, 6])
        world = World(TOWN, seed, rng.choice([0, 0.05, 0.2]), rng.choice([0, 0.2]), delay)
        for name in rng.sample(list(world.keys), rng.randint(0, 4)):
            world.at(rng.uniform(0, 12 * delay), world.crash, name, rng.choice([0.1, 3, 25]))
        auctions = world.run()
        assert [auction.period for auction in auctions] == [1, 2, 3], seed
        for name, account in world.accounts.items():
            owed = [
                (a.period, t.quantity, t.payment)
                for a in auctions
                for m in a.markets
                for t in m.trades
                if t.name == name
            ]
            assert [
                (r["period"], r["quantity"], float(r["payment"]))
                for r in account.rows
                if r["status"] != "no_award"
            ] == owed, seed
            awards += len(owed)
        indoor = 21
        assert [row["period"] for row in world.accounts["house"].rows][:1] in ([], [1]), seed
        for row in world.accounts["house"].rows:
            indoor += (-3 + 2 * row["quantity"] - indoor) * (1 - math.exp(-1 / 3))
            assert row["indoor_temp"] == pytest.approx(indoor), seed
        assert all(
            m.budget == 0 and m.status != "not_converged" for a in auctions for m in a.markets
        )
        absences += sum(len(auction.absent) for auction in auctions)
    assert absences > 5
    assert awards > 800


def tampering(world, change):
    """Have LA2's bids go through `change`, which returns what is sent for each."""

    def tamper(name, raw):
        message = decode(raw, ("la", "etc"))
        return change(message, raw) if name == "LA2" and isinstance(message, Bid) else [raw]

    world.tamper = tamper


def repacked(raw, **changes):
    return msgpack.packb(msgpack.unpackb(raw) | changes)


BAD_BIDS = {
    "malformed": lambda raw: raw[:-3],
    "oversize": lambda raw: raw + bytes(10_000),
    "replayed": lambda raw: repacked(raw, run=b"earlier"),
    "forbidden": lambda raw: repacked(raw, quantity=3.0),
    "invalid": lambda raw: repacked(raw, bids={"power": -1.0}),
    "non-finite": lambda raw: repacked(raw, bids={"power": math.nan}),
}


def without_la2():
    table = distinctive()
    return cleared(table | {"la": table["la"][::2]}).price


@pytest.mark.parametrize("fault", BAD_BIDS)
def test_an_agent_whose_bids_are_all_bad_is_left_out(fault):
    world = World(distinctive())
    tampering(world, lambda bid, raw: [BAD_BIDS[fault](raw)])
    (auction,) = world.run()
    assert ("LA2", fault.replace("non-finite", "malformed")) in world.refusals
    assert (auction.absent, auction.markets[0].price) == (["LA2"], pytest.approx(without_la2()))


def test_a_binding_bid_with_a_wrong_signature_is_not_settled():
    world = World(distinctive())
    tampering(world, lambda bid, raw: [encode(bid, ("la", "etc"), Keys.generate())])
    (auction,) = world.run()
    assert (auction.absent, auction.markets[0].price) == (["LA2"], pytest.approx(without_la2()))


@pytest.mark.parametrize("algorithm", ["single-loop", "nested"])
@pytest.mark.parametrize("seed", range(4))
def test_an_agent_that_blocks_convergence_is_left_out(seed, algorithm):
    world, rng = World(distinctive(algorithm=algorithm)), random.Random(seed)

    def erratic(bid, raw):
        bids = {"power": bid.bids["power"] * rng.uniform(0.5, 1.5 if seed else 1e3)}
        return [encode(bid._replace(bids=bids), ("la", "etc"), world.keys["LA2"])]

    tampering(world, erratic)
    (auction,) = world.run()
    assert (auction.absent, auction.markets[0].price) == (["LA2"], pytest.approx(without_la2()))


def test_an_agent_back_in_time_is_asked_again():
    world = World(distinctive(), delay=1.0)
    world.at(2.5, world.crash, "LA2", 3.0)
    (auction,) = world.run()
    assert auction.absent == []
    assert auction.seconds > 3


def test_a_silent_agent_is_absent_and_may_return():
    start = datetime.fromisoformat("1970-01-01 00:01+00:00")
    world = World(distinctive(periods=4, start=start))
    world.at(1000, world.crash, "LA2", 9000)
    auctions = world.run(20_000)
    assert [auction.absent for auction in auctions] == [[], ["LA2"], ["LA2"], []]
    assert [row["period"] for row in world.accounts["LA2"].rows] == [1, 4]


def test_agents_that_come_back_one_by_one_do_not_find_the_periods_used_up():
    world = World(distinctive(periods=30), delay=0.1)
    for place, name in enumerate(world.people):
        world.at(1.0, world.crash, name, 25 + 3 * place)
    absent = [auction.absent for auction in world.run()]
    assert 0 < sum(map(bool, absent)) <= 4
    assert absent[-1] == []


def test_an_agent_that_stays_away_is_soon_no_longer_waited_for_or_written_to():
    world = World(distinctive(periods=100), delay=0.1)
    world.at(1.0, world.crash, "LA2")
    sent, deliver = [], world._to_agent
    world._to_agent = lambda name, *rest: (sent.append(name), deliver(name, *rest))
    assert world.run()[-1].absent == ["LA2"]
    assert world.now < 100 * 10  # simulated seconds: less than a deadline for each period
    assert sent.count("LA2") < 50


def test_an_agent_sits_out_the_periods_that_its_lists_do_not_reach(caplog):
    world = World(market([{"alpha": [9, 8], "beta": 1}], [{"n": 1}], periods=2))
    world.scenario = replace(world.scenario, rules=replace(world.scenario.rules, periods=4))
    world.start("ETC")
    auctions = world.run()
    assert [(round(a.markets[0].volume, 6), a.absent) for a in auctions] == [
        (4, []),
        (3.5, []),
        (0, []),
        (0, []),
    ]
    assert caplog.text.count("LA1: its lists and series end at period 2") == 1


def test_the_first_auction_waits_a_minute_for_those_who_have_not_joined():
    for down, absent in ((55, []), (65, ["LA2"])):
        world = World(distinctive())
        world.crash("LA2", down)
        assert world.run()[0].absent == absent


def test_an_award_that_the_etc_did_not_sign_or_that_exceeds_the_bid_is_not_booked():
    world = World(market([{"alpha": 9, "beta": 1}], [{"n": 1}], periods=2))
    bidder, receive = world.bidders["LA1"], world.bidders["LA1"].receive
    seen = []

    def intercept(raw):
        if isinstance(award := decode(raw, ("etc", "la")), Award) and not seen:
            seen.append(award)
            receive(encode(award, ("etc", "la"), Keys.generate()))
            more = award._replace(lines=[award.lines[0]._replace(quantity=5.0)])
            with pytest.raises(RunError, match="not what this agent bid for"):
                receive(encode(more, ("etc", "la"), world.keys["ETC"]))
            assert bidder.account.rows == []
        receive(raw)

    bidder.receive = intercept
    world.run()
    assert seen
    assert [row["quantity"] for row in bidder.account.rows] == pytest.approx([4, 4])


@pytest.mark.parametrize(
    ("day", "hours"), [("2027-03-28", 23), ("2027-10-31", 25), ("2027-06-01", 24)]
)
def test_days_on_the_clock_and_the_gate(day, hours):
    table = market(
        [{"alpha": 9, "beta": 1}],
        [{"n": 1}],
        start=day,
        timezone="Europe/Berlin",
        days=1,
        gate_closure=900,
    )
    rules = dadp.build(**table).rules
    world = World(table)
    world.now = rules.start.timestamp() - 901
    world.start("ETC")
    assert world.run(world.now + 0.5) == []
    assert len(world.run(world.now + 2)) == 1
    auctions = world.run(world.now + 26 * 3600)
    starts = [datetime.fromisoformat(auction.start) for auction in auctions]
    assert len(starts) == hours
    assert (starts[0].hour, starts[-1].hour) == (0, 23)
    assert {(b - a).total_seconds() for a, b in pairwise(starts)} == {3600}
