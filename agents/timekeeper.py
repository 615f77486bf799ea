"""What an agent does without a message: it keeps its files and its account up with the clock."""

import logging
import math
from collections.abc import Callable

from agents.account import Account
from agents.alone.known import Known
from agents.blind.attendance import Attendance
from agents.blind.peers import SMALLEST_GROUP, Peers
from agents.cautions import MissingData
from agents.devices.programme import Setting
from agents.fallback import Fallback
from agents.gauges import Gauges
from agents.guards import Guards
from agents.inputs.config import Timing
from agents.inputs.source import Source, timing
from agents.participant import Participant
from protocol import messages as m
from protocol.status import withdraw
from protocol.terms import MAX_HORIZON, Rules, Unit
from protocol.timetable import Timetable

logger = logging.getLogger(__name__)

FETCHING = 5.0
"""Seconds. After its start, and after an award that is long past, the ETC may have more awards for
it. So it waits that long before it takes a period of a live market to have none."""


class Timekeeper:
    """The part of a `Bidder` that sends nothing. In a live market it goes on without the ETC."""

    def __init__(
        self,
        participant: Participant,
        account: Account,
        attendance: Attendance,
        guards: Guards,
        peers: Peers | None,
        known: Known | None,
        clock: Callable[[], float],
        wall: Callable[[], float],
    ) -> None:
        self.participant, self.account, self.attendance = participant, account, attendance
        self.guards, self.clock, self.wall = guards, clock, wall
        self.gauges = Gauges(account)
        self.known = known or Known()
        self.fallback = Fallback(account, self.known)
        self.done = False
        self.rules: m.Welcome | None = None
        """None until the ETC has welcomed this process."""
        self.charter = self.known.bylaws.charter if self.known.bylaws else None
        self.terms = self.charter.terms if self.charter else None
        self.peers = peers or Peers(participant.group or 1)
        self.source: Source | None = None
        """Where a newer `participant` may come from."""
        self._is_aligned = False
        self._missing_data = MissingData()
        self._fetching_until = clock() + FETCHING

    @property
    def unit(self) -> Unit:
        """Return the unit of energy that the market trades in."""
        return self.charter.unit if self.charter else Rules.unit

    @property
    def setting(self) -> Setting | None:
        """Return the market's setting, or None if no process of this agent has been told it."""
        rules = self.rules or (self.terms.welcome if self.terms else None)
        return self._setting(rules) if rules else None

    @property
    def _unaccounted(self) -> int:
        """The first period that its account has yet to cover."""
        return max(self.account.through + 1, self.terms.since if self.terms else 1)

    @property
    def timetable(self) -> Timetable | None:
        """Return the market's timetable, or None unless the market is live."""
        bylaws = self.known.bylaws
        return Timetable.told(bylaws) if bylaws and bylaws.live else None

    def _is_early(self, period: int) -> bool:
        timetable = self.timetable
        return timetable is not None and self.wall() < timetable.gate(period) - m.CLOCK_SLACK

    def _has_begun(self, period: int) -> bool:
        timetable = self.timetable
        return timetable is not None and self.wall() >= timetable.begins(period)

    def _is_untimely(self, period: int) -> bool:
        return self._is_early(period) or self._has_begun(period)

    def wake_at(self) -> float:
        """Return when `step` next has something to do, on `clock`."""
        timetable, first = self.timetable, self._unaccounted
        if not (timetable and self.terms) or first > self.terms.welcome.periods:
            return math.inf
        if self.done or self.known.lacks_tariff:
            return math.inf
        return max(self.clock() + (timetable.begins(first) - self.wall()), self._fetching_until)

    def step(self) -> None:
        """In a live market, account for the periods that have begun without an award."""
        timetable = self.timetable
        if not (timetable and self.terms):
            return
        rules = self.terms.welcome
        if self.rules is None and not self._is_aligned and self.source:
            # Its plan needs its series on the market's clock, even if no ETC welcomes it.
            present = max(timetable.period_at(self.wall()), 1)
            self._read_files(self.source, timing(rules, self.terms, present, self.unit))
        if self.clock() < self.wake_at():
            return
        present = min(timetable.period_at(self.wall()), rules.periods)
        self.account.write_again(present + 1)
        if self.source:
            self._read_files(self.source, timing(rules, self.terms, present, self.unit))
        # A long absence is made up for bit by bit, so that the process goes on answering.
        self._pass_to(min(present, self._unaccounted + MAX_HORIZON), rules)
        if self._unaccounted == present:
            self._take_measurements(rules)
            self._warn_of_missing_data(present)
            self._pass_to(present + 1, rules)

    def _read_files(self, source: Source, now: Timing) -> None:
        self.participant, self._is_aligned = source.fresh(now), True
        self.guards, self.peers.roster = source.config.guards, source.config.roster
        self.peers.group = self.participant.group or SMALLEST_GROUP
        if self.guards.unit:
            withdraw(logger, "unit")

    def _take_measurements(self, rules: m.Welcome) -> None:
        setting = self._setting(rules)
        own, new = self.gauges.untaken(self.participant, setting, self.timetable is not None)
        self.account.reconcile(own, rules.market, setting, new)

    def _as_seen(self, rules: m.Welcome) -> Participant:
        return self.gauges.as_seen(self.participant, self._setting(rules))

    def _warn_of_missing_data(self, period: int) -> None:
        if self.source:
            self.source.warn_of_repeats(period)
        self._missing_data.check(self.participant, period)

    def _pass_to(self, period: int, rules: m.Welcome, why: str | None = None) -> None:
        """Account for the periods before this one, which it goes through without an award."""
        self.attendance.pass_to(period, self.account.last_award)
        self.account.write_again(period)
        missed, setting = range(self._unaccounted, period), self._setting(rules)
        self.fallback.go_through(missed, self._as_seen(rules), setting, rules.market, why)

    def _setting(self, rules: m.Welcome) -> Setting:
        bounds, start = (rules.price_floor, rules.price_cap), timing(rules, self.terms, 1).start
        return Setting(rules.period_hours, *bounds, start, rules.periods, self.unit)
