"""Kirchhoff's voltage law in the DC model: around each loop, reactance·flow adds up to 0."""

import numpy as np
from scipy import sparse

from protocol.grid import path, spanning_forest
from protocol.terms import Rules


def loop_laws(rules: Rules) -> sparse.csr_array:
    """Return a row for each independent loop, which turns the flows less their shifts into 0.

    A loop of closed switches has none, so it shares its flow freely.

    With a voltage band only lines side by side make loops, and they share by their impedances.
    """
    reactances: dict[int, float] = {}
    for k, line in enumerate(rules.lines):
        if rules.voltage:
            if line.efficiency is None:
                reactances[k] = abs(line.impedance)
        elif line.reactance is not None:
            reactances[k] = line.reactance
    places, reactance = np.array(list(reactances), int), np.array(list(reactances.values()), float)
    lines = [rules.lines[k] for k in reactances]
    forest = spanning_forest(lines, first=np.flatnonzero(reactance == 0).tolist())
    in_tree = {branch.line for branch in forest.values() if branch}
    columns, values, starts = [], [], [0]
    for chord in (k for k in range(len(lines)) if k not in in_tree):
        members, ways = np.array([(chord, 1), *path(forest, lines, chord)]).T
        if largest := np.abs(reactance[members]).max():
            columns += places[members].tolist()
            values += (ways * reactance[members] / largest).tolist()
            starts.append(len(values))
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, len(rules.lines)), float)
