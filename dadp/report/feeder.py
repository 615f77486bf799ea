"""What a feeder's operator looks at: voltage along it and through the day, and the transformer."""

from collections.abc import Iterator, Mapping, Sequence

from dadp.report import network
from dadp.report.axes import linear
from dadp.report.chart import COLOURS, LIMIT, MODEL, Chart, Points, Series, chart
from dadp.report.grid_digest import GridDigest, per_unit
from dadp.report.grid_periods import place_of
from dadp.report.sections import Fact, Section, section
from dadp.report.tables import Table, counted, figure, listed
from dadp.report.units import Units
from protocol.grid import PowerLine, Voltage, spanning_forest
from protocol.results import MarketResult
from protocol.terms import Rules

HIGH, LOW = COLOURS[1], COLOURS[0]
VOLTAGE = "voltage (pu)"
BOTH_TREES_UP_TO = 150
"""Nodes. Beyond, the model's profile would only blacken the true one."""
Markets = Mapping[int, MarketResult]
"""Power's, by period. One that was lost has no lines."""


class FeederView:
    """This makes the report's section and headline figures for a market with a voltage band."""

    def __init__(self, rules: Rules, band: Voltage, model: Markets, true: Markets | None) -> None:
        """`true` has the schedules' flows at their own nodes, where zones have spread them."""
        self.rules, self.band, self.units = rules, band, Units.of(rules)
        self.periods = list(model)
        self.shown = true or model
        self.model = model if true else None
        """The zonal model's figures, where they are drawn beside the true ones."""
        self.digest, self.modelled = self._digest(self.shown), self._digest(model)
        self.head = [line for line in rules.lines if band.roots.keys() & {line.start, line.end}]
        """The lines that leave a root. As a rule that is the transformer."""
        names = " ".join(line.name for line in self.head).lower()
        self.head_name = f"line {self.head[0].name}" if len(self.head) == 1 else "the root's lines"
        if "transformer" in names or "trafo" in names:
            self.head_name = "the transformers" if len(self.head) > 1 else "the transformer"

    def _digest(self, markets: Markets) -> GridDigest:
        digest = GridDigest(self.rules)
        for period, market in markets.items():
            digest.add(period, market)
        return digest

    def facts(self) -> Iterator[Fact]:
        """Yield the highest and the lowest voltage, and the feeder's peak loading."""
        for name, found in (("Highest", self.digest.highest), ("Lowest", self.digest.lowest)):
            if found:
                where = f"pu at {found.node}, {self.units.time(found.period, self._dated)}"
                yield f"{name} voltage", per_unit(found.voltage), where
        if peak := self._peak(self.shown):
            period, power, share = peak
            way = f"{'in' if power > 0 else 'out'}, {self.units.time(period, self._dated)}"
            size, unit = figure(abs(power), 1), f"{self.units.power} {way}"
            rated = "Peak loading", f"{share:.0%}", f"{size} {unit}"
            yield rated if share else ("Peak flow", size, unit)

    @property
    def _dated(self) -> bool:
        ends = {
            at.date() for p in (self.periods[0], self.periods[-1]) if (at := self.units.begins(p))
        }
        return len(ends) > 1

    def section(self) -> Section:
        """Return the section with the feeder's charts and its table of voltages."""
        charts = [self._along()]
        if len(self.periods) > 1:
            charts += [self._through_the_day(), self._loading()]
            charts.append(network.prices(self.shown, self.digest))
        table = self._beside_the_model() if self.model else self.digest.voltages()
        return section("The feeder", " ".join(self._text()), charts, [table])

    def _text(self) -> Iterator[str]:
        band = self.band
        yield f"The voltage must stay between {band.min:g} and {band.max:g} pu."
        for end, periods in self.modelled.held.items():
            if periods:
                held = self.modelled.held_at[end]
                nodes = sorted(held, key=lambda node: -len(held[node]))
                yield f"Its {end} limit binds: {self.units.during(periods)}."
                yield f"It does so at {listed([place_of(n, self.rules) for n in nodes], 3)}."
        if self.model:
            yield (
                "The market sees only each zone's sum, and spreads it over the zone's nodes. The "
                "solid lines come from every schedule at its own node, by the same linear model."
            )
        elif any(market.zones for market in self.shown.values()):
            yield "These figures spread each zone's sum over its nodes, so the true ones differ."

    def _limits(self, xs: Sequence[float], *ys: Sequence[float], label: str) -> list[Series]:
        return [Series(label, list(zip(xs, y, strict=True)), LIMIT, False) for y in ys]

    def _band(self, first: float, last: float) -> list[Series]:
        edges = ([limit] * 2 for limit in (self.band.min, self.band.max))
        return self._limits([first, last], *edges, label="limits")

    def _along(self) -> Chart:
        """Chart the feeder's tree, with each node at its resistance from the root."""
        lines, forest = self.rules.lines, spanning_forest(self.rules.lines, self.band.roots)
        resistive, far = any(line.resistance for line in lines), dict[str, float]()
        for node, up in forest.items():
            far[node] = far[up.parent] + _ohms(lines[up.line], resistive) if up else 0.0

        def tree(market: MarketResult) -> Points:
            ends = (e for node, up in forest.items() if up for e in (up.parent, node, None))
            return [(far.get(n or "", 0.0), market.voltages.get(n or "")) for n in ends]

        series = self._band(0.0, max(far.values()))
        extremes = (self.digest.lowest, LOW), (self.digest.highest, HIGH)
        for period, colour in {found.period: own for found, own in extremes if found}.items():
            label = self.units.time(period, self._dated)
            series.append(Series(label, tree(self.shown[period]), (colour, "none"), False))
        for found, _ in extremes:
            if found and self.model and len(forest) <= BOTH_TREES_UP_TO:
                series.append(Series("zonal model", tree(self.model[found.period]), MODEL, False))
        axis = linear([0.0, max(far.values())], whole=False, tight=True)
        origin = "its feeder's root" if self.band.further_roots else self.band.root
        across = f"{'resistance' if resistive else 'reactance'} from {origin} (Ω)"
        return chart(
            "Voltage along the feeder",
            across,
            VOLTAGE,
            series,
            whole_x=False,
            tight=True,
            across=axis,
        )

    def _through_the_day(self) -> Chart:
        def extreme(markets: Markets, sign: int) -> Points:
            roots = self.band.roots
            found = {
                period: sign * max(sign * v for n, v in m.voltages.items() if n not in roots)
                for period, m in markets.items()
                if len(m.voltages) > len(roots)
            }
            return [(period, found.get(period)) for period in self.periods]

        series = self._band(self.periods[0], self.periods[-1])
        for label, sign, colour in (("highest node", 1, HIGH), ("lowest node", -1, LOW)):
            series.append(Series(label, extreme(self.shown, sign), (colour, "none"), False))
        if self.model:
            for sign in (1, -1):
                series.append(Series("zonal model", extreme(self.model, sign), MODEL, False))
        return self.units.over_time(
            "Voltage through the day" if not self._dated else "Voltage over time",
            VOLTAGE,
            series,
            tight=True,
        )

    def _drawn(self, markets: Markets, head: Sequence[PowerLine]) -> dict[int, float]:
        """Return the power from the roots into the feeders, by period."""
        ways = {line.name: 1 if line.start in self.band.roots else -1 for line in head}
        return {
            period: sum(ways.get(line.name, 0) * line.flow for line in m.lines) / self.units.hours
            for period, m in markets.items()
            if m.lines
        }

    def _rating(self, period: int, head: Sequence[PowerLine]) -> tuple[float, float] | None:
        """Return the most power out of the feeder, as a negative figure, and into it."""
        if any(line.limit is None for line in head):
            return None
        limits = [(x.start in self.band.roots, *x.flow_limits(period)) for x in head]
        ends = [(low, high) if outwards else (-high, -low) for outwards, low, high in limits]
        return sum(low for low, _ in ends), sum(high for _, high in ends)

    def _peak(self, markets: Markets) -> tuple[int, float, float] | None:
        """Return the period, power and share of its rating (or 0) of the fullest feeder."""
        found = []
        for root in self.band.roots:
            head = [line for line in self.head if root in (line.start, line.end)]
            for period, power in self._drawn(markets, head).items():
                most_out, most_in = self._rating(period, head) or (0.0, 0.0)
                limit = most_in if power > 0 else most_out
                found.append((period, power, power / limit if limit else 0.0))
        return max(found, key=lambda each: (each[2], abs(each[1])), default=None)

    def _loading(self) -> Chart:
        drawn = self._drawn(self.shown, self.head)
        ratings = [self._rating(period, self.head) for period in self.periods]
        series = [
            Series("flow", [(period, drawn.get(period)) for period in self.periods], 0, False)
        ]
        if all(ratings):
            sides = zip(*filter(None, ratings), strict=True)
            series += self._limits(self.periods, *sides, label="rating")
        up = f"into the feeder; below 0, out of it ({self.units.power})"
        return self.units.over_time(
            f"Loading of {self.head_name}", up, series, from_zero=True, tight=True
        )

    def _beside_the_model(self) -> Table:
        rows, true, model = [], self.digest, self.modelled
        for name, found, other in (
            ("highest voltage, pu", true.highest, model.highest),
            ("lowest voltage, pu", true.lowest, model.lowest),
        ):
            if found and other:
                where = found.node, self.units.time(found.period)
                rows.append([name, per_unit(found.voltage), per_unit(other.voltage), *where])
        name = f"largest flow, {self.units.power}"
        limited = [use.fullest for use in true.uses.values() if use.fullest.limit]
        for line in sorted(limited, key=lambda x: -abs(x.flow / (x.limit or 1.0)))[:3]:
            period = next(p for p, market in self.shown.items() if line in market.lines)
            flows = (abs(x.flow) / self.units.hours for x in (line, model.uses[line.name].fullest))
            rows.append([name, *map(figure, flows), line.name, self.units.time(period)])
        band = self.band
        beyond = sum(
            any(not band.min <= round(v, 4) <= band.max for v in market.voltages.values())
            for market in self.shown.values()
        )
        footnote = f"A true voltage is outside the band in {counted(beyond, 'period')}. "
        footnote += "To allow for that, narrow the market's band or make its zones smaller."
        headings = "Figure", "True", "Zonal model", "Where", "When"
        return Table(
            "True figures beside the model's", headings, rows, 1, footnote if beyond else ""
        )


def _ohms(line: PowerLine, resistive: bool) -> float:
    return (line.resistance if resistive else line.reactance) or 0.0
