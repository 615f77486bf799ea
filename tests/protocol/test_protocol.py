"""The codec and the log, with honest and with arbitrary bytes."""

import contextlib
import math

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dadp
from dadp.cli import main
from dadp_io.errors import InputError
from protocol import messages as m
from protocol.codec import WireError, decode, encode, is_signed_by
from protocol.flow import FLOW
from protocol.keys import Keys
from protocol.log import FileLog
from protocol.records import Record, read_log

UP, DOWN = ("la", "etc"), ("etc", "la")
KEYS = Keys.generate()
CARD = KEYS.card("LA1", "la")
BID = m.Bid(b"run", "LA1", 1, 2, bytes(16), {"power": 1.5})
SIGNAL = m.Signal(b"run", "LA1", 1, 2, True, [m.DemandLine("power", 1.0, 2.0, 0.5, 1.0, 9.0)])
FIELDS = msgpack.unpackb(encode(BID, UP))


def test_a_message_comes_back_whole_and_signed():
    assert decode(encode(SIGNAL, DOWN), DOWN) == SIGNAL
    raw = encode(BID, UP, KEYS)
    assert decode(raw, UP)[:-1] == BID[:-1]
    assert is_signed_by(raw, CARD)
    assert not is_signed_by(raw.replace(b"LA1", b"LA2"), CARD)


@pytest.mark.parametrize(
    ("message", "route"),
    [(BID, DOWN), (SIGNAL, UP), (SIGNAL, ("etc", "esp")), (BID, ("la", "esp"))],
)
def test_the_table_holds_for_the_sender(message, route):
    with pytest.raises(TypeError, match="may not pass"):
        encode(message, route)


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (msgpack.packb(FIELDS | {"alpha": 1.0}), "forbidden"),
        (encode(SIGNAL, DOWN), "forbidden"),
        (msgpack.packb(FIELDS | {"v": 2}), "version"),
        (msgpack.packb(FIELDS | {"bids": {"power": math.nan}}), "malformed"),
        (msgpack.packb(FIELDS | {"bids": {"power": math.inf}}), "malformed"),
        (msgpack.packb(FIELDS | {"bids": {"gas": 1.0}}), "malformed"),
        (msgpack.packb(FIELDS | {"period": True}), "malformed"),
        (msgpack.packb(FIELDS | {"run": msgpack.ExtType(1, b"x")}), "malformed"),
        (b"\x82\xa1v\x01\xa1v\x01", "malformed"),
        (b"\x91" * 2000 + b"\x00", "malformed"),
        (b"\xdd\x7f\xff\xff\xff", "malformed"),
        (encode(BID, UP) + b"\x00", "malformed"),
        (bytes(5000), "oversize"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_table_holds_for_the_receiver(raw, reason):
    with pytest.raises(WireError) as caught:
        decode(raw, UP)
    assert caught.value.reason == reason


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=5) | st.binary(max_size=2), inner, max_size=3)
    ),
    max_leaves=6,
)
edits = st.lists(
    st.tuples(st.integers(0, 10**6), st.integers(0, 3), st.binary(max_size=4)),
    min_size=1,
    max_size=4,
)


def edited(data, changes):
    for place, cut, new in changes:
        place = place * 7919 % len(data)
        data = data[:place] + new + data[place + cut :]
    return data


@settings(max_examples=1500)
@given(
    st.sampled_from([(BID, UP), (SIGNAL, DOWN)]), st.integers(0, 20), anything, edits, st.booleans()
)
@pytest.mark.thorough
def test_fuzzed_messages_are_refused_or_sound(sample, place, value, changes, by_field):
    fields = msgpack.unpackb(encode(*sample))
    raw = (
        msgpack.packb(fields | {list(fields)[place % len(fields)]: value})
        if by_field
        else edited(encode(*sample), changes)
    )
    for route in FLOW:
        with contextlib.suppress(WireError):
            message = decode(raw, route)
            assert decode(encode(message, route), route) == message


@settings(max_examples=300)
@given(edits, st.sampled_from(["etc", "agents/LA1"]))
@pytest.mark.thorough
def test_a_fuzzed_log_never_passes_and_never_crashes(
    finished_run, tmp_path_factory, changes, party
):
    original = (finished_run / party / "messages.log").read_bytes()
    path = tmp_path_factory.mktemp("fuzz") / "messages.log"
    path.write_bytes(edited(original, changes))
    path.with_name("messages.log.end").write_bytes(
        (finished_run / party / "messages.log.end").read_bytes()
    )
    with contextlib.suppress(InputError):
        assert dadp.audit(path).ok == (path.read_bytes() == original)
    assert main(["log", str(path), "--kind", "seal"]) in (0, 1, 2)


