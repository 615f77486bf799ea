"""An agent's account: each award once, its temperature and levels, and `statement.csv`.

Entries are only added, with one exception. In a live market an award can come after its periods
have been accounted for without one. Those last entries are then taken back, and written again
around the award. So each period has one set of rows, and the entries are in the order of time.
"""

import csv
import io
import json
import logging
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from agents.account.levels import assumed, since
from agents.account.rows import UNAWARDED as UNAWARDED
from agents.account.rows import AccountEntry as AccountEntry
from agents.account.rows import Row as Row
from agents.account.statement import alone_rows, award_rows, columns, missed_rows, schedule_rows
from agents.alone.planner import AlonePlan
from agents.blind.plan import Plan
from agents.devices.portfolio import after, lasting, sit_out
from agents.devices.programme import Readings, Setting
from agents.paper.subproblem import put_to_use
from agents.participant import Participant, Position
from dadp_io.errors import InputError
from dadp_io.host.disk import open_private, sync, when_free
from dadp_io.host.files import append, check_format, replacing
from protocol.blind.messages import AnySchedule
from protocol.messages import Award
from protocol.terms import CARRIERS, Role

logger = logging.getLogger(__name__)

FORMAT = 2
"""Of an entry. That for an award of bids is still written in format 1."""
STATE_FILE = "state.jsonl"
STATEMENT_FILE = "statement.csv"


class Lived(NamedTuple):
    """A period that the agent has been through without an award."""

    readings: Readings
    rows: list[Row]


