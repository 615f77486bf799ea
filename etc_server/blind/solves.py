"""The solves of one attempt. Two things show only in a solution, and take another: a volume far
below the agents' limits, and ranges of prices that `ranges` must choose among."""

from collections.abc import Generator

import numpy as np

from etc_server.blind.asking import Ask, Sums
from etc_server.blind.mehrotra import Mehrotra
from etc_server.blind.polishing import Optimum, polish
from etc_server.blind.ranges import Choice, Flags, coupled, floored
from etc_server.blind.termination import Status
from etc_server.blind.tolerances import (
    FULL,
    LEAST_RESCALING,
    LEAST_VOLUME,
    POLISHED,
    ROUGH,
    STEADY,
    SURPLUS,
    Residuals,
    Settings,
)
from etc_server.grid.network import Network
from protocol.blind import messages as b
from protocol.blind.sums import Scale
from protocol.terms import Rules


class Solves:
    """Runs the method as often as one attempt needs, and keeps the residuals of every iterate."""

    def __init__(self, network: Network, rules: Rules, settings: Settings) -> None:
        self.network, self.rules, self.settings = network, rules, settings
        self.iterations: list[Residuals] = []
        """Of all the solves."""
        self.has_cleared = False
        """Whether the first solve has ended well, so that what is left only refines its result."""

    def clear(self, scale: Scale) -> Generator[Ask, Sums, Optimum]:
        """Find the optimum. Raises ArithmeticError if the method fails."""
        method, optimum = yield from self._solve(scale)
        self.has_cleared = True
        volume = float(optimum.volumes[~optimum.fading].max(initial=0.0))
        if LEAST_RESCALING * LEAST_VOLUME < volume < LEAST_VOLUME:
            if not self.settings.refines:
                return optimum._replace(reduced=True)
            scale = scale._replace(size=scale.size * max(volume, LEAST_RESCALING))
            method, optimum = yield from self._solve(scale)

        floor = self.rules.price_floor / scale.price
        spilt = self.network.by_row(optimum.sums["spilt"])
        rows = method.choice.to_draw(
            optimum.prices,
            floored(optimum.prices, floor, optimum.chosen, optimum.bought, spilt),
            coupled(method.now["response"], self.network.rows.shape[1]),
            settled=self.iterations[-1].price <= ROUGH.price,
        )
        if rows is None:
            return optimum
        if not self.settings.refines:
            return optimum._replace(reduced=True)
        return (yield from self._draw(scale, rows, optimum.chosen))

    def _start(self, scale: Scale, choice: Choice) -> Generator[Ask, Sums, Mehrotra]:
        method = Mehrotra(self.network, self.rules, scale, self.settings, choice, self.iterations)
        yield from method.start()
        return method

    def _solve(self, scale: Scale) -> Generator[Ask, Sums, tuple[Mehrotra, Optimum]]:
        method = yield from self._start(scale, Choice(self.network))
        status = yield from method.iterate(self.settings.tolerances)
        _require_progress(status)
        if status is Status.ALMOST_SOLVED:
            method.choice.heed_early_signs()
        return method, self._accepted(status, (yield from polish(method)))

    def _draw(self, scale: Scale, rows: Flags, chosen: Flags) -> Generator[Ask, Sums, Optimum]:
        """Solve again, with the prices of these rows drawn towards 0.

        A load that misses an exact fit by less than the strong offer looks like a range. That shows
        once the offer is weak again, and it is then solved once more without drawing those rows.
        """
        while rows.any():
            choice = Choice(self.network, rows)
            method = yield from self._start(scale, choice)
            # The gap is held, so that there is room left to follow the weaker offer.
            _require_progress((yield from method.iterate(ROUGH, least_gap=FULL.gap / 10)))
            choice.weaken(method.balance.prices, method.price_step)
            self.iterations.pop()  # the same iterate is measured again
            status = yield from method.iterate(self.settings.tolerances)
            if status is Status.INSUFFICIENT_PROGRESS:
                near_fits = choice.strayed(method.balance.prices + method.price_step)
                if not near_fits.any():
                    _require_progress(status)
                # Agents begin anew only after a `close`.
                yield Ask(b.Close, np.zeros(self.network.size), (True,))
            else:
                optimum = yield from polish(method)
                near_fits = choice.near_fits(optimum.prices, optimum.net)
                if not near_fits.any():
                    return self._accepted(status, optimum._replace(chosen=rows | chosen))
            rows, chosen = rows & ~near_fits, chosen & ~near_fits
        _, optimum = yield from self._solve(scale)
        return optimum._replace(chosen=chosen)

    def _accepted(self, status: Status, optimum: Optimum) -> Optimum:
        """Return the optimum marked with its accuracy, or raise if it does not balance."""
        if optimum.error > 2 * STEADY * SURPLUS:
            raise ArithmeticError("the polishing step did not balance")
        polished = self.iterations[-1]._replace(balance=optimum.error)
        is_reduced = status is Status.ALMOST_SOLVED and not polished.are_within(POLISHED)
        return optimum._replace(reduced=is_reduced)


def _require_progress(status: Status) -> None:
    if status is Status.INSUFFICIENT_PROGRESS:
        raise ArithmeticError("the method made too little progress")
