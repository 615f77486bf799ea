"""Scenarios, tables, MATPOWER cases and custom curves, as people write and save them."""

import math

import openpyxl
import pytest
from helpers import cli, cli_json, fixed, market, reference, save
from scipy.optimize import brentq

import dadp

TABLE = (
    "name,role,alpha,beta,m,n,min,max\nMüller,esp,,,0.004,5.3,200,1450\ntown,la,64,0.03,,,0,150\n"
)
GERMAN = TABLE.replace(",", ";").replace(".", ",")


def load(tmp_path, content, name="t.csv", **settings):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return dadp.load(tmp_path / name, **settings)


def assert_is_the_table(scenario):
    seller, buyer = scenario.participants
    assert (seller.name, seller.role, buyer.role) == ("Müller", "esp", "la")
    figures = [
        (c.linear, c.quadratic, c.min, c.max) for p in (seller, buyer) for c in p.curves.values()
    ]
    assert figures == [(5.3, 0.004, 200, 1450), (64, 0.03, 0, 150)]


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        TABLE.replace("\n", "\r"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " | "),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1450", "1.450"),
        GERMAN.replace("1450", "1 450,00"),
        TABLE.replace("1450", '"1,450"'),
        "Plants, 2025\n\n" + TABLE.replace("\n", "\n,,,\n") + "Total,,,,,,200,1600\n",
        TABLE.replace("name,role", "NAME,Role").replace("max", "Max (MWh)").replace("esp", "ESP"),
        TABLE.replace("\n", ",owner\n").replace("Müller", '"Müller"'),
        TABLE.replace(",,,0.004", ",-,n/a,4E-3").replace("5.3", "$5.30"),
        TABLE.replace("max\n", "max\n,,$/MWh,,,$/MWh,MWh,MWh\n"),
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, content):
    assert_is_the_table(load(tmp_path, content))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Братская ГЭС", "cp1251"), ("三峡水电站", "gbk"), ("Société Générale", "latin-1")],
)
def test_names_in_old_code_pages(tmp_path, name, encoding):
    scenario = load(tmp_path, TABLE.replace("Müller", name).encode(encoding))
    assert scenario.participants[0].name == name
    assert "set `encoding`" in scenario.notes[0]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("plants")
    for line in ["Plants", "", *TABLE.splitlines()]:
        sheet.append([None, *(float(c) if c[:1].isdigit() else c or None for c in line.split(","))])
    book.save(path)
    assert_is_the_table(dadp.load(path))
    book.copy_worksheet(sheet)["I4"] = "=1000+450"
    book.save(path)
    with pytest.raises(dadp.InputError, match="Set `sheet`"):
        dadp.load(path)
    assert_is_the_table(dadp.load(path, sheet="plants"))
    with pytest.raises(dadp.InputError, match="with its values"):
        dadp.load(path, sheet="plants Copy")


def test_only_a_truly_ambiguous_number_is_refused(tmp_path):
    text = "name;role;n;min;max\nG;esp;5;0;1.450\nL;la;;1;1\n"
    with pytest.raises(dadp.InputError, match=r"line 2.*1\.45 or 1450.*`decimal`"):
        load(tmp_path, text)
    assert load(tmp_path, text, decimal="comma").participants[0].curves["power"].max == 1450


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TABLE.replace("max", "maxx"), "Did you mean `max`"),
        (TABLE.replace("5.3", "5,3"), "line 2: it has more cells"),
        (TABLE.replace("esp", "plant"), "line 2: `role`"),
        (TABLE + "town,la,1,1,,,0,1\n", "line 4: `name` town is a duplicate"),
        (TABLE.replace("esp,,", "esp,9,"), "`alpha` is not for an ESP"),
        (TABLE.replace("1450", "lots"), "'lots' is not a number"),
        (TABLE.replace("0.004", "NaN"), "'NaN' is not a number"),
        (TABLE.encode().replace(b"town", b"t\xf6wn"), "line 3: the file mixes encodings"),
        (TABLE.replace("Müller", '"Müller'), "line 2: a whole row lies inside one cell"),
        (TABLE + "G;esp;;;1;2;0;9\n", "line 4: a whole row lies inside one cell"),
        (TABLE.replace("min,max", "min (MW),max (GW)"), "mix GWh and MWh"),
        ("", "no row has the headings"),
        (b"\x89PNG\0\0\0\rIHDR" + bytes(range(1, 200)), "t.csv"),
        (b"PK\x03\x04 torn", "no readable workbook"),
    ],
)
def test_a_bad_table_names_line_and_remedy(tmp_path, content, words):
    with pytest.raises(dadp.InputError, match=words):
        load(tmp_path, content)


def test_one_agent_may_have_a_row_for_each_carrier(tmp_path):
    text = "name,role,carrier,n,max\nchp,esp,Power,30,5\nchp,esp,heat,10,8\n"
    assert list(load(tmp_path, text).participants[0].curves) == ["power", "heat"]


def test_check_reports_every_fault_at_once(tmp_path):
    table = market(
        [{"alpha": 9, "bta": 1}, {"alpha": [1, 2, 3], "beta": 1}, {"steps": [[1, 5], [1, 9]]}],
        [{"n": 1, "min": 5, "max": 2}, {"m": -1, "n": 1}, {"n": 20_000}, {"n": math.nan}],
        periods=2,
        price_flor=0,
    )
    table["esp"][1]["name"] = "LA1"
    said = cli("check", save(table, tmp_path / "s.toml"), status=2).stderr
    expected = [
        "mean `price_floor`",
        "mean `beta`",
        "3 values for 2 periods",
        "`steps` slope the wrong way",
        "above `max`",
        "`m` is -1, so the curve slopes",
        "duplicate",
        "beyond the price cap",
        "finite",
    ]
    lines = said.splitlines()
    assert len(lines) == len(expected)
    assert all(
        words in line and "s.toml" in line for words, line in zip(expected, lines, strict=True)
    )


