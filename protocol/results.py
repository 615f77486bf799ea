"""What the ETC knows of a finished auction. The field names are those of `result.json`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from protocol.terms import Carrier, Role, Status

FORMAT = 1
UNSOLVABLE = "the auction could not be solved with it"
"""How the reason begins for an agent that is left out though no breach of its own was proven."""


@dataclass(frozen=True)
class Trade:
    """What one agent trades of one carrier in one period."""

    name: str
    role: Role
    quantity: float
    weight: float | None
    """p or q. A blind market has no weights and no bids."""
    bid: float | None
    """b or a."""
    unit_price: float
    fee: float
    payment: float
    """What an LA pays or an ESP gets."""
    node: str | None = None

    def to_json(self) -> dict[str, Any]:
        """Return the trade's fields. Only a blind market's trades have a `node`."""
        return {k: v for k, v in vars(self).items() if k != "node" or self.weight is None}


@dataclass(frozen=True)
class LineResult:
    """What one line carries in one period."""

    name: str
    start: str
    end: str
    flow: float
    """MWh that leave `start` for `end`."""
    limit: float | None
    """MWh."""
    price: float
    """What one MWh more of its limit would be worth."""
    loss: float = 0.0
    """MWh. What reaches `end` is `flow` less this, whichever way it runs."""
    cost: float = 0.0
    """Of what it sends. The market's budget pays for that."""
    outputs: float = 0.0
    """What its further outputs are worth at their nodes."""

    def to_json(self) -> dict[str, Any]:
        """Return the line's fields, without a loss, a cost or outputs that are 0."""
        fields = {{"start": "from", "end": "to"}.get(k, k): v for k, v in vars(self).items()}
        return {k: v for k, v in fields.items() if v or k not in ("loss", "cost", "outputs")}


@dataclass(frozen=True)
class MarketResult:
    """The outcome for one carrier in one period."""

    carrier: Carrier
    status: Status
    price: float | None = None
    volume: float = 0.0
    budget: float = 0.0
    """What LAs pay less what ESPs get, and less what a retailer's tariff does."""
    notes: list[str] = field(default_factory=list)
    residuals: dict[str, float] = field(default_factory=dict)
    """Of the last round, relative: `balance` and `price`."""
    trades: list[Trade] = field(default_factory=list)
    nodes: dict[str, float | None] = field(default_factory=dict)
    """With lines: each node's price. `price` is then the mean that buyers pay."""
    lines: list[LineResult] = field(default_factory=list)
    voltages: dict[str, float] = field(default_factory=dict)
    """With a voltage band: by node, in per unit."""
    zones: dict[str, float | None] = field(default_factory=dict)
    """Each zone's price."""

    def price_at(self, group: str | None) -> float | None:
        """Return what the agents of a zone pay, or those at a node that is in none."""
        return self.zones.get(group or "", self.nodes.get(group or "", self.price))

    def to_json(self) -> dict[str, Any]:
        """Return the market's fields, without those of a network that it does not have."""
        fields = vars(self) | {"trades": [trade.to_json() for trade in self.trades]}
        fields["lines"] = [line.to_json() for line in self.lines]
        unused = [key for key in ("voltages", "zones") if not fields[key]]
        if not self.nodes and not self.zones:
            unused += ["nodes", "lines"]
        return {key: value for key, value in fields.items() if key not in unused}


@dataclass(frozen=True)
class Advice:
    """The price that an auction expects in a period that it planned, but did not settle."""

    period: int
    carrier: Carrier
    price: float | None
    nodes: dict[str, float | None] = field(default_factory=dict)
    """With lines: the price at each node or zone that has agents."""


@dataclass(frozen=True)
class RetailResult:
    """The retailer's tariff in one period, and its part in the market for power."""

    price: float
    feed_in: float
    repeated: bool = False
    """Whether its series had no value, so that another day's was taken."""
    node_price: float | None = None
    """The market's price where it trades."""
    quantity: float = 0.0
    """What it sells to the market. Negative if it buys."""
    payment: float = 0.0
    """What it gets for that, at its own `price` or `feed_in`."""


