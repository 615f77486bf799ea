"""`tariff.toml`: the prices of deviations, the fee, and how the meter files are to be read."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from dadp.invoices.headings import UNITS
from dadp.invoices.schedules import Schedules
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import Fields, number_fault, read_moment, read_zone, suggest
from dadp_io.host.files import check_format, read_toml
from dadp_io.series.reader import SeriesReader
from dadp_io.series.request import FILE_KEYS, read_dialect
from dadp_io.tables.columns import find_column
from dadp_io.tables.sheets import Dialect
from dadp_io.time.detection import Mark
from protocol.status import Calendar
from protocol.terms import MAX_PRICE, PERIOD_HOURS, Carrier, Rules

FORMAT = 1
_PRICES = "short_price", "long_price", "fee"
_KEYS = *_PRICES, "unmetered"
_METER_KEYS = (
    *("unit", "registers", "positive", "names", "missing", "start", "timezone", "stamps"),
    *("date_order", "row_minutes", *FILE_KEYS),
)
_PRICE_UNIT = re.compile(
    r"(?i)(?:(?<![a-z])(ct|cents?|c|p|øre|öre|rp)\W*|¢\W*)?(?:/|per|_)\W*([km]wh)"
)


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
class MeterSettings:
    """The table `[meters]`, for what a file does not say itself."""

    dialect: Dialect = field(default_factory=Dialect)
    unit: str | None = None
    registers: bool | None = None
    positive: str = "import"
    names: Mapping[str, str] = field(default_factory=dict)
    """From a meter's id to its party."""
    missing: Collection[float] | None = None
    start: datetime | None = None
    zone: tzinfo | None = None
    stamps: Mark | None = None
    date_order: str | None = None
    row_minutes: float | None = None


@dataclass(frozen=True)
class Tariff:
    rates: dict[Carrier, Rates]
    """Heat is there only if it has prices of its own."""
    meters: MeterSettings
    unit: str
    currency: str
    clock: Clock


def read_tariff(given: Path | Mapping[str, Any], schedules: Schedules, notes: list[str]) -> Tariff:
    table = read_toml(given) if isinstance(given, Path) else dict(given)
    path = given if isinstance(given, Path) else Path("tariff")
    check_format(path, table.get("format", FORMAT), FORMAT)
    fields = Fields(table, str(path))
    fields.only((*_KEYS, "heat", "meters", "format", "unit", "currency", "period_hours"))
    unit, currency, clock = _market(fields, schedules.calendar)
    settings = _meter_settings(fields.inner("meters") or Fields({}, ""), schedules.parties)
    fields.check()
    periods = schedules.periods
    series = SeriesReader(path.parent, clock.hours or 1.0, periods[-1], [], clock.start, periods[0])
    prices = _Prices(series, periods, unit, clock.hours is not None)
    rates: dict[Carrier, Rates] = {}
    heat = fields.inner("heat")
    if not heat or table.keys() & _KEYS:
        rates["power"] = prices.rates(fields, schedules.parties)
    if heat:
        heat.only(_KEYS)
        rates["heat"] = prices.rates(heat, schedules.parties)
    fields.check()
    notes += series.notes
    for carrier, own in rates.items():
        if when := (np.flatnonzero(own.short_price < own.long_price) + periods[0]).tolist():
            notes.append(
                f"warning: {carrier}'s `short_price` is below its `long_price` in "
                f"{periods_text(when)}. Are the two swapped?"
            )
    return Tariff(rates, settings, unit, currency, clock)


def _market(fields: Fields, calendar: Calendar | None) -> tuple[str, str, Clock]:
    """The tariff may repeat what the market says, and fill in what old bills do not."""
    hours = fields.number("period_hours", None, *PERIOD_HOURS)
    unit, currency = fields.text("unit", None), fields.text("currency", None)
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


