"""The ETC's own part of the problem: where products must balance, and what moves them between
those places."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dadp_io.arrays import Array
from etc_server.grid.loops import loop_laws
from etc_server.grid.voltage import OFF_BAND, Feeder
from protocol.grid import Figure, in_period, nodes_of
from protocol.terms import MAX_QUANTITY, Carrier, Rules


class Variables(NamedTuple):
    """The network's variables of one kind. Each figure is a number, or by variable and period."""

    number: int
    low: Array | float
    high: Array | float
    cost: Array | float = 0.0


class Place(NamedTuple):
    """Where a carrier has a price. A zone may have the name of one of its nodes."""

    carrier: Carrier
    name: str
    is_zone: bool = False


def _place_of(rules: Rules, carrier: Carrier, group: str) -> Place:
    if not rules.lines_of(carrier):
        return Place(carrier, "")
    return Place(carrier, group, any(zone.name == group for zone in rules.zones))


class Network:
    """Each balance row has a price: a carrier at a node or in a zone, in a period. A carrier
    without lines has one node, whose name is empty.

    Its variables are in MWh, and each exists once in every period:

    - `arcs`: what each line sends, and then what those with losses or costs send backwards;
    - `spreads`: each zone's net supply, which enters its nodes by their shares;
    - `rises`: the voltages, as `Feeder` counts them;
    - `above` and `below`: how far they miss their band, if it may be beyond keeping;
    - `imports` and `exports`: what the retailer sells and buys by its tariff.

    Its laws, which are the loops' and then the voltages', tie them: `laws` @ x = `shifted`.

    With an `emission_cap`, one last row balances permits over all periods, like one more node, and
    one last variable issues them for nothing, up to the cap.
    """

    def __init__(
        self, rules: Rules, groups: Sequence[str], carriers: Sequence[Carrier], periods: range
    ) -> None:
        """`groups` has the name of each group: its zone, or else its node."""
        self.when, self.periods, self.carriers = periods, len(periods), carriers
        power = "power" in carriers
        self.lines = [line for carrier in carriers for line in rules.lines_of(carrier)]
        self.zones = [(carrier, zone) for carrier in carriers for zone in rules.zones_of(carrier)]
        self.feeder = Feeder(rules, rules.voltage) if power and rules.voltage else None
        self.retailer = rules.retailer if power else None
        self.rates = [self.retailer.rates(period) for period in periods] if self.retailer else []
        self.places: list[Place] = []
        """By carrier, its nodes and then its zones. Each has a row for every period."""
        self._blocks: dict[Carrier, slice] = {}
        of_groups = {c: [_place_of(rules, c, group) for group in groups] for c in carriers}
        for carrier, own in of_groups.items():
            self._add_places(rules, carrier, own)
        self.size = len(self.places) * self.periods
        self._block = {place: k for k, place in enumerate(self.places)}
        blocks = np.array([[self._block[place] for place in own] for own in of_groups.values()])
        self.rows = self._each_period(blocks.T).reshape(len(groups), -1)
        """For each group and product, its balance row."""
        at = [self._block[Place("power", self.retailer.node or "")]] if self.retailer else []
        self.retail_rows = self._each_period(np.array(at)).ravel()
        """The retailer's balance row in each period, if there is one."""
        self.limits: tuple[Array, Array]
        """The least and the greatest flow, by line and period."""
        self.line_of: NDArray[np.intp]
        self.way: Array
        """For each arc, its line, and whether it runs along that or against it."""
        self.efficiency: Array
        self.plain: NDArray[np.bool_]
        """For each arc, the share that arrives by period, and whether its line `is_plain`."""
        self.low: Array
        self.high: Array
        self.cost: Array
        """The bounds and the cost of each variable."""
        self.arcs = self.spreads = self.rises = self.above = self.below = slice(0)
        self.imports = self.exports = slice(0)
        """Where each kind stands among the variables."""
        self._add_variables(rules)
        self.leaving: sparse.csr_array
        """Turns the variables into what leaves each balance row."""
        self.islands: NDArray[np.intp]
        """For each row, a number that it shares with all to which a line is open."""
        self._add_balances()
        self.sending: sparse.csr_array
        """Turns a period's arcs into what each power line sends from its start to its end."""
        self.laws: sparse.csr_array
        self.shifted: Array
        self._add_laws(rules)
        counts = [block.stop - block.start for block in self._blocks.values()]
        self.products = self._each_period(np.arange(len(counts)).repeat(counts)).ravel()
        """For each row, its product."""
        if rules.emission_cap is not None:
            self._add_permits(rules.emission_cap)

    def _add_places(self, rules: Rules, carrier: Carrier, of_groups: list[Place]) -> None:
        """Add a carrier's nodes, those of groups that no line reaches, and then its zones."""
        first = len(self.places)
        nodes = [Place(carrier, node) for node in nodes_of(rules.lines_of(carrier))]
        self.places += dict.fromkeys([*nodes, *(each for each in of_groups if not each.is_zone)])
        self.places += [Place(c, zone.name, True) for c, zone in self.zones if c == carrier]
        self._blocks[carrier] = slice(first, len(self.places))

    def _each_period(self, blocks: np.ndarray) -> np.ndarray:
        return np.asarray(blocks.astype(int)[..., None] * self.periods + np.arange(self.periods))

    def _by_period(self, figures: Iterable[Figure]) -> Array:
        rows = [
            [in_period(each, period) for period in self.when]
            if isinstance(each, tuple)
            else [each] * self.periods
            for each in figures
        ]
        return np.array(rows, float).reshape(-1, self.periods)

    def _arc_variables(self, hours: float) -> Variables:
        """Return what the lines send, and note each arc's line, way and efficiency."""
        lines = self.lines
        limits = [
            [x.flow_limits(period) for period in self.when]
            if x.lists
            else [x.flow_limits()] * self.periods
            for x in lines
        ]
        low, high = np.moveaxis(np.array(limits).reshape(-1, self.periods, 2) * hours, 2, 0)
        self.limits = low, high
        plain = np.array([line.is_plain for line in lines], bool)
        back = np.flatnonzero(~plain & (low < 0).any(axis=1))
        self.line_of = np.concatenate([np.arange(len(lines)), back])
        self.way = np.repeat([1.0, -1.0], [len(lines), len(back)])
        self.efficiency = self._by_period(x.arriving for x in lines)[self.line_of]
        self.plain = plain[self.line_of]
        least = np.where(self.plain, -np.inf, 0.0)[:, None]
        ends = np.vstack([low, -high[back]]), np.vstack([high, -low[back]])
        costs = self._by_period(line.cost for line in lines)[self.line_of]
        return Variables(len(least), np.maximum(ends[0], least), np.maximum(ends[1], least), costs)

    def _voltage_variables(self, rules: Rules) -> list[Variables]:
        """Return the rises, and how far they may be above and below their band."""
        rises, missed = Variables(0, 0.0, 0.0), Variables(0, 0.0, 0.0)
        if feeder := self.feeder:
            rises = Variables(len(feeder.moving), *feeder.bounds(self.when))
            is_soft = feeder.may_be_missed(self.when)
            if is_soft.any():
                penalty = OFF_BAND * (rules.price_cap - rules.price_floor)
                missed = Variables(rises.number, 0.0, np.where(is_soft, np.inf, 0.0), penalty)
        return [rises, missed, missed]

    def _add_variables(self, rules: Rules) -> None:
        room = np.array([np.inf if zone.weights else 0.0 for _, zone in self.zones])[:, None]
        kinds = [
            self._arc_variables(rules.period_hours),
            Variables(len(self.zones), -room, room),
            *self._voltage_variables(rules),
            *self._retail_variables(rules.period_hours),
        ]
        self.low, self.high, self.cost = (
            np.concatenate(
                [
                    np.broadcast_to(getattr(kind, field), (kind.number, self.periods)).ravel()
                    for kind in kinds
                ]
            ).clip(-MAX_QUANTITY, MAX_QUANTITY)
            for field in ("low", "high", "cost")
        )
        starts = (np.cumsum([0, *(kind.number for kind in kinds)]) * self.periods).tolist()
        slices = list(map(slice, starts, starts[1:]))
        self.arcs, self.spreads, self.rises, self.above, self.below = slices[:5]
        self.imports, self.exports = slices[5:]

    def _retail_variables(self, hours: float) -> list[Variables]:
        if not self.rates:
            return [Variables(0, 0.0, 0.0)] * 2
        price, feed_in, import_limit, export_limit, *_ = np.array(self.rates, float).T
        return [
            Variables(1, 0.0, import_limit * hours, price),
            Variables(1, 0.0, export_limit * hours, -feed_in),
        ]

    def retail_supply(self, flows: Array) -> Array:
        """Return the retailer's net supply in each balance row, given all the variables."""
        supply = np.zeros(self.size)
        supply[self.retail_rows] = flows[self.imports] - flows[self.exports]
        return supply

    def _add_balances(self) -> None:
        def node(carrier: Carrier, name: str) -> int:
            return self._block[Place(carrier, name)]

        arcs = np.arange(len(self.way))
        pairs = [(node(x.carrier, x.start), node(x.carrier, x.end)) for x in self.lines]
        ends = np.array(pairs).reshape(-1, 2)
        along = ends[self.line_of].T
        senders, receivers = np.where(self.way > 0, along, along[::-1])
        spread = []
        for k, (carrier, zone) in enumerate(self.zones):
            spread.append((self._block[Place(carrier, zone.name, True)], k, 1.0))
            spread += [(node(carrier, name), k, -share) for name, share in zone.shares.items()]
        places, zones, shares = np.array(spread).reshape(-1, 3).T
        outputs = [
            (node(line.carrier, at), k, x)
            for k, line in enumerate(self.lines)
            for at, x in line.outputs
        ]
        further, sources = np.array([each[:2] for each in outputs]).reshape(-1, 2).T
        rows = self._each_period(np.concatenate([senders, receivers, places, further]))
        columns = self._each_period(np.concatenate([arcs, arcs, len(arcs) + zones, sources]))
        factors = [np.ones_like(self.efficiency), -self.efficiency, shares.repeat(self.periods)]
        factors.append(-self._by_period(figure for *_, figure in outputs))
        factors.append(np.repeat([-1.0, 1.0], len(self.retail_rows)))
        rows = np.concatenate([rows.ravel(), self.retail_rows, self.retail_rows])
        columns = np.concatenate([columns.ravel(), np.arange(self.imports.start, len(self.low))])
        self.leaving = sparse.csr_array(
            (np.concatenate(factors, axis=None), (rows, columns)),
            (self.size, len(self.low)),
        )
        self.leaving.eliminate_zeros()
        joining = abs(self.leaving[:, np.flatnonzero((self.low != 0) | (self.high != 0))])
        self.islands = connected_components(joining @ joining.T)[1]

    def _add_laws(self, rules: Rules) -> None:
        lines, arcs = [line for line in self.lines if line.carrier == "power"], len(self.way)
        sending = sparse.csr_array((self.way, (self.line_of, range(arcs))), (len(self.lines), arcs))
        self.sending = sending[: len(lines)]
        loops = loop_laws(rules) if lines else sparse.csr_array((0, 0))
        rest = len(self.low) // self.periods - arcs
        laws = [[loops @ self.sending, sparse.csr_array((loops.shape[0], rest))]]
        if self.feeder:
            of_flows, of_rises = self.feeder.laws()
            missed = [of_rises, -of_rises] if self.above.stop > self.above.start else []
            spreads = sparse.csr_array((of_rises.shape[0], len(self.zones)))
            retail = sparse.csr_array((of_rises.shape[0], 2 if self.retailer else 0))
            others = sparse.hstack([spreads, of_rises, *missed, retail])
            laws.append([of_flows @ self.sending, others])
        one_period = sparse.block_array(laws)
        self.laws = sparse.kron(one_period, sparse.eye_array(self.periods), "csr")
        self.laws.eliminate_zeros()
        shifted = np.zeros(one_period.shape[0])
        shifted[: loops.shape[0]] = loops @ np.array([line.phase_shift for line in lines])
        self.shifted = shifted.repeat(self.periods) * rules.period_hours

    def _add_permits(self, cap: float) -> None:
        self.products = np.append(self.products, self.rows.shape[1])
        self.islands = np.append(self.islands, self.islands.max() + 1)
        self.rows = np.pad(self.rows, ((0, 0), (0, 1)), constant_values=self.size)
        self.size += 1
        self.low, self.high = np.append(self.low, 0.0), np.append(self.high, cap)
        self.cost = np.append(self.cost, 0.0)
        self.leaving = sparse.csr_array(sparse.block_diag([self.leaving, [[-1.0]]]))
        self.laws.resize((self.laws.shape[0], len(self.low)))

    def by_row(self, by_group: Array) -> Array:
        """Add up a field of the groups' sums in each balance row."""
        return np.bincount(self.rows.ravel(), by_group.ravel(), self.size).astype(float)

    def carrier_of(self, product: int) -> Carrier:
        """Return the carrier of a product."""
        return self.carriers[product // self.periods]

    def places_of(self, product: int) -> list[Place]:
        """Return the places at which a product has a price."""
        return self.places[self._blocks[self.carrier_of(product)]]

    def rows_of(self, product: int) -> slice:
        """Return a product's balance row at each of its places."""
        block, count = self._blocks[self.carrier_of(product)], self.periods
        return slice(block.start * count + product % count, block.stop * count, count)
