"""The rows of an agent's statement, for each kind of award and for a period without one."""

from collections.abc import Collection, Iterable, Iterator
from decimal import Decimal
from typing import cast

from agents.account.rows import LEVEL, Figures, Row, Unawarded
from agents.blind.plan import Plan, traded
from agents.building import Building
from agents.devices.portfolio import devices_of
from agents.devices.programme import Readings, Setting
from agents.paper.subproblem import Use
from agents.participant import Participant, Position
from protocol.bills import AnyLine
from protocol.blind.messages import AnySchedule, ScheduleLine
from protocol.messages import Award
from protocol.money import exactly, in_quanta, to_text
from protocol.terms import MICRO, Carrier, Role

CUT, NO_TRADE, ABSENT = "cut pro rata", "with no trade", "the agent was absent"
"""How the notes begin that say no more than the market's own."""
ALONE = "it had no award, and planned alone at the retailer's tariff"
NO_PLAN = "it had no award, and could not plan alone"
NONE_IN_TIME = "it had no award when the period began"
LATE = "its award came late, so its devices did not follow it as planned"
COMFORT_SLACK = 1e-6
"""°C that a building may be out of its band by rounding alone."""
NOTICEABLE = 1e6
"""Quanta. Less than this of a shortfall is rounding."""


def columns(role: Role, present: Collection[str] = ()) -> list[str]:
    """Return the statement's columns.

    A store's level, a fee and an ESP's pump have one only if they are among those `present`.
    """
    own = ["heat_pump_input", "indoor_temp"]
    if role == "esp":
        own = ["heat_pump_input"] if "heat_pump_input" in present else []
    fee = ["fee"] if "fee" in present else []
    levels = [name for name in present if name.endswith(LEVEL)]
    levels.sort(key=lambda name: (name.startswith("car"), len(name), name))
    return [
        "period",
        "carrier",
        "quantity",
        "payment",
        *own,
        "price",
        "status",
        "note",
        *levels,
        *fee,
    ]


def _figures(period: int, line: AnyLine, quantity: float, payment: str) -> Figures:
    return Figures(
        period=period,
        carrier=line.carrier,
        quantity=quantity,
        payment=payment,
        price=line.price,
        status=line.status,
    )


def _row(role: Role, figures: Figures, readings: Readings, notes: Iterable[str]) -> Row:
    known = {"heat_pump_input": 0.0, "indoor_temp": None, **readings, **figures}
    known["note"] = "; ".join(notes)
    if "fee" in readings:
        known["fee"] = round(readings["fee"], 6) if figures["carrier"] == "power" else None
    return cast(Row, {column: known[column] for column in columns(role, readings)})


def _comfort(carrier: Carrier, building: Building | None, indoor: float | None) -> Iterator[str]:
    if carrier == "heat" and building and indoor is not None:
        if indoor < building.t_min - COMFORT_SLACK:
            yield "for lack of heat the building is below its comfort band"
        elif indoor > building.t_max + COMFORT_SLACK:
            yield "even unheated the building is above its comfort band"


def award_rows(award: Award, position: Position, use: Use) -> Iterator[Row]:
    """Yield a row for each carrier in an award of the paper's auction."""
    readings = {"heat_pump_input": use.pump_input}
    if use.indoor is not None:
        readings["indoor_temp"] = use.indoor
    for line in award.lines:
        notes = []
        if line.status == ("shortage" if position.role == "la" else "surplus"):
            notes.append(f"{CUT} in a {line.status}")
        offer = position.offers.get(line.carrier)
        if line.status == "no_trade" and offer and use.used[line.carrier] < offer.low * (1 - 1e-9):
            notes.append(f"{NO_TRADE}, its minimum is not met")
        notes += _comfort(line.carrier, position.building, use.indoor)
        figures = _figures(award.period, line, line.quantity, line.payment)
        yield _row(position.role, figures, readings, notes)


def schedule_rows(
    award: AnySchedule,
    plan: Plan | None,
    readings: dict[int, Readings],
    participant: Participant,
    setting: Setting,
    causes: dict[int, str],
    late: Collection[int],
) -> Iterator[Row]:
    """Yield a row for each line of a blind auction's award.

    Without the plan, which an earlier key locked, only an open award's figures are known.
    """
    unread = not (plan and plan.readings) and participant.stores
    for line in award.lines:
        quantity, payment = line.quantity, line.payment
        if quantity is None or payment is None:
            if plan is None or (line.carrier, line.period) not in plan.deals:
                continue
            whole = traded(award.role, plan.supply((line.carrier, line.period)))
            money = whole * exactly(line.quantum) * exactly(line.price or 0.0)
            quantity = in_quanta(whole, line.quantum)
            payment = to_text(round(money * Decimal(MICRO)))
        own = readings.get(line.period, {})
        notes = ["its plan could not be read, so its levels are assumed"] if unread and own else []
        if line.period in late:
            notes.append(LATE)
        cause = causes.get(line.period, "") if line.carrier == "power" else ""
        notes += _schedule_notes(line, own, cause)
        notes += _device_notes(participant, line.carrier, line.period, setting, own)
        yield _row(award.role, _figures(line.period, line, quantity, payment), own, notes)


def _device_notes(
    participant: Participant, carrier: Carrier, period: int, setting: Setting, readings: Readings
) -> Iterator[str]:
    if not readings:
        return
    for device in devices_of(participant):
        yield from (text for of, text in device.notes(period, setting, readings) if of == carrier)
    spec = participant.building
    building = spec.during(period, setting.hours, None) if spec else None
    yield from _comfort(carrier, building, readings.get("indoor_temp"))


def _schedule_notes(line: ScheduleLine, readings: Readings, cause: str) -> Iterator[str]:
    def shows(name: str) -> bool:
        return readings.get(name, 0.0) > NOTICEABLE * line.quantum

    for status, name in (("shortage", "unmet"), ("surplus", "spilt")):
        if shows(f"{line.carrier}_{name}") and line.status == status:
            yield f"{CUT} in a {status}{cause}"
        elif shows(f"{line.carrier}_{name}"):
            why = f"{NO_TRADE}, " if line.status == "no_trade" else ""
            yield f"{why}its minimum is not met"


def missed_rows(
    participant: Participant, period: int, setting: Setting, readings: Readings, why: str | None
) -> Iterator[Row]:
    """Yield the rows of a lost auction, or of any in which a building cools or a store drains."""
    if why or participant.building or participant.stores:
        for carrier in participant.markets:
            notes = [why or f"{ABSENT}, or the auction failed"]
            notes += _device_notes(participant, carrier, period, setting, readings)
            yield _row(participant.role, _nothing(period, carrier, "no_award"), readings, notes)


def alone_rows(
    participant: Participant, period: int, setting: Setting, readings: Readings, why: str | None
) -> Iterator[Row]:
    """Yield the rows of a period in which the agent followed its own plan."""
    for carrier in participant.markets:
        notes = [why] if why else []
        if participant.has_data(period):
            notes.append(ALONE)
            if f"{carrier}_unmet" in readings or f"{carrier}_spilt" in readings:
                cause = "with no market for heat, " if carrier == "heat" else ""
                notes.append(f"{cause}its minimum is not met")
            notes += _device_notes(participant, carrier, period, setting, readings)
        else:
            notes.append("its files have no data for this period, so it planned nothing")
        yield _row(participant.role, _nothing(period, carrier, "alone"), readings, notes)


def _nothing(period: int, carrier: Carrier, status: Unawarded) -> Figures:
    return Figures(
        period=period, carrier=carrier, quantity=0.0, payment=to_text(0), price=None, status=status
    )
