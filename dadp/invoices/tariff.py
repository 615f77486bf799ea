"""`tariff.toml`: the rule, its prices, the members, and how the meter files are to be read."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.participant import is_same_period
from dadp.invoices.clock import Clock
from dadp.invoices.findings import toml_value
from dadp.invoices.members import Member, read_members, read_vat
from dadp.invoices.meter_keys import MeterSettings, other_party, read_meter_settings
from dadp.invoices.schedules import Schedules
from dadp.invoices.zones import grid_prices
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from dadp_io.fields import Fields, number_fault
from dadp_io.host.files import check_format, read_toml
from dadp_io.keys import Key
from dadp_io.notes import Note, warning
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
RULE_KEY = Key(
    "", "`imbalance` or `community`", default="imbalance", choices=("imbalance", "community")
)
COMMUNITY_KEYS = {
    "price": Key("", "at which the retailer sells", *_PRICE_RANGE, otherwise="the market's"),
    "feed_in": Key("", "at which it buys", *_PRICE_RANGE, otherwise="the market's"),
    "node": optional(
        "where it trades, if it is no tariff of the market", "the voltage's `root`", kind="text"
    ),
}
CHARGE_KEYS = {
    "standing_charge": Key("", "paid by each metered party for a day", 0, MAX_PRICE, default=0.0),
    "vat": Key(
        "", "the share that is added to each invoice, such as 0.19", default=0.0, read=read_vat
    ),
}
MARKET_KEYS = {
    "unit": optional("`kWh` or `MWh`", "the market's", kind="text"),
    "currency": optional("such as `EUR`", "the market's", kind="text"),
    "period_hours": optional(
        "the length of a period", "the market's", low=PERIOD_HOURS[0], high=PERIOD_HOURS[1]
    ),
}


class Rates(NamedTuple):
    """One carrier's prices, in each period that is settled.

    For power under the community rule, the first two are the retailer's `price` and `feed_in`.
    """

    short_price: Array
    long_price: Array
    fee: Array
    unmetered: frozenset[str]


@dataclass(frozen=True)
class Tariff:
    """A tariff as it applies to one settlement, with a price for each of its periods."""

    rates: dict[Carrier, Rates]
    """Heat is there only if it has prices of its own."""
    meters: MeterSettings
    unit: str
    currency: str
    clock: Clock
    members: dict[str, Member]
    """For each party."""
    standing_charge: Array
    """The part of it that falls to each period."""
    grid_prices: dict[str, Array] | None
    """Under the community rule, g for each party and period."""

    @property
    def is_community(self) -> bool:
        """Return whether it has the community rule, and not the imbalance rule."""
        return self.grid_prices is not None

    @property
    def has_vat(self) -> bool:
        """Return whether any member's invoice has VAT."""
        return any(member.vat for member in self.members.values())


def is_community(fields: Fields) -> bool:
    """Say whether a tariff has the community rule."""
    return bool(RULE_KEY.value(fields, "rule") == "community")


def tariff_fields(given: Path | Mapping[str, Any]) -> Fields:
    """Open a tariff, and check its format and the names of its keys."""
    table = read_toml(given) if isinstance(given, Path) else dict(given)
    path = given if isinstance(given, Path) else Path("tariff")
    check_format(path, table.get("format", FORMAT), FORMAT)
    fields = Fields(table, str(path))
    tables = "heat", "meters", "members"
    fields.only(
        ("rule", *RATE_KEYS, *COMMUNITY_KEYS, *CHARGE_KEYS, *tables, "format", *MARKET_KEYS)
    )
    return fields


def read_tariff(given: Path | Mapping[str, Any], schedules: Schedules, notes: list[str]) -> Tariff:
    """Read a tariff from its file or its keys, with a price for each period that is settled."""
    fields = tariff_fields(given)
    folder = given.parent if isinstance(given, Path) else Path()
    unit, currency, clock = _market(fields, schedules.calendar)
    settings = read_meter_settings(fields, schedules.parties)
    community = is_community(fields)
    _check_keys_of_rule(fields, community)
    daily, vat = (key.value(fields, name) or 0.0 for name, key in CHARGE_KEYS.items())
    members = read_members(fields, schedules, clock, vat)
    if daily and clock.hours is None:
        text = "is for a day, but these bills do not say how long a period is. Add `period_hours`."
        fields.fault("standing_charge", text, "no-period-hours")
    fields.check()
    periods = schedules.periods
    series = SeriesReader(
        folder, clock.hours or 1.0, periods[-1], [], clock.start, periods[0], unit
    )
    series.currency, series.billed = currency, True
    prices = _Prices(series, periods, clock.hours is not None)
    rates: dict[Carrier, Rates] = {}
    heat = fields.inner("heat")
    if community:
        rates["power"] = prices.of_retailer(fields, schedules)
    elif not heat or fields.table.keys() & RATE_KEYS:
        rates["power"] = prices.rates(fields, schedules.parties)
    if heat:
        heat.only(RATE_KEYS)
        rates["heat"] = prices.rates(heat, schedules.parties)
    fields.check()
    notes += series.notes
    notes += _swapped_prices(rates, periods)
    grid = None
    if community:
        price, feed_in, _, unmetered = rates["power"]
        metered = {name: own for name, own in members.items() if name not in unmetered}
        grid = grid_prices(fields, schedules, metered, price, feed_in, unmetered, notes)
    days = np.array([(clock.hours or 0.0) / clock.hours_of_day(period) for period in periods])
    return Tariff(rates, settings, unit, currency, clock, members, daily * days, grid)


