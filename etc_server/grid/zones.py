"""`zone_size`: cutting a network into connected zones, each with enough agents to hide them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from protocol.grid import MADE_ZONE, Branch, PowerLine, Zone, nodes_of, spanning_forest
from protocol.terms import Rules


def with_zones(rules: Rules, agents: Iterable[tuple[str | None, float | None]]) -> Rules:
    """Return the rules with the zones that `zone_size` makes in its place.

    `agents` has each admitted agent's node, and its `max_quantity` on the roster. Only what is
    public goes into the zones.
    """
    if not rules.zone_size:
        return rules
    placed = [(node, most) for node, most in agents if node]
    counts = Counter(node for node, _ in placed)
    ratings: defaultdict[str, float] = defaultdict(float)
    for node, most in placed:
        ratings[node] += math.inf if most is None else most / rules.period_hours
    ratings.update(rules.ratings)
    made, taken = [], {*nodes_of(rules.all_lines), *counts, *(zone.name for zone in rules.zones)}
    for nodes in _Tree(rules, counts, ratings).cut(rules.zone_size):
        rated = {node: ratings[node] if node in counts else 0.0 for node in nodes}
        known = 0 < sum(rated.values()) < math.inf
        weights = rated if known else {node: float(counts[node]) for node in nodes}
        name = MADE_ZONE + nodes[0]
        while name in taken:
            name += "'"
        taken.add(name)
        if len(nodes) > 1:
            made.append(Zone(name, tuple(weights.items())))
    return replace(rules, zones=(*rules.zones, *made), zone_size=None, ratings=())


class _Tree:
    """A spanning tree of the power lines, or else of the pipes, which is cut into pieces."""

    def __init__(self, rules: Rules, counts: Counter[str], ratings: Mapping[str, float]) -> None:
        self.lines, self.counts, self.ratings = rules.lines or rules.pipes, counts, ratings
        roots = rules.voltage.roots if rules.voltage else {}
        unlimited = (k for k, x in enumerate(self.lines) if x.limit is None and x.is_plain)
        self.forest = spanning_forest(self.lines, roots, unlimited)
        self.apart = {*roots, *(node for zone in rules.zones for node, _ in zone.weights)}
        self.up: dict[str, Branch] = {
            node: branch
            for node, branch in self.forest.items()
            if branch and not {node, branch.parent} & self.apart
        }
        """The branches that are not cut."""
        self.behind = self._summed(counts)
        """The agents at each node and beyond it, within its piece."""

    def _summed(self, by_node: Mapping[str, float]) -> dict[str, float]:
        sums = {node: by_node.get(node, 0.0) for node in self.forest}
        for node, branch in reversed(self.up.items()):
            sums[branch.parent] += sums[node]
        return sums

    def _above(self, node: str) -> list[str]:
        """Return the node and those above it, up to its piece's top."""
        nodes = [node]
        while branch := self.up.get(nodes[-1]):
            nodes.append(branch.parent)
        return nodes

    def _tightest_first(self) -> list[str]:
        """Return the nodes behind a limit that can bind, by what it leaves for each agent there.

        An agent without a rating could be of any size, so then each limit counts.
        """
        rated, room = self._summed(self.ratings), {}
        for node, branch in self.up.items():
            least = _narrowest(self.lines[branch.line])
            if least < rated[node] and self.behind[node]:
                room[node] = least / self.behind[node]
        return sorted(room, key=room.__getitem__)

    def cut(self, size: int) -> list[list[str]]:
        """Cut wherever both sides keep enough agents: at limits, and then from the ends inwards."""
        for node in [*self._tightest_first(), *reversed(self.up)]:
            if node in self.up and (moved := self.behind[node]) >= size:
                above = self._above(node)[1:]
                if self.behind[above[-1]] - moved >= size:
                    del self.up[node]
                    for each in above:
                        self.behind[each] -= moved
        pieces: dict[str, list[str]] = {}
        for node in (node for node in self.forest if node not in self.apart):
            pieces[node] = pieces[self.up[node].parent] if node in self.up else []
            pieces[node].append(node)
        tops = [own for node, own in pieces.items() if node not in self.up and self.behind[node]]
        return self._joined(tops, size)

    def _joined(self, pieces: list[list[str]], size: int) -> list[list[str]]:
        """Join each piece with too few agents to the smallest of those nearest to it.

        That reaches across a node that is kept apart. Hiding its agents counts for more than a zone
        in one piece.
        """

        def agents(piece: list[str]) -> int:
            return sum(self.counts[node] for node in piece)

        def from_root(node: str) -> list[str]:
            nodes = [node]
            while branch := self.forest[nodes[-1]]:
                nodes.append(branch.parent)
            return nodes[::-1]

        for small in sorted(pieces, key=agents):
            if agents(small) >= size:
                continue
            way = set(from_root(small[0]))
            near = [
                (len(way.symmetric_difference(other)), agents(piece), k)
                for k, piece in enumerate(pieces)
                if piece and piece is not small and (other := from_root(piece[0]))[0] in way
            ]
            if near:
                pieces[min(near)[-1]] += small
                small.clear()
        return [piece for piece in pieces if piece]


def _narrowest(line: PowerLine) -> float:
    """Return the least MW that a line can carry either way. Losses and costs always part prices."""
    limits = (min(-low, high) for low, high in map(line.flow_limits, line.periods))
    return min(limits) if line.is_plain else 0.0