@pytest.mark.parametrize(("lost", "zeros"), [(1, 0), (33, 0), (60, 0), (40, 40), (40, 4000)])
def test_a_log_goes_on_after_a_torn_record(tmp_path, lost, zeros):
    path = tmp_path / "messages.log"
    log = FileLog(path, CARD, KEYS)
    log.add("note", "", b"kept")
    log.add("note", "", b"torn" * 10)
    log.flush()
    path.write_bytes(path.read_bytes()[:-lost] + bytes(zeros))
    FileLog(path, CARD, KEYS).close(0, finished=True)
    records = list(read_log(path))
    assert all(isinstance(record, Record) for record in records)
    assert [record.number for record in records] == list(range(5))
    assert len(list(tmp_path.glob("*.torn-*"))) == 1
    assert [(f.severity, f.record) for f in dadp.audit(path).findings] == [("note", 3)]


LINE = SIGNAL.lines[0]._asdict()
SIGNAL_FIELDS = msgpack.unpackb(encode(SIGNAL, DOWN))


def test_the_bytes_are_plain_msgpack_in_the_order_of_the_fields():
    fields = {"v": 1, "kind": "signal"} | SIGNAL._asdict() | {"lines": [LINE]}
    assert encode(SIGNAL, DOWN) == msgpack.packb(fields)


def test_a_message_may_be_written_in_another_way():
    reordered = dict(reversed((SIGNAL_FIELDS | {"lines": [LINE | {"total": 9}]}).items()))
    message = decode(msgpack.packb(reordered, use_single_float=True), DOWN)
    assert message == SIGNAL
    assert (type(message.lines[0]), type(message.lines[0].total)) == (m.DemandLine, float)


@pytest.mark.parametrize(
    ("message", "route", "key", "stand_in"),
    [
        (BID, UP, "round", 2),
        (BID._replace(bids={"power": 1.5, "xxxxx": 1.5}), UP, "power", None),
        (SIGNAL, DOWN, "total", 9.0),
    ],
)
def test_a_key_may_occur_only_once_at_any_depth(message, route, key, stand_in):
    fields = msgpack.unpackb(encode(message, route))
    if stand_in:
        fields.get("lines", [fields])[0]["xxxxx"] = stand_in
    with pytest.raises(WireError, match="twice"):
        decode(msgpack.packb(fields).replace(b"xxxxx", key.encode()), route)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"round": -4711}, "malformed"),
        ({"round": 2**53 + 4711}, "malformed"),
        ({"run": "4711"}, "malformed"),
        ({"lines": [LINE] * 401}, "malformed"),
        ({"lines": [LINE | {"carrier": 4711}]}, "malformed"),
        ({"lines": [LINE | {"target": True}]}, "malformed"),
        ({"lines": [LINE | {"alpha": 4711.0}]}, "forbidden"),
        ({"round": -4711, "alpha": 4711.0}, "forbidden"),
    ],
)
def test_a_refusal_quotes_no_value(change, reason):
    with pytest.raises(WireError) as caught:
        decode(msgpack.packb(SIGNAL_FIELDS | change), DOWN)
    assert caught.value.reason == reason
    assert not any(map(str.isdigit, caught.value.detail))


def test_signatures_are_openssls_and_cannot_borrow_from_the_data():
    signature = KEYS.sign(b"data")
    assert signature == KEYS.signing.sign(b"data")
    assert CARD.verifies(signature, b"data")
    assert not CARD.verifies(signature + b"d", b"ata")
    assert not CARD.verifies(signature[:-1], signature[-1:] + b"data")


@pytest.mark.parametrize(
    ("role", "others", "seals_that_pass"), [("etc", 1, 0), ("la", 0, 0), ("la", 1, 1)]
)
def test_a_failed_sync_is_raised_at_once_or_in_a_worker_at_the_next_seal(
    tmp_path, monkeypatch, role, others, seals_that_pass
):
    monkeypatch.setattr("protocol.log._in_use", {object() for _ in range(others)})

    def fail(descriptor, drain):
        raise OSError("the disk has failed")

    log = FileLog(tmp_path / "messages.log", KEYS.card("A", role), KEYS)
    monkeypatch.setattr("protocol.log.sync", fail)
    for period in range(seals_that_pass):
        log.seal(period)
    with pytest.raises(OSError, match="has failed"):
        log.seal(9)
