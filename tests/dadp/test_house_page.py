"""What a household and its programs get from `dadp serve`, and the present on the ETC's page."""

import json
from datetime import datetime, timedelta
from types import SimpleNamespace

import msgspec
import pytest
from helpers import distinctive
from watching import contents, words

import dadp
from agents.account import read_rows
from agents.account.statement import ALONE
from agents.house.plan_file import PLAN_FILE, HousePlan, PlanRow, PlanStore
from dadp.report.units import Units
from dadp.serve import watch
from dadp.serve.hosts import Hosts, listening_address
from dadp.serve.house.outlook import Outlook, rounded
from dadp.serve.house.sentences import how_firm, sentences
from dadp.serve.parts import remarks
from dadp.serve.web import make_app
from dadp_io.host.files import occupied
from protocol.status import Calendar

NOON, HALF = datetime.fromisoformat("2025-04-15T12:00+02:00"), timedelta(minutes=30)
STORES = {"battery": PlanStore("battery", 10), "car": PlanStore("car", 40)}


def plan_of(battery, prices=None, away=(), sources=("award", "advice"), scale=1):
    """Half hours from noon. The battery starts at 2 kWh, and draws these kW."""
    rows, level = [], 2.0
    for k, power in enumerate(battery):
        level += power / 2
        price = prices[k] if prices else 0.2
        powers = {"net": power - 2.5, "battery": power, "car": 1e-9, "plant": -3, "demand": 0.5}
        rows.append(
            PlanRow(
                *(25 + k, NOON + k * HALF, NOON + (k + 1) * HALF, sources[min(k, 1)]),
                price=None if price is None else price / scale,
                power={name: scale * x for name, x in powers.items()},
                level={"battery": scale * level, "car": scale * 20, "indoor_temp": 20 + k / 10},
                mode={},
                away=("car",) if k in away else (),
                kwh_price=None if price is None else price + 0.05,
            )
        )
    stores = {name: PlanStore(x.kind, scale * x.capacity) for name, x in STORES.items()}
    unit = "kWh" if scale == 1 else "MWh"
    return HousePlan(unit=unit, currency="EUR", stores=stores, periods=tuple(rows))


def outlook_of(plan):
    return Outlook(plan, Units("EUR", plan.unit, 0.5), NOON.timestamp() + 60)


def said(plan):
    return [line.replace("\xa0", " ") for line in sentences(outlook_of(plan))]


@pytest.fixture
def ask(monkeypatch):
    def get(folder, path, minutes=1):
        now = NOON.timestamp() + 60 * minutes
        monkeypatch.setattr(watch, "time", SimpleNamespace(time=lambda: now, monotonic=lambda: 0))
        before, hosts = contents(folder), Hosts(listening_address(None, None))
        answer = make_app(watch.Watch(folder), hosts).test_client().get(path)
        assert contents(folder) == before
        return answer

    return get


@pytest.fixture
def home(run):
    folder = run / "agents/LA1"
    clock = {"periods": 99, "period_hours": 0.5, "start": (NOON - 24 * HALF).timestamp()}
    calendar = clock | {"timezone": "Europe/Berlin", "currency": "EUR", "unit": "kWh"}
    status = {"format": 1, "connected": True, "calendar": calendar}
    (folder / "status.json").write_text(json.dumps(status))
    with occupied(folder):
        yield folder


def write(folder, plan):
    (folder / PLAN_FILE).write_bytes(msgspec.json.encode(plan))


@pytest.mark.parametrize("scale", [1, 0.001])
def test_sentences_are_few_and_merged_in_either_unit(scale):
    battery = [1e-8, 0, 4, 4, -0.2, 3.4, 4, 0, 0, 0, 0.3, 0, 0, 0, -9.5, -10]
    prices = [0.2] * 2 + [0.05] * 5 + [0.2] * 7 + [0.4, 0.4 + 1e-9]
    assert said(plan_of(battery, prices, away=range(3, 9), scale=scale)) == [
        "From 13:00 to 15:30 the battery charges to 9.6 kWh.",
        "From 13:30 to 16:30 the car is away.",
        "From 19:00 to 20:00 the battery supplies power, until it is empty.",
        "Indoors it stays between 20.0 and 21.5 °C.",
        "From 13:00 to 15:30 power is cheapest, at 0.10 EUR a kWh.",
        "From 19:00 to 20:00 power is dearest, at 0.45 EUR a kWh.",
    ]