class Account:
    """An account kept in memory."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.market = b""
        self.last_award = 0
        """The last period of the last award."""
        self.causes: dict[int, str] = {}
        """By period of the coming award, what the ETC has said that the grid adds to a cut."""
        self.last_raw = b""
        """That award, as it was signed."""
        self.through = 0
        """The last period that it has accounted for, with or without an award."""
        self.carried: Readings = {}
        """Its temperature, levels and outputs at the end of that period."""
        self.entries: list[AccountEntry] = []
        self._measured: dict[str, float] | None = None
        """The last `[measured]` that it has taken up."""
        self._told: set[str] = set()
        self._lived: dict[int, Lived] = {}
        """The periods that were taken back, and have yet to be written again."""

    @property
    def indoor(self) -> float | None:
        return self.carried.get("indoor_temp")

    @property
    def rows(self) -> list[Row]:
        return [row for entry in self.entries for row in entry["rows"]]

    def record(self, award: Award, raw: bytes, position: Position, periods: int) -> None:
        use = put_to_use(position, {line.carrier: line.quantity for line in award.lines})
        entry: AccountEntry = {
            "format": 1,
            "market": award.market.hex(),
            "period": award.period,
            "periods": periods,
            "indoor": self.indoor if use.indoor is None else use.indoor,
            "rows": list(award_rows(award, position, use)),
            "award": raw.hex(),
        }
        if position.building:
            entry["heat_used"] = use.used["heat"]
        self._add(entry)

    def record_schedule(
        self,
        award: AnySchedule,
        raw: bytes,
        plan: Plan | None,
        participant: Participant,
        setting: Setting,
        currency: str,
        instead: dict[int, Readings],
    ) -> None:
        """Book a blind auction's award. If it is late, `instead` has what the devices really do."""
        readings, now = dict[int, Readings](), lasting(self.carried)
        planned = plan.readings if plan else {}
        unread = plan is None or (plan.deals and not planned)
        for period in range(award.first, award.period + 1):
            self._lived.pop(period, None)
            if period in instead:
                own = instead[period]
            elif unread and participant.carriers(period):
                own = after(participant, period, setting, now, assumed(award, participant, period))
            elif period in planned or (plan and any((c, period) in plan.deals for c in CARRIERS)):
                own = planned.get(period, {})
            else:
                own = sit_out(participant, period, setting, now)
            readings |= {period: own} if own else {}
            now |= lasting(own)
        rows = list(
            schedule_rows(award, plan, readings, participant, setting, self.causes, instead)
        )
        self.causes = {}
        entry = self._entry(award.market, award.period, readings, rows)
        self._add(entry | {"period": award.period, "currency": currency, "award": raw.hex()})
        for name in participant.stores if unread else ():
            logger.warning(
                "%s: it cannot read its plan up to period %d, and takes its %s to hold %s, the "
                "least that it can. To correct that, give `%s_level` under [measured] in its file.",
                *(award.name, award.period, name),
                *(setting.energy(now.get(f"{name}_level", 0.0)), name),
            )

    def record_missed(
        self,
        participant: Participant,
        market: bytes,
        periods: range,
        setting: Setting,
        why: str | None = None,
    ) -> None:
        """Periods that went by without an award. In those that it sat out, only cars move.

        `why` is what the ETC has said of a lost auction. With it, every agent gets rows.
        """
        if not (why or participant.building or participant.blind_keys):
            return
        readings, rows, now = {}, list[Row](), lasting(self.carried)
        end = periods[-1] if participant.data_end is None else participant.data_end
        for period in periods if participant.car else range(periods[0], min(periods[-1], end) + 1):
            if participant.takes_part(period) and period <= end:
                readings[period] = after(participant, period, setting, now, None)
                rows += missed_rows(participant, period, setting, readings[period], why)
            elif own := sit_out(participant, period, setting, now):
                readings[period] = own
            now |= lasting(readings.get(period, {}))
        self._add(self._entry(market, periods[-1], readings, rows))

    def record_alone(self, plan: AlonePlan, market: bytes, periods: range, why: str | None) -> None:
        """Account for periods in which the agent follows its own plan."""
        participant, setting = plan.situation.participant, plan.situation.setting
        rows = list[Row]()
        for period in filter(participant.takes_part, periods):
            shown = lasting(plan.before[period]) | plan.readings[period]
            rows += alone_rows(participant, period, setting, shown, why)
        readings = {period: own for period in periods if (own := plan.readings[period])}
        self._add(self._entry(market, periods[-1], readings, rows))

    def take_back(self, first: int) -> None:
        """Reopen the periods from this one on, which must lie after the last award.

        What the devices did in them is kept for `lived_in` and `write_again`. A measurement among
        them is taken up anew by `reconcile`.
        """
        if first > self.through:
            return
        market, kept, later = self.market, 0, list[AccountEntry]()
        self.last_award, self.through, self.carried, self._measured = 0, 0, {}, None
        for entry in self.history():
            if later or (not entry["award"] and entry["through"] >= first):
                later.append(entry)
            else:
                self._apply(entry)
                kept += 1
        self.market = market
        self._cut(kept)
        for entry in later:
            for period, readings in entry["readings"].items():
                self._lived[int(period)] = Lived(readings, [])
            for row in entry["rows"]:
                self._lived.setdefault(row["period"], Lived({}, [])).rows.append(row)

    def lived_in(self, periods: range) -> dict[int, Readings]:
        """Return the readings of those among these periods that were taken back."""
        return {period: self._lived[period].readings for period in periods if period in self._lived}

    def write_again(self, stop: int) -> None:
        """Account as before for the periods before this one that were taken back."""
        if periods := sorted(period for period in self._lived if period < stop):
            readings = {p: self._lived[p].readings for p in periods if self._lived[p].readings}
            rows = [row for period in periods for row in self._lived.pop(period).rows]
            self._add(self._entry(self.market, periods[-1], readings, rows))

    def reopen(self, first: int) -> None:
        """Forget the periods from this one on, since they have not begun after all."""
        self.take_back(first)
        self.write_again(first)
        self._lived = {}

    def reconcile(self, participant: Participant, market: bytes, setting: Setting) -> None:
        """Before it plans: take up a new `[measured]`, and hold levels against capacities."""
        if (measured := participant.measured) and measured.table() != self._measured:
            if measured.period > self.through:
                self._tell(participant, f"[measured] waits until period {measured.period} is over.")
            else:
                carried = self.carried | since(measured, self.history(), participant, setting)
                entry = self._entry(market, self.through, {}, [])
                self._add(entry | {"carried": carried, "measured": measured.table()})
                text = "%s: it plans on from what was measured at the end of period %d"
                logger.info(text, participant.name, measured.period)
        for name, store in participant.stores.items():
            if (level := self.carried.get(f"{name}_level", 0.0)) > store.capacity * (1 + 1e-9):
                self._tell(
                    participant,
                    f"its {name} holds {setting.energy(level)}, more than its `capacity` of "
                    f"{store.capacity:g}. The rest is written off with the next award.",
                )

    def _tell(self, participant: Participant, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            logger.warning("%s: %s", participant.name, text)

    def _entry(
        self, market: bytes, through: int, readings: dict[int, Readings], rows: list[Row]
    ) -> AccountEntry:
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

    def history(self) -> Iterator[AccountEntry]:
        return iter(self.entries)

    def _add(self, entry: AccountEntry) -> None:
        self._store(entry)
        self._apply(entry)

    def secure(self) -> None:
        """Put the account on the disk. Until then the ETC can replace what a power cut takes."""

    def _store(self, entry: AccountEntry) -> None:
        self.entries.append(entry)

    def _cut(self, kept: int) -> None:
        del self.entries[kept:]

    def _apply(self, entry: AccountEntry) -> None:
        self.last_award = entry["period"]
        self.last_raw = bytes.fromhex(entry.get("award") or "") or self.last_raw
        self.market = bytes.fromhex(entry["market"])
        if entry["format"] == 1:
            self.through, indoor = entry["period"], entry["indoor"]
            self.carried = lasting(self.carried) | (
                {} if indoor is None else {"indoor_temp": indoor}
            )
        else:
            self.through, self.carried = entry["through"], entry["carried"]
            self._measured = entry.get("measured", self._measured)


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

    def history(self) -> Iterator[AccountEntry]:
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

    def _store(self, entry: AccountEntry) -> None:
        _append_to(self.state, json.dumps(entry) + "\n")
        self._show(None if self._widen(entry["rows"]) else entry["rows"])

    def _cut(self, kept: int) -> None:
        os.truncate(self.state, sum(size for _, size in islice(read_state(self.state), kept)))
        self._show(None)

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


def read_state(path: Path) -> Iterator[tuple[AccountEntry, int]]:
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
                _check_entry(entry)
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{path}, line {number}: this entry is damaged. Move the file away, and the "
                    "agent will fetch all its awards from the ETC again."
                ) from None
            yield entry, len(line)


def _check_entry(entry: AccountEntry) -> None:
    """Raise ValueError, KeyError or TypeError if it lacks what an account is rebuilt from."""
    bytes.fromhex(entry["market"] + (entry.get("award") or ""))
    of_format = ("indoor",) if entry["format"] == 1 else ("through", "carried")
    for key in ("period", "rows", *of_format):
        if key not in entry:
            raise KeyError(key)


def read_rows(folder: Path) -> list[Row]:
    """The statement's rows, from the account in an agent's folder."""
    return [row for entry, _ in read_state(folder / STATE_FILE) for row in entry["rows"]]
