"""A feeder's pages: its unit, its clock, its voltages and its cars."""

import html
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from watching import chromium, samples

import dadp
from dadp.report.chart import Layer, Series, chart
from dadp.report.digest import Digest
from dadp.report.grid_digest import GridDigest
from dadp.report.grid_periods import binding_limits, prices_by_period
from dadp.report.units import Units
from dadp.serve import metrics
from dadp.serve.page import Page
from dadp.serve.watch import Watch
from protocol.results import AuctionResult, LineResult, MarketResult
from protocol.terms import Rules


@pytest.fixture(scope="module")
def lane(tmp_path_factory):
    """Only the far house has a roof, but its zone's sum is spread over both nodes. A kW at the near
    node lifts the square of each voltage by 0.01, and one at the far node lifts its own by 0.02."""
    trip = {"leaves": "06:00", "returns": "12:00", "energy": 4}
    use, sun = {"min": 6, "max": 6}, {"n": 0, "max": [0, 60, 0, 0]}
    tariff = {"generation": {"n": [0.25, 0.3, 0.3, 0.35]}, "power": {"alpha": 0.07, "max": 99}}
    out = tmp_path_factory.mktemp("lane")
    table = {
        "unit": "kWh",
        "currency": "EUR",
        "start": "2025-04-15T00:00",
        "timezone": "Europe/Berlin",
        "period_hours": 6,
        "periods": 4,
        "horizon": 2,
        "lookahead": 1,
        "awards": "sealed",
        "voltage": {"root": "grid", "kv": 0.4, "max": 1.045**0.5},
        "line": [
            {"name": "transformer", "from": "grid", "to": "near", "resistance": 0.8, "limit": 6},
            {"from": "near", "to": "far", "resistance": 0.8},
        ],
        "zone": [{"name": "lane", "nodes": ["near", "far"]}],
        "la": [
            {"name": "utility", "node": "grid", **tariff},
            {"name": "Okafor", "node": "far", "power": use, "generation": sun},
            {"name": "Varga", "node": "near", "power": use},
        ],
    }
    table["la"][2]["car"] = [{"capacity": 9, "power": 2, "trips": [trip]}] * 2
    dadp.run(table, out)
    return out


def words(page):
    assert not re.search(r"\b(nan|inf|None|MWh|MW)\b", page)
    return " ".join(html.unescape(re.sub(r"(?s)<style>.*</style>|<[^>]+>", " ", page)).split())


def test_a_run_shows_true_voltages_beside_the_zonal_model(lane):
    page = dadp.report(lane).read_text()
    shown = words(page)
    assert f"highest voltage, pu {1.07**0.5:.4f} {1.045**0.5:.4f} far 15 Apr 06:00" in shown
    assert "Its upper limit binds: 15 Apr 06:00 to 12:00, period 2." in shown
    assert "Peak loading 56% 3.3 kW in, 00:00" in shown
    for part in ("Loading of the transformer", "Zone prices", "Power prices and advice"):
        assert part in shown
    for part in ("own generation", "generation left unused", "Varga: car 2", "Self-sufficiency"):
        assert part in shown
    assert 'class="shade" d="M25.0 0H50.0V100H25.0Z"' in page


def test_the_report_has_each_zones_prices_and_the_node_of_a_limit(lane):
    shown = words(dadp.report(lane / "etc").read_text())
    assert "period 2. It does so at far (zone lane)." in shown
    assert "upper voltage far (zone lane) 15 Apr 06:00 to 12:00, period 2" in shown
    assert "Period Begins lane grid 1 15 Apr 00:00 0.2500 0.2500 2 15 Apr 06:00 0 0.0700" in shown
    assert "4 15 Apr 18:00 0.3500 0.3500" in shown
    assert [shown.count(term) for term in ("load aggregator", "service provider")] == [1, 1]


def test_many_zones_take_several_tables_and_a_line_binds_in_the_way_of_its_flow():
    def power(flow):
        zones = {f"z{k}": k + flow for k in range(10)}
        line = LineResult("link", "a", "b", flow, 5.0, 2.0)
        return MarketResult("power", "cleared", zones=zones, lines=[line])

    markets, grid = {1: power(5.0), 2: power(-5.0), 3: power(-5.0)}, GridDigest(Rules())
    first, second = prices_by_period(markets, grid)
    assert [*first.headings[1:], *second.headings[1:]] == [f"z{k}" for k in range(10)]
    assert second.rows[1] == ["2", "3.00", "4.00"]
    assert binding_limits(markets, grid, 9).rows == [
        ["line link", "from b to a", "periods 2, 3"],
        ["line link", "from a to b", "period 1"],
    ]


