"""What an agent's owner wrote in Python: a value or cost curve, or a strategy."""

import importlib.util
import math
import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from agents.curves import Segment
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from protocol.paper.pricing import PriceLine
from protocol.terms import Role

STEP = 3e-5
"""Of a numerical derivative, relative: small enough for corners, large enough for rounding."""
SAMPLES = 200
FIT = 1e-5
"""How far, relative, the marginal price of a sampled curve may be from the function's."""
FEWEST_HALVINGS, MOST_HALVINGS = 3, 16
STRATEGY_FILE = "strategy.py"
"""The copy in an agent's folder."""

Strategy = Callable[[int, list[dict[str, Any]]], Mapping[str, Any] | None]
"""From an auction's first period and the agent's statement so far, to keys that replace its own."""


def read_function(fields: Fields, key: str, folder: Path, example: str) -> tuple[Path, str] | None:
    """Return the file and the function that a key names, if it is given. This runs nothing."""
    if (text := fields.text(key, None)) is None:
        return None
    file, _, function = text.rpartition(":")
    path = folder / file
    if not (file and function.isidentifier()):
        fields.fault(key, f'must name a file and a function, such as "{example}".')
    elif not path.is_file():
        fields.fault(key, f"names {path}, which does not exist. Correct the path.")
    return path.absolute(), function


@cache
def load_function(path: Path, name: str) -> Callable[..., Any]:
    """Run the file once, and return its function. The caller answers for that being allowed."""
    return _run_file(path, name, "custom")


def _run_file(path: Path, name: str, key: str) -> Callable[..., Any]:
    module_name = f"dadp_custom_{abs(hash(path))}"
    spec = importlib.util.spec_from_loader(module_name, None)
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)  # type: ignore[arg-type]
    module.__file__ = str(path)
    try:
        with redirect_stdout(sys.stderr):  # a stray print must not spoil --json
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: loading it failed with {error!r}. Mend the file.") from None
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{path}: it has no function `{name}`. Correct `{key}`.")
    return function  # type: ignore[no-any-return]


@dataclass(frozen=True)
class StrategyFile:
    """Names a strategy: a function, an object that can be called, or a class of such objects."""

    path: Path
    function: str

    @classmethod
    def read(cls, fields: Fields, key: str, folder: Path) -> "StrategyFile | None":
        """Return the strategy that a key names, or None if it is not given."""
        named = read_function(fields, key, folder, "bids.py:withhold")
        return cls(*named) if named else None

    @property
    def label(self) -> str:
        """Return `file:function`, as messages name it."""
        return f"{self.path.name}:{self.function}"

    def load(self) -> Strategy:
        """Run the file anew, so that no two agents and no two runs share a strategy's state."""
        found = _run_file(self.path, self.function, "strategy")
        if not isinstance(found, type):
            return found
        try:
            with redirect_stdout(sys.stderr):
                made: Strategy = found()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{self.path}: `{self.function}()` raised {error!r}. Mend it, or name an object."
            ) from None
        return made


@dataclass(frozen=True)
class CustomCurve:
    """`function(quantity, **parameters)` is the value or cost, for quantities up to `size`."""

    function: Callable[..., Any]
    parameters: dict[str, float]
    role: Role
    size: float
    label: str

    def total(self, quantity: float) -> float:
        """Call the function, and refuse an error or a result that is not finite."""
        try:
            with redirect_stdout(sys.stderr):
                money = float(self.function(min(quantity, self.size), **self.parameters))
        except Exception as error:
            raise InputError(
                f"{self.label}: at a quantity of {quantity:g} it raised {error!r}. Mend it."
            ) from None
        if not math.isfinite(money):
            raise InputError(
                f"{self.label}: at a quantity of {quantity:g} it is {money}. Make it finite."
            )
        return money

    def marginal(self, quantity: float) -> float:
        """Return the derivative by finite differences of second order, or 0 past `size`."""
        if quantity > self.size or not self.size:
            return 0.0
        step = STEP * max(quantity, 1e-4 * self.size)
        if step <= quantity <= self.size - step:
            return (self.total(quantity + step) - self.total(quantity - step)) / (2 * step)
        step = step if quantity < step else -step  # at an end, look inwards only
        here, near, far = (self.total(quantity + k * step) for k in range(3))
        return (4 * near - 3 * here - far) / (2 * step)

    def meet(self, line: PriceLine, low: float, high: float) -> float:
        """Return where the marginal curve crosses the line, by Brent's method."""
        from scipy.optimize import brentq

        side = 1 if self.role == "la" else -1
        top = min(high, line.pole - 1e-15 * abs(line.pole)) if side > 0 else high

        def gain(quantity: float) -> float:
            return side * (self.marginal(quantity) - line.at(quantity))

        if top <= low or gain(low) <= 0:
            return low
        if gain(top) >= 0:
            return top
        return float(brentq(gain, low, top, xtol=1e-300, rtol=9e-16, maxiter=2000))

    def segments(self, low: float, high: float) -> list[Segment]:
        """Halve the range until a parabola fits each part. Past `size` the curve is level."""
        top = min(max(self.size, low), high)
        fitted = self._fitted(low, top, 0) if top > low else []
        return [*fitted, Segment(high - top, 0.0, 0.0)]

    def _fitted(self, start: float, end: float, halvings: int) -> list[Segment]:
        quarter = (end - start) / 4
        totals = [self.total(start + k * quarter) for k in range(5)]
        first, second, third, last = ((b - a) / quarter for a, b in pairwise(totals))
        misfit = max(abs(first - 2 * second + third), abs(second - 2 * third + last))
        fits = halvings >= FEWEST_HALVINGS and misfit <= FIT * max(abs(first), abs(last))
        if not fits and halvings < MOST_HALVINGS:
            middle, deeper = (start + end) / 2, halvings + 1
            return self._fitted(start, middle, deeper) + self._fitted(middle, end, deeper)
        slope = (last - first) / (3 * quarter)
        slope = min(slope, 0.0) if self.role == "la" else max(slope, 0.0)
        mean = (totals[-1] - totals[0]) / (end - start)
        return [Segment(end - start, mean - 2 * quarter * slope, slope)]

    def check(self) -> None:
        """Refuse a value that is not concave, or a cost that is not convex."""
        side = 1 if self.role == "la" else -1
        totals = [side * self.total(self.size * k / SAMPLES) for k in range(SAMPLES + 1)]
        gains = [after - before for before, after in pairwise(totals)]
        slack = 1e-12 * max(map(abs, totals))
        for place, (before, after) in enumerate(pairwise(gains), 1):
            if after > before + slack:
                what = "value rises" if side > 0 else "cost falls"
                raise InputError(
                    f"{self.label}: the curve slopes the wrong way: its marginal {what} near "
                    f"{self.size * place / SAMPLES:g}. Make it "
                    f"{'concave' if side > 0 else 'convex'}."
                )
