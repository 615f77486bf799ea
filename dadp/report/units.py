"""How a market's figures and periods are written: its money, its unit of energy and its clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from dadp.report.axes import clock_axis
from dadp.report.chart import Band, Chart, Layer, Series, Shade, chart
from dadp.report.tables import Table, figure, in_money, periods_text
from protocol.status import Calendar
from protocol.terms import Rules, Unit

PERIOD = "period (number)"


@dataclass(frozen=True)
class Units:
    """A market's units say how its money, energy and periods are written."""

    currency: str = Rules.currency
    energy: Unit = Rules.unit
    hours: float = Rules.period_hours
    start: datetime | None = None
    """When period 1 begins, in the market's zone."""

    @classmethod
    def of(cls, rules: Rules | Calendar | None) -> "Units":
        """Return the units of a market's rules or calendar, or the defaults for None."""
        if rules is None:
            return cls()
        if isinstance(rules, Rules):
            return cls(rules.currency, rules.unit, rules.period_hours, rules.start)
        try:
            start = None if rules.start is None else datetime.fromtimestamp(rules.start, rules.zone)
        except (ValueError, OverflowError, OSError):
            start = None
        return cls(rules.currency, rules.unit, rules.period_hours, start)

    @property
    def power(self) -> str:
        """Return the unit of power, kW or MW."""
        return self.energy.removesuffix("h")

    @property
    def per_energy(self) -> str:
        """Return the unit of a price, such as EUR/kWh."""
        return f"{self.currency}/{self.energy}"

    @property
    def price_label(self) -> str:
        """Return the label for an axis of prices."""
        return f"price ({self.per_energy})"

    @property
    def energy_label(self) -> str:
        """Return the label for an axis of energy."""
        return f"energy ({self.energy})"

    @property
    def length(self) -> str:
        """Return the length of a period as text, such as "15 min"."""
        if self.hours >= 1:
            return f"{self.hours:.4g} h"
        if self.hours >= 1 / 60:
            return f"{self.hours * 60:.4g} min"
        return f"{self.hours * 3600:.4g} s"

    def in_money(self, heading: str) -> str:
        """Return a heading with the currency after it, if the market names one."""
        return in_money(heading, self.currency)

    def priced(self, heading: str) -> str:
        """Return a heading with the unit of a price after it."""
        return f"{heading} {'' if self.currency == Rules.currency else self.currency}/{self.energy}"

    def price(self, value: float | None, exact: bool = False) -> str:
        """Return a price with two decimals, two more if it is per kWh, and two more if `exact`."""
        places = 4 if self.energy == "kWh" else 2
        return figure(value, places + 2 if exact else places)

    def begins(self, period: int) -> datetime | None:
        """Return when a period begins, or None without a clock or beyond a date's range."""
        if self.start is None:
            return None
        try:
            instant = self.start.astimezone(UTC) + timedelta(hours=(period - 1) * self.hours)
            return instant.astimezone(self.start.tzinfo)
        except (ValueError, OverflowError):
            return None

    def time(self, period: int, dated: bool = True) -> str:
        """Return a period's beginning as text, with the zone's name in a repeated hour."""
        if not (at := self.begins(period)):
            return f"period {period}"
        text = f"{at:%H:%M:%S}" if self.hours < 1 / 60 or at.second else f"{at:%H:%M}"
        is_repeated = at.replace(fold=1 - at.fold).utcoffset() != at.utcoffset()
        if is_repeated:
            text += f" {at:%Z}"
        return f"{at.day} {at:%b} {text}" if dated else text

    def when(self, period: int) -> str:
        """Return "at" and a period's beginning, or "in period" and its number without a clock."""
        return f"at {self.time(period)}" if self.begins(period) else f"in period {period}"

    def during(self, periods: Sequence[int]) -> str:
        """Return rising periods in words, with their times if the market has a clock."""
        first, after = self.begins(periods[0]), self.begins(periods[-1] + 1)
        if not (first and after):
            return periods_text(periods)
        ends = self.time(periods[-1] + 1, first.date() != after.date())
        if periods[-1] - periods[0] < len(periods):
            return f"{self.time(periods[0])} to {ends}, {periods_text(periods)}"
        return f"{len(periods):,} periods between {self.time(periods[0])} and {ends}"

    def timed(self, table: Table) -> Table:
        """Return a table of periods with each one's beginning in a second column, on the clock."""
        if self.start is None:
            return table
        rows = [[period, self.time(int(period)), *rest] for period, *rest in table.rows]
        first, *others = table.headings
        return table._replace(headings=[first, "Begins", *others], rows=rows, words=table.words + 1)

    def over_time(
        self,
        title: str,
        y_label: str,
        series: list[Series],
        *,
        at_end: bool = False,
        band: Band | None = None,
        layers: Sequence[Layer] = (),
        shade: Shade | None = None,
        span: tuple[int, int] | None = None,
        **how: Any,
    ) -> Chart:
        """Return a chart whose x are periods, from the first to the last of `span` if given.

        On the clock a figure stands at its period's middle, or `at_end` if it is a level or a
        temperature.
        """
        drawn: list[Series | Layer | Band] = [*series, *layers, *([band] if band else [])]
        xs = span or [point[0] for each in drawn for point in each.points]
        x_label, across = PERIOD, None
        if xs:
            first = max(round(min(xs)), 1)
            begins, ends = self.begins(first), self.begins(round(max(xs)) + 1)
            edge = 1.0 if at_end else 0.5
            if begins and ends:
                x_label, across = clock_axis(begins, ends, first - edge, round(max(xs)) + 1 - edge)
        extras: dict[str, Any] = {
            "across": across,
            "band": band,
            "layers": layers,
            "shade": shade,
        } | how
        return chart(title, x_label if across else PERIOD, y_label, series, **extras)
