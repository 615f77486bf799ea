"""Combined heat and power."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

from agents.curves import QuadraticCost
from agents.devices.curve import COST, EMISSIONS
from agents.devices.keys import Entry, Series, Spec, value_in
from agents.devices.programme import Device, Piece, Product, Programme, Reader, Readings
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import MAX_QUANTITY

if TYPE_CHECKING:
    from agents.participant import Participant

_RATIO = "MWh of power per MWh of heat"
_EXTRACTION = "min_ratio", "power_loss", "max_heat"


@dataclass(frozen=True)
class ChpSpec(Spec):
    """Back-pressure if it has a `ratio`, and otherwise extraction."""

    m: Annotated[Series, COST["m"]._replace(meaning="the fuel f costs m·f² + n·f")] = 0.0
    n: Annotated[Series, COST["n"]._replace(meaning="the linear term of that cost")] = 0.0
    max: Annotated[Series, Key("MWh", "the most fuel", otherwise="unlimited")] = MAX_QUANTITY
    ratio: Annotated[Series | None, Key(_RATIO, "of a back-pressure unit", 1e-3, 1e3)] = None
    min_ratio: Annotated[Series, Key(_RATIO, "the least of an extraction unit", 0, 1e3)] = 0.0
    power_loss: Annotated[Series, Key(_RATIO, "what extracting heat costs it", 0, 1e3)] = 0.0
    max_heat: Annotated[Series, Key("MWh", "its most heat", otherwise="unlimited")] = MAX_QUANTITY
    emissions: Annotated[Series | None, EMISSIONS._replace(meaning="the CO₂ of its fuel f")] = None

    def checked(self, fields: Fields, reader: Entry) -> Self:
        """Refuse a unit that has no cost, or that is of both kinds or of neither."""
        extraction = [key for key in _EXTRACTION if key in fields]
        if "m" not in fields and "n" not in fields:
            fields.fault(None, "it has no cost. Give `n`, and `m` if the cost rises with output.")
        if "ratio" in fields and extraction:
            fields.fault(
                "ratio",
                f"is a back-pressure unit's key, and `{extraction[0]}` an extraction unit's. "
                "Keep one.",
            )
        elif not fields.table.keys() & {"ratio", "min_ratio", "power_loss"}:
            fields.fault(
                None,
                "nothing ties its heat to its power. Give `ratio` for a back-pressure unit, or "
                "`min_ratio` and `power_loss` for an extraction unit.",
            )
        return self

    def table(self) -> dict[str, Any]:
        """Return its keys, without those of extraction if it is a back-pressure unit."""
        others = () if self.ratio is None else _EXTRACTION
        return {key: value for key, value in super().table().items() if key not in others}

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        """Return the unit, whose readings always begin with `chp`."""
        return [Chp(self)]


@dataclass(frozen=True)
class Chp(Device):
    """Its fuel f costs m·f² + n·f. Back-pressure: f = power = ratio·heat. Extraction:
    f = power + power_loss·heat, with power ≥ min_ratio·heat."""

    spec: ChpSpec

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its fuel and heat in each period, and return the reader of its output and costs."""
        columns = {period: self._add(programme, period) for period in periods}
        factors = {}
        if self.spec.emissions is not None:
            factors = {period: value_in(self.spec.emissions, period) for period in periods}
        programme.emissions |= {columns[period][0]: factor for period, factor in factors.items()}

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, (fuel, heat) in columns.items():
                burnt = values[fuel]
                lost = value_in(self.spec.power_loss, period) * values[heat]
                ratio = self.spec.ratio
                made = values[heat] if ratio is None else burnt / value_in(ratio, period)
                readings = {"chp_net_power": burnt - lost, "chp_net_heat": made}
                if factors:
                    readings["power_emissions"] = factors[period] * (burnt - lost)
                    readings["heat_emissions"] = factors[period] * lost
                yield period, readings | self.costs(period, burnt, lost)

        return read

    def costs(self, period: int, burnt: float, lost: float) -> Readings:
        """Return the fuel's cost, of which heat bears the share that it has cost in power."""
        cost = self._cost(period).total(burnt)
        for_heat = cost * lost / burnt if burnt else 0.0
        return {"power_cost": cost - for_heat, "heat_cost": for_heat}

    def _cost(self, period: int) -> QuadraticCost:
        return QuadraticCost(value_in(self.spec.m, period), value_in(self.spec.n, period))

    def _add(self, programme: Programme, period: int) -> tuple[int, int]:
        """Return the columns of its fuel, and of the heat that costs it power."""
        spec = self.spec
        power: Product = "power", period
        heat: Product = "heat", period
        most = value_in(spec.max, period)
        burning = [Piece(*segment) for segment in self._cost(period).segments(0.0, most)]
        if spec.ratio is not None:
            supplies = {power: 1, heat: 1 / value_in(spec.ratio, period)}
            return programme.quantity(0.0, burning, supplies), programme.quantity(0.0, [])
        ratio, loss = value_in(spec.min_ratio, period), value_in(spec.power_loss, period)
        # The fuel's limit holds these two already. A second bound at the same point would make
        # the multipliers ambiguous, so theirs lie beyond it.
        loose = min(2 * most, MAX_QUANTITY)
        most_heat = value_in(spec.max_heat, period)
        most_heat = min(most_heat, loose / (ratio + loss)) if ratio + loss else most_heat
        fuel = programme.quantity(0.0, burning)
        condensed = programme.quantity(0.0, [Piece(loose)], {power: 1})
        extracted = programme.quantity(0.0, [Piece(most_heat)], {heat: 1, power: ratio})
        programme.equation({fuel: 1, condensed: -1, extracted: -(ratio + loss)}, 0.0)
        return fuel, extracted
