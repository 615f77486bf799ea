"""What the coordinator knows of an auction, whichever algorithm is behind it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from protocol.keys import Card
from protocol.log import Log
from protocol.messages import VERSION, Message
from protocol.results import Advice, AuctionResult, EmissionResult, MarketResult, RetailResult
from protocol.terms import Carrier, Rules

OVER_LIMIT = "it asked for more than its limit on the roster"


class Entrant(NamedTuple):
    """An agent that has entered an auction, and what the ETC knows of it."""

    card: Card
    carriers: list[Carrier]
    last_award: int
    node: str | None = None
    max_quantity: float | None = None
    version: int = VERSION
    intake: int = 0
    """Of its card. A later one came onto the roster later."""
    proven: bool = True
    """Whether it has had an award with this card."""

    def exceeds(self, quantity: float) -> bool:
        """Say whether so many MWh are above its limit on the roster, by more than rounding."""
        return self.max_quantity is not None and quantity > self.max_quantity * (1 + 1e-9)


class Occasion(NamedTuple):
    """Which auction this is, and who has entered it."""

    market: bytes
    run: bytes
    periods: range
    """Those that it settles."""
    entrants: Mapping[str, Entrant]
    memo_key: bytes
    """For what the ETC notes to itself in the awards."""
    suspects: frozenset[str] = frozenset()
    """Those who were found faulty, and have not been in a sound auction since."""
    sums_log: Log | None = None
    """Where each group's sums are kept, if the frames that make them are not."""
    terms: bytes | None = None
    """Where the operator is checked, the digest of the terms and the tariff that all were told."""


class Settled(NamedTuple):
    """One carrier in one period."""

    result: MarketResult
    payments: list[int]
    """In millionths, one for each trade."""
    retailer: RetailResult | None = None


class Conclusion(NamedTuple):
    """All that a finished auction leaves to be stored and announced."""

    markets: list[list[Settled]]
    """For each period."""
    awards: dict[str, Message]
    """By agent, for the coordinator to sign."""
    consents: Mapping[str, bytes]
    """By agent, the signed message with which it bound itself."""
    trace: Mapping[str, Iterable[tuple[Any, ...]]]
    """By table of the ledger, the rows that tell how the auction went."""
    advice: Sequence[Advice] = ()
    tidings: Sequence[tuple[str, Message]] = ()
    """The notices that an agent gets before its award, unsigned."""
    suspects: frozenset[str] | None = None
    """For the next occasion, if they have changed."""
    emissions: EmissionResult | None = None


def idle(rules: Rules, period: int) -> RetailResult | None:
    """Return the retailer's part in a period in which it trades nothing, if there is one."""
    if rules.retailer is None:
        return None
    rates = rules.retailer.rates(period)
    return RetailResult(rates.price, rates.feed_in, rates.is_repeated)


def results_of(
    markets: list[list[Settled]],
    first: int,
    rules: Rules,
    rounds: int = 0,
    seconds: float = 0.0,
    absent: Iterable[str] = (),
    left_out: Mapping[str, str] | None = None,
) -> list[AuctionResult]:
    """Return a result for each period of the auction that begins with `first`."""
    names = sorted(absent)
    return [
        AuctionResult(
            period,
            rounds,
            seconds,
            names,
            [each.result for each in own],
            rules.local_start(period),
            first,
            dict(left_out or {}),
            retailer=next((each.retailer for each in own if each.retailer), idle(rules, period)),
        )
        for period, own in enumerate(markets, first)
    ]


class Auction(Protocol):
    """Rounds of requests and answers. It sends nothing itself, and knows no clock."""

    round: int
    waiting: dict[str, bytes]
    """This round's requests that are still unanswered, by agent."""
    dropped: dict[str, str]
    """Those that it went on without, and why."""
    notices: list[Message]
    """For every member of the market. The coordinator takes them away."""

    @property
    def bidders(self) -> Collection[str]:
        """Return the agents who are still in it."""

    @property
    def progress(self) -> float:
        """Return how far it has come, from 0 to 1, as far as it can tell."""

    def take(self, name: str, answer: Message, raw: bytes) -> None:
        """Accept an answer to a request in `waiting`, or raise `WireError`."""

    def drop(self, names: Iterable[str], why: str) -> None:
        """Start again without these agents."""

    def advance(self) -> Conclusion | None:
        """Fill `waiting` for the next round, or end the auction. Call it when all have answered."""
