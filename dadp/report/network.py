"""The network in the report: a drawing of one period, and its prices and flows over time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dadp.report.chart import COLOURS, Chart, Series
from dadp.report.grid_digest import GridDigest, LineUse, prices_paid
from dadp.report.layout import layout
from dadp.report.units import Units
from protocol.grid import MADE_ZONE
from protocol.results import MarketResult

SHADES = "#2c3e8f", "#3b7bbf", "#7fbfdc", "#d9ead3", "#f6d55c", "#e8963a", "#8c4a12"
"""From cheap to dear. Blue against brown is clear to colour-blind readers."""
UNPRICED = "#ffffff"
NAMED_UP_TO, NAMED_LINES, CHARTED_LINES = 15, 5, 4
ARROWS_UP_TO = 40
LONGEST_LABEL = 16
MARGIN, LEAST_HEIGHT = 9, 36
LETTER, LINE_HEIGHT = 2.4, 5.2
"""All in hundredths of the drawing's width. A label's size is that on a phone."""

Point = tuple[float, float]
Label = tuple[Point, float, str, str]
"""What it names, how far that reaches up and down, its text and its kind."""


def drawing(period: int, market: MarketResult, digest: GridDigest) -> dict[str, Any]:
    """Return what the template needs to draw the nodes by price, and the lines by congestion."""
    units, market = digest.units, _as_paid(market, digest)
    index = {node: k for k, node in enumerate(market.nodes)}
    places = layout(len(index), [(index[line.start], index[line.end]) for line in market.lines])
    places *= 100 - 2 * MARGIN
    height = max(float(places[:, 1].max()) + 2 * MARGIN, LEAST_HEIGHT)
    places += MARGIN, (height - places[:, 1].max()) / 2
    at: dict[str, Point] = {n: (x, y) for n, (x, y) in zip(index, places.tolist(), strict=True)}
    radius = min(max(8 / math.sqrt(len(at)), 0.4), 2.2)

    classes = _classes([price for price in market.nodes.values() if price is not None], units)
    legend = [
        (colour, _range_text(low, high, units) + _zones_within(low, high, market))
        for low, high, colour in classes
    ]
    if None in market.nodes.values():
        legend.append((UNPRICED, "no price"))
    nodes = [
        {
            "x": round(at[node][0], 2),
            "y": round(at[node][1], 2),
            "colour": UNPRICED if price is None else next(c for _, p, c in classes if price <= p),
            "title": f"{node}: {units.price(price)}",
        }
        for node, price in market.nodes.items()
    ]
    return {
        "title": f"The network {units.when(period)}",
        "unit": units.price_label,
        "height": round(height, 2),
        "radius": round(radius, 2),
        "dense": len(at) > ARROWS_UP_TO,
        "crowded": len(at) > ARROWS_UP_TO,
        "paths": _paths(market, at, digest),
        "nodes": nodes,
        "labels": list(_placed(_labels(market, at, digest), radius, height)),
        "legend": legend,
    }


def _paths(market: MarketResult, at: Mapping[str, Point], digest: GridDigest) -> dict[str, str]:
    """Return an SVG path for each kind of line, and one for the arrows of the flows."""
    paths = dict.fromkeys(("free", "sometimes", "congested", "arrows"), "")
    for line in market.lines:
        start, end = at[line.start], at[line.end]
        ever = "sometimes" if digest.uses[line.name].congested else "free"
        paths["congested" if line.price > 0 else ever] += f"M{_text(start)}L{_text(end)}"
        if line.flow and len(at) <= ARROWS_UP_TO:
            paths["arrows"] += _arrow(start, end) if line.flow > 0 else _arrow(end, start)
    return paths


def _as_paid(market: MarketResult, digest: GridDigest) -> MarketResult:
    """Return the market with each node of a zone at that zone's price."""
    nodes = {node: market.price_at(digest.rules.group_of(node)) for node in market.nodes}
    return replace(market, nodes=nodes) if market.zones else market


