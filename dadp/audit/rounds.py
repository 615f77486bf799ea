"""What a log shows of a blind auction: its groups, its awards, and what its sums come to."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dadp.audit.marginal import Iterate, Piece, Product, Solve, pieces
from dadp_io.arrays import Array
from protocol.blind import excerpts, fixed_point, sums
from protocol.blind import messages as b
from protocol.messages import Message
from protocol.recording import Sum
from protocol.terms import CARRIERS, MAX_HORIZON, Carrier, Role

COUPLED = 1e-6
"""Of a product's own response. One that other products' prices move by less stands alone."""
_SIDES: dict[Role, tuple[str, str]] = {"la": ("buyers", "bought"), "esp": ("sellers", "sold")}


class Sample(NamedTuple):
    """One group in one product, at the end of an attempt."""

    period: int
    carrier: Carrier
    price: float
    """With all its digits."""
    totals: dict[Role, float]
    """What it bought and sold."""
    response: float | None
    """∂y/∂λ, unless a store, a ramp or a pump ties this product to another."""


@dataclass
class Group:
    """The agents that one attempt summed together: a group, or in a search a part of one."""

    names: set[str] = field(default_factory=set)
    counts: dict[Product, dict[Role, int]] = field(default_factory=dict)
    """How many of them can buy each product, and how many can sell it. Empty without a sum."""
    samples: list[Sample] = field(default_factory=list)
    """Empty if the attempt did not reach its end."""
    pieces: list[Piece] = field(default_factory=list)


class _Summing:
    """Follows one group's rounds, from their frames or from the sums that the log has of them."""

    def __init__(self, periods: range, size: int) -> None:
        self.group, self.size = Group(), size
        self.products = [(carrier, period) for carrier in CARRIERS for period in periods]
        self.count = len(self.products)
        """With permits, which the attacks leave aside."""
        self.request: b.Request | None = None
        self.frames: dict[str, bytes] = {}
        self.solve: Solve | None = None
        self.prices = self.direction = np.zeros(0)
        self._excerpts: dict[int, Iterate] = {}
        """By round, the iterates whose whole response may still follow."""

    def ask(self, request: b.Request) -> None:
        if type(request) not in b.EXCHANGES or (
            self.request and request.round <= self.request.round
        ):
            return
        self.request, self.frames = request, {}
        if isinstance(request, b.Begin):
            self.end_solve()
            self.products = [p for p in self.products if p[0] in request.carriers]
            self.count = len(self.products) + ("permits" in request.carriers)
            self.prices = self.direction = np.ones(len(self.products))
            self.solve = Solve(request, self.products) if min(request[4:7]) > 0 else None
        elif isinstance(request, b.Correct | b.Close):
            self.direction = np.array(request.price_step)
            if len(self.direction) == self.count:
                self.direction = self.direction[: len(self.products)]
        if len(self.direction) != len(self.prices):
            self.solve = None
        elif isinstance(request, b.Step):
            self.prices = self.prices + request.length * self.direction

    def hear(self, answer: b.Masked | Sum) -> None:
        """Take in a masked answer or a sum. An agent's log has sums only if it is alone."""
        request = self.request
        if isinstance(answer, Sum) and answer.round in self._excerpts:
            self._complete(self._excerpts.pop(answer.round), answer.values)
            return
        if not request or answer.round != request.round or len(self.group.names) != self.size:
            return
        exchange = b.EXCHANGES[type(request)]
        length = sums.length(exchange, self.count)
        is_excerpt = isinstance(answer, Sum) and answer.is_excerpt
        if isinstance(answer, Sum):
            vector = self._spread(exchange, answer.values) if is_excerpt else answer.values
        else:
            if len(answer.vector) != fixed_point.WIDTH * length or answer.name in self.frames:
                return
            self.frames[answer.name] = answer.vector
            if len(self.frames) < self.size:
                return
            vector = fixed_point.decode(fixed_point.add(self.frames.values()))
        if len(vector) == length and np.isfinite(vector).all():
            fields = self._unpack(exchange, vector)
            if abs(fields["members"][0] - self.size) < 1e-6:  # or else the masks did not cancel
                self._take(request, fields, is_excerpt)

    def _unpack(self, exchange: str, vector: Array) -> dict[str, Array]:
        fields = sums.unpack(exchange, self.count, vector)
        for name, extent in sums.FIELDS[exchange].items():
            if self.count > len(self.products) and extent in ("products", "pairs"):
                kept = sums.entries(extent, np.arange(self.count) < len(self.products))
                fields[name] = fields[name][kept]
        return fields

    def _spread(self, exchange: str, excerpt: Array) -> Array:
        """As a whole sum with zeros for the rest. Empty if it is no excerpt of this exchange."""
        count = self.count
        if exchange not in excerpts.KEPT or len(excerpt) != len(excerpts.places(exchange, count)):
            return np.zeros(0)
        vector = np.zeros(sums.length(exchange, count))
        vector[excerpts.places(exchange, count)] = excerpt
        return vector

    def _complete(self, iterate: Iterate, vector: Array) -> None:
        if len(vector) == sums.length("respond", self.count) and np.isfinite(vector).all():
            iterate.fields |= self._unpack("respond", vector)
            iterate.is_excerpt = False

    def _take(self, request: b.Request, fields: dict[str, Array], is_excerpt: bool) -> None:
        solve = self.solve
        if isinstance(request, b.Group):
            self.group.counts = {
                product: {role: round(fields[side][k]) for role, (side, _) in _SIDES.items()}
                for k, product in enumerate(self.products)
            }
        elif solve and isinstance(request, b.Step) and min(request.unit, request.volume) > 0:
            iterate = Iterate(fields, self.prices, request.unit, request.volume, is_excerpt)
            solve.iterates.append(iterate)
            if is_excerpt:
                self._excerpts[request.round] = iterate
        elif solve and solve.iterates and isinstance(request, b.Predict):
            solve.iterates[-1].fields |= fields
        elif solve and solve.iterates and isinstance(request, b.Close):
            solve.closes.append((self.prices + self.direction, fields))

    def end_solve(self) -> None:
        solve, self.solve, self._excerpts = self.solve, None, {}
        if solve and solve.has_responses and np.isfinite(self.prices).all():
            with suppress(ArithmeticError, ValueError):  # a forged sum may make no sense
                self.group.pieces += pieces(solve)
            self.group.samples = list(_samples(solve)) if solve.closes else []


