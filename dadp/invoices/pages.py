"""A party's printable invoice, and the frame that the summary shares with it."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from dadp.invoices.amounts import ITEMS, Account, Amounts, cents, changed
from dadp.invoices.settling import Invoices
from dadp.report.chart import Series, chart
from dadp.report.tables import Table, counted, periods_text
from dadp.report.templates import render
from dadp_io.arrays import Array
from protocol.terms import MICRO, Rules

MOST_PLOTTED = 200
"""Periods. Beyond that a chart shows days, and a second one the day that deviated most."""
MOST_ROWS, MOST_CHANGES, MOST_TICKS = 5, 20, 7


class Line(NamedTuple):
    """One row of an invoice's table of sums, as it is printed."""

    text: str
    figures: tuple[str, ...]
    is_total: bool = False


def _sum_line(text: str, amount: int, is_total: bool = False) -> Line:
    return Line(text, (money(amount),), is_total)


def money(amount: int) -> str:
    """Write an amount in cents as it is printed, such as −1,234.50."""
    sign = "−" if amount < 0 else ""
    return f"{sign}{abs(amount) // 100:,}.{abs(amount) % 100:02}"


def _number(value: float, places: int) -> str:
    return f"{round(value, places) + 0.0:,.{places}f}".replace("-", "−")


