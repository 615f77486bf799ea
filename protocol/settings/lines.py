"""`[[line]]`: the network, as keys of a TOML file."""

import math
from dataclasses import replace
from typing import Any

from dadp_io.fields import Fields, number_fault
from protocol.grid import Figure, PowerLine, in_period
from protocol.grid import nodes_of as nodes_of
from protocol.settings.names import name_fault
from protocol.terms import MAX_PRICE, MAX_QUANTITY, OPEN_ENDED

LINE_KEYS = (
    *("name", "from", "to", "limit", "reactance", "min_flow", "phase_shift"),
    *("efficiency", "cost", "resistance", "ratio", "outputs"),
)
"""In the order of `PowerLine`'s fields."""
VARYING = {
    "limit": (-MAX_QUANTITY, MAX_QUANTITY),
    "min_flow": (-MAX_QUANTITY, MAX_QUANTITY),
    "efficiency": (1e-9, 1.0),
    "cost": (-MAX_PRICE, MAX_PRICE),
}
"""The keys that may have a value for each period, with their ranges."""
MAX_LINES = 100_000
_LARGEST_IMPEDANCE = 1e12
_LARGEST_OUTPUT = 1e6


def node_name(value: object) -> str | None:
    """None if it is none. A bus's number may stand without quotes."""
    name = str(value) if type(value) is int else value
    return name if isinstance(name, str) and (name == "ETC" or not name_fault(name)) else None


def read_node(fields: Fields, key: str) -> str | None:
    node = node_name(value := fields.table.get(key))
    if node is None and value is not None:
        fields.fault(key, "must be a node's name: a short text on one line, or a whole number.")
    return node


