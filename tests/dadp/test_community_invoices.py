"""A community's invoices from real runs and bills: who is billed, at what prices, on what page."""

import json
import re
import shutil
import tomllib
from datetime import date

import pytest
from helpers import ROOT, cli, cli_json, fixed, read_csv
from watching import chromium

import dadp
from dadp.bench.settling import Month as Bench
from dadp.invoices.clock import Clock, Month
from dadp.invoices.made_up import settle_example
from dadp.invoices.members import MEMBER_KEYS
from dadp.invoices.tariff import CHARGE_KEYS, COMMUNITY_KEYS
from etc_server.service.roster import Admission, editing_roster
from protocol.keys import Keys
from protocol.status import Calendar

RULE = {"rule": "community", "fee": 0.1}
RETAILER = {"price": 0.3, "feed_in": 0.1, "node": "station"}
METERS = {"ash": [3, 1, 2, 2], "birch": [1, 2, 2, 2], "cedar": [1, 1, -9, 1], "dock": [2, 2, 1, 2]}
CUT_OFF = """[...document.querySelectorAll("td, th, dd, dt, p")]
    .filter(e => e.getBoundingClientRect().right > 390 || e.scrollWidth > e.clientWidth)
    .map(e => e.innerText)"""


def lane(**rules):
    """Two periods in January and two in February. In the third, cedar's line is full."""
    sun = {"generation": {"n": 0, "max": [0, 0, 12, 0]}}
    return {
        "unit": "kWh",
        "currency": "EUR",
        "start": "2026-01-31 22:00",
        "timezone": "Europe/Berlin",
        "periods": 4,
        "horizon": 2,
        "line": [{"from": "station", "to": "end", "limit": 5}],
        "la": [
            {"name": "ash", "node": "station", "power": fixed(2)},
            {"name": "birch", "node": "station", "power": fixed(4)},
            {"name": "cedar", "node": "end", "power": fixed(1), **sun},
            {"name": "dock", "node": "end", "power": fixed(2)},
        ],
    } | rules


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    table = lane(retailer=RETAILER, awards="sealed")
    return dadp.run(table, tmp_path_factory.mktemp("lane")).folder


