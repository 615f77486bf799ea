"""The keys of a value or cost curve, and its offer in a period. Both markets use them."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from agents.curves import Curve, QuadraticCost, QuadraticValue, Scaled, Steps
from agents.custom import CustomCurve, load_function, read_function
from agents.devices.keys import (
    CURVATURE,
    PRICE,
    Entry,
    Series,
    check_order,
    over_periods,
    read_keys,
    value_in,
)
from agents.devices.names import NAME
from dadp_io.fields import Fields
from dadp_io.keys import Key
from protocol.terms import MAX_PRICE, MAX_QUANTITY, Role

COEFFICIENTS: dict[Role, tuple[str, str]] = {"la": ("alpha", "beta"), "esp": ("n", "m")}
"""The linear and the quadratic one."""


class Offer(NamedTuple):
    """A curve and its limits in one period. An LA's limits apply to what it uses."""

    curve: Curve
    low: float
    high: float


@dataclass(frozen=True)
class CustomSpec:
    """Names a function. Its file is run only when a curve is asked for."""

    path: Path
    function: str
    parameters: dict[str, Series]

    def curve(self, role: Role, period: int, size: float) -> CustomCurve:
        """Load the function, and return its checked curve with this period's parameters."""
        parameters = {key: value_in(series, period) for key, series in self.parameters.items()}
        label = f"{self.path}, `{self.function}`"
        curve = CustomCurve(load_function(self.path, self.function), parameters, role, size, label)
        curve.check()
        return curve


@dataclass(frozen=True)
class CurveSpec:
    """One carrier's entry: a quadratic curve, unless `steps` or `custom` is given."""

    linear: Series = 0.0
    """α or n."""
    quadratic: Series = 0.0
    """β or m."""
    min: Series = 0.0
    max: Series | None = None
    steps: tuple[tuple[Series, Series], ...] = ()
    custom: CustomSpec | None = None
    scale: float = 1.0
    """Multiplies the whole curve. A strategy or a sweep sets it; no file does."""
    ramp: Series | None = None
    """MW an hour."""
    ramp_down: Series | None = None
    """None is `ramp`."""
    emissions: Series | None = None
    name: str | None = None

    def offer(self, role: Role, period: int) -> Offer:
        """Return the curve and its limits in one period: a value for an LA, a cost for an ESP."""
        linear, quadratic = value_in(self.linear, period), value_in(self.quadratic, period)
        curve: Curve
        high = MAX_QUANTITY
        if self.custom:
            curve = self.custom.curve(role, period, value_in(self.max or 0.0, period))
        elif self.steps:
            blocks = [(value_in(q, period), value_in(p, period)) for q, p in self.steps]
            blocks.sort(key=lambda block: block[1], reverse=role == "la")
            last = blocks[-1][1]
            curve = Steps(tuple(blocks), beyond=min(last, 0.0) if role == "la" else last)
            high = curve.size
        elif role == "la":
            curve = QuadraticValue(linear, quadratic)
            high = 0.0 if linear < 0 < quadratic else min(curve.peak, high)
        else:
            curve = QuadraticCost(quadratic, linear)
        if self.max is not None:
            stated = value_in(self.max, period)
            high = min(stated, high) if self.steps else stated
        low = value_in(self.min, period)
        return Offer(curve if self.scale == 1 else Scaled(curve, self.scale), low, max(low, high))


def read_curve(fields: Fields, reader: Entry, role: Role) -> CurveSpec:
    """Return the curve that a table describes, and record its faults in `fields`."""
    before, (linear, quadratic) = len(fields.faults), COEFFICIENTS[role]
    read = read_keys(CURVE_KEYS[role], fields, reader)
    if (parameters := read.pop("parameters")) and read["custom"]:
        read["custom"] = replace(read["custom"], parameters=parameters)
    if read.get("ramp_down") is not None and read["ramp"] is None:
        read["ramp"] = MAX_QUANTITY
    spec = CurveSpec(read.pop(linear), read.pop(quadratic), **read)
    if spec.max is not None and not fields.has_fault("max"):
        check_order(fields, "min", spec.min, "max", spec.max)
    forms = [key for key in ("steps", "custom", linear, quadratic) if key in fields]
    if len(forms) > 1 and forms[0] != linear:
        fields.fault(forms[0], f"and `{forms[1]}` describe two curves. Keep one.")
    if len(fields.faults) == before:
        _check_complete(fields, spec, forms, role)
    return spec


def curve_table(spec: CurveSpec, role: Role, key: str) -> dict[str, Any]:
    """Return what `read_curve` reads back as the same curve. Code is named by its place."""
    curve: dict[str, Any] = dict(
        zip(COEFFICIENTS[role], (spec.linear, spec.quadratic), strict=True)
    )
    if spec.custom:
        curve = {"custom": f"{key}_curve.py:{spec.custom.function}"}
        curve["parameters"] = spec.custom.parameters
    elif spec.steps:
        curve = {"steps": spec.steps}
    limits = {"min": spec.min, "max": spec.max, "ramp": spec.ramp, "ramp_down": spec.ramp_down}
    limits["emissions"] = spec.emissions
    curve = {"name": spec.name} | curve if spec.name else curve
    return curve | {name: limit for name, limit in limits.items() if limit is not None}


