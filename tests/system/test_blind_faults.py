"""Crashes, bad links and bad parties in a blind market, on the state machines alone."""

import random
from collections import Counter, defaultdict

import pytest
from helpers import fixed
from simulation import World

from agents.blind.peers import Peers
from agents.blind.plan import checked_plan
from dadp_io.errors import RunError
from etc_server.service.roster import save_roster
from protocol.blind import commitments, fixed_point, masks
from protocol.blind import messages as b
from protocol.codec import blind_limit, decode, encode
from protocol.keys import Keys
from protocol.messages import Hello

HOUSE = {"resistance": 2, "capacitance": 3, "t_min": 18, "t_max": 24, "t_start": 21, "outdoor": 0}
TOWN = {
    "periods": 5,
    "horizon": 2,
    "join_timeout": 300,
    "la": [
        {"name": "house", "building": HOUSE, "heat_pump": {"cop": 3, "max": 9}},
        {"name": "shop", "power": {"alpha": [50, 90, 40, 95, 60], "beta": 2}, "periods": [1, 2, 4]},
    ],
    "esp": [
        {"name": "plant", "power": {"m": 0.4, "n": 12, "ramp": 6}},
        {"name": "store", "battery": {"capacity": 5, "power": 3, "start": 4, "end": 1}},
    ],
}
SMALL = {
    "periods": 2,
    "algorithm": "blind",
    "la": [{"name": "town", "power": fixed(9)}, {"name": "odd", "power": fixed(3)}],
    "esp": [{"name": "plant", "power": {"m": 1, "n": 10}}],
}


def read(world, name, raw):
    return decode(raw, (world.people[name].role, "etc"), blind_limit(2))


def tampering(world, name, change):
    """`change` gets each of an agent's messages, and returns one to send in its place."""

    def tamper(sender, raw):
        changed = sender == name and change(message := read(world, name, raw))
        if not changed or changed == message:
            return [raw]
        keys = world.keys[name] if isinstance(changed, b.Consent) else None
        return [encode(changed, (world.people[name].role, "etc"), keys)]

    world.tamper = tamper


def statuses(auctions):
    return [market.status for auction in auctions for market in auction.markets]


@pytest.mark.parametrize("dozen", range(3))
@pytest.mark.thorough
@pytest.mark.thorough
def test_no_schedule_loses_or_doubles_an_award_or_uses_a_mask_twice(dozen, monkeypatch):
    hidden, hide = Counter(), masks.Masks.hide

    def spy(self, round_, vector, secret):
        """The first number is always 1, so the frame's is its mask."""
        frame = hide(self, round_, vector, secret)
        hidden[frame[8:16]] += self.size > 1
        return frame

    monkeypatch.setattr(masks.Masks, "hide", spy)
    awards = absences = restarts = 0
    for seed in range(12 * dozen, 12 * dozen + 12):
        rng = random.Random(seed)
        table, delay = TOWN | {"awards": rng.choice(["open", "sealed"])}, rng.choice([0.5, 2])
        world = World(table, seed, rng.choice([0, 0.02]), rng.choice([0, 0.2]), delay)
        answers = defaultdict(set)

        def watch(name, raw, world=world, answers=answers):
            if isinstance(message := read(world, name, raw), b.Masked | b.Consent):
                answers[message[:4]].add(raw)
            return [raw]

        world.tamper = watch
        for name in rng.sample(list(world.keys), rng.randint(0, 4)):
            world.at(rng.uniform(0, 100 * delay), world.crash, name, rng.choice([0.1, 3, 25]))
        auctions = world.run()
        assert [auction.period for auction in auctions] == [1, 2, 3, 4, 5], seed
        assert "not_converged" not in statuses(auctions), seed
        assert {len(frames) for frames in answers.values()} == {1}, seed
        net = defaultdict(float)
        for name, account in world.accounts.items():
            kept = [bytes.fromhex(entry["award"]) for entry in account.entries if entry["award"]]
            assert kept == world.ledger.awards_after(name, 0, 99), seed
            awards += len(kept)
            for row in account.rows:
                net[row["period"], row["carrier"]] += row["quantity"] * (
                    1 if account.role == "la" else -1
                )
        assert max(map(abs, net.values())) < 1e-6, seed
        level = 4
        for row in world.accounts["store"].rows:
            assert row["battery_level"] == pytest.approx(level := level - row["quantity"], abs=1e-6)
        absences += sum(len(auction.absent) for auction in auctions)
        restarts += world.ledger.db.execute("SELECT max(attempt) > 1 FROM iterations").fetchone()[0]
    assert max(hidden.values()) == 1
    assert awards > 120
    assert absences and restarts


