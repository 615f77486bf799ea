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
from protocol.results import Advice, EmissionResult, LineResult, MarketResult, RetailResult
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


def _counts(by_group: Array, network: Network) -> Array:
    """Return the survey's count of buyers or of sellers for each of the network's products."""
    places = [CARRIERS.index(carrier) for carrier in network.carriers]
    return np.asarray(by_group.sum(axis=0).round().reshape(len(CARRIERS), -1)[places].ravel())


def _two_sided(buyers: Array, sellers: Array, network: Network) -> list[bool]:
    """Say for each product whether it has a buyer and a seller, of whom the retailer may be one."""
    buyers, sellers = buyers.copy(), sellers.copy()
    if network.retailer:
        sellers[: network.periods] += network.high[network.imports] > 0
        buyers[: network.periods] += network.high[network.exports] > 0
    # A line with losses is a buyer too, of what costs less than nothing.
    losing = {network.lines[k].carrier for k in network.line_of[(network.efficiency < 1).any(1)]}
    lossy = np.repeat([carrier in losing for carrier in network.carriers], network.periods)
    return list(((buyers + lossy) * sellers > 0).tolist())


def _quanta(volumes: Array, size: float) -> list[float]:
    """Return each product's quantum in MWh: the power of ten at about its volume over `QUANTA`."""
    least = LEAST_VOLUME * max(float(volumes.max()), 1.0)
    return [
        float(f"1e{math.floor(math.log10(volume * size / QUANTA))}")
        for volume in np.maximum(volumes, least).tolist()
    ]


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
        buyers, sellers = (_counts(survey[side], network) for side in ("buyers", "sellers"))
        self.entered = (buyers + sellers > 0).tolist()
        """For each product, whether any agent would buy or sell it."""
        self.two_sided = _two_sided(buyers, sellers, network)
        self.quanta = _quanta(optimum.volumes, scale.size)
        self.rows = list(self._rows())
        state = optimum.flows * scale.size, optimum.worth * scale.price, self._stated
        self.grids = {carrier: GridState(network, carrier, *state) for carrier in network.carriers}

    def _rows(self) -> Iterator[Row]:
        """Yield the price and the status of each balance row."""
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
        """Round a price to the digits that hold."""
        digits = EXACT_DIGITS if self.optimum.exact else TIED_DIGITS
        level = max(abs(price), SMALLEST_PRICE * self._small_price)
        return round(price, digits - 1 - math.floor(math.log10(level))) + 0.0

    def prices(self, group: int, products: list[int]) -> list[float | None]:
        """Return what a group pays for each of these products, or None where none is traded."""
        return [self.rows[row].price for row in self.network.rows[group, products]]

    def advice(self, first: int, groups: Sequence[str]) -> Iterator[Advice]:
        """Yield the prices in the look-ahead of an auction that begins with `first`."""
        network = self.network
        by_group = [self.prices(group, self.advised) for group in range(len(groups))]
        for product, *prices in zip(self.advised, *by_group, strict=True):
            if self.entered[product]:
                carrier, period = divmod(product, network.periods)
                own = dict(zip(groups, prices, strict=True)) if self._is_nodal(product) else {}
                yield Advice(first + period, network.carriers[carrier], self._head(product)[1], own)

    def slack(self, members: int) -> Array:
        """Return by how many MWh a group's signed net supplies may differ from what cleared."""
        sums, size = self.optimum.sums, self.scale.size
        dust = FADING * max(float(sums["bought"].sum()), 1.0) * size
        unpriced = np.array([row.price is None for row in self.rows])[self.network.rows]
        rounding = np.maximum(np.array(self.quanta) * QUANTA * FULL.balance, DUST * size)
        slack = SURPLUS * size * (sums["sold"] + sums["bought"]) + members * rounding
        return np.asarray(slack + dust * unpriced)[:, self.settled]

    def _is_nodal(self, product: int) -> bool:
        return bool(self.rules.lines_of(self.network.carrier_of(product)))

    def _head(self, product: int) -> tuple[Status, float | None, float]:
        """Return a product's status, price and volume. With lines, the price is the mean paid."""
        places = self.network.rows_of(product)
        rows, bought = self.rows[places], self.by_row["bought"][places]
        found, total = {row.status for row in rows}, float(bought.sum())
        status = next(each for each in WORST_FIRST if each in found)
        is_volume = status != "no_trade" and total > DUST * self.scale.size
        volume = _tidy(total, self.quanta[product]) if is_volume else 0.0
        if volume and self._is_nodal(product):
            return status, self._stated(float(_prices(rows) @ bought) / total), volume
        return status, max((r.price for r in rows if r.price is not None), default=None), volume

    def market(self, product: int) -> MarketResult:
        """Return a product's result, without its trades."""
        network, quantum = self.network, self.quanta[product]
        head = network.carrier_of(product), *self._head(product)
        notes = list(self._notes(product, head[1]))
        if not self._is_nodal(product):
            return MarketResult(*head, _money(self._retail_rent(product)), notes)
        rows = self.rows[network.rows_of(product)]
        placed = list(zip(network.places_of(product), rows, strict=True))
        nodes = {place.name: row.price for place, row in placed if not place.is_zone}
        zones = {place.name: row.price for place, row in placed if place.is_zone}
        grid, period = self.grids[head[0]], product % network.periods
        lines = grid.lines(period, QUANTA * quantum, nodes)
        rent = _money(self._congestion_rent(product, lines) + self._retail_rent(product))
        notes += grid.notes(period, QUANTA * quantum)
        voltages = grid.voltages(period)
        return MarketResult(
            *head, rent, notes, nodes=nodes, lines=lines, voltages=voltages, zones=zones
        )

    def _congestion_rent(self, product: int, lines: list[LineResult]) -> float:
        """Return what buyers pay beyond what sellers get, which at one lossless price is 0."""
        places, quantum = self.network.rows_of(product), self.quanta[product]
        rows = self.rows[places]
        prices_differ = len({row.price for row in rows} - {None}) > 1
        if not (prices_differ or any(line.loss or line.outputs for line in lines)):
            return 0.0
        bought, sold = (
            np.array([_tidy(each, quantum) for each in self.by_row[key][places].tolist()])
            for key in ("bought", "sold")
        )
        return float(_prices(rows) @ (bought - sold))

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
        """Return the rent of the retailer's limit, at which its tariff is not the agents' price."""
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
        """Return what in the grid cuts a group's power, each with the places of those periods."""
        found, network = dict[str, list[int]](), self.network
        if not self.rules.lines:
            return {}
        for product in self.settled:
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
        rows = self.rows[self.network.rows_of(product)]
        if status == "no_trade" and self.two_sided[product]:
            yield "no buyer would pay what a seller asks"
        elif status == "no_trade":
            yield "one side of the market is empty"
        yield from self._cut_notes(product)
        if status != "no_trade":
            yield from self._range_notes(product)
        if any(row.beyond for row in rows):
            yield "a price is held at its bound, though devices or lines would take it further"
        if self.optimum.reduced and status != "no_trade":
            yield REDUCED_ACCURACY
        yield from self._retail_notes(product)

    def _cut_notes(self, product: int) -> Iterator[str]:
        """Yield the size of a shortage or a surplus, and with lines its place and its cause."""
        places = self.network.rows_of(product)
        rows = self.rows[places]
        for kind, (key, text) in _CUTS.items():
            if hit := [k for k, row in enumerate(rows) if row.status == kind]:
                where = why = ""
                if len(rows) > 1:
                    where, why = f", at {self._named(product, hit)}", self._cause(product)
                cut = self.by_row[key][places][hit].sum()
                yield text.format(where, f"{cut:.6g} {self.rules.unit}") + why

    def _range_notes(self, product: int) -> Iterator[str]:
        """Yield where a range of prices clears, and which of them is taken."""
        for which, is_taken in self._choices(self.network.rows_of(product)).items():
            if hit := np.flatnonzero(is_taken).tolist():
                where = f" at {self._named(product, hit)}" if len(is_taken) > 1 else ""
                yield f"a range of prices clears{where}, and {which} is taken"

    def _named(self, product: int, hit: list[int]) -> str:
        places = self.network.places_of(product)
        return named([places[k].name for k in hit])

    def _choices(self, places: slice) -> dict[str, Flags]:
        """Return for each way to choose from a range the rows whose price was so chosen."""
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
