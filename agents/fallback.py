"""What goes into an agent's account for periods without an award, or whose award came late."""

import logging

from agents.account import Account
from agents.account.levels import as_awarded
from agents.account.statement import NO_PLAN, NONE_IN_TIME
from agents.alone.known import Known
from agents.alone.planner import Planner, Situation
from agents.blind.plan import Plan
from agents.devices.portfolio import lasting
from agents.devices.programme import Readings, Setting
from agents.missed import Missed, with_periods, without_periods
from agents.participant import Participant
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)


class Fallback:
    """Takes an agent through the periods for which it has no award."""

    def __init__(self, account: Account, known: Known) -> None:
        self.account, self.known, self.planner = account, known, Planner()
        self.is_alone = False
        """Whether it has warned of the present stretch without an award."""
        self.missed: tuple[Missed, ...] = ()

    def go_through(
        self, missed: range, own: Participant, setting: Setting, market: bytes, why: str | None
    ) -> None:
        """Account for these periods by a plan of its own, or else with its devices at rest."""
        account, bylaws = self.account, self.known.bylaws
        if wanted := _wanted(own, range(max(missed.start, account.through + 1), missed.stop)):
            self.missed = with_periods(self.missed, wanted, why)
        while missed := range(max(missed.start, account.through + 1), missed.stop):
            if (situation := self.situation(own, setting)) is None:
                why = why or (NONE_IN_TIME if bylaws and bylaws.live else None)
                account.record_missed(own, market, missed, setting, why)
                return
            if plan := self.planner.plan_from(missed[0], account.before(missed[0]), situation):
                self._warn_of_being_alone(own, missed[0])
                account.record_alone(plan, market, missed[: plan.usable.stop - missed[0]], why)
            else:
                account.record_missed(own, market, missed[: situation.lookahead], setting, NO_PLAN)

    def end_with(self, awarded: range) -> None:
        """Note an award, which ends a stretch without one."""
        self.is_alone, self.missed = False, without_periods(self.missed, awarded)
        withdraw(logger, "alone", "no-plan")

    def done_instead(
        self, periods: range, plan: Plan | None, own: Participant, setting: Setting
    ) -> dict[int, Readings]:
        """Return what the devices did without a late award, and will do in the rest of it."""
        lived = self.account.lived_in(periods)
        if not (lived and plan):
            return lived
        rest = range(max(lived) + 1, periods.stop)
        if not rest:
            return lived
        before = self.account.carried
        for readings in lived.values():
            before = lasting(before) | readings
        if situation := self.situation(own, setting):
            awarded = {key: deal.supply * deal.quantum for key, deal in plan.deals.items()}
            if replanned := self.planner.rest_of_award(rest, before, situation, awarded):
                return lived | replanned
        flows = {period: plan.readings[period] for period in rest if period in plan.readings}
        return lived | as_awarded(own, setting, before, flows)

    def situation(self, own: Participant, setting: Setting) -> Situation | None:
        """Return what a plan of its own depends on, or None unless it knows a tariff."""
        bylaws, tariff = self.known.bylaws, self.known.tariff
        if bylaws is None or tariff is None:
            return None
        return Situation(own, setting, tariff, bylaws.longest_auction)

    def _warn_of_being_alone(self, own: Participant, period: int) -> None:
        """Warn once for each stretch without an award."""
        if not self.is_alone and own.carriers(period):
            self.is_alone = True
            text = "%s: it has no award for period %d, and plans alone at the retailer's tariff."
            warn(logger, "alone", text, own.name, period)


def _wanted(own: Participant, periods: range) -> range:
    """Return the range from the first to the last of these periods that it takes part in."""
    if own.periods is None:
        return periods
    among = [period for period in own.periods if period in periods]
    return range(min(among), max(among) + 1) if among else range(0)
