"""The messages that both markets share. Each has its own in `paper` and `blind`, and
`protocol.flow` says who may send which to whom."""

from typing import Literal, NamedTuple

from protocol.blind import messages as blind_messages
from protocol.blind.messages import Blob
from protocol.paper.messages import Award as Award
from protocol.paper.messages import AwardLine as AwardLine
from protocol.paper.messages import Bid as Bid
from protocol.paper.messages import Bulletin as Bulletin
from protocol.paper.messages import DemandLine as DemandLine
from protocol.paper.messages import Line as Line
from protocol.paper.messages import Published as Published
from protocol.paper.messages import Signal as Signal
from protocol.paper.messages import SupplyLine as SupplyLine
from protocol.terms import (
    Algorithm,
    Awards,
    Carrier,
    Operator,
    Publication,
    Role,
    Settlement,
    Unit,
)

VERSION = 4
"""The newest that this release speaks. Each kind of message carries the version that added it."""
NEWER, NEWEST = b"/2", b"v3::"
"""An agent's `instance` says which versions it speaks, in a way that each older ETC passes over:
eight bytes and then the first for version 2, and the last four of those eight for version 3."""
FOURTH = b"v4"
"""An agent of version 4 also has these before `NEWEST`. Once in 65,536 starts an agent of version 3
has them by chance, and then stops at the first message that it does not know."""
RECEIPTS = 20
"""Awards that an agent hands back for each `Recall`."""
CLOCK_SLACK = 600.0
"""Seconds before its gate from which on an agent takes part in an auction of a live market."""

Reason = Literal[
    "version",
    "malformed",
    "oversize",
    "forbidden",
    "impostor",
    "duplicate",
    "replayed",
    "invalid",
    "flood",
    "revoked",
    "market",
    "absent",
]


def version_of(instance: bytes) -> int:
    """Return the newest version of the protocol that an agent with this `instance` speaks."""
    if instance[4:] == NEWEST + NEWER:
        return 4 if instance[2:4] == FOURTH else 3
    return 2 if instance[8:] == NEWER else 1


class Hello(NamedTuple):
    """Asks for whatever the agent has missed. It is also the ping."""

    name: str
    role: Role
    instance: bytes
    """Random for each start of the agent's process."""
    market: bytes
    """The market that its account belongs to. Empty before its first award."""
    booked: int
    """The period of the last award that it has recorded, or 0."""


class Welcome(NamedTuple):
    """The market's public rules."""

    market: bytes
    periods: int
    period_hours: float
    price_cap: float
    price_floor: float
    settlement: Settlement
    publish_bids: Publication
    tolerance: float
    penalty: float
    bid_timeout: float
    start: float | None
    """When period 1 begins, in seconds since 1970 UTC."""


class Terms(NamedTuple):
    """In place of a `Welcome`, where the agent has to know more than that can say."""

    welcome: Welcome
    algorithm: Algorithm
    awards: Awards
    timezone: str | None
    """The market's: a name such as Europe/Berlin, or an offset such as +0100."""
    since: int
    """The first period for which this agent was on the roster."""
    currency: str


class Charter(NamedTuple):
    """In place of `Terms`, for an agent of version 3 in a market that is blind or not in MWh."""

    terms: Terms
    unit: Unit
    lookahead: int


class Bylaws(NamedTuple):
    """In place of a `Charter`, in a market that is live, has a retailer or checks its operator."""

    charter: Charter
    live: bool
    gate_closure: float
    has_retailer: bool
    longest_auction: int
    """The most periods that an auction plans. An agent that plans alone looks as far ahead."""
    operator: Operator = "trusted"


class Tariff(NamedTuple):
    """The retailer's prices, which follow `Bylaws` and come before each `Open`. Past their end the
    last day repeats, and if they are fewer than a day's, the last of them."""

    first: int
    """The period that the lists begin with."""
    price: list[float]
    feed_in: list[float]


class Probe(NamedTuple):
    """Asks an agent to say hello, because another process has claimed its name."""


class Open(NamedTuple):
    """Opens an auction, and asks for an `Entry`."""

    run: bytes
    """Random for each start of the ETC's process."""
    period: int
    last_award: int
    """The agent may enter only when it has recorded this period's award."""


class Entry(NamedTuple):
    """Says in which markets an agent takes part."""

    run: bytes
    name: str
    period: int
    carriers: list[Carrier]
    """Empty to sit the period out."""


class Untimely(NamedTuple):
    """In place of an `Entry` in a live market, if the agent's own clock forbids the auction."""

    run: bytes
    name: str
    period: int
    early: bool
    """Whether the gate is over `CLOCK_SLACK` ahead. If not, the period has begun."""


class Refusal(NamedTuple):
    """Says why the ETC does not act on a message."""

    reason: Reason
    detail: str


class Lost(NamedTuple):
    """An auction settled nothing for anyone."""

    first: int
    period: int
    """Its last."""
    last_award: int
    """The agent may account for those periods only when it has recorded this one's award."""
    cause: str


class Finish(NamedTuple):
    """The last period is settled."""

    last_award: int


class Bye(NamedTuple):
    """An agent stops in good order."""

    name: str


Term = Literal["publish_bids", "unit", "period_hours", "start", "algorithm", "awards", "operator"]


class Leave(NamedTuple):
    """An agent does not accept one of the market's terms. Only an ETC that sent a `Charter` is
    told."""

    name: str
    term: Term


class Recall(NamedTuple):
    """An ETC that was restored from an old copy asks for the awards that its ledger lacks."""

    run: bytes
    after: int
    """It has this agent's awards up to this period."""


class Receipt(NamedTuple):
    """Answers a `Recall` with one award."""

    name: str
    award: Blob
    """One that was asked for, as the ETC signed it."""


AnyTerms = Welcome | Terms | Charter | Bylaws

Message = (
    Hello
    | Welcome
    | Probe
    | Open
    | Entry
    | Untimely
    | Signal
    | Bid
    | Award
    | Bulletin
    | Refusal
    | Finish
    | Bye
    | Terms
    | Charter
    | Bylaws
    | Tariff
    | Lost
    | Leave
    | Recall
    | Receipt
    | blind_messages.Request
    | blind_messages.Answer
    | blind_messages.AnySchedule
    | blind_messages.Outlook
    | blind_messages.Cause
)
