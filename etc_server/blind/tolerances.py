"""The tolerances and settings of the ETC's side of the method.

Quantities are in units of the market's size, which is a typical agent's, and prices in units of
its typical price. What agents share with the ETC is in `protocol.blind.barrier`.
"""

import math
from typing import NamedTuple

from protocol.blind.sums import Scale, reference_price
from protocol.terms import Rules


class Residuals(NamedTuple):
    """How far an iterate is from the optimum, or how far it may be. All is relative."""

    gap: float
    """s'z, as a share of turnover."""
    balance: float
    """The primal residual of the balance, the network's laws and the agents' own rows, as a share
    of the volume."""
    price: float
    """The most that one more affine step would move a price."""
    dual: float
    """By how much the multipliers miss the marginal costs."""

    def are_within(self, tolerances: "Residuals") -> bool:
        """Say whether each residual is at most its tolerance."""
        return all(own <= most for own, most in zip(self, tolerances, strict=True))


SURPLUS = 1e-7
"""The ETC's offer that chooses among prices, as a share of the volume. See `ranges`."""
STEADY = 2.0
"""A volume that shapes the problem is held until it is off by this factor. Were it to follow every
step, the method would chase a moving optimum."""

FULL = Residuals(gap=1e-13, balance=1e-9, price=1e-9, dual=1e-8)
"""The offer and the primal regularisation act at 1e-7 of turnover, and the gap is far below."""
REDUCED = Residuals(gap=1e-10, balance=STEADY * SURPLUS, price=math.inf, dual=1e-8)
"""What is enough once rounding allows no more progress. Beside a very large response it can hide
the offer, and a price then clears but may still be moving within its range."""
POLISHED = FULL._replace(price=1e-6)
"""Polishing takes one more step, and drops the offer. A solve that ended at `REDUCED` has reached
full accuracy after all if its residuals are within these, with the balance as polishing left it."""
TRAVELLING = 1e-3
"""A price that one more step would move by this share is still crossing its range. A whole step
could take it past the end, so polishing holds it."""
THROWN = 10 * TRAVELLING
"""A polishing step that moves a price by more than this share is not taken."""
ROUGH = Residuals(REDUCED.gap, REDUCED.balance, price=SURPLUS, dual=math.inf)
"""For the part of a second solve that only finds out where in their ranges the prices belong."""

PATIENCE = 8
"""Iterations at reduced accuracy, after which the method stops trying for more."""
LEAST_GAP = 1e-18
"""Below this gap, further iterations only make the Newton systems worse."""
STALL = 30
"""Iterations in which the largest residual must halve. A poor start can make many of them slow."""
SHORTEST_STEP = 1e-4
"""With `PATIENCE` steps in a row that are shorter than this, the method has stalled too."""

NIL = 5e-6
"""A price of a range that is this near to 0 is 0. An agent accepts twice as much."""
DUST = 1e-9
"""A product with less than this share of the largest volume is not traded."""
FADING = 1e-6
"""Nor is one with less than this, if its volume is uncertain by `UNCERTAIN` of itself."""
UNCERTAIN = 0.05
LEAST_VOLUME = 1e-3
"""What the gap is measured against when next to nothing trades."""
LEAST_RESCALING = 1e-8
"""A smaller volume than `LEAST_VOLUME` is solved again in units of itself, but of no less than
this. Flows inside the agents would otherwise outgrow the longest range that a sum can hold."""
OWN_USE = 0.1
"""Added to the volume for residuals, which also hold the rounding of flows inside the agents."""


def price_rounding(rules: Rules, scale: Scale) -> float:
    """Return the price against which smaller ones are rounded. That is the typical one, unless the
    agents check their operator and so accept less."""
    if rules.operator != "checked":
        return 1.0
    return min(reference_price(rules.price_floor, rules.price_cap, rules.unit) / scale.price, 1.0)


class Settings(NamedTuple):
    """What the ETC can change, without any agent's help, when the method has failed."""

    extent: float
    """Variables start up to this share of the sum of all agents' sizes from their lower bounds. A
    start that is too far out costs an iteration or two, and one too near takes very short steps."""
    least_price: float
    """The market's typical price is taken to be at least this share of the price bounds. Rounding
    grows with the ratio of the highest price to that one, and below 1e-13 figures overflow."""
    regularisation: float
    """Multiplies the primal regularisation of variables whose range is far above the volume. It
    makes their responses smaller, and with them the rounding of the ETC's Newton system."""
    to_boundary: float
    """A step goes at least this share of the way to the nearest bound."""
    nearest: float
    """And at most this share, once steps are whole."""
    tolerances: Residuals
    """From a smaller gap, the polishing step is shorter and oversteps less."""
    hastens: bool = False
    """Whether prices that only crawl are hastened. See `crawl`."""
    refines: bool = True
    """Whether a market that has cleared is solved again: in units of a tiny volume, or to draw the
    prices of a range to where the rule wants them."""


STANDARD = Settings(
    extent=1 / 30,
    least_price=1e-13,
    regularisation=1.0,
    to_boundary=0.99,
    nearest=0.9999,
    tolerances=FULL,
)
CAREFUL = Settings(
    extent=1.0,
    least_price=1e-3,
    regularisation=1e3,
    to_boundary=0.9,
    nearest=0.99,
    tolerances=FULL._replace(gap=1e-16),
    hastens=True,
)
"""The remedy for a failure in which no agent has been shown to be at fault."""
LEAST_EXTENT = 30.0
"""Variables start up to at least this far from their lower bounds."""
