"""From the optimum of a blind auction to prices, statuses and results."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dadp_io.arrays import Array
from dadp_io.notes import Note
from etc_server.blind.asking import Sums
from etc_server.blind.polishing import Optimum
from etc_server.blind.ranges import Flags, is_traded
from etc_server.blind.tolerances import (
    DUST,
    FADING,
    FULL,
    LEAST_VOLUME,
    STEADY,
    SURPLUS,
    price_rounding,
)
from etc_server.grid.network import Network
from etc_server.grid.state import GridState, named
from etc_server.retail import notes_on
from protocol.blind.sums import QUANTA, stated
from protocol.results import Advice, EmissionResult, MarketResult, RetailResult
from protocol.terms import CARRIERS, MICRO, WORST_FIRST, Rules, Status

EXACT_DIGITS, TIED_DIGITS = 8, 7
"""Of a price, after an exact last step and after one that left the curvature for ties in."""
SMALLEST_PRICE = 0.1
"""Prices below this share of the market's typical one get no more decimals than it would."""
FULL_CAP = 1e-5
"""A cap of which more than this share is left has no price but that of rounding."""
REDUCED_ACCURACY = Note(
    "reduced-accuracy",
    "solved to reduced accuracy: the quantities balance, but rounding may show in the last digits",
)
_CUTS = {
    "shortage": ("unmet", "demand exceeds supply at the price cap{}: buyers get {} too little"),
    "surplus": ("spilt", "supply exceeds demand at the price floor{}: sellers sell {} too little"),
}