def _check_complete(fields: Fields, spec: CurveSpec, forms: list[str], role: Role) -> None:
    linear, quadratic = COEFFICIENTS[role]
    fixed = spec.max is not None and all(a == b for _, (a, b) in over_periods(spec.min, spec.max))
    if not forms and not fixed:
        fields.fault(
            None,
            f"it has no curve. Give `{linear}` and `{quadratic}`, or `steps`, or the same "
            "`min` and `max`.",
        )
    elif spec.custom and spec.max is None:
        fields.fault("max", "is missing. A custom curve needs it.")
    elif spec.steps:
        for period, (low, *sizes) in over_periods(spec.min, *(size for size, _ in spec.steps)):
            if low > sum(sizes) * (1 + 1e-12):
                fields.fault("min", f"is above the sum of the steps{period}. Lower it.")
                break
    elif role == "la" and not spec.custom and not fixed:
        if forms == ["beta"]:
            fields.fault("alpha", "is missing. Add it.")
        elif spec.max is None and any(not beta for _, (beta,) in over_periods(spec.quadratic)):
            fields.fault("max", "is missing. With `beta` at 0 nothing else limits this buyer.")


def _steps(fields: Fields, reader: Entry, role: Role) -> tuple[tuple[Series, Series], ...]:
    steps = fields.table["steps"]
    if not (
        steps
        and isinstance(steps, list)
        and all(isinstance(s, list) and len(s) == 2 for s in steps)
    ):
        fields.fault(
            "steps", "must be blocks of [quantity, price], such as [[10, 18.0], [15, 26.5]]."
        )
        return ()
    before, blocks = len(fields.faults), []
    for number, (size, price) in enumerate(steps, 1):
        block = Fields(
            {"quantity": size, "price": price}, f"{fields.where}, step {number}", fields.faults
        )
        size = reader.figure(block, "quantity", _KEYS["min"])
        blocks.append((size, reader.figure(block, "price", COST["n"])))
    sign, way = (1, "fall") if role == "la" else (-1, "rise")
    for period, prices in over_periods(*(price for _, price in blocks)):
        if len(fields.faults) == before and any(sign * (b - a) > 0 for a, b in pairwise(prices)):
            fields.fault("steps", f"slope the wrong way{period}. Order them so that prices {way}.")
    return tuple(blocks)


def _custom(fields: Fields, reader: Entry) -> CustomSpec | None:
    named = read_function(fields, "custom", reader.folder, "curves.py:value")
    return CustomSpec(*named, {}) if named else None


def _parameters(fields: Fields, reader: Entry) -> dict[str, Series]:
    if "custom" not in fields:
        fields.fault("parameters", "belongs to a custom curve. Add `custom`, or remove it.")
    inner, anything = fields.inner("parameters"), Key("", "", -1e300, 1e300)
    return {name: reader.figure(inner, name, anything) for name in inner.table} if inner else {}


COST = {
    "n": Key(PRICE, "the linear term of the cost m·s² + n·s", -MAX_PRICE, MAX_PRICE, default=0.0),
    "m": Key(CURVATURE, "its quadratic term", high=1e30, default=0.0),
}
_VALUE = {
    "alpha": COST["n"]._replace(meaning="the linear term of the value α·d − β·d²"),
    "beta": COST["m"]._replace(meaning="its quadratic term. The value is flat past its peak"),
}
_STEPS = Key("", "blocks of [MWh, price], in place of the two terms", default=())
_KEYS = {
    "min": Key("MWh", "the least in a period", default=0.0),
    "max": Key("MWh", "the most in a period", otherwise="unlimited", default=None),
    "custom": Key("", "your own function, as `file.py:name`", read=_custom, default=None),
    "parameters": Key("", "that function's further arguments", read=_parameters, default=None),
}
_RAMP = Key("MW/h", "how fast a plant's output may change", otherwise="none", default=None)
_RAMP_DOWN = _RAMP._replace(meaning="how fast it may fall", otherwise="`ramp`")
EMISSIONS = Key("t/MWh", "the CO₂ of what it sells", high=100, default=None)
CURVE_KEYS: dict[Role, dict[str, Key]] = {
    role: terms | {"steps": _STEPS._replace(read=partial(_steps, role=role))} | _KEYS
    for role, terms in zip(COEFFICIENTS, (_VALUE, COST), strict=True)
}
CURVE_KEYS["esp"] |= {"ramp": _RAMP, "ramp_down": _RAMP_DOWN, "emissions": EMISSIONS, "name": NAME}
