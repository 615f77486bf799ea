"""Meter files that leave something open: no bill rests on a silent guess."""

import json
import re
from datetime import datetime, timedelta
from itertools import accumulate

import pytest
from helpers import ROOT, cli, fixed, reference

import dadp
from dadp.invoices import meter_keys, settling, sources, tariff
from dadp.invoices.preview import preview
from dadp_io.series import request

TARIFF = 'short_price = 0.4\nlong_price = 0.05\nfee = 0.1\nunmetered = ["grid"]\n'
DAY = datetime(2027, 6, 7)
USED = [0.25 + (7 * hour % 5) / 8 for hour in range(24)]
SUN = [max(0, 2 - abs(hour - 12.5) / 2) for hour in range(24)]
NET = [used - sun for used, sun in zip(USED, SUN, strict=True)]
TAKEN, FED = [max(net, 0) for net in NET], [max(-net, 0) for net in NET]
SOLD = [-sun for sun in SUN]
BY_DAY = [used * (7 <= hour < 22) for hour, used in enumerate(USED)]
BY_NIGHT = [used - day for used, day in zip(USED, BY_DAY, strict=True)]


def market(folder, periods=24, award=0.5):
    table = {"unit": "kWh", "periods": periods, "horizon": periods}
    table |= {"start": f"{DAY:%F %R}", "timezone": "Europe/Oslo"}
    table |= {"la": [{"name": "home", "power": fixed(award)}]}
    run = dadp.run(table | {"esp": [{"name": "grid", "power": {"n": 0.3}}]}, folder)
    return sources.from_run(run.folder / "etc", None, None, sources.quietly)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return market(tmp_path_factory.mktemp("run"))


@pytest.fixture
def settle(day, tmp_path):
    def settled(text, lines="", name="home.csv", schedules=day):
        (tmp_path / name).write_text(text, encoding="utf-8")
        (tmp_path / "t.toml").write_text(TARIFF + lines, encoding="utf-8")
        return settling.bill(schedules, [(tmp_path / name, "power")], tmp_path / "t.toml")

    return settled


def at(hours, form="%F %R"):
    return f"{DAY + timedelta(hours=hours):{form}}"


def table(heading, *columns, when=at):
    rows = ([when(k), *row] for k, row in enumerate(zip(*columns, strict=True)))
    return "".join(f"{line}\n" for line in [heading, *(",".join(map(str, row)) for row in rows)])


def labelled(heading, **columns):
    return heading + "".join(table("", [label] * 24, own)[:-1] for label, own in columns.items())


def totals(values, first=0):
    return list(accumulate(values, initial=first))


def home(invoices):
    return pytest.approx(invoices.meters["home", "power"].imports.tolist())


def printed(*texts):
    return "\n".join(line for text in texts for line in text.splitlines() if line[:2] == "  ")


CLEAR = {
    "times of use": (
        table("time,Verbruik (piek),Verbruik (dal)", BY_DAY, BY_NIGHT),
        USED,
    ),
    "phases and their sum": (
        table(
            "time,Import L1 kWh,Import L2 kWh,Import kWh", BY_DAY, [1] * 24, [d + 1 for d in BY_DAY]
        ),
        [day + 1 for day in BY_DAY],
    ),
    "an inverter's four columns": (
        table("time,Production,Consumption,To grid,From grid", SUN, USED, FED, TAKEN),
        NET,
    ),
    "a net column too": (table("time,import,export,Differanse kWh", TAKEN, FED, NET), NET),
    "a signed column and its export": (table("time,kWh,export kWh", NET, FED), NET),
    "a price and a cost": (
        table("time,Preis (ct/kWh),Bezug (kWh),Cost (EUR)", [31] * 24, USED, [0.2] * 24),
        USED,
    ),
    "a register beside energies": (
        table("time,Zählerstand (kWh),Verbrauch (kWh)", totals(USED, 900), [*USED, 0.3]),
        USED,
    ),
    "a register once a day": (
        table("time,Bezug (kWh),Bezug Zählerstand (kWh)", USED, [""] * 23 + [912]),
        USED,
    ),
    "a label against its heading": (
        labelled("time,kind,Consumption", Strøm=TAKEN, Export=FED),
        NET,
    ),
    "a label spelt two ways": (
        labelled("time,way,kWh", Import=TAKEN, Export=FED).replace("Import", "IMPORT", 1),
        NET,
    ),
    "numbers that are no readings": (
        table("time,Tunnus,Kerroin,import", [643007574000] * 24, [1] * 24, USED),
        USED,
    ),
    "an index, and a heading like an id's": (
        table(",time,Meter", USED, when=lambda k: f"{k},{at(k)}"),
        USED,
    ),
    "tables with titles": (
        "Bezug\n" + table("time,kWh", TAKEN) + "\nEinspeisung\n" + table("time,kWh", FED),
        NET,
    ),
    "tables with other headings": (
        table("time,import (kWh)", TAKEN) + "\n" + table("time,export (kWh)", FED),
        NET,
    ),
    "a title about the data": ("Data exported for you\n" + table("time,kWh", USED), USED),
    "ranges that end a minute early": (
        table("date,from,to,kWh", USED, when=lambda k: at(k, "%F,%H:00,%H:59")),
        USED,
    ),
    "ranges that begin a minute late": (
        table("from,to,kWh", USED, when=lambda k: f"{at(k + 1 / 60)},{at(k + 1)}"),
        USED,
    ),
    "an offset of one digit": (table("time,kWh", USED, when=lambda k: at(k - 5) + " GMT-3"), USED),
    "the party's name in the heading": (table("time,home (Wh)", [1000 * u for u in USED]), USED),
}


