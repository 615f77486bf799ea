"""A run's prices by place, its lines' use and its voltages, in one pass and in flat memory."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from dadp.outcomes import line_rent
from dadp.report.tables import Table, counted, figure, over_periods, those_that_apply
from dadp.report.units import Units
from protocol.results import LineResult, MarketResult
from protocol.terms import Carrier, Rules

AT_LIMIT = 1e-6
"""Per unit. A voltage this near to the band's edge is held there."""


class Extreme(NamedTuple):
    """This is the highest or the lowest voltage of a run, with its node and period."""

    voltage: float
    node: str
    period: int


def per_unit(voltage: float) -> str:
    """Return a per-unit voltage with four decimals."""
    return f"{voltage:.4f}"


def prices_paid(market: MarketResult, rules: Rules) -> dict[str, float | None]:
    """Return the prices by zone, and by node outside any.

    Nobody pays the price of a node that lies in a zone.
    """
    apart = {node: price for node, price in market.nodes.items() if node not in rules.zone_of}
    return market.zones | apart


@dataclass
class _Prices:
    """A node's or a zone's, over the periods in which it had one."""

    count: int = 0
    total: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def add(self, price: float) -> None:
        self.count, self.total = self.count + 1, self.total + price
        self.low, self.high = min(self.low, price), max(self.high, price)

    def figures(self) -> list[float | None]:
        return [self.total / self.count, self.low, self.high] if self.count else [None] * 3


@dataclass
class LineUse:
    """This sums up how one line was used over a run."""

    fullest: LineResult
    """In the period of its largest flow."""
    congested: int = 0
    """The periods in which its limit had a price."""
    price: float = 0.0
    """The highest."""
    worth: float = 0.0
    """Its prices times its flows, by which lines are ranked."""
    rent: float = 0.0

    def add(self, line: LineResult, rent: float) -> None:
        """Count one period's flow, price and rent."""
        self.fullest = max(self.fullest, line, key=lambda each: abs(each.flow))
        if line.price > 0:
            self.congested += 1
        self.price = max(self.price, line.price)
        self.worth += line.price * abs(line.flow)
        self.rent += rent

    def rank(self) -> tuple[float, int, float]:
        """Return a sort key that puts the congested lines first, and then the fullest."""
        return (
            -self.worth,
            -self.congested,
            -abs(self.fullest.flow / (self.fullest.limit or math.inf)),
        )


