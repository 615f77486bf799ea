"""The rows of an agent's statement, for each kind of award and for a period without one."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from agents.blind.plan import Plan, traded
from agents.building import Building
from agents.devices.programme import Readings
from agents.paper.subproblem import Use
from agents.participant import STORES, Participant, Position
from protocol.blind.messages import Schedule, ScheduleLine
from protocol.messages import Award
from protocol.money import exactly, in_quanta, to_text
from protocol.terms import MICRO, Carrier, Role

Row = dict[str, Any]

COMFORT_SLACK = 1e-6
"""°C that a building may be out of its band by rounding alone."""
NOTICEABLE = 1e6
"""Quanta. Less than this of a shortfall, or of a store's cycling, is rounding."""
_LEVELS = tuple(f"{store}_level" for store in STORES)


def columns(role: Role, present: Iterable[str] = ()) -> list[str]:
    """A store's level has a column if it is among those `present`."""
    own = ["heat_pump_input", "indoor_temp"] if role == "la" else []
    levels = [level for level in _LEVELS if level in present]
    return ["period", "carrier", "quantity", "payment", *own, "price", "status", "note", *levels]


def _row(role: Role, figures: Row, readings: Readings, notes: Iterable[str]) -> Row:
    row = {"heat_pump_input": 0.0, "indoor_temp": None, "note": "; ".join(notes)}
    known = row | readings | figures
    return {column: known[column] for column in columns(role, readings)}


def _comfort(carrier: Carrier, building: Building | None, indoor: float | None) -> Iterator[str]:
    if carrier == "heat" and building and indoor is not None:
        if indoor < building.t_min - COMFORT_SLACK:
            yield "for lack of heat the building is below its comfort band"
        elif indoor > building.t_max + COMFORT_SLACK:
            yield "even unheated the building is above its comfort band"


def award_rows(award: Award, position: Position, use: Use) -> Iterator[Row]:
    readings = {"heat_pump_input": use.pump_input}
    readings |= {} if use.indoor is None else {"indoor_temp": use.indoor}
    for line in award.lines:
        notes = []
        if line.status == ("shortage" if position.role == "la" else "surplus"):
            notes.append(f"cut pro rata in a {line.status}")
        offer = position.offers.get(line.carrier)
        if line.status == "no_trade" and offer and use.used[line.carrier] < offer.low * (1 - 1e-9):
            notes.append("with no trade, its minimum is not met")
        notes += _comfort(line.carrier, position.building, use.indoor)
        yield _row(position.role, line._asdict() | {"period": award.period}, readings, notes)


def schedule_rows(
    award: Schedule, plan: Plan | None, participant: Participant, hours: float
) -> Iterator[Row]:
    """Without the plan, which an earlier key locked, only an open award's figures are known."""
    for line in award.lines:
        figures = line._asdict()
        if line.quantity is None:
            if plan is None or (line.carrier, line.period) not in plan.deals:
                continue
            whole = traded(award.role, plan.supply((line.carrier, line.period)))
            money = whole * exactly(line.quantum) * exactly(line.price or 0.0)
            figures["quantity"] = in_quanta(whole, line.quantum)
            figures["payment"] = to_text(round(money * Decimal(MICRO)))
        readings = plan.readings.get(line.period, {}) if plan else {}
        building = spec.during(line.period, hours, None) if (spec := participant.building) else None
        comfort = _comfort(line.carrier, building, readings.get("indoor_temp"))
        yield _row(award.role, figures, readings, [*_schedule_notes(line, readings), *comfort])


def _schedule_notes(line: ScheduleLine, readings: Readings) -> Iterator[str]:
    def shows(name: str) -> bool:
        return readings.get(name, 0.0) > NOTICEABLE * line.quantum

    for status, name in (("shortage", "unmet"), ("surplus", "spilt")):
        if shows(f"{line.carrier}_{name}") and line.status == status:
            yield f"cut pro rata in a {status}"
        elif shows(f"{line.carrier}_{name}"):
            yield "with no trade, " * (line.status == "no_trade") + "its minimum is not met"
    for store, carrier in STORES.items():
        if carrier == line.carrier and shows(f"{store}_cycled"):
            yield f"the {store.replace('_', ' ')} charges and discharges at once"


def missed_rows(
    participant: Participant, period: int, hours: float, readings: Readings
) -> Iterator[Row]:
    """Only a building's: it cools, and its owner should see that."""
    if participant.building:
        building = participant.building.during(period, hours, None)
        for carrier in participant.markets:
            figures: Row = {"period": period, "carrier": carrier, "quantity": 0.0, "price": None}
            figures |= {"payment": to_text(0), "status": "no_award"}
            notes = ["the agent was absent, or the auction failed"]
            notes += _comfort(carrier, building, readings.get("indoor_temp"))
            yield _row(participant.role, figures, readings, notes)
