"""The flows and voltages that schedules cause at their agents' own nodes.

A market with zones only knows each zone's sum, so its own figures differ a little from these.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dadp_io.arrays import Array
from etc_server.grid.loops import loop_laws
from etc_server.grid.state import VOLTAGE_DIGITS
from etc_server.grid.voltage import Feeder
from protocol.blind.sums import stated
from protocol.grid import feeders, nodes_of
from protocol.results import MarketResult
from protocol.terms import Rules

REGULARISATION = 1e-12
"""An island's balances repeat each other, since what enters it also leaves it."""


def at_own_nodes(rules: Rules, markets: Mapping[int, MarketResult]) -> dict[int, MarketResult]:
    """Return power markets by period, with `lines` and `voltages` worked out from their trades."""
    place = {node: k for k, node in enumerate(nodes_of(rules.lines))}
    mismatch = _mismatch(rules, list(markets.values()), place)
    feeder = Feeder(rules, rules.voltage) if rules.voltage else None
    if feeder:  # where a zone spans several feeders, each root makes up for its own
        for root, nodes in feeders(rules.lines, feeder.band.roots).items():
            mismatch[place[root]] -= mismatch[[place[node] for node in nodes]].sum(axis=0)
    changes = _carrying(rules, mismatch)
    found = {}
    for (period, market), change in zip(markets.items(), changes.T, strict=True):
        lines = [
            replace(line, flow=stated(line.flow + more, market.volume))
            for line, more in zip(market.lines, change.tolist(), strict=True)
        ]
        voltages = {}
        if feeder:
            sent = [line.flow - line.loss if line.flow < 0 else line.flow for line in lines]
            figures = feeder.voltages(np.array(sent)[:, None], [period]).round(VOLTAGE_DIGITS)
            voltages = dict(zip(feeder.nodes, figures.ravel().tolist(), strict=True))
        found[period] = replace(market, lines=lines, voltages=voltages)
    return found


def _mismatch(rules: Rules, markets: list[MarketResult], place: Mapping[str, int]) -> Array:
    """Return by node and period what its agents supply, less its share of its zone's supply."""
    shares = {zone.name: zone.shares for zone in rules.zones_of("power")}
    mismatch = np.zeros((len(place), len(markets)))
    for column, market in zip(mismatch.T, markets, strict=True):
        sums = dict.fromkeys(shares, 0.0)
        for trade in market.trades:
            node = trade.node or ""
            if node in rules.zone_of and node in shares[rules.group_of(node)]:
                supply = -trade.quantity if trade.role == "la" else trade.quantity
                column[place[node]] += supply
                sums[rules.group_of(node)] += supply
        for zone, supply in sums.items():
            for node, share in shares[zone].items():
                column[place[node]] -= share * supply
    return mismatch


def _carrying(rules: Rules, mismatch: Array) -> Array:
    """Return the least change of the flows, by line and period, that carries each mismatch away.

    It keeps the law of every loop. On a feeder, or with reactances, there is only one such change.

    `mismatch` is by node, in the order of `nodes_of`, and period. Losses stay as they were.
    """
    lines = rules.lines
    place = {node: k for k, node in enumerate(nodes_of(lines))}
    ends = [place[node] for line in lines for node in (line.start, line.end)]
    at = ends, np.arange(len(lines)).repeat(2)
    leaving = sparse.csr_array((np.tile([1.0, -1.0], len(lines)), at), (len(place), len(lines)))
    rows = sparse.vstack([leaving, loop_laws(rules)], "csr")
    wanted = np.zeros((rows.shape[0], mismatch.shape[1]))
    wanted[: len(place)] = mismatch
    factors = splu((rows @ rows.T + REGULARISATION * sparse.eye_array(len(wanted))).tocsc())
    change = rows.T @ factors.solve(wanted)
    change += rows.T @ factors.solve(wanted - rows @ change)
    return np.asarray(change)
