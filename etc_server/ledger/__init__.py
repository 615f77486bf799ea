"""The ETC's SQLite ledger. An auction is one transaction: all of it is stored, or none."""

import json
import math
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from etc_server.auction import Conclusion
from etc_server.paper.clearing import TraceRow
from protocol.errors import InputError, RunError
from protocol.host.files import check_format
from protocol.results import AuctionResult, LineResult, MarketResult, Trade
from protocol.terms import MICRO, Carrier

FORMAT = 2
LEDGER_FILE = "ledger.sqlite"
CHECKPOINT_SECONDS = 2.0
READER_SECONDS = 1.0
"""How long closing waits for a reader to let go."""
_APPLICATION = int.from_bytes(b"dadp")

_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
CREATE TABLE market (id BLOB NOT NULL);
CREATE TABLE auctions (
    period INTEGER PRIMARY KEY, rounds INTEGER, seconds REAL, absent TEXT, start TEXT);
CREATE TABLE markets (
    period INTEGER, carrier TEXT, status TEXT, price REAL, volume REAL, budget_micro INTEGER,
    notes TEXT, residuals TEXT, PRIMARY KEY (period, carrier));
CREATE TABLE trades (
    period INTEGER, carrier TEXT, name TEXT, role TEXT, quantity REAL, weight REAL, bid REAL,
    unit_price REAL, fee REAL, payment_micro INTEGER, PRIMARY KEY (period, carrier, name));
CREATE TABLE awards (
    name TEXT, period INTEGER, award BLOB, binding_bid BLOB, PRIMARY KEY (name, period));
CREATE TABLE books (
    period INTEGER, attempt INTEGER, carrier TEXT, names TEXT,
    PRIMARY KEY (period, attempt, carrier));
CREATE TABLE trace (
    period INTEGER, attempt INTEGER, round INTEGER, carrier TEXT, price REAL, mu REAL, omega REAL,
    supply_told REAL, demand_told REAL, demand REAL, supply REAL, balance_residual REAL,
    price_residual REAL, weights TEXT, PRIMARY KEY (period, round, carrier));
CREATE TABLE farewells (name TEXT PRIMARY KEY, period INTEGER);
"""
_MIGRATIONS = {
    2: """
ALTER TABLE auctions ADD first_period INTEGER;
UPDATE auctions SET first_period = period;
ALTER TABLE trades ADD node TEXT;
CREATE TABLE nodes (period INTEGER, node TEXT, price REAL, PRIMARY KEY (period, node));
CREATE TABLE lines (
    period INTEGER, name TEXT, from_node TEXT, to_node TEXT, flow REAL, flow_limit REAL,
    price REAL, PRIMARY KEY (period, name));
CREATE TABLE iterations (
    period INTEGER, attempt INTEGER, iteration INTEGER, gap REAL, balance_residual REAL,
    price_residual REAL, PRIMARY KEY (period, attempt, iteration));
