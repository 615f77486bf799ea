"""The charts that only a blind market has: schedules, advice, and its method's progress."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Literal

from dadp.report.chart import COLOURS, Chart, Series, chart
from dadp.report.figures import agent_lines
from dadp.report.units import Units
from etc_server.ledger.rows import IterationRow
from protocol.results import AuctionResult
from protocol.terms import CARRIERS, ROLES

DOTTED_UP_TO = 12
"""Periods. Beyond, the dots of several agents hide their lines."""
_WORDS = {"la": ("bought by LAs", "sold"), "esp": ("sold by ESPs", "bought")}


def schedules(
    auctions: Sequence[AuctionResult], units: Units, idle: Collection[str], apart: Collection[str]
) -> Iterator[Chart]:
    """Yield a chart of each side's net quantities in each carrier.

    The agents in `apart` are left out, since they would dwarf the others.
    """
    periods = [auction.period for auction in auctions]
    found = _quantities(auctions, apart)
    for carrier in (carrier for carrier in CARRIERS if carrier not in idle):
        for role in ROLES:
            own = found[carrier, role]
            ranked = {n: own[n] for n in sorted(own, key=lambda n: -sum(map(abs, own[n].values())))}
            traded, against = _WORDS[role]
            negative = any(q < 0 for each in own.values() for q in each.values())
            sign_note = f"; {against} if below 0" if negative else ""
            unit = f"energy ({units.energy}{sign_note})"
            title = f"{carrier.capitalize()} {traded}"
            if len(periods) > 1:
                side = sorted({name for each in CARRIERS for name in found[each, role]})
                lines = agent_lines(periods, ranked, side)
                if len(periods) > DOTTED_UP_TO:
                    lines = [line._replace(dots=False) for line in lines]
                yield units.over_time(title, unit, lines, from_zero=True)
            else:
                quantities = sorted((each[periods[0]] for each in own.values()), reverse=True)
                line = Series("", list(enumerate(quantities, 1)))
                yield chart(title, "agents by quantity (rank)", unit, [line], from_zero=True)


def _quantities(
    auctions: Sequence[AuctionResult], apart: Collection[str]
) -> defaultdict[tuple[str, str], dict[str, dict[int, float]]]:
    """Return the quantities by carrier and role, then by agent, and then by period."""
    found: defaultdict[tuple[str, str], dict[str, dict[int, float]]] = defaultdict(dict)
    for auction in auctions:
        for market in auction.markets:
            for trade in market.trades:
                if trade.name not in apart:
                    schedule = found[market.carrier, trade.role].setdefault(trade.name, {})
                    schedule[auction.period] = trade.quantity
    return found


def advice(auctions: Sequence[AuctionResult], units: Units, idle: Collection[str]) -> list[Chart]:
    """Return charts of each period's price beside the first and the last advice for it."""
    charts = []
    for carrier in (carrier for carrier in CARRIERS if carrier not in idle):
        advised = [(x.period, x.price) for a in auctions for x in a.advice if x.carrier == carrier]
        settled = {a.period: m.price for a in auctions for m in a.markets if m.carrier == carrier}
        lines = {
            "settled": settled,
            "first advice": dict(advised[::-1]),
            "last advice": dict(advised),
        }
        if lines["first advice"] == lines["last advice"]:
            lines = {"settled": settled, "advice": dict(advised)}
        if advised:
            periods = range(auctions[0].period, max(auctions[-1].period, *dict(advised)) + 1)
            series = [
                Series(label, [(period, own.get(period)) for period in periods], style)
                for style, (label, own) in enumerate(lines.items())
            ]
            title = f"{carrier.capitalize()} prices and advice"
            charts.append(units.over_time(title, units.price_label, series, wide=True))
    return charts


Measure = Literal["gap", "balance_residual", "price_residual"]


def convergence(iterations: Sequence[IterationRow]) -> list[Chart]:
    """Return charts of the gap and the residuals, with a line for each of the last attempts."""
    attempts = sorted({row["attempt"] for row in iterations})[-len(COLOURS) :]

    def series(field: Measure) -> list[Series]:
        return [
            Series(
                f"attempt {attempt}" if len(attempts) > 1 else "",
                [
                    (row["iteration"], row[field] if 0 < (row[field] or 0) < math.inf else None)
                    for row in iterations
                    if row["attempt"] == attempt
                ],
                style,
            )
            for style, attempt in enumerate(attempts)
        ]

    figures: tuple[tuple[str, Measure, str], ...] = (
        ("Gap", "gap", "distance from the optimum (share of turnover)"),
        ("Imbalance", "balance_residual", "unbalanced energy (share of volume)"),
        ("Price step", "price_residual", "largest next move (share of price)"),
    )
    return [
        chart(title, "iteration (number)", unit, series(field), log=True)
        for title, field, unit in figures
    ]
