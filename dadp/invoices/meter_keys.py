"""The table `[meters]` of a tariff: what a meter file does not say itself."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from dadp_io.fields import Fields, did_you_mean
from dadp_io.keys import Key, read_values
from dadp_io.notes import listing
from dadp_io.series.request import (
    FILE_KEYS,
    TIME_KEYS,
    Request,
    name_or_number,
    optional,
    read_codes,
    read_start,
)
from dadp_io.units import MEASURES

IN_SETTINGS = "under [meters] in the tariff"
Entry = Mapping[str, Any]
"""The keys that one `[[meters.file]]` or `[[meters.column]]` gives."""


def read_names(key: str) -> Callable[[Fields, object], list[str]]:
    """Make the reader of a key that holds a name or a list of them."""

    def read(fields: Fields, _: object) -> list[str]:
        names = fields.table[key] if isinstance(fields.table[key], list) else [fields.table[key]]
        if all(isinstance(name, str) for name in names):
            return list(names)
        fields.fault(key, 'must be a name or a list of names, such as ["Adler"].')
        return []

    return read


def other_party(name: str, parties: Collection[str]) -> str:
    """Say which party may have been meant."""
    return did_you_mean(name, parties) or f"Choose from {listing(list(parties))}."


def _read_ids(fields: Fields, _: object) -> dict[str, str]:
    names = fields.inner("names") or Fields({}, "")
    return {meter: party for meter in names.table if (party := names.text(meter, None))}


_READING_KEYS = {
    "unit": optional(
        "of readings that name none, such as `Wh` or `kW`", "the market's", choices=tuple(MEASURES)
    ),
    "registers": optional("whether the readings are running totals", "judged", kind="flag"),
    "positive": optional(
        "`export` if a reading with no direction counts what is fed in",
        "`import`",
        choices=("import", "export"),
    ),
    "missing": optional(
        "the codes for a missing value", "those of a series, but none in Wh or W", read=read_codes
    ),
}
METER_KEYS = {
    "names": optional(
        'the party of each meter\'s id, as in `{ DE0001 = "Adler" }`', read=_read_ids
    ),
    "start": optional(
        "when period 1 begins", "the market's, else the meters' first row", read=read_start
    ),
    **_READING_KEYS,
}
FILE_ENTRY_KEYS = {
    "name": Key("", "the name of a meter file, or a list of them", read=read_names("name")),
    "party": optional("whose readings it holds", "the one in its name", kind="text"),
}
COLUMN_ENTRY_KEYS = {
    "heading": optional(
        "as `column` in a series: a heading, or a number from 1",
        "any",
        read=name_or_number("heading"),
    ),
    "label": optional(
        "what its rows are labelled with, or `table 2` for the second table", "any", kind="text"
    ),
    "party": optional(
        "a party or a list of them; a single one also gets a `heading` that names no party",
        "any",
        read=read_names("party"),
    ),
    "file": optional("a file's name, or a list of them", "any", read=read_names("file")),
    "direction": optional(
        "`import`, `export`, `net` or `ignore`; all columns that are given one are added up",
        "as its words say",
        choices=("import", "export", "net", "ignore"),
    ),
    "scale": optional(
        "a factor for the readings, such as a transformer's multiplier", "1", low=1e-9, high=1e9
    ),
    "restarts": optional("`true` if the register starts again from 0", "judged", kind="flag"),
    "gaps": optional(
        "`zero` or `award` to take that for a missing reading, or `refuse`",
        "judged",
        choices=("zero", "award", "refuse"),
    ),
}
SELECTORS = "heading", "label", "party", "file"
_OF_A_FILE = _READING_KEYS | TIME_KEYS | FILE_KEYS


@dataclass(frozen=True)
class MeterSettings:
    """The keys that were given: for all files, for some files, and for some columns."""

    general: Entry = field(default_factory=dict)
    files: Sequence[Entry] = ()
    columns: Sequence[Entry] = ()

    @property
    def names(self) -> Mapping[str, str]:
        """Return the party of each meter's id."""
        return dict(self.general.get("names", {}))

    @property
    def start(self) -> datetime | None:
        """Return when period 1 begins, if the tariff says so."""
        return self.general.get("start")

    def of_file(self, path: Path) -> Entry:
        """Return the keys that hold for a file. A later entry wins over an earlier one."""
        keys = dict(self.general)
        for entry in self.files:
            if path.name in entry["name"]:
                keys |= entry
        return keys

    def request(self, path: Path) -> Request:
        """Return how a file's cells and times are to be read."""
        keys = self.of_file(path)
        return Request.of(path, {name: keys.get(name) for name in TIME_KEYS | FILE_KEYS})


def read_meter_settings(tariff: Fields, parties: Collection[str] | None) -> MeterSettings:
    """Read `[meters]` from a tariff. With `parties`, it may name only those."""
    fields = tariff.inner("meters") or Fields({}, "")
    tables = {key: _tables(fields, key) for key in ("file", "column")}
    fields.table = {key: value for key, value in fields.table.items() if key not in tables}
    return MeterSettings(
        _given(METER_KEYS | _OF_A_FILE, fields, parties),
        [_given(FILE_ENTRY_KEYS | _OF_A_FILE, each, parties) for each in tables["file"]],
        [_given(COLUMN_ENTRY_KEYS | _READING_KEYS, each, parties) for each in tables["column"]],
    )


def _tables(fields: Fields, key: str) -> list[Fields]:
    given = fields.table.get(key, [])
    given = [given] if isinstance(given, dict) else given
    if not (isinstance(given, list) and all(isinstance(table, dict) for table in given)):
        fields.fault(key, f"must be a list of tables. Start each with [[meters.{key}]].")
        return []
    where = f"{fields.where}, {key}"
    return [Fields(table, f"{where} {k}", fields.faults) for k, table in enumerate(given, 1)]


def _given(keys: Mapping[str, Key], fields: Fields, parties: Collection[str] | None) -> Entry:
    entry = {key: value for key, value in read_values(keys, fields).items() if value is not None}
    if entry.get("stamps") == "none":
        fields.fault("stamps", 'is "none", which is only for a series. Write "start" or "end".')
    own = entry.get("party", [])
    named = [("party", party) for party in ([own] if isinstance(own, str) else own)]
    named += [(f"names.{meter}", party) for meter, party in entry.get("names", {}).items()]
    for key, party in named:
        if parties is not None and party not in parties:
            text = f"is {party!r}, which is no party. {other_party(party, parties)}"
            fields.fault(key, text, "no-such-party")
    return entry
