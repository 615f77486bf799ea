"""The keys that a strategy returns: any prices, and limits that lie within the true ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents.devices.curve import COEFFICIENTS, CURVE_KEYS, CurveSpec
from agents.devices.keys import ABOVE_ZERO, Series, Spec, value_in
from agents.devices.programme import Setting
from agents.devices.store import StoreSpec
from agents.inputs.entry import EntryReader
from agents.participant import DEVICES, Participant, as_owned
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.keys import Key
from dadp_io.notes import listing
from dadp_io.series.reader import SeriesReader
from protocol.terms import MAX_QUANTITY, OPEN_ENDED, Role

PRICES = (
    *("alpha", "beta", "n", "m", "steps", "parameters", "scale"),
    *("wear", "charge_cost", "level_cost", "spill_cost"),
)
UPPER_LIMITS = (
    *("max", "ramp", "ramp_down", "max_heat", "t_max", "import_limit", "export_limit"),
    *("capacity", "max_level", "power", "charge_power", "discharge_power"),
)
LOWER_LIMITS = "min", "t_min", "min_level", "end"
ROUNDING = 1e-12
"""The share by which a limit that was worked out may pass the true one."""
_SCALE = Key("", "multiplies the whole curve", ABOVE_ZERO, 1e9, varies=False)
_PARAMETER = Key("", "", -1e300, 1e300)


def as_bid(own: Participant, fields: Fields, periods: range, setting: Setting) -> Participant:
    """Return the participant with these keys in place of its own, or raise their faults."""
    length = None if setting.periods == OPEN_ENDED else setting.periods
    reader = EntryReader(own.role, SeriesReader(Path(), setting.hours, length))
    trading = [period for period in periods if own.carriers(period)]
    fields.only([*own.curves, *(key for key in ("generation", *DEVICES) if own.owned(key))])
    fields.check()
    curves, devices = dict(own.curves), {}
    for carrier, curve in own.curves.items():
        if part := fields.inner(carrier):
            curves[carrier] = _curve(curve, own.role, part, reader, trading)
    for key in (key for key in fields.table if key not in curves):
        specs = list(own.owned(key))
        for place, part in _entries(fields, key, _names(own, key)).items():
            if key == "generation":
                specs[place] = _curve(specs[place], "esp", part, reader, trading)
            else:
                specs[place] = _device(specs[place], part, reader, trading)
        devices[key] = as_owned(key, specs)
    fields.check()
    return replace(own, curves=curves, **devices)


def check_comfort(
    bid: Participant, own: Participant, periods: range, hours: float, indoor: float | None
) -> None:
    """Refuse a narrower comfort band that would lead past the true limits on heat."""
    heat, claimed, true = own.curves.get("heat"), bid.building, own.building
    if heat is None or claimed is None or true is None or claimed == true:
        return
    coolest = warmest = indoor
    for period in filter(own.carriers, periods):
        band, cool, warm = (
            spec.during(period, hours, start)
            for spec, start in ((claimed, None), (true, coolest), (true, warmest))
        )
        coolest = max(cool.temperature_after(value_in(heat.min, period)), cool.t_min)
        warmest = min(warm.temperature_after(min(most_of(heat, period), MAX_QUANTITY)), warm.t_max)
        if band.t_min > max(warmest, warm.t_min) or band.t_max < min(coolest, cool.t_max):
            raise InputError(
                f"its building cannot be kept from {band.t_min:g} to {band.t_max:g} °C in period "
                f"{period} within its true limits on heat. Widen that band."
            )
        coolest, warmest = max(coolest, band.t_min), max(min(warmest, band.t_max), band.t_min)


def _names(own: Participant, key: str) -> list[str]:
    """Return what the readings call the devices under a key, be that by name or by place."""
    if key == "generation":  # an ESP's `power` curve comes before them
        return list(own.plants)[-len(own.owned(key)) :]
    return list(own.named(key))


def _entries(fields: Fields, key: str, names: list[str]) -> dict[int, Fields]:
    """Return the tables by the places of their devices, which they give by `name` or by order."""
    parts, found = EntryReader.tables(fields, key, key), {}
    for order, part in enumerate(parts):
        name = part.table.get("name")
        place = names.index(name) if name in names else order
        if name is not None and name not in names:
            part.fault(
                "name", f"is {name!r}, which none of its own has. Give one of: {listing(names)}."
            )
        elif name is None and len(parts) != len(names):
            part.fault(None, f"it has {len(names)} of them. List them all, or give a `name`.")
        elif place in found:
            part.fault(None, "an earlier table is for the same device. Keep one.")
        else:
            found[place] = part
    return found


def _read(keys: Mapping[str, Key], fields: Fields, reader: EntryReader) -> dict[str, Any]:
    """Return the values of the keys that are given, or none if one of them has a fault."""
    before, values = len(fields.faults), dict[str, Any]()
    fields.only(keys)
    for name, given in fields.table.items():
        if name == "name" or name not in keys:
            continue
        key = keys[name]
        if name not in (*PRICES, *UPPER_LIMITS, *LOWER_LIMITS):
            fields.fault(name, "is a fact of the device, which no bid changes. Leave it out.")
        elif name == "parameters":
            inner = fields.inner(name) or Fields({}, fields.where)
            values[name] = {each: reader.figure(inner, each, _PARAMETER) for each in inner.table}
        elif isinstance(given, dict):
            fields.fault(name, "is a table. Give numbers.")
        else:
            values[name] = (
                key.read(fields, reader) if key.read else reader.figure(fields, name, key)
            )
    return values if len(fields.faults) == before else {}


def _curve(
    true: CurveSpec, role: Role, fields: Fields, reader: EntryReader, periods: list[int]
) -> CurveSpec:
    """Return the curve as it is bid, and record where that passes the true limits."""
    values = _read(CURVE_KEYS[role] | {"scale": _SCALE}, fields, reader)
    linear, quadratic = COEFFICIENTS[role]
    bid, has_terms = true, linear in values or quadratic in values
    if "steps" in values and has_terms:
        fields.fault("steps", f"and `{linear}` or `{quadratic}` describe two curves. Keep one.")
    if "steps" in values or has_terms:
        bid = replace(bid, steps=values.pop("steps", ()), custom=None)
    if has_terms:
        terms = values.pop(linear, true.linear), values.pop(quadratic, true.quadratic)
        bid = replace(bid, linear=terms[0], quadratic=terms[1])
    if has_terms and true.steps and periods:  # whose sum was its limit
        sizes = tuple(most_of(true, period) for period in range(periods[0], periods[-1] + 1))
        bid = replace(bid, max=sizes[:1] * (periods[0] - 1) + sizes)
    if "parameters" in values and bid.custom:
        parameters = bid.custom.parameters | values.pop("parameters")
        bid = replace(bid, custom=replace(bid.custom, parameters=parameters))
    elif values.pop("parameters", None) is not None:
        fields.fault("parameters", "belongs to a custom curve. Leave it out.")
    for name in ("ramp", "ramp_down"):
        if true.ramp is None and values.pop(name, None) is not None:
            fields.fault(name, "needs a plant that has a `ramp` of its own. Leave it out.")
    bid = replace(bid, scale=true.scale * values.pop("scale", 1.0), **values)
    for period in periods:
        _check_curve_limits(bid, true, fields, period)
        is_level = not (bid.custom or value_in(bid.quadratic, period))
        if role == "la" and has_terms and is_level and most_of(bid, period) == math.inf:
            fields.fault("max", "is missing. With `beta` at 0 nothing else limits this buyer.")
        if fields.faults:
            break
    return bid


def _check_curve_limits(bid: CurveSpec, true: CurveSpec, fields: Fields, period: int) -> None:
    most, least = most_of(bid, period), value_in(bid.min, period)
    upper = "steps" if bid.steps and "max" not in fields else "max"
    _check_limit(fields, upper, most, most_of(true, period), period)
    _check_limit(fields, "min", least, value_in(true.min, period), period)
    _in_order(fields, "min", least, upper, most, period)
    for name, own, real in zip(("ramp", "ramp_down"), _ramps(bid), _ramps(true), strict=True):
        _check_limit(fields, name, value_in(own, period), value_in(real, period), period)


def most_of(spec: CurveSpec, period: int) -> float:
    """Return a curve's upper limit. A value's peak is none, since a buyer can take more."""
    stated = math.inf if spec.max is None else value_in(spec.max, period)
    blocks = sum(value_in(size, period) for size, _ in spec.steps) if spec.steps else math.inf
    return min(stated, blocks)


def _ramps(spec: CurveSpec) -> tuple[Series, Series]:
    up = math.inf if spec.ramp is None else spec.ramp
    return up, up if spec.ramp_down is None else spec.ramp_down


def _device(true: Spec, fields: Fields, reader: EntryReader, periods: list[int]) -> Spec:
    bid: Spec = replace(true, **_read(true.declared(), fields, reader))  # type: ignore[type-var]
    own, real = _limits(bid), _limits(true)
    for period in periods:
        now = {name: value_in(series, period) for name, series in own.items()}
        for name, series in real.items():
            is_implied = name.endswith("_power") and name not in fields
            _check_limit(
                fields, "power" if is_implied else name, now[name], value_in(series, period), period
            )
        for low, high in (("t_min", "t_max"), ("min_level", "max_level")):
            if low in now:
                _in_order(fields, low, now[low], high, now[high], period)
        if fields.faults:
            return true
    if isinstance(bid, StoreSpec) and isinstance(true, StoreSpec):
        # A smaller store would lose what it holds above its capacity. This one sells it.
        highest = bid.highest if isinstance(bid.highest, tuple) else (bid.highest,)
        if bid.capacity < true.capacity:
            levels = tuple(min(level, bid.capacity) for level in highest)
            return replace(bid, capacity=true.capacity, max_level=levels)
    return bid


def _limits(spec: Spec) -> dict[str, Series]:
    """A store's are those in force, since some of its keys stand in for others."""
    if isinstance(spec, StoreSpec):
        return {
            "capacity": spec.capacity,
            "max_level": spec.highest,
            "charge_power": spec.charging,
            "discharge_power": spec.discharging,
            "min_level": spec.min_level,
            "end": spec.end,
        }
    names = (name for name in spec.declared() if name in (*UPPER_LIMITS, *LOWER_LIMITS))
    return {name: getattr(spec, name) for name in names}


def _check_limit(fields: Fields, name: str, bid: float, true: float, period: int) -> None:
    is_lower = name in LOWER_LIMITS
    if (true - bid if is_lower else bid - true) > ROUNDING * abs(true):
        fields.fault(
            name,
            f"comes to {bid:.10g} in period {period}, {'below' if is_lower else 'above'} the "
            f"true {true:.10g}, so its devices could not deliver. Keep within its own limits.",
        )


def _in_order(fields: Fields, first: str, low: float, second: str, high: float, when: int) -> None:
    if low - high > ROUNDING * abs(high):
        fields.fault(
            first, f"is {low:.10g} in period {when}, above `{second}` of {high:.10g}. Correct one."
        )
