"""An agent's Newton system, against the same equations solved whole."""

import numpy as np
import pytest
from day_oracle import assert_optimal
from days import build, random_day, with_households

import dadp
from agents.blind import projection
from agents.blind.projection import Band, Projection


@pytest.mark.parametrize("count", [0, 1, 24, 25, 100])
def test_panels_solve_what_the_whole_system_does(count):
    rng, quantities = np.random.default_rng(count), 2 * count + 5
    rows = np.zeros((quantities, count))
    for row in range(count):  # chains and a ring, and three quantities that no row holds
        before = 2 * ((row - 1) % count) if row % 40 != 39 else -4
        rows[[2 * row, 2 * row + 1, before], row] = rng.uniform(0.5, 2, 3)
    rows = rows[:, rng.permutation(count)]
    supplies = rng.normal(size=(quantities, 7))
    softness, play = 10 ** rng.uniform(-2, 2, quantities), 10 ** rng.uniform(-3, 0, count)
    free, missing, step = (rng.normal(size=size) for size in (quantities, count, 7))

    def whole(free, missing, step):
        matrix = rows.T @ (softness[:, None] * rows) + np.diag(play)
        duals = np.linalg.solve(matrix, missing - rows.T @ (free + softness * (supplies @ step)))
        worth = rows @ duals + supplies @ step
        return worth, duals, (free + softness * worth) @ supplies

    system = Projection(Band(rows), supplies, softness, play)
    worth, duals, move = whole(free, missing, step)
    assert np.concatenate(system.solve(free, missing, step)) == pytest.approx([*worth, *duals])
    assert system.shift(free, missing) + system.response() @ step == pytest.approx(move)
    assert system.shift(free) == pytest.approx(whole(free, 0 * missing, 0 * step)[2])
    assert all(panel.later.stop - panel.later.start < 12 for panel in system.band.panels)


@pytest.mark.parametrize("seed", range(4))
def test_days_reach_the_optimum_in_the_narrowest_panels(monkeypatch, seed):
    monkeypatch.setattr(projection, "PANEL", 2)
    table = with_households(random_day(seed, periods=4), seed)
    assert_optimal(table, dadp.run(build(table)))
