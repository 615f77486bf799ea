"""What the audit works out from blind runs and from bills is there, and is true."""

import shutil
from fractions import Fraction

import pytest
from helpers import cli, cli_json, distinctive, fixed, market

import dadp
from agents.account.billing import make_bill
from agents.blind.attempt import Attempt, Declined
from dadp.audit.bill_attacks import Span, Term, steady_quantities
from protocol.blind.messages import Bind

DEMAND = [90, 143, 118, 101, 171, 109, 156, 131, 97, 164, 124, 149]
TRUTH = {entry["name"]: entry["power"] for role in ("la", "esp") for entry in distinctive()[role]}


def varying(**rules):
    table = distinctive(**{"periods": 12, "horizon": 12, "awards": "sealed"} | rules)
    table["la"][0]["power"] = {"alpha": DEMAND[: table["periods"]], "beta": 1.9}
    return table


def cleared(table, out):
    return dadp.run(dadp.build(**table), out)


def learned(path, observer, *coalitions):
    """The named figures. They are not graded if `path` holds no private file."""
    audit = dadp.audit(path, coalitions)
    assert audit.ok
    return {
        (f.subject, f.carrier): f
        for f in audit.findings
        if f.observer == observer and f.subject and f.recovered
    }


def curves(found):
    return {key: f.recovered for key, f in found.items() if "quantity" not in f.recovered}


def true(*names, rel=1e-5):
    return {
        (name, "power"): pytest.approx(
            {key: value for key, value in TRUTH[name].items() if key != "max"}, rel=rel
        )
        for name in names
    }


def assert_quantities_are_true(found, run):
    booked = {(r["name"], r["carrier"], r["period"]): r["quantity"] for r in run.statements()}
    for key, finding in found.items():
        if "quantity" in finding.recovered:
            assert finding.recovered["quantity"] == pytest.approx(
                booked[*key, finding.period], 1e-5
            )


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return cleared(varying(), tmp_path_factory.mktemp("day"))


@pytest.fixture(scope="module")
def winter(tmp_path_factory):
    out = tmp_path_factory.mktemp("winter")
    return dadp.run(dadp.example("winter-day", awards="sealed"), out)


def test_sealed_awards_name_nobody_and_open_ones_do(day, tmp_path):
    assert [f for f in dadp.audit(day.folder / "etc").findings if f.subject] == []
    run = cleared(varying(awards="open"), tmp_path)
    found = learned(tmp_path / "etc", "ETC")
    assert curves(found) == true(*TRUTH.keys() - {"LA1"})
    assert_quantities_are_true(found, run)
    assert ("LA1", "power") in found


@pytest.mark.thorough
def test_the_sums_show_pieces_without_names_and_bills_name_them(winter):
    findings = dadp.audit(winter.folder / "etc").findings
    assert {f.subject for f in findings} == {None}
    pieces = sorted(f.recovered["m"] for f in findings if "m" in f.recovered)
    assert pieces == pytest.approx([0.45, 0.55])
    assert pytest.approx(1 / 0.6, rel=1e-5) in [f.recovered.get("response") for f in findings]
    assert curves(learned(winter.folder / "etc", "ETC+bills", ["ETC", "bills"])) == {
        ("boiler", "heat"): {"m": 0.14, "n": 19},
        ("gas-turbine", "power"): {"m": 0.45, "n": 47},
    }
    assert learned(winter.folder / "bills", "bills") == {}


def test_a_bill_names_a_piece_whose_figures_are_not_round(tmp_path):
    table = varying()
    table["esp"][0]["power"]["n"] = 43.18423
    cleared(table, tmp_path)
    assert curves(learned(tmp_path / "etc", "ETC+bills", ["ETC", "bills"])) == {
        ("ESP1", "power"): pytest.approx({"m": 0.4619373, "n": 43.18423})
    }


