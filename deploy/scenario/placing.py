"""A scenario's network: the series of its lines, and where its agents stand on them."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from dadp_io.fields import Fields, suggest
from dadp_io.notes import NAMED, Note, listing, warning
from dadp_io.series.reader import SeriesReader
from deploy.scenario.idle_lines import directions
from deploy.scenario.reactive import reactive_warnings
from etc_server.grid.zones import with_zones
from protocol.settings.lines import VARYING, nodes_of, read_node, tables_of
from protocol.settings.rules import read_rules
from protocol.terms import OPEN_ENDED, Carrier, Rules

NO_CONNECTION = "no connection"
"""The name of a line that is closed on purpose. Without any line, all nodes would share a price."""


def known_periods(fields: Fields, rules: Rules) -> int | None:
    """Return the number of periods, unless the market has no end or a fault hides that number."""
    lost_days = "days" in fields and rules.start is None
    if rules.periods == OPEN_ENDED or lost_days or fields.has_fault("periods", "days"):
        return None
    return rules.periods


def read_line_series(fields: Fields, folder: Path, notes: list[str]) -> None:
    """Put a list in the place of each series of a line, since the ETC reads no such files."""
    lines = tables_of(Fields(fields.table, fields.where), "line")
    if not any(isinstance(line.table.get(key), dict) for line in lines for key in VARYING):
        return
    timing = Fields(fields.table | {"line": []}, "")  # its faults are found again later
    rules = read_rules(timing)
    periods = known_periods(timing, rules)
    files = SeriesReader(folder, rules.period_hours, periods, notes, rules.start, unit=rules.unit)
    tables = [dict(line.table) for line in lines]
    for line, table in zip(lines, tables, strict=True):
        for key in (key for key in VARYING if isinstance(table.get(key), dict)):
            # A stated scale tells the reader that this is no energy for each period.
            series = Fields({"scale": 1} | table.pop(key), f"{line.where}, {key}", fields.faults)
            if values := files.read(series):
                table[key] = list(values)
    fields.table = fields.table | {"line": tables}


def zoned(rules: Rules, nodes: Mapping[str, str], notes: list[str]) -> Rules:
    """Return the rules with the zones that `zone_size` makes for agents at these nodes."""
    made = with_zones(rules, ((node, None) for node in nodes.values()))
    notes += grid_warnings(made, nodes.values(), rules.zone_size)
    return made


def grid_warnings(rules: Rules, nodes: Collection[str], zone_size: int | None) -> Iterator[Note]:
    """Warn of what a network allows, though its author may not mean it."""
    band, members = rules.voltage, Counter(map(rules.group_of, nodes))
    roots = band.roots if band else {}
    if small := [g for g, count in members.items() if count < (zone_size or 0) and g not in roots]:
        text = f"too few agents for a `zone_size` of {zone_size} are in {listing(small)}"
        yield warning("small-zone", text)
    if band and (starts := [v for v in roots.values() if not band.min <= v <= band.max]):
        yield warning(
            "voltage-outside-band",
            f"the voltage starts at {starts[0]:g} pu, outside its band, so the market "
            "will shed or spill to bring it in, and may not manage. Check `start`",
        )
    yield from reactive_warnings(rules, nodes)
    if not band and any(line.resistance or line.ratio != 1 for line in rules.lines):
        text = "a line's `resistance` and `ratio` count only with `voltage`, which is not set"
        yield Note("unused-resistance", text)
    meant_open = (line for line in rules.all_lines if line.name != NO_CONNECTION)
    if closed := [line.name for line in meant_open if not any(directions(line))]:
        yield warning(
            "closed-line",
            f"these lines have a `limit` of 0, so they carry nothing: {listing(closed)}. For a "
            "line without a limit, leave the key out",
        )
    if rules.periods == OPEN_ENDED:
        for line in (line for line in rules.all_lines if line.lists):
            key, values = min(line.lists.items(), key=lambda each: len(each[1]))
            yield warning(
                "line-series-ends",
                f"the market has no end, so after period {len(values):,} line "
                f"{line.name} keeps its last `{key}` of {values[-1]:g}",
            )


def node_of(entry: Fields, rules: Rules, carriers: Collection[Carrier]) -> str | None:
    """Return an agent's node, which it must name only if one of its carriers has lines."""
    node = read_node(entry, "node")
    lines = [] if "node" in entry else [x for each in carriers for x in rules.lines_of(each)]
    if lines:
        some = ", ".join(nodes_of(lines)[:NAMED])
        entry.fault("node", f"is missing, and the market has lines. Add one, such as: {some}.")
    return node if rules.all_lines else None


def check_nodes(
    fields: Fields, rules: Rules, nodes: Mapping[str, str], buses: Collection[str], notes: list[str]
) -> None:
    """Record faults and warnings for nodes that look misspelt.

    Nodes are not declared, so a misspelt one shows only by what it leaves unconnected.

    `buses` are those of a case file, which does declare them.
    """
    ends = Counter(node for line in rules.all_lines for node in line.nodes)
    known = {
        *nodes.values(),
        *buses,
        *rules.zone_of,
        *(rules.voltage.roots if rules.voltage else ()),
        *([rules.retailer.node] if rules.retailer else ()),
    }
    cut_off = [node for node in dict.fromkeys(nodes.values()) if node not in ends]
    for line in rules.all_lines:
        for node in line.nodes:
            if node in known or ends[node] > 1:
                continue
            text = f"line {line.name} leads to {node}, an unknown node with no agent or other line"
            if cut_off or buses:
                hint = suggest(node, cut_off or list(buses)[:NAMED], "Write one such as")
                fields.fault(None, f"{text}. {hint}")
            else:
                notes.append(warning("dead-end", f"{text}, so it carries nothing"))
    for name, node in nodes.items():
        if buses and node not in buses and node not in ends:
            fields.fault(None, f"{name}'s `node` is {node}, which the case lacks. Correct it.")
    _check_cut_off(fields, rules, cut_off, ends, notes)


def _check_cut_off(
    fields: Fields, rules: Rules, cut_off: list[str], ends: Collection[str], notes: list[str]
) -> None:
    """Refuse a node without lines that is a zone or differs only in case, and warn of all."""
    zones = {zone.name: zone for zone in rules.zones}
    for node in cut_off:
        if node in zones:
            some = listing(list(zones[node].shares))
            fields.fault(
                None, f"{node} is a zone, and an agent needs a node. Write one of: {some}."
            )
        elif twin := next((end for end in ends if end.casefold() == node.casefold()), None):
            fields.fault(None, f"no line reaches the node {node}. Did you mean `{twin}`?")
    if cut_off:
        text = f"no line reaches {listing(cut_off)}, so each balances by itself"
        notes.append(warning("cut-off-node", text))