@pytest.fixture
def settle(run, tmp_path):
    def settled(source=run, meters=METERS, out=None, tariff=None, **options):
        rows = enumerate(zip(*meters.values(), strict=True), 1)
        lines = [["period", *meters], *([period, *row] for period, row in rows)]
        (tmp_path / "m.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in lines))
        keys = RULE | (tariff or {})
        return dadp.settle(source, tmp_path / "m.csv", keys, out and tmp_path / out, **options)

    return settled


def bills(run, *names):
    return [dadp.bill(run / "agents" / name, schedule=True) for name in names]


@pytest.fixture
def card(run, tmp_path):
    return shutil.copy(run / "etc/public.card", tmp_path / "etc.card")


def by_name(invoices, key=None):
    return {row["name"]: row[key] if key else row for row in invoices.invoices}


def codes(invoices):
    return [each.code for each in invoices.warnings]


def test_a_lane_by_hand_from_its_run_and_from_its_bills(run, settle, card):
    """In period 3 the lane exports against its awards: π = 0.1, and g = −0.3 behind the line."""
    invoices = settle()
    assert by_name(invoices, "energy") == {"ash": 2.4, "birch": 4.8, "cedar": 0.9, "dock": 1.8}
    assert by_name(invoices, "imbalance") == {"ash": 0, "birch": -2.3, "cedar": 0.4, "dock": 0.2}
    assert by_name(invoices, "retail") == {"ash": 2.4, "birch": 2.1, "cedar": 0, "dock": 2.1}
    assert by_name(invoices, "ceiling") == {"ash": 2.4, "birch": 2.1, "cedar": 0.6, "dock": 2.4}
    # At their ceilings or below, they pay 7.10 for a bill of 5.60. Σ|m| is 8, 7, 12 and 7.
    assert by_name(invoices, "refund") == {"ash": 0.35, "birch": 0.71, "cedar": 1.23, "dock": 0.31}
    lines = {"fees": 2.5, "retailer": 5.6, "uncovered": 0, "rounding": 0, "total": 8.1}
    assert (invoices.summary, invoices.warnings, invoices.complete) == (lines, [], True)
    assert settle(bills(run, *METERS), card=card).to_json() == invoices.to_json()


def test_a_member_without_a_bill_or_its_keys_pays_its_ceiling_and_blocks_nobody(
    run, settle, card, tmp_path
):
    lost = shutil.copytree(run, tmp_path / "lost")
    (lost / "agents/cedar/secret.keys").unlink()
    invoices = settle(lost, out="out")
    cedar = by_name(invoices)["cedar"]
    assert (cedar["energy"], cedar["refund"], cedar["ceiling"], cedar["total"]) == (0, 0, 2.7, 3)
    assert (codes(invoices), invoices.complete, invoices.summed.kept) == (["no-bill"], True, 250)
    assert "get no refund" in (tmp_path / "out/cedar.html").read_text()
    shutil.copy(lost / "agents/ash/secret.keys", lost / "agents/cedar")
    assert settle(lost).to_json() == invoices.to_json()

    others = bills(run, "ash", "birch", "dock")
    assert settle(others, card=run / "etc").to_json() == invoices.to_json()
    with pytest.raises(dadp.InputError, match=r"nothing tells those of cedar.*`zone`"):
        settle(others, card=card)
    placed = {"members": {"cedar": {"zone": "end"}}}
    assert settle(others, card=card, tariff=placed).to_json() == invoices.to_json()
    early = dadp.bill(run / "agents/cedar", range(1, 3), schedule=True)
    assert settle([*others, early], card=card).to_json() == invoices.to_json()
    with pytest.raises(dadp.InputError, match="all that an unmetered party has"):
        settle(lost, tariff={"unmetered": ["cedar"]})
    shutil.rmtree(lost / "agents")
    with pytest.raises(dadp.InputError, match="its keys are not in this run folder"):
        settle(lost)


def test_neighbours_in_the_ring_who_both_lack_a_bill_must_be_named(run, settle, card):
    given = bills(run, "ash", "dock")
    with pytest.raises(dadp.InputError, match=r"1 more for periods 1 to 4(?s:.*)\[members.NAME\]"):
        settle(given, card=card)
    zones = {"birch": "station", "cedar": "end", "elm": "end"}
    members = {name: {"zone": zone} for name, zone in zones.items()}
    invoices = settle(given, METERS | {"elm": [1] * 4}, card=card, tariff={"members": members})
    assert [name for name, own in by_name(invoices, "without_bill").items() if own] == [
        "birch",
        "cedar",
    ]
    assert by_name(invoices, "refund")["elm"] != 0


def test_a_member_who_was_never_online_is_billed_or_the_settlement_is_incomplete(
    run, settle, card, tmp_path
):
    wider = shutil.copytree(run, tmp_path / "wider")
    with editing_roster(wider / "etc/roster.json") as roster:
        roster.append(Admission(Keys.generate().card("elm", "la"), "end", None))
    meters = METERS | {"elm": [1, 1, 1, 1]}
    elm = by_name(settle(wider, meters))["elm"]
    assert (elm["energy"], elm["imbalance"], elm["retail"], elm["without_bill"]) == (
        0,
        0.7,
        1.2,
        False,
    )
    with pytest.raises(dadp.InputError, match=r"elm has no reading(?s:.*)`from`"):
        settle(wider)
    later = settle(wider, tariff={"members": {"elm": {"from": date(2026, 3, 1)}}})
    assert later.to_json() == settle().to_json()

    released = {"rule": "imbalance", "short_price": 0.4, "long_price": 0.05}
    incomplete = [settle(wider, tariff=released)]
    incomplete += [settle(bills(run, *METERS), meters, card=card, tariff=t) for t in ({}, released)]
    for invoices in incomplete:
        assert not invoices.to_json()["complete"] and "member-unbilled" in codes(invoices)
    whole = settle(wider, meters, tariff=released)
    assert whole.complete and whole.summary["retailer"] == 8.4
    assert whole.summary["congestion_rent"] == 1.5


@pytest.mark.parametrize("until", [date(2026, 1, 31), "2026-01-31", "2026-02-01 00:00", 2])
def test_outside_its_dates_a_member_needs_no_readings_and_is_not_billed(settle, tmp_path, until):
    tariff = {"members": {"ash": {"until": until}, "dock": {"from": "2026-02-01"}}}
    meters = METERS | {"ash": [3, 1, "", ""], "dock": ["", 99, 1, 2]}
    invoices = settle(meters=meters, tariff=tariff, out="out")
    ash, dock = (by_name(invoices)[name] for name in ("ash", "dock"))
    assert (ash["energy"], ash["retail"], dock["energy"], dock["retail"]) == (1.2, 1.2, 0.6, 0.9)
    assert [row["period"] for row in read_csv(tmp_path / "out/dock.csv")] == ["3", "4"]
    assert invoices.complete and codes(invoices).count("awards-outside-dates") == 2
    assert list(by_name(settle(meters=meters, tariff=tariff, month="2026-02"))) == [
        "birch",
        "cedar",
        "dock",
    ]


def test_vat_and_the_standing_charge_are_lines_of_their_own(settle, tmp_path):
    members = {"cedar": {"vat": 0, "address": "<b>Lane 3\n12345 Town"}, "dock": {"from": 3}}
    tariff = {"vat": 0.19, "standing_charge": 6, "members": members}
    invoices = settle(tariff=tariff, out="out")
    assert by_name(invoices, "standing_charge") == {"ash": 1, "birch": 1, "cedar": 1, "dock": 0.5}
    for name, row in by_name(invoices).items():
        net = row["energy"] + row["imbalance"] + row["fee"] - row["refund"] + row["standing_charge"]
        assert row["vat"] == (0 if name == "cedar" else round(0.19 * net, 2))
        assert row["total"] == round(net + row["vat"], 2)
    summary = invoices.summary
    assert invoices.to_json()["kept"] == summary["fees"] + 3.5
    assert summary["total"] == round(sum(by_name(invoices, "total").values()), 2)
    assert "VAT, 19% of" in (tmp_path / "out/ash.html").read_text()
    assert "&lt;b&gt;Lane 3<br>12345 Town" in (tmp_path / "out/cedar.html").read_text()


def test_a_month_picks_the_periods_on_the_markets_clock(run, settle, card, tmp_path):
    january = settle(month="2026-01")
    assert january.to_json() == settle(periods=range(1, 3)).to_json()
    (tmp_path / "t.toml").write_text('rule = "community"\nfee = 0.1')
    given = "settle", run, "--meters", tmp_path / "m.csv", "--tariff", tmp_path / "t.toml"
    assert cli_json(*given, "--month", "2026-02")["first_period"] == 3
    assert "The operator keeps" in cli(*given).stdout
    early = [dadp.bill(run / "agents" / name, range(1, 4), schedule=True) for name in METERS]
    assert codes(settle(early, card=card, month="2026-02")) == ["part-of-month"]
    for options, fault in [
        ({"month": "2026-03"}, "begins in 2026-03"),
        ({"month": "2026-13"}, "Write it like"),
        ({"month": "2026-01", "periods": 1}, "Leave one out"),
    ]:
        with pytest.raises(dadp.InputError, match=fault):
            settle(**options)


def test_a_month_and_a_day_follow_the_change_of_the_clocks():
    calendar = Calendar(10**6, 0.25, 1767222000, "Europe/Berlin", "EUR")
    march = Month(2026, 3).periods(calendar)
    assert (march.start, len(march)) == (59 * 96 + 1, 31 * 96 - 4)
    assert len(Month(2026, 12).periods(calendar)) == 31 * 96
    assert sum(0.25 / Clock.of(calendar).hours_of_day(t) for t in march) == pytest.approx(31)
    with pytest.raises(dadp.InputError, match="no clock"):
        Month(2026, 3).periods(Calendar(4, 1, None, None, "EUR"))


def test_one_corrected_reading_gives_each_member_a_page(settle, tmp_path):
    tariff, corrected = {"vat": 0.2}, METERS | {"ash": [3, 1, 8, 2]}
    first = settle(out="0", tariff=tariff)
    change = settle(meters={"ash": corrected["ash"]}, out="1", tariff=tariff, since=tmp_path / "0")
    whole = settle(meters=corrected, tariff=tariff)
    assert {path.stem for path in tmp_path.glob("1/*.html")} == {*METERS, "summary"}
    for before, step, after in zip(first.invoices, change.invoices, whole.invoices, strict=True):
        for key in ("imbalance", "refund", "retail", "vat", "total"):
            assert round(before[key] + step[key], 2) == after[key]
        rows = read_csv(tmp_path / f"1/{step['name']}.csv")
        assert sum(float(row["imbalance"]) for row in rows) == pytest.approx(step["imbalance"])
    assert {k: round(first.summary[k] + v, 2) for k, v in change.summary.items()} == whole.summary
    for other in ({}, tariff | {"standing_charge": 1}, tariff | {"members": {"ash": {"vat": 0}}}):
        with pytest.raises(dadp.InputError, match="another tariff"):
            settle(tariff=other, since=tmp_path / "1")


def test_a_retailer_that_is_an_agent_needs_its_prices_and_its_node(settle, tmp_path):
    table = lane(esp=[{"name": "grid", "node": "station", "power": {"n": 0.3}}])
    run = dadp.run(table, tmp_path / "run").folder
    with pytest.raises(dadp.InputError, match="`price` is missing, and the market has no retailer"):
        settle(run)
    tariff = {"price": 0.3, "feed_in": 0.1, "unmetered": ["grid"]}
    with pytest.raises(dadp.InputError, match="`node` is missing, and prices differ"):
        settle(run, tariff=tariff)
    assert settle(run, tariff=tariff, month="2026-01").complete
    invoices = settle(run, tariff=tariff | {"node": "station"})
    rows = by_name(invoices)
    assert (rows["grid"]["total"], rows["grid"]["refund"], rows["grid"]["ceiling"]) == (
        -8.4,
        0,
        None,
    )
    assert (rows["cedar"]["imbalance"], invoices.summed.kept) == (0.4, 250)


@pytest.mark.parametrize("true", [{"feed_in": 0.15}, {"price": 0.2}])
def test_a_tariff_that_differs_from_the_markets_is_no_limit(settle, tmp_path, true):
    table = lane(retailer=RETAILER, line=[{"from": "station", "to": "end"}])
    invoices = settle(dadp.run(table, tmp_path / "run").folder, tariff=true)
    assert by_name(invoices, "ceiling") == by_name(invoices, "retail")
    assert min(by_name(invoices, "saving").values()) >= 0


def test_the_cap_is_not_billed_for_a_period_that_the_retailers_agent_missed(settle, tmp_path):
    table = lane(line=[{"from": "station", "to": "end"}], horizon=1, algorithm="blind")
    table["la"][2]["generation"] = {"n": 0, "max": [0, 0, 3, 0]}
    grid = {"name": "grid", "node": "station", "power": {"n": 0.3}, "periods": [1, 2, 4]}
    run = dadp.run(table | {"esp": [grid]}, tmp_path / "run")
    assert run.auctions[2].markets[0].price == 10
    tariff = {"price": 0.3, "feed_in": 0.1, "unmetered": ["grid"]}
    invoices = settle(run.folder, tariff=tariff)
    rows = [row for row in invoices.invoices if row["name"] != "grid"]
    assert [row["ceiling"] for row in rows] == [row["retail"] for row in rows]
    assert min(row["saving"] for row in rows) >= 0
    assert "beyond-tariff" not in codes(invoices)
    assert "beyond-tariff" in codes(settle(run.folder, tariff=tariff | {"price": 0.25}))


def test_a_feed_in_in_cents_draws_a_warning(settle):
    assert "feed-in-cut" in codes(settle(tariff={"feed_in": 8}))
    notes = dadp.build(**lane(retailer=RETAILER | {"feed_in": 8})).notes
    assert [note.is_warning for note in notes if note.code == "feed-in-cut"] == [True]


@pytest.mark.parametrize("rules", [{}, {"settlement": "paper"}, {"horizon": 2}])
def test_a_market_without_lines_and_with_heat_keeps_heat_out_of_the_sharing(
    settle, tmp_path, rules
):
    homes = [{"name": name, "power": fixed(2), "heat": fixed(1)} for name in ("ash", "birch")]
    curves = {"power": {"m": 1, "n": 20}, "heat": {"m": 1, "n": 9}}
    plants = [{"name": name, **curves} for name in ("cedar", "dock")]
    run = dadp.run({"periods": 2, "la": homes, "esp": plants} | rules, tmp_path / "run").folder
    meters = {"ash": [3, 1], "birch": [1, 2], "cedar": [-2, -2], "dock": [-1, -3]}
    tariff = {"price": 40, "feed_in": 5}
    invoices = settle(run, meters, tariff=tariff)
    summary = invoices.summary
    assert (summary["retailer"], summary["uncovered"], summary["rounding"]) == (30, 0, 0)
    assert summary["total"] == round(30.7 + summary["heat"], 2)
    assert by_name(invoices, "retail") == {"ash": 160, "birch": 120, "cedar": -20, "dock": -20}
    assert min(by_name(invoices, "saving").values()) >= 0
    some = bills(run, "ash", "cedar", "dock")
    with pytest.raises(dadp.InputError, match="heat is not metered"):
        settle(some, meters, card=run / "etc", tariff=tariff)


def test_the_markets_tariff_warns_where_it_repeated_and_losses_are_the_operators(settle, tmp_path):
    line = {"from": "station", "to": "end", "efficiency": 0.8}
    table = lane(retailer=RETAILER | {"price": [0.3, 0.3, 0.3]}, line=[line])
    run = dadp.run(table, tmp_path / "run").folder
    card = shutil.copy(run / "etc/public.card", tmp_path / "etc.card")
    for invoices in (settle(run), settle(bills(run, *METERS), card=card)):
        assert codes(invoices) == ["tariff-repeated", "line-losses"]
        assert "period 4" in invoices.warnings[0] and "2.25 kWh" in invoices.warnings[1]
    own = settle(run, tariff={"price": 0.2, "feed_in": [0.1, 0.1, 0.25, 0.1]})
    assert codes(own) == ["line-losses"] and "feed-in-cut" in [note.code for note in own.notes]
    assert by_name(own, "retail")["cedar"] == -1.2


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"rule": "comunity"}, "Did you mean `community`"),
        ({"short_price": 1}, "no use under the community rule"),
        ({"rule": "imbalance", "price": 1}, "key of the community rule"),
        ({"node": "end"}, "has its own"),
        ({"vat": 19}, "write 0.19"),
        ({"members": ["ash"]}, "must be a table"),
        ({"members": {"ash": 1}}, "must be a table"),
        ({"members": {"ash": {"to": 1}}}, "is not a key"),
        ({"members": {"ash": {"from": "soon"}}}, "Write it like"),
        ({"members": {"ash": {"from": 4, "until": 1}}}, "lies before"),
        ({"members": {"ash": {"address": 3}}}, "must be text"),
    ],
)
def test_a_wrong_tariff_is_refused(settle, keys, fault):
    with pytest.raises(dadp.InputError, match=fault):
        settle(tariff=keys)


