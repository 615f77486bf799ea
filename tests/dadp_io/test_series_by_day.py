"""Tables by time of day, registers, and units of price."""

from datetime import datetime, timedelta

import pytest
from series_files import LONDON, MADRID, intervals, reader

from agents.inputs.config import Timing, load_agent
from agents.inputs.source import Source
from dadp_io.errors import InputError
from dadp_io.units import price_unit, split_measure

JUNE = datetime(2026, 6, 1, tzinfo=MADRID)


def price(moment):
    return 3 if 17 <= moment.hour < 20 else 1 if moment.hour >= 23 or moment.hour < 2 else 2


HOURS = [price(JUNE.replace(hour=hour)) for hour in range(24)]
TABLES = {
    "ranges": "from,to,v\n02:00,17:00,2\n17:00,20:00,3\n20:00,23:00,2\n23:00,02:00,1",
    "in any order": "band,v\n17:00-20:00,3\n23:00-02:00,1\n02:00-17:00,2\n20:00-23:00,2",
    ":59": "from,to,v\n00:00,01:59,1\n02:00,16:59,2\n17:00,19:59,3\n20:00,22:59,2\n23:00,23:59,1",
    "a row of units": "time,v\n,EUR\n02:00,2\n17:00,3\n20:00,2\n23:00,1",
    "starts alone": "time,v\n02:00,2\n17:00,3\n20:00,2\n23:00,1",
    "ends alone": "until,v\n02:00,1\n17:00,2\n20:00,3\n23:00,2\n24:00,1",
    "every hour": "time,v\n" + "".join(f"{k:02}:00,{v}\n" for k, v in enumerate(HOURS)),
    "numbered hours": "hour,v\n" + "".join(f"{k + 1},{v}\n" for k, v in enumerate(HOURS)),
    "a column each": ",".join(f"{k}:00" for k in range(24)) + "\n" + ",".join(map(str, HOURS)),
}


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(("zone", "day"), [(MADRID, (2026, 3, 28)), (LONDON, (2026, 10, 24))])
def test_a_table_by_time_of_day_follows_the_local_clock(read, table, zone, day):
    starts = [start for start, *_ in intervals(zone, day, 3, 30)][7:]
    column = None if table == "a column each" else "v"
    found = read(TABLES[table], len(starts), 0.5, starts[0], column)
    assert (found, read.warnings) == ([price(start) for start in starts], [])


def test_bands_are_averaged_or_split_and_have_no_end(read):
    text = "from,to,v\n06:30,22:00,31\n22:00,06:30,17"
    assert read(text, 3, market=JUNE.replace(hour=5)) == [17, 24, 31]
    assert read(text, 2, 24, JUNE, aggregate="sum") == pytest.approx([48, 48])
    assert read(text, 2, start="2026-06-01 21:00") == [31, 17]
    assert len(read(text, None, market=JUNE)) > 365 * 24


def test_a_running_agent_never_comes_to_the_end_of_its_tariff(tmp_path):
    (tmp_path / "f.csv").write_text(TABLES["ranges"])
    own = 'name = "a"\nrole = "esp"\naddress = "127.0.0.1:7000"\n'
    (tmp_path / "agent.toml").write_text(own + 'power.n = { file = "f.csv", column = "v" }')
    source = Source(load_agent(tmp_path / "agent.toml"))
    for period in (1, 40_000):
        assert source.fresh(Timing(JUNE, period, 10**6, 1.0, False, "MWh")).has_data(period)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,v\n00:00,06:00,1\n07:00,00:00,2",
        "from,to,v\n00:00,08:00,1\n07:00,00:00,2",
        TABLES["every hour"].replace("05:00,2\n", ""),
    ],
)
def test_a_day_with_a_gap_or_an_overlap_is_refused(read, text):
    with pytest.raises(InputError):
        read(text, 24, market=JUNE)


def hourly(heading, values, form="%F %R"):
    rows = (f"{JUNE + timedelta(hours=k):{form}},{value}" for k, value in enumerate(values))
    return [heading, *rows]


def test_a_register_draws_a_warning_and_its_key_takes_the_rises(read):
    text = hourly("time,v (kWh)", [5120, 5120.5, 5122, 5122.25])
    assert read(text)[0] == 5120
    assert [warning.code for warning in read.warnings] == ["may-be-register"]
    assert (read(text, None, register=True), read.warnings) == ([0.5, 1.5, 0.25], [])
    assert read(["end,v", *text[1:]], None, register=True) == [0.5, 1.5, 0.25]
    with pytest.raises(InputError, match="row 4: the register falls"):
        read(hourly("time,v", [7, 8, 2]), register=True)
    read(hourly("time,v (kWh)", [1.8, 1.9, 2.1, 2.2, 2.3]))
    assert not read.warnings


