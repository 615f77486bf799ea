"""A table by time of day, such as a tariff: one whole day of bands, which repeats every day."""

import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import pairwise

from dadp_io.tables.cells import Row, as_text, plain
from dadp_io.tables.columns import Column
from dadp_io.time.clock_changes import Clock
from dadp_io.time.formats import DAY, HOUR, moment_of
from dadp_io.time.intervals import LATE, Timeline
from dadp_io.time.row_stamps import Written
from dadp_io.time.start_or_end import Marks

_WEEKDAYS = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(days?)?|(week|work)(days?|ends?)"
    r"|(mo|sa)\W+(fr|sa|so|su)|werktags?|wochenende)\b"
)
_DAYS_HEADING = re.compile("days|weekdays?|daytype|dayofweek|tage|wochentage?|jours")


def bands_of(written: Written, marks: Marks, timeline: Timeline) -> Timeline | None:
    """Return rows without dates as bands from midnight on, if they cover one day just once."""
    if written.offsets or len({wall % DAY for wall in marks.walls}) < len(marks.walls):
        return None
    rows, begins, lengths = list(timeline.rows), list(timeline.begins), list(timeline.lengths)
    if all(marks.lengths) and marks.mark != "end":
        lengths = [marks.lengths[row] for row in rows]
    elif not marks.numbered and _are_uneven(begins):
        stamps = sorted((marks.walls[row] % DAY, row) for row in rows)
        rows, edges = [row for _, row in stamps], [stamp for stamp, _ in stamps]
        edges = [edges[-1] - DAY, *edges] if marks.mark == "end" else [*edges, edges[0] + DAY]
        begins, lengths = edges[:-1], [end - begin for begin, end in pairwise(edges)]
    bands = sorted(zip((begin % DAY for begin in begins), lengths, rows, strict=True))
    begins, lengths = [band[0] for band in bands], [band[1] for band in bands]
    if [end - begin for begin, end in pairwise([*begins, begins[0] + DAY])] != lengths:
        return None
    return Timeline([band[2] for band in bands], begins, lengths, timeline.step, Clock(), False)


def broken_bands(written: Written, marks: Marks, needed: float) -> str | None:
    """Say where bands that state their ends overlap, or leave a gap in the seconds `needed`."""
    begins = [wall % DAY for wall in marks.walls]
    if marks.mark == "end" or not all(marks.lengths) or max(marks.lengths) <= HOUR:
        return None
    if written.offsets or len(set(begins)) < len(begins):  # the rows of several days
        return None
    bands = sorted(zip(begins, marks.lengths, written.lines, strict=True))
    following = [*bands[1:], (bands[0][0] + DAY, *bands[0][1:])]
    for (begin, length, line), (later, _, other) in zip(bands, following, strict=True):
        end, start = (f"{moment_of(time):%H:%M}" for time in (begin + length, later))
        if begin + length > later:
            return (
                f"the bands of rows {line} and {other} overlap from {start}. Give each time of "
                "day just one band."
            )
        if begin + length < later and sum(marks.lengths) < min(needed, DAY):
            return f"no band covers {end} to {start}, after that of row {line}. Add one."
    return None


def weekday_advice(column: Column, top: list[Row]) -> str | None:
    """Return advice if the rows hold only on some days of the week, and `where` picks none."""
    picked = {place for place, texts in column.where if len(texts) == 1}
    for place, heading in enumerate(map(as_text, column.header.cells)):
        texts = list(dict.fromkeys(as_text(row.get(place)) for row in top if row.get(place)))
        if place in picked or place == column.place or list(map(plain, texts)) == ["monsun"]:
            continue
        named = [text for text in texts if _WEEKDAYS.search(text.lower())]
        # A band may be called "sun", but then the others are no days.
        are_days = 2 * len(named) > len(texts)
        if are_days or (len(texts) > 1 and _DAYS_HEADING.fullmatch(plain(heading))):
            return (
                f"`{heading}` gives days of the week, but a table by time of day holds on every "
                f'day. Give each row a date, or take where = {{ "{heading}" = "{texts[0]}" }} '
                "for all days."
            )
    return None


def _are_uneven(begins: list[float]) -> bool:
    """Whether each row lasts until the next, as bands do. Rows at a usual step have gaps."""
    distances = Counter(later - earlier for earlier, later in pairwise(begins))
    if max(distances, default=0) <= LATE * HOUR:
        return False
    usual, count = distances.most_common(1)[0]
    return usual > HOUR or 2 * count <= distances.total()


class DayFitting:
    """Fits the bands to periods by what the local clock shows, also on a day when it changes."""

    def __init__(
        self,
        bands: Timeline,
        clock: Clock,
        begin: float,
        length: float,
        number: Callable[[int], float],
    ) -> None:
        """Period 1 begins at `begin` on the clock's axis. `number` gives the value of a band."""
        self.bands, self.clock, self.number = bands, clock, number
        self.begin, self.length = begin, length

    def value(self, period: int, summed: bool) -> float:
        """Return the mean over a period, which counts from 0, or the sum of its bands' shares."""
        seconds = defaultdict[int, float](float)
        now, end = (round(self.begin + edge * self.length, 3) for edge in (period, period + 1))
        while now < end or not seconds:
            time = self.clock.wall(now) % DAY
            band = (bisect_right(self.bands.begins, time) - 1) % len(self.bands.begins)
            rest_of_band = self.bands.lengths[band] - (time - self.bands.begins[band]) % DAY
            until = min(round(now + rest_of_band, 3), self.clock.next_change(now), end)
            seconds[band] += until - now or self.length  # a period may be below a millisecond
            now = until
        if summed:
            return sum(self.number(k) * (t / self.bands.lengths[k]) for k, t in seconds.items())
        total = sum(seconds.values())
        return sum(self.number(band) * (time / total) for band, time in seconds.items())
