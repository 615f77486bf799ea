"""An electric car: a store that is away during its trips, or where it is not plugged in."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from dataclasses import fields as fields_of
from typing import TYPE_CHECKING, Annotated, Any, Self

from agents.devices.keys import Entry, Series, value_in
from agents.devices.programme import Device, Note, Readings, Setting
from agents.devices.store import DISCHARGING, END, Duty, Store, StoreSpec
from agents.devices.trips import Away, Trip, check_overlaps
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import OPEN_ENDED

if TYPE_CHECKING:
    from agents.participant import Participant

WEEK_HOURS = 8 * 24
"""A week and its turn, within which every trip that repeats is made."""


def _trips(fields: Fields, reader: Entry) -> tuple[Trip, ...]:
    return tuple(Trip.read(part, reader) for part in reader.tables(fields, "trips", "trip"))


_TRIPS = Key("", "a list of trips", otherwise="none", read=_trips, quiet=True)
_PLUGGED = Key("", "the share of a period that it is plugged in; 0 is away", 0, 1, quiet=True)


@dataclass(frozen=True)
class CarSpec(StoreSpec):
    """The keys of a `car`: a store's, and when it is away."""

    end: Annotated[float, END._replace(otherwise="")] = 0.0
    discharge_power: Annotated[Series | None, DISCHARGING._replace(otherwise="")] = 0.0
    trips: Annotated[tuple[Trip, ...], _TRIPS] = ()
    plugged: Annotated[Series, _PLUGGED] = 1.0

    def checked(self, fields: Fields, reader: Entry) -> Self:
        """Refuse trips that overlap or need more than the car holds, then check it as a store."""
        before = len(fields.faults)
        limit, most = "capacity", self.capacity
        if isinstance(self.max_level, float) and self.start <= self.max_level < most:
            limit, most = "max_level", self.max_level
        for number, trip in enumerate(self.trips, 1):
            key = "level" if (trip.level or 0.0) > trip.energy else "energy"
            if (needed := getattr(trip, key)) > most:
                fields.fault(
                    None,
                    f"the `{key}` of trip {number} is {needed:g}, above the car's `{limit}` of "
                    f"{most:g}, so no charge could be enough. Correct one.",
                )
        if len(fields.faults) == before:
            check_overlaps(fields, self.trips, reader.clock)
        return super().checked(fields, reader)

    def table(self) -> dict[str, Any]:
        """Return a store's keys, and its trips if it has any."""
        trips = {"trips": [trip.table() for trip in self.trips]} if self.trips else {}
        return super().table() | trips

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        """Return the car, which is a store of power."""
        return [Car(name, "power", self)]

    def away(self, first: int, last: int, setting: Setting) -> list[Away]:
        """Return the trips that keep it away in any of these periods, in the order of time."""
        return sorted(away for trip in self.trips for away in trip.made(first, last, setting))


@dataclass(frozen=True)
class SeenCar(CarSpec):
    """A car that is not where its trips say. It is never read from a file, or written to one."""

    cut: Away | None = None
    """The trip that it is back from early, as it really was."""
    absent: Away | None = None
    """From when it left until it is expected back. Its trips still take their energy."""

    @classmethod
    def back_at(cls, car: CarSpec, place: float, setting: Setting) -> CarSpec:
        """Return the car, given that it was at home at this place on the market's clock."""
        for trip in car.away(math.floor(place), math.floor(place), setting):
            if trip.begins < place:
                return cls._like(car, cut=trip._replace(returns=math.ceil(place)))
        return car

    @classmethod
    def gone(cls, car: CarSpec, left: float, still_away: float, setting: Setting) -> CarSpec:
        """Return the car, away until the end of the trip that it is on or else of its next one."""
        first = math.floor(still_away)
        trips = car.away(first, first + math.ceil(WEEK_HOURS / setting.hours), setting)
        returns = next((trip.returns for trip in trips if trip.ends > still_away), OPEN_ENDED)
        return cls._like(car, absent=Away(math.floor(left), returns, 0.0, 0.0, left, returns))

    @classmethod
    def _like(cls, car: CarSpec, **seen: Any) -> CarSpec:
        return cls(**{each.name: getattr(car, each.name) for each in fields_of(CarSpec)}, **seen)

    def away(self, first: int, last: int, setting: Setting) -> list[Away]:
        """Return its trips in these periods, corrected by where it was seen."""
        trips, cut, absent = super().away(first, last, setting), self.cut, self.absent
        if cut:
            trips = [cut if trip.begins == cut.begins else trip for trip in trips]
        if absent:  # no charge can be asked for before a trip that it leaves for from elsewhere
            gone = range(absent.leaves + 1, absent.returns)
            trips = [trip._replace(level=0.0) if trip.leaves in gone else trip for trip in trips]
            trips.append(absent)
        return sorted(trip for trip in trips if trip.leaves <= last and trip.returns > first)


