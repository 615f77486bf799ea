"""The market's vocabulary, its rules and its stated limits."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import cached_property
from typing import Literal, get_args

from dadp_io.bounds import MAX_PERIODS as MAX_PERIODS
from dadp_io.bounds import MAX_QUANTITY as MAX_QUANTITY
from dadp_io.units import PER_MWH as PER_MWH
from dadp_io.units import Unit as Unit
from protocol.grid import MADE_ZONE, Voltage, Zone, nodes_of
from protocol.grid import Carrier as Carrier
from protocol.grid import PowerLine as PowerLine
from protocol.retailer import Retailer

Role = Literal["la", "esp"]
Good = Literal["power", "heat", "permits"]
"""What a blind auction finds prices for. Permits are one product for all its periods."""
Status = Literal["cleared", "no_trade", "shortage", "surplus", "not_converged"]
Algorithm = Literal["single-loop", "nested", "blind"]
Awards = Literal["open", "sealed"]
Operator = Literal["trusted", "checked"]
Settlement = Literal["balanced", "paper"]
Publication = Literal["none", "final", "every-round"]

ROLES: tuple[Role, ...] = get_args(Role)
CARRIERS: tuple[Carrier, ...] = get_args(Carrier)
PUBLICATIONS: tuple[Publication, ...] = get_args(Publication)
"""From the strictest to the loosest."""

WORST_FIRST: tuple[Status, ...] = "shortage", "surplus", "cleared", "no_trade"
"""A market has the first of these statuses that any of its nodes has."""

ETC = "ETC"
"""The coordinator's name in logs and findings. No agent may take it."""

MAX_AGENTS = 100_000
OPEN_ENDED = 2**40
"""The `periods` of a market that has no last one."""
MAX_HORIZON = 200
LONGEST_DAY = 25
"""Hours, when the clocks go back."""
PERIOD_HOURS = 1e-9, 8784
"""The shortest and the longest."""
MAX_NAME = 200
MAX_PRICE = 1e12

MICRO = 1_000_000
"""Money is counted in integer millionths."""


@dataclass(frozen=True)
class Rules:
    """How a market runs. `protocol.settings.rules` reads them from a scenario or `market.toml`."""

    name: str = "market"
    periods: int = 1
    period_hours: float = 1.0
    price_cap: float = 10_000.0
    price_floor: float = -500.0
    algorithm: Algorithm = "single-loop"
    settlement: Settlement = "balanced"
    publish_bids: Publication = "none"
    tolerance: float = 1e-7
    """Relative, on prices and on the balance."""
    max_rounds: int | None = None
    """Per attempt at an auction. None leaves it to the algorithm."""
    penalty: float = 1.0
    """`nested` only: the ADMM penalty, as a multiple of price over mean quantity."""
    join_timeout: float = 60.0
    bid_timeout: float = 10.0
    start: datetime | None = None
    """When period 1 begins, with a zone. None runs the auctions back to back."""
    gate_closure: float = 0.0
    """Seconds before its period begins at which an auction is held."""
    horizon: int | Literal["day"] = 1
    """How many periods are cleared together."""
    awards: Awards = "open"
    lines: tuple[PowerLine, ...] = ()
    """Those that carry power."""
    currency: str = "money"
    unit: Unit = "MWh"
    """Of every quantity, whatever a docstring says. Powers and prices follow it."""
    lookahead: int = 0
    """How many periods beyond its horizon an auction plans, without settling them."""
    voltage: Voltage | None = None
    zones: tuple[Zone, ...] = ()
    zone_size: int | None = None
    """`etc_server.grid.zones` turns it into zones, once it is known where the agents are."""
    ratings: tuple[tuple[str, float], ...] = ()
    """For `zone_size`: the public MW of what is connected at each node."""
    retailer: Retailer | None = None
    live: bool = False
    """Whether real devices follow the awards, so that no period is settled once it has begun."""
    operator: Operator = "trusted"
    """If `checked`, agents make sure that the ETC tells a whole group the same."""
    pipes: tuple[PowerLine, ...] = ()
    """The lines that carry heat."""
    emission_cap: float | None = None
    """Tonnes of CO₂ over all periods, or kg in a market in kWh."""

    @cached_property
    def all_lines(self) -> tuple[PowerLine, ...]:
        """Return the lines of both carriers. With any, each agent is at a node."""
        return self.lines + self.pipes

    def lines_of(self, carrier: Carrier) -> tuple[PowerLine, ...]:
        """Return the lines of a carrier. Without any, it is one market."""
        return self.lines if carrier == "power" else self.pipes

    def zones_of(self, carrier: Carrier) -> tuple[Zone, ...]:
        """Return the zones with only those nodes that this carrier's lines reach. One that is left
        without any weight has no nodes, and balances by itself."""
        reached, zones = set(nodes_of(self.lines_of(carrier))), []
        if not reached:
            return ()
        for zone in self.zones:
            weights = tuple((node, weight) for node, weight in zone.weights if node in reached)
            zones.append(Zone(zone.name, weights if any(w for _, w in weights) else ()))
        return tuple(zones)

    @cached_property
    def zone_of(self) -> dict[str, str]:
        """Return the zone's name for each node that is in one."""
        return {node: zone.name for zone in self.zones for node, _ in zone.weights}

    def is_zone(self, group: str) -> bool:
        """Say whether a group of some auction was a zone. `zone_size` may have made others
        since."""
        if self.zone_size and group.startswith(MADE_ZONE):
            return group not in nodes_of(self.all_lines)
        return group in self.zone_of.values()

    def group_of(self, node: str | None) -> str:
        """Return the group in which an agent at this node is summed, and whose price it pays.

        That is its zone, or else the node. Without lines there is one group, whose name is empty.
        """
        return self.zone_of.get(node, node) if node and self.all_lines else ""

    @property
    def power_unit(self) -> str:
        """Return "MW" or "kW", to go with `unit`."""
        return self.unit.removesuffix("h")

    @property
    def longest_auction(self) -> int:
        """Return the most periods that an auction plans, with its look-ahead."""
        if isinstance(self.horizon, int):
            return self.horizon + self.lookahead
        return math.ceil(LONGEST_DAY / self.period_hours) + self.lookahead

    def planned_from(self, first: int) -> range:
        """Return the periods that an auction plans: those that it settles, and its look-ahead."""
        return range(first, min(self.auction_from(first).stop + self.lookahead, self.periods + 1))

    def auction_from(self, first: int) -> range:
        """Return the periods that an auction from this one settles. A day ends at local
        midnight."""
        if isinstance(self.horizon, int):
            count = self.horizon
        elif self.start and (begins := self.begins(first)):
            zone = self.start.tzinfo
            tomorrow = begins.astimezone(zone).date() + timedelta(days=1)
            left = datetime.combine(tomorrow, time(), zone).astimezone(UTC) - begins
            count = math.ceil(round(left / timedelta(hours=self.period_hours), 6))
        else:
            raise ValueError("a horizon of a day needs a clock")
        return range(first, min(first + max(count, 1), self.periods + 1))

    def begins(self, period: int) -> datetime | None:
        """Return the instant at which a period begins, counted in UTC so that no hour is lost."""
        if self.start is None:
            return None
        return self.start.astimezone(UTC) + timedelta(hours=(period - 1) * self.period_hours)

    def local_start(self, period: int) -> str | None:
        """Return when a period begins in the market's zone, as ISO 8601 with its offset."""
        begins = self.begins(period)
        return begins.astimezone(self.start.tzinfo).isoformat() if begins and self.start else None
