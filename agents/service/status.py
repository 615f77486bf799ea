"""`status.json`: what a running agent shows of itself.

Thousands of agents may share a process. So a file is written only when its content changes, the
agents take turns, and all of them together get a small share of each tick.
"""

import contextlib
import math
import os
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path

import msgspec

from agents.bidder import Bidder
from agents.missed import Missed
from dadp_io.host.files import replacing
from protocol.results import loss_text
from protocol.status import STATUS_FILE, Calendar, Warned, Warnings
from protocol.terms import Carrier, Rules

FORMAT = 1
HEARTBEAT_SECONDS = 10.0
"""How often an unchanged file is touched, to show that the process does not hang."""
TURNS, TURNS_SECONDS = 100, 0.002
"""The most agents that are looked at in one tick, and the time after which no further one is."""


class Advice(msgspec.Struct, frozen=True):
    """The prices that an auction expects from `first_period` on, which bind nobody."""

    first_period: int
    carriers: list[Carrier]
    prices: list[float | None]
    """One carrier after the other."""


class AgentStatus(msgspec.Struct, frozen=True):
    """The content of an agent's `status.json`."""

    format: int = FORMAT
    connected: bool = False
    calendar: Calendar | None = None
    """None until an ETC has welcomed it."""
    warnings: tuple[Warned, ...] = ()
    lost: str | None = None
    """Why the last auction settled nothing, if that is so."""
    advice: Advice | None = None
    """The prices that the last auction expects in its look-ahead."""
    missed: tuple[Missed, ...] = ()
    """The latest periods without an award, oldest first."""


class StatusFile:
    """Writes one agent's status from its bidder, its connection and its warnings."""

    def __init__(self, folder: Path) -> None:
        self.path, self.warnings = folder / STATUS_FILE, Warnings(folder)
        self.connected = False
        self.bidder: Bidder | None = None
        self._written: AgentStatus | None = None
        self._touched = -math.inf
        self.earlier = AgentStatus()
        """As its last process left it."""
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            self.earlier = msgspec.json.decode(self.path.read_bytes(), type=AgentStatus)

    def _calendar(self) -> Calendar | None:
        if not (self.bidder and (rules := self.bidder.rules)):
            return self.earlier.calendar
        clock = rules.periods, rules.period_hours, rules.start
        if terms := self.bidder.terms:
            kind = terms.currency, terms.algorithm, terms.awards
            return Calendar(*clock, terms.timezone, *kind, unit=self.bidder.unit)
        return Calendar(*clock, None, Rules.currency)

    def save(self, now: float) -> None:
        """Write the file if its content has changed, or else touch it when a heartbeat is due."""
        lost, outlook = (self.bidder.lost, self.bidder.outlook) if self.bidder else (None, None)
        cause = loss_text(lost.first, lost.period, lost.cause) if lost else None
        self.warnings.lapse(time.time())
        missed = self.bidder.fallback.missed if self.bidder else self.earlier.missed
        state = self.connected, self._calendar(), self.warnings.recent
        status = AgentStatus(
            FORMAT, *state, cause, Advice(*outlook[1:]) if outlook else None, missed
        )
        try:
            if status != self._written:
                with replacing(self.path) as file:
                    file.write(msgspec.json.encode(status).decode())
                self._written, self._touched = status, now
            elif now - self._touched >= HEARTBEAT_SECONDS:
                os.utime(self.path)
                self._touched = now
        except OSError:
            self._written = None  # it is tried again, and no trade depends on it

    def close(self) -> None:
        """Write the status a last time, as disconnected."""
        self.connected = False
        self.save(time.monotonic())


class Turns:
    """Lets the status files of one process be saved in turn, a few in each tick."""

    def __init__(self, files: Iterable[StatusFile]) -> None:
        self._queue = deque(files)

    def save_some(self) -> None:
        """Save the next files in turn, as many as `TURNS` and `TURNS_SECONDS` allow."""
        began = time.monotonic()
        for _ in range(min(TURNS, len(self._queue))):
            self._queue[0].save(began)
            self._queue.rotate(-1)
            if time.monotonic() - began > TURNS_SECONDS:
                return
