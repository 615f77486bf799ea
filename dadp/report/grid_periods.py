"""The grid period by period: what each zone pays, and where a limit binds."""

from collections.abc import Iterator, Mapping

from dadp.report.grid_digest import GridDigest, prices_paid
from dadp.report.sections import MOST_ROWS
from dadp.report.tables import Table
from protocol.results import MarketResult
from protocol.terms import Rules

COLUMNS = 8
"""Of prices in one table. More would not fit on paper."""
MOST_NODES = 3 * COLUMNS
"""Outside any zone. Of more, the page has only each one's mean and range."""
MOST_PRICES = 50_000


def place_of(node: str, rules: Rules) -> str:
    """Return a node's name, with its zone if it is in one."""
    return f"{node} (zone {rules.zone_of[node]})" if node in rules.zone_of else node


def prices_by_period(power: Mapping[int, MarketResult], grid: GridDigest) -> Iterator[Table]:
    """Yield tables with a row for each period, and a column for each zone or lone node."""
    zones = list(dict.fromkeys(zone for market in power.values() for zone in market.zones))
    paid = {period: prices_paid(market, grid.rules) for period, market in power.items()}
    places = list(dict.fromkeys(place for own in paid.values() for place in own))
    if len(places) - len(zones) > MOST_NODES:
        places = zones
    if len(power) < 2 or not places:
        return
    units, periods = grid.units, list(power)[: min(MOST_ROWS, MOST_PRICES // len(places))]
    footnote = (
        f"Periods after {periods[-1]} are in result.json." if len(periods) < len(power) else ""
    )
    for first in range(0, len(places), COLUMNS):
        some = places[first : first + COLUMNS]
        title = f"{'Zone' if zones else 'Node'} prices in each period, {units.per_energy}"
        if len(places) > COLUMNS:
            title += f": {some[0]} to {some[-1]}" if len(some) > 1 else f": {some[0]}"
        rows = [[str(p), *(units.price(paid[p].get(place)) for place in some)] for p in periods]
        yield units.timed(Table(title, ["Period", *some], rows, 1, footnote))


def binding_limits(power: Mapping[int, MarketResult], grid: GridDigest, most: int) -> Table:
    """Return the voltages that are held at the band and the congested lines, longest first."""
    rules = grid.rules
    found = {
        (f"{end} voltage", place_of(node, rules)): periods
        for end, nodes in grid.held_at.items()
        for node, periods in nodes.items()
    }
    for period, market in power.items():
        for line in (line for line in market.lines if line.price > 0):
            source, sink = (line.start, line.end) if line.flow >= 0 else (line.end, line.start)
            where = f"from {place_of(source, rules)} to {place_of(sink, rules)}"
            found.setdefault((f"line {line.name}", where), []).append(period)
    ranked = sorted(found, key=lambda limit: -len(found[limit]))
    rows = [[*limit, grid.units.during(found[limit])] for limit in ranked[:most]]
    footnote = f"{len(ranked) - most:,} more are in result.json." if len(ranked) > most else ""
    return Table("Where a limit binds", ("Limit", "Node", "When"), rows, 3, footnote)
