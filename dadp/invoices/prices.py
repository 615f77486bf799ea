"""What is public in a market: the price in each zone, who is there, and the retailer's tariff.

The awards tell it for the parties and periods that have any, and the ETC's ledger for the rest.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dadp_io.arrays import Array
from etc_server.grid.zones import with_zones
from etc_server.ledger import Ledger
from etc_server.membership import Admission
from protocol.blind.messages import RetailLine
from protocol.results import RetailResult
from protocol.terms import Rules

EVERYWHERE = ""
"""The one zone of a market without lines."""


class Stay(NamedTuple):
    """A party's zone, or its node if that is in none, from a period on."""

    first: int
    zone: str


class Retail(NamedTuple):
    """The retailer of a market with a tariff, in each period. NaN stands where nothing tells."""

    price: Array
    feed_in: Array
    node_price: Array
    quantity: Array
    payment: Array
    repeated: Array
    """1 where another day's tariff stood in."""


@dataclass
class MarketPrices:
    """The public prices of the periods that are settled, and where each party is."""

    periods: range
    zones: dict[str, Array] = field(default_factory=dict)
    """The price of power by zone or node, which is NaN in a period that has none."""
    stays: dict[str, list[Stay]] = field(default_factory=dict)
    """By party, in the order of time. The first also holds for earlier periods."""
    nodes: dict[str, str] = field(default_factory=dict)
    """By party, as on the roster."""
    retail: Retail | None = None
    root: str | None = None
    """Of the voltage band, if it has only one."""

    def unpriced(self) -> Array:
        """Return NaN for each period."""
        return np.full(len(self.periods), np.nan)

    def add_party(self, name: str, stays: Sequence[Stay], prices: Array) -> None:
        """Take the prices of a party's awards as those of its zones."""
        self.stays[name] = sorted(stays)
        for zone, span in self._spans(name):
            known = self.zones.setdefault(zone, self.unpriced())
            known[span] = np.where(np.isnan(known[span]), prices[span], known[span])

    def add_retail(self, parts: Mapping[int, RetailLine | RetailResult]) -> None:
        """Take the retailer's part in some periods, unless it is known already."""
        for period, part in parts.items():
            self.retail = self.retail or Retail(*(self.unpriced() for _ in Retail._fields))
            place = period - self.periods.start
            if period in self.periods and np.isnan(self.retail.price[place]):
                for name, values in self.retail._asdict().items():
                    values[place] = getattr(part, name)

    def add_ledger(self, ledger: Ledger, rules: Rules, roster: Iterable[Admission]) -> None:
        """Fill in what no award tells, from the ETC's results and its roster."""
        placed = list(roster)
        zoned = with_zones(rules, (each[1:] for each in placed))
        for each in placed:
            name = each.card.name
            self.stays.setdefault(name, [Stay(1, zoned.group_of(each.node))])
            if each.node and rules.all_lines:  # with pipes alone, power's one place has no name
                self.nodes[name] = each.node if rules.lines else ""
        band = rules.voltage
        self.root = band.root if band and not band.further_roots else None
        self.add_retail(ledger.retailer_results(self.periods))
        for period, zone, price in ledger.power_prices(self.periods, bool(rules.lines)):
            if zone not in self.zones:
                self.zones[zone] = self.unpriced()
            place = period - self.periods.start
            if np.isnan(self.zones[zone][place]):
                self.zones[zone][place] = price

    def _spans(self, name: str) -> Iterator[tuple[str, slice]]:
        stays = self.stays[name]
        changes = [max(stay.first - self.periods.start, 0) for stay in stays[1:]]
        for stay, begin, end in zip(stays, [0, *changes], [*changes, None], strict=True):
            yield stay.zone, slice(begin, end)

    def of_party(self, name: str) -> Array | None:
        """Return the price where a party is, or None if nothing tells where that is."""
        if name not in self.stays:
            return None
        prices = self.unpriced()
        for zone, span in self._spans(name):
            if zone in self.zones:
                prices[span] = self.zones[zone][span]
        # A zone that `zone_size` has made since had no price then, but its nodes had.
        node = self.nodes.get(name)
        if node in self.zones:
            prices = np.where(np.isnan(prices), self.zones[node], prices)
        return prices

    def common(self) -> Array | None:
        """Return the one price of each period, or None if the known places differ in some."""
        known = [self.unpriced(), *self.zones.values()]
        if self.retail:
            known.append(self.retail.node_price)
        lowest, highest = np.fmin.reduce(known), np.fmax.reduce(known)
        return lowest if np.array_equal(lowest, highest, equal_nan=True) else None
