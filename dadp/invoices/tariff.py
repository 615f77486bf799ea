"""`tariff.toml`: the prices of deviations, the fee, and how the meter files are to be read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dadp.invoices.findings import toml_value
from dadp.invoices.meter_keys import MeterSettings, other_party, read_meter_settings
from dadp.invoices.schedules import Schedules
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from dadp_io.fields import Fields, number_fault
from dadp_io.host.files import check_format, read_toml
from dadp_io.keys import Key
from dadp_io.notes import warning
from dadp_io.series.reader import SeriesReader
from dadp_io.series.request import optional
from dadp_io.units import PriceUnit
from protocol.status import Calendar
from protocol.terms import MAX_PRICE, PERIOD_HOURS, Carrier, Rules

FORMAT = 1
_PRICE_RANGE = -MAX_PRICE, MAX_PRICE
PRICE_KEYS = {
    "short_price": Key("", "paid for what a party takes beyond its award", *_PRICE_RANGE),
    "long_price": Key("", "credited for what it takes less, or feeds in beyond it", *_PRICE_RANGE),
    "fee": Key("", "paid on each period's net import", *_PRICE_RANGE, default=0.0),
}


def _read_unmetered(fields: Fields, _: object) -> list[str]:
    names = fields.table["unmetered"]
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return names
    fields.fault("unmetered", 'must be a list of names, such as ["retailer"].')
    return []


RATE_KEYS = PRICE_KEYS | {
    "unmetered": optional(
        "parties that are settled at their awards, with no imbalance and no fee",
        read=_read_unmetered,
    )
}
MARKET_KEYS = {
    "unit": optional("`kWh` or `MWh`", "the market's", kind="text"),
    "currency": optional("such as `EUR`", "the market's", kind="text"),
    "period_hours": optional(
        "the length of a period", "the market's", low=PERIOD_HOURS[0], high=PERIOD_HOURS[1]
    ),
}


class Rates(NamedTuple):
    """Of one carrier, in each period that is settled."""

    short_price: Array
    long_price: Array
    fee: Array
    unmetered: frozenset[str]


class Clock(NamedTuple):
    """The market's periods in time, as far as they are known."""

    hours: float | None
    start: datetime | None
    """When period 1 begins, in the market's zone."""
    zoned: bool
    """False if the zone is not known, and UTC stands in for it."""

    def begins(self, period: int) -> datetime | None:
        if not (self.start and self.hours):
            return None
        instant = self.start.timestamp() + (period - 1) * self.hours * 3600
        return datetime.fromtimestamp(round(instant, 3), self.start.tzinfo)


@dataclass(frozen=True)
class Tariff:
    rates: dict[Carrier, Rates]
    """Heat is there only if it has prices of its own."""
    meters: MeterSettings
    unit: str
    currency: str
    clock: Clock


def tariff_fields(given: Path | Mapping[str, Any]) -> Fields:
    """Open a tariff, and check its format and the names of its keys."""
    table = read_toml(given) if isinstance(given, Path) else dict(given)
    path = given if isinstance(given, Path) else Path("tariff")
    check_format(path, table.get("format", FORMAT), FORMAT)
    fields = Fields(table, str(path))
    fields.only((*RATE_KEYS, "heat", "meters", "format", *MARKET_KEYS))
    return fields


def read_tariff(given: Path | Mapping[str, Any], schedules: Schedules, notes: list[str]) -> Tariff:
    """Read a tariff from its file or its keys, with a price for each period that is settled."""
    fields = tariff_fields(given)
    folder = given.parent if isinstance(given, Path) else Path()
    unit, currency, clock = _market(fields, schedules.calendar)
    settings = read_meter_settings(fields, schedules.parties)
    fields.check()
    periods = schedules.periods
    series = SeriesReader(
        folder, clock.hours or 1.0, periods[-1], [], clock.start, periods[0], unit
    )
    series.currency, series.billed = currency, True
    prices = _Prices(series, periods, clock.hours is not None)
    rates: dict[Carrier, Rates] = {}
    heat = fields.inner("heat")
    if not heat or fields.table.keys() & RATE_KEYS:
        rates["power"] = prices.rates(fields, schedules.parties)
    if heat:
        heat.only(RATE_KEYS)
        rates["heat"] = prices.rates(heat, schedules.parties)
    fields.check()
    notes += series.notes
    for carrier, own in rates.items():
        if when := (np.flatnonzero(own.short_price < own.long_price) + periods[0]).tolist():
            text = (
                f"{carrier}'s `short_price` is below its `long_price` in {periods_text(when)}. "
                "Are the two swapped?"
            )
            notes.append(warning("prices-swapped", text))
    return Tariff(rates, settings, unit, currency, clock)


