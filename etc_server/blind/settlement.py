"""From the optimum of a blind auction to prices, statuses, results and awards."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from etc_server.auction import Occasion, Settled
from etc_server.blind.mehrotra import (
    DUST,
    FADING,
    LEAST_VOLUME,
    RESIDUAL,
    STEADY,
    SURPLUS,
    Optimum,
    Sums,
    is_traded,
)
from etc_server.grid.network import Network
from etc_server.ledger.memo import write_memo
from etc_server.payments import balanced_payments
from protocol.blind import messages as b
from protocol.blind.barrier import Array
from protocol.blind.sums import QUANTA, stated
from protocol.messages import Message
from protocol.money import in_quanta, to_text
from protocol.results import Advice, LineResult, MarketResult, Trade
from protocol.terms import CARRIERS, MICRO, WORST_FIRST, Rules, Status

EXACT_DIGITS, TIED_DIGITS = 8, 7
"""Of a price, after an exact last step and after one that left the curvature for ties in."""
SMALLEST_PRICE = 0.1
"""Prices below this share of the market's typical one get no more decimals than it would."""
LEFT_OVER = 2e-7
"""Of all payments: the most that is taken for rounding, and added to the largest of them."""
NAMED_NODES = 5


class Row(NamedTuple):
    """A product at one node, or heat."""

    price: float | None
    status: Status
    beyond: bool
    """Whether the optimum's price lies past a bound, at which it is held."""


