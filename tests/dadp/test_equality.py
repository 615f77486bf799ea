"""An ETC that tells its agents different things is found out, and an honest one never is."""

import tomllib
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest
import tomli_w
from helpers import cli, distinctive
from simulation import World
from test_audit import rewrite

import dadp
from agents.inputs.config import load_agent
from agents.service.agent_folder import open_agent
from dadp_io.errors import RunError
from deploy.folders import prepare, split
from deploy.in_process import exchange, run_in_folder
from etc_server.blind import attempt
from etc_server.service.config import load_market
from etc_server.service.etc_folder import open_etc
from etc_server.sessions import Sessions
from protocol import messages as m
from protocol.blind import messages as b
from protocol.codec import decode, encode
from protocol.log import FileLog
from protocol.settings.address import Address

UNUSED = Address("127.0.0.1", 1)
RETAILER = {"price": 70, "feed_in": 20}


def zoned(**rules):
    table = distinctive(algorithm="blind", line=[{"from": "a", "to": "b", "limit": 5}], **rules)
    for entry, node in zip(table["la"] + table["esp"], "abbaaab", strict=True):
        entry["node"] = node
    return table


def folders(table, out):
    prepare(out, False)
    return split(dadp.build(**table), out, UNUSED, UNUSED)


def unequal(path):
    return [each for each in dadp.audit(path).findings if each.check == "equality"]


def changed(message, field, change):
    """The field may be that of a message inside this one."""
    if field in message._fields:
        return message._replace(**{field: change(getattr(message, field))})
    return message._replace(**{message._fields[0]: changed(message[0], field, change)})


def cheat(out, table, monkeypatch, kind, field, change, victims=("LA2",)):
    """Run a market whose ETC changes one field for some agents, for as long as it will go."""
    honest, files = Sessions.send_raw, folders(table, out)

    def send_raw(self, peer, raw, link=None):
        message = decode(raw, route := ("etc", peer.card.role))
        if isinstance(message, kind) and peer.card.name in victims:
            raw = encode(changed(message, field, change), route)
        honest(self, peer, raw, link)

    def first_attempt_only(stage):
        if (running := getattr(etc.auction, "attempt", None)) and running.number > 1:
            raise RunError("enough")

    monkeypatch.setattr(Sessions, "send_raw", send_raw)
    with ExitStack() as stack:
        etc = stack.enter_context(open_etc(load_market(out / "etc/market.toml"), lambda _: None))
        bidders = [stack.enter_context(open_agent(load_agent(path))) for path in files]
        with suppress(RunError):
            exchange(etc, bidders, first_attempt_only)


def more(value):
    return [each + 1e-9 for each in value] if isinstance(value, list) else value * (1 + 1e-9)


@pytest.mark.parametrize(
    ("kind", "field", "change", "rules"),
    [
        (m.Welcome, "price_cap", more, {"algorithm": "single-loop"}),
        (m.Terms, "currency", str.lower, {"algorithm": "single-loop", "currency": "CHF"}),
        (m.Charter, "price_floor", more, {}),
        (m.Charter, "lookahead", lambda value: value + 1, {}),
        (m.Bylaws, "gate_closure", lambda value: value + 1, {"retailer": RETAILER}),
        (m.Tariff, "price", more, {"retailer": RETAILER}),
        (b.Call, "attempt", lambda value: value + 1, {}),
        (b.Group, "size", lambda value: value + 1, {}),
        (b.Begin, "size", more, {}),
        (b.Step, "unit", more, {}),
        (b.Predict, "price_step", more, {}),
        (b.Correct, "centre", more, {}),
        (b.Close, "exact", lambda value: not value, {}),
        (b.Bind, "prices", more, {}),
    ],
)
def test_one_field_for_one_agent_is_a_violation(tmp_path, monkeypatch, kind, field, change, rules):
    table = distinctive(**{"algorithm": "blind", "periods": 1} | rules)
    cheat(tmp_path, table, monkeypatch, kind, field, change)
    first = unequal(tmp_path / "etc")[0]
    assert (first.severity, first.subject) == ("violation", "LA2")
    assert ("tariff" if kind is m.Tariff else f"`{field}`") in first.message
    assert f"record {first.record}, 20" in first.message


