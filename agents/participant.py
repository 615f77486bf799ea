"""A participant's private data over all periods, and its position in one of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from agents.building import Building
from agents.custom import Strategy, StrategyFile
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
from agents.devices.names import names_of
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
    "battery": Kind(StoreSpec, ("power",), several=True),
    "heat_store": Kind(StoreSpec, ("heat",)),
    "car": Kind(CarSpec, ("power",), several=True),
    "heat_pump": Kind(HeatPumpSpec, CARRIERS, paper=("la",)),
    "chp": Kind(ChpSpec, CARRIERS, ("esp",)),
    "connection": Kind(ConnectionSpec, ()),
}
"""Every device but the curves, in the order in which they are planned. Each key is that of a file,
and an attribute of `Participant`."""
STORES: dict[str, Carrier] = {"battery": "power", "heat_store": "heat"}
"""The keys of stores that stay where they are. `Participant.stores` has its cars too."""


def is_same_period(hours: float, other: float) -> bool:
    """Say whether two lengths differ only by rounding, as 0.0833 does from five minutes."""
    return math.isclose(hours, other, rel_tol=1e-3)


def blind_devices(role: Role) -> list[str]:
    """Return the keys that only a blind market can clear."""
    return [*(key for key, kind in DEVICES.items() if role not in kind.paper), "generation"]


def as_owned(key: str, specs: Sequence[object]) -> Any:
    """Return devices as `Participant` holds them: cars in a tuple, and others only if several."""
    if key == "car" or len(specs) > 1:
        return tuple(specs)
    return specs[0] if specs else None


class HeatPump(NamedTuple):
    """A heat pump's figures in one period."""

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
    battery: StoreSpec | tuple[StoreSpec, ...] | None = None
    """One, or a tuple of several."""
    heat_store: StoreSpec | None = None
    chp: ChpSpec | None = None
    generation: CurveSpec | tuple[CurveSpec, ...] | None = None
    """One power plant, or a tuple of several. An ESP may have them beside its `power` curve."""
    group: int | None = None
    """The smallest that it will be summed in, if it says so."""
    car: tuple[CarSpec, ...] = ()
    connection: ConnectionSpec | None = None
    measured: Measured | None = None
    strategy: StrategyFile | Strategy | None = None
    takes_period: bool = False
    """Whether its own file leaves the period to the market, and is read again for that."""

    def owned(self, key: str) -> tuple[Any, ...]:
        """Return what it has under a key of its file, be that nothing, one or several."""
        given = getattr(self, key)
        if given is None:
            return ()
        return given if isinstance(given, tuple) else (given,)

    def named(self, key: str) -> dict[str, Any]:
        """Return the devices under one key of `DEVICES`, by their names."""
        specs = self.owned(key)
        given = [spec.name if DEVICES[key].several else None for spec in specs]
        return dict(zip(names_of(key, given), specs, strict=True))

    @property
    def devices(self) -> dict[str, Spec]:
        """Return its devices by name. A list's are `car`, `car2` and so on by default."""
        keys = (key for key in DEVICES if getattr(self, key))
        return {name: spec for key in keys for name, spec in self.named(key).items()}

    @property
    def plants(self) -> dict[str, CurveSpec]:
        """Return its power plants by name. An ESP's `power` curve is the first."""
        sold = self.curves.get("power") if self.role == "esp" else None
        specs = ((sold,) if sold else ()) + self.owned("generation")
        return dict(zip(names_of("plant", [spec.name for spec in specs]), specs, strict=True))

    def kind_of(self, name: str) -> str:
        """Return the key that a device stands under, or `plant` or `demand` for a curve."""
        if name in self.plants:
            return "plant"
        return next((key for key in DEVICES if name in self.named(key)), name.rstrip("0123456789"))

    def with_device(self, name: str, spec: Spec | CurveSpec) -> "Participant":
        """Return it with another in the place of the device or power plant of this name."""
        key = self.kind_of(name)
        specs = list(((self.plants if key == "plant" else self.named(key)) | {name: spec}).values())
        changes: dict[str, Any] = {}
        if key == "plant":
            key = "generation"
            if len(specs) > len(self.owned(key)):
                changes["curves"] = self.curves | {"power": specs.pop(0)}
        return replace(self, **changes, **{key: as_owned(key, specs)})

    @property
    def stores(self) -> dict[str, StoreSpec]:
        """Return its stores by name. The reading of each one's level is its name and `_level`."""
        return {name: spec for name, spec in self.devices.items() if isinstance(spec, StoreSpec)}

    @property
    def all_curves(self) -> dict[str, tuple[Role, CurveSpec]]:
        """Return its curves by key, each with the role that makes it a value or a cost.

        A list's keys are `generation`, `generation2` and so on.
        """
        found: dict[str, tuple[Role, CurveSpec]] = {
            carrier: (self.role, spec) for carrier, spec in self.curves.items()
        }
        own = self.owned("generation")
        keys = names_of("generation", [None] * len(own))
        return found | {key: ("esp", spec) for key, spec in zip(keys, own, strict=True)}

    @property
    def has_code(self) -> bool:
        """Say whether any of its curves is written in Python."""
        return any(spec.custom for _, spec in self.all_curves.values())

    def check_code(self) -> None:
        """Run its code, so that a fault shows now and not in the middle of an auction."""
        for role, spec in self.all_curves.values():
            if spec.custom:
                spec.offer(role, 1)
        if isinstance(self.strategy, StrategyFile):
            self.strategy.load()

    @property
    def blind_keys(self) -> list[str]:
        """Return the keys of its devices that only a blind market can clear."""
        keys = [key for key in blind_devices(self.role) if getattr(self, key)]
        if any(spec.ramp is not None for _, spec in self.all_curves.values()):
            keys.append("ramp")
        return keys

    @property
    def needs_clock(self) -> bool:
        """Say whether a car has a trip that repeats, which needs the market's `start`."""
        return any(trip.repeats for car in self.car for trip in car.trips)

    def carriers(self, period: int) -> tuple[Carrier, ...]:
        """Return the markets that it enters in this period."""
        return self.markets if self.takes_part(period) and self.has_data(period) else ()

    def takes_part(self, period: int) -> bool:
        """Say whether its `periods` include this one."""
        return self.periods is None or period in self.periods

    def has_data(self, period: int) -> bool:
        """Say whether all its lists and series have a value for this period."""
        return self.data_start <= period <= (period if self.data_end is None else self.data_end)

    @cached_property
    def markets(self) -> tuple[Carrier, ...]:
        """Return the carriers that it has a curve or a device for."""
        implied = {c for key, kind in DEVICES.items() if getattr(self, key) for c in kind.carriers}
        if self.generation:
            implied.add("power")
        return tuple(c for c in CARRIERS if c in self.curves or c in implied)

    def position(self, period: int, hours: float, indoor: float | None = None) -> Position:
        """Return its position in a period that starts at `indoor`, by default `t_start`."""
        if not self.takes_part(period):
            return Position(self.role, {})
        offers = {
            carrier: self.curves.get(carrier, _NO_USE).offer(self.role, period)
            for carrier in self.markets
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
