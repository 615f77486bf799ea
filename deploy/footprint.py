"""The bytes that one auction adds to each party's folder.

Lengths of vectors follow from the protocol. The other constants are fitted to the examples.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from protocol.recording import Keeping

_PAPER_ROUNDS = 5
"""In a long run, where each auction starts from the last one's price."""


class Shape(NamedTuple):
    """A shape holds what the size of an auction's records depends on."""

    groups: Sequence[int]
    """How many agents each has. The paper's market is one group."""
    carriers: int
    settled: int = 1
    planned: int = 1
    """Periods, with the look-ahead."""
    is_blind: bool = True
    is_sealed: bool = False
    lines: int = 0

    @property
    def agents(self) -> int:
        """Return the number of agents in all groups."""
        return sum(self.groups)

    @property
    def products(self) -> int:
        """Return the number of prices in an auction: carriers times planned periods."""
        return self.carriers * self.planned

    @property
    def iterations(self) -> float:
        """Return the expected number of iterations, which grows slowly with the problem."""
        return 8 + 0.5 * math.log2(self.agents + 1) + 2.7 * math.log2(self.planned)

    @property
    def rounds(self) -> float:
        """Return the expected rounds: three for each iteration, and six more."""
        return 3 * self.iterations + 6


class Footprint(NamedTuple):
    """A footprint is the bytes that one auction adds to a party's log and to its books."""

    log: float
    books: float
    """The ETC's ledger and `result.json`, or an agent's account and statement."""


def frame_bytes(shape: Shape) -> float:
    """Return the length of all the masked vectors that one agent sends."""
    from protocol.blind import fixed_point, sums

    numbers = sum(sums.length(each, shape.products) for each in ("respond", "predict", "correct"))
    return shape.iterations * fixed_point.WIDTH * numbers


def of_agent(shape: Shape, kept: Keeping) -> Footprint:
    """Return the mean over the agents, by what their logs keep of masked frames."""
    if not shape.is_blind:
        return Footprint(_paper_log(shape), 650 * shape.carriers)
    log = 270 * shape.rounds + _price_steps(shape) + _own_messages(shape)
    return Footprint(log + (frame_bytes(shape) if kept == "frames" else 0), _account(shape))


def of_etc(shape: Shape, kept: Keeping) -> Footprint:
    """Return the ETC's, by what its log keeps of masked frames."""
    agents, products = shape.agents, shape.products
    if not shape.is_blind:
        return Footprint(agents * _paper_log(shape), agents * 700 * shape.carriers)
    each_agent, each_group = 210 * shape.rounds + _own_messages(shape), _price_steps(shape)
    if kept == "frames":
        each_agent += frame_bytes(shape)
    elif kept == "sums":  # an excerpt of each iteration, and two whole responses
        each_group += shape.iterations * (600 + 24 * products) + 8 * products**2
    each_period = 500 + 430 * shape.lines + agents * (1150 if shape.is_sealed else 1400)
    each_advice = shape.carriers * (125 + (35 * len(shape.groups) if shape.lines else 0))
    books = 1100 * agents + shape.settled * each_period
    books += (shape.planned - shape.settled) * each_advice
    return Footprint(agents * each_agent + len(shape.groups) * each_group, books)


def _paper_log(shape: Shape) -> float:
    return 260 * (_PAPER_ROUNDS + 4) + 130 * _PAPER_ROUNDS * shape.carriers


def _price_steps(shape: Shape) -> float:
    return 2 * (shape.iterations + 1) * 9 * shape.products


def _own_messages(shape: Shape) -> float:
    """Return the bytes of an agent's key, its neighbours' cards, its consent and its award."""
    from protocol.blind.masks import neighbour_count

    pairs = sum(size * neighbour_count(size) for size in shape.groups)
    return 1000 + 220 * pairs / shape.agents + 1200 * shape.settled


def _account(shape: Shape) -> float:
    return 900 + 1950 * shape.settled
