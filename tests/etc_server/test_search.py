"""The search for faulty agents by itself, where a part breaches just if it holds a culprit."""

import random
from collections import Counter

import numpy as np
import pytest

from etc_server.blind.search import Search
from protocol.blind.messages import MOST_ATTEMPTS, MOST_LINE_UPS


def search(size, culprits, remembered=(), least=None, shows=lambda: True, first_only=False):
    """Returns who is left out, the attempts, and every part. `least` is what some accept."""
    names, own, seen = [f"a{k}" for k in range(size)], Search(remembered), []
    for attempt in range(1, 30):
        own.line_up(names, last=False)
        assert sorted([*own.out, *(n for part in own.parts for n in part)]) == sorted(names)
        small = [n for part in own.parts for n in part if len(part) < (least or {}).get(n, 0)]
        if [name for name in small if own.enlarge(name)]:
            continue
        seen += own.parts
        assert len(own.parts) == 1 or min(map(len, own.parts)) >= 3
        active = [name for name in culprits if name not in own.out and shows()]
        breached = [part for part in own.parts if set(part) & set(active[: 1 if first_only else 9])]
        if breached:
            own.breach(breached, "noise", True, MOST_ATTEMPTS - attempt)
        elif own.accepts(MOST_ATTEMPTS - attempt):
            return sorted(own.out), attempt, seen
    raise AssertionError("the search does not end")


def some(size, count, seed):
    return sorted(random.Random(seed).sample([f"a{k}" for k in range(size)], count))


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6, 7, 8, 9, 12, 30, 100, 1000])
def test_one_culprit_is_found_within_what_an_older_agent_accepts(size):
    for seed in range(12 if size < 100 else 3):
        out, attempts, _ = search(size, culprit := some(size, 1, seed))
        assert out == culprit
        assert attempts <= (4 if size > 8 else MOST_ATTEMPTS)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("size", [4, 5, 6, 7, 8, 9, 10, 12, 30, 100, 1000])
@pytest.mark.thorough
def test_two_culprits_are_found_whether_or_not_they_breach_in_one_round(size, together):
    for seed in range(20 if size < 100 else 2):
        out, _, seen = search(size, culprits := some(size, 2, seed), first_only=not together)
        assert out == culprits
        groups = Counter(name for part in set(map(frozenset, seen)) for name in part)
        assert max(groups.values()) <= MOST_LINE_UPS


@pytest.mark.parametrize("size", [9, 12, 30, 200])
def test_the_parts_sums_expose_no_innocent_agent(size):
    for seed in range(8):
        _, _, seen = search(size, culprit := some(size, 1, seed))
        rows = np.array([[f"a{k}" in part for k in range(size)] for part in seen], dtype=float)
        in_span = np.isclose(np.diag(np.linalg.pinv(rows) @ rows), 1)
        assert [f"a{k}" for k in np.flatnonzero(in_span)] == culprit


@pytest.mark.parametrize("size", [4, 5, 9, 100])
def test_a_remembered_culprit_costs_one_attempt_and_a_mended_one_nothing(size):
    assert search(size, ["a1"], remembered={"a1"})[:2] == (["a1"], 2)
    assert search(size, [], remembered={"a1"})[:2] == ([], 1)
    assert search(size, ["a2"], remembered={"a1"})[0] == ["a2"]


@pytest.mark.parametrize("least", [10, 20, 29])
def test_no_part_is_smaller_than_a_member_accepts(least):
    for culprit in ("a3", "a7"):
        out, _, seen = search(30, [culprit], least={"a7": least})
        assert out == [culprit]
        assert min(len(part) for part in seen if "a7" in part) >= least


def test_a_fault_that_comes_and_goes_is_seldom_laid_at_anothers_door():
    wrong = Counter()
    for seed in range(400):
        rng, size = random.Random(seed), (4, 5, 9, 30)[seed % 4]
        out = search(size, some(size, 1, seed), shows=lambda rng=rng: rng.random() < 0.5)[0]
        wrong[size] += not set(out) <= set(some(size, 1, seed))
    assert wrong[9] == wrong[30] == 0
    assert wrong[4] + wrong[5] <= 4
