"""The ETC as a state machine: messages and the time come in, and messages go out.

For each auction it gathers entries, runs the rounds, stores the result, and only then announces
it. `MOVES`, at the end, has its phases and what moves it from one to the next.
"""

import logging
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

from etc_server.algorithms import frame_limit, open_auction
from etc_server.auction import Auction, Conclusion, Occasion, results_of
from etc_server.ledger import Ledger
from etc_server.ledger.recovery import Recovery
from etc_server.membership import Admission, Membership
from etc_server.retail import in_parts, tariff_from
from etc_server.sessions import LONGEST_DETAIL, Peer, Sessions
from etc_server.sitting import Sitting
from protocol import messages as m
from protocol.bills import Bill
from protocol.blind.messages import Answer
from protocol.codec import WireError, decode, encode
from protocol.keys import Card, Keys
from protocol.log import Log
from protocol.results import AuctionResult, span
from protocol.retailer import Retailer
from protocol.status import warn, withdraw
from protocol.terms import Rules
from protocol.timetable import Timetable

logger = logging.getLogger(__name__)

Phase = Literal["recovering", "waiting", "entering", "bidding", "closing", "done"]
CATCH_UP = 100
"""Missed awards sent for each hello."""


class Coordinator:
    """Takes a market through its auctions. It touches no socket, and is told the time."""

    def __init__(
        self,
        rules: Rules,
        keys: Keys,
        roster: Iterable[Card | Admission],
        ledger: Ledger,
        log: Log,
        clock: Callable[[], float],
        on_settled: Callable[[AuctionResult], None] = lambda result: None,
        wall: Callable[[], float] | None = None,
    ) -> None:
        """`clock` times the deadlines. `wall` gives seconds since 1970, for the timetable alone."""
        self.rules, self.keys, self.ledger, self.log = rules, keys, ledger, log
        self.clock, self.wall, self.on_settled = clock, wall or clock, on_settled
        self.sessions = Sessions(log, frame_limit(rules))
        self.run = os.urandom(8)
        self.period = ledger.last_period() + 1
        self.last_prices = ledger.last_prices()
        self.phase: Phase = "waiting"
        self.deadline = -math.inf
        self.membership = Membership(rules, self.sessions, ledger)
        self.last = next(ledger.results(self.period - 2), None)
        """The result of the last period that is settled."""
        self.recovery = Recovery(ledger.market, self.run, keys, self.sessions)
        self.accepts_loss = False
        self.read_tariff: Callable[[int], Retailer] | None = None
        """Gives the retailer's tariff as it stands, for the periods from this one on."""
        self.publish: Callable[[], object] = lambda: None
        """Adds settled periods to `result.json`. Whoever drives it calls this now and then."""
        self.timetable = Timetable.of(rules)
        self._warned_of_clock = False
        self._unsure = self.period > 1
        """Whether it has yet to meet an agent who agrees with its ledger."""
        self._join_by = clock() + rules.join_timeout
        self._sitting = Sitting(self.sessions, self.period, {})
        self._awaited: set[str] = set()
        self._farewells: set[str] = set()
        self._auctions_held = 0
        self.set_roster(roster)
        self._next_period()
        if why := ledger.doubt():
            self._start_recovery(why)

    @property
    def auction(self) -> Auction | None:
        """Return the auction that is taking bids, if one is."""
        return self._sitting.auction

    @property
    def progress(self) -> float:
        """Return how far the running auction has come, from 0 to 1."""
        return self.auction.progress if self.auction else 0.0

    def set_roster(self, roster: Iterable[Card | Admission], revoked: Iterable[Card] = ()) -> None:
        """Take a new roster. New agents trade, and revoked ones stop, from the next auction on."""
        self.membership.set(roster)
        self.membership.revoked = list(revoked)
        if self.phase != "bidding":
            self._apply_roster()

    def _apply_roster(self) -> None:
        gone, new = self.membership.apply(self.period, self.phase == "recovering")
        for peer in gone:
            self._remove_entry(peer.card.name)
            self._sitting.members.pop(peer.card.name, None)
            withdraw(logger, f"declines:{peer.card.name}")
        if self.phase != "entering":
            return
        for peer in new:
            self._sitting.members[peer.card.name] = peer
            self._awaited.add(peer.card.name)
            wait = self.rules.bid_timeout if self._auctions_held else self.rules.join_timeout
            self.deadline = max(self.deadline, self._entry_deadline(self.clock() + wait))

    def _remove_entry(self, name: str) -> None:
        self._awaited.discard(name)
        self._sitting.entries.pop(name, None)

    def admits(self, key: bytes) -> bool:
        """Say whether an agent with this transport key may connect."""
        return self.membership.admits(key)

    def receive(self, link: bytes, key: bytes, raw: bytes | None) -> None:
        """Act on a message from the agent with this key, or refuse it and say why."""
        peer = self.sessions.by_key.get(key)
        if peer is None:  # revoked with its connection open, or admitted from the next auction on
            return
        if not self.sessions.hear(peer, link, raw, self.clock()) or raw is None:
            self._sitting.drop([peer.card.name], "it flooded the ETC")
            self._remove_entry(peer.card.name)
            return
        try:
            message = decode(raw, (peer.card.role, "etc"), self.sessions.frame_limit)
            self._dispatch(peer, link, message, raw)
        except WireError as error:
            self.sessions.refuse(peer, error.reason, error.detail, link)
            if error.reason != "replayed":
                self._sitting.strike(peer.card.name)

    def _dispatch(self, peer: Peer, link: bytes, message: m.Message, raw: bytes) -> None:
        name, role = peer.card.name, peer.card.role
        if getattr(message, "name", name) != name or getattr(message, "role", role) != role:
            raise WireError("impostor", f"this key is admitted as the {role} {name}, and no other")
        if isinstance(message, m.Hello):
            self._greet(peer, link, message)
        elif link != peer.link:
            raise WireError("replayed", "this connection has not said hello")
        elif isinstance(message, m.Bid | Answer):
            if self.auction is None:
                raise WireError("replayed", "this bid answers no open signal")
            self.auction.take(name, message, raw)
        elif isinstance(message, m.Receipt):
            self.recovery.take(peer, message.award)
            self._start_recovery(f"{name} holds an award that the ledger lacks")
        elif isinstance(message, m.Entry | m.Untimely):
            self._take_entry(peer, message)
        elif isinstance(message, m.Leave):
            text = "%s has left: it does not accept this market's `%s`"
            warn(logger, f"declines:{name}", text, name, message.term)
            peer.fall_silent(self.clock())
            self._awaited.discard(name)
        elif isinstance(message, m.Bye) and self.phase == "closing":
            self._farewells.add(name)
            self._awaited.discard(name)

    def _take_entry(self, peer: Peer, entry: m.Entry | m.Untimely) -> None:
        name = peer.card.name
        is_current = (entry.run, entry.period) == (self.run, self.period)
        if not (is_current and self.phase == "entering" and name in self._sitting.members):
            raise WireError("replayed", "this period is not open for entries")
        self._sitting.enter(entry)
        self._awaited.discard(name)
        peer.confirmed, self._unsure = peer.last_award, False

    def _fits_the_ledger(self, peer: Peer, hello: m.Hello) -> bool:
        """Say whether an agent's account agrees with the ledger, or may yet be made to."""
        if hello.booked <= peer.last_award:
            return hello.market in (b"", self.ledger.market)
        # An agent of release 0.1 cannot prove its later awards, so it is heard only at the start.
        is_heard = m.version_of(hello.instance) > 1 or not self._auctions_held
        return (
            hello.market == self.ledger.market
            and is_heard
            and not self.ledger.is_written_off(peer.card.name)
        )

    def _greet(self, peer: Peer, link: bytes, hello: m.Hello) -> None:
        """Send all that the agent may have missed. Hearing it twice does no harm."""
        if not self._fits_the_ledger(peer, hello):
            if not self._auctions_held:
                self._unsure = True
            raise WireError(
                "market", "this agent's account holds awards that this ETC's ledger lacks"
            )
        version = m.version_of(hello.instance)
        self.membership.check_version(version)
        sessions, name = self.sessions, peer.card.name
        if not sessions.claim(peer, link, hello, self.clock()):
            return
        peer.confirmed = hello.booked
        sessions.send(peer, self.membership.greeting(peer))
        for part in self._tariff():
            sessions.send(peer, part)
        self.recovery.claims[name] = hello.booked
        if hello.booked > peer.last_award:
            self.recovery.ask(peer)
            if version == 1 and self.phase != "recovering":
                self._start_recovery(f"{name} says that it holds an award that the ledger lacks")
            return
        if hello.booked < peer.last_award:
            for award in self.ledger.awards_after(name, hello.booked, CATCH_UP):
                sessions.send_raw(peer, award)
        if peer.version > 2:  # an older one could not tell that it has heard it before
            self._tell_lost(peer)
        self._repeat_request(peer)

    def _repeat_request(self, peer: Peer) -> None:
        """Send an agent whatever the ETC is waiting for it to answer."""
        sessions, name = self.sessions, peer.card.name
        if self.phase == "entering" and name not in self._sitting.entries:
            self._awaited.add(name)
            sessions.send(peer, m.Open(self.run, self.period, peer.last_award))
        elif self.auction and name in self.auction.waiting:
            sessions.send_raw(peer, self.auction.waiting[name])
        elif self.phase in ("closing", "done"):
            sessions.send(peer, m.Finish(peer.last_award))

    def step(self) -> None:
        """Do all that is due. Call it after taking messages, and at `wake_at`."""
        for peer, claim in self.sessions.successors(self.clock()):
            self._greet(peer, claim.link, claim.hello)
        self._check_clock()
        while self._move():
            pass

    def _check_clock(self) -> None:
        """Warn once for each time that a live market's ledger is ahead of the clock."""
        if not (self.rules.live and self.last):
            return
        ahead = self.timetable.gate(self.last.first_period) - self.wall()
        if ahead > 0 and not self._warned_of_clock:
            warn(
                logger,
                "clock",
                "the last settled gate, of period %d, lies %.0f s in the future. This machine's "
                "clock is wrong, or it was. No auction is held before the gate of period %d",
                *(self.last.first_period, ahead, self.period),
            )
        elif ahead <= 0 and self._warned_of_clock:
            withdraw(logger, "clock")
        self._warned_of_clock = ahead > 0

    def excuse_stall(self) -> None:
        """Extend the deadline after the ETC itself was held up, which must cost no agent."""
        if self.phase in ("recovering", "entering", "bidding"):
            self.deadline = max(self.deadline, self.clock() + self.rules.bid_timeout / 2)

    def wake_at(self) -> float:
        """Return the time on `clock` at which `step` is next due, if no message comes first."""
        due = self.deadline
        if self.phase == "waiting":
            due = self.clock() + (self.timetable.gate(self.period) - self.wall())
        elif self.rules.live and self.phase in ("entering", "bidding"):
            due = min(due, self.clock() + self._time_left())
        return min([due, *(claim.deadline for claim in self.sessions.claims.values())])

    def _move(self) -> bool:
        """Make the first move that is due, and say whether there was one."""
        for move in MOVES:
            if move.phase == self.phase and move.is_due(self):
                move.act(self)
                assert self.phase in move.leads_to
                return True
        return False

    def _is_late(self) -> bool:
        return self.clock() >= self.deadline

    def _gate_has_closed(self) -> bool:
        return self.wall() >= self.timetable.gate(self.period)

    def _time_left(self) -> float:
        return self.timetable.begins(self.period) - self.wall()

    def _has_begun(self) -> bool:
        return self.rules.live and self._time_left() <= 0

    def _entry_deadline(self, deadline: float) -> float:
        """Return a deadline for entries, which in a live market get half the time that is left.

        Otherwise one absent agent would cost everyone the period. A late opening counts as a timely
        one, so that all can still enter.
        """
        if not self.rules.live:
            return deadline
        usual = min(self.rules.gate_closure, self.timetable.seconds)
        return min(deadline, self.clock() + max(self._time_left(), usual) / 2)

    def _all_came_back(self) -> bool:
        return self.recovery.is_whole(self.period - 1)

    def _all_entered(self) -> bool:
        return bool(self._sitting.entries) and not self._awaited

    def _all_answered(self) -> bool:
        return not (self.auction and self.auction.waiting)

    def _all_left(self) -> bool:
        return not self._awaited

    def _start_recovery(self, why: str) -> None:
        """Hold no auction until every agent has shown what it was awarded."""
        if self.phase != "recovering":
            text = "%s, so the ETC asks every agent for its awards before it goes on"
            warn(logger, "recovering", text, why)
            self.log.add("note", "", f"restored at period {self.period}: {why}".encode())
            self.ledger.set_doubt(why)
            self.ledger.forget_skipped()
            self.period = self.ledger.last_period() + 1
            self.last = next(self.ledger.results(self.period - 2), None)
            self._sitting.auction, self.phase = None, "recovering"
            self._apply_roster()
        self.deadline = self.clock() + self.rules.join_timeout

    def take_bill(self, bill: Bill) -> None:
        """After a restore, take back the awards of a member whose agent does not come."""
        if self.recovery.take_bill(bill) > self.ledger.last_award(bill.name):
            self._start_recovery(f"the bill of {bill.name} holds an award that the ledger lacks")

    def _finish_recovery(self) -> None:
        peers = self.sessions.by_name
        for result in self.recovery.finish(self.ledger, self.rules, self.accepts_loss):
            self.last = result
            self.on_settled(result)
        withdraw(logger, "recovering")
        self.accepts_loss = False  # it was given for this restore, and for no later one
        self.period, self.last_prices = self.ledger.last_period() + 1, self.ledger.last_prices()
        for name, peer in peers.items():
            peer.last_award = self.ledger.last_award(name)
        self.log.add("note", "", f"restored up to period {self.period - 1}".encode())
        self.log.seal(self.period - 1)
        self._next_period()

    def _finish(self) -> None:
        self.ledger.store_farewells(self._farewells, self.period - 1)
        self.phase, self.deadline = "done", math.inf

    def _next_period(self) -> None:
        self._sitting, self.phase = Sitting(self.sessions, self.period, {}), "waiting"
        self._apply_roster()
        if self.period > self.rules.periods:
            self._start_closing()

    def _start_closing(self) -> None:
        """Tell the agents that the market has ended, and wait for each to confirm its awards."""
        self.phase, gone = "closing", self.ledger.farewells(self.period - 1)
        peers = [p for p in self.sessions.by_name.values() if p.card.name not in gone]
        peers = [peer for peer in peers if peer.link or peer.last_award]
        self._awaited = {p.card.name for p in peers if p.cut_off_until < self.clock()}
        behind = any(peer.confirmed < peer.last_award for peer in peers)
        wait = self.rules.join_timeout if behind else self.rules.bid_timeout
        self.deadline = self.clock() + wait
        self._ask(peers, lambda peer: m.Finish(peer.last_award))

    def _skip(self) -> None:
        """Give up the periods that have begun, and any auction of them that is under way."""
        last = min(self.timetable.period_at(self.wall()), self.rules.periods)
        periods = range(self.period, max(last, self.period) + 1)
        if self.phase == "waiting":
            why = "the ETC was down, or not ready in time"
        elif self.phase == "entering":
            why = "the ETC was still waiting for entries"
        else:
            why = "the auction was still running. If that recurs, raise `gate_closure`"
        text = "skipped %s, since nobody can follow an award for a period that has begun: %s"
        logger.warning(text, span(periods[0], periods[-1]), why)
        self._read_tariff_again()
        self.log.flush()
        self.ledger.store_skipped((results_of([[]], t, self.rules)[0] for t in periods), why)
        self.log.seal(periods[-1])
        self.period, self.last_prices = periods.stop, {}
        self.last = next(self.ledger.results(self.period - 2))
        self._next_period()

    def _ask(self, peers: Iterable[Peer], message: Callable[[Peer], m.Message]) -> None:
        self.sessions.request(
            (p, encode(message(p), ("etc", p.card.role))) for p in peers if p.link
        )

    def _open(self) -> None:
        """Ask every member for its entry, except those that have been silent for too long."""
        self.phase = "entering"
        now, members = self.clock(), self._sitting.members
        members |= self.sessions.by_name
        peers = [p for p in members.values() if not p.silent or now < p.awaited_until]
        self._awaited = {peer.card.name for peer in peers}
        # With nobody to wait for, a short deadline would only use up the periods.
        wait = self.rules.bid_timeout if peers else self.rules.join_timeout
        deadline = now + wait if self._auctions_held else max(now + wait, self._join_by)
        self.deadline = self._entry_deadline(deadline)
        self._read_tariff_again()
        for part in self._tariff():
            for peer in members.values():
                self.sessions.send(peer, part)
        self._ask(peers, lambda peer: m.Open(self.run, self.period, peer.last_award))

    def _read_tariff_again(self) -> None:
        if self.read_tariff:
            self.rules = replace(self.rules, retailer=self.read_tariff(self.period))

    def _tariff(self) -> list[m.Tariff]:
        retailer = self.rules.retailer
        return list(in_parts(tariff_from(retailer, self.period))) if retailer else []

    def _mark_silent(self, names: Iterable[str]) -> None:
        for name in names:
            self._sitting.members[name].fall_silent(self.clock() + self.rules.join_timeout)

    def _start_auction(self) -> None:
        sitting = self._sitting
        # In a live market, an auction without anyone would use up periods that are yet to begin.
        needs_an_entry = self._unsure or self.rules.live
        if not sitting.members or (needs_an_entry and not sitting.entries):
            self.deadline = self._entry_deadline(self.clock() + self.rules.join_timeout)
            return
        sitting.tell_late(self._awaited)
        self._mark_silent(self._awaited)
        self.phase, sitting.started = "bidding", self.clock()
        entrants = {
            name: self.membership.entrant(sitting.members[name], carriers)
            for name, carriers in sitting.entries.items()
        }
        occasion = Occasion(
            self.ledger.market,
            self.run,
            self.rules.auction_from(self.period),
            entrants,
            self.recovery.memo_key,
            suspects=self.ledger.suspects(),
            sums_log=self.log if self.sessions.log_masked == "sums" else None,
            terms=self.membership.terms_digest(self._tariff()),
        )
        rules = replace(self.membership.zoned, retailer=self.rules.retailer)
        sitting.auction = open_auction(occasion, rules, self.last_prices)

    def _drop_the_late(self) -> None:
        late = list(self.auction.waiting) if self.auction else []
        self._mark_silent(late)
        self._sitting.drop(late, "it missed the deadline for a bid")

    def _next_round(self) -> None:
        if (auction := self.auction) is None:
            return
        seconds = self.clock() - self._sitting.started if auction.round else 0.0
        if (conclusion := self._sitting.next_round(auction)) is None:
            self.deadline = self.clock() + self.rules.bid_timeout
        elif self._has_begun():  # while the last step was worked out
            self._skip()
        else:
            self._settle(auction, conclusion, seconds)

    def _settle(self, auction: Auction, conclusion: Conclusion, seconds: float) -> None:
        sitting = self._sitting
        results = sitting.results(auction, conclusion, self.rules, seconds)
        awards, last = sitting.sign(conclusion, self.keys), results[-1]
        self.log.flush()
        self.ledger.store(results, conclusion, awards)

        sitting.announce(auction, conclusion, awards, last.period)
        self.last = last
        _warn_of_repeated_tariff(results)
        if last.lost:
            logger.warning("%s", last.loss())
            for peer in sitting.members.values():
                self._tell_lost(peer)
        self.log.seal(last.period)
        self.last_prices = {
            each.carrier: each.price for each in last.markets if each.price is not None
        }
        self.period, self._auctions_held = last.period + 1, self._auctions_held + 1
        for result in results:
            self.on_settled(result)
        self._next_period()

    def _tell_lost(self, peer: Peer) -> None:
        """Tell an agent if the last auction was lost while it was a member."""
        last = self.last
        if not (last and last.lost and peer.since <= last.period):
            return
        if peer.version > 2:
            cause = last.lost[:LONGEST_DETAIL]
            self.sessions.send(peer, m.Lost(last.first_period, last.period, peer.last_award, cause))
        else:
            self.sessions.send(peer, m.Refusal("absent", last.loss()[:LONGEST_DETAIL]))


