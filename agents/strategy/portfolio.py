"""A blind auction's plan that is made by a strategy's keys, and valued by the true ones."""

from collections.abc import Iterator, Sequence

from agents.devices.chp import Chp
from agents.devices.demand import Demand
from agents.devices.heating import Heating
from agents.devices.keys import value_in
from agents.devices.plant import Plant
from agents.devices.portfolio import Portfolio, devices_of
from agents.devices.programme import Device, Reader, Readings, Setting, net
from agents.devices.store import Store
from agents.participant import Participant
from dadp_io.errors import InputError

ROUNDING = 1e-6
"""Of a plant's last output, which is exact only to the method's tolerance."""


class StrategicPortfolio(Portfolio):
    """Its levels and temperatures are true as they stand, since a bid changes no physics."""

    def __init__(
        self,
        bid: Participant,
        true: Participant,
        periods: range,
        setting: Setting,
        before: Readings,
    ) -> None:
        super().__init__(bid, periods, setting, before)
        if not self.periods:
            return
        pairs = zip(devices_of(bid), devices_of(true), strict=True)
        for place, (claimed, real) in enumerate(pairs):
            if claimed != real:
                self._readers[place] = _revalued(self._readers[place], real, setting)
            if claimed != real and isinstance(claimed, Plant) and isinstance(real, Plant):
                last = before.get(real.output) if periods[0] in self.periods else None
                _check_ramps(claimed, real, self.periods, last, setting)


def _check_ramps(
    claimed: Plant, real: Plant, periods: list[int], last: float | None, setting: Setting
) -> None:
    """Limits that change faster than a plant can ramp win over the ramp. A bid's must not."""
    if real.spec.ramp is None:
        return
    asked, possible = (
        plant.reach({p: plant.spec.offer("esp", p) for p in periods}, last, setting.hours)[2]
        for plant in (claimed, real)
    )
    for period, steps in asked.items():
        for step, most in zip(steps, possible[period], strict=True):
            if step > most + ROUNDING * max(most, last or 0.0):
                raise InputError(
                    f"its limits need a change of {setting.energy(step)} into period {period}, "
                    "which is beyond the plant's `ramp`. Move them more slowly."
                )


def _revalued(read: Reader, true: Device, setting: Setting) -> Reader:
    def read_truly(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
        for period, readings in read(values):
            yield period, readings | _worth(true, period, setting, readings)

    return read_truly


def _worth(device: Device, period: int, setting: Setting, readings: Readings) -> Readings:
    """Return the true value or cost of what one device does by these readings of its own."""
    supplied = {carrier: sum(net(readings, carrier).values()) for carrier in ("power", "heat")}
    match device:
        case Plant(carrier, spec):
            return {f"{carrier}_cost": spec.offer("esp", period).curve.total(supplied[carrier])}
        case Demand(carrier, spec):
            return {f"{carrier}_value": spec.offer("la", period).curve.total(-supplied[carrier])}
        case Heating(spec):
            return {"heat_value": spec.offer("la", period).curve.total(-supplied["heat"])}
        case Chp():
            lost = value_in(device.spec.power_loss, period) * supplied["heat"]
            return device.costs(period, supplied["power"] + lost, lost)
        case Store(name, carrier):
            flow, cycled = supplied[carrier], readings[f"{name}_cycled"]
            flows = max(-flow, 0.0) + cycled, max(flow, 0.0) + cycled
            amounts = *flows, readings.get(f"{name}_spill", 0.0), readings[f"{name}_level"]
            each = zip(device.costs(period, setting), amounts, strict=True)
            return {f"{carrier}_cost": sum(cost * amount for cost, amount in each)}
    return {}
