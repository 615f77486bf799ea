"""An ETC of ours, changed in memory, tries to single one agent out."""

import contextlib
import hashlib
import json
import logging
import re

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand
from helpers import ROOT, cli, fixed, save
from simulation import World
from test_blind_faults import read, tampering
from test_culprits import attempts, price_without, town

import dadp
from agents.blind.attempt import Attempt as Own
from agents.blind.attendance import Attendance
from agents.guards import Guards
from dadp_io.errors import InputError, RunError
from etc_server.blind import checks
from etc_server.blind.attempt import Attempt
from etc_server.blind.auction import BlindAuction
from etc_server.blind.groups import Groups
from etc_server.membership import Membership
from etc_server.service.roster import save_roster
from protocol.blind import masks, sums
from protocol.blind import messages as b
from protocol.blind.keystream import Keystream
from protocol.codec import decode, encode, kind_of, unpack
from protocol.keys import Keys
from protocol.log import Log
from protocol.transcript import Transcript, terms_digest

LOADS = {"ash": [0.4, 2.1], "beech": [1.3, 0.7], "cedar": [2.6, 0.2], "elm": [0.9, 1.8]}
STREET = {
    "unit": "kWh",
    "periods": 2,
    "horizon": 2,
    "awards": "sealed",
    "la": [{"name": name, "power": fixed(load)} for name, load in LOADS.items()],
    "esp": [{"name": f"plant{k}", "power": {"m": 0.004 * k, "n": 0.1 * k}} for k in (1, 2)],
}


def told(caplog, name):
    """What this agent's owner is warned of."""
    own = (r for r in caplog.records if r.name.startswith("agents") and r.levelno > logging.INFO)
    return " ".join(text for r in own if (text := r.getMessage()).startswith(f"{name}:"))


def to_agents(world, change):
    """`change` gets each message to an agent with that agent's name, and returns what arrives."""
    deliver = world._to_agent

    def changed(name, link, raw):
        route = "etc", world.people[name].role
        if (new := change(name, old := decode(raw, route))) != old:
            raw = encode(new, route, world.keys["ETC"] if hasattr(new, "signature") else None)
        deliver(name, link, raw)

    world._to_agent = changed


def booked(world):
    return {name for name, account in world.accounts.items() if account.last_award}


def once_before_the_method(monkeypatch, script):
    honest, first = Attempt._relay, [script]

    def relay(self, solves, scale):
        if first:
            yield from first.pop()(self, scale)
        return (yield from honest(self, solves, scale))

    monkeypatch.setattr(Attempt, "_relay", relay)


def closing_sums(attempt):
    answers = yield b.Close, dict.fromkeys(attempt.groups.of, ([0.0, 0.0], False))
    return sums.unpack("close", 2, attempt.groups.add({n: a.vector for n, a in answers.items()}))


