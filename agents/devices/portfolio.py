"""All of a participant's devices together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from agents.devices.demand import Demand
from agents.devices.plant import Plant
from agents.devices.programme import FAR, MOST_GAIN, Device, Programme, Readings, Setting
from agents.participant import Participant
from dadp_io.errors import InputError

NOT_CYCLIC = (
    "is `cyclic`, which needs a market that is one auction. Take that out, and give it a `start` "
    "and an `end`."
)


def devices_of(participant: Participant) -> Iterator[Device]:
    """Yield its curves and then its other devices, in the order in which they are planned."""
    plants = participant.plants
    names = iter(plants)
    for key, (role, curve) in participant.all_curves.items():
        if role == "esp" and key == "heat":
            yield Plant("heat", curve)
        elif role == "esp":
            yield Plant("power", curve, next(names), len(plants) == 1)
        elif key == "power" or not participant.building:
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
        for period in range(periods[0], min(self.periods, default=0)):
            before |= sit_out(participant, period, setting, before)
        cyclic = [name for name, store in participant.stores.items() if store.cyclic]
        if cyclic and periods != range(1, (setting.periods or periods[-1]) + 1):
            raise InputError(f"{participant.name}'s {cyclic[0]} {NOT_CYCLIC}")
        devices = devices_of(participant) if self.periods else ()
        self._readers = [device.plan(self.programme, self.periods, before) for device in devices]
        for piece in (piece for each in self.programme.quantities for piece in each.pieces):
            if -piece.cost > (FAR if piece.minimum_of else MOST_GAIN) * setting.bound:
                raise InputError(
                    f"{participant.name} values a {setting.unit} at {-piece.cost:g}, far beyond "
                    "the market's price bounds. Check the unit of its fee and its costs below 0."
                )

    def readings(self, values: Sequence[float]) -> dict[int, Readings]:
        """Return a solution's readings by period, summed where devices share one."""
        found: dict[int, Readings] = {period: defaultdict(float) for period in self.periods}
        for read in self._readers:
            for period, readings in read(values):
                for name, value in readings.items():
                    found[period][name] += value
        return {period: dict(readings) for period, readings in found.items()}


def lasting(readings: Readings) -> Readings:
    """Return the levels and temperatures, which outlast a period that the agent sits out."""
    return {name: value for name, value in readings.items() if name.endswith(("_level", "_temp"))}


def after(
    participant: Participant, period: int, setting: Setting, before: Readings, done: Readings | None
) -> Readings:
    """Return `Device.after` of all its devices. No ramp limits the period after it."""
    found = (device.after(period, setting, before, done) for device in devices_of(participant))
    return {name: value for readings in found for name, value in readings.items()}


def sit_out(participant: Participant, period: int, setting: Setting, before: Readings) -> Readings:
    """Return the readings that change even in a period that the agent does not trade in."""
    found = (device.sit_out(period, setting, before) for device in devices_of(participant))
    return {name: value for readings in found for name, value in readings.items()}
