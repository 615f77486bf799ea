"""One auction from its opening to its awards: who has entered, the rounds, and who is left out."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from etc_server.auction import Auction, Conclusion, results_of
from etc_server.sessions import Peer, Sessions
from protocol.codec import encode
from protocol.keys import Keys
from protocol.messages import Entry, Untimely
from protocol.results import AuctionResult
from protocol.status import warn, withdraw
from protocol.terms import ROLES, Carrier, Rules

logger = logging.getLogger(__name__)

STRIKES = 3
"""Invalid messages in one auction after which an agent is dropped from it."""
TOO_EARLY = "the clocks differ: by its own, the gate was over ten minutes away"
TOO_LATE = "the clocks differ, or its link is slow: by its own clock, the period had begun"


class Sitting:
    """Carries one auction's requests and results to the members."""

    def __init__(self, sessions: Sessions, period: int, members: dict[str, Peer]) -> None:
        """`members` is the roster as it stands when the period opens."""
        self.sessions, self.period, self.members = sessions, period, members
        self.entries: dict[str, list[Carrier]] = {}
        self.auction: Auction | None = None
        """None while entries are taken."""
        self.started = 0.0
        self._untimely: dict[str, str] = {}
        """Those who have declined by their own clocks, each with the reason."""
        self._strikes: Counter[str] = Counter()

    def enter(self, entry: Entry | Untimely) -> None:
        """Take an agent's answer to the opening. One that declines enters no market."""
        if isinstance(entry, Entry):
            self.entries[entry.name] = entry.carriers
            self._untimely.pop(entry.name, None)
            withdraw(logger, f"declines:{entry.name}")
        else:
            why = TOO_EARLY if entry.early else TOO_LATE
            self.entries[entry.name], self._untimely[entry.name] = [], why
            text = "%s declines the auction, as %s. Check both machines' clocks"
            warn(logger, f"declines:{entry.name}", text, entry.name, why)

    def drop(self, names: list[str], why: str) -> None:
        """Go on without those of these agents who are bidding, and tell them why."""
        if not self.auction:
            return
        bidding = [name for name in names if name in self.auction.bidders]
        if bidding:
            self.auction.drop(bidding, why)
            self._tell_dropped(self.auction, bidding)

    def tell_late(self, names: Iterable[str]) -> None:
        """Tell those who are connected, but have not entered, that they are left out."""
        for peer in (self.members[name] for name in sorted(names)):
            if peer.link and not peer.silent:
                detail = f"left out of period {self.period} because it did not enter in time"
                self.sessions.refuse(peer, "absent", detail)

    def strike(self, name: str) -> None:
        """Count an invalid message against an agent whose answer is awaited."""
        if self.auction and name in self.auction.waiting:
            self._strikes[name] += 1
            if self._strikes[name] >= STRIKES:
                self.drop([name], "its bids were invalid")

    def _tell_dropped(self, auction: Auction, names: Iterable[str]) -> None:
        for name in names:
            detail = f"left out of period {self.period} because {auction.dropped[name]}"
            self.sessions.refuse(self.members[name], "absent", detail)

    def next_round(self, auction: Auction) -> Conclusion | None:
        """Send the next requests, unless the auction is over."""
        told, conclusion = len(auction.dropped), auction.advance()
        self._tell_dropped(auction, list(auction.dropped)[told:])
        if conclusion is None:
            self._publish(auction)
            self.sessions.request((self.members[n], raw) for n, raw in auction.waiting.items())
        return conclusion

    def _publish(self, auction: Auction) -> None:
        notices, auction.notices = auction.notices, []
        for notice in notices:
            raw = encode(notice, ("etc", ROLES[0]))
            for peer in self.members.values():
                self.sessions.send_raw(peer, raw)

    def results(
        self, auction: Auction, conclusion: Conclusion, rules: Rules, seconds: float
    ) -> list[AuctionResult]:
        """Return the result of each period, with who was absent or left out."""
        left_out = self._untimely | auction.dropped
        absent = {*self.members.keys() - self.entries.keys(), *left_out}
        course = auction.round, seconds, absent, left_out
        results = results_of(conclusion.markets, self.period, rules, *course)
        for market in (market for result in results for market in result.markets):
            market.notes.extend(f"{n} was dropped: {why}" for n, why in auction.dropped.items())
        last = replace(results[-1], advice=list(conclusion.advice), emissions=conclusion.emissions)
        return [*results[:-1], last]

    def sign(self, conclusion: Conclusion, keys: Keys) -> dict[str, bytes]:
        """Return each agent's award, encoded and signed."""
        return {
            name: encode(award, ("etc", self.members[name].card.role), keys)
            for name, award in conclusion.awards.items()
        }

    def announce(
        self, auction: Auction, conclusion: Conclusion, awards: dict[str, bytes], last: int
    ) -> None:
        """Send the notices and the awards. Call it only once they are in the ledger."""
        self._publish(auction)
        for name, message in conclusion.tidings:
            self.sessions.send(self.members[name], message)
        for name, raw in awards.items():
            self.members[name].last_award = last
            self.sessions.send_raw(self.members[name], raw)
