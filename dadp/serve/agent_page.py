"""What an agent's page says: its own awards, levels and temperature."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from agents.account.statement import ALONE
from agents.devices.names import capitalised, in_words
from agents.house.plan_file import HousePlan
from dadp.report.chart import COLOURS, Chart
from dadp.report.tables import WITHOUT_ALONE, Table, figure, verb
from dadp.serve import parts
from dadp.serve.house.charts import charts
from dadp.serve.house.outlook import Outlook
from dadp.serve.house.present import no_row, present
from dadp.serve.house.sentences import how_firm, sentences
from dadp.serve.house.troubles import troubles
from dadp.serve.parts import Content, Fact, Section
from dadp.serve.state_tail import Row
from dadp.serve.view import AgentView, place_in_time
from protocol.terms import CARRIERS, ROLES

MOST_MISSED = 3
_ROLES = {"la": "A buyer (LA).", "esp": "A seller (ESP)."}


def content(view: AgentView) -> Content:
    """Return an agent's page, which opens with its plan if it has one that is not yet over."""
    account = view.account
    notes = [(row.period, f"{row.carrier}: {row.note}") for row in account.rows if row.note]
    shown = _shown_rows(view)
    page = Content(
        f"{_ROLES.get(view.role, '')} {parts.kind_of_market(view)} This page holds private data.",
        "It is connected to the ETC." if view.connected else "",
        list(_facts(view)),
        parts.remarks(notes),
        [_awards(view)],
        parts.heading(view, shown[0].period if shown else 0),
        missed=_missed(view),
    )
    return _with_plan(page, view, view.plan) if view.plan else page


def _with_plan(page: Content, view: AgentView, plan: HousePlan) -> Content:
    outlook = Outlook(plan, view.units, view.now)
    if outlook.is_without_power:
        return page
    now = present(outlook)
    (awards,) = page.sections
    ahead = []
    has_clock = any(row.start for row in outlook.rows)
    if has_clock or (view.state != "finished" and len(outlook.rows) > 1):
        drawn = list(charts(outlook, place_in_time(view.calendar, view.now)))
        title = "The next hours" if has_clock else "The latest plan"
        ahead = [Section(title, how_firm(outlook), drawn, lines=sentences(outlook))]
        page = page._replace(troubles=troubles(outlook))
    if not (now and outlook.present):
        notice = no_row(outlook) if view.present or has_clock else ""
        return page._replace(notice=notice, sections=[*ahead, awards])
    # That it plans alone is said already, and a remark on the past is no warning.
    rows, first = view.account.rows, outlook.present.period
    notes = [(row.period, note) for row in rows for note in row.note.split("; ")]
    notes = [(period, note) for period, note in notes if note not in ("", ALONE)]
    past = parts.remarks(note for note in notes if note[0] < first)
    return page._replace(
        doing="It is connected to the market." if view.connected else "",
        remarks=parts.remarks(note for note in notes if note[0] >= first),
        sections=[*ahead, awards._replace(facts=page.facts, lines=past, folded=True)],
        present=now,
    )


def _missed(view: AgentView) -> list[str]:
    """Return the last missed auctions, the latest first, and on the clock those of a day."""
    oldest = view.present - 24 / view.units.hours if view.present else 0
    return [
        view.units.during(range(span.first, span.last + 1))
        + (f": {span.cause}" if span.cause else "")
        for span in reversed(view.missed[-MOST_MISSED:])
        if span.last >= oldest
    ]


def _awards(view: AgentView) -> Section:
    rows = view.account.rows
    if not rows:
        return Section("Awards", "It has no award yet.")
    text = "An award is what an auction has agreed for one period. "
    text += f"Periods {rows[0].period:,} to {rows[-1].period:,}."
    if any(row.quantity < 0 for row in rows):
        text += f" A quantity below 0 is {_verb(view, -1)}."
    if any(row.status == "alone" for row in rows):
        text += f" {WITHOUT_ALONE}"
    return Section("Awards", text, list(_charts(view)), [_latest(view)])


def _shown_rows(view: AgentView) -> list[Row]:
    """Return the present period's rows if it has an award, or else the last award's."""
    account = view.account
    return [row for row in account.awarded if row.period == view.present] or account.last_rows


