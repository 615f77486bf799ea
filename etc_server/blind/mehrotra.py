"""Mehrotra's predictor-corrector method, from the ETC's side.

Agents meet only in the balance rows, so a Newton step needs from them only sums. As in the
textbooks, μ is the mean product of a slack s and its multiplier z, σ is the centring parameter,
and α is the length of a step.
"""

import math
from collections.abc import Generator

import numpy as np

from dadp_io.arrays import Array
from etc_server.blind.asking import Ask, Sums
from etc_server.blind.balance import Balance
from etc_server.blind.crawl import Crawl
from etc_server.blind.ranges import Choice, steady
from etc_server.blind.termination import Status, Termination
from etc_server.blind.tolerances import (
    LEAST_VOLUME,
    OWN_USE,
    REDUCED,
    Residuals,
    Settings,
    price_rounding,
)
from etc_server.grid.network import Network
from protocol.blind import messages as b
from protocol.blind.barrier import dual_regularisation, first_centre
from protocol.blind.sums import LADDER, Scale
from protocol.terms import Rules

LEAST_CENTRING = 1e-5
TRUSTED_STEP = 1 / 3
"""An affine step shorter than this says little of the second-order term, which is scaled down."""


class Mehrotra:
    """One solve, from the agents' starting points to the optimum."""

    def __init__(
        self,
        network: Network,
        rules: Rules,
        scale: Scale,
        settings: Settings,
        choice: Choice,
        iterations: list[Residuals],
    ) -> None:
        """It adds the residuals of each iterate to `iterations`."""
        self.network, self.scale, self.settings = network, scale, settings
        self.choice, self.iterations = choice, iterations
        prices = rules.price_floor, rules.price_cap, scale.price
        self.dual_regularisation = dual_regularisation(*prices)
        self.rounding = price_rounding(rules, scale)
        self.unit = first_centre(*prices, scale.extent / scale.size)
        """About μ. Agents send terms of that size as multiples of it, to keep their digits."""
        self.balance = Balance(network, scale, self.unit)
        self.volume = 1.0
        """What the agents were last told of the volume. It sets the primal regularisation."""
        self._largest, self._may_fall = np.ones(1), True
        self.now: Sums = {}
        """The agents' sums at the iterate."""
        self.price_step = np.zeros(network.size)
        """Δλ of the affine step from there."""
        self._crawl = Crawl(network.size)

    def start(self) -> Generator[Ask, Sums, None]:
        """Have every agent take its starting point."""
        self.now = yield Ask(b.Begin, None, (*self.scale, self.network.carriers))

    def iterate(
        self, tolerances: Residuals, least_gap: float = 0.0
    ) -> Generator[Ask, Sums, Status]:
        """Take steps until the termination check ends it, but aim at no gap below `least_gap`."""
        termination, alpha = Termination(tolerances), 1.0
        while True:
            gap, mu = self._gap()
            self._factor(gap, mu)
            self.price_step = self._direction(self.excess(), 0.0)
            residuals = self._residuals(gap)
            self.iterations.append(residuals)
            status = termination.check(residuals, alpha)
            if status is not Status.UNSOLVED:
                return status

            if self.settings.hastens and residuals.balance > REDUCED.balance:
                self._hasten(alpha)
            else:
                self._crawl.stop()

            # Predictor: how far could the affine step go, which aims at a gap of 0?
            affine, alpha_affine, gap_affine = yield from self._predict(gap)
            sigma = max((gap_affine / gap) ** 3, LEAST_CENTRING, least_gap / residuals.gap)
            if sigma > 1 or self._crawl.extra_demand.any():
                sigma = 1.0  # the gap waits for prices that are still on their way

            # Corrector: towards the central path at σμ, with the second-order term.
            longest = yield from self._correct(affine, sigma * mu, alpha_affine)
            alpha = self._step_length(longest)
            yield from self._step(alpha, mu * (1 - alpha * (1 - sigma)))

    def hold_prices(self) -> None:
        """Factor the system anew, so that a whole step leaves the prices about where they are."""
        self.choice.hold(self.balance.prices)
        own_response = self.choice.slope + self.dual_regularisation * self._gap()[1]
        self.balance.factor(self.now["response"], own_response, self.volume)
        self.price_step = self._direction(self.excess(), 0.0)

    def bought(self) -> Array:
        """Return what agents and the retailer buy in each row. Each agent buys (|y| − y)/2."""
        by_agents = self.network.by_row(self.now["gross"] - self.now["supply"]) / 2
        return np.asarray(np.maximum(by_agents, 0.0) + np.maximum(-self.balance.retail_supply, 0.0))

    def volumes(self) -> Array:
        """Return what is bought of each product."""
        return np.asarray(np.bincount(self.network.products, self.bought()))

    def excess(self) -> Array:
        """Return the agents' net supply in each row, after an affine step with Δλ = 0."""
        return self.network.by_row(self.now["supply"]) + self.network.by_row(self.now["shift"])

    def _gap(self) -> tuple[float, float]:
        """Return s'z and its mean μ, over the bounds of the agents and of the network."""
        barrier = self.balance.barrier
        gap = float(self.now["gap"].sum()) * self.unit + barrier.gap()
        if not gap >= 0:
            raise ArithmeticError("the gap is negative")
        bounds = round(float(self.now["bounds"].sum())) + barrier.s.size
        return gap, gap / max(bounds, 1)

    def _price_levels(self) -> Array:
        return np.maximum(np.abs(self.balance.prices), 1.0)

    def _turnover(self) -> float:
        return max(float(self.bought() @ self._price_levels()), LEAST_VOLUME)

    def _factor(self, gap: float, mu: float) -> None:
        """Factor the Newton system, whose Schur complement is the agents' summed response."""
        choice, balance = self.choice, self.balance
        choice.update(self.bought(), balance.prices, gap / self._turnover())
        own_response = choice.slope + self.dual_regularisation * mu
        balance.factor(self.now["response"], own_response, self.volume)
        choice.watch(balance)

    def _direction(self, excess: Array, on_flows: Array | float) -> Array:
        """Return the Δλ that takes away this excess supply, with the ETC's offer added to it."""
        return self.balance.direction(excess + self.choice.offer, on_flows)

    def _hasten(self, alpha: float) -> None:
        """Lengthen the affine step, if the prices are crawling."""
        balance, crawl = self.balance, self._crawl
        excess = self.excess() + self.choice.offer - balance.exports
        crawl.follow(self.price_step, balance.damping, excess, alpha)
        if crawl.extra_demand.any():
            self.price_step = self._direction(self.excess() - crawl.extra_demand, 0.0)

    def _residuals(self, gap: float) -> Residuals:
        now, balance, bought = self.now, self.balance, self.bought()
        supply = self.network.by_row(now["supply"]) + self.choice.offer
        primal = balance.primal_residual(supply) + float(now["infeasibility"].sum())
        moves = self.choice.moves(bought, balance.prices, self.price_step) / self._price_levels()
        return Residuals(
            gap=gap / self._turnover(),
            balance=primal / (float(bought.sum()) + OWN_USE),
            price=float(moves.max(initial=0.0)),
            dual=float(now["dual_residual"].sum()) + balance.dual_residual(),
        )

    def _predict(self, gap: float) -> Generator[Ask, Sums, tuple[Sums, float, float]]:
        """Return the agents' sums along the affine direction, the longest step α along it, and the
        gap after that step, which is (1 − α)·s'z + α²·Δs'Δz."""
        second_order = self.balance.barrier.predict(self.balance.flow_move)
        affine = yield Ask(b.Predict, self.price_step)
        second_order += float(affine["second_gap"].sum()) * self.unit
        alpha = min(self._longest_step(affine), 1.0)
        return affine, alpha, (1 - alpha) * gap + alpha**2 * second_order

    def _correct(
        self, affine: Sums, centre: float, alpha_affine: float
    ) -> Generator[Ask, Sums, float]:
        """Find the direction that aims at s·z = `centre`, and return the longest step along it."""
        balance, barrier = self.balance, self.balance.barrier
        weight = min(alpha_affine / TRUSTED_STEP, 1.0)
        shifts = weight * affine["second"] + centre / self.unit * affine["centring"]
        excess = self.excess() - self._crawl.extra_demand + self.network.by_row(shifts)
        excess += self.dual_regularisation * centre * balance.prices
        price_step = self._direction(excess, barrier.corrector_terms(centre, weight))
        barrier.correct(balance.flow_move, centre, weight)
        return self._longest_step((yield Ask(b.Correct, price_step, (centre, weight))))

    def _longest_step(self, sums: Sums) -> float:
        """Return the shortest step that has a vote, or less if a line's limit comes first."""
        voted = np.flatnonzero(sums["votes"].sum(axis=0) > 0.5)
        if not voted.size:
            raise ArithmeticError("there are no votes")
        return min(float(LADDER[voted[0]]), self.balance.barrier.longest_step())

    def _step_length(self, longest: float) -> float:
        """Stop short of the boundary, by less as the steps become whole."""
        if longest == 0:
            raise ArithmeticError("no step can be taken")
        share = min(max(longest, self.settings.to_boundary), self.settings.nearest)
        return min(share * longest, 1.0)

    def _step(self, alpha: float, mu: float) -> Generator[Ask, Sums, None]:
        """Move the ETC's and the agents' variables. `mu` is what μ is expected to become."""
        self.unit, self.volume = mu, self._volume_to_tell()
        self.balance.step(alpha)
        self.now = yield Ask(b.Step, None, (alpha, self.unit, self.volume))

    def _volume_to_tell(self) -> float:
        """Return the order of magnitude of the largest volume. From more digits, a rival could
        take its own part.

        Where ties decide the volume, it and the regularisation could chase each other for ever. So
        once it has risen near the end, it no longer falls.
        """
        largest = steady(self._largest, self.volumes().max(initial=LEAST_VOLUME, keepdims=True))
        if largest[0] > self._largest[0] and self.choice.late:
            self._may_fall = False
        self._largest = largest if self._may_fall else np.maximum(largest, self._largest)
        magnitude = 10.0 ** math.ceil(math.log10(self._largest[0] * self.scale.size))
        return float(magnitude / self.scale.size / self.settings.regularisation)