def _meter_settings(fields: Fields, parties: Collection[str]) -> MeterSettings:
    fields.only(_METER_KEYS)
    registers, missing = fields.table.get("registers"), fields.table.get("missing")
    if not isinstance(registers, bool | None):
        fields.fault("registers", "must be true or false.")
    if missing is not None and (
        not isinstance(missing, list) or any(number_fault(x, -1e300, 1e300) for x in missing)
    ):
        fields.fault("missing", "must be a list of codes, such as [-999].")
    names = fields.inner("names") or Fields({}, "")
    for meter in names.table:
        if (party := names.text(meter, None)) is not None and party not in parties:
            names.fault(meter, f"is {party!r}, which is no party. {_other(party, parties)}")
    return MeterSettings(
        read_dialect(fields),
        fields.choice("unit", None, UNITS),
        registers,
        fields.choice("positive", "import", ("import", "export")),
        names.table,
        missing,
        read_moment(fields, "start"),
        read_zone(fields),
        fields.choice("stamps", None, get_args(Mark)),
        fields.choice("date_order", None, ("day-first", "month-first")),
        fields.number("row_minutes", None, 1 / 60, 1440),
    )


def _other(name: str, parties: Collection[str]) -> str:
    guess = suggest(name, parties, "")
    return guess if guess.startswith("Did") else f"Choose from {', '.join(list(parties)[:12])}."


@dataclass
class _Prices:
    series: SeriesReader
    periods: range
    unit: str
    knows_hours: bool

    def rates(self, fields: Fields, parties: Collection[str]) -> Rates:
        fields.require("short_price", "long_price")
        names = fields.table.get("unmetered", [])
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            fields.fault("unmetered", 'must be a list of names, such as ["retailer"].')
            names = []
        for name in names:
            if name not in parties:
                self.series.notes.append(
                    f"warning: `unmetered` has {name!r}, which is no party here. "
                    + _other(name, parties)
                )
        short, long, fee = (self._values(fields, key) for key in _PRICES)
        return Rates(short, long, fee, frozenset(names))

    def _values(self, fields: Fields, key: str) -> Array:
        value, periods = fields.table.get(key, 0.0), self.periods
        if isinstance(value, dict) and (inner := fields.inner(key)):
            value = self._from_file(inner)
        elif isinstance(value, list) and len(value) != len(periods):
            if len(value) < periods[-1]:
                wanted = f"Give one for each of the {periods_text(periods)}."
                fields.fault(key, f"has {len(value)} values. {wanted}")
            value = value[periods[0] - 1 : periods[-1]]
        listed = value if isinstance(value, list) else [value] * len(periods)
        for period, each in zip(periods, listed, strict=False):
            if problem := number_fault(each, -MAX_PRICE, MAX_PRICE):
                fields.fault(key, f"in period {period} " * isinstance(value, list) + problem)
                return np.zeros(len(periods))
        return np.array(listed, dtype=float)

    def _from_file(self, fields: Fields) -> list[float]:
        if not self.knows_hours:
            fields.fault(None, "these bills do not say how long a period is. Add `period_hours`.")
            return []
        told = len(self.series.notes)
        if (values := self.series.read(fields)) is None:
            return []
        # A forecast may stand in for other dates, but another month's prices must not be billed.
        if any("outside the market's dates" in note for note in self.series.notes[told:]):
            fields.fault(None, "its rows lie outside the market's dates. Name another file.")
        if len(values) < self.periods[-1]:
            fields.fault(None, f"it ends before period {self.periods[0]}. Name a longer file.")
        if "scale" not in fields:
            self._check_unit(fields)
        return list(values[self.periods[0] - 1 :])

    def _check_unit(self, fields: Fields) -> None:
        path = self.series.folder / fields.table["file"].replace("\\", "/")
        try:
            heading = find_column(path, fields.table["column"], read_dialect(fields)).name
        except InputError:
            return
        if found := _PRICE_UNIT.search(heading):
            scale = UNITS[self.unit.lower()].kwh / UNITS[found[2].lower()].kwh
            scale /= 100 if found[1] or "¢" in found[0] else 1
            if scale != 1:
                fields.fault(
                    None,
                    f"{heading!r} is not money per {self.unit}, as the market's prices are. Set "
                    f"scale = {scale:g} to convert it.",
                )