def test_an_honest_operator_gets_the_same_market_checked_or_not(caplog):
    checked, trusted = dadp.run(STREET), dadp.run(STREET | {"operator": "trusted"})
    assert (dadp.build(**STREET).rules.operator, caplog.text) == ("checked", "")
    for column in ("price", "quantity"):
        found = [[row[column] for row in run.statements()] for run in (checked, trusted)]
        assert found[0] == pytest.approx(found[1], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("operator", ["trusted", "checked"])
def test_another_scale_for_one_agent_shows_its_load_only_to_a_trusted_etc(
    monkeypatch, caplog, operator
):
    seen = []

    def magnify(attempt, scale):
        sizes = dict.fromkeys(attempt.groups.of, scale.size) | {"beech": scale.size / 1e6}
        yield b.Begin, {name: (size, *scale[1:], ["power"]) for name, size in sizes.items()}
        found = yield from closing_sums(attempt)
        seen.extend((found["bought"] + found["unmet"])[0] * sizes["beech"])

    once_before_the_method(monkeypatch, magnify)
    World(STREET | {"operator": operator}).run()
    if operator == "trusted":
        assert seen == pytest.approx(LOADS["beech"], abs=1e-3)
        assert not told(caplog, "beech")
    else:
        assert min(map(abs, seen)) > 1e3
        assert "shows the ETC its figures" in told(caplog, "beech")


def test_other_price_steps_for_one_agent_make_noise(caplog):
    def dearer(name, message):
        if name == "beech" and hasattr(message, "price_step"):
            return message._replace(price_step=[step + 0.3 for step in message.price_step])
        return message

    to_agents(world := World(STREET), dearer)
    assert world.run()[0].left_out == {"beech": checks.NOISE}
    assert "and has no award" in told(caplog, "beech")


def test_other_terms_than_the_call_names_are_declined(monkeypatch, caplog):
    welcome = Membership.welcome

    def cheap(self, peer):
        charter = welcome(self, peer)
        terms = charter.terms._replace(welcome=charter.terms.welcome._replace(price_cap=1e-3))
        return charter._replace(terms=terms) if peer.card.name == "beech" else charter

    monkeypatch.setattr(Membership, "welcome", cheap)
    assert "not been told the same terms" in World(STREET).run()[0].left_out["beech"]
    assert "held on other terms, or another tariff" in told(caplog, "beech")


def test_other_terms_with_a_call_to_match_make_noise(caplog):
    def cheap(name, message):
        if name == "beech" and kind_of(message) == "tariff":
            return message._replace(price=[0.01])
        if name == "beech" and isinstance(message, b.CheckedCall):
            return message._replace(terms=world.known[name].digest)
        return message

    to_agents(world := World(STREET | {"retailer": {"price": 0.3, "feed_in": 0.05}}), cheap)
    assert world.run()[0].left_out == {"beech": checks.NOISE}
    assert "and has no award" in told(caplog, "beech")


def with_price_scale(monkeypatch, price):
    scale = Attempt._scale
    monkeypatch.setattr(Attempt, "_scale", lambda *args: scale(*args)._replace(price=price))


@pytest.mark.parametrize("victims", [["beech"], [*LOADS, "plant1", "plant2"]])
def test_a_huge_price_scale_does_not_loosen_the_check_of_the_prices(monkeypatch, caplog, victims):
    def dearer(name, message):
        if name in victims and isinstance(message, b.Bind):
            return message._replace(prices=[price + 5e-5 for price in message.prices])
        return message

    with_price_scale(monkeypatch, 10.0)
    to_agents(world := World(STREET), dearer)
    world.run()
    assert booked(world).isdisjoint(victims)
    assert "the final prices are not those that it planned for" in told(caplog, "beech")


def test_a_price_that_differs_in_its_last_digit_gets_no_consent(monkeypatch, caplog):
    def dearer(name, message):
        if name == "beech" and isinstance(message, b.Bind):
            return message._replace(prices=[price + 1e-9 for price in message.prices])
        return message

    monkeypatch.setattr(Attempt, "check", lambda *args: None)  # it would name the victim itself
    to_agents(world := World(STREET), dearer)
    world.run()
    assert not booked(world)
    assert "cannot show that ash, cedar, elm, plant1" in told(caplog, "beech")
    assert "cannot show that beech had the same" in told(caplog, "ash")


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"quanta": [0.5, 0.5]}, "quantum is too coarse"),
        ({"quanta": [1e-5, 1e-5], "prices": [None, None]}, "not those that it planned for"),
    ],
)
def test_a_huge_quantum_does_not_loosen_the_check_of_the_quantities(caplog, change, why):
    world = World(STREET)
    to_agents(world, lambda _, m: m._replace(**change) if isinstance(m, b.Bind) else m)
    world.run()
    assert not world.accounts["beech"].last_award
    assert why in told(caplog, "beech")


@pytest.mark.parametrize("operator", ["trusted", "checked"])
def test_a_huge_scale_does_not_pass_off_a_poor_schedule_as_the_best(monkeypatch, operator):
    answers = {}

    def unsolved(attempt, scale):
        everyone = attempt.groups.of
        yield b.Begin, dict.fromkeys(everyone, (scale.size, 1e7, scale.extent, ["power"]))
        for unit in 0.3 ** np.arange(1, 25):  # to the centre of each box, as costs seem nil
            yield b.Predict, dict.fromkeys(everyone, ([0.0, 0.0],))
            yield b.Correct, dict.fromkeys(everyone, ([-1.0 * (unit == 0.3)] * 2, unit, 0.0))
            yield b.Step, dict.fromkeys(everyone, (1.0 if unit == 0.3 else 0.5, unit, 1e-9))
        yield from closing_sums(attempt)
        yield b.Bind, dict.fromkeys(everyone, ([0.0, 0.0], [1e-3, 1e-3]))

    def hear(name, raw):
        if (message := read(world, name, raw))[3:4] == (3 + 24 * 3 + 2,):
            answers.setdefault(name, type(message))
        return [raw]

    once_before_the_method(monkeypatch, unsolved)
    shop = {"name": "shop", "power": {"alpha": 0.3, "beta": 0.01, "max": 5}}
    world = World(STREET | {"operator": operator, "la": [shop]})
    world.tamper = hear
    world.run()
    assert answers["shop"] is (b.Decline if operator == "checked" else b.Consent)