def test_check_shows_units_and_warns(tmp_path):
    table = market([fixed([15, 50])], [{"n": 1, "max": 20}, {"n": 2, "max": 10}], periods=2)
    said = cli("check", save(table, tmp_path / "s.toml")).stdout
    assert "n 1 money/MWh" in said
    assert "cannot do without ESP1" in said
    assert "cannot do without ESP2" not in said
    assert "cannot be met" in said


def test_limits_are_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**33)
    assert "limit is 100 MB" in cli("check", tmp_path / "huge.csv", status=2).stderr
    with pytest.raises(dadp.InputError, match="at most 1,000,000"):
        dadp.build(**market([fixed(1)], [fixed(1)], periods=10**9))
    with pytest.raises(dadp.InputError, match="100,000 agents"):
        dadp.build(la=[{}] * 100_001)
    with pytest.raises(dadp.InputError, match="Upgrade dadp"):
        dadp.build(format=2)


@pytest.mark.thorough
def test_published_matpower_cases_clear_through_sockets(tmp_path):
    prices = {
        "case9Q": 24.044190,
        "case30pwl": 44,
        "t_auction_case": 50,
        "ex_case3a": 30,
        "pglib_opf_case14_ieee": 7.920951,
        "case_ACTIVSg200": 6.71,
    }
    for name, price in prices.items():
        result = cli_json(
            "run", reference("matpower", f"{name}.m"), "--workers", 2, "--out", tmp_path / name
        )
        assert result["auctions"][0]["markets"][0]["price"] == pytest.approx(price, abs=1e-6)


CASE = """function mpc = small
mpc.bus = [1 3 100; 2 1 -20  % a negative load
           3 4 999];
%{
mpc.bus = [1 3 5];
%}
mpc.gen = [
  1, 0, 0, 0, 0, 1, 100, 1, ...
     200, 0;
  1 0 0 0 0 1 100 1 30 -30;
  1 0 0 0 0 1 100 0 500 0;
];
mpc.gencost = [1 0 0 4 0 0 50 500.001 100 1000 200 3000;
  2 0 0 3 0.5 20 7 0 0 0 0 0; 2 0 0 2 1 0 0 0 0 0 0 0];
"""


def test_matpower_in_its_odd_forms(tmp_path):
    scenario = load(tmp_path, CASE, "c.m")
    assert "network is ignored" in scenario.notes[0]
    trades = dadp.run(scenario).trades()
    assert trades[0]["price"] == pytest.approx(10)
    assert {t["name"]: t["quantity"] for t in trades} == pytest.approx(
        {"L1": 100, "L2": 20, "G1": 90, "G2": 0, "G2 load": 10}
    )
    in_kilowatts = load(
        tmp_path, CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", "c.m"
    )
    assert in_kilowatts.participants[-2].curves["power"].max == 0.1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CASE + "mpc.gen(:, 9) = rand(3, 1);", "line 15: code changes `gen`"),
        (CASE.replace("500.001", "900"), "wrong way"),
        (CASE.replace("-20", "system('x')"), "line 2"),
        (CASE.replace("gencost", "other"), "no `gencost`"),
    ],
)
def test_matpower_that_cannot_be_read_as_data(tmp_path, text, words):
    with pytest.raises(dadp.InputError, match=words):
        load(tmp_path, text, "c.m")


CODE = """import math, pathlib
print("loaded")
pathlib.Path(__file__).with_name("ran").touch()
def value(quantity, a): return a * math.log1p(quantity)
def cost(quantity): return 2 * quantity + quantity**3 / 100
def root(quantity): return 60 * math.sqrt(quantity)
def kinked(quantity): return 3 * quantity + 40 * max(quantity - 10, 0)
"""


def custom(tmp_path, value, cost, **parameters):
    (tmp_path / "curves.py").write_text(CODE)
    la = {"custom": f"curves.py:{value}", "parameters": parameters, "max": 80}
    return save(market([la], [{"custom": f"curves.py:{cost}", "max": 60}]), tmp_path / "s.toml")


@pytest.mark.thorough
def test_custom_curves_need_a_flag_and_reach_the_optimum(tmp_path):
    path = custom(tmp_path, "value", "cost", a=300)
    for command in ("run", "check", "compare"):
        assert "--allow-code" in cli(command, path, status=2, cwd=tmp_path).stderr
    assert not (tmp_path / "ran").exists()
    auction = cli_json("run", path, "--allow-code", "--out", tmp_path / "r")["auctions"][0]
    best = brentq(lambda q: 300 / (1 + q) - 2 - 0.03 * q**2, 0, 60)
    assert auction["markets"][0]["price"] == pytest.approx(300 / (1 + best), rel=1e-6)
    assert auction["rounds"] <= 40
    (tmp_path / "r/agents/LA1/ran").unlink()
    cli("report", tmp_path / "r"), cli("check", tmp_path / "r/agents/LA1/agent.toml")
    assert not (tmp_path / "r/agents/LA1/ran").exists()


def test_custom_curves_with_a_corner_and_an_endless_slope(tmp_path):
    (row,) = dadp.run(dadp.load(custom(tmp_path, "root", "kinked"), allow_code=True)).markets()
    assert (row["volume"], row["price"]) == pytest.approx((10, 30 / math.sqrt(10)), rel=1e-4)


def test_a_custom_curve_that_slopes_the_wrong_way_is_reported(tmp_path):
    with pytest.raises(dadp.InputError, match=r"LA1.*wrong way"):
        dadp.load(custom(tmp_path, "cost", "cost"), allow_code=True)
