"""Fitting rows to periods, once the interval that each covers is known."""

from bisect import bisect_right
from collections.abc import Callable

from agents.inputs.time.intervals import Timeline

SLACK = 1e-6
"""The share of a period that is put down to rounding."""


class Broken(Exception):
    """The rows do not cover a period just once: those at `after` and before it do not meet."""

    def __init__(self, after: int) -> None:
        self.after = after


class Fitting:
    def __init__(
        self, timeline: Timeline, begin: float, length: float, number: Callable[[int], float]
    ) -> None:
        """`number` gives the value of an interval."""
        self.timeline, self.begin, self.length, self.number = timeline, begin, length, number
        self.first: int | None = None
        self.last = 0
        """The first and the last interval that were used."""

    def periods_before(self, instant: float) -> int:
        """How many are over by then."""
        return max(int((instant - self.begin) / self.length + SLACK), 0)

    def value(self, period: int, summed: bool) -> float:
        """The mean over the period, which counts from 0, or the sum of its rows' shares."""
        begins, lengths = self.timeline.begins, self.timeline.lengths
        # Seconds from 1970 are too coarse for very short periods, so count from the first.
        low, slack = period * self.length, SLACK * self.length
        high = low + self.length
        first = place = bisect_right(begins, low + slack, key=lambda t: t - self.begin) - 1
        if first < 0:
            raise Broken(0)
        if first and begins[first - 1] + lengths[first - 1] > begins[first] + 0.5:
            raise Broken(first)
        total = weight = 0.0
        while True:
            start, end = begins[place] - self.begin, begins[place] - self.begin + lengths[place]
            apart = begins[place + 1] - self.begin - end if place + 1 < len(begins) else 0.0
            if apart < -0.5 or (apart > 0.5 and end < high - slack):
                raise Broken(place + 1)
            number = self.number(place)
            inside = min(high, end) - max(low, start)
            share = inside / (lengths[place] if summed else self.timeline.step)
            total, weight = total + number * share, weight + share
            if end >= high - slack or place + 1 == len(begins):
                break
            place += 1
        self.first, self.last = first if self.first is None else self.first, place
        if summed:
            return total
        return number if place == first else total / weight
