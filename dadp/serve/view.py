"""What is known of a party at one moment. The page, the metrics and the health all show this."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from agents.house.plan_file import HousePlan
from agents.missed import Missed
from dadp.report.units import Units
from dadp.serve.state_tail import StateTail
from etc_server.ledger.tail import LedgerTail
from protocol.status import Calendar, Warned
from protocol.terms import Rules

State = Literal[
    "running",
    "finished",
    "not_started",
    "stopped",
    "unresponsive",
    "disconnected",
    "recovering",
    "unreadable",
    "auction_lost",
    "price_at_cap",
    "period_skipped",
]


def place_in_time(calendar: Calendar | None, now: float) -> float | None:
    """Return how many periods have passed since the first began, or None without a clock."""
    if calendar is None or calendar.start is None:
        return None
    return (now - calendar.start) / (3600 * calendar.period_hours)


def present_period(calendar: Calendar | None, now: float) -> int | None:
    """Return the period under way. There is none without a clock, or outside the market's span."""
    passed = place_in_time(calendar, now)
    if calendar is None or passed is None or not 0 <= passed < calendar.periods:
        return None
    return math.floor(passed) + 1


class Member(NamedTuple):
    """A member is an agent on the ETC's roster."""

    name: str
    role: str
    node: str | None


@dataclass(kw_only=True)
class View:
    """A view holds what is known of any party at one moment."""

    name: str
    role: str
    now: float
    """Seconds since 1970."""
    running: bool
    state: State
    calendar: Calendar | None
    warnings: tuple[Warned, ...]
    faults: list[str]
    """Why some of the folder could not be read."""
    lost: str | None = None
    """Why the last auction settled nothing, if that is so."""
    price_at_cap: str | None = None
    """Which price is at or near its cap and why, while the ETC's alarm holds."""

    @property
    def cause(self) -> str | None:
        """Return the reason for its state, if that has one."""
        return {"auction_lost": self.lost, "price_at_cap": self.price_at_cap}.get(self.state)

    @property
    def present(self) -> int | None:
        """Return the period under way, if there is one."""
        return present_period(self.calendar, self.now)

    @property
    def healthy(self) -> bool:
        """Say whether the party runs well or has finished."""
        return self.state in ("running", "finished")

    @property
    def currency(self) -> str:
        """Return the market's currency, or the default while that is not known."""
        return self.calendar.currency if self.calendar else Rules.currency

    @property
    def units(self) -> Units:
        """Return the units in which the party's figures are written."""
        return replace(Units.of(self.calendar), currency=self.currency)


@dataclass(kw_only=True)
class EtcView(View):
    """This view adds the ETC's ledger, roster and connections."""

    ledger: LedgerTail
    until_now: LedgerTail
    """The ledger without the periods that are still to come, once the market has begun."""
    phase: str | None
    roster: list[Member] = field(default_factory=list)
    connected: frozenset[str] = frozenset()
    rules: Rules | None = None
    """Those of its file, for the voltage band and the zones."""

    @property
    def cause(self) -> str | None:
        """Return the reason for its state, if that has one."""
        is_skipped = self.state == "period_skipped"
        return self.ledger.skipped[self.ledger.settled] if is_skipped else super().cause

    @property
    def period(self) -> int | None:
        """Return the first period that is not settled, if there is one."""
        over = self.calendar and self.ledger.settled >= self.calendar.periods
        return None if over else self.ledger.settled + 1

    @property
    def gate(self) -> float | None:
        """Return when that period's auction is due, in a market on the clock."""
        if not (self.period and self.calendar):
            return None
        begins = self.calendar.begins(self.period)
        return None if begins is None else begins - (self.calendar.gate_closure or 0.0)


@dataclass(kw_only=True)
class AgentView(View):
    """This view adds an agent's account and plan."""

    account: StateTail
    connected: bool | None
    """None for a running agent that writes no status, as that of release 0.1."""
    plan: HousePlan | None = None
    missed: tuple[Missed, ...] = ()

    @property
    def currency(self) -> str:
        """Return the currency of the agent's account, or else the market's."""
        return self.account.currency or super().currency
