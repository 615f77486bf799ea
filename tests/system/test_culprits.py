"""No one agent can stop a blind market, or push another out of it."""

import json
import os
import random
import sys

import pytest
from helpers import Started, cli, fixed, initialised
from simulation import World
from test_blind_faults import read, tampering

import dadp
from agents.blind.peers import Peers
from dadp.bench import faults
from dadp.bench.faults import FAULTS, Attempt
from etc_server.service.roster import save_roster
from protocol.blind import messages as b
from protocol.blind.sums import vote
from protocol.messages import NEWER, Hello


def town(size, without=(), **rules):
    rng = random.Random(size)
    las = [
        {"name": f"a{k}", "power": {"alpha": rng.uniform(80, 150), "beta": rng.uniform(1, 3)}}
        for k in range(0, size, 2)
    ]
    las[0]["battery"] = {"capacity": 4, "power": 2}
    esps = [
        {"name": f"a{k}", "power": {"m": rng.uniform(0.2, 1), "n": rng.uniform(10, 30)}}
        for k in range(1, size, 2)
    ]
    sides = {"la": las, "esp": esps}
    kept = {role: [e for e in own if e["name"] not in without] for role, own in sides.items()}
    return {"periods": 2, "horizon": 2} | rules | kept


def price_without(size, names):
    return pytest.approx(dadp.run(town(size, names)).auctions[0].markets[0].price, rel=1e-6)


def attempts(world):
    return dict(world.ledger.db.execute("SELECT period, max(attempt) FROM iterations GROUP BY 1"))


@pytest.fixture
def broken(monkeypatch):
    return lambda **own: monkeypatch.setattr(Attempt, "answer", faults.faulty(own))


@pytest.mark.parametrize(("size", "awards"), [(4, "sealed"), (9, "open")])
@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "fickle"])
@pytest.mark.thorough
def test_the_market_clears_without_a_faulty_agent_and_names_it(broken, fault, size, awards):
    expected = price_without(size, ["a2"])
    broken(a2=FAULTS[fault])
    world = World(town(size, awards=awards))
    first = world.run()[0]
    assert (first.absent, list(first.left_out), first.markets[0].price) == (
        ["a2"],
        ["a2"],
        expected,
    )
    assert f"a2 was dropped: {first.left_out['a2']}" in first.markets[0].notes
    assert world.refusals == [("a2", "absent")]


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("log_size", lambda value: value + 300),
        ("log_price", lambda value: value - 300),
        ("log_price", lambda value: value - 3000),
        ("gap", lambda value: value + 1e6),
        ("infeasibility", lambda value: value + 0.1),
        ("supply", lambda value: value + 0.1),
        ("gross", lambda value: value + 1e14),
        ("shift", lambda value: value + 1e14),
        ("response", lambda value: -value),
        ("response", lambda value: value + 1e17),
        ("votes", lambda value: vote(0.0)),
        ("centring", lambda value: 2 * value),
        ("clipped", lambda value: value + 1),
        ("bought", lambda value: 2 * value),
    ],
)
@pytest.mark.thorough
def test_a_lie_in_any_field_is_harmless_or_costs_the_liar(broken, field, change):
    outcomes = [([], price_without(9, [])), (["a2"], price_without(9, ["a2"]))]
    broken(a2=faults.in_field(field, change))
    first = World(town(9)).run()[0]
    assert (first.absent, first.markets[0].price) in outcomes


@pytest.mark.parametrize("sides", [["sellers"], ["buyers", "sellers"]])
def test_cancelling_the_count_of_a_side_costs_the_liar(broken, sides):
    def cancel(attempt, request, honest):
        def fields(request):
            found = Attempt._fields(attempt, request)
            return found | {side: found[side] - [3, 3, 0, 0] for side in sides if side in found}

        attempt._fields = fields
        return honest()

    broken(a2=cancel)
    assert World(town(5)).run()[0].absent == ["a2"]