class Row(NamedTuple):
    """A product at one node or in one zone."""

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
        self._causes: dict[int, str] = {}
        self.settled = [product for product in products if product % network.periods < horizon]
        self.advised = [product for product in products if product % network.periods >= horizon]
        self.scale = scale = optimum.scale
        self._small_price = scale.price * price_rounding(rules, scale)
        self.by_row = {
            "bought": optimum.bought * scale.size,
            "sold": optimum.sold * scale.size,
            "unmet": network.by_row(optimum.sums["unmet"]) * scale.size,
            "spilt": network.by_row(optimum.sums["spilt"]) * scale.size,
        }
        self.retail_supply = network.retail_supply(optimum.flows) * scale.size
        places = [CARRIERS.index(carrier) for carrier in network.carriers]
        buyers, sellers = (
            survey[side].sum(axis=0).round().reshape(len(CARRIERS), -1)[places].ravel()
            for side in ("buyers", "sellers")
        )
        self.entered = (buyers + sellers > 0).tolist()
        if network.retailer:
            sellers[: network.periods] += network.high[network.imports] > 0
            buyers[: network.periods] += network.high[network.exports] > 0
        # A line with losses is a buyer too, of what costs less than nothing.
        losing = {
            network.lines[k].carrier for k in network.line_of[(network.efficiency < 1).any(1)]
        }
        lossy = np.repeat([carrier in losing for carrier in network.carriers], network.periods)
        self.two_sided = ((buyers + lossy) * sellers > 0).tolist()
        moved = optimum.volumes
        least = LEAST_VOLUME * max(float(moved.max()), 1.0)
        self.quanta = [
            float(f"1e{math.floor(math.log10(volume * scale.size / QUANTA))}")
            for volume in np.maximum(moved, least).tolist()
        ]
        self.rows = list(self._rows())
        state = optimum.flows * scale.size, optimum.worth * scale.price, self._stated
        self.grids = {carrier: GridState(network, carrier, *state) for carrier in network.carriers}

    def _rows(self) -> Iterator[Row]:
        rules, network, amounts = self.rules, self.network, self.by_row
        sides = [np.bincount(network.islands, amounts[side]) for side in ("bought", "sold")]
        in_island = np.max(sides, axis=0)[network.islands]
        traded = is_traded(in_island / self.scale.size)
        if not self.optimum.exact:  # an island may have bought only what the ETC offered there
            everywhere = np.bincount(network.products, amounts["bought"])[network.products]
            traded &= in_island > SURPLUS * everywhere
        # Nobody pays the price of a node in a zone, and held at a bound it would not give the mean.
        in_zones = [not x.is_zone and x.name in rules.zone_of for x in network.places]
        unpaid = np.repeat(in_zones, network.periods)
        prices = (self.optimum.prices * self.scale.price).tolist()
        for row, (exact, product) in enumerate(zip(prices, network.products.tolist(), strict=True)):
            slack = 10 * SURPLUS * max(abs(exact), self._small_price)
            noise = in_island[row] * (FULL.balance if self.optimum.exact else 2 * STEADY * SURPLUS)
            noise = max(noise, self.quanta[product] * QUANTA * FULL.balance / 10)
            beyond = not rules.price_floor - slack <= exact <= rules.price_cap + slack
            if product == len(self.two_sided):  # permits, whose price has no cap
                yield Row(self._stated(max(exact, 0.0)), "cleared", False)
            elif not self.two_sided[product]:
                yield Row(None, "no_trade", False)
            elif exact >= rules.price_cap - slack and amounts["unmet"][row] > noise:
                yield Row(rules.price_cap, "shortage", False)
            elif exact <= rules.price_floor + slack and amounts["spilt"][row] > noise:
                yield Row(rules.price_floor, "surplus", False)
            elif not traded[row] or self.optimum.fading[product]:
                yield Row(None, "no_trade", False)
            elif unpaid[row]:
                yield Row(self._stated(exact), "cleared", False)
            else:
                held = min(max(self._stated(exact), rules.price_floor), rules.price_cap)
                yield Row(held, "cleared", beyond)

    def _stated(self, price: float) -> float:
        """Only the digits that hold."""
        digits = EXACT_DIGITS if self.optimum.exact else TIED_DIGITS
        level = max(abs(price), SMALLEST_PRICE * self._small_price)
        return round(price, digits - 1 - math.floor(math.log10(level))) + 0.0

    def prices(self, group: int, products: list[int]) -> list[float | None]:
        return [self.rows[row].price for row in self.network.rows[group, products]]

    def advice(self, first: int, groups: Sequence[str]) -> Iterator[Advice]:
        """For the look-ahead of an auction that begins with `first`."""
        network = self.network
        by_group = [self.prices(group, self.advised) for group in range(len(groups))]
        for product, *prices in zip(self.advised, *by_group, strict=True):
            if self.entered[product]:
                carrier, period = divmod(product, network.periods)
                own = dict(zip(groups, prices, strict=True)) if self._is_nodal(product) else {}
                yield Advice(first + period, network.carriers[carrier], self._head(product)[1], own)

    def slack(self, members: int) -> Array:
        """By how many MWh a group's signed net supplies may differ from what cleared."""
        sums, size = self.optimum.sums, self.scale.size
        dust = FADING * max(float(sums["bought"].sum()), 1.0) * size
        unpriced = np.array([row.price is None for row in self.rows])[self.network.rows]
        rounding = np.maximum(np.array(self.quanta) * QUANTA * FULL.balance, DUST * size)
        slack = SURPLUS * size * (sums["sold"] + sums["bought"]) + members * rounding
        return np.asarray(slack + dust * unpriced)[:, self.settled]

    def _is_nodal(self, product: int) -> bool:
        return bool(self.rules.lines_of(self.network.carrier_of(product)))

    def _head(self, product: int) -> tuple[Status, float | None, float]:
        """A product's status, price and volume. With lines, the price is the mean that is paid."""
        places = self.network.rows_of(product)
        rows, bought = self.rows[places], self.by_row["bought"][places]
        found, total = {row.status for row in rows}, float(bought.sum())
        status = next(each for each in WORST_FIRST if each in found)
        is_volume = status != "no_trade" and total > DUST * self.scale.size
        volume = _tidy(total, self.quanta[product]) * is_volume
        if volume and self._is_nodal(product):
            return status, self._stated(float(_prices(rows) @ bought) / total), volume
        return status, max((r.price for r in rows if r.price is not None), default=None), volume

    def market(self, product: int) -> MarketResult:
        """A product's result, without its trades."""
        network, quantum = self.network, self.quanta[product]
        head = network.carrier_of(product), *self._head(product)
        notes = list(self._notes(product, head[1]))
        if not self._is_nodal(product):
            return MarketResult(*head, _money(self._retail_rent(product)), notes)
        rows = self.rows[places := network.rows_of(product)]
        placed = list(zip(network.places_of(product), rows, strict=True))
        nodes = {place.name: row.price for place, row in placed if not place.is_zone}
        zones = {place.name: row.price for place, row in placed if place.is_zone}
        grid, period = self.grids[head[0]], product % network.periods
        lines, rent = grid.lines(period, QUANTA * quantum, nodes), 0.0
        if len({row.price for row in rows} - {None}) > 1 or any(x.loss or x.outputs for x in lines):
            bought, sold = (
                np.array([_tidy(each, quantum) for each in self.by_row[key][places].tolist()])
                for key in ("bought", "sold")
            )
            rent = float(_prices(rows) @ (bought - sold))
        rent = _money(rent + self._retail_rent(product))
        notes += grid.notes(period, QUANTA * quantum)
        voltages = grid.voltages(period)
        return MarketResult(
            *head, rent, notes, nodes=nodes, lines=lines, voltages=voltages, zones=zones
        )

    def retail(self, product: int) -> RetailResult | None:
        """Return the retailer's part in a product, if it is power and there is a tariff."""
        if product >= len(self.network.rates):
            return None
        rates, row = self.network.rates[product], self.network.retail_rows[product]
        price = self.rows[row].price
        quantity = 0.0 if price is None else _tidy(self.retail_supply[row], self.quanta[product])
        payment = _money(quantity * (rates.price if quantity > 0 else rates.feed_in))
        return RetailResult(rates.price, rates.feed_in, rates.is_repeated, price, quantity, payment)

    def emissions(self) -> EmissionResult | None:
        """Return what all plants emit and the price of that, if the market has a cap."""
        if (cap := self.rules.emission_cap) is None:
            return None
        total = _tidy(self.by_row["bought"][-1], self.quanta[-1])
        is_slack = cap - total > FULL_CAP * max(cap, self.scale.size)
        return EmissionResult(cap, min(total, cap), 0.0 if is_slack else self.rows[-1].price or 0.0)

    def _retail_rent(self, product: int) -> float:
        """At its limit the retailer trades at its tariff, and the agents at another price."""
        if (retail := self.retail(product)) is None or retail.node_price is None:
            return 0.0
        margin = retail.node_price - (retail.price if retail.quantity > 0 else retail.feed_in)
        is_rounding = abs(margin) <= 10 * SURPLUS * max(abs(retail.node_price), self.scale.price)
        return 0.0 if is_rounding else margin * retail.quantity

    def _retail_notes(self, product: int) -> Iterator[str]:
        if (retail := self.retail(product)) is None:
            return
        network = self.network
        is_last = product + 1 in self.advised
        ahead = {network.when[k]: network.rates[k] for k in self.advised if k < network.periods}
        yield from notes_on(network.rates[product], ahead if is_last else {})
        if self._retail_rent(product):
            yield f"the retailer's `{'import' if retail.quantity > 0 else 'export'}_limit` binds"

    def causes(self, group: int) -> dict[str, list[int]]:
        """What in the grid cuts a group's power, each with the places of those periods."""
        found, network = dict[str, list[int]](), self.network
        for product in self.settled if self.rules.lines else ():
            is_cut = self.rows[network.rows[group, product]].status in _CUTS
            if is_cut and network.carrier_of(product) == "power":
                if product not in self._causes:
                    self._causes[product] = self._cause(product)
                found.setdefault(self._causes[product], []).append(product)
        return {text: places for text, places in found.items() if text}

    def _cause(self, product: int) -> str:
        grid = self.grids[self.network.carrier_of(product)]
        return grid.cause(product % self.network.periods, QUANTA * self.quanta[product])

    def _notes(self, product: int, status: Status) -> Iterator[str]:
        network, places = self.network, self.network.rows_of(product)
        rows, names = self.rows[places], [place.name for place in network.places_of(product)]
        if status == "no_trade":
            yield (
                "no buyer would pay what a seller asks"
                if self.two_sided[product]
                else "one side of the market is empty"
            )
        for kind, (key, text) in _CUTS.items():
            if hit := [k for k, row in enumerate(rows) if row.status == kind]:
                where = why = ""
                if len(rows) > 1:
                    where = f", at {named([names[k] for k in hit])}"
                    why = self._cause(product)
                cut = self.by_row[key][places][hit].sum()
                yield text.format(where, f"{cut:.6g} {self.rules.unit}") + why
        for which, is_taken in self._choices(places).items():
            if status != "no_trade" and (hit := np.flatnonzero(is_taken).tolist()):
                where = f" at {named([names[k] for k in hit])}" if len(rows) > 1 else ""
                yield f"a range of prices clears{where}, and {which} is taken"
        if any(row.beyond for row in rows):
            yield "a price is held at its bound, though devices or lines would take it further"
        if self.optimum.reduced and status != "no_trade":
            yield REDUCED_ACCURACY
        yield from self._retail_notes(product)

    def _choices(self, places: slice) -> dict[str, Flags]:
        """For each way to choose from a range, the rows among these whose price was so chosen."""
        chosen, near_zero = self.optimum.chosen[places], self.optimum.near_zero[places]
        if self.optimum.reduced:
            return {"one that rounding decides": chosen}
        return {"the lowest": chosen & ~near_zero, "the nearest to 0": chosen & near_zero}


def _prices(rows: list[Row]) -> Array:
    return np.array([row.price or 0.0 for row in rows])


def _money(amount: float) -> float:
    return round(amount * MICRO) / MICRO


def _tidy(quantity: float, quantum: float) -> float:
    return stated(float(quantity), QUANTA * quantum)
