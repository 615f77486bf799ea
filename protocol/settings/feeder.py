"""`voltage`, `[[zone]]` and `ratings`, as keys of a TOML file."""

from collections.abc import Sequence
from typing import Any

from dadp_io.fields import Fields, did_you_mean, number_fault
from dadp_io.keys import Key, read_values
from dadp_io.notes import NAMED
from protocol.grid import PowerLine, Voltage, Zone, nodes_of, path, spanning_forest
from protocol.settings.lines import node_name, read_node, tables_of
from protocol.settings.names import name_fault
from protocol.terms import MAX_QUANTITY

PER_UNIT = 0.01, 2.0
"""Wide enough for any band, and narrow enough to refuse volts and per cent."""

VOLTAGE_KEYS = {
    "root": Key(
        "",
        "the node whose voltage is held, such as the substation",
        read=lambda fields, _: read_node(fields, "root"),
    ),
    "kv": Key("kV", "the nominal voltage between phases", 1e-9, 2000),
    "start": Key("per unit", "the root's voltage", *PER_UNIT, default=Voltage.start),
    "min": Key("per unit", "the lowest voltage at any node", *PER_UNIT, default=Voltage.min),
    "max": Key("per unit", "the highest", *PER_UNIT, default=Voltage.max),
    "power_factor": Key(
        "",
        "cos φ of every flow; reactive power runs the same way as active power",
        0.01,
        1,
        default=Voltage.power_factor,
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


def read_voltage(fields: Fields, lines: Sequence[PowerLine]) -> Voltage | None:
    before, own = len(fields.faults), fields.inner("voltage")
    if own is None:
        return None
    voltage = Voltage(**read_values(VOLTAGE_KEYS, own))
    if len(fields.faults) > before:
        return None
    if voltage.min >= voltage.max:
        own.fault(
            "min", f"is {voltage.min:g}, and not below `max` of {voltage.max:g}. Correct one."
        )
    if not has_lines(fields, "voltage", lines):
        return voltage
    if not (wires := [line for line in lines if line.carrier == "power"]):
        fields.fault("voltage", "needs lines that carry power. Add them, or leave it out.")
    elif _is_known(own, "root", voltage.root, wires):
        _check_radial(fields, voltage.root, wires)
        _check_ohms(fields, lines)
    return voltage


def has_lines(fields: Fields, key: str, lines: Sequence[PowerLine]) -> bool:
    """Say whether all lines could be read. If none is given, the key that needs them is a fault."""
    if not (tables := fields.table.get("line")):
        fields.fault(key, "needs lines. Add [[line]] or `network`, or leave it out.")
    return bool(lines) and isinstance(tables, list) and len(lines) == len(tables)


def _is_known(fields: Fields, key: str, node: str, lines: Sequence[PowerLine]) -> bool:
    if any(node in line.nodes for line in lines):
        return True
    nodes = nodes_of(lines)
    hint = did_you_mean(node, nodes) or f"Write one such as: {', '.join(nodes[:NAMED])}."
    fields.fault(key, f"names {node}, which no line reaches. {hint}")
    return False


def _check_radial(fields: Fields, root: str, lines: Sequence[PowerLine]) -> None:
    """Lines side by side count as one. A loop is named by its last line, as the likeliest tie."""
    forest = spanning_forest(lines, root)
    neighbours = {frozenset((node, up.parent)) for node, up in forest.items() if up}
    if chords := [k for k, x in enumerate(lines) if frozenset((x.start, x.end)) not in neighbours]:
        loop = [chords[0], *(k for k, _ in path(forest, lines, chords[0]))]
        fields.fault(
            "voltage",
            f"needs a radial network, but line {lines[max(loop)].name} closes a loop. Take out the "
            "line of that loop whose switch is open, or leave `voltage` out.",
        )
    elif apart := [node for node, up in forest.items() if not up and node != root]:
        fields.fault(
            "voltage",
            f"starts from {root}, but no line leads from there to {apart[0]}. Add one.",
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
    """A list of nodes, or a map from nodes to numbers."""
    given, weights, known = fields.table.get(key, {}), {}, set(nodes_of(lines))
    if not isinstance(given, list | dict):
        fields.fault(key, f'must list nodes. Write {key} = ["a", "b"] or {{ a = 1, b = 2 }}.')
        return {}
    for each, weight in given.items() if isinstance(given, dict) else ((x, 1) for x in given):
        if (node := node_name(each)) is None:
            fields.fault(key, f"holds {each!r:.60}, which is no node's name. Correct it.")
        elif node in weights:
            fields.fault(key, f"names {node} twice. Keep one.")
        elif problem := number_fault(weight, 0, MAX_QUANTITY):
            fields.fault(key, f"of {node} {problem}")
        elif node in known or _is_known(fields, key, node, lines):
            weights[node] = float(weight)
    return weights


def read_zones(fields: Fields, lines: Sequence[PowerLine]) -> tuple[Zone, ...]:
    if not ((tables := tables_of(fields, "zone")) and has_lines(fields, "zone", lines)):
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
    if not has_lines(fields, "ratings", lines) or not fields.inner("ratings"):
        return ()
    return tuple(_read_weights(fields, "ratings", lines).items())


def zone_table(zone: Zone) -> dict[str, Any]:
    """What `read_zones` reads back as the same zone."""
    weights = dict(zone.weights)
    return {"name": zone.name, "nodes": list(weights) if set(weights.values()) == {1} else weights}
