"""A network's components, each with its attributes as arrays over the snapshots."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dadp_io.arrays import Array
from dadp_io.errors import InputError

SIZES = {"Store": "e_nom", "Line": "s_nom", "Transformer": "s_nom"}
"""The attribute that holds a component's capacity, where it is not `p_nom`."""
SOLVER_SLACK = 1e-6
"""Set points are often a solver's results, which pass their limits by its tolerance."""


class Components:
    """All of one kind. Nothing here changes the network."""

    def __init__(self, network: Any, kind: str, source: str) -> None:
        own = network.c[kind]
        self.kind, self.source, self.periods = kind, source, len(network.snapshots)
        self.static, self.dynamic = own.static, own.dynamic
        self.piecewise = getattr(own, "piecewise", {})
        self.solved = network.is_solved
        self._series: dict[str, Array] = {}

    def __iter__(self) -> Iterator["Component"]:
        """Yield those that are active."""
        for place, name in enumerate(self.static.index):
            if "active" not in self.static or self.static["active"].iat[place]:
                yield Component(self, place, name)

    def series(self, attribute: str) -> Array:
        """Return an attribute with a row for each component. NaN stands for what is not set."""
        if attribute not in self._series:
            values = np.full((len(self.static), self.periods), np.nan)
            try:
                if attribute in self.static:
                    values[:] = self.static[attribute].to_numpy(float, na_value=np.nan)[:, None]
                if (varying := self.dynamic.get(attribute)) is not None and varying.size:
                    places = self.static.index.get_indexer(varying.columns)
                    values[places[places >= 0]] = varying.to_numpy(float).T[places >= 0]
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{self.source}: a {self.kind}'s `{attribute}` is not a number ({error}). "
                    "Correct it."
                ) from None
            self._series[attribute] = values
        return self._series[attribute]

    @cached_property
    def optimised(self) -> bool:
        """Say whether it has optimised capacities, which a file keeps even without an objective."""
        return self.solved or bool(self.static[f"{SIZES.get(self.kind, 'p_nom')}_opt"].any())


class Component:
    """One row of `Components`. Indexing it gives an attribute in each snapshot."""

    def __init__(self, of: Components, place: int, name: str) -> None:
        self.of, self.place, self.name = of, place, name
        self.kind, self.label = of.kind, f"{of.kind} {name}"

    def __getitem__(self, attribute: str) -> Array:
        """Return an attribute that needs a value in every snapshot."""
        values = self.optional(attribute)
        if np.isnan(values).any():
            raise self.fault(attribute, f"has no value in snapshot {np.isnan(values).argmax() + 1}")
        return values

    def optional(self, attribute: str) -> Array:
        """Return an attribute in each snapshot, with NaN where it is not set."""
        values: Array = self.of.series(attribute)[self.place]
        return values

    def finite(self, attribute: str, values: Array) -> Array:
        """Return the values of a set point, which unlike a limit cannot be infinite."""
        if np.isinf(values).any():
            raise self.fault(attribute, f"is infinite in snapshot {np.isinf(values).argmax() + 1}")
        return values

    def number(self, attribute: str) -> float:
        """Return an attribute that does not vary, and must be set."""
        return float(self[attribute][0])

    def text(self, attribute: str) -> str:
        """Return an attribute as text, which is empty if it is not set."""
        value = self.of.static[attribute].iat[self.place]
        return "" if value is None or value != value else str(value)

    def fault(self, attribute: str, text: str) -> InputError:
        """Return the error that names this component and attribute, for the caller to raise."""
        return InputError(f"{self.of.source}, {self.label:.80}: `{attribute}` {text}. Correct it.")

    def beyond(self, attribute: str, text: str) -> InputError:
        """Return the fault of a value that its capacity does not allow. That may be the cause."""
        if not self.extendable or self.of.optimised:
            return self.fault(attribute, text)
        key = SIZES.get(self.kind, "p_nom")
        return InputError(
            f"{self.of.source}, {self.label:.80}: its capacity is extendable, and the network is "
            f"unsolved, so dadp takes it as {self.size:g}. Then `{attribute}` {text}. Solve the "
            f"network first, or set `{key}`."
        )

    @property
    def extendable(self) -> bool:
        """Say whether PyPSA may choose its capacity."""
        return bool(self.number(f"{SIZES.get(self.kind, 'p_nom')}_extendable"))

    @cached_property
    def size(self) -> float:
        """Return its capacity: if extendable the optimised or set one, and else the given one."""
        key = SIZES.get(self.kind, "p_nom")
        if self.extendable and self.of.optimised:
            return max(self.number(f"{key}_opt"), 0.0)
        if self.extendable and not np.isnan(self.optional(f"{key}_set")[0]):
            return self.number(f"{key}_set")
        return self.number(key)

    def scaled(self, shares: Array) -> Array:
        """Return shares times its capacity. As in PyPSA, a share of 0 of infinity is 0."""
        return np.where(shares == 0, 0.0, self.size) * shares

    def limits(self, letter: str, status: Array | None = None) -> tuple[Array, Array]:
        """Return the limits of its power `p` or its energy `e`.

        A set point is both limits. `status` is 0 where it is off.
        """
        low, high = (self.scaled(self[f"{letter}_{end}_pu"]) for end in ("min", "max"))
        if status is not None:
            low, high = np.where(status, low, 0.0), np.where(status, high, 0.0)
        elif letter == "p" and self.number("committable"):
            low = np.minimum(low, 0.0)  # refused unless ignored, and then it may still be off
        if (low > high).any():
            when = f"in snapshot {(low > high).argmax() + 1}"
            raise self.fault(f"{letter}_min_pu", f"is above `{letter}_max_pu` {when}")
        return self.pinned(f"{letter}_set", low, high)

    def pinned(self, attribute: str, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the limits, both moved to this attribute's set point wherever it has one."""
        fixed = self.finite(attribute, self.optional(attribute))
        slack = SOLVER_SLACK * (1 + abs(fixed))
        if (beyond := (fixed < low - slack) | (fixed > high + slack)).any():
            raise self.beyond(attribute, f"is beyond its limits in snapshot {beyond.argmax() + 1}")
        fixed = np.clip(fixed, low, high)
        return np.where(np.isnan(fixed), low, fixed), np.where(np.isnan(fixed), high, fixed)
