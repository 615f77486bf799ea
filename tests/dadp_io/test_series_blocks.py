"""Files that hold several tables or several series."""

from datetime import datetime

import pytest
from series_files import HOUR, MADRID, intervals, reader

from dadp_io.errors import InputError


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def rows(value, count=3, first=0, form="{time},{v}"):
    times = (datetime(2025, 5, 5) + (first + k) * HOUR for k in range(count))
    return [form.format(time=time, v=value + k) for k, time in enumerate(times)]


REPORT = """05/01/24\t\t\tOutput by source (MW)
\tHour\t\tSMALL HYDRO\tWIND TOTAL\tSOLAR PV\tWAVES\t\t
\t1\t\t31\t\t41\t\t51\t\t61
\t2\t\t32\t\t42\t\t52\t\t62
\t\t\t
\t\t\tAll production
\tHour\t\tRENEWABLES\tGAS\t\tIMPORTS\t\t
\t1\t\t71\t\t81\t\t91\t\t
\t2\t\t72\t\t82\t\t92\t\t
\t3\t\t73\t\t83\t\t93\t\t
\tTotal\t\t\t\t246
"""


@pytest.mark.parametrize("text", [REPORT, REPORT.expandtabs(7)])
def test_each_aligned_table_has_its_own_columns(read, text):
    assert read(text, None, column="SOLAR PV") == [51, 52]
    assert read(text, None, column="WAVES") == [61, 62]
    assert read(text, 3, column="GAS") == [81, 82, 83]
    assert read(text, column="WIND TOTAL", block="by source") == [41, 42]
    assert read(REPORT, column=3, block=2) == [81, 82]
    with pytest.raises(InputError, match="cover 2 of the 3"):
        read(text, 3, column="SOLAR PV")


def test_aligned_reports_that_follow_each_other(read):
    assert read(REPORT + REPORT.replace("05/01", "05/02"), 4, column="SOLAR PV") == [51, 52] * 2
    assert read("\t\tlong heading\tv\n0\t\t1\t\t5\n1\t\t2\t\t6") == [5, 6]


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize(
    "between",
    [["-----", "Fed in", "time,v"], ["time,v"], ["", "Fed in"], [""], ["Meter,77", "time,v"]],
)
def test_a_second_block_for_the_same_times(read, between, count):
    text = ["Drawn", "time,v", *rows(10, count), *between, *rows(40, count + 1)]
    with pytest.raises(InputError, match=r"a second block begins at row \d+.*block = 2") as caught:
        read(text)
    assert "timezone" not in str(caught.value)
    assert read(text, block=1) == read(text, block="drawn") == [10, 11]
    assert read(text, block=2) == [40, 41]
    with pytest.raises(InputError, match=r"no block 3. Set `block` to one of: 1 from row 1"):
        read(text, block=3)


def test_blocks_that_continue_each_other_are_one_series(read):
    first = ["May, first part", "time,v,w", *rows(10, 2, 0, "{time},{v},0")]
    for second in (
        ["time,v,w", *rows(12, 3, 2, "{time},{v},0")],
        ["w,Time,V", *rows(12, 3, 2, "0,{time},{v}")],
    ):
        assert read([*first, "", "May, second part", *second], None) == [10, 11, 12, 13, 14]
        assert read([*second, *first], None) == [10, 11, 12, 13, 14]


@pytest.mark.parametrize("head", ["time,w", "date,w"])
def test_another_table_is_not_read(read, head):
    text = ["time,v", *rows(10, 250), "", head, *rows(900, 260)]
    assert read(text, None) == list(range(10, 260))
    assert read(text, column="w") == [900, 901]


def test_blocks_that_take_turns_and_name_themselves_in_the_header(read):
    text = []
    for first in (0, 3):
        text += ["", "Delivered time period,v", *rows(10 + first, 3, first)]
        text += ["", "Received time period,v", *rows(40 + first, 3, first)]
    with pytest.raises(InputError, match=r"block 2 from row 7 \('Received time period'\)"):
        read(text)
    assert read(text, None, block="received") == list(range(40, 46))
    assert read(["time,v", *rows(1), "", "Totals", "date,v", "2025-05-05,6"], None) == [1, 2, 3]


def test_remarks_below_an_aligned_table(read):
    text = "Hour\t\tLONG HEADING\tv\t\tw\n1\t\t9\t\t5\t\t9\n2\t\t9\t\t6\t\t9\n\n"
    assert read(text + "Peak\t\t6\nLow\t\t5\nMean\t\t5.5") == [5, 6]


def test_what_is_no_header(read):
    assert read(["time,v", *rows(1, 1), "", "Note: estimated, not measured", *rows(2, 1, 1)]) == [
        1,
        2,
    ]
    assert read(["time,v", *rows(7, 1, 1), "", "time,v", *rows(1)]) == [1, 2]
    with pytest.raises(InputError, match="row 3: 'v': 'n/a'"):
        read("zone,v\nzone,1\nzone,n/a\nzone,3")


def test_blocks_without_times_draw_a_warning(read):
    assert read("Drawn\nhour,v\n1,5\n2,6\nFed in\nhour,v\n1,7\n2,8") == [5, 6]
    assert "block = 2" in read.warnings[0]


def test_tables_side_by_side(read):
    pairs = zip(rows(10), rows(40, first=1), strict=True)
    text = ["time,v,,time,v", *(f"{left},,{right}" for left, right in pairs)]
    assert read(text, column=5, start="2025-05-05 01:00") == [40, 41]


@pytest.mark.parametrize("idle", [None, "0", ""])
def test_day_and_night_registers(read, idle):
    text = ["time,register,v"]
    for start, _, _, value in intervals(MADRID, (2023, 10, 28), 2):
        used, other = ("HT", "NT") if 6 <= start.hour < 22 else ("NT", "HT")
        cells = {other: idle, used: value, "export": 99}
        text += [f"{start:%F %R},{name},{v}" for name, v in cells.items() if v is not None]
    assert read(text, None, where={"register": ["ht", "nt"]}) == list(range(49))
    assert not read.warnings


def test_registers_that_overlap_or_are_left_out(read):
    text = ["time,register,v", *rows(1, form="{time},1.8.1,{v}"), *rows(7, form="{time},1.8.2,{v}")]
    both = {"register": ["1.8.1", "1.8.2"]}
    assert read(text, where=both, aggregate="sum") == [8, 10]
    with pytest.raises(InputError, match=r'row 5: it and row 2.*aggregate = "sum"'):
        read(text, where=both)
    assert read(text, where={"register": ["1.8.1", "1.8.3"]}) == [1, 2]
    assert "no row has '1.8.3'" in read.warnings[0]
    with pytest.raises(InputError, match="must give a heading"):
        read(text, where={"register": []})
    text = ["time,tariff,v", *rows(1, 2, 0, "{time},low,{v}"), *rows(1, 2, 2, "{time},high,{v}")]
    with pytest.raises(InputError, match="list those in `where`"):
        read([*text, *rows(1, 2, 4, "{time},low,{v}")], 6, where={"tariff": "low"})


def test_headings_of_several_words_between_single_spaces(read):
    text = "Hour SMALL HYDRO v w x\n1 31 5 8 9\n2 32 6 8 9"
    with pytest.raises(InputError, match="more headings than cells"):
        read(text)
    assert read(text, column=3, separator="space") == [5, 6]