def test_agents_who_pool_with_the_etc_expose_the_last_on_their_side(day):
    assert learned(day.folder, "ETC+ESP1+ESP2", ["ETC", "ESP1", "ESP2"]) == {}
    found = learned(day.folder, "ETC+ESP1+ESP2+ESP3", ["ETC", "ESP1", "ESP2", "ESP3"])
    assert curves(found) == true("ESP4")


def test_nodes_at_which_the_sums_hide_nobody_are_named(tmp_path):
    table = distinctive(awards="sealed", line=[{"from": "a", "to": "b"}, {"from": "b", "to": "c"}])
    for entry, node in zip(table["la"] + table["esp"], "bbcabbc", strict=True):
        entry["node"] = node
    run = cleared(table, tmp_path)
    found = learned(tmp_path / "etc", "ETC")
    assert {name for name, _ in found} == {"ESP1", "LA3", "ESP4"}
    assert curves(found) == true("ESP1")
    assert_quantities_are_true(found, run)
    notes = " ".join(f.message for f in dadp.audit(tmp_path / "etc").findings if not f.subject)
    assert "only one agent is unknown at a," in notes
    assert "only one unknown seller at c," in notes


def leaving(monkeypatch, when):
    """ESP1 goes through an attempt to its end, and is then left out."""
    answer = Attempt.answer

    def declining(attempt, request, raw):
        if request.name == "ESP1" and when(request):
            raise Declined("keys", "it leaves.")
        return answer(attempt, request, raw)

    monkeypatch.setattr(Attempt, "answer", declining)


def test_a_seller_who_leaves_shows_in_the_difference(tmp_path, monkeypatch):
    table = varying(horizon=1)
    table["la"][0]["power"]["alpha"] = [150, 160, 170, 180, 190, 60, 80, 100, 120, 140, 160, 180]
    leaving(monkeypatch, lambda request: request.period > 5)
    cleared(table, tmp_path)
    assert curves(learned(tmp_path / "etc", "ETC")) == true("ESP1")


def test_so_does_one_who_drops_out_at_the_end_of_an_attempt(tmp_path, monkeypatch):
    leaving(monkeypatch, lambda request: isinstance(request, Bind))
    cleared(varying(), tmp_path)
    assert curves(learned(tmp_path / "etc", "ETC")) == true("ESP1")


def test_one_price_on_either_side_of_a_restart_determines_no_figure(tmp_path, monkeypatch):
    leaving(monkeypatch, lambda request: isinstance(request, Bind))
    cleared(varying(periods=1, horizon=1), tmp_path)
    (note,) = (f for f in dadp.audit(tmp_path / "etc").findings if f.subject)
    assert (note.subject, note.recovered) == ("ESP1", {})
    assert "a seller of power" in note.message


@pytest.mark.parametrize("awards", ["open", "sealed"])
def test_one_of_two_sellers_learns_nothing_but_one_of_two_agents_does(tmp_path, awards):
    table = varying(periods=4, horizon=1, algorithm="blind", awards=awards)
    cleared(table | {"esp": table["esp"][:2]}, tmp_path / "five")
    assert learned(tmp_path / "five/agents/ESP1", "ESP1") == {}
    cleared(table | {"la": table["la"][:1], "esp": table["esp"][:1]}, tmp_path / "two")
    assert curves(learned(tmp_path / "two/agents/LA1", "LA1")) == true("ESP1")


def test_rivals_learn_nothing_until_all_but_one_pool(day):
    assert learned(day.folder, "ESP1+ESP2+ESP3", ["ESP1", "ESP2", "ESP3"]) == {}
    others = sorted(TRUTH.keys() - {"ESP4"})
    assert curves(learned(day.folder, "+".join(others), others)) == true("ESP4")


def billed(run, folder, name, spans):
    folder.mkdir(exist_ok=True)
    for first, last in spans:
        bill = make_bill(run.folder / "agents" / name, range(first, last + 1))
        bill.save(folder / f"{name}-{first}-{last}.json")
    return learned(folder, "bills")


