"""An ETC that is restored from an old copy, on the state machines alone."""

import random
from types import SimpleNamespace

import pytest
from helpers import distinctive
from simulation import World

from etc_server.ledger.recovery import Unrecovered
from protocol.codec import decode, encode
from protocol.keys import Keys
from protocol.messages import Hello, Receipt

MARKETS = {
    "bids": distinctive(periods=30),
    "open": distinctive(periods=8, horizon=2),
    "sealed": distinctive(periods=8, horizon=2, awards="sealed"),
}


def until(world, period):
    """Run until every agent has a period's award, and none is on its way."""

    def behind():
        wanted = max(period, world.ledger.last_period())
        return any(account.last_award < wanted for account in world.accounts.values())

    while behind():
        world.run(world.now + world.delay / 2)


def figures(auctions):
    return [
        (
            a.period,
            a.first_period,
            m.status,
            m.price,
            round(m.volume, 6),
            [(t.name, t.quantity, t.payment) for t in m.trades],
        )
        for a in auctions
        for m in a.markets
    ]


def assert_accounts_are_the_ledgers(world):
    for name, account in world.accounts.items():
        kept = [bytes.fromhex(entry["award"]) for entry in account.entries if entry["award"]]
        assert kept == world.ledger.awards_after(name, 0, 999)


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("kind", MARKETS)
@pytest.mark.thorough
def test_it_takes_back_what_it_signed_and_goes_on(kind, marked):
    world, last = World(MARKETS[kind], delay=0.5), MARKETS[kind]["periods"]
    until(world, 2)
    copy = world.copy_ledger(marked)
    until(world, last - 4)
    before = list(world.ledger.results())
    world.restore(copy)
    after = world.run()
    assert figures(after[: len(before)]) == figures(before)
    assert [(a.period, a.absent) for a in after] == [(p, []) for p in range(1, last + 1)]
    assert "recovered" in after[len(before) - 1].markets[0].notes[0]
    assert_accounts_are_the_ledgers(world)


@pytest.mark.parametrize("kind", MARKETS)
@pytest.mark.thorough
def test_no_schedule_with_a_restore_settles_a_period_twice(kind):
    recovered = 0
    for seed in range(40 if kind == "bids" else 6):
        rng = random.Random(seed)
        table = MARKETS[kind] | {"periods": 6, "join_timeout": 300}
        world = World(table, seed, rng.choice([0, 0.03]), rng.choice([0, 0.2]), 0.5)
        span = 15 if kind == "bids" else 70
        for name in rng.sample(list(world.keys), rng.randint(0, 3)):
            world.at(rng.uniform(0, span), world.crash, name, rng.choice([0.1, 3, 25]))
        world.run(rng.uniform(0, span / 3))
        copy = world.copy_ledger(marked=rng.random() < 0.5)
        world.run(world.now + rng.uniform(0, span))
        lost = world.ledger
        world.restore(copy, down=rng.choice([0.1, 20]))
        for name in [name for name, bidder in world.bidders.items() if bidder.done]:
            world.start(name)
        try:
            auctions = world.run()
        except Unrecovered:  # only if an award never reached its agent
            assert any(world.accounts[n].last_award < lost.last_award(n) for n in world.people), (
                seed
            )
            assert world.ledger.last_period() <= lost.last_period()
            continue
        assert [auction.period for auction in auctions] == [1, 2, 3, 4, 5, 6], seed
        assert_accounts_are_the_ledgers(world)
        recovered += any("recovered" in n for a in auctions for m in a.markets for n in m.notes)
    assert recovered > 1


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("bids", r"period \d+: awards of sellers for [\d.]+ kWh of power are missing"),
        ("sealed", "periods 3 to 4: the award of ESP2 is missing"),
    ],
)
def test_it_stops_and_says_what_is_missing_unless_the_loss_is_accepted(kind, said):
    world = World(MARKETS[kind] | {"unit": "kWh", "price_cap": 1e4}, delay=0.5)
    until(world, 2)
    copy = world.copy_ledger(marked=True)
    settled = copy.last_period()
    until(world, settled + 2)
    world.crash("ESP2")
    world.restore(copy)
    with pytest.raises(Unrecovered, match=rf"(?s)no word from ESP2.*{said}"):
        world.run()
    assert world.ledger.last_period() == settled
    world.start("ETC")
    world.etc.accepts_loss = True
    auctions = world.run()
    assert len(auctions) == MARKETS[kind]["periods"]
    assert auctions[settled].markets[0].notes[-1].startswith("incomplete")
    for name in ("ETC", "ESP2"):
        world.start(name)
    assert world.run(world.now + 100) == auctions
    assert ("ESP2", "market") in world.refusals


