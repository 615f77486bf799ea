"""The interval that each row covers, in the forms that markets and weather services publish.

Most files here hold, in each row, the number of hours from the first row's start to its own.
"""

from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from series_files import CHICAGO, DAYS, FORMS, HOUR, LONDON, MADRID, intervals, reader, utc

from dadp_io.errors import InputError


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize(("zone", "day"), DAYS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough
def test_every_form_gives_the_same_hours(read, form, zone, day):
    minutes, head, row = FORMS[form]
    rows = list(intervals(zone, day, 3, minutes))
    text = [f"{head},v", *(f"{row(s, e, n)},{value}" for s, e, n, value in rows)]
    hours = list(range(rows[-1][3] + 1))
    assert read(text, None) == hours
    assert read(text, None, market=rows[0][0]) == hours
    noon = next(row for row in rows if (row[0].day, row[0].hour) == (day[2] + 1, 12))
    for keys in ({}, {"timezone": zone.key}):
        assert read(text, start=f"{noon[0]:%F %R}", **keys) == [noon[3], noon[3] + 1]


def test_end_stamps_on_market_time_that_never_changes(read):
    rows = intervals(ZoneInfo("Australia/Brisbane"), (2024, 1, 9), 1, 5)
    text = ["REGION,SETTLEMENTDATE,v", *(f"SA1,{e:%Y/%m/%d %T},{v}" for _, e, _, v in rows)]
    assert read(text, start="2024-01-09 06:00") == [6, 7]
    assert "stamps mark ends" in read.notes[0]
    assert "first 2024-01-09 06:00 to 06:05, last 2024-01-09 07:55 to 08:00" in read.notes[0]
    assert read(text, market=datetime(2024, 1, 9, 6, tzinfo=ZoneInfo("Australia/Sydney"))) == [5, 6]


def test_one_table_of_several_in_a_file(read):
    text = ["C,REPORT,2024/01/09", "I,DISPATCH,PRICE,5,SETTLEMENTDATE,v"]
    text += [f'D,DISPATCH,PRICE,5,"2024/01/09 0{k}:00:00",{k}' for k in (1, 2)]
    text += ["I,DISPATCH,FLOW,1,SETTLEMENTDATE,w", 'D,DISPATCH,FLOW,1,"2024/01/09 01:00:00",77']
    assert read(text, start="2024-01-09") == [1, 2]


def test_a_file_with_two_clocks(read):
    rows = list(intervals(ZoneInfo("America/New_York"), (2024, 7, 20), 1))
    text = ["datetime_beginning_utc,datetime_beginning_ept,v"]
    text += [f"{utc(s):%m/%d/%Y %r},{s:%m/%d/%Y %r},{v}" for s, _, _, v in rows]
    assert read(text, start="2024-07-20 06:00") == [2, 3]
    assert read(text, start="2024-07-20 06:00", timezone="America/New_York") == [6, 7]
    assert read(text, market=datetime(2024, 7, 20, 6, tzinfo=CHICAGO)) == [7, 8]


@pytest.mark.parametrize(
    ("top", "first"),
    [
        (["Start (CET),v"], 7),
        (["time (UTC+3),v"], 8),
        (["Source,Time Zone", "NSRDB,-2", "time,v"], 3),
        (["time,v"], 6),
    ],
)
def test_a_file_that_names_its_clock(read, top, first):
    text = [*top, *(f"2024-07-20 {k:02d}:00,{k}" for k in range(12))]
    assert read(text, 1, market=datetime(2024, 7, 20, 6, tzinfo=LONDON)) == [first]


def test_a_price_file_without_a_header_whose_periods_shorten(read):
    text = ["MARGINALPDBC;", *(f"2025;09;30;{n};0;{n}.5;" for n in range(1, 25))]
    text += [*(f"2025;10;01;{n};0;{n};" for n in range(1, 97)), "*"]
    assert read(text, column="Spain", start="2025-09-30 23:00") == [24.5, 2.5]
    assert len(read(text, None, column=6)) == 48


@pytest.mark.parametrize(
    ("mark", "values"), [("start", [3, 4]), ("end", [4, 5]), ("middle", [3.5, 4.5])]
)
def test_the_key_settles_what_a_stamp_marks(read, mark, values):
    text = ["time,v", *(f"{datetime(2024, 6, 3) + k * HOUR},{k}" for k in range(1, 25))]
    assert read(text, start="2024-06-03 03:00", stamps=mark) == values


def test_two_likely_readings_are_refused_where_they_differ(read):
    whole_day = ["time,v", *(f"{datetime(2024, 6, 3) + k * HOUR},{k}" for k in range(1, 25))]
    few_hours = ["date,hour,v", *(f"2024-06-03,{k},{k}" for k in range(1, 7))]
    for text in (whole_day, few_hours):
        assert read(text) == [1, 2]
        with pytest.raises(InputError, match="Set `stamps`"):
            read(text, start="2024-06-03 03:00")
    few_periods = ["date,period,v", *(f"2024-06-03,{k},{k}" for k in range(1, 7))]
    with pytest.raises(InputError, match="Set `row_minutes`"):
        read(few_periods)
    assert read(few_periods, row_minutes=30) == [1.5, 3.5]
    assert read(few_periods, stamps="none") == [1, 2]


def test_stamps_inside_their_hour(read):
    text = ["time,v", *(f"20190412:{k:02d}11,{k}" for k in range(6))]
    assert read(text, start="2019-04-12") == [0, 1]
    assert read(text, start="2019-04-12 02:11") == [2, 3]
    assert read(text, 3, 0.5, start="2019-04-12 02:00") == [2, 2, 3]


def test_a_midnight_that_closes_its_date(read):
    rows = [f"2024-06-0{d},{h % 24:02d}:00,{24 * d + h}" for d in (1, 2) for h in range(1, 25)]
    assert read(["date,time,v", *rows], start="2024-06-01 23:00") == [48, 49]


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("Month,Day,Hour,Minute", "%m,%d,%H,%M"),
        ("time", "%m-%d %H:%M"),
        ("time", "%d.%m. %H:%M"),
        ("time", "%b %d %H:%M"),
        ("Date/Time", " %m/%d  %H:%M:%S"),
    ],
)
def test_times_without_a_year(read, head, form):
    rows = (f"{datetime(2022, 12, 31) + k * HOUR / 2:{form}},{k}" for k in range(96))
    text = [f"{head},v", *rows]
    assert read(text) == [0.5, 2.5]
    assert read(text, start="2030-12-31 23:00") == [46.5, 48.5]
    assert read(text, market=datetime(2031, 1, 1, 2, tzinfo=MADRID)) == [52.5, 54.5]


