"""The rows of an xlsx workbook, as a stream.

openpyxl's reader pads every row to its last styled cell, loads all text before the first row, and
cannot tell an empty result from none. So the XML is read here, and openpyxl interprets the dates.
"""

import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from pathlib import Path
from xml.parsers import expat

from dadp_io.errors import InputError
from dadp_io.host.files import MAX_FILE_BYTES
from dadp_io.tables.cells import MAX_CELLS, Cell, RawRow, Uncalculated, too_many_cells

_CHUNK = 2**16
_STYLE_ONLY = re.compile(rb'<c r="[^>/]*+/>(?:<c r="[^>/]*+/>)*(?=<c r=|</row)')
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError),
    *(LookupError, ValueError, RuntimeError, StopIteration),
)
Attributes = dict[str, str]


@cache
def _local(tag: str) -> str:
    return tag.rpartition(":")[2]


@cache
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Z]{1,3}", letters):
        raise ValueError(letters)
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters))) - 1


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column > 25 else "") + chr(65 + column % 26)


class Workbook:
    """An xlsx file, whose sheets are parsed only as far as they are read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as archive:
            if sum(part.file_size for part in archive.infolist()) > 2 * MAX_FILE_BYTES:
                limit = 2 * MAX_FILE_BYTES >> 20
                raise InputError(
                    f"{path}: the limit is {limit} MB unpacked. Trim the workbook.",
                    code="too-large",
                )
        main = next((p for kind, p in self._links("").values() if kind == "officeDocument"), "")
        links, elements = self._links(main), self._elements(main)
        self.sheets: dict[str, str] = {}
        """The part that holds each sheet, by its title."""
        settings: Attributes = {}
        for tag, attributes in elements:
            link = next((v for k, v in attributes.items() if k.endswith(":id")), "")
            if tag == "sheet" and links.get(link, ("",))[0] == "worksheet":
                self.sheets[attributes.get("name", "")] = links[link][1]
            elif tag in ("workbookPr", "calcPr"):
                settings |= attributes
        self.from_1904 = settings.get("date1904") in ("1", "true")
        self.never_calculated = settings.get("fullCalcOnLoad") in ("1", "true")
        """Some programs then store 0 for every formula."""
        parts = dict(links.values())
        self.dates = self._date_styles(parts["styles"]) if "styles" in parts else {}
        self._texts: list[str] = []
        self._more_texts = self._parse(parts.get("sharedStrings", ""), _Texts(self._texts))

    def rows(self, title: str) -> Iterator[RawRow]:
        """Yield the rows of a sheet that hold anything, as its XML is parsed."""
        sheet = _Rows(self)
        for _ in self._parse(self.sheets[title], sheet):
            yield from sheet.done
            sheet.done.clear()

    def check_size(self, title: str) -> None:
        """Refuse a sheet with over `MAX_CELLS`, before it is parsed."""
        with self._open() as archive, archive.open(self.sheets[title]) as part:
            chunks = iter(lambda: part.read(16 * _CHUNK), b"")
            if sum(chunk.count(b"<c") for chunk in chunks) > MAX_CELLS:
                raise too_many_cells(self.path)

    def text(self, number: int) -> str:
        """Return a shared text by its number, and read that part only as far as needed."""
        while number >= len(self._texts):
            next(self._more_texts)
        return self._texts[number]

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except InputError:
            raise
        except _DAMAGE:
            raise InputError(
                f"{self.path}: this is no readable workbook. Save it as xlsx or CSV, or unpack "
                "it if it is a zip file.",
                code="unsupported",
            ) from None

    def _parse(self, name: str, handler: "_Handler") -> Iterator[None]:
        """Pauses after each piece of the part."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = handler.start, handler.end
        parser.CharacterDataHandler = handler.pieces.append
        parser.StartDoctypeDeclHandler = _refuse_entities
        with self._open() as archive, archive.open(name) as part:
            while chunk := part.read(_CHUNK):
                parser.Parse(_STYLE_ONLY.sub(b"", chunk))
                yield
            parser.Parse(b"", True)
        yield

    def _elements(self, name: str) -> list[tuple[str, Attributes]]:
        handler = _Elements()
        for _ in self._parse(name, handler):
            if len(handler.found) > MAX_CELLS // 40:
                raise InputError(
                    f"{self.path}: it has too many styles or names. Save it as CSV.",
                    code="too-large",
                )
        return handler.found

    def _links(self, name: str) -> dict[str, tuple[str, str]]:
        """The kind and the place of each part that this one refers to."""
        folder, file = posixpath.split(name)
        return {
            link.get("Id", ""): (
                posixpath.basename(link.get("Type", "")),
                posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/"),
            )
            for _, link in self._elements(posixpath.join(folder, "_rels", f"{file}.rels"))
            if "Target" in link
        }

    def _date_styles(self, name: str) -> dict[str, Callable[[float], str]]:
        """For each style that shows a date or a time, what turns its number into text."""
        codes, used, section = {}, [], ""
        for tag, attributes in self._elements(name):
            if tag in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
                section = tag
            elif (section, tag) == ("numFmts", "numFmt"):
                codes[attributes.get("numFmtId", "")] = attributes.get("formatCode", "")
            elif (section, tag) == ("cellXfs", "xf"):
                used.append(attributes.get("numFmtId", "0"))
        if set(used) <= {"0"} and "0" not in codes:
            return {}  # which spares importing openpyxl, and numpy with it
        from openpyxl.styles import numbers
        from openpyxl.utils import datetime as excel

        def writer(as_duration: bool) -> Callable[[float], str]:
            def write(number: float) -> str:
                epoch = excel.CALENDAR_MAC_1904 if self.from_1904 else excel.WINDOWS_EPOCH
                try:
                    value = excel.from_excel(number, epoch, as_duration)
                except (OverflowError, ValueError):
                    return "#VALUE!"
                if isinstance(value, timedelta):
                    return "{:02d}:{:02d}".format(*divmod(round(value.total_seconds() / 60), 60))
                return str(value.isoformat())

            return write

        codes = {str(key): code for key, code in numbers.BUILTIN_FORMATS.items()} | codes
        return {
            str(style): writer(numbers.is_timedelta_format(codes[key]))
            for style, key in enumerate(used)
            if numbers.is_date_format(codes.get(key))
        }


