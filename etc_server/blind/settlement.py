"""From the outcome of a blind auction and its agents' consents to trades and awards."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from etc_server.auction import Occasion, Settled, idle
from etc_server.blind.outcome import Outcome, Row
from etc_server.ledger.memo import write_memo
from etc_server.payments import balanced_payments
from protocol.blind import messages as b
from protocol.messages import Message
from protocol.money import in_quanta, to_text
from protocol.results import RetailResult, Trade
from protocol.terms import MICRO

LEFT_OVER = 2e-7
"""Of all payments: the most that is taken for rounding, and added to the largest of them."""


def settle(
    outcome: Outcome,
    occasion: Occasion,
    round_: int,
    groups: Mapping[str, int],
    consents: Mapping[str, b.Consent],
) -> tuple[list[list[Settled]], dict[str, Message]]:
    """The markets of each period, and the awards. `groups` has each agent's."""
    periods, entrants = occasion.periods, occasion.entrants
    names = sorted(consents, key=lambda name: (entrants[name].card.role != "la", name))
    markets: list[list[Settled]] = [[] for _ in periods]
    lines: dict[str, list[b.ScheduleLine]] = {name: [] for name in sorted(names)}
    rows = outcome.network.rows.tolist()
    for place, period in enumerate(periods):
        for signed in range(place, len(outcome.settled), len(periods)):
            if not outcome.entered[product := outcome.settled[signed]]:
                continue
            result, quantum = outcome.market(product), outcome.quanta[product]
            at = {name: outcome.rows[rows[groups[name]][product]] for name in names}
            supplies = {
                name: int(supply)
                for name in names
                if consents[name].supplies
                and (supply := consents[name].supplies[signed]) is not None
            }
            settled = _with_trades(
                Settled(result, [], outcome.retail(product)), occasion, supplies, at, quantum
            )
            markets[place].append(settled)
            budget = to_text(round(settled.result.budget * MICRO))
            paid = zip(settled.result.trades, settled.payments, strict=True)
            own: dict[str, tuple[float | None, str | None, bytes]] = {
                trade.name: (trade.quantity, to_text(payment), b"") for trade, payment in paid
            }
            own |= {
                n: (None, None, c.commitments[signed]) for n, c in consents.items() if c.commitments
            }
            for name, figures in own.items():
                public = period, result.carrier, at[name].status, at[name].price, budget, quantum
                lines[name].append(b.ScheduleLine(*public, *figures))
    totals = {
        (period, result.carrier): (result.price, result.volume)
        for period, own_markets in zip(periods, markets, strict=True)
        for result, _, _ in own_markets
    }
    memo = write_memo(totals, occasion.memo_key)
    retail = [
        _retail_line(period, part)
        for period, settled in zip(periods, markets, strict=True)
        if (part := next((x.retailer for x in settled if x.retailer), idle(outcome.rules, period)))
    ]
    ring = [name for name, own_lines in lines.items() if own_lines]
    awards: dict[str, Message] = {}
    for name, following in zip(ring, ring[1:] + ring[:1], strict=True):
        entrant = entrants[name]
        when = periods[-1], round_, entrant.last_award, periods[0]
        who = (
            entrant.card.agent_role,
            outcome.rules.group_of(entrant.node) or None,
            len(ring),
            following,
        )
        head, box = (occasion.market, occasion.run, name, *when, *who), consents[name].box
        if outcome.rules.retailer:
            awards[name] = b.RetailSchedule(*head, lines[name], box, memo, retail)
        else:
            awards[name] = b.Schedule(*head, lines[name], box, memo)
    return markets, awards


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
    """Everyone trades at the price of its group. `supplies` lists the LAs first."""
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
    trades = [
        Trade(name, e.card.agent_role, quantity, None, None, price, 0.0, payment / MICRO, e.node)
        for name, quantity, price, payment in zip(
            supplies, quantities, prices, payments, strict=True
        )
        for e in [entrants[name]]
    ]
    return Settled(replace(result, trades=trades, budget=budget), payments, retail)
