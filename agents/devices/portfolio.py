"""All of a participant's devices together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from agents.devices.demand import Demand
from agents.devices.plant import Plant
from agents.devices.programme import Device, Programme, Readings, Setting
from agents.participant import Participant


def devices_of(participant: Participant) -> Iterator[Device]:
    for key, (role, curve) in participant.all_curves.items():
        if role == "esp":
            yield Plant("heat" if key == "heat" else "power", curve)
        elif key == "power" or not (participant.heat_pump or participant.building):
            yield Demand("heat" if key == "heat" else "power", curve)
    for name, spec in participant.devices.items():
        yield from spec.devices(name, participant)


class Portfolio:
    """A participant's programme for some periods, and what a solution of it means."""

    def __init__(
        self, participant: Participant, periods: range, setting: Setting, before: Readings
    ) -> None:
        self.programme = Programme(setting)
        self.periods = [period for period in periods if participant.carriers(period)]
        self.products = [(c, period) for period in periods for c in participant.carriers(period)]
        if periods[0] not in self.periods:
            before = lasting(before)
        devices = devices_of(participant) if self.periods else ()
        self._readers = [device.plan(self.programme, self.periods, before) for device in devices]

    def readings(self, values: Sequence[float]) -> dict[int, Readings]:
        """By period. Where several devices have the same reading, it is their sum."""
        found: dict[int, Readings] = {period: defaultdict(float) for period in self.periods}
        for read in self._readers:
            for period, readings in read(values):
                for name, value in readings.items():
                    found[period][name] += value
        return {period: dict(readings) for period, readings in found.items()}


def lasting(readings: Readings) -> Readings:
    """The readings that stay as they are through a period that the agent sits out."""
    return {name: value for name, value in readings.items() if name.endswith(("_level", "_temp"))}


def idle(participant: Participant, period: int, hours: float, before: Readings) -> Readings:
    """The readings after a period with an award of zero. No ramp limits the period after it."""
    found: Readings = {}
    for device in devices_of(participant):
        found |= device.idle(period, hours, before)
    return found
