"""An agent's own optimisation: line 3 of Algorithms 1 and 2, and the use of what it bought."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from agents.participant import HeatPump, Offer, Position
from protocol.paper.pricing import PriceLine
from protocol.terms import Carrier


class Use(NamedTuple):
    """What becomes of the quantities traded."""

    used: dict[Carrier, float]
    """MWh to which the curves apply: power less the pump's input, heat plus its output."""
    pump_input: float
    indoor: float | None
    """At the period's end."""


def respond(position: Position, lines: Mapping[Carrier, PriceLine]) -> dict[Carrier, float]:
    """Return the best quantity to trade in each market that has a price line."""
    offers = position.offers
    if position.pump and "power" in lines:
        return _respond_with_pump(offers["power"], offers["heat"], position.pump, lines)
    return {
        carrier: offers[carrier].curve.meet(line, offers[carrier].low, offers[carrier].high)
        for carrier, line in lines.items()
    }


def _respond_with_pump(
    power: Offer, heat: Offer, pump: HeatPump, lines: Mapping[Carrier, PriceLine]
) -> dict[Carrier, float]:
    """Run the pump until its heat is worth what its power costs."""
    power_line, heat_line = lines["power"], lines.get("heat")

    def power_bought(drawn: float) -> float:
        return drawn + power.curve.meet(power_line.shifted(-drawn), power.low, power.high)

    def heat_bought(drawn: float) -> float:
        made = min(pump.cop * drawn, heat.high)
        if heat_line is None:
            return 0.0
        return heat.curve.meet(heat_line.shifted(made), max(heat.low, made), heat.high) - made

    def pays(drawn: float) -> bool:
        bought = heat_bought(drawn)
        if heat_line and bought > 0:
            worth = heat_line.at(bought)
        elif pump.cop * drawn < heat.low:
            return True
        else:
            worth = heat.curve.marginal(pump.cop * drawn)
            worth = min(worth, heat_line.at(0.0)) if heat_line else worth
        return pump.cop * worth > power_line.at(power_bought(drawn))

    drawn = _last_true(pays, 0.0, min(pump.max, heat.high / pump.cop))
    bought: dict[Carrier, float] = {"power": power_bought(drawn)}
    if heat_line:
        # A sliver that is only the rounding of cop·e must not open a market.
        sliver, rest = 1e-14 * pump.cop * drawn, heat_bought(drawn)
        bought["heat"] = rest if rest > sliver else 0.0
    return bought


def put_to_use(position: Position, traded: Mapping[Carrier, float]) -> Use:
    """Split an award between direct use and the heat pump, and move the temperature by (13)."""
    used = {carrier: traded.get(carrier, 0.0) for carrier in position.offers}
    drawn = 0.0
    if pump := position.pump:
        power, heat = position.offers["power"], position.offers["heat"]

        def pays(drawn: float) -> bool:
            worth = pump.cop * heat.curve.marginal(used["heat"] + pump.cop * drawn)
            return worth > power.curve.marginal(used["power"] - drawn)

        # After a shortage not every limit can hold. The power minimum then comes first.
        most = min(pump.max, used["power"] - power.low, (heat.high - used["heat"]) / pump.cop)
        most = max(most, 0.0)
        least = max(0.0, used["power"] - power.high, (heat.low - used["heat"]) / pump.cop)
        drawn = _last_true(pays, min(least, most), most)
        drawn = drawn if drawn > 1e-11 * used["power"] else 0.0  # the rest is an award's rounding
        used = {"power": used["power"] - drawn, "heat": used["heat"] + pump.cop * drawn}
    building = position.building
    return Use(used, drawn, building.temperature_after(used["heat"]) if building else None)


def _last_true(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Bisect to the last bit. SciPy's root finders would double an agent's memory."""
    if high <= low or not holds(low):
        return low
    if holds(high):
        return high
    precision = 2e-16 * high
    while high - low > precision and low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high
