"""A participant's entry in a scenario or in its own file: reading, checking, and writing it."""

import math
from dataclasses import replace
from typing import Any

from agents.custom import STRATEGY_FILE, StrategyFile
from agents.devices.curve import COEFFICIENTS as COEFFICIENTS
from agents.devices.curve import curve_table, read_curve
from agents.devices.keys import Series, figure_fault
from agents.devices.measured import clamped, read_measured
from agents.devices.names import is_reserved, names_of
from agents.devices.programme import Setting
from agents.participant import DEVICES, Participant, as_owned
from dadp_io.fields import Fields
from dadp_io.keys import Key
from dadp_io.notes import warning
from dadp_io.series.reader import SeriesReader
from protocol.settings.names import name_fault
from protocol.terms import CARRIERS, MAX_AGENTS, MAX_PERIODS, Role


def entry_keys(role: Role) -> tuple[str, ...]:
    """Return the keys that an entry of this role may have."""
    devices = (key for key, kind in DEVICES.items() if role in kind.roles)
    return ("name", "periods", "group", *CARRIERS, *devices, "generation", "measured", "strategy")


class EntryReader:
    """Reads one entry. What it returns is of use only if no fault was recorded."""

    def __init__(
        self, role: Role, files: SeriesReader, longest: int | None = None, is_own_file: bool = False
    ) -> None:
        """Series from files are cut after period `longest`."""
        self.longest = longest
        self.is_own_file = is_own_file
        self.role, self.files, self.folder = role, files, files.folder
        self.clock = Setting(files.hours, 0.0, 0.0, files.start)
        self.length = files.periods
        """The length of a list. In an agent's own file, the first list may set it."""
        self.uses_files = False
        self.data_start = 1
        self.data_end: int | None = None

    def read(self, fields: Fields) -> Participant:
        """Return the participant that the entry describes, and record its faults in `fields`."""
        name = fields.table.get("name")
        if problem := name_fault(name):
            fields.fault("name", problem)
        before = len(fields.faults)
        curves = {
            c: read_curve(part, self, self.role) for c in CARRIERS if (part := fields.inner(c))
        }
        devices: dict[str, Any] = {}
        for key, kind in DEVICES.items():
            if kind.several and key in fields:
                parts = self.tables(fields, key, key)
                devices[key] = as_owned(key, [kind.spec.read(part, self) for part in parts])
            elif self.role in kind.roles and (part := fields.inner(key)):
                devices[key] = kind.spec.read(part, self)
        if "generation" in fields:
            parts = self.tables(fields, "generation", "generation")
            plants = [read_curve(part, self, "esp") for part in parts]
            devices["generation"] = as_owned("generation", plants)
        heated = self.role == "esp" or fields.table.keys() & {"heat", "building", "heat_store"}
        if "heat_pump" in devices and not heated:
            fields.fault("heat_pump", "has nothing to heat. Add `heat` or `building`.")
        participant = Participant(
            str(name),
            self.role,
            curves,
            self._periods(fields),
            period_hours=self.files.hours if self.uses_files else None,
            data_start=self.data_start,
            data_end=self.data_end,
            group=fields.whole("group", None, 1, MAX_AGENTS),
            strategy=StrategyFile.read(fields, "strategy", self.folder),
            **devices,
        )
        if len(fields.faults) > before:
            return participant
        _check_names(fields, participant)
        if not participant.markets:
            fields.fault(None, "it trades nothing. Add `power` or `heat`.")
        elif participant.connection and "power" not in participant.markets:
            fields.fault("connection", "limits power, of which it trades none. Take it out.")
        return self._with_measured(participant, fields) if "measured" in fields else participant

    def _with_measured(self, participant: Participant, fields: Fields) -> Participant:
        """A program may write this table, and its slip must not stop an agent or its restart."""
        checked = Fields(fields.table, fields.where) if self.is_own_file else fields
        part = checked.inner("measured")
        if part and self.is_own_file:
            part = clamped(part, participant)
        measured = read_measured(part, self, participant) if part else None
        if self.is_own_file and checked.faults:
            text = f"[measured] is refused, and the agent goes on without it. {checked.faults[0]}"
            self.files.notes.append(warning("refused-measurement", text))
            return participant
        return replace(participant, measured=measured)

    @staticmethod
    def tables(fields: Fields, key: str, word: str) -> list[Fields]:
        """Return the one table or several under a key. Faults call each by `word`."""
        given = fields.table[key]
        if isinstance(given, dict):
            return [Fields(given, f"{fields.where}, {word}", fields.faults)]
        if not (isinstance(given, list) and all(isinstance(table, dict) for table in given)):
            fields.fault(key, f"must be a table or a list of tables. Write {key} = [{{ ... }}].")
            return []
        found = []
        for number, table in enumerate(given, 1):
            name = f" ({table['name']!s:.60})" if "name" in table else ""
            found.append(Fields(table, f"{fields.where}, {word} {number}{name}", fields.faults))
        return found

    def _periods(self, fields: Fields) -> frozenset[int] | None:
        periods, last = fields.table.get("periods"), self.files.periods or MAX_PERIODS
        if periods is None:
            return None
        if isinstance(periods, list) and all(type(p) is int and 1 <= p <= last for p in periods):
            return frozenset(periods)
        fields.fault("periods", f"must list periods from 1 to {last}, such as [1, 2].")
        return None

    def figure(self, fields: Fields, name: str, key: Key) -> Series:
        """Return a key's number, or its values by period from a list or a file."""
        value, default = fields.table[name], min(max(0.0, key.low), key.high)
        if key.varies and isinstance(value, dict):
            self.uses_files = True
            value = self.files.read(Fields(value, f"{fields.where}, {name}", fields.faults))
            if value is None:
                return default
            value = self._filled(value[: self.longest], key.low, key.high, default)
        elif key.varies and isinstance(value, list):
            self.length = self.length or len(value) or 1
            if len(value) != self.length:
                count = f"has {len(value)} values for {self.length} periods"
                fields.fault(name, f"{count}. Give one value per period, or a single number.")
                return default
            if name == "plugged":
                value = [float(item) if isinstance(item, bool) else item for item in value]
        many = key.varies and isinstance(value, list | tuple)
        if many:
            self.data_end = min(self.data_end or len(value), len(value))
        for period, item in enumerate(value if many else [value], 1):
            if problem := figure_fault(key, item):
                fields.fault(name, f"in period {period} {problem}" if many else problem)
                return default
        if many:
            return tuple(map(float, value))
        return value if isinstance(value, bool) else float(value)

    def _filled(
        self, values: tuple[float, ...], low: float, high: float, default: float
    ) -> tuple[float, ...]:
        """A period without data is sat out. It gets the next value, for the sake of its account."""
        filled, later, settled = list(values), None, self.files.needed_from - 1
        for place in reversed(range(len(filled))):
            if math.isnan(filled[place]) or (place < settled and not low <= filled[place] <= high):
                self.data_start = max(self.data_start, place + 2)
                filled[place] = default if later is None else later
            later = filled[place]
        if not filled:
            self.data_start = max(self.data_start, 2)
        return tuple(filled) or (default,)


