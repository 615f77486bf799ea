"""The market's rules as keys of a TOML file."""

import dataclasses
import math
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, Literal, get_args
from zoneinfo import ZoneInfo

from dadp_io.fields import Fields, read_moment, read_zone
from dadp_io.keys import Key
from dadp_io.series.reader import SeriesReader
from protocol.settings.feeder import (
    has_lines,
    read_ratings,
    read_voltage,
    read_zones,
    voltage_table,
    zone_table,
)
from protocol.settings.lines import line_table, read_lines
from protocol.settings.retailer import read_retailer, retailer_table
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
    Operator,
    Rules,
    Settlement,
    Unit,
)

_LONGEST_CURRENCY = 12
_WEEK = 7 * 86_400

RULE_KEYS = {
    "name": Key("", "the market's name", kind="text", default=Rules.name, otherwise="the file's"),
    "periods": Key(
        "",
        'how many periods there are, or `"open"` on the clock for no last one',
        1,
        MAX_PERIODS,
        kind="whole",
        default=Rules.periods,
    ),
    "period_hours": Key("h", "how long each period is", *PERIOD_HOURS, default=Rules.period_hours),
    "price_cap": Key(
        "money/MWh",
        "the highest price",
        1e-9,
        MAX_PRICE,
        default=Rules.price_cap,
        otherwise="10000; in kWh 10",
    ),
    "price_floor": Key(
        "money/MWh",
        "the lowest price",
        -MAX_PRICE,
        MAX_PRICE,
        default=Rules.price_floor,
        otherwise="−500; in kWh −0.5",
    ),
    "algorithm": Key(
        "",
        "or `nested`, the paper's Algorithm 3, or `blind`, which is the default where only it "
        "will do",
        choices=get_args(Algorithm),
        default=Rules.algorithm,
    ),
    "settlement": Key("", "or `paper`", choices=get_args(Settlement), default=Rules.settlement),
    "publish_bids": Key(
        "", "or `final`, or `every-round`", choices=PUBLICATIONS, default=Rules.publish_bids
    ),
    "tolerance": Key("", "relative, of the stopping rule", 1e-8, 1e-2, default=Rules.tolerance),
    "max_rounds": Key(
        "",
        "the most rounds in each attempt at an auction",
        1,
        10**7,
        kind="whole",
        default=None,
        otherwise="1,000; `nested` 100,000; `blind` 600",
    ),
    "penalty": Key(
        "",
        "`nested` only: ρ as a multiple of price over mean quantity",
        1e-3,
        1e3,
        default=Rules.penalty,
    ),
    "join_timeout": Key(
        "s", "the deadline for joining the first auction", 0.01, _WEEK, default=Rules.join_timeout
    ),
    "bid_timeout": Key("s", "the deadline for each bid", 0.01, _WEEK, default=Rules.bid_timeout),
    "start": Key(
        "",
        "when period 1 begins, which puts the periods on the clock; `--in-process` does not wait "
        "for it",
        read=lambda fields, _: read_moment(fields, "start"),
        default=None,
    ),
    "gate_closure": Key(
        "s",
        "on the clock, how long before its first period an auction is held",
        0,
        52 * _WEEK,
        default=Rules.gate_closure,
    ),
    "horizon": Key(
        "periods",
        'how many are cleared together; or `"day"` on the clock, from midnight to midnight',
        1,
        MAX_HORIZON,
        kind="whole",
        default=Rules.horizon,
        quiet=True,
    ),
    "awards": Key("", "or `sealed`", choices=get_args(Awards), default=Rules.awards, quiet=True),
    "operator": Key(
        "",
        "or `checked`, so that agents make sure that the ETC tells a whole group the same",
        choices=get_args(Operator),
        default=Rules.operator,
        otherwise="`trusted`; in a scenario with sealed awards `checked`",
        quiet=True,
    ),
    "currency": Key(
        "",
        'a label for tables and charts, such as `"EUR"`',
        kind="text",
        default=Rules.currency,
        quiet=True,
    ),
    "unit": Key(
        "",
        "or `kWh`, which makes every quantity kWh, every power kW and every price per kWh",
        read=lambda fields, _: read_unit(fields) or Rules.unit,
        default=Rules.unit,
        quiet=True,
    ),
    "lookahead": Key(
        "periods",
        "how many more each auction plans but does not settle. With the horizon they are at most "
        f"{MAX_HORIZON}",
        0,
        MAX_HORIZON - 1,
        kind="whole",
        default=Rules.lookahead,
        quiet=True,
    ),
    "retailer": Key("", "a retailer's tariff, at which the market trades too", default=None),
    "live": Key(
        "",
        "`true` where real devices follow the awards, so that no period is settled once it has "
        "begun",
        kind="flag",
        default=Rules.live,
        otherwise="`false`",
        quiet=True,
    ),
    "emission_cap": Key(
        "t; in kWh kg", "the most CO₂ that plants emit over all periods", default=None
    ),
    "voltage": Key(
        "",
        "a voltage band for a radial network",
        read=lambda fields, known: read_voltage(fields, *known),
        default=None,
    ),
    "zone_size": Key(
        "agents", "makes zones of at least this size", 1, MAX_AGENTS, kind="whole", default=None
    ),
    "ratings": Key(
        "MW",
        "for `zone_size`, the public power that is connected at each node",
        read=read_ratings,
        default=(),
    ),
    "timezone": Key(
        "",
        'the clock\'s zone, such as `"Europe/Berlin"`',
        read=lambda fields, _: read_zone(fields),
        default=None,
        otherwise="the offset of `start`",
    ),
    "days": Key(
        "",
        "on the clock, calendar days in place of `periods`",
        1,
        36_600,
        kind="whole",
        default=None,
    ),
    "line": Key("", "the network's lines", read=read_lines, default=()),
    "zone": Key(
        "",
        "zones within which agents are summed and pay one price",
        read=read_zones,
        default=(),
        otherwise="one for each node",
    ),
}
"""The quiet ones are those that release 0.1 does not know, so that it reads the files that it can.

`line` is read with the number of periods, `zone` and `ratings` with the lines, and `voltage` with
both.
`retailer` may name files, so `with_retailer` reads it after all the others.
"""