class Outcome:
    """What the sums of the last exchange say. It needs nothing of any one agent."""

    def __init__(
        self, optimum: Optimum, survey: Sums, network: Network, rules: Rules, horizon: int
    ) -> None:
        """`horizon` is how many of the network's periods are settled."""
        self.optimum, self.network, self.rules = optimum, network, rules
        products = range(len(network.carriers) * network.periods)
        self.settled = [product for product in products if product % network.periods < horizon]
        self.advised = [product for product in products if product % network.periods >= horizon]
        self.scale = scale = optimum.scale
        self.by_row = {
            key: network.by_row(optimum.sums[key]) * scale.size
            for key in ("bought", "sold", "unmet", "spilt")
        }
        places = [CARRIERS.index(carrier) for carrier in network.carriers]
        buyers, sellers = (
            survey[side].sum(axis=0).round().reshape(len(CARRIERS), -1)[places].ravel()
            for side in ("buyers", "sellers")
        )
        self.entered = (buyers + sellers > 0).tolist()
        self.two_sided = (buyers * sellers > 0).tolist()
        volumes = optimum.sums["bought"].sum(axis=0)
        least = LEAST_VOLUME * max(float(volumes.max()), 1.0)
        self.quanta = [
            float(f"1e{math.floor(math.log10(volume * scale.size / QUANTA))}")
            for volume in np.maximum(volumes, least).tolist()
        ]
        self.rows = list(self._rows())

    def _rows(self) -> Iterator[Row]:
        rules, network, amounts = self.rules, self.network, self.by_row
        in_island = np.zeros((len(network.islands), network.periods))
        np.add.at(in_island, network.islands, amounts["bought"].reshape(in_island.shape))
        volumes = in_island[network.islands].ravel()
        traded = is_traded(volumes / self.scale.size).tolist()
        for row, exact in enumerate((self.optimum.prices * self.scale.price).tolist()):
            product = network.product_of(row)
            slack = 10 * SURPLUS * max(abs(exact), self.scale.price)
            noise = volumes[row] * (RESIDUAL if self.optimum.exact else 2 * STEADY * SURPLUS)
            noise = max(noise, self.quanta[product] * QUANTA * RESIDUAL / 10)
            beyond = not rules.price_floor - slack <= exact <= rules.price_cap + slack
            if not self.two_sided[product]:
                yield Row(None, "no_trade", False)
            elif exact >= rules.price_cap - slack and amounts["unmet"][row] > noise:
                yield Row(rules.price_cap, "shortage", False)
            elif exact <= rules.price_floor + slack and amounts["spilt"][row] > noise:
                yield Row(rules.price_floor, "surplus", False)
            elif traded[row] and not self.optimum.fading[product]:
                held = min(max(self._stated(exact), rules.price_floor), rules.price_cap)
                yield Row(held, "cleared", beyond)
            else:
                yield Row(None, "no_trade", False)

    def _stated(self, price: float) -> float:
        """Only the digits that hold."""
        digits = EXACT_DIGITS if self.optimum.exact else TIED_DIGITS
        level = max(abs(price), SMALLEST_PRICE * self.scale.price)
        return round(price, digits - 1 - math.floor(math.log10(level))) + 0.0

    def prices(self, group: int, products: list[int]) -> list[float | None]:
        return [self.rows[row].price for row in self.network.rows[group, products]]

    def advice(self, first: int, groups: Sequence[str]) -> Iterator[Advice]:
        """For the look-ahead of an auction that begins with `first`."""
        network = self.network
        by_group = [self.prices(group, self.advised) for group in range(len(groups))]
        for product, *prices in zip(self.advised, *by_group, strict=True):
            if self.entered[product]:
                market, period = self.market(product), first + product % network.periods
                own = dict(zip(groups, prices, strict=True)) if market.nodes else {}
                yield Advice(period, market.carrier, market.price, own)

    def slack(self, members: int) -> Array:
        """By how many MWh a group's signed net supplies may differ from what cleared."""
        sums, size = self.optimum.sums, self.scale.size
        dust = FADING * max(float(sums["bought"].sum()), 1.0) * size
        unpriced = np.array([row.price is None for row in self.rows])[self.network.rows]
        rounding = np.maximum(np.array(self.quanta) * QUANTA * RESIDUAL, DUST * size)
        slack = SURPLUS * size * (sums["sold"] + sums["bought"]) + members * rounding
        return np.asarray(slack + dust * unpriced)[:, self.settled]

    def market(self, product: int) -> MarketResult:
        """A product's result, without its trades."""
        network, quantum = self.network, self.quanta[product]
        carrier, period = network.carriers[product // network.periods], product % network.periods
        places = network.rows_of(product)
        rows = [self.rows[row] for row in places]
        bought, sold = (
            np.array([_tidy(each, quantum) for each in self.by_row[key][places].tolist()])
            for key in ("bought", "sold")
        )
        found = {row.status for row in rows}
        status = next(each for each in WORST_FIRST if each in found)
        total = float(self.by_row["bought"][places].sum())
        volume = _tidy(total, quantum) * (status != "no_trade" and total > DUST * self.scale.size)
        notes = list(self._notes(product, status))
        if not (network.lines and carrier == "power"):
            return MarketResult(carrier, status, rows[0].price, volume, 0.0, notes)
        prices = np.array([row.price or 0.0 for row in rows])
        known = [row.price for row in rows if row.price is not None]
        mean = self._stated(float(prices @ bought / bought.sum())) if volume else None
        congested = self._lines(period)
        rent = float(prices @ (bought - sold)) if len(set(known)) > 1 else 0.0
        return MarketResult(
            carrier,
            status,
            max(known, default=None) if mean is None else mean,
            volume,
            round(rent * MICRO) / MICRO,
            notes,
            nodes={node: row.price for node, row in zip(network.nodes, rows, strict=True)},
            lines=list(congested),
        )

    def _lines(self, period: int) -> Iterator[LineResult]:
        network, hours = self.network, self.rules.period_hours
        flows = self.optimum.flows[period :: network.periods] * self.scale.size
        prices = np.abs(self.optimum.line_prices[period :: network.periods]) * self.scale.price
        quantum = self.quanta[period]
        for line, flow, price in zip(network.lines, flows.tolist(), prices.tolist(), strict=True):
            low, high = (hours * limit for limit in line.flow_limits())
            flow = min(max(_tidy(flow, quantum), low), high)
            full = min(flow - low, high - flow) <= 2 * SURPLUS * QUANTA * quantum
            limit = None if line.limit is None else high
            yield LineResult(
                line.name, line.start, line.end, flow, limit, self._stated(price * full)
            )

    def _notes(self, product: int, status: Status) -> Iterator[str]:
        places = self.network.rows_of(product)
        if status == "no_trade":
            yield (
                "no buyer would pay what a seller asks"
                if self.two_sided[product]
                else "one side of the market is empty"
            )
        for kind, key, text in (
            (
                "shortage",
                "unmet",
                "demand exceeds supply at the price cap{}: buyers get {} too little",
            ),
            (
                "surplus",
                "spilt",
                "supply exceeds demand at the price floor{}: sellers sell {} too little",
            ),
        ):
            if hit := [row for row in places if self.rows[row].status == kind]:
                nodes = [
                    self.network.nodes[row // self.network.periods]
                    for row in hit
                    if len(places) > 1
                ]
                more = f" and {len(nodes) - NAMED_NODES} more" * (len(nodes) > NAMED_NODES)
                where = f", at {', '.join(nodes[:NAMED_NODES])}{more}" * bool(nodes)
                cut = self.by_row[key][hit].sum()
                yield text.format(where, f"{cut:.6g} {self.rules.unit}")
        if any(self.rows[row].beyond for row in places):
            yield "a price is held at its bound, though devices or lines would take it further"


def _tidy(quantity: float, quantum: float) -> float:
    return stated(float(quantity), QUANTA * quantum)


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
            settled = _with_trades(result, occasion, supplies, at, quantum)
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
        for result, _ in own_markets
    }
    memo = write_memo(totals, occasion.memo_key)
    ring = [name for name, own_lines in lines.items() if own_lines]
    awards: dict[str, Message] = {}
    for name, following in zip(ring, ring[1:] + ring[:1], strict=True):
        entrant = entrants[name]
        when = periods[-1], round_, entrant.last_award, periods[0]
        who = entrant.card.agent_role, entrant.node, len(ring), following
        awards[name] = b.Schedule(
            occasion.market, occasion.run, name, *when, *who, lines[name], consents[name].box, memo
        )
    return markets, awards


def _with_trades(
    result: MarketResult,
    occasion: Occasion,
    supplies: Mapping[str, int],
    at: Mapping[str, Row],
    quantum: float,
) -> Settled:
    """Everyone trades at the price of its node. `supplies` lists the LAs first."""
    if not supplies:
        return Settled(result, [])
    entrants = occasion.entrants
    sides = np.array([-1.0 if entrants[name].card.role == "la" else 1.0 for name in supplies])
    quantities = [
        in_quanta(int(side) * supply, quantum)
        for side, supply in zip(sides, supplies.values(), strict=True)
    ]
    prices = [at[name].price or 0.0 for name in supplies]
    money = np.multiply(prices, quantities) * MICRO
    payments = [round(amount) for amount in money.tolist()]
    rounding = LEFT_OVER * np.abs(money).sum() + len(money)
    if not result.budget and abs(sides @ money) <= rounding:
        payments = balanced_payments(sides, money)
    trades = [
        Trade(name, e.card.agent_role, quantity, None, None, price, 0.0, payment / MICRO, e.node)
        for name, quantity, price, payment in zip(
            supplies, quantities, prices, payments, strict=True
        )
        for e in [entrants[name]]
    ]
    budget = sum(-int(side) * paid for side, paid in zip(sides, payments, strict=True)) / MICRO
    return Settled(replace(result, trades=trades, budget=budget), payments)