@pytest.mark.parametrize("case", CLEAR)
def test_what_a_files_structure_settles_needs_no_warning(settle, case):
    invoices = settle(CLEAR[case][0])
    assert (home(invoices), invoices.warnings) == (CLEAR[case][1], [])


def test_every_column_of_numbers_is_billed_or_named(settle):
    heading = "time,meter id,import kWh,export kWh,voltage,kvarh,net kWh,Demand (kW),Ulkona"
    columns = [77] * 24, TAKEN, FED, [230] * 24, USED, NET, TAKEN, range(24)
    invoices = settle(table(heading, *columns))
    assert home(invoices) == NET
    assert {*invoices.to_json()["left_out"]} == {*heading.split(",")} - {
        "time",
        "import kWh",
        "export kWh",
    }
    (doubt,) = invoices.warnings
    assert (doubt.code, "Ulkona" in doubt) == ("left-out", True)


DAILY = [total for _ in range(2) for total in totals(USED)[1:]]
WARNED = {
    "unknown words": (table("time,Kulutus (kWh)", USED), USED, "unclear-direction"),
    "unknown words by day": (table("time,Myynti (kWh)", SUN), SOLD, "unclear-direction"),
    "an unknown title": ("Oddanie do sieci\n" + table("time,kWh", SUN), SOLD, "unclear-direction"),
    "a title's direction": (
        "Einspeisung\n" + table("time,kWh", USED),
        [-u for u in USED],
        "unclear-direction",
    ),
    "daylight alone": (table("time,kWh", SUN), SUN, "unclear-direction"),
    "an odd heading": (table('time,"a ""b""\u00a0\\ kWh"', USED), USED, "unclear-direction"),
    "a third column": (table("time,import,export,Lader kWh", TAKEN, FED, USED), NET, "left-out"),
    "empty cells": (table("time,import,export", TAKEN, [f or "" for f in FED]), NET, "empty-cells"),
    "a net register": (table("time,net kWh", totals(NET, 800)), NET, "unclear-register"),
    "a daily counter": (
        table("end,import kWh", DAILY, when=lambda k: at(k - 23)),
        USED,
        "counter-restarts",
    ),
    "ends, cut at midnight": (
        table("time,kWh", [*USED, *USED, *USED[:-1]], when=lambda k: at(k - 23)),
        USED,
        "unclear-stamps",
    ),
    "half past": (table("time,kWh", USED, when=lambda k: at(k + 0.5)), USED, "unclear-stamps"),
}


@pytest.mark.parametrize("case", WARNED)
@pytest.mark.parametrize("before", ["", "[meters]\ndecimal = 'point'\n"])
def test_a_guess_is_a_warning_whose_lines_settle_it(settle, case, before):
    text, expected, code = WARNED[case]
    guessed = settle(text, before)
    assert (home(guessed), guessed.warnings[0].code) == (expected, code)
    told = settle(text, before + printed(*guessed.warnings))
    assert home(told) == expected
    assert {warning.code for warning in told.warnings} <= {"one-way"}


