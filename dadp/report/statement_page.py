"""The page of one agent's folder."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal

from agents.account import UNAWARDED, Row
from agents.account.billing import calendar_of
from agents.account.rows import LEVEL, levels_in
from agents.devices.names import in_words
from dadp.outcomes import read_account, readings_of, rows_of
from dadp.parties import Party
from dadp.report import figures, stores
from dadp.report.sections import MOST_ROWS, Fact, Page, section, statement_notes
from dadp.report.tables import WITHOUT_ALONE, Table, figure, verb
from dadp.report.units import Units
from protocol.terms import CARRIERS, Role


def statement_page(agent: Party) -> Page:
    """Return the page of one agent's awards, levels and indoor temperature."""
    account = read_account(agent.log.parent)
    rows, role = rows_of(account), agent.card.agent_role if agent.card else "esp"
    units = Units.of(calendar_of(agent.log.parent, role))
    currency = next((e["currency"] for e in reversed(account) if "currency" in e), units.currency)
    units, readings = replace(units, currency=currency), readings_of(account)
    room = figures.comfort(agent.private, rows, units) if agent.private else None
    charts = [
        *figures.statement(rows, units),
        *(
            stores.level_chart(x, units)
            for x in stores.levels_of(agent.name, agent.private, readings)
        ),
        room | {"title": "Indoor temperature"} if room else None,
    ]
    notes = []
    if all(row["status"] in UNAWARDED for row in rows):
        notes.append("It has no award: no auction in which it took part has been settled.")
    if any(row["status"] == "alone" for row in rows):
        notes.append(WITHOUT_ALONE)
    if any(row["quantity"] < 0 for row in rows):
        notes.append(f"A quantity below 0 is {verb(role, -1)}.")
    if any(float(row["payment"]) < 0 for row in rows):
        paid = "what it pays" if role == "la" else "what it gets"
        notes.append(f"A payment is {paid}, and below 0 goes the other way.")
    return {
        "title": f"Statement of {agent.name}",
        "lead": "Its awards, each signed by the ETC. This page holds private data.",
        "facts": list(_facts(rows, role, units)),
        "faults": [],
        "warnings": statement_notes({agent.name: rows_of(account)}, units),
        "sections": [section("Period by period", " ".join(notes), charts, [_table(rows, units)])],
    }


def _facts(rows: Sequence[Row], role: Role, units: Units) -> Iterator[Fact]:
    for carrier in CARRIERS:
        awarded = [r for r in rows if r["carrier"] == carrier and r["status"] not in UNAWARDED]
        for sign in (1, -1):
            side = verb(role, sign)
            own = [row for row in awarded if verb(role, row["quantity"]) == side]
            if any(row["quantity"] or row["price"] is not None for row in own):
                quantity = sign * sum(row["quantity"] for row in own)
                money = sign * float(sum(Decimal(row["payment"]) for row in own))
                yield f"{carrier.capitalize()} {side}", figure(quantity), units.energy
                paid = "Paid" if side == "bought" else "Received"
                yield f"{paid} for {carrier}", figure(money), units.currency


def _device_figures(row: Row) -> dict[str, float | None]:
    return {
        "heat_pump_input": row.get("heat_pump_input"),
        "indoor_temp": row.get("indoor_temp"),
        "fee": row.get("fee"),
        **levels_in(row),
    }


def _table(rows: Sequence[Row], units: Units) -> Table:
    names = {"heat_pump_input": f"Pump input {units.energy}", "indoor_temp": "Indoors °C"}
    for key in dict.fromkeys(key for row in rows for key in levels_in(row)):
        store = in_words(key.removesuffix(LEVEL))
        names[key] = f"{store.capitalize()} {units.energy}"
    names["fee"] = units.in_money("Fee")
    devices = [_device_figures(row) for row in rows]
    extra = {key: name for key, name in names.items() if any(own.get(key) for own in devices)}
    lines = [
        [
            str(row["period"]),
            row["carrier"],
            row["status"],
            units.price(row["price"], True),
            figure(row["quantity"]),
            figure(float(row["payment"])),
            *(figure(own.get(key)) for key in extra),
        ]
        for row, own in zip(rows[:MOST_ROWS], devices, strict=False)
    ]
    money = units.priced("Price"), units.energy, units.in_money("Payment")
    footnote = "The rest are in statement.csv." if len(rows) > MOST_ROWS else ""
    headings = "Period", "Carrier", "Status", *money, *extra.values()
    return units.timed(Table("Awards", headings, lines, 3, footnote))
