"""Each check of the audit finds a planted fault, and a clean run has none."""

import gzip
import json
import os
import shutil
import struct

import msgpack
import pytest
from helpers import cli, cli_json, distinctive, fixed, initialised, market

import dadp
from dadp.audit.fitting import Point, fit
from deploy.in_process import run_in_folder
from deploy.scenario.synthetic import random_market
from protocol.keys import Card, Keys
from protocol.log import FileLog
from protocol.recording import Digest, read_note
from protocol.records import MAGIC, read_log

TRUTH = {entry["name"]: entry["power"] for role in ("la", "esp") for entry in distinctive()[role]}


def violations(path, check):
    return [finding for finding in dadp.audit(path).violations if finding.check == check]


def write_records(path, records):
    path.write_bytes(MAGIC + b"".join(len(r.body).to_bytes(4) + r.body + r.hash for r in records))


def rewrite(folder, change):
    """What a party can do to its own log: change messages, and chain and seal it all anew."""
    path = folder / "messages.log"
    records = list(read_log(path))
    path.unlink()
    log = FileLog(path, Card.load(folder / "public.card"), Keys.load(folder / "secret.keys"))
    for record in records[1:-1]:
        if record.kind == "seal":
            log.seal(record.fields()["period"])
            continue
        if isinstance(noted := read_note(record), Digest):
            fields = {"kind": "digest", "period": noted.period, "round": noted.round}
            if change(fields) is not None:
                log.add(record.kind, record.peer, record.data)
            continue
        fields = msgpack.unpackb(record.data) if record.kind in ("sent", "received") else None
        if fields is None or (changed := change(dict(fields))) is not None:
            log.add(
                record.kind,
                record.peer,
                record.data if fields is None or changed == fields else msgpack.packb(changed),
            )
    log.close(3, finished=True)


def once(kind, change):
    return lambda fields: (
        change(fields)
        if (fields["kind"], fields.get("period"), fields.get("round")) == (kind, 1, 3)
        else fields
    )


def test_a_default_run_has_notes_on_the_etc_alone(run):
    audit = dadp.audit(run)
    assert audit.ok
    assert {(f.check, f.observer) for f in audit.findings} == {("inference", "ETC")}
    assert set(audit.levels().values()) == {"curve"}
    for part in ("etc", "agents/LA1", "agents/ESP2/messages.log"):
        assert cli_json("audit", run / part)["ok"]


@pytest.mark.parametrize("name", ["city", "winter-day"])
def test_the_examples_have_no_violation(tmp_path, name):
    dadp.run(dadp.example(name), tmp_path)
    assert dadp.audit(tmp_path).violations == []


@pytest.mark.parametrize(
    ("damage", "words", "record"),
    [
        (
            lambda r: [
                *r[:9],
                r[9]._replace(body=r[9].body[:-1] + bytes([r[9].body[-1] ^ 1])),
                *r[10:],
            ],
            "edited",
            9,
        ),
        (lambda r: r[:9] + r[10:], "missing", 9),
        (lambda r: [*r[:9], r[10], r[9], *r[11:]], "out of order", 9),
        (lambda r: r[:9], "cut off", 9),
        (lambda r: r[: 1 + next(k for k, x in enumerate(r) if x.kind == "seal")], "cut off", None),
    ],
)
@pytest.mark.parametrize("party", ["etc", "agents/LA1"])
def test_damage_is_found_and_located(run, party, damage, words, record):
    path = run / party / "messages.log"
    write_records(path, damage(list(read_log(path))))
    for target in (run, path.parent, path):
        (finding,) = violations(target, "integrity")
        assert words in finding.message
        assert record in (None, finding.record)


@pytest.mark.parametrize("party", ["etc", "agents/LA1"])
def test_a_cut_shows_even_without_the_end_mark(run, party):
    path = run / party / "messages.log"
    path.write_bytes(path.read_bytes()[:-150])
    (run / party / "messages.log.end").unlink()
    assert any("cut off" in finding.message for finding in violations(run, "integrity"))


def test_a_crashs_tail_is_only_a_note(run, tmp_path):
    alone = tmp_path / "messages.log"
    alone.write_bytes((run / "agents/LA1/messages.log").read_bytes()[:-250])
    audit = dadp.audit(alone)
    assert audit.ok
    assert "as after a crash" in audit.findings[0].message


@pytest.mark.parametrize(
    ("party", "change"),
    [
        ("agents/LA1", once("bid", lambda f: f | {"bids": {"power": 1.0}})),
        ("agents/LA1", once("signal", lambda f: None)),
        ("etc", once("bid", lambda f: None)),
    ],
)
def test_a_rewritten_and_resigned_log_disagrees_with_the_other_side(run, party, change):
    rewrite(run / party, change)
    assert dadp.audit(run / party).ok
    assert "disagree" in violations(run, "integrity")[0].message


