"""Meter files and tariffs as operators and households get them."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from zoneinfo import ZoneInfo

import msgspec
import openpyxl
import pytest
from helpers import fixed

import dadp
from dadp.invoices import settling, sources
from dadp.invoices.made_up import settle_example

BERLIN = ZoneInfo("Europe/Berlin")
TARIFF = {"short_price": 0.4, "long_price": 0.05, "fee": 0.08, "unmetered": ["grid"]}
COUNT = 8
"""Half hours from 01:00 on a night in which the clocks go back at 03:00."""
START = datetime(2027, 10, 31, 1, tzinfo=BERLIN)
NET = {
    "Müller": [1.25, 0.5, 0.75, 2.125, 0.25, 1.5, 0.625, 1.0],
    "day": [-0.5, -1.75, 0.25, -1.125, -2.0, 0.0, -0.375, -1.5],
}


def market(folder, **rules):
    table = {
        "unit": "kWh",
        "period_hours": 0.5,
        "periods": COUNT,
        "horizon": COUNT,
        "la": [{"name": "Müller", "power": fixed(1)}],
        "esp": [
            {"name": "day", "power": {"n": 0, "max": 0.75}},
            {"name": "grid", "power": {"n": 0.3}},
        ],
    }
    run = dadp.run(table | rules, folder)
    return sources.from_run(run.folder / "etc", None, None, sources.quietly)


@pytest.fixture(scope="module")
def clocked(tmp_path_factory):
    return market(tmp_path_factory.mktemp("run"), start="2027-10-31 01:00", timezone=BERLIN.key)


@pytest.fixture(scope="module")
def clockless(tmp_path_factory):
    return market(tmp_path_factory.mktemp("run"))


@pytest.fixture
def settle(clocked, tmp_path):
    def settled(files, schedules=clocked, fill=False, tariff=None, **settings):
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        for name, text in (files if isinstance(files, dict) else {"m.csv": files}).items():
            (folder / name).write_text(text, encoding="utf-8")
        path = folder if isinstance(files, dict) else folder / "m.csv"
        prices = TARIFF | {"meters": settings} | (tariff or {})
        return settling.bill(schedules, [(path, "power")], prices, fill)

    return settled


def at(periods, form="%Y-%m-%d %H:%M", zone=BERLIN):
    return (START.astimezone(UTC) + timedelta(hours=periods / 2)).astimezone(zone).strftime(form)


def text(heading, rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in [heading.split("|"), *rows])


def wide(heading="time|Müller|day", when=at, scale=1, net=NET, mark=","):
    rows = enumerate(zip(*net.values(), strict=True))
    return text(heading, [[when(k), *(scale * v for v in row)] for k, row in rows], mark)


def apart(values):
    return [max(v, 0) for v in values], [max(-v, 0) for v in values]


def rising(values, first=4711.5):
    return list(accumulate(values, initial=first))


def long(heading="name|time|energy", row=lambda name, k, v: [name, at(k), v]):
    return text(heading, [row(name, k, NET[name][k]) for k in range(COUNT) for name in NET])


def two_ways(values):
    return {f"{name} {way}": values(own) for name in NET for way, own in ways(name)}


def ways(name):
    return zip(("import", "export"), apart(NET[name]), strict=True)


def registers(heading="time|{0} import|{0} export|{1} import|{1} export", when=at, first=4711.5):
    return wide(heading.format(*NET), when, net=two_ways(lambda own: rising(own, first)))


def own_file(name, heading="time|import (kWh)|export (kWh)", span=range(COUNT)):
    imports, exports = apart(NET[name])
    return text(heading, [[at(k, "%FT%R%z"), imports[k], exports[k]] for k in span])


def commas(table):
    return table.replace(",", ";").replace(".", ",")


def thirds(values):
    return [part for v in values for part in (v / 2, v / 4, v / 4)]


def night_and_day(name, k, v):
    """As Belgian portals have it: a row for the register that was counting."""
    way = "Afname" if v >= 0 else "Injectie"
    return [name, at(k), f"{way} {'Nacht' if k < 6 else 'Dag'}", abs(v), "kWh", "Gevalideerd"]


LAYOUTS = {
    "periods": wide("period|Müller|day", lambda k: k + 1),
    "local times": wide(),
    "offsets": wide(when=lambda k: at(k, "%FT%T%z")),
    "UTC": wide("time (UTC)|Müller|day", lambda k: at(k, zone=UTC)),
    "Unix time": wide("timestamp|Müller|day", lambda k: int(START.timestamp()) + 1800 * k),
    "ends": wide("interval end|Müller|day", lambda k: at(k + 1)),
    "period and time": wide("period,time|Müller|day", lambda k: f"{k + 1},{at(k)}"),
    "date and time": wide("Date,Time|müller|DAY", lambda k: at(k, "%d/%m/%Y,%H:%M")),
    "German": commas(wide("Zeit|Müller [kWh]|day [kWh]")),
    "Wh": wide("time|Müller (Wh)|day_Wh", scale=1000),
    "MWh": wide("time|Müller (MWh)|day (MWh)", scale=0.001),
    "mean kW": wide("time|Müller (kW)|day [kW]", scale=2),
    "a unit in the title": "Readings in Wh\n\n" + wide(scale=1000),
    "a row of units": wide("time|Müller|day\n|Wh|Wh", scale=1000),
    "a row of no units": wide("time|Müller|day\n|-|-"),
    "units run together": long("name|time|NetEnergykWh"),
    "units set apart": wide("time|Müller (K W)|day k_w", scale=2),
    "two rows of headings": wide(
        "|Müller||day|\ntime|import|export|import|export", net=two_ways(list)
    ),
    "finer": wide(when=lambda k: at(k / 3), net={n: thirds(own) for n, own in NET.items()}),
    "finer in W": wide(
        "time|Müller W|day W", lambda k: at(k / 3), 6000, {n: thirds(v) for n, v in NET.items()}
    ),
    "more than is needed": wide(
        when=lambda k: at(k - 2), net={n: ["9", "", *own, "-3", "n/a"] for n, own in NET.items()}
    ),
    "a row of totals": wide() + "Total,8,-7\n",
    "import and export": wide("time|" + "|".join(two_ways(list)), net=two_ways(list)),
    "registers": registers(),
    "registers from 0": registers(first=0),
    "registers by period": registers("period|{0} import|{0} export|{1} import|{1} export", int),
    "OBIS": registers("time|{0} 1.8.0|{0} 2.8.0|{1} 1-0:1.8.0|{1} 1-0:2.8.0"),
    "registers read late": registers(when=lambda k: at(k + k % 3 / 900, "%FT%T%z")),
    "long": long(),
    "long by period": long("period|party|kWh", lambda n, k, v: [k + 1, n, v]),
    "long from and to": long(
        "meter|from|to|value|unit", lambda n, k, v: [n, at(k), at(k + 1), 1000 * v, "Wh"]
    ),
    "long with both ways": long(
        "name|time|import_kwh|export_kwh|kvarh",
        lambda n, k, v: [n, at(k), max(v, 0), max(-v, 0), 7],
    ),
    "long with directions": text(
        "name|direction|time|energy",
        [[n, way, at(k), v] for n in NET for way, own in ways(n) for k, v in enumerate(own)],
    ),
    "long registers": text(
        "name|time|obis|reading",
        [
            [name, at(k), code, v]
            for name in NET
            for code, own in zip(("1.8.0", "2.8.0"), apart(NET[name]), strict=True)
            for k, v in enumerate(rising(own))
        ],
    ),
    "a folder": {f"{name}.csv": own_file(name) for name in NET},
    "a folder of registers": {
        f"{name}.csv": wide("time|import|export", net=dict(enumerate(map(rising, apart(own)))))
        for name, own in NET.items()
    },
    "a folder of parts": {
        f"{first}.csv": text(
            "time|Müller|day",
            [
                [at(k, "%FT%R%z"), *(own[k] for own in NET.values())]
                for k in range(first, first + 4)
            ],
        )
        for first in (0, 4)
    },
}
SLOTS = [f"{k // 2:02}:{k % 2 * 30:02}" for k in (*range(6), *range(4, 48))]
LAYOUTS["a row for each day"] = text(
    "|".join(["customer", "date", "direction", *SLOTS]),
    [[n, "2027-10-31", way, 9, 9, *own, *[9] * 40] for n in NET for way, own in ways(n)],
)
LAYOUTS["newest first"] = "\n".join(["time,Müller,day", *wide().splitlines()[:0:-1]])
LAYOUTS["night and day"] = text(
    "name|time|register|volume|unit|status",
    [
        night_and_day(name, k, sign * max(sign * v, 0) or sign * 1e-300)
        for name, own in NET.items()
        for k, v in enumerate(own)
        for sign in (1, -1)
    ],
).replace("1e-300", "0")


def imports(invoices):
    return {name: own.imports.tolist() for (name, _), own in invoices.meters.items()}


def same(net):
    return {name: pytest.approx(own, abs=1e-9) for name, own in net.items()}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_readings_across_a_change_of_the_clocks(settle, layout):
    invoices = settle(LAYOUTS[layout])
    assert imports(invoices) == same(NET)
    assert invoices.warnings == []


@pytest.mark.parametrize("layout", ["periods", "local times", "ends", "registers", "a folder"])
def test_without_a_clock_the_first_row_is_period_1(settle, clockless, layout):
    assert imports(settle(LAYOUTS[layout], clockless)) == same(NET)


def test_a_workbook(clocked, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", *NET])
    for k, row in enumerate(zip(*NET.values(), strict=True)):
        book.active.append([datetime.fromisoformat(at(k)), *row])
    book.save(tmp_path / "m.xlsx")
    assert imports(settling.bill(clocked, [(tmp_path / "m.xlsx", "power")], TARIFF)) == same(NET)


def test_coarser_rows_are_split_evenly(settle):
    hours = {name: [a + b for a, b in zip(v[::2], v[1::2], strict=True)] for name, v in NET.items()}
    halves = {name: [v / 2 for v in own for _ in range(2)] for name, own in hours.items()}
    for heading in ("time|Müller|day", "time|Müller (kW)|day (kW)"):
        assert imports(settle(wide(heading, lambda k: at(2 * k), net=hours))) == same(halves)
    counted = {"Müller": rising(hours["Müller"]), "day": rising([-v for v in hours["day"]])}
    hourly = wide("time|Müller|day export", lambda k: at(2 * k), net=counted)
    assert imports(settle(hourly)) == same(halves)


def test_the_clocks_go_forward(settle, tmp_path):
    spring = market(tmp_path / "run", start="2027-03-28 01:00", timezone=BERLIN.key)
    times = ["01:00", "01:30", "03:00", "03:30", "04:00", "04:30", "05:00", "05:30"]
    assert imports(settle(wide(when=lambda k: f"28.03.2027 {times[k]}"), spring)) == same(NET)


def test_energies_that_happen_to_rise_are_no_registers(settle):
    net = {"Müller": [0.6 + k / 10 for k in range(9)], "day": [-1 + k / 20 for k in range(9)]}
    net = {name: own[:COUNT] for name, own in net.items()}
    assert imports(settle(wide(net=net))) == same(net)


@pytest.mark.parametrize(
    "watt_hours", [[1000] * 7 + [1400], [1000, 1020] + [1000] * 6, [900, *range(700, 1400, 100)]]
)
def test_energies_in_the_wrong_unit_are_no_registers_either(settle, watt_hours):
    rows = [[k + 1, each] for k, each in enumerate(watt_hours)]
    invoices = settle(text("period|Müller", rows), tariff={"unmetered": ["grid", "day"]})
    assert imports(invoices) == {"Müller": watt_hours}
    assert "a thousand times the awards" in invoices.warnings[0]


def test_registers_that_lack_their_first_reading_are_not_billed_as_energies(settle):
    rows = [[k + 1, 1000 + 1.1 * k] for k in range(COUNT)]
    with pytest.raises(dadp.InputError, match="A register must be read at both ends"):
        settle(text("period|Müller", rows), tariff={"unmetered": ["grid", "day"]})


def test_a_short_register_that_falls_is_not_billed_as_energies(settle):
    rows = [[k + 1, each] for k, each in enumerate([30, 31, 31, 31, 29, 29, 29, 30])]
    with pytest.raises(dadp.InputError, match="a register that falls in period 5"):
        settle(text("period|Müller", rows), tariff={"unmetered": ["grid", "day"]})


def test_the_row_before_a_settled_part_does_not_make_energies_registers(tmp_path):
    market(run := tmp_path / "run")
    (meters := tmp_path / "m.csv").write_text("period,Müller\n6,0.9\n7,1\n8,1.5\n", "utf-8")
    invoices = dadp.settle(
        run, meters, TARIFF | {"unmetered": ["grid", "day"]}, periods=range(7, 9)
    )
    assert imports(invoices) == {"Müller": [1, 1.5]}


def test_settings_say_what_a_file_does_not(settle):
    ids = {"DE01": "Müller", "DE02": "day", "DE03": "day"}
    net = {"a": NET["Müller"], "b": [v - 1 for v in NET["day"]], "c": [1] * COUNT}
    table = wide("time|DE01|DE02|DE03", lambda k: at(k + 1, zone=UTC), -1000, net)
    read = settle(table, names=ids, unit="Wh", positive="export", timezone="UTC", stamps="end")
    assert (imports(read), read.warnings) == (same(NET), [])


def test_stamps_that_are_a_row_late_are_ends(settle):
    invoices = settle(wide(when=lambda k: at(k + 1)))
    assert imports(invoices) == same(NET)
    assert "the end of its interval" in invoices.warnings[0]


def test_registers_numbered_from_1_are_read_at_each_periods_start(settle):
    invoices = settle(registers("period|" + "|".join(two_ways(list)), lambda k: k + 1))
    assert imports(invoices) == same(NET)
    assert "at the start of its period" in invoices.warnings[0]


def test_a_seller_with_only_an_import_draws_a_warning(settle):
    net = {name: apart(own)[0] for name, own in NET.items()}
    said = settle(wide("time|Müller import|day import", net=net)).warnings
    assert any(text.startswith("the readings of day count only one way") for text in said)


def test_local_times_need_a_zone_that_bills_of_release_0_1_do_not_have(settle, clocked):
    old = replace(clocked, calendar=msgspec.structs.replace(clocked.calendar, timezone=None))
    with pytest.raises(dadp.InputError, match="Set `timezone`"):
        settle(wide(), old)
    assert imports(settle(wide(), old, timezone=BERLIN.key)) == same(NET)


def test_a_row_for_a_day_of_25_hours_and_parties_with_numbers_for_names(settle, clocked):
    numbered = replace(clocked, parties=dict(zip("123", clocked.parties.values(), strict=True)))
    days = text("date|1|2", [[f"2027-{day}", 50, -25] for day in ("10-30", "10-31", "11-01")])
    invoices = settle(days, numbered, tariff={"unmetered": ["3"]})
    assert imports(invoices) == same({"1": [1] * COUNT, "2": [-0.5] * COUNT})
    periods = settle(wide("period|1|2", lambda k: k + 1), numbered, tariff={"unmetered": ["3"]})
    assert list(imports(periods).values()) == list(NET.values())


def test_a_name_without_letters_may_have_a_unit_after_it(settle, clocked):
    names = "#12", "(3)", "grid"
    renamed = replace(clocked, parties=dict(zip(names, clocked.parties.values(), strict=True)))
    invoices = settle(wide("time|#12 [Wh]|(3)_Wh", scale=1000), renamed)
    assert list(imports(invoices).values()) == list(NET.values())


def without(table, start):
    return "".join(line for line in table.splitlines(True) if not line.startswith(start))


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        (wide().replace("day", "dya"), "day has no reading of power for periods 1 to 8.*dya"),
        (without(wide(), at(1)), "Müller has no reading of power for period 2"),
        (wide().replace("2.125", ""), "Müller has no reading of power for period 4"),
        (wide().replace("2.125", "-9999"), "Müller has no reading of power for period 4"),
        (wide().replace("2.125", "2.1.5"), "row 5, 'Müller': '2.1.5' is not a number"),
        (wide().replace("2.125", "2,125"), "row 5: it has more cells"),
        (wide().replace("2.125", "1e999"), "Müller has a reading beyond 1e12 in period 4"),
        (wide().replace("2027", "2028"), "no reading of power for periods 1 to 8"),
        (wide() + wide().splitlines()[-1], "Müller has two readings for one time in period 8"),
        (wide("time|Müller (kvarh)|day"), r"Müller has no reading.*Not used: Müller \(kvarh\)"),
        (wide("time|Müller (kcal)|day"), "Müller has no reading"),
        (long("name|time|energy (kcal)"), "a unit that dadp knows"),
        (long("name|time|energy_kJ"), "a unit that dadp knows"),
        (long("name|time|Gcal"), "a unit that dadp knows"),
        (long("name|time|value|unit", lambda n, k, v: [n, at(k), v, "kcal"]), "no reading"),
        (registers().replace("4714.0,", "4713.0,"), "Müller has a register that falls in period 3"),
        (registers().replace("4719.5,", "0.5,"), "Müller has a register that falls in period 8"),
        (without(registers(), at(1)), "Müller has no reading of power for periods 1, 2"),
        (without(registers(), at(0)), "Müller has no reading of power for period 1"),
        (wide("Müller|day", lambda k: 1, net={"a": NET["day"]}), "no column tells when"),
        ("time,Müller,day\n", "readings below it"),
        (LAYOUTS["long with directions"].replace("import", "E1"), "'energy E1' that are not clear"),
        (long("name|time|import|export", lambda n, k, v: [n, at(k), "1 kWh", 0]), "not a number"),
        (long("name|time|import|export", lambda n, k, v: [n, at(k), "n/a", 0]), "has no reading"),
        ({"Müller.csv": own_file("Müller")}, "day has no reading"),
    ],
)
def test_bad_readings_are_refused_by_name_and_period(settle, files, fault):
    with pytest.raises(dadp.InputError, match=f"(?s){fault}"):
        settle(files)


def test_a_gap_takes_the_award_if_asked(settle):
    invoices = settle(without(registers(), at(1)), fill=True)
    assert imports(invoices)["Müller"] == pytest.approx([1, 1, *NET["Müller"][2:]])
    assert [row["missing"] for row in invoices.invoices] == [2, 2, 0]


@pytest.mark.parametrize(
    ("scale", "warning"),
    [(1000, "a thousand times"), (0.001, "a thousandth"), (-1, "opposite sign")],
)
def test_readings_that_do_not_fit_the_awards_draw_a_warning(settle, scale, warning):
    (said,) = settle(wide(scale=scale)).warnings
    assert said.startswith("the readings of Müller, day")
    assert warning in said


def test_a_tariff_takes_series_in_the_markets_unit_and_dates(settle, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text(wide("time|price (EUR/MWh)", net={"": [400 + 10 * k for k in range(COUNT)]}))
    series = {"file": str(path), "column": "price"}
    with pytest.raises(dadp.InputError, match=r"Set scale = 0\.001"):
        settle(wide(), tariff={"short_price": series})
    listed = settle(wide(), tariff={"short_price": [0.4 + k / 100 for k in range(COUNT)]})
    tariff = {"short_price": series | {"scale": 0.001}}
    assert settle(wide(), tariff=tariff).invoices == listed.invoices != settle(wide()).invoices
    path.write_text(wide("time|price", lambda k: at(k + 100), net={"": [400] * COUNT}))
    with pytest.raises(dadp.InputError, match="outside the market's dates"):
        settle(wide(), tariff=tariff)
    assert "per kWh" in settle(wide(), tariff={"short_price": 400}).warnings[0]


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"fee": [1, 2]}, "`fee` has 2 values"),
        ({"fee": [1] * 7 + ["x"]}, "`fee` in period 8 is 'x'"),
        ({"shortprice": 1}, "Did you mean `short_price`"),
        ({"unit": "MWh"}, "the market's is kWh"),
        ({"unmetered": "grid"}, "a list of names"),
        ({"meters": {"names": {"1": "Muller"}}}, "which is no party"),
        ({"format": 2}, "Upgrade dadp"),
    ],
)
def test_a_wrong_tariff_is_refused(settle, keys, fault):
    with pytest.raises(dadp.InputError, match=fault):
        settle(wide(), tariff=keys)


def test_a_demos_readings_are_seeded_and_marked_as_made_up(tmp_path):
    for name in "ab":
        market(tmp_path / name, start="2027-06-01 11:00", timezone=BERLIN.key)
        invoices = settle_example(tmp_path / name, ["grid"])
    run = tmp_path / "b"
    assert (run / "meters.csv").read_text() == (tmp_path / "a/meters.csv").read_text()
    assert (invoices.warnings, invoices.made_up) == ([], True)
    assert all(row["imbalance"] for row in invoices.invoices if row["name"] != "grid")
    assert all("made-up" in page.read_text() for page in run.glob("invoices/*.html"))
    assert dadp.settle(run, run / "meters.csv", run / "tariff.toml").to_json() == invoices.to_json()
    (run / "meters.csv").write_text(wide())
    with pytest.raises(dadp.InputError, match="not an example's"):
        settle_example(run, ["grid"])
