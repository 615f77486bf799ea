"""From the outcome of a blind auction and its agents' consents to trades and awards."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from etc_server.auction import Occasion, Settled, idle
from etc_server.blind.outcome import Outcome, Row
from etc_server.ledger.memo import Totals, write_memo
from etc_server.payments import balanced_payments
from protocol.blind import messages as b
from protocol.messages import Message
from protocol.money import in_quanta, to_text
from protocol.results import RetailResult, Trade
from protocol.terms import MICRO, Rules

LEFT_OVER = 2e-7
"""Of all payments: the most that is taken for rounding, and added to the largest of them."""


def settle(
    outcome: Outcome,
    occasion: Occasion,
    round_: int,
    groups: Mapping[str, int],
    consents: Mapping[str, b.Consent],
) -> tuple[list[list[Settled]], dict[str, Message]]:
    """Return the markets of each period, and the awards. `groups` has each agent's."""
    periods, entrants = occasion.periods, occasion.entrants
    names = sorted(consents, key=lambda name: (entrants[name].card.role != "la", name))
    markets: list[list[Settled]] = [[] for _ in periods]
    lines: dict[str, list[b.ScheduleLine]] = {name: [] for name in sorted(names)}
    rows = outcome.network.rows.tolist()
    for place, period in enumerate(periods):
        # A consent lists the settled products, one carrier after the other.
        for signed in range(place, len(outcome.settled), len(periods)):
            product = outcome.settled[signed]
            if not outcome.entered[product]:
                continue
            quantum = outcome.quanta[product]
            at = {name: outcome.rows[rows[groups[name]][product]] for name in names}
            bare = Settled(outcome.market(product), [], outcome.retail(product))
            settled = _with_trades(bare, occasion, _supplies(names, consents, signed), at, quantum)
            markets[place].append(settled)
            carrier, budget = settled.result.carrier, to_text(round(settled.result.budget * MICRO))
            for name, figures in _own_figures(settled, consents, signed).items():
                public = period, carrier, at[name].status, at[name].price, budget, quantum
                lines[name].append(b.ScheduleLine(*public, *figures))
    return markets, _awards(outcome.rules, occasion, round_, markets, lines, consents)


def _supplies(names: list[str], consents: Mapping[str, b.Consent], signed: int) -> dict[str, int]:
    """Return the net supply in quanta of those who trade a product. Sealed consents show none."""
    supplies = {}
    for name in names:
        own = consents[name].supplies
        if own and (supply := own[signed]) is not None:
            supplies[name] = int(supply)
    return supplies


def _own_figures(
    settled: Settled, consents: Mapping[str, b.Consent], signed: int
) -> dict[str, tuple[float | None, str | None, bytes]]:
    """Return each agent's quantity and payment for a product, or else its commitment."""
    figures: dict[str, tuple[float | None, str | None, bytes]] = {}
    for trade, payment in zip(settled.result.trades, settled.payments, strict=True):
        figures[trade.name] = trade.quantity, to_text(payment), b""
    for name, consent in consents.items():
        if consent.commitments:
            figures[name] = None, None, consent.commitments[signed]
    return figures


def _awards(
    rules: Rules,
    occasion: Occasion,
    round_: int,
    markets: list[list[Settled]],
    lines: Mapping[str, list[b.ScheduleLine]],
    consents: Mapping[str, b.Consent],
) -> dict[str, Message]:
    """Return an award for each agent that has any lines. Each names the next, in a ring."""
    periods = occasion.periods
    totals: Totals = {}
    retail = []
    for period, own in zip(periods, markets, strict=True):
        for result, _, _ in own:
            totals[period, result.carrier] = result.price, result.volume
        if part := next((each.retailer for each in own if each.retailer), idle(rules, period)):
            retail.append(_retail_line(period, part))
    memo = write_memo(totals, occasion.memo_key)
    ring = [name for name, own_lines in lines.items() if own_lines]
    awards: dict[str, Message] = {}
    for name, following in zip(ring, ring[1:] + ring[:1], strict=True):
        entrant = occasion.entrants[name]
        when = periods[-1], round_, entrant.last_award, periods[0]
        who = entrant.card.agent_role, rules.group_of(entrant.node) or None, len(ring), following
        head, box = (occasion.market, occasion.run, name, *when, *who), consents[name].box
        if rules.retailer:
            awards[name] = b.RetailSchedule(*head, lines[name], box, memo, retail)
        else:
            awards[name] = b.Schedule(*head, lines[name], box, memo)
    return awards


def _retail_line(period: int, retail: RetailResult) -> b.RetailLine:
    figures = retail.price, retail.feed_in, retail.node_price, retail.quantity
    return b.RetailLine(period, *figures, to_text(round(retail.payment * MICRO)), retail.repeated)


def _with_trades(
    settled: Settled,
    occasion: Occasion,
    supplies: Mapping[str, int],
    at: Mapping[str, Row],
    quantum: float,
) -> Settled:
    """Add the trades, each at the price of its agent's group. `supplies` lists the LAs first."""
    if not supplies:
        return settled
    (result, _, retail), entrants = settled, occasion.entrants
    sides = np.array([-1.0 if entrants[name].card.role == "la" else 1.0 for name in supplies])
    quantities = [
        in_quanta(int(side) * supply, quantum)
        for side, supply in zip(sides, supplies.values(), strict=True)
    ]
    prices = [at[name].price or 0.0 for name in supplies]
    money = np.multiply(prices, quantities) * MICRO
    if retail:  # it is paid as one more seller
        sides, money = np.append(sides, 1.0), np.append(money, retail.payment * MICRO)
    payments = [round(amount) for amount in money.tolist()]
    rounding = LEFT_OVER * np.abs(money).sum() + len(money)
    if not result.budget and abs(sides @ money) <= rounding:
        payments = balanced_payments(sides, money)
    budget = sum(-int(side) * paid for side, paid in zip(sides, payments, strict=True)) / MICRO
    if retail:
        retail = replace(retail, payment=payments.pop() / MICRO)
    trades = []
    for name, quantity, price, payment in zip(supplies, quantities, prices, payments, strict=True):
        role, node = entrants[name].card.agent_role, entrants[name].node
        trades.append(Trade(name, role, quantity, None, None, price, 0.0, payment / MICRO, node))
    return Settled(replace(result, trades=trades, budget=budget), payments, retail)
