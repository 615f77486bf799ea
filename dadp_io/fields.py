"""Checking the tables of an input file, so that all its faults are reported at once."""

import difflib
import math
from collections.abc import Collection, Iterable
from datetime import date, datetime, time
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from dadp_io.errors import InputError
from dadp_io.notes import Fault

T = TypeVar("T")
MOST_FAULTS = 50


class Fields:
    """One table of a file. A getter that finds a fault records it and returns the default."""

    def __init__(self, table: dict[str, Any], where: str, faults: list[str] | None = None) -> None:
        self.table, self.where = table, where
        self.faults = [] if faults is None else faults

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def fault(self, key: str | None, text: str, code: str = "invalid") -> None:
        """Record a fault of one key, or of the whole table."""
        text = f"{self.where}: `{key}` {text}" if key else f"{self.where}: {text}"
        self.faults.append(Fault(code, text, self.where, key))

    def has_fault(self, *keys: str) -> bool:
        """Say whether a fault has been recorded for one of these keys of this table."""
        coded = (fault for fault in self.faults if isinstance(fault, Fault))
        return any(fault.where == self.where and fault.key in keys for fault in coded)

    def check(self) -> None:
        """Raise the faults found so far, in this table and those that share its list."""
        faults = list(dict.fromkeys(self.faults))
        if len(faults) > MOST_FAULTS:
            faults[MOST_FAULTS:] = [
                Fault("more-faults", f"... and {len(faults) - MOST_FAULTS} more faults.")
            ]
        if faults:
            raise InputError(*faults)

    def only(self, known: Collection[str]) -> None:
        """Record a fault for each key of the table that is not among these."""
        for key in self.table:
            if key not in known:
                hint = suggest(key, known, "The keys are")
                self.fault(key, f"is not a key here. {hint}", "unknown-key")

    def require(self, *keys: str) -> None:
        """Record a fault for each of these keys that is missing."""
        for key in keys:
            if self.table.get(key) is None:
                self.fault(key, "is missing. Add it.", "missing-key")

    def inner(self, key: str) -> "Fields | None":
        """Return the table under a key, which shares this one's list of faults, or None."""
        value = self.table.get(key)
        if isinstance(value, dict):
            return Fields(value, f"{self.where}, {key}", self.faults)
        if value is not None:
            self.fault(key, f"must be a table. Write {key} = {{ ... }}.")
        return None

    def number(self, key: str, default: T, low: float = -1e300, high: float = 1e300) -> float | T:
        """Read a finite number from `low` to `high`."""
        value = self.table.get(key)
        if value is None:
            return default
        if problem := number_fault(value, low, high):
            self.fault(key, problem)
            return default
        return float(value)

    def whole(self, key: str, default: T, low: int, high: int) -> int | T:
        """Read a whole number from `low` to `high`."""
        value = self.number(key, None, low, high)
        if value is not None and not value.is_integer():
            self.fault(key, f"is {value:g}. Write a whole number.")
        return int(value) if value is not None and value.is_integer() else default

    def text(self, key: str, default: T) -> str | T:
        """Read a text, as it is written."""
        value = self.table.get(key, default)
        if key in self.table and not isinstance(value, str):
            self.fault(key, "must be text. Put it in quotes.")
            return default
        return value  # type: ignore[no-any-return]

    def flag(self, key: str, default: T) -> bool | T:
        """Read true or false."""
        value = self.table.get(key)
        if value is None:
            return default
        if problem := flag_fault(value):
            self.fault(key, problem)
            return default
        return bool(value)

    def choice(self, key: str, default: T, choices: Collection[str]) -> Any:
        """Read one of some words, in any case, and return it in lower case."""
        value = self.table.get(key)
        if value is None:
            return default
        if not isinstance(value, str) or value.strip().lower() not in choices:
            self.fault(key, f"is {value!r}. {suggest(str(value), choices, 'Write one of')}")
            return default
        return value.strip().lower()


def flag_fault(value: object) -> str | None:
    """Say what is wrong with a value that must be true or false, or return None."""
    return None if isinstance(value, bool) else f"is {value!r:.60}. Write true or false."


def number_fault(value: object, low: float, high: float) -> str | None:
    """Say what is wrong with a value that must be a number in this range, or return None."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return f"is {value!r:.60}, which is not a number. Write a number, without quotes."
    if isinstance(value, float) and not math.isfinite(value):
        return f"is {value}. Write a finite number, or leave it out."
    if value < low:
        least = "above 0" if 0 < low < 1e-8 else f"at least {low:g}"
        return f"is {value}. It must be {least}."
    return f"is {value}. It must be at most {high:,.12g}." if value > high else None


def did_you_mean(word: str, known: Iterable[str]) -> str | None:
    """Ask whether the closest known word was meant, or return None if none is close."""
    close = difflib.get_close_matches(word.lower(), list(known), 1)
    return f"Did you mean `{close[0]}`?" if close else None


def suggest(word: str, known: Iterable[str], otherwise: str) -> str:
    """Ask whether the closest known word was meant, or else list them all after `otherwise`."""
    known = list(known)
    return did_you_mean(word, known) or f"{otherwise}: {', '.join(known)}."


def read_zone(fields: Fields) -> ZoneInfo | None:
    """Read the key `timezone`."""
    if (name := fields.text("timezone", None)) is None:
        return None
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        fields.fault("timezone", f'is {name!r}. Write a zone such as "Europe/Berlin" or "UTC".')
        return None


def read_moment(fields: Fields, key: str) -> datetime | None:
    """Read a date or a time, written as TOML's own or as text in ISO 8601."""
    value = fields.table.get(key)
    if value is None or isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(str(value).strip())
    except ValueError:
        fields.fault(key, f'is {value!r}. Write it like "2025-01-06 00:00".')
        return None
