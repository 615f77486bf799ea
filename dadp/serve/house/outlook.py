"""The coming day of a plan, and the words for its devices, figures and times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby

from msgspec import structs

from agents.devices.names import in_words
from agents.house.plan_file import HousePlan, PlanRow, Source
from dadp.report.units import Units
from protocol.terms import PER_MWH, Rules

NET, INDOORS = "net", "indoor_temp"
HOURS_AHEAD = 24
NOISE = 1e-3
"""Of the plan's largest power. Less than that is a solver's rounding, and counts as none."""
SMALL = 0.1
"""MW. A plan that stays below it is shown in kW, whatever the market's unit."""
_NAMES = {"plant": "own generation", "demand": "everyday use"}


def name_of(device: str) -> str:
    """Return what a page calls a device."""
    return _NAMES.get(device) or in_words(device)


def rounded(value: float) -> str:
    """Return a figure with as many digits as a person would say: 0.35, 9.6, 14 or 1,200."""
    if abs(value) < 1:
        return f"{float(f'{value:.2g}') + 0.0:g}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}".removesuffix(".0")


def _peak(plan: HousePlan) -> float:
    return max((abs(power) for row in plan.periods for power in row.power.values()), default=0.0)


def _in_kwh(plan: HousePlan) -> HousePlan:
    factor = PER_MWH["kWh"]

    def scaled(levels: dict[str, float]) -> dict[str, float]:
        return {name: x if name == INDOORS else factor * x for name, x in levels.items()}

    rows = (
        structs.replace(
            row,
            price=None if row.price is None else row.price / factor,
            power={name: factor * power for name, power in row.power.items()},
            level=scaled(row.level),
            awarded=None if row.awarded is None else factor * row.awarded,
            short=scaled(row.short),
        )
        for row in plan.periods
    )
    stores = {n: structs.replace(s, capacity=factor * s.capacity) for n, s in plan.stores.items()}
    return structs.replace(plan, unit="kWh", stores=stores, periods=tuple(rows))


class Outlook:
    """An outlook is a household's plan as seen from the present moment."""

    def __init__(self, plan: HousePlan, units: Units, now: float) -> None:
        if plan.unit == "MWh" and 0 < _peak(plan) < SMALL:
            plan = _in_kwh(plan)
        self.now = datetime.fromtimestamp(now, UTC)
        self.units = replace(units, energy=plan.unit)
        self.stores = plan.stores
        self.present = plan.row_at(self.now)
        coming = [row for row in plan.periods if row.end is None or row.end > self.now]
        self.coming = coming
        self.rows = coming[: math.ceil(HOURS_AHEAD / units.hours)] if units.start else coming
        self.devices = list(dict.fromkeys(n for row in self.rows for n in row.power if n != NET))
        self.is_without_power = bool(plan.periods) and not (plan.stores or _peak(plan))
        """As for an agent that trades only heat, of which a plan says nothing."""
        self.peak = _peak(plan)

    def power(self, row: PlanRow, device: str) -> float:
        """Return what a device draws, which is exactly 0 if it rests."""
        power = row.power.get(device, 0.0)
        return power if abs(power) > NOISE * self.peak else 0.0

    def level(self, row: PlanRow, store: str) -> float:
        """Return a store's level at the period's end, which is exactly 0 if it is empty."""
        level = row.level[store]
        return level if level > NOISE * self.stores[store].capacity else 0.0

    def cost(self, row: PlanRow) -> float | None:
        """Return what one unit from the grid costs, with the connection's fee."""
        if row.kwh_price is None:
            return row.price
        return row.kwh_price * PER_MWH["kWh"] / PER_MWH[self.units.energy]

    def money(self, price: float) -> str:
        """Return a price to a tenth of a cent for a kWh, and to a cent for a MWh."""
        text = f"{round(price, 3) + 0.0:,.3f}".removesuffix("0")
        if self.units.energy == "MWh":
            text = f"{round(price, 2) + 0.0:,.2f}"
        currency = self.units.currency
        return text.replace("-", "−") + ("" if currency == Rules.currency else f" {currency}")

    def time(self, at: datetime, after: datetime | None = None) -> str:
        """Return a time of day, with its day unless that is today or the day of `after`."""
        text = f"{at:%H:%M:%S}" if at.second else f"{at:%H:%M}"
        days = (at.date() - self.now.astimezone(at.tzinfo).date()).days
        if days == 0 or (after and after.date() == at.date()):
            return text
        if days == 1:
            return "midnight" if text == "00:00" else f"{text} tomorrow"
        return f"{text} on {at:%A} {at.day} {at:%B}"

    def span(self, rows: Sequence[PlanRow]) -> str:
        """Return the opening of a sentence on these periods, such as "From 13:00 to 15:30"."""
        first, last = rows[0], rows[-1]
        if first.start is None or last.end is None:
            if first is last:
                return f"In period {first.period}"
            return f"In periods {first.period} to {last.period}"
        if first is self.present:
            return f"Until {self.time(last.end)}"
        begins = self.time(first.start)
        if begins.endswith(" tomorrow") and first.start.date() == last.end.date():
            ends = self.time(last.end, first.start)
            return f"Tomorrow from {begins.removesuffix(' tomorrow')} to {ends}"
        ends = self.time(last.end, None if begins == "midnight" else first.start)
        return f"From {begins} to {ends}"

    def by_source(self) -> list[tuple[Source, list[PlanRow]]]:
        """Return the stretches that are awarded, advised or planned alone."""
        return [(key, list(rows)) for key, rows in groupby(self.rows, lambda row: row.source)]
