"""A file's last day repeats past its end, by the local clock."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from helpers import fixed, initialised, read_csv
from series_files import reader

import dadp
from agents.alone.known import KnownTariff
from agents.inputs.config import Timing, load_agent
from agents.inputs.source import Source
from dadp_io.errors import InputError
from etc_server.retail import tariff_from

ZONE = ZoneInfo("Europe/Vienna")


def at(*day):
    return datetime(*day, tzinfo=ZONE)


def hours_from(start, count):
    return [(start.astimezone(UTC) + timedelta(hours=k)).astimezone(ZONE) for k in range(count)]


def rows(start, count):
    """Each value is 100 times its day of the month, plus its hour."""
    return [
        "time,v",
        *(f"{t.isoformat()},{100 * t.day + t.hour}" for t in hours_from(start, count)),
    ]


@pytest.mark.parametrize("month", [3, 6, 10])
@pytest.mark.parametrize("begins", [(20, 0), (21, 19), (22, 0), (23, 5)])
def test_the_last_day_repeats_by_the_clock_wherever_the_market_begins(tmp_path, month, begins):
    read, start = reader(tmp_path), at(2026, month, *begins)
    values = read(rows(at(2026, month, 20), 48), 300, market=start, beyond="repeat")
    first_day = at(2026, month, 21)
    assert values == [(2000 if t < first_day else 2100) + t.hour for t in hours_from(start, 300)]
    [warning] = read.warnings
    assert f"ends at 2026-{month:02}-22 00:00" in warning and "last day repeats" in warning


def test_a_last_day_of_23_or_25_hours_still_fills_each_hour(tmp_path):
    read = reader(tmp_path)
    spring = read(rows(at(2026, 3, 29), 23), 24, market=at(2026, 4, 2), beyond="repeat")
    assert spring == [2900, 2901, 2903, *range(2903, 2924)]
    autumn = read(rows(at(2026, 10, 25), 25), 24, market=at(2026, 11, 2), beyond="repeat")
    assert autumn == list(range(2500, 2524))


def test_a_file_that_is_long_enough_gets_no_warning_and_a_gap_is_still_refused(tmp_path):
    read, start = reader(tmp_path), at(2026, 6, 1)
    assert read(rows(start, 3), 3, market=start, beyond="repeat") == [100, 101, 102]
    assert not read.warnings
    lines = rows(start, 30)
    with pytest.raises(InputError, match="a gap"):
        read(lines[:9] + lines[10:], 48, market=start, beyond="repeat")


def test_rows_without_times_repeat_too_and_are_then_scaled_and_offset(tmp_path):
    read = reader(tmp_path)
    values = read("v\n1\n2\n3\n4", 8, hours=8, beyond="repeat", scale=10, offset=1)
    assert values == [11, 21, 31, 41, 21, 31, 41, 21]
    assert read("v\n1\n2", 4, beyond="repeat") == [1, 2, 2, 2]
    assert "less than a day" in read.warnings[0]


def test_an_agent_goes_on_for_years_and_warns_once_it_needs_to(tmp_path, caplog):
    start, path = at(2026, 6, 1), tmp_path / "agent.toml"
    records = [{"start": t.isoformat(), "value": t.hour} for t in hours_from(start, 48)]
    records[-1]["value"] = None
    (tmp_path / "f.json").write_text(json.dumps(records))
    series = '{ file = "f.json", beyond = "repeat" }'
    path.write_text(f'name = "a"\nrole = "esp"\npower = {{ n = 1, max = {series} }}')
    source = Source(load_agent(path))
    for period in (1, 47, 48, 45_000):
        own = source.fresh(Timing(start, period))
        source.warn_of_repeats(period)
        hour = (start.astimezone(UTC) + timedelta(hours=period - 1)).astimezone(ZONE).hour
        assert own.has_data(period + 48) and own.curves["power"].max[period - 1] == hour
        assert caplog.text.count("its last day repeats") == (period >= 48)


@pytest.mark.parametrize("day", [(3, 27), (3, 29), (10, 23), (10, 25)])
@pytest.mark.parametrize("beyond", [{}, {"beyond": "repeat"}])
def test_the_retailers_tariff_repeats_alike_at_the_etc_and_at_an_agent(tmp_path, day, beyond):
    start = at(2026, *day) - timedelta(days=1)
    known = [t for t in hours_from(start, 50) if t.day <= day[1]]
    (tmp_path / "f.csv").write_text("\n".join(["time,v", *(f"{t},{t.hour}" for t in known)]))
    series = {"file": str(tmp_path / "f.csv"), "offset": 1} | beyond
    retailer = dadp.build(
        start=f"{start:%Y-%m-%d %H:%M}",
        timezone=ZONE.key,
        periods=150,
        retailer={"price": series},
        la=[{"name": "a", "power": {"min": 1, "max": 1}}],
    ).rules.retailer
    told = tariff_from(retailer, len(known) + 1)
    theirs = KnownTariff(told.first, tuple(told.price), tuple(told.feed_in), 24, retailer.start)
    for period, t in list(enumerate(hours_from(start, 150), 1))[len(known) :]:
        hour = 3 if (day, t.hour) == ((3, 29), 2) else t.hour
        assert retailer.rates(period).price == theirs.prices(period).price == hour + 1
        assert retailer.rates(period).is_repeated


@pytest.mark.thorough
def test_series_of_different_lengths_survive_the_split_of_a_market_without_an_end(tmp_path):
    start = at(2026, 6, 1)
    for name, count in (("short", 24), ("long", 30)):
        (tmp_path / name).write_text("\n".join(rows(start, count)))
    short, long = ({"file": name, "column": "v", "beyond": "repeat"} for name in ("short", "long"))
    table = {
        "start": "2026-06-01 00:00",
        "timezone": ZONE.key,
        "periods": "open",
        "la": [{"name": "a", "power": fixed(1)}],
        "esp": [{"name": "b", "power": {"n": short, "max": long}}],
    }
    own = load_agent(initialised(table, tmp_path) / "agents/b/agent.toml").participant
    assert own.has_data(35_136)
    assert (own.curves["power"].linear[48], own.curves["power"].max[48]) == (100, 200)


def test_an_invoices_tariff_repeats_only_if_it_says_so(tmp_path):
    table = {
        "start": "2026-06-03 00:00",
        "timezone": ZONE.key,
        "periods": 2,
        "la": [{"name": "a", "power": fixed(1)}],
        "esp": [{"name": "b", "power": {"n": 0}}],
    }
    run = dadp.run(table, tmp_path / "run")
    (tmp_path / "m.csv").write_text("name,period,energy\na,1,2\na,2,2\n")
    (tmp_path / "f.csv").write_text("\n".join(rows(at(2026, 6, 1), 24)))

    def settle(**keys):
        series = {"file": str(tmp_path / "f.csv"), "scale": 2, "offset": 5} | keys
        tariff = {"short_price": series, "long_price": 0, "unmetered": ["b"]}
        dadp.settle(run, tmp_path / "m.csv", tariff, tmp_path / "out")
        return [float(row["imbalance"]) for row in read_csv(tmp_path / "out/a.csv")]

    with pytest.raises(InputError, match="outside the market's dates"):
        settle()
    assert settle(beyond="repeat") == [205, 207]


def test_a_gap_in_a_last_day_that_lies_before_the_market_is_named(tmp_path):
    read, lines = reader(tmp_path), rows(at(2026, 6, 1), 48)
    lines[27] = lines[27].partition(",")[0] + ","
    assert read(lines, 4, market=at(2026, 6, 9), beyond="repeat") == [200, 201, 102, 203]
    [warning] = read.warnings
    assert "lacks 1 of its values, so earlier ones stand in" in warning