def noise_in(place):
    def change(vector):
        start = 0 if place is None else fixed_point.WIDTH * place
        length = len(vector) if place is None else fixed_point.WIDTH
        return vector[:start] + random.Random(1).randbytes(length) + vector[start + length :]

    return change


def bias_in(place):
    """A lie that is small enough to pass for a figure."""

    def change(vector):
        bias = bytes(fixed_point.WIDTH * place + 7) + b"\x20"
        return fixed_point.add([vector, bias.ljust(len(vector), b"\0")[: len(vector)]])

    return change


@pytest.mark.parametrize("awards", ["open", "sealed"])
@pytest.mark.parametrize(
    "change", [noise_in(None), *map(noise_in, range(1, 6)), *map(bias_in, range(1, 9))]
)
@pytest.mark.thorough
def test_noise_costs_its_sender_that_auction_at_most(change, awards):
    world = World(SMALL | {"awards": awards})
    tampering(
        world,
        "odd",
        lambda m: (
            (
                isinstance(m, b.Masked)
                and m.period == 1
                and m.round > 2
                and m._replace(vector=change(m.vector)[: len(m.vector)])
            )
            or None
        ),
    )
    first, second = world.run()
    assert (second.absent, second.markets[0].price) == ([], 34)
    sold = [row["quantity"] for row in world.accounts["plant"].rows]
    found = first.absent, first.markets[0].price, sold
    assert found in ((["odd"], 28, [9, 12]), ([], 34, [12, 12]))


@pytest.mark.parametrize(
    ("awards", "change"),
    [
        ("open", lambda m: {"supplies": [m.supplies[0] * 2]}),
        ("sealed", lambda m: {"commitments": [commitments.commit(1, 2)]}),
        ("sealed", lambda m: {"vector": bytes(len(m.vector))}),
    ],
)
def test_a_consent_that_does_not_add_up_costs_its_sender_the_auction(awards, change):
    world = World(SMALL | {"awards": awards})
    tampering(world, "odd", lambda m: m._replace(**change(m)) if isinstance(m, b.Consent) else m)
    reason = {"odd": "it signed for other quantities than it had cleared"}
    assert [(a.left_out, a.markets[0].price) for a in world.run()] == [(reason, 28)] * 2
    assert world.accounts["odd"].rows == []


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m._replace(key=bytes(32)) if isinstance(m, b.Key) else m,
        lambda m: m._replace(proof=bytes(64)) if isinstance(m, b.Key) else m,
        lambda m: m._replace(vector=m.vector[16:]) if isinstance(m, b.Masked) else m,
        lambda m: b.Decline(*m[:4], "lost") if isinstance(m, b.Masked) else m,
        lambda m: m._replace(supplies=[0.5]) if isinstance(m, b.Consent) else m,
    ],
)
def test_an_agent_whose_fault_shows_is_left_out(change):
    world = World(SMALL)
    tampering(world, "odd", change)
    assert [(a.absent, a.markets[0].price) for a in world.run()] == [(["odd"], 28)] * 2


def test_an_agent_refuses_a_group_below_its_own_least(caplog):
    world = World(SMALL)
    world.bidders["odd"].peers = Peers(group=4)
    sent = []
    tampering(world, "odd", sent.append)
    assert [auction.absent for auction in world.run()] == [["odd"]] * 2
    assert "in a group of 3, and accepts none below 4" in caplog.text
    assert not any(isinstance(message, b.Masked) for message in sent)


def swapped_key(world, group):
    return [group.neighbours[0]._replace(key=bytes([9] * 32)), group.neighbours[1]]


def swapped_card(world, group):
    own, key, name = Keys.generate(), bytes([9] * 32), group.neighbours[0].name
    label = masks.attempt_label(world.ledger.market, group.run, group.period, 1)
    card, proof = own.card(name, "la"), own.sign(masks.key_statement(label, key, name))
    return [b.Neighbour(*vars(card).values(), key, proof), group.neighbours[1]]


