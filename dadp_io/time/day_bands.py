"""A table by time of day, such as a tariff: one whole day of bands, which repeats every day."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import pairwise

from dadp_io.time.clock_changes import Clock
from dadp_io.time.formats import DAY, HOUR
from dadp_io.time.intervals import LATE, Timeline
from dadp_io.time.row_stamps import Written
from dadp_io.time.start_or_end import Marks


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