def test_sentences_name_tomorrow_and_invent_no_end_of_a_trip():
    plan = plan_of([2] + [0] * 22 + [2, 2, 0, 0, 0, -2, 0], away=(28, 29))
    assert said(plan)[:4] == [
        "Until 12:30 the battery charges to 3 kWh.",
        "From 23:30 to 00:30 tomorrow the battery charges to 5 kWh.",
        "Tomorrow from 02:00 to 02:30 the battery supplies power, down to 4 kWh.",
        "At 02:00 tomorrow the car leaves.",
    ]
    assert said(plan)[-1] == "A kWh costs 0.25 EUR throughout."
    assert how_firm(outlook_of(plan)).startswith("Until 12:30 this is agreed in the market. From")


def test_only_the_coming_day_is_told():
    plan = plan_of([0] * 48 + [8], away=range(49))
    outlook = Outlook(plan, Units("EUR", "kWh", 0.5, NOON), NOON.timestamp())
    assert sentences(outlook)[0] == "The car is away all this time."
    assert not any("battery" in line for line in sentences(outlook))


def test_figures_have_the_digits_that_one_would_say():
    figures = [0.3499, 0.999, 9.5999999, 14.0, 99.99, 1234.5, -0.0]
    assert list(map(rounded, figures)) == ["0.35", "1", "9.6", "14", "100", "1,234", "0"]


def test_the_page_opens_with_the_row_in_force(home, ask):
    write(home, plan_of([4, -2, 0], [0.2, 0.3, 0.1], away=[1]))
    page = ask(home, "/").text
    assert (
        "Now, until 12:30 0.25 EUR a kWh from the grid: 0.20 EUR plus the connection's fee "
        "Agreed in the market. Battery Charges at 4 kW 4 of 10 kWh by 12:30 Car Rests"
    ) in words(page)
    assert "Own generation Makes 3 kW" in words(page)
    assert "Grid Buys 1.5 kW" in words(page)
    assert 'class="firm award" style="left:0.0%;right:66.67%"' in page
    assert 'class="firm advice" style="left:33.33%;right:0.0%"' in page
    assert 'class="shade" d="M33.33 0H66.67V100H33.33Z"' in page
    assert 'class="now" d="M1.11 0V100"' in page
    later = words(ask(home, "/", 30).text)
    assert "Now, until 13:00 0.35 EUR" in later
    assert all(x in later for x in ("Nothing is agreed", "Car Away", "Grid Sells 4.5 kW"))


def changed(plan, **rows):
    """The plan with other fields in some rows, such as `at2={"away": ()}`."""
    new = (msgspec.structs.replace(r, **rows.get(f"at{k}", {})) for k, r in enumerate(plan.periods))
    return msgspec.structs.replace(plan, periods=tuple(new))


def test_a_small_move_is_told_if_it_is_under_way_or_strong():
    plan = plan_of([0.5, 0, 0, 0, 0, 4])
    plan = msgspec.structs.replace(plan, stores={"battery": PlanStore("battery", 100)})
    assert said(plan)[:2] == [
        "Until 12:30 the battery charges to 2.2 kWh.",
        "From 14:30 to 15:00 the battery charges to 4.2 kWh.",
    ]


def test_a_car_that_is_away_shows_its_level_at_its_return(home, ask):
    for away, when in ((2, "on return"), (3, "by 13:30")):
        low = {"level": {"car": 7.0}}
        write(home, changed(plan_of([0, 0, 0], away=range(away)), at1=low, at2=low))
        assert f"Car Away 7 kWh expected {when}" in words(ask(home, "/").text)


@pytest.mark.parametrize("scale", [1, 0.001])
def test_the_page_warns_of_what_the_plan_shows_to_go_wrong(home, ask, scale):
    plan = plan_of([0, 0, 0, 0], away=[3], scale=scale)
    off, short = {"awarded": -4.5 * scale}, {"short": {"car": 5 * scale, "indoor_temp": 1}}
    write(home, changed(plan, at0=off, at2=short))
    assert (
        "As now planned, the car will be short for its trip at 13:30: "
        "it will hold 20 of the 25 kWh that it needs. "
        "From 13:00 to 13:30 it is too cold indoors, down to 20.2 °C. "
        "Until 12:30 the house cannot keep to its award, by what was measured. It takes 1 kWh more"
    ) in words(ask(home, "/").text)
    write(home, plan_of([]))
    assert ask(home, "/plan.json").status_code == 404


