"""Checking and converting the arguments that a caller gives to the Python API."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, cast

from dadp.importers.imported import tool_of
from dadp_io.errors import InputError
from protocol.bills import Bill

Place = str | PathLike[str]


def as_path(value: object, name: str, wanted: str = "a path") -> Path:
    """Return the argument `name` as a path, or refuse it and say what is `wanted`."""
    if not isinstance(value, str | PathLike):
        raise InputError(f"`{name}` is of type {type(value).__name__}. Give {wanted}.")
    return Path(value)


def as_toml(value: Any) -> Any:
    """Let tuples, ranges, arrays and data-frame columns stand for lists."""
    if tool_of(value):
        return value
    if isinstance(value, Mapping):
        return {key: as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [as_toml(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def as_periods(periods: int | range | None) -> range | None:
    """Return a period or a range of them as a range, and refuse anything else."""
    span = range(periods, periods + 1) if isinstance(periods, int) else periods
    if span is not None and not (
        isinstance(span, range) and span and span.step == 1 and span[0] >= 1
    ):
        raise InputError(
            f"`periods` is {periods!r}. Write a period, or a range such as range(1, 25)."
        )
    return span


@contextmanager
def as_bill_files(given: object, name: str) -> Iterator[list[Path]]:
    """Yield paths for bills or their paths, with a temporary file for each `Bill`.

    Through a file, a bill meets the same checks of its form as one that was received.
    """
    several = isinstance(given, Iterable) and not isinstance(given, str | Bill)
    listed = [
        each if isinstance(each, Bill) else as_path(each, name, "bills or their paths")
        for each in (cast(Iterable[object], given) if several else [given])
    ]
    with tempfile.TemporaryDirectory() as scratch:
        files = []
        for number, each in enumerate(listed, 1):
            files.append(each if isinstance(each, Path) else Path(scratch, f"bill {number}"))
            if isinstance(each, Bill):
                each.save(files[-1])
        yield files
