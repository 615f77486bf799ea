"""`voltage`, `[[zone]]` and `ratings`, as keys of a TOML file."""

from collections.abc import Sequence
from typing import Any

from dadp_io.fields import Fields, did_you_mean, number_fault
from dadp_io.keys import Key, read_values
from dadp_io.notes import NAMED, listing
from protocol.grid import (
    REACTIVE,
    Figure,
    PowerLine,
    Voltage,
    Zone,
    nodes_of,
    path,
    spanning_forest,
)
from protocol.settings.lines import node_name, read_figure, tables_of
from protocol.settings.names import name_fault
from protocol.terms import MAX_QUANTITY, OPEN_ENDED

PER_UNIT = 0.01, 2.0
"""Wide enough for any band, and narrow enough to refuse volts and per cent."""

_REACTIVE_POWER = Key("Mvar", "what a node draws", -MAX_QUANTITY)

VOLTAGE_KEYS = {
    "root": Key(
        "",
        "the node whose voltage is held, such as the substation, or a list of one for each feeder",
        read=lambda fields, _: _read_roots(fields),
    ),
    "kv": Key("kV", "the nominal voltage between phases", 1e-9, 2000),
    "start": Key(
        "per unit",
        "the root's voltage, or a list of one for each root",
        *PER_UNIT,
        read=lambda fields, _: _read_starts(fields),
        default=Voltage.start,
    ),
    "min": Key("per unit", "the lowest voltage at any node", *PER_UNIT, default=Voltage.min),
    "max": Key("per unit", "the highest", *PER_UNIT, default=Voltage.max),
    "power_factor": Key(
        "",
        "cos φ of every flow; reactive power runs the same way as active power",
        0.01,
        1,
        default=Voltage.power_factor,
    ),
    "reactive": Key(
        "Mvar",
        "by node, what its loads and plants draw, whatever they trade",
        read=lambda fields, periods: _read_reactive(fields, "reactive", periods),
        default=(),
        otherwise="none",
    ),
    "grid_reactive": Key(
        "Mvar",
        "the same for lines, transformers and shunts",
        read=lambda fields, periods: _read_reactive(fields, "grid_reactive", periods),
        default=(),
        otherwise="none",
    ),
}
ZONE_KEYS = {
    "name": Key("", "the zone's name", read=lambda fields, _: node_name(fields.table["name"])),
    "nodes": Key(
        "",
        "its nodes with their weights, or a list of nodes for equal weights",
        read=lambda fields, lines: _read_weights(fields, "nodes", lines),
    ),
}


def read_voltage(
    fields: Fields, lines: Sequence[PowerLine], periods: int = OPEN_ENDED
) -> Voltage | None:
    """Read the rule `voltage`, and check that the lines form feeders that it can be held on."""
    before, own = len(fields.faults), fields.inner("voltage")
    if own is None:
        return None
    values = read_values(VOLTAGE_KEYS, own, periods)
    if len(fields.faults) > before:
        return None
    roots, starts = values.pop("root"), values.pop("start")
    starts = starts if isinstance(starts, list) else [starts] * len(roots)
    if len(starts) != len(roots):
        own.fault("start", f"has {len(starts)} values. Give one, or one for each root.")
        return None
    (root, start), *further = zip(roots, starts, strict=True)
    voltage = Voltage(root, start=start, further_roots=tuple(further), **values)
    if voltage.min >= voltage.max:
        own.fault(
            "min", f"is {voltage.min:g}, and not below `max` of {voltage.max:g}. Correct one."
        )
    if has_lines(fields, "voltage", lines):
        named = {"root": roots} | {key: [node for node, _ in values[key]] for key in REACTIVE}
        _check_feeders(fields, own, named, lines)
    return voltage