def _swapped_prices(rates: Mapping[Carrier, Rates], periods: range) -> Iterator[Note]:
    for carrier, own in rates.items():
        if when := (np.flatnonzero(own.short_price < own.long_price) + periods[0]).tolist():
            text = (
                f"{carrier}'s `short_price` is below its `long_price` in {periods_text(when)}. "
                "Are the two swapped?"
            )
            yield warning("prices-swapped", text)


def _check_keys_of_rule(fields: Fields, community: bool) -> None:
    if community:
        others = ["short_price", "long_price"]
        text = "has no use under the community rule, which has `price` and `feed_in`. Leave it out."
    else:
        others = list(COMMUNITY_KEYS)
        text = 'is a key of the community rule. Add rule = "community", or leave it out.'
    for key in others:
        if key in fields and not fields.has_fault("rule"):
            fields.fault(key, text, "other-rule")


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
    if hours and not is_same_period(hours, known.period_hours):
        fields.fault("period_hours", f"is not the market's {known.period_hours:g}. Leave it out.")
    return known.unit, currency or known.currency, Clock.of(known)


@dataclass
class _Prices:
    series: SeriesReader
    periods: range
    knows_hours: bool

    def rates(self, fields: Fields, parties: Collection[str]) -> Rates:
        fields.require("short_price", "long_price")
        unmetered = self._unmetered(fields, parties)
        short, long, fee = (self._values(fields, name, key) for name, key in PRICE_KEYS.items())
        return Rates(short, long, fee, unmetered)

    def of_retailer(self, fields: Fields, schedules: Schedules) -> Rates:
        """Read the prices of the community rule. What the tariff does not give is the market's."""
        notes, retail = self.series.notes, schedules.prices.retail
        found, names = {}, ("price", "feed_in")
        for name in names:
            if name in fields:
                found[name] = self._values(fields, name, COMMUNITY_KEYS[name])
            elif retail is None:
                text = "is missing, and the market has no retailer's tariff to give it. Add it."
                fields.fault(name, text, "missing-key")
            else:
                found[name] = getattr(retail, name)
                if when := self._when(np.isnan(found[name])):
                    text = (
                        f"is missing, and no award tells the market's for {when}. Add it, or give "
                        "--card the ETC's folder."
                    )
                    fields.fault(name, text, "missing-key")
        fee = self._values(fields, "fee", PRICE_KEYS["fee"])
        unmetered = self._unmetered(fields, schedules.parties)
        fields.check()
        is_markets = not all(name in fields for name in names)
        if retail and is_markets and (when := self._when(retail.repeated == 1)):
            text = (
                f"the market's tariff had no value for {when}, and repeated an earlier one. Give "
                "both the retailer's true `price` and its `feed_in` in the tariff"
            )
            notes.append(warning("tariff-repeated", text))
        price, feed_in = found.values()
        if when := self._when(feed_in > price):
            text = f"`feed_in` is above `price` in {when}, so `price` is taken for both"
            if (feed_in > price).all():
                notes.append(warning("feed-in-cut", f"{text}. Check that it is not in cents"))
            else:
                notes.append(Note("feed-in-cut", text))
        return Rates(price, np.minimum(feed_in, price), fee, unmetered)

    def _when(self, marked: np.ndarray) -> str:
        """Return the marked periods in words, or nothing if there are none."""
        periods = [self.periods[place] for place in np.flatnonzero(marked)]
        return periods_text(periods) if periods else ""

    def _unmetered(self, fields: Fields, parties: Collection[str]) -> frozenset[str]:
        names = RATE_KEYS["unmetered"].value(fields, "unmetered") or []
        for name in names:
            if name not in parties:
                text = f"`unmetered` has {name!r}, which is no party here. "
                self.series.notes.append(
                    warning("no-such-party", text + other_party(name, parties))
                )
        return frozenset(names)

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
            doubt = series.unit_warning(unit, "" if currency == Rules.currency else currency)
            if doubt and doubt.code != "other-unit":
                fields.fault(None, f"{doubt.text}.", doubt.code)
            elif (scale := series.unit.scale_to(unit, currency)) != 1:
                line = toml_value(fields.table | {"scale": float(f"{scale:.12g}")})
                text = (
                    f"{series.heading!r} is not money per {unit}, as the market's prices are. Set "
                    f"scale = {scale:g} to convert it, with this line in place of its own:\n"
                    f"  {name} = {line}"
                )
                fields.fault(None, text, "other-unit")
        return list(series.values[self.periods[0] - 1 :])