def test_a_forged_award_and_a_swapped_key_are_found(run):
    rewrite(run / "agents/LA1", lambda f: f | {"previous": 7} if f["kind"] == "award" else f)
    assert "not signed by the ETC" in violations(run / "agents/LA1", "integrity")[0].message
    (run / "agents/LA2/secret.keys").unlink()
    (keys := Keys.generate()).save(run / "agents/LA2/secret.keys")
    keys.card("LA2", "la").save(run / "agents/LA2/public.card")
    rewrite(run / "agents/LA2", lambda fields: fields)
    assert any("another key" in finding.message for finding in violations(run, "integrity"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (once("bid", lambda f: f | {"quantity": 3.0}), "may not carry 'quantity'"),
        (once("signal", lambda f: f | {"name": "LA2"}), "the signal of LA2"),
        (
            once("signal", lambda f: f | {"lines": [f["lines"][0] | {"sellers": 4}]}),
            "may not carry 'sellers'",
        ),
        (
            once(
                "signal",
                lambda f: {
                    "v": 1,
                    "kind": "bulletin",
                    "run": b"",
                    "period": 1,
                    "attempt": 1,
                    "round": 1,
                    "final": True,
                    "markets": [],
                },
            ),
            "policy is none",
        ),
    ],
)
def test_a_forbidden_flow_is_found(run, change, words):
    rewrite(run / "agents/LA1", change)
    (finding,) = violations(run / "agents/LA1/messages.log", "flow")
    assert words in finding.message


@pytest.mark.parametrize(
    "planted", [b"cost 0.4619373!", b"\0\1" + struct.pack("<d", 0.4619373), b"[81.37193]"]
)
@pytest.mark.parametrize("holder", ["etc", "agents/LA1"])
def test_a_secret_in_another_folder_is_found(run, holder, planted):
    (run / holder / "scratch").write_bytes(planted)
    (finding,) = violations(run, "secret")
    assert (finding.observer, finding.subject) == (holder.split("/")[-1].upper(), "ESP1")


def test_a_secret_in_a_permitted_field_is_found(run):
    rewrite(run / "agents/ESP1", once("bid", lambda f: f | {"bids": {"power": 0.4619373}}))
    (finding,) = violations(run / "agents/ESP1", "secret")
    assert (finding.observer, finding.subject) == ("ETC", "ESP1")


def test_round_numbers_and_honest_outcomes_raise_no_alarm_but_a_copied_file_does(tmp_path):
    esps = [
        {"n": 25.758442, "max": 500},
        {"m": 0.5, "n": 10, "max": 12.345678},
        {"m": 0.25, "n": 1, "max": 10},
    ]
    dadp.run(dadp.build(**market([fixed(123.45678)], esps)), tmp_path)
    (tmp_path / "etc" / "notes.txt").write_text("0.5 10 0.25 1 500")
    assert dadp.audit(tmp_path).ok
    shutil.copy(tmp_path / "agents/ESP3/agent.toml", tmp_path / "etc" / "copy.toml")
    assert [finding.subject for finding in violations(tmp_path, "secret")] == ["ESP3"]


def test_a_marginal_cost_that_is_the_price_is_no_secret(tmp_path):
    dadp.run(
        dadp.build(**market([{"alpha": 90, "beta": 1}], [{"n": 26.6443, "max": 99}], periods=2)),
        tmp_path,
    )
    assert dadp.audit(tmp_path).ok


