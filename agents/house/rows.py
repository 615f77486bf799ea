"""A row of `plan.json`, from what an agent has planned for one period."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from agents.devices.car import Car, SeenCar
from agents.devices.measured import INDOOR, Sighting
from agents.devices.portfolio import devices_of
from agents.devices.programme import Readings, Setting, net
from agents.devices.store import Duty, Store
from agents.house.plan_file import Mode, PlanRow, Source
from agents.participant import Participant, value_in

IDLE = 0.01
"""Of a store's power or capacity. Less than this is nothing that an inverter could follow."""
SLIGHT = 1e-3
"""Of a least level or a flow. One that is missed by less than this is met."""
SLIGHTLY_COLD = 0.1
"""°C below the comfort band, which nobody feels."""
DIGITS = 9
"""Decimals. Below them, a figure has only the method's rounding."""


class Step(NamedTuple):
    """What is planned for one period."""

    period: int
    source: Source
    readings: Readings
    price: float | None
    drawn: float | None = None
    """The net energy that an award of bids gives it, whose readings do not add up to that."""
    awarded: float | None = None
    """The net energy of its award, if the devices cannot keep to it."""

    @property
    def total(self) -> float:
        """Return the net energy that the house draws."""
        return -sum(net(self.readings, "power").values()) if self.drawn is None else self.drawn

    def as_measured(self, measured: Readings) -> "Step":
        """Return the step with the levels and flows that follow from measurements."""
        planned, flows = net(self.readings, "power"), net(measured, "power")
        more = sum(planned[name] - flow for name, flow in flows.items())
        is_off = self.source == "award" and abs(more) > SLIGHT * sum(map(abs, planned.values()))
        return self._replace(
            readings=self.readings | measured,
            drawn=self.total + more,
            awarded=self.total if is_off else None,
        )


def step_of(row: PlanRow, hours: float) -> Step:
    """Return the step that a row was made of, as far as the row tells. It has no flow of heat."""
    drawn = {name: power * hours for name, power in row.power.items()}
    total = drawn.pop("net", None)
    readings = {f"{name}_net_power": -energy for name, energy in drawn.items()}
    readings |= {name if name == INDOOR else f"{name}_level": x for name, x in row.level.items()}
    return Step(row.period, row.source, readings, row.price, total)


def plan_rows(
    steps: list[Step], own: Participant, setting: Setting, seen: Mapping[str, Sighting]
) -> list[PlanRow]:
    """Return the rows of these steps, in power and by the names of the devices."""
    stores = [device for device in devices_of(own) if isinstance(device, Store)]
    inverters = [store for store in stores if store.carrier == "power"]
    columns = {store.name: f"{store.name}_level" for store in stores} | {INDOOR: INDOOR}
    kwh, rows = 1.0 if setting.unit == "kWh" else 1000.0, []
    for step in steps:
        period, source, readings, price, _, awarded = step
        drawn = {name: -supply for name, supply in net(readings, "power").items()}
        drawn = {"net": step.total} | drawn
        level = {name: readings[key] for name, key in columns.items() if key in readings}
        duties = {store.name: store.duties([period], setting)[period] for store in stores}
        modes = {
            name: mode_of(drawn[name], drawn["net"], level.get(name, 0.0), duties[name])
            for name in (store.name for store in inverters)
            if name in drawn
        }
        cars = (store for store in inverters if isinstance(store, Car))
        fee = value_in(own.connection.fee, period) if own.connection else 0.0
        rows.append(
            PlanRow(
                period,
                _begins(period, setting),
                _begins(period + 1, setting),
                source,
                None if price is None else _rounded(price),
                {name: _rounded(energy / setting.hours) for name, energy in drawn.items()},
                {name: _rounded(value) for name, value in level.items()},
                modes,
                tuple(car.name for car in cars if _is_away(car, period, setting, seen)),
                None if price is None else _rounded((price + fee) / kwh),
                None if awarded is None else _rounded(awarded / setting.hours),
                _short(level, duties, own, period),
            )
        )
    return rows


def mode_of(charged: float, imported: float, level: float, duty: Duty) -> Mode:
    """Return what an inverter that takes no setpoint must do to come nearest to the plan.

    `charged` is the store's energy in the period and `imported` the house's. `level` is its last.
    """
    idle, load = IDLE * max(duty.charge, duty.discharge), imported - charged
    if duty.charge == duty.discharge == 0:  # a car that is away
        return "hold"
    if charged > idle:
        return "charge" if imported > idle else "normal"
    if duty.discharge == 0:
        return "hold"
    if load > idle:
        # Following the load would discharge it, until it is empty.
        follows = -charged > min(load, duty.discharge) / 2
        return "normal" if follows or level <= IDLE * duty.most else "hold"
    is_full = level >= (1 - IDLE) * duty.most
    return "normal" if charged < -idle or (load < -idle and is_full) else "hold"


def _is_away(car: Car, period: int, setting: Setting, seen: Mapping[str, Sighting]) -> bool:
    """One that is back early is at home from then on, though it trades only in later periods."""
    level = seen.get(f"{car.name}_level")
    is_back = isinstance(car.spec, SeenCar) and car.spec.cut is not None
    if is_back and level and math.floor(level.place) == period:
        return False
    return car.is_away(period, setting)


def _short(
    level: dict[str, float], duties: dict[str, Duty], own: Participant, period: int
) -> dict[str, float]:
    least = {name: (duty.least, SLIGHT * duty.least) for name, duty in duties.items() if duty.least}
    if own.building:
        least[INDOOR] = value_in(own.building.t_min, period), SLIGHTLY_COLD
    return {
        name: _rounded(needed - level[name])
        for name, (needed, slack) in least.items()
        if level.get(name, needed) < needed - slack
    }


def _begins(period: int, setting: Setting) -> datetime | None:
    if (start := setting.start) is None:
        return None
    since = timedelta(seconds=round((period - 1) * setting.hours * 3600))
    return (start.astimezone(UTC) + since).astimezone(start.tzinfo)


def _rounded(figure: float) -> float:
    return round(figure, DIGITS) + 0.0
