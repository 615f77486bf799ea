"""`[[line]]`: the network, as keys of a TOML file."""

import math
from dataclasses import replace
from typing import Any

from dadp_io.fields import Fields, number_fault
from dadp_io.keys import Key
from protocol.grid import Figure, PowerLine, in_period
from protocol.grid import nodes_of as nodes_of
from protocol.settings.names import name_fault
from protocol.terms import CARRIERS, MAX_PRICE, MAX_QUANTITY, OPEN_ENDED

MAX_LINES = 100_000
_LARGEST_IMPEDANCE = 1e12
_OUTPUT = Key("", "what a node gets for each unit that is sent", -1e6, 1e6)

LINE_KEYS = {
    "name": Key("", "the line's name", kind="text", default=None, otherwise="`FROM-TO`"),
    "from": Key(
        "", "the node that a positive flow leaves", read=lambda fields, _: read_node(fields, "from")
    ),
    "to": Key("", "the node that it reaches", read=lambda fields, _: read_node(fields, "to")),
    "limit": Key("MW", "the most power, at the sending end", -MAX_QUANTITY, default=None),
    "reactance": Key(
        "any one unit",
        "0 is a closed switch. Without it the flow is free within its limits, as on a DC link or "
        "between two bidding zones",
        -_LARGEST_IMPEDANCE,
        _LARGEST_IMPEDANCE,
        default=None,
    ),
    "min_flow": Key(
        "MW",
        "the least flow, where the two directions differ",
        -MAX_QUANTITY,
        default=None,
        otherwise="−`limit`; 0 with an `efficiency`",
    ),
    "phase_shift": Key(
        "MW",
        "the power that a phase shifter makes flow between equal angles",
        -MAX_QUANTITY,
        default=PowerLine.phase_shift,
    ),
    "efficiency": Key(
        "",
        "the share that arrives, at most 1. It makes the line one-way, unless `min_flow` is "
        "negative",
        1e-9,
        1.0,
        default=None,
    ),
    "cost": Key(
        "money/MWh",
        "for what is sent, in either direction",
        -MAX_PRICE,
        MAX_PRICE,
        default=PowerLine.cost,
    ),
    "resistance": Key("Ω", "counts only for the voltage", 0, _LARGEST_IMPEDANCE, default=None),
    "ratio": Key(
        "",
        "a transformer's tap, which counts only for the voltage",
        0.5,
        2,
        default=PowerLine.ratio,
    ),
    "outputs": Key(
        "", "further ends", read=lambda fields, _: fields.inner("outputs"), default=None
    ),
    "carrier": Key(
        "",
        '`"heat"` makes it a pipe',
        choices=CARRIERS,
        default=PowerLine.carrier,
    ),
}
"""In the order of `PowerLine`'s fields."""
VARYING = "limit", "min_flow", "efficiency", "cost"
"""The keys that may have a value for each period."""
_ELECTRICAL = "reactance", "phase_shift", "resistance", "ratio", "outputs"


def node_name(value: object) -> str | None:
    """Return a value as a node's name, or None if it is none. A bus's number needs no quotes."""
    name = str(value) if type(value) is int else value
    return name if isinstance(name, str) and (name == "ETC" or not name_fault(name)) else None


def read_node(fields: Fields, key: str) -> str | None:
    """Read the node that a key names, and record a fault if that is no name."""
    value = fields.table.get(key)
    node = node_name(value)
    if node is None and value is not None:
        fields.fault(key, "must be a node's name: a short text on one line, or a whole number.")
    return node


