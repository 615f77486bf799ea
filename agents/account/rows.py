"""What an account holds: entries as in `state.jsonl`, and in them the rows of `statement.csv`.

They are dictionaries, so that they are written and handed to Python callers as they are.
"""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict, get_args

from agents.devices.measured import Sighting
from agents.devices.programme import Readings
from protocol.terms import Carrier, Status

LEVEL = "_level"
Unawarded = Literal["no_award", "alone"]
UNAWARDED: tuple[Unawarded, ...] = get_args(Unawarded)
"""The statuses of rows that no award stands behind, and that trade nothing."""


class Figures(TypedDict):
    """What the market decided for one carrier in one period."""

    period: int
    carrier: Carrier
    quantity: float
    """What an LA buys or an ESP sells."""
    payment: str
    """Exact, as a decimal."""
    price: float | None
    status: Status | Unawarded


class Row(Figures):
    """A row of the statement. Each store adds a column of its own, which `levels_in` reads."""

    note: str
    heat_pump_input: NotRequired[float]
    indoor_temp: NotRequired[float | None]
    fee: NotRequired[float | None]


class AccountEntry(TypedDict):
    """An award, some periods without one, or a measurement that was taken up."""

    format: int
    market: str
    """Its id, in hexadecimal."""
    period: int
    """The last period of the last award so far."""
    rows: list[Row]
    award: str | None
    """As the ETC signed it, in hexadecimal."""

    # Format 1, for an award of bids.
    periods: NotRequired[int]
    """How many the market has."""
    indoor: NotRequired[float | None]
    heat_used: NotRequired[float]
    worth: NotRequired[Readings]
    """Its true value or cost in each carrier, such as `power_cost`."""

    # Format 2.
    through: NotRequired[int]
    """The last period that is accounted for."""
    carried: NotRequired[Readings]
    """At the end of that period."""
    readings: NotRequired[dict[str, Readings]]
    """By period."""
    currency: NotRequired[str]
    measured: NotRequired[dict[str, float]]
    """The `[measured]` that it takes up."""
    taken: NotRequired[dict[str, Sighting]]
    """The measurements that it takes up, by their readings. In the file each is a list."""


def through_of(entry: AccountEntry) -> int:
    """Return the last period that is accounted for with this entry."""
    return entry.get("through") or entry["period"]


def readings_in(entry: AccountEntry) -> dict[int, Readings]:
    """Return an entry's readings by period. An award of bids has only those of its building."""
    if "heat_used" in entry:
        own = {"demand_net_heat": -entry["heat_used"], "indoor_temp": entry["indoor"] or 0.0}
        return {entry["period"]: own}
    return {int(period): own for period, own in entry.get("readings", {}).items()}


def levels_in(row: Row) -> dict[str, float]:
    """Return the stores' levels in a row, by their columns, such as `car2_level`."""
    cells: Mapping[str, Any] = row
    return {column: level for column, level in cells.items() if column.endswith(LEVEL)}
