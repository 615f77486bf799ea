"""Tables whose times stand in their headings: a column for each hour, day or time stamp."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Literal, NamedTuple

from dadp_io.tables.cells import Cell, RawRow, Row, as_text, is_number, plain
from dadp_io.tables.sheets import filled_rows
from dadp_io.time import formats
from dadp_io.time.formats import DAY, DAY_STEPS, HOUR

_POINT = r"\d\d?[:.h_]\d\d(?::\d\d)?(?: ?[ap]\.?m\b\.?)?|\d\d? ?[ap]\.?m\b\.?|\d{1,4}"
_HEADING = re.compile(
    rf"(?P<before>\D*?)(?P<time>{_POINT})(?P<until>h?\s*(?:[-–]|to|bis)\s*h?(?:{_POINT}))?"
    r"(?:\.\d(?!\d)|_2\b| ?\(\d\)| ?\(?(?:[abx]|bis|dst)(?![a-z])\)?)?"  # a repeated hour's mark
    r"(?:[ _]?q(?P<quarter>[1-4]))?(?P<after>.*)"
)
_HOUR_WORD = re.compile(
    "(h|hr|he|hb|hour|stunde|std|uhr|hora|heure|ora|uur)(end|ending|begin|beginning|start)?"
)
_FRACTION = re.compile(r"(\D*)(\d\d?(?:[.,]\d+)?)(\D*)")
_WHOLE_DAY = ("1900-01-01t00:00:00", "1899-12-31t00:00:00")
"""How a workbook holds 24:00."""


class Slots(NamedTuple):
    """The columns that divide each row's day."""

    places: list[int]
    times: list[float]
    """Seconds from midnight, as the headings give them."""
    step: float
    mark: Literal["start", "end"] | None
    numbered: bool
    surely_times: bool
    """Columns 1 to 24 might as well be buses or houses."""


def find_slots(cells: list[Cell]) -> dict[str, Slots]:
    """Return the sets of headings that are times of day, by the words around their numbers."""
    groups: dict[tuple[str, bool], dict[int, re.Match[str]]] = {}
    for place, cell in enumerate(_fractions_as_times(cells)):
        text = as_text(cell).lower().replace("\u00a0", " ")
        text = re.sub(r"(?<=\d)[ab](?=:\d\d)", "", text)  # 3A:00 and 3B:00
        if text in _WHOLE_DAY:
            text = "24:00"
        elif len(text) > 7 and formats.is_date(cell):
            return {}
        if found := _HEADING.fullmatch(text):
            name = plain(found["before"] + found["after"])
            groups.setdefault((name, bool(found["until"])), {})[place] = found
    sets = {}
    for (name, _), group in sorted(groups.items(), key=lambda item: len(item[1])):
        with suppress(ValueError):
            sets[name] = _slots(name, group)
    most = max((len(slots.places) for slots in sets.values()), default=0)
    return {name: slots for name, slots in sets.items() if 2 * len(slots.places) > most}


def _fractions_as_times(cells: list[Cell]) -> list[Cell]:
    """Headings may divide a day evenly in hours (0, 0.5, 1) or in parts of it (0, 0.0208)."""
    found = {k: m for k, cell in enumerate(cells) if (m := _FRACTION.fullmatch(as_text(cell)))}
    numbers = {k: float(match[2].replace(",", ".")) for k, match in found.items()}
    order = sorted(set(numbers.values()))
    if len(order) < 24 or all(number.is_integer() for number in order):
        return cells
    unit = DAY if order[-1] <= 1 else HOUR
    minutes = [round(number * unit / 60) for number in order]
    steps = {later - earlier for earlier, later in pairwise(minutes)}
    if len(steps) > 1 or len(order) * steps.pop() != 1440:
        return cells
    times = list(cells)
    for place, match in found.items():
        hour, minute = divmod(round(numbers[place] * unit / 60), 60)
        times[place] = f"{match[1]}{hour}:{minute:02}{match[3]}"
    return times