def _market(fields: Fields, calendar: Calendar | None) -> tuple[str, str, Clock]:
    """The tariff may repeat what the market says, and fill in what old bills do not."""
    unit, currency, hours = (key.value(fields, name) for name, key in MARKET_KEYS.items())
    known = calendar or Calendar(0, hours or 0.0, None, None, Rules.currency)
    if unit and unit.strip().lower() != known.unit.lower():
        fields.fault("unit", f"is {unit}, but the market's is {known.unit}. Convert the prices.")
    if currency and known.currency not in (currency, Rules.currency):
        fields.fault(
            "currency", f"is {currency}, but the market's is {known.currency}. Correct it."
        )
    if hours and hours != known.period_hours:
        fields.fault("period_hours", f"is not the market's {known.period_hours:g}. Leave it out.")
    start = None if known.start is None else datetime.fromtimestamp(known.start, known.zone)
    clock = Clock(known.period_hours or None, start, bool(known.timezone))
    return known.unit, currency or known.currency, clock


@dataclass
class _Prices:
    series: SeriesReader
    periods: range
    knows_hours: bool

    def rates(self, fields: Fields, parties: Collection[str]) -> Rates:
        fields.require("short_price", "long_price")
        names = RATE_KEYS["unmetered"].value(fields, "unmetered") or []
        for name in names:
            if name not in parties:
                text = f"`unmetered` has {name!r}, which is no party here. "
                self.series.notes.append(
                    warning("no-such-party", text + other_party(name, parties))
                )
        short, long, fee = (self._values(fields, name, key) for name, key in PRICE_KEYS.items())
        return Rates(short, long, fee, frozenset(names))

    def _values(self, fields: Fields, name: str, key: Key) -> Array:
        value, periods = fields.table.get(name, 0.0), self.periods
        if isinstance(value, dict) and (inner := fields.inner(name)):
            value = self._from_file(name, inner)
        elif isinstance(value, list) and len(value) != len(periods):
            if len(value) < periods[-1]:
                wanted = f"Give one for each of the {periods_text(periods)}."
                fields.fault(name, f"has {len(value)} values. {wanted}", "too-short")
            value = value[periods[0] - 1 : periods[-1]]
        listed = value if isinstance(value, list) else [value] * len(periods)
        for period, each in zip(periods, listed, strict=False):
            if problem := number_fault(each, key.low, key.high):
                fields.fault(name, f"in period {period} {problem}" if listed is value else problem)
                return np.zeros(len(periods))
        return np.array(listed, dtype=float)

    def _from_file(self, name: str, fields: Fields) -> list[float]:
        if not self.knows_hours:
            text = "these bills do not say how long a period is. Add `period_hours`."
            fields.fault(None, text, "no-period-hours")
            return []
        if (series := self.series.series(fields)) is None:
            return []
        if len(series.values) < self.periods[-1]:
            text = f"it ends before period {self.periods[0]}. Name a longer file."
            fields.fault(None, text, "too-short")
        unit, currency = self.series.unit, self.series.currency
        if "scale" not in fields and isinstance(series.unit, PriceUnit):
            if (scale := series.unit.scale_to(unit, currency)) != 1:
                line = toml_value(fields.table | {"scale": float(f"{scale:.12g}")})
                text = (
                    f"{series.heading!r} is not money per {unit}, as the market's prices are. Set "
                    f"scale = {scale:g} to convert it, with this line in place of its own:\n"
                    f"  {name} = {line}"
                )
                fields.fault(None, text, "other-unit")
            elif doubt := series.unit_warning(unit, currency):
                self.series.notes.append(doubt)
        return list(series.values[self.periods[0] - 1 :])