def test_the_pages_compare_with_the_retailer_and_fit_a_phone(settle, tmp_path):
    meters = METERS | {"birch": [1, 4.5, 9, 2], "dock": [2, 2, 1, 123456]}
    invoices = settle(meters=meters, tariff={"vat": 0.19, "standing_charge": 1}, out="out")
    top = (tmp_path / "out/birch.html").read_text().split("<main>")[0]
    assert "The retailer would have charged</dt><dd>4.95" in top
    assert f"You save</dt><dd>{by_name(invoices, 'saving')['birch']:.2f}" in top
    assert json.loads((tmp_path / "out/summary.json").read_text()) == invoices.to_json()
    with chromium(tmp_path / "profile") as tab:
        for name in ("dock", "summary"):
            tab.resize(390)
            tab.open((tmp_path / f"out/{name}.html").as_uri())
            assert tab.value(CUT_OFF) == []
    settle(meters=METERS | {"birch": [1, 4.5, 8, 2], "cedar": [1, 1, -14, 1]}, out="ranked")
    ranked = (tmp_path / "ranked/birch.html").read_text().split("The largest deviations")[1]
    times = ["22:00", "01:00", "00:00", "23:00"]  # 0.90, 0.60, 0.40 for the most kWh, and 0.15
    assert sorted(times, key=ranked.index) == times


def test_the_example_and_the_benchmark_use_the_rule(run, tmp_path):
    invoices = settle_example(shutil.copytree(run, tmp_path / "run"))
    assert (invoices.to_json()["rule"], invoices.warnings) == ("community", [])
    month = Bench(tmp_path, 3, 1, "open", community=True)
    month.write_awards()
    month.write_meters()
    invoices = dadp.settle(tmp_path, tmp_path / "meters.csv", tmp_path / "tariff.toml")
    assert (len(invoices.invoices), invoices.warnings) == (3, [])


def test_the_manual_has_the_keys_as_they_are_declared_and_its_tariff_works(settle):
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("community", "invoices"))
    for keys in (COMMUNITY_KEYS, CHARGE_KEYS, MEMBER_KEYS):
        rows = []
        for name, key in keys.items():
            default = key.otherwise or ("none" if key.default is None else f"{key.default:g}")
            rows.append(f"| `{name}` | {default} | {key.meaning} |")
        assert "\n".join(rows) in manual
    (example,) = re.findall(r'```toml\n(rule = "community".*?)```', manual, re.DOTALL)
    assert by_name(settle(tariff=tomllib.loads(example)), "standing_charge")["birch"] == 0.05