@pytest.mark.parametrize("form", ["%F klo %H", "%d.%m.%Y um %R Uhr", "%F %R UTC+2", "%F kl. %H.%M"])
def test_words_and_short_offsets_in_a_stamp(read, form):
    assert read(hourly("time,v", range(5), form), market=JUNE.replace(hour=2)) == [2, 3]


def test_times_that_cannot_be_read_draw_a_warning_on_the_clock(read):
    assert read(hourly("time,v", range(5), "%Y年%m月%d日%H時"), market=JUNE) == [0, 1]
    assert [warning.code for warning in read.warnings] == ["times-not-read"]


@pytest.mark.parametrize("factor", [1, 1000])
def test_unix_time_needs_no_heading(read, factor):
    rows = [f"{(int(JUNE.timestamp()) + 3600 * k) * factor};{k}" for k in range(-3, 3)]
    assert read(rows, market=JUNE, column=2) == [0, 1]


@pytest.mark.parametrize("heading", ["{:g}", "{:.2f}", "h{:g}"])
def test_hours_with_fractions_for_headings(read, heading):
    head = ";".join(heading.format(k / 4).replace(".", ",") for k in range(96))
    text = [f"date;{head}", "2026-06-01;" + ";".join(map(str, range(96)))]
    assert read(text, column=None, aggregate="sum") == [6, 22]


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("spot (ct/kWh)", 0.01),
        ("Unit rate (p/kWh)", 0.01),
        ("Pris [öre/kWh]", 0.01),
        ("price_pence", 0.01),
        ("price_ct_kwh", 0.01),
        ("c€ per kWh", 0.01),
        ("Preis [€/MWh]", 0.001),
        ("price_eur_mwh", 0.001),
        ("EUR/kWh", 1),
    ],
)
def test_the_unit_of_a_price(heading, scale):
    assert price_unit(heading).scale_to("kWh") == pytest.approx(scale)
    assert split_measure(heading)[0] is None


@pytest.mark.parametrize("heading", ["P_kW", "Temperature (C)", "per cent", "load [MWh]"])
def test_what_is_no_price(heading):
    assert price_unit(heading) is None


def test_money_that_is_not_known_or_stands_beside_the_values(read):
    read(hourly("time,v (snt/MWh)", [8, 9]))
    assert [warning.code for warning in read.warnings] == ["unclear-money"]
    read(hourly("time,v,unit", ["8,ct/kWh", "9,ct/kWh"]))
    assert "scale = 10 " in read.warnings[0]
    assert price_unit("p/kWh").scale_to("kWh", "p") == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from,to,v\n00:00,24:00,1\n17:00,20:00,3", "rows 2 and 3 overlap from 17:00"),
        ("from,to,v\n07:00,19:00,2\n20:00,07:00,1", "no band covers 19:00 to 20:00"),
        ("on,from,v\nweekdays,07:00,3\nweekdays,20:00,2\nweekend,00:00,1", "days of the week"),
        ("on,from,to,v\nSa-So,07:00,20:00,2\nSa-So,20:00,07:00,1", "days of the week"),
        ("from,to,v\n7,20,2\n20,7,1", "No times were found"),
        ("day,tunti,v\n" + "2026-06-01,1,5\n2026-06-01,2,5\n", "give their time of day"),
    ],
)
def test_a_refusal_names_the_true_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, 24, market=JUNE)


def test_a_whole_day_in_one_band_and_weekdays_that_where_picks(read):
    text = "on,from,to,v\nMon-Fri,7h00,20h00,2\nMon-Fri,20h00,7h00,1\nSat-Sun,0h00,24h00,5"
    assert read(text, 8, market=JUNE, where={"on": "Mon-Fri"}) == [1] * 7 + [2]
    assert read(text, 30, market=JUNE, where={"on": "Sat-Sun"}) == [5] * 30


@pytest.mark.parametrize("zone", ["{:%z}", "Europe/London", "{:%Z}"])
def test_a_column_gives_each_rows_zone(read, zone):
    rows = list(intervals(LONDON, (2026, 10, 24)))
    lines = [f"{start:%F %R},{zone.format(start)},{k}" for k, (start, *_) in enumerate(rows)]
    market = rows[0][0].astimezone(MADRID)
    assert read(["time,time zone,v", *lines], 73, market=market) == list(range(73))
