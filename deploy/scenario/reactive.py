"""What a scenario's author should know of its `voltage.reactive`."""

from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from dadp_io.notes import Note, listing, warning
from protocol.grid import Figure
from protocol.terms import OPEN_ENDED, Rules

ROUNDING = 1e-6
"""Of the largest figure. Series whose shapes differ by less are the same but for rounding."""


def reactive_warnings(rules: Rules, nodes: Collection[str]) -> Iterator[Note]:
    """Yield warnings of figures that give a load away, or end early. `nodes` has each agent's."""
    band = rules.voltage
    if not band:
        return
    agents, figures = Counter(nodes), dict(band.reactive)
    lone = [node for node in figures if agents[node] == 1]
    if rules.awards == "sealed" and lone and not _share_one_shape(list(figures.values())):
        yield warning(
            "reactive-is-public",
            f"awards are sealed, but `reactive` is public, and may give away the load of the only "
            f"agent at {listing(lone)}. Give shares of the whole feeder's demand, or set "
            "`power_factor` in its place",
        )
    if (band.reactive or band.grid_reactive) and not any(line.reactance for line in rules.lines):
        yield warning(
            "reactive-without-reactance",
            "no line has a `reactance`, so the reactive demand moves no voltage",
        )
    lists = [x for _, x in (*band.reactive, *band.grid_reactive) if isinstance(x, tuple)]
    if rules.periods == OPEN_ENDED and lists:
        yield warning(
            "line-series-ends",
            f"the market has no end, so after period {min(map(len, lists)):,} a node keeps its "
            "last reactive demand",
        )


def _share_one_shape(figures: list[Figure]) -> bool:
    """Fixed shares of one series say no more of a node than its share."""
    series = [figure for figure in figures if isinstance(figure, tuple)]
    if len(series) < max(len(figures), 2) or len(set(map(len, series))) > 1:
        return False
    sizes = np.linalg.svd(np.array(series), compute_uv=False)
    return len(sizes) > 1 and bool(sizes[1] <= ROUNDING * sizes[0])