class Pages:
    """Draws the pages of one settlement."""

    def __init__(self, invoices: Invoices) -> None:
        self.invoices, self.periods = invoices, invoices.schedules.periods
        self.unit, clock = invoices.tariff.unit, invoices.tariff.clock
        self.currency = invoices.tariff.currency.replace(Rules.currency, "")
        self.amount_heading = f"Amount {self.currency}"
        self.starts = [clock.begins(period) for period in self.periods]
        self.end = clock.begins(self.periods.stop)
        a_day = max(round(24 / (clock.hours or 1.0)), 1)
        days = (each.date() if each else k // a_day for k, each in enumerate(self.starts))
        self.days = np.cumsum([0, *(len(list(same)) for _, same in groupby(days))])
        """The place of each day's first period, and the number of all."""

    def _time(self, place: int) -> str:
        start = self.starts[place]
        return _moment(start) if start else f"period {self.periods[place]}"

    def _lead(self, periods: range) -> str:
        span = periods_text(periods)
        start, end = map(self.invoices.tariff.clock.begins, (periods.start, periods.stop))
        if start and end:
            span = f"{_moment(start)} to {_moment(end)} ({end.tzinfo}), {span}"
        name = self.invoices.schedules.name
        return f"{name}: {span}" if name not in ("", Rules.name) else span[0].upper() + span[1:]

    def _reference(self, name: str, correction: int) -> str:
        whose = f"{self.invoices.schedules.market} {self.periods} {name}".encode()
        number = hashlib.sha256(whose).hexdigest()[:10].upper()
        return f"{number}-{correction}" if correction else number

    def render(self, periods: range | None = None, **page: Any) -> str:
        """Draw a page about some periods, by default all that are settled."""
        empty = dict.fromkeys(("address", "comparison", "charts", "tables", "parties"), ())
        lead, made_up = self._lead(periods or self.periods), self.invoices.made_up
        return render("invoices/invoice.html", **empty | page, made_up=made_up, lead=lead)

    def invoice(self, name: str, own: list[Account], before: list[Account] | None) -> str:
        """Draw a party's invoice, or with its accounts `before` a correction of it."""
        invoices, member = self.invoices, self.invoices.tariff.members[name]
        amounts, whole, number = invoices.cents[name], invoices.whole[name], invoices.correction
        metered = [each for each in own if each.metered]
        has_bill = name not in invoices.schedules.without_bill
        lines = [line for item in ITEMS for line in self._lines(item, own, has_bill)]
        lines += self._closing_lines(name, whole, has_bill)
        if before is None:
            lines.append(_sum_line("Total", whole.total, is_total=True))
        else:
            lines += [
                _sum_line("Total with the corrected readings", whole.total),
                _sum_line("Less what was billed before", amounts.total - whole.total),
                _sum_line("This correction", amounts.total, is_total=True),
            ]
        text = _EXPLAINED if metered else _AT_AWARDS
        if invoices.has_ceiling(name):
            text = _COMMUNITY if has_bill else _WITHOUT_BILL
        corrects = f", which corrects {self._reference(name, number - 1)}" if number else ""
        tables = [self._periods_table(each, before, len(metered) > 1) for each in metered]
        return self.render(
            member.periods,
            title=f"{'Correction' if number else 'Invoice'} for {name}",
            reference=f"No. {self._reference(name, number)}{corrects}",
            address=member.address,
            facts=[(label, money(amount), self.currency) for label, amount in self._facts(name)],
            comparison=self._comparison(whole) if invoices.has_ceiling(name) else "",
            warnings=list(self._remarks(own, has_bill)),
            headings=("", self.unit, f"Mean price per {self.unit}", self.amount_heading),
            lines=lines,
            text=text,
            charts=[found for each in own for found in self._charts(each) if found],
            tables=[table for table in tables if table.rows],
        )

    def _facts(self, name: str) -> Iterator[tuple[str, int]]:
        amounts, whole = self.invoices.cents[name], self.invoices.whole[name]
        yield "You pay" if amounts.total >= 0 else "You get", abs(amounts.total)
        if self.invoices.has_ceiling(name):
            yield "Your power, before fees", whole.retail - whole.saving
            yield "The retailer would have charged", whole.retail
            yield "You save" if whole.saving >= 0 else "You lose", abs(whole.saving)
        else:
            yield "Traded in the market", amounts.energy
            yield "Deviations", amounts.imbalance
            yield "Grid fee", amounts.fee

    def _comparison(self, whole: Amounts) -> str:
        """Say what the figures at the top compare."""
        text = "The comparison is for the same meter readings, before fees and taxes"
        if self.invoices.correction:
            text += ", and for the whole invoice as corrected"
        if whole.saving < 0:
            text += ". You lose where you went against a limit of the grid with no award for it"
        return f"{text}."

    def _closing_lines(self, name: str, whole: Amounts, has_bill: bool) -> Iterator[Line]:
        tariff = self.invoices.tariff
        if self.invoices.has_ceiling(name) and has_bill:
            text = "Your refund" if whole.refund >= 0 else "Your share of what the community lacks"
            yield _sum_line(text, -whole.refund)
        if whole.standing_charge:
            yield _sum_line("Standing charge", whole.standing_charge)
        if rate := tariff.members[name].vat:
            yield _sum_line(f"VAT, {100 * rate:g}% of {money(whole.total - whole.vat)}", whole.vat)

    def _remarks(self, own: list[Account], has_bill: bool) -> Iterator[str]:
        if not has_bill:
            yield (
                "Your awards could not be read, since a bill or your keys are missing. So you are "
                "billed as if you had none, and get no refund."
            )
        for each in own:
            if each.metered and each.metered.filled.any():
                gaps = np.flatnonzero(each.metered.filled)
                when = periods_text((gaps + self.periods[0]).tolist())
                when += f", from {self._time(gaps[0])}" if self.end else ""
                yield (
                    f"The meter for {each.carrier} has no reading for {when}. Your "
                    "award was taken there, so you pay for no deviation until a reading comes."
                )

    def _lines(self, item: str, own: list[Account], has_bill: bool) -> Iterator[Line]:
        """Each line is rounded such that those of an item add up to its rounded sum."""
        so_far, billed = list[Array](), 0
        for account in own:
            for text, quantities, side in self._parts(item, account, has_bill):
                so_far.append(getattr(account, item)[side])
                amount, billed = cents(so_far) - billed, cents(so_far)
                quantity = abs(float(quantities[side].sum()))
                if round(quantity, 6) or amount:
                    sign = math.copysign(1, quantities[side].sum())
                    mean = sign * float(so_far[-1].sum()) / MICRO / quantity if quantity else 0.0
                    price = _number(mean, 4 if self.unit == "kWh" else 2)
                    yield Line(text, (self._quantity(quantity), price, money(amount)))

    def _parts(
        self, item: str, account: Account, has_bill: bool
    ) -> Iterator[tuple[str, Array, Any]]:
        what, awarded = account.carrier.capitalize(), account.awarded.quantity
        if item == "energy":
            yield f"{what} bought in the market", awarded, awarded >= 0
            yield f"{what} sold in the market", awarded, awarded < 0
        elif item == "imbalance" and not has_bill:
            yield f"{what} that you took", account.deviation, account.deviation > 0
            yield f"{what} that you fed in", account.deviation, account.deviation <= 0
        elif item == "imbalance":
            more = account.deviation > 0
            yield f"{what}: took more, or fed in less, than awarded", account.deviation, more
            yield f"{what}: took less, or fed in more, than awarded", account.deviation, ~more
        elif account.metered:
            imports = account.metered.imports
            yield f"Grid fee on the {account.carrier} that you took", imports, imports > 0

    def _quantity(self, value: float) -> str:
        return _number(value, 3 if self.unit == "kWh" or abs(value) >= 1 else 6)

    def _charts(self, account: Account) -> Iterator[dict[str, Any] | None]:
        what, count = account.carrier.capitalize(), len(self.periods)
        shown = {"award": account.awarded.quantity}
        if account.metered:
            shown["meter"] = np.where(account.metered.filled, np.nan, account.metered.imports)
        title = f"{what}: award against meter" if account.metered else f"{what}: your awards"
        places = range(count)
        if not (account.metered or account.awarded.quantity.any()):
            return
        if count > MOST_PLOTTED and len(self.days) > 2:
            firsts = self.days[:-1]
            daily = {label: np.add.reduceat(each, firsts) for label, each in shown.items()}
            yield self._chart(f"{title}, by day", daily, firsts.tolist(), "day")
            if not account.metered:
                return
            worst = int(np.argmax(np.add.reduceat(np.abs(account.deviation), firsts)))
            places = range(self.days[worst], self.days[worst + 1])
            start = self.starts[places[0]]
            title = "The day that deviated most" + (f": {_date(start)}" if start else "")
        within = {label: each[places[0] : places.stop] for label, each in shown.items()}
        yield self._chart(title, within, list(places), "period")

    def _chart(
        self, title: str, shown: Mapping[str, Array], places: list[int], step: str
    ) -> dict[str, Any] | None:
        xs = [self.periods[place] for place in places]
        series = [
            Series(
                label,
                [(x, None if math.isnan(y) else y) for x, y in zip(xs, ys.tolist(), strict=True)],
                k,
            )
            for k, (label, ys) in enumerate(shown.items())
        ]
        hours, span = self.invoices.tariff.clock.hours, step
        if hours and step == "period":
            span = "hour" if hours == 1 else f"{60 * hours:.4g} minutes"
        up = f"{self.unit} taken from the grid per {span}; below 0, fed in"
        found = chart(title, "period", up, series, from_zero=True)
        starts = [start for place in places if (start := self.starts[place])]
        if found and len(starts) > 1:
            by_date = step == "day" or (starts[-1] - starts[0]).days > 1
            found["x_label"] = "day" if by_date else "time"
            found["x_ticks"] = _ticks(xs, starts, by_date)
        return found

    def _periods_table(self, account: Account, before: list[Account] | None, named: bool) -> Table:
        """The periods that were corrected, or else those whose deviations come to most money."""
        assert account.metered
        columns = {"Award": account.awarded.quantity, "Meter": account.metered.imports}
        if before is None:
            title, size = "The largest deviations", np.abs(account.imbalance)
            largest = np.argsort(-size, kind="stable")[:MOST_ROWS]
            places, amounts, more = largest[size[largest] > 0], account.imbalance, 0
            columns["Deviation"] = account.deviation
        else:
            title = "Corrected readings" if account.ceiling is None else "Corrected periods"
            places = np.flatnonzero(changed(account, before))
            places, more = places[:MOST_CHANGES], len(places) - MOST_CHANGES
            amounts = account.imbalance + account.fee
            for old in before:
                if old.carrier == account.carrier and old.metered:
                    amounts = amounts - old.imbalance - old.fee
                    columns["Meter before"] = old.metered.imports
        rows = [
            [
                self._time(k),
                *(self._quantity(each[k]) for each in columns.values()),
                money(cents([amounts[k : k + 1]])),
            ]
            for k in places.tolist()
        ]
        last = f"{'Cost' if before is None else 'Change'} {self.currency}"
        headings = "From", *(f"{name} {self.unit}" for name in columns), last
        rest = f"{counted(more, 'more period')} are in the CSV file." if more > 0 else ""
        if named:
            title += f" of {account.carrier}"
        return Table(title, headings, rows, 1, rest)


_MONTHS = "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"
"""`strftime` would follow the locale, and the same inputs must give the same bytes."""


def _ticks(periods: list[int], starts: list[datetime], by_date: bool) -> list[tuple[float, str]]:
    """Return up to `MOST_TICKS` dates or times, each with its place in per cent of the axis."""
    strides = 1, 2, 3, 4, 6, 8, 12, 16, 24, 48, 96, len(periods)
    stride = next(each for each in strides if len(periods) <= each * MOST_TICKS)
    ticks = []
    for period, start in list(zip(periods, starts, strict=True))[::stride]:
        place = round(100 * (period - periods[0]) / (periods[-1] - periods[0]), 2)
        ticks.append((place, _date(start) if by_date else f"{start:%H:%M}"))
    return ticks


def _date(moment: datetime) -> str:
    return f"{moment.day} {_MONTHS[moment.month - 1]}"


def _moment(moment: datetime) -> str:
    return f"{_date(moment)} {moment:%Y, %H:%M}"


_EXPLAINED = (
    "Your award is what you bought or sold in the market beforehand, and you pay or get the "
    "market's price for it. Your meter shows what then happened. If you took more than your "
    "award, you pay for the difference, and if you took less, you are credited for it, each at "
    "the tariff's price. An amount with a minus sign is in your favour. The CSV file that comes "
    "with this page has every period."
)
_AT_AWARDS = (
    "You are settled at your awards, which are what you bought or sold in the market. An amount "
    "with a minus sign is in your favour. The CSV file that comes with this page has every period."
)
_COMMUNITY = (
    "Your award is what you bought or sold in the market beforehand, at the market's price. Where "
    "your meter differs from it, the difference has the retailer's price at which the community as "
    "a whole bought or sold just then, adjusted for any limit of the grid in your zone. The refund "
    "then evens out what the community has left over or lacks, and keeps you from paying more than "
    "the retailer would charge, unless you strayed from your award against such a limit. An amount "
    "with a minus sign is in your favour. The CSV file that comes with this page has every period."
)
_WITHOUT_BILL = (
    "You pay the retailer's prices for what your meter shows, and the grid's price on top where "
    "that went against a limit in your zone. An amount with a minus sign is in your favour. The "
    "CSV file that comes with this page has every period."
)
