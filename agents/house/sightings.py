"""From what has been reported at times of day, to what an agent takes up in its periods."""

import logging
from dataclasses import replace
from pathlib import Path

from agents.devices.car import SeenCar
from agents.devices.measured import INDOOR, Sighting
from agents.devices.programme import Setting
from agents.house.measurements import MEASURED_FILE, Reports, read_reports
from agents.participant import Participant
from dadp_io.errors import InputError
from dadp_io.host.stamps import Stamp, stamp
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)


class Inbox:
    """An agent's `measured.json`, read again whenever it has changed."""

    def __init__(self, folder: Path | None = None) -> None:
        """Without a folder, `reports` stays as it is set."""
        self.folder, self.reports = folder, Reports()
        self._stamp: Stamp | None = None
        self._fault = ""

    def fresh(self) -> Reports:
        """Return what the file says now, or said last if it cannot be read."""
        if self.folder and (now := stamp(self.folder / MEASURED_FILE)) != self._stamp:
            self._stamp = now
            try:
                self.reports, self._fault = read_reports(self.folder), ""
                withdraw(logger, "measurements")
            except InputError as error:
                if str(error) != self._fault:
                    warn(logger, "measurements", "it takes up no measurement. %s", error)
                self._fault = str(error)
        return self.reports


def sightings(
    reports: Reports, own: Participant, setting: Setting, through: int, live: bool
) -> dict[str, Sighting]:
    """Return the reports by the readings that they are of. A car's absence is under `car_away`.

    `through` is the last period that is accounted for. What is measured later than that is where
    the next period starts. Only in a market that replays the past does a stated time wait its turn.
    """
    found, cars = {}, own.named("car")
    keys = {name: f"{name}_level" for name in own.stores}
    if own.building:
        keys[INDOOR] = INDOOR
    levels = ((keys[name], each) for name, each in reports.levels.items() if name in keys)
    absences = ((f"{name}_away", each) for name, each in reports.away.items() if name in cars)
    for key, report in (*levels, *absences):
        place = _place(report.time, setting) or through + 1
        if place <= through + 1 or live or not report.dated:
            found[key] = Sighting(min(place, through + 1), report.value, report.time)
    return found


def as_seen(
    own: Participant, taken: dict[str, Sighting], reports: Reports, setting: Setting, through: int
) -> Participant:
    """Return the participant with its cars where they were last seen, whatever their trips say."""
    if not (taken and own.car):
        return own
    cars = []
    for name, car in own.named("car").items():
        level, gone = taken.get(f"{name}_level"), taken.get(f"{name}_away")
        if gone and gone.is_after(level):
            again = reports.away[name].again if name in reports.away else None
            still = max(gone.place, (_place(again, setting) if again else None) or 0.0)
            cars.append(SeenCar.gone(car, gone.place, min(still, through + 1), setting))
        elif level and level.time is not None:
            cars.append(SeenCar.back_at(car, level.place, setting))
        else:
            cars.append(car)
    return own if tuple(cars) == own.car else replace(own, car=tuple(cars))


def _place(time: float, setting: Setting) -> float | None:
    """Return a time in periods, where period 1 begins at 1, or None without a clock."""
    if setting.start is None:
        return None
    return max(round(1 + (time - setting.start.timestamp()) / (3600 * setting.hours), 6), 1.0)
