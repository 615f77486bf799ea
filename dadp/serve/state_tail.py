"""The end of an agent's state file, and of its log."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import msgspec

from agents.account import FORMAT, UNAWARDED
from dadp.serve.files import lines_backwards
from dadp_io.errors import InputError
from dadp_io.host.files import check_format
from etc_server.ledger.tail import PERIODS_SHOWN
from protocol.records import HASH
from protocol.terms import Carrier

_LONGEST_SEAL = 1024


class Row(msgspec.Struct):
    """This is one row of an agent's statement."""

    period: int
    carrier: Carrier
    status: str
    quantity: float
    payment: Decimal
    price: float | None = None
    note: str = ""
    heat_pump_input: float | None = None
    indoor_temp: float | None = None
    levels: dict[str, float] = {}
    """By store."""


class _Version(msgspec.Struct):
    format: int


class _Entry(msgspec.Struct):
    period: int
    rows: list[msgspec.Raw]
    """A long absence is one entry, of which only the end is wanted."""
    through: int = 0
    indoor: float | None = None
    carried: dict[str, float] = {}
    currency: str | None = None


@dataclass
class StateTail:
    """This holds the last periods of an agent's account."""

    last_award: int = 0
    through: int = 0
    """The last period that is accounted for, with or without an award."""
    rows: list[Row] = field(default_factory=list)
    readings: dict[str, float] = field(default_factory=dict)
    """The temperature and the levels at the end of that period."""
    currency: str | None = None

    @property
    def levels(self) -> dict[str, float]:
        """Return each store's level at the end of the last period."""
        return _levels(self.readings)

    @property
    def awarded(self) -> list[Row]:
        """Return the rows that have an award."""
        return [row for row in self.rows if row.status not in UNAWARDED]

    @property
    def last_rows(self) -> list[Row]:
        """Return the rows of the last period with an award."""
        rows = self.awarded
        return [row for row in rows if row.period == rows[-1].period]


def _levels(figures: Mapping[str, object]) -> dict[str, float]:
    found = {key: x for key, x in figures.items() if key.endswith("_level") and x is not None}
    levels = msgspec.convert(found, dict[str, float])
    return {key.removesuffix("_level"): level for key, level in levels.items()}


def _with_levels(row: Row, raw: msgspec.Raw) -> Row:
    """A party may have any number of cars, each with a column of its own."""
    row.levels = _levels(msgspec.json.decode(raw, type=dict[str, object]))
    return row


def read_state_tail(path: Path) -> StateTail:
    """Return the last periods of a state file, which is read from its end."""
    tail = StateTail()
    try:
        lines = lines_backwards(path) if path.exists() else ()
        for place, line in enumerate(lines):
            check_format(path, msgspec.json.decode(line, type=_Version).format, FORMAT)
            entry = msgspec.json.decode(line, type=_Entry)
            through = entry.through or entry.period
            if place == 0:
                indoor = {} if entry.indoor is None else {"indoor_temp": entry.indoor}
                tail = StateTail(entry.period, through, [], entry.carried | indoor)
            first = tail.through - PERIODS_SHOWN + 1
            if through < first or place > 2 * PERIODS_SHOWN:
                break
            tail.currency = tail.currency or entry.currency
            rows = ((msgspec.json.decode(raw, type=Row), raw) for raw in entry.rows)
            tail.rows[:0] = [_with_levels(row, raw) for row, raw in rows if row.period >= first]
    except msgspec.DecodeError:
        raise InputError(
            f"{path}: one of its last entries is damaged. Stop the agent and move the file away, "
            "and it will fetch all its awards from the ETC again."
        ) from None
    tail.rows.sort(key=lambda row: row.period)
    return tail


def ends_finished(log: Path) -> bool:
    """Say whether a log's last record is the seal of a party that saw the market end."""
    if not log.exists():
        return False
    with log.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_SEAL, 0))
        end = file.read(_LONGEST_SEAL)[:-HASH]
    for start in range(4, len(end)):
        if int.from_bytes(end[start - 4 : start]) == len(end) - start:
            try:
                _, _, kind, _, data = msgspec.msgpack.decode(end[start:])
                return bool(kind == "seal" and msgspec.msgpack.decode(data)["reason"] == "finished")
            except (ValueError, TypeError, KeyError, msgspec.DecodeError):
                continue
    return False
