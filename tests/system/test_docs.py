"""The manual is true: its examples run, and its tables match the code."""

import pkgutil
import re
import shlex
import shutil

import pytest
from helpers import ROOT, cli, reference

import dadp
from protocol import messages
from protocol.flow import FLOW

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / name).read_text()


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scenario(tmp_path, place, name="docs/scenarios.md"):
    (tmp_path / "s.toml").write_text(blocks(name, "toml")[place])
    return dadp.run(dadp.load("s.toml", allow_code=True))


def test_the_api_page(tmp_path):
    exec("\n".join(blocks("docs/api.md", "python")), {})
    assert (tmp_path / "two-periods" / "report.html").exists()


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "plot"), [("strategies", "profits"), ("study", "fig7")])
def test_the_examples_that_plot(tmp_path, name, plot):
    exec("\n".join(blocks(f"docs/{name}.md", "python")), {})
    assert "<svg" in (tmp_path / f"{plot}.html").read_text()


@pytest.mark.thorough
def test_the_readme(tmp_path):
    (tmp_path / "plants.csv").write_text(blocks("README.md", "csv")[0])
    commands = [
        shlex.split(line, comments=True) for line in blocks("README.md", "sh")[1].splitlines()
    ]
    assert "Optimum" in [cli(*command[1:]).stdout for command in commands][-1]


def test_the_tutorial(tmp_path):
    files, said, checked = iter(("plants.csv", "day.csv", "town.toml")), "", 0
    found = re.findall(r"^```(\w+)\n(.*?)^```", page("docs/tutorial.md"), re.MULTILINE | re.DOTALL)
    for language, text in found:
        if language == "sh":
            said = "".join(cli(*shlex.split(line)[1:]).stdout for line in text.splitlines())
        elif language == "text":
            assert [line for line in text.splitlines() if line not in said] == []
            checked += 1
        else:
            (tmp_path / next(files)).write_text(text)
    assert checked == 6
    assert "battery" in (tmp_path / "open/report.html").read_text()


@pytest.mark.thorough
def test_the_bills_page():
    commands = blocks("docs/bills.md", "sh")[0].splitlines()
    said = [cli(*shlex.split(line, comments=True)[1:]) for line in commands]
    assert "The set is complete. They add up" in said[1].stdout
    assert "MWh of power" in said[-1].stderr


def test_the_scenario(tmp_path):
    assert [row["status"] for row in scenario(tmp_path, 0).markets()].count("cleared") == 5


def test_the_devices(tmp_path):
    assert [row["status"] for row in scenario(tmp_path, 0, "docs/devices.md").markets()] == [
        "cleared"
    ] * 6


def test_the_community(tmp_path):
    run = scenario(tmp_path, 0, "docs/community.md")
    assert [row["price"] for row in run.markets()] == [0.24, 0.07, 0.33]


def test_the_week(tmp_path):
    for name in ("smard_load_2025_jan.csv", "pvgis_45N_8E.epw"):
        shutil.copy(reference("series", name), tmp_path)
    assert [row["status"] for row in scenario(tmp_path, 0, "docs/inputs.md").markets()] == [
        "cleared"
    ] * 2 * 168


def test_the_custom_curve(tmp_path):
    (tmp_path / "curves.py").write_text(blocks("docs/scenarios.md", "python")[0])
    assert [row["volume"] for row in scenario(tmp_path, 1).markets()] == pytest.approx([9, 13])


@pytest.mark.thorough
def test_the_leak():
    demo, audit = (
        shlex.split(line)[1:] for line in blocks("docs/privacy.md", "sh")[0].splitlines()
    )
    cli(*demo)
    assert "ESP2's power curve (m = 0.42, n = 24.5," in cli(*audit, status=1).stdout


def test_the_protocol_page_lists_every_field_and_reason():
    text = page("docs/protocol.md")
    for kind, message in (item for table in FLOW.values() for item in table.items()):
        fields = ", ".join(f"`{field}`" for field in message._fields)
        start = "`lines`" if kind == "line" else rf"`{kind}` \| \w+"
        assert re.search(rf"{start} \| {fields} ?\|", text), kind
    assert all(f"`{reason}`" in text.split("## Refusals")[1] for reason in messages.Reason.__args__)


def test_every_equation_has_its_function():
    rows = re.findall(r"^\| (.*) \| `([\w.]+)` \|$", page("docs/mechanism.md"), re.MULTILINE)
    covered = set()
    for paper, name in rows:
        assert callable(pkgutil.resolve_name(name))
        for first, last in re.findall(r"\((\d+)\w?\)(?:–\((\d+)\))?", paper):
            covered.update(range(int(first), int(last or first) + 1))
    assert covered == set(range(1, 48))


def test_the_source_files_that_the_manual_names_exist():
    packages = "dadp|dadp_io|deploy|agents|etc_server|protocol|tests"
    text = "".join(path.read_text() for path in PAGES)
    named = re.findall(rf"`((?:{packages})/[\w/]+\.py)`", text)
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_every_step_of_the_blind_method_has_its_function():
    table = page("docs/blind.md").split("### From equations to functions")[1].split("###")[0]
    rows = re.findall(r"^\| (.*) \| .* \| `([\w.]+)` \|$", table, re.MULTILINE)
    assert len(rows) == table.count("\n| ") - 1 > 0
    for _, name in rows:
        assert pkgutil.resolve_name(name).__doc__


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", path.read_text()):
        target = path.parent / file if file else path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
