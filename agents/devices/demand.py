"""What an LA uses of one carrier, by its value curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agents.curves import Segment
from agents.devices.curve import CurveSpec, Offer
from agents.devices.programme import Device, Piece, Product, Programme, Reader, Readings
from protocol.terms import Carrier


@dataclass(frozen=True)
class Demand(Device):
    carrier: Carrier
    spec: CurveSpec

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        offers = {period: self.spec.offer("la", period) for period in periods}
        columns = {p: _add(programme, offer, (self.carrier, p)) for p, offer in offers.items()}

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, offer in offers.items():
                used = values[columns[period]]
                readings = {f"{self.carrier}_value": offer.curve.total(used)}
                yield period, readings | {f"demand_net_{self.carrier}": -used}

        return read


def _add(programme: Programme, offer: Offer, product: Product) -> int:
    """Its minimum, and all that it wants even at the cap, is one piece that is worth the cap."""
    setting = programme.setting
    wanted, rest = split(value_segments(offer), -setting.cap)
    rest = split(rest, -setting.floor)[0]
    least = Piece(offer.low + sum(s.size for s in wanted), -setting.cap, minimum_of=product)
    return programme.quantity(0.0, [least, *(Piece(*segment) for segment in rest)], {product: -1})


def value_segments(offer: Offer) -> list[Segment]:
    """A value curve as a cost."""
    segments = offer.curve.segments(offer.low, offer.high)
    return [Segment(size, -marginal, -slope) for size, marginal, slope in segments]


def split(segments: list[Segment], cost: float) -> tuple[list[Segment], list[Segment]]:
    """The parts of a cost curve whose marginal cost is at most `cost`, and above it."""
    below, above = [], []
    for size, marginal, slope in segments:
        reach = (cost - marginal) / slope if slope > 0 else size * (marginal <= cost)
        reach = min(max(reach, 0.0), size)
        if reach > 0:
            below.append(Segment(reach, marginal, slope))
        if reach < size:
            above.append(Segment(size - reach, marginal + slope * reach, slope))
    return below, above
