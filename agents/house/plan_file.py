"""`plan.json`: what an agent's devices are to do, from the present to the end of its plan."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import read_json
from protocol.terms import Unit

FORMAT = 1
PLAN_FILE = "plan.json"

Source = Literal["award", "advice", "alone"]
Mode = Literal["charge", "hold", "normal"]
Instant = Annotated[datetime, msgspec.Meta(tz=True)]


class PlanStore(msgspec.Struct, frozen=True):
    """What a controller needs to know of a store, to read its levels in the plan."""

    kind: Literal["battery", "heat_store", "car"]
    capacity: float


class PlanRow(msgspec.Struct, frozen=True):
    """What the devices are to do in one period, and whether an award stands behind that."""

    period: int
    start: Instant | None
    end: Instant | None
    """Both are None in a market without a clock."""
    source: Source
    price: float | None
    """Of power, for one `unit`: the market's, or else the retailer's."""
    power: dict[str, float]
    """In kW or MW, and positive when drawn: `net`, and each device by its name."""
    level: dict[str, float]
    """At the period's end: each store by its name, and `indoor_temp`."""
    mode: dict[str, Mode]
    """For each store of power."""
    away: tuple[str, ...] = ()
    """The cars that are not plugged in."""
    kwh_price: float | None = None
    """What a kWh from the grid costs the house, with its connection's fee, whatever the `unit`."""
    awarded: float | None = None
    """The `net` of its award, if a measurement shows that the devices cannot keep to that."""
    short: dict[str, float] = {}
    """By how much a `level` is below what a trip, a `min_level` or `t_min` asks for."""


class HousePlan(msgspec.Struct, frozen=True, kw_only=True):
    """The content of `plan.json`."""

    format: int = FORMAT
    name: str = ""
    unit: Unit
    currency: str = ""
    stores: dict[str, PlanStore] = {}
    periods: tuple[PlanRow, ...]

    def row_at(self, time: datetime) -> PlanRow | None:
        """Return the row that is in force at this time, if there is one."""
        for row in self.periods:
            if row.start and row.end and row.start <= time < row.end:
                return row
        return None


def read_plan(folder: Path) -> HousePlan | None:
    """Return the plan in an agent's folder, or None if it has written none."""
    path = folder / PLAN_FILE
    if not path.exists():
        return None
    try:
        return msgspec.convert(read_json(path, "an agent's plan", FORMAT), HousePlan)
    except msgspec.ValidationError as error:
        raise InputError(
            f"{path}: this plan is damaged ({error}). The agent replaces it with its next one."
        ) from None