def _refuse_entities(*_: object) -> None:
    raise ValueError("no spreadsheet program declares a document type")


class _Handler:
    def __init__(self) -> None:
        self.pieces: list[str] = []
        """The text since the last tag that cleared it."""

    def start(self, tag: str, attributes: Attributes) -> None:
        self.pieces.clear()

    def end(self, tag: str) -> None:
        self.pieces.clear()


class _Elements(_Handler):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[tuple[str, Attributes]] = []

    def start(self, tag: str, attributes: Attributes) -> None:
        self.found.append((_local(tag), attributes))


class _Texts(_Handler):
    """The texts that cells share. One may have several runs, and a guide to its sound."""

    def __init__(self, texts: list[str]) -> None:
        super().__init__()
        self.texts = texts
        self.runs: list[str] = []

    def end(self, tag: str) -> None:
        tag = _local(tag)
        if tag == "t":
            self.runs.append("".join(self.pieces))
        elif tag == "rPh":
            self.runs.pop()
        elif tag == "si":
            self.texts.append("".join(self.runs).replace("x005F_", "").strip())
            self.runs.clear()


class _Rows(_Handler):
    def __init__(self, book: Workbook) -> None:
        super().__init__()
        self.book = book
        self.done: list[RawRow] = []
        self.cells: list[Cell] = []
        self.line, self.column, self.count = 0, -1, 0
        self.cell: Attributes = {}
        self.value: str | None = None
        self.formula: Attributes | None = None
        self.spills: list[tuple[range, int]] = []
        """The columns and the last row that each array formula without a value would fill."""

    def start(self, tag: str, attributes: Attributes) -> None:
        self.pieces.clear()
        if ":" in tag:
            tag = _local(tag)
        if tag == "c":
            self.cell, self.value, self.formula = attributes, None, None
            place = attributes.get("r")
            self.column = _column(place.rstrip("0123456789")) if place else self.column + 1
        elif tag == "row":
            self.line = int(float(attributes.get("r", self.line + 1)))
            self.cells, self.column = [], -1
        elif tag == "f":
            self.formula = attributes

    def end(self, tag: str) -> None:
        if ":" in tag:
            tag = _local(tag)
        if tag == "v":
            self.value = "".join(self.pieces)
        elif tag == "t":
            self.value = (self.value or "") + "".join(self.pieces)
        elif tag == "c":
            if self.formula is not None and self._lacks_value():
                self._uncalculated(self.formula)
            elif self.value and (cell := self._read(self.value)) != "":
                self._put(self.column, cell)
        elif tag == "row":
            if self.spills:
                self._spill()
            if self.cells:
                self.done.append((self.line, self.cells))
                self.count += len(self.cells)
                if self.count > MAX_CELLS:
                    raise too_many_cells(self.book.path)

    def _lacks_value(self) -> bool:
        if self.value == "":
            return self.cell.get("t") != "str"  # which is how a result of "" is stored
        return self.value is None or (self.value == "0" and self.book.never_calculated)

    def _uncalculated(self, formula: Attributes) -> None:
        self._put(self.column, Uncalculated(f"={_letters(self.column)}{self.line}"))
        corner = re.fullmatch(r".*:([A-Z]+)(\d+)", formula.get("ref", ""))
        if corner and formula.get("t") != "shared":
            self.spills.append((range(self.column, _column(corner[1]) + 1), int(corner[2])))

    def _spill(self) -> None:
        self.spills = [spill for spill in self.spills if spill[1] >= self.line]
        for column in {column for columns, _ in self.spills for column in columns}:
            self._put(column, Uncalculated(f"={_letters(column)}{self.line}"))

    def _read(self, value: str) -> Cell:
        kind = self.cell.get("t", "n")
        if kind == "n":
            write = self.book.dates.get(self.cell.get("s", "0"))
            return write(float(value)) if write else float(value)
        if kind == "s":
            return self.book.text(int(value))
        return str(value != "0") if kind == "b" else value.strip()

    def _put(self, column: int, cell: Cell) -> None:
        cells = self.cells
        if column < len(cells):
            cells[column] = cell
        else:
            if column > len(cells):
                cells += [""] * (column - len(cells))
            cells.append(cell)