def _rule(fields: Fields, name: str, context: object = None) -> Any:
    return RULE_KEYS[name].value(fields, name, context)


def read_rules(fields: Fields, name: str = Rules.name, blind_for: str | None = None) -> Rules:
    """Read a market's rules, and record their faults in `fields`.

    `blind_for` names something beside the rules that only a blind market can clear.
    """
    hours, start, unit = _rule(fields, "period_hours"), _read_start(fields), _rule(fields, "unit")
    periods = _read_periods(fields, start, hours)
    listed = OPEN_ENDED if fields.has_fault("periods", "days") else periods
    lines = _rule(fields, "line", listed)
    if "zone_size" in fields:
        has_lines(fields, "zone_size", lines)
    rules = Rules(
        name=RULE_KEYS["name"]._replace(default=name).value(fields, "name"),
        periods=periods,
        period_hours=hours,
        price_cap=_read_price(fields, "price_cap", unit),
        price_floor=_read_price(fields, "price_floor", unit),
        algorithm=_rule(fields, "algorithm"),
        settlement=_rule(fields, "settlement"),
        publish_bids=_rule(fields, "publish_bids"),
        tolerance=_rule(fields, "tolerance"),
        max_rounds=_rule(fields, "max_rounds"),
        penalty=_rule(fields, "penalty"),
        join_timeout=_rule(fields, "join_timeout"),
        bid_timeout=_rule(fields, "bid_timeout"),
        start=start,
        gate_closure=_rule(fields, "gate_closure"),
        horizon=_read_horizon(fields, hours),
        awards=_rule(fields, "awards"),
        lines=tuple(line for line in lines if line.carrier == "power"),
        pipes=tuple(line for line in lines if line.carrier == "heat"),
        currency=_rule(fields, "currency").strip(),
        unit=unit,
        lookahead=_rule(fields, "lookahead"),
        voltage=_rule(fields, "voltage", (lines, listed)),
        zones=_rule(fields, "zone", lines),
        zone_size=_rule(fields, "zone_size"),
        ratings=_rule(fields, "ratings", lines),
        live=_rule(fields, "live"),
        emission_cap=_rule(fields, "emission_cap"),
        operator=_rule(fields, "operator"),
    )
    _check_lookahead(fields, rules)
    rules = _with_algorithm(fields, rules, blind_for)
    _check_money(fields, rules)
    _check_emission_cap(fields, rules)
    _check_clock(fields, rules)
    return rules


def _check_lookahead(fields: Fields, rules: Rules) -> None:
    if rules.lookahead and rules.longest_auction > MAX_HORIZON:
        most = MAX_HORIZON - (rules.longest_auction - rules.lookahead)
        fields.fault(
            "lookahead",
            f"is {rules.lookahead}, but an auction plans at most {MAX_HORIZON} periods with its "
            f"`horizon`. Write {most} or less.",
        )


def _check_money(fields: Fields, rules: Rules) -> None:
    if not (rules.currency.isprintable() and 0 < len(rules.currency) <= _LONGEST_CURRENCY):
        fields.fault("currency", 'must be a short name or sign, such as "EUR" or "$".')
    if rules.price_floor >= rules.price_cap:
        fields.fault("price_floor", "is not below `price_cap`. Lower it, or raise the cap.")


def _check_emission_cap(fields: Fields, rules: Rules) -> None:
    is_known = not fields.has_fault("periods", "days", "horizon", "start")
    if rules.emission_cap is not None and is_known and len(rules.auction_from(1)) < rules.periods:
        fields.fault(
            "emission_cap",
            "holds over all periods, so they must be one auction. Set `horizon` to their number, "
            f"which is at most {MAX_HORIZON}.",
        )


