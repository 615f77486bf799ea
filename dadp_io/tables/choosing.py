"""Choosing one series of a file that holds several, with `where` or `block`, and advice on it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from dadp_io.errors import InputError
from dadp_io.fields import suggest
from dadp_io.notes import warning
from dadp_io.tables.cells import Cell, RawRow, as_text, is_number, plain, stripped
from dadp_io.tables.columns import MOST_NAMED, Column, place_of
from dadp_io.tables.sheets import filled_rows
from dadp_io.time import formats


def narrowed(
    column: Column, where: Mapping[str, Cell | list[Cell]], notes: list[str] | None = None
) -> Column:
    """Return the column with only the rows that `where` selects. A list keeps those of each."""
    path = column.sheet.path
    for heading, given in where.items():
        place = place_of(path, column.header, heading)
        texts = [as_text(cell).strip() for cell in (given if isinstance(given, list) else [given])]
        absent = [text for text in texts if not any(column.having(place, [text]).rows())]
        if absent:
            held = _values(column.rows(), place) or ["nothing"]
            fault = f"no row has {absent[0]!r} under `{heading}`. Correct `where`. "
            fault += suggest(absent[0], held, "The column holds")
            if absent == texts:
                raise InputError(f"{path}: {fault}", code="no-such-label")
            if notes is not None:  # a short file may lack one of its registers
                notes.append(warning("no-such-label", f"{path.name}: {fault}"))
        column = column.having(place, texts)
    return column


def several_series(column: Column, lines: set[int], times: set[int]) -> str | None:
    """Return advice if a label tells rows with one time apart. `times` are the times' columns."""
    rows = list(islice(filled_rows(row for row in column.rows() if row[0] in lines), len(lines)))
    labels = [
        place
        for place, heading in enumerate(column.header.cells)
        if heading != "" and place not in (*column.places, *times)
        if len({row.get(place) for row in rows}) > 1
    ]
    names = [k for k in labels if not any(_is_value(row.get(k)) for row in rows)]
    coded = re.compile(r"id$|node|bus|zone|meter|customer|register|channel|tariff")
    codes = [k for k in labels if coded.search(plain(column.header.get(k)))]
    if not (found := names or codes):
        return None
    heading, held = as_text(column.header.get(found[0])), _values(column.rows(), found[0])
    key = heading if re.fullmatch(r"[\w-]+", heading, re.A) else f'"{heading}"'
    choice = f'{key} = "{as_text(rows[0].get(found[0]))}"'
    example = f"`where`, with {choice}" if column.where else f"where = {{ {choice} }}"
    listed = ", ".join(held if len(held) <= 6 else [*held[:6], "..."])
    return (
        f"`{heading}` holds several series ({listed}). Choose one, as in {example}, or list "
        "several that belong together."
    )


def several_blocks(column: Column, lines: Sequence[int] = ()) -> str | None:
    """Return advice if the rows that were read came from several blocks, and these lines too."""
    read = list(column.blocks.values())
    if lines:
        holding = {max((b.number for b in read if b.line <= line), default=0) for line in lines}
        read = [block for block in read if block.number in holding]
    if len(read) < 2:
        return None
    first, second = read[:2]
    return (
        f"a second block begins at row {second.line}. Choose block {first.label} or block "
        f"{second.label} by its number or by words of its title, as in block = {second.number}."
    )


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or formats.is_date(cell)


def _values(rows: Iterator[RawRow], place: int) -> list[str]:
    found: dict[str, None] = {}
    for _, cells in rows:
        if place < len(cells) and (text := as_text(stripped(cells[place]))):
            found[text] = None
            if len(found) == MOST_NAMED:
                break
    return list(found)
