"""`attempts.json`: in which attempts an agent has been summed, where the operator is checked.

The ETC can take a sum without an agent from one with it, and so has that agent's figures. A real
dropout needs just that, so it cannot be forbidden. The agent tells its owner instead.
"""

import logging
from pathlib import Path
from typing import NamedTuple

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from dadp_io.notes import listing
from protocol.blind.messages import CheckedCall, Group
from protocol.keys import Card
from protocol.log import FEWER, Log
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)

FORMAT = 1
ATTEMPTS_FILE = "attempts.json"
MISSING = 1 / 3
"""The owner is warned of a group that lacks this share of its members."""


class _Record(msgspec.Struct):
    format: int = FORMAT
    attempts: dict[int, int] = {}
    """For each auction whose award is awaited, by its first period: the last attempt in which it
    was summed, or 0."""
    fingerprint: str = ""
    """Of the card with which it was."""
    size: int = 0
    """Of its last group. 0 if it has never been in one."""
    neighbours: list[str] = []
    """In that group, unless it was a ring, whose order changes with each attempt."""
    most: int = 0
    """The size of its largest group, since the roster last had fewer."""
    on_roster: int = 0


class Company(NamedTuple):
    """What an agent's own copy of the roster says of its group."""

    on_roster: int
    least: int
    """Those who must share its group: everyone at its node, or without nodes everyone."""


class Attendance:
    """Keeps the record of an agent's attempts and groups, and warns its owner of changes."""

    def __init__(self, card: Card, log: Log, path: Path | None = None) -> None:
        """Without a path, it is kept in memory."""
        self.card, self.name, self.log, self.path = card, card.name, log, path
        self._record = _Record()
        self._idle: set[int] = set()
        """The auctions in which it has nothing to trade, and so expects no award."""
        self._warned_of = 0
        """The last auction of whose further attempts the owner has been told."""
        self._too_few = ""
        """The warning of a small group, while that holds."""
        if path and path.exists():
            try:
                stored = read_json(path, "an agent's attempts", FORMAT)
                self._record = msgspec.convert(stored, _Record, str_keys=True)
            except (InputError, msgspec.ValidationError):
                text = "%s is damaged or of a newer release, so this agent forgets its last group."
                logger.warning(text, path)

    @property
    def has_been_summed(self) -> bool:
        """Say whether it has ever taken part in a market whose operator is checked."""
        return self._record.size > 0

    def enter(self, period: int, is_idle: bool) -> None:
        """Await the award of the auction that begins with this period."""
        self._record.attempts.setdefault(period, 0)
        if is_idle:
            self._idle.add(period)
        else:
            self._idle.discard(period)

    def expect_no_award(self, period: int) -> None:
        """Note its consent to trade nothing, which with open awards brings no award."""
        self._idle.add(period)

    def has_used(self, call: CheckedCall) -> bool:
        """Say whether it has been summed in this attempt already, or in a later one."""
        return call.attempt <= self._record.attempts.get(call.period, 0)

    def was_summed(self, period: int) -> bool:
        """Say whether it has been summed in this auction with the keys that it has now."""
        record = self._record
        return record.attempts.get(period, 0) > 0 and record.fingerprint == self.card.fingerprint

    def join(self, call: CheckedCall, group: Group, company: Company | None) -> None:
        """Keep an attempt before anything is summed in it, and tell the owner what has changed."""
        record = self._record
        self._tell_of_attempt(call, record.attempts.get(call.period, 0))
        is_whole = len(group.neighbours) == group.size - 1
        names = sorted(each.name for each in group.neighbours) if is_whole else []
        if (group.size, names) != (record.size, record.neighbours):
            self._tell_of_neighbours(call, group.size, names)
        on_roster, least = company or (0, 0)
        record.most = max(record.most - max(record.on_roster - on_roster, 0), group.size)
        self._tell_of_size(call, group.size, max(record.most, least))
        record.attempts[call.period], record.fingerprint = call.attempt, self.card.fingerprint
        record.size, record.neighbours, record.on_roster = group.size, names, on_roster
        self._save()

    def _tell_of_attempt(self, call: CheckedCall, last: int) -> None:
        """The words name no period, so that the status counts them in one entry."""
        if call.attempt > last + 1:
            what = "was summed in an auction's later attempt, but not in the one before"
        elif call.attempt > 1 and call.period != self._warned_of:
            what = "was summed in several attempts of one auction"
        else:
            return
        self._warned_of = call.period
        logger.warning(
            "%s: it %s. If the others were ever summed without it, that shows the ETC its figures. "
            "A restart, a dropout or a new card causes this too. Else ask the operator why.",
            *(self.name, what),
        )

    def _tell_of_neighbours(self, call: CheckedCall, size: int, names: list[str]) -> None:
        before, changes = self._record.neighbours, ""
        if max(size, self._record.size) == max(len(names), len(before)) + 1:  # neither is a ring
            if gone := [name for name in before if name not in names]:
                changes += f", without {listing(gone)}"
            if new := [name for name in names if name not in before]:
                changes += f", now with {listing(new)}"
        opening = "its neighbours have changed. From" if self.has_been_summed else "from"
        text = "%s: %s period %d on it is summed in a group of %d%s"
        logger.info(text, self.name, opening, call.period, size, changes)

    def _tell_of_size(self, call: CheckedCall, size: int, usual: int) -> None:
        """A few are often away. But however a group is split, some part lacks half of it."""
        text = ""
        if usual - size >= MISSING * usual:
            text = f"summed in a group of {size}, where its roster or an earlier group has {usual}"
            self.log.add("note", "", f"{FEWER}{call.period} {size} {usual}".encode())
        if text != self._too_few:
            withdraw(logger, "small-group")
            if text:
                remedy = (
                    "Among so few, the ETC may read its figures or charge it another price. Ask "
                    "whether the others are away. `group` in its file refuses such a sum"
                )
                warn(logger, "small-group", "%s: it is %s. %s.", self.name, text, remedy)
        self._too_few = text

    def warn_of_earlier_attempt(self, period: int) -> None:
        """Tell the owner that an award is not that of the last attempt in which it was summed."""
        logger.warning(
            "%s: its award from period %d on is of an earlier attempt than the last. That can "
            "show the ETC the figures of a neighbour who was in only one. Tell your neighbours.",
            *(self.name, period),
        )

    def pass_to(self, period: int, last_award: int) -> None:
        """Close the auctions before this period, and warn of those that brought no award."""
        attempts = self._record.attempts
        over = sorted(first for first in attempts if first < period)
        unawarded = [first for first in over if first > last_award]
        for first in unawarded:
            if first not in self._idle:
                logger.warning(
                    "%s: it took part in the auction of period %d, and has no award. Sums with it "
                    "and without it can show the ETC its figures. Ask the operator why.",
                    *(self.name, first),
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
