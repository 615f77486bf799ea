"""Reading `state.jsonl` from any period on, so that no routine step takes longer as it grows."""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from agents.account.rows import AccountEntry, through_of
from dadp_io.errors import InputError
from dadp_io.host.files import check_format

FORMAT = 2
"""Of an entry. That for an award of bids is still written in format 1."""
STATE_FILE = "state.jsonl"
TAIL = 4096
"""So many bytes before a place in a file show whether it is still the same file."""


def read_state(path: Path, offset: int = 0) -> Iterator[tuple[AccountEntry, int]]:
    """Yield each whole entry of a state file from this offset on, and its length in bytes."""
    if not path.exists():
        return
    with path.open("rb") as file:
        file.seek(offset)
        for line in file:
            if not line.endswith(b"\n"):
                return
            yield _parse(path, line, offset), len(line)
            offset += len(line)


def offset_before(path: Path, period: int) -> int:
    """Return where the last entry begins that ends before this period, or 0 if none does."""
    if period < 1 or not path.exists():
        return 0
    with path.open("rb") as file:
        # The entries are in the order of time, and the one that is wanted is mostly near the end.
        low, high, stride = 0, file.seek(0, os.SEEK_END), TAIL
        while high - low > 1:
            middle = max(high - stride, (low + high) // 2)
            start, line = _line_from(file, middle)
            if line.endswith(b"\n") and through_of(_parse(path, line, start)) < period:
                low = start
            else:
                high, stride = middle, 2 * stride
    return low


def tail_digest(path: Path, length: int) -> str | None:
    """Return a digest of the bytes before this place, or None if the file is not so long."""
    try:
        with path.open("rb") as file:
            start = file.seek(max(length - TAIL, 0))
            tail = file.read(length - start)
    except OSError:
        return None
    return hashlib.sha256(tail).hexdigest() if start + len(tail) == length else None


def _line_from(file: IO[bytes], offset: int) -> tuple[int, bytes]:
    """Return the start and text of the first line from this offset on, which is above 0."""
    file.seek(offset - 1)
    file.readline()
    return file.tell(), file.readline()


def _parse(path: Path, line: bytes, offset: int) -> AccountEntry:
    try:
        entry: AccountEntry = json.loads(line)
        check_format(path, entry["format"], FORMAT)
        _check_entry(entry)
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}, line {_line_number(path, offset)}: this entry is damaged. Move the file "
            "away, and the agent will fetch all its awards from the ETC again."
        ) from None
    return entry


def _line_number(path: Path, offset: int) -> int:
    number = 1
    with path.open("rb") as file:
        while file.tell() < offset and file.readline():
            number += 1
    return number


def _check_entry(entry: AccountEntry) -> None:
    """Raise ValueError, KeyError or TypeError if it lacks what an account is rebuilt from."""
    bytes.fromhex(entry["market"] + (entry.get("award") or ""))
    of_format = ("indoor",) if entry["format"] == 1 else ("through", "carried")
    for key in ("period", "rows", *of_format):
        if key not in entry:
            raise KeyError(key)
