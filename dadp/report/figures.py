"""The report's charts, each made from the data that its viewer may see."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from agents.account import UNAWARDED, Row
from agents.participant import Participant, value_in
from dadp.report.chart import COLOURS, Band, Chart, Series, Shade, chart
from dadp.report.units import Units
from dadp.study.allocation import Positions, signs
from dadp.study.optimum import Central
from etc_server.ledger.rows import TraceRow
from protocol.results import AuctionResult, MarketResult, Trade
from protocol.terms import CARRIERS, Carrier, Role, Rules

BACKGROUND_LINES = 40


def _by_carrier(auctions: Sequence[AuctionResult]) -> dict[Carrier, dict[int, MarketResult]]:
    markets: dict[Carrier, dict[int, MarketResult]] = {carrier: {} for carrier in CARRIERS}
    for auction in auctions:
        for market in auction.markets:
            markets[market.carrier][auction.period] = market
    return {carrier: found for carrier, found in markets.items() if found}


def _over(periods: Sequence[int], values: dict[int, Any]) -> list[tuple[float, float | None]]:
    return [(period, values.get(period)) for period in periods]


def overview(auctions: Sequence[AuctionResult], units: Units, idle: Collection[str]) -> list[Chart]:
    """Return charts of the prices and the volumes over time, if there are several periods."""
    periods = [auction.period for auction in auctions]
    markets = {c: found for c, found in _by_carrier(auctions).items() if c not in idle}
    lost = Shade("lost auction", [(a.period - 0.5, a.period + 0.5) for a in auctions if a.lost])

    def series(field: str) -> list[Series]:
        return [
            Series(
                carrier,
                _over(periods, {p: getattr(m, field) for p, m in found.items()}),
                CARRIERS.index(carrier),
            )
            for carrier, found in markets.items()
        ]

    if len(periods) < 2:
        return []
    prices = series("price")
    if tariff := {auction.period: auction.retailer for auction in auctions if auction.retailer}:
        sells = _over(periods, {period: own.price for period, own in tariff.items()})
        buys = _over(periods, {period: own.feed_in for period, own in tariff.items()})
        prices.append(Series("retail price", sells, (COLOURS[3], "3 3"), dots=False))
        prices.append(Series("feed-in", buys, (COLOURS[2], "3 3"), dots=False))
    return [
        units.over_time("Prices", units.price_label, prices, shade=lost, from_zero=True),
        units.over_time(
            "Volumes", units.energy_label, series("volume"), shade=lost, from_zero=True
        ),
    ]


def sides(auctions: Sequence[AuctionResult], units: Units) -> Iterator[tuple[str, list[Chart]]]:
    """Yield a title and charts of each side's quantities, bids and weights (Figs. 3 to 6)."""
    periods = [auction.period for auction in auctions]
    words: dict[Role, tuple[str, ...]] = {
        "la": ("buyers", "Bought", "Bids", "bid b", "p"),
        "esp": ("sellers", "Sold", "Offers", "offer a", "q"),
    }
    for role, (who, traded, bids, bid, weight) in words.items():
        everyone = (t for a in auctions for m in a.markets for t in m.trades if t.role == role)
        side = sorted({trade.name for trade in everyone})
        for carrier, markets in _by_carrier(auctions).items():
            trades = _trades_by_size(markets, role)
            if not trades:
                continue
            charts = []
            for field, title, unit in (
                ("quantity", traded, units.energy_label),
                ("bid", bids, f"{bid} ({units.currency})"),
                ("weight", "Weights", f"weight {weight} (share of 1)"),
            ):
                values = {
                    name: {period: getattr(trade, field) for period, trade in own.items()}
                    for name, own in trades.items()
                }
                from_zero = field != "weight"
                if len(periods) > 1:
                    lines = agent_lines(periods, values, side)
                    charts.append(units.over_time(title, unit, lines, from_zero=from_zero))
                else:
                    points = [
                        (rank, own[periods[0]]) for rank, own in enumerate(values.values(), 1)
                    ]
                    across = f"{who} by quantity (rank)"
                    charts.append(
                        chart(title, across, unit, [Series("", points)], from_zero=from_zero)
                    )
            yield f"{carrier.capitalize()} {who}", charts


def _trades_by_size(markets: dict[int, MarketResult], role: Role) -> dict[str, dict[int, Trade]]:
    """Return one side's trades by agent and period, the agent with the largest total first."""
    trades: defaultdict[str, dict[int, Trade]] = defaultdict(dict)
    for period, market in markets.items():
        for trade in market.trades:
            if trade.role == role and market.price is not None:
                trades[trade.name][period] = trade
    ranked = sorted(trades, key=lambda name: -sum(t.quantity for t in trades[name].values()))
    return {name: trades[name] for name in ranked}