def test_periods_that_failed_before_the_restore_do_not_stall_it():
    world = World(MARKETS["open"] | {"max_rounds": 4}, delay=0.5)
    copy = world.copy_ledger(marked=True)
    while world.ledger.last_period() < 4:
        world.run(world.now + 0.2)
    world.run(world.now + 1.5)
    world.restore(copy)
    assert [auction.absent for auction in world.run()] == [[]] * 8


def test_it_settles_no_empty_period_while_nobody_is_back():
    world = World(MARKETS["bids"], delay=0.5)
    until(world, 2)
    copy = world.copy_ledger(marked=False)
    settled = copy.last_period()
    until(world, 9)
    for name in world.people:
        world.crash(name, 500)
    world.restore(copy)
    assert len(world.run(world.now + 499)) == settled
    assert [auction.absent for auction in world.run()] == [[]] * 30


def test_an_agent_cannot_stop_the_market_with_a_claim_or_a_forgery():
    world = World(MARKETS["bids"], delay=0.5)
    until(world, 2)
    award = decode(bytes.fromhex(world.accounts["LA1"].entries[-1]["award"]), ("etc", "la"))
    forged = encode(
        award._replace(period=29, previous=award.period), ("etc", "la"), Keys.generate()
    )

    def tamper(name, raw):
        if name != "LA1":
            return [raw]
        hello = Hello("LA1", "la", bytes(8) + b"/2", world.ledger.market, 29)
        return [encode(message, ("la", "etc")) for message in (hello, Receipt("LA1", forged))]

    world.tamper = tamper
    assert [a.markets[0].status for a in world.run()] == ["cleared"] * 30
    assert ("LA1", "market") in world.refusals


def restored_after_a_revocation(kind):
    """Return the world, the card of the member that has left, and the results before."""
    world = World(MARKETS[kind] | {"periods": 8}, delay=0.5)
    copy = world.copy_ledger(marked=True)
    until(world, 2)
    world.crash("ESP2")
    world.roster = [each for each in world.roster if each.card.name != "ESP2"]
    world.etc.set_roster(world.roster)
    while world.ledger.last_period() < 4:
        world.run(world.now + 0.2)
    world.run(world.now + 0.6)
    before = list(world.ledger.results())[:2]
    world.restore(copy, down=None)
    world.start("ETC")
    world.etc.set_roster(world.roster, [world.cards["ESP2"]])
    return world, before


@pytest.mark.parametrize("way", ["agent", "bill"])
@pytest.mark.parametrize("kind", ["bids", "sealed"])
def test_a_member_revoked_since_the_backup_hands_back_its_awards(kind, way):
    world, before = restored_after_a_revocation(kind)
    if way == "agent":
        world.start("ESP2")
    else:
        awards = [entry["award"] for entry in world.accounts["ESP2"].entries]
        world.etc.take_bill(SimpleNamespace(name="ESP2", role="esp", awards=awards))
    after = world.run()
    assert figures(after[:2]) == figures(before)
    assert [auction.absent for auction in after] == [[]] * 8
    assert world.ledger.last_award("ESP2") == 2
    assert_accounts_are_the_ledgers(world)
    assert not world.etc.admits(world.cards["ESP2"].transport_key)


def test_a_former_member_is_awaited_only_for_awards_that_are_missing():
    world, _ = restored_after_a_revocation("sealed")
    with pytest.raises(Unrecovered, match=r"(?s)the award of ESP2 is missing.*--bill") as stop:
        world.run()
    assert "no word" not in str(stop.value)
