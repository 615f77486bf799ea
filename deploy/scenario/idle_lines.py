"""Lines that cannot do what their author may expect, given who stands at their ends."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from agents.participant import Participant
from dadp_io.notes import Note, listing, warning
from deploy.scenario.sides import can_be, is_on_side
from protocol.grid import PowerLine, nodes_of
from protocol.terms import CARRIERS, Carrier, Rules

Links = Mapping[str, list[str]]
"""For each node, its neighbours in one direction of flow."""


def directions(line: PowerLine) -> Iterator[tuple[str, str]]:
    """Yield the sending and the receiving node of each way that its limits ever leave open."""
    if any(line.flow_limits(period)[1] > 0 for period in line.periods):
        yield line.start, line.end
    if any(line.flow_limits(period)[0] < 0 for period in line.periods):
        yield line.end, line.start


def line_warnings(
    rules: Rules, participants: Sequence[Participant], nodes: Mapping[str, str]
) -> Iterator[Note]:
    """Warn of power lines that are taken for pipes, and of lines that no trade can use."""
    placed = [(p, nodes[p.name]) for p in participants if p.name in nodes]
    if not rules.pipes:
        yield from _heat(placed)
    for carrier in filter(rules.lines_of, CARRIERS):
        trading = [(p, node) for p, node in placed if carrier in p.markets]
        yield from _unused(rules, carrier, trading)
        yield from _unreached(rules, carrier, trading)


def _unused(
    rules: Rules, carrier: Carrier, placed: Sequence[tuple[Participant, str]]
) -> Iterator[Note]:
    groups = {rules.group_of(node) for _, node in placed}
    retailer = rules.retailer if carrier == "power" else None
    if rules.pipes and not placed and not retailer:  # without pipes, `_heat` says why
        names = listing([line.name for line in rules.lines_of(carrier)])
        text = f"nobody trades {carrier}, so these lines carry nothing: {names}. Check `carrier`"
        yield warning("idle-line", text)
    elif len(groups) == 1 and not (retailer and retailer.node not in groups):
        group = groups.pop()
        where = f"in the zone {group}" if rules.is_zone(group) else f"at the node {group}"
        text = f"all agents that trade {carrier} are {where}, so no line limits their trade"
        yield warning("one-group", text)
    elif idle := _idle(rules, carrier, placed):
        yield warning(
            "idle-line",
            f"these lines lead from no seller of {carrier} to a buyer, so they carry nothing: "
            f"{listing(idle)}. Check the agents' nodes. A line with an `efficiency` is one-way",
        )


def _unreached(
    rules: Rules, carrier: Carrier, placed: Sequence[tuple[Participant, str]]
) -> Iterator[Note]:
    """Warn of agents at nodes that only the other carrier's lines reach, unless self-heated."""
    ends = {*nodes_of(rules.all_lines)}.difference(nodes_of(rules.lines_of(carrier)))
    joined = {zone.name for zone in rules.zones_of(carrier) if zone.weights}
    ends = {node for node in ends if rules.zone_of.get(node) not in joined}
    names = [
        p.name
        for p, node in placed
        if node in ends and not (carrier == "heat" and p.role == "la" and p.heat_pump)
    ]
    if names:
        yield warning(
            "cut-off-node",
            f"no line that carries {carrier} reaches {listing(names)}, so each trades it only "
            "within its own node or zone",
        )


def _heat(placed: Sequence[tuple[Participant, str]]) -> Iterator[Note]:
    text = (
        'lines carry only power unless they have carrier = "heat". Heat is one market, and passes '
        "between nodes without limit or loss"
    )
    heat = [(p, node) for p, node in placed if "heat" in p.markets]
    powered = {node for p, node in placed if "power" in p.markets}
    apart = len({node for _, node in heat}) > 1
    only_heat = [(p.name, node) for p, node in heat if "power" not in p.markets]
    if names := [name for name, node in only_heat if apart or node not in powered]:
        yield warning("heat-ignores-lines", f"{text}, so no line serves {listing(names)}")
    elif apart and any(is_on_side(p, "heat", "seller") for p, _ in heat):
        yield Note("heat-ignores-lines", text)


def _idle(rules: Rules, carrier: Carrier, placed: Sequence[tuple[Participant, str]]) -> list[str]:
    """Name the open lines with a seller behind them or a buyer ahead, but never both in one way."""
    onward, backward = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    lines = rules.lines_of(carrier)
    ways = {line.name: list(directions(line)) for line in lines}
    for sender, receiver in (way for own in ways.values() for way in own):
        onward[sender].append(receiver)
        backward[receiver].append(sender)
    # A further output and a retailer may give or take. A zone's agents count at all of its nodes.
    either = [node for line in lines for node, _ in line.outputs] + list(rules.zone_of)
    if carrier == "power" and rules.retailer and rules.retailer.node:
        either.append(rules.retailer.node)
    fed = _reached([*either, *(n for p, n in placed if can_be(p, carrier, "seller"))], onward)
    drawn = _reached([*either, *(n for p, n in placed if can_be(p, carrier, "buyer"))], backward)
    return [
        line.name
        for line in lines
        if ways[line.name] and not line.outputs and not line.phase_shift
        if any(node in fed or node in drawn for node in line.nodes)
        if not any(sender in fed and receiver in drawn for sender, receiver in ways[line.name])
    ]


def _reached(starts: Iterable[str], links: Links) -> set[str]:
    found = set(starts)
    waiting = list(found)
    while waiting:
        for node in links.get(waiting.pop(), ()):
            if node not in found:
                found.add(node)
                waiting.append(node)
    return found