def test_a_whole_zone_may_have_its_own_prices_but_not_its_own_scale(tmp_path, monkeypatch):
    cheat(tmp_path, zoned(periods=1), monkeypatch, b.Begin, "size", more, ("LA2", "LA3", "ESP4"))
    (found,) = unequal(tmp_path / "etc")
    assert "ESP4, LA2, LA3 another `size` in the `begin` than 4 other agents" in found.message
    assert found.period == 1


def test_going_on_without_one_or_with_a_false_neighbour_is_a_violation(tmp_path):
    dadp.run(dadp.build(**distinctive(algorithm="blind", periods=1)), tmp_path)

    def change(fields):
        if (fields["kind"], fields.get("name")) == ("group", "LA1"):
            first, *rest = fields["neighbours"]
            return fields | {"neighbours": [first | {"key": bytes(32)}, *rest]}
        return None if (fields["kind"], fields.get("name")) == ("begin", "LA3") else fields

    rewrite(tmp_path / "etc", change)
    group, unasked = unequal(tmp_path / "etc")
    assert (group.subject, unasked.subject) == ("LA1", "LA3")
    assert "without asking LA3 in round 3" in unasked.message


@pytest.mark.parametrize("lines", [False, True])
def test_two_prices_in_one_zone_fail_the_bills_and_the_audit(tmp_path, monkeypatch, lines):
    rules = {"periods": 2, "horizon": 2, "awards": "sealed", "operator": "trusted"}
    scenario = dadp.build(**(zoned if lines else distinctive)(**rules))
    dadp.run(scenario, tmp_path / "honest")
    assert dadp.verify(tmp_path / "honest/bills", card=tmp_path / "honest/etc").ok
    settle, script = attempt.settle, attempt.Attempt.script

    def asking_more(self):
        """By less than the agent's own check of the prices lets pass."""
        honest, answers = script(self), None
        with suppress(StopIteration):
            while True:
                kind, fields = honest.send(answers)
                if kind is b.Bind:
                    (first, second), *rest = fields["LA2"]
                    fields["LA2"] = [first, second + 1e-5], *rest
                answers = yield kind, fields

    def dearer(*args):
        markets, awards = settle(*args)
        first, second = awards["LA2"].lines
        own = awards["LA2"]._replace(lines=[first, second._replace(price=second.price + 1e-5)])
        return markets, awards | {"LA2": own}

    monkeypatch.setattr(attempt, "settle", dearer)
    monkeypatch.setattr(attempt.Attempt, "script", asking_more)
    dadp.run(scenario, out := tmp_path / "run")
    checked = dadp.verify(out / "bills", card=out / "etc")
    (found,) = checked.two_prices
    assert (checked.ok, found.period, found.odd) == (False, 2, ["LA2"])
    assert found.node == ("b" if lines else None)
    asked, signed = unequal(out / "etc")
    assert (asked.subject, signed.subject, signed.period) == ("LA2", "LA2", 2)
    if lines:
        pair = out / "bills/LA2.json", out / "bills/LA3.json"
        said = cli("verify", *pair, "--card", out / "etc", status=1).stdout
        assert "different prices for power at b in period 2" in said


def test_rules_and_tariff_may_change_with_a_restart(tmp_path):
    files = folders(zoned(periods=2, lookahead=1, retailer=RETAILER | {"node": "a"}), tmp_path)
    run_in_folder(tmp_path, files, lambda stage: None)
    market = tomllib.loads((path := tmp_path / "etc/market.toml").read_text())
    market |= {"periods": 4, "price_cap": 900, "lookahead": 0}
    market["retailer"]["price"] = 66
    path.write_text(tomli_w.dumps(market))
    run_in_folder(tmp_path, files, lambda stage: None)
    assert dadp.audit(tmp_path).ok
    own = dadp.audit(tmp_path / "agents/LA2")
    assert own.to_json()["standing"] == {
        "LA2": "In 4 blind auctions of periods 1 to 4, LA2 was never left out, and never summed "
        "in a smaller group. Its group's size was 3."
    }