def tables_of(fields: Fields, key: str) -> list[Fields]:
    """Each `[[line]]` or `[[zone]]`."""
    tables = fields.table.get(key, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        fields.fault(key, f"must be a list of tables. Start each with [[{key}]].")
        return []
    if len(tables) > MAX_LINES:
        fields.fault(key, f"has more than the limit of {MAX_LINES:,} {key}s. Merge some.")
        return []
    return [
        Fields(table, f"{fields.where}, {key} {label!s:.60}", fields.faults)
        for number, table in enumerate(tables, 1)
        for label in [table.get("name") or f"number {number}"]
    ]


def read_lines(fields: Fields, periods: int) -> tuple[PowerLine, ...]:
    lines: dict[str, PowerLine] = {}
    for own in tables_of(fields, "line"):
        if line := _read_line(own, lines, periods):
            lines[line.name] = line
    return tuple(lines.values())


def _read_figure(
    fields: Fields, key: str, periods: int, most: float | None = None
) -> Figure | None:
    value, (low, high) = fields.table.get(key), (-most, most) if most else VARYING[key]
    unlimited = {"limit": math.inf, "min_flow": -math.inf}.get(key)
    if value is None or (key == "limit" and value == unlimited):
        return None
    if isinstance(value, dict):
        fields.fault(
            key,
            "is a series, and the ETC reads no files of series. Write its values as a list, or "
            "put it in a scenario, from which `dadp init` writes one.",
        )
        return None
    listed = isinstance(value, list | tuple)
    values = [
        math.copysign(MAX_QUANTITY, each) if unlimited and each == unlimited else each
        for each in (value if listed else [value])
    ]
    for period, each in enumerate(values, 1):
        if problem := number_fault(each, low, high):
            fields.fault(key, f"in period {period} " * listed + problem)
            return None
    if listed and (not values or periods not in (len(values), OPEN_ENDED)):
        wanted = "a value" if periods == OPEN_ENDED else f"one for each of the {periods} periods"
        fields.fault(key, f"has {len(values)} values. Give {wanted}.")
        return None
    return tuple(map(float, values)) if listed else float(values[0])


def _read_line(fields: Fields, earlier: dict[str, PowerLine], periods: int) -> PowerLine | None:
    fields.only(LINE_KEYS)
    fields.require("from", "to")
    start, end = read_node(fields, "from"), read_node(fields, "to")
    if start is None or end is None:
        return None
    name, twins = f"{start}-{end}", 1
    while name in earlier:
        name = f"{start}-{end} ({(twins := twins + 1)})"
    before = len(fields.faults)
    line = PowerLine(
        fields.text("name", name),
        start,
        end,
        _read_figure(fields, "limit", periods),
        fields.number("reactance", None, -_LARGEST_IMPEDANCE, _LARGEST_IMPEDANCE),
        _read_figure(fields, "min_flow", periods),
        fields.number("phase_shift", 0.0, -MAX_QUANTITY, MAX_QUANTITY),
        _read_figure(fields, "efficiency", periods),
        _read_figure(fields, "cost", periods) or 0.0,
        fields.number("resistance", None, 0, _LARGEST_IMPEDANCE),
        fields.number("ratio", 1.0, 0.5, 2),
    )
    if outputs := fields.inner("outputs"):
        line = _with_outputs(outputs, line, periods)
    if len(fields.faults) == before:
        _check_periods(fields, line)
    if line.name in earlier:
        fields.fault("name", "is a duplicate. Give each line its own name.")
    if start == end:
        fields.fault("to", f"is {end}, the same node as `from`. Correct one.")
    if line.phase_shift and not line.reactance:
        fields.fault("phase_shift", "needs a `reactance`. Add that, or leave it out.")
    return line


def _with_outputs(fields: Fields, line: PowerLine, periods: int) -> PowerLine:
    """What `to` gets may stand among them, and only there be more than was sent."""
    outputs = {}
    for node in fields.table:
        if node_name(node) is None or node == line.start:
            fields.fault(node, "must be the name of a node other than `from`. Correct it.")
        elif node == line.end and line.efficiency is not None:
            fields.fault(node, "says what `efficiency` says. Keep one.")
        elif (figure := _read_figure(fields, node, periods, _LARGEST_OUTPUT)) is not None:
            outputs[node] = figure
    efficiency = outputs.pop(line.end, line.arriving)
    line = replace(line, efficiency=efficiency, outputs=tuple(outputs.items()))
    if any(line.flow_limits(period)[0] < 0 for period in line.periods):
        fields.fault(None, "they need a one-way line. Leave `min_flow` out, or raise it to 0.")
    return line


def _check_periods(fields: Fields, line: PowerLine) -> None:
    """Only the first period with a fault is named."""
    before, listed = len(fields.faults), bool(line.lists)
    for period in line.periods:
        (low, high), when = line.flow_limits(period), f" in period {period}" * listed
        if low > high and line.min_flow is None:
            fields.fault("limit", f"is {high:g}{when}. It must be at least 0.")
        elif low > high:
            fields.fault("min_flow", f"is {low:g}{when}, above `limit` of {high:g}. Correct one.")
        elif low < 0 < high and (cost := in_period(line.cost, period)) < 0:
            fields.fault(
                "cost",
                f"is {cost:g}{when}, so sending power there and back would earn money. Raise it "
                "to 0, or make the line one-way with min_flow = 0.",
            )
        if len(fields.faults) > before:
            return


def line_table(line: PowerLine) -> dict[str, Any]:
    """What `read_lines` reads back as the same line."""
    table = {
        key: value
        for key, (field, value) in zip(LINE_KEYS, vars(line).items(), strict=True)
        if value != getattr(PowerLine, field, None)
    }
    low, high = VARYING["efficiency"]
    if line.outputs or not all(low <= in_period(line.arriving, p) <= high for p in line.periods):
        table["outputs"] = {line.end: table.pop("efficiency"), **dict(line.outputs)}
        table["outputs"] = {node: _listed(each) for node, each in table["outputs"].items()}
    return {key: _listed(value) for key, value in table.items()}


def _listed(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value
