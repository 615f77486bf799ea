"""Lines and pipes that the schedules overload, though the market's zones hid it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from dadp.report.tables import figure, listed
from dadp.report.units import Units
from protocol.grid import in_period, path, spanning_forest
from protocol.results import AuctionResult
from protocol.terms import Carrier, Rules

ROUNDING = 1e-5
"""Of a market's volume."""
MOST_WARNINGS = 10


def overloads(rules: Rules, auctions: Sequence[AuctionResult], carrier: Carrier) -> list[str]:
    """Return a warning for each place where the trades need more than the lines can deliver.

    Each branch of a spanning tree cuts the network in two, and what one side draws must arrive
    over the lines of that cut, however the flows run. On a radial network these are all its lines.
    """
    lines, units = rules.lines_of(carrier), Units.of(rules)
    if not rules.zones_of(carrier) or any(line.outputs for line in lines):
        return []
    cuts = _Cuts(rules, carrier)
    found: dict[int, dict[int, float]] = defaultdict(dict)
    for auction in auctions:
        for cut, excess in cuts.excesses(auction):
            found[cut][auction.period] = excess
    warnings = []
    for cut in sorted(found, key=lambda cut: -max(found[cut].values()))[:MOST_WARNINGS]:
        names = listed([lines[k].name for k, _ in cuts.crossing[cut]], 3)
        when = f" ({units.during(list(found[cut]))})" if len(auctions) > 1 else ""
        warnings.append(
            f"{carrier}: at their own nodes, the schedules need up to "
            f"{figure(max(found[cut].values()))} {units.energy} more than {names} can deliver, "
            f"which the zones hide from the market{when}"
        )
    return warnings


class _Cuts:
    def __init__(self, rules: Rules, carrier: Carrier) -> None:
        self.rules, self.carrier, self.lines = rules, carrier, rules.lines_of(carrier)
        self.forest = spanning_forest(self.lines)
        self.crossing: dict[int, list[tuple[int, int]]] = defaultdict(list)
        """By the tree's line: each line of its cut, and 1 or −1 for whether it points its way."""
        for k in range(len(self.lines)):
            for cut, way in path(self.forest, self.lines, k):
                self.crossing[cut].append((k, -way))

    def excesses(self, auction: AuctionResult) -> Iterator[tuple[int, float]]:
        """Yield each cut that cannot deliver what one of its sides draws, and what is missing."""
        market = next((m for m in auction.markets if m.carrier == self.carrier), None)
        if market is None or not market.lines:
            return
        beyond: dict[str | None, float] = defaultdict(float)
        for trade in market.trades:
            beyond[trade.node] += trade.quantity if trade.role == "la" else -trade.quantity
        if self.carrier == "power" and auction.retailer and self.rules.retailer:
            beyond[self.rules.retailer.node] -= auction.retailer.quantity
        for node, up in reversed(self.forest.items()):
            if up:
                beyond[up.parent] += beyond[node]
        for node, up in self.forest.items():
            if not up:
                island = beyond[node]
                continue
            inwards = 1 if self.lines[up.line].end == node else -1
            excess = max(
                beyond[node] - self._deliverable(up.line, inwards, auction.period),
                island - beyond[node] - self._deliverable(up.line, -inwards, auction.period),
            )
            if excess > ROUNDING * market.volume:
                yield up.line, excess

    def _deliverable(self, cut: int, direction: int, period: int) -> float:
        """The most energy that can arrive over a cut, along its tree's line or with −1 against."""
        total = 0.0
        for k, way in self.crossing[cut]:
            low, high = self.lines[k].flow_limits(period)
            sent = max(high if way == direction else -low, 0.0)
            if share := in_period(self.lines[k].arriving, period):
                total += sent * share
        return total * self.rules.period_hours
