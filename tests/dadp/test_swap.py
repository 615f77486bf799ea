"""If two sellers swap their private files, all that the ETC can decode stays the same."""

import copy
import random
from collections import defaultdict
from contextlib import ExitStack

import msgpack
import pytest
from helpers import distinctive

import dadp
from agents.inputs.config import load_agent
from agents.service.agent_folder import open_agent
from deploy.folders import prepare, split
from deploy.in_process import exchange
from etc_server.ledger.memo import memo_key, read_memo
from etc_server.service.config import load_market
from etc_server.service.etc_folder import open_etc
from protocol.blind import commitments, fixed_point, masks
from protocol.records import read_log
from protocol.settings.address import Address

UNUSED = Address("127.0.0.1", 1)
RANDOM = {"run", "market", "instance", "key", "proof", "digest", "answers", "signature"}
RANDOM |= {"transport_key", "signing_key", "box", "vector", "commitment", "commitments"}
RANDOM |= {"signatures", "terms"}  # as a digest, which covers the market's id
"""Fields that are fresh in each run, or encrypted. Of these only the length is compared."""


def table(awards):
    """ESP1 has a ramp and a battery. ESP2 sells heat too, and sits out a period and an auction."""
    found = distinctive(periods=6, horizon=3, algorithm="blind", awards=awards)
    found["la"][0]["power"]["alpha"] = [90, 150, 120, 100, 170, 110]
    found["la"][1]["heat"] = {"alpha": 60, "beta": 2}
    found["esp"][0]["power"]["ramp"] = 2
    found["esp"][0]["battery"] = {"capacity": 9, "power": 3, "charge_efficiency": 0.95}
    found["esp"][1] |= {"heat": {"m": 0.3, "n": 11}, "periods": [1, 3]}
    return found


def swapped(found):
    found = copy.deepcopy(found)
    found["esp"][0]["name"], found["esp"][1]["name"] = "ESP2", "ESP1"
    return found


def veiled(value, key=None):
    if isinstance(value, dict):
        return {key: veiled(item, key) for key, item in value.items()}
    if isinstance(value, list):
        items = [veiled(item, key) for item in value]
        return sorted(items, key=lambda item: item["name"]) if key == "neighbours" else items
    return len(value) if key in RANDOM else value


def decoded(found, out):
    """Each agent's messages in the ETC's log, and every sum to its last bit."""
    seeds = {entry["name"]: seed for seed, entry in enumerate(found["la"] + found["esp"])}
    prepare(out, overwrite=False)
    files = split(dadp.build(**found), out, UNUSED, UNUSED)
    with ExitStack() as stack:
        config = load_market(out / "etc/market.toml")
        etc = stack.enter_context(open_etc(config, lambda result: None))
        bidders = [stack.enter_context(open_agent(load_agent(path))) for path in files]
        for bidder in bidders:
            bidder.entropy = random.Random(seeds[bidder.name]).randbytes
        exchange(etc, bidders)
    messages, rounds = defaultdict(list), defaultdict(list)
    for record in read_log(out / "etc/messages.log"):
        if record.kind in ("sent", "received"):
            fields = msgpack.unpackb(record.data)
            if "memo" in fields:
                fields["memo"] = list(read_memo(fields["memo"], memo_key(etc.keys)).items())
            messages[record.peer].append((len(record.data), veiled(fields)))
            if "vector" in fields:
                rounds[fields["kind"], fields["period"], fields["round"]].append(fields)
    return messages, {key: summed(key[0], answers) for key, answers in rounds.items()}


def summed(kind, answers):
    vectors = [answer["vector"] for answer in answers]
    if kind == "masked":
        return fixed_point.add(vectors)
    columns = zip(*(answer["commitments"] for answer in answers), strict=True)
    opened = masks.add_scalars(vectors, commitments.ORDER) if vectors[0] else []
    return opened, list(map(commitments.total, columns))


def differing(one, other):
    """The kinds of message in which two runs differ."""
    return {
        first[1]["kind"]
        for name in one
        for first, second in zip(one[name], other[name], strict=False)
        if first != second
    }


@pytest.mark.parametrize("awards", ["sealed", "open"])
def test_a_swap_shows_only_in_open_awards(tmp_path, awards):
    before, sums = decoded(table(awards), tmp_path / "a")
    after, later = decoded(swapped(table(awards)), tmp_path / "b")
    assert len(sums) > 40
    assert sums == later
    if awards == "sealed":
        assert before == after
    else:
        assert differing(before, after) >= {"consent", "schedule"}
