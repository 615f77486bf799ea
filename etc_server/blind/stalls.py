"""After the method has failed without a breach: which part seems to have held it back.

An honest agent can make it fail too, with figures that no double can hold beside the others'. So
this proves nothing, and `search` names nobody until the market clears without them, and only then.
"""

from collections import deque

import numpy as np

from dadp_io.arrays import Array
from etc_server.blind.asking import Ask, Sums
from etc_server.blind.checks import Breach, Checks
from etc_server.blind.tolerances import REDUCED, Residuals
from protocol.blind import messages as b
from protocol.blind.barrier import LONGEST_RANGE, OFF_CENTRE, TIE
from protocol.blind.sums import LADDER
from protocol.results import UNSOLVABLE

WINDOW = 10
"""The last iterations, whose votes and gaps are the evidence."""
SHORT = 0.5
"""A part whose mean vote is shorter than this has held the method back."""
OUT_OF_PROPORTION = 1e3
"""Times the bound that a shift has near the central path."""
UNSETTLED = 1e-10
"""A residual, or a drift from the announced supply, that is more than rounding."""
LOPSIDED = 1e6
"""Times the size or the price of the market's typical agent."""
TIED = 0.99
"""A score of this share of the highest counts as equal to it."""


class Stalls:
    """Keeps the last iterations' votes and gaps, to weigh if the method fails."""

    def __init__(self, checks: Checks) -> None:
        self.checks = checks
        self._votes: deque[Array] = deque(maxlen=WINDOW)
        """Each part's shortest."""
        self._gaps: deque[Array] = deque(maxlen=WINDOW)
        """Each part's mean s·z."""
        self._is_gap_closed = False

    def observe(self, ask: Ask, sums: Sums, last: Residuals | None) -> None:
        """Keep what may serve as evidence. `last` are the residuals of the iterate."""
        if ask.request is b.Begin:
            self._votes.clear()
            self._gaps.clear()
        elif ask.request is b.Correct:
            now = self.checks.now
            self._votes.append(LADDER[(sums["votes"] > 0.5).argmax(axis=1)])
            self._gaps.append((now["gap"] * self.checks.unit / now["bounds"].clip(1))[:, 0])
        self._is_gap_closed = last is not None and last.gap <= REDUCED.gap

    def absurdity(self) -> Breach | None:
        """Return the parts with a figure so large that it can throw other agents out of range."""
        checks = self.checks
        if not (now := checks.now):
            return None
        # By Cauchy and Schwarz, a shift is at most √(response · s'z), but for the residuals' part.
        response = np.abs(checks.own_response)
        bound = 1 + now["gross"].max(axis=1, keepdims=True) + now["infeasibility"]
        bound = bound + np.sqrt(response * checks.unit * (now["gap"] + now["bounds"]))
        bound += response * checks.price_range * np.minimum(now["dual_residual"] + 1e-7, 1.0)
        shifts = [now["shift"], checks.affine.get("centring"), checks.closed.get("untied")]
        if checks.affine:
            weight = 1 + np.abs(checks.affine["second_gap"])
            shifts.append(checks.affine["second"] / weight)
        sizes = np.max(
            [np.abs(shift) / bound for shift in shifts if shift is not None], axis=(0, 2)
        )
        # What a part trades comes from sizes that the survey showed, or from starting points.
        stated = checks.survey["size"].sum() / checks.scale.size
        gross = now["gross"] / (
            stated + now["bounds"].sum() * checks.scale.extent / checks.scale.size
        )
        found = _largest(np.maximum(sizes, gross.max(axis=1)), OUT_OF_PROPORTION)
        # The curvature for ties limits what each variable adds to a response.
        softness = (response / now["bounds"].clip(1)).max(axis=1)
        return found or _largest(softness, LONGEST_RANGE / TIE)

    def suspicion(self) -> Breach | None:
        """Return the parts at which the most telling evidence points, after a failure."""
        checks, ended = self.checks, bool(self._is_gap_closed or self.checks.closed)
        found = [self.absurdity()]
        if ended:
            left = checks.now["infeasibility"] + checks.now["dual_residual"]
            left = left[:, 0] + checks.closed.get("clipped", 0 * left)[:, 0]
            found.append(_largest(np.maximum(left, checks.drift), UNSETTLED))
        if self._votes:
            gaps, votes = self._gaps[-1], np.array(self._votes)
            least = gaps[gaps > 0].min(initial=np.inf)
            steps = votes.mean(axis=0) * (votes[-1] > 0)
            found.append(_largest(gaps / least, 10 * OFF_CENTRE))  # as at no start
            found.append(_largest(1 / (steps + LADDER[1]), 1 / SHORT))
            if len(votes) == WINDOW and gaps.max() > self._gaps[0].max() / 2:
                found.append(_largest(gaps, 0.0))
        return next(filter(None, [*found, self._lopsided()]), None)

    def _lopsided(self) -> Breach | None:
        """Return the parts whose survey moved the market's scale far from where the rest have
        it."""
        if not (survey := self.checks.survey):
            return None
        sized = survey["sized"][:, 0].round().clip(1)
        spread = np.log(survey["size"][:, 0] / sized + 1e-300) - survey["log_size"][:, 0] / sized
        price = survey["log_price"][:, 0] / survey["priced"][:, 0].round().clip(1)
        off = np.abs(price - np.log(self.checks.rules.price_cap)) * (survey["priced"][:, 0] > 0.5)
        return _largest(np.maximum(spread, off), np.log(LOPSIDED))


def _largest(scores: Array, notable: float) -> Breach | None:
    """Return the parts with the highest score as suspects, if that score is above `notable`."""
    if not scores.max() > notable:
        return None
    return Breach(np.flatnonzero(scores >= TIED * scores.max()).tolist(), UNSOLVABLE, proven=False)
