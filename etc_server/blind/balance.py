"""The ETC's own part of the problem, and the one linear system that it solves in an iteration.

Its unknowns are the prices λ, the network's variables x, which are mostly flows, and the
multipliers η of the network's laws. All are in units of the market's scale.
"""

import numpy as np
from scipy import sparse

from dadp_io.arrays import Array
from etc_server.blind.schur import LinearSystem, Places
from etc_server.grid.network import Network
from protocol.blind.barrier import TIE, Barrier, tie_range
from protocol.blind.sums import Scale, triangle

LEAST_RESPONSE = 1e-17
"""Added to every product's response. Below it, a sum holds only the rounding of its terms."""
ROUNDING = 1e-15
"""And this share of the response itself, so that rounding cannot make the system singular."""
LAW_REGULARISATION = 1e-15
"""The dual regularisation of a law, which closed lines can make a repetition of another."""


class Balance:
    """The ETC's iterate, and the Newton system that moves it."""

    def __init__(self, network: Network, scale: Scale, centre: float) -> None:
        """It starts with s·z = `centre` at the bounds of the network's variables."""
        self.network = network
        low, high = network.low / scale.size, network.high / scale.size
        self.free = np.flatnonzero(high > low)
        """The variables that can vary."""
        self.low, self.high = low, high
        self.shifted = network.shifted / scale.size
        self.leaving, self.laws = network.leaving[:, self.free], network.laws[:, self.free]
        self.costs = network.cost / scale.price
        self.parts = np.cumsum([network.size, len(self.free)])
        self.coupling = sparse.block_array(
            [
                [None, -self.leaving, None],
                [-self.leaving.T, None, self.laws.T],
                [None, self.laws, None],
            ],
            format="coo",
        )
        places = np.arange(network.size), self.free, np.arange(self.laws.shape[0])
        self.system = LinearSystem(np.concatenate(places) % network.periods)
        first, second = triangle(network.rows.shape[1])
        self.pairs = network.rows[:, first].ravel(), network.rows[:, second].ravel()
        self.is_retail = self.free >= network.imports.start
        self.point, self.barrier = self._starting_point(centre, scale.extent / scale.size)
        """λ, x and η in one vector, and the slacks of x with their multipliers."""
        self.move = np.zeros_like(self.point)
        """The last direction that was found."""

        # What `factor` finds at the point.
        self.exports = np.zeros(network.size)
        self.law_residual = np.zeros(self.laws.shape[0])
        self.tie_slope = self.tie_gradient = self.gradient = np.zeros(len(self.free))
        """The primal regularisation and its gradient, and the gradient of the Lagrangian."""
        self.scaling = np.ones_like(self.point)
        self.damping: Array = np.zeros(network.size)
        """What `ROUNDING` adds to each row's response."""

    def _starting_point(self, centre: float, extent: float) -> tuple[Array, Barrier]:
        """Return a start with every price at the market's typical one, and flows near 0.

        The retailer starts as far inside its bounds as an agent would.
        """
        low, high = self.low[self.free], self.high[self.free]
        margin = np.minimum((high - low) / 2, np.where(self.is_retail, extent, 1.0))
        flows = np.clip(0.0, low + margin, high - margin)
        slacks = np.array([flows - low, high - flows])
        costs = self.costs[self.free]
        # The multiplier of a near bound also takes up the cost that drives a variable against it.
        from_costs = np.maximum([costs, -costs], 0.0) * (slacks <= 2 * margin)
        point = np.zeros(self.coupling.shape[0])
        point[: self.parts[1]] = np.concatenate([np.ones(self.network.size), flows])
        return point, Barrier(slacks, centre / slacks + from_costs)

    @property
    def prices(self) -> Array:
        """Return λ, the price in each balance row."""
        return self.point[: self.parts[0]]

    @property
    def retail_supply(self) -> Array:
        """Return the retailer's net supply in each row."""
        flows = self.point[self.parts[0] : self.parts[1]]
        return self.network.retail_supply(self.all_flows(flows))

    def all_flows(self, free: Array) -> Array:
        """Return all of the network's variables, given those that can vary."""
        flows = self.low.copy()
        flows[self.free] = free
        return np.asarray(flows)

    def _worth(self, prices: Array, duals: Array) -> Array:
        """Return what one more of each variable would gain, which is minus its reduced cost."""
        network = self.network
        return np.asarray(network.laws.T @ duals - network.leaving.T @ prices - self.costs)

    def factor(self, response: Array, own_response: Array, volume: float) -> None:
        """Evaluate the residuals at the iterate, and factor the Newton system there.

        `response` has each group's triangle of ∂y/∂λ, and `own_response` is the ETC's.
        """
        network, (_, flows, duals) = self.network, np.split(self.point, self.parts)
        all_flows = self.all_flows(flows)
        self.exports = network.leaving @ all_flows
        # The flows decide all else, so only they need the primal regularisation.
        is_flow = (self.free < network.arcs.stop) | self.is_retail
        self.tie_slope = is_flow * TIE / tie_range((self.high - self.low)[self.free], volume)
        self.tie_gradient = self.tie_slope * flows
        self.gradient = self.tie_gradient - self._worth(self.prices, duals)[self.free]
        self.law_residual = network.laws @ all_flows - self.shifted

        self.system.factor(self._equilibrated(*self._newton_entries(response, own_response)))

    def _newton_entries(self, response: Array, own_response: Array) -> tuple[Places, Places, Array]:
        """Return the rows, columns and values of the Newton matrix, and set `damping`."""
        network, values = self.network, response.ravel()
        kept = np.flatnonzero(values)
        rows, columns, values = self.pairs[0][kept], self.pairs[1][kept], values[kept]
        on_diagonal = np.bincount(rows, values * (rows == columns), network.size)
        self.damping = np.asarray(ROUNDING * on_diagonal)
        values = values * np.where(rows == columns, (1 + ROUNDING) / 2, 1.0)
        own = own_response + LEAST_RESPONSE
        of_laws = np.full(self.laws.shape[0], LAW_REGULARISATION)
        diagonal = np.concatenate([own, -self.tie_slope - self.barrier.hessian(), of_laws])
        every, coupling = np.arange(len(diagonal)), self.coupling
        return (
            np.concatenate([rows, columns, every, coupling.row]),
            np.concatenate([columns, rows, every, coupling.col]),
            np.concatenate([values, values, diagonal, coupling.data]),
        )

    def _equilibrated(self, rows: Places, columns: Places, values: Array) -> sparse.coo_array:
        """Return the matrix with each row's largest entry near 1, and set `scaling`."""
        network = self.network
        # Responses differ by many orders. Only their diagonal sets a scale.
        sets_scale = (rows == columns) | (np.maximum(rows, columns) >= network.size)
        largest = np.zeros(len(self.point))
        np.maximum.at(largest, rows, np.abs(values) * sets_scale)
        self.scaling = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
        values = values * self.scaling[rows] * self.scaling[columns]
        return sparse.coo_array((values, (rows, columns)), self.coupling.shape)

    def direction(self, excess: Array, on_flows: Array | float) -> Array:
        """Solve for the Newton step, and return its Δλ.

        `excess` is each row's supply after a step with Δλ = 0, and `on_flows` has the other terms
        of the flows' right-hand side.
        """
        sides = [self.exports - excess, self.gradient - on_flows, -self.law_residual]
        self.move = self.system.solve(np.concatenate(sides) * self.scaling) * self.scaling
        if not np.isfinite(self.move).all():
            raise ArithmeticError("the step is not finite")
        return np.asarray(self.move[: self.parts[0]])

    def sensitivity(self, supply: Array) -> Array:
        """Return roughly how the prices would move if so much more were supplied in each row."""
        wanted = np.zeros(len(self.point))
        wanted[: len(supply)] = -supply
        moves = self.system.factors.solve(wanted * self.scaling) * self.scaling
        return np.asarray(moves[: len(supply)])

    @property
    def flow_move(self) -> Array:
        """Return Δx of the last direction."""
        return self.move[self.parts[0] : self.parts[1]]

    def primal_residual(self, supply: Array) -> float:
        """Return by how much this net supply misses the balance, and the flows miss their laws."""
        return float(np.abs(supply - self.exports).sum() + np.abs(self.law_residual).sum())

    def dual_residual(self) -> float:
        """Return the largest relative residual of the flows' optimality conditions."""
        level = 1 + np.abs(self.leaving.T @ self.prices) + self.barrier.z.sum(axis=0)
        level += np.abs(self.costs[self.free])
        return float((np.abs(self.gradient + self.barrier.gradient()) / level).max(initial=0.0))

    def polished(self, nil: Array) -> tuple[Array, Array, Array]:
        """Return the prices, the network's variables and the worth of each after a whole step.

        A price within `nil` of 0 is taken for 0.
        """
        prices, flows, duals = np.split(self.point + self.move, self.parts)
        prices[np.abs(prices) < nil] = 0.0
        self.tie_gradient = self.tie_slope * flows
        worth = self._worth(prices, duals)
        return prices, np.clip(self.all_flows(flows), self.low, self.high), worth

    def step(self, length: float) -> None:
        """Move the iterate so far along the last direction."""
        self.barrier.step(length)
        self.point = self.point + length * self.move
