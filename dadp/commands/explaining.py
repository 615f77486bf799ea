"""The keys of input files in words and with their units, as `dadp check` shows them."""

from typing import Any

from agents.devices.curve import CURVE_KEYS
from agents.devices.keys import PRICE
from agents.devices.trips import Trip
from agents.participant import DEVICES

_RULE_UNITS = {
    **dict.fromkeys(("price_cap", "price_floor"), PRICE),
    **dict.fromkeys(("join_timeout", "bid_timeout", "gate_closure"), "s"),
    "period_hours": "h",
}
_MEANINGS = {
    ("awards", "open"): "open: the ETC sees each agent's schedule",
    ("awards", "sealed"): "sealed: the ETC sees only each group's sums",
    ("horizon", "day"): "day: the periods from midnight to midnight are cleared together",
    ("horizon", "1"): "1: each period is cleared by itself",
}


def explain_setting(key: str, value: Any, currency: str) -> str:
    if meaning := _MEANINGS.get((key, str(value))):
        return meaning
    unit = "periods are cleared together" if key == "horizon" else _RULE_UNITS.get(key, "")
    return _with_unit(value, unit, currency)


def explain_part(part: str, content: Any, currency: str) -> str:
    """One key of a participant's entry."""
    if part == "group":
        return f"it accepts no group of fewer agents than {content}"
    if part == "car" and isinstance(content, list):
        cars = (explain_part(part, car, currency) for car in content)
        return ". ".join(f"Car {number}: {text}" for number, text in enumerate(cars, 1))
    if isinstance(content, list):
        return ", ".join(map(str, content[:12])) + f", ... ({len(content)})" * (len(content) > 12)
    if not isinstance(content, dict):
        return str(content)
    kind = ("back-pressure: " if "ratio" in content else "extraction: ") * (part == "chp")
    keys = (
        DEVICES[part].spec.declared() if part in DEVICES else CURVE_KEYS["la"] | CURVE_KEYS["esp"]
    )
    keys = Trip.declared() if part == "trips" else keys

    def words(key: str, value: Any) -> str:
        if key == "steps":
            return "; ".join(
                f"{words('max', size)} at {words('n', price)}" for size, price in value
            )
        if key == "trips":
            return "(" + "; ".join(explain_part("trips", trip, currency) for trip in value) + ")"
        measured = "°C" if key == "indoor_temp" else "MWh" * key.endswith("_level")
        return _with_unit(value, keys[key].unit if key in keys else measured, currency)

    return kind + ", ".join(f"{key} {words(key, value)}" for key, value in content.items())


def _with_unit(value: Any, unit: str, currency: str) -> str:
    return f"{_figures(value)} {unit.replace('money', currency)}".strip()


def _figures(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{name} {_figures(item)}" for name, item in value.items()) + ")"
    if isinstance(value, tuple):
        rest = f", ... {len(value)} values from {min(value):.10g} to {max(value):.10g}"
        return "[" + ", ".join(map(_figures, value[:3])) + rest * (len(value) > 3) + "]"
    if isinstance(value, list):
        return " ".join(value)
    return f"{value:.10g}" if isinstance(value, float) else str(value)