def _check_feeders(
    fields: Fields, own: Fields, named: dict[str, list[str]], lines: Sequence[PowerLine]
) -> None:
    """Check the lines under a voltage band. `named` has the nodes that each of its keys names."""
    wires = [line for line in lines if line.carrier == "power"]
    if not wires:
        fields.fault("voltage", "needs lines that carry power. Add them, or leave it out.")
        return
    known = set(nodes_of(wires))
    for key, nodes in named.items():
        if unknown := [node for node in nodes if node not in known]:
            _refuse_node(own, key, unknown[0], wires)
            return
    _check_radial(fields, named["root"], wires)
    _check_ohms(fields, lines)


def _read_roots(fields: Fields) -> list[str | None]:
    given = fields.table["root"]
    roots = [node_name(each) for each in (given if isinstance(given, list) else [given])]
    if not roots or None in roots:
        fields.fault("root", "must be a node's name, or a list of them. Correct it.")
    elif len(set(roots)) < len(roots):
        fields.fault("root", "names a node twice. Keep one.")
    return roots


def _read_starts(fields: Fields) -> float | list[float]:
    if not isinstance(given := fields.table["start"], list):
        return fields.number("start", Voltage.start, *PER_UNIT)
    each = (Fields({"start": value}, fields.where, fields.faults) for value in given)
    return [own.number("start", Voltage.start, *PER_UNIT) for own in each]


def _read_reactive(fields: Fields, key: str, periods: int) -> tuple[tuple[str, Figure], ...]:
    """Read a number or a list for each node. `read_reactive_series` has made lists of series."""
    if not isinstance(given := fields.table[key], dict):
        fields.fault(key, f"must give a figure by node. Write {key} = {{ farm = 4, church = 2 }}.")
        return ()
    table = {str(node): figure for node, figure in given.items()}
    own = Fields(table, f"{fields.where}, {key}", fields.faults)
    figures = {node: read_figure(own, node, _REACTIVE_POWER, periods) for node in table}
    return tuple((node, figure) for node, figure in figures.items() if figure is not None)


def voltage_table(voltage: Voltage) -> dict[str, Any]:
    """Return what `read_voltage` reads back as the same band, without the keys that it does not
    use and earlier releases do not know."""
    table = {key: getattr(voltage, key) for key in VOLTAGE_KEYS if key not in REACTIVE}
    if voltage.further_roots:
        table |= {"root": list(voltage.roots), "start": list(voltage.roots.values())}
    for key in REACTIVE:
        if figures := getattr(voltage, key):
            table[key] = {node: list(x) if isinstance(x, tuple) else x for node, x in figures}
    return table


def has_lines(fields: Fields, key: str, lines: Sequence[PowerLine]) -> bool:
    """Say whether all lines could be read. If none is given, the key that needs them is a fault."""
    if not (tables := fields.table.get("line")):
        fields.fault(key, "needs lines. Add [[line]] or `network`, or leave it out.")
    return bool(lines) and isinstance(tables, list) and len(lines) == len(tables)


def _refuse_node(fields: Fields, key: str, node: str, lines: Sequence[PowerLine]) -> None:
    """Record that a key names a node which no line reaches."""
    nodes = nodes_of(lines)
    hint = did_you_mean(node, nodes) or f"Write one such as: {', '.join(nodes[:NAMED])}."
    fields.fault(key, f"names {node}, which no line reaches. {hint}")


def _check_radial(fields: Fields, roots: Sequence[str], lines: Sequence[PowerLine]) -> None:
    """Lines side by side count as one. A loop is named by its last line, as the likeliest tie."""
    forest = spanning_forest(lines, roots)
    neighbours = {frozenset((node, up.parent)) for node, up in forest.items() if up}
    if chords := [k for k, x in enumerate(lines) if frozenset((x.start, x.end)) not in neighbours]:
        loop = [chords[0], *(k for k, _ in path(forest, lines, chords[0]))]
        fields.fault(
            "voltage",
            f"needs a radial network, but line {lines[max(loop)].name} closes a loop. Take out the "
            "line of that loop whose switch is open, or leave `voltage` out.",
        )
    elif joined := [root for root in roots if forest[root]]:
        fields.fault(
            "voltage",
            f"needs a separate feeder for each root, but lines join {joined[0]} to another. Take "
            "out the line between them whose switch is open, or keep one root.",
        )
    elif apart := [node for node, up in forest.items() if not up and node not in roots]:
        fields.fault(
            "voltage",
            f"starts from {listing(roots)}, but no line leads from there to {apart[0]}. Add one, "
            "or list that feeder's root in `root` too.",
        )
    if converter := next((line.name for line in lines if line.outputs), None):
        fields.fault(
            "voltage", f"is for power alone, but line {converter} has `outputs`. Keep one."
        )


