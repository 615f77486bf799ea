"""CSV, TSV and xlsx files as rows of cells, however they were saved."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, dropwhile, islice, pairwise, takewhile
from pathlib import Path
from typing import NamedTuple, cast

from dadp_io.errors import InputError
from dadp_io.host.files import MAX_FILE_BYTES, read_bytes, read_text
from dadp_io.tables.cells import (
    MAX_CELLS,
    Cell,
    RawRow,
    Row,
    as_text,
    is_number,
    plain,
    stripped,
    too_many_cells,
)

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
TABLE_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx", ".xlsm"
HEADER_WITHIN = 200
"""Rows."""
LONGEST_LINE = 1_000_000
"""Characters."""
_SAMPLE_CELLS = 100_000
_ONE_COLUMN = "\x1f"
_GAPS = re.compile(r"[ \t]{2,}|\t")
_INDEX = re.compile(r"\d+([-./:]|$)")
"""How a count or a time begins. Among such rows, one that begins with a word is a remark."""
TOTALS = "total", "totals", "sum"

IsHeader = Callable[[list[Cell]], bool]


@dataclass(frozen=True)
class Dialect:
    """Settings that settle a file which is ambiguous by itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    role: str | None = None
    """Of a table's participants, where it does not give theirs."""
    columns: Mapping[str, str | float] | None = None
    """For a key of a table: its heading there, one value for all rows, or "" for none."""
    fuel_prices: Mapping[str, float] | None = None
    owners: str | None = None
    """The column by which plants at one node are merged into one agent."""


class Sheet(NamedTuple):
    """A file as rows. Only its top is held, so that a long one takes little memory."""

    path: Path
    head: list[Row]
    """The first rows that are not blank, among which the header is sought."""
    scan: Callable[[], Iterator[RawRow]]
    separator: str | None
    """None for a workbook."""
    how: str
    """How it was read, in words."""
    spaced: bool = False
    """Its columns were lined up with spaces, and each gap is now a tab."""

    def after(self, line: int) -> Iterator[RawRow]:
        """Read the rows below a line."""
        return dropwhile(lambda row: row[0] <= line, self.scan())

    def called_aligned(self) -> "Sheet":
        """Return the sheet, described as aligned in columns and not as tab-separated."""
        return self._replace(how=self.how.replace("tab-separated", "aligned in columns"))


