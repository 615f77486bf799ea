"""What the ETC knows of a finished auction. The field names are those of `result.json`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from protocol.terms import Carrier, Role, Status

FORMAT = 1


@dataclass(frozen=True)
class Trade:
    name: str
    role: Role
    quantity: float
    weight: float
    """p or q."""
    bid: float
    """b or a."""
    unit_price: float
    fee: float
    payment: float
    """What an LA pays or an ESP gets."""


@dataclass(frozen=True)
class MarketResult:
    carrier: Carrier
    status: Status
    price: float | None = None
    volume: float = 0.0
    budget: float = 0.0
    """What LAs pay less what ESPs get."""
    notes: list[str] = field(default_factory=list)
    residuals: dict[str, float] = field(default_factory=dict)
    """Of the last round, relative: `balance` and `price`."""
    trades: list[Trade] = field(default_factory=list)


@dataclass(frozen=True)
class AuctionResult:
    period: int
    rounds: int
    seconds: float
    absent: list[str]
    markets: list[MarketResult]
    start: str | None = None
    """When the period begins (ISO 8601), if the market runs on the clock."""

    @property
    def converged(self) -> bool:
        return all(market.status != "not_converged" for market in self.markets)

    def to_json(self) -> dict[str, Any]:
        markets = [vars(m) | {"trades": [vars(t) for t in m.trades]} for m in self.markets]
        return vars(self) | {"markets": markets}

    def summary(self) -> str:
        """One line for an operator."""
        parts = [
            f"{m.carrier} {m.status}" + ("" if m.price is None else f" at {m.price:.6g}")
            for m in self.markets
        ]
        absent = [f"absent: {', '.join(self.absent[:10])}"] if self.absent else []
        return f"period {self.period}: " + ", ".join([*parts, f"{self.rounds} rounds", *absent])


def trade_rows(auctions: Iterable[AuctionResult]) -> Iterator[dict[str, Any]]:
    """One flat row per trade, as in `trades.csv`."""
    for auction in auctions:
        for market in auction.markets:
            where = {"period": auction.period, "carrier": market.carrier}
            for trade in market.trades:
                yield where | vars(trade) | {"price": market.price, "status": market.status}
