"""Voltages along a radial feeder, by LinDistFlow (Baran and Wu, 1989).

Along a line, v² falls by 2·(R·P + X·Q) / kv², in MW and Mvar. Q is P·tan φ, and the reactive demand
of the nodes beyond the line. No trade changes that demand, so it only moves the band's bounds.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from dadp_io.arrays import Array
from protocol.grid import PowerLine, Voltage, in_period, spanning_forest
from protocol.terms import PER_MWH, Rules

OFF_BAND = 2.0
"""What a rise past the band costs, in spans from the price floor to the cap. It is above 1, so
that shedding load or spilling output at the node itself comes first."""


class Feeder:
    """A node's *rise* is its v² less its `idle` one, as the MWh that would cause it if they
    were fed in at that node alone. So it has the size of a flow, however short the lines are."""

    def __init__(self, rules: Rules, band: Voltage) -> None:
        self.band, lines = band, rules.lines
        forest = spanning_forest(lines, band.roots)
        self.nodes = list(forest)
        """Each after its parent."""
        place = {node: k for k, node in enumerate(forest)}
        beside = defaultdict(list)
        for k, line in enumerate(lines):
            beside[max(place[line.start], place[line.end])].append(k)
        self.parents = [place[up.parent if up else node] for node, up in forest.items()]
        self.place, self.below_roots = place, sorted(beside)
        self.gains = np.ones(len(forest))
        """By node and without any flow: its v² over its parent's."""
        self.falls = np.zeros(len(forest))
        """By node: how far its v² falls for each Mvar that is drawn at it or beyond it."""
        self.sensitivity = np.zeros(len(forest))
        """By node: how far one MWh of its rise lifts its v²."""
        self.steps = self._add_lines(rules, beside)
        """Turns flows into what they add to each node's v², beyond its parent's."""
        self.moving = np.flatnonzero(self.sensitivity)
        """The nodes that have a rise. The others are roots, or joined to one by switches."""
        self.forced = any(map(_forces_a_flow, lines))
        """Whether some line carries power even without any trade."""

    def _add_lines(self, rules: Rules, beside: Mapping[int, list[int]]) -> sparse.csr_array:
        """Fill in each node's figures from the lines to its parent, and return `steps`."""
        band, lines, place = self.band, rules.lines, self.place
        tangent = math.tan(math.acos(band.power_factor))
        megawatts = 1 / (rules.period_hours * PER_MWH[rules.unit])
        steps = sparse.dok_array((len(self.nodes), len(lines)))
        for node, bundle in sorted(beside.items()):
            parent, ohms = self.parents[node], _in_parallel([lines[k].impedance for k in bundle])
            step = 2 * (ohms.real + ohms.imag * tangent) * megawatts / band.kv**2
            ways = [1 if place[lines[k].start] == node else -1 for k in bundle]
            gains = [lines[k].ratio ** (2 * way) for k, way in zip(bundle, ways, strict=True)]
            gain = self.gains[node] = sum(gains) / len(gains)
            for k, way in zip(bundle, ways, strict=True):
                steps[node, k] = step * gain if way > 0 else -step
            fall = 2 * ohms.imag / (PER_MWH[rules.unit] * band.kv**2)
            self.falls[node] = fall * gain if ways[0] > 0 else fall
            self.sensitivity[node] = gain * self.sensitivity[parent] + abs(steps[node, bundle[0]])
        return steps.tocsr()

    def idle(self, periods: Sequence[int]) -> Array:
        """Return the v² of each node in each period, without any active flow."""
        reactive = np.zeros((len(self.nodes), len(periods)))
        for node, figure in (*self.band.reactive, *self.band.grid_reactive):
            reactive[self.place[node]] += [in_period(figure, period) for period in periods]
        for k in reversed(self.below_roots):
            reactive[self.parents[k]] += reactive[k]
        squares = -self.falls[:, None] * reactive
        for root, start in self.band.roots.items():
            squares[self.place[root]] = start**2
        return self._outwards(squares)

    def _outwards(self, squares: Array) -> Array:
        """Add to each node's own change of v² what its parent passes on."""
        for node in self.below_roots:
            squares[node] += self.gains[node] * squares[self.parents[node]]
        return squares

    def may_be_missed(self, periods: Sequence[int]) -> np.ndarray:
        """Say for each period whether a market without any trade would fail to keep the band."""
        idle = self.idle(periods)
        outside = (idle < self.band.min**2) | (idle > self.band.max**2)
        return np.asarray(outside.any(axis=0) | self.forced)

    def laws(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return a row for each rise: the factors of the flows and of the rises, which add up to
        0."""
        count, moving = len(self.nodes), self.moving
        up = sparse.csr_array((self.gains, (np.arange(count), self.parents)), (count, count))
        squares = (sparse.eye_array(count) - up) @ sparse.diags_array(self.sensitivity)
        scaled = sparse.diags_array(1 / self.sensitivity[moving])
        return -scaled @ self.steps[moving], scaled @ squares.tocsr()[moving][:, moving]

    def bounds(self, periods: Sequence[int]) -> tuple[Array, Array]:
        """Return the bounds of each rise in each period."""
        idle, each = self.idle(periods)[self.moving], self.sensitivity[self.moving, None]
        return (self.band.min**2 - idle) / each, (self.band.max**2 - idle) / each

    def voltages(self, flows: Array, periods: Sequence[int]) -> Array:
        """Return the per-unit voltages by node and period, from the MWh that each line sends."""
        squares = self.idle(periods) + self._outwards(self.steps @ flows)
        return np.asarray(np.sqrt(np.maximum(squares, 0.0)))


def _forces_a_flow(line: PowerLine) -> bool:
    limits = map(line.flow_limits, line.periods)
    return bool(line.phase_shift) or any(low > 0 or high < 0 for low, high in limits)


def _in_parallel(impedances: list[complex]) -> complex:
    admittance = sum(1 / each for each in impedances) if all(impedances) else 0
    return 1 / admittance if admittance else 0j
