"""A key of a settings file, declared once. Reading, writing and the manual follow from it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from dadp_io.bounds import MAX_QUANTITY
from dadp_io.fields import Fields


class Key(NamedTuple):
    """One key of a table. It holds a number, unless `kind`, `choices` or `read` says otherwise."""

    unit: str
    meaning: str
    low: float = 0.0
    high: float = MAX_QUANTITY
    otherwise: str = ""
    """Its default in words, where that is no plain figure."""
    read: Callable[[Fields, Any], Any] | None = None
    """Reads a value of any other kind, given the table and the context that its caller passes."""
    quiet: bool = False
    """Whether it is written only where it is not at its default."""
    default: Any = dataclasses.MISSING
    """A key without one must be given."""
    varies: bool = True
    """Whether it may be a list or a series, in a table whose reader takes those."""
    kind: Literal["number", "whole", "text", "flag"] = "number"
    choices: tuple[str, ...] = ()
    """The words that it may be, in lower case."""

    def value(self, fields: Fields, name: str, context: object = None) -> Any:
        """Read this key from a table. If it records a fault, it returns the default, or None."""
        default = None if self.default is dataclasses.MISSING else self.default
        if self.default is dataclasses.MISSING:
            fields.require(name)
        if name not in fields:
            return default
        if self.read:
            return self.read(fields, context)
        if self.choices:
            return fields.choice(name, default, self.choices)
        if self.kind == "text":
            return fields.text(name, default)
        if self.kind == "flag":
            return fields.flag(name, default)
        if self.kind == "whole":
            return fields.whole(name, default, int(self.low), int(self.high))
        return fields.number(name, default, self.low, self.high)


def read_values(keys: Mapping[str, Key], fields: Fields, context: object = None) -> dict[str, Any]:
    """Read a table that may hold only these keys, and return the value of each."""
    fields.only(keys)
    return {name: key.value(fields, name, context) for name, key in keys.items()}
