"""Files whose rows are not in the order of time."""

import random
from datetime import datetime

import pytest
from series_files import CHICAGO, DAYS, FORMS, HOUR, MADRID, intervals, reader, utc

ORDERS = {
    "newest first": lambda rows: rows[::-1],
    "as text": sorted,
    "shuffled": lambda rows: random.Random(2).sample(rows, len(rows)),
}
UNMARKED = {"end by the clock", "end of a quarter", "end before start", "hour from 0", "digits"}
UNMARKED |= {"hour and quarter", "range of hours", "range of times", "range of stamps"}
UNMARKED |= {"two clock columns", "half past"}
"""The forms in which only their order tells the rows of a repeated hour apart."""


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_any_order(read, form, order):
    minutes, head, row = FORMS[form]
    for zone, day in DAYS[1:3]:
        rows = [f"{row(s, e, n)},{v}" for s, e, n, v in intervals(zone, day, 3, minutes)]
        found = read([f"{head},v", *ORDERS[order](rows)], None)
        hours = list(range(len(rows) * minutes // 60))
        if read.warnings:
            assert (form in UNMARKED, order != "newest first", len(hours)) == (True, True, 73)
            assert "the hour that the clocks repeat" in read.warnings[0]
            del found[24:28], hours[24:28]
        assert found == hours


@pytest.mark.parametrize("day", [(2023, 3, 25), (2023, 10, 28)])
def test_rows_in_any_order(read, day):
    rows = list(intervals(MADRID, day))
    hours = list(range(len(rows)))
    naive = [f"{s:%F %R},{v}" for s, _, _, v in rows]
    by_day = sorted(naive, key=lambda row: row[:10], reverse=True)
    for text in (naive[::-1], by_day):
        assert read(["time,v", *text], None) == hours
    aware = [f"{utc(s):%FT%T}-00:00,{utc(e):%FT%T}-00:00,{v}" for s, e, _, v in rows]
    random.Random(1).shuffle(aware)
    assert read(["INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,v", *aware], None) == hours


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time", lambda s: f"{s:%d.%m.%Y %R %Z}"),
        ("time,zone,is_dst", lambda s: f"{s:%F %R},DE,{int(bool(s.dst()))}"),
        ("time,Time Zone", lambda s: f"{s:%F %R},{s:%Z}"),
    ],
)
def test_a_mark_tells_the_repeated_hour_apart(read, head, row):
    rows = [f"{row(s)},{-v}" for s, _, _, v in intervals(MADRID, (2023, 10, 29), 1, 30)]
    for order in ORDERS.values():
        assert read([f"{head},v", *order(rows)], 5) == [0, -1, -2, -3, -4]
        assert not read.warnings


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time", lambda k: f"{k}:00"),
        ("hour", lambda k: k + 1),
        ("period", lambda k: k),
        ("day,hour", lambda k: f"{k // 12},{k % 12}"),
        ("date,time", lambda k: f"2024-06-01,{(k + 1) % 24:02}:00"),
        ("time", lambda k: f"{datetime(2022, 12, 31, 12) + k * HOUR:%m-%d %R}"),
    ],
)
def test_rows_with_part_of_a_time(read, head, row, order):
    rows = [f"{row(k)},{k}" for k in range(24)]
    if head != "date,time" or order == "newest first":  # only order makes 00:00 a day's end
        rows = ORDERS[order](rows)
    assert read([f"{head},v", *rows], None) == list(range(24))


def test_numbers_that_pass_midnight_keep_their_order(read):
    assert read("hour,v\n23,1\n24,2\n1,3\n2,4", 4) == [1, 2, 3, 4]
    assert read("hour,v\n3,1\n2,2\n1,3", 3, stamps="none") == [1, 2, 3]


def test_a_year_sorted_as_text_is_no_typical_year(read):
    rows = [f"{datetime(2023, 2, 1) + 24 * k * HOUR:%m/%d/%Y},{k}" for k in range(365)]
    assert read(["date,v", *sorted(rows)], None, 24) == list(range(365))


def test_rows_sorted_by_their_period(read):
    rows = sorted(intervals(CHICAGO, (2023, 1, 1), 210), key=lambda row: row[2])
    text = ["date,period,v", *(f"{s:%F},{n},{v}" for s, _, n, v in rows)]
    assert read(text, 3, start="2023-01-02") == [24, 25, 26]
