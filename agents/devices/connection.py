"""A party's connection to the grid: limits on its net power, and a fee on what it imports."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from agents.devices.keys import PRICE, Series, Spec, value_in
from agents.devices.programme import Device, Note, Piece, Programme, Reader, Readings, Setting, net
from dadp_io.keys import Key
from protocol.terms import MAX_PRICE, MAX_QUANTITY

if TYPE_CHECKING:
    from agents.participant import Participant

_IMPORT = Key("MW", "the most net power that it takes", otherwise="unlimited")
_EXPORT = _IMPORT._replace(meaning="the most net power that it feeds in")


@dataclass(frozen=True)
class ConnectionSpec(Spec):
    """The keys of a party's `connection`."""

    import_limit: Annotated[Series, _IMPORT] = MAX_QUANTITY
    export_limit: Annotated[Series, _EXPORT] = MAX_QUANTITY
    fee: Annotated[Series, Key(PRICE, "on each unit of its net import", 0, MAX_PRICE)] = 0.0

    def devices(self, name: str, owner: "Participant") -> list[Device]:
        """Return the connection, behind which all of its owner's other devices lie."""
        return [Connection(self)]


@dataclass(frozen=True)
class Connection(Device):
    """Σ net supplies = export − import. It is planned last, since it holds all other devices.

    Its reading is `fee`, which `power_cost` includes.
    """

    spec: ConnectionSpec

    def _limits(self, period: int, setting: Setting) -> tuple[float, float]:
        taken, fed = (value_in(s, period) for s in (self.spec.import_limit, self.spec.export_limit))
        return (
            taken * setting.hours if taken < MAX_QUANTITY else math.inf,
            fed * setting.hours if fed < MAX_QUANTITY else math.inf,
        )

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add a row for each period in which a limit or the fee can matter."""
        behind = programme.supplying("power")
        for period in periods:
            self._add(programme, period, behind[period])

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, factors in behind.items():
                imported = -sum(factor * values[column] for column, factor in factors.items())
                fee = value_in(self.spec.fee, period) * max(imported, 0.0)
                yield period, {"fee": fee, "power_cost": fee}

        return read

    def _add(self, programme: Programme, period: int, factors: dict[int, float]) -> None:
        fee, taken, fed = value_in(self.spec.fee, period), 0.0, 0.0
        for column, factor in factors.items():
            base, pieces, _ = programme.quantities[column]
            ends = factor * base, factor * programme.most(column)
            taken, fed = taken - min(ends), fed + max(ends)
            # A fixed load pays the fee on top, so that it is cut at the cap and not before.
            pieces[:] = (
                p._replace(cost=p.cost - fee) if p.minimum_of and factor < 0 else p for p in pieces
            )
        most_in, most_out = self._limits(period, programme.setting)
        if (fee and taken > 0) or most_in < taken or most_out < fed:
            # Twice what the devices can do, so that their own limits are what binds.
            imported = Piece(min(most_in, 2 * taken, MAX_QUANTITY), fee, rests=True)
            exported = Piece(min(most_out, 2 * fed, MAX_QUANTITY), rests=True)
            sides = programme.quantity(0.0, [imported]), programme.quantity(0.0, [exported])
            programme.equation(factors | dict(zip(sides, (1.0, -1.0), strict=True)), 0.0)

    def notes(self, period: int, setting: Setting, readings: Readings) -> Iterator[Note]:
        """Yield a note only where a limit is the cause of a missed minimum."""
        supply, limits = sum(net(readings, "power").values()), self._limits(period, setting)
        sides = ("import", -supply, "power_unmet"), ("export", supply, "power_spilt")
        for (side, flow, missed), limit in zip(sides, limits, strict=True):
            if readings.get(missed, 0.0) > 1e-6 * limit and flow >= (1 - 1e-6) * limit:
                yield "power", f"its connection is at its {side} limit"
