"""Measured levels and temperatures, and the table `[measured]` that gives them by period."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from agents.devices.keys import Entry, read_keys
from agents.devices.programme import Readings
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import OPEN_ENDED

if TYPE_CHECKING:
    from agents.participant import Participant

INDOOR = "indoor_temp"
SLACK = 0.05
"""Of its range. A level that lies further outside it is no rounding or tolerance of a sensor."""


def into_range(value: float, low: float, high: float) -> float | None:
    """Return a measured value, clamped if it is just outside its range, or None if it is wild."""
    slack = SLACK * (high - low)
    return min(max(value, low), high) if low - slack <= value <= high + slack else None


class Sighting(NamedTuple):
    """One measured value on the market's clock, however it was reported."""

    place: float
    """Counted in periods, where period 1 begins at 1."""
    value: float | None
    """None says that a car is away."""
    time: float | None = None
    """In seconds since 1970, which tells one report from the next. None in `[measured]`."""
    outdates: float | None = None
    """In `[measured]`, the time of the report that it replaced, which is then not new again."""

    def is_after(self, other: "Sighting | None") -> bool:
        """Say whether it was measured after the other one, or there is no other."""
        return other is None or (self.place, self.time or 0.0) > (other.place, other.time or 0.0)


@dataclass(frozen=True)
class Measured:
    """The readings that `[measured]` gives for the end of one period."""

    period: int
    """0 stands for the market's start."""
    readings: Readings

    def table(self) -> dict[str, Any]:
        """Return it as `[measured]` is written in a file."""
        return {"period": self.period} | self.readings

    def sightings(self) -> dict[str, Sighting]:
        """Return each reading as measured at the end of `period`."""
        return {key: Sighting(self.period + 1, value) for key, value in self.readings.items()}


def clamped(fields: Fields, owner: "Participant") -> Fields:
    """Return a `[measured]` with the levels that are just outside their ranges moved into them."""
    table = dict(fields.table)
    for name, store in owner.stores.items():
        given = table.get(f"{name}_level")
        if isinstance(given, int | float) and not isinstance(given, bool):
            near = into_range(given, 0.0, store.capacity)
            table[f"{name}_level"] = given if near is None else near
    return Fields(table, fields.where, fields.faults)


def read_measured(fields: Fields, reader: Entry, owner: "Participant") -> Measured:
    """Read `[measured]`, whose keys are the statement's for `owner`'s stores and building."""
    keys = {"period": Key("", "", read=lambda f, _: f.whole("period", 0, 0, OPEN_ENDED))}
    for name, store in owner.stores.items():
        keys[f"{name}_level"] = Key("MWh", "", high=store.capacity, default=None, varies=False)
    if owner.building:
        keys["indoor_temp"] = owner.building.declared()["t_start"]._replace(default=None)
    before, read = len(fields.faults), read_keys(keys, fields, reader)
    period = read.pop("period")
    readings = {name: value for name, value in read.items() if value is not None}
    if not readings and len(fields.faults) == before:
        remedy = f"Add `{next(iter(read))}`." if read else "It needs a store or a building."
        fields.fault(None, f"it holds no reading. {remedy}")
    return Measured(period, readings)
