"""After a restore from an old copy: taking back from the agents what the ETC has signed."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping

from dadp_io.errors import RunError
from etc_server.auction import Conclusion, results_of
from etc_server.ledger import Ledger
from etc_server.ledger.kept_awards import Kept, gaps, markets
from etc_server.ledger.memo import memo_key
from etc_server.sessions import Peer, Sessions
from protocol import messages as m
from protocol.bills import Bill, periods_of, read_award
from protocol.codec import WireError, is_signed_by
from protocol.keys import Keys
from protocol.results import AuctionResult, span
from protocol.terms import ETC, Role, Rules

logger = logging.getLogger(__name__)

NAMED = 10


class Unrecovered(RunError):
    """The ledger lacks awards that cannot be had back."""


class Recovery:
    """An agent's word that it has a later award proves nothing. The ETC's own signature does."""

    def __init__(self, market: bytes, run: bytes, keys: Keys, sessions: Sessions) -> None:
        self.market, self.run, self.sessions = market, run, sessions
        self.etc, self.memo_key = keys.card(ETC, "etc"), memo_key(keys)
        self.claims: dict[str, int] = {}
        """For each agent that has said hello, the last award that it says it has."""
        self.kept: dict[str, list[Kept]] = {}
        """The awards that each has handed back, in order."""
        self._billed: list[Kept] = []
        """The awards from bills."""
        self._asked: dict[str, int] = {}
        self._checked = 0, True
        """How many awards had come back at the last look for gaps, and whether it found none."""

    def _reached(self, peer: Peer) -> int:
        kept = self.kept.get(peer.card.name)
        return kept[-1].award.period if kept else peer.last_award

    def is_ahead(self, peer: Peer) -> bool:
        """Say whether an agent claims an award beyond those stored or handed back."""
        return self.claims.get(peer.card.name, 0) > self._reached(peer)

    def ask(self, peer: Peer) -> None:
        """Ask an agent for its next awards, if it has any and can hand them back."""
        if self.is_ahead(peer) and peer.version > 1:
            self._asked[peer.card.name] = m.RECEIPTS
            self.sessions.expect(peer, m.RECEIPTS)
            self.sessions.send(peer, m.Recall(self.run, self._reached(peer)))

    def take(self, peer: Peer, raw: bytes) -> None:
        """Keep an award that an agent hands back, or raise WireError unless it is the next."""
        name = peer.card.name
        kept = self._signed(name, peer.card.agent_role, raw)
        award, reached = kept.award, self._reached(peer)
        if name not in self._asked or award.period <= reached or award.previous > reached:
            raise WireError("replayed", "this is not the award that was asked for")
        self.kept.setdefault(name, []).append(kept)
        self._asked[name] -= 1
        if not self._asked[name]:
            self.ask(peer)

    def take_bill(self, bill: Bill) -> int:
        """Keep a bill's awards, and return the last period that they cover."""
        found = [self._signed(bill.name, bill.role, bytes.fromhex(text)) for text in bill.awards]
        self._billed += found
        self._checked = -1, False
        return max((kept.award.period for kept in found), default=0)

    def _signed(self, name: str, role: Role, raw: bytes) -> Kept:
        award = read_award(raw, role)
        if (award.market, award.name) != (self.market, name) or not is_signed_by(raw, self.etc):
            raise WireError(
                "market", "this agent's account holds awards that this ETC did not sign"
            )
        return Kept(role, award, raw)

    def unheard(self, peers: Iterable[Peer]) -> list[Peer]:
        """Return those who may hold awards that the ETC has not seen.

        One that is revoked and silent is missed only by the gaps that it leaves.
        """
        return [
            peer
            for peer in peers
            if self.is_ahead(peer) or not (peer.card.name in self.claims or peer.is_revoked)
        ]

    def is_whole(self, settled: int) -> bool:
        """Say whether all have been heard, and their awards after a period leave no gap.

        Even when all have spoken, a gap may close: an award can cross a hello on the way.
        """
        if self.unheard(self.sessions.by_name.values()):
            return False
        count = sum(map(len, self.kept.values()))
        if count != self._checked[0]:
            self._checked = count, not any(gaps(self.auctions(settled)))
        return self._checked[1]

    def auctions(self, after: int) -> list[list[Kept]]:
        """Return the awards of each auction that begins after a period, in order."""
        found: dict[int, list[Kept]] = {}
        handed = (each for own in self.kept.values() for each in own)
        for kept in {each.raw: each for each in (*self._billed, *handed)}.values():
            if periods_of(kept.award)[0] > after:
                found.setdefault(kept.award.period, []).append(kept)
        return [found[period] for period in sorted(found)]

    def finish(self, ledger: Ledger, rules: Rules, accept_loss: bool) -> Iterator[AuctionResult]:
        """Store all that came back, or nothing if some is missing and that is not accepted."""
        settled = ledger.last_period()
        missing = list(self._missing(self.sessions.by_name, settled, rules.unit))
        if len(missing) > NAMED:
            missing[NAMED:] = [f"and {len(missing) - NAMED} more gaps"]
        if missing and not accept_loss:
            raise Unrecovered(
                f"the ledger ends at period {settled}, and the ETC cannot get back all that it "
                "signed after that, so it has settled nothing:\n"
                + "".join(f"  {text}\n" for text in missing)
                + "Start those agents, or restore a newer copy, and start again. Admit again any "
                "card that is newer than the copy. If a member has left, see that it is revoked, "
                "and have it start its agent once more or pass its bill with --bill. To go on "
                "without what is missing, pass --accept-loss."
            )
        for text in missing:
            logger.warning("going on, though %s", text)
        for name, kept in list(self.kept.items()):
            if periods_of(kept[0].award)[0] <= settled:
                del self.kept[name]  # its later awards follow one that the ledger cannot take
        for auction in self.auctions(settled):
            # One that overlaps another is passed over, since that loss was accepted.
            if periods_of(auction[0].award)[0] > ledger.last_period():
                yield from self._store(auction, ledger, rules)
        peers = self.sessions.by_name
        refused = [n for n in peers if self.claims.get(n, math.inf) > ledger.last_award(n)]
        ledger.write_off(refused)
        ledger.set_doubt(None)
        self.kept, self._billed, self._asked, self._checked = {}, [], {}, (0, True)

    def _store(self, auction: list[Kept], ledger: Ledger, rules: Rules) -> list[AuctionResult]:
        """Store an auction from its awards, after any periods in which nobody had one."""
        first = periods_of(auction[0].award)[0]
        for period in range(ledger.last_period() + 1, first):
            ledger.store(results_of([[]], period, rules), Conclusion([[]], {}, {}, {}), {})
        cleared = markets(auction, self.memo_key, rules)
        results = results_of(cleared, first, rules)
        notes = [f"incomplete: {text}" for text in gaps([auction], rules.unit)]
        for result in results:
            for market in result.markets:
                market.notes.extend(notes)
        awards = {kept.award.name: kept.raw for kept in auction}
        ledger.store(results, Conclusion(cleared, {}, {}, {}), awards)
        return results

    def _missing(self, peers: Mapping[str, Peer], settled: int, unit: str) -> Iterator[str]:
        """Yield, in words, what keeps the ledger from being whole again."""
        silent = [
            p.card.name for p in self.unheard(peers.values()) if p.card.name not in self.claims
        ]
        if silent:
            more = f" and {len(silent) - NAMED} more" if len(silent) > NAMED else ""
            yield f"no word from {', '.join(silent[:NAMED])}{more}, who may hold later awards"
        for name, peer in peers.items():
            if self.is_ahead(peer):
                how = "" if peer.version > 1 else "; it needs dadp 0.2 or later to do so"
                lacking = span(self._reached(peer) + 1, self.claims[name])
                yield f"{name} has not handed back its awards of {lacking}{how}"
            if kept := self.kept.get(name):
                first = periods_of(kept[0].award)[0]
                if first <= settled:
                    yield f"{name} holds an award for period {first}, settled otherwise here"
        yield from gaps(self.auctions(settled), unit)