def _check_ohms(fields: Fields, lines: Sequence[PowerLine]) -> None:
    if bare := [
        line
        for line, table in zip(lines, fields.table["line"], strict=True)
        if line.carrier == "power" and not table.keys() & {"resistance", "reactance"}
    ]:
        more = f" and {len(bare) - 1:,} more" if len(bare) > 1 else ""
        fields.fault(
            "voltage",
            f"needs the ohms of line {bare[0].name}{more}. Add `resistance` and "
            "`reactance`; a closed switch has 0.",
        )


def _read_weights(fields: Fields, key: str, lines: Sequence[PowerLine]) -> dict[str, float]:
    """Read a list of nodes, or a map from nodes to numbers."""
    given, weights, known = fields.table.get(key, {}), {}, set(nodes_of(lines))
    if not isinstance(given, list | dict):
        fields.fault(key, f'must list nodes. Write {key} = ["a", "b"] or {{ a = 1, b = 2 }}.')
        return {}
    pairs = list(given.items()) if isinstance(given, dict) else [(each, 1) for each in given]
    for each, weight in pairs:
        if (node := node_name(each)) is None:
            fields.fault(key, f"holds {each!r:.60}, which is no node's name. Correct it.")
        elif node in weights:
            fields.fault(key, f"names {node} twice. Keep one.")
        elif problem := number_fault(weight, 0, MAX_QUANTITY):
            fields.fault(key, f"of {node} {problem}")
        elif node not in known:
            _refuse_node(fields, key, node, lines)
        else:
            weights[node] = float(weight)
    return weights


def read_zones(fields: Fields, lines: Sequence[PowerLine]) -> tuple[Zone, ...]:
    """Read each `[[zone]]`, and check that no node is in two."""
    tables = tables_of(fields, "zone")
    if not tables or not has_lines(fields, "zone", lines):
        return ()
    zones: dict[str, Zone] = {}
    zone_of: dict[str, str] = {}
    nodes = set(nodes_of(lines))
    for own in tables:
        before = len(fields.faults)
        values = read_values(ZONE_KEYS, own, lines)
        name, weights = values["name"], values["nodes"]
        if "name" in own and (name is None or name_fault(name)):
            own.fault("name", "must be a short text on one line. Correct it.")
        if name is None or len(fields.faults) > before:
            continue
        if name in zones:
            own.fault("name", "is a duplicate. Give each zone its own name.")
        elif name in nodes and name not in weights:
            own.fault("name", "is that of a node outside the zone. Choose another.")
        if not any(weights.values()):
            own.fault("nodes", "needs a node with a weight above 0. Add one.")
        for node in (node for node in weights if node in zone_of):
            own.fault("nodes", f"has {node}, which is in zone {zone_of[node]} too. Keep it in one.")
        zone_of = dict.fromkeys(weights, name) | zone_of
        zones[name] = Zone(name, tuple(weights.items()))
    return tuple(zones.values())


def read_ratings(fields: Fields, lines: Sequence[PowerLine]) -> tuple[tuple[str, float], ...]:
    """Read the public MW at each node, from which `zone_size` weights its zones."""
    if not has_lines(fields, "ratings", lines) or not fields.inner("ratings"):
        return ()
    return tuple(_read_weights(fields, "ratings", lines).items())


def zone_table(zone: Zone) -> dict[str, Any]:
    """Return what `read_zones` reads back as the same zone."""
    weights = dict(zone.weights)
    return {"name": zone.name, "nodes": list(weights) if set(weights.values()) == {1} else weights}
