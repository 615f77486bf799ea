"""Meter files whose figures, labels or times disagree with their headings or with the awards."""

import pytest
from test_meter_guesses import (
    FED,
    NET,
    SUN,
    TAKEN,
    TARIFF,
    USED,
    at,
    home,
    market,
    printed,
    table,
    totals,
)

import dadp
from dadp.invoices import settling
from dadp.invoices.meter_keys import MeterSettings
from dadp.invoices.preview import holds_readings, preview


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    return market(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    return market(tmp_path_factory.mktemp("run"), award=USED)


@pytest.fixture
def settle(flat, tmp_path):
    def settled(text, lines="", schedules=flat):
        (tmp_path / "home.csv").write_text(text, encoding="utf-8")
        (tmp_path / "t.toml").write_text(TARIFF + lines, encoding="utf-8")
        return settling.bill(schedules, [(tmp_path / "home.csv", "power")], tmp_path / "t.toml")

    return settled


def times(factor, values=USED):
    return [factor * value for value in values]


def parts(heading, count, values):
    rows = [value for value in values for _ in range(count)]
    return table(heading, rows, when=lambda k: at(k / count))


WAYS = ["Ut" if net < 0 else "Inn" for net in NET]
SIZES = [abs(net) for net in NET]
QUIET = {
    "a constant label": (table("time,kWh,Kilde", USED, ["AMS"] * 24), USED),
    "a remark": (table("time,kWh,Merknad", USED, [""] * 23 + ["read by hand"]), USED),
    "a status": (table("time,kWh,Status", USED, ["Actual", "Estimated"] * 12), USED),
    "times of use": (table("time,kWh,Sone", USED, ["Night"] * 7 + ["Day"] * 17), USED),
    "labels beside signs": (table("time,kWh,Vei", NET, WAYS), NET),
    "a duration": (table("time,Length,import", [60] * 24, USED), USED),
    "a voltage": (table("time,import,U1", USED, [230 + used for used in USED]), USED),
    "a highest power": (table("time,import,export,L2 max W", TAKEN, FED, times(900)), NET),
    "consumption that is the import": (table("time,Consumption,Export", TAKEN, FED), NET),
    "kWh/h": (parts("time,import (kWh/h)", 4, USED), USED),
    "words that are a party's name": (table("time,From grid,To grid", TAKEN, FED), NET),
    "a column of zones": (
        table("time,Sone,kWh", ["UTC"] * 24, USED, when=lambda k: at(k - 2)),
        USED,
    ),
    "a title about ends": (
        "Each stamp is the end of its hour\n" + table("time,kWh", [9, *USED]),
        USED,
    ),
}


@pytest.mark.parametrize("case", QUIET)
def test_what_is_harmless_or_clear_draws_no_warning(settle, case):
    invoices = settle(QUIET[case][0])
    assert (home(invoices), invoices.warnings) == (QUIET[case][1], [])


MENDED = {
    "labels for the two ways": (table("time,Consumption,Vei", SIZES, WAYS), NET),
    "quarter hours of power": (parts("time,import", 4, USED), USED),
    "half hours of power": (parts("time,import", 2, USED), USED),
    "a factor in the heading": (table("time,import kWh x100", times(100)), USED),
    "a column of multipliers": (table("time,import kWh,Faktor", times(1 / 40), [40] * 24), USED),
    "a small net register": (table("time,net kWh", totals(NET, 9)), NET),
    "an inverter's sign": (table("time,Grid power (kW)", times(-1, NET)), NET),
}


@pytest.mark.parametrize("case", MENDED)
def test_a_doubtful_reading_gets_lines_that_mend_it_and_are_marked_as_a_guess(settle, case):
    text, expected = MENDED[case]
    lines = printed(*settle(text).warnings)
    assert "# a guess" in lines
    assert home(settle(text, lines)) == expected


def test_readings_far_from_the_awards_get_no_factor_that_the_file_does_not_name(settle):
    text = table("time,import kWh", times(10))
    (warning,) = settle(text).warnings
    assert (warning.code, printed(warning)) == ("far-from-awards", "")
    assert settle(text, "[[meters.column]]\nscale = 1").warnings == []


def test_zeros_under_a_flag_become_gaps(settle):
    text = table("time,kWh,Status", [0, 0, *USED[2:]], ["Mangler"] * 2 + [""] * 22)
    lines = printed(*settle(text).warnings)
    with pytest.raises(dadp.InputError, match="periods 1, 2"):
        settle(text, lines)
    assert settle(text, lines.replace('"ignore"', '"net"')).warnings == []


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (table("time,Import,Production", TAKEN, SUN), "behind-meter"),
        (table("time,Consumption,Export", USED, FED), "behind-meter"),
        (
            table("time,import", totals([0.1, 0.2, 0.15, 0.1])[1:] * 24, when=lambda k: at(k / 4)),
            "unclear-register",
        ),
    ],
)
def test_what_no_lines_can_mend_is_warned_of_without_any(settle, text, code):
    warning = settle(text).warnings[0]
    assert (warning.code, printed(warning)) == (code, "")