@pytest.mark.parametrize(
    ("swap", "said"),
    [
        (swapped_key, "a key that plant has not signed"),
        (swapped_card, "another card for plant than before"),
        (lambda world, group: group.neighbours[:1], "too few neighbours"),
        (lambda world, group: group.neighbours[:1] * 2, "or one twice"),
    ],
)
def test_an_agent_refuses_what_the_etc_has_swapped(swap, said, caplog):
    world = World(SMALL)
    bidder, sent = world.bidders["odd"], []
    receive = bidder.receive

    def intercept(raw):
        if isinstance(group := decode(raw, ("etc", "la")), b.Group) and group.period == 2:
            others = swap(world, group)
            digest = masks.group_digest([group.key, *(other.key for other in others)])
            raw = encode(group._replace(neighbours=others, digest=digest), ("etc", "la"))
        receive(raw)

    bidder.receive = intercept
    tampering(world, "odd", sent.append)
    assert [auction.absent for auction in world.run()] == [[], ["odd"]]
    assert said in caplog.text
    assert {message.period for message in sent if isinstance(message, b.Masked)} == {1}


def test_a_replaced_key_costs_only_its_owner_the_auction():
    world = World(SMALL)
    for name in ("town", "plant"):
        world.bidders[name].peers.objection([Keys.generate().card("odd", "la")])
    assert [(a.absent, a.markets[0].price) for a in world.run()] == [(["odd"], 28)] * 2


def test_a_roster_of_its_own_overrules_what_an_agent_is_told(tmp_path):
    world = World(SMALL)
    save_roster(path := tmp_path / "roster.json", [world.cards["town"]])
    peers = Peers(roster=path)
    assert peers.objection([world.cards["town"]]) is None
    assert "plant that is not in" in peers.objection([world.cards["town"], world.cards["plant"]])[1]


def test_an_agent_is_summed_in_a_bounded_number_of_groups():
    world = World(SMALL)
    world.run(until=0.01)
    bidder = world.bidders["odd"]
    for size in range(50, 50 + b.MOST_LINE_UPS):
        bidder.receive(encode(b.Call(bytes([size]), "odd", 1, 1, 1, 1), ("etc", "la")))
        group = b.Group(bytes([size]), "odd", 1, 2, b"", size, b"", [])
        bidder.receive(encode(group, ("etc", "la")))
    last = [read(world, "odd", raw).objection for raw in bidder.outbox[-3::2]]
    assert last == ["lost", "attempts"]


def test_a_second_request_for_one_round_gets_no_second_vector():
    world = World(SMALL)
    bidder, replies = world.bidders["odd"], []
    receive = bidder.receive

    def intercept(raw):
        receive(raw)
        if isinstance(request := decode(raw, ("etc", "la")), b.Predict):
            receive(encode(request._replace(price_step=[1.0]), ("etc", "la")))
            receive(raw)
            replies.append(list(bidder.outbox))

    bidder.receive = intercept
    assert statuses(world.run()) == ["cleared"] * 2
    assert {(len(each), len(set(each))) for each in replies} == {(2, 1)}


def test_an_agent_of_version_one_is_told_why_it_cannot_trade():
    world = World(SMALL | {"join_timeout": 5})
    tampering(
        world, "odd", lambda m: m._replace(instance=m.instance[:8]) if isinstance(m, Hello) else m
    )
    assert [auction.absent for auction in world.run()] == [["odd"]] * 2
    assert ("odd", "version") in world.refusals


@pytest.mark.parametrize(
    ("awards", "change"),
    [
        ("open", {"quantity": 4.0}),
        ("open", {"payment": "102.010000"}),
        ("open", {"price": 35.0}),
        ("sealed", {"commitment": commitments.H}),
    ],
)
def test_an_award_that_is_not_what_it_consented_to_is_not_booked(awards, change):
    world = World(SMALL | {"awards": awards})
    world.run()
    award = decode(world.ledger.awards_after("odd", 0, 1)[0], ("etc", "la"))
    assert checked_plan(award, world.keys["odd"]).deals
    with pytest.raises(RunError, match="not what this agent consented to"):
        checked_plan(award._replace(lines=[award.lines[0]._replace(**change)]), world.keys["odd"])


def test_the_second_generator_is_the_one_that_stored_bills_use():
    assert commitments.H.hex() == "520df25c18274e90e200d192422bffd39d0302abc6f2e0cc9929d056469b77ca"
