"""How near to its best answer a schedule must be, for an agent to sign it.

A trusted ETC's scale and quanta say what is near. A checked one could choose those to make any
schedule pass, so the agent then measures against its own size and the market's public terms.
"""

from typing import NamedTuple

import numpy as np

from agents.blind.interior import Interior, Polished, stated_size
from agents.blind.scaled import Scaled
from agents.devices.programme import Programme
from dadp_io.arrays import Array
from protocol.blind.sums import reference_price
from protocol.terms import PER_MWH

SOUND = 1e-5
"""An agent signs only what is its best answer to the prices within this share. An honest auction
ends far closer, and noise from another agent could make it end anywhere."""
OWN_SHARE = 1e-4
"""Of its own size: by how much a quantity may be off where the operator is checked. The method's
accuracy follows the market's volume, and an agent may be far smaller than that."""
LEAST_SIZE = 1e-3
"""MWh. The size of an agent that states none and trades next to nothing."""


class Margins(NamedTuple):
    """How far an auction's final figures may be from those that the agent planned with."""

    is_best: bool
    """Whether the schedule is feasible, and the best at the prices that it was planned for."""
    price: float
    """A final price may be off by `SOUND` of itself, or of this if that is larger."""
    quantity: float
    """The most that the final quantity may differ from the planned one, or from 0 without a
    price."""
    largest: float
    """A quantity has no digits that would not hold beside this one."""


def _largest(interior: Interior) -> float:
    problem = interior.problem
    largest = problem.size.max(initial=0) + np.abs(problem.base).max(initial=0)
    return interior.scale.size * float(largest)


def by_market_scale(interior: Interior, end: Polished, volume: float) -> Margins:
    """Return the margins in a market of this volume, whose operator is trusted."""
    size, price, _ = interior.scale
    is_best = interior.error(end, volume / size) <= SOUND
    return Margins(is_best, price, SOUND * max(volume, size), _largest(interior))


def by_own_size(interior: Interior, end: Polished, programme: Programme) -> Margins:
    """Return margins that follow from nothing which the ETC has chosen for this auction."""
    setting, scale = programme.setting, interior.scale
    traded = float(np.abs(end.supply).max(initial=0.0)) * scale.size
    own = max(stated_size(programme), traded, LEAST_SIZE * PER_MWH[setting.unit])
    price = reference_price(setting.floor, setting.cap, setting.unit)
    is_feasible = end.clipped * scale.size <= OWN_SHARE * own
    # Any multipliers prove a schedule best. Where they are not unique, polishing can spoil them.
    regret = min(
        _regret(interior.problem, end, duals, own / scale.size, price / scale.price)
        for duals in (end.duals, interior.duals)
    )
    is_best = is_feasible and regret <= SOUND
    return Margins(is_best, price, OWN_SHARE * own, min(_largest(interior), own / SOUND))


def _regret(problem: Scaled, end: Polished, duals: Array, own: float, price: float) -> float:
    """Return the most that one variable would gain by moving up to `own`, as a share of what such
    a quantity is worth. It is 0 just where the Karush-Kuhn-Tucker conditions of the true problem
    hold, without the barrier and the regularisation, which the ETC steers."""
    x = end.pieces
    worth = (problem.supplies @ end.prices + problem.rows @ duals)[problem.column]
    gradient = (problem.cost - worth) + problem.slope * x
    free = -gradient / np.maximum(problem.slope, np.finfo(float).tiny)
    move = np.clip(free, -np.minimum(x, own), np.minimum(problem.size - x, own))
    gain = -(gradient + problem.slope * move / 2) * move
    terms = np.abs(problem.supplies) @ np.abs(end.prices) + problem.row_sizes @ np.abs(duals)
    level = np.maximum(np.abs(problem.cost) + terms[problem.column], price)
    return float((gain / (level * own)).max(initial=0.0))