CREATE TABLE admissions (name TEXT PRIMARY KEY, period INTEGER);
INSERT INTO admissions SELECT name, min(period) FROM awards GROUP BY name;
CREATE TABLE doubt (why TEXT);
CREATE TABLE losses (name TEXT PRIMARY KEY, after INTEGER);
"""
}
"""To each format from the one before. A ledger that is only read stays as it is."""


class Ledger:
    def __init__(self, path: Path | None = None, read_only: bool = False) -> None:
        """Open or create a ledger. Without a path it lives in memory."""
        self.path, self.read_only, self._checkpointed = path, read_only, (-math.inf, 0)
        crashed = path is not None and not read_only and _wal(path).exists()
        foreign = crashed and path is not None and _set_foreign_log_aside(path)
        place = (
            f"{path.resolve().as_uri()}?mode={'ro' if read_only else 'rwc'}" if path else ":memory:"
        )
        try:
            self.db = sqlite3.connect(place, uri=True, isolation_level=None)
            empty = not self._one("SELECT count(*) FROM sqlite_master")
            if empty and not read_only:
                self.db.executescript(_SCHEMA)
                self.db.execute("INSERT INTO market VALUES (?)", (os.urandom(16),))
                self.db.execute("COMMIT")
            if self._one("PRAGMA application_id") != _APPLICATION:
                raise sqlite3.DatabaseError("it is another program's database")
            check_format(path or Path(), self._one("PRAGMA user_version"), FORMAT)
            if crashed and (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
                raise sqlite3.DatabaseError(verdict.splitlines()[-1])
            self.market: bytes = self._one("SELECT id FROM market")
            if not read_only:
                self.db.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                )
                for newer in range(self._one("PRAGMA user_version") + 1, FORMAT + 1):
                    script = f"BEGIN; {_MIGRATIONS[newer]} PRAGMA user_version = {newer}; COMMIT;"
                    self.db.executescript(script)
            self.format: int = self._one("PRAGMA user_version")
        except (sqlite3.DatabaseError, TypeError) as error:
            raise self.failure(error) from None
        if foreign:
            self.set_doubt("the ledger was replaced by a copy")

    def close(self) -> None:
        """Leave one self-contained file, which opens on a read-only medium too."""
        give_up = time.monotonic() + READER_SECONDS
        while not self.read_only:
            try:
                self.db.execute("PRAGMA busy_timeout = 0")
                self.db.execute("PRAGMA journal_mode = DELETE")
                break
            except sqlite3.OperationalError:
                if time.monotonic() > give_up:
                    break  # a reader holds it, and the write-ahead log is as safe
                time.sleep(0.02)
        self.db.close()

    def _one(self, query: str, *values: Any) -> Any:
        return self.db.execute(query, values).fetchone()[0]

    def failure(self, error: Exception) -> Exception:
        """What an error of SQLite means to the operator."""
        path, kind = self.path, getattr(error, "sqlite_errorcode", 0) & 0xFF
        if kind in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            remedy = "Another program has locked it. Close that program"
        elif kind in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            remedy = "Free some space"
        elif kind in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN) and not self.read_only:
            remedy = "Give this user the right to write it and its folder,"
        else:
            stale = f" If you have, move {LEDGER_FILE}-wal and -shm away: they are the old one's."
            stale *= path is not None and _wal(path).exists()
            return InputError(f"{path}: this is no usable ledger ({error}). Restore it.{stale}")
        if self.read_only:
            return RunError(f"{path}: cannot read the ledger ({error}). {remedy} and try again.")
        return RunError(
            f"{path}: cannot write the ledger ({error}). Nothing unstored was announced. "
            f"{remedy} and start again."
        )

    def checkpoint(self) -> None:
        """Now and then, move what is new from the write-ahead log into the file itself."""
        last, changes = self._checkpointed
        if self.db.total_changes != changes and time.monotonic() - last >= CHECKPOINT_SECONDS:
            self._checkpointed = time.monotonic(), self.db.total_changes
            self.db.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def copy_to(self, path: Path) -> None:
        """One moment of it, as one file that knows that it is a copy."""
        try:
            with closing(sqlite3.connect(path)) as copy:
                self.db.backup(copy)
        except sqlite3.Error as error:
            raise self.failure(error) from None
        with closing(Ledger(path)) as ledger:
            ledger.set_doubt("the ledger is a backup")

    def write_off(self, names: Iterable[str]) -> None:
        """Give up whatever awards these agents hold after their last one here."""
        rows = [(name, self.last_award(name)) for name in names]
        with self._transaction():
            self.db.executemany("REPLACE INTO losses VALUES (?, ?)", rows)

    def is_written_off(self, name: str) -> bool:
        query = "SELECT count(*) FROM losses WHERE name = ? AND after = ?"
        return bool(self._one(query, name, self.last_award(name)))

    def doubt(self) -> str | None:
        """Why it may lack awards that were signed. It stays until all agents have been asked."""
        return next((why for (why,) in self.db.execute("SELECT why FROM doubt")), None)

    def set_doubt(self, why: str | None) -> None:
        with self._transaction():
            self.db.execute("DELETE FROM doubt")
            self._insert("doubt", [(why,)] if why else [])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            self.db.execute("BEGIN IMMEDIATE")
            with self.db:
                yield
        except sqlite3.Error as error:
            raise self.failure(error) from None

    def _insert(self, table: str, rows: Iterable[tuple[Any, ...]]) -> None:
        if rows := list(rows):
            self.db.executemany(f"INSERT INTO {table} VALUES (?{',?' * (len(rows[0]) - 1)})", rows)

    def store(
        self, results: list[AuctionResult], conclusion: Conclusion, awards: Mapping[str, bytes]
    ) -> None:
        """Store an auction: each period's result, the signed awards and consents, and its trace."""
        with self._transaction():
            for result, settled in zip(results, conclusion.markets, strict=True):
                self._store_period(result, [each.payments for each in settled])
            last, consents = results[-1].period, conclusion.consents
            self._insert("awards", ((n, last, raw, consents.get(n)) for n, raw in awards.items()))
            for table, rows in conclusion.trace.items():
                self._insert(table, rows)

    def _store_period(self, result: AuctionResult, payments: list[list[int]]) -> None:
        head = result.period, result.rounds, result.seconds, json.dumps(result.absent), result.start
        self._insert("auctions", [(*head, result.first_period)])
        for market, amounts in zip(result.markets, payments, strict=True):
            key = result.period, market.carrier
            paid = list(zip(market.trades, amounts, strict=True))
            budget = sum(amount if trade.role == "la" else -amount for trade, amount in paid)
            texts = json.dumps(market.notes), json.dumps(market.residuals)
            budget = budget if paid else round(market.budget * MICRO)
            figures = market.status, market.price, market.volume, _fit(budget)
            self._insert("markets", [(*key, *figures, *texts)])
            self._insert(
                "trades", ((*key, *[*vars(t).values()][:-2], _fit(a), t.node) for t, a in paid)
            )
            self._insert("nodes", ((result.period, *node) for node in market.nodes.items()))
            self._insert("lines", ((result.period, *vars(x).values()) for x in market.lines))

    def admit(self, names: Iterable[str], period: int) -> dict[str, int]:
        """Note new names as admitted from a period on. Returns that period for every name."""
        known = dict(self.db.execute("SELECT name, period FROM admissions"))
        if new := {name: period for name in names if name not in known}:
            with self._transaction():
                self._insert("admissions", new.items())
        return known | new

    def store_farewells(self, names: Iterable[str], period: int) -> None:
        with self._transaction():
            self.db.executemany(
                "REPLACE INTO farewells VALUES (?, ?)", ((n, period) for n in names)
            )

    def farewells(self, period: int) -> set[str]:
        """Those who have confirmed that their accounts are complete up to a period."""
        rows = self.db.execute("SELECT name FROM farewells WHERE period >= ?", (period,))
        return {name for (name,) in rows}

    def last_period(self) -> int:
        return int(self._one("SELECT coalesce(max(period), 0) FROM auctions"))

    def last_prices(self) -> dict[Carrier, float]:
        query = "SELECT carrier, price FROM markets WHERE period = ? AND price IS NOT NULL"
        return dict(self.db.execute(query, (self.last_period(),)).fetchall())

    def last_award(self, name: str) -> int:
        return int(self._one("SELECT coalesce(max(period), 0) FROM awards WHERE name = ?", name))

    def awards_after(self, name: str, period: int, most: int) -> list[bytes]:
        query = "SELECT award FROM awards WHERE name = ? AND period > ? ORDER BY period LIMIT ?"
        return [award for (award,) in self.db.execute(query, (name, period, most))]

    def unconverged(self) -> list[int]:
        query = "SELECT DISTINCT period FROM markets WHERE status = 'not_converged'"
        return [period for (period,) in self.db.execute(query)]

    def short_sides(self, most: int) -> dict[tuple[int, str, str], list[str]]:
        """By period, carrier and role, the names on each side that had at most so many."""
        rows = self.db.execute(
            "SELECT period, carrier, role, json_group_array(name) FROM trades "
            "GROUP BY period, carrier, role HAVING count(*) <= ?",
            (most,),
        )
        return {(period, carrier, role): json.loads(names) for period, carrier, role, names in rows}

    def results(self, after: int = 0) -> Iterator[AuctionResult]:
        try:
            rows = self.db.execute("SELECT * FROM auctions WHERE period > ?", (after,))
            for period, rounds, seconds, absent, *rest in rows:
                markets = list(self._markets(period))
                yield AuctionResult(period, rounds, seconds, json.loads(absent), markets, *rest)
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(f"{self.path}: the ledger is damaged ({error}). Restore it.") from None

    def _markets(self, period: int) -> Iterator[MarketResult]:
        query = "SELECT * FROM markets WHERE period = ? ORDER BY rowid"
        for _, carrier, status, price, volume, budget, *texts in self.db.execute(query, (period,)):
            rows = self.db.execute(
                "SELECT * FROM trades WHERE period = ? AND carrier = ? ORDER BY rowid",
                (period, carrier),
            )
            trades = [Trade(*(*row[2:9], row[9] / MICRO, *row[10:])) for row in rows]
            notes, residuals = map(json.loads, texts)
            network = self._network(period) if carrier == "power" and self.format > 1 else ({}, [])
            yield MarketResult(
                carrier, status, price, volume, budget / MICRO, notes, residuals, trades, *network
            )

    def _network(self, period: int) -> tuple[dict[str, float | None], list[LineResult]]:
        nodes, lines = (
            self.db.execute(f"SELECT * FROM {table} WHERE period = ? ORDER BY rowid", (period,))
            for table in ("nodes", "lines")
        )
        return {node: price for _, node, price in nodes}, [LineResult(*row[1:]) for row in lines]

    def iterations(self, period: int) -> list[dict[str, Any]]:
        """Those of the blind auction that begins with a period, through all its attempts."""
        names = "attempt", "iteration", "gap", "balance_residual", "price_residual"
        query = f"SELECT {', '.join(names)} FROM iterations WHERE period = ?"
        rows = self.db.execute(query, (period,)) if self.format > 1 else ()
        return [dict(zip(names, row, strict=True)) for row in rows]

    def trace(self, period: int) -> list[dict[str, Any]]:
        """A period's rounds, without the weights."""
        names = "round", *TraceRow._fields[:-1]
        query = f"SELECT {', '.join(names)} FROM trace WHERE period = ? ORDER BY round"
        return [dict(zip(names, row, strict=True)) for row in self.db.execute(query, (period,))]


def read_ledger(folder: Path) -> closing[Ledger]:
    """The ledger in an ETC's folder, for reading in a `with` block."""
    return closing(Ledger(folder / LEDGER_FILE, read_only=True))


def _wal(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _set_foreign_log_aside(path: Path) -> bool:
    """A write-ahead log beside a file that is not in that mode was left by the file that it has
    replaced. SQLite would mix the two."""
    if not path.exists():
        return False
    with path.open("rb") as file:
        if file.read(20)[18:] != b"\x01\x01":
            return False
    _wal(path).rename(path.with_name(f"{path.name}-wal.stale-{time.time_ns()}"))
    path.with_name(f"{path.name}-shm").unlink(missing_ok=True)
    return True


def _fit(millionths: int) -> int | float:
    """SQLite's integers end at 9.2e12 in money. Past that, only the signed award is exact."""
    return millionths if abs(millionths) < 2**63 else float(millionths)
