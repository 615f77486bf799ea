"""A row of `plan.json`, from what an agent has planned for one period."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from agents.devices.car import Car
from agents.devices.measured import INDOOR
from agents.devices.portfolio import devices_of
from agents.devices.programme import Readings, Setting, net
from agents.devices.store import Duty, Store
from agents.house.plan_file import Mode, PlanRow, Source
from agents.participant import Participant, value_in

IDLE = 0.01
"""Of a store's power or capacity. Less than this is nothing that an inverter could follow."""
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


def plan_rows(steps: list[Step], own: Participant, setting: Setting) -> list[PlanRow]:
    """Return the rows of these steps, in power and by the names of the devices."""
    stores = [device for device in devices_of(own) if isinstance(device, Store)]
    inverters = [store for store in stores if store.carrier == "power"]
    columns = {store.name: f"{store.name}_level" for store in stores} | {INDOOR: INDOOR}
    kwh, rows = 1.0 if setting.unit == "kWh" else 1000.0, []
    for period, source, readings, price, total in steps:
        drawn = {name: -supply for name, supply in net(readings, "power").items()}
        drawn = {"net": sum(drawn.values()) if total is None else total} | drawn
        level = {name: readings[key] for name, key in columns.items() if key in readings}
        duties = {store.name: store.duties([period], setting)[period] for store in inverters}
        modes = {
            name: mode_of(drawn[name], drawn["net"], level.get(name, 0.0), duty)
            for name, duty in duties.items()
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
                tuple(car.name for car in cars if car.is_away(period, setting)),
                None if price is None else _rounded((price + fee) / kwh),
            )
        )
    return rows


def mode_of(charged: float, imported: float, level: float, duty: Duty) -> Mode:
    """Return what an inverter that takes no setpoint must do to come nearest to the plan.

    `charged` is the store's energy in the period and `imported` the house's. `level` is its last.
    """
    idle, load = IDLE * max(duty.charge, duty.discharge), imported - charged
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


def _begins(period: int, setting: Setting) -> datetime | None:
    if (start := setting.start) is None:
        return None
    since = timedelta(seconds=round((period - 1) * setting.hours * 3600))
    return (start.astimezone(UTC) + since).astimezone(start.tzinfo)


def _rounded(figure: float) -> float:
    return round(figure, DIGITS) + 0.0
