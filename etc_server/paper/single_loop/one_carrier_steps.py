"""The steps of `BracketSearch`: a secant step for each agent, kept inside a price bracket.

Quantities here are net supply (an LA's are negative), so that all of them rise with the price.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from etc_server.paper.book import ROUNDING, Vector
from etc_server.paper.stopping import ZERO_BAND

STIFFNESS = 8.0
"""A signal's slope, as a multiple of the one that would just reach the bracket's far corner."""
EDGE = 1e-3
"""A target this near the bracket's edge is too near for its reply to say anything."""
INWARD = 0.1
"""Such a target is moved this share of the way from the edge to the agent's last reply."""
REACH = 2
"""An agent's range is cut to this multiple of what the other side would trade, so that a seller
without a limit does not set the scale."""
BLUR = 4 * ROUNDING
"""The share of the quantities at stake within which two replies count as the same."""
CLEAR_MOVE = 1e4
"""Blurs that a reply must move for its secant to have four good digits."""
CORNER = 1e-6
"""A reply that stays put while its price moves by this share of its range sits at a corner."""
STEADY = 1e-3
"""Two secants that agree this closely lie on one straight piece of a curve."""
SLOPED = 1e-11
"""A marginal price that moves by more than this share is not that of an indifferent agent."""
LEVEL = 1e-10
"""An agent whose price moves less than this share over its whole range looks indifferent."""
LEAST_RISE, LEAST_RISE_AT_ZERO = 1e-14, 1e-3
"""Shares of the price, and of the nil price, over which even a level curve is taken to rise, so
that its quantity is a function of the price."""
BORNE_OUT = 1.000001
"""A secant that reaches the edge within this factor of the chord confirms it, up to rounding."""
CELLS = 2048
"""Prices times agents that are tried at once. Below this, NumPy's overhead is the whole cost."""


class Edge(NamedTuple):
    """One end of the bracket: a round in which everyone answered to the same price."""

    price: float
    net: Vector


class Step(NamedTuple):
    """The price, the targets and the slopes of the next signals."""

    price: float
    net: Vector
    slope: Vector
    level: bool
    """Whether an agent seems indifferent at this price, so that there may be a tie."""


