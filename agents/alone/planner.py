"""An agent's own plan, which it follows for as long as it has no award."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from agents.alone.known import KnownTariff, Prices
from agents.devices.portfolio import Portfolio, lasting, sit_out
from agents.devices.programme import Product, Readings, Setting
from agents.devices.recovery import within_reach
from agents.participant import Participant
from dadp_io.time.last_day import periods_a_day
from protocol.status import warn, withdraw
from protocol.terms import MAX_HORIZON

logger = logging.getLogger(__name__)


class Situation(NamedTuple):
    """All that a plan depends on, beside the levels that it starts from."""

    participant: Participant
    setting: Setting
    tariff: KnownTariff
    longest_auction: int

    @property
    def lookahead(self) -> int:
        """Return the periods in a day, or in the market's longest auction if that is longer."""
        return min(max(periods_a_day(self.setting.hours), self.longest_auction), MAX_HORIZON)


@dataclass(frozen=True)
class AlonePlan:
    """What the devices do at the retailer's tariff, and the situation that it was made for."""

    situation: Situation
    periods: range
    """All that it plans."""
    usable: range
    """Those that it is followed in. The rest are their look-ahead."""
    prices: dict[int, Prices]
    before: dict[int, Readings]
    """What each period starts from."""
    readings: dict[int, Readings]
    """In a period that the agent sits out or has no data for, only cars move."""


class Planner:
    """Keeps an agent's own plan, and makes a new one when that is outdated."""

    def __init__(self) -> None:
        self.plan: AlonePlan | None = None
        """The latest, with its look-ahead."""
        self._failure = ""

    def plan_from(self, first: int, before: Readings, situation: Situation) -> AlonePlan | None:
        """Return a plan that is usable from this period on, or None if none can be made.

        A plan is twice as long as the look-ahead, so that one solve serves for many periods.
        """
        plan = self.plan
        is_current = plan and first in plan.usable and plan.before[first] == before
        if not (plan and is_current and plan.situation == situation):
            self.plan = self._make(range(first, first + situation.lookahead), before, situation, {})
        return self.plan

    def rest_of_award(
        self,
        periods: range,
        before: Readings,
        situation: Situation,
        awarded: Mapping[Product, float],
    ) -> dict[int, Readings] | None:
        """Return the readings for what is left of an award that came late.

        The levels are no longer those that the award was planned from. So the agent plans again,
        with the awarded net supplies in hand, and makes up any difference at the tariff.
        """
        plan = self._make(periods, before, situation, awarded)
        return {period: plan.readings[period] for period in periods} if plan else None

    def _make(
        self,
        wanted: range,
        before: Readings,
        situation: Situation,
        awarded: Mapping[Product, float],
    ) -> AlonePlan | None:
        participant, setting = situation.participant, situation.setting
        last = wanted[-1] + situation.lookahead
        periods = range(wanted[0], min(last, setting.periods or last) + 1)
        prices = {period: situation.tariff.prices(period) for period in periods}
        try:
            from agents.alone.solver import solve  # it loads SciPy and Clarabel

            reachable = within_reach(participant, periods, setting.hours, before)
            solved = solve(Portfolio(reachable, periods, setting, dict(before)), prices, awarded)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Clarabel's Rust is no `Exception`
            self._warn(participant.name, periods[0], f"{type(error).__name__}: {error}")
            return None
        self._failure = ""
        withdraw(logger, "no-plan")
        starts, readings = {}, dict[int, Readings]()
        for period in periods:
            starts[period] = before
            readings[period] = solved.get(period) or sit_out(participant, period, setting, before)
            before = lasting(before) | readings[period]
        usable = periods if periods[-1] == setting.periods else wanted
        return AlonePlan(situation, periods, usable, prices, starts, readings)

    def _warn(self, name: str, period: int, failure: str) -> None:
        """Warn once for as long as the cause is the same."""
        if failure != self._failure:
            warn(
                logger,
                "no-plan",
                "%s: it cannot plan alone from period %d on (%s), so its devices rest. Check its "
                "file for trade without any limit, and for figures in the wrong unit.",
                *(name, period, failure),
            )
        self._failure = failure