@dataclass(frozen=True)
class Car(Store):
    """A store that trades only while it is plugged in, and whose trips drain it."""

    spec: CarSpec

    def duties(self, periods: Sequence[int], setting: Setting) -> dict[int, Duty]:
        """Return a store's duties, with no flow while it is away, and with its trips' needs.

        A trip that begins while its owner sits out is taken from the next period planned.
        """
        duties, earlier = super().duties(periods, setting), periods[0] - 1
        trips = self.spec.away(periods[0], periods[-1] + 1, setting)
        for period, duty in duties.items():
            share = value_in(self.spec.plugged, period)
            if any(trip.leaves <= period < trip.returns for trip in trips):
                share = 0.0
            target = max((trip.level for trip in trips if trip.leaves == period + 1), default=0.0)
            duties[period] = duty._replace(
                charge=duty.charge * share,
                discharge=duty.discharge * share,
                drain=duty.drain + sum(t.energy for t in trips if earlier < t.leaves <= period),
                least=max(duty.least, target),
            )
            earlier = period
        return duties

    def is_away(self, period: int, setting: Setting) -> bool:
        """Say whether it is on a trip, or else unplugged, in this period."""
        on_trip = bool(self.spec.away(period, period, setting))
        return on_trip or value_in(self.spec.plugged, period) == 0

    def _trips_energy(self, place: float, setting: Setting) -> tuple[float, float]:
        period = math.floor(place)
        trips = [trip for trip in self.spec.away(period, period, setting) if trip.leaves == period]
        to_come = sum(trip.energy for trip in trips if trip.begins >= place)
        return sum(trip.energy for trip in trips), to_come

    def sit_out(self, period: int, setting: Setting, before: Readings) -> Readings:
        """Return its level after any trip that begins in this period."""
        trips = [trip for trip in self.spec.away(period, period, setting) if trip.leaves == period]
        level = before.get(f"{self.name}_level", self.spec.start) - sum(t.energy for t in trips)
        return {f"{self.name}_level": max(level, 0.0)} if trips else {}

    def notes(self, period: int, setting: Setting, readings: Readings) -> Iterator[Note]:
        """Yield a store's notes, and one if it starts too empty for a trip in period 1."""
        if period == 1 and not self.spec.cyclic:
            yield from self._notes_on_start(setting)
        yield from super().notes(period, setting, readings)

    def _notes_on_start(self, setting: Setting) -> Iterator[Note]:
        for trip in self.spec.away(1, 1, setting):
            short = trip.level - self.spec.start
            if trip.leaves == 1 and short > 0:
                wanted = f"the {setting.energy(trip.level)} that its trip needs"
                yield "power", f"shortage: {self} leaves {setting.energy(short)} short of {wanted}"

    def _asker(self, period: int, setting: Setting) -> str:
        next_ = period + 1
        least = value_in(self.spec.min_level, period)
        trips = self.spec.away(next_, next_, setting)
        if any(trip.leaves == next_ and trip.level >= least for trip in trips):
            return f"its trip in period {next_}"
        return super()._asker(period, setting)