def test_a_curve_that_changed_in_step_with_the_price_is_not_claimed(tmp_path):
    esps = [{"m": 0.5, "n": [10, 11, 12, 13]}, {"m": 0.5, "n": 12}, {"m": 0.4, "n": 9}]
    table = market(
        [{"alpha": [100, 110, 120, 130], "beta": 1}], esps, periods=4, publish_bids="final"
    )
    dadp.run(dadp.build(**table), tmp_path)
    assert curves(tmp_path).keys() == {"ESP2", "ESP3"}
    assert (
        "if its curve and limits were the same" in curves(tmp_path / "agents/ESP2")["ESP1"].message
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_slope_is_claimed_for_a_step_curve(tmp_path, seed):
    dadp.run(dadp.build(**random_market(seed, 6, 6, "steps"), publish_bids="every-round"), tmp_path)
    found = [f.recovered for f in dadp.audit(tmp_path).findings]
    assert found
    assert {each.get("m", each.get("beta", 0)) for each in found} == {0}


def curves(path, coalitions=()):
    findings = dadp.audit(path, coalitions).findings
    return {
        f.subject: f
        for f in findings
        if f.recovered and "quantity" not in f.recovered and f.observer != "ETC"
    }


@pytest.mark.parametrize("algorithm", ["single-loop", "nested"])
@pytest.mark.parametrize("observer", ["ESP1", "LA1"])
def test_published_rounds_give_away_every_curve(tmp_path, algorithm, observer):
    dadp.run(
        dadp.build(**distinctive(algorithm=algorithm, publish_bids="every-round")), tmp_path / "r"
    )
    alone = shutil.copytree(tmp_path / "r" / "agents" / observer, tmp_path / "alone")
    found = curves(alone)
    assert found.keys() == TRUTH.keys() - {observer}
    for name, finding in found.items():
        assert finding.severity == "violation"
        assert finding.recovered == pytest.approx(
            {k: TRUTH[name][k] for k in finding.recovered}, rel=1e-5
        )
    assert not cli_json("audit", alone, status=1)["ok"]


@pytest.mark.parametrize("kind", ["quadratic", "mixed", "fleet"])
@pytest.mark.parametrize("seed", range(int(os.environ.get("DADP_SEEDS", 25)) // 5))
@pytest.mark.thorough
def test_no_curve_is_reported_that_is_not_the_true_one(tmp_path, kind, seed):
    table = random_market(seed, 6, 6, kind) | {"publish_bids": "every-round", "periods": 2}
    dadp.run(dadp.build(**table), tmp_path)
    errors = [f.error for f in dadp.audit(tmp_path).findings if f.error is not None]
    assert errors
    assert max(errors) < 1e-3


def test_points_at_limits_determine_nothing():
    at_limits = [Point(5, 1), Point(5, 9), Point(20, 40), Point(30, 90)]
    assert fit(at_limits, "esp", 2) is None
    assert fit([Point(0, 1), Point(4, 7), Point(6, 7)], "esp", 2)[:2] == (7, 0)
    assert fit([*at_limits, Point(10, 20)], "esp", 2)[:2] == pytest.approx((0, 2))
    assert (
        fit([Point(0, 0), Point(5, 10), Point(12, 20), Point(20, 50), Point(30, 90)], "esp", 2)
        is None
    )


def test_final_bids_give_quantities_and_over_periods_curves(tmp_path):
    table = distinctive(publish_bids="final")
    run = dadp.run(dadp.build(**table), tmp_path / "one")
    audit = dadp.audit(tmp_path / "one/agents/ESP1")
    assert audit.ok
    assert {f.subject: f.recovered["quantity"] for f in audit.findings} == pytest.approx(
        {t["name"]: t["quantity"] for t in run.trades() if t["name"] != "ESP1"}
    )
    table["la"][0]["power"] = {"alpha": [90, 100, 120, 140], "beta": 1.9}
    dadp.run(dadp.build(**table, periods=4), tmp_path / "four")
    found = curves(tmp_path / "four/agents/ESP1")
    assert found.keys() == TRUTH.keys() - {"ESP1", "LA1"}
    assert found["ESP2"].recovered == pytest.approx({"m": 0.4183917, "n": 24.53917}, rel=1e-5)
    assert found["ESP2"].severity == "violation"


def test_a_side_of_two_and_a_coalition_of_all_but_one_are_conceded(run, tmp_path):
    bought = {
        t["name"]: t["quantity"]
        for t in json.loads((run / "result.json").read_text())["auctions"][0]["markets"][0][
            "trades"
        ]
    }
    report = cli_json("audit", run, "--coalition", "LA1,LA2", "--coalition", "ESP1,ESP2")
    (finding,) = (f for f in report["findings"] if f["observer"] != "ETC")
    assert (finding["observer"], finding["subject"], finding["severity"]) == (
        "LA1+LA2",
        "LA3",
        "note",
    )
    assert finding["recovered"]["quantity"] == pytest.approx(bought["LA3"])
    table = distinctive()
    two = dadp.run(dadp.build(**table | {"esp": table["esp"][:2]}), tmp_path / "two")
    (finding,) = dadp.audit(tmp_path / "two/agents/ESP1").findings
    assert (finding.severity, finding.recovered["quantity"]) == (
        "note",
        pytest.approx(two.trades()[-1]["quantity"]),
    )


def test_rotated_logs_are_one_chain(tmp_path):
    out = initialised(distinctive(periods=12), tmp_path)
    files = sorted(out.glob("agents/*/agent.toml"))
    for path in (*files, out / "etc/market.toml"):
        path.write_text("log_megabytes = 0.004\n" + path.read_text())
    run_in_folder(out, files, lambda period: None)
    first, second, third, *_ = sorted((out / "etc").glob("messages.log.0*"))
    second.with_name(second.name + ".gz").write_bytes(gzip.compress(second.read_bytes()))
    second.unlink()
    assert {f.check for f in dadp.audit(out).findings} == {"inference"}
    first.unlink()
    assert [f.severity for f in dadp.audit(out).findings if f.check == "integrity"] == ["note"]
    third.unlink()
    assert "missing" in violations(out, "integrity")[0].message


@pytest.mark.parametrize("content", [b"", b"hello\n", b"dadp log\x09", MAGIC + b"\xff" * 99])
@pytest.mark.parametrize("command", ["audit", "log"])
def test_a_foreign_file_gets_a_message(tmp_path, content, command):
    (tmp_path / "x.log").write_bytes(content)
    assert "x.log" in cli(command, tmp_path / "x.log", status=2).stderr


def test_a_log_prints_and_filters(run):
    chosen = "--party", "LA2", "--period", 2, "--kind", "award"
    (line,) = cli("log", run / "etc/messages.log", *chosen).stdout.splitlines()
    assert "ETC -> LA2" in line
    entry = json.loads(cli("log", run / "etc", *chosen, "--json").stdout)
    assert (entry["to"], entry["period"], entry["fields"]["lines"][0]["status"]) == (
        "LA2",
        2,
        "cleared",
    )
