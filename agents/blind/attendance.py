"""`attempts.json`: in which attempts an agent has been summed, where the operator is checked.

The ETC can take a sum without an agent from one with it, and so has that agent's figures. A real
dropout needs just that, so it cannot be forbidden. The agent tells its owner instead.
"""

import logging
from pathlib import Path

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from dadp_io.notes import listing
from protocol.blind.messages import CheckedCall, Group

logger = logging.getLogger(__name__)

FORMAT = 1
ATTEMPTS_FILE = "attempts.json"
_COULD_SHOW = "Sums with it and without it can show the ETC this agent's figures"


class _Record(msgspec.Struct):
    format: int = FORMAT
    attempts: dict[int, int] = {}
    """For each auction whose award is awaited, by its first period: the last attempt in which it
    was summed, or 0."""
    size: int = 0
    """Of its last group. 0 if it has never been in one."""
    neighbours: list[str] = []
    """In that group, unless it was a ring, whose order changes with each attempt."""


class Attendance:
    def __init__(self, name: str, path: Path | None = None) -> None:
        """Without a path, it is kept in memory."""
        self.name, self.path, self._record = name, path, _Record()
        self._idle: set[int] = set()
        """The auctions in which it has nothing to trade, and so expects no award."""
        self._warned_of = 0
        """The last auction of whose further attempts the owner has been told."""
        if path and path.exists():
            try:
                stored = read_json(path, "an agent's attempts", FORMAT)
                self._record = msgspec.convert(stored, _Record, str_keys=True)
            except (InputError, msgspec.ValidationError):
                text = "%s is damaged or of a newer release, so this agent forgets its last group."
                logger.warning(text, path)

    @property
    def has_been_summed(self) -> bool:
        """Whether it has ever taken part in a market whose operator is checked."""
        return self._record.size > 0

    def enter(self, period: int, is_idle: bool) -> None:
        """Await the award of the auction that begins with this period."""
        self._record.attempts.setdefault(period, 0)
        self._idle = (self._idle | {period}) if is_idle else (self._idle - {period})

    def has_used(self, call: CheckedCall) -> bool:
        """Say whether it has been summed in this attempt already, or in a later one."""
        return call.attempt <= self._record.attempts.get(call.period, 0)

    def join(self, call: CheckedCall, group: Group) -> None:
        """Keep an attempt before anything is summed in it, and tell the owner what has changed."""
        record = self._record
        self._tell_of_attempt(call, record.attempts.get(call.period, 0))
        is_whole = len(group.neighbours) == group.size - 1
        names = sorted(each.name for each in group.neighbours) if is_whole else []
        if self.has_been_summed and (group.size, names) != (record.size, record.neighbours):
            self._tell_of_neighbours(call, group.size, names)
        record.attempts[call.period], record.size, record.neighbours = (
            call.attempt,
            group.size,
            names,
        )
        self._save()

    def _tell_of_attempt(self, call: CheckedCall, last: int) -> None:
        if call.attempt > last + 1:
            what = f"was not summed in attempt {call.attempt - 1}, but is in the next"
        elif call.attempt > 1 and call.period != self._warned_of:
            what = "is summed again, and cannot tell whether the attempt before went on without it"
        else:
            return
        self._warned_of = call.period
        logger.warning(
            "%s: in the auction of period %d it %s. %s. Ask the operator why it took another.",
            *(self.name, call.period, what, _COULD_SHOW),
        )

    def _tell_of_neighbours(self, call: CheckedCall, size: int, names: list[str]) -> None:
        before, changes = self._record.neighbours, ""
        if max(size, self._record.size) == max(len(names), len(before)) + 1:  # neither is a ring
            if gone := [name for name in before if name not in names]:
                changes += f", without {listing(gone)}"
            if new := [name for name in names if name not in before]:
                changes += f", now with {listing(new)}"
        text = "%s: its neighbours have changed. From period %d it is summed in a group of %d%s"
        logger.info(text, self.name, call.period, size, changes)

    def warn_of_earlier_attempt(self, period: int) -> None:
        """Tell the owner that an award is not that of the last attempt in which it was summed."""
        logger.warning(
            "%s: its award from period %d on is of an earlier attempt than the last. That can "
            "show the ETC the figures of a neighbour who was in only one. Tell your neighbours.",
            *(self.name, period),
        )

    def pass_to(self, period: int, last_award: int) -> None:
        """The auctions before this period are over. Warn of those that brought no award."""
        attempts = self._record.attempts
        over = sorted(first for first in attempts if first < period)
        unawarded = [first for first in over if first > last_award]
        for first in unawarded:
            if first not in self._idle:
                logger.warning(
                    "%s: it took part in the auction of period %d, and has no award. %s. Ask the "
                    "operator why it was left out.",
                    *(self.name, first, _COULD_SHOW),
                )
        for first in over:
            del attempts[first]
        self._idle.difference_update(over)
        if unawarded:
            self._save()  # or a restart would warn again

    def _save(self) -> None:
        if self.path:
            with replacing(self.path) as file:
                file.write(msgspec.json.encode(self._record).decode())