def test_remarks_that_differ_in_figures_are_merged_and_those_on_other_names_are_not():
    found = [(t, f"at n1: buyers get {x} kWh too little") for t, x in enumerate((0.2, 3, 1e-5), 1)]
    assert remarks([*found, (1, "at n2: buyers get 3 kWh too little")]) == [
        "at n1: buyers get 1e-05 kWh too little (in 3 periods, last in period 3)",
        "at n2: buyers get 3 kWh too little (period 1)",
    ]


def test_the_etcs_present_warnings_come_before_remarks_and_past_ones_below(tmp_path, ask):
    load = {"name": "a", "power": {"min": [7, 8, 1], "max": [7, 8, 1]}}
    market = dadp.build(periods=3, la=[load], esp=[{"name": "b", "power": {"n": 1, "max": 5}}])
    dadp.run(market, out=tmp_path, in_process=True)
    warnings = [{"text": "a bad file", "time": 1, "code": "tariff"}, {"text": "a skip", "time": 2}]
    status = {"format": 1, "settled": 3, "phase": "done", "connected": [], "warnings": warnings}
    (tmp_path / "etc/status.json").write_text(json.dumps(status))
    with occupied(tmp_path / "etc"):
        page = ask(tmp_path / "etc", "/").text
    assert 'id="state" class="notice warn"' in page
    places = [page.index(x) for x in ("a bad file", "a skip", "Earlier periods", "a shortage")]
    assert places == sorted(places)


def test_the_etcs_page_shows_pipes_and_no_heat_that_nobody_sells(tmp_path, ask):
    pipe = {"from": "works", "to": "town", "carrier": "heat", "limit": 10}
    flats = {"name": "flats", "node": "town", "heat": {"alpha": 100, "beta": 2}}
    boiler = {"name": "boiler", "node": "works", "heat": {"n": 20, "max": 100}}
    dadp.run(dadp.build(line=[pipe], la=[flats], esp=[boiler]), out=tmp_path / "a", in_process=True)
    page, metrics = (ask(tmp_path / "a/etc", path).text for path in ("/", "/metrics"))
    assert all(x in words(page) for x in ("Heat network", "town 60", "works-town works town 10"))
    assert all(x in metrics for x in ('heat_node_price{node="town"}', "pipe_flow_mwh{pipe="))
    home = {"name": "home", "heat": flats["heat"], "power": flats["heat"]}
    plant = {"name": "plant", "power": boiler["heat"]}
    dadp.run(dadp.build(algorithm="blind", la=[home], esp=[plant]), tmp_path / "b", in_process=True)
    page = words(ask(tmp_path / "b/etc", "/").text)
    assert "Power price" in page and "Heat price" not in page and "one side" not in page


def test_planning_alone_and_having_no_row_are_said(home, ask):
    write(home, plan_of([4, 0], [None, None], sources=("alone", "alone")))
    assert "No price for power in this period Planned alone" in words(ask(home, "/").text)
    early, late = (words(ask(home, "/", minutes).text) for minutes in (-5, 60))
    assert "No plan is in force now" in early
    assert "The next one begins at 12:00." in early
    assert "No plan is in force now" in late
    assert not any(x in late for x in ("Charges", "The next hours", "next one"))


def test_a_remark_is_a_warning_only_until_its_period_is_over(home, ask):
    row = read_rows(home)[-1] | {"period": 25, "status": "alone", "note": f"{ALONE}; it is cold"}
    with (home / "state.jsonl").open("a") as file:
        file.write(json.dumps({"format": 2, "period": 3, "through": 25, "rows": [row]}) + "\n")
    write(home, plan_of([0, 0, 0], sources=("alone", "award")))
    during, after = (words(ask(home, "/", minutes).text) for minutes in (1, 31))
    assert "it is cold (period 25) The next hours" in during
    assert "Awards it is cold (period 25)" in after
    assert ALONE not in during + after


