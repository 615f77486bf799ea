"""The market's rules as keys of a TOML file."""

import dataclasses
import math
from datetime import UTC, date, datetime
from typing import Any, Literal, get_args
from zoneinfo import ZoneInfo

from dadp_io.fields import Fields, read_moment, read_zone
from protocol.settings.feeder import read_ratings, read_voltage, read_zones, zone_table
from protocol.settings.lines import line_table, read_lines
from protocol.terms import (
    LONGEST_DAY,
    MAX_AGENTS,
    MAX_HORIZON,
    MAX_PERIODS,
    MAX_PRICE,
    OPEN_ENDED,
    PER_MWH,
    PERIOD_HOURS,
    PUBLICATIONS,
    Algorithm,
    Awards,
    Rules,
    Settlement,
    Unit,
)

RULE_KEYS = (
    *(field.name for field in dataclasses.fields(Rules) if field.name not in ("lines", "zones")),
    *("timezone", "days", "line", "zone"),
)
_LATER_KEYS = "horizon", "awards", "currency", "unit", "lookahead"
"""Written only where they are not the default, so that release 0.1 reads the files that it can."""
_LONGEST_CURRENCY = 12
_WEEK = 7 * 86_400


def read_rules(fields: Fields, name: str = Rules.name, blind_for: str | None = None) -> Rules:
    """`blind_for` names something beside the rules that only a blind market can clear."""
    hours = fields.number("period_hours", Rules.period_hours, *PERIOD_HOURS)
    start, unit = _read_start(fields), read_unit(fields) or Rules.unit
    cap, floor = Rules.price_cap / PER_MWH[unit], Rules.price_floor / PER_MWH[unit]
    periods = _read_periods(fields, start, hours)
    lines = read_lines(fields, OPEN_ENDED if fields.has_fault("periods", "days") else periods)
    rules = Rules(
        name=fields.text("name", name),
        periods=periods,
        period_hours=hours,
        price_cap=fields.number("price_cap", cap, 1e-9, MAX_PRICE),
        price_floor=fields.number("price_floor", floor, -MAX_PRICE, MAX_PRICE),
        algorithm=fields.choice("algorithm", Rules.algorithm, get_args(Algorithm)),
        settlement=fields.choice("settlement", Rules.settlement, get_args(Settlement)),
        publish_bids=fields.choice("publish_bids", Rules.publish_bids, PUBLICATIONS),
        tolerance=fields.number("tolerance", Rules.tolerance, 1e-8, 1e-2),
        max_rounds=fields.whole("max_rounds", None, 1, 10**7),
        penalty=fields.number("penalty", Rules.penalty, 1e-3, 1e3),
        join_timeout=fields.number("join_timeout", Rules.join_timeout, 0.01, _WEEK),
        bid_timeout=fields.number("bid_timeout", Rules.bid_timeout, 0.01, _WEEK),
        start=start,
        gate_closure=fields.number("gate_closure", Rules.gate_closure, 0, 52 * _WEEK),
        horizon=_read_horizon(fields, hours),
        awards=fields.choice("awards", Rules.awards, get_args(Awards)),
        lines=lines,
        currency=fields.text("currency", Rules.currency).strip(),
        unit=unit,
        lookahead=fields.whole("lookahead", Rules.lookahead, 0, MAX_HORIZON - 1),
        voltage=read_voltage(fields, lines),
        zones=read_zones(fields, lines),
        zone_size=fields.whole("zone_size", None, 1, MAX_AGENTS),
        ratings=read_ratings(fields, lines),
    )
    if rules.lookahead and rules.longest_auction > MAX_HORIZON:
        most = MAX_HORIZON - (rules.longest_auction - rules.lookahead)
        fields.fault(
            "lookahead",
            f"is {rules.lookahead}, but an auction plans at most {MAX_HORIZON} periods with its "
            f"`horizon`. Write {most} or less.",
        )
    rules = _with_algorithm(fields, rules, blind_for)
    if not (rules.currency.isprintable() and 0 < len(rules.currency) <= _LONGEST_CURRENCY):
        fields.fault("currency", 'must be a short name or sign, such as "EUR" or "$".')
    if rules.price_floor >= rules.price_cap:
        fields.fault("price_floor", "is not below `price_cap`. Lower it, or raise the cap.")
    if "start" not in fields:
        for key in {"days", "gate_closure"} & fields.table.keys():
            fields.fault(key, "needs a clock. Add `start`, or leave it out.")
    elif start and rules.periods != OPEN_ENDED and start.year + rules.periods * hours / 8760 > 9000:
        fields.fault("periods", "runs past the end of the calendar. Lower it.")
    return rules


def read_unit(fields: Fields) -> Unit | None:
    units = {unit.lower(): unit for unit in PER_MWH}
    text = fields.text("unit", None)
    if text is not None and text.strip().lower() not in units:
        fields.fault("unit", f'is {text!r}. Write "MWh" or "kWh".')
    return units.get((text or "").strip().lower())


