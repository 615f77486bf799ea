"""How a blind solve ends, and what follows when it fails for no agent's proven fault."""

import sys

import numpy as np
import pytest
from helpers import Started, fixed, save

import dadp
from dadp.bench import faults
from dadp.bench.faults import FAULTS, Attempt
from etc_server.blind import auction, solves, termination
from etc_server.blind.crawl import Crawl
from etc_server.blind.termination import Status, Termination
from etc_server.blind.tolerances import FULL, PATIENCE, REDUCED, ROUGH, STALL, STANDARD, Residuals
from protocol.results import UNSOLVABLE


def ending(gap, balance=lambda k: 0.0, step=1.0):
    """The status that ends these iterates, and after how many."""
    check = Termination(FULL).check
    for k in range(1, 200):
        status = check(Residuals(gap(k), balance(k), 0.0, 0.0), step)
        if status is not Status.UNSOLVED:
            return status, k
    return Status.UNSOLVED, None


def test_each_status():
    def falling(k):
        return 0.5 * 10.0**-k

    assert ending(falling) == (Status.SOLVED, 13)
    assert ending(falling, lambda k: 1e-7) == (Status.ALMOST_SOLVED, 10 + PATIENCE)
    assert ending(falling, lambda k: 1e-5)[0] is Status.INSUFFICIENT_PROGRESS
    assert ending(lambda k: 0.999**k, step=1e-3) == (Status.INSUFFICIENT_PROGRESS, STALL + 1)
    assert ending(lambda k: 1.0, step=1e-6) == (Status.INSUFFICIENT_PROGRESS, PATIENCE)


def test_twenty_slow_iterations_are_no_stall():
    assert ending(lambda k: 0.999**k if k < 20 else 0.5 * 10.0 ** (20 - k), step=1e-3) == (
        Status.SOLVED,
        33,
    )


def market(size):
    return {
        "algorithm": "blind",
        "la": [{"name": "town", "power": fixed(10)}],
        "esp": [{"name": f"p{k}", "power": {"n": 20 + k, "max": 4}} for k in range(size - 1)],
    }


def test_a_result_of_reduced_accuracy_says_so_and_balances(monkeypatch):
    unreachable = FULL._replace(gap=0.0)
    monkeypatch.setattr(auction, "STANDARD", STANDARD._replace(tolerances=unreachable))
    monkeypatch.setattr(solves, "POLISHED", unreachable)
    run = dadp.run(market(5))
    (result,) = run.auctions[0].markets
    assert [note.code for note in result.notes] == ["reduced-accuracy"]
    assert (run.converged, result.price, result.budget) == (True, 22, 0)
    assert [trade.quantity for trade in result.trades] == [10, 4, 4, 2, 0]


@pytest.mark.parametrize("size", [5, 9])
@pytest.mark.parametrize("fault", ["stall", "range"])
def test_a_failure_without_proof_first_gets_a_careful_attempt(monkeypatch, caplog, fault, size):
    once = faults.at_times(FAULTS[fault], lambda call: call.attempt == 1)
    monkeypatch.setattr(Attempt, "answer", faults.faulty({"p1": once}))
    run = dadp.run(market(size))
    (result,) = run.auctions[0].markets
    assert (run.converged, run.auctions[0].absent, result.price) == (True, [], 22)
    assert result.notes == ["it took 2 attempts, the last with more careful numerical settings"]
    assert "Suspects" not in caplog.text


@pytest.mark.thorough
def test_a_market_clears_even_if_the_choice_among_its_prices_fails(monkeypatch):
    monkeypatch.setattr(solves, "ROUGH", ROUGH._replace(gap=0.0))
    monkeypatch.setattr(termination, "REDUCED", REDUCED._replace(gap=1e-30))
    must_run = [{"name": "plant", "power": {"n": 30, "min": 10, "max": 20}}]
    run = dadp.run(market(1) | {"esp": must_run})
    (result,) = run.auctions[0].markets
    assert (run.converged, result.volume, -500 <= result.price <= 30) == (True, 10, True)
    assert "one that rounding decides" in result.notes[0]
    assert [note.code for note in result.notes[1:]] == ["reduced-accuracy", "careful"]


@pytest.mark.parametrize(
    ("fault", "converged"), [("stall", False), ("range", False), ("noise", True)]
)
def test_only_a_proven_breach_is_called_one(monkeypatch, caplog, fault, converged):
    monkeypatch.setattr(Attempt, "answer", faults.faulty({"p1": FAULTS[fault]}))
    run = dadp.run(market(9))
    (auction,) = run.auctions
    assert (auction.absent, auction.markets[0].price, run.converged) == (["p1"], 23, converged)
    assert auction.left_out["p1"].startswith(UNSOLVABLE) is not converged
    said = caplog.text + " ".join(auction.markets[0].notes)
    assert ("because of one agent" in said, "faulty" in said) == (converged, converged)


def test_a_local_run_that_had_to_leave_an_agent_out_exits_with_1(tmp_path):
    command = [sys.executable, "-m", "dadp.bench.faults", "p1=stall", "run", "--in-process"]
    command += [save(market(9), tmp_path / "market.toml"), "--out", tmp_path / "run"]
    said = Started(command, tmp_path / "said.txt").ends(status=1)
    assert "did not converge: it could not be solved with p1," in " ".join(said.split())


def test_a_crawl_is_hastened_until_its_step_is_cut_short():
    crawl, step, damping = Crawl(2), np.array([0.3, 0.3]), np.array([1e-5, 1e-5])
    lengths = []
    for alpha in (1.0, 1.0, 1.0, 1.0, 0.01):
        crawl.follow(step, damping, -damping * step, alpha)
        lengths.append(1 + crawl.extra_demand[0] / (damping[0] * step[0]))
    assert lengths == pytest.approx([1, 3, 9, 27, 1])


def test_steps_that_a_real_response_limits_are_no_crawl():
    crawl, step = Crawl(2), np.array([0.3, 0.3])
    for _ in range(3):
        crawl.follow(step, np.array([1e-5, 1e-5]), -step, 1.0)
    assert not crawl.extra_demand.any()
