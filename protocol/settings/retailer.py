"""`retailer`: the tariff at which the market buys what it lacks, and sells what it has left."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from dadp_io.fields import Fields, number_fault, suggest
from dadp_io.keys import Key
from dadp_io.notes import Note, listing, warning
from dadp_io.series.reader import SeriesReader
from dadp_io.time.last_day import local_start, periods_a_day
from protocol.grid import Figure, nodes_of
from protocol.retailer import FIGURES, Retailer
from protocol.settings.lines import read_node
from protocol.terms import MAX_PRICE, MAX_QUANTITY, OPEN_ENDED, Rules

RETAILER_KEYS = {
    "price": Key("money/MWh", "at which the retailer sells", -MAX_PRICE, MAX_PRICE),
    "feed_in": Key("money/MWh", "at which it buys", -MAX_PRICE, MAX_PRICE, default=0.0),
    "import_limit": Key("MW", "the most that it sells", default=math.inf, otherwise="none"),
    "export_limit": Key("MW", "the most that it buys", default=math.inf, otherwise="none"),
    "node": Key(
        "",
        "where it trades, if there are lines",
        read=lambda fields, _: read_node(fields, "node"),
        default=None,
        otherwise="the voltage's `root`",
    ),
}


def read_retailer(fields: Fields, rules: Rules, files: SeriesReader) -> Retailer | None:
    """Read the rule `retailer`, given the others. It is None after a fault."""
    if (own := fields.inner("retailer")) is None:
        return None
    before = len(own.faults)
    own.only(RETAILER_KEYS)
    own.require("price")
    stale = {name: days for name in FIGURES if (days := _stale_days(own, name, rules, files))}
    figures = {
        name: _read_figure(own, name, rules, files, stale.get(name))
        for name in FIGURES
        if name in own
    }
    node = _read_place(own, rules)
    if len(own.faults) > before:
        return None
    series = {
        name: table | {"file": str((files.folder / table["file"].replace("\\", "/")).absolute())}
        for name, table in own.table.items()
        if isinstance(table, dict)
    }
    given: dict[str, Any] = figures
    day, start = periods_a_day(rules.period_hours), local_start(rules.start, rules.period_hours)
    return Retailer(**given, node=node, day=day, series=series, start=start, stale=frozenset(stale))


def _repeats(table: Mapping[str, Any]) -> bool:
    return str(table.get("beyond")).strip().lower() == "repeat"


def _stale_days(
    fields: Fields, name: str, rules: Rules, files: SeriesReader
) -> tuple[float, ...] | None:
    """Return the market's first days, if the figure is a series that ends before them and repeats.

    Two days have each time of the clock, even if the clocks change on one.
    """
    if not (isinstance(table := fields.table.get(name), dict) and _repeats(table)):
        return None
    periods = min(2 * periods_a_day(rules.period_hours), rules.periods)
    first = replace(files, periods=periods, needed_from=1, notes=[], repeats={}, _read={})
    values = first.read(Fields(table, f"{fields.where}, {name}"))
    if 1 not in first.repeats.values():
        return None
    files.notes += first.notes
    return values


def _read_figure(
    fields: Fields, name: str, rules: Rules, files: SeriesReader, stale: tuple[float, ...] | None
) -> Figure | None:
    """Read a number, a list or a series. The last two may end before the market does."""
    key, given = RETAILER_KEYS[name], fields.table[name]
    if isinstance(given, dict):
        table = Fields(given, f"{fields.where}, {name}", fields.faults)
        if (values := stale or _read_series(table, rules, files)) is None:
            return None
        if not (checked := [value for value in values if not math.isnan(value)]):
            fields.fault(name, "has no value in any of the market's periods. Name another file.")
    elif isinstance(given, list | tuple):
        values, checked = tuple(given), list(given)
        if not 0 < len(values) <= rules.periods:
            fields.fault(name, f"has {len(values)} values. Give one a period, and none to spare.")
    elif given == math.inf and key.default == math.inf:
        return math.inf
    else:
        return float(key.value(fields, name) or 0)
    for value in checked:
        if value != key.default and (problem := number_fault(value, key.low, key.high)):
            fields.fault(name, f"has a value that {problem}")
            return None
    return tuple(map(float, values))


def _read_series(table: Fields, rules: Rules, files: SeriesReader) -> tuple[float, ...] | None:
    """Rows past the market's end do not matter, unless the file turns out not to cover it."""
    if _repeats(table.table):
        # `Retailer` repeats the last day itself, so that results can say which periods it fills.
        own = {key: value for key, value in table.table.items() if key != "beyond"}
        table = Fields(own, table.where, table.faults)
    if rules.periods != OPEN_ENDED:
        whole = replace(files, periods=rules.periods, notes=[])
        if values := whole.read(Fields(table.table, table.where)):
            files.notes += whole.notes
            return values
    values = files.read(table)
    return None if values is None else values[: rules.periods]


