"""The scenario that is being built, and where each component's results will be found."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dadp.importers.from_pypsa.components import Component
from dadp.importers.from_pypsa.reading import Opened
from dadp.importers.imported import Names, Refusals, Table
from dadp.importers.owners import Part
from dadp.importers.supplies import Plant
from dadp_io.arrays import Array
from dadp_io.notes import Note
from protocol.terms import ETC, Role


@dataclass
class Trace:
    """A component's energy in a period is the sum of these, each times its factor."""

    component: Component
    agent: str | None = None
    factor: float = 1.0
    """Of the agent's net supply."""
    lines: dict[str, Array] = field(default_factory=dict)
    level_offset: float = 0.0
    """What a store's level was raised by, so that it is never negative."""
    plant: Plant | None = None
    """What the agent of a generator or a load was made of."""
    status: Array | None = None
    """When it is on, if its commitment is fixed."""


class EmissionLimit(NamedTuple):
    """The network's limit on emissions, which becomes the market's `emission_cap`."""

    name: str
    """Of its global constraint."""
    most: float


class Draft:
    """Collects the nodes, lines and agents that the components become."""

    def __init__(
        self, opened: Opened, hours: float, periods: int, whole: bool, refusals: Refusals
    ) -> None:
        self.hours, self.periods, self.refusals = hours, periods, refusals
        self.release = opened.release
        self.whole = whole
        """Whether all periods are one auction."""
        self.nodes: list[str] = list(opened.network.c.buses.static.index)
        self.buses = set(self.nodes)
        self.tables: dict[str, list[Table]] = {"line": [], "esp": [], "la": []}
        self.traces: dict[tuple[str, str], Trace] = {}
        self.parts: dict[str, tuple[str, Part]] = {}
        """For each agent that was merged into an owner: that one's name, and its part in it."""
        self.remarks: dict[Note, list[str]] = defaultdict(list)
        """Notes, each with the components that it is about."""
        self.emission_limit: EmissionLimit | None = None
        self.dearest = 0.0
        """The largest marginal cost so far, whatever its sign."""
        self.ample = 0.0
        """MWh a period: what stands for an infinite limit where a finite one is needed."""
        self._nodes, self._lines, self._agents = Names(self.nodes), Names(), Names([ETC])

    def each(self, value: float) -> Array:
        """Return an array with this value in every period."""
        return np.full(self.periods, value)

    def trace(self, of: Component) -> Trace:
        """Return the record of where a component's results will be, begun on first use."""
        return self.traces.setdefault((of.kind, of.name), Trace(of))

    def bus(self, of: Component, attribute: str = "bus") -> str:
        """Return the bus that a component names, or refuse one that the network lacks."""
        if (name := of.text(attribute)) not in self.buses:
            raise of.fault(attribute, f"is {name!r:.60}, which is no bus of the network")
        return name

    def inner_node(self, of: Component, purpose: str) -> str:
        """Add a node that is no bus and serves one component, and return its name."""
        self.nodes.append(self._nodes.take(f"{of.name} {purpose}", of.kind))
        return self.nodes[-1]

    def agent_name(self, of: Component, purpose: str = "") -> str:
        """Take a free name for a component's agent, since PyPSA's repeat across kinds."""
        return self._agents.take(f"{of.name} {purpose}" if purpose else of.name, of.kind)

    def add_agent(self, role: Role, name: str, node: str, keys: Table) -> None:
        """Add an agent with these keys at a node."""
        self.tables[role].append({"name": name, "node": node} | keys)

    def add_line(self, name: str, kind: str, start: str, end: str, keys: Table) -> str:
        """Add a line, and return its name, which has its kind added if it was taken."""
        name = self._lines.take(name, kind)
        self.tables["line"].append({"name": name, "from": start, "to": end} | keys)
        return name

    def note_costs(self, *costs: Array) -> None:
        """Raise `dearest` to the largest finite one of these costs, for the price bounds."""
        sizes = np.abs(np.concatenate(costs))
        self.dearest = max(self.dearest, float(sizes[np.isfinite(sizes)].max(initial=0.0)))

    def finite(self, of: Component, limits: Array, most: float) -> Array:
        """Return the limits with ±`most` in place of infinity, and remark on that."""
        if np.isinf(limits).any():
            text = f"what has no limit moves at most {self.ample:.3g} MWh a period"
            self.remarks[Note("infinite-limit", text)].append(of.label)
        return np.where(np.isinf(limits), np.sign(limits) * most, limits)
