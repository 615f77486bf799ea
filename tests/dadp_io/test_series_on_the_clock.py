"""Series that follow a market's clock, and forecasts that are refreshed while it runs."""

from datetime import datetime
from math import nan
from zoneinfo import ZoneInfo

import pytest

from dadp_io.fields import Fields
from dadp_io.series.reader import SeriesReader

START = datetime(2026, 2, 3, 10, tzinfo=ZoneInfo("Europe/Oslo"))


def read(tmp_path, first, cells, periods=None, needed_from=1, head="time", **keys):
    rows = (f"2026-02-03 {first + k:02d}:00,{cell}" for k, cell in enumerate(cells))
    (tmp_path / "f.csv").write_text("\n".join([f"{head},v", *rows]))
    reader = SeriesReader(tmp_path, 1.0, periods, start=START, needed_from=needed_from)
    fields = Fields({"file": "f.csv", "column": "v"} | keys, "here")
    values = reader.read(fields)
    assert reader.sources == {tmp_path / "f.csv"}
    return fields.faults or values, any(note.startswith("warning") for note in reader.notes)


@pytest.mark.parametrize(
    ("first", "cells", "settings", "values"),
    [
        (8, [1, 2, 3, 4], {"periods": 2}, (3, 4)),
        (8, [1, 2, 3, 4], {"periods": 2, "head": "time (UTC)"}, (2, 3)),
        (8, [1, 2, 3, 4], {"periods": 1, "timezone": "Europe/Helsinki"}, (4,)),
        (8, [1, 2, 3, 4], {"periods": 2, "start": "2026-02-03 08:00"}, (1, 2)),
        (10, [1, 2, "", ""], {}, (1, 2)),
        (11, ["n/a", 2, 3], {"periods": 4, "needed_from": 4}, (nan, nan, 2, 3)),
        (10, [1, 2], {"periods": 9, "needed_from": 5}, (1, 2)),
        (12, [1, 2], {}, (nan, nan, 1, 2)),
    ],
)
def test_rows_follow_the_market(tmp_path, first, cells, settings, values):
    found, warned = read(tmp_path, first, cells, **settings)
    assert found == pytest.approx(values, nan_ok=True)
    assert not warned


def test_a_blank_line_in_a_bare_column_is_a_missing_value(tmp_path):
    (tmp_path / "f.csv").write_text("v\n1\n2\n\n4\n")
    fields = Fields({"file": "f.csv", "column": "v"}, "here")
    values = SeriesReader(tmp_path, 1.0, None, needed_from=4).read(fields)
    assert values == pytest.approx((1, 2, nan, 4), nan_ok=True)
    assert SeriesReader(tmp_path, 1.0, None).read(fields) is None
    assert "row 4: 'v' is missing" in fields.faults[0]


@pytest.mark.parametrize(("first", "needed_from"), [(2, 1), (2, 2), (20, 1)])
def test_a_file_of_other_dates_starts_at_its_first_row(tmp_path, first, needed_from):
    assert read(tmp_path, first, [1, 2, 3], 2, needed_from) == ((1, 2), True)


@pytest.mark.parametrize(("first", "cells"), [(11, [1, 2, 3]), (10, [1, "", 3]), (10, [1, 2])])
def test_a_period_that_is_needed_must_have_data(tmp_path, first, cells):
    (fault,), _ = read(tmp_path, first, cells, 3)
    assert "f.csv" in fault