def _read_horizon(fields: Fields, hours: float) -> int | Literal["day"]:
    value = fields.table.get("horizon")
    if not isinstance(value, str):
        return fields.whole("horizon", 1, 1, MAX_HORIZON)
    if value.strip().lower() != "day":
        fields.fault("horizon", f'is {value!r}. Write a number of periods, or "day".')
    elif "start" not in fields:
        fields.fault("horizon", 'is "day", which needs a clock. Add `start`, or give a number.')
    elif hours * MAX_HORIZON < LONGEST_DAY:
        fields.fault("horizon", f'is "day", which has over {MAX_HORIZON} periods. Give a number.')
    else:
        return "day"
    return 1


def _with_algorithm(fields: Fields, rules: Rules, blind_for: str | None) -> Rules:
    """What only `blind` can clear makes it the default."""
    needs = {
        "a `horizon` of several periods": rules.horizon != 1,
        "a `lookahead`": rules.lookahead,
        "lines": rules.lines,
        "sealed awards": rules.awards == "sealed",
    }
    need = next((text for text, applies in needs.items() if applies), blind_for)
    if need and "algorithm" in fields and rules.algorithm != "blind":
        fields.fault(
            "algorithm",
            f"is {rules.algorithm}, which clears each period by itself at one price, from open "
            f'bids, and so cannot have {need}. Leave it out, or write "blind".',
        )
    elif need or rules.algorithm == "blind":
        if rules.settlement != "balanced":
            fields.fault(
                "settlement",
                'is "paper", but a blind market has no weights: everyone trades at the price. '
                "Leave it out.",
            )
        if rules.publish_bids != "none":
            fields.fault("publish_bids", "is set, but a blind market has no bids. Leave it out.")
        return dataclasses.replace(rules, algorithm="blind")
    return rules


def rules_table(rules: Rules) -> dict[str, Any]:
    """What `read_rules` reads back as the same rules."""
    given = {field.name: getattr(rules, field.name) for field in dataclasses.fields(rules)}
    table = {key: value for key, value in given.items() if value is not None}
    if rules.periods == OPEN_ENDED:
        table["periods"] = "open"
    for key in _LATER_KEYS:
        if table[key] == getattr(Rules, key):
            del table[key]
    if table.pop("lines"):
        table["line"] = [line_table(line) for line in rules.lines]
    if table.pop("zones"):
        table["zone"] = [zone_table(zone) for zone in rules.zones]
    if table.pop("ratings"):
        table["ratings"] = dict(rules.ratings)
    if rules.voltage:
        table["voltage"] = dataclasses.asdict(rules.voltage)
    if rules.start is None:
        del table["gate_closure"]
    else:
        table["start"] = rules.start.isoformat()
        if isinstance(rules.start.tzinfo, ZoneInfo):
            table["timezone"] = rules.start.tzinfo.key
    return table


def _read_start(fields: Fields) -> datetime | None:
    start, zone = read_moment(fields, "start"), read_zone(fields)
    if start is None:
        return None
    if not 1900 < start.year < 9000:
        fields.fault("start", "is not in a usable year. Correct it.")
    elif start.tzinfo:
        return start.astimezone(zone) if zone else start
    elif zone is None:
        fields.fault("start", 'has no zone. Add timezone = "Europe/Berlin", or an offset: +01:00.')
    elif start.replace(tzinfo=zone).utcoffset() != start.replace(tzinfo=zone, fold=1).utcoffset():
        fields.fault("start", "falls in a change of the clocks. Add its offset, such as +02:00.")
    else:
        return start.replace(tzinfo=zone)
    return None


def _read_periods(fields: Fields, start: datetime | None, hours: float) -> int:
    """`days` counts calendar days in the market's zone, so some have 23 or 25 hours."""
    days = fields.whole("days", None, 1, 36_600)
    if days is None and fields.table.get("periods") in ("open", math.inf):
        if "start" not in fields:
            fields.fault(
                "periods", 'is "open", which needs a clock. Add `start`, or give a number.'
            )
        return OPEN_ENDED
    if days is None or start is None:
        return fields.whole("periods", 1, 1, MAX_PERIODS)
    end = datetime.combine(date.fromordinal(start.toordinal() + days), start.timetz())
    periods = (end.astimezone(UTC) - start.astimezone(UTC)).total_seconds() / 3600 / hours
    if "periods" in fields:
        fields.fault("days", "and `periods` are both given. Keep one.")
    elif abs(periods - round(periods)) > 1e-6 or not 1 <= round(periods) <= MAX_PERIODS:
        fields.fault("days", f"comes to {periods:g} periods. Give `periods` instead.")
    return min(max(round(periods), 1), MAX_PERIODS)