def extremes(market: MarketResult, digest: GridDigest) -> str:
    """Return a sentence on the lowest and the highest price, or nothing if they are equal."""
    paid = prices_paid(market, digest.rules)
    priced = sorted((price, place) for place, price in paid.items() if price is not None)
    if not priced or priced[0][0] == priced[-1][0]:
        return ""
    low, high = (
        f"{digest.units.price(price)} {_at(place, market)}"
        for price, place in (priced[0], priced[-1])
    )
    return f"Prices run from {low} to {high}. "


def _at(place: str, market: MarketResult) -> str:
    return (
        f"in zone {place.removeprefix(MADE_ZONE)}" if place in market.zones else f"at node {place}"
    )


def _text(point: Point) -> str:
    return f"{point[0]:.2f} {point[1]:.2f}"


def _arrow(start: Point, end: Point) -> str:
    tail, head = complex(*start), complex(*end)
    way = (head - tail) / (abs(head - tail) or 1.0)
    corners = ((tail + head) / 2 + way * step for step in (1.3, -1.1 + 1j, -1.1 - 1j))
    return "M" + "L".join(_text((corner.real, corner.imag)) for corner in corners) + "Z"


def _classes(prices: Sequence[float], units: Units) -> list[tuple[float, float, str]]:
    """Return the lowest and highest price of each shade. Prices that lie close share one."""
    by_text = {units.price(price): price for price in sorted(prices)}
    runs = [list(by_text.values())] if prices else []
    while len(runs) < min(len(by_text), len(SHADES)):
        _, cut, k = max((*_best_cut(run), k) for k, run in enumerate(runs) if len(run) > 1)
        runs[k : k + 1] = runs[k][:cut], runs[k][cut:]
    tops = [run[-1] for run in runs]
    shades = np.linspace(0, len(SHADES) - 1, len(tops)).round().astype(int).tolist()
    return [
        (min(price for price in prices if price > below), top, SHADES[shade])
        for below, top, shade in zip([-math.inf, *tops], tops, shades, strict=False)
    ]


def _best_cut(prices: Sequence[float]) -> tuple[float, int]:
    """Return how far one cut can lower the squared spread of rising prices, and where it lies."""
    count, below = len(prices), np.arange(1, len(prices))
    gains = (
        np.cumsum(np.array(prices) - np.mean(prices))[:-1] ** 2 * count / below / (count - below)
    )
    return float(gains.max()), int(gains.argmax()) + 1


def _range_text(low: float, high: float, units: Units) -> str:
    return " to ".join(dict.fromkeys((units.price(low), units.price(high))))


def _zones_within(low: float, high: float, market: MarketResult) -> str:
    names = [zone for zone, p in market.zones.items() if p is not None and low <= p <= high]
    return f" in {_several(names)}" if names and len(market.zones) <= NAMED_UP_TO else ""


def _labels(market: MarketResult, at: Mapping[str, Point], digest: GridDigest) -> Iterator[Label]:
    """Label all of a few nodes. Of many, label the dearest, the cheapest and the dearest lines."""
    priced = {node: price for node, price in market.nodes.items() if price is not None}
    ranked = sorted(priced, key=lambda node: (priced[node], node))  # as in `extremes`
    few = len(at) <= NAMED_UP_TO
    zoned = digest.rules.zone_of if len(market.zones) <= NAMED_UP_TO else {}
    for node in dict.fromkeys([*ranked[-1:], *ranked[:1], *(at if few else ())]):
        if node not in zoned:
            yield at[node], 0.0, f"{_short(node)}: {digest.units.price(market.nodes[node])}", "node"
    if few:
        return
    dearest = sorted(market.lines, key=lambda line: -line.price * abs(line.flow))
    for line in dearest[:NAMED_LINES]:
        if line.price > 0:
            (x0, y0), (x1, y1) = at[line.start], at[line.end]
            yield ((x0 + x1) / 2, (y0 + y1) / 2), abs(y1 - y0) / 2, _short(line.name), "line"


