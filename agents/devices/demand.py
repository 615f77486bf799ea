"""What an LA uses of one carrier, by its value curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agents.curves import Segment
from agents.devices.curve import CurveSpec, Offer
from agents.devices.programme import Device, Piece, Product, Programme, Reader, Readings
from protocol.terms import Carrier


@dataclass(frozen=True)
class Demand(Device):
    """Buys one carrier by a value curve, with nothing that ties one period to the next."""

    carrier: Carrier
    spec: CurveSpec

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its use in each period, and return the reader of that use and its value."""
        offers = {period: self.spec.offer("la", period) for period in periods}
        columns = {p: _add(programme, offer, (self.carrier, p)) for p, offer in offers.items()}

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, offer in offers.items():
                used = values[columns[period]]
                readings = {f"{self.carrier}_value": offer.curve.total(used)}
                yield period, readings | {f"demand_net_{self.carrier}": -used}

        return read


def _add(programme: Programme, offer: Offer, product: Product) -> int:
    """Add one period's use. Its minimum, and all that it wants even at the cap, is worth the
    cap."""
    setting = programme.setting
    wanted, rest = split(value_segments(offer), -setting.cap)
    rest = split(rest, -setting.floor)[0]
    least = Piece(offer.low + sum(s.size for s in wanted), -setting.cap, minimum_of=product)
    return programme.quantity(0.0, [least, *(Piece(*segment) for segment in rest)], {product: -1})


def value_segments(offer: Offer) -> list[Segment]:
    """Return a value curve as the segments of a cost, by changing its sign."""
    segments = offer.curve.segments(offer.low, offer.high)
    return [Segment(size, -marginal, -slope) for size, marginal, slope in segments]


def split(segments: list[Segment], cost: float) -> tuple[list[Segment], list[Segment]]:
    """Return the parts of a cost curve whose marginal cost is at most `cost`, and above it."""
    below, above = [], []
    for size, marginal, slope in segments:
        if slope > 0:
            cheap = min(max((cost - marginal) / slope, 0.0), size)
        else:
            cheap = size if marginal <= cost else 0.0
        if cheap > 0:
            below.append(Segment(cheap, marginal, slope))
        if cheap < size:
            above.append(Segment(size - cheap, marginal + slope * cheap, slope))
    return below, above
