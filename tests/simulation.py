"""The real state machines on a simulated network, under a simulated clock."""

import heapq
import random
from collections import defaultdict
from itertools import count

import dadp
from agents.account import Account
from agents.alone.known import Known
from agents.bidder import Bidder
from dadp_io.errors import RunError
from etc_server.coordinator import Coordinator
from etc_server.ledger import Ledger
from etc_server.service.roster import Admission
from protocol.codec import decode
from protocol.keys import Keys
from protocol.log import Log


class World:
    """The ledger, the accounts and the tariffs outlive a crash. All else is lost in it."""

    def __init__(self, table, seed=0, loss=0.0, twice=0.0, delay=0.001):
        self.scenario, self.rng = dadp.build(**table), random.Random(seed)
        self.loss, self.twice, self.delay = loss, twice, delay
        self.now, self.events, self.order = 0.0, [], count()
        self.people = {p.name: p for p in self.scenario.participants}
        self.keys = {name: Keys.generate() for name in ("ETC", *self.people)}
        self.cards = {name: self.keys[name].card(name, p.role) for name, p in self.people.items()}
        self.roster = [Admission(c, self.scenario.nodes.get(n)) for n, c in self.cards.items()]
        self.ledger, self.etc = Ledger(), None
        self.accounts = {name: Account(p.role) for name, p in self.people.items()}
        self.bidders, self.links, self.refusals = {}, {}, []
        self.tamper = lambda name, raw: [raw]
        """What really goes out in place of an agent's message."""
        self.withholds = lambda name, message: False
        """Whether a message to an agent is lost."""
        self.known = defaultdict(Known)
        self.skews = defaultdict(float)
        """By how much each party's wall clock is ahead."""
        rules = self.scenario.rules
        self.epoch = rules.start.timestamp() - rules.gate_closure if rules.live else 0.0
        """A live market's first gate closes at time 0."""
        for name in self.keys:
            self.start(name)

    def at(self, time, action, *args):
        heapq.heappush(self.events, (time, next(self.order), action, args))

    def start(self, name):
        def wall():
            return self.epoch + self.now + self.skews[name]

        if name == "ETC":
            parts = self.keys[name], self.roster, self.ledger, Log()
            self.etc = Coordinator(self.scenario.rules, *parts, lambda: self.now, wall=wall)
        else:
            known = (
                self.keys[name],
                self.keys["ETC"].card("ETC", "etc"),
                self.scenario.rules.publish_bids,
            )
            parts = self.people[name], *known, self.accounts[name], Log(), lambda: self.now
            self.bidders[name] = Bidder(*parts, known=self.known[name], wall=wall)
            self.links[name] = b"%d" % next(self.order)

    def crash(self, name, down=None):
        if name == "ETC":
            self.etc = None
        else:
            self.bidders.pop(name, None)
        if down is not None:
            self.at(self.now + down, self.start, name)

    def admit(self, participant):
        """A newcomer, or a new key for a name that is on the roster."""
        name, self.people[participant.name] = participant.name, participant
        self.keys[name] = Keys.generate()
        self.cards[name] = self.keys[name].card(name, participant.role)
        self.accounts.setdefault(name, Account(participant.role))
        self.roster = [Admission(c, self.scenario.nodes.get(n)) for n, c in self.cards.items()]
        self.etc.set_roster(self.roster)
        self.start(name)

    def copy_ledger(self, marked):
        """`marked` is a copy by `dadp backup`, which knows that it is one."""
        self.ledger.db.backup((copy := Ledger()).db)
        copy.market = self.ledger.market
        copy.set_doubt("the ledger is a backup" if marked else None)
        return copy

    def restore(self, copy, down=0.1):
        self.crash("ETC", down)
        self.ledger = copy

    def _post(self, action, *args):
        for _ in range((self.rng.random() >= self.loss) + (self.rng.random() < self.twice)):
            self.at(self.now + self.delay * self.rng.random() ** 3, action, *args)

    def _to_etc(self, name, link, raw):
        if self.etc:
            self.etc.receive(link, self.cards[name].transport_key, raw)

    def _to_agent(self, name, link, raw):
        if name in self.bidders and self.links[name] == link:
            message = decode(raw, ("etc", self.people[name].role))
            if self.withholds(name, message):
                return
            if type(message).__name__ == "Refusal":
                self.refusals.append((name, message.reason))
            try:
                self.bidders[name].receive(raw)
            except RunError:
                self.crash(name, 5.0)  # as a service manager would

    def run(self, until=3000.0):
        while self.now < until and not (self.etc and self.etc.phase == "done"):
            wakes = [until]
            if self.etc:
                self.etc.step()
                post, self.etc.sessions.outbox = self.etc.sessions.outbox, []
                for peer, link, raw in post:
                    self._post(self._to_agent, peer.card.name, link, raw)
                wakes.append(self.now if self.etc.phase == "done" else self.etc.wake_at())
            for name, bidder in self.bidders.items():
                bidder.step()
                if not bidder.done and self.now >= bidder.hello_at:
                    bidder.hello()
                post, bidder.outbox = bidder.outbox, []
                for raw in (each for honest in post for each in self.tamper(name, honest)):
                    self._post(self._to_etc, name, self.links[name], raw)
                wakes.append(until if bidder.done else min(bidder.hello_at, bidder.wake_at()))
            if self.events and self.events[0][0] <= min(wakes):
                self.now, _, action, args = heapq.heappop(self.events)
                action(*args)
            else:
                self.now = max(self.now, min(wakes))
        return list(self.ledger.results())
