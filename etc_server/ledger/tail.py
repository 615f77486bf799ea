"""The end of the ETC's ledger, read without touching its folder or getting in the ETC's way.

`Ledger` would not do here. Even read-only, SQLite makes and writes the files beside a database,
and a result holds every trade, of which one period may have 200,000.
"""

import json
import sqlite3
import time
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import check_format
from dadp_io.host.stamps import SETTLING_NS, stamp
from etc_server.ledger.schema import FORMAT
from protocol.results import Advice, LineResult
from protocol.terms import MAX_HORIZON, OPEN_ENDED, Carrier

ATTEMPTS = 3
PERIODS_SHOWN = MAX_HORIZON
"""As many as the longest auction has."""
PERIODS_WITH_NOTES = 24
MOST_NOTES = 5
"""Of one market in one period. It has one for each agent that was dropped."""
_SPAN = "period > ? AND period <= ?"
_LINE_COLUMNS = "name, from_node, to_node, flow, flow_limit, price"
_Price = tuple[str, float | None]
_Line = tuple[str, str, str, float, float | None, float]


class Auction(msgspec.Struct, array_like=True):
    """One period's row of `auctions`, with a count in place of the absent agents' names."""

    period: int
    rounds: int
    seconds: float
    absent: int


class Market(msgspec.Struct, array_like=True):
    """One carrier's row of `markets` in one period."""

    period: int
    carrier: Carrier
    status: str
    price: float | None
    volume: float


@dataclass
class LedgerTail:
    """What a live page shows of the last periods."""

    auctions: list[Auction] = field(default_factory=list)
    markets: list[Market] = field(default_factory=list)
    notes: list[tuple[int, str, str]] = field(default_factory=list)
    """Period, carrier and text."""
    absent: frozenset[str] = frozenset()
    """In the last period, as are `nodes` and `lines`."""
    nodes: dict[str, float | None] = field(default_factory=dict)
    lines: list[LineResult] = field(default_factory=list)
    partial: bool = False
    """Whether later periods may stand in a write-ahead log that could not be read."""
    zones: dict[str, float | None] = field(default_factory=dict)
    voltages: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    """With the reasons. These three are of the last period too."""
    advice: list[Advice] = field(default_factory=list)
    """The last auction's."""
    voltage_ranges: list[tuple[int, float, float]] = field(default_factory=list)
    """Each period, with its lowest and highest."""
    skipped: dict[int, str] = field(default_factory=dict)
    """The cause, by period."""
    heat_nodes: dict[str, float | None] = field(default_factory=dict)
    heat_zones: dict[str, float | None] = field(default_factory=dict)
    pipes: list[LineResult] = field(default_factory=list)

    @property
    def settled(self) -> int:
        """Return the last period in it, or 0."""
        return self.auctions[-1].period if self.auctions else 0

    @property
    def idle(self) -> set[str]:
        """Return a carrier that is never traded though the other is, as the heat of homes."""
        active: set[str] = {
            market.carrier for market in self.markets if market.status != "no_trade"
        }
        untraded = {str(market.carrier) for market in self.markets if active} - active
        return untraded if len(self.auctions) > 1 else untraded & {"heat"}

    @property
    def last_markets(self) -> list[Market]:
        """Return the markets of the last period."""
        return [market for market in self.markets if market.period == self.settled]


def ledger_files(path: Path) -> list[Path]:
    """Return the paths of the database, its write-ahead log, and that log's index."""
    return [path.with_name(path.name + ending) for ending in ("", "-wal", "-shm")]


def read_ledger_tail(path: Path, through: int | None = None) -> LedgerTail:
    """Return the ledger's end, or what was its end when it reached `through` that period."""
    if not path.exists():
        return LedgerTail()
    _, log, index = ledger_files(path)
    cause: object = "it keeps changing"
    for _ in range(ATTEMPTS):
        before = stamp(path), stamp(log)
        logged = log.exists() and _keeps_a_log(path)
        shared = logged and index.exists()
        try:
            # A ledger without those two has no writer, and is read without any lock. Should an
            # ETC start meanwhile, the stamp shows it.
            tail = _read(path, "readonly_shm=1" if shared else "immutable=1", through)
            if shared or (stamp(path), stamp(log)) == before:
                tail.partial = logged and not shared and log.stat().st_size > 0
                return tail
        except (sqlite3.Error, ValueError, TypeError, msgspec.DecodeError) as error:
            cause = error
        time.sleep(SETTLING_NS / 1e9)
    raise InputError(f"{path}: the ledger cannot be read ({cause}). If that lasts, restore it.")