def test_a_series_of_bills_gives_a_curve_once_it_has_more_than_two(day, tmp_path):
    assert billed(day, tmp_path / "two", "ESP1", [(1, 6), (7, 12)]) == {}
    spans = [(1, 3), (4, 6), (7, 9), (10, 12)]
    assert curves(billed(day, tmp_path / "four", "ESP1", spans)) == true("ESP1", rel=1e-4)
    assert billed(day, tmp_path / "changing", "LA1", spans) == {}


@pytest.mark.thorough
def test_a_series_gives_curves_with_limits_and_in_two_carriers(winter, tmp_path):
    spans = [(first, first + 2) for first in range(1, 25, 3)]
    assert curves(billed(winter, tmp_path, "gas-turbine", spans)) == {
        ("gas-turbine", "power"): pytest.approx({"m": 0.45, "n": 47}, rel=1e-4)
    }
    found = curves(billed(winter, tmp_path / "c", "cogeneration", [(p, p) for p in range(1, 17)]))
    assert found == {
        ("cogeneration", "power"): pytest.approx({"m": 0.55, "n": 24}, rel=1e-4),
        ("cogeneration", "heat"): pytest.approx({"m": 0.21, "n": 13}, rel=1e-4),
    }


def test_two_bills_that_differ_by_a_period_give_its_quantity(day, tmp_path):
    found = billed(day, tmp_path, "LA1", [(1, 7), (1, 8)])
    assert [f.period for f in found.values()] == [8]
    assert_quantities_are_true(found, day)


def test_the_digits_of_one_bill_show_a_steady_quantity(tmp_path):
    las = [{"alpha": DEMAND, "beta": 1.9}, fixed(12.3456)]
    table = market(las, [TRUTH["ESP1"], TRUTH["ESP2"]], periods=12, horizon=12, awards="sealed")
    cleared(table, tmp_path)
    (finding,) = cli_json("audit", tmp_path / "bills")["findings"]
    assert (finding["subject"], finding["recovered"]) == ("LA2", {"quantity": 12.3456})


def test_the_digits_show_round_quantities_of_two_carriers_and_no_others():
    terms = [Term(1, "power", 47.751171, 1e-13), Term(1, "heat", 19.550794, 1e-13)]

    def found(power, heat):
        amount = Fraction("47.751171") * Fraction(power) + Fraction("19.550794") * Fraction(heat)
        return steady_quantities(Span(terms, amount))

    assert found("18", "16.5") == {"power": 18, "heat": 16.5}
    assert found("0", "1.23456789") == {"heat": 1.23456789}
    assert found("18.1234567", "16.7654321") == {}
    twice = terms + [term._replace(period=2) for term in terms]
    assert steady_quantities(Span(twice, Fraction("47.751171") * (10 + 14))) == {}


def test_bills_that_are_missing_or_damaged_get_a_message(day, tmp_path):
    copy = shutil.copytree(day.folder, tmp_path / "run")
    (copy / "bills/LA1.json").write_text("{}")
    (note,) = (f for f in dadp.audit(copy, [["ETC", "bills"]]).findings if f.check == "integrity")
    assert "LA1.json is no whole bill" in note.message
    shutil.rmtree(copy / "bills")
    assert "has no bills" in cli("audit", copy, "--coalition", "ETC,bills", status=2).stderr


def test_a_lone_seller_that_may_be_a_buyers_store_is_given_no_figure(tmp_path):
    table = varying(periods=3, horizon=3)
    table["esp"] = table["esp"][:1]
    table["la"][1] |= {"heat_store": {"capacity": 9, "power": 3, "start": 9, "end": 0}}
    table["la"][2] |= {"heat": {"alpha": 60, "beta": 2}}
    cleared(table, tmp_path)
    named = [f for f in dadp.audit(tmp_path / "etc").findings if f.subject]
    assert [(f.subject, f.recovered) for f in named] == [("ESP1", {})] * 2
