"""Who belongs to the market, and what each is told of its rules."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from etc_server.auction import Entrant
from etc_server.grid.zones import with_zones
from etc_server.ledger import Ledger
from etc_server.sessions import Peer, Sessions
from protocol.codec import WireError, as_received
from protocol.keys import Card
from protocol.messages import Bylaws, Charter, Tariff, Terms, Welcome
from protocol.status import Calendar
from protocol.terms import Carrier, Rules
from protocol.transcript import terms_digest


class Admission(NamedTuple):
    """An agent's card, and what the operator has set for it."""

    card: Card
    node: str | None = None
    max_quantity: float | None = None
    """MWh of one carrier in one period."""

    def conditions(self) -> dict[str, Any]:
        """Return the node and the limit as `roster.json` has them, without what is not set."""
        return {k: v for k, v in self._asdict().items() if k != "card" and v is not None}


def admissions(roster: Iterable[Card | Admission]) -> list[Admission]:
    """Return a roster as admissions, in which a bare card has no conditions."""
    return [Admission(each) if isinstance(each, Card) else each for each in roster]


class Membership:
    """The roster as it stands, and the terms that its members are told."""

    def __init__(self, rules: Rules, sessions: Sessions, ledger: Ledger) -> None:
        self.rules, self.sessions, self.ledger = rules, sessions, ledger
        self._roster: dict[Card, Admission] = {}
        self.revoked: list[Card] = []
        self.zoned = rules
        """With the zones that `zone_size` makes of the roster."""

    def set(self, roster: Iterable[Card | Admission]) -> None:
        """Take a new roster, which `apply` then puts into effect."""
        self._roster = {each.card: each for each in admissions(roster)}
        self.zoned = with_zones(
            self.rules, ((each.node, each.max_quantity) for each in self._roster.values())
        )

    def admits(self, key: bytes) -> bool:
        """Say whether this transport key is a member's, or is to be from the next auction on."""
        return key in self.sessions.by_key or any(c.transport_key == key for c in self._roster)

    def apply(self, period: int, recovering: bool = False) -> tuple[list[Peer], list[Peer]]:
        """Bring the sessions in line with the roster, and return who has gone and who has come."""
        sessions, ledger = self.sessions, self.ledger
        wanted = {*self._roster, *(self.revoked if recovering else ())}
        gone = [peer for peer in sessions.by_name.values() if peer.card not in wanted]
        for peer in gone:
            sessions.remove(peer)
        cards = [card for card in wanted if card.name not in sessions.by_name]
        cards.sort(key=lambda card: card.name)
        new = [
            Peer(card, ledger.last_award(card.name), *seniority)
            for card, seniority in zip(cards, ledger.admit(cards, period), strict=True)
        ]
        for peer in new:
            sessions.add(peer)
        if recovering:
            for peer in sessions.by_name.values():
                peer.is_revoked = peer.card not in self._roster
        return gone, new

    def entrant(self, peer: Peer, carriers: list[Carrier]) -> Entrant:
        """Return what an auction needs to know of a member that has entered these markets."""
        _, node, limit = self._roster[peer.card]
        return Entrant(
            peer.card,
            carriers,
            peer.last_award,
            node if self.rules.all_lines else None,
            limit,
            peer.version,
            peer.intake,
            proven=peer.last_award >= peer.card_since,
        )

    def check_version(self, version: int) -> None:
        """Raise WireError if this version of the protocol is too old for the market's rules."""
        rules = self.rules
        if version < 4 and (rules.retailer or rules.live):
            what = "has a retailer's tariff" if rules.retailer else "is live"
            raise WireError("version", f"this market {what}, which needs dadp 0.4 or later")
        if version < 4 and rules.emission_cap is not None:
            raise WireError("version", "this market caps emissions, which needs dadp 0.4 or later")
        if version < 4 and rules.operator == "checked":
            raise WireError(
                "version", "this market checks its operator, which needs dadp 0.4 or later"
            )
        if version < 3 and (rules.lookahead or rules.unit != Rules.unit):
            what = "looks ahead" if rules.lookahead else f"trades in {rules.unit}"
            raise WireError("version", f"this market {what}, which needs dadp 0.3 or later")
        if version < 2 and rules.algorithm == "blind":
            raise WireError("version", "this market is blind, which needs dadp 0.2 or later")

    def terms_digest(self, tariff: Iterable[Tariff]) -> bytes | None:
        """Return the hash of what every member is told, if the operator is checked."""
        anyone = next((peer for peer in self.sessions.by_name.values() if peer.version > 3), None)
        if self.rules.operator != "checked" or anyone is None:
            return None
        bylaws, *parts = (as_received(each) for each in (self.greeting(anyone), *tariff))
        return terms_digest(bylaws, parts)

    def greeting(self, peer: Peer) -> Welcome | Terms | Charter | Bylaws:
        """Return the `welcome`, within the bylaws if the market has any."""
        rules, welcome = self.rules, self.welcome(peer)
        has_bylaws = rules.live or rules.retailer or rules.operator == "checked"
        if not (has_bylaws and isinstance(welcome, Charter)):
            return welcome
        clock, has_retailer = (rules.live, rules.gate_closure), rules.retailer is not None
        return Bylaws(welcome, *clock, has_retailer, rules.longest_auction, rules.operator)

    def welcome(self, peer: Peer) -> Welcome | Terms | Charter:
        """Return the rules in the shortest form that says it all, or the longest the agent
        knows."""
        rules, calendar = self.rules, Calendar.of(self.rules)
        public = {key: getattr(rules, key) for key in Welcome._fields[1:-1]}
        short = Welcome(self.ledger.market, **public, start=calendar.start)
        terms = Terms(
            short, rules.algorithm, rules.awards, calendar.timezone, peer.since, rules.currency
        )
        needs_charter = rules.algorithm == "blind" or rules.unit != Rules.unit
        if needs_charter and peer.version > 2:
            return Charter(terms, rules.unit, rules.lookahead)
        needs_terms = (
            needs_charter or rules.currency != Rules.currency or rules.start or peer.since != 1
        )
        return terms if needs_terms and peer.version > 1 else short
