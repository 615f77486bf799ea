"""The units of energy."""

from typing import Literal

Unit = Literal["MWh", "kWh"]
PER_MWH: dict[Unit, float] = {"MWh": 1.0, "kWh": 1000.0}