def test_times_without_a_date_follow_the_time_of_day(read):
    text = ["time,v", *(f"{k:02d}:00,{k}" for k in range(24))]
    assert read(text) == [0, 1]
    assert read(text, market=datetime(2031, 1, 1, 9, tzinfo=MADRID)) == [9, 10]


def test_a_typical_year(read):
    text = ["time,v", "2012-02-28 22:00,1", "2012-02-28 23:00,2", "2007-03-01 00:00,3"]
    assert read(text, start="2025-02-28 23:00") == [2, 3]
    with pytest.raises(InputError, match="a typical year has no 29 February"):
        read(text, start="2028-02-29")


def test_a_step_that_changes(read):
    hourly = [f"2025-09-30 {k}:00,{k}" for k in (21, 22, 23)]
    finer = [f"2025-10-01 00:{15 * k:02d},{4 * k}" for k in range(4)]
    text = ["time,v", *hourly, *finer]
    assert read(text, 4) == [21, 22, 23, 6]
    assert read(text, 4, aggregate="sum") == [21, 22, 23, 24]
    assert read(text, 3, 0.25, start="2025-09-30 23:45") == [23, 0, 4]
    ends = ["23:00,1", "23:30,2"], ["00:00,3", "00:05,4", "00:10,5", "00:15,6"]
    rows = [
        f"{day} {row}"
        for day, part in zip(("2021-09-30", "2021-10-01"), ends, strict=True)
        for row in part
    ]
    assert read(["SETTLEMENTDATE,v", *rows], 2, 0.25, start="2021-09-30 23:45") == [3, 5]


@pytest.mark.parametrize("missing", [{5}, {5, 7}, {5, 6, 7}, {1}, {9, 10, 11, 13, 14, 15}])
def test_missing_rows_are_no_change_of_step(read, missing):
    rows = (f"{datetime(2025, 5, 5) + k * HOUR / 4},{k}" for k in range(32) if k not in missing)
    with pytest.raises(InputError, match="there is a gap"):
        read(["time,v", *rows], 8)


@pytest.mark.parametrize(
    "extra",
    [
        ["00:07:30"],
        ["00:05:01"],
        ["00:06", "00:07", "00:08"],
        ["00:57:30"],
        ["00:02:30", "00:31:10"],
    ],
)
@pytest.mark.parametrize("head", ["time", "interval end"])
def test_an_extra_stamp_is_weighted_by_time(read, extra, head):
    day, ends = datetime(2025, 5, 5), "end" in head
    times = [day + HOUR * k / 12 for k in range(13)]
    times = sorted([*times, *(datetime.fromisoformat(f"2025-05-05 {time}") for time in extra)])
    spans = [(b if ends else a, (b - a) / HOUR, k * k) for k, (a, b) in enumerate(pairwise(times))]
    rows = [f"{stamp},{value}" for stamp, _, value in spans]
    for text in ([f"{head},v", *rows], [f"{head},v", *rows[::-1]]):
        assert read(text, None) == pytest.approx([sum(share * v for _, share, v in spans)])
        assert read(text, None, aggregate="sum") == pytest.approx([sum(v for *_, v in spans)])


