"""Where products must balance, and the lines between those places, in the DC model."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from protocol.blind.barrier import Array
from protocol.terms import MAX_QUANTITY, Carrier, Rules


class Network:
    """Each balance row has a price: power at each node in each period, and heat in each period.

    A flow is a line in a period, in MWh. Without lines there is one node, whose name is empty.
    """

    def __init__(
        self, rules: Rules, groups: Sequence[str], carriers: Sequence[Carrier], periods: int
    ) -> None:
        """`groups` has the node of each group."""
        self.periods, self.carriers = periods, carriers
        self.lines = lines = rules.lines if "power" in carriers else ()
        ends = [node for line in lines for node in (line.start, line.end)]
        self.nodes = list(dict.fromkeys([*ends, *groups])) if "power" in carriers else []
        place = {node: k for k, node in enumerate(self.nodes)}
        self.size = (len(self.nodes) + ("heat" in carriers)) * periods
        blocks = [
            [place[node] if carrier == "power" else len(self.nodes) for carrier in carriers]
            for node in groups
        ]
        self.rows = (np.array(blocks)[:, :, None] * periods + np.arange(periods)).reshape(
            len(groups), -1
        )
        """For each group and product, its balance row."""

        at = [place[node] for node in ends], np.repeat(np.arange(len(lines)), 2)
        shape = self.size // periods, len(lines)
        leaving = sparse.csr_array((np.tile([1.0, -1.0], len(lines)), at), shape)
        self.islands = connected_components(abs(leaving) @ abs(leaving).T)[1]
        """For each node, and then for heat, a number that all connected to it share."""
        each_period = sparse.identity(periods)
        self.leaving = sparse.kron(leaving, each_period, "csr")
        """Turns flows into what leaves each balance row."""

        hours = rules.period_hours
        limits = np.array([line.flow_limits() for line in lines]).reshape(-1, 2) * hours
        self.low, self.high = np.repeat(limits.clip(-MAX_QUANTITY, MAX_QUANTITY), periods, 0).T

        # Kirchhoff's voltage law: reactance·(flow − phase shift) = the difference of the angles.
        ac = [k for k, line in enumerate(lines) if line.reactance is not None]
        reactance = np.array([lines[k].reactance for k in ac], dtype=float)
        reactance /= np.median(np.abs(reactance)) if ac else 1.0
        drop = sparse.csr_array((reactance, (np.arange(len(ac)), ac)), (len(ac), len(lines)))
        meshes = connected_components(abs(leaving[:, ac]) @ abs(leaving[:, ac]).T)[1]
        with_angle = np.setdiff1d(np.arange(shape[0]), np.unique(meshes, return_index=True)[1])
        self.drop = sparse.kron(drop, each_period, "csr")
        self.across = sparse.kron(leaving[with_angle][:, ac].T, each_period, "csr")
        """Turns angles into their difference across each line. One in each mesh is held at 0."""
        self.shifted = np.repeat(reactance * [lines[k].phase_shift * hours for k in ac], periods)

    def by_row(self, by_group: Array) -> Array:
        """Add up a field of the groups' sums in each balance row."""
        return np.bincount(self.rows.ravel(), by_group.ravel(), self.size).astype(float)

    def product_of(self, row: int) -> int:
        is_power = row < len(self.nodes) * self.periods
        return row % self.periods + (0 if is_power else self.carriers.index("heat") * self.periods)

    def rows_of(self, product: int) -> list[int]:
        """Its row at each node, or heat's one."""
        is_power = self.carriers[product // self.periods] == "power"
        blocks = range(len(self.nodes)) if is_power else [len(self.nodes)]
        return [block * self.periods + product % self.periods for block in blocks]