def tables_of(fields: Fields, key: str) -> list[Fields]:
    """Return the fields of each `[[line]]` or `[[zone]]`."""
    tables = fields.table.get(key, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        fields.fault(key, f"must be a list of tables. Start each with [[{key}]].")
        return []
    if len(tables) > MAX_LINES:
        fields.fault(key, f"has more than the limit of {MAX_LINES:,} {key}s. Merge some.")
        return []
    each = []
    for number, table in enumerate(tables, 1):
        label = table.get("name") or f"number {number}"
        each.append(Fields(table, f"{fields.where}, {key} {label!s:.60}", fields.faults))
    return each


def read_lines(fields: Fields, periods: int) -> tuple[PowerLine, ...]:
    """Read each `[[line]]`, whose lists have a value for each of so many periods."""
    lines: dict[str, PowerLine] = {}
    for own in tables_of(fields, "line"):
        if line := _read_line(own, lines, periods):
            lines[line.name] = line
    return tuple(lines.values())


def read_figure(fields: Fields, key: str, declared: Key, periods: int) -> Figure | None:
    """Read a number, or a list with one for each period. None is the default, or a fault."""
    value = fields.table.get(key)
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
        if problem := number_fault(each, declared.low, declared.high):
            fields.fault(key, f"in period {period} {problem}" if listed else problem)
            return None
    if listed and (not values or periods not in (len(values), OPEN_ENDED)):
        wanted = "a value" if periods == OPEN_ENDED else f"one for each of the {periods} periods"
        fields.fault(key, f"has {len(values)} values. Give {wanted}.")
        return None
    return tuple(map(float, values)) if listed else float(values[0])


def _read_line(fields: Fields, earlier: dict[str, PowerLine], periods: int) -> PowerLine | None:
    def value(key: str) -> Any:
        declared = LINE_KEYS[key]
        if key in VARYING:
            return read_figure(fields, key, declared, periods)
        return declared.value(fields, key)

    fields.only(LINE_KEYS)
    start, end = value("from"), value("to")
    if start is None or end is None:
        return None
    name, twins = f"{start}-{end}", 1
    while name in earlier:
        twins += 1
        name = f"{start}-{end} ({twins})"
    before = len(fields.faults)
    line = PowerLine(
        LINE_KEYS["name"]._replace(default=name).value(fields, "name"),
        start,
        end,
        limit=value("limit"),
        reactance=value("reactance"),
        min_flow=value("min_flow"),
        phase_shift=value("phase_shift"),
        efficiency=value("efficiency"),
        cost=value("cost") or PowerLine.cost,
        resistance=value("resistance"),
        ratio=value("ratio"),
        carrier=value("carrier"),
    )
    if line.carrier == "heat":
        for key in (key for key in _ELECTRICAL if key in fields):
            fields.fault(key, "is for power, and this line carries heat. Leave it out.")
    if outputs := value("outputs"):
        line = _with_outputs(outputs, line, periods)
    if len(fields.faults) == before:
        _check_periods(fields, line)
    if line.name in earlier:
        fields.fault("name", "is a duplicate. Give each line its own name.")
    if start == end:
        fields.fault("to", f"is {end}, the same node as `from`. Correct one.")
    if line.phase_shift and not line.reactance and line.carrier == "power":
        fields.fault("phase_shift", "needs a `reactance`. Add that, or leave it out.")
    return line


def _with_outputs(fields: Fields, line: PowerLine, periods: int) -> PowerLine:
    """Add a line's `outputs`. What `to` gets may stand among them, and only there be above 1."""
    outputs = {}
    for node in fields.table:
        if node_name(node) is None or node == line.start:
            fields.fault(node, "must be the name of a node other than `from`. Correct it.")
        elif node == line.end and line.efficiency is not None:
            fields.fault(node, "says what `efficiency` says. Keep one.")
        elif (figure := read_figure(fields, node, _OUTPUT, periods)) is not None:
            outputs[node] = figure
    efficiency = outputs.pop(line.end, line.arriving)
    line = replace(line, efficiency=efficiency, outputs=tuple(outputs.items()))
    if any(line.flow_limits(period)[0] < 0 for period in line.periods):
        fields.fault(None, "they need a one-way line. Leave `min_flow` out, or raise it to 0.")
    return line


def _check_periods(fields: Fields, line: PowerLine) -> None:
    """Check a line's limits and cost, and name only the first period with a fault."""
    before, listed = len(fields.faults), bool(line.lists)
    for period in line.periods:
        low, high = line.flow_limits(period)
        when = f" in period {period}" if listed else ""
        if low > high and line.min_flow is None:
            fields.fault("limit", f"is {high:g}{when}. It must be at least 0.")
        elif low > high:
            fields.fault("min_flow", f"is {low:g}{when}, above `limit` of {high:g}. Correct one.")
        elif low < 0 < high and (cost := in_period(line.cost, period)) < 0:
            fields.fault(
                "cost",
                f"is {cost:g}{when}, so sending {line.carrier} there and back would earn money. "
                "Raise it to 0, or make the line one-way with min_flow = 0.",
            )
        if len(fields.faults) > before:
            return


def line_table(line: PowerLine) -> dict[str, Any]:
    """Return what `read_lines` reads back as the same line."""
    table = {
        key: value
        for key, (field, value) in zip(LINE_KEYS, vars(line).items(), strict=True)
        if value != getattr(PowerLine, field, None)
    }
    low, high = LINE_KEYS["efficiency"].low, LINE_KEYS["efficiency"].high
    if line.outputs or not all(low <= in_period(line.arriving, p) <= high for p in line.periods):
        table["outputs"] = {line.end: table.pop("efficiency"), **dict(line.outputs)}
        table["outputs"] = {node: _listed(each) for node, each in table["outputs"].items()}
    return {key: _listed(value) for key, value in table.items()}


def _listed(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value