def agent_lines(
    periods: Sequence[int], values: dict[str, dict[int, Any]], side: list[str]
) -> list[Series]:
    """Return lines for the first few agents in colour, and for a sample of the rest in grey."""
    names = list(values)
    count = len(COLOURS) if len(names) <= len(COLOURS) else 4
    rest = names[count :: max((len(names) - count) // BACKGROUND_LINES, 1)]
    # Where the palette suffices, an agent has the same colour in both markets.
    coloured = side if len(side) <= len(COLOURS) else sorted(names[:count])
    label = f"{len(rest)} of the {len(names) - count} smaller ones"
    return [
        *(
            Series(name, _over(periods, values[name]), k)
            for k, name in enumerate(coloured)
            if name in values
        ),
        *(Series(label, _over(periods, values[name]), None, dots=False) for name in rest),
    ]


def convergence(trace: list[TraceRow], units: Units) -> list[Chart]:
    """Return charts of the price and the residuals, round by round (the paper's Fig. 7)."""

    def series(
        field: Literal["price", "balance_residual", "price_residual"],
        size: Callable[[float], float] = float,
    ) -> list[Series]:
        points = {
            c: [
                (r["round"], size(value))
                for r in trace
                if r["carrier"] == c and (value := r[field]) is not None
            ]
            for c in CARRIERS
        }
        return [Series(c, found, CARRIERS.index(c)) for c, found in points.items() if found]

    rounds = "round (number)"
    return [
        chart("Price announced", rounds, units.price_label, series("price"), from_zero=True),
        chart(
            "Imbalance",
            rounds,
            "supply less demand (share of volume)",
            series("balance_residual", abs),
            log=True,
        ),
        chart(
            "Disagreement",
            rounds,
            "largest gap in marginal price (share of price)",
            series("price_residual"),
            log=True,
        ),
    ]


def crossings(positions: Positions, rules: Rules, auction: AuctionResult) -> list[Chart]:
    """Return charts of supply and demand in one period, with heat pumps at their optimal input."""
    central, charts = Central(positions, rules), []
    best, units = central.solve(), Units.of(rules)
    for market in auction.markets:
        if market.price is None:
            continue
        stack, selling = central.stacks[market.carrier], signs(positions, market.carrier) > 0
        pumped = float((best.net[market.carrier] - best.own[market.carrier]).sum())
        corners = np.unique(np.concatenate([stack.start, stack.end, [market.price]]))
        margin = 3 * abs(market.price) or float(np.abs(corners).max()) or 1.0
        low = max(min(0.0, float(corners[0])), market.price - margin)
        high = min(float(corners[-1]) + 0.1 * margin, market.price + margin)
        prices = np.unique(
            np.clip([low, *corners[:: len(corners) // 120 + 1], market.price, high], low, high)
        )
        nets = [
            (float(price), stack.net(price, above)) for price in prices for above in (False, True)
        ]
        widest = 3 * market.volume or 1.0
        supply = [(float(net[selling].sum()), price) for price, net in nets]
        demand = [(max(-float(net[~selling].sum()) - pumped, 0.0), price) for price, net in nets]
        series = [
            Series("supply", _up_to(supply, widest), 0, dots=False),
            Series("demand", _up_to(demand[::-1], widest), 1, dots=False),
            Series("cleared", [(market.volume, market.price)], len(COLOURS) - 1),
        ]
        charts.append(
            chart(
                market.carrier.capitalize(),
                units.energy_label,
                units.price_label,
                series,
                whole_x=False,
            )
        )
    return charts


def _up_to(points: list[tuple[float, float]], widest: float) -> list[tuple[float, float]]:
    """Cut a curve, whose quantities rise, where it leaves the picture."""
    kept = [point for point in points if point[0] <= widest]
    if 0 < len(kept) < len(points):
        (x0, y0), (x1, y1) = kept[-1], points[len(kept)]
        kept.append((widest, y0 + (y1 - y0) * (widest - x0) / (x1 - x0)))
    return kept


def comfort(participant: Participant, rows: list[Row], units: Units) -> Chart:
    """Return a chart of a building's indoor temperature in its comfort band, if it has one."""
    indoor = {
        row["period"]: row["indoor_temp"] for row in rows if row.get("indoor_temp") is not None
    }
    if not (house := participant.building) or not indoor:
        return None
    periods = range(min(indoor), max(indoor) + 1)
    edges = [(float(p), value_in(house.t_min, p), value_in(house.t_max, p)) for p in periods]
    if len(edges) == 1:
        edges = [(edges[0][0] + shift, *edges[0][1:]) for shift in (-0.49, 0.49)]
    line = Series("indoors", _over(periods, indoor))
    band, at_end = Band("comfort band", edges), len(periods) > 1
    return units.over_time(participant.name, "temperature (°C)", [line], band=band, at_end=at_end)


def statement(rows: list[Row], units: Units) -> list[Chart]:
    """Return charts of an agent's quantities, prices and payments, with gaps for no award."""
    periods = range(rows[0]["period"], rows[-1]["period"] + 1) if rows else range(0)
    if len(periods) < 2:
        return []

    def series(field: Literal["quantity", "price", "payment"]) -> list[Series]:
        found = {
            c: {
                r["period"]: float(value)
                for r in rows
                if r["carrier"] == c
                and r["status"] not in UNAWARDED
                and (value := r[field]) is not None
            }
            for c in CARRIERS
        }
        return [
            Series(c, _over(periods, own), CARRIERS.index(c)) for c, own in found.items() if own
        ]

    pump = {row["period"]: row.get("heat_pump_input") for row in rows}
    drawn = [Series("heat pump input", _over(periods, pump), 2)] if any(pump.values()) else []
    return [
        units.over_time("Traded", units.energy_label, series("quantity") + drawn, from_zero=True),
        units.over_time("Prices", units.price_label, series("price"), from_zero=True),
        units.over_time(
            "Payments", f"payment ({units.currency})", series("payment"), from_zero=True
        ),
    ]