@pytest.mark.parametrize(
    ("size", "other"), [(4, "bias"), (5, "noise"), (12, "stall"), (44, "jump")]
)
@pytest.mark.thorough
def test_two_culprits_at_once(broken, size, other):
    expected = price_without(size, ["a2", "a3"])
    broken(a2=FAULTS["noise"], a3=FAULTS[other])
    first = World(town(size)).run()[0]
    assert (first.absent, first.markets[0].price) == (["a2", "a3"], expected)


@pytest.mark.parametrize("size", [4, 9])
@pytest.mark.parametrize("failures", [1, 2])
def test_a_fault_that_passes_costs_nobody(broken, size, failures):
    broken(a3=faults.at_times(FAULTS["noise"], lambda call: call.attempt <= failures))
    assert World(town(size)).run()[0].absent == []


def test_a_culprit_is_remembered_across_a_restart_until_it_is_mended(broken):
    broken(a3=faults.at_times(FAULTS["jump"], lambda call: call.period < 3))
    world = World(town(9, periods=3, horizon=1))
    world.etc.on_settled = lambda result: world.at(world.now, world.crash, "ETC", 0.1)
    assert [auction.absent for auction in world.run()] == [["a3"], ["a3"], []]
    assert (attempts(world), world.ledger.suspects()) == ({1: 4, 2: 2, 3: 1}, set())


@pytest.mark.parametrize("size", [5, 12])
def test_agents_of_version_two_need_no_more_attempts_than_they_accept(broken, size):
    broken(a4=FAULTS["stall"])
    world = World(town(size))
    for bidder in world.bidders.values():
        bidder._instance = bytes(8) + NEWER
    assert world.run()[0].absent == ["a4"]
    assert attempts(world)[1] <= b.MOST_ATTEMPTS


def test_a_group_that_can_spare_nobody_is_told_of_its_culprit(broken):
    broken(a2=FAULTS["noise"])
    world = World(town(3))
    for bidder in world.bidders.values():
        bidder.peers = Peers(group=3)
    left_out = world.run()[0].left_out
    assert ["sends wrong figures" in why for why in left_out.values()] == [True] * 3


def test_an_agent_that_wants_a_large_group_keeps_it_in_a_search(broken):
    broken(a3=FAULTS["noise"])
    world = World(town(14))
    world.bidders["a6"].peers = Peers(group=7)
    assert world.run()[0].absent == ["a3"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("DADP_SEEDS", "25")) // 3))
@pytest.mark.thorough
def test_a_culprit_amid_crashes_and_bad_links_stops_nothing(broken, seed):
    rng, fault = random.Random(seed), list(FAULTS)[seed % len(FAULTS)]
    broken(a2=FAULTS[fault])
    table = town(rng.choice([5, 9]), awards=rng.choice(["open", "sealed"]), join_timeout=300)
    world = World(
        table | {"bid_timeout": 200}, seed, rng.choice([0, 0.005]), rng.choice([0, 0.2]), 0.5
    )
    for name in rng.sample(list(world.keys), 3):
        world.at(rng.uniform(0, 30), world.crash, name, rng.choice([0.1, 3]))
    first = world.run(until=1e5)[0]
    assert first.absent == ["a2"] or (fault, first.absent) == ("fickle", [])
    assert first.markets[0].status == "cleared"


@pytest.mark.parametrize(("size", "full"), [(4, 1e8), (9, 1e9)])
def test_rounding_inside_a_vast_store_that_cycles_for_free_costs_nobody_the_auction(size, full):
    vast = dict.fromkeys(("capacity", "start", "power"), full)
    vast |= {"end": 0, "wear": 11, "charge_cost": -11}
    table = town(size, price_cap=1e7)
    table["esp"].append({"name": "vast", "battery": vast})
    first = dadp.run(table).auctions[0]
    assert (first.absent, first.markets[0].price) == ([], pytest.approx(11))