def _short(name: str) -> str:
    return name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}…"


def _placed(labels: Iterator[Label], radius: float, height: float) -> Iterator[dict[str, Any]]:
    """Each goes above or below its point, outwards if it can. One with no room is left out."""
    taken: list[tuple[float, float, float]] = []
    for (x, y), reach, text, kind in labels:
        away = reach + radius + 0.5
        half, outwards = LETTER * len(text) / 2, -1 if y < height / 2 else 1
        middle = min(max(x, half), 100 - half)
        for side in (outwards, -outwards):
            level = y + side * (away + LINE_HEIGHT / 2)
            if all(abs(middle - a) > half + w or abs(level - b) > LINE_HEIGHT for a, b, w in taken):
                taken.append((middle, level, half))
                yield {
                    "text": text,
                    "kind": f"{kind} {'above' if side < 0 else 'below'}",
                    "left": round(x, 2),
                    "shift": round(50 + 50 * (x - middle) / half),
                    "top": round(100 * (y + side * away) / height, 2),
                }
                break


def prices(markets: Mapping[int, MarketResult], digest: GridDigest) -> Chart:
    """Return a chart of the nodes' or the zones' prices over time.

    `markets` has one for every period. One that failed has no nodes, and leaves a gap.
    """
    zoned, units = any(market.zones for market in markets.values()), digest.units
    paid = {period: prices_paid(market, digest.rules) for period, market in markets.items()}
    places = list(dict.fromkeys(place for own in paid.values() for place in own))
    noun = "zone" if zoned else "node"
    alike: dict[tuple[float | None, ...], list[str]] = {}
    for place in places:
        course = (own.get(place) for own in paid.values())
        alike.setdefault(tuple(course), []).append(place)
    if len(alike) <= len(COLOURS):
        lines = [
            Series(_several(names), list(zip(markets, course, strict=True)), k)
            for k, (course, names) in enumerate(alike.items())
        ]
    else:
        known = {p: [v for v in own.values() if v is not None] for p, own in paid.items()}
        lines = [
            Series(f"dearest {noun}", [(p, max(v, default=None)) for p, v in known.items()], 1),
            Series("mean that buyers pay", [(p, m.price) for p, m in markets.items()], 6),
            Series(f"cheapest {noun}", [(p, min(v, default=None)) for p, v in known.items()], 0),
        ]
    return units.over_time(f"{noun.capitalize()} prices", units.price_label, lines, from_zero=True)


def _several(names: Sequence[str]) -> str:
    """Places with the same prices throughout share a line."""
    more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


def over_time(markets: Mapping[int, MarketResult], digest: GridDigest) -> list[Chart]:
    """Return the network's charts of prices, flows and rent.

    A feeder has its prices beside its voltages, and charts of lines only if one is congested.
    """
    if len(markets) < 2:
        return []
    ranked = [use.fullest.name for use in sorted(digest.uses.values(), key=LineUse.rank)]
    shown = ranked if len(ranked) <= len(COLOURS) else ranked[:CHARTED_LINES]
    found = {(x.name, p): x for p, m in markets.items() for x in m.lines if x.name in shown}

    def by_line(field: str) -> list[Series]:
        return [
            Series(name, [(p, getattr(found.get((name, p)), field, None)) for p in markets], k)
            for k, name in enumerate(shown)
        ]

    which = f" of the {len(shown)} tightest lines" if len(shown) < len(ranked) else ""
    rent = Series("", [(p, m.budget if m.nodes else None) for p, m in markets.items()])
    units, figures = digest.units, []
    if not digest.highest or any(use.congested for use in digest.uses.values()):
        figures.append((f"Flows{which}", f"flow ({units.energy})", by_line("flow")))
        figures.append((f"Prices{which or ' of the lines'}", units.price_label, by_line("price")))
    figures.append(("Congestion rent", f"rent ({units.currency})", [rent]))
    charts = [units.over_time(*each, from_zero=True) for each in figures]
    return charts if digest.highest else [prices(markets, digest), *charts]