def _check_clock(fields: Fields, rules: Rules) -> None:
    """Check the rules that need a `start`, and that the market ends within the calendar."""
    if rules.live and "start" not in fields:
        fields.fault("live", "needs a clock. Add `start`, or leave it out.")
    elif rules.live and not rules.gate_closure and not fields.has_fault("gate_closure"):
        fields.fault(
            "live",
            "settles no period that has begun, so each auction must be held before that. Add "
            "`gate_closure`, such as 300 for five minutes.",
        )
    if "start" not in fields:
        for key in {"days", "gate_closure"} & fields.table.keys():
            fields.fault(key, "needs a clock. Add `start`, or leave it out.")
    elif rules.start and rules.periods != OPEN_ENDED:
        last_year = rules.start.year + rules.periods * rules.period_hours / 8760
        if last_year > 9000:
            fields.fault("periods", "runs past the end of the calendar. Lower it.")


def with_retailer(
    fields: Fields,
    rules: Rules,
    folder: Path,
    notes: list[str],
    needed_from: int = 1,
    sources: set[Path] | None = None,
) -> Rules:
    """Add the rule `retailer` to the others. Its series start from `folder`, and need no good
    values before `needed_from`. Their files are added to `sources`."""
    if "retailer" not in fields or fields.has_fault("periods", "days", "start", "line", "voltage"):
        return rules
    files = SeriesReader(folder, rules.period_hours, None, notes, rules.start, needed_from)
    files.unit, files.currency, files.billed = rules.unit, rules.currency, True
    files.sources = set() if sources is None else sources
    return dataclasses.replace(rules, retailer=read_retailer(fields, rules, files))


def read_unit(fields: Fields) -> Unit | None:
    """Read `unit` in any case of letters. It is None if it is missing or wrong."""
    units = {unit.lower(): unit for unit in PER_MWH}
    text = fields.text("unit", None)
    if text is not None and text.strip().lower() not in units:
        fields.fault("unit", f'is {text!r}. Write "MWh" or "kWh".')
    return units.get((text or "").strip().lower())


def _read_price(fields: Fields, name: str, unit: Unit) -> float:
    """Read a price bound, whose default is declared per MWh."""
    key = RULE_KEYS[name]
    return float(key._replace(default=key.default / PER_MWH[unit]).value(fields, name))


def _read_horizon(fields: Fields, hours: float) -> int | Literal["day"]:
    value = fields.table.get("horizon")
    if not isinstance(value, str):
        return int(_rule(fields, "horizon"))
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
    """Return the rules with `blind` as their algorithm, if only that can clear them."""
    needs = {
        "a `horizon` of several periods": rules.horizon != 1,
        "a `lookahead`": rules.lookahead,
        "lines": rules.all_lines,
        "a `retailer`": "retailer" in fields,
        "the rule `live`": rules.live,
        "an `emission_cap`": rules.emission_cap is not None,
        "sealed awards": rules.awards == "sealed",
        "a checked `operator`": rules.operator == "checked",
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
    """Return what `read_rules` reads back as the same rules."""
    given = {field.name: getattr(rules, field.name) for field in dataclasses.fields(rules)}
    table = {key: value for key, value in given.items() if value is not None}
    if rules.periods == OPEN_ENDED:
        table["periods"] = "open"
    for name, key in RULE_KEYS.items():
        if key.quiet and table[name] == key.default:
            del table[name]
    del table["lines"], table["pipes"]
    if rules.all_lines:
        table["line"] = [line_table(line) for line in rules.all_lines]
    if table.pop("zones"):
        table["zone"] = [zone_table(zone) for zone in rules.zones]
    if table.pop("ratings"):
        table["ratings"] = dict(rules.ratings)
    if rules.retailer:
        table["retailer"] = retailer_table(rules.retailer)
    if rules.voltage:
        table["voltage"] = voltage_table(rules.voltage)
    if rules.start is None:
        del table["gate_closure"]
    else:
        table["start"] = rules.start.isoformat()
        if isinstance(rules.start.tzinfo, ZoneInfo):
            table["timezone"] = rules.start.tzinfo.key
    return table


def _read_start(fields: Fields) -> datetime | None:
    start: datetime | None = _rule(fields, "start")
    zone = _rule(fields, "timezone")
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
    """Read `periods`, or `days` of the market's zone, of which some have 23 or 25 hours."""
    days = _rule(fields, "days")
    if days is None and fields.table.get("periods") in ("open", math.inf):
        if "start" not in fields:
            fields.fault(
                "periods", 'is "open", which needs a clock. Add `start`, or give a number.'
            )
        return OPEN_ENDED
    if days is None or start is None:
        return int(_rule(fields, "periods"))
    end = datetime.combine(date.fromordinal(start.toordinal() + days), start.timetz())
    periods: float = (end.astimezone(UTC) - start.astimezone(UTC)).total_seconds() / 3600 / hours
    if "periods" in fields:
        fields.fault("days", "and `periods` are both given. Keep one.")
    elif abs(periods - round(periods)) > 1e-6 or not 1 <= round(periods) <= MAX_PERIODS:
        fields.fault("days", f"comes to {periods:g} periods. Give `periods` instead.")
    return min(max(round(periods), 1), MAX_PERIODS)
