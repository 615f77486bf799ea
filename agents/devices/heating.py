"""An LA's use of heat where a heat pump or a building comes into it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

from agents.building import Building
from agents.devices.curve import CurveSpec, Offer
from agents.devices.demand import add_use, split, value_segments
from agents.devices.keys import ABOVE_ZERO, Key, Series, Spec, check_order, value_in
from agents.devices.programme import Device, Piece, Programme, Reader, Readings
from protocol.settings.fields import Fields
from protocol.terms import MAX_QUANTITY

if TYPE_CHECKING:
    from agents.inputs.entry import EntryReader
    from agents.participant import Participant


@dataclass(frozen=True)
class HeatPumpSpec(Spec):
    cop: Annotated[Series, Key("", "the heat that it makes of one MWh of power", ABOVE_ZERO, 100)]
    max: Annotated[Series, Key("MWh", "the most power that it draws in a period")]

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        return (
            [] if owner.building else [Heating(owner.curves.get("heat", CurveSpec()), self, None)]
        )


@dataclass(frozen=True)
class BuildingSpec(Spec):
    resistance: Annotated[Series, Key("°C/MW", "its thermal resistance R", ABOVE_ZERO)]
    capacitance: Annotated[Series, Key("MWh/°C", "its heat capacity C", ABOVE_ZERO)]
    t_min: Annotated[Series, Key("°C", "the lower end of the comfort band", -90, 90)]
    t_max: Annotated[Series, Key("°C", "its upper end", -90, 90)]
    t_start: Annotated[float, Key("°C", "the indoor temperature before period 1", -90, 90)]
    outdoor: Annotated[Series, Key("°C", "the outdoor temperature", -90, 90)]

    def checked(self, fields: Fields, reader: "EntryReader") -> Self:
        check_order(fields, "t_min", self.t_min, "t_max", self.t_max)
        return self

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        return [Heating(owner.curves.get("heat", CurveSpec()), owner.heat_pump, self)]

    def during(self, period: int, hours: float, indoor: float | None) -> Building:
        changing = (self.resistance, self.capacitance, self.t_min, self.t_max, self.outdoor)
        resistance, capacitance, t_min, t_max, outdoor = (value_in(s, period) for s in changing)
        indoor = self.t_start if indoor is None else indoor
        return Building(resistance, capacitance, t_min, t_max, outdoor, indoor, hours)


class Comfort(NamedTuple):
    """What a building allows in one period."""

    building: Building
    offer: Offer
    """With the limits on its heat."""
    coolest: float
    """The MWh with which it just keeps to all its limits, if it has done so from the start."""
    t_max: float


@dataclass(frozen=True)
class Heating(Device):
    spec: CurveSpec
    pump: HeatPumpSpec | None
    building: BuildingSpec | None

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        hours, indoor = programme.setting.hours, before.get("indoor_temp")
        offers = {period: self._offer(period) for period in periods}
        if self.building:
            comfort = _comfort(self.building, offers, hours, indoor)
            uses = _add_building(programme, comfort)
        else:
            uses = {p: [add_use(programme, offer, ("heat", p), {})] for p, offer in offers.items()}
        drawn = {p: self._add_sources(programme, p, columns) for p, columns in uses.items()}

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            temperature = indoor
            for period, offer in offers.items():
                heat = max(sum(values[column] for column in uses[period]), 0.0)
                readings = {"heat_value": offer.curve.total(heat)}
                readings["heat_pump_input"] = values[drawn[period]]
                if self.building:
                    building = self.building.during(period, hours, temperature)
                    temperature = readings["indoor_temp"] = building.temperature_after(heat)
                yield period, readings

        return read

    def idle(self, period: int, hours: float, before: Readings) -> Readings:
        if self.building is None:
            return {}
        building = self.building.during(period, hours, before.get("indoor_temp"))
        return {"indoor_temp": building.temperature_after(0.0)}

    def _offer(self, period: int) -> Offer:
        """A building may preheat past the peak of its value, so only a stated `max` limits it."""
        offer = self.spec.offer("la", period)
        if self.building:
            most = MAX_QUANTITY if self.spec.max is None else value_in(self.spec.max, period)
            return offer._replace(high=max(most, offer.low))
        return offer

    def _add_sources(self, programme: Programme, period: int, use: list[int]) -> int:
        """What it uses is bought or pumped, so a pump's heat cannot be sold."""
        pump = self.pump or HeatPumpSpec(1.0, 0.0)
        quantities = [programme.quantities[column] for column in use]
        most = sum(q.base + sum(piece.size for piece in q.pieces) for q in quantities)
        cop = value_in(pump.cop, period)
        loose = min(2 * most, MAX_QUANTITY)  # beyond the limit on its use, which is what binds
        bought = programme.quantity(0.0, [Piece(loose)], {("heat", period): -1})
        size = min(value_in(pump.max, period), loose / cop)
        drawn = programme.quantity(0.0, [Piece(size)], {("power", period): -1})
        programme.equation({bought: 1, drawn: cop} | dict.fromkeys(use, -1.0), 0.0)
        return drawn


