"""An account in an agent's folder: `state.jsonl`, and `statement.csv` as a view of it."""

import contextlib
import csv
import io
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from agents.account.checkpoint import CHECKPOINT_FILE, Checkpoint, Place
from agents.account.checkpoint import FORMAT as CHECKPOINT_FORMAT
from agents.account.entries import Account
from agents.account.rows import AccountEntry, Row, through_of
from agents.account.state_file import STATE_FILE, offset_before, read_state
from agents.account.statement import columns
from dadp_io.host.disk import open_private, sync, when_free
from dadp_io.host.files import append, replacing
from protocol.status import warn, withdraw
from protocol.terms import Role

logger = logging.getLogger(__name__)

STATEMENT_FILE = "statement.csv"
CHECKPOINT_BYTES = 2**19
"""A start reads about so much of the state file at most."""


class FileAccount(Account):
    """An account in a folder. An award counts once its line in the state file is whole.

    The statement is a view of that file. Each start makes it anew from the last checkpoint on.
    """

    def __init__(self, role: Role, folder: Path) -> None:
        super().__init__(role)
        self.state, self.statement = folder / STATE_FILE, folder / STATEMENT_FILE
        self._checkpoint, self._columns = folder / CHECKPOINT_FILE, columns(role)
        self._behind, self._length = False, 0
        saved = Checkpoint.read(self._checkpoint)
        if saved and saved.state.is_in(self.state):
            self._resume(saved)
        else:
            saved = None
        self._saved_at = self._length
        for entry, size in read_state(self.state, self._length):
            self._apply(entry)
            self._widen(entry["rows"])
            self._length += size
        if self.state.exists():
            # A torn line was never confirmed, and comes again.
            os.truncate(self.state, self._length)
        if saved and saved.columns == self._columns and saved.statement.is_in(self.statement):
            later = (row for e, _ in read_state(self.state, self._saved_at) for row in e["rows"])
            self._show(list(later), saved.statement.length)
        else:
            self._show(None)
        self._save_if_due()

    def _resume(self, saved: Checkpoint) -> None:
        self._length, self._columns, self.market = saved.state.length, saved.columns, saved.market
        self.last_award, self.last_raw = saved.last_award, saved.last_raw
        self.through, self.carried = saved.through, saved.carried
        self._measured, self.taken, self._unplanned = saved.measured, saved.taken, saved.unplanned

    def _save_if_due(self) -> None:
        """Write a checkpoint if the last is far behind, cut off, or of an earlier statement."""
        is_near = 0 <= self._length - self._saved_at < CHECKPOINT_BYTES
        if is_near or self._behind:
            return
        with contextlib.suppress(OSError):  # the next start only takes longer
            Checkpoint(
                CHECKPOINT_FORMAT,
                Place.at_end_of(self.state),
                Place.at_end_of(self.statement),
                self._columns,
                self.market,
                self.last_award,
                self.last_raw,
                self.through,
                self.carried,
                self._measured,
                self.taken,
                self._unplanned,
            ).write(self._checkpoint)
            self._saved_at = self._length

    def history(self, period: int = 0) -> Iterator[AccountEntry]:
        """Read its entries from the file, from the last one that ends before this period."""
        return (entry for entry, _ in read_state(self.state, offset_before(self.state, period)))

    def _widen(self, rows: list[Row]) -> bool:
        """Give the statement any column that these rows bring, and say whether there was one."""
        narrow = self._columns
        self._columns = columns(self.role, set(narrow).union(*rows))
        return self._columns != narrow

    def _show(self, rows: list[Row] | None, kept: int | None = None) -> None:
        """Add rows to the statement, or to its first `kept` bytes, or with None make it anew.

        A spreadsheet program may have locked it.
        """
        try:
            if rows is None or self._behind:
                with replacing(self.statement) as file:
                    file.write(",".join(self._columns) + "\n")
                    file.writelines(self._csv(entry["rows"]) for entry in self.history())
                self._saved_at = 0
            else:
                if kept is not None:
                    os.truncate(self.statement, kept)
                _append_to(self.statement, self._csv(rows))
            self._behind = False
            withdraw(logger, "statement")
        except PermissionError:
            if not self._behind:
                warn(
                    logger,
                    "statement",
                    "%s cannot be written. Close it in other programs, and it catches up with the "
                    "next award or start.",
                    self.statement,
                )
            self._behind = True

    def _csv(self, rows: list[Row]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _add(self, entry: AccountEntry) -> None:
        super()._add(entry)
        self._save_if_due()

    def _store(self, entry: AccountEntry) -> None:
        line = json.dumps(entry) + "\n"
        _append_to(self.state, line)
        self._length += len(line)
        self._show(None if self._widen(entry["rows"]) else entry["rows"])

    def _cut(self, first: int, removed: list[AccountEntry]) -> None:
        self._length = offset_before(self.state, first)
        for entry, size in read_state(self.state, self._length):
            if through_of(entry) < first:
                self._length += size
        os.truncate(self.state, self._length)
        gone = self._csv([row for entry in removed for row in entry["rows"]]).encode()
        kept = _length_without(self.statement, gone)
        self._show(None if kept is None else [], kept)
        self._save_if_due()

    def secure(self) -> None:
        """Sync the state file and the statement to the disk."""
        _append_to(self.state, "", durable=True)
        self._show([])
        if not self._behind:
            _append_to(self.statement, "", durable=True)


def _length_without(path: Path, ending: bytes) -> int | None:
    """Return the file's length less this ending, or None unless it ends so."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        length = file.seek(-len(ending), os.SEEK_END)
        return length if file.read() == ending else None
    return None


def _append_to(path: Path, text: str, durable: bool = False) -> None:
    descriptor = when_free(lambda: open_private(path))
    try:
        append(descriptor, text.encode())
        if durable:
            sync(descriptor)
    finally:
        os.close(descriptor)


def read_rows(folder: Path) -> list[Row]:
    """Return the statement's rows, from the account in an agent's folder."""
    return [row for entry, _ in read_state(folder / STATE_FILE) for row in entry["rows"]]
