"""What the market's page and an agent's page have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from agents.account import Row
from dadp.report.chart import Chart
from dadp.report.tables import Table
from dadp.report.units import Units

MOST_ROWS = 1000
MOST_NOTES = 20

Page = dict[str, Any]
Section = dict[str, Any]
Fact = tuple[str, str, str]
"""A headline figure: its name, its value, and its unit."""


def section(
    title: str,
    text: str = "",
    charts: Sequence[Chart] = (),
    tables: Sequence[Table] = (),
    network: Mapping[str, Any] | None = None,
    more: Sequence[Chart] = (),
    beside: Table | None = None,
) -> Section:
    """Return a section of a page, without its empty charts and tables.

    The charts in `more` start folded. A table `beside` the charts stands in their row.
    """
    return {
        "title": title,
        "text": text,
        "charts": [chart for chart in charts if chart],
        "tables": [table for table in tables if table.rows],
        "network": network,
        "beside": beside,
        "more": [chart for chart in more if chart],
    }


def statement_notes(
    statements: Mapping[str, Sequence[Row]], units: Units, known: Sequence[str] = ()
) -> list[str]:
    """Return each agent's notes with their periods, except those that repeat a `known` one."""
    notes: dict[str, dict[int, None]] = {}
    for name, rows in statements.items():
        for row in rows:
            for note in filter(None, row["note"].split("; ")):
                if not any(text in note for text in known):
                    notes.setdefault(f"{name}: {note}", {})[row["period"]] = None
    lines = [f"{text} ({units.during(sorted(periods))})" for text, periods in notes.items()]
    more = len(lines) - MOST_NOTES
    return [*lines[:MOST_NOTES], f"and {more:,} more, in statement.csv"] if more > 0 else lines
