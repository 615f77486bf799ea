"""Every message of the wire protocol. `protocol.flow` says who may send which to whom."""

from typing import Literal, NamedTuple

from protocol.blind import messages as blind_messages
from protocol.blind.messages import Blob
from protocol.paper.pricing import PriceLine
from protocol.terms import Algorithm, Awards, Carrier, Publication, Role, Settlement, Status

VERSION = 2
"""The newest that this release speaks. Each kind of message carries the version that added it."""
NEWER = b"/2"
"""An agent that speaks version 2 ends its `instance` with this, which an older ETC passes over."""
RECEIPTS = 20
"""Awards that an agent hands back for each `Recall`."""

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


def is_newer(instance: bytes) -> bool:
    return instance[8:] == NEWER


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


class Probe(NamedTuple):
    """Asks an agent to say hello, because another process has claimed its name."""


class Open(NamedTuple):
    run: bytes
    """Random for each start of the ETC's process."""
    period: int
    last_award: int
    """The agent may enter only when it has recorded this period's award."""


class Entry(NamedTuple):
    run: bytes
    name: str
    period: int
    carriers: list[Carrier]
    """Empty to sit the period out."""


class DemandLine(NamedTuple):
    """An LA's signal in one market."""

    carrier: Carrier
    target: float
    """z."""
    shadow_price: float
    """μ."""
    weight: float
    """p."""
    penalty: float
    """ρ."""
    total: float
    """T, the estimated total supply."""

    def price_line(self) -> PriceLine:
        """E(d) = p·(μ + ρ(d − z)) / (1 − d/T)."""
        return _price_line(self, self.total, self.penalty)

    def bid(self, quantity: float) -> float:
        """b = μ·d (10)."""
        return self.shadow_price * quantity

    def quantity(self, bid: float) -> float:
        return bid / self.shadow_price


class SupplyLine(NamedTuple):
    """An ESP's signal in one market."""

    carrier: Carrier
    target: float
    """x."""
    shadow_price: float
    """ω."""
    weight: float
    """q."""
    penalty: float
    """ρ."""
    total: float
    """X, the estimated total demand."""
    sellers: int
    """J."""

    def price_line(self) -> PriceLine:
        """R(s) = q·(ω − ρ(s − x)) / (1 + s/K), with K = (J − 2)·X."""
        return _price_line(self, -(self.sellers - 2) * self.total, -self.penalty)

    def bid(self, quantity: float) -> float:
        """a = ω·(X − s) (5)."""
        return self.shadow_price * (self.total - quantity)

    def quantity(self, bid: float) -> float:
        return self.total - bid / self.shadow_price


Line = DemandLine | SupplyLine


def _price_line(line: Line, pole: float, push: float) -> PriceLine:
    room = 1 - line.target / pole
    price = line.weight * line.shadow_price / room
    return PriceLine(line.target, price, (line.weight * push + price / pole) / room, pole)


class Signal(NamedTuple):
    run: bytes
    name: str
    period: int
    round: int
    binding: bool
    """Whether this round can end the auction with a trade, so that the bid must be signed."""
    lines: list[Line]


class Bid(NamedTuple):
    run: bytes
    name: str
    period: int
    round: int
    answers: bytes
    """The digest of the signal, so that the signature covers what the bid means."""
    bids: dict[Carrier, float]
    signature: bytes = b""


class AwardLine(NamedTuple):
    carrier: Carrier
    status: Status
    price: float | None
    quantity: float
    unit_price: float
    fee: float
    payment: str
    """A decimal with six places, which no float or 64-bit integer could always hold exactly."""


class Award(NamedTuple):
    market: bytes
    run: bytes
    name: str
    period: int
    round: int
    previous: int
    """The period of this agent's award before, or 0. It lets the agent record each exactly once."""
    lines: list[AwardLine]
    signature: bytes = b""


class Published(NamedTuple):
    """One market's bids by name."""

    carrier: Carrier
    la: dict[str, float]
    esp: dict[str, float]


class Bulletin(NamedTuple):
    """A round's bids, sent only if the market publishes them."""

    run: bytes
    period: int
    attempt: int
    round: int
    final: bool
    markets: list[Published]


class Refusal(NamedTuple):
    reason: Reason
    detail: str


class Finish(NamedTuple):
    """The last period is settled."""

    last_award: int


class Bye(NamedTuple):
    name: str


class Recall(NamedTuple):
    """An ETC that was restored from an old copy asks for the awards that its ledger lacks."""

    run: bytes
    after: int
    """It has this agent's awards up to this period."""


class Receipt(NamedTuple):
    name: str
    award: Blob
    """One that was asked for, as the ETC signed it."""


Message = (
    Hello
    | Welcome
    | Probe
    | Open
    | Entry
    | Signal
    | Bid
    | Award
    | Bulletin
    | Refusal
    | Finish
    | Bye
    | Terms
    | Recall
    | Receipt
    | blind_messages.Request
    | blind_messages.Answer
    | blind_messages.Schedule
)