def _samples(solve: Solve) -> Iterator[Sample]:
    size, level = solve.begin.size, solve.begin.price
    response = solve.iterates[-1].response() * size / level
    own = response.diagonal()
    others = np.abs(response).sum(axis=0) - np.abs(own)
    alone = others <= COUPLED * np.maximum(own, 1e-3 * size / level)
    prices, end = solve.closes[-1][0] * level, solve.closes[-1][1]
    if not np.isfinite(prices).all():
        return
    for k, (carrier, period) in enumerate(solve.products):
        totals = {role: float(end[total][k]) * size for role, (_, total) in _SIDES.items()}
        yield Sample(period, carrier, float(prices[k]), totals, float(own[k]) if alone[k] else None)


class Rounds:
    """One blind auction in one log. Only the ETC's has all the frames that make a sum."""

    def __init__(self) -> None:
        self.schedules: dict[str, b.AnySchedule] = {}
        self.roles: dict[str, Role] = {}
        """Of the neighbours that the last attempt named."""
        self._attempts: list[list[Group]] = []
        self._call: b.AnyCall | None = None
        self._groups: dict[bytes, _Summing] = {}
        self._of: dict[str, _Summing] = {}

    def add(self, message: Message | Sum) -> None:
        """Take in the auction's next message or logged sum, and pass over any other."""
        call = self._call
        if isinstance(message, b.AnySchedule):
            self.schedules[message.name] = message
        elif isinstance(message, b.AnyCall):
            if not 0 <= message.last - message.period < MAX_HORIZON:
                return
            if not call or (call.run, call.attempt) != (message.run, message.attempt):
                self._end_attempt()
                self._call, self.roles = message, {}
        elif (
            call
            and isinstance(message, b.Request | b.Masked | Sum)
            and (message.run, message.period) == (call.run, call.period)
        ):
            self._follow(message, range(call.period, call.last + 1))

    def _follow(self, message: b.Request | b.Masked | Sum, periods: range) -> None:
        if isinstance(message, b.Group):
            if message.digest not in self._groups:
                self._groups[message.digest] = _Summing(periods, message.size)
            self._of[message.name] = self._groups[message.digest]
            self._of[message.name].group.names.add(message.name)
            self.roles.update(other[:2] for other in message.neighbours)
        if summing := self._of.get(message.name):
            if isinstance(message, b.Masked | Sum):
                summing.hear(message)
            else:
                summing.ask(message)

    def _end_attempt(self) -> None:
        for summing in self._groups.values():
            summing.end_solve()
        if self._groups:
            self._attempts.append([summing.group for summing in self._groups.values()])
        self._groups, self._of = {}, {}

    def pool(self, other: "Rounds") -> None:
        """Add what another agent saw of the attempt that was settled."""
        self.schedules |= other.schedules
        if other.schedules:
            self.roles |= other.roles

    def attempts(self) -> list[list[Group]]:
        """Return each attempt's groups. Call it once the auction is over."""
        self._end_attempt()
        settled = max((award.period for award in self.schedules.values()), default=math.inf)
        for group in (group for groups in self._attempts for group in groups):
            # What a look-ahead plans is no trade, and nobody's account has it.
            group.samples = [sample for sample in group.samples if sample.period <= settled]
            group.counts = {key: each for key, each in group.counts.items() if key[1] <= settled}
        return self._attempts