def _warn_of_repeated_tariff(results: list[AuctionResult]) -> None:
    withdraw(logger, "tariff-repeated")
    repeated = [each.period for each in results if each.retailer and each.retailer.repeated]
    if repeated:
        text = "%s: the retailer's tariff has no value, so an earlier one repeats. Update it"
        warn(logger, "tariff-repeated", text, span(repeated[0], repeated[-1]))


class Move(NamedTuple):
    """In `phase`, when `is_due` holds, the coordinator does `act`."""

    phase: Phase
    is_due: Callable[[Coordinator], bool]
    act: Callable[[Coordinator], None]
    leads_to: tuple[Phase, ...] = get_args(Phase)
    """The phases that may follow."""


_NEXT_PERIOD: tuple[Phase, ...] = "waiting", "closing"

MOVES = (
    Move("recovering", Coordinator._all_came_back, Coordinator._finish_recovery, _NEXT_PERIOD),
    Move("recovering", Coordinator._is_late, Coordinator._finish_recovery, _NEXT_PERIOD),
    Move("waiting", Coordinator._has_begun, Coordinator._skip, _NEXT_PERIOD),
    Move("entering", Coordinator._has_begun, Coordinator._skip, _NEXT_PERIOD),
    Move("bidding", Coordinator._has_begun, Coordinator._skip, _NEXT_PERIOD),
    Move("waiting", Coordinator._gate_has_closed, Coordinator._open, ("entering",)),
    Move("entering", Coordinator._all_entered, Coordinator._start_auction, ("entering", "bidding")),
    Move("entering", Coordinator._is_late, Coordinator._start_auction, ("entering", "bidding")),
    Move("bidding", Coordinator._all_answered, Coordinator._next_round, ("bidding", *_NEXT_PERIOD)),
    Move("bidding", Coordinator._is_late, Coordinator._drop_the_late, ("bidding",)),
    Move("closing", Coordinator._all_left, Coordinator._finish, ("done",)),
    Move("closing", Coordinator._is_late, Coordinator._finish, ("done",)),
)
"""The first row that applies is taken. Only a message or a bill leads to `recovering`, and a
recovery that finds awards missing stops the ETC."""