def test_a_shrinking_scale_shows_only_how_many_overflow_and_soon_ends(monkeypatch, caplog):
    counts, others = [], []

    def shrink(attempt, scale):
        for load in np.linspace(3, 0.1, 30):
            size = load / (2**63 / 7)
            begin = size, scale.price, 10 * size, ["power"]
            yield b.Begin, dict.fromkeys(attempt.groups.of, begin)
            found = yield from closing_sums(attempt)
            counts.append((found["members"].item() - 6) / sums.OVERFLOWED)
            others.append(found["spilt"].min())

    once_before_the_method(monkeypatch, shrink)
    declines, world = [], World(STREET)
    world.tamper = lambda name, raw: (declines.append(read(world, name, raw)), [raw])[1]
    world.run()
    declines = [each for each in declines if isinstance(each, b.Decline)]
    assert len(counts) == b.MOST_BEGINS
    assert counts[-1] == pytest.approx(round(counts[-1])) and counts[-1] >= 1
    assert abs(others[-1]) > 1e6  # no sum of the rest, from which one agent could be taken
    assert (len(declines), {each[3:5] for each in declines}) == (6, {(15, "attempts")})
    assert "may be probing for single agents' figures" in told(caplog, "beech")


def leaves(record, path=()):
    """The path to each field. Of a list, the first item stands for all."""
    if hasattr(record, "_fields"):
        for name, value in zip(record._fields, record, strict=True):
            yield from leaves(value, (*path, name))
    elif isinstance(record, list) and record:
        yield from leaves(record[0], (*path, 0))
    else:
        yield path


OTHER = {"la": "esp", "power": "heat", "balanced": "paper", "none": "final", "blind": "nested"}
OTHER |= {"sealed": "open", "kWh": "MWh", "checked": "trusted", "cleared": "shortage"}


def altered(value, path):
    """With the smallest change to one field."""
    if path and path[0] == 0:
        return [altered(value[0], path[1:]), *value[1:]]
    if path:
        return value._replace(**{path[0]: altered(getattr(value, path[0]), path[1:])})
    match value:
        case bool():
            return not value
        case int():
            return value + 1
        case float():
            return float(np.nextafter(value, np.inf))
        case bytes():
            return bytes([value[0] ^ 1]) + value[1:]
        case str():
            return OTHER.get(value, value + "1")
    return None


@pytest.mark.thorough
def test_any_one_field_changed_for_one_agent_is_noticed_or_listed_as_its_own(tmp_path):
    table = STREET | {"la": STREET["la"][:2], "esp": [], "horizon": 1, "lookahead": 1}
    table |= {"retailer": {"price": 0.3, "feed_in": 0.05}, "join_timeout": 20}
    honest = {}
    to_agents(world := World(table), lambda n, m: (honest.setdefault((n, type(m)), m), m)[1])
    world.run()
    messages = [message for (name, _), message in honest.items() if name == "beech"]
    assert {kind_of(each) for each in messages} > {"bylaws", "tariff", "bind", "retail_schedule"}

    unnoticed = set()
    for message in messages:
        for path in leaves(message):
            if altered(message, path) == message or path == ("signature",):
                continue  # it is nil, or it is made anew

            def change(name, sent, message=message, path=path):
                if isinstance(sent, b.CheckedCall) and (sent.period, sent.attempt) != (1, 1):
                    raise StopIteration  # the first attempt is over
                is_meant = (name, type(sent)) == ("beech", type(message))
                return altered(sent, path) if is_meant else sent

            to_agents(world := World(table, delay=0.0), change)
            save_roster(tmp_path / "roster.json", world.roster)
            world.bidders["beech"].peers.roster = tmp_path / "roster.json"
            with contextlib.suppress(StopIteration):
                world.run(1.0)
            if "beech" in booked(world):
                unnoticed.add((kind_of(message), next(x for x in reversed(path) if x != 0)))

    page = (ROOT / "docs" / "protocol.md").read_text()
    rows = page.split("| Kind | Fields that are one agent's own |")[1].split("\n\n")[0]
    listed = {
        (kind, field)
        for row in rows.splitlines()[2:]
        for kind in re.findall(r"`(\w+)`", row.split("|")[1])
        for field in re.findall(r"`(\w+)`", row.split("|")[2])
    }
    assert unnoticed - listed == set()
    assert ("bylaws", "since") in unnoticed


