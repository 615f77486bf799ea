"""Series from JSON, as evcc and aWATTar give them."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.series.reader import SeriesReader

START = datetime.fromisoformat("2026-02-03T00:00+01:00")
HOURS = [START + timedelta(hours=k) for k in range(4)]
VALUES = [1.125, 0, -0.5]
ROWS = list(zip(HOURS, HOURS[1:], VALUES, strict=False))
RATES = [{"start": a.isoformat(), "end": b.isoformat(), "value": v} for a, b, v in ROWS]
LISTS = [[int(a.timestamp()), int(b.timestamp()), v] for a, b, v in ROWS]
AWATTAR = [
    {"start_timestamp": a * 1000, "end_timestamp": b * 1000, "marketprice": v, "unit": "Eur/MWh"}
    for a, b, v in LISTS
]
SOLAR = [{"ts": f"{a.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}", "val": v} for a, _, v in ROWS]
STATE = {
    "loadpoints": [{"mode": "pv"}],
    "forecast": {"grid": LISTS, "solar": {"timeseries": SOLAR}},
}


def read(tmp_path, content, periods=3, name="f.json", encoding="utf-8", start=START, **keys):
    text = content if isinstance(content, str) else json.dumps(content, indent=1)
    (tmp_path / name).write_text(text, encoding=encoding)
    files = SeriesReader(tmp_path, 1.0, periods, start=start, unit="kWh", currency="EUR")
    fields = Fields({"file": name} | keys, "here")
    values = files.read(fields)
    fields.check()
    return list(values), [note for note in files.notes if note.is_warning]


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (RATES, {}),
        (RATES, {"start": None}),
        (RATES[::-1], {"name": "download", "encoding": "utf-16"}),
        ({"rates": RATES}, {"column": "value"}),
        ({"result": {"rates": RATES}}, {"encoding": "utf-8-sig"}),
        ([{"price": r["value"], "end": r["end"], "start": r["start"]} for r in RATES], {}),
        ([RATES[0], RATES[1] | {"estimate": True}, RATES[2]], {}),
        ([*RATES, {"start": HOURS[3].isoformat(), "value": None}], {"periods": None}),
        (STATE, {"block": "forecast.grid"}),
        (STATE, {"block": "timeseries"}),
        ({"object": "list", "data": AWATTAR}, {"scale": 1}),
    ],
)
def test_each_form_gives_the_same_values(tmp_path, content, settings):
    assert read(tmp_path, content, **settings) == (VALUES, [])


@pytest.mark.parametrize("content", [RATES, LISTS, AWATTAR, SOLAR])
def test_records_follow_the_markets_clock(tmp_path, content):
    assert read(tmp_path, content, 2, start=HOURS[1], scale=1) == (VALUES[1:], [])


def test_a_price_per_mwh_is_not_silently_one_per_kwh(tmp_path):
    _, [doubt] = read(tmp_path, {"data": AWATTAR}, offset=0.2)
    assert doubt.code == "other-unit" and "scale = 0.001" in doubt
    values, doubts = read(tmp_path, {"data": AWATTAR}, scale=0.001, offset=0.2)
    assert values == pytest.approx([0.201125, 0.2, 0.1995]) and not doubts


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ([RATES[0], RATES[1] | {"value": None}, RATES[2]], "row 2: 'value' is missing"),
        ([RATES[0] | {"value": None}, *RATES[1:]], "row 1: 'value' is missing"),
        ([RATES[0], RATES[1] | {"value": True}, RATES[2]], "'true' is not a number"),
        ([RATES[0], RATES[2]], "there is a gap"),
        ([RATES[0], None], "row 2: it is no record"),
        ([AWATTAR[0], AWATTAR[1] | {"unit": "ct/kWh"}], "`unit` is both"),
        (STATE, "one of: loadpoints, forecast.grid, forecast.solar.timeseries"),
        ({"rates": None}, "no list of records"),
        ([{}], "`column` is missing"),
        (json.dumps(RATES)[:-9], "not valid JSON"),
        ("<html>Too many requests</html>", "not valid JSON"),
        pytest.param("[" * 100_000, "nests too deeply", id="deep"),
    ],
)
def test_a_bad_file_gets_one_message(tmp_path, content, words):
    with pytest.raises(InputError, match=words) as refusal:
        read(tmp_path, content)
    assert len(refusal.value.faults) == 1
