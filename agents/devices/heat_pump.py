"""A heat pump. An ESP's sells its heat, and an LA's heats its home and charges its heat store."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from agents.devices.keys import ABOVE_ZERO, Series, Spec, value_in
from agents.devices.programme import Device, Piece, Programme, Reader, Readings
from dadp_io.keys import Key
from protocol.terms import MAX_QUANTITY

if TYPE_CHECKING:
    from agents.participant import Participant


@dataclass(frozen=True)
class HeatPumpSpec(Spec):
    """The keys of a `heat_pump`."""

    cop: Annotated[Series, Key("", "the heat that it makes of one MWh of power", ABOVE_ZERO, 100)]
    max: Annotated[Series, Key("MWh", "the most power that it draws in a period")]

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        """Return the pump, which sells its heat only if its owner is an ESP."""
        return [Pump(self, sells=owner.role == "esp")]


@dataclass(frozen=True)
class Pump(Device):
    """An LA's is planned after all that takes heat at home."""

    spec: HeatPumpSpec
    sells: bool

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add the power that it draws in each period, of which it makes `cop` times the heat."""
        heat = programme.supplying("heat")
        columns = {period: self._add(programme, period, heat[period]) for period in periods}

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, column in columns.items():
                drawn = values[column]
                readings = {"heat_pump_input": drawn, "heat_pump_net_power": -drawn}
                made = value_in(self.spec.cop, period) * drawn
                yield period, readings | {"heat_pump_net_heat": made}

        return read

    def _add(self, programme: Programme, period: int, heat: dict[int, float]) -> int:
        cop, size = value_in(self.spec.cop, period), value_in(self.spec.max, period)
        if self.sells:
            return programme.quantity(
                0.0, [Piece(size)], {("power", period): -1, ("heat", period): cop}
            )
        # What is taken at home is bought or pumped, so the pump's heat cannot be sold.
        takers = [column for column, factor in heat.items() if factor < 0]
        loose = min(2 * sum(map(programme.most, takers)), MAX_QUANTITY)  # so that the takers bind
        for column in takers:
            programme.quantities[column] = programme.quantities[column]._replace(supplies={})
        bought = programme.quantity(0.0, [Piece(loose)], {("heat", period): -1})
        drawn = programme.quantity(0.0, [Piece(min(size, loose / cop))], {("power", period): -1})
        programme.equation({bought: 1, drawn: cop} | dict.fromkeys(takers, -1.0), 0.0)
        return drawn
