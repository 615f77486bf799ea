"""Formulas in workbooks, and the limits on tables of every kind."""

import zipfile
from datetime import datetime, time

import openpyxl
import pytest
from helpers import fixed, market
from openpyxl.styles import Font
from openpyxl.worksheet.formula import ArrayFormula, DataTableFormula

import dadp
from dadp_io.tables.sheets import Dialect, read_sheet

ROWS = [["name", "role", "n", "max", "remark"], ["A", "esp", 5, 70], ["B", "esp", 6, 80]]


def saved(tmp_path, cells=None, edit=None, rows=ROWS):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in rows:
        book.active.append(row)
    for place, value in (cells or {}).items():
        book.active[place] = value
    book.save(path)
    if edit:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in parts.items():
                archive.writestr(name, edit(text.replace(" />", "/>").replace("<v></v>", "<v/>")))
    return path


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ({"D2": '=IF(C2="","",9)'}, "D2"),
        ({"D3": ArrayFormula("D3", "=SUM(C2:C3)")}, "D3"),
        ({"D2": ArrayFormula("D2:D3", "=C2:C3"), "D3": None}, "D3"),
        ({"D2": DataTableFormula("D2:D3", r1="C2")}, "D2"),
        ({"A3": "=A2&1"}, "A3"),
        ({"D1": '="max"'}, "D1"),
    ],
)
def test_a_formula_without_a_value_is_refused(tmp_path, cells, named):
    with pytest.raises(dadp.InputError, match=f"cell {named} holds a formula"):
        dadp.load(saved(tmp_path, cells))


def test_what_a_formula_has_stored(tmp_path):
    def limit(edit):
        path = saved(tmp_path, {"D2": "=C2*2"}, edit)
        return dadp.load(path).participants[0].curves["power"].max

    assert limit(lambda text: text.replace("<v/>", "<v>10</v>")) == 10
    assert limit(lambda text: text.replace('<c r="D2"', '<c r="D2" t="str"')) is None
    with pytest.raises(dadp.InputError, match="cell D2"):  # a writer's placeholder
        limit(lambda text: text.replace("<v/>", "<v>0</v>"))
    assert len(dadp.load(saved(tmp_path, {"E2": "=C2*2"})).participants) == 2


@pytest.mark.parametrize("place", ["A3", "B3"])
def test_a_series_refuses_one_too(tmp_path, place):
    rows = [["time", "v"], *([datetime(2025, 1, 6, hour), hour] for hour in range(3))]
    series = {"file": str(saved(tmp_path, {place: "=A2+1"}, rows=rows)), "column": "v"}
    with pytest.raises(dadp.InputError, match=f"cell {place} holds a formula"):
        dadp.build(**market([fixed(1)], [{"n": series}], periods=3))


def test_cells_of_every_kind(tmp_path):
    row = ["  a & b ", None, 1.5, True, datetime(2025, 1, 6, 7, 30), time(0, 15)]
    sheet = read_sheet(saved(tmp_path, rows=[row]), Dialect(), bool)
    assert sheet.head[0].cells == ["a & b", "", 1.5, "True", "2025-01-06T07:30:00", "00:15:00"]


def test_styled_blanks_are_no_cells(tmp_path):
    book = openpyxl.load_workbook(saved(tmp_path))
    for row in range(2, 2000):
        book.active.cell(row, 16_384).font = Font(bold=True)
    book.save(tmp_path / "t.xlsx")
    sheet = read_sheet(tmp_path / "t.xlsx", Dialect(), bool)
    assert [len(cells) for _, cells in sheet.scan()] == [5, 4, 4]


def test_limits_hold_for_workbooks(tmp_path):
    far_cells = {f"XFD{row}": 1 for row in range(1, 1300)}
    with pytest.raises(dadp.InputError, match="20,000,000 cells"):
        list(read_sheet(saved(tmp_path, far_cells), Dialect(), bool).scan())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: "v\n" + "1\n" * 20_000_001, "20,000,000 cells"),
        (lambda: "name,role\n" + "a," * 2_000_000, "characters a line"),
        (lambda: "name,role\n" + "".join(f"{k},la\n" for k in range(100_001)), "100,000 agents"),
    ],
)
def test_limits_hold_for_text(tmp_path, make, words):
    (tmp_path / "t.csv").write_text(make())
    with pytest.raises(dadp.InputError, match=words):
        dadp.load(tmp_path / "t.csv")


def test_text_that_cells_share(tmp_path):
    """As Excel stores it, with runs of formatting and a guide to pronunciation."""
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def links(*pairs):
        each = (f'<Relationship Id="{k}" Type="{kind}/{k}" Target="{to}"/>' for k, to in pairs)
        return f"<Relationships>{''.join(each)}</Relationships>"

    parts = {
        "_rels/.rels": links(("officeDocument", "xl/book.xml")),
        "xl/_rels/book.xml.rels": links(("worksheet", "/xl/a.xml"), ("sharedStrings", "t.xml")),
        "xl/book.xml": '<workbook><sheets><sheet name="A" r:id="worksheet"/></sheets></workbook>',
        "xl/t.xml": "<sst><si><t>one</t></si><si><r><t>t</t></r><r><t>wo</t></r>"
        "<rPh><t>too</t></rPh></si></sst>",
        "xl/a.xml": '<x:row><x:c t="s"><x:v>1</x:v></x:c><x:c/>'
        '<x:c t="s"><x:v>0</x:v></x:c></x:row>',
    }
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    assert read_sheet(tmp_path / "t.xlsx", Dialect(), bool).head == [(1, ["two", "", "one"])]