class BracketSteps:
    """Step-size state for one auction: each agent's last reply and its ρ = Δg/Δy.

    No step may leave the bracket. That is what keeps full steps from cycling at limits.
    """

    def __init__(self, sign: Vector, low: Edge, high: Edge) -> None:
        self.sign = sign
        self.last_net = np.full(len(sign), np.nan)
        self.last_marginal = np.full(len(sign), np.nan)
        self.rho = np.full(len(sign), np.nan)
        self.in_doubt = False
        """Whether the last replies leave it open that some agent is indifferent."""
        # `narrow` sets the rest.
        self.low, self.high = low, high
        self.least: Vector
        self.most: Vector
        self.blur: Vector
        """Each agent's range of net supply within the bracket, and the rounding in it."""
        self.free: NDArray[np.bool_]
        """Whose range is more than rounding."""
        self.from_price: Vector
        self.to_price: Vector
        """The prices up to which, and from which, an agent is known to stay at an edge."""
        self.narrow(low, high)

    @property
    def width(self) -> float:
        """Return the bracket's high price less its low one."""
        return self.high.price - self.low.price

    def narrow(self, low: Edge, high: Edge) -> None:
        """Take a new bracket, and forget replies that lie outside it."""
        self.low, self.high = low, high
        # Nobody can trade more than the other side ever offered.
        most_sold = -REACH * low.net[self.sign < 0].sum()
        most_bought = REACH * high.net[self.sign > 0].sum()
        self.least = np.maximum(low.net, np.minimum(-most_bought, high.net))
        self.most = np.maximum(np.minimum(high.net, np.maximum(most_sold, low.net)), self.least)
        self.blur = BLUR * (np.abs(self.least) + np.abs(self.most) + most_sold)
        self.free = self.most - self.least > self.blur
        self.from_price = np.full(len(self.sign), low.price)
        self.to_price = np.full(len(self.sign), high.price)
        outside = ~self._inside(self.last_net)
        self.last_net[outside] = self.last_marginal[outside] = self.rho[outside] = np.nan

    def _inside(self, net: Vector) -> NDArray[np.bool_]:
        return np.asarray((net > self.least + self.blur) & (net < self.most - self.blur))

    def learn(self, net: Vector, marginal: Vector) -> None:
        """Take a round's replies. One at the bracket's edge says nothing about the step size."""
        inside = self._inside(net)
        marginal = np.minimum(np.maximum(marginal, self.from_price), self.to_price)
        at_least = ~inside & (net <= self.least + self.blur)
        self.from_price = np.where(at_least & self.free, marginal, self.from_price)
        self.to_price = np.where(~inside & ~at_least, marginal, self.to_price)
        moved, rise = net - self.last_net, marginal - self.last_marginal
        far = np.abs(moved) > CLEAR_MOVE * self.blur
        stuck = ~far & (np.abs(rise) > CORNER * (self.to_price - self.from_price))
        secant = np.abs(rise) / np.maximum(np.abs(moved), self.blur + 1e-300)
        steady = np.abs(secant - self.rho) < STEADY * secant
        self.in_doubt = bool(
            (inside & ~(far & steady & (np.abs(rise) > SLOPED * np.abs(marginal)))).any()
        )
        self.rho = np.where(inside & (far | stuck), secant, self.rho)
        self.last_net = np.where(inside, net, self.last_net)
        self.last_marginal = np.where(inside, marginal, self.last_marginal)

    def may_tie(self) -> bool:
        """Say whether different agents can still move, and one of them may be indifferent."""
        state = np.column_stack([self.least, self.most, np.nan_to_num(self.last_net)])
        return self.in_doubt and len(np.unique(state[self.free], axis=0)) > 1

    def propose(self, shortfall: float, nil: float) -> Step:
        """Solve Σ y_k + (λ − g_k)/ρ_k = 0 for λ, each term clipped to the bracket.

        Supply is aimed at `shortfall` of demand below it, which selects the lowest price.
        """
        free = self.free
        least, most = self.least[free], self.most[free]
        from_price, to_price = self.from_price[free], self.to_price[free]
        fresh = np.isnan(self.last_net[free])
        net = np.where(fresh, (least + most) / 2, self.last_net[free])
        marginal = np.where(fresh, (from_price + to_price) / 2, self.last_marginal[free])
        marginal = np.minimum(np.maximum(marginal, from_price), to_price)
        # Without a secant, or with one too timid to reach the edge, the chord to the edge serves.
        rho, hair = self.rho[free], LEAST_RISE * np.abs(marginal) + LEAST_RISE_AT_ZERO * nil
        down = np.maximum(np.fmin(rho * (net - least), marginal - from_price), hair)
        up = np.maximum(np.fmin(rho * (most - net), to_price - marginal), hair)
        bottom, top = marginal - down, marginal + up

        def stepped(prices: Vector) -> Vector:
            column = prices[:, None]
            rising = np.minimum(np.maximum((column - bottom) / (marginal - bottom), 0.0), 1.0)
            risen = np.minimum(np.maximum((column - marginal) / (top - marginal), 0.0), 1.0)
            below = least * (1 - rising) + net * rising
            return np.asarray(below * (1 - risen) + most * risen)

        weight = np.where(self.sign < 0, 1 - shortfall, 1.0)
        fixed, weight = float(weight[~free] @ self.least[~free]), weight[free]
        prices = np.sort(np.concatenate([bottom, marginal, top, [self.low.price, self.high.price]]))
        price, chosen = _balance(prices, stepped, weight, fixed, lowest=shortfall > 0)
        chosen = np.minimum(np.maximum(chosen, least), most)

        # A chord that no secant bears out may hide a corner at the edge. Look further in.
        near_top = (chosen < most) & (most - chosen < EDGE * (most - net))
        near_bottom = (chosen > least) & (chosen - least < EDGE * (net - least))
        near_top &= ~(rho * (most - net) <= BORNE_OUT * (to_price - marginal))
        near_bottom &= ~(rho * (net - least) <= BORNE_OUT * (marginal - from_price))
        chosen = np.where(near_top, most - INWARD * (most - net), chosen)
        chosen = np.where(near_bottom, least + INWARD * (net - least), chosen)

        width = most - least
        to_top = (price - from_price) / np.where(chosen < most, most - chosen, width)
        to_bottom = (to_price - price) / np.where(chosen > least, chosen - least, width)
        scale = max(self.width, abs(price))
        steep = np.maximum(np.maximum(to_top, to_bottom), abs(price) / width)
        target = self.least.copy()
        target[free] = chosen
        slope = np.full(len(target), scale * len(target) / (np.abs(target).sum() or 1.0))
        slope[free] = STIFFNESS * steep
        band = LEVEL * abs(price) + ZERO_BAND * nil
        level = bool(((rho * width <= band) & (np.abs(marginal - price) <= band)).any())
        return Step(price, target, slope, level)


def _balance(
    prices: Vector, stepped: Callable[[Vector], Vector], weight: Vector, fixed: float, lowest: bool
) -> tuple[float, Vector]:
    """Return where the weighted steps cancel `fixed`. They are linear between the sorted prices.

    As many prices are tried at once as keeps the arrays small.
    """
    while True:
        count = min(len(prices), 3 + CELLS // (len(weight) + 1))
        picks = np.arange(count) * (len(prices) - 1) // (count - 1)
        nets = stepped(prices[picks])
        excess = fixed + (nets * weight).sum(axis=1)
        after = int(np.searchsorted(excess, 0.0, "left" if lowest else "right"))
        after = min(max(after, 1), count - 1)
        prices = prices[picks[after - 1] : picks[after] + 1]
        if len(prices) == 2:
            break
    rise = excess[after] - excess[after - 1]
    part = min(max(-excess[after - 1] / rise, 0.0), 1.0) if rise > 0 else 0.0
    price = float(prices[0] + part * (prices[1] - prices[0]))
    return price, nets[after - 1] + part * (nets[after] - nets[after - 1])
