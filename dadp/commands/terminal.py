"""Printing for people. Users' text is never read as markup."""

import json
import os
import sys
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from dadp.report.tables import Table
from dadp_io.host.files import printable
from dadp_io.notes import warning


def console(stderr: bool = False) -> Console:
    """Return a console that reads no markup, and is 400 columns wide unless on a terminal."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 400
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=width)


def say(text: str = "", style: str = "", stderr: bool = False) -> None:
    """Print a text in a style, with any control characters made harmless."""
    screen = console(stderr)
    # Prose is wrapped at words. A path and lines of TOML stay whole, so that they can be copied.
    whole = os.sep in text or "\n  " in text or not screen.is_terminal
    screen.print(Text(printable(text), style), soft_wrap=whole)


def warn(code: str, text: str) -> None:
    """Print a warning on standard error."""
    say(warning(code, text), "yellow", stderr=True)


def show(table: Table) -> None:
    """Print a table with its title and footnote."""
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(table.headings):
        grid.add_column(
            Text(printable(heading)),
            justify="left" if place < table.words else "right",
            overflow="fold",
        )
    for row in table.rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    say(table.title, "bold")
    console().print(grid)
    if table.footnote:
        say(table.footnote, "dim")
    say()


def print_json(document: Any) -> None:
    """Print a document as indented JSON on standard output."""
    print(json.dumps(document, indent=1))
