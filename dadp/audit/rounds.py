"""What a log shows of a blind auction: its groups, its awards, and the sums of its last rounds."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from protocol.blind import fixed_point, sums
from protocol.blind import messages as b
from protocol.blind.barrier import Array
from protocol.messages import Message
from protocol.terms import CARRIERS, MAX_HORIZON, Carrier, Role

Product = tuple[Carrier, int]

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
    """The agents that one attempt summed together."""

    names: set[str] = field(default_factory=set)
    counts: dict[Product, dict[Role, int]] = field(default_factory=dict)
    """How many of them can buy each product, and how many can sell it."""
    samples: list[Sample] = field(default_factory=list)
    """Empty if the attempt did not reach its end."""


class _Summing:
    """Follows one group's rounds. Frames are added up only if their round turns out to be last."""

    def __init__(self, periods: range) -> None:
        self.group, self.periods = Group(), periods
        self.products = [(carrier, period) for carrier in CARRIERS for period in periods]
        self.round, self.exchange = 0, "survey"
        self.frames: dict[str, bytes] = {}
        self.whole: dict[str, dict[str, bytes]] = {}
        """Of each exchange, the last round that everyone answered."""
        self.begin: b.Begin | None = None
        self.prices = self.direction = self.landing = np.zeros(0)

    def ask(self, request: b.Request) -> None:
        if request.round <= self.round or type(request) not in b.EXCHANGES:
            return
        self.round, self.exchange, self.frames = request.round, b.EXCHANGES[type(request)], {}
        if isinstance(request, b.Begin):
            self.begin, self.whole = request, {}
            self.products = [p for p in self.products if p[0] in request.carriers]
            self.prices = self.direction = np.ones(len(self.products))
        elif isinstance(request, b.Correct | b.Close):
            self.direction = np.array(request.price_step)
        elif isinstance(request, b.Step) and len(self.direction) == len(self.prices):
            self.prices = self.prices + request.length * self.direction

    def hear(self, masked: b.Masked) -> None:
        if masked.round != self.round or len(masked.vector) != fixed_point.WIDTH * sums.length(
            self.exchange, len(self.products)
        ):
            return
        self.frames.setdefault(masked.name, masked.vector)
        if len(self.frames) < len(self.group.names):
            return
        self.whole[self.exchange] = self.frames
        if self.exchange == "close":
            self.landing = self.direction
        elif self.exchange == "survey" and (survey := self._sum("survey")):
            self.group.counts = {
                product: {role: round(survey[side][k]) for role, (side, _) in _SIDES.items()}
                for k, product in enumerate(self.products)
            }

    def _sum(self, exchange: str) -> dict[str, Array] | None:
        """None unless the masks cancel."""
        if exchange not in self.whole:
            return None
        vector = fixed_point.decode(fixed_point.add(self.whole[exchange].values()))
        fields = sums.unpack(exchange, len(self.products), vector)
        return fields if abs(fields["members"][0] - len(self.group.names)) < 1e-6 else None

    def samples(self) -> Iterator[Sample]:
        end, count = self._sum("close"), len(self.products)
        last = self._sum("respond") if end else None
        if not (self.begin and end and last and len(self.landing) == count):
            return
        size, level = self.begin.size, self.begin.price
        if min(size, level) <= 0:
            return
        response = np.zeros((count, count))
        response[sums.triangle(count)] = last["response"] * size / level
        own = response.diagonal()
        others = np.abs(response).sum(axis=0) + np.abs(response).sum(axis=1) - 2 * np.abs(own)
        alone = others <= COUPLED * np.maximum(own, 1e-3 * size / level)
        prices = (self.prices + self.landing) * level
        for k, (carrier, period) in enumerate(self.products if np.isfinite(prices).all() else ()):
            totals = {role: float(end[total][k]) * size for role, (_, total) in _SIDES.items()}
            slope = float(own[k]) if alone[k] else None
            yield Sample(period, carrier, float(prices[k]), totals, slope)


class Rounds:
    """One blind auction in one log. Only the ETC's has all the frames that make a sum."""

    def __init__(self) -> None:
        self.schedules: dict[str, b.Schedule] = {}
        self.roles: dict[str, Role] = {}
        """Of the neighbours that the last attempt named."""
        self._attempts: list[list[Group]] = []
        self._call: b.Call | None = None
        self._groups: dict[bytes, _Summing] = {}
        self._of: dict[str, _Summing] = {}

    def add(self, message: Message) -> None:
        call = self._call
        if isinstance(message, b.Schedule):
            self.schedules[message.name] = message
        elif isinstance(message, b.Call):
            if not 0 <= message.last - message.period < MAX_HORIZON:
                return
            if not call or (call.run, call.attempt) != (message.run, message.attempt):
                self._end_attempt()
                self._call, self.roles = message, {}
        elif (
            call
            and isinstance(message, b.Request | b.Masked)
            and (message.run, message.period) == (call.run, call.period)
        ):
            self._follow(message, range(call.period, call.last + 1))

    def _follow(self, message: b.Request | b.Masked, periods: range) -> None:
        if isinstance(message, b.Group):
            if message.digest not in self._groups:
                self._groups[message.digest] = _Summing(periods)
            self._of[message.name] = self._groups[message.digest]
            self._of[message.name].group.names.add(message.name)
            self.roles.update(other[:2] for other in message.neighbours)
        if summing := self._of.get(message.name):
            summing.hear(message) if isinstance(message, b.Masked) else summing.ask(message)

    def _end_attempt(self) -> None:
        for summing in self._groups.values():
            summing.group.samples = list(summing.samples())
        if self._groups:
            self._attempts.append([summing.group for summing in self._groups.values()])
        self._groups, self._of = {}, {}

    def pool(self, other: "Rounds") -> None:
        """Add what another agent saw of the attempt that was settled."""
        self.schedules |= other.schedules
        if other.schedules:
            self.roles |= other.roles

    def attempts(self) -> list[list[Group]]:
        """Each one's groups, once the auction is over."""
        self._end_attempt()
        return self._attempts