@pytest.mark.thorough
def test_a_folded_table_prints(lane, tmp_path):
    heights = """[...document.querySelectorAll("details:not([open])")].map(
        each => each.offsetHeight - each.querySelector("summary").offsetHeight)"""
    with chromium(tmp_path) as tab:
        tab.open(dadp.report(lane).as_uri())
        assert set(tab.value(heights)) == {0}
        tab.call("Emulation.setEmulatedMedia", media="print")
        assert min(tab.value(heights)) > 30


def test_the_etcs_sealed_report_has_no_agent(lane):
    shown = words(dadp.report(lane / "etc").read_text())
    assert "Voltage along the feeder" in shown
    assert "Each zone's net supply" in shown
    assert not re.search("Okafor|Varga|utility|zonal model|Self-sufficiency", shown)


def test_a_statement_has_the_markets_unit_and_clock(lane):
    shown = words(dadp.report(lane / "agents/Varga").read_text())
    assert "Car kWh Car 2 kWh" in shown
    assert "1 15 Apr 00:00 power cleared 0.250000 14.00 3.50 4.00 4.00" in shown


def test_live_pages_follow_the_unit_and_metrics_their_names(lane):
    view = Watch(lane / "etc").view()
    assert "Zones Zone EUR/kWh lane 0.350000" in words(Page().render(view))
    found = samples(metrics.render(view).decode())
    assert found["volume_mwh", "power"] == pytest.approx(0.012)
    assert found["line_flow_mwh", "transformer"] == pytest.approx(0.012)
    assert found["zone_price", "lane"] == pytest.approx(0.35)
    assert found["node_voltage_pu", "far"] == pytest.approx(0.97**0.5)
    view = Watch(lane / "agents/Varga").view()
    found = samples(metrics.render(view).decode())
    assert {"car", "car2"} == {key[1] for key in found if key[0] == "store_level_mwh"}
    assert view.account.rows[0].levels == pytest.approx({"car": 4, "car2": 4})


def ticks(start, hours, periods):
    units = Units(hours=hours, start=datetime(*start, tzinfo=ZoneInfo("Europe/Berlin")))
    drawn = units.over_time("", "", [Series("", [(p, p) for p in range(1, periods + 1)])])
    return {text: place for place, text in drawn["x_ticks"]}


@pytest.mark.parametrize(("day", "hours"), [((2025, 3, 30), 23), ((2025, 10, 26), 25)])
def test_times_stand_at_their_true_distances_when_the_clocks_change(day, hours):
    wanted = {f"{wall:02}:00": 100 * (wall + hours - 24) / hours for wall in (6, 12, 18, 24)}
    assert ticks(day, 0.25, 4 * hours) == pytest.approx({"00:00": 0} | wanted, abs=0.01)


def test_many_days_have_dates_and_a_year_its_months():
    assert list(ticks((2025, 10, 24, 12), 1, 96)) == ["25 Oct", "26 Oct", "27 Oct", "28 Oct"]
    assert list(ticks((2025, 1, 1), 24, 365)) == ["2025", "Apr", "Jul", "Oct", "2026"]
    units = Units(start=datetime(2025, 10, 26, tzinfo=ZoneInfo("Europe/Berlin")))
    assert [units.time(p, False) for p in (2, 3, 4)] == ["01:00", "02:00 CEST", "02:00 CET"]


def test_layers_stack_on_their_own_side():
    layers = [Layer("a", [(1, 2), (2, -1)], "red"), Layer("b", [(1, 3), (2, -4)], "blue")]
    drawn = chart("", "", "", [], layers=layers)
    assert [text for _, text in drawn["y_ticks"]][::6] == ["−6", "6"]
    assert drawn["areas"][2]["path"].startswith(
        "M0 8.33L50 8.33L50 50L100 50L100 50L50 50L50 33.33"
    )


def test_a_lost_auction_and_who_was_left_out_are_said_once():
    notes = ["it stalled", "mill was dropped: it was late"]
    markets = [MarketResult("power", "not_converged", notes=notes)]
    lost = AuctionResult(1, 9, 0.0, ["inn", "mill"], markets, left_out={"mill": "it was late"})
    assert Digest([lost], 9, Rules()).warnings() == [
        "Lost auction: it stalled",
        "inn was absent",
        "mill was left out: it was late",
    ]
