"""The messages of the paper's auction."""

from typing import NamedTuple

from protocol.paper.pricing import PriceLine
from protocol.terms import Carrier, Status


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
        """Return the marginal price E(d) = p·(μ + ρ(d − z)) / (1 − d/T)."""
        return _price_line(self, self.total, self.penalty)

    def bid(self, quantity: float) -> float:
        """Return the bid for a demand: b = μ·d (10)."""
        return self.shadow_price * quantity

    def quantity(self, bid: float) -> float:
        """Return the demand that a bid stands for: d = b/μ."""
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
        """Return the marginal price R(s) = q·(ω − ρ(s − x)) / (1 + s/K), with K = (J − 2)·X."""
        return _price_line(self, -(self.sellers - 2) * self.total, -self.penalty)

    def bid(self, quantity: float) -> float:
        """Return the bid for a supply: a = ω·(X − s) (5)."""
        return self.shadow_price * (self.total - quantity)

    def quantity(self, bid: float) -> float:
        """Return the supply that a bid stands for: s = X − a/ω."""
        return self.total - bid / self.shadow_price


Line = DemandLine | SupplyLine


def _price_line(line: Line, pole: float, penalty: float) -> PriceLine:
    room = 1 - line.target / pole
    price = line.weight * line.shadow_price / room
    return PriceLine(line.target, price, (line.weight * penalty + price / pole) / room, pole)


class Signal(NamedTuple):
    """Asks an agent for one round's bids."""

    run: bytes
    name: str
    period: int
    round: int
    binding: bool
    """Whether this round can end the auction with a trade, so that the bid must be signed."""
    lines: list[Line]


class Bid(NamedTuple):
    """Answers a `Signal` with a number for each market."""

    run: bytes
    name: str
    period: int
    round: int
    answers: bytes
    """The digest of the signal, so that the signature covers what the bid means."""
    bids: dict[Carrier, float]
    signature: bytes = b""


class AwardLine(NamedTuple):
    """What an agent trades and pays in one market."""

    carrier: Carrier
    status: Status
    price: float | None
    quantity: float
    unit_price: float
    fee: float
    payment: str
    """A decimal with six places, which no float or 64-bit integer could always hold exactly."""


class Award(NamedTuple):
    """An agent's part in a settled period, which the ETC signs."""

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
