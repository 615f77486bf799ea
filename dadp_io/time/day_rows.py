"""The stamps of a file with a row for each day and a column for each part of it."""

from collections.abc import Callable, Iterator
from datetime import tzinfo

from dadp_io.errors import InputError
from dadp_io.tables.cells import Cell, Row, as_text, is_number, readings
from dadp_io.tables.columns import Column
from dadp_io.tables.sheets import filled_rows
from dadp_io.tables.wide import Slots
from dadp_io.time.clock_changes import Change, changes_on
from dadp_io.time.detection import TimeColumns
from dadp_io.time.formats import DAY, HOUR, Calendar, Stamp, serial
from dadp_io.time.row_stamps import Written, day_reader, joined

_Slot = tuple[int, float]
"""A column's place, and its time."""


def spread(
    column: Column, slots: Slots, columns: TimeColumns, calendar: Calendar, zone: tzinfo | None
) -> Written:
    """Return an entry for each cell. Days of 23 and 25 hours leave out or add some columns."""
    written, layout = Written(), _Layout(slots)
    days = list(_days(column, columns, serial if columns.serial else calendar.read, written))
    changes = {day: changes_on(day, zone) if columns.date else [] for day, _ in days}
    # Some files write 0, not nothing, for an hour that the day does not have.
    ordinary = (row for day, row in days if layout.spare and not changes[day])
    pads = any(_hold(row, layout.spare, _is_zero) for row in ordinary)
    last, headed = max(slots.places), len(column.header.cells)
    ends_row = all(cell == "" for cell in column.header.cells[last + 1 :])
    for day, row in days:
        used, longer = layout.usual, any(change.by < 0 for change in changes[day])
        beyond = [
            k for k in range(last + 1 if ends_row else headed, len(row.cells)) if row.get(k) != ""
        ]
        is_unused = _is_blank if longer and (zone or not pads) else _is_void
        if beyond and longer and ends_row and len(beyond) * slots.step == HOUR:
            used = used + [(k, max(slots.times) + (k - last) * slots.step) for k in beyond]
        elif beyond:
            written.too_wide.add(row.line)
        elif not _hold(row, layout.spare, is_unused):
            used = used + layout.spare
        else:
            used = layout.without_skipped(row, changes[day], pads or bool(zone))
        written.lines.extend([row.line] * len(used))
        written.places.extend(place for place, _ in used)
        written.cells.extend([row.get(place) for place, _ in used])
        written.days.extend([day] * len(used))
        written.times.extend(time for _, time in used)
        written.extras.extend([slots.step] * len(used))
    return written


def _days(
    column: Column, columns: TimeColumns, read: Callable[[Cell], Stamp], written: Written
) -> Iterator[tuple[float, Row]]:
    """Without dates, each row is the day after the one above it."""
    read_day, count = day_reader(columns, read), 0
    for row in filled_rows(joined(column, set(columns.date), written)):
        numbers = sum(is_number(row.get(place)) for place in column.places)
        try:
            day, (time, _) = read_day(row.cells)
        except (ValueError, IndexError, OverflowError):
            if 2 * numbers > len(column.places) and row.cells != column.header.cells:
                written.timeless = written.timeless or row.line
            continue
        if time:
            raise InputError(
                f"{column.sheet.path}, row {row.line}: the row has a time of day of its own, so "
                "the headings are none. Set `column` to one of them.",
                code="unclear-column",
            )
        if columns.date or numbers:
            yield day if columns.date else count * DAY, row
            count += 1


class _Layout:
    def __init__(self, slots: Slots) -> None:
        self.usual: list[_Slot] = []
        self.spare: list[_Slot] = []
        """The columns that only a day of 25 hours fills."""
        self.lead = slots.step if slots.mark == "end" else 0.0
        end, seen = min(slots.times) + DAY, set()
        for place, time in zip(slots.places, slots.times, strict=True):
            if time in seen or time >= end:
                self.spare.append((place, time))
            else:
                self.usual.append((place, time))
            seen.add(time)
        self.usual.sort(key=lambda slot: slot[1])

    def without_skipped(self, row: Row, changes: list[Change], padded: bool) -> list[_Slot]:
        """Return a day's columns. One of 23 hours lacks the skipped hour, or else its last."""
        for change in (change for change in changes if change.by > 0):
            for begin in (change.at % DAY, self.usual[0][1] - self.lead + DAY - change.by):
                hour = [s for s in self.usual if 0 <= s[1] - self.lead - begin < change.by]
                rest = [slot for slot in self.usual if slot not in hour]
                telling = padded and not any(_is_zero(row.get(place)) for place, _ in rest)
                if hour and _hold(row, hour, _is_void if telling else _is_blank):
                    return rest
        return self.usual


def _hold(row: Row, slots: list[_Slot], test: Callable[[Cell], bool]) -> bool:
    return all(test(row.get(place)) for place, _ in slots)


def _is_blank(cell: Cell) -> bool:
    return not is_number(cell)


def _is_zero(cell: Cell) -> bool:
    return 0 in readings(as_text(cell)).values()


def _is_void(cell: Cell) -> bool:
    return _is_blank(cell) or _is_zero(cell)
