"""The public network: its lines, its zones and its voltage band."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

Carrier = Literal["power", "heat"]
Figure = float | tuple[float, ...]
"""One value, or one for each period. Past the end of a list, its last value holds."""
MADE_ZONE = "zone "
"""`zone_size` names a zone so, and then by its node that is nearest to the root."""
REACTIVE = "reactive", "grid_reactive"
"""The keys of `voltage` that give reactive power by node."""


def in_period(figure: Figure, period: int) -> float:
    """Return a figure's value in a period. Past the end of a list, its last value holds."""
    return figure[min(period, len(figure)) - 1] if isinstance(figure, tuple) else figure


@dataclass(frozen=True)
class PowerLine:
    """A line or a pipe between two nodes. Flows are in MW, and positive from `start` to `end`."""

    name: str
    start: str
    end: str
    limit: Figure | None = None
    """At the sending end."""
    reactance: float | None = None
    """None leaves its flow free within the limits: a DC link, or the capacity between zones."""
    min_flow: Figure | None = None
    """None is minus `limit`, or 0 with an `efficiency`."""
    phase_shift: float = 0.0
    """What a phase shifter makes flow when the angles at both ends are equal."""
    efficiency: Figure | None = None
    """The share that arrives of what is sent, in either direction."""
    cost: Figure = 0.0
    """For each MWh that is sent, in either direction."""
    resistance: float | None = None
    ratio: float = 1.0
    """A transformer's tap: without a flow, the voltage at `end` is that at `start` over this. Like
    the resistance, it counts only with a voltage band."""
    outputs: tuple[tuple[str, Figure], ...] = ()
    """Further nodes, and what each gets for a MWh that is sent: a CHP between buses of gas, power
    and heat. Such a line has an `efficiency`, which may then be above 1."""
    carrier: Carrier = "power"

    @property
    def nodes(self) -> tuple[str, ...]:
        """Return its two ends, and then the nodes of its further outputs."""
        return self.start, self.end, *(node for node, _ in self.outputs)

    def flow_limits(self, period: int = 1) -> tuple[float, float]:
        """Return the least and the greatest flow in a period, in MW."""
        high = math.inf if self.limit is None else in_period(self.limit, period)
        if self.min_flow is not None:
            return in_period(self.min_flow, period), high
        low = -high if self.efficiency is None else 0.0
        return low, high

    @property
    def arriving(self) -> Figure:
        """Return the share of what is sent that arrives."""
        return 1.0 if self.efficiency is None else self.efficiency

    @property
    def is_plain(self) -> bool:
        """Say whether it has no losses and costs, so that a flow backwards is a negative one."""
        return self.efficiency is None and not self.cost

    @property
    def lists(self) -> dict[str, tuple[float, ...]]:
        """Return those of its figures that change with the period, by their keys."""
        figures = vars(self) | {"outputs": None} | {f"outputs.{n}": x for n, x in self.outputs}
        return {key: value for key, value in figures.items() if isinstance(value, tuple)}

    @property
    def periods(self) -> range:
        """Return the periods from the first to the last in which a figure of it can change."""
        return range(1, max(map(len, self.lists.values()), default=1) + 1)

    @property
    def impedance(self) -> complex:
        """Return R + jX in ohms, with 0 for what is not given."""
        return complex(self.resistance or 0.0, self.reactance or 0.0)

    def other_end(self, node: str) -> str:
        """Return the node at the far end from this one."""
        return self.end if node == self.start else self.start


@dataclass(frozen=True)
class Voltage:
    """The band that every node of a radial network keeps, in per unit."""

    root: str
    kv: float
    """Between phases. The lines' ohms are referred to it."""
    start: float = 1.0
    """At the root."""
    min: float = 0.9
    max: float = 1.1
    power_factor: float = 1.0
    reactive: tuple[tuple[str, Figure], ...] = ()
    """Nodes, and the Mvar that their loads and plants draw whatever they trade."""
    grid_reactive: tuple[tuple[str, Figure], ...] = ()
    """The same of the grid's own lines, transformers and shunts, which an AC flow works out."""
    further_roots: tuple[tuple[str, float], ...] = ()
    """The root of each other feeder, and its voltage."""

    @property
    def roots(self) -> dict[str, float]:
        """Return the voltage of each feeder's root."""
        return {self.root: self.start, **dict(self.further_roots)}


@dataclass(frozen=True)
class Zone:
    """Nodes whose agents are summed together, and pay one price."""

    name: str
    weights: tuple[tuple[str, float], ...]
    """Each node, and how much of the zone's net supply is taken to enter there."""

    @property
    def shares(self) -> dict[str, float]:
        """Return each node's share of the zone's net supply. They add up to 1."""
        total = math.fsum(weight for _, weight in self.weights)
        return {node: weight / total for node, weight in self.weights}


def nodes_of(lines: Iterable[PowerLine]) -> list[str]:
    """Return the nodes that these lines reach, in the order of their first mention."""
    return list(dict.fromkeys(node for line in lines for node in line.nodes))


class Branch(NamedTuple):
    """How a node hangs in a spanning tree."""

    parent: str
    line: int
    """Its place among the lines."""
    depth: int


def spanning_forest(
    lines: Sequence[PowerLine], root: str | Iterable[str] | None = None, first: Iterable[int] = ()
) -> dict[str, Branch | None]:
    """Return every node's branch, breadth first. The root of each tree has none.

    `root` may name one for each tree. Nodes that the lines of `first` join are joined by those
    lines in the tree too.
    """
    lines_at, preferred = defaultdict(list), set(first)
    for k, line in enumerate(lines):
        lines_at[line.start].append(k)
        lines_at[line.end].append(k)
    forest: dict[str, Branch | None] = {}
    roots = [root] if isinstance(root, str) else root or ()
    for top in [*roots, *lines_at]:
        waiting: deque[tuple[str, Branch | None]] = deque([(top, None)])
        while waiting:
            node, branch = waiting.popleft()
            if node in forest:
                continue
            forest[node] = branch
            depth = branch.depth + 1 if branch else 1
            for k in lines_at[node]:
                reached = lines[k].other_end(node), Branch(node, k, depth)
                if k in preferred:
                    waiting.appendleft(reached)
                else:
                    waiting.append(reached)
    return forest


def feeders(lines: Sequence[PowerLine], roots: Iterable[str]) -> dict[str, list[str]]:
    """Return the nodes that hang on each root, with the root first."""
    found: dict[str, list[str]] = {}
    for node, branch in spanning_forest(lines, roots).items():
        if not branch:
            tree = found[node] = []
        tree.append(node)
    return found


def path(
    forest: dict[str, Branch | None], lines: Sequence[PowerLine], chord: int
) -> list[tuple[int, int]]:
    """Return the way through the tree from a line's end to its start, which closes a loop.

    Each line on it comes with 1 or −1, for whether the loop runs along that line or against it.
    """
    ends, found = {1: lines[chord].end, -1: lines[chord].start}, []
    while ends[1] != ends[-1]:
        # The deeper end climbs one branch, until the two meet.
        _, way, up = max((up.depth, way, up) for way in ends if (up := forest[ends[way]]))
        found.append((up.line, way if lines[up.line].start == ends[way] else -way))
        ends[way] = up.parent
    return found
