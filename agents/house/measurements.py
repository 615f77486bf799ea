"""`measured.json`: the latest report of each level, which any program may hand to an agent."""

import contextlib
import re
import time
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from agents.devices.measured import INDOOR, into_range
from agents.devices.names import names_of
from dadp_io.errors import InputError
from dadp_io.host.files import locked, read_json, read_toml, replacing
from protocol.messages import CLOCK_SLACK
from protocol.status import STATUS_FILE, Calendar

FORMAT = 1
MEASURED_FILE = "measured.json"
AWAY = "away"
NOT_USED = "a later measurement is known, so this one is not used."
OLD_DAYS = 1
"""A measurement that is older than this gets a note, since its date may be mistyped."""
PLAUSIBLE_DEGREES = 30.0
"""Further from `t_start` than this, an indoor temperature is a sensor's fault, or not in °C."""
_FIGURE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)", re.ASCII)


class Report(msgspec.Struct, frozen=True):
    """One reported level or absence, with its time."""

    time: Annotated[float, msgspec.Meta(ge=-1e12, le=1e12)]
    """In seconds since 1970."""
    value: Annotated[float, msgspec.Meta(ge=-1e15, le=1e15)] | None = None
    """None says that a car is away."""
    dated: bool = False
    """Whether its time was stated, and is not just when it was reported."""
    again: Annotated[float, msgspec.Meta(ge=-1e12, le=1e12)] | None = None
    """When a car was last said to be still away."""


class Reports(msgspec.Struct, frozen=True):
    """The content of `measured.json`."""

    format: int = FORMAT
    levels: dict[str, Report] = {}
    """By the name of a store, or `indoor_temp`."""
    away: dict[str, Report] = {}
    """The cars that have left since their last level."""


class _Range(NamedTuple):
    low: float
    high: float
    is_car: bool = False


def read_reports(folder: Path) -> Reports:
    """Return what has been reported to the agent in this folder."""
    path = folder / MEASURED_FILE
    if not path.exists():
        return Reports()
    try:
        return msgspec.convert(read_json(path, "a file of measurements", FORMAT), Reports)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: this file is damaged ({error}). Delete it.") from None


def report(folder: Path, levels: Mapping[str, str], at: datetime | None = None) -> list[str]:
    """Hand levels such as {"battery": "54%", "car": "away"} to an agent, and return notes on them.

    They are as of `at`, or of now. If one is refused, none is kept.
    """
    is_etc = any((place / "market.toml").is_file() for place in (folder, folder / "etc"))
    if is_etc and not (folder / "agent.toml").exists():
        raise InputError(
            f"{folder}: this is an ETC's folder, or a whole market's, and an ETC has no devices. "
            "Name the folder of an agent."
        )
    ranges, now, notes = _ranges(folder / "agent.toml"), time.time(), list[str]()
    if not levels:
        raise InputError("No level is given. Name one, such as battery=54%.")
    if at and at.timestamp() > now + CLOCK_SLACK:
        raise InputError(f"{at.isoformat()} lies in the future. Give the time of the measurement.")
    values = dict(_read(name, str(text), ranges, notes) for name, text in levels.items())
    when, path = at.timestamp() if at else now, folder / MEASURED_FILE
    try:
        with locked(path):
            kept = _readable_reports(folder, notes)
            known, away = dict(kept.levels), dict(kept.away)
            for name, value in values.items():
                latest = away.get(name) or known.get(name)
                if at and latest and when < latest.time <= now:
                    notes.append(f"{name}: {NOT_USED}")
                elif value is None and name in away and when >= away[name].time:
                    away[name] = msgspec.structs.replace(away[name], again=when)
                elif value is None:
                    away[name] = Report(when, None, at is not None)
                else:
                    known[name] = Report(when, value, at is not None)
                    away.pop(name, None)
            with replacing(path, durable=True) as file:
                file.write(msgspec.json.encode(Reports(FORMAT, known, away)).decode())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the folder's permissions.") from None
    if at and (days := (now - when) / 86_400) > OLD_DAYS and is_any_used(levels, notes):
        notes.append(
            f"{at.isoformat()} is {days:,.1f} days ago, so the level is moved on by all that was "
            "planned since. If the date is wrong, report it again."
        )
    return notes


