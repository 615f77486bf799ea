"""From an auction's last round to prices, awards and payments."""

import numpy as np

from etc_server.auction import Settled
from etc_server.paper.book import MAX_SHARE, MIN_SELLERS, Book, Vector
from etc_server.paper.clearing import Clearing, TraceRow
from etc_server.paper.offers import SMALL_SHARE, read_closely
from etc_server.paper.stopping import nil_price
from etc_server.payments import balanced_payments
from protocol.results import MarketResult, Trade
from protocol.terms import MICRO, Carrier, Role, Rules


def reported(price: float, rules: Rules) -> float:
    """Return a price without the digits that are only the search's rounding."""
    return float(f"{price:.10g}") if abs(price) > 1e3 * nil_price(rules) else 0.0


def next_prices(clearing: Clearing) -> dict[Carrier, float]:
    """Return the prices that a clearing's result states, where the next auction starts."""
    ends = (clearing.outcomes or {}).items()
    return {c: reported(end.price, clearing.rules) for c, end in ends if end.price is not None}


def settle(clearing: Clearing, book: Book, last: TraceRow | None) -> Settled:
    """Return one book's price, trades and payments, from the last round of its clearing."""
    carrier, rules = book.carrier, clearing.rules
    left = {"balance": last.balance_residual, "price": last.price_residual} if last else {}
    residuals = {key: abs(value) for key, value in left.items() if value is not None}
    if clearing.outcomes is None:
        note = f"no equilibrium after {clearing.rounds} rounds, so nothing is settled"
        return Settled(
            MarketResult(carrier, "not_converged", notes=[note], residuals=residuals), []
        )

    outcome = clearing.outcomes.get(carrier)
    if outcome is None:
        return _no_trade(book, "one side of the market is empty")
    if outcome.price is None:
        return _no_trade(book, "no buyer would pay what a seller asks")
    asked_at, sent = clearing.queries[carrier]
    asked, blurred_by = _asked(clearing, book)
    price = reported(outcome.price, rules)
    demand, supply = book.totals(asked)
    served = book.by_side(
        supply / demand if outcome.status == "shortage" else 1.0,
        demand / supply if outcome.status == "surplus" else 1.0,
    )
    quantity = _tidy(asked * served, blurred_by * served)
    unit_price = sent.weight * book.by_side(sent.buy_price, sent.sell_price)
    if outcome.status != "cleared":  # the search asks a hair beyond the bound
        unit_price = unit_price * (price / asked_at)
    if not price:
        unit_price = np.zeros(book.size)
    fee = np.zeros(book.size)
    if rules.settlement == "balanced":  # λ·z²/T or λ·x²/K
        fee = served * price * sent.target**2 / np.abs(book.poles(sent.supply, sent.demand))
    payments = _payments(book, rules, (unit_price * quantity - book.sign * fee) * MICRO)

    amounts = [payment / MICRO for payment in payments]
    columns = (quantity, sent.weight, clearing.bids[carrier], unit_price, fee)
    rows = zip(
        book.names, _roles(book), *(column.tolist() for column in columns), amounts, strict=True
    )
    trades = [Trade(*row) for row in rows]
    budget = (sum(payments[book.las]) - sum(payments[book.esps])) / MICRO
    notes = _notes(book, outcome.status, asked, served)
    volume = float(f"{book.totals(quantity)[0]:.11g}")
    result = MarketResult(carrier, outcome.status, price, volume, budget, notes, residuals, trades)
    return Settled(result, payments)


def _roles(book: Book) -> list[Role]:
    return ["la" if sign < 0 else "esp" for sign in book.sign]


def _no_trade(book: Book, why: str) -> Settled:
    agents = zip(book.names, _roles(book), strict=True)
    trades = [Trade(name, role, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0) for name, role in agents]
    result = MarketResult(book.carrier, "no_trade", notes=[why], trades=trades)
    return Settled(result, [0] * book.size)


def _payments(book: Book, rules: Rules, money: Vector) -> list[int]:
    """Round amounts to whole millionths, which under `balanced` settlement add up to zero."""
    if rules.settlement != "balanced":
        return [round(amount) for amount in money.tolist()]
    paid, got = book.totals(money)
    if got and abs(paid / got - 1) < 1e-3:  # the sellers share what the two sides differ by
        money = money * book.by_side(1.0, paid / got)
    return balanced_payments(book.sign, money)


def _asked(clearing: Clearing, book: Book) -> tuple[Vector, Vector]:
    """Return the last round's quantities, and for each the total whose rounding it carries."""
    price, sent = clearing.queries[book.carrier]
    asked = clearing.replies[book.carrier].quantity.copy()
    blurred_by = book.by_side(0.0, sent.demand)
    small = np.flatnonzero(asked < SMALL_SHARE * blurred_by).tolist()
    bids, sharp = clearing.bids[book.carrier], clearing.sharp[book.carrier]
    asked[small], blurred_by[small] = read_closely(sent, price, bids, sharp, small), 0.0
    return asked, blurred_by


def _tidy(quantity: Vector, total: Vector) -> Vector:
    """Drop the digits that a bid cannot carry, so that a plant at 450 MWh is awarded 450."""
    digits = 14 - np.ceil(np.log10(quantity + total + 1e-300)).astype(int)
    return np.array([round(q, d) for q, d in zip(quantity.tolist(), digits.tolist(), strict=True)])


def _percent(share: float) -> str:
    return f"{share:.2%}" if share >= 1e-4 or not share else f"{100 * share:.2g}%"


def _notes(book: Book, status: str, asked: Vector, served: Vector) -> list[str]:
    notes = []
    if status == "shortage":
        notes.append(
            f"demand exceeds supply at the price cap: buyers get {_percent(served[0])} of it"
        )
    if status == "surplus":
        notes.append(
            f"supply exceeds demand at the price floor: sellers sell {_percent(served[-1])} of it"
        )
    if book.size - book.las.stop < MIN_SELLERS:
        notes.append(f"fewer than {MIN_SELLERS} ESPs: padded with virtual sellers of zero supply")
    if asked[book.las].max() > MAX_SHARE * asked[book.las].sum():
        notes.append(f"one LA takes over {MAX_SHARE:.0%}: a virtual buyer keeps its weight above 0")
    return notes
