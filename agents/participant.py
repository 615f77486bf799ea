"""A participant's private data over all periods, and its position in one of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from agents.building import Building
from agents.devices.car import CarSpec as CarSpec
from agents.devices.chp import ChpSpec as ChpSpec
from agents.devices.connection import ConnectionSpec as ConnectionSpec
from agents.devices.curve import CurveSpec as CurveSpec
from agents.devices.curve import CustomSpec as CustomSpec
from agents.devices.curve import Offer as Offer
from agents.devices.heat_pump import HeatPumpSpec as HeatPumpSpec
from agents.devices.heating import BuildingSpec as BuildingSpec
from agents.devices.keys import Series as Series
from agents.devices.keys import Spec
from agents.devices.keys import over_periods as over_periods
from agents.devices.keys import value_in as value_in
from agents.devices.measured import Measured
from agents.devices.store import StoreSpec as StoreSpec
from protocol.terms import CARRIERS, ROLES, Carrier, Role


class Kind(NamedTuple):
    """A kind of device."""

    spec: type[Spec]
    carriers: tuple[Carrier, ...]
    """The markets that it makes its owner enter."""
    roles: tuple[Role, ...] = ROLES
    """Who may have it."""
    paper: tuple[Role, ...] = ()
    """Who may have it in the paper's market too."""
    several: bool = False
    """Whether a party may have a list of them."""


DEVICES = {
    "building": Kind(BuildingSpec, ("heat",), ("la",), paper=("la",)),
    "battery": Kind(StoreSpec, ("power",)),
    "heat_store": Kind(StoreSpec, ("heat",)),
    "car": Kind(CarSpec, ("power",), several=True),
    "heat_pump": Kind(HeatPumpSpec, CARRIERS, paper=("la",)),
    "chp": Kind(ChpSpec, CARRIERS, ("esp",)),
    "connection": Kind(ConnectionSpec, ()),
}
"""Every device but the curves, in the order in which they are planned. Each key is that of a file,
and an attribute of `Participant`."""
STORES: dict[str, Carrier] = {"battery": "power", "heat_store": "heat"}
"""The stores that a party has one of. `Participant.stores` has its cars too."""


def blind_devices(role: Role) -> list[str]:
    """The keys that only a blind market can clear."""
    return [*(key for key, kind in DEVICES.items() if role not in kind.paper), "generation"]


class HeatPump(NamedTuple):
    cop: float
    max: float
    """MWh of power."""


@dataclass(frozen=True)
class Position:
    """All that an agent's subproblem needs in one period."""

    role: Role
    offers: dict[Carrier, Offer]
    pump: HeatPump | None = None
    building: Building | None = None


@dataclass(frozen=True)
class Participant:
    """An LA or an ESP, as its own file describes it."""

    name: str
    role: Role
    curves: dict[Carrier, CurveSpec] = field(default_factory=dict)
    periods: frozenset[int] | None = None
    """When it trades. None is always."""
    heat_pump: HeatPumpSpec | None = None
    building: BuildingSpec | None = None
    period_hours: float | None = None
    """The period that its series were fitted to, if it has any from files."""
    data_end: int | None = None
    """The last period for which all its lists have a value, if it has any."""

    data_start: int = 1
    """And the first."""
    battery: StoreSpec | None = None
    heat_store: StoreSpec | None = None
    chp: ChpSpec | None = None
    generation: CurveSpec | None = None
    """An LA's own power plant."""
    group: int | None = None
    """The smallest that it will be summed in, if it says so."""
    car: tuple[CarSpec, ...] = ()
    connection: ConnectionSpec | None = None
    measured: Measured | None = None

    @property
    def devices(self) -> dict[str, Spec]:
        """Those that it has, by their names. A list's are `car`, `car2`, `car3` and so on."""
        return {
            f"{key}{number if number > 1 else ''}": spec
            for key, kind in DEVICES.items()
            if (owned := getattr(self, key))
            for number, spec in enumerate(owned if kind.several else [owned], 1)
        }

    @property
    def stores(self) -> dict[str, StoreSpec]:
        """By their names. The reading of each one's level is its name and `_level`."""
        return {name: spec for name, spec in self.devices.items() if isinstance(spec, StoreSpec)}

    @property
    def all_curves(self) -> dict[str, tuple[Role, CurveSpec]]:
        """By their keys, with the role that says whether each is a value or a cost."""
        found: dict[str, tuple[Role, CurveSpec]] = {
            carrier: (self.role, spec) for carrier, spec in self.curves.items()
        }
        return found | ({"generation": ("esp", self.generation)} if self.generation else {})

    @property
    def has_code(self) -> bool:
        return any(spec.custom for _, spec in self.all_curves.values())

    def check_code(self) -> None:
        """Run its custom curves, so that a fault shows now and not in the middle of an auction."""
        for role, spec in self.all_curves.values():
            if spec.custom:
                spec.offer(role, 1)

    @property
    def blind_keys(self) -> list[str]:
        """The keys of its devices that only a blind market can clear."""
        keys = [key for key in blind_devices(self.role) if getattr(self, key)]
        return keys + ["ramp"] * any(s.ramp is not None for _, s in self.all_curves.values())

    @property
    def needs_clock(self) -> bool:
        return any(trip.repeats for car in self.car for trip in car.trips)

    def carriers(self, period: int) -> tuple[Carrier, ...]:
        """The markets that it enters."""
        return self.markets if self.takes_part(period) and self.has_data(period) else ()

    def takes_part(self, period: int) -> bool:
        return self.periods is None or period in self.periods

    def has_data(self, period: int) -> bool:
        return self.data_start <= period <= (period if self.data_end is None else self.data_end)

    @cached_property
    def markets(self) -> tuple[Carrier, ...]:
        """The carriers that it has a curve or a device for."""
        implied = {c for key, kind in DEVICES.items() if getattr(self, key) for c in kind.carriers}
        implied |= {"power"} if self.generation else set()
        return tuple(c for c in CARRIERS if c in self.curves or c in implied)

    def position(self, period: int, hours: float, indoor: float | None = None) -> Position:
        """Its position in a period that starts at an indoor temperature (default `t_start`)."""
        offers = {
            carrier: self.curves.get(carrier, _NO_USE).offer(self.role, period)
            for carrier in (self.markets if self.takes_part(period) else ())
        }
        if "heat" not in offers:
            return Position(self.role, offers)
        building = pump = None
        if self.building:
            building = self.building.during(period, hours, indoor)
            least, most = building.heat_limits()
            curve, low, high = offers["heat"]
            # Where the stated limits and the comfort band disagree, comfort wins.
            offers["heat"] = Offer(curve, min(max(low, least), most), min(max(high, least), most))
        if self.heat_pump:
            cop, size = self.heat_pump.cop, self.heat_pump.max
            pump = HeatPump(value_in(cop, period), value_in(size, period))
        return Position(self.role, offers, pump, building)


_NO_USE = CurveSpec(max=0.0)
