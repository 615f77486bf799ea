"""What a search for a faulty agent shows, and runs that look ahead or are settled."""

import pytest
from helpers import cli, distinctive, market

import dadp
from dadp.audit.parts import exposed
from dadp.bench import faults


def searched(out, monkeypatch, size, fault):
    las = [{"alpha": 90 + 7 * k, "beta": 1 + k / 9} for k in range(size // 2)]
    esps = [{"n": 10 + 3 * k, "m": 0.3 + k / 20} for k in range(size // 2)]
    monkeypatch.setattr(faults.Attempt, "answer", faults.faulty({"LA2": fault}))
    run = dadp.run(dadp.build(**market(las, esps, periods=2, horizon=2, awards="sealed")), out)
    audit = dadp.audit(out)
    assert audit.ok
    assert all(f.error is None or f.error < 1e-5 for f in audit.findings)
    return run, audit


def vectors(audit):
    return {f.subject for f in audit.findings if "own vector follows" in f.message}


def test_a_vector_is_exposed_only_if_the_sums_determine_it():
    def of(*sets):
        return "".join(exposed(list(map(frozenset, sets))))

    assert of("abcdef", "abc", "def") == ""
    assert of("abc", "def", "abd", "cef") == ""
    assert of("abcdef", "abc", "de") == "f"
    assert of("ab", "bc", "ac", "de") == "abc"


def test_a_search_in_a_large_group_exposes_only_the_culprit(tmp_path, monkeypatch):
    run, audit = searched(tmp_path, monkeypatch, 12, faults.false_consent)
    assert run.auctions[0].absent == ["LA2"]
    assert vectors(audit) == {"LA2"}
    changes = {f.subject for f in audit.findings if "with it and without" in f.message}
    assert changes == {"LA2"}
    assert not any("only one unknown" in finding.message for finding in audit.findings)


def test_a_search_in_a_small_group_exposes_innocents_too(tmp_path, monkeypatch):
    _, audit = searched(tmp_path, monkeypatch, 4, faults.false_consent)
    assert vectors(audit) > {"LA2"}


def test_noise_gives_the_etc_no_sum(tmp_path, monkeypatch):
    _, audit = searched(tmp_path, monkeypatch, 4, faults.noise)
    assert vectors(audit) == set()


def test_a_look_ahead_is_audited_by_what_it_settles(tmp_path):
    table = distinctive(periods=5, horizon=1, lookahead=2, awards="sealed", unit="kWh")
    table |= {"la": table["la"][:1], "price_cap": 1000}
    table["la"][0]["power"]["alpha"] = [90, 100, 110, 120, 130]
    dadp.run(dadp.build(**table), tmp_path)
    audit = dadp.audit(tmp_path)
    assert audit.ok
    (found,) = [f for f in audit.findings if (f.observer, f.subject) == ("ETC", "LA1")]
    last = (tmp_path / "agents/LA1/statement.csv").read_text().splitlines()[-1]
    assert (found.period, "kWh in period 5" in found.message) == (5, True)
    assert f"{found.recovered['quantity']:.9g}" in last


def test_whoever_settles_can_fit_curves(tmp_path):
    table = distinctive(periods=4, horizon=4, awards="sealed")
    table["la"][0]["power"]["alpha"] = [70, 90, 110, 130]
    dadp.run(dadp.build(**table), out := tmp_path / "run")
    cli("bill", out / "agents/ESP1", "--schedule", "--out", out / "bills/ESP1.json")
    (out / "invoices").mkdir()
    (out / "invoices/record.msgpack").touch()
    audit = dadp.audit(out)
    (found,) = [f for f in audit.findings if (f.observer, f.subject) == ("bills", "ESP1")]
    assert found.recovered == pytest.approx({"m": 0.4619373, "n": 27.18423}, rel=1e-5)
    for findings in (audit.findings, dadp.audit(out / "invoices").findings):
        assert sum("sees the schedules and meters" in f.message for f in findings) == 1
