"""The next hours as charts, each with the present marked and with how firm its periods are."""

from collections.abc import Callable, Iterator
from itertools import cycle, groupby
from typing import Any

from agents.house.plan_file import PlanRow, Source
from dadp.report.chart import COLOURS, DASHES, GREY, Chart, Layer, Points, Series, Shade, Stretch
from dadp.serve.house.outlook import INDOORS, NET, Outlook, name_of

_SOURCES: dict[Source, str] = {
    "award": "agreed (award)",
    "advice": "forecast (advice)",
    "alone": "planned alone",
}
_COLOURS = {"demand": GREY, "heat_pump": COLOURS[1], "chp": COLOURS[5]}
_OF_PLANTS = COLOURS[4], COLOURS[5], COLOURS[3]
_OF_STORES = [(COLOURS[place], DASHES[k]) for k, place in enumerate((2, 0, 3, 5))]
"""In the colours that the other devices leave free."""


def charts(outlook: Outlook, now: float | None) -> Iterator[Chart]:
    """Yield the power, the levels, the price and the warmth. `now` counts the periods passed."""
    rows, units = outlook.rows, outlook.units
    if len(rows) < 2:
        return
    styles = dict(zip(outlook.stores, cycle(_OF_STORES)))
    colours = _COLOURS | {name: colour for name, (colour, _) in styles.items()}
    colours |= zip([name for name in outlook.devices if name not in colours], cycle(_OF_PLANTS))

    def draw(title: str, unit: str, lines: list[Series], **how: Any) -> Chart:
        """Period p reaches from p - 0.5 to p + 0.5."""
        stretches = [
            Stretch(_SOURCES[source], source, *_edges(own)) for source, own in outlook.by_source()
        ]
        mark = None if now is None else now + 0.5
        span = rows[0].period, rows[-1].period
        return units.over_time(title, unit, lines, span=span, stretches=stretches, now=mark, **how)

    def steps(value: Callable[[PlanRow], float | None]) -> Points:
        return [(edge, value(row)) for row in rows for edge in _edges([row])]

    trips = [list(run) for away, run in groupby(rows, lambda row: bool(row.away)) if away]
    away = Shade("car away", [_edges(trip) for trip in trips])
    layers = [
        Layer(
            name_of(name),
            [(row.period, outlook.power(row, name)) for row in rows],
            colours[name],
        )
        for name in sorted(outlook.devices, key=lambda name: name in outlook.stores)
    ]
    net = Series("grid", steps(lambda row: outlook.power(row, NET)), (COLOURS[6], "none"), False)
    up = f"used above 0, supplied below ({units.power})"
    yield draw("Power", up, [net], layers=layers, shade=away, from_zero=True)
    levels = [
        Series(name_of(name), _at_ends(rows, name, 100 / store.capacity), styles[name], False)
        for name, store in outlook.stores.items()
        if store.capacity
    ]
    yield draw("How full", "% of capacity", levels, shade=away, from_zero=True)
    price = Series("", steps(outlook.cost), dots=False)
    yield draw("Price from the grid", units.per_energy, [price], from_zero=True)
    warmth = Series("", _at_ends(rows, INDOORS), (COLOURS[1], "none"), False)
    yield draw("Indoors", "°C", [warmth])


def _edges(rows: list[PlanRow]) -> tuple[float, float]:
    return rows[0].period - 0.5, rows[-1].period + 0.5


def _at_ends(rows: list[PlanRow], name: str, factor: float = 1.0) -> Points:
    """Return a level at each period's end, rounded so that a solver's noise stretches no axis."""
    return [(r.period + 0.5, round(factor * r.level[name], 2)) for r in rows if name in r.level]
