"""Keeping a party's logs within `log_keep_megabytes`, and warning before its disk is full."""

import logging
import math
import re
import time
from pathlib import Path

from dadp_io.fields import Fields
from dadp_io.host.disk import disk_at
from protocol.records import Record, segments
from protocol.status import warn, withdraw

KEEP_KEY = "log_keep_megabytes"
MEGABYTE = 2**20
FILES = 8
"""A capped log is rotated at this share of its cap at the latest, so that little goes at a time."""
RESERVE = 500 * MEGABYTE
"""A party warns when less is free. Its ledger or account takes months to fill that."""
NOTICE_DAYS = 30
"""And when its log would fill the disk in fewer days than these."""
HOUR, DAY = 3600.0, 86_400.0

_REMOVED = re.compile(rb"removed the records before (\d{1,12}), by " + KEEP_KEY.encode())


def read_cap(fields: Fields) -> float | None:
    """Read `log_keep_megabytes` from a party's file or a scenario."""
    return fields.number(KEEP_KEY, None, 0.001)


def removed_before(record: Record) -> int | None:
    """Return the first record that was kept, if this is the note of a removal."""
    found = _REMOVED.fullmatch(record.data) if record.kind == "note" else None
    return int(found[1]) if found else None


class Retention:
    """Removes a log's oldest files, and watches the room on its disk."""

    def __init__(self, path: Path, megabytes: float | None, logger: logging.Logger) -> None:
        """`logger` is the party's own, whose warnings its status shows."""
        self.path, self.logger = path, logger
        self.cap = math.inf if megabytes is None else megabytes * MEGABYTE
        self.written = 0
        """Bytes, since the party was started."""
        self._rotated = 0
        self._started, self._warned = time.monotonic(), -math.inf

    def trim(self, room: float) -> bytes | None:
        """Remove the oldest rotated files until the log has so much room to grow, and return the
        note that says so. The newest stays whatever its size, since it has the last auction."""
        if self.cap == math.inf:
            return None
        removed: list[Path] = []
        try:
            sizes = {file: file.stat().st_size for file in segments(self.path) if file != self.path}
            self._rotated = sum(sizes.values())
            for file in list(sizes)[:-1]:
                if self._rotated + room <= self.cap:
                    break
                file.unlink()
                self._rotated -= sizes[file]
                removed.append(file)
            withdraw(self.logger, "old-log")
        except OSError as error:  # in use by a reader, or being archived. The next rotation retries
            warn(
                self.logger, "old-log", "%s: an old log could not be removed: %s", self.path, error
            )
        if not removed:
            return None
        which = removed[-1].name + (f" and {len(removed) - 1} older files" if removed[1:] else "")
        text = "%s: removed %s, to stay within `%s` = %g"
        self.logger.info(text, self.path.parent, which, KEEP_KEY, self.cap / MEGABYTE)
        kept = int(removed[-1].name.removesuffix(".gz").rpartition(".")[2])
        return f"removed the records before {kept}, by {KEEP_KEY}".encode()

    def check_disk(self) -> None:
        """Warn once a day. In its first hour a party may be catching up, so its pace is unknown."""
        now = time.monotonic()
        free, running = disk_at(self.path.parent), now - self._started
        daily = self.written / running * DAY if running >= HOUR else 0.0
        if free < min(NOTICE_DAYS * daily, self.cap - self._rotated):
            pace = f", which its log fills in about {math.ceil(free / daily)} days"
        elif free < RESERVE:
            pace = ""
        else:
            self._warned = -math.inf
            withdraw(self.logger, "disk")
            return
        if now < self._warned + DAY:
            return
        self._warned = now
        withdraw(self.logger, "disk")  # with yesterday's figures
        warn(
            self.logger,
            "disk",
            "%s: its disk has only %.0f MB free%s. A party stops when its disk is full. Make room, "
            "or %s `%s`",
            *(self.path.parent, free / MEGABYTE, pace),
            *("set" if self.cap == math.inf else "lower", KEEP_KEY),
        )
