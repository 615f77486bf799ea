"""Files with a column for each hour, for a part of one, or for each day."""

from datetime import datetime, time, timedelta
from itertools import groupby

import openpyxl
import pytest
from series_files import CHICAGO, HOUR, LONDON, MADRID, intervals, reader

import dadp
from dadp_io.errors import InputError

DAY = datetime(2024, 6, 3)
# For each form: its minutes, and a heading from the column's start, its end and its number.
HEADINGS = {
    "starts": (60, lambda s, e, n: f"{s:%R}"),
    "ends": (30, lambda s, e, n: f"{e.hour}:{e:%M}"),
    "to 24:00": (15, lambda s, e, n: "24:00" if n == 96 else f"{e:%R}"),
    "middles": (60, lambda s, e, n: f"{s:%H}:30"),
    "am and pm": (60, lambda s, e, n: f"{s:%I:%M %p} kWh"),
    "ranges": (60, lambda s, e, n: f"{s:%R}-{e:%R}"),
    "ranges of hours": (60, lambda s, e, n: f"{n - 1} - {n}"),
    "digits": (30, lambda s, e, n: f"KWH_{e:%H%M}"),
    "from 1": (60, lambda s, e, n: f"{n}"),
    "from 0": (60, lambda s, e, n: f"{n - 1}"),
    "H01": (60, lambda s, e, n: f"H{n:02}"),
    "HE": (60, lambda s, e, n: f"HE {n}"),
    "with a unit": (60, lambda s, e, n: f"Hour {n} (MW)"),
    "half hours": (30, lambda s, e, n: f"hh_{n - 1}"),
    "quarters": (15, lambda s, e, n: f"Q{n}"),
    "hour and quarter": (15, lambda s, e, n: f"Hour {s.hour + 1} Q{s.minute // 15 + 1}"),
}


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def table(form, days=2):
    """Each cell holds the number of hours from the first midnight to its start."""
    minutes, heading = HEADINGS[form]
    step, count = timedelta(minutes=minutes), 1440 // minutes
    head = [heading(DAY + n * step, DAY + (n + 1) * step, n + 1) for n in range(count)]
    rows = [[str(24 * d + n * minutes // 60) for n in range(count)] for d in range(days)]
    return head, rows


def lines(head, rows, days=(DAY, DAY + 24 * HOUR)):
    dated = (f"{day:%F},{','.join(row)}" for day, row in zip(days, rows, strict=True))
    return [f"date,{','.join(head)}", *dated]


@pytest.mark.parametrize("form", HEADINGS)
def test_ways_to_head_the_columns(read, form):
    head, rows = table(form)
    assert read(lines(head, rows), None, column=None) == list(range(48))
    text = lines([*head, "Total"], [[*row, "999"] for row in rows])
    text = ["Prices;all", *(line.replace(",", ";") for line in (text[0], *text[:0:-1]))]
    assert read(text, column=None, start="2024-06-03 23:00") == [23, 24]
    assert not read.warnings
    assert read(lines(head, rows), 24, column=head[0]) == [0] * 24
    assert any("Leave `column` out" in warning for warning in read.warnings)


def by_day(zone, day, minutes):
    days = groupby(intervals(zone, day, 3, minutes), lambda row: row[0].date())
    return {date: list(rows) for date, rows in days}


CHANGES = [(MADRID, (2023, 3, 25)), (MADRID, (2023, 10, 28)), (CHICAGO, (2023, 11, 4))]


@pytest.mark.parametrize(("zone", "day"), [*CHANGES, (LONDON, (2023, 3, 25))])
@pytest.mark.parametrize("minutes", [60, 30, 15])
@pytest.mark.parametrize(("spare", "filler"), [(1, ""), (1, "0"), (1, None), (0, None)])
def test_numbers_count_on_through_a_change_of_the_clocks(read, zone, day, minutes, spare, filler):
    days, count = by_day(zone, day, minutes), (24 + spare) * 60 // minutes
    rows = [[str(row[3] + 1) for row in rows] for rows in days.values()]
    rows = [row + [filler] * (count - len(row)) * (filler is not None) for row in rows]
    text = lines([str(n + 1) for n in range(count)], rows, days)
    hours = list(range(1, 72 + (0 if day[1] == 3 else 2)))
    assert read(text, None, column=None) == hours
    assert read(text, None, column=None, timezone=zone.key) == hours
    assert read(text, 1, column=None, start=f"{max(days)} 22:00") == [hours[-2]]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize(
    ("minutes", "heading"),
    [
        (60, lambda s, again: f"Hour {s.hour + 1}{'AB'[s.fold] * again}"),
        (15, lambda s, again: f"Hour {s.hour + 1}{'AB'[s.fold] * again} Q{s.minute // 15 + 1}"),
        (15, lambda s, again: f"{s:%R}{' (2)' * s.fold}"),
    ],
)
def test_headings_follow_the_clock(read, zone, day, minutes, heading):
    long = by_day(zone, (2023, 10, 29) if zone is MADRID else (2023, 11, 5), minutes)
    starts = [row[0] for row in long[min(long)]]
    twice = {start.hour for start in starts if start.fold}
    days = by_day(zone, day, minutes)
    values = [{(f"{r[0]:%R}", r[0].fold): str(r[3]) for r in rows} for rows in days.values()]
    rows = [[row.get((f"{s:%R}", s.fold), "") for s in starts] for row in values]
    text = lines([heading(s, s.hour in twice) for s in starts], rows, days)
    for keys in ({}, {"timezone": zone.key}):
        assert read(text, None, column=None, **keys) == list(range(71 if day[1] == 3 else 73))
        assert not read.warnings


def test_columns_in_another_order(read):
    head, rows = table("H01")
    head = [name.replace("H0", "H") for name in head]
    order = sorted(range(24), key=head.__getitem__)
    mixed = [[cells[k] for k in order] for cells in (head, *rows)]
    assert read(lines(mixed[0], mixed[1:]), None, column=None) == list(range(48))
    gas_day = [f"{(6 + k) % 24}:00" for k in range(24)]
    assert read(lines(gas_day, rows), column=None, start="2024-06-04 05:00") == [23, 24]


def test_what_stands_beside_the_hours(read):
    head, rows = table("HE")
    head, first, second = (",".join(cells) for cells in (head, *rows))
    text = [f"zone,year,month,day,{head}", f"a,2024,6,3,{first}", f"b,2024,6,3,{second}"]
    assert read(text, column=None, where={"zone": "b"}) == [24, 25]
    assert read(text, column=None, where={"zone": ["a", "b"]}, aggregate="sum") == [24, 26]
    undated = [f"node,{head}", f"a,{first}", f"b,{second}"]
    assert read(undated, column=None, where={"node": "b"}) == [24, 25]
    for several in (text, undated):
        with pytest.raises(InputError, match="holds several series"):
            read(several, column=None)
    assert read([f"day,{head}", f"Mon,{first}", f"Tue,{second}"], 48, column=None)[-1] == 47
    assert read([f"300,20240603,{first},A", f"300,20240604,{second},A"], 48, column=None)[-1] == 47
    both = [f"date,{head.replace('HE', 'import')},{head.replace('HE', 'export')}"]
    both += [f"2024-06-03,{first},{second}"]
    assert read(both, column="export") == [24, 25]
    with pytest.raises(InputError, match="one of: import, export"):
        read(both, column=None)


def test_faults_name_the_cell(read):
    head, rows = table("H01")
    rows[1][2] = ""
    with pytest.raises(InputError, match="row 3: 'H03' is missing"):
        read(lines(head, rows), 30, column=None)
    with pytest.raises(InputError, match="leave `column` out"):
        read(lines(head, rows), column="price")
    with pytest.raises(InputError, match=r"`column` is missing.*`time`, `v`"):
        read("time,v\n2024-06-03 00:00,1", column=None)
    with pytest.raises(InputError, match="a time of day of its own"):
        read([f"time,{','.join(head)}", f"2024-06-03 07:00,{','.join(rows[0])}"], column=None)


def test_numbered_columns_may_be_buses(read):
    head, rows = table("from 1")
    text = [",".join(cells) for cells in (["hour", *head], ["1", *rows[0]], ["2", *rows[1]])]
    assert (read(text, column="3"), read.warnings) == ([2, 26], [])


def test_a_column_for_each_day_or_stamp(read):
    text = ["Hour,2023-10-28,2023-10-29", *(f"{k + 1},{k},{k + 24}" for k in range(24)), "25,,48"]
    assert read(text, None, column=None) == list(range(49))
    text = ["meter,2024-06-03 00:00,2024-06-03 01:00,2024-06-03 02:00", "a,1,2,3", "b,4,5,6"]
    assert read(text, column=None, where={"meter": "b"}, start="2024-06-03 01:00") == [5, 6]


def test_a_workbook_with_times_for_headings(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Day", *(time(k) for k in range(1, 24)), timedelta(days=1)])
    book.active.append([DAY, *range(24)])
    book.save(tmp_path / "s.xlsx")
    series = {"file": str(tmp_path / "s.xlsx"), "start": "2024-06-03 22:00"}
    scenario = dadp.build(periods=2, esp=[{"name": "grid", "power": {"n": series}}])
    assert scenario.participants[0].curves["power"].linear == (22, 23)
