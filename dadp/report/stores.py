"""The levels of batteries, heat stores and cars, from their owners' accounts."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from agents.account.rows import LEVEL
from agents.devices.names import in_words, kind_by_place
from agents.devices.programme import Readings, Setting
from agents.devices.trips import Away
from agents.participant import CarSpec, Participant, StoreSpec, value_in
from dadp.report.chart import COLOURS, Chart, Series, Shade
from dadp.report.units import Units
from dadp_io.errors import InputError

_PLURALS = {"battery": "batteries", "heat_store": "heat stores", "car": "cars", "store": "stores"}


class Levels(NamedTuple):
    """These are the levels of one store over a run."""

    owner: str
    key: str
    """Such as `battery` or `car2`."""
    spec: StoreSpec | None
    """If the owner's file is at hand."""
    known: dict[int, float]
    """At the end of each period."""

    @property
    def kind(self) -> str:
        """Return the store's kind, or just `store` if neither its name nor a file tells."""
        if isinstance(self.spec, CarSpec):
            return "car"
        return kind_by_place(self.key) or ("battery" if self.spec else "store")


def levels_of(
    name: str, owner: Participant | None, readings: Mapping[int, Readings]
) -> Iterator[Levels]:
    """Yield the levels of each store in an agent's readings."""
    specs = owner.stores if owner else {}
    for reading in dict.fromkeys(k for each in readings.values() for k in each):
        if reading.endswith(LEVEL):
            known = {p: each[reading] for p, each in readings.items() if reading in each}
            key = reading.removesuffix(LEVEL)
            if spec := specs.get(key):
                known[min(known) - 1] = known[max(known)] if spec.cyclic else spec.start
            yield Levels(name, key, spec, known)


def level_chart(store: Levels, units: Units) -> Chart:
    """Return a chart of a store's level, with its capacity and a car's trips if they are known."""
    first, last = min(store.known), max(store.known)
    series = [Series("level", [(p, store.known.get(p)) for p in range(first, last + 1)])]
    shade = None
    if spec := store.spec:
        series.append(Series("capacity", [(p, spec.capacity) for p in (first, last)], None, False))
    if isinstance(spec, CarSpec):
        trips = _trips(spec, first + 1, last, units)
        away = {p for t in trips for p in range(max(t.leaves, first + 1), min(t.returns, last + 1))}
        away |= {p for p in range(first + 1, last + 1) if not value_in(spec.plugged, p)}
        shade = Shade("away", [(run[0] - 1, run[-1]) for run in _runs(sorted(away))])
        needed = [(trip.leaves - 1, trip.level) for trip in trips if trip.leaves > first]
        series.append(Series("needed to leave", needed, (COLOURS[1], "none"), joined=False))
    title = ": ".join(dict.fromkeys((store.owner, in_words(store.key))))
    up = f"level ({units.energy})"
    return units.over_time(title, up, series, at_end=True, shade=shade, from_zero=True)


def _trips(spec: CarSpec, first: int, last: int, units: Units) -> list[Away]:
    with suppress(InputError):  # times of day, in a folder that does not tell the clock
        return spec.away(first, last, Setting(units.hours, 0.0, 0.0, units.start))
    return []


def _runs(periods: Sequence[int]) -> Iterator[list[int]]:
    for _, run in groupby(enumerate(periods), lambda each: each[1] - each[0]):
        yield [period for _, period in run]


def together(stores: Sequence[Levels], units: Units) -> Iterator[Chart]:
    """Yield a chart of the summed level for each kind with three stores or more.

    A store that sits out a period keeps its last level.
    """
    for kind, count in Counter(store.kind for store in stores).items():
        own = [store for store in stores if store.kind == kind]
        if count < 3:
            continue
        periods = range(min(min(s.known) for s in own), max(max(s.known) for s in own) + 1)
        sums = dict.fromkeys(periods, 0.0)
        for store in own:
            level = store.known[min(store.known)]
            for period in periods:
                level = store.known.get(period, level)
                sums[period] += level
        sizes = [store.spec.capacity for store in own if store.spec]
        spec = StoreSpec(sum(sizes)) if len(sizes) == count else None
        drawn = level_chart(Levels("", kind, spec, sums), units)
        yield drawn | {"title": f"All {count:,} {_PLURALS.get(kind, kind)}"} if drawn else None
