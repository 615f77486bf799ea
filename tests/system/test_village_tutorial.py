"""The second tutorial runs, and so do the examples of the page on invoices."""

import re
import shlex

import pytest
from helpers import ROOT, read_csv

import dadp
from dadp.cli import main


def blocks(name):
    page = (ROOT / "docs" / name).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL)


def test_from_a_feeder_to_the_invoices(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dadp.commands.settle.interrupt_when_terminated", lambda: None)
    monkeypatch.setattr("dadp.commands.run.interrupt_when_terminated", lambda: None)
    files, said, checked = iter(("lane.toml", "meters.csv", "tariff.toml", "late.csv")), "", 0
    for language, text in blocks("village.md"):
        if language == "sh":
            assert main(shlex.split(text)[1:]) == 0
            said = capsys.readouterr().out
        elif language == "text":
            assert [line for line in text.splitlines() if line not in said] == []
            checked += 1
        else:
            (tmp_path / next(files)).write_text(text)
    assert checked == 2
    noon = [read_csv(tmp_path / f"invoices/{name}.csv")[2] for name in ("Dorn", "Engel")]
    assert [float(row["price"]) for row in noon] == [0, 0]
    assert -sum(float(row["award"]) for row in noon) < 40 + 34 - 3
    assert float(read_csv(tmp_path / "invoices/Brandt.csv")[0]["award"]) == pytest.approx(11)
    assert sorted(path.stem for path in tmp_path.glob("correction/*.html")) == ["Conrad", "summary"]

    (tariff,) = (text for language, text in blocks("invoices.md") if language == "toml")
    (tmp_path / "series.toml").write_text(tariff)
    (tmp_path / "prices.csv").write_text("imbalance (EUR/MWh)\n" + "380\n" * 6)
    by_number, by_series = (
        dadp.settle("day", "meters.csv", name, missing="award").invoices
        for name in ("tariff.toml", "series.toml")
    )
    assert by_series == by_number
