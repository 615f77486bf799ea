"""Messages to bytes and back: strict msgpack, held to the table in `protocol.flow`."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import msgpack
import msgspec

from protocol.blind.messages import box_limit
from protocol.flow import FLOW, KINDS, VERSIONS, Route
from protocol.keys import Card, Keys
from protocol.messages import VERSION, Message, Reason
from protocol.shapes import LONGEST_LIST, Shape, checked, wanted
from protocol.shapes import SIGNATURE as SIGNATURE
from protocol.terms import CARRIERS, MAX_AGENTS

MAX_FROM_AGENT = 4096
"""Bytes, in a market that is not blind."""
MAX_TO_AGENT = 64 * 2**20
"""Bytes. A bulletin may list every agent."""
_CONTEXT = b"dadp message\0"


class WireError(Exception):
    """The peer's fault: a message that may not be acted on. It never quotes a number."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


def blind_limit(periods: int) -> int:
    """Return the bytes that an agent's message may have in a blind auction of so many periods.

    The longest holds a number of 16 bytes for each pair of products, and an award that is handed
    back has a line of at most 256 bytes for each product.
    """
    products = len(CARRIERS) * periods
    return MAX_FROM_AGENT + 8 * products * (products + 1) + 256 * products + box_limit(periods)


def digest(raw: bytes) -> bytes:
    """Return the short hash by which an answer names its request."""
    return hashlib.sha256(raw).digest()[:16]


def encode(message: Message, route: Route, keys: Keys | None = None) -> bytes:
    """Return the message's bytes. With keys, the last 64 are a signature of all before them."""
    record: type = type(message)
    struct = _form(route, record).shape.to_struct(message)
    if keys is None:
        return _pack(struct)
    struct.signature = bytes(SIGNATURE)
    body = _pack(struct)[:-SIGNATURE]
    return body + keys.sign(_CONTEXT + body)


def as_received(message: Message) -> Any:
    """Return a message of the ETC's as an agent decodes it, with a float for every number."""
    route: Route = "etc", "la"
    return decode(encode(message, route), route)


def kind_of(message: Message) -> str:
    """Return the `kind` that a message has on the wire."""
    return _KIND[type(message)]


def pack_values(values: list[Any]) -> bytes:
    """Return a list as msgpack, each value in its shortest form and each float in 64 bits."""
    return _pack(values)


def is_signed_by(raw: bytes, card: Card) -> bool:
    """Say whether a message ends with this card's signature of all before it."""
    return card.verifies(raw[-SIGNATURE:], _CONTEXT + raw[:-SIGNATURE])


def unpack(raw: bytes, limit: int = MAX_TO_AGENT) -> dict[str, Any]:
    """Return the top-level map of a message, unchecked but for its size and syntax."""
    if len(raw) > limit:
        raise WireError("oversize", f"the message is longer than {limit} bytes")
    try:
        fields = msgpack.unpackb(
            raw,
            object_pairs_hook=_unique,
            max_array_len=LONGEST_LIST,
            max_map_len=MAX_AGENTS if len(raw) > MAX_FROM_AGENT else MAX_FROM_AGENT // 2,
            max_ext_len=0,
        )
    except (ValueError, TypeError, msgpack.UnpackException):
        raise WireError("malformed", "the message is not msgpack within the limits") from None
    if type(fields) is not dict:
        raise WireError("malformed", "the message is not a map")
    return fields


def decode(raw: bytes, route: Route, limit: int = MAX_FROM_AGENT) -> Message:
    """Return the message in these bytes, or raise WireError. `limit` holds for an agent's."""
    limit = limit if route[1] == "etc" else MAX_TO_AGENT
    message = _as_encoded(raw, route) if len(raw) <= limit else None
    if message is None:
        message = _field_by_field(unpack(raw, limit), route)
    signature = getattr(message, "signature", b"")
    if signature and signature != raw[-SIGNATURE:]:
        raise WireError("malformed", "the signature must be the last field, of 64 bytes")
    return message