def filled_rows(rows: Iterable[RawRow]) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells stripped."""
    for line, raw in rows:
        if raw.count("") < len(raw):
            cells = [cell and stripped(cell) for cell in raw]
            if cells.count("") < len(cells):
                yield Row(line, cells)


def sample(rows: Iterable[RawRow]) -> list[Row]:
    """Return the first rows that are not blank, and fewer if they are very wide."""
    taken, count = [], 0
    for row in islice(filled_rows(rows), HEADER_WITHIN):
        taken.append(row)
        count += len(row.cells)
        if count > _SAMPLE_CELLS and len(taken) > 4:
            break
    return taken


def read_sheet(
    path: Path, dialect: Dialect, *header_tests: IsHeader, most: int = MAX_FILE_BYTES
) -> Sheet:
    """Open a text table or a workbook.

    The first test that some row passes finds the table, and so the separator or the sheet.
    """
    start = read_bytes(path, most)[:8]
    if start.startswith(b"PK\x03\x04"):
        return _read_workbook(path, dialect.sheet, header_tests)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: this is an old or locked Excel file. Save it as xlsx or CSV.",
            code="unsupported",
        )
    text, encoding = read_text(path, dialect.encoding, most)
    names = {name: mark for mark, name in SEPARATORS.items()}
    given = names.get(dialect.separator or "", dialect.separator)
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        given, text = given or declared[1], text[declared.end() :]
    if given and (len(given) != 1 or given in '"\r\n'):
        raise InputError(f"{path}: `separator` must be one character, or {', '.join(names)}.")
    separator = given or _find_separator(path, text, header_tests)
    words = f"{SEPARATORS[separator]}-separated" if separator in SEPARATORS else "one column"
    spaced = not given and separator in (" ", _ONE_COLUMN) and _is_spaced(text, header_tests)
    if spaced:
        text, separator, words = _GAPS.sub("\t", text), "\t", "aligned in columns"
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise too_many_cells(path)
    if not (dialect.encoding or encoding.startswith("utf")):
        encoding += " (a guess: if names look wrong, set `encoding`)"

    def scan() -> Iterator[RawRow]:
        return _split(path, text, separator)

    return Sheet(path, sample(scan()), scan, separator, f"{encoding}, {words}", spaced)


def lined_up(
    sheet: Sheet, header: Row, top: list[Row]
) -> tuple[Row, Callable[[Iterator[RawRow]], Iterator[RawRow]]] | None:
    """Return the header and a filter for its rows, without runs of tabs that only align them.

    `top` are the first rows.
    """
    headed, names = [k for k, cell in enumerate(header.cells) if cell != ""], header.filled
    indexed = next((_INDEX.match(as_text(row.filled[0])) for row in top if _counts(row)), None)

    def is_data(row: Row) -> bool:
        return _counts(row) and (not indexed or bool(_INDEX.match(as_text(row.filled[0]))))

    below = [[k for k, cell in enumerate(row.cells) if cell != ""] for row in top if is_data(row)]
    if headed and headed[0] and 2 * sum(len(at) == len(headed) + 1 for at in below) > len(below):
        headed, names = [0, *headed], ["", *names]  # an index with no heading
    full = [places for places in below if len(places) == len(headed)]
    # A value under no heading, right of the first, is astray.
    astray = any(set(places[1:]) - set(headed) for places in full) or sheet.spaced
    has_runs = any(later > place + 1 for place, later in pairwise(headed))
    if sheet.separator != "\t" or not (
        headed and astray and (has_runs or 2 * len(full) >= len(below))
    ):
        return None

    def closed_up(rows: Iterator[RawRow]) -> Iterator[RawRow]:
        for row in filled_rows(rows):
            fits = len(row.filled) == len(names)
            if not fits and is_data(row):
                raise InputError(
                    f"{sheet.path}, row {row.line}: tabs line the columns up, and this row has "
                    f"{len(row.filled)} cells for {len(names)} headings. Fill it in, or use one "
                    "tab between cells.",
                    code="missing-value",
                )
            yield row.line, row.filled if fits else row.filled[:1]

    return Row(header.line, names), closed_up


def _counts(row: Row) -> bool:
    """Whether it has figures that could be taken for those of another column."""
    first, *rest = row.filled
    return any(map(is_number, rest)) and plain(first) not in TOTALS


def realigned(sheet: Sheet, header: Row) -> tuple[Sheet, Row]:
    """Return a file of one table and its header, without runs of tabs that only align them."""
    below = (row for row in sheet.head if row.line > header.line)
    # Another table, further down, says nothing about this one.
    data = dropwhile(lambda row: not _counts(row), below)
    top = list(takewhile(lambda row: _counts(row) or len(row.filled) < 2, data))
    aligned = lined_up(sheet, header, top)
    if not aligned:
        return sheet, header
    header, closed_up = aligned
    head = [Row(row.line, row.filled) for row in sheet.head]
    closed = sheet._replace(head=head, scan=lambda: closed_up(sheet.after(header.line)))
    return closed.called_aligned(), header


def _find_separator(path: Path, text: str, header_tests: tuple[IsHeader, ...]) -> str:
    top = "\n".join(text[:LONGEST_LINE].split("\n", HEADER_WITHIN)[:HEADER_WITHIN])
    samples: dict[str, list[Row]] = {}

    def rows(mark: str) -> list[Row]:
        if mark not in samples:
            read: list[RawRow] = []
            with suppress(InputError):  # the wrong separator may leave a quote open
                read.extend(_split(path, top, mark))
            samples[mark] = sample(read)
        return samples[mark]

    for is_header in header_tests:
        whole_line = any(is_header(row.cells) for row in rows(_ONE_COLUMN))
        for mark in SEPARATORS:
            if mark == " " and whole_line:
                return _ONE_COLUMN
            if any(len(row.cells) > 1 and is_header(row.cells) for row in rows(mark)):
                return mark
    for mark in SEPARATORS:
        if mark != " " and sum(len(row.cells) > 1 for row in rows(mark)) > len(rows(mark)) / 2:
            return mark
    return _ONE_COLUMN


def _is_spaced(text: str, header_tests: tuple[IsHeader, ...]) -> bool:
    """Whether wide gaps part the columns, while single spaces lie within headings or cells."""
    lines = text[:LONGEST_LINE].split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    rows = [Row(k, [*_GAPS.split(line.strip())]) for k, line in enumerate(lines) if line.strip()]
    fitting = [
        header
        for header, row in pairwise(rows)
        if 1 < len(header.cells) == len(row.cells) and _counts(row) and not _counts(header)
        if len(lines[header.line].split()) != len(lines[row.line].split())
        or any(test(header.cells) > test([*lines[header.line].split()]) for test in header_tests)
    ]
    usual = Counter(len(row.cells) for row in rows).most_common(1)
    return any(
        len(header.cells) == usual[0][0] or any(test(header.cells) for test in header_tests)
        for header in fitting
    )


def _lines(path: Path, text: str, trim: bool) -> Iterator[Iterable[str]]:
    """A few hundred at a time, since all at once take several times the file's size."""
    begin = 0
    while begin < len(text):
        end = text.find("\n", begin + 2**15)
        end = len(text) if end < 0 else end
        if end - begin > LONGEST_LINE + 2**15:
            raise InputError(
                f"{path}: the limit is {LONGEST_LINE:,} characters a line. Trim it.",
                code="too-large",
            )
        lines = text[begin : end + 1]
        yield io.StringIO(re.sub(r"(?m)^ +| +$", "", lines) if trim else lines)
        begin = end + 1


def _split(path: Path, text: str, separator: str) -> Iterator[RawRow]:
    lines = chain.from_iterable(_lines(path, text, trim=separator == " "))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in cast(Iterator[list[Cell]], reader):
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: {error}. Look for an unclosed quote.", code="unclosed-quote"
        ) from None


def _read_workbook(path: Path, name: str | None, header_tests: tuple[IsHeader, ...]) -> Sheet:
    from dadp_io.tables.workbook import Workbook

    book = Workbook(path)
    titles = [name] if name in book.sheets else list(book.sheets)
    fitting: list[list[str]] = [[] for _ in header_tests]
    for title in titles:
        book.check_size(title)
        head = sample(book.rows(title))
        for passed, is_header in zip(fitting, header_tests, strict=True):
            if any(is_header(row.cells) for row in head):
                passed.append(title)
    best = next(filter(None, fitting), [])
    if (name is None and len(best) > 1) or (name is not None and name not in titles) or not titles:
        cause = "several sheets hold such a table" if name is None else f"it has no sheet {name!r}"
        raise InputError(
            f"{path}: {cause}. Set `sheet` to one of: {', '.join(best or titles)}.",
            code="unclear-sheet",
        )
    chosen = (best or titles)[0]
    head = head if chosen == titles[-1] else sample(book.rows(chosen))
    return Sheet(path, head, lambda: book.rows(chosen), None, f"sheet {chosen!r}")
