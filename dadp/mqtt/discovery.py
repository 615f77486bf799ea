"""A plan's sensors, in the form of Home Assistant's MQTT discovery."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from agents.devices.measured import INDOOR
from agents.house.plan_file import HousePlan, Mode, Source
from dadp.mqtt.topics import Topics

NO_SOURCE = "none"
"""The `source` while no row is in force."""


class Sensor(NamedTuple):
    """A sensor is one figure of the topic `now`. Its state is a number or a word."""

    name: str
    field: str
    device: str | None
    """Its key, if the field has a figure for each device."""
    settings: dict[str, Any]

    @property
    def template(self) -> str:
        """Return the template that reads the sensor's state.

        It never fails, which would keep the old state. `None` makes the state unknown.
        """
        if self.device is None:
            return f"{{{{ value_json.{self.field} }}}}"
        key = json.dumps(self.device, ensure_ascii=False)
        return f"{{{{ value_json.{self.field}.get({key}) }}}}"


def identifier(name: str) -> str:
    """Return a name in the letters of an ID. A digest keeps apart names that then look alike."""
    letters = re.sub("[^a-zA-Z0-9]+", "_", name).strip("_")[:32]
    return f"{letters}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def announcements(name: str, plan: HousePlan, prefix: str) -> dict[str, dict[str, Any]]:
    """Return the configuration of each sensor of an agent's plan, by its topic."""
    topics, agent, found = Topics(name), f"dadp_{identifier(name)}", {}
    for sensor in _sensors(plan):
        unique = f"{agent}_{sensor.field}"
        if sensor.device is not None:
            unique += f"_{identifier(sensor.device)}"
        found[f"{prefix}/sensor/{unique}/config"] = sensor.settings | {
            "name": sensor.name,
            "unique_id": unique,
            "state_topic": topics.now,
            "value_template": sensor.template,
            "availability_topic": topics.status,
            "device": {"identifiers": [agent], "name": name, "manufacturer": "dadp"},
        }
    return found


def _sensors(plan: HousePlan) -> Iterator[Sensor]:
    def devices(field: str) -> list[str]:
        return sorted({device for row in plan.periods for device in getattr(row, field)})

    # The class `monetary` is for sums of money, and not for prices.
    money = plan.currency or "money"
    yield Sensor("Market price", "price", None, _measured(f"{money}/{plan.unit}"))
    yield Sensor("Price with fee", "kwh_price", None, _measured(f"{money}/kWh"))
    yield Sensor("Source", "source", None, _one_of(*get_args(Source), NO_SOURCE))
    for device in devices("power"):
        settings = _measured(plan.unit.removesuffix("h"), "power")
        yield Sensor(f"Planned {device} power", "power", device, settings)
    for device in devices("level"):
        if device == INDOOR:
            yield Sensor(
                "Planned indoor temperature", "level", device, _measured("°C", "temperature")
            )
        else:
            settings = _measured(plan.unit, "energy_storage")
            yield Sensor(f"Planned {device} level", "level", device, settings)
    for device in devices("mode"):
        yield Sensor(f"Planned {device} mode", "mode", device, _one_of(*get_args(Mode)))


def _measured(unit: str, device_class: str | None = None) -> dict[str, Any]:
    settings = {"unit_of_measurement": unit, "state_class": "measurement"}
    return settings | {"device_class": device_class} if device_class else settings


def _one_of(*options: str) -> dict[str, Any]:
    return {"device_class": "enum", "options": options}