def test_readings_that_follow_the_awards_at_another_time(settle, forecast):
    assert settle(table("time,kWh", USED), schedules=forecast).warnings == []
    text = table("time,kWh", [0.3, *USED])
    lines = printed(*settle(text, schedules=forecast).warnings)
    assert home(settle(text, lines, forecast)) == USED
    (warning,) = settle(table("time,kWh", [*USED[2:], 0.3, 0.3]), schedules=forecast).warnings
    assert "120 minutes later. Check the file's `timezone`" in warning


def test_directions_are_guessed_by_the_awards(settle, forecast):
    text = table("time,Alfa kWh,Beta kWh", [1 + hour % 3 for hour in range(24)], USED)
    with pytest.raises(dadp.InputError, match=r"fits the awards.*48 kWh.*not billed") as refusal:
        settle(text, schedules=forecast)
    assert home(settle(text, printed(str(refusal.value)), forecast)) == USED


REFUSED = {
    "phases": (table("time,Import L1,Import L2,Import L3", *map(times, (0.5, 0.25, 0.25))), USED),
    "a row for one way or the other": (table("time,kWh,Direction", SIZES, WAYS), NET),
    "two meters": (
        table(
            "time,Måler,import",
            ["X7"] * 24 + ["Y9"] * 24,
            times(0.5) * 2,
            when=lambda k: at(k % 24),
        ),
        USED,
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_the_lines_of_a_refusal_drop_no_energy(settle, case):
    text, expected = REFUSED[case]
    with pytest.raises(dadp.InputError) as refusal:
        settle(text)
    assert home(settle(text, printed(str(refusal.value)))) == expected


REGISTER = totals(USED, 7000)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table("time,import", [*REGISTER[:9], 0, *REGISTER[10:]]), "The reading 0 cannot"),
        (table("time,import", [*REGISTER[:9], 7050, *REGISTER[10:]]), "The reading 7050 cannot"),
        (table("time,import", [*REGISTER[:9], *totals(USED[9:], 400)]), "to 400.*replaced"),
        (table("time,kWh,Tegn", SIZES, [-1 if net < 0 else 1 for net in NET]), "sign"),
    ],
)
def test_faulty_figures_are_named_and_get_no_lines(settle, text, said):
    with pytest.raises(dadp.InputError, match=said) as refusal:
        settle(text)
    assert printed(str(refusal.value)) == ""


@pytest.mark.parametrize(
    "text",
    [
        table("time,Kjøp (kWh),Salg (kWh)", TAKEN, FED),
        table("time,Import L1,Import L2", USED, USED),
        f"Dato,{','.join(f'{h:02}:00-{h + 1:02}:00' for h in range(24))}\n"
        f"2027-06-17,{','.join(map(str, USED))}\n",
    ],
)
def test_check_takes_no_columns_of_one_meter_for_parties(tmp_path, text):
    (path := tmp_path / "hut.csv").write_text(text, encoding="utf-8")
    assert "taken to be hut." in preview(path, MeterSettings()).notes[0]


def test_check_doubts_a_low_register_and_knows_readings_without_headings(tmp_path):
    (path := tmp_path / "hut.csv").write_text(table("time,kWh", totals([0.02] * 23, 2)))
    assert "unclear-register" in [note.code for note in preview(path, MeterSettings()).notes]
    path.write_text(table("", TAKEN, FED))
    assert holds_readings(path, {})


@pytest.mark.parametrize("unit", ["SEK/kWh", "öre/kWh", "snt/kWh"])
def test_a_tariff_in_other_money_is_refused_until_it_has_a_scale(flat, tmp_path, unit):
    (tmp_path / "home.csv").write_text(table("time,kWh", USED))
    (tmp_path / "p.csv").write_text(table(f"time,Pris {unit}", [3] * 24), encoding="utf-8")
    price = {"file": str(tmp_path / "p.csv")}
    keys = {"currency": "EUR", "short_price": price, "long_price": 0, "unmetered": ["grid"]}
    with pytest.raises(dadp.InputError, match=r"read as EUR per kWh.*scale"):
        settling.bill(flat, [(tmp_path / "home.csv", "power")], keys)
    price["scale"] = 0.1
    assert settling.bill(flat, [(tmp_path / "home.csv", "power")], keys).warnings == []