def _check_names(fields: Fields, own: Participant) -> None:
    heat = {"heat": own.curves.get("heat"), "heat_store": own.heat_store}
    for key, spec in heat.items():
        if spec and spec.name:
            text = "has a `name`, which is for power plants, batteries and cars. Remove it."
            fields.fault(key, text)
    plants = [
        spec for key, (role, spec) in own.all_curves.items() if role == "esp" and key != "heat"
    ]
    taken = set()
    for kind, specs in (("plant", plants), ("battery", own.owned("battery")), ("car", own.car)):
        for name in names_of(kind, [spec.name for spec in specs]):
            if is_reserved(name, kind):
                fields.fault(None, f"a {kind}'s `name` is {name!r}, which is reserved. Change it.")
            elif name in taken:
                fields.fault(None, f"two devices are called {name!r}. Give each its own `name`.")
            taken.add(name)


def entry_table(participant: Participant) -> dict[str, Any]:
    """Return what `EntryReader` reads back as the same participant. Code is named by its place."""
    table: dict[str, Any] = {"name": participant.name}
    if participant.periods is not None:
        table["periods"] = sorted(participant.periods)
    if participant.group is not None:
        table["group"] = participant.group
    if isinstance(participant.strategy, StrategyFile):
        table["strategy"] = f"{STRATEGY_FILE}:{participant.strategy.function}"
    listed: dict[str, list[dict[str, Any]]] = {}
    for key, (role, spec) in participant.all_curves.items():
        under = key if key in CARRIERS else "generation"
        listed.setdefault(under, []).append(curve_table(spec, role, key))
    listed |= {key: [spec.table() for spec in participant.owned(key)] for key in DEVICES}
    table |= {key: own if len(own) > 1 else own[0] for key, own in listed.items() if own}
    return table | ({"measured": participant.measured.table()} if participant.measured else {})