def _slots(name: str, group: dict[int, re.Match[str]]) -> Slots:
    """Raises ValueError unless the headings are evenly spaced times."""
    texts, first = [found["time"] for found in group.values()], next(iter(group.values()))
    hours = any(_HOUR_WORD.fullmatch(word) for word in re.findall("[a-z]+", first[0]))
    hours = hours or bool(_HOUR_WORD.fullmatch(name))
    bare = all(text.isdecimal() for text in texts)
    digits = bare and (max(map(int, texts)) > 300 or min(map(len, texts)) == 4)
    numbered = bare and not digits and not first["until"]
    mark: Literal["start", "end"] | None = None
    if first["until"] or re.search("^hb|start|begin|from", name):
        mark = "start"
    elif re.search("^he$|ending|end$", name):
        mark = "end"
    if numbered:
        numbers = {*map(int, texts)}
        unit = _numbered_step(numbers, hours)
        mark = mark or ("end" if min(numbers) else "start")
        times = [_numbered_time(found, unit, mark == "end") for found in group.values()]
    else:
        clocks = (f"{int(t) // 100}:{int(t) % 100:02}" if digits else t for t in texts)
        times = [formats.time_of_day(clock.replace("_", ":"))[0] for clock in clocks]
    times = _past_midnight(times)
    order = sorted(set(times))
    gaps = [later - earlier for earlier, later in pairwise(order)]
    step = min(gaps, default=0)
    if len(order) < 3 or DAY % step or step < 60 or 4 * gaps.count(step) < 3 * len(gaps):
        raise ValueError
    if (len(times) - len(order)) * step > HOUR:  # only one hour of a day is ever repeated
        raise ValueError
    if not mark and order[0] == step and order[-1] >= DAY:
        mark = "end"
    return Slots(list(group), times, step, mark, numbered, hours or not (bare and not digits))


def _numbered_step(numbers: set[int], are_hours: bool) -> float:
    """Return the seconds that each of a day's numbered parts lasts, or raise ValueError."""
    filling = [step for step in DAY_STEPS if abs(len(numbers) * step - DAY) <= HOUR]
    if filling and min(numbers) < 2:
        step = filling[0]
    elif are_hours and max(numbers) <= 25:
        step = HOUR
    else:
        raise ValueError
    skipped = max(numbers) - min(numbers) + 1 - len(numbers)
    if skipped > (1 if step == HOUR else 0):  # the clocks may skip one hour
        raise ValueError
    return step


def _numbered_time(heading: re.Match[str], step: float, marks_end: bool) -> float:
    """Return the seconds from midnight of a numbered heading, which may name a quarter too."""
    time = int(heading["time"]) * step
    if heading["quarter"]:
        time += (int(heading["quarter"]) - (4 if marks_end else 1)) * step / 4
    return time


def _past_midnight(times: list[float]) -> list[float]:
    """A day may run from 00:30 to 00:00, or from 06:00 to 05:00. Other orders are only orders."""
    distinct = list(dict.fromkeys(times))
    falls = sum(later < earlier for earlier, later in pairwise(distinct))
    if falls != 1 or distinct[-1] > distinct[0]:
        return times
    return [time + DAY if time < distinct[0] else time for time in times]


def numbered_header(rows: list[Row]) -> Row | None:
    """Make up a header for a file whose rows hold a date and then a whole day of numbers."""
    headers: list[list[Cell]] = [[]]
    for row in rows:
        if dated := [k for k, cell in enumerate(row.cells[:6]) if formats.is_date(cell)]:
            values = row.cells[dated[0] + 1 :]
            count = next((k for k, cell in enumerate(values) if not is_number(cell)), len(values))
            flags = ["flag"] * (len(values) - count)
            headers.append([*[""] * dated[0], "date", *map(str, range(1, count + 1)), *flags])
    longest = max(headers, key=lambda cells: sum(map(is_number, cells)))
    return Row(0, longest) if find_slots(longest) else None


def dated_columns(cells: list[Cell]) -> list[int]:
    """Return the places of the dates in a row of headings that are mostly dates or stamps."""
    places = [k for k, cell in enumerate(cells) if formats.is_date(cell)]
    others = [cell for k, cell in enumerate(cells) if k not in set(places[:1]) and is_number(cell)]
    is_header = len(places) > 1 and all(map(formats.is_date, others))
    return places if is_header and 2 * len(places) >= len(cells) - cells.count("") else []


def unpivoted(header: Row, dated: list[int], rows: Iterator[RawRow]) -> Iterator[RawRow]:
    """Yield a row for each cell under a date: the date, the row's labels, and the cell."""
    table, others = list(filled_rows(rows)), labels_beside(header, dated)
    begun = False
    for place in dated:
        for row in table:
            begun = begun or row.get(place) != ""
            if row.get(place) != "" or not begun:  # most days have no 25th hour
                yield row.line, [header.cells[place], *map(row.get, others), row.get(place)]


def labels_beside(header: Row, dated: list[int]) -> list[int]:
    """Return the places of the columns that are not headed by a date."""
    return sorted(set(range(len(header.cells))) - set(dated))
