"""Series from weather and load files."""

import tomllib
from datetime import datetime, timedelta

import openpyxl
import pytest
from helpers import cli, fixed, market, reference, save

import dadp

ENTSOE = "Actual Total Load [MW] - BZN|CH"
SMARD = "Netzlast [MWh] Originalauflösungen"


def read(path, column, periods=3, hours=1.0, **keys):
    series = {"file": str(path), "column": column} | keys
    table = market([fixed(1)], [{"n": series}], periods=periods, period_hours=hours, price_cap=1e9)
    return list(dadp.build(**table).participants[1].curves["power"].linear)


@pytest.mark.parametrize(
    ("file", "column", "keys", "values"),
    [
        ("pvgis_45N_8E.epw", "dry bulb", {}, [2.04, 1.98, 1.92]),
        ("pvgis_45N_8E.epw", 7, {"start": "2025-01-01 01:00"}, [1.98, 1.92]),
        ("tmy3_greensboro_723170TYA.csv", "Dry-bulb (C)", {}, [10, 10, 10]),
        ("tmy3_greensboro_723170TYA.csv", "ETR", {"start": "1988-01-01 07:00"}, [25, 228]),
        ("dwd_produkt_tu_stunde_00044.txt", "TT_TU", {}, [15.2, 15.4, 15.4]),
        ("open-meteo-berlin.csv", "temperature_2m (°C)", {}, [9.7, 9.2, 8.7]),
        ("entsoe_load_CH_2021_dst_spring.csv", ENTSOE, {}, [6929, 7571, 7744]),
        ("entsoe_load_CH_2021_dst_spring.csv", ENTSOE, {"start": "2021-03-28 01:00"}, [5973, 6110]),
        (
            "entsoe_load_CH_2021_dst_autumn.csv",
            ENTSOE,
            {"start": "2021-10-31 01:00"},
            [6404, 6268, 6353, 6199],
        ),
        (
            "entsoe_load_CH_2021_dst_autumn.csv",
            ENTSOE,
            {"start": "2021-10-31 01:00Z", "timezone": "Europe/Zurich"},
            [6353, 6199],
        ),
        ("smard_load_2025_jan.csv", SMARD, {"hours": 0.25}, [12103, 11883.75, 11893.25]),
        ("smard_load_2025_jan.csv", SMARD, {"aggregate": "sum"}, [47741.75]),
        ("smard_load_2025_jan.csv", SMARD, {"scale": 2}, [47741.75 / 2]),
        ("district_heat_flensburg_2014.csv", "Flensburg", {}, [168.49, 172.58, 173.58]),
    ],
)
def test_real_downloads(file, column, keys, values):
    path = reference("series", file)
    assert read(path, column, len(values), **keys) == pytest.approx(values)
    assert len(read(path, column, 335)) == 335


def hourly(
    tmp_path,
    form="%Y-%m-%d %H:%M",
    start=datetime(2025, 1, 6, 22),
    count=4,
    minutes=60,
    head="time,v",
    change=str,
):
    rows = (f"{start + timedelta(minutes=minutes * k):{form}},{k + 0.5}" for k in range(count))
    (tmp_path / "s.csv").write_text(change("\n".join([head, *rows, ""])))
    return tmp_path / "s.csv"


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S+01:00",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%Y%m%d%H",
        "%Y%m%d:%H%M",
        "%d-%b-%Y %H:%M",
        "%Y/%m/%d %H:%M",
    ],
)
def test_ways_to_write_a_time(tmp_path, form):
    assert read(hourly(tmp_path, form), "v", 2, start="2025-01-06 23:00") == [1.5, 2.5]


@pytest.mark.parametrize(
    ("form", "head"), [("%d.%m.%Y,%H:%M", "date,time,v"), ("%Y,%m,%d,%H", "YEAR,MO,DY,HR,v")]
)
def test_times_in_several_columns(tmp_path, form, head):
    assert read(hourly(tmp_path, form, head=head), "v", 2, start="2025-01-07") == [2.5, 3.5]


def test_a_workbook_and_a_file_without_times(tmp_path):
    book = openpyxl.Workbook()
    for row in (["when", "v"], [datetime(2025, 1, 6, 0), 1], [datetime(2025, 1, 6, 1), 2]):
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    assert read(tmp_path / "s.xlsx", "v", 1, start="2025-01-06 01:00") == [2]
    (tmp_path / "bare.csv").write_text("v\n1,5\n2,25\n3\n")
    assert read(tmp_path / "bare.csv", "V") == [1.5, 2.25, 3]


def test_rows_are_fitted_to_the_period(tmp_path):
    path = hourly(tmp_path, count=8, minutes=15)
    assert read(path, "v", 2) == [2, 6]
    assert read(path, "v", 2, aggregate="sum") == [8, 24]
    assert read(hourly(tmp_path), "v", 3, 0.5) == [0.5, 0.5, 1.5]
    assert read(hourly(tmp_path), "v", 3, 0.5, aggregate="sum") == [0.25, 0.25, 0.75]


def test_an_hour_may_be_skipped_only_where_clocks_change(tmp_path):
    def skip(text):
        return "\n".join(line for line in text.split("\n") if "02:00" not in line)

    spring = datetime(2025, 3, 30)
    assert read(hourly(tmp_path, start=spring, change=skip), "v") == [0.5, 1.5, 3.5]
    for path in (
        lambda: hourly(tmp_path, start=datetime(2025, 3, 23), change=skip),
        lambda: hourly(tmp_path, start=spring, head="time (UTC),v", change=skip),
    ):
        with pytest.raises(dadp.InputError, match="row 4: there is a gap"):
            read(path(), "v")


@pytest.mark.parametrize("missing", ["", "-999", "-9999.0", "NaN", "n/e"])
def test_a_missing_value_is_an_error_that_names_its_row(tmp_path, missing):
    path = hourly(tmp_path, change=lambda text: text.replace("2.5", missing))
    assert read(path, "v", 2) == [0.5, 1.5]
    with pytest.raises(dadp.InputError, match=r"s\.csv, row 4"):
        read(path, "v", 3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"column": "w"}, "The columns are `time`, `v`"),
        ({"periods": 5}, "cover 4 of the 5 periods"),
        ({"start": "2024-01-01"}, "no row covers `start`"),
        ({"strat": "2024-01-01"}, "Did you mean `start`"),
    ],
)
def test_other_faults(tmp_path, keys, words):
    with pytest.raises(dadp.InputError, match=words):
        read(hourly(tmp_path), **{"column": "v"} | keys)


def test_each_agent_gets_only_its_own_series(tmp_path):
    (tmp_path / "loads.csv").write_text("a,b\n1.25,7.75\n2.25,8.75\n")
    loads = [fixed({"file": "loads.csv", "column": column}) for column in "ab"]
    cli(
        "init",
        save(market(loads, [{"n": 1}], periods=2), tmp_path / "s.toml"),
        "--out",
        tmp_path / "r",
    )
    own = tmp_path / "r/agents/LA1"
    assert tomllib.loads((own / "agent.toml").read_text())["power"]["min"] == [1.25, 2.25]
    assert not any(b"7.75" in path.read_bytes() for path in own.iterdir())
