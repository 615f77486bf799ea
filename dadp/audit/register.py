"""A public register of plants: `name` and `capacity`, and perhaps `min`. CSV, TSV or xlsx."""

import math
import re
from collections.abc import Collection, Iterator
from itertools import chain, combinations
from pathlib import Path
from typing import NamedTuple

from dadp_io.errors import InputError
from dadp_io.tables.cells import Cell, Numbers, Row, as_text, plain, without_unit
from dadp_io.tables.sheets import Dialect, filled_rows, read_sheet, realigned
from protocol.terms import PER_MWH, Unit

MOST_TIED, MOST_SETS = 3, 100_000
"""So many plants at most are tried together where the sums do not count them, in so many sets."""
_HEADINGS = {
    "name": re.compile(r"name"),
    "capacity": re.compile(r"(?:(?:installed|net|nameplate)?capacity|p?max|pnom)(?:[kmg]wh?)?"),
    "min": re.compile(r"(?:p?min|minimum)(?:[kmg]wh?)?"),
}
_UNIT = re.compile(r"([kmg])w(h?)$")
_PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3}
_BLANKS = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"}


class Entry(NamedTuple):
    """One plant of a register."""

    name: str
    range: float
    """Its capacity less its minimum, in the file's unit."""


class Register(NamedTuple):
    """A public list of plants, by whose capacities an observer can name pieces."""

    path: Path
    entries: list[Entry]
    """An owner of several plants has several."""
    mega: float | None
    """The file's unit in MW or MWh. None is the market's own."""
    is_energy: bool

    def size(self, entry: Entry, hours: float, unit: Unit) -> float:
        """Return an entry's range as a quantity of one period, in the market's unit."""
        scale = self.mega * PER_MWH[unit] if self.mega else 1.0
        return entry.range * scale * (1.0 if self.is_energy else hours)

    def of(self, names: Collection[str]) -> list[Entry]:
        """Return these agents' entries, in the market's spelling where case or spacing differs."""
        spelt: dict[str, str | None] = {}
        for name in names:
            spelt[plain(name)] = None if plain(name) in spelt else name
        found = ((e, e.name if e.name in names else spelt.get(plain(e.name))) for e in self.entries)
        return [entry._replace(name=name) for entry, name in found if name]


def fitting(
    sizes: list[tuple[str, float]], size: float, error: float, count: int | None
) -> list[tuple[str, ...]] | None:
    """Return the names in each set of `count` that adds up to `size`, or None if too many."""
    small = [each for each in sizes if each[1] <= size * (1 + error)]
    counts = [count] if count else range(1, MOST_TIED + 1)
    if sum(math.comb(len(small), each) for each in counts) > MOST_SETS:
        return None
    sets = chain.from_iterable(combinations(small, each) for each in counts)
    found = (own for own in sets if abs(sum(each for _, each in own) - size) <= error * size)
    return list(dict.fromkeys(tuple(sorted({name for name, _ in own})) for own in found))


def load_register(path: Path) -> Register:
    """Read a register, or raise InputError with the line at fault."""
    sheet = read_sheet(path, Dialect(), _is_header)
    header = next((row for row in sheet.head if _is_header(row.cells)), None)
    if not header:
        raise InputError(f"{path}: no row has the headings `name` and `capacity`. Add them.")
    sheet, header = realigned(sheet, header)
    places = _places(path, header)
    mega, is_energy = _common_unit(path, header, places)
    rows = [row for row in filled_rows(sheet.after(header.line)) if row.cells != header.cells]
    figures = [row.get(places[key]) for row in rows for key in places.keys() - {"name"}]
    numbers = Numbers(figures, sheet.separator, None)

    def figure(row: Row, key: str) -> float | None:
        cell = row.get(places[key]) if key in places else ""
        try:
            value = None if as_text(cell).casefold() in _BLANKS else numbers.read(cell)
        except ValueError as error:
            cause = str(error).replace("Set `decimal` to point or comma", "Add a decimal place")
            raise InputError(f"{path}, line {row.line}: `{key}` {cause}") from None
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{path}, line {row.line}: `{key}` is {value:g}. Write 0 or more.")
        return value

    entries = []
    for row in rows:
        if any(cell != "" for cell in row.cells[len(header.cells) :]):
            raise InputError(
                f"{path}, line {row.line}: it has more cells than there are headings. Put quotes "
                "around a name or a number that holds the separator."
            )
        name, capacity = as_text(row.get(places["name"])), figure(row, "capacity")
        if name and capacity:
            if (least := figure(row, "min") or 0.0) > capacity:
                raise InputError(
                    f"{path}, line {row.line}: `min` is above `capacity`. Correct one."
                )
            if least < capacity:
                entries.append(Entry(name, capacity - least))
    if not entries:
        raise InputError(f"{path}: no row has a name and a capacity. Add some.")
    return Register(path, entries, mega, is_energy)


def _places(path: Path, header: Row) -> dict[str, int]:
    """Return the column of each known heading."""
    places: dict[str, int] = {}
    for key, place in _columns(header.cells):
        if places.setdefault(key, place) != place:
            raise InputError(f"{path}, line {header.line}: two columns are `{key}`. Remove one.")
    return places


def _common_unit(path: Path, header: Row, places: dict[str, int]) -> tuple[float | None, bool]:
    """Return the headings' unit in MW or MWh, or None if they state none, and if it is energy."""
    stated = (_unit(header.cells[places[key]]) for key in places.keys() - {"name"})
    units = {unit for unit in stated if unit}
    if len(units) > 1:
        raise InputError(f"{path}, line {header.line}: its columns differ in unit. Use one.")
    return units.pop() if units else (None, False)


def _columns(cells: list[Cell]) -> Iterator[tuple[str, int]]:
    for place, cell in enumerate(cells):
        yield from (
            (k, place) for k, form in _HEADINGS.items() if form.fullmatch(without_unit(cell))
        )


def _is_header(cells: list[Cell]) -> bool:
    return {"name", "capacity"} <= {key for key, _ in _columns(cells)}


def _unit(heading: Cell) -> tuple[float, bool] | None:
    stated = _UNIT.search(plain(heading))
    return (_PREFIXES[stated[1]], bool(stated[2])) if stated else None
