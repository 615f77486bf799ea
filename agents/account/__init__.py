"""An agent's account: each award once, its temperature and levels, and `statement.csv`."""

import csv
import io
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from agents.account.statement import Row as Row
from agents.account.statement import award_rows, columns, missed_rows
from agents.blind.plan import Plan
from agents.devices.portfolio import after, lasting
from agents.devices.programme import Readings, Setting
from agents.paper.subproblem import put_to_use
from agents.participant import Participant, Position
from protocol.blind.messages import Schedule
from protocol.errors import InputError
from protocol.host.disk import open_private, sync, when_free
from protocol.host.files import append, check_format, replacing
from protocol.messages import Award
from protocol.terms import Role

logger = logging.getLogger(__name__)

FORMAT = 2
"""Of an entry. That for an award of bids is still written in format 1."""
STATE_FILE = "state.jsonl"
STATEMENT_FILE = "statement.csv"


class Account:
    """An account kept in memory."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.market = b""
        self.last_award = 0
        """The last period of the last award."""
        self.through = 0
        """The last period that it has accounted for, with or without an award."""
        self.carried: Readings = {}
        """Its temperature, levels and outputs at the end of that period."""
        self.entries: list[Row] = []

    @property
    def indoor(self) -> float | None:
        return self.carried.get("indoor_temp")

    @property
    def rows(self) -> list[Row]:
        return [row for entry in self.entries for row in entry["rows"]]

    def record(self, award: Award, raw: bytes, position: Position, periods: int) -> None:
        use = put_to_use(position, {line.carrier: line.quantity for line in award.lines})
        self._add(
            {
                "format": 1,
                "market": award.market.hex(),
                "period": award.period,
                "periods": periods,
                "indoor": self.indoor if use.indoor is None else use.indoor,
                "rows": list(award_rows(award, position, use)),
                "award": raw.hex(),
            }
        )

    def record_schedule(
        self, award: Schedule, raw: bytes, plan: Plan | None, rows: list[Row], currency: str
    ) -> None:
        readings = plan.readings if plan else {}
        entry = self._entry(award.market, award.period, readings, rows)
        self._add(entry | {"period": award.period, "currency": currency, "award": raw.hex()})

    def record_missed(
        self, participant: Participant, market: bytes, periods: range, hours: float
    ) -> None:
        """Periods that went by without an award. Those that it sat out change nothing."""
        if not (participant.building or participant.blind_keys):
            return
        readings, rows, now = {}, list[Row](), self.carried
        end = periods[-1] if participant.data_end is None else participant.data_end
        for period in filter(participant.takes_part, periods[: max(end + 1 - periods[0], 0)]):
            now = readings[period] = after(participant, period, Setting(hours, 0, 0), now, None)
            rows += missed_rows(participant, period, hours, now)
        self._add(self._entry(market, periods[-1], readings, rows))

    def _entry(
        self, market: bytes, through: int, readings: dict[int, Readings], rows: list[Row]
    ) -> Row:
        carried = lasting(self.carried)
        for each in readings.values():
            carried |= lasting(each)
        return {
            "format": FORMAT,
            "market": market.hex(),
            "period": self.last_award,
            "through": through,
            "carried": carried | readings.get(through, {}),
            "readings": {str(period): each for period, each in readings.items()},
            "rows": rows,
            "award": None,
        }

    def before(self, period: int) -> Readings:
        """What a period starts from. An output counts only in the period right after it."""
        return self.carried if self.through == period - 1 else lasting(self.carried)

    def history(self) -> Iterator[Row]:
        return iter(self.entries)

    def _add(self, entry: Row) -> None:
        self._store(entry)
        self._apply(entry)

    def secure(self) -> None:
        """Put the account on the disk. Until then the ETC can replace what a power cut takes."""

    def _store(self, entry: Row) -> None:
        self.entries.append(entry)

    def _apply(self, entry: Row) -> None:
        self.last_award = entry["period"]
        self.market = bytes.fromhex(entry["market"])
        if entry["format"] == 1:
            self.through, indoor = entry["period"], entry["indoor"]
            self.carried = lasting(self.carried) | (
                {} if indoor is None else {"indoor_temp": indoor}
            )
        else:
            self.through, self.carried = entry["through"], entry["carried"]


class FileAccount(Account):
    """An account in a folder. An award counts once its line in the state file is whole.

    The statement is a view of that file, and is made anew from it at each start.
    """

    def __init__(self, role: Role, folder: Path) -> None:
        super().__init__(role)
        self.state, self.statement = folder / STATE_FILE, folder / STATEMENT_FILE
        length, self._columns = 0, columns(role)
        for entry, size in read_state(self.state):
            self._apply(entry)
            self._widen(entry["rows"])
            length += size
        if self.state.exists():
            os.truncate(self.state, length)  # a torn line was never confirmed, and comes again
        self._behind = False
        self._show(None)

    def history(self) -> Iterator[Row]:
        return (entry for entry, _ in read_state(self.state))

    def _widen(self, rows: list[Row]) -> bool:
        """Whether these rows bring a column that the statement lacks, which it then gets."""
        narrow = self._columns
        self._columns = columns(self.role, set(narrow).union(*rows))
        return self._columns != narrow

    def _show(self, rows: list[Row] | None) -> None:
        """Add rows to the statement, or make it anew. A spreadsheet program may have locked it."""
        try:
            if rows is None or self._behind:
                with replacing(self.statement) as file:
                    file.write(",".join(self._columns) + "\n")
                    file.writelines(self._csv(entry["rows"]) for entry in self.history())
            else:
                _append_to(self.statement, self._csv(rows))
            self._behind = False
        except PermissionError:
            if not self._behind:
                logger.warning(
                    "%s cannot be written. Close it in other programs, and it catches up with the "
                    "next award or start.",
                    self.statement,
                )
            self._behind = True

    def _csv(self, rows: list[Row]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _store(self, entry: Row) -> None:
        _append_to(self.state, json.dumps(entry) + "\n")
        self._show(None if self._widen(entry["rows"]) else entry["rows"])

    def secure(self) -> None:
        _append_to(self.state, "", durable=True)
        self._show([])
        if not self._behind:
            _append_to(self.statement, "", durable=True)


def _append_to(path: Path, text: str, durable: bool = False) -> None:
    descriptor = when_free(lambda: open_private(path))
    try:
        append(descriptor, text.encode())
        if durable:
            sync(descriptor)
    finally:
        os.close(descriptor)


def read_state(path: Path) -> Iterator[tuple[Row, int]]:
    """Each whole entry of a state file, and its length in bytes."""
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                return
            try:
                entry = json.loads(line)
                check_format(path, entry["format"], FORMAT)
                bytes.fromhex(entry["market"]), entry["period"], entry["rows"]
                entry["indoor"] if entry["format"] == 1 else (entry["through"], entry["carried"])
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{path}, line {number}: this entry is damaged. Move the file away, and the "
                    "agent will fetch all its awards from the ETC again."
                ) from None
            yield entry, len(line)


def read_rows(folder: Path) -> list[Row]:
    """The statement's rows, from the account in an agent's folder."""
    return [row for entry, _ in read_state(folder / STATE_FILE) for row in entry["rows"]]