def test_stamps_off_their_step(read):
    def text(*times):
        return ["time,v", *(f"2025-05-05 {time},{6 * k}" for k, time in enumerate(times))]

    assert read(text("00:00", "01:00", "01:30", "02:00", "03:00", "04:00"), 3) == [0, 9, 18]
    assert read(text("00:00", "00:20", "01:00", "02:00"), 3) == [4, 12, 18]
    assert "2 rows off that step" in read.notes[0]
    assert read(text("00:00", "01:00", "02:10", "03:00", "04:00"), 3) == [0, 6, 11]
    with pytest.raises(InputError, match="row 6: there is a gap"):
        read(text("00:00", "01:00", "02:00", "02:20", "04:00", "05:00"), 5)
    with pytest.raises(InputError, match=r"row 4: there is a repeated.*Remove it or row 3"):
        read(text("09:00", "10:00", "10:00", "11:00"), 3)


def test_an_extra_stamp_in_the_repeated_hour(read):
    rows = [f"{s:%F %R},{v}" for s, _, _, v in intervals(MADRID, (2023, 10, 29), 1, 15)]
    rows.insert(14, "2023-10-29 02:20,9")
    assert read(["time,v", *rows], 5) == [0, 1, 2, 4, 4]


def test_daily_rows_on_a_day_of_23_hours(read):
    text = ["date,v", "2023-03-25,1", "2023-03-26,2", "2023-03-27,3"]
    market = datetime(2023, 3, 25, tzinfo=MADRID)
    assert read(text, None, market=market) == [1] * 24 + [2] * 23 + [3] * 24
    assert read(text, None, 24, market=market) == [1, 2, 3]


def test_long_files(read):
    text = ['"Time Stamp","Name","PTID","v"']
    text += [
        f'"06/20/2024 0{k}:00","{name}",{code},{code + k}'
        for k in range(3)
        for name, code in (("WEST", 10), ("N.Y.C.", 20))
    ]
    with pytest.raises(InputError, match=r'`Name` holds several series.*where = \{ Name = "WEST"'):
        read(text)
    assert read(text, where={"name": "n.y.c."}) == [20, 21]
    assert read(text, where={"PTID": 10}) == [10, 11]
    with pytest.raises(InputError, match="no row has 'WSET' under `Name`"):
        read(text, where={"Name": "WSET"})


@pytest.mark.parametrize(
    "text",
    [
        ",7,8\n0,1.5,7\n1,2.5,7",
        "time,7,8\n2024-01-01 00:00,1.5,7\n2024-01-01 01:00,2.5,7",
        "Loads by bus\nsnapshot,7,8\n0,1.5,7\n1,2.5,7",
    ],
)
def test_numeric_headings(read, text):
    assert read(text, column=2) == read(text, column="7") == [1.5, 2.5]
    with pytest.raises(InputError, match='write the heading as "7"'):
        read(text, column=7)


def test_a_value_is_not_taken_for_a_heading(read):
    assert read("0,1.5\n1,2.5", column=2) == [1.5, 2.5]
    with pytest.raises(InputError, match="no column '7'"):
        read("a,b\n1,7\n2,8\n3,9", column="7")


def test_columns_aligned_with_tabs(read):
    text = "Hour\t\tSMALL HYDRO\tv\t\tw\n1\t\t31\t\t5\t\t9\n2\t\t32\t\t6\t\t9"
    assert read(text) == read(text, column=3) == [5, 6]
    assert read("\tv\tw\n0\t5\t\n1\t6\t") == [5, 6]
    with pytest.raises(InputError, match="row 4: tabs line the columns up"):
        read(text + "\n3\t\t\t\t7\t\t9")


def epw(**cells):
    rows = [["1999", "8", "1", str(hour), "0", "?", *["0.5"] * 29] for hour in range(1, 5)]
    for field, value in cells.items():
        rows[2][int(field[1:]) - 1] = value
    for hour, row in enumerate(rows):
        row[7] = str(hour)
    return ["LOCATION,Here", "DATA PERIODS,1,1,Data,Sunday,8/1,8/1", *map(",".join, rows)]


@pytest.mark.parametrize(
    ("column", "field", "code"),
    [
        ("dry bulb", 7, "99.9"),
        ("dni", 15, "10000"),
        ("global horizontal illuminance", 17, "999900"),
        ("total sky cover", 23, "99"),
        (31, 31, "999"),
    ],
)
def test_epw_counts_values_from_its_code_as_missing(read, column, field, code):
    text = epw(**{f"f{field}": code})
    assert read(text, column=column) == [0.5, 0.5]
    with pytest.raises(InputError, match=r"row 5.*or more as missing"):
        read(text, 3, column=column)


def test_epw_is_on_standard_time(read):
    assert read(epw(), column="dew point", start="2026-08-01 02:00") == [2, 3]
    assert read(epw(), column="dew point", market=datetime(2026, 8, 1, 2, tzinfo=MADRID)) == [1, 2]


def test_the_dates_asked_for_settle_the_order_of_day_and_month(read):
    text = ["time,v", "07/01/2024 00:00,1", "07/01/2024 01:00,2"]
    market = datetime(2024, 7, 1, 1, tzinfo=CHICAGO)
    assert read(text, 1, market=market) == read(text, 1, start="2024-07-01 01:00") == [2]
    for keys in ({"market": market}, {"start": "2024-07-01 01:00"}):
        with pytest.raises(InputError, match="cover 1 of the 2 periods"):
            read(text, 2, **keys)
