"""An imported scenario as files to edit: TOML, with its series in a CSV file beside it."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import tomli_w

from deploy.scenario.imported import GRID_FILE, Imported, Table
from protocol.errors import InputError
from protocol.host.files import printable, replacing
from protocol.terms import ROLES

SCENARIO_FILE, SERIES_FILE = "scenario.toml", "series.csv"
LONGEST_LIST = 6
"""Periods. A longer one goes to the CSV file."""
_LISTED = "line", *ROLES


def write_scenario(imported: Imported, out: Path, overwrite: bool, ignore: object = None) -> Path:
    """A pandapower grid stays a file of its own, which the AC check needs."""
    table, files = dict(imported.table), {}
    if imported.grid:
        table = {key: value for key, value in table.items() if key not in ("line", "nodes")}
        table["network"], files[GRID_FILE] = GRID_FILE, imported.grid
        table |= {"ignore": ignore} if ignore else {}
    series = _Series(table.get("periods", 1))
    text = [f"# {printable(line)}" for note in imported.notes for line in note.splitlines()]
    text += [_pair(key, value) for key, value in table.items() if key not in _LISTED]
    for key in _LISTED:
        for entry in table.get(key, []):
            own = series.moved_out(entry, entry["name"])
            text += ["", f"[[{key}]]", *(_pair(*pair) for pair in own.items())]
    files[SCENARIO_FILE] = "\n".join(text) + "\n"
    if series.columns:
        files[SERIES_FILE] = series.text()
    if not overwrite and (found := [name for name in files if (out / name).exists()]):
        raise InputError(f"{out}: it holds {found[0]}. Choose another --out, or pass --overwrite.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with replacing(out / name) as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Choose another --out.") from None
    return out / SCENARIO_FILE


class _Series:
    def __init__(self, periods: int) -> None:
        self.periods = periods
        self.columns: dict[str, list[float]] = {}

    def moved_out(self, table: Table, name: str) -> Table:
        """With a column in place of each long list. A fixed load's two limits share one."""
        moved: Table = {}
        for key, value in table.items():
            if isinstance(value, dict):
                value = self.moved_out(value, f"{name} {key}")
            elif key == "max" and "min" in moved and value == table["min"]:
                value = moved["min"]
            elif isinstance(value, list) and key != "steps" and _suits_a_column(value):
                is_fixed = key == "min" and value == table.get("max")
                heading = self._heading(name if is_fixed else f"{name} {key}")
                self.columns[heading] = value
                value = {"file": SERIES_FILE, "column": heading}
            moved[key] = value
        return moved

    def _heading(self, text: str) -> str:
        """Only words, so that no part of a name is taken for a unit, a separator or a formula."""
        heading = words = " ".join(re.findall(r"[^\W_]+", text.casefold()))
        number = 1
        while heading in self.columns:
            heading = f"{words} {(number := number + 1)}"
        return heading

    def text(self) -> str:
        rows = zip(range(1, self.periods + 1), *self.columns.values(), strict=True)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([["period", *self.columns], *rows])
        return text.getvalue()


def _suits_a_column(values: list[float]) -> bool:
    """In a file, −999 and some numbers below it stand for a missing value."""
    return len(values) > LONGEST_LIST and min(values) > -999


def _pair(key: str, value: Any) -> str:
    """On one line, where tomli-w would take one for each key and each number."""
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + _value(value)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pair(*pair) for pair in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")
