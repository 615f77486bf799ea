"""A plant with a cost curve, and perhaps a ramp: an ESP's, or one of a party's `generation`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agents.devices.curve import CurveSpec, Offer
from agents.devices.demand import split
from agents.devices.keys import value_in
from agents.devices.programme import Device, Piece, Product, Programme, Reader, Readings
from protocol.terms import MAX_QUANTITY, Carrier


@dataclass(frozen=True)
class Plant(Device):
    """Sells one carrier by a cost curve, within its limits and any ramp."""

    carrier: Carrier
    spec: CurveSpec
    name: str = "plant"
    is_alone: bool = True
    """Whether its owner has no other, so that `power_output`, the sum of all, is its own."""

    @property
    def output(self) -> str:
        """Return the name of the reading that its ramp starts from."""
        return f"{self.carrier if self.is_alone else self.name}_output"

    def plan(self, programme: Programme, periods: Sequence[int], before: Readings) -> Reader:
        """Add its output in each period, and return the reader of that, its cost and its CO₂."""
        offers = {period: self.spec.offer("esp", period) for period in periods}
        if self.spec.ramp is None:
            columns = {p: [self._free(programme, offer, p)] for p, offer in offers.items()}
        else:
            columns = self._ramped(programme, offers, before.get(self.output))
        factors = {}
        if self.spec.emissions is not None:
            factors = {period: value_in(self.spec.emissions, period) for period in periods}
        for period, factor in factors.items():
            programme.emissions |= dict.fromkeys(columns[period], factor)
        names = [f"{self.carrier}_output", f"{self.name}_net_{self.carrier}"]
        if self.spec.ramp is not None:
            names.append(self.output)

        def read(values: Sequence[float]) -> Iterator[tuple[int, Readings]]:
            for period, offer in offers.items():
                sold = sum(values[column] for column in columns[period])
                readings = dict.fromkeys(names, sold)
                if factors:
                    readings[f"{self.carrier}_emissions"] = factors[period] * sold
                yield period, readings | {f"{self.carrier}_cost": offer.curve.total(sold)}

        return read

    def _free(self, programme: Programme, offer: Offer, period: int) -> int:
        """Its minimum, and all that it offers even at the floor, is one piece at the floor."""
        setting, product = programme.setting, (self.carrier, period)
        if not offer.high:  # as a solar plant at night
            return programme.quantity(0.0, [], {product: 1})
        forced, rest = split(offer.curve.segments(offer.low, offer.high), setting.floor)
        least = Piece(
            offer.low + sum(s.size for s in forced), setting.floor, minimum_of=product, spills=True
        )
        pieces = [least, *(Piece(*segment) for segment in split(rest, setting.cap)[0])]
        return programme.quantity(0.0, pieces, {product: 1})

    def _ramped(
        self, programme: Programme, offers: dict[int, Offer], last: float | None
    ) -> dict[int, list[int]]:
        """The ramp holds for what it makes. Of what it must make, any part may be spilt."""
        low, high, steps = self.reach(offers, last, programme.setting.hours)
        made: dict[int, int] = {}
        columns = {}
        for period, offer in offers.items():
            product: Product = self.carrier, period
            segments = offer.curve.segments(low[period], high[period])
            made[period] = programme.quantity(
                low[period], [Piece(*segment) for segment in segments], {product: 1}
            )
            unspilt = Piece(low[period], programme.setting.floor, minimum_of=product, spills=True)
            columns[period] = [
                made[period],
                programme.quantity(-low[period], [unspilt], {product: 1}),
            ]
            if (earlier := period - 1) in offers:
                down, up = steps[period]
                if up < high[period] - low[earlier] or down < high[earlier] - low[period]:
                    change = _change(programme, made[period], down, up)
                    programme.equation({made[period]: 1, made[earlier]: -1} | change, 0.0)
        return columns

    def reach(
        self, offers: dict[int, Offer], last: float | None, hours: float
    ) -> tuple[dict[int, float], dict[int, float], dict[int, tuple[float, float]]]:
        """Return its least and most output in each period, and its steps down and up into it.

        Where its limits change faster than it can ramp, the limits win.
        """
        low, high, steps = dict[int, float](), dict[int, float](), dict[int, tuple[float, float]]()
        if last is not None:
            low[min(offers) - 1] = high[min(offers) - 1] = last
        for period, offer in offers.items():
            low[period], high[period] = offer.low, offer.high
            if (earlier := period - 1) in low:
                up = value_in(self.spec.ramp or 0.0, period) * hours**2
                falling = self.spec.ramp_down
                down = up if falling is None else value_in(falling, period) * hours**2
                needed = max(low[earlier] - offer.high, offer.low - high[earlier])
                down, up = steps[period] = max(down, needed), max(up, needed)
                low[period] = min(max(offer.low, low[earlier] - down), offer.high)
                high[period] = max(min(offer.high, high[earlier] + up), low[period])
        for period in reversed(offers):
            if (earlier := period - 1) in offers:
                down, up = steps[period]
                low[earlier] = min(max(low[earlier], low[period] - up), high[earlier])
                high[earlier] = max(min(high[earlier], high[period] + down), low[earlier])
        return low, high, steps


def _change(programme: Programme, made: int, down: float, up: float) -> dict[int, float]:
    """Add minus the change of a plant's output, and return its factors.

    It counts from the nearer ramp, or from 0 if even that may lie far beyond all that the plant
    will make.
    """
    near, far = sorted(min(step, MAX_QUANTITY) for step in (down, up))
    pieces, sign = programme.quantities[made].pieces, -1.0 if down <= up else 1.0
    if near <= sum(piece.useful(programme.setting) for piece in pieces if piece.limited):
        return {programme.between(-near, far): sign}
    sides = (programme.quantity(0.0, [Piece(step, rests=True)]) for step in (far, near))
    return dict(zip(sides, (sign, -sign), strict=True))
