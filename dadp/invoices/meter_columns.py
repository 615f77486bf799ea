"""What each column of a meter file holds: times, a party's name, other labels, or readings."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from dadp.invoices.headings import Meaning, Meter, Names, meaning, title_meaning
from dadp.invoices.meter_keys import Entry, MeterSettings
from dadp_io.errors import InputError
from dadp_io.series.request import Request
from dadp_io.tables.cells import Cell, Row, as_text, is_number, plain, stripped, without_unit
from dadp_io.tables.columns import Column, find_column, places_of
from dadp_io.tables.sheets import sample
from dadp_io.tables.wide import Slots, find_slots
from dadp_io.time import formats
from dadp_io.time.detection import TimeColumns, find_days, find_times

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
_UNIT_LABEL = re.compile("unit|units|uom|einheit|eenheid")
_DECIMAL = re.compile(r"-?\d*[.,]\d+|-\d+")
_WITH_UNIT = re.compile(r"-?[\d.,]+ ?[^\W\d]*")
_ID = re.compile(r"""[='"]*(\d{10,}|0\d{3,})"?""")
"""No reading has so many digits, or zeros before them."""
_LEADING = 12
"""Columns among which one of names or labels is sought."""


class Values(NamedTuple):
    """A column of readings, or in a file with a row for each day, one for each part of it."""

    places: list[int]
    heading: str
    meter: Meter | None
    """None if each row says whose it is, or the file's name does."""
    said: Meaning
    slots: Slots | None = None
    is_vague: bool = False
    """Whether nothing in its heading says that it is energy."""


def first_table(request: Request, block: int | None = None) -> Column:
    """Return a file's main table, or the one with that number, joined with those like it."""
    column = find_column(request.path, 1, request.dialect, block, MOST_BYTES, whole_rows=True)
    return _with_whole_header(column)


class Layout:
    """Sorts a table's columns. Each one of numbers is in `values`, `left_out` or `ownerless`."""

    def __init__(
        self,
        column: Column,
        names: Names,
        settings: MeterSettings,
        request: Request,
        utc: bool | None,
        clocked: bool = False,
    ) -> None:
        """`utc` chooses among two clocks, and `clocked` says that period 1 has a time."""
        self.path, self.names, self.column = request.path, names, column
        self.headings = [as_text(cell) for cell in column.header.cells]
        self.heading_counts = Counter(self.headings)
        self.top = [row for row in sample(column.rows()) if row.cells != column.header.cells]
        if not self.top or not column.header.line:
            raise InputError(
                f"{self.path}: it needs a row of headings, and readings below it.", code="empty"
            )
        above = (row for row in column.sheet.head if row.line < column.header.line)
        self.title = " ".join(as_text(cell) for row in above for cell in row.cells)
        self.general = title_meaning(self.title)
        self.keys = settings.of_file(self.path)
        self.entries = [
            (entry, self._selected(entry))
            for entry in settings.columns
            if self.path.name in entry.get("file", [self.path.name])
        ]
        """Those of the tariff for this file, each with the places that its `heading` selects."""
        self.period = next(iter(self._headed(_PERIOD)), None)
        self.name = self._name_column()
        self.owner = None if self.name is not None else self._owner()
        self.values = [] if self.name is not None else self._party_columns()
        has_owner = self.name is not None or self.owner
        if has_owner and not self.values:
            sets = find_slots(column.header.cells).items()
            self.values = [Values(s.places, name, None, meaning(name), s) for name, s in sets]
        taken = {self.name, *(place for each in self.values for place in each.places)}
        self.times = self._times(taken, utc, clocked)
        """None where the column `period` counts the market's periods."""
        self.when = sorted(self.times.places) if self.times else [self.period or 0]
        taken |= {*self.when, self.period}
        others = [place for place in range(len(self.headings)) if place not in taken]
        self.labels = [place for place in others if self._is_label(place)]
        others = [place for place in others if place not in self.labels]
        self.spare = [place for place in others[:_LEADING] if self._may_label(place)]
        """Columns that are labels too if they tell rows with the same time apart."""
        self.left_out: list[tuple[int, str, bool]] = []
        """Each column's place, the reason, and whether that is in doubt."""
        self.ownerless: list[int] = []
        self._sort_all(others)
        if has_owner and not self.values:
            listed = ", ".join(f"`{text}`" for text in self.headings[:_LEADING])
            raise InputError(
                f"{self.path}: which of {listed} holds the readings is not clear. Head it with a "
                "unit that dadp knows, as in `energy (kWh)`.",
                code="no-readings",
            )

    @property
    def is_over_time(self) -> bool:
        """Return whether its rows follow each other in time, as the dates of plants do not."""
        if not self.times or self.times.clock or self.times.number or self.times.slots:
            return True
        cells = (row.get(self.times.date[0]) for row in self.top)
        stamps = {formats.any_order(cell) for cell in cells if formats.is_date(cell)}
        days = sorted({day for day, _ in stamps})
        steps = [later - earlier for earlier, later in pairwise(days)]
        # Days that follow each other lie a month apart if they are read in the other order.
        near = sum(step <= 31 * formats.DAY for step in steps)
        return len(days) < len(stamps) or 2 * near >= len(steps)

    def is_unit_label(self, place: int) -> bool:
        """Say whether a column of labels is headed as one of units."""
        return bool(_UNIT_LABEL.fullmatch(without_unit(self.headings[place])))

    def is_named(self, place: int) -> bool:
        """Say whether the tariff gives a column a direction by its heading."""
        return any(self._entries_of(place, "direction"))

    def _selected(self, entry: Entry) -> list[int] | None:
        wanted = entry.get("heading")
        if isinstance(wanted, str):
            sets = find_slots(self.column.header.cells)
            own = [slots.places[0] for name, slots in sets.items() if name == plain(wanted)]
            return own or places_of(self.column.header.cells, wanted)
        return None if wanted is None else [wanted - 1]

    def _entries_of(self, place: int, key: str) -> list[Entry]:
        return [entry for entry, places in self.entries if place in (places or ()) and key in entry]

    def _owner(self) -> tuple[Meter, Meaning] | None:
        if party := self.keys.get("party"):
            return Meter(party, party), Meaning()
        return self.names.within(self.path.stem)

    def _sort_all(self, places: list[int]) -> None:
        """Sort the columns that hold neither times nor labels, and name no party."""
        owners = {each.meter for each in self.values}
        is_owners_file = self.owner is not None and owners <= {None, self.owner[0]}
        is_own = self.name is not None or is_owners_file
        numeric = [
            place
            for place in places
            if self._has_numbers(place) and not meaning(self.headings[place]).foreign
        ]
        for place in places:
            self._sort(place, is_own, is_alone=numeric == [place] and not self.values)

    def _sort(self, place: int, is_own: bool, is_alone: bool) -> None:
        """Put a column that holds neither times nor labels where it belongs."""
        heading, said = self.headings[place], meaning(self.headings[place])
        has_numbers, is_named = self._has_numbers(place), self.is_named(place)
        # Readings may begin below the first rows, and a faulty one must not hide its column.
        is_blank = bool(heading) and not any(map(plain, self._texts(place)))
        has_digits = said.energy and any(map(_WITH_UNIT.fullmatch, self._texts(place)))
        is_way = said.direction and not (said.odd_unit or said.foreign)
        if not (has_numbers or is_named or is_blank or has_digits or is_way):
            return
        reason, doubt, by_day = None, False, bool(self.values and self.values[0].slots)
        if said.foreign:
            reason, doubt = "its words or its unit are not those of billed energy", bool(said.unit)
        elif not (said.energy or is_alone) and self._is_reference(place):
            reason = "it tells a time, a row or a meter"
        elif by_day:
            reason = "it stands beside the columns for the times of day"
        if reason and (by_day or not is_named):
            if has_numbers:
                self.left_out.append((place, reason, doubt))
        elif is_own:
            self.values.append(Values([place], heading, None, said, is_vague=not said.energy))
        elif has_numbers or is_named or said.energy:
            self.ownerless.append(place)

    def _headed(self, pattern: re.Pattern[str]) -> list[int]:
        named = enumerate(map(without_unit, self.headings))
        return [place for place, name in named if name and pattern.fullmatch(name)]

    def _texts(self, place: int) -> set[str]:
        return {as_text(row.get(place)) for row in self.top} - {""}

    def _has_numbers(self, place: int) -> bool:
        return any(is_number(row.get(place)) for row in self.top)

    def _is_reference(self, place: int) -> bool:
        """Whether its numbers are times, ids or an index, by its heading or by their form."""
        texts, heading = self._texts(place), self.headings[place]
        if 0 < 2 * len(texts) <= len(self.top) and all(map(_ID.fullmatch, texts)):
            return True
        if not heading:
            return place == 0
        is_headed_so = _tells_when(heading) or _NAME.fullmatch(without_unit(heading))
        return bool(is_headed_so) and not any(map(_DECIMAL.fullmatch, texts))

    def _name_column(self) -> int | None:
        """Return the column that holds parties' names, or else one headed as if it did."""
        whole, leading = self.names.whole, self.headings[:_LEADING]
        headed = [k for k in self._headed(_NAME) if not whole(self.headings[k])]
        headed = [k for k in headed if not meaning(self.headings[k]).unit]
        words = [k for k in range(len(leading)) if not self._has_numbers(k)]
        # A label such as `day` or `export` may be some party's name too.
        words = [k for k in words if not whole(leading[k]) and not self._is_label(k)]
        holding = (k for k in headed + words if any(map(whole, self._texts(k))))
        if (place := next(holding, None)) is not None:
            return place
        beside = [text for text in leading if not _tells_when(text) and not meaning(text).energy]
        named = any(map(self.names.within, [self.path.stem, *beside]))
        # Under `house`, numbers with decimals are readings, and so is the only other column.
        headed = [k for k in headed if not any(map(_DECIMAL.fullmatch, self._texts(k)))]
        headed = headed if len(self.headings) > 2 else []
        return None if named or "party" in self.keys else next(iter(headed), None)

    def _party_columns(self) -> list[Values]:
        """Return the columns whose headings name a party.

        In a party's own file, `solar` or `grid` is a heading and not that other party.
        """
        found = ((k, self.names.within(text)) for k, text in enumerate(self.headings))
        own = [Values([k], self.headings[k], *each) for k, each in found if each]
        own = [each for each in own if each.places != [self.period]]
        # A party's name may be one of the words for readings.
        worded = [e for e in own if e.meter and not meaning(e.meter.id).unknown]
        if not self.owner:
            assigned = self._assigned({each.places[0] for each in own if each not in worded})
            places = {each.places[0] for each in assigned}
            return [each for each in own if each.places[0] not in places] + assigned
        places, meter = {each.places[0] for each in own}, self.owner[0]
        has_more = any(meaning(t).energy for k, t in enumerate(self.headings) if k not in places)
        if meter in (each.meter for each in own):
            is_own = has_more or "party" in self.keys
            return [e for e in own if not (is_own and e in worded and e.meter != meter)]
        is_own = has_more or own == worded or bool(find_slots(self.column.header.cells))
        return [] if is_own else own

    def _assigned(self, taken: set[int]) -> list[Values]:
        """The columns that name no party, but that the tariff gives to one."""
        assigned = {}
        for entry, places in self.entries:
            parties = entry.get("party", ())
            if len(parties) == 1 and "direction" in entry:
                for place in {*(places or ())} - taken:
                    if 0 <= place < len(self.headings):
                        heading, meter = self.headings[place], Meter(parties[0], parties[0])
                        assigned[place] = Values([place], heading, meter, meaning(heading))
        return list(assigned.values())

    def _times(self, taken: set[int | None], utc: bool | None, clocked: bool) -> TimeColumns | None:
        rows = self.top
        name = self.name
        if name is not None:  # its first rows may all have one time
            one, every = self.top[len(self.top) // 2].get(name), self.column.rows()
            rows = sample(row for row in every if stripped(Row(*row).get(name)) == one) or rows
        said = {k: meaning(text) for k, text in enumerate(self.headings) if k not in taken}
        taken = taken | {
            k for k, each in said.items() if (each.energy and not each.unknown) or self.is_named(k)
        }
        # Times are sought only among the other columns, so that a party may be called `day`.
        width = 1 + max(set(range(len(self.headings))) - taken, default=0)

        def without(cells: Sequence[Cell]) -> list[Cell]:
            return ["" if k in taken else cell for k, cell in enumerate(cells[:width])]

        header, rows = without(self.headings), [Row(k, without(cells)) for k, cells in rows]
        slots = self.values[0].slots if self.values else None
        if slots:
            times: TimeColumns | None = find_days(header, rows, slots)
            if times and times.date:
                return times
            raise InputError(
                f"{self.path}: its rows are days, but have no date. Add one.", code="no-times"
            )
        times = _find_times(tuple(header), tuple(tuple(row.cells) for row in rows), utc)
        if times and (self.period in (None, *times.places) or (clocked and times.date)):
            return times
        if self.period is None:
            raise InputError(
                f"{self.path}: no column tells when a reading was taken. Add `period`, or a time.",
                code="no-times",
            )
        return None

    def _is_label(self, place: int) -> bool:
        if _LABEL.fullmatch(without_unit(self.headings[place])):
            return True
        said = [] if self._has_numbers(place) else list(map(meaning, self._texts(place)))
        return any((e.unit or e.direction or e.carrier) and not e.unknown for e in said)

    def _may_label(self, place: int) -> bool:
        texts, said = self._texts(place), meaning(self.headings[place])
        are_codes = not (said.unit or said.direction) and all(map(str.isdecimal, texts))
        return (
            bool(texts or self.headings[place])
            and len(texts) <= _LEADING
            and (are_codes or not self._has_numbers(place))
        )


@lru_cache(16)
def _find_times(
    header: tuple[Cell, ...], rows: tuple[tuple[Cell, ...], ...], utc: bool | None
) -> TimeColumns | None:
    """Find the columns of times, with a cache: a folder's files mostly have the same."""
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
