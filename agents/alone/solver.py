"""The optimum of one agent's programme at the retailer's tariff, by Clarabel.

    minimise  its own costs + Σ(price·bought − feed_in·sold)
    with      its net supply of power = awarded + sold − bought

Nobody buys or sells heat at a tariff, so its net supply of heat is what was awarded, or as near to
that as its devices allow. Both awards are 0, unless one came too late to be followed whole.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping

import clarabel
import numpy as np
from scipy import sparse

from agents.alone.known import Prices
from agents.devices.portfolio import Portfolio
from agents.devices.programme import Piece, Product, Readings
from protocol.terms import MAX_QUANTITY

UNLIMITED = MAX_QUANTITY / 100
"""A bound from here on stands for none, and would only cost the solver its digits."""
TOLERANCE = 1e-11
TIE = 1e-6
"""Of a typical price. A flow that `rests` costs so much more, so that none runs for nothing."""
ROUNDING = 1e-9
"""Of a typical size. A variable that is so near to a bound is on it."""
NOTICEABLE = 1e-6
"""A minimum that is missed by less than this share of it, or of a typical size, is met."""


class Unsolved(Exception):
    """The solver found no optimum. The text is its status."""


class _Sum:
    """A constant, plus variables with their factors."""

    def __init__(self, constant: float = 0.0) -> None:
        self.constant, self.factors = constant, defaultdict[int, float](float)

    def add(self, factor: float, other: "_Sum") -> None:
        self.constant += factor * other.constant
        for variable, own in other.factors.items():
            self.factors[variable] += factor * own

    def value(self, x: list[float]) -> float:
        return self.constant + sum(factor * x[k] for k, factor in self.factors.items())


class _Variables:
    """The variables of the problem, each of which lies between 0 and the size of its piece."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self.shortfalls: list[int] = []
        """The places of those that stand for what a minimum lacks."""

    def add(self, to: _Sum, factor: float, piece: Piece) -> None:
        to.factors[len(self.pieces)] = factor
        self.pieces.append(piece)

    def add_pieces(self, quantity: _Sum, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            if piece.minimum_of and piece.size < UNLIMITED:
                # The variable is what the minimum lacks, or its worth would swamp all other costs.
                self.shortfalls.append(len(self.pieces))
                quantity.constant += piece.size
                self.add(quantity, -1.0, piece._replace(cost=-piece.cost))
            else:
                self.add(quantity, 1.0, piece)


def solve(
    portfolio: Portfolio, tariff: Mapping[int, Prices], awarded: Mapping[Product, float]
) -> dict[int, Readings]:
    """Return the readings of the best plan by period, or raise `Unsolved`.

    `awarded` has the net supplies that the agent is bound to.
    """
    programme, variables = portfolio.programme, _Variables()
    quantities = [_Sum(quantity.base) for quantity in programme.quantities]
    balances = {product: _Sum(-awarded.get(product, 0.0)) for product in portfolio.products}
    for total, (_, pieces, supplies) in zip(quantities, programme.quantities, strict=True):
        variables.add_pieces(total, pieces)
        for product, factor in supplies.items():
            balances[product].add(factor, total)
    for (carrier, period), balance in balances.items():
        if carrier == "power":
            variables.add(balance, 1.0, Piece(math.inf, tariff[period].price, rests=True))
            variables.add(balance, -1.0, Piece(math.inf, -tariff[period].feed_in, rests=True))
        elif heat := awarded.get((carrier, period)):
            # Keeping to the award is worth more than fuel, and less than a minimum of its own.
            deviation = Piece(abs(heat), programme.setting.cap / 2)
            variables.add(balance, math.copysign(1.0, heat), deviation)
    rows = list(balances.values())
    for factors, right_side in programme.rows:
        rows.append(_Sum(-right_side))
        for column, factor in factors.items():
            rows[-1].add(factor, quantities[column])
    size = _typical((piece.size for piece in variables.pieces), 1.0)
    price = _typical((each.price for each in tariff.values()), programme.setting.bound / 100)
    x = _minimise(variables.pieces, [row for row in rows if row.factors], size, price)
    readings = portfolio.readings([quantity.value(x) for quantity in quantities])
    for place in variables.shortfalls:
        piece = variables.pieces[place]
        if piece.minimum_of and x[place] > NOTICEABLE * max(piece.size, size):
            carrier, period = piece.minimum_of
            name = f"{carrier}_{'spilt' if piece.spills else 'unmet'}"
            readings[period][name] = readings[period].get(name, 0.0) + x[place]
    return readings


def _typical(figures: Iterable[float], otherwise: float) -> float:
    """Return the median, without slivers, of which a building that is too warm has the most."""
    limited = [abs(figure) for figure in figures if abs(figure) < UNLIMITED]
    least = TOLERANCE * max(limited, default=0.0)
    usable = [figure for figure in limited if figure > least]
    return statistics.median(usable) if usable else otherwise


def _minimise(variables: list[Piece], rows: list[_Sum], size: float, price: float) -> list[float]:
    """Find the cheapest values with which each row is 0. `size` and `price` are typical ones."""
    if not variables:
        return []
    highest = np.array([piece.size for piece in variables])
    costs = np.array([piece.cost / price + (TIE if piece.rests else 0.0) for piece in variables])
    slopes = np.array([piece.slope for piece in variables]) * size / price
    equations = sparse.csr_matrix(
        (
            [factor for row in rows for factor in row.factors.values()],
            [variable for row in rows for variable in row.factors],
            np.cumsum([0, *(len(row.factors) for row in rows)]),
        ),
        (len(rows), len(variables)),
    )
    each, limited = sparse.identity(len(variables), format="csr"), highest < UNLIMITED
    sides = [-row.constant for row in rows], np.zeros(len(variables)), highest[limited]
    problem = (
        sparse.diags(slopes, format="csc"),
        costs,
        sparse.vstack([equations, -each, each[limited]], "csc"),
        np.concatenate(sides) / size,
        [
            clarabel.ZeroConeT(len(rows)),
            clarabel.NonnegativeConeT(len(variables) + int(limited.sum())),
        ],
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    # It is scaled already, and Clarabel's own scaling can stall on the wide range of bounds.
    attempts = {}
    for rescaled in (False, True):
        settings.equilibrate_enable = rescaled
        found = clarabel.DefaultSolver(*problem, settings).solve()
        attempts[str(found.status)] = found
        if "Solved" in attempts:
            break
    if (best := attempts.get("Solved", attempts.get("AlmostSolved"))) is None:
        raise Unsolved(str(found.status))
    x = size * np.array(best.x)
    x = np.where(highest - x < ROUNDING * size, highest, x)
    values: list[float] = np.where(x < ROUNDING * size, 0.0, x).tolist()
    return values