def _comfort(
    spec: BuildingSpec, offers: dict[int, Offer], hours: float, indoor: float | None
) -> dict[int, Comfort]:
    """Limits that can all be kept. Where no preheating reconciles them, comfort wins over the
    stated ones, and a building that is too warm even unheated may be so."""
    most, warmest = {}, indoor
    for period, offer in offers.items():
        building = spec.during(period, hours, warmest)
        least, enough = building.heat_limits()
        most[period] = max(offer.high, least)
        warmest = building.temperature_after(min(most[period], enough))
    floors, needed = {}, -float("inf")
    for period in reversed(offers):
        building = spec.during(period, hours, None)
        floors[period] = max(building.t_min, needed)
        needed = building.temperature_before(floors[period], most[period])
    comfort, coolest = dict[int, Comfort](), indoor
    for period, offer in offers.items():
        building = spec.during(period, hours, coolest)
        low = min(offer.low, building.heat_for(building.t_max))
        heat = max(low, min(building.heat_for(floors[period]), most[period]))
        coolest = building.temperature_after(heat)
        t_max = max(building.t_max, coolest)
        earlier = comfort[max(comfort)].building.t_min if comfort else building.indoor
        from_cold = spec.during(period, hours, earlier)
        # Twice what the band lets in, so that the band is what binds.
        high = min(most[period], 2 * from_cold.heat_for(t_max))
        comfort[period] = Comfort(building, Offer(offer.curve, low, max(high, heat)), heat, t_max)
    return comfort


def _add_building(programme: Programme, comfort: dict[int, Comfort]) -> dict[int, list[int]]:
    """Returns for each period the columns whose sum is the heat that it really gets.

    The plan counts unmet heat as if it had come, so that one cold hour is not charged again in
    all that follow. Temperatures are held as the MWh that they stand for.
    """
    cap, uses = programme.setting.cap, {}
    earlier: tuple[int, Building] | None = None
    for period, (building, offer, coolest, t_max) in comfort.items():
        wanted, rest = split(value_segments(offer), -cap)
        pieces = [Piece(s.size, -cap) for s in wanted] + [Piece(*segment) for segment in rest]
        planned = programme.quantity(offer.low, pieces)
        met = programme.quantity(-coolest, [Piece(coolest, -cap, minimum_of=("heat", period))])
        uses[period] = [planned, met]
        gain, kept = building.warming, building.kept
        warmth = programme.between(0.0, (t_max - building.t_min) / gain)
        factors = {warmth: 1.0, planned: -1.0}
        start = building.indoor
        if earlier:
            column, last = earlier
            factors[column], start = -kept * last.warming / gain, last.t_min
        unheated = building.outdoor + kept * (start - building.outdoor)
        programme.equation(factors, (unheated - building.t_min) / gain)
        earlier = warmth, building
    return uses
