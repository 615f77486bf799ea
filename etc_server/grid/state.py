"""The network at the optimum, as a result states it: flows, voltages, and what holds them back."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from dadp_io.arrays import Array
from etc_server.grid.network import Network
from protocol.blind.sums import stated
from protocol.grid import PowerLine, in_period
from protocol.results import LineResult
from protocol.terms import MICRO, Carrier

FULL = 2e-7
"""Of the volume. A variable this near to a bound is at it, since ties move it as much."""
VOLTAGE_DIGITS = 8
NAMED = 5


def named(names: Sequence[str]) -> str:
    """Return the first few names in a list, and how many more there are."""
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more


def _money(amount: float) -> float:
    return round(stated(amount, abs(amount)) * MICRO) / MICRO if amount else amount


def _worth(line: PowerLine, period: int, prices: Mapping[str, float | None]) -> float:
    """Return what a line's further outputs are worth, for each MWh that it sends."""
    return sum(in_period(output, period) * (prices[node] or 0.0) for node, output in line.outputs)


class GridState:
    """One carrier's network. Its methods take a period's place in the auction, and its `volume`."""

    def __init__(
        self,
        network: Network,
        carrier: Carrier,
        values: Array,
        worth: Array,
        stated_price: Callable[[float], float],
    ) -> None:
        """The network's variables in MWh, and what one more of each would gain."""
        self.network, self.stated_price = network, stated_price
        self.values, self.worth = values, worth
        self.sent = self._of(network.arcs, values)
        self.carrier, self.feeder = carrier, network.feeder if carrier == "power" else None
        if self.feeder:
            self.per_unit = self.feeder.voltages(network.sending @ self.sent, network.when)

    def _of(self, kind: slice, figures: Array) -> Array:
        """Return the figures of one kind of variable, by variable and period."""
        return figures[kind].reshape(-1, self.network.periods)

    def _bound_prices(self, kind: slice, period: int, volume: float) -> tuple[Array, Array]:
        """Return for each variable the shadow prices of its lower and its upper bound."""
        low, high, value, worth = (
            self._of(kind, each)[:, period]
            for each in (self.network.low, self.network.high, self.values, self.worth)
        )
        return (
            np.maximum(-worth, 0.0) * (value - low <= FULL * volume),
            np.maximum(worth, 0.0) * (high - value <= FULL * volume),
        )

    def _by_line(self, of_arcs: Array) -> list[float]:
        return list(np.bincount(self.network.line_of, of_arcs).tolist())

    def _own(self, by_line: list[float]) -> list[tuple[PowerLine, float]]:
        pairs = zip(self.network.lines, by_line, strict=True)
        return [(line, figure) for line, figure in pairs if line.carrier == self.carrier]

    def _line_prices(self, period: int, volume: float) -> list[float]:
        """Return the shadow price of each line's limit. An arc's bound of 0 is no such limit."""
        network = self.network
        below, above = self._bound_prices(network.arcs, period, volume)
        below *= network.plain | (self._of(network.arcs, network.low)[:, period] > 0)
        prices = self._by_line(below + above)
        return [self.stated_price(price) if price else price for price in prices]

    def lines(
        self, period: int, volume: float, prices: Mapping[str, float | None]
    ) -> list[LineResult]:
        """Return each line's flow, limit, shadow price, loss and cost in a period."""
        network, sent = self.network, self.sent[:, period]
        when = network.when[period]
        arriving = sent * network.efficiency[:, period]
        figures = zip(
            network.lines,
            self._by_line(np.where(network.way > 0, sent, -arriving)),
            *(limits[:, period].tolist() for limits in network.limits),
            self._line_prices(period, volume),
            self._by_line(sent - arriving),
            self._by_line(sent * self._of(network.arcs, network.cost)[:, period]),
            strict=True,
        )
        return [
            LineResult(
                line.name,
                line.start,
                line.end,
                min(max(stated(flow, volume), low), high if line.is_plain else max(high, 0.0)),
                None if line.limit is None else high,
                price,
                stated(loss, volume) if loss else loss,
                _money(cost),
                _money(flow * _worth(line, when, prices)) if line.outputs else 0.0,
            )
            for line, flow, low, high, price, loss, cost in figures
            if line.carrier == self.carrier
        ]

    def voltages(self, period: int) -> dict[str, float]:
        """Return each node's voltage in per unit, or nothing without a voltage band."""
        if not (feeder := self.feeder):
            return {}
        figures = self.per_unit[:, period].round(VOLTAGE_DIGITS).tolist()
        return dict(zip(feeder.nodes, figures, strict=True))

    def cause(self, period: int, volume: float) -> str:
        """Return the end of a sentence on a shortage or a surplus: the limits that have a price."""
        network, causes = self.network, []
        if feeder := self.feeder:
            ends = ("lower", feeder.band.min), ("upper", feeder.band.max)
            for (end, limit), worth in zip(
                ends, self._bound_prices(network.rises, period, volume), strict=True
            ):
                priced = zip(feeder.moving, worth.tolist(), strict=True)
                if nodes := [feeder.nodes[k] for k, price in priced if self.stated_price(price)]:
                    causes.append(
                        f"the voltage at {named(nodes)} reaches its {end} limit of {limit:g} pu"
                    )
        priced_lines = self._own(self._line_prices(period, volume))
        if full := [line.name for line, price in priced_lines if price]:
            causes.append(
                f"lines {named(full)} are full" if full[1:] else f"line {full[0]} is full"
            )
        return f", because {' and '.join(causes)}" if causes else ""

    def notes(self, period: int, volume: float) -> Iterator[str]:
        """Yield a note where the voltage band is missed, or a line would send both ways."""
        if feeder := self.feeder:
            band, voltages = feeder.band, self.voltages(period)
            off = {node: max(band.min - v, v - band.max) for node, v in voltages.items()}
            off = {node: by for node, by in off.items() if node not in band.roots}
            if nodes := sorted((n for n in off if off[n] > FULL), key=lambda n: -off[n]):
                yield (
                    f"no trade within the price bounds keeps the voltage band at {named(nodes)}: "
                    f"{nodes[0]} has {voltages[nodes[0]]:.6g} pu"
                )
        sending = self._by_line((self.sent[:, period] > FULL * volume).astype(float))
        if both := [line.name for line, ways in self._own(sending) if ways > 1]:
            text = f"losing {self.carrier} pays here"
            yield f"{text}, so {named(both)} would send it both ways at once"
