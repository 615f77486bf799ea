"""The cells and rows of a table, and how headings are compared."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from protocol.errors import InputError

Cell = str | float
"""Text, or a workbook's number. Its dates and times become ISO text."""
RawRow = tuple[int, list[Cell]]
"""A line's number and its cells, not yet stripped, and perhaps all blank."""

MAX_CELLS = 20_000_000
PADDING = "\u200b\ufeff"


class Uncalculated(str):
    """A formula whose value the workbook does not hold. Its text names the cell."""

    @property
    def fault(self) -> str:
        return (
            f"cell {self[1:]} holds a formula with no stored value. Open the workbook in a "
            "spreadsheet program, and save it with its values."
        )


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def get(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


def too_many_cells(path: Path) -> InputError:
    return InputError(f"{path}: the limit is {MAX_CELLS:,} cells. Trim the file.")


def stripped(cell: Cell) -> Cell:
    return cell.strip().strip(PADDING) if type(cell) is str else cell


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def plain(cell: Cell) -> str:
    """A heading without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", as_text(cell)).casefold())


def without_unit(cell: Cell) -> str:
    """The same, up to its first bracket."""
    return plain(re.split(r"[(\[]", as_text(cell))[0])


def words(cell: Cell) -> list[str]:
    """Those of a heading, in lower case, whether spaces, underscores or capitals part them."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", as_text(cell))
    return re.findall(r"[^\W\d_]+", parted.casefold())
