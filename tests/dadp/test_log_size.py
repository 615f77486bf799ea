"""Logs stay small, keep within their cap, and can still be audited."""

import logging
import shutil
from contextlib import closing
from itertools import count

import pytest
from helpers import distinctive
from hypothesis import given
from hypothesis import strategies as st
from test_audit import violations, write_records
from test_equality import LoggedWorld, folders

import dadp
from agents.account.billing import make_bill
from deploy.backup import back_up
from deploy.in_process import run_in_folder
from protocol import records, retention
from protocol.keys import Card, Keys
from protocol.log import FileLog
from protocol.records import MAGIC, read_file, read_log, segments
from protocol.repeats import HEAD, Originals
from protocol.status import Listener, Warnings

KEYS = Keys.generate()
CARD = KEYS.card("ETC", "etc")
CAP = 0.06


@given(st.binary(max_size=9), st.binary(max_size=3), st.binary(max_size=3), st.binary(max_size=9))
def test_a_repeat_comes_back_to_the_byte(head, one, other, tail):
    original, head = Originals(), bytes(HEAD) + head
    original.add(4, head + one + tail)
    short = original.shorten(7, "bob", head + other + tail)
    assert original.rebuild(7, short) == head + other + tail
    assert original.rebuild(8, short) is None


def to_all(path, names=("ann", "bo", "cecilia")):
    log, sent = (
        FileLog(path, CARD, KEYS),
        [(n, b"a" * HEAD + n.encode() + bytes(999)) for n in names],
    )
    for name, raw in sent:
        log.add("sent", name, raw)
    log.close(1, finished=False)
    return sent


def test_a_file_of_an_earlier_release_goes_on_in_its_format(tmp_path):
    new, old = tmp_path / "new.log", tmp_path / "old.log"
    to_all(old, ["ann"])
    old.write_bytes(before := b"dadp log\x01" + old.read_bytes()[len(MAGIC) :])
    for path, copies in ((new, 1), (old, 4)):
        sent = to_all(path)
        assert [(r.peer, r.data) for r in read_log(path) if r.kind == "sent"][-3:] == sent
        assert path.read_bytes().count(bytes(999)) == copies
    assert old.read_bytes().startswith(before)


def test_the_answers_to_an_idle_agents_pings_are_logged_once_for_each_auction(tmp_path):
    log = FileLog(path := tmp_path / "messages.log", KEYS.card("ann", "la"), KEYS)
    told = [b"terms" * 100, b"tariff" * 100] * 30
    for period in (1, 2):
        for raw in told:
            log.add("received", "ETC", raw)
        log.seal(period)
    assert [r.data for r in read_log(path) if r.kind == "received"] == told * 2
    assert [path.read_bytes().count(raw) for raw in told[:2]] == [2, 2]


def test_a_repeat_without_its_original_is_no_message(tmp_path):
    to_all(path := tmp_path / "messages.log")
    write_records(path, [record for record in read_log(path) if record.peer != "ann"])
    assert [record.kind for record in read_log(path)] == ["open", "note", "note", "seal"]


def test_a_start_reads_only_the_end_and_trusts_no_seal_in_a_message(tmp_path, monkeypatch):
    other = FileLog(tmp_path / "other.log", Keys.generate().card("ETC", "etc"), Keys.generate())
    other.close(1, finished=False)
    log = FileLog(path := tmp_path / "messages.log", CARD, KEYS)
    for period in range(300):
        log.add("received", "a", bytes(5000))
        log.seal(period) if period % 50 == 49 else None
    log.add("received", "a", other.path.read_bytes() + b"x" * 2**20)
    log.flush()
    parsed, parse = count(), records._parse
    monkeypatch.setattr(records, "_parse", lambda body: (next(parsed), parse(body))[1])
    FileLog(path, CARD, KEYS).close(300, finished=True)
    assert next(parsed) < 30
    assert [record.number for record in read_log(path)] == list(range(log.number + 2))


@pytest.fixture(scope="module")
def capped_once(tmp_path_factory):
    out = tmp_path_factory.mktemp("capped")
    rules = {"unit": "kWh", "price_cap": 1000, "awards": "sealed", "log_keep_megabytes": CAP}
    run_in_folder(out, folders(distinctive(periods=8, **rules), out), lambda stage: None)
    return out


@pytest.fixture
def capped(capped_once, tmp_path):
    return shutil.copytree(capped_once, tmp_path / "run")


def test_a_cap_removes_the_oldest_files_and_the_audit_notes_that(capped):
    for log in capped.glob("agents/*/messages.log"):
        assert CAP / 2 < sum(file.stat().st_size for file in segments(log)) / 2**20 <= CAP
    assert len(segments(capped / "etc/messages.log")) == 2  # its last auction is above the cap
    audit = dadp.audit(capped)
    notes = [each.message for each in audit.findings if each.check == "integrity"]
    assert audit.ok
    assert len(notes) == 8
    assert all("`log_keep_megabytes` has removed" in each for each in notes)
    assert all(log.read_bytes().count(b"kWh") for log in capped.rglob("messages.log"))


