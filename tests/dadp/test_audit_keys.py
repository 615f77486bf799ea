"""A replaced key passes the audit, however its folder is laid out, and a forged log does not."""

import shutil

import pytest
from helpers import distinctive, initialised
from test_audit import rewrite, violations, write_records
from test_audit_books import go_on

import dadp
from deploy.folders import make_identity
from etc_server.service.roster import Admission, editing_roster
from protocol.keys import Card
from protocol.records import read_log

MARKETS = {"paper": {}, "sealed": {"algorithm": "blind", "awards": "sealed"}}


@pytest.fixture(scope="module", params=MARKETS)
def begun(request, tmp_path_factory):
    out = initialised(
        distinctive(periods=2, **MARKETS[request.param]), tmp_path_factory.mktemp("k")
    )
    go_on(out, 2)
    return out


@pytest.fixture
def out(begun, tmp_path):
    return shutil.copytree(begun, tmp_path / "run")


def new_key(folder):
    (folder / "secret.keys").unlink(missing_ok=True)
    return make_identity(folder, "LA1", "la")


def admit(out, card):
    with editing_roster(out / "etc/roster.json") as roster:
        roster[:] = [each for each in roster if each.card.name != card.name] + [Admission(card)]
    for pins in out.glob("agents/*/peers.json"):
        pins.unlink()


@pytest.mark.parametrize("way", ["in place", "stale card", "log gone", "new folder", "both kept"])
@pytest.mark.thorough
def test_a_replaced_key_passes(out, tmp_path, way):
    folder = out / "agents/LA1"
    old = shutil.copytree(folder, tmp_path / "old")
    gone = {"log gone": "messages.*", "new folder": "[ms]*", "both kept": "[ms]*"}.get(way, "-")
    for path in folder.glob(gone):
        path.unlink()
    admit(out, new_key(folder))
    assert dadp.audit(out).violations == []
    if way == "stale card":
        shutil.copy(old / "public.card", folder)
    go_on(out, 4)
    if way == "both kept":
        shutil.copytree(old, out / "agents/LA1-old")
    audit = dadp.audit(out)
    assert audit.violations == []
    notes = " ".join(f.message for f in audit.findings if f.check == "integrity")
    assert ("its key was replaced" in notes) == (way in ("in place", "stale card"))
    assert ("LA1 under its key" in notes) == (way in ("log gone", "new folder"))
    for part in (folder, folder / "messages.log", out / "etc"):
        assert dadp.audit(part).violations == []


def test_a_log_under_a_key_that_nobody_admitted_fails(out):
    folder = out / "agents/LA1"
    own = {name: (folder / name).read_bytes() for name in ("secret.keys", "public.card")}
    new_key(folder)
    rewrite(folder, lambda fields: fields)
    for name, data in own.items():
        (folder / name).write_bytes(data)
    for path in (out, folder):
        assert any("another owner" in finding.message for finding in violations(path, "integrity"))
    go_on(out, 4)  # its own key now seals the forged part, but the ETC never knew the other
    assert any("another key" in finding.message for finding in violations(out, "integrity"))


def test_a_replaced_key_excuses_no_edit_or_cut(out):
    folder = out / "agents/LA1"
    before, card = (folder / "messages.log.end").read_bytes(), Card.load(folder / "public.card")
    admit(out, new_key(folder))
    go_on(out, 4)
    records = list(read_log(folder / "messages.log"))
    write_records(folder / "messages.log", records[:9] + records[10:])
    assert "missing" in violations(out, "integrity")[0].message
    change = next(r.number for r in records if r.kind == "open" and r.card() != card)
    write_records(folder / "messages.log", records[:change])
    (folder / "messages.log.end").write_bytes(before)
    assert any("did not send" in finding.message for finding in violations(out, "integrity"))
