"""One chart of any rows, as a page like the report, so that a study needs no plotting library."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from dadp.report.chart import COLOURS, Series, chart
from dadp.report.templates import render
from dadp_io.errors import InputError
from dadp_io.fields import suggest
from dadp_io.host.files import replacing


def _check(rows: object, columns: Mapping[str, object], out: Path) -> None:
    if not isinstance(rows, Iterable):
        raise InputError(f"`rows` is {rows!r:.60}. Give dicts, such as those of run.trace().")
    for key, column in columns.items():
        if not isinstance(column, str):
            raise InputError(f"`{key}` is {column!r:.60}. Name one column.")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a plot is a web page. End `out` in .html.")


def _check_row(row: object, x: str, y: str, by: str | None) -> None:
    if not isinstance(row, Mapping):
        raise InputError(f"`rows` holds {row!r:.60}. Give dicts, such as those of run.trace().")
    for column in (x, y) if by is None else (x, y, by):
        if column not in row:
            hint = suggest(str(column), list(row), "The columns are")
            raise InputError(f"The rows have no column {column!r}. {hint}")
    for column in (x, y):
        if not isinstance(row[column], Real | None):
            raise InputError(f"The column {column!r} holds {row[column]!r:.60}. Plot numbers.")


def write_plot(
    rows: Iterable[Mapping[str, Any]], x: str, y: str, by: str | None, log: bool, out: Path
) -> Path:
    """Draw a line for each value of the column `by`, without the rows that have no figure."""
    _check(rows, {"x": x, "y": y} | ({} if by is None else {"by": by}), out)
    if hasattr(rows, "to_dict"):  # a data frame, which would yield its headings
        rows = rows.to_dict("records")
    lines: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        _check_row(row, x, y, by)
        if all(row[column] is not None and math.isfinite(row[column]) for column in (x, y)):
            point = float(row[x]), abs(row[y]) if log else float(row[y])
            lines.setdefault("" if by is None else str(row[by]), []).append(point)
    series = [
        Series(label, points, place if place < len(COLOURS) else None)
        for place, (label, points) in enumerate(lines.items())
    ]
    is_whole = all(along.is_integer() for points in lines.values() for along, _ in points)
    drawn = chart(f"{y} by {x}", x, y, series, log=log, whole_x=is_whole, wide=True)
    if drawn is None:
        raise InputError(f"No row has a figure for both {x!r} and {y!r}. Choose other rows.")
    try:
        with replacing(out) as file:
            file.write(render("report/plot.html", chart=drawn))
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Choose another `out`.") from None
    return out
