"""The keys of input files in words and with their units, as `dadp check` shows them."""

import math
from typing import Any

from agents.devices.curve import CURVE_KEYS
from agents.devices.keys import PRICE
from agents.devices.trips import Trip
from agents.participant import DEVICES
from dadp_io.keys import Key
from protocol.grid import Figure
from protocol.results import span
from protocol.settings.retailer import RETAILER_KEYS

_RULE_UNITS = {
    **dict.fromkeys(("price_cap", "price_floor"), PRICE),
    **dict.fromkeys(("join_timeout", "bid_timeout", "gate_closure"), "s"),
    "period_hours": "h",
    "horizon": "periods are cleared together",
    "lookahead": "more periods are planned, but not settled",
    "zone_size": "agents at least in each zone",
}
_MEANINGS = {
    ("awards", "open"): "open: the ETC sees each agent's schedule",
    ("awards", "sealed"): "sealed: the ETC sees only each group's sums",
    ("operator", "checked"): "checked: agents make sure that the ETC tells a whole group the same",
    ("horizon", "day"): "day: the periods from midnight to midnight are cleared together",
    ("live", "True"): "true: no period is settled once it has begun",
    ("horizon", "1"): "1: each period is cleared by itself",
}


def explain_setting(key: str, value: Any, currency: str, unit: str = "MWh") -> str:
    """Put one rule of a market in words, with its unit or its meaning."""
    if meaning := _MEANINGS.get((key, str(value))):
        return meaning
    return _with_unit(value, _RULE_UNITS.get(key, ""), currency, unit)


def explain_tariff(key: str, figure: Figure, currency: str, unit: str) -> str:
    """Put one figure of a retailer's tariff in words. A series may begin after period 1."""
    if not isinstance(figure, tuple):
        words = RETAILER_KEYS[key].unit
        return "none" if math.isinf(figure) else _with_unit(figure, words, currency, unit)
    known = {period: value for period, value in enumerate(figure, 1) if not math.isnan(value)}
    text = _with_unit(tuple(known.values()), RETAILER_KEYS[key].unit, currency, unit)
    return f"{text}, for {span(min(known), max(known))}"


def explain_part(part: str, content: Any, currency: str, unit: str = "MWh") -> str:
    """Put one key of a participant's entry in words, with the units of its figures."""
    keys = _keys_of(part)

    def words(key: str, value: Any) -> str:
        if key == "name":
            return str(value)
        if key == "steps":
            return "; ".join(f"{words('max', q)} at {words('n', price)}" for q, price in value)
        if key == "trips":
            return "(" + "; ".join(explain_part(key, trip, currency, unit) for trip in value) + ")"
        return _with_unit(
            value, keys[key].unit if key in keys else _unit_of_reading(key), currency, unit
        )

    if part == "group":
        return f"it accepts no group of fewer agents than {content}"
    if part in ("car", "battery", "generation") and isinstance(content, list):
        texts = enumerate((explain_part(part, each, currency, unit) for each in content), 1)
        return ". ".join(f"{part.capitalize()} {number}: {text}" for number, text in texts)
    if isinstance(content, list):
        rest = f", ... ({len(content)})" if len(content) > 12 else ""
        return ", ".join(map(str, content[:12])) + rest
    if not isinstance(content, dict):
        return str(content)
    text = ", ".join(f"{key} {words(key, value)}" for key, value in content.items())
    if part == "chp":
        return f"back-pressure: {text}" if "ratio" in content else f"extraction: {text}"
    return text


def _unit_of_reading(key: str) -> str:
    if key == "indoor_temp":
        return "°C"
    return "MWh" if key.endswith("_level") else ""


def _keys_of(part: str) -> dict[str, Key]:
    if part in DEVICES:
        return DEVICES[part].spec.declared()
    return Trip.declared() if part == "trips" else CURVE_KEYS["la"] | CURVE_KEYS["esp"]


def _with_unit(value: Any, words: str, currency: str, unit: str) -> str:
    """Keys are declared in MWh and MW, which the market's `unit` replaces."""
    words = words.replace("t/MWh", "kg/MWh") if unit == "kWh" else words
    words = words.replace("MW", unit.removesuffix("h")).replace("money", currency)
    return f"{_figures(value)} {words}".strip()


def _figures(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{name} {_figures(item)}" for name, item in value.items()) + ")"
    if isinstance(value, tuple):
        text = ", ".join(map(_figures, value[:3]))
        if len(value) > 3:
            text += f", ... {len(value)} values from {min(value):.10g} to {max(value):.10g}"
        return f"[{text}]"
    if isinstance(value, list):
        return " ".join(map(str, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
