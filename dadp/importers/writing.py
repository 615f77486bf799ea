"""An imported scenario as files to edit: TOML, and a CSV file for each agent's series."""

import re
from collections.abc import Container
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from dadp.importers.imported import Imported, Table
from dadp_io.errors import InputError
from dadp_io.host.files import printable, replacing
from deploy.scenario.assembly import GRID_FILE
from protocol.terms import ROLES

SCENARIO_FILE, SERIES_FILES = "scenario.toml", "series/{}.csv"
LONGEST_LIST = 6
"""Periods. A longer one goes to a CSV file."""
LONGEST_NAME = 60
_LISTED = "line", *ROLES


def write_scenario(imported: Imported, out: Path, overwrite: bool, ignore: object = None) -> Path:
    """Write the scenario and its series into a folder, and return its TOML file.

    A pandapower grid stays a file of its own, which the AC check needs.
    """
    table, files = dict(imported.table), {}
    if imported.grid:
        table = {key: value for key, value in table.items() if key not in ("line", "nodes")}
        table["network"], files[GRID_FILE] = GRID_FILE, imported.grid
        if ignore:
            table["ignore"] = ignore
    text = [f"# {printable(line)}" for note in imported.notes for line in note.splitlines()]
    if "reactive" in table.get("voltage", {}):
        series: dict[str, list[float]] = {}
        name = SERIES_FILES.format("reactive")
        moved = _moved_out(table["voltage"]["reactive"], name, series, "node")
        table["voltage"] = table["voltage"] | {"reactive": moved}
        if series:
            files[name] = _csv(series)
    text += [_pair(key, value) for key, value in table.items() if key not in _LISTED]
    for key in _LISTED:
        for entry in table.get(key, []):
            columns: dict[str, list[float]] = {}
            name = _plain_name(f"{key} {entry['name']}", SERIES_FILES, "-", files)
            own = _moved_out(entry, name, columns)
            if columns:
                files[name] = _csv(columns)
            text += ["", f"[[{key}]]", *(_pair(*pair) for pair in own.items())]
    files[SCENARIO_FILE] = "\n".join(text) + "\n"
    _write(files, out, overwrite)
    return out / SCENARIO_FILE


def _write(files: dict[str, str], out: Path, overwrite: bool) -> None:
    if not overwrite and (found := [name for name in reversed(files) if (out / name).exists()]):
        raise InputError(f"{out}: it holds {found[0]}. Choose another --out, or pass --overwrite.")
    try:
        for name, content in files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(out / name) as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Choose another --out.") from None


def _moved_out(table: Table, file: str, columns: dict[str, list[float]], path: str = "") -> Table:
    """Return the table with a column for each long list. A fixed load's limits share one."""
    moved: Table = {}
    for key, value in table.items():
        if isinstance(value, dict) and key != "outputs":  # which takes no series
            value = _moved_out(value, file, columns, f"{path} {key}")
        elif key in ("generation", "battery"):
            value = [_moved_out(each, file, columns, f"{each['name']} {key}") for each in value]
        elif key == "max" and "min" in moved and value == table["min"]:
            value = moved["min"]
        elif isinstance(value, list) and key != "steps" and _suits_a_column(value):
            is_fixed = key == "min" and value == table.get("max")
            heading = _plain_name(path if is_fixed else f"{path} {key}", "{}", " ", columns)
            columns[heading], value = value, {"file": file, "column": heading}
        moved[key] = value
    return moved


def _plain_name(text: str, form: str, space: str, taken: Container[str]) -> str:
    """Return a free name of words only, which no one takes for a folder, unit or formula."""
    stem = space.join(re.findall("[a-z0-9]+", text.lower()))[:LONGEST_NAME]
    names = (form.format(stem if n == 1 else f"{stem}{space}{n}") for n in count(1))
    return next(name for name in names if name not in taken)


def _csv(columns: dict[str, list[float]]) -> str:
    rows = enumerate(zip(*columns.values(), strict=True), 1)
    cells = [["period", *columns], *([str(period), *map(str, row)] for period, row in rows)]
    return "".join(",".join(row) + "\n" for row in cells)


def _suits_a_column(values: list[float]) -> bool:
    """In a file, −999 and some numbers below it stand for a missing value."""
    return len(values) > LONGEST_LIST and min(values) > -999


def _pair(key: str, value: Any) -> str:
    """Return a key and its value on one line, where tomli-w would take one for each number."""
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + _value(value)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pair(*pair) for pair in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")
