"""A building, which an LA keeps within a comfort band, and may preheat."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

from agents.building import Building
from agents.devices.curve import CurveSpec, Offer
from agents.devices.demand import split, value_segments
from agents.devices.keys import ABOVE_ZERO, Entry, Series, Spec, check_order, value_in
from agents.devices.programme import Device, Piece, Programme, Reader, Readings, Setting
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import MAX_QUANTITY

if TYPE_CHECKING:
    from agents.participant import Participant


@dataclass(frozen=True)
class BuildingSpec(Spec):
    """The keys of a `building`: its thermal model and its comfort band."""

    resistance: Annotated[Series, Key("°C/MW", "its thermal resistance R", ABOVE_ZERO)]
    capacitance: Annotated[Series, Key("MWh/°C", "its heat capacity C", ABOVE_ZERO)]
    t_min: Annotated[Series, Key("°C", "the lower end of the comfort band", -90, 90)]
    t_max: Annotated[Series, Key("°C", "its upper end", -90, 90)]
    t_start: Annotated[float, Key("°C", "the indoor temperature before period 1", -90, 90)]
    outdoor: Annotated[Series, Key("°C", "the outdoor temperature", -90, 90)]

    def checked(self, fields: Fields, reader: Entry) -> Self:
        """Refuse a comfort band whose lower end is above its upper one."""
        check_order(fields, "t_min", self.t_min, "t_max", self.t_max)
        return self

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        """Return the building's heating, with its owner's value curve for heat."""
        pumped_alone = bool(owner.heat_pump and not owner.heat_store)
        return [Heating(owner.curves.get("heat", CurveSpec()), self, pumped_alone)]

    def during(self, period: int, hours: float, indoor: float | None) -> Building:
        """Return the building in a period that starts at `indoor`, by default `t_start`."""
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
    """Uses heat by a value curve, so that the building stays within its comfort band."""

    spec: CurveSpec
    building: BuildingSpec
    pumped_alone: bool
    """Whether a pump heats it and nothing else. The pump's row then keeps its heat above 0."""

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its heat and temperature in each period, within the comfort band."""
        hours, indoor = programme.setting.hours, before.get("indoor_temp")
        offers = {period: self._offer(period) for period in periods}
        uses = _add_building(programme, _comfort(self.building, offers, hours, indoor))
        for period, use in uses.items():
            takers = use
            if not self.pumped_alone:
                loose = min(2 * sum(map(programme.most, use)), MAX_QUANTITY)  # so that `use` binds
                takers = [programme.quantity(0.0, [Piece(loose)])]
                programme.equation({takers[0]: 1} | dict.fromkeys(use, -1.0), 0.0)
            for column in takers:
                taker = programme.quantities[column]
                programme.quantities[column] = taker._replace(supplies={("heat", period): -1})

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            now = before
            for period, offer in offers.items():
                heat = max(sum(values[column] for column in uses[period]), 0.0)
                now = self.after(period, programme.setting, now, {"demand_net_heat": -heat})
                yield period, now | {"heat_value": offer.curve.total(heat), "heat_pump_input": 0.0}

        return read

    def after(
        self, period: int, setting: Setting, before: Readings, done: Readings | None
    ) -> Readings:
        """Return its temperature after the heat in `done`, or nothing if that is unknown."""
        supply = 0.0 if done is None else done.get("demand_net_heat")
        if supply is None:
            return {}
        building = self.building.during(period, setting.hours, before.get("indoor_temp"))
        return {"indoor_temp": building.temperature_after(-supply), "demand_net_heat": supply}

    def _offer(self, period: int) -> Offer:
        """It may preheat past the peak of its value, so only a stated `max` limits it."""
        offer = self.spec.offer("la", period)
        most = MAX_QUANTITY if self.spec.max is None else value_in(self.spec.max, period)
        return offer._replace(high=max(most, offer.low))


def _comfort(
    spec: BuildingSpec, offers: dict[int, Offer], hours: float, indoor: float | None
) -> dict[int, Comfort]:
    """Return limits that can all be kept.

    Where no preheating reconciles them, comfort wins over the stated ones, and a building that is
    too warm even unheated may be so.
    """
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
    """Add its rows, and return for each period the columns that sum to its real heat.

    The plan counts unmet heat as if it had come, so that one cold hour is not charged again in
    all that follow. A temperature is held as the MWh by which it lies above the coolest course,
    so that a building of vast capacitance keeps its digits.
    """
    setting, uses = programme.setting, {}
    earlier: tuple[int, float] | None = None
    for period, (building, offer, coolest, t_max) in comfort.items():
        wanted, rest = split(value_segments(offer), -setting.cap)
        pieces = [Piece(s.size, -setting.cap) for s in wanted] + [Piece(*s) for s in rest]
        planned = programme.quantity(offer.low, pieces)
        unmet = Piece(coolest, -setting.cap, minimum_of=("heat", period))
        uses[period] = [planned, programme.quantity(-coolest, [unmet])]
        gain, lowest = building.warming, building.temperature_after(coolest)
        # It cannot go below that course anyway, so any bound below it will do.
        below = min(max(lowest - building.t_min, 0.0) / gain, setting.hours / building.resistance)
        warmth = programme.between(-below, (t_max - lowest) / gain)
        factors = {warmth: 1.0, planned: -1.0}
        if earlier:
            factors[earlier[0]] = -building.kept * earlier[1] / gain
        programme.equation(factors, -coolest)
        earlier = warmth, gain
    return uses
