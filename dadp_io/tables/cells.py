"""The cells and rows of a table, and how a cell is read as a heading or as a number."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from dadp_io.errors import InputError

Cell = str | float
"""Text, or a workbook's number. Its dates and times become ISO text."""
RawRow = tuple[int, list[Cell]]
"""A line's number and its cells, not yet stripped, and perhaps all blank."""

MAX_CELLS = 20_000_000
PADDING = "\u200b\ufeff"
UNKNOWN = {"na", "n/a", "#n/a", "nan", "null", "none"}
DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


class Uncalculated(str):
    """A formula whose value the workbook does not hold. Its text names the cell."""

    @property
    def fault(self) -> str:
        """Return the message that refuses this cell."""
        return (
            f"cell {self[1:]} holds a formula with no stored value. Open the workbook in a "
            "spreadsheet program, and save it with its values."
        )


class Row(NamedTuple):
    """A line's number in its file, and its cells."""

    line: int
    cells: list[Cell]

    def get(self, column: int) -> Cell:
        """Return a cell, or an empty one past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        """Return the cells that are not empty."""
        return [cell for cell in self.cells if cell != ""]


def too_many_cells(path: Path) -> InputError:
    """Return the error for a file with over `MAX_CELLS`, for the caller to raise."""
    return InputError(f"{path}: the limit is {MAX_CELLS:,} cells. Trim the file.", code="too-large")


def stripped(cell: Cell) -> Cell:
    """Return a cell without the spaces and invisible marks around its text."""
    return cell.strip().strip(PADDING) if type(cell) is str else cell


def as_text(cell: Cell) -> str:
    """Return a cell's text, or its number to 15 significant digits."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def plain(cell: Cell) -> str:
    """Return a heading without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", as_text(cell)).casefold())


def without_unit(cell: Cell) -> str:
    """Return a heading as `plain` does, but only up to its first bracket."""
    return plain(re.split(r"[(\[]", as_text(cell))[0])


def words(cell: Cell) -> list[str]:
    """Return a heading's words in lower case, be they parted by spaces, underscores or capitals."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", as_text(cell))
    return re.findall(r"[^\W\d_]+", parted.casefold())


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?", re.A
    )


_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?(?:\d+|(?:\d{4,}|0)(\.)\d+|\d+(\.)(?:\d\d?|\d{4,}))", re.A)
"""Most numbers: they need no tidying, and a point in them cannot part thousands."""
_EITHER = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}", re.A)
_TIDY = str.maketrans("−–", "--", "$€£¥")


def readings(text: str) -> dict[str, float]:
    """Return the text's value under each decimal mark that it fits."""
    if simple := _PLAIN.fullmatch(text):
        return {".": float(text)} if simple.lastindex else dict.fromkeys(".,", float(text))
    text = unicodedata.normalize("NFKC", text).lower().translate(_TIDY).lstrip("'").strip()
    if wrapped := re.fullmatch(r'="(.*)"|\((.*)\)|(.*\d)-', text):
        text = wrapped[1] or f"-{(wrapped[2] or wrapped[3] or '').strip()}"
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


def is_number(cell: Cell) -> bool:
    """Return whether a cell reads as a number under either decimal mark."""
    return not isinstance(cell, str) or bool(cell and readings(cell))


class Numbers:
    """Reads the numbers of one file, which as a whole settles the decimal mark."""

    def __init__(self, cells: Iterable[Cell], separator: str | None, decimal: str | None) -> None:
        self._cells, self._decimal = cells, decimal
        self.comma_separated = separator == ","

    @cached_property
    def marks(self) -> set[str]:
        """Return the decimal marks that the file uses. Only an ambiguous number needs them."""
        if self._decimal:
            return {DECIMALS[self._decimal]}
        marked = (c for c in self._cells if isinstance(c, str) and ("." in c or "," in c))
        telling = (readings(cell) for cell in marked if not _EITHER.fullmatch(cell))
        return {next(iter(found)) for found in telling if len(found) == 1}

    def read(self, cell: Cell) -> float:
        """Return a cell's number, or raise ValueError with the cause and the remedy."""
        if not isinstance(cell, str):
            return cell
        if isinstance(cell, Uncalculated):
            raise ValueError(cell.fault)
        found = readings(cell)
        if self._decimal:
            found = {mark: value for mark, value in found.items() if mark in self.marks}
        if not found:
            hint = "Save the workbook with its values" if cell[:1] == "=" else "Write a number"
            raise ValueError(f"{cell[:40]!r} is not a number. {hint}.")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if len(self.marks) == 1:
            return found[next(iter(self.marks))]
        if self.comma_separated and not self.marks and "," not in cell:
            return found["."]
        raise ValueError(
            f"{cell!r} may be {found['.']:g} or {found[',']:g}, and nothing else in the file says "
            "which. Set `decimal` to point or comma."
        )