@pytest.mark.parametrize("size", [4, pytest.param(9, marks=pytest.mark.thorough)])
def test_an_agent_that_hashes_something_else_costs_only_itself(monkeypatch, size):
    answer = Own.answer

    def astray(self, request, raw):
        if request.name == "a2" and isinstance(request, b.Predict):
            self.transcript.add(request)
        return answer(self, request, raw)

    expected = price_without(size, ["a2"])
    monkeypatch.setattr(Own, "answer", astray)
    first = World(town(size, operator="checked")).run()[0]
    assert (first.left_out, first.markets[0].price) == ({"a2": checks.NOISE}, expected)


def test_a_false_endorsement_names_its_sender():
    world = World(town(4, operator="checked"))
    tampering(world, "a2", lambda m: isinstance(m, b.Endorsement) and m._replace(proof=bytes(64)))
    first = world.run()[0]
    assert (first.left_out, attempts(world)) == ({"a2": "its bids were invalid"}, {1: 2})


def test_an_agent_that_calls_every_attempt_a_repetition_costs_only_itself():
    world = World(town(4, operator="checked"))
    tampering(world, "a2", lambda m: isinstance(m, b.Key) and b.Decline(*m[:4], "repeated"))
    assert (world.run()[0].absent, attempts(world)) == (["a2"], {1: 4})


def run_to_round(world, round_):
    while not (world.etc.auction and world.etc.auction.round >= round_):
        assert world.etc.phase != "done"
        world.run(world.now + 0.001)


def test_an_attempts_number_is_refused_twice_though_both_sides_restart(tmp_path, caplog):
    world, summed = World(STREET), []
    to_agents(world, lambda n, m: (summed.append((n, m)), m)[1])
    world.bidders["ash"].attendance = Attendance(
        world.cards["ash"], Log(), tmp_path / "attempts.json"
    )
    for _ in range(4):  # more than a single agent could ask for
        run_to_round(world, 8)
        world.crash("ETC"), world.start("ETC"), world.start("ash")
        world.bidders["ash"].attendance = Attendance(
            world.cards["ash"], Log(), tmp_path / "attempts.json"
        )
    assert world.run()[0].absent == []
    own = [message for name, message in summed if name == "ash"]
    calls = {(m.run, m.round + 1): m.attempt for m in own if isinstance(m, b.CheckedCall)}
    groups = dict.fromkeys((m.run, m.round) for m in own if isinstance(m, b.Group))
    assert [calls[each] for each in groups] == [1, 2, 3, 4, 5]
    assert "called attempt 1 again" in told(caplog, "ash")


def test_an_agent_that_misses_the_first_attempt_is_told_though_it_gets_its_award(
    monkeypatch, caplog
):
    begin = BlindAuction._begin
    caplog.set_level(logging.INFO, "agents")

    def without_beech_at_first(self):
        if self.iterations:
            self.entrants["beech"] = self.occasion.entrants["beech"]
        else:
            del self.entrants["beech"]
        return begin(self)

    monkeypatch.setattr(BlindAuction, "_begin", without_beech_at_first)
    monkeypatch.setattr(BlindAuction, "_accepts", lambda self, attempt: attempt.number > 1)
    assert World(STREET).run()[0].absent == []
    assert "but not in the one before" in told(caplog, "beech")
    assert "ash: its neighbours have changed" in caplog.text
    assert "in a group of 6, now with beech" in caplog.text


