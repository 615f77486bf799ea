"""An LA or ESP as a state machine: messages and the time come in, and messages go out."""

import logging
import math
import os
import time
from collections.abc import Callable, Mapping
from itertools import islice
from typing import TYPE_CHECKING

from agents.account import Account
from agents.alone.known import Known
from agents.blind.attendance import Attendance
from agents.blind.peers import Party, Peers
from agents.blind.plan import checked_plan
from agents.cautions import warn_of_clocks, warn_of_slowness
from agents.devices.portfolio import Portfolio
from agents.devices.programme import Readings
from agents.devices.recovery import warming_up
from agents.guards import Guards
from agents.inputs.source import timing
from agents.paper.answering import Bidding
from agents.participant import Participant, Position
from agents.strategy.strategist import Strategist
from agents.timekeeper import FETCHING, Timekeeper
from dadp_io.errors import RunError
from protocol import messages as m
from protocol.bills import periods_of, read_award
from protocol.blind import messages as b
from protocol.codec import WireError, decode, encode, is_signed_by
from protocol.flow import Route
from protocol.keys import Card, Keys
from protocol.log import Log
from protocol.recording import add_digest
from protocol.results import loss_text
from protocol.status import warn, withdraw
from protocol.terms import CARRIERS, ETC, MAX_HORIZON, Awards, Carrier, Publication, Rules

if TYPE_CHECKING:
    from agents.blind.answering import Answering

logger = logging.getLogger(__name__)

LONGEST_QUIET = 30.0
"""Seconds. An agent that hears nothing says hello, at intervals that double up to this."""
MOST_ASKS = 4
"""For the terms, when a call names others than it has. After that it declines."""
_REMEDIES = {
    "version": "Install the same release of dadp as the ETC.",
    "duplicate": "Stop the other process first.",
    "revoked": "Ask the operator.",
    "impostor": "Put `name` and `role` back as they are on its card.",
    "market": "Check `address`, or give the new market a new folder.",
}
"""The refusals that an agent cannot get over by itself."""


def _had_heat_on_sale(award: m.Award | b.AnySchedule | None) -> bool:
    lines = award.lines if award else ()
    return any(line.carrier == "heat" and line.status != "no_trade" for line in lines)