class GridDigest:
    """This sums up the prices, flows and voltages of one carrier's network."""

    def __init__(self, rules: Rules, carrier: Carrier = "power") -> None:
        self.carrier = carrier
        self.rules, self.units, self.periods = rules, Units.of(rules), 0
        self.uses: dict[str, LineUse] = {}
        self.highest: Extreme | None = None
        self.lowest: Extreme | None = None
        self.held: dict[str, list[int]] = {"upper": [], "lower": []}
        """The periods in which some voltage is at that limit, or beyond it."""
        self.held_at: dict[str, dict[str, list[int]]] = {"upper": {}, "lower": {}}
        """The same for each node."""
        self._zoned = False
        self._prices: defaultdict[str, _Prices] = defaultdict(_Prices)

    def add(self, period: int, market: MarketResult) -> None:
        """Count one period's market."""
        if market.nodes:
            self.periods += 1
        self._zoned |= bool(market.zones)
        for place, price in prices_paid(market, self.rules).items():
            prices = self._prices[place]
            if price is not None:
                prices.add(price)
        for line in market.lines:
            self.uses.setdefault(line.name, LineUse(line)).add(line, line_rent(market, line))
        self._add_voltages(period, market)

    def _add_voltages(self, period: int, market: MarketResult) -> None:
        band = self.rules.voltage
        if not band:
            return
        found = [(v, node) for node, v in market.voltages.items() if node not in band.roots]
        if not found:
            return
        lowest, highest = Extreme(*min(found), period), Extreme(*max(found), period)
        if not self.highest or highest.voltage > self.highest.voltage:
            self.highest = highest
        if not self.lowest or lowest.voltage < self.lowest.voltage:
            self.lowest = lowest
        upper = [node for voltage, node in found if voltage > band.max - AT_LIMIT]
        lower = [node for voltage, node in found if voltage < band.min + AT_LIMIT]
        for end, nodes in ("upper", upper), ("lower", lower):
            if nodes:
                self.held[end].append(period)
            for node in nodes:
                self.held_at[end].setdefault(node, []).append(period)

    def tables(self, most: int) -> list[Table]:
        """Return those of the tables of prices, lines and voltages that have rows."""
        found = [self.prices(most), self.lines(most), self.voltages()] if self.uses else []
        return [table for table in found if table.rows]

    def prices(self, most: int) -> Table:
        """Return the table of prices, the dearest first. Of too many it has those at both ends."""
        units, noun = self.units, "Zone" if self._zoned else "Node"
        figures = {place: prices.figures() for place, prices in self._prices.items()}
        names = sorted(figures, key=lambda n: -(math.inf if (p := figures[n][0]) is None else p))
        names.sort(key=lambda place: figures[place][0] is None)
        footnote = ""
        if len(names) > most:
            footnote = f"The dearest and cheapest of {counted(len(names), noun.lower())}. "
            footnote += "All are in the JSON."
            names = [place for place in names if figures[place][0] is not None]
            names = names[: most // 2] + names[most // 2 :][-(most // 2) :]
        headings = [units.priced("Price")]
        if self.periods > 1:
            headings = [units.priced("Mean"), "Lowest", "Highest"]
        rows = [[n, *(units.price(p, True) for p in figures[n][: len(headings)])] for n in names]
        first = "Zone or node" if self._zoned else noun
        return Table(self._over(f"{noun} prices"), [first, *headings], rows, 1, footnote)

    def lines(self, most: int) -> Table:
        """Return the table of lines, the congested first and then the fullest."""
        uses, several = sorted(self.uses.values(), key=LineUse.rank), self.periods > 1
        units = self.units
        rows = [
            [
                *(line.name, line.start, line.end, figure(line.flow), figure(line.limit)),
                *([str(use.congested)] if several else []),
                *(units.price(use.price, True), figure(use.rent)),
            ]
            for use in uses[:most]
            for line in [use.fullest]
        ]
        headings = [
            *("Line", "From", "To", f"{'Peak' if several else 'Flow'} {units.energy}", "Limit"),
            *(["Periods congested"] if several else []),
            units.priced("Top price" if several else "Price"),
            units.in_money("Rent"),
        ]
        congested = sum(use.congested > 0 for use in uses)
        own = self.rules.lines_of(self.carrier)
        notes = {
            f"Congested: {congested:,} of {counted(len(uses), 'line')}.": True,
            f"Flows and limits are {units.energy} in a period.": units.hours != 1,
            f"A line's price is what one {units.energy} more of its limit is worth, and its rent "
            "is its flow times the rise in price along it.": True,
            "Losses and costs come off the rent.": not all(line.is_plain for line in own),
            "These flows spread each zone's sum over its nodes, so the true ones differ.": any(
                len(zone.weights) > 1 for zone in self.rules.zones_of(self.carrier)
            ),
            f"{len(uses) - most:,} more are in the JSON.": len(uses) > most,
        }
        return Table(self._over("Lines"), headings, rows, 3, those_that_apply(notes))

    def voltages(self) -> Table:
        """Return the table of the highest and the lowest voltage, each beside its limit."""
        rows = []
        if (band := self.rules.voltage) and self.highest and self.lowest:
            ends = ("highest", self.highest, "upper"), ("lowest", self.lowest, "lower")
            rows = [
                [
                    *(name, found.node, self.units.time(found.period), per_unit(found.voltage)),
                    *(per_unit(limit), str(len(self.held[end]))),
                ]
                for (name, found, end), limit in zip(ends, (band.max, band.min), strict=True)
            ]
        headings = "Voltage", "Node", "When", "pu", "Limit", "Periods at the limit"
        footnote = "As the market's model of zones has them." if self._zoned else ""
        return Table(self._over("Voltages"), headings, rows, 3, footnote)

    def _over(self, title: str) -> str:
        title += " of heat" if self.carrier == "heat" else ""
        return over_periods(title, self.periods)
