"""The second tutorial runs, and so do the examples of the page on invoices."""

import re
import shlex
import tomllib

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
    assert {"Brandt", "Conrad"} <= {path.stem for path in tmp_path.glob("correction/*.html")}

    (text,) = (text for _, text in blocks("invoices.md") if "short_price =" in text)
    series = tomllib.loads(text) | {"unmetered": []}
    (tmp_path / "prices.csv").write_text("imbalance (EUR/MWh)\n" + "380\n" * 6)
    by_number, by_series = (
        dadp.settle("day", "meters.csv", tariff, missing="award").invoices
        for tariff in (series | {"short_price": 0.38}, series)
    )
    assert by_series == by_number


def test_a_correction_by_the_imbalance_rule_is_of_one_party(tmp_path):
    lane, meters, _, late = (text for kind, text in blocks("village.md") if kind in ("toml", "csv"))
    for name, text in (("lane.toml", lane), ("meters.csv", meters), ("late.csv", late)):
        (tmp_path / name).write_text(text)
    run, first = dadp.run(tmp_path / "lane.toml", tmp_path / "day"), tmp_path / "first"
    tariff = {"short_price": 0.38, "long_price": 0.04, "fee": 0.08}
    invoices = dadp.settle(run, tmp_path / "meters.csv", tariff, first, missing="award").invoices
    assert [row["total"] for row in invoices[:3]] == [4.48, 8.09, 3.33]
    dadp.settle(run, tmp_path / "late.csv", tariff, tmp_path / "second", since=first)
    assert sorted(path.stem for path in tmp_path.glob("second/*.html")) == ["Conrad", "summary"]
