"""Each message's shape on the wire: a map with its class's fields, whose values msgspec checks."""

import sys
import types
import typing
from functools import cache
from itertools import repeat
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta
from msgspec.structs import astuple

from protocol.blind.messages import Blob
from protocol.messages import Line
from protocol.terms import CARRIERS, MAX_AGENTS, MAX_HORIZON, MAX_NAME

SIGNATURE = 64
LONGEST_LIST = len(CARRIERS) * MAX_HORIZON

_LARGEST = sys.float_info.max
_PLAIN: dict[Any, tuple[Any, str]] = {
    float: (Annotated[float, Meta(ge=-_LARGEST, le=_LARGEST)], "a finite number"),
    int: (Annotated[int, Meta(ge=0, lt=2**53)], "a whole number"),
    bool: (bool, "true or false"),
    Blob: (bytes, "bytes"),
    str: (Annotated[str, Meta(max_length=2 * MAX_NAME)], "a short string"),
    bytes: (Annotated[bytes, Meta(max_length=SIGNATURE)], "a short string"),
}
"""For each plain annotation, what msgspec holds a value to, and the words for that."""


class Shape:
    """A NamedTuple, and the Struct that stands for it on the wire."""

    def __init__(self, record: Any, line: Any, head: tuple[tuple[str, Any], ...] = ()) -> None:
        """`line` is the route's form of a signal's lines, and `head` the constants that lead."""
        self.record, self.head = record, tuple(value for _, value in head)
        self.hints: dict[str, Any] = dict(record.__annotations__)
        self.parts: dict[str, tuple[int, bool, Shape]] = {}
        """The fields that hold records: the place of each, if it is a list, and their shape."""
        fields: list[tuple[str, Any]] = [(name, Literal[value]) for name, value in head]
        for place, (name, hint) in enumerate(self.hints.items()):
            listed = getattr(hint, "__origin__", None) is list
            item = typing.get_args(hint)[0] if listed else hint
            item = line if item == Line else item
            if hasattr(item, "_fields"):
                part = Shape(item, line)
                self.parts[name] = place, listed, part
                fields.append((name, _list_of(part.struct) if listed else part.struct))
            else:
                fields.append((name, checked(hint)))
        self.struct: Any = msgspec.defstruct(
            record.__name__, fields, forbid_unknown_fields=True, gc=False
        )
        self._parts, self._skipped = tuple(self.parts.values()), len(head)

    def to_struct(self, record: Any) -> Any:
        """Return a record's Struct, and raise TypeError if it or a part is of another class."""
        if type(record) is not self.record:
            raise TypeError(f"a {type(record).__name__} may not pass as a {self.record.__name__}")
        if self._parts:
            record = list(record)
            for place, listed, part in self._parts:
                value, make = record[place], part.to_struct
                record[place] = list(map(make, value)) if listed else make(value)
        return self.struct(*self.head, *record)

    def from_struct(self, struct: Any) -> Any:
        """Return the record that a Struct stands for, without its leading constants."""
        values: Any = astuple(struct)[self._skipped :]
        if self._parts:
            values = list(values)
            for place, listed, part in self._parts:
                value = values[place]
                values[place] = part.from_structs(value) if listed else part.from_struct(value)
        return tuple.__new__(self.record, values)

    def from_structs(self, structs: list[Any]) -> list[Any]:
        """Convert a list. An award has hundreds of flat lines, which need no call in Python."""
        if self._parts or self._skipped:
            return list(map(self.from_struct, structs))
        return list(map(tuple.__new__, repeat(self.record), map(astuple, structs)))


def _list_of(item: Any) -> Any:
    return Annotated[list[item], Meta(max_length=LONGEST_LIST)]


@cache
def checked(hint: Any) -> Any:
    """Return an annotation that holds no record, with the protocol's limits added."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Literal:
        return hint
    if origin is types.UnionType:
        return checked(arguments[0]) | None
    if origin is list:
        return _list_of(checked(arguments[0]))
    if origin is dict:
        pairs = types.GenericAlias(dict, tuple(map(checked, arguments)))
        return Annotated[pairs, Meta(max_length=MAX_AGENTS)]
    return _PLAIN[hint][0]


def wanted(hint: Any) -> str:
    """Say what such a field must be. msgspec's own words could quote the value."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Literal:
        return f"one of {', '.join(arguments)}"
    if origin is types.UnionType:
        return wanted(arguments[0])
    if origin is list:
        return f"a list, each {wanted(arguments[0])}"
    if origin is dict:
        return f"a map from {wanted(arguments[0])} to {wanted(arguments[1])}"
    return _PLAIN[hint][1]