def test_a_market_that_no_set_of_agents_can_clear_names_nobody():
    table = {
        "line": [{"from": "a", "to": "b", "limit": 9, "min_flow": 8}],
        "la": [{"name": "town", "node": "b", "power": fixed(2)}],
        "esp": [{"name": "plant", "node": "a", "power": {"n": 5, "max": 3}}],
    }
    (auction,) = dadp.run(table).auctions
    assert (auction.converged, auction.absent) == (False, [])


@pytest.mark.parametrize("victims", [["ETC"] * 12, [f"a{k}" for k in range(5)] * 2])
def test_restarts_with_the_same_members_do_not_use_up_the_auction(victims):
    world, left = World(town(5, join_timeout=300), delay=0), list(victims)

    def tamper(name, raw):
        is_due = isinstance(message := read(world, name, raw), b.Masked) and name == "a0"
        if is_due and left and message.round == world.bidders[name]._answering.attempt.call[3] + 4:
            world.at(world.now, world.crash, left.pop(), 0.1)
        return [raw]

    world.tamper = tamper
    first = world.run()[0]
    assert (left, first.absent, first.markets[0].status) == ([], [], "cleared")


@pytest.mark.parametrize("checkers", [["a0"], ["a0", "a3"]])
@pytest.mark.parametrize("name", ["new", "a4"])
def test_a_new_card_waits_until_the_copies_of_the_roster_have_it(tmp_path, checkers, name):
    world, copy = World(town(5, periods=4, horizon=1, algorithm="blind")), tmp_path / "roster.json"
    save_roster(copy, world.roster)
    for checker in checkers:
        world.bidders[checker].peers = Peers(roster=copy)
    for other in world.bidders.keys() - set(checkers):
        world.bidders[other].peers.objection = lambda cards: None
    newcomer = dadp.build(la=[{"name": name, "power": fixed(1)}]).participants[0]
    changes = {1: lambda: world.admit(newcomer), 3: lambda: save_roster(copy, world.roster)}
    world.etc.on_settled = lambda result: changes.get(result.period, list)()
    auctions = world.run()
    assert [auction.absent for auction in auctions] == [[], [name], [name], []]
    assert f"not yet believed by {', '.join(sorted(checkers))}," in auctions[1].left_out[name]


def test_one_agents_doubt_cannot_push_out_a_card_as_old_as_its_own():
    world = World(town(5))
    tampering(world, "a0", lambda m: isinstance(m, b.Masked) and b.Decline(*m[:4], "keys", "a1"))
    assert world.run()[0].left_out == {"a0": "it did not believe the card of a1"}


def test_everyone_hears_of_a_lost_auction_and_its_cause(caplog):
    world = World(town(4, max_rounds=6), delay=0)
    tampering(world, "a3", lambda m: isinstance(m, Hello) and m._replace(instance=bytes(8) + NEWER))
    world.run()
    said = "the auction of periods 1 to 2 is lost: no equilibrium after 6 rounds"
    assert [f"{who}{said}" in caplog.text for who in ("a0: ", "a3: the ETC says: ")] == [True] * 2
    assert [said in row["note"] for row in world.accounts["a1"].rows] == [True] * 2


@pytest.mark.parametrize("fault", [*FAULTS, "noise,a5=bias"])
@pytest.mark.thorough
def test_with_real_processes(tmp_path, start, fault):
    out, culprits = (
        initialised(town(9, awards="sealed"), tmp_path),
        ["a2", *["a5"] * ("," in fault)],
    )
    etc = start("etc", out / "etc")
    command = [sys.executable, "-m", "dadp.bench.faults", f"a2={fault}", "agent"]
    Started([*command, *(out / "agents").iterdir()], tmp_path / "agents.txt").ends()
    said = etc.ends()
    first = json.loads((out / "etc/result.json").read_text())["auctions"][0]
    assert first["absent"] == culprits or (fault == "fickle" and not first["absent"])
    assert first["markets"][0]["price"] == price_without(9, first["absent"])
    assert all(
        f"left out of period 1 because {why}" in said for why in first.get("left_out", {}).values()
    )
    if fault == "noise":
        cli("audit", out)
