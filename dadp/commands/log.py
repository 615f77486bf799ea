"""`dadp log`."""

import json
import math
import sys
from argparse import Namespace
from datetime import UTC, datetime
from typing import Any

from dadp.commands.options import file_in
from dadp_io.errors import InputError
from dadp_io.host.files import printable
from protocol.codec import WireError, unpack
from protocol.recording import Digest, Sum, read_note, repeated_terms
from protocol.records import GENESIS, LOG_FILE, Damage, Record, chain, owner, read_log

_UNSHOWN = "v", "run", "name", "period", "signature", "answers", "market", "instance", "after"
"""Fields that only the JSON Lines carry."""
_OPAQUE = "vector", "terms", "box", "award", "proof", "commitment", "transport_key", "signing_key"
"""Fields of which a line gives only the length."""


def log(args: Namespace) -> int:
    """Print a log's records that pass the filters, and return 1 if it is damaged."""
    path = file_in(args.file, LOG_FILE)
    if (card := owner(path)) is None:
        raise InputError(f"{path}: this log is empty, or damaged from its start. Restore it.")
    last, status = None, 0
    for item in read_log(path):
        if isinstance(item, Damage):
            what = "ends in a torn record" if item.torn else "is unreadable"
            print(f"dadp: {path} {what} at byte {item.offset}. See `dadp audit`.", file=sys.stderr)
            if not item.torn:
                return 1
            continue
        if not _follows(item, last):
            status, text = 1, f"its chain is broken at record {item.number} (byte {item.offset})"
            print(f"dadp: {path}: {text}. See `dadp audit`.", file=sys.stderr)
        last, entry = item, _entry(item, card.name)
        if _is_wanted(entry, args):
            print(json.dumps(entry) if args.json else printable(_line(entry)).replace("\n", "\\n"))
    return status


def _is_wanted(entry: dict[str, Any], args: Namespace) -> bool:
    if args.party and entry["from"] not in args.party and entry["to"] not in args.party:
        return False
    if args.period and entry["period"] not in args.period:
        return False
    return not args.kind or entry["kind"] in args.kind


def _follows(record: Record, last: Record | None) -> bool:
    if last:
        return chain(last.hash, record.body) == record.hash
    after = record.fields().get("after") if record.number else GENESIS  # older files are archived
    return isinstance(after, bytes) and chain(after, record.body) == record.hash


def _entry(record: Record, own: str) -> dict[str, Any]:
    sender, receiver = (
        (record.peer, own) if record.kind == "received" else (own, record.peer or None)
    )
    kind: Any = "start" if record.kind == "open" else record.kind
    fields: dict[str, Any]
    fields = {"text": record.data.decode(errors="replace")} if kind == "note" else record.fields()
    noted = read_note(record)
    if isinstance(noted, Digest) and noted.round is not None:
        kind = "digest"
        sender, receiver = (
            (record.peer, own) if noted.direction == "received" else (own, record.peer)
        )
        fields = {"period": noted.period, "round": noted.round, "sha256": noted.sha256}
    elif isinstance(noted, Sum):
        kind, receiver = "excerpt" if noted.is_excerpt else "sum", None
        fields = {"run": noted.run, "period": noted.period, "round": noted.round}
        fields |= {"group_of": noted.name, "values": noted.values.tolist()}
    elif terms := repeated_terms(record):
        fields = {"text": "the terms of an earlier file still hold", "terms": terms}
    elif record.kind in ("sent", "received"):
        try:
            fields = unpack(record.data)
            kind = fields.pop("kind", "invalid")
        except WireError as error:
            kind, fields = "invalid", {"why": error.detail, "bytes": record.data[:200]}
    moment = datetime.fromtimestamp(record.time if 0 < record.time < 1e11 else 0, UTC)
    period = fields.get("period")
    return {
        "record": record.number,
        "time": moment.isoformat(timespec="milliseconds"),
        "from": sender,
        "to": receiver,
        "kind": str(_plain(kind)),
        "period": period if isinstance(period, int) else None,
        "fields": _plain(fields),
    }


def _plain(value: Any, depth: int = 0) -> Any:
    """Return a value that JSON can hold, whatever a peer sent."""
    if isinstance(value, dict) and depth < 8:
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list) and depth < 8:
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, float):
        return value if math.isfinite(value) else repr(value)
    return value if value is None or isinstance(value, str | int) else "..."


def _line(entry: dict[str, Any]) -> str:
    def field(key: str, value: Any) -> str:
        if key in _OPAQUE and isinstance(value, str):
            return f"<{len(value) // 2} bytes>"
        if key in ("commitments", "values") and isinstance(value, list):
            return f"<{len(value)}>"
        return f"({text(value)})" if isinstance(value, dict | list) else text(value)

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return " ".join(f"{key}={field(key, item)}" for key, item in value.items())
        if isinstance(value, list):
            return "; ".join(map(text, value))
        return f"{value:.8g}" if isinstance(value, float) else str(value)

    fields = {key: value for key, value in entry["fields"].items() if key not in _UNSHOWN}
    if isinstance(card := fields.get("card"), dict):
        fields = {"fingerprint": card.get("fingerprint")}
    route = entry["from"] + (f" -> {entry['to']}" if entry["to"] else "")
    period = "" if entry["period"] is None else f"period={entry['period']} "
    head = f"{entry['record']:>6} {entry['time'][:23]}Z {route:<14} {entry['kind']:<8}"
    return f"{head} {period}{text(fields)}".rstrip()