def test_bills_and_backups_need_no_removed_file(capped, tmp_path):
    bill = make_bill(capped / "agents/LA1")
    assert (bill.first_period, bill.last_period, bill.calendar.unit) == (1, 8, "kWh")
    bill.save(tmp_path / "bill.json")
    assert dadp.verify(tmp_path / "bill.json", card=capped / "etc").ok
    back_up(capped / "agents/LA1", tmp_path / "copy")
    assert dadp.audit(tmp_path / "copy").ok


def test_a_file_removed_from_the_middle_is_still_found(capped):
    segments(capped / "agents/LA1/messages.log")[1].unlink()
    assert "missing" in violations(capped, "integrity")[0].message


@pytest.mark.parametrize("party", ["etc", "agents/LA1"])
def test_what_is_left_of_both_logs_is_compared(capped, party):
    """The party logs the last auction again, without one of its own requests or answers."""
    folder = capped / party
    *_, last, path = segments(folder / "messages.log")
    kept = list(read_file(last))
    last.unlink()
    log = FileLog(path, Card.load(folder / "public.card"), Keys.load(folder / "secret.keys"))
    write_records(path, kept[:1])
    log.number, log.hash = kept[1].number, kept[0].hash
    dropped = [r for r in kept if r.kind == "sent" and b"LA1" in r.data][5]
    for record in kept[1:-1]:
        log.add(record.kind, record.peer, record.data) if record is not dropped else None
    log.close(8, finished=True)
    assert any("did not send" in each.message for each in violations(capped, "integrity"))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_caps_make_no_violation_of_crashes(tmp_path, seed):
    caps = [(0.3, 0.02), (0.1, 0.1), (None, 0.03), (0.2, None)][seed % 4]
    clock = {"start": "2025-01-01T00:00Z", "gate_closure": 0, "period_hours": 1 / 60}
    table = distinctive(periods=16, algorithm="blind" if seed % 3 else "single-loop", **clock)
    world = LoggedWorld(tmp_path, table, seed, delay=0, caps=caps)  # in order, as over TCP
    world.epoch = world.scenario.rules.start.timestamp()
    for name in ("LA1", "ETC", "ESP4", "ETC"):
        world.at(world.rng.uniform(0, 900), world.crash, name, world.rng.uniform(1, 100))
    world.finish()
    audit = dadp.audit(tmp_path)
    assert any("has removed" in each.message for each in audit.findings)
    assert audit.violations == []


def test_nothing_is_removed_without_the_key_and_a_removal_is_announced(tmp_path, caplog):
    log = FileLog(path := tmp_path / "messages.log", CARD, KEYS, 0.001)
    for period in range(9):
        log.add("note", "", bytes(2000))
        log.seal(period)
    log.close(9, finished=False)
    assert len(segments(path)) == 10
    with caplog.at_level(logging.INFO):
        FileLog(path, CARD, KEYS, keep_megabytes=0.01).close(9, finished=False)
    assert len(segments(path)) == 4
    assert "and 5 older files, to stay within `log_keep_megabytes` = 0.01" in caplog.text


@pytest.mark.parametrize(
    ("free", "hours", "cap", "said"),
    [
        (400, 0, None, "only 400 MB free."),
        (2400, 0.5, None, None),
        (2400, 2, None, "fills in about 10 days"),
        (2400, 2, 1000, None),
        (9000, 2, None, None),
    ],
)
def test_a_party_warns_before_its_disk_is_full(
    tmp_path, monkeypatch, caplog, free, hours, cap, said
):
    now = [0.0]
    monkeypatch.setattr(retention, "disk_at", lambda folder: free * 2**20)
    monkeypatch.setattr(retention.time, "monotonic", lambda: now[0])
    watch = retention.Retention(tmp_path / "messages.log", cap, logging.getLogger("party"))
    now[0], watch.written = hours * 3600, 20 * 2**20
    watch.check_disk()
    watch.check_disk()
    assert [said in text for text in caplog.messages] == ([True] if said else [])


def test_the_warning_of_a_full_disk_goes_when_there_is_room(tmp_path, monkeypatch):
    watch, held = retention.Retention(tmp_path / "log", None, logging.getLogger("party")), []
    with closing(Listener("party")) as listener:
        listener.party = Warnings(tmp_path)
        for free in (400, 300, 9000, 200):
            monkeypatch.setattr(retention, "disk_at", lambda _, free=free: free * 2**20)
            watch.check_disk()
            held.append(len(listener.party.recent))
    assert held == [1, 1, 0, 1]