class Bidder(Timekeeper):
    """An agent's side of the protocol: `receive` takes a frame, and answers go in `outbox`."""

    entropy: Callable[[int], bytes] = staticmethod(os.urandom)
    """Of its secret starting points. Tests seed it."""

    def __init__(
        self,
        participant: Participant,
        keys: Keys,
        etc: Card,
        allows: Publication,
        account: Account,
        log: Log,
        clock: Callable[[], float],
        peers: Peers | None = None,
        awards: Awards | None = None,
        known: Known | None = None,
        wall: Callable[[], float] = time.time,
    ) -> None:
        """`allows` and `awards` are the loosest policies that it accepts. `clock` times its waits,
        and `wall` gives seconds since 1970, for the timetable of a live market."""
        attendance = Attendance(keys.card(participant.name, participant.role), log)
        guards = Guards(allows, awards)
        super().__init__(participant, account, attendance, guards, peers, known, clock, wall)
        self.name, self.keys, self.etc, self.log = participant.name, keys, etc, log
        self.outbox: list[bytes] = []
        """To be sent once the log is flushed."""
        self.lost: m.Lost | None = None
        """The last auction, if that settled nothing."""
        self.outlook: b.Outlook | None = None
        self.ahead: Mapping[int, Readings] = {}
        """What it planned for the last auction's look-ahead."""
        self.strategist = Strategist(account)
        self.hello_at = 0.0
        self.keeps_digests = False
        """Whether it logs a masked frame only by its digest."""
        log.introduce(etc)
        self._inward: Route = "etc", participant.role
        self._outward: Route = participant.role, "etc"
        self._instance = os.urandom(2) + m.FOURTH + m.NEWEST + m.NEWER
        self._quiet = 0.0
        self._asked_at = -1
        self._asked_for_terms = 0
        self._sealed = account.last_award
        self._entered = b"", 0
        self._fetch_more_at = math.inf

        last = account.last_raw
        self._last_traded = read_award(last, participant.role) if last else None
        self._bidding = Bidding()
        self._answering: Answering | None = None

    @property
    def _blind(self) -> m.Terms | None:
        return self.terms if self.terms and self.terms.algorithm == "blind" else None

    @property
    def _earliest(self) -> int:
        """The first period that it may still trade in."""
        return max(self.account.through + 1, self._answering.period if self._answering else 1)

    def hello(self) -> None:
        """Greet the ETC with the last award that it has, and double the wait for the next hello."""
        account, role = self.account, self.participant.role
        self._send(m.Hello(self.name, role, self._instance, account.market, account.last_award))
        self._quiet = min(max(2 * self._quiet, self._patience), LONGEST_QUIET)
        self.hello_at, self._fetch_more_at = self.clock() + self._quiet, math.inf

    @property
    def _patience(self) -> float:
        return min(self.rules.bid_timeout / 4, LONGEST_QUIET) if self.rules else 2.0

    def _send(self, message: m.Message, keys: Keys | None = None) -> None:
        self._post(encode(message, self._outward, keys))

    def _post(self, raw: bytes) -> None:
        if not (self.keeps_digests and add_digest(self.log, "sent", ETC, raw, self._outward)):
            self.log.add("sent", ETC, raw)
        self.outbox.append(raw)

    def receive(self, raw: bytes) -> None:
        """Log a frame from the ETC and act on it. One that is invalid only gets a warning."""
        self.log.add("received", ETC, raw)
        if self.done:
            return
        try:
            message = decode(raw, self._inward)
            if getattr(message, "name", self.name) != self.name:
                raise WireError("forbidden", "it is addressed to another agent")
            began = self.clock()
            self._dispatch(message, raw)
            if self.rules and self.clock() - began > self.rules.bid_timeout:
                warn_of_slowness(self.participant, self.clock() - began, self.rules.bid_timeout)
        except WireError as error:
            if error.reason == "version":
                raise RunError(f"{self.name}: {error.detail}. {_REMEDIES['version']}") from None
            logger.warning("%s: ignored a message from the ETC: %s", self.name, error.detail)

    def _dispatch(self, message: m.Message, raw: bytes) -> None:
        if isinstance(message, m.AnyTerms):
            self.log.keep_terms(ETC, raw)
        if isinstance(message, m.Bylaws):
            self._welcome(message.charter, message.operator == "checked")
            self.known.learn_bylaws(message)
        elif isinstance(message, m.Welcome | m.Terms | m.Charter):
            self._welcome(message)
            self.known.learn_bylaws(None)
        elif isinstance(message, m.Refusal):
            self._refused(message)
        elif isinstance(message, m.Probe):
            self.hello()
        elif isinstance(message, m.Bulletin):
            self._check_bulletin(message)
        elif self.rules is None:
            self._catch_up()
        elif isinstance(message, m.Tariff):
            self.known.learn_tariff(message)
        elif self.known.lacks_tariff:
            self._catch_up()
        else:
            self._quiet = self._patience
            self.hello_at = min(self.clock() + self._quiet, self._fetch_more_at)
            self._trade(message, raw, self.rules)

    def _trade(self, message: m.Message, raw: bytes, rules: m.Welcome) -> None:
        """Act on a message that needs the market's terms, all of which it has by now."""
        if isinstance(message, m.Signal):
            self._bid(message, raw, rules)
        elif isinstance(message, b.Request):
            self._answer(message, raw, rules)
        elif isinstance(message, m.Award | b.AnySchedule):
            self._record(message, raw, rules)
        elif isinstance(message, m.Open | m.Finish):
            self._go_on(message, rules)
        elif isinstance(message, m.Recall):
            self._hand_back(message)
        elif isinstance(message, m.Lost):
            self._note_loss(message, rules)
        elif isinstance(message, b.Outlook):
            self.outlook = message
        elif isinstance(message, b.Cause):
            self.account.causes |= dict.fromkeys(message.periods, message.text)

    def _check_bulletin(self, bulletin: m.Bulletin) -> None:
        allows = self.guards.publish_bids
        if allows == "none" or (allows == "final" and not bulletin.final):
            raise RunError(f"{self.name}: the ETC publishes bids that this agent does not allow.")

    def _catch_up(self) -> None:
        """Ask for what was missed, once for each gap."""
        if self._asked_at != self.account.last_award:
            self._asked_at = self.account.last_award
            self.hello()

    def _welcome(self, message: m.Welcome | m.Terms | m.Charter, checked: bool = False) -> None:
        charter = message if isinstance(message, m.Charter) else None
        inner = message.terms if isinstance(message, m.Charter) else message
        rules, terms = (inner.welcome, inner) if isinstance(inner, m.Terms) else (inner, None)
        if rules.period_hours <= 0 or rules.bid_timeout <= 0:
            raise WireError("invalid", "its rules make no sense")
        is_joining = self.rules is None
        earlier = self.rules, self.terms, self.charter
        self.rules, self.terms, self.charter = rules, terms, charter
        self._check_guards(rules, checked)
        if is_joining:
            withdraw(logger, "stopped", "unit")
            policy = f"publish_bids is {rules.publish_bids}"
            policy = f"it is blind, with {self._blind.awards} awards" if self._blind else policy
            logger.info("%s: joined; %s", self.name, policy)
            if self.source and self.guards.unit is None and self.unit != Rules.unit:
                text = "%s: its file has no `unit`, so its figures count in the market's %s."
                warn(logger, "unit", text, self.name, self.unit)
        if self.source and earlier != (rules, terms, charter):
            self.participant = self.source.aligned(timing(rules, terms, 1, self.unit))

    def _check_guards(self, rules: m.Welcome, checked: bool) -> None:
        """Leave the market if its terms are looser than this agent accepts."""
        objection = self.guards.objection(
            self.participant, rules, self._blind, self.unit, self._last_traded
        )
        if objection is None and not checked:
            objection = self.guards.objection_to_trust(self.attendance.has_been_summed)
        if objection:
            term, remedy = objection
            self.rules = None
            if self.charter:
                self._send(m.Leave(self.name, term))
            raise RunError(f"{self.name}: {remedy}")

    def _note_loss(self, lost: m.Lost, rules: m.Welcome) -> None:
        if lost.last_award > self.account.last_award:
            self._catch_up()
        elif lost.period > self.account.last_award:
            text = loss_text(lost.first, lost.period, lost.cause)
            if lost != self.lost:
                withdraw(logger, "lost")
                warn(logger, "lost", "%s: %s", self.name, text)
            self.lost = lost
            if not self._is_early(lost.first):
                why = text if self._blind else None
                self._pass_to(lost.first, rules)
                self._pass_to(min(lost.period, rules.periods) + 1, rules, why)

    def _refused(self, refusal: m.Refusal) -> None:
        if refusal.reason in _REMEDIES:
            raise RunError(f"{self.name}: {refusal.detail}. {_REMEDIES[refusal.reason]}")
        level = logging.DEBUG if refusal.reason == "replayed" else logging.WARNING
        logger.log(level, "%s: the ETC says: %s", self.name, refusal.detail)

    def _go_on(self, message: m.Open | m.Finish, rules: m.Welcome) -> None:
        """Move on to the auction that opens, or to the market's end."""
        coming = message.period if isinstance(message, m.Open) else rules.periods + 1
        if self.lost and coming > self.lost.period + 1:
            self.lost = None
            withdraw(logger, "lost")
        if message.last_award > self.account.last_award:
            self._catch_up()
        elif isinstance(message, m.Finish):
            self._pass_to(rules.periods + 1, rules)
            self.account.secure()
            self._send(m.Bye(self.name))
            self.done = True
        elif message.period > self.account.last_award:
            if self._is_untimely(message.period):
                self._decline(message)
            else:
                self._prepare_for(message, rules)
                self._enter(message, rules)

    def _prepare_for(self, opening: m.Open, rules: m.Welcome) -> None:
        """Bring its files, its account and its log up to the start of this auction."""
        period = opening.period
        withdraw(logger, "clocks")
        if self.timetable:
            self.account.reopen(period)  # its clock may have been ahead for a while
        if self.source and self._entered != (opening.run, period):
            self._entered = opening.run, period
            self._read_files(self.source, timing(rules, self.terms, period, self.unit))
        # It may have fetched awards since it was welcomed.
        self._check_guards(rules, self.known.is_checked)
        self._pass_to(period, rules)
        self._take_measurements(rules)
        self._seal(period - 1)
        self._warn_of_missing_data(period)

    def _enter(self, opening: m.Open, rules: m.Welcome) -> None:
        """Tell the ETC which carriers it trades in this auction."""
        period = opening.period
        if period < self._earliest:  # a restored ETC may open an old auction
            self._send(m.Entry(opening.run, self.name, period, []))
            return
        # In a blind market even its carriers would tell one agent from another.
        carriers = CARRIERS if self._blind else self._enters(period, rules)
        if self.known.bylaws and self.known.is_checked:
            stop = min(period + self.known.bylaws.longest_auction, rules.periods + 1)
            is_idle = not any(map(self.participant.carriers, range(period, stop)))
            self.attendance.enter(period, is_idle)
        self._send(m.Entry(opening.run, self.name, period, list(carriers)))

    def _decline(self, opening: m.Open) -> None:
        early = self._is_early(opening.period)
        warn_of_clocks(self.name, early)
        self._send(m.Untimely(opening.run, self.name, opening.period, early))

    def _seal(self, period: int) -> None:
        if period > self._sealed:
            self._sealed = period
            self.log.seal(period)

    def _enters(self, period: int, rules: m.Welcome) -> tuple[Carrier, ...]:
        own = self.strategist.bidder(self.participant, period, self._setting(rules))
        return own.carriers(period) if own else ()

    def _position(self, own: Participant, period: int, rules: m.Welcome) -> Position:
        return self._bidding.position(own, period, rules.period_hours, self.account.indoor)

    def _bid(self, signal: m.Signal, raw: bytes, rules: m.Welcome) -> None:
        if self._blind:
            raise WireError("forbidden", "it asks for an open bid in a blind market")
        if not self.account.through < signal.period <= rules.periods:
            return
        own: Participant | None = self.participant
        if self.strategist.has_strategy(self.participant):
            own = self.strategist.bidder(self.participant, signal.period, self._setting(rules))
        if own:
            bid = self._bidding.bid(self._position(own, signal.period, rules), signal, raw)
            self._send(bid, self.keys if signal.binding else None)

    def _answer(self, request: b.Request, raw: bytes, rules: m.Welcome) -> None:
        if (terms := self._blind) is None:
            raise WireError("forbidden", "it is a blind market's, and this is none")
        answering = self._answering
        is_open = self._earliest <= request.period <= rules.periods
        if not is_open or self._is_untimely(request.period):
            return
        if isinstance(request, b.CheckedCall) and self._asks_for_terms(request):
            return
        if answering is None or answering.period != request.period:
            from agents.blind import answering as blind  # it loads NumPy

            answering = blind.Answering(request.period, self._outward, self.entropy)
            self._answering = answering

        def portfolio(periods: range) -> Portfolio:
            for period in periods:
                self._warn_of_missing_data(period)
            own, before = self._as_seen(rules), self.account.begin_plan(periods[0])
            if not _had_heat_on_sale(self._last_traded):
                own = warming_up(own, periods, rules.period_hours, before)
            return self.strategist.portfolio(own, periods, self._setting(rules), before)

        party = Party(self.keys, self.peers, terms, self.charter, portfolio)
        if self.known.is_checked:
            party = party._replace(attendance=self.attendance, terms_digest=self.known.digest)
        if answer := answering.answer(request, raw, party):
            self._post(answer)

    def _asks_for_terms(self, call: b.CheckedCall) -> bool:
        """If the call names other terms than it has, it may have missed a message."""
        if call.terms == self.known.digest:
            self._asked_for_terms = 0
            return False
        self._asked_for_terms += 1
        if self._asked_for_terms > MOST_ASKS:
            self._asked_for_terms = 0
            return False
        self.hello()
        return True

    def _record(self, award: m.Award | b.AnySchedule, raw: bytes, rules: m.Welcome) -> None:
        """Book an award if it is the next one, and ask for those before it if it is not."""
        account = self.account
        if award.period <= account.last_award:
            return
        if award.market != rules.market or not is_signed_by(raw, self.etc):
            raise WireError("invalid", "its award is not signed by the ETC for this market")
        if award.previous != account.last_award:
            self._catch_up()
            return
        if self._has_begun(award.period + 1) and award.period > account.through:
            self._fetching_until = self.clock() + FETCHING
            self.hello_at = self._fetch_more_at = self.clock() + FETCHING / 10
        if isinstance(award, m.Award):
            self._book_award(award, raw, rules)
        else:
            self._book_schedule(award, raw, rules)
        self._last_traded, self.lost = award, None
        self.fallback.end_with(periods_of(award))
        withdraw(logger, "lost", "declined", "slow")
        self._seal(award.period)

    def _book_award(self, award: m.Award, raw: bytes, rules: m.Welcome) -> None:
        self._bidding.check(award)
        self._pass_to(award.period, rules)
        position = self._position(self.participant, award.period, rules)
        self.account.record(award, raw, position, rules.periods)
        logger.info("%s: period %d is booked", self.name, award.period)

    def _book_schedule(self, award: b.AnySchedule, raw: bytes, rules: m.Welcome) -> None:
        if not 0 <= award.period - award.first < MAX_HORIZON:
            raise WireError("invalid", "its award has too many periods, or none")
        consented = self._answering.plan_for(award) if self._answering else None
        plan = checked_plan(award, self.keys, consented, self.attendance.was_summed(award.first))
        if self.known.is_checked and self._answering and self._answering.went_on(award):
            self.attendance.warn_of_earlier_attempt(award.first)
        self.account.take_back(award.first)
        self._pass_to(award.first, rules)
        own, setting = self._as_seen(rules), self._setting(rules)
        instead = self.fallback.done_instead(periods_of(award), plan, own, setting)
        currency = self.terms.currency if self.terms else Rules.currency
        self.account.record_schedule(award, raw, plan, own, setting, currency, instead)
        self.ahead = plan.ahead if plan and not instead else {}
        self._answering = None
        span = f"{award.first} to " if award.first < award.period else ""
        logger.info("%s: period %s%d is booked", self.name, span, award.period)

    def _hand_back(self, recall: m.Recall) -> None:
        entries = self.account.history(recall.after + 1)
        later = (e["award"] for e in entries if e["period"] > recall.after)
        for award in islice(filter(None, later), m.RECEIPTS):
            self._send(m.Receipt(self.name, b.Blob(bytes.fromhex(award))))
