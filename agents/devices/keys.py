"""A device's keys, each declared once. Reading, writing, `dadp check` and the manual follow."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, get_args

from agents.devices.programme import Device, Setting
from dadp_io.fields import Fields, flag_fault, number_fault
from dadp_io.keys import Key

if TYPE_CHECKING:
    from agents.participant import Participant

Series = float | tuple[float, ...]
"""A number, or one value for each period from period 1 on."""

PRICE, CURVATURE = "money/MWh", "money/MWh²"
ABOVE_ZERO = 1e-9


def value_in(series: Series, period: int) -> float:
    """Return a series' value in a period.

    Past its end it holds its last value, for an award that was won on data since replaced.
    """
    return series[min(period, len(series)) - 1] if isinstance(series, tuple) else series


def over_periods(*series: Series) -> list[tuple[str, tuple[float, ...]]]:
    """Return the values side by side, with the words that say when; once if none changes."""
    length = min((len(each) for each in series if isinstance(each, tuple)), default=0)
    columns = (each if isinstance(each, tuple) else (each,) * max(length, 1) for each in series)
    return [
        (f" in period {period}" if length else "", values)
        for period, values in enumerate(zip(*columns, strict=False), 1)
    ]


def check_order(fields: Fields, first: str, low: Series, second: str, high: Series) -> None:
    """Record a fault for the first period in which `low` is above `high`."""
    for period, (a, b) in over_periods(low, high):
        if a > b:
            fields.fault(first, f"is {a:g}, above `{second}` of {b:g}{period}. Correct one.")
            return


def figure_fault(key: Key, value: object) -> str | None:
    """Say what is wrong with one value of a device's key, or return None if nothing is."""
    if isinstance(key.default, bool):
        return flag_fault(value)
    is_share = key.high == 1 and key.unit != "MWh"
    if is_share and not number_fault(value, math.nextafter(1, 2), 1e300):
        return f"is {value:g}, above 1. Write a share, such as 0.95 for 95%."
    if key.unit == CURVATURE and not number_fault(value, -1e300, -math.ulp(0)):
        return f"is {value}, so the curve slopes the wrong way. It must be at least 0."
    return number_fault(value, key.low, key.high)


class Entry(Protocol):
    """The reader of the participant's entry that a table stands in."""

    folder: Path
    """Where its paths start from."""
    clock: Setting
    """The market's periods, as far as they are known."""

    def figure(self, fields: Fields, name: str, key: Key) -> Series:
        """Return a number, or where the key may vary, a list or a column of a file."""

    def tables(self, fields: Fields, key: str, word: str) -> list[Fields]:
        """Return one table or a list of them. A fault in a list names the word and a number."""


def read_keys(keys: Mapping[str, Key], fields: Fields, reader: Entry) -> dict[str, Any]:
    """Return every key's value. They are of use only if no fault was recorded."""
    fields.only(keys)
    values = {}
    for name, key in keys.items():
        given = fields.table.get(name)
        if given is not None and not (given == math.inf and key.otherwise == "unlimited"):
            values[name] = (
                key.read(fields, reader) if key.read else reader.figure(fields, name, key)
            )
        elif key.default is dataclasses.MISSING:
            fields.fault(name, "is missing. Add it.", "missing-key")
            values[name] = key.low
        else:
            values[name] = key.default
    return values


class Spec:
    """What a file says of one device: a dataclass whose fields are each annotated with a `Key`."""

    @classmethod
    @cache
    def declared(cls) -> dict[str, Key]:
        """Return the `Key` of each field, with its default and whether it may vary by period."""
        return {
            field.name: key._replace(
                default=field.default, varies=tuple[float, ...] in get_args(kind)
            )
            for field in dataclasses.fields(cls)  # type: ignore[arg-type]
            for kind, key in [get_args(field.type)]
        }

    @classmethod
    def read(cls, fields: Fields, reader: Entry) -> Self:
        """Return the device that a table describes, and record its faults in `fields`."""
        before = len(fields.faults)
        spec = cls(**read_keys(cls.declared(), fields, reader))
        return spec.checked(fields, reader) if len(fields.faults) == before else spec

    def checked(self, fields: Fields, reader: Entry) -> Self:
        """Check its keys against each other, and fill in the defaults that hang on others."""
        return self

    def table(self) -> dict[str, Any]:
        """Return what `read` reads back as the same device."""
        return {
            name: value
            for name, key in self.declared().items()
            if (value := getattr(self, name)) is not None
            and not (value == key.default and (key.quiet or key.otherwise == "unlimited"))
        }

    def devices(self, name: str, owner: "Participant") -> Iterable[Device]:
        """Return what it adds to its owner's programme. Its readings begin with `name`."""
        raise NotImplementedError
