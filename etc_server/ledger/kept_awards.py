"""What awards that were handed back say of their auction, and whether they are all of it."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from etc_server.auction import Settled
from etc_server.ledger.memo import read_memo
from protocol.bills import AnyAward, AnyLine, billed_lines, periods_of, retail_lines
from protocol.blind.messages import AnySchedule, ScheduleLine
from protocol.messages import AwardLine
from protocol.results import MarketResult, RetailResult, Trade, span
from protocol.terms import CARRIERS, MICRO, WORST_FIRST, Carrier, Role, Rules

BALANCE = 2e-7
"""Of the volume. No auction of bids ends with supply and demand further apart."""
NOTE = "recovered from the agents' awards after a restore, without its rounds, bids or flows"


class Kept(NamedTuple):
    """An award that its agent kept."""

    role: Role
    award: AnyAward
    raw: bytes


def _lines(auction: list[Kept], period: int, carrier: Carrier) -> list[tuple[Kept, AnyLine]]:
    ordered = sorted(auction, key=lambda kept: (kept.role != "la", kept.award.name))
    when = range(period, period + 1)
    return [(k, line) for k in ordered for _, line in billed_lines(k.award, when, carrier)]


def _supply(kept: Kept, line: AnyLine) -> float:
    return (line.quantity or 0.0) * (-1 if kept.role == "la" else 1)


def gaps(auctions: list[list[Kept]], unit: str = Rules.unit) -> Iterator[str]:
    """Yield, in words, what is missing from the awards of these auctions.

    A blind auction's awards say who else had one. Those of bids can only fail to balance.
    """
    ended = 0
    for auction in auctions:
        some, periods = auction[0].award, periods_of(auction[0].award)
        when = span(periods[0], periods[-1])
        if periods[0] <= ended or len({(k.award.run, k.award.round) for k in auction}) > 1:
            yield f"the awards for {when} come from two different auctions"
        elif isinstance(some, AnySchedule) and len(auction) < some.parties:
            named = {k.award.next for k in auction if isinstance(k.award, AnySchedule)}
            named -= {kept.award.name for kept in auction}
            others = " and others" if len(auction) + len(named) < some.parties else ""
            yield f"{when}: the award of {', '.join(sorted(named))}{others} is missing"
        elif not isinstance(some, AnySchedule):
            for carrier in CARRIERS:
                supplies = [_supply(*pair) for pair in _lines(auction, some.period, carrier)]
                net = math.fsum(supplies)
                if abs(net) > BALANCE * sum(map(abs, supplies)):
                    size = f"{abs(net):.6g} {unit} of {carrier}"
                    side = "buyers" if net > 0 else "sellers"
                    yield f"{when}: awards of {side} for {size} are missing"
        ended = periods[-1]


def markets(auction: list[Kept], memo_key: bytes, rules: Rules) -> list[list[Settled]]:
    """Return the markets of each of an auction's periods, as far as its awards show them."""
    some = auction[0].award
    totals = read_memo(some.memo, memo_key) if isinstance(some, AnySchedule) else {}
    return [
        [
            _market(lines, totals.get((period, carrier)), rules)
            for carrier in CARRIERS
            if (lines := _lines(auction, period, carrier))
        ]
        for period in periods_of(some)
    ]


def _market(
    lines: list[tuple[Kept, AnyLine]], totals: tuple[float | None, float] | None, rules: Rules
) -> Settled:
    some = lines[0][1]
    trades, payments = _trades(lines)
    status = next(each for each in WORST_FIRST if any(line.status == each for _, line in lines))
    bought = math.fsum(trade.quantity for trade in trades if trade.role == "la")
    price, volume = totals or (some.price, bought)
    is_nodal = rules.lines_of(some.carrier) if rules.pipes else some.carrier == "power"
    prices = {node: x.price for kept, x in lines if (node := _node(kept)) and is_nodal}
    zones = {name: prices.pop(name) for name in list(prices) if rules.is_zone(name)}
    budget = 0.0 if isinstance(some, AwardLine) else float(some.budget)
    head = some.carrier, status, price, volume, budget
    result = MarketResult(*head, [NOTE], {}, trades, prices, zones=zones)
    return Settled(result, payments, _retailer(*lines[0]))


def _trades(lines: list[tuple[Kept, AnyLine]]) -> tuple[list[Trade], list[int]]:
    """Return the trades in the lines that are not sealed, and their payments in millionths."""
    trades, payments = [], []
    for kept, line in lines:
        if line.quantity is None or line.payment is None:
            continue
        payments.append(round(Fraction(line.payment) * MICRO))
        if isinstance(line, AwardLine):
            unit_price, fee = line.unit_price, line.fee
        else:
            unit_price, fee = line.price or 0.0, 0.0
        figures = line.quantity, None, None, unit_price, fee, payments[-1] / MICRO
        trades.append(Trade(kept.award.name, kept.role, *figures, _node(kept)))
    return trades, payments


def _retailer(kept: Kept, line: AnyLine) -> RetailResult | None:
    if not (isinstance(line, ScheduleLine) and line.carrier == "power"):
        return None
    if (own := retail_lines(kept.award).get(line.period)) is None:
        return None
    payment = float(own.payment)
    return RetailResult(own.price, own.feed_in, own.repeated, own.node_price, own.quantity, payment)


def _node(kept: Kept) -> str | None:
    """Return where an award's price holds, which is the zone if the node is in one."""
    return kept.award.node if isinstance(kept.award, AnySchedule) else None