def test_an_award_from_before_the_last_attempt_is_told(monkeypatch, caplog):
    kept = []

    def goes_on_without_beech(self, attempt):
        kept.append(attempt.conclusion(self.round))
        self.entrants.pop("beech", None)
        return len(kept) > 1

    monkeypatch.setattr(BlindAuction, "_accepts", goes_on_without_beech)
    monkeypatch.setattr(BlindAuction, "_settled", lambda *_: kept[0])
    (world := World(STREET)).run()
    assert len(booked(world)) == 6
    assert "is of an earlier attempt than the last" in told(caplog, "ash")


def audited(out, table=STREET, name="beech"):
    dadp.run(table, out, in_process=True)
    return dadp.audit(out / "agents" / name).standing[name]


@pytest.mark.parametrize("lines", [False, True])
def test_the_members_of_a_split_group_are_warned(tmp_path, monkeypatch, caplog, lines):
    """Without lines the roster shows it at once. In a zone, an earlier group does."""
    table, few, init = STREET | {"horizon": 1}, ["beech", "plant1", "plant2"], Groups.__init__
    if lines:
        table["line"] = [{"from": "a", "to": "b"}]
        table["zone"] = [{"name": "z", "nodes": ["a", "b"]}]
        for role in ("la", "esp"):
            table[role] = [e | {"node": "a" if e["name"] in few else "b"} for e in table[role]]
    honest = [None] if lines else []

    def split(self, parts):
        ((name, (everyone,)),) = parts.items()
        halves = {name: [few, [each for each in everyone if each not in few]]}
        init(self, (honest.pop(), parts)[1] if honest else halves)

    monkeypatch.setattr(Groups, "__init__", split)
    assert f"summed in a smaller group in {2 - lines}" in audited(tmp_path, table)
    assert told(caplog, "beech").count("in a group of 3, where its roster or an earlier") == 1


def test_an_agent_that_is_made_to_decline_an_attempt_finds_that_in_its_audit(tmp_path, monkeypatch):
    introductions, first = Groups.introductions, [True]

    def wrong_key(self, *args):
        found = introductions(self, *args)
        if first and first.pop():
            found["beech"] = bytes(32), *found["beech"][1:]
        return found

    monkeypatch.setattr(Groups, "introductions", wrong_key)
    assert "beech was left out in 1" in audited(tmp_path)


def test_an_agent_that_trades_only_later_in_an_auction_is_warned_if_it_is_dropped(caplog):
    world = World(STREET | {"la": [STREET["la"][0] | {"periods": [2]}, *STREET["la"][1:]]})
    run_to_round(world, 5)
    world.etc.auction.drop(["ash"], "")
    world.run()
    assert "and has no award" in told(caplog, "ash")


def test_a_spoilt_box_gets_no_award_booked_once_the_plan_is_forgotten():
    def spoil(name, message):
        if name == "ash" and isinstance(message, b.Schedule):
            if bidder := world.bidders.get(name):
                bidder._answering = None
            return message._replace(box=message.box[:-1] + bytes([message.box[-1] ^ 1]))
        return message

    to_agents(world := World(STREET), spoil)
    world.run(until=4)
    assert booked(world) == {*LOADS, "plant1", "plant2"} - {"ash"}


def test_an_agent_that_sits_out_is_not_warned(caplog):
    table = STREET | {"awards": "open", "operator": "checked", "horizon": 1}
    World(table | {"la": [STREET["la"][0] | {"periods": [2]}, *STREET["la"][1:]]}).run()
    assert caplog.text == ""


@pytest.mark.parametrize("seed", range(3))
def test_lost_and_swapped_messages_cost_nobody_its_place(seed):
    tariff = {"price": [0.3, 0.2], "feed_in": 0.05}
    table = STREET | {"retailer": tariff, "horizon": 1, "bid_timeout": 400, "join_timeout": 400}
    world = World(table | {"la": STREET["la"][:2]}, seed, loss=0.03, twice=0.05)
    assert [auction.absent for auction in world.run(1e5)] == [[], []]


