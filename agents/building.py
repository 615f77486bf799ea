"""The thermal comfort model of the paper's section II-E."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Building:
    """A building through one period: R in °C/MW, C in MWh/°C, temperatures in °C."""

    resistance: float
    capacitance: float
    t_min: float
    t_max: float
    outdoor: float
    indoor: float
    """At the period's start."""
    hours: float

    @property
    def _response(self) -> float:
        """Return 1 − e^(−Δt/τ), the share of the way to its steady temperature that it goes."""
        return -math.expm1(-self.hours / (self.resistance * self.capacitance))

    @property
    def kept(self) -> float:
        """Return the share of its lead over the outdoor temperature that it keeps unheated."""
        return math.exp(-self.hours / (self.resistance * self.capacitance))

    @property
    def warming(self) -> float:
        """Return the °C that each MWh adds by the period's end."""
        return self.resistance / self.hours * self._response

    def temperature_before(self, temperature: float, heat: float) -> float:
        """Return where the period must start, for this heat to end it at a temperature."""
        lead = temperature - self.outdoor - self.warming * heat
        return self.outdoor + lead / self.kept if self.kept else -math.inf

    def heat_for(self, temperature: float) -> float:
        """Return the MWh that end the period at a temperature (13), never below 0."""
        steady = self.indoor + (temperature - self.indoor) / self._response
        return max((steady - self.outdoor) / self.resistance * self.hours, 0.0)

    def heat_limits(self) -> tuple[float, float]:
        """Return the least and most MWh that keep the building in its comfort band (14)."""
        return self.heat_for(self.t_min), self.heat_for(self.t_max)

    def temperature_after(self, heat: float) -> float:
        """Return the indoor temperature at the period's end, by (13) solved for it."""
        steady = self.outdoor + self.resistance * heat / self.hours
        return self.indoor + (steady - self.indoor) * self._response
