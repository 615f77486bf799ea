"""Voltages along a radial feeder, by LinDistFlow (Baran and Wu, 1989).

Along a line, v² falls by 2·(R + X·tan φ)·P / kv², with P in MW.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from protocol.blind.barrier import Array
from protocol.grid import Voltage, spanning_forest
from protocol.terms import PER_MWH, Rules

OFF_BAND = 2.0
"""What a rise past the band costs, in spans from the price floor to the cap. It is above 1, so
that shedding load or spilling output at the node itself comes first."""


class Feeder:
    """A node's *rise* is its v² less the root's, as the MWh that would cause it if they were fed in
    at that node alone. So it has the size of a flow, however short the lines are."""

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
        steps, self.sensitivity = sparse.dok_array((len(forest), len(lines))), np.zeros(len(forest))
        """By node: how far one MWh of its rise lifts its v²."""
        for node, bundle in sorted(beside.items()):
            ohms = _in_parallel([lines[k].impedance for k in bundle])
            step = 2 * (ohms.real + ohms.imag * tangent) * megawatts / band.kv**2
            self.sensitivity[node] = self.sensitivity[self.parents[node]] + abs(step)
            for k in bundle:
                steps[node, k] = step if place[lines[k].start] == node else -step
        self.steps = steps.tocsr()
        """Turns flows into how far each node's v² lies above its parent's."""
        self.moving = np.flatnonzero(self.sensitivity)
        """The nodes that have a rise. The others are the root, or joined to it by switches."""
        limits = (line.flow_limits(period) for line in lines for period in line.periods)
        forced = any(x.phase_shift for x in lines) or any(lo > 0 or hi < 0 for lo, hi in limits)
        self.may_be_missed = forced or not band.min <= band.start <= band.max
        """Otherwise a market without any flow keeps the band."""

    def laws(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A row for each rise: the factors of the flows and of the rises, which add up to 0."""
        count, moving = len(self.nodes), self.moving
        up = sparse.csr_array((np.ones(count), (np.arange(count), self.parents)), (count, count))
        squares = (sparse.eye_array(count) - up) @ sparse.diags_array(self.sensitivity)
        scaled = sparse.diags_array(1 / self.sensitivity[moving])
        return -scaled @ self.steps[moving], scaled @ squares.tocsr()[moving][:, moving]

    def bounds(self) -> tuple[Array, Array]:
        """Of the rises."""
        band, each = self.band, self.sensitivity[self.moving]
        return (band.min**2 - band.start**2) / each, (band.max**2 - band.start**2) / each

    def voltages(self, flows: Array) -> Array:
        """By node and period, in per unit, from the MWh that each line sends in each period."""
        squares = self.steps @ flows
        squares[0] = self.band.start**2
        for node, parent in enumerate(self.parents[1:], 1):
            squares[node] += squares[parent]
        return np.asarray(np.sqrt(np.maximum(squares, 0.0)))


def _in_parallel(impedances: list[complex]) -> complex:
    admittance = sum(1 / each for each in impedances) if all(impedances) else 0
    return 1 / admittance if admittance else 0j