@dataclass(frozen=True)
class EmissionResult:
    """CO₂ over all periods of an auction, in t, or in kg in a market in kWh."""

    cap: float
    total: float
    price: float
    """What one more of the cap would be worth."""


@dataclass(frozen=True)
class AuctionResult:
    """The outcome of one period, in all its markets."""

    period: int
    rounds: int
    seconds: float
    absent: list[str]
    markets: list[MarketResult]
    start: str | None = None
    """When the period begins (ISO 8601), if the market runs on the clock."""
    first_period: int = 0
    """Of its auction, to the whole of which `rounds` and `seconds` belong. By default `period`."""
    left_out: dict[str, str] = field(default_factory=dict)
    """Those in `absent` who had entered, each with the reason."""
    advice: list[Advice] = field(default_factory=list)
    """With a look-ahead, in the last period that its auction settles."""
    retailer: RetailResult | None = None
    """With a tariff, also in a period that settled nothing."""
    skipped: bool = False
    """Whether the period of a live market began before it could be settled. It has no markets."""
    skip_cause: str = ""
    emissions: EmissionResult | None = None
    """With an `emission_cap`, in the last period of the auction."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "first_period", self.first_period or self.period)

    @property
    def converged(self) -> bool:
        """Say whether no market of the period failed to converge."""
        return all(market.status != "not_converged" for market in self.markets)

    @property
    def unsolvable_with(self) -> list[str]:
        """Return those who were left out only so that the auction could be solved."""
        return [name for name, why in self.left_out.items() if why.startswith(UNSOLVABLE)]

    @property
    def lost(self) -> str | None:
        """Return why nothing was settled though agents had entered, if that is so."""
        if not self.markets and self.left_out:
            name, why = next(iter(self.left_out.items()))
            return f"every agent was left out, the first ({name}) because {why}"
        failed = (market for market in self.markets if market.status == "not_converged")
        return next((market.notes[0] for market in failed), None)

    def loss(self) -> str:
        """Return a sentence that says which auction is lost, and why."""
        return loss_text(self.first_period, self.period, self.lost or "")

    def to_json(self) -> dict[str, Any]:
        """Return the period's fields, without the optional ones that are empty."""
        fields = vars(self) | {"markets": [market.to_json() for market in self.markets]}
        fields["advice"] = [vars(each) for each in self.advice]
        fields["retailer"] = vars(self.retailer) if self.retailer else None
        fields["emissions"] = vars(self.emissions) if self.emissions else None
        optional = "emissions", "left_out", "advice", "retailer", "skipped", "skip_cause"
        return {key: value for key, value in fields.items() if value or key not in optional}

    def summary(self) -> str:
        """Return the period's outcome in one line, for an operator."""
        if self.skipped:
            return f"period {self.period}: skipped, as it began before it could be settled"
        parts = [
            f"{m.carrier} {m.status}" + ("" if m.price is None else f" at {m.price:.6g}")
            for m in self.markets
        ]
        absent = [f"absent: {', '.join(self.absent[:10])}"] if self.absent else []
        return f"period {self.period}: " + ", ".join([*parts, f"{self.rounds} rounds", *absent])


def span(first: int, last: int) -> str:
    """Return "period 3" or "periods 3 to 5"."""
    return f"periods {first} to {last}" if first < last else f"period {first}"


def loss_text(first: int, last: int, cause: str) -> str:
    """Return the sentence that tells of a lost auction and its cause."""
    return f"the auction of {span(first, last)} is lost: {cause}"


def trade_rows(auctions: Iterable[AuctionResult]) -> Iterator[dict[str, Any]]:
    """Yield one flat row for each trade, as in `trades.csv`."""
    for auction in auctions:
        for market in auction.markets:
            where = {"period": auction.period, "carrier": market.carrier}
            for trade in market.trades:
                yield where | trade.to_json() | {"price": market.price, "status": market.status}