def test_the_last_days_missed_auctions_are_named(home, ask):
    missed = [{"first": 1, "last": 2}, {"first": 23, "last": 23, "cause": "it <stalled>"}]
    status = json.loads((home / "status.json").read_text()) | {"missed": missed}
    (home / "status.json").write_text(json.dumps(status))
    lost = "Missed auctions: 15 Apr 11:00 to 11:30, period 23: it <stalled>"
    assert f"{lost} 15 Apr 00:00 to 01:00, periods 1, 2 Awards" in words(ask(home, "/").text)
    assert f"{lost} Awards" in words(ask(home, "/", 15 * 60).text)


def test_an_agent_that_moves_no_power_opens_with_its_awards(home, ask):
    row = PlanRow(25, NOON, NOON + HALF, "award", None, {"net": 0.0}, {}, {})
    write(home, HousePlan(unit="kWh", periods=(row,)))
    page = words(ask(home, "/").text)
    assert page.index("Last award") < page.index("Awards")


def test_a_plan_without_a_clock_goes_by_periods(home, ask):
    plan = plan_of([4, 4, 0])
    rows = tuple(msgspec.structs.replace(row, start=None, end=None) for row in plan.periods)
    write(home, msgspec.structs.replace(plan, periods=rows))
    (home / "status.json").unlink()
    page = words(ask(home, "/").text)
    assert "In periods 25 to 26 the battery charges to 6 kWh." in page
    assert "No plan is in force" not in page
    assert ask(home, "/prices.json").json == []


def test_programs_get_the_plan_and_a_tariff_per_kwh(home, ask, run):
    assert (ask(home, "/plan.json").status_code, ask(home, "/prices.json").json) == (404, [])
    write(home, plan_of([0, 0, 0], [0.2, None, -0.05], scale=0.001))
    assert ask(home, "/plan.json").json == json.loads((home / PLAN_FILE).read_text())
    assert ask(home, "/prices.json").json == [
        {"start": "2025-04-15T12:00:00+02:00", "end": "2025-04-15T12:30:00+02:00", "value": 0.25},
        {"start": "2025-04-15T13:00:00+02:00", "end": "2025-04-15T13:30:00+02:00", "value": 0},
    ]
    (home / PLAN_FILE).write_text('{"format": 1}')
    assert "damaged" in ask(home, "/plan.json").json["error"]
    assert "damaged" in words(ask(home, "/").text)
    for path in ("/plan.json", "/prices.json"):
        assert "Only an agent" in ask(run / "etc", path).json["error"]


def test_the_etcs_page_opens_with_the_present_and_who_is_not_connected(tmp_path, ask):
    table = distinctive(periods=3, start=NOON.isoformat(), period_hours=0.5)
    table["esp"][0]["power"]["n"] = [5, 15, 25]
    prices = [f"{a.markets[0].price:,.2f}" for a in dadp.run(table, tmp_path).auctions]
    assert len(set(prices)) == 3
    etc, agent = tmp_path / "etc", tmp_path / "agents/LA1"
    calendar = msgspec.to_builtins(Calendar.of(dadp.build(**table).rules))
    (agent / "status.json").write_text(json.dumps({"format": 1, "calendar": calendar}))
    for folder in (etc, agent):
        page = words(ask(folder, "/", 31).text)
        assert "Now: 15 Apr 12:30 to 13:00, period 2" in page
        assert f"Power price {prices[1]} " in page
    page = words(ask(etc, "/", 90).text)
    assert f"The latest: 15 Apr 13:00 to 13:30, period 3 Power price {prices[2]} " in page
    assert f'dadp_price{{carrier="power"}} {prices[2][:-1]}' in ask(etc, "/metrics", 31).text

    status = {"format": 1, "settled": 3, "calendar": calendar | {"periods": 9}}
    names = [path.name for path in (tmp_path / "agents").iterdir()]
    status |= {"phase": "waiting", "connected": sorted(set(names) - {"LA1", "ESP2"})}
    (etc / "status.json").write_text(json.dumps(status))
    assert "Not connected" not in words(ask(etc, "/").text)
    with occupied(etc):
        page = words(ask(etc, "/", 91).text)
    assert "Not connected: ESP2 and LA1. The present period, 4, is not settled. The latest" in page