class LoggedWorld(World):
    """Each party logs to a folder of its own."""

    def __init__(self, out, *args, caps=(None, None), **options):
        """`caps` are the ETC's and each agent's."""
        self.out, self.caps, self.logs = out, caps, {}
        super().__init__(*args, **options)

    def start(self, name):
        (self.out / name).mkdir(exist_ok=True)
        card = self.cards.get(name) or self.keys[name].card(name, "etc")
        if name in self.logs:
            self.logs[name].flush()
        path, cap = self.out / name / "messages.log", self.caps[name != "ETC"]
        log = self.logs[name] = FileLog(path, card, self.keys[name], keep_megabytes=cap)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("simulation.Log", lambda: log)
            super().start(name)

    def finish(self):
        self.run()
        for log in self.logs.values():
            log.close(0, finished=True)


def noise_from(culprit):
    def tamper(name, raw):
        message = decode(raw, route := ("la", "etc"), 10**6) if name == culprit else None
        if isinstance(message, b.Masked) and message.period == 2:
            return [encode(message._replace(vector=message.vector[::-1]), route)]
        return [raw]

    return tamper


def test_a_search_is_no_violation_and_those_in_it_are_told(tmp_path):
    world = LoggedWorld(tmp_path, distinctive(algorithm="blind", periods=3))
    world.tamper = noise_from("LA1")
    world.finish()
    assert unequal(tmp_path / "ETC") == []
    culprit, neighbour = (dadp.audit(tmp_path / name) for name in ("LA1", "LA2"))
    assert culprit.ok
    left_out = next(each for each in culprit.findings if "no award" in each.message)
    assert (left_out.period, "its load or output" in left_out.remedy) == (2, True)
    assert "LA1 was left out in 1," in culprit.standing["LA1"]
    smaller = next(each for each in neighbour.findings if "smaller group" in each.message)
    assert (smaller.period, "against 7" in smaller.message) == (2, True)


@pytest.mark.thorough
def test_an_agent_that_was_not_in_the_first_attempt_is_told(tmp_path):
    dadp.run(dadp.build(**distinctive(algorithm="blind", periods=2)), tmp_path)

    def later(fields):
        is_call = (fields["kind"], fields.get("period")) == ("call", 2)
        return fields | {"attempt": 2} if is_call else fields

    rewrite(own := tmp_path / "agents/LA1", later)
    said = " ".join(cli("audit", own).stdout.split())
    assert "period 2 (20" in said
    assert "LA1 was left out of attempt 1" in said
    assert "LA1 was left out in 1, and never summed in a smaller group" in said


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(1, 3))]
)
def test_losses_crashes_and_a_late_joiner_are_no_violation(tmp_path, seed):
    table = zoned(periods=4, lookahead=1, retailer=RETAILER | {"node": "a"}, join_timeout=5)
    world = LoggedWorld(tmp_path, table, seed, loss=0.01, twice=0.02)
    world.crash("ESP2")
    world.at(6.0, world.start, "ESP2")
    for name in ("LA1", "ETC", "ESP4", "ETC"):
        world.at(world.rng.uniform(0, 60), world.crash, name, 1.0)
    world.finish()
    assert world.ledger.last_period() == 4
    assert unequal(tmp_path / "ETC") == []


@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", ["single-loop", "blind"])
def test_older_agents_newcomers_and_a_restore_are_no_violation(tmp_path, algorithm):
    clock = {"start": "2025-01-01T00:00Z", "gate_closure": 0, "currency": "CHF"}
    world = LoggedWorld(tmp_path, distinctive(algorithm=algorithm, periods=4, **clock))
    world.epoch = world.scenario.rules.start.timestamp()
    world.bidders["LA1"]._instance = bytes(8) + (m.NEWER if algorithm == "blind" else b"")
    copy = world.copy_ledger(marked=True)
    world.at(100, world.admit, replace(world.people["ESP1"], name="ESP5"))
    if algorithm == "blind":  # an agent of version 1 hands back no awards
        world.at(4000, world.restore, copy)
    world.run(until=20_000)
    world.finish()
    assert world.ledger.last_award("ESP5") == world.ledger.last_award("LA1") == 4
    assert unequal(tmp_path / "ETC") == []
