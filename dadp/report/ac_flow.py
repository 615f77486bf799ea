"""The report's AC check: pandapower's power flow of the schedules, beside the linear model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from dadp.ac_check import AcCheck, ac_check
from dadp.outcomes import true_state
from dadp.report.chart import COLOURS, LIMIT, Series
from dadp.report.feeder import HIGH, LOW, VOLTAGE
from dadp.report.sections import Section, section
from dadp.report.tables import Table
from dadp.report.units import Units
from dadp_io.errors import InputError
from protocol.results import AuctionResult, MarketResult
from protocol.terms import Rules

TITLE = "AC power flow"
Extremes = dict[int, tuple[float, str]]
"""By period, a figure and where it is found."""


def ac_sections(folder: Path, rules: Rules, auctions: Iterable[AuctionResult]) -> Iterator[Section]:
    """Yield the section on the AC check, if `folder` holds a local run on a pandapower grid."""
    try:
        check = ac_check(folder)
    except InputError as error:
        yield section(TITLE, f"Left out. {error}")
        return
    if check is None:
        return
    linear = true_state(rules, auctions)
    voltages = {period: market.voltages for period, market in linear.items()}
    loadings = {period: _loadings(market) for period, market in linear.items()}
    ac_voltages, ac_loadings = (_by_period(check, x) for x in (check.voltages, check.loadings))
    figures = {
        ("highest", "voltage"): (_extremes(voltages, 1), _extremes(ac_voltages, 1)),
        ("lowest", "voltage"): (_extremes(voltages, -1), _extremes(ac_voltages, -1)),
        ("highest", "loading"): (_extremes(loadings, 1), _extremes(ac_loadings, 1)),
    }
    units, periods = Units.of(rules), list(linear)
    lines = [
        Series(f"{end}, {model}", _points(found, periods), (colour, dash), False)
        for ((end, _), both), colour in zip(figures.items(), (HIGH, LOW, COLOURS[2]), strict=True)
        for model, dash, found in zip(("linear", "AC"), ("3 3", "none"), both, strict=True)
    ]
    edges = (rules.voltage.min, rules.voltage.max) if rules.voltage else ()
    limits = [Series("limits", [(p, edge) for p in periods], LIMIT, False) for edge in edges]
    fullest = "The fullest line or transformer", "loading (% of its rating)"
    charts = [
        units.over_time("Voltages", VOLTAGE, [*lines[:4], *limits], tight=True),
        units.over_time(*fullest, lines[4:], from_zero=True),
    ]
    rows = [_row(*kind, *both, units) for kind, both in figures.items() if both[1]]
    table = Table("Extremes", ("Figure", "Where, in the AC flow", "Linear", "AC"), rows, 2)
    yield section(
        TITLE, _text(check, rules, len(linear)), charts if len(linear) > 1 else [], [table]
    )


def _text(check: AcCheck, rules: Rules, periods: int) -> str:
    factor = rules.voltage.power_factor if rules.voltage else 1.0
    reactive = ["each node's reactive demand"] if check.has_reactive else []
    if factor < 1:
        reactive.append(f"a power factor of {factor:g}")
    text = (
        "pandapower's power flow of everyone's schedules, with losses and "
        f"{' and '.join(reactive) or 'no reactive demand'}, beside the market's linear model."
    )
    if (tried := len(check.periods) + len(check.failed)) < periods:
        text += f" It covers the {tried:,} periods in which a node draws or feeds in the most."
    if check.failed:
        text += f" It found no solution: {Units.of(rules).during(check.failed)}."
    return text


def _loadings(market: MarketResult) -> dict[str, float]:
    return {x.name: 100 * abs(x.flow) / x.limit for x in market.lines if x.limit}


def _by_period(check: AcCheck, figures: Mapping[str, list[float]]) -> dict[int, dict[str, float]]:
    return {p: {name: own[k] for name, own in figures.items()} for k, p in enumerate(check.periods)}


def _extremes(figures: Mapping[int, Mapping[str, float]], sign: int) -> Extremes:
    return {
        period: max(((x, name) for name, x in own.items()), key=lambda pair: sign * pair[0])
        for period, own in figures.items()
        if own
    }


def _points(found: Extremes, periods: Sequence[int]) -> list[tuple[float, float | None]]:
    return [(period, found[period][0] if period in found else None) for period in periods]


def _row(end: str, measure: str, linear: Extremes, ac: Extremes, units: Units) -> list[str]:
    pick = min if end == "lowest" else max
    is_voltage = measure == "voltage"
    form = "{:.4f} pu" if is_voltage else "{:.1f}%"
    period = pick(ac, key=lambda period: ac[period])
    where = f"{'node ' if is_voltage else ''}{ac[period][1]}, {units.time(period)}"
    modelled = form.format(pick(linear.values())[0]) if linear else "–"
    return [f"{end.capitalize()} {measure}", where, modelled, form.format(ac[period][0])]
