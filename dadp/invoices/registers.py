"""Whether readings are a register's running totals or the energy of each row, by their shape.

Energies may happen to rise too. So a register must also lie far above its own steps, or begin at
0, or rise for long; and its steps must fit the awards better than the readings themselves do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp_io.arrays import Array

ROWS_A_FALL = 50
"""A column that falls more often than once in so many rows is no register with a fault."""
ABOVE_STEPS = 25
"""A register that has counted for a day or more lies above so many of its steps."""
NET_ABOVE_STEPS, UNAWARDED_NET_ABOVE_STEPS = 100, 1000
"""The same for one that runs both ways, which a steady load resembles."""
FAR_ABOVE, ABOVE, NEAR = 20, 4, 1.5
"""Factors between readings and awards."""
LONG_RISE = 20
"""Energies seldom rise so many times without a fall."""
CYCLES = 12
"""Energies do not fall so many times at just the same place in a cycle."""
THOUSANDFOLD = 200, 5000
"""Between these multiples of the awards, readings may be energies in the wrong unit."""
HALFWAY = 1000**0.5
"""A factor that is as far from 1 as from a unit that is wrong by a thousand."""


class Verdict(NamedTuple):
    """Says whether readings are a register's, and whether that is more than a guess."""

    register: bool
    certain: bool


class Shape(NamedTuple):
    """The measures of a column's known readings, in the order of time and the market's unit."""

    level: float
    """The mean size of a reading."""
    step: float
    """The mean size of a change, apart from restarts."""
    first: float
    awarded: float
    """The mean size of the party's awards over one row. It is 0 if there are none."""
    rises: int
    falls: int
    rows: int
    at_both_ends: bool
    """There is just one reading more than the periods have rows, as a register needs."""
    fills_periods: bool
    """The rows just fill the periods, so they are one too few for a register."""

    @classmethod
    def of(cls, values: Array, awarded: float, at_both_ends: bool, fills: bool) -> "Shape":
        """Measure some readings, of which there is at least one."""
        changes = np.diff(values)[~restarts(values)]
        step = float(np.abs(changes).mean()) if len(changes) else 0.0
        counts = int((changes > 0).sum()), int((changes < 0).sum()), len(values)
        level, first = float(np.abs(values).mean()), abs(float(values[0]))
        return cls(level, step, first, awarded, *counts, at_both_ends, fills)

    @property
    def far_above_awards(self) -> bool:
        """Return whether the readings are over `FAR_ABOVE` times the awards."""
        return self.level > FAR_ABOVE * self.awarded

    @property
    def steps_fit_better(self) -> bool:
        """Return whether the factor from steps to awards is below that from awards to readings."""
        return not self.awarded or self.awarded / self.step < self.level / self.awarded

    @property
    def in_wrong_unit(self) -> bool:
        """Return whether these are energies at a thousand times the awards."""
        least, most = (factor * self.awarded for factor in THOUSANDFOLD)
        like_energies = self.step > HALFWAY * self.awarded or self.rises < 3 * self.falls
        return self.fills_periods and least < self.level < most and like_energies


def restarts(values: Array) -> NDArray[np.bool_]:
    """Mark each change at which a rising counter has started again from 0."""
    changes = np.diff(values)
    most = changes.max(initial=0.0)
    again = (values[1:] >= 0) & (values[1:] <= most * 1.001) & (values[:-1] > NEAR * most)
    again &= changes < 0
    # A counter rises many times for each restart, and seldom falls in any other way.
    is_counter = (changes > 0).sum() >= 4 * (changes < 0).sum()
    return again if is_counter else np.zeros(len(changes), bool)


def cycle(values: Array) -> int:
    """Return after how many rows the readings fall each time, if they always rise in between."""
    changes = np.diff(values[~np.isnan(values)])
    falls = np.flatnonzero(changes < 0)
    rows = int(np.gcd.reduce(np.diff(falls))) if len(falls) >= CYCLES else 0
    return rows if rows > 2 and (changes > 0).sum() > len(changes) / 2 else 0


def judge_file(shapes: Sequence[Shape]) -> list[Verdict | None]:
    """Judge the columns of one file. It gives None for those that never change, if all are so.

    A column that is unclear by itself follows the clear ones, if those agree.
    """
    own = [_clear(shape) for shape in shapes]
    unclear = [s for s, verdict in zip(shapes, own, strict=True) if s.step and verdict is None]
    clear = {verdict.register for verdict in own if verdict}
    common = None
    if len(clear) == 1:
        common = Verdict(clear.pop(), certain=True)
    elif unclear:
        common = _likely(_together(unclear))
    return [verdict or common for verdict in own]


def judge_constant(shape: Shape, others_are_registers: bool) -> Verdict:
    """Judge readings that never change, by the other files and by the awards."""
    if others_are_registers and (shape.far_above_awards or shape.at_both_ends):
        return Verdict(True, certain=True)
    is_register = shape.at_both_ends and shape.far_above_awards
    return Verdict(is_register, certain=not is_register)


def _clear(shape: Shape) -> Verdict | None:
    """The verdict, if the column needs no other one for it."""
    if not shape.step:
        return None
    if shape.in_wrong_unit:
        return Verdict(False, certain=True)
    fits = shape.far_above_awards and (shape.steps_fit_better or shape.at_both_ends)
    if shape.falls > min(shape.rises, 1 + shape.rows // ROWS_A_FALL):
        least = NET_ABOVE_STEPS if shape.awarded else UNAWARDED_NET_ABOVE_STEPS
        runs_both_ways = fits and shape.level > least * shape.step
        return Verdict(runs_both_ways, certain=not runs_both_ways)
    if fits and (shape.level > ABOVE_STEPS * shape.step or shape.rises >= LONG_RISE):
        # With no awards, a load that creeps up looks like a register that is not yet far from 0.
        is_low = ABOVE_STEPS * shape.step < shape.first < UNAWARDED_NET_ABOVE_STEPS * shape.step
        return Verdict(True, certain=bool(shape.awarded) or not is_low)
    if shape.falls and not _likely(shape).register:
        return Verdict(False, certain=True)
    return None


def _likely(shape: Shape) -> Verdict:
    """Judge readings that rise, but are not far above both their steps and the awards."""
    above_steps = shape.level > ABOVE_STEPS * shape.step
    above_awards = shape.level > ABOVE * shape.awarded
    rises_long = shape.rises >= LONG_RISE
    from_zero = shape.first <= NEAR * shape.step and not (shape.fills_periods or shape.falls)
    steps_are_awards = above_awards and shape.awarded / NEAR < shape.step < shape.awarded * NEAR
    if shape.steps_fit_better:
        is_register = above_steps or rises_long or from_zero
        is_register = is_register or (steps_are_awards and shape.at_both_ends)
    else:
        is_register = shape.at_both_ends and above_steps and above_awards
    if is_register:
        begins_at_zero = shape.at_both_ends and shape.first == 0
        return Verdict(True, certain=begins_at_zero or (rises_long and above_awards))
    fits_awards = shape.level <= 2 * shape.awarded and not shape.at_both_ends
    return Verdict(False, certain=fits_awards or shape.rises < 3)


def _together(shapes: list[Shape]) -> Shape:
    return Shape(
        sum(shape.level for shape in shapes),
        sum(shape.step for shape in shapes),
        sum(shape.first for shape in shapes),
        sum(shape.awarded for shape in shapes),
        max(shape.rises for shape in shapes),
        max(shape.falls for shape in shapes),
        max(shape.rows for shape in shapes),
        all(shape.at_both_ends for shape in shapes),
        all(shape.fills_periods for shape in shapes),
    )
