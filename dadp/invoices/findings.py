"""What the reading of meters has to tell, with the lines of TOML that settle each doubt.

The lines are tables of an array, so that any number of them can be added to the end of any tariff.
"""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from dadp.invoices.meter_keys import Entry
from dadp_io.notes import Note, listing

OWNERLESS = "no party's"
"""The reason to leave out readings whose name is not known."""
COMMENT = "#"
"""In an entry, the key of what is said about it: that it is a guess, and on what evidence."""
_CHOICES = {
    "direction": '"import", "export", "net" or "ignore"',
    "registers": "true for running totals, false for the energy of each row",
    "stamps": '"start", "end" or "middle"',
    "gaps": '"zero", "award" or "refuse"',
}


class MeterFault(Exception):
    """Why a party's readings are refused. The text follows its name, and the period is from 0."""

    def __init__(
        self,
        code: str,
        what: str,
        remedy: str,
        period: int | None = None,
        entries: Sequence[Entry] = (),
    ) -> None:
        self.code, self.what, self.remedy = code, what, remedy
        self.period, self.entries = period, entries


def toml_lines(entries: Iterable[Entry]) -> str:
    """Write entries as lines for a tariff. Those that differ only in whom they are for are one."""
    merged: dict[str, tuple[Entry, dict[str, None]]] = {}
    for entry in entries:
        whom = _whom_key(entry)
        alike = repr([(k, None if k in (whom, COMMENT) else v) for k, v in entry.items()])
        merged.setdefault(alike, (entry, {}))[1][entry.get(whom, "")] = None
    lines = []
    for entry, names in merged.values():
        whom = _whom_key(entry)
        lines.append("[[meters.file]]" if whom == "name" else "[[meters.column]]")
        for key, value in entry.items():
            if key == COMMENT:
                lines.append(f"# {toml_value(value)[1:-1]}".replace('\\"', '"'))
                continue
            written = toml_value(list(names) if key == whom and len(names) > 1 else value)
            lines.append(
                f"{key} = {written}  # {_CHOICES[key]}" if key in _CHOICES else f"{key} = {written}"
            )
    return "".join(f"\n  {line}" for line in lines)


def _whom_key(entry: Entry) -> str:
    """Return the key that says whom an entry is for: a file's `name`, or a column's `party`."""
    return "name" if "name" in entry else "party"


def toml_value(value: Any) -> str:
    """Write a value on one line, with escapes for what a terminal would not show."""
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.A) else toml_value(key) for key in value)
        pairs = (f"{key} = {toml_value(v)}" for key, v in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, date):
        return value.isoformat()
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


@dataclass
class _Finding:
    names: dict[str, None] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)


@dataclass
class Findings:
    """Gathers notes and warnings, so that what holds for many meters is said once."""

    left_out: dict[str, str] = field(default_factory=dict)
    """The reason for each column, label or file that is not billed."""
    _found: dict[tuple[str, str, str, bool], _Finding] = field(default_factory=dict)

    def warn(self, code: str, name: str, text: str, *entries: Entry) -> None:
        """Warn of a party's readings. The text follows "the readings of NAME"."""
        self._add(code, "the readings of ", name, f" {text}", True, entries)

    def warn_of_file(self, code: str, name: str, text: str, *entries: Entry) -> None:
        """Warn of a file."""
        self._add(code, "", name, f": {text}", True, entries)

    def note(self, code: str, name: str, text: str) -> None:
        """Note how a party's readings were read."""
        self._add(code, "the readings of ", name, f" {text}", False, ())

    def leave_out(self, name: str, reason: str, doubt: Entry | None = None) -> None:
        """Name what is not billed. With `doubt`, which selects it, that is a warning."""
        self.left_out[name] = reason
        entries = []
        if doubt:
            entry = {**doubt, "direction": "ignore"}
            evidence = entry.pop(COMMENT, "it may hold energy")
            entries.append({**entry, COMMENT: f"a guess: {evidence}, which is then not billed"})
        opening = "not billed from the meters: "
        self._add("left-out", opening, name, f" ({reason})", doubt is not None, entries)

    def _add(
        self, code: str, before: str, name: str, after: str, warns: bool, entries: Iterable[Entry]
    ) -> None:
        finding = self._found.setdefault((code, before, after, warns), _Finding())
        finding.names[name] = None
        finding.entries += entries

    def notes(self, only_doubts: bool = False) -> list[Note]:
        """Return them all, or only those that lines in the tariff settle."""
        notes = []
        for (code, before, after, warns), finding in self._found.items():
            text = f"{before}{listing(list(finding.names))}{after}"
            if finding.entries:
                text += ". To settle that, check these lines and add them to the end of the tariff:"
                text += toml_lines(finding.entries)
            if finding.entries or not only_doubts:
                notes.append(Note(code, text, warns))
        return notes
