"""A list of records in a JSON file as a table, such as the prices of evcc or aWATTar."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dadp_io.errors import InputError
from dadp_io.fields import suggest
from dadp_io.host.files import read_bytes, read_text
from dadp_io.tables.cells import MAX_CELLS, Cell, RawRow, Row, too_many_cells
from dadp_io.tables.sheets import Dialect, Sheet, sample

VALUE_KEYS = "value", "val", "marketprice", "price"
"""A series needs no `column` if its records have just one of these."""
_UNNAMED = {2: ("start", "value"), 3: ("start", "end", "value")}
"""The keys of a record that is a bare list, by its length, as in evcc's forecasts."""
_OPENING = re.compile(rb'\s*(\{\s*"|\[\s*(\{|\[\s*["\d]))')
_MARKS = b"\0\xef\xbb\xbf\xfe\xff"
"""The bytes by which other Unicode encodings differ from ASCII at the start of a file."""


def is_json(path: Path, most: int) -> bool:
    """Say whether a file is named or begins like JSON."""
    opening = read_bytes(path, most)[:1000].translate(None, _MARKS)
    return path.suffix.lower() == ".json" or _OPENING.match(opening) is not None


def read_records(
    path: Path, dialect: Dialect, block: int | str | None, most: int
) -> tuple[Sheet, Row]:
    """Return a JSON file's records as rows that count from 1, and their keys as the header."""
    text, _ = read_text(path, dialect.encoding, most)
    try:
        lists = dict(_lists(json.loads(text, parse_int=float), ""))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON. Mend it, "
            "or fetch it again.",
            code="not-json",
        ) from None
    except RecursionError:
        raise InputError(f"{path}: it nests too deeply for a series.", code="not-json") from None
    name = _chosen(path, list(lists), block)
    records = [_named(path, line, each) for line, each in enumerate(lists[name], 1)]
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) * len(records) > MAX_CELLS:
        raise too_many_cells(path)
    units = {str(each["unit"]).casefold() for each in records if each.get("unit")}
    if len(units) > 1:
        one, other, *_ = sorted(units)
        raise InputError(
            f"{path}: its `unit` is both {one!r} and {other!r}. Convert all rows to one.",
            code="mixed-units",
        )

    def scan() -> Iterator[RawRow]:
        for line, record in enumerate(records, 1):
            yield line, [_cell(record.get(key)) for key in keys]

    how = f"JSON, the list `{name}`" if name else "JSON"
    return Sheet(path, sample(scan()), scan, None, how), Row(0, [*keys])


def value_key(header: Row) -> str | None:
    """Return the key that holds the values, if that is plain."""
    found = [key for key in header.cells if isinstance(key, str) and key.lower() in VALUE_KEYS]
    return found[0] if len(found) == 1 else None


def _lists(node: object, name: str) -> Iterator[tuple[str, list[Any]]]:
    """Each list of records, with the keys that lead to it, such as `result.rates`."""
    if isinstance(node, dict):
        for key, inner in node.items():
            yield from _lists(inner, f"{name}.{key}" if name else key)
    elif isinstance(node, list) and any(isinstance(each, dict | list) for each in node):
        yield name, node


def _chosen(path: Path, names: list[str], block: int | str | None) -> str:
    if not names:
        raise InputError(
            f"{path}: it holds no list of records, such as "
            '[{"start": "2025-01-06T00:00:00Z", "value": 0.3}]. Name a file with data.',
            code="empty",
        )
    if block is None:
        fitting = names
    elif block in names:
        fitting = [str(block)]
    else:
        numbered = enumerate(names, 1)
        fitting = [name for k, name in numbered if k == block or name.endswith(f".{block}")]
    if len(fitting) == 1:
        return fitting[0]
    if names == [""]:
        raise InputError(f"{path}: it is just one list. Leave `block` out.", code="no-such-table")
    if fitting:
        choices = ", ".join(fitting[:40])
        text = f"{path}: it holds several lists. Set `block` to one of: {choices}."
        raise InputError(text, code="several-tables")
    hint = suggest(str(block), names[:40], "Set `block` to one of")
    raise InputError(f"{path}: there is no list {block!r}. {hint}", code="no-such-table")


def _named(path: Path, line: int, record: object) -> dict[str, Any]:
    if isinstance(record, dict):
        return record
    if isinstance(record, list) and len(record) in _UNNAMED:
        return dict(zip(_UNNAMED[len(record)], record, strict=True))
    raise InputError(
        f"{path}, row {line}: it is no record. Give it `start`, `end` and `value`.",
        code="missing-value",
    )


def _cell(value: object) -> Cell:
    """`null` is an empty cell, and so never 0."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return value if isinstance(value, str | float) else json.dumps(value)[:40]
