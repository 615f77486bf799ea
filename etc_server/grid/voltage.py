"""Voltages along a radial feeder, by LinDistFlow (Baran and Wu, 1989).

Along a line, v² falls by 2·(R + X·tan φ)·P / kv², with P in MW.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from dadp_io.arrays import Array
from protocol.grid import Voltage, spanning_forest
from protocol.terms import PER_MWH, Rules

OFF_BAND = 2.0
"""What a rise past the band costs, in spans from the price floor to the cap. It is above 1, so
that shedding load or spilling output at the node itself comes first."""


class Feeder:
    """A node's *rise* is its v² less that without any flow, as the MWh that would cause it if they
    were fed in at that node alone. So it has the size of a flow, however short the lines are."""

    def __init__(self, rules: Rules, band: Voltage) -> None:
        self.band, lines = band, rules.lines
        forest = spanning_forest(lines, band.root)
        self.nodes = list(forest)
        """The root first, and every other after its parent."""
        place = {node: k for k, node in enumerate(forest)}
        beside = defaultdict(list)
        for k, line in enumerate(lines):
            beside[max(place[line.start], place[line.end])].append(k)
        self.parents = [place[up.parent] if up else 0 for up in forest.values()]
        tangent = math.tan(math.acos(band.power_factor))
        megawatts = 1 / (rules.period_hours * PER_MWH[rules.unit])
        steps = sparse.dok_array((len(forest), len(lines)))
        self.gains, self.idle = np.ones(len(forest)), np.full(len(forest), band.start**2)
        """By node and without any flow: its v² over its parent's, and its v²."""
        self.sensitivity = np.zeros(len(forest))
        """By node: how far one MWh of its rise lifts its v²."""
        for node, bundle in sorted(beside.items()):
            parent, ohms = self.parents[node], _in_parallel([lines[k].impedance for k in bundle])
            step = 2 * (ohms.real + ohms.imag * tangent) * megawatts / band.kv**2
            ways = [1 if place[lines[k].start] == node else -1 for k in bundle]
            gains = [lines[k].ratio ** (2 * way) for k, way in zip(bundle, ways, strict=True)]
            gain = self.gains[node] = sum(gains) / len(gains)
            for k, way in zip(bundle, ways, strict=True):
                steps[node, k] = step * gain if way > 0 else -step
            self.idle[node] = gain * self.idle[parent]
            self.sensitivity[node] = gain * self.sensitivity[parent] + abs(steps[node, bundle[0]])
        self.steps = steps.tocsr()
        """Turns flows into what they add to each node's v², beyond its parent's."""
        self.moving = np.flatnonzero(self.sensitivity)
        """The nodes that have a rise. The others are the root, or joined to it by switches."""
        limits = (line.flow_limits(period) for line in lines for period in line.periods)
        forced = any(x.phase_shift for x in lines) or any(lo > 0 or hi < 0 for lo, hi in limits)
        self.may_be_missed = forced or not all(band.min**2 <= v <= band.max**2 for v in self.idle)
        """Otherwise a market without any flow keeps the band."""

    def laws(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A row for each rise: the factors of the flows and of the rises, which add up to 0."""
        count, moving = len(self.nodes), self.moving
        up = sparse.csr_array((self.gains, (np.arange(count), self.parents)), (count, count))
        squares = (sparse.eye_array(count) - up) @ sparse.diags_array(self.sensitivity)
        scaled = sparse.diags_array(1 / self.sensitivity[moving])
        return -scaled @ self.steps[moving], scaled @ squares.tocsr()[moving][:, moving]

    def bounds(self) -> tuple[Array, Array]:
        """Of the rises."""
        idle, each = self.idle[self.moving], self.sensitivity[self.moving]
        return (self.band.min**2 - idle) / each, (self.band.max**2 - idle) / each

    def voltages(self, flows: Array) -> Array:
        """By node and period, in per unit, from the MWh that each line sends in each period."""
        squares = self.steps @ flows
        squares[0] = self.band.start**2
        for node, parent in enumerate(self.parents[1:], 1):
            squares[node] += self.gains[node] * squares[parent]
        return np.asarray(np.sqrt(np.maximum(squares, 0.0)))


def _in_parallel(impedances: list[complex]) -> complex:
    admittance = sum(1 / each for each in impedances) if all(impedances) else 0
    return 1 / admittance if admittance else 0j