def _verb(view: AgentView, quantity: float) -> str:
    return next((verb(role, quantity) for role in ROLES if role == view.role), "traded")


def _facts(view: AgentView) -> Iterator[Fact]:
    account, calendar, units = view.account, view.calendar, view.units
    last = f"period {account.last_award:,}" if account.last_award else "none"
    yield Fact("Last award", last, parts.out_of(view) if account.last_award else "")
    if calendar and calendar.start is not None and view.state != "finished":
        begun = math.floor((view.now - calendar.start) / (3600 * calendar.period_hours)) + 1
        coming = max(begun, account.through) + 1
        if coming <= calendar.periods and (begins := calendar.begins(coming)):
            yield Fact(
                f"Period {coming:,} begins",
                parts.from_now(view, begins),
                parts.moment(view, begins),
            )
    shown = _shown_rows(view)
    for row in [row for row in shown if row.quantity or row.price is not None] or shown:
        carrier, when = row.carrier.capitalize(), f"period {row.period:,}"
        quantity = figure(abs(row.quantity))
        yield Fact(f"{carrier} {_verb(view, row.quantity)}", quantity, f"{units.energy}, {when}")
        yield Fact(f"{carrier} price", units.price(row.price), f"{units.per_energy}, {when}")
    after = f"after period {account.through:,}"
    if (indoor := account.readings.get("indoor_temp")) is not None:
        yield Fact("Indoors", figure(indoor), f"°C {after}")
    for store, level in account.levels.items():
        yield Fact(capitalised(in_words(store)), figure(level), f"{units.energy} {after}")


def _charts(view: AgentView) -> Iterator[Chart]:
    rows, awarded = view.account.rows, view.account.awarded

    def by_carrier(field: str) -> list[tuple[str, int, dict[int, float | None]]]:
        known = [row for row in awarded if getattr(row, field) is not None]
        return [
            (c, k, {row.period: float(getattr(row, field)) for row in known if row.carrier == c})
            for k, c in enumerate(CARRIERS)
        ]

    def reading(label: str, style: int, field: str) -> tuple[str, int, dict[int, float | None]]:
        return label, style, {row.period: getattr(row, field) for row in rows}

    has_pump = any(row.heat_pump_input for row in rows)
    pump = [reading("heat pump input", 2, "heat_pump_input")] if has_pump else []
    stores: list[tuple[str, int, Mapping[int, float | None]]] = [
        (in_words(store), k % len(COLOURS), {row.period: row.levels.get(store) for row in rows})
        for k, store in enumerate(_stores(rows))
    ]
    indoors, units = [reading("indoors", 0, "indoor_temp")], view.units
    draw = partial(parts.over_periods, units, now=parts.now_mark(view))
    at_ends = partial(draw, at_end=True, now=parts.now_mark(view, at_end=True))
    yield draw("Traded", units.energy_label, by_carrier("quantity") + pump)
    yield draw("Prices", units.price_label, by_carrier("price"))
    yield draw("Payments", f"payment ({units.currency})", by_carrier("payment"))
    yield at_ends("Levels", f"energy stored ({units.energy})", stores)
    yield at_ends("Indoor temperature", "temperature (°C)", indoors, from_zero=False)


def _stores(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(store for row in rows for store in row.levels))


def _latest(view: AgentView) -> Table:
    every = view.account.rows
    first = sorted({row.period for row in every})[-parts.PERIODS_LISTED :][0]
    latest = sorted((row for row in every if row.period >= first), key=lambda row: -row.period)
    units, stores = view.units, _stores(latest)
    heated = any(row.indoor_temp is not None for row in latest)
    rows = [
        [
            *(str(row.period), row.carrier),
            *(figure(row.quantity), units.price(row.price, True), figure(float(row.payment))),
            *([figure(row.indoor_temp)] if heated else []),
            *(figure(row.levels.get(store)) for store in stores),
            row.status,
        ]
        for row in latest
    ]
    headings = ["Period", "Carrier", units.energy, units.per_energy, "Payment"]
    if heated:
        headings.append("Indoors °C")
    headings += [f"{capitalised(in_words(store))} {units.energy}" for store in stores] + ["Status"]
    return units.timed(parts.table("Latest periods", headings, rows, 2))
