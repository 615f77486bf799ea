"""One CSV file of a PyPSA folder, however it was saved, and the same in PyPSA's own form."""

import csv
from collections.abc import Callable, Iterable
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.tables.cells import UNKNOWN, Cell, Numbers, as_text, stripped
from dadp_io.tables.sheets import LONGEST_LINE, Dialect, read_sheet

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class CsvTable:
    """Its cells are text, and keep the spaces at their ends, which PyPSA counts to a name."""

    def __init__(self, path: Path, dialect: Dialect, is_heading: Callable[[str], bool]) -> None:
        """The header is the first row with the most headings that `is_heading` knows."""

        def known(cells: list[Cell]) -> int:
            return sum(is_heading(as_text(cell)) for cell in cells)

        self.path = path
        usual_limit = csv.field_size_limit(LONGEST_LINE)  # a line's route on a map is one cell
        try:
            sheet = read_sheet(path, dialect, lambda cells: known(cells) > 0)
            rows = {
                line: [as_text(cell) for cell in cells]
                for line, cells in sheet.scan()
                if any(stripped(cell) != "" for cell in cells)
            }
        finally:
            csv.field_size_limit(usual_limit)
        if not rows:
            raise InputError(f"{path}: it is empty. Export the network again, or remove the file.")
        self.header_line = max(sheet.head, key=lambda row: known(row.cells)).line
        self.headings = rows[self.header_line]
        self.rows = {line: cells for line, cells in rows.items() if line > self.header_line}
        """By line, each as long as the header."""
        self._even_out()
        self._comma_separated = sheet.separator == ","
        every_cell = (cell.strip() for cells in self.rows.values() for cell in cells)
        self._numbers = Numbers(every_cell, sheet.separator, dialect.decimal)

    def _even_out(self) -> None:
        width = len(self.headings)
        for line, cells in self.rows.items():
            if any(cell.strip() for cell in cells[width:]):
                raise self.fault(
                    line, "it has more cells than the header. Quote names and decimal commas."
                )
            if cells[-1].endswith("\n") and line == next(reversed(self.rows)):
                raise self.fault(line, "a quote is not closed, so the rest is one cell. Close it.")
            cells[:] = cells[:width] + [""] * (width - len(cells))

    def fault(self, line: int, text: str, code: str = "invalid") -> InputError:
        """Make the error for a fault in one line."""
        return InputError(f"{self.path}, line {line}: {text}", code=code)

    def texts(self, place: int) -> list[str]:
        """Return a column as it stands."""
        return [cells[place] for cells in self.rows.values()]

    def numbers(self, place: int) -> list[float | None]:
        """Read a column of numbers. None stands for an empty cell, or one such as NaN."""
        return [self._number(line, place) for line in self.rows]

    def flags(self, place: int, default: bool) -> list[bool]:
        """Read a column of true and false.

        PyPSA would take any other word for true, and an empty cell for false.
        """
        flags = []
        for line, cells in self.rows.items():
            word = cells[place].strip().lower().removesuffix(".0")
            if word and word not in _FLAGS and word not in UNKNOWN:
                heading, cell = self.headings[place], cells[place]
                raise self.fault(line, f"`{heading}` is {cell!r:.60}. Write True or False.")
            flags.append(_FLAGS.get(word, default))
        return flags

    def _number(self, line: int, place: int) -> float | None:
        text = self.rows[line][place].strip()
        word = text.lower()
        if not word or word in UNKNOWN:
            return None
        if word in ("true", "false"):  # as PyPSA exports a count that was set to one of these
            return float(_FLAGS[word])
        if self._comma_separated or word.lstrip("+-") in ("inf", "infinity"):
            try:
                return float(text)
            except ValueError:
                pass
        try:
            return self._numbers.read(text)
        except ValueError as error:
            raise self.fault(line, f"`{self.headings[place]}` {error}") from None


def write_columns(path: Path, columns: Iterable[tuple[str, Iterable[object]]]) -> None:
    """Write columns under their headings, with commas, decimal points and UTF-8."""
    with path.open("w", encoding="utf-8", newline="") as file:
        headed = ([heading, *values] for heading, values in columns)
        csv.writer(file).writerows(zip(*headed, strict=True))
