"""What each column of a meter file holds: times, a party's name, other labels, or readings."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from dadp.invoices.headings import Meaning, Meter, Names, meaning
from dadp.invoices.tariff import MeterSettings
from dadp_io.errors import InputError
from dadp_io.tables.cells import Cell, Row, as_text, is_number, plain, stripped, without_unit
from dadp_io.tables.columns import Column, find_column
from dadp_io.tables.sheets import sample
from dadp_io.tables.wide import Slots, find_slots
from dadp_io.time.detection import TimeColumns, find_days, find_times, says_utc

MADE_UP = re.compile(r"(?i)\bmade[ -]up\b")
"""Above a file's headings, these words mark its readings and every invoice from them."""
_PERIOD = re.compile("periods?|periode|perioden?nr|period(no|number|id|index)")
_NAME = re.compile(
    "(party|agent|participant|household|house|home|customer|member|meter|meteringpoint|site|zähler"
    "|zählpunkt|kunde|mpan|ean|nmi|)(name|id|no|nr|number|nummer|code|)"
)
_LABEL = re.compile("unit|units|uom|einheit|eenheid|direction|richtung|carrier")
MOST_BYTES = 200 * 2**20
"""A month with a row for each quarter hour and each of 1,000 households has about 120 MB."""
_LEADING = 12
"""Columns among which one of names is sought."""


class Values(NamedTuple):
    """A column of readings, or in a file with a row for each day, one for each part of it."""

    places: list[int]
    meter: Meter | None
    """None if each row says whose it is, or the file's name does."""
    said: Meaning
    slots: Slots | None = None