def _as_encoded(raw: bytes, route: Route) -> Message | None:
    """Read a sound message quickly, if it has the very bytes that `encode` would give it.

    msgspec lets a key occur twice, but such a message never encodes back to the same bytes.
    """
    try:
        shape, read = _form(route, _CLASSES[_read_head(raw).kind])
        struct = read(raw)
    except (msgspec.DecodeError, ValueError, KeyError, TypeError, RecursionError):
        return None
    return shape.from_struct(struct) if _pack(struct) == raw else None


def _field_by_field(fields: dict[str, Any], route: Route) -> Message:
    """Read a message that is written in any other way, or find its first fault."""
    version, kind = fields.pop("v", None), fields.pop("kind", None)
    if type(version) is not int:
        raise WireError("malformed", "the message has no version")
    known = type(kind) is str and kind in KINDS
    is_compatible = version == VERSIONS[kind] if known else 1 <= version <= VERSION
    if not is_compatible:
        raise WireError(
            "version", f"incompatible version: this side speaks protocol 1 to {VERSION}"
        )
    if not known:
        raise WireError("malformed", "the message is of no known kind")
    if kind not in FLOW.get(route, {}):
        raise WireError("forbidden", f"a {kind} may not pass from {route[0]} to {route[1]}")
    message: Message = _record(fields, _form(route, _CLASSES[kind]).shape, kind)
    return message


def _record(fields: Any, shape: Shape, name: str) -> Any:
    if type(fields) is not dict:
        raise WireError("malformed", f"`{name}` must be a map")
    if extra := sorted(ascii(key)[:40] for key in fields.keys() - shape.hints.keys()):
        raise WireError("forbidden", f"`{name}` may not carry {', '.join(extra[:5])}")
    if lacking := sorted(shape.hints.keys() - fields.keys()):
        raise WireError("malformed", f"`{name}` must be complete, but lacks {', '.join(lacking)}")
    return shape.record._make(_field(fields[field], shape, field) for field in shape.hints)


def _field(value: Any, shape: Shape, name: str) -> Any:
    if name in shape.parts:
        _, listed, part = shape.parts[name]
        if listed and type(value) is not list:
            raise WireError("malformed", f"`{name}` must be a list")
        return [_record(x, part, name) for x in value] if listed else _record(value, part, name)
    try:
        return msgspec.convert(value, checked(shape.hints[name]), builtin_types=[bytes])
    except msgspec.ValidationError:
        raise WireError("malformed", f"`{name}` must be {wanted(shape.hints[name])}") from None


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    fields = dict(pairs)
    if len(fields) != len(pairs):
        raise WireError("malformed", "a key occurs twice")
    return fields


class _Form(NamedTuple):
    shape: Shape
    read: Callable[[bytes], Any]


@cache
def _form(route: Route, record: type) -> _Form:
    """Return a message's shape and its decoder, made at first use since a process meets few."""
    table, kind = FLOW.get(route, {}), _KIND.get(record)
    if kind is None or kind not in table:
        raise TypeError(f"{record.__name__} may not pass from {route[0]} to {route[1]}")
    shape = Shape(record, table.get("line"), (("v", VERSIONS[kind]), ("kind", kind)))
    return _Form(shape, msgspec.msgpack.Decoder(shape.struct).decode)


class _Head(msgspec.Struct):
    kind: str


def _plain_float(value: Any) -> float:
    """msgspec takes no subclass of float, such as NumPy's."""
    if not isinstance(value, float):
        raise TypeError(f"a {type(value).__name__} may not pass in a message")
    return float(value)


_pack = msgspec.msgpack.Encoder(enc_hook=_plain_float).encode
_read_head = msgspec.msgpack.Decoder(_Head).decode
_CLASSES = {kind: table[kind] for table in FLOW.values() for kind in table if kind in KINDS}
_KIND = {record: kind for kind, record in _CLASSES.items()}
