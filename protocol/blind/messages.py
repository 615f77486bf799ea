"""The messages of a blind auction, which version 2 of the wire protocol adds.

Requests and answers all begin with the same four fields, in which `period` is the auction's first.
Steps of prices are in units of the market's scale, and list the products as `sums` does.
"""

from typing import Literal, NamedTuple, NewType

from protocol.terms import Carrier, Good, Role, Status

Blob = NewType("Blob", bytes)
"""Bytes that only the size of the message limits."""

Objection = Literal[
    "lost", "group", "keys", "attempts", "range", "unsound", "fault", "repeated", "unequal"
]
"""`fault` is sent only to an ETC that has shown by a `Charter` that it speaks version 3, and the
last two only to one that is checked."""

MOST_LINE_UPS = 16
"""Each set of agents that it is summed with in one auction shows the ETC more, so an agent accepts
no more of them. Two culprits in a group of five can take 11."""
MOST_ATTEMPTS = 10
"""An agent of version 2 counts every attempt, and accepts so many."""
MOST_BEGINS = 6
"""Of one attempt, where the operator is checked. Each new scale is another question."""


def box_limit(periods: int) -> int:
    """Return how many bytes an agent's encrypted schedule may have."""
    return 128 + 256 * periods


class Call(NamedTuple):
    """Begins an attempt, and asks for a fresh key."""

    run: bytes
    name: str
    period: int
    round: int
    attempt: int
    last: int
    """The last period that the auction plans, which with a look-ahead it does not settle."""


class CheckedCall(NamedTuple):
    """A `Call` in a market whose operator is checked."""

    run: bytes
    name: str
    period: int
    round: int
    attempt: int
    last: int
    terms: bytes
    """The digest of the terms and the tariff, by which an agent sees if it has missed any."""


class Key(NamedTuple):
    """Answers a `Call` with a fresh key, from which the masks are derived."""

    run: bytes
    name: str
    period: int
    round: int
    key: bytes
    """X25519, for this attempt alone."""
    proof: bytes
    """Its card's signature of `protocol.blind.masks.key_statement`."""


class Neighbour(NamedTuple):
    """A card, and the key that its owner signed."""

    name: str
    role: Role
    transport_key: bytes
    signing_key: bytes
    key: bytes
    proof: bytes


class Group(NamedTuple):
    """Says with whom the agent is summed, and asks for the `survey` fields."""

    run: bytes
    name: str
    period: int
    round: int
    key: bytes
    """The agent's own, as the ETC has it."""
    size: int
    digest: bytes
    """Of all the group's keys."""
    neighbours: list[Neighbour]


class Begin(NamedTuple):
    """Gives the market's scale, at whose price all products start. Asks for `respond`."""

    run: bytes
    name: str
    period: int
    round: int
    size: float
    price: float
    extent: float
    carriers: list[Good]


class Step(NamedTuple):
    """Says how far to follow the last direction, and asks for `respond`."""

    run: bytes
    name: str
    period: int
    round: int
    length: float
    unit: float
    """About the mean s·z after this step. Terms of that size are summed as multiples of it."""
    volume: float
    """The largest of any product as it stands, rounded up to a power of ten in MWh."""


class Predict(NamedTuple):
    """Gives the affine step of the prices, and asks for `predict`."""

    run: bytes
    name: str
    period: int
    round: int
    price_step: list[float]


class Correct(NamedTuple):
    """Gives the corrected step of the prices, and asks for `correct`."""

    run: bytes
    name: str
    period: int
    round: int
    price_step: list[float]
    centre: float
    """σμ."""
    second: float
    """The weight of the second-order term."""


class Close(NamedTuple):
    """Gives a last, whole step of the prices, and asks for `close`."""

    run: bytes
    name: str
    period: int
    round: int
    price_step: list[float]
    exact: bool


class Masked(NamedTuple):
    """An agent's terms of one exchange's sums, under its masks."""

    run: bytes
    name: str
    period: int
    round: int
    vector: Blob


class Bind(NamedTuple):
    """Gives the final prices, and asks for the agent's `Consent`."""

    run: bytes
    name: str
    period: int
    round: int
    prices: list[float | None]
    """At the agent's node, in money. None where nothing is traded. From here on, lists have only
    the products that are settled."""
    quanta: list[float]
    """MWh. Each quantity is a whole number of its product's quantum, which is a power of ten. Heat
    that `Begin` has left out may follow here, without prices, and is then signed for as nothing."""