def _keeps_a_log(path: Path) -> bool:
    """Say whether its header has write-ahead mode. If not, a log beside it is an older file's."""
    with path.open("rb") as file:
        return file.read(20)[18:] == b"\x02\x02"


def _read(path: Path, option: str, through: int | None) -> LedgerTail:
    place = f"{path.resolve().as_uri()}?mode=ro&{option}"
    with closing(sqlite3.connect(place, uri=True, isolation_level=None, timeout=0.5)) as db:
        db.execute("PRAGMA temp_store = MEMORY")
        db.execute("BEGIN")
        if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return LedgerTail()  # the ETC is just making it
        (version,) = db.execute("PRAGMA user_version").fetchone()
        check_format(path, version, FORMAT)
        query = "SELECT period, absent FROM auctions WHERE period <= ? ORDER BY period DESC LIMIT 1"
        last, absent = db.execute(query, (through or OPEN_ENDED,)).fetchone() or (0, "[]")

        rows = partial(_last_rows, db, last)
        auctions = rows(
            "period, rounds, seconds, json_array_length(absent)", "auctions", PERIODS_SHOWN
        )
        markets = rows("period, carrier, status, price, volume", "markets", PERIODS_SHOWN)
        notes = db.execute(
            "SELECT period, carrier, value FROM markets, json_each(notes) "
            f"WHERE {_SPAN} AND key < ?",
            (last - PERIODS_WITH_NOTES, last, MOST_NOTES),
        ).fetchall()
        nodes, lines = [], []
        if version > 1:
            nodes = rows("node, price", "nodes", 1)
            lines = rows(_LINE_COLUMNS, "lines", 1)
        later = _of_format_3(db, last) if version > 2 else {}
        if version > 3:
            later |= _of_format_4(db, last)
    return LedgerTail(
        msgspec.convert(auctions, list[Auction]),
        msgspec.convert(markets, list[Market]),
        msgspec.convert(notes, list[tuple[int, str, str]]),
        msgspec.convert(json.loads(absent), frozenset[str]),
        dict(msgspec.convert(nodes, list[_Price])),
        [LineResult(*line) for line in msgspec.convert(lines, list[_Line])],
        **later,
    )


def _last_rows(
    db: sqlite3.Connection, last: int, columns: str, table: str, periods: int
) -> list[Any]:
    """Return a table's rows of so many periods, up to the `last`."""
    query = f"SELECT {columns} FROM {table} WHERE {_SPAN} ORDER BY period, rowid"
    return db.execute(query, (last - periods, last)).fetchall()


def _of_format_4(db: sqlite3.Connection, last: int) -> dict[str, Any]:
    rows = partial(_last_rows, db, last)
    skipped = rows("period, cause", "skipped", PERIODS_SHOWN)
    pipes = rows(_LINE_COLUMNS, "heat_lines", 1)
    return {
        "skipped": dict(msgspec.convert(skipped, list[tuple[int, str]])),
        "heat_nodes": dict(msgspec.convert(rows("node, price", "heat_nodes", 1), list[_Price])),
        "heat_zones": dict(msgspec.convert(rows("zone, price", "heat_zones", 1), list[_Price])),
        "pipes": [LineResult(*pipe) for pipe in msgspec.convert(pipes, list[_Line])],
    }


def _of_format_3(db: sqlite3.Connection, last: int) -> dict[str, Any]:
    def by_name(columns: str, table: str) -> dict[object, object]:
        return dict(_last_rows(db, last, columns, table, 1))

    query = "SELECT left_out, advice FROM auctions WHERE period = ?"
    left_out, advice = db.execute(query, (last,)).fetchone() or (None, None)
    ranges = db.execute(
        f"SELECT period, min(voltage), max(voltage) FROM voltages WHERE {_SPAN} GROUP BY period",
        (last - PERIODS_SHOWN, last),
    ).fetchall()
    return {
        "zones": msgspec.convert(by_name("zone, price", "zones"), dict[str, float | None]),
        "voltages": msgspec.convert(by_name("node, voltage", "voltages"), dict[str, float]),
        "left_out": msgspec.json.decode(left_out or "{}", type=dict[str, str]),
        "advice": msgspec.json.decode(advice or "[]", type=list[Advice]),
        "voltage_ranges": msgspec.convert(ranges, list[tuple[int, float, float]]),
    }