REFUSED = {
    "two unknown columns": (table("time,Osto kWh,Myynti kWh", TAKEN, FED), NET),
    "export first": (table("time,Oddanie,Pobór", FED, TAKEN), NET),
    "one unknown column": (table("time,Import kWh,Inmatning kWh", TAKEN, FED), NET),
    "unknown labels": (labelled("time,type,Consumption kWh", Kjøp=TAKEN, Salg=FED), NET),
    "numbered channels": (labelled("time,channel,kWh", **{"1": TAKEN, "2": FED}), NET),
    "equal headings": (table("time,kWh,kWh", TAKEN, FED), NET),
    "tables without titles": (table("time,kWh", TAKEN) + "\n" + table("time,kWh", FED), NET),
    "phases": (table("time,import 1,import 2", USED, [1] * 24), [used + 1 for used in USED]),
    "half of two pairs": (table("time,Production,Consumption,Export", SUN, USED, FED), NET),
    "an unknown unit": (table("time,energy (units)", USED), USED),
    "a register that runs backwards": (table("time,kWh", totals(NET, 800)), NET),
    "a register that is set back": (
        table("time,import", [*totals(USED[:9], 70), *totals(USED[9:])[1:]]),
        USED,
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_prints_the_lines_that_settle_it(settle, case):
    text, expected = REFUSED[case]
    with pytest.raises(dadp.InputError) as refusal:
        settle(text)
    assert home(settle(text, printed(str(refusal.value)))) == expected


def test_a_table_that_sums_others_is_still_refused_by_name(settle):
    parts = USED, BY_DAY, BY_NIGHT
    with pytest.raises(dadp.InputError, match=r"table 1.*table 2.*table 3"):
        settle("\n".join("Readings\n" + table("time,kWh", part) for part in parts))


def test_a_counter_that_is_set_back_before_it_is_read_leaves_a_gap(settle):
    text = table("time,import", [*totals(USED)[:-1], 0, USED[0]])
    with pytest.raises(dadp.InputError, match=r"(?s)period 24.*each midnight") as refusal:
        settle(text)
    assert home(settle(text, printed(str(refusal.value)))) == [*USED[:-1], 0.5]


@pytest.mark.parametrize("award", [0.05, 0.5, 2])
@pytest.mark.parametrize("periods", [4, 5])
def test_readings_that_happen_to_rise_are_no_register(settle, tmp_path, periods, award):
    rising, schedules = [1.8, 1.9, 2.1, 2.2, 2.3], market(tmp_path / "run", periods, award)
    assert home(settle(table("time,kWh", rising), schedules=schedules)) == rising[:periods]


def test_one_spike_is_named_by_its_period(settle):
    (warning,) = settle(table("time,kWh", [*USED[:14], 9000, *USED[15:]])).warnings
    assert (warning.code, "period 15" in warning) == ("spike", True)


def test_the_lines_for_a_wrong_unit_or_sign(settle):
    for factor in (1000, -1):
        text = table("time,energy", [factor * used for used in USED])
        told = settle(text, printed(*settle(text).warnings))
        assert (home(told), told.warnings) == (USED, [])


def test_the_tariff_gives_columns_and_files_to_a_party(settle):
    lines = "".join(
        f'[[meters.column]]\nheading = "{heading}"\nparty = "home"\ndirection = "{way}"\n'
        for heading, way in (("E1", "import"), ("B1", "export"), ("Q1", "ignore"))
    )
    told = settle(table("time,E1,B1,Q1", TAKEN, FED, USED), lines, "m.csv")
    assert (home(told), told.warnings) == (NET, [])
    lines = '[[meters.file]]\nname = "m.csv"\nparty = "home"\nunit = "kW"\n[[meters.column]]\n'
    told = settle(table("time,value", USED), lines + 'heading = "vlaue"', "m.csv")
    assert (home(told), [each.code for each in told.warnings]) == (USED, ["unused-entry"])


def test_a_meter_that_replaces_another_leaves_no_gap_but_a_real_one(settle):
    lines = '[meters]\nnames = { A = "home", B = "home" }'
    text = table("time,meter,kWh", "A" * 9 + "B" * 15, USED)
    assert home(settle(text, lines, "m.csv")) == USED
    with pytest.raises(dadp.InputError, match="for period 10"):
        settle(re.sub(f"{at(9)}.*\n", "", text), lines, "m.csv")


def test_a_file_gives_the_same_values_as_a_series_and_as_a_meter(settle, tmp_path):
    for shift in (0, 0.5, 1 / 6):
        invoices = settle(table("time,kWh", USED, when=lambda k, shift=shift: at(k + shift)))
        series = {"file": str(tmp_path / "home.csv"), "column": 2, "aggregate": "sum"}
        rules = {"periods": 24, "start": at(0), "timezone": "Europe/Oslo"}
        scenario = dadp.build(**rules, la=[{"name": "home", "power": fixed(series)}])
        assert home(invoices) == list(scenario.participants[0].curves["power"].max) == USED


def test_a_tariffs_line_for_cents_converts_them(day, tmp_path):
    (tmp_path / "home.csv").write_text(table("time,kWh", USED))
    (tmp_path / "p.csv").write_text("from,to,rate (p/kWh)\n07:00,23:00,40\n23:00,07:00,20\n")
    (path := tmp_path / "t.toml").write_text(
        TARIFF.replace("0.4", '{ file = "p.csv", column = 3 }')
    )
    with pytest.raises(dadp.InputError) as refusal:
        tariff.read_tariff(path, day, [])
    path.write_text(printed(str(refusal.value)) + "\nlong_price = 0")
    prices = tariff.read_tariff(path, day, []).rates["power"].short_price
    assert prices.tolist() == pytest.approx([0.2] * 7 + [0.4] * 16 + [0.2])


def test_check_shows_a_meter_file_and_its_lines_settle_a_bill(settle, tmp_path):
    text = table("time,Import (Wh),Inmatning (Wh),voltage", TAKEN * 2, FED * 2, [230] * 48)
    (path := tmp_path / "home.csv").write_text(text)
    lines = printed(cli("check", path, status=2).stderr)
    assert home(settle(text, lines)) == [net / 1000 for net in NET]
    given = "check", path, "--tariff", tmp_path / "t.toml"
    assert re.search(
        rf"Inmatning \(Wh\) +export +Wh +60 min +{at(0)} +{at(48)}", cli(*given).stdout
    )
    read = json.loads(cli(*given, "--json").stdout)
    assert [*read["left_out"]] == ["voltage"]
    assert [[*day.values()] for day in read["days"]] == [
        [
            "home",
            at(hours, "%F"),
            24,
            pytest.approx(sum(TAKEN) / 1000),
            pytest.approx(sum(FED) / 1000),
        ]
        for hours in (0, 24)
    ]


@pytest.mark.parametrize("names", [["house"], ["Adler", "Brandt 2"]])
def test_check_takes_the_parties_from_the_headings(tmp_path, names):
    text = table(",".join(["period", *names]), *[USED] * len(names), when=lambda k: k + 1)
    (path := tmp_path / "house.csv").write_text(text)
    days = preview(path, meter_keys.MeterSettings()).days
    assert [(day.party, day.imported) for day in days] == [(name, sum(USED)) for name in names]


@pytest.mark.parametrize(
    ("folder", "total"),
    [
        ("export-word-billed-as-import", 2.5),
        ("tariff-column-dropped", 5.54),
        ("direction-word-in-column", 5.54),
        ("net-register-runs-backwards", 4.41),
        ("empty-export-cells", 5.22),
        ("empty-register-column-wins", 5.22),
        ("several-energy-columns", 5.22),
    ],
)
def test_the_reference_files(settle, folder, total):
    text = reference("faults", "meters", folder, "home.csv").read_text(encoding="utf-8")
    text = text.replace("2025-06-02", at(0, "%F")).replace("2025-06-03", at(24, "%F"))
    invoices = settle(text.replace("02.06.2025", "07.06.2027").replace("03.06.2025", "08.06.2027"))
    assert [row["total"] for row in invoices.invoices if row["name"] == "home"] == [total]


@pytest.mark.parametrize(
    ("page", "tables"),
    [
        ("inputs", [request.KEYS]),
        (
            "invoices",
            [
                tariff.RATE_KEYS | tariff.MARKET_KEYS,
                meter_keys.COLUMN_ENTRY_KEYS,
                meter_keys.METER_KEYS,
                meter_keys.FILE_ENTRY_KEYS,
            ],
        ),
    ],
)
def test_the_manual_has_every_key_as_it_is_declared(page, tables):
    def row(name, key):
        given = f"{key.default:g}" if isinstance(key.default, float) else ""
        default = key.otherwise or given or ("none" if key.default is None else "required")
        return f"| `{name}` | {default} | {key.meaning} |\n"

    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    found = re.findall(r"^\| Key \| Default \| Meaning \|\n.*\n((?:\|.*\n)+)", text, re.M)
    assert found == ["".join(row(*item) for item in keys.items()) for keys in tables]
