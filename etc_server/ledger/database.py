"""The ledger as a file: opening, migrating and closing it, and what its errors mean."""

import math
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dadp_io.errors import InputError, RunError
from dadp_io.host.files import check_format
from etc_server.ledger.schema import APPLICATION, FORMAT, MIGRATIONS, SCHEMA

LEDGER_FILE = "ledger.sqlite"
LedgerError = sqlite3.Error
"""What a query raises if the file is damaged or locked. `Database.failure` explains it."""
CHECKPOINT_SECONDS = 2.0
READER_SECONDS = 1.0
"""How long closing waits for a reader to let go."""


class Database:
    """An open ledger file."""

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
            if not self._one("SELECT count(*) FROM sqlite_master") and not read_only:
                self._create()
            if self._one("PRAGMA application_id") != APPLICATION:
                raise sqlite3.DatabaseError("it is another program's database")
            check_format(path or Path(), self._one("PRAGMA user_version"), FORMAT)
            if crashed and (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
                raise sqlite3.DatabaseError(verdict.splitlines()[-1])
            self.market: bytes = self._one("SELECT id FROM market")
            if not read_only:
                self.db.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                )
                self._migrate()
            self.format: int = self._one("PRAGMA user_version")
        except (sqlite3.DatabaseError, TypeError) as error:
            raise self.failure(error) from None
        if foreign:
            self.set_doubt("the ledger was replaced by a copy")

    def _create(self) -> None:
        """Make the tables of format 1, and give the market its identity."""
        self.db.executescript(SCHEMA)
        self.db.execute("INSERT INTO market VALUES (?)", (os.urandom(16),))
        self.db.execute("COMMIT")

    def _migrate(self) -> None:
        """Bring the ledger to today's format, in one transaction for each step."""
        for newer in range(self._one("PRAGMA user_version") + 1, FORMAT + 1):
            script = f"BEGIN; {MIGRATIONS[newer]} PRAGMA user_version = {newer}; COMMIT;"
            self.db.executescript(script)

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
        """Return the error that tells the operator what one of SQLite's means."""
        path, kind = self.path, getattr(error, "sqlite_errorcode", 0) & 0xFF
        if kind in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            remedy = "Another program has locked it. Close that program"
        elif kind in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            remedy = "Free some space"
        elif kind in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN) and not self.read_only:
            remedy = "Give this user the right to write it and its folder,"
        else:
            stale = ""
            if path is not None and _wal(path).exists():
                stale = (
                    f" If you have, move {LEDGER_FILE}-wal and -shm away: they are the old one's."
                )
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

    def doubt(self) -> str | None:
        """Return why it may lack awards that were signed, until all agents have been asked."""
        return next((why for (why,) in self.db.execute("SELECT why FROM doubt")), None)

    def set_doubt(self, why: str | None) -> None:
        """Store why the ledger may lack awards, or with None that it is whole."""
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


def _wal(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _set_foreign_log_aside(path: Path) -> bool:
    """Move away a write-ahead log that is not this file's, and say whether there was one.

    Such a log stands beside a file that is not in that mode, and was left by the file that this one
    has replaced. SQLite would mix the two.
    """
    if not path.exists():
        return False
    with path.open("rb") as file:
        if file.read(20)[18:] != b"\x01\x01":
            return False
    _wal(path).rename(path.with_name(f"{path.name}-wal.stale-{time.time_ns()}"))
    path.with_name(f"{path.name}-shm").unlink(missing_ok=True)
    return True
