"""`[members.NAME]` in a tariff: when a party belongs to the market, and what its invoice needs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from dadp.invoices.clock import Clock
from dadp.invoices.schedules import Purchases, Schedules
from dadp.report.tables import periods_text
from dadp_io.fields import Fields, read_moment
from dadp_io.keys import read_values
from dadp_io.notes import Note, warning
from dadp_io.series.request import optional
from protocol.terms import OPEN_ENDED


def read_vat(fields: Fields, _: object) -> float | None:
    """Read `vat`, which is a share and no percentage."""
    rate = fields.number("vat", None, 0)
    if rate is not None and rate >= 1:
        fields.fault("vat", f"is {rate:g}, but it is a share. For {rate:g}%, write {rate / 100:g}.")
        return None
    return rate


def _is_a_day(value: object) -> bool:
    if isinstance(value, str):
        try:
            value = date.fromisoformat(value.strip())
        except ValueError:
            return False
    return isinstance(value, date) and not isinstance(value, datetime)


def _read_edge(key: str) -> Callable[[Fields, Clock], int | None]:
    """Make the reader of the first period that is billed, or of the first that no longer is."""
    is_end = key == "until"

    def read(fields: Fields, clock: Clock) -> int | None:
        value = fields.table[key]
        if isinstance(value, int | float):
            period = fields.whole(key, None, 0, OPEN_ENDED)
            return period + 1 if is_end and period is not None else period
        if (moment := read_moment(fields, key)) is None:
            return None
        if is_end and _is_a_day(value) and moment.date() < date.max:
            moment += timedelta(days=1)
        if (period := clock.first_from(moment)) is None:
            fields.fault(key, "is a date, but the market has no clock. Write a period's number.")
        return period

    return read


def _read_address(fields: Fields, _: object) -> list[str]:
    value = fields.table["address"]
    lines = value if isinstance(value, list) else [value]
    if not all(isinstance(line, str) for line in lines):
        fields.fault("address", "must be text, or a list of its lines. Put it in quotes.")
        return []
    return [part.strip() for line in lines for part in line.splitlines() if part.strip()]


MEMBER_KEYS = {
    "from": optional("its first day or period, or a time", "always", read=_read_edge("from")),
    "until": optional("its last day or period, or a time", "always", read=_read_edge("until")),
    "address": optional("a text or a list of lines, for its invoice", read=_read_address),
    "vat": optional("its own rate", "the tariff's", read=read_vat),
    "zone": optional("its zone or node, if nothing else tells it", "the market's", kind="text"),
}


class Member(NamedTuple):
    """What the tariff says of one party, with its defaults filled in."""

    periods: range
    """Those of the settlement for which it is billed."""
    address: list[str]
    vat: float
    zone: str | None

    def within(self, settled: range) -> np.ndarray:
        """Return for each period of the settlement whether it is billed."""
        periods = np.arange(settled.start, settled.stop)
        return (periods >= self.periods.start) & (periods < self.periods.stop)


def member_names(tariff: Fields) -> list[str]:
    """Return the names under `[members]`."""
    members = tariff.inner("members")
    return list(members.table) if members else []


def read_members(
    tariff: Fields, schedules: Schedules, clock: Clock, vat: float
) -> dict[str, Member]:
    """Return a `Member` for each party, whether or not the tariff lists it."""
    settled, listed = schedules.periods, tariff.inner("members") or Fields({}, "")
    members = {}
    for name in schedules.parties:
        fields = listed.inner(name) or Fields({}, "")
        own = read_values(MEMBER_KEYS, fields, clock)
        first, stop = own["from"], own["until"]
        if first is not None and stop is not None and stop < first:
            fields.fault("until", "lies before `from`. Correct one of them.")
        first = settled.start if first is None else max(first, settled.start)
        stop = settled.stop if stop is None else min(stop, settled.stop)
        own_vat = vat if own["vat"] is None else own["vat"]
        members[name] = Member(range(first, stop), own["address"] or [], own_vat, own["zone"])
    return members


def awards_outside(schedules: Schedules, members: Mapping[str, Member]) -> Iterator[Note]:
    """Warn of each party that has traded outside its dates."""
    for name, carriers in schedules.parties.items():
        outside = ~members[name].within(schedules.periods)
        traded = np.zeros(len(outside), bool)
        for own in carriers.values():
            traded |= outside & (own.quantity != 0)
        if when := (np.flatnonzero(traded) + schedules.periods[0]).tolist():
            text = (
                f"{name} has awards for {periods_text(when)}, outside its `from` and `until`. "
                "They are not billed"
            )
            yield warning("awards-outside-dates", text)


def within_dates(schedules: Schedules, members: Mapping[str, Member]) -> Schedules:
    """Return the schedules without the awards that lie outside a party's dates."""
    parties = dict(schedules.parties)
    for name, carriers in parties.items():
        if members[name].periods != schedules.periods:
            billed = members[name].within(schedules.periods)
            parties[name] = {
                carrier: Purchases(
                    np.where(billed, own.quantity, 0.0),
                    np.where(billed, own.price, np.nan),
                    np.where(billed, own.payment, 0.0),
                )
                for carrier, own in carriers.items()
                if billed.any()
            }
    return replace(schedules, parties=parties)