def is_any_used(levels: Mapping[str, str], notes: list[str]) -> bool:
    """Say whether a report of these levels, which got these notes, has changed anything."""
    return sum(note.endswith(NOT_USED) for note in notes) < len(levels)


def read_time(given: str | datetime, folder: Path) -> datetime:
    """Return the time of a measurement. One without an offset is in the market's zone.

    Before an agent has reached its market, this machine's zone stands in.
    """
    try:
        at = datetime.fromisoformat(given) if isinstance(given, str) else given
        zone = None
        with contextlib.suppress(OSError, KeyError, TypeError, ValueError, msgspec.DecodeError):
            status = msgspec.json.decode((folder / STATUS_FILE).read_bytes())
            calendar = msgspec.convert(status["calendar"], Calendar)
            zone = calendar.zone if calendar.timezone else None
        if at.tzinfo:
            return at
        return at.replace(tzinfo=zone) if zone else at.astimezone()
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{given!r:.40} is no time. Write one such as 2025-04-15T12:00+02:00."
        ) from None


def _readable_reports(folder: Path, notes: list[str]) -> Reports:
    """A damaged file must not block all later reports. One of a newer release is left alone."""
    try:
        return read_reports(folder)
    except InputError as error:
        if error.code == "newer-format":
            raise
        notes.append(f"{folder / MEASURED_FILE} was damaged, and is begun anew.")
        return Reports()


def _ranges(path: Path) -> dict[str, _Range]:
    """Return what can be measured. No series is read, so that a stale one is no hindrance."""
    table = read_toml(path)

    def figure(device: Any, name: str, key: str) -> float:
        if not (isinstance(device, dict) and type(device.get(key)) in (int, float)):
            raise InputError(f"{path}, {name}: `{key}` must be a number. Run `dadp check` on it.")
        return float(device[key])

    ranges = {}
    for key in ("battery", "heat_store", "car"):
        given = table.get(key, [])
        stores = given if isinstance(given, list) else [given]
        names = [str(store.get("name", "")) if isinstance(store, dict) else "" for store in stores]
        for name, store in zip(names_of(key, names), stores, strict=True):
            ranges[name] = _Range(0.0, figure(store, name, "capacity"), is_car=key == "car")
    if "building" in table:
        usual = figure(table["building"], "building", "t_start")
        ranges[INDOOR] = _Range(usual - PLAUSIBLE_DEGREES, usual + PLAUSIBLE_DEGREES)
    return ranges


def _read(
    name: str, text: str, ranges: dict[str, _Range], notes: list[str]
) -> tuple[str, float | None]:
    """The statement's column, such as `battery_level`, names a store too."""
    name, text = name.removesuffix("_level"), text.strip()
    if name not in ranges:
        known = f"Name one of: {', '.join(ranges)}." if ranges else "It has no store or building."
        raise InputError(f"{name!r:.40} is nothing that this agent measures. {known}")
    low, high, is_car = ranges[name]
    if is_car and text.lower() == AWAY:
        return name, None
    found = _FIGURE.fullmatch(text)
    if found is None or (found[2] and name == INDOOR):
        forms = "°C, such as 20.5" if name == INDOOR else "a level such as 6.4, or 54%"
        raise InputError(f"{name} is {text!r:.40}. Give {forms}{', or away' if is_car else ''}.")
    given = float(found[1]) * high / 100 if found[2] else float(found[1])
    value = into_range(given, low, high)
    if value is None and found[2]:
        raise InputError(f"{name} is {text:.40}, far outside 0% to 100%. Check the reading.")
    if value is None or (name == INDOOR and value != given):
        remedy = "Give it in °C." if name == INDOOR else "Check its unit, and add % to a share."
        raise InputError(f"{name} is {text:.40}, far outside {low:g} to {high:g}. {remedy}")
    if value != given:
        notes.append(f"{name}: {text} is just outside its range, and is clamped to {value:g}.")
    return name, value
