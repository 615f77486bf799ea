"""A run's trade at the retailer's tariff, and who pays what, in one pass and in flat memory."""

import math
from dataclasses import dataclass

from dadp.report.tables import WITHOUT_ALONE, Table, figure, over_periods
from dadp.report.units import Units
from protocol.results import AuctionResult


@dataclass
class _Side:
    """What the retailer sells, or what it buys."""

    quantity: float = 0.0
    payment: float = 0.0
    """What it gets."""
    lowest: float = math.inf
    highest: float = -math.inf
    """Of its tariff."""

    def cells(self, units: Units) -> list[str]:
        ends = dict.fromkeys(map(units.price, (self.lowest, self.highest)))
        mean = units.price(self.payment / self.quantity if self.quantity else None)
        return [figure(self.payment), figure(abs(self.quantity)), mean, " to ".join(ends)]


class RetailDigest:
    """This sums up what the retailer sells and buys at its tariff."""

    def __init__(self, units: Units) -> None:
        self.units, self.periods = units, 0
        self.sells, self.buys = _Side(), _Side()
        self.budget = 0.0
        """Of the market for power."""
        self._has_gaps = False

    def add(self, auction: AuctionResult) -> None:
        """Count one period."""
        self.budget += sum(m.budget for m in auction.markets if m.carrier == "power")
        if (own := auction.retailer) is None:
            return
        self.periods += 1
        self._has_gaps |= bool(auction.skipped or auction.absent or auction.lost)
        for side, price in ((self.sells, own.price), (self.buys, own.feed_in)):
            side.lowest, side.highest = min(side.lowest, price), max(side.highest, price)
        side = self.sells if own.quantity > 0 else self.buys
        side.quantity += own.quantity
        side.payment += own.payment

    def tables(self) -> list[Table]:
        """Return a table whose last row is the sum of the others, if the run had a tariff."""
        if not self.periods:
            return []
        units, blank = self.units, ["", "", ""]
        total = round(self.sells.payment + self.buys.payment + self.budget, 6)
        rows = [
            ["from the retailer", *self.sells.cells(units)],
            ["to the retailer", *self.buys.cells(units)],
            ["the ETC's rent", figure(self.budget), *blank],
            ["all agents together", figure(total), *blank],
        ]
        headings = units.in_money("Agents pay"), units.energy, "Mean price", units.priced("Tariff")
        title = over_periods("The retailer's tariff", self.periods)
        footnote = "The agents' payments for power, less their receipts, come to the last row."
        if self._has_gaps:
            footnote += f" {WITHOUT_ALONE}"
        return [Table(title, ("Power", *headings), rows, 1, footnote)]
