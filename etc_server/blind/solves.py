"""The solves of one attempt. Two things show only in a solution, and take another: a volume far
below the agents' limits, and ranges of prices that `ranges` must choose among."""

from collections.abc import Generator

from etc_server.blind.asking import Ask, Sums
from etc_server.blind.mehrotra import Mehrotra
from etc_server.blind.polishing import Optimum, polish
from etc_server.blind.ranges import Choice, coupled, floored
from etc_server.blind.termination import Status
from etc_server.blind.tolerances import (
    FULL,
    LEAST_RESCALING,
    LEAST_VOLUME,
    POLISHED,
    ROUGH,
    Residuals,
    Settings,
)
from etc_server.grid.network import Network
from protocol.blind.sums import Scale
from protocol.terms import Rules


class Solves:
    def __init__(self, network: Network, rules: Rules, settings: Settings) -> None:
        self.network, self.rules, self.settings = network, rules, settings
        self.iterations: list[Residuals] = []
        """Of all the solves."""
        self.is_drawing = False
        """Whether the market has cleared, and what is left is the choice among its prices."""

    def clear(self, scale: Scale) -> Generator[Ask, Sums, Optimum]:
        """Find the optimum. Raises ArithmeticError if the method fails."""
        method, optimum = yield from self._solve(scale, Choice(self.network))
        volume = float(optimum.volumes[~optimum.fading].max(initial=0.0))
        if LEAST_RESCALING * LEAST_VOLUME < volume < LEAST_VOLUME:
            scale = scale._replace(size=scale.size * max(volume, LEAST_RESCALING))
            method, optimum = yield from self._solve(scale, Choice(self.network))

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
        if not self.settings.draws_prices:
            return optimum._replace(reduced=True)
        self.is_drawing = True
        _, second = yield from self._solve(scale, Choice(self.network, rows))
        return second._replace(chosen=rows | optimum.chosen)

    def _solve(
        self, scale: Scale, choice: Choice
    ) -> Generator[Ask, Sums, tuple[Mehrotra, Optimum]]:
        method = Mehrotra(self.network, self.rules, scale, self.settings, choice, self.iterations)
        yield from method.start()
        if choice.strong:
            # The gap is held, so that there is room left to follow the weaker offer.
            _require_progress((yield from method.iterate(ROUGH, least_gap=FULL.gap / 10)))
            choice.weaken(method.balance.prices, method.price_step)
            self.iterations.pop()  # the same iterate is measured again
        _require_progress(status := (yield from method.iterate(self.settings.tolerances)))
        optimum = yield from polish(method)
        if status is Status.ALMOST_SOLVED:
            polished = self.iterations[-1]._replace(balance=optimum.error)
            optimum = optimum._replace(reduced=not polished.are_within(POLISHED))
        return method, optimum


def _require_progress(status: Status) -> None:
    if status is Status.INSUFFICIENT_PROGRESS:
        raise ArithmeticError("the method made too little progress")