@pytest.mark.parametrize(
    ("guard", "was_checked", "why"),
    [("checked", False, "file demands"), (None, True, "as it did before"), ("trusted", True, None)],
)
def test_an_agent_trusts_no_operator_that_its_owner_has_not(guard, was_checked, why):
    world = World(STREET)
    if was_checked:
        run_to_round(world, 3)
    bidder, trusted = world.bidders["ash"], World(STREET | {"operator": "trusted"})
    trusted.run(0.01)
    bidder.guards = Guards("none", operator=guard)
    welcome = encode(trusted.bidders["ash"].charter, ("etc", "la"))
    if why:
        with pytest.raises(RunError, match=f'{why}.*write operator = "trusted"'):
            bidder.receive(welcome)
        assert unpack(bidder.outbox[-1])["term"] == "operator"
    else:
        bidder.receive(welcome)
        assert not bidder.known.is_checked


def test_new_folders_have_the_rule_the_guard_and_a_roster(tmp_path):
    dadp.run(STREET, tmp_path / "local", in_process=True)
    cli("init", save(STREET, tmp_path / "s.toml"), "--out", tmp_path / "real")
    for run, roster in (("local", "../../roster.json"), ("real", "roster.json")):
        assert 'operator = "checked"' in (tmp_path / run / "etc/market.toml").read_text()
        own = (tmp_path / run / "agents/ash/agent.toml").read_text()
        assert 'operator = "checked"' in own and f'roster = "{roster}"' in own
        cards = json.loads((tmp_path / run / "agents/ash" / roster).read_text())["agents"]
        assert len(cards) == 6
    assert not list((tmp_path / "local/agents").rglob("roster.json"))

    file = tmp_path / "real/agents/ash/agent.toml"
    file.with_name("roster.json").unlink()
    assert "Copy the ETC's roster.json to it" in cli("check", file, status=2).stderr
    file.write_text(own.replace('roster = "roster.json"', ""))
    assert "needs a `roster`" in cli("check", file, status=2).stderr


def test_only_a_blind_market_checks_its_operator():
    with pytest.raises(InputError, match="cannot have a checked `operator`"):
        dadp.build(**town(2, horizon=1, operator="checked", algorithm="single-loop"))


def test_a_damaged_record_of_attempts_stops_nothing(tmp_path, caplog):
    (path := tmp_path / "attempts.json").write_text('{"format": 1, "attempts": []}')
    assert not Attendance(Keys.generate().card("ash", "la"), Log(), path).has_been_summed
    assert "is damaged" in caplog.text


def test_the_transcript_and_its_masks_are_as_the_protocol_states():
    """Worked out from the frames, with nothing of ours."""
    sent = {}
    world = World(STREET | {"retailer": {"price": 0.3, "feed_in": 0.05}})
    to_agents(world, lambda n, m: (n == "ash" and sent.setdefault(kind_of(m), m), m)[1])
    run_to_round(world, 4)

    def values(fields):
        own = "v", "name", "since", "key", "neighbours", "signatures"
        return [values(x) if type(x) is dict else x for k, x in fields.items() if k not in own]

    hashes = [b""]
    for kind in ("bylaws", "tariff", "checked_call", "group", "begin"):
        fields = msgpack.unpackb(encode(sent[kind], ("etc", "la")))
        hashes.append(hashlib.sha256(hashes[-1] + msgpack.packb(values(fields))).digest())
    assert sent["checked_call"].terms == terms_digest(sent["bylaws"], [sent["tariff"]]) == hashes[2]
    transcript = Transcript(hashes[2])
    for kind in ("checked_call", "group", "begin"):
        transcript.add(sent[kind])
    assert transcript.statement() == b"dadp transcript\0" + hashes[-1]

    low, high = sorted((X25519PrivateKey.generate() for _ in "ab"), key=masks.fresh_key)
    keys = [masks.fresh_key(low), masks.fresh_key(high)]
    own = masks.Masks(low, keys[1:], b"label", b"group", 2, keys[0], transcript.digest)
    info = b"dadp checked mask\0labelgroup" + b"".join(keys)
    pair = HKDF(SHA256(), 32, None, info).derive(low.exchange(high.public_key()))
    key = HKDFExpand(SHA256(), 32, hashes[-1]).derive(pair)
    mask = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(bytes(16))
    hidden = own.hide(3, np.zeros(1), Keystream(bytes(32)))
    assert hidden == mask