def _read_place(fields: Fields, rules: Rules) -> str | None:
    node: str | None = RETAILER_KEYS["node"].value(fields, "node")
    nodes = nodes_of(rules.lines)
    if not nodes:
        return None
    roots = list(rules.voltage.roots) if rules.voltage else []
    if "node" not in fields and len(roots) == 1:
        return roots[0]
    if "node" not in fields and roots:
        fields.fault(
            "node",
            f"is missing, and a tariff supplies one feeder only. Add one of {listing(roots)}, and "
            "give the other feeders a retailer as agents.",
        )
    elif "node" not in fields:
        fields.fault("node", f"is missing, and the market has lines. Add one, such as {nodes[0]}.")
    elif node is not None and node not in nodes:
        hint = suggest(node, list(nodes)[:12], "Write one such as")
        fields.fault("node", f"is {node}, which no line reaches. {hint}")
    return node


def retailer_notes(rules: Rules) -> Iterator[Note]:
    """Yield what a scenario's author should know of how its tariff acts."""
    if (retailer := rules.retailer) is None:
        return
    lists = [figure for figure in retailer.figures.values() if isinstance(figure, tuple)]
    end = min(map(len, lists), default=rules.periods)
    if end < rules.periods and not retailer.stale:  # its file has a warning of its own
        last = "day" if end >= retailer.day else "value"
        text = f"the retailer's tariff ends with period {end:,}, and its last {last} then repeats"
        yield warning("tariff-ends", text)
    rates = [retailer.rates(t) for t in range(1, max(map(len, lists), default=1) + 1)]
    if all(each.is_feed_in_cut for each in rates):
        yield warning(
            "feed-in-cut",
            "the retailer's `feed_in` is always above its `price`, so it buys at its `price`. "
            "Check that it is not in cents",
        )
    elif cut := [t for t, each in enumerate(rates, 1) if each.is_feed_in_cut]:
        yield Note(
            "feed-in-cut",
            f"the retailer's `feed_in` is above its `price`, first in period {cut[0]}. "
            "There it buys at its `price`",
        )
    if (highest := max(each.price for each in rates)) > rules.price_cap:
        yield warning(
            "tariff-above-cap",
            f"the retailer's `price` reaches {highest:g} for a {rules.unit}, above `price_cap`, so "
            "loads would go unmet. Check its unit, or raise the cap",
        )
    if (lowest := min(each.feed_in for each in rates)) < rules.price_floor:
        yield warning(
            "tariff-below-floor",
            f"the retailer's `feed_in` falls to {lowest:g} for a {rules.unit}, below "
            "`price_floor`, so it buys nothing then. Check its unit, or lower the floor",
        )


def retailer_table(retailer: Retailer) -> dict[str, Any]:
    """Return what `read_retailer` reads back as the same tariff. A series becomes a list, unless
    it begins after period 1 or ends before it."""
    table: dict[str, Any] = {"node": retailer.node} if retailer.node else {}
    for name, figure in retailer.figures.items():
        if not isinstance(figure, tuple):
            if figure != math.inf:
                table[name] = figure
        elif name not in retailer.stale and not any(map(math.isnan, figure)):
            table[name] = [min(value, MAX_QUANTITY) for value in figure]
        else:
            table[name] = dict(retailer.series[name])
    return table