class Endorsement(NamedTuple):
    """Where the operator is checked, this answers a `Bind`, and consent takes one more round."""

    run: bytes
    name: str
    period: int
    round: int
    proof: bytes
    """Its card's signature of the transcript, which ends with the final prices."""


class Endorsements(NamedTuple):
    """Shows that the agent's neighbours were told the same, and asks for its `Consent`."""

    run: bytes
    name: str
    period: int
    round: int
    signatures: list[bytes]
    """Their proofs, in the order of the `Group`."""


class Consent(NamedTuple):
    """An agent's signed quantities at the final prices."""

    run: bytes
    name: str
    period: int
    round: int
    answers: bytes
    """The digest of the request, so that the signature covers the prices."""
    supplies: list[float | None]
    """With open awards: its net supply in quanta, or None where it does not trade."""
    commitments: list[bytes]
    """With sealed awards: a commitment to each of those."""
    vector: Blob
    """With sealed awards: those numbers and then their blinding factors, masked."""
    box: Blob
    """Its schedule, encrypted to itself."""
    signature: bytes = b""


class Decline(NamedTuple):
    """An agent will not answer a request, and says why."""

    run: bytes
    name: str
    period: int
    round: int
    objection: Objection
    neighbour: str = ""
    """With `keys`: whose card it does not believe, if that is the trouble."""


class ScheduleLine(NamedTuple):
    """What an agent is awarded of one carrier in one period."""

    period: int
    carrier: Carrier
    status: Status
    price: float | None
    """At the agent's node."""
    budget: str
    """The whole market's, which with lines is the congestion rent."""
    quantum: float
    quantity: float | None
    payment: str | None
    commitment: bytes
    """With sealed awards it stands in place of the two before it."""


class Schedule(NamedTuple):
    """The award of a blind auction."""

    market: bytes
    run: bytes
    name: str
    period: int
    """The auction's last."""
    round: int
    previous: int
    first: int
    role: Role
    node: str | None
    parties: int
    """How many got an award in this auction."""
    next: str
    """The next of them by name, in a ring, so that one who is missing from a set can be named."""
    lines: list[ScheduleLine]
    box: Blob
    memo: Blob
    """The ETC's own, encrypted to itself."""
    signature: bytes = b""


class RetailLine(NamedTuple):
    """The retailer's part in one period, which is the same in every award."""

    period: int
    price: float
    feed_in: float
    node_price: float | None
    """The market's price where the retailer trades."""
    quantity: float
    """What it sells to the market. Negative if it buys."""
    payment: str
    """What it gets for that. The lines' `budget` is what is left after it."""
    repeated: bool
    """Whether its series had no value, so that another day's was taken."""


class RetailSchedule(NamedTuple):
    """A `Schedule` in a market with a retailer's tariff."""

    market: bytes
    run: bytes
    name: str
    period: int
    round: int
    previous: int
    first: int
    role: Role
    node: str | None
    parties: int
    next: str
    lines: list[ScheduleLine]
    box: Blob
    memo: Blob
    retailer: list[RetailLine]
    """For each period that is settled."""
    signature: bytes = b""


class Outlook(NamedTuple):
    """The prices of an auction's look-ahead, as advice. Nobody signs them."""

    name: str
    period: int
    """The first that they are for."""
    carriers: list[Carrier]
    prices: list[float | None]
    """At the agent's node, one carrier after the other."""


class Cause(NamedTuple):
    """What in the grid makes for a shortage or a surplus of power in the agent's group."""

    name: str
    periods: list[int]
    text: str


AnyCall = Call | CheckedCall
Request = AnyCall | Group | Begin | Step | Predict | Correct | Close | Bind | Endorsements
AnySchedule = Schedule | RetailSchedule
Answer = Key | Masked | Endorsement | Consent | Decline

EXCHANGES = {
    Group: "survey",
    Begin: "respond",
    Step: "respond",
    Predict: "predict",
    Correct: "correct",
    Close: "close",
}
"""For each request that is answered by `Masked`, the fields of `sums` that it asks for."""
