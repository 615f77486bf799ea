"""A battery or a heat store."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Self

from agents.devices.keys import PRICE, Key, Series, Spec, check_order, value_in
from agents.devices.programme import Device, Piece, Programme, Reader, Readings
from protocol.settings.fields import Fields
from protocol.terms import MAX_PRICE, Carrier

if TYPE_CHECKING:
    from agents.inputs.entry import EntryReader
    from agents.participant import Participant


@dataclass(frozen=True)
class StoreSpec(Spec):
    capacity: Annotated[float, Key("MWh", "the most that it holds")]
    power: Annotated[
        Series, Key("MW", "the most that it charges or discharges, at the grid's side")
    ]
    charge_efficiency: Annotated[float, Key("", "the share that is stored", 0.01, 1)] = 1.0
    discharge_efficiency: Annotated[float, Key("", "the share that comes out", 0.01, 1)] = 1.0
    start: Annotated[float, Key("MWh", "its level before period 1")] = 0.0
    end: Annotated[float, Key("MWh", "its least level as each plan ends", otherwise="`start`")] = (
        0.0
    )
    loss: Annotated[float, Key("of its level an hour", "its standing loss", 0, 1)] = 0.0
    wear: Annotated[Series, Key(f"{PRICE} discharged", "the cost of using it", 0, MAX_PRICE)] = 0.0

    def checked(self, fields: Fields, reader: "EntryReader") -> Self:
        for key in ("start", "end"):
            check_order(fields, key, getattr(self, key), "capacity", self.capacity)
        return self if "end" in fields else replace(self, end=self.start)

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        return [Store(name, "heat" if name == "heat_store" else "power", self)]


def check_end(fields: Fields, spec: StoreSpec, periods: list[int], hours: float) -> None:
    """Refuse a store that cannot reach its `end` in the periods of its first auction."""
    level = spec.start
    for period in periods:
        charge = value_in(spec.power, period) * hours * spec.charge_efficiency
        level = min(level * (1 - spec.loss) ** hours + charge, spec.capacity)
    if periods and level < spec.end * (1 - 1e-9):
        fields.fault(
            "end",
            f"is {spec.end:g} MWh, but at full `power` the store cannot reach more than "
            f"{level:.6g} in the {len(periods) * hours:g} h of an auction. Lower `end`, or raise "
            "`start`, `power` or `horizon`.",
        )


@dataclass(frozen=True)
class Store(Device):
    """level' = level·(1 − loss)^Δt + charge·η − discharge/η."""

    name: str
    carrier: Carrier
    spec: StoreSpec

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        spec, setting = self.spec, programme.setting
        start = min(before.get(f"{self.name}_level", spec.start), spec.capacity)
        level = programme.quantity(start, [])
        columns = {}
        for period in periods:
            product, most = (self.carrier, period), value_in(spec.power, period) * setting.hours
            wear = value_in(spec.wear, period)
            charge = programme.quantity(0.0, [Piece(most, rests=True)], {product: -1})
            discharge = programme.quantity(0.0, [Piece(most, wear, rests=True)], {product: 1})
            end = spec.end if period == periods[-1] else 0.0
            pieces = [Piece(end, -setting.cap, minimum_of=product), Piece(spec.capacity - end)]
            earlier, level = level, programme.quantity(0.0, pieces)
            change = {charge: -spec.charge_efficiency, discharge: 1 / spec.discharge_efficiency}
            programme.equation({level: 1, earlier: -self._kept(setting.hours)} | change, 0.0)
            columns[period] = charge, discharge, level

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, own in columns.items():
                charged, discharged, stored = (values[column] for column in own)
                lossy = spec.charge_efficiency * spec.discharge_efficiency < 1
                yield (
                    period,
                    {
                        f"{self.name}_level": stored,
                        f"{self.name}_cycled": min(charged, discharged) * lossy,
                        f"{self.carrier}_cost": value_in(spec.wear, period) * discharged,
                    },
                )

        return read

    def idle(self, period: int, hours: float, before: Readings) -> Readings:
        level = before.get(f"{self.name}_level", self.spec.start)
        return {f"{self.name}_level": level * self._kept(hours)}

    def _kept(self, hours: float) -> float:
        return float((1 - self.spec.loss) ** hours)
