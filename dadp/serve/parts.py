"""What the ETC's page and an agent's are both made of."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from dadp.report.chart import Chart, Series
from dadp.report.tables import Table
from dadp.report.units import Units
from dadp.serve.house.present import Present
from dadp.serve.view import View, place_in_time
from protocol.status import Warned

MOST_ROWS = 200
PERIODS_LISTED = 10
_FIGURES = re.compile(
    r"\bperiods? \d+( to \d+)?|\b\d[\d.,]*(e[-+]?\d+)?(?= ?([kM]Wh?\b|°C|%|pu\b|s\b))"
)
"""Periods, and figures with a unit. Any other number may be part of a name."""


class Fact(NamedTuple):
    """A fact is a headline figure of a page."""

    name: str
    value: str
    unit: str = ""


class Section(NamedTuple):
    """A section is a titled part of a page."""

    title: str
    text: str = ""
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    facts: Sequence[Fact] = ()
    lines: Sequence[str] = ()
    """A list, which comes before its text."""
    folded: bool = False
    """Whether its charts start folded."""


class Content(NamedTuple):
    """This is all that a page says, apart from the party's state and warnings."""

    lead: str
    doing: str
    """A sentence on what the party is at, if it runs well."""
    facts: list[Fact]
    remarks: list[str]
    sections: list[Section]
    heading: str = ""
    """Says which period the facts are of."""
    notice: str = ""
    """What the reader must see before all else."""
    present: Present | None = None
    """A household's page opens with this, in place of the facts."""
    missed: Sequence[str] = ()
    """The auctions that an agent went without. They are past, and so are no warnings."""
    troubles: Sequence[str] = ()
    """What a household's plan shows to go wrong, now or later."""


def moment(view: View, seconds: float | None, pattern: str = "%Y-%m-%d %H:%M:%S %Z") -> str:
    """Return seconds since 1970 as a time in the market's zone, or a dash if there is none."""
    zone = view.calendar.zone if view.calendar else UTC
    try:
        return "–" if seconds is None else datetime.fromtimestamp(seconds, zone).strftime(pattern)
    except (ValueError, OverflowError, OSError):
        return "–"


def from_now(view: View, seconds: float) -> str:
    """Return how far off a time is, such as "in 5 min" or "3 h ago"."""
    gap = round(abs(seconds - view.now))
    text = f"{gap} s"
    for size, unit in ((60, "min"), (3600, "h"), (86_400, "days")):
        if gap >= 2 * size:
            text = f"{round(gap / size):,} {unit}"
    return f"in {text}" if seconds >= view.now else f"{text} ago"


def heading(view: View, shown: int) -> str:
    """Return which period a page opens with, and how that stands to the present."""
    units, present = view.units, view.present
    if present == shown:
        return f"Now: {units.during([shown])}"
    text = f"The latest: {units.during([shown])}" if shown else ""
    if present:
        return f"The present period, {present:,}, is not settled. {text}".strip()
    return text


def now_mark(view: View, at_end: bool = False) -> float | None:
    """Return where the present lies among a chart's periods, in a market on the clock."""
    passed = place_in_time(view.calendar, view.now)
    return passed if passed is None or at_end else passed + 0.5


def out_of(view: View) -> str:
    """Return "of" and the market's last period, or "open-ended"."""
    if view.calendar is None:
        return ""
    return f"of {last:,}" if (last := view.calendar.last_period) else "open-ended"


def kind_of_market(view: View) -> str:
    """Return a sentence on the market's period length, algorithm and awards."""
    if not (calendar := view.calendar):
        return ""
    words = [f"Periods of {view.units.length}"]
    if calendar.algorithm:
        words.append(f"{calendar.algorithm} algorithm")
    if calendar.awards == "sealed":
        words.append("sealed awards")
    return ", ".join(words) + "."


def over_periods(
    units: Units,
    title: str,
    unit: str,
    lines: Iterable[tuple[str, int, Mapping[int, float | None]]],
    from_zero: bool = True,
    at_end: bool = False,
    now: float | None = None,
) -> Chart:
    """Return a chart of lines over periods.

    Each line has a label, a place in the palette and its values. A period without is a gap.
    """
    drawn = [line for line in lines if any(value is not None for value in line[2].values())]
    known = [period for _, _, values in drawn for period in values]
    periods = range(min(known, default=0), max(known, default=-1) + 1)
    series = [Series(label, [(p, values.get(p)) for p in periods], k) for label, k, values in drawn]
    return units.over_time(title, unit, series, from_zero=from_zero, at_end=at_end, now=now)


def table(title: str, headings: Sequence[str], rows: list[list[str]], words: int) -> Table:
    """Return a table that is cut to `MOST_ROWS`, with a footnote on the rest."""
    more = len(rows) - MOST_ROWS
    return Table(
        title, headings, rows[:MOST_ROWS], words, f"And {more:,} more." if more > 0 else ""
    )


def remarks(found: Iterable[tuple[int, str]]) -> list[str]:
    """Return each text once, with its periods and its latest figures. The latest comes first."""
    periods: dict[str, set[int]] = {}
    latest: dict[str, str] = {}
    for period, text in sorted(found, reverse=True):
        wording = latest.setdefault(_FIGURES.sub("", text), text)
        periods.setdefault(wording, set()).add(period)
    lines = []
    for text, each in list(periods.items())[:PERIODS_LISTED]:
        how_often = f"in {len(each)} periods, last in " if len(each) > 1 else ""
        lines.append(f"{text} ({how_often}period {max(each)})")
    return lines


def folded(warnings: Sequence[Warned]) -> list[tuple[Warned, int]]:
    """Return the latest of those that differ only in figures, and how many came before it.

    Those whose cause still holds come first.
    """
    alike: dict[str, list[Warned]] = {}
    for warning in sorted(warnings, key=lambda each: bool(each.code))[::-1]:
        alike.setdefault(_FIGURES.sub("", warning.text), []).append(warning)
    return [(latest, sum(each.count for each in rest)) for latest, *rest in alike.values()]
