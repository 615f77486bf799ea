"""Before 0.21, msgspec's errors were no ValueError. A damaged file must read the same there."""

import json
import sqlite3
from contextlib import closing

import msgspec
import pytest
from simulation import World
from street import street

from agents.account.billing import calendar_of
from agents.alone.known import Known
from agents.service.status import StatusFile
from dadp.serve.state_tail import ends_finished
from dadp_io.errors import InputError
from etc_server.ledger.tail import read_ledger_tail
from etc_server.service.status import resume_alarm
from protocol.records import HASH
from protocol.status import Warnings


class DecodeError(Exception):
    pass


class ValidationError(DecodeError):
    pass


@pytest.fixture
def older(monkeypatch):
    """The errors that it has raised."""
    raised, invalid, damaged = [], msgspec.ValidationError, msgspec.DecodeError

    def as_before(function):
        def call(*args, **options):
            try:
                return function(*args, **options)
            except damaged as error:
                raised.append((ValidationError if isinstance(error, invalid) else DecodeError)())
                raise raised[-1] from None

        return call

    for module, name in (msgspec.json, "decode"), (msgspec.msgpack, "decode"), (msgspec, "convert"):
        monkeypatch.setattr(module, name, as_before(getattr(module, name)))
    monkeypatch.setattr(msgspec, "DecodeError", DecodeError)
    monkeypatch.setattr(msgspec, "ValidationError", ValidationError)
    return raised


@pytest.mark.parametrize("text", ["", '{"warnings": 1, "calendar": 1, "price_at_cap": 1}'])
def test_a_party_starts_with_a_damaged_status(tmp_path, older, text):
    (tmp_path / "status.json").write_text(text)
    assert Warnings(tmp_path).recent == ()
    StatusFile(tmp_path).close()
    assert json.loads((tmp_path / "status.json").read_text())["calendar"] is None
    (tmp_path / "status.json").write_text(text)
    assert resume_alarm(tmp_path).causes == {}
    assert calendar_of(tmp_path, "la") is None
    assert older


def test_a_damaged_tariff_is_forgotten(tmp_path, older):
    world = World(street(1))
    world.run()
    told, path = world.bidders["ash"].known, tmp_path / "tariff.json"
    Known(path).learn_bylaws(told.bylaws)
    tariff = {"first": 1, "price": ["dear"], "feed_in": [0]}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"tariff": tariff}))
    assert Known(path).bylaws is None
    assert older


def test_a_damaged_ledger_is_named_and_a_damaged_log_has_not_finished(run, older):
    with closing(sqlite3.connect(run / "etc/ledger.sqlite")) as db, db:
        db.execute("UPDATE auctions SET advice = 'damaged'")
    with pytest.raises(InputError, match="cannot be read"):
        read_ledger_tail(run / "etc/ledger.sqlite")
    (run / "log").write_bytes(b"\0\0\0\1\xc1" + bytes(HASH))
    assert not ends_finished(run / "log")
    assert older