class Layout:
    def __init__(self, path: Path, names: Names, settings: MeterSettings, clocked: bool) -> None:
        """`clocked` says that period 1 has a time."""
        self.path, self.names = path, names
        self.column = column = _with_whole_header(
            find_column(path, 1, settings.dialect, most=MOST_BYTES)
        )
        self.headings = [as_text(cell) for cell in column.header.cells]
        self.top = [row for row in sample(column.rows()) if row.cells != column.header.cells]
        if not self.top or not column.header.line:
            raise InputError(f"{path}: it needs a row of headings, and readings below it.")
        above = (row for row in column.sheet.head if row.line < column.header.line)
        self.title = " ".join(as_text(cell) for row in above for cell in row.cells)
        stated = {meaning(word).unit for word in self.title.split()} - {None}
        self.general = Meaning(stated.pop() if len(stated) == 1 else None)
        """What holds for the whole file."""
        self.period = next(iter(self._headed(_PERIOD)), None)
        self.name = self._name_column()
        self.owner = None if self.name is not None else names.within(path.stem)
        self.values = [] if self.name is not None else self._party_columns()
        by_party, has_owner = bool(self.values), self.name is not None or self.owner
        if has_owner and not by_party:
            sets = find_slots(column.header.cells).items()
            self.values = [Values(each.places, None, meaning(name), each) for name, each in sets]
        taken = {self.name, *(place for each in self.values for place in each.places)}
        self.times = self._times(taken, settings, clocked)
        """None where the column `period` counts the market's periods."""
        self.when = sorted(self.times.places) if self.times else [self.period or 0]
        taken |= {*self.when, self.period}
        others = [place for place in range(len(self.headings)) if place not in taken]
        self.labels = [place for place in others if self._is_label(place)]
        others = [place for place in others if place not in self.labels]
        self.unused = [self.headings[k] for k in others if not has_owner and self._has_numbers(k)]
        if not self.values and has_owner:
            self.values = self._value_columns(others)
        elif not self.values:
            self.unused.append(path.name)

    def _headed(self, pattern: re.Pattern[str]) -> list[int]:
        named = enumerate(map(without_unit, self.headings))
        return [place for place, name in named if name and pattern.fullmatch(name)]

    def _texts(self, place: int) -> set[str]:
        return {as_text(row.get(place)) for row in self.top} - {""}

    def _has_numbers(self, place: int) -> bool:
        return any(is_number(row.get(place)) for row in self.top)

    def _name_column(self) -> int | None:
        """One that holds parties' names; failing that, one that is headed as if it did."""
        whole, leading = self.names.whole, self.headings[:_LEADING]
        headed = [k for k in self._headed(_NAME) if not whole(self.headings[k])]
        words = [k for k in range(len(leading)) if not self._has_numbers(k)]
        # A label such as `day` or `export` may be some party's name too.
        words = [k for k in words if not whole(leading[k]) and not self._is_label(k)]
        holding = (k for k in headed + words if any(map(whole, self._texts(k))))
        if (place := next(holding, None)) is not None:
            return place
        beside = [text for text in leading if not _tells_when(text) and not meaning(text).energy]
        named = any(map(self.names.within, [self.path.stem, *beside]))
        return None if named else next(iter(headed), None)

    def _party_columns(self) -> list[Values]:
        """In a party's own file, `solar` or `grid` is a heading and not that other party."""
        found = ((k, self.names.within(text)) for k, text in enumerate(self.headings))
        own = [Values([k], *each) for k, each in found if each and k != self.period]
        if self.owner and self.owner[0] not in (each.meter for each in own):
            places = {each.places[0] for each in own}
            rest = [text for k, text in enumerate(self.headings) if k not in places]
            if any(meaning(text).energy for text in rest) or find_slots(self.column.header.cells):
                return []
        return own

    def _times(
        self, taken: set[int | None], settings: MeterSettings, clocked: bool
    ) -> TimeColumns | None:
        rows = self.top
        if (name := self.name) is not None:  # its first rows may all have one time
            one, every = self.top[len(self.top) // 2].get(name), self.column.rows()
            rows = sample(row for row in every if stripped(Row(*row).get(name)) == one)
        said = {k: meaning(text) for k, text in enumerate(self.headings) if k not in taken}
        taken = taken | {k for k, each in said.items() if each.energy and not each.unknown}
        # Times are sought only among the other columns, so that a party may be called `day`.
        width = 1 + max(set(range(len(self.headings))) - taken, default=0)

        def without(cells: Sequence[Cell]) -> list[Cell]:
            return ["" if k in taken else cell for k, cell in enumerate(cells[:width])]

        header, rows = without(self.headings), [Row(k, without(cells)) for k, cells in rows]
        if self.values and (slots := self.values[0].slots):
            times: TimeColumns | None = find_days(header, rows, slots)
            if times and times.date:
                return times
            raise InputError(f"{self.path}: its rows are days, but have no date. Add one.")
        utc = says_utc(str(settings.zone)) if settings.zone else clocked or None
        times = _find_times(tuple(header), tuple(tuple(row.cells) for row in rows), utc)
        if times and (self.period in (None, *times.places) or (clocked and times.date)):
            return times
        if self.period is None:
            raise InputError(
                f"{self.path}: no column tells when a reading was taken. Add `period`, or a time."
            )
        return None

    def _is_label(self, place: int) -> bool:
        if _LABEL.fullmatch(without_unit(self.headings[place])):
            return True
        said = [] if self._has_numbers(place) else list(map(meaning, self._texts(place)))
        return any((e.unit or e.direction or e.carrier) and not e.unknown for e in said)

    def _value_columns(self, places: list[int]) -> list[Values]:
        said = {k: meaning(self.headings[k]) for k in places}
        usable = [k for k in places if not said[k].foreign]
        numeric = [k for k in usable if self._has_numbers(k)]
        worded = [k for k in usable if re.fullmatch(r"\D*[^\W\d]\D*", "".join(self._texts(k)))]
        chosen = [k for k in usable if said[k].energy and (said[k].direction or k not in worded)]
        if not chosen and len(numeric) != 1:
            listed = ", ".join(f"`{text}`" for text in self.headings[:_LEADING])
            raise InputError(
                f"{self.path}: which of {listed} holds the readings is not clear. Head it with a "
                "unit that dadp knows, as in `energy (kWh)`."
            )
        return [Values([k], None, said[k]) for k in chosen or numeric]


@lru_cache(16)
def _find_times(
    header: tuple[Cell, ...], rows: tuple[tuple[Cell, ...], ...], utc: bool | None
) -> TimeColumns | None:
    """A folder's files mostly have the same."""
    return find_times(list(header), [Row(k, list(row)) for k, row in enumerate(rows, 1)], -1, utc)


def _with_whole_header(column: Column) -> Column:
    """A row of units or directions belongs to the names above it, which may span columns."""
    header, head = column.header, column.sheet.head
    while above := [row for row in head if row.line < header.line]:
        upper, texts = above[-1], [as_text(cell) for cell in header.cells]
        said = [meaning(text) for text in texts]
        adds = [(each.energy or each.foreign) and not each.unknown for each in said]
        others = [t for t, own in zip(texts, adds, strict=True) if plain(t) and not own]
        others = [text for text in others if not _tells_when(text)]
        is_below = not others or 2 * len(others) <= sum(adds)
        if not (is_below and any(upper.cells[1:]) and len(upper.cells) >= len(texts) - 1):
            break
        name, cells = "", list[Cell]()
        for place, text in enumerate(texts):
            own = as_text(upper.get(place))
            name = own or (name if place > 1 else "")
            alone = text if _tells_when(text) or not own else own
            cells.append(f"{name} {text}".strip() if adds[place] else alone)
        header = Row(upper.line, cells)
    return column._replace(header=Row(column.header.line, header.cells))


def _tells_when(heading: str) -> bool:
    return bool(re.search("period|time|date|zeit", heading.lower()))
