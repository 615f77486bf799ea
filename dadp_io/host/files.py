"""Reading users' files in whatever encoding they come, and writing ours so that none is lost."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dadp_io.errors import InputError, RunError
from dadp_io.host.disk import sync, sync_folder, when_free
from dadp_io.host.locks import holding, lock_of
from dadp_io.host.toml_depth import too_deep

MAX_FILE_BYTES = 100 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's bytes. Raise InputError if it cannot be read, or has over `most`."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file.")
        with when_free(lambda: path.open("rb")) as file:
            too_long = os.fstat(file.fileno()).st_size > most
            data = b"" if too_long else file.read(most + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: {cause}. Check the file's name and permissions.") from None
    if too_long or len(data) > most:
        raise InputError(f"{path}: the limit is {most >> 20} MB a file. Split or trim it.")
    return data


def read_text(
    path: Path, encoding: str | None = None, most: int = MAX_FILE_BYTES
) -> tuple[str, str]:
    """Return a file's text with plain newlines, and the encoding that it was read in."""
    data = read_bytes(path, most)
    encoding = encoding or _detect_encoding(path, data)
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{path}: this is not text in {encoding}. Save it as UTF-8, or set `encoding`."
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as CSV, TOML or xlsx.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text, encoding


def _detect_encoding(path: Path, data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        return _guess_code_page(path, data, data.count(b"\n", 0, error.start) + 1)
    return "utf-8"


def _guess_code_page(path: Path, data: bytes, line: int) -> str:
    lenient = data.decode("utf-8", "replace")
    if lenient.count("\ufffd") <= len(re.findall("[\xa0-\u017f]", lenient)):
        raise InputError(f"{path}, line {line}: the file mixes encodings. Save it again as UTF-8.")
    # Western text has its accents singly among plain letters, and statistics guess it badly.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    sample = b" ".join(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", data[: 2**20]))
    for pages in (["cp1251", "cp1250", "cp1252", "gb18030", "cp932"], None):
        if best := from_bytes(sample, cp_isolation=pages).best():
            return best.encoding
    return "latin-1"


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a user's TOML file, or raise InputError with a hint at the likely slip."""
    text, encoding = read_text(path)
    if not encoding.startswith(("utf", "cp1252")):
        raise InputError(f"{path}: its encoding is unclear. Save it as UTF-8.")
    if fault := too_deep(text):
        raise InputError(
            f"{path}: this is not valid TOML for dadp: {fault}. Mend that line, or close a "
            "bracket before it."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Mend that line"
        if line := re.search(r"line (\d+)", str(error)):
            content = [*text.split("\n"), ""][int(line[1]) - 1]
            if re.search("[“”‘’„\u00a0]", content):
                hint = 'Use plain quotes (") and plain spaces'
            elif re.search(r"=\s*-?\d+,\d", content):
                hint = "Write decimals with a point"
            elif "\\" in content:
                hint = "Write paths with / or in single quotes"
        raise InputError(f"{path}: this is not valid TOML: {error}. {hint}.") from None


def read_json(path: Path, what: str, newest: int) -> dict[str, Any]:
    """Read one of our own JSON files, if its format is one that this release knows."""
    try:
        data = json.loads(read_text(path)[0])
    except (ValueError, RecursionError):
        data = None
    if not isinstance(data, dict) or "format" not in data:
        raise InputError(f"{path}: this is not {what}. Name the right file, or restore it.")
    check_format(path, data["format"], newest)
    return data


def check_format(path: Path, found: object, newest: int) -> None:
    """Refuse a file whose format is not a whole number from 1 to `newest`."""
    if type(found) is not int or not 1 <= found <= newest:
        raise InputError(
            f"{path}: format {found!r} is not one that this release reads (1 to {newest}). "
            "Upgrade dadp.",
            code="newer-format",
        )


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[IO[str]]:
    """Write a file whole or not at all."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
            if durable:
                file.flush()
                sync(file.fileno())
        when_free(lambda: draft.replace(path))
        if durable:
            sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def append(descriptor: int, data: bytes) -> None:
    """Write all of it, or raise."""
    while data:
        data = data[os.write(descriptor, data) :]


@contextmanager
def occupied(folder: Path, patience: float = 0.5) -> Iterator[None]:
    """Hold a party's folder, so that no second process writes to its files."""
    with holding(lock_of(folder), patience) as held:  # `is_running` holds it only for an instant
        if not held:
            raise RunError(
                f"already running elsewhere: another process uses {folder}. Stop it first."
            )
        yield


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the turn to edit a file."""
    with holding(path.with_name(f".{path.name}.lock")):
        yield


def is_running(folder: Path) -> bool:
    """Return whether some process holds a party's folder."""
    if not lock_of(folder).exists():
        return False
    with holding(lock_of(folder), patience=0) as held:
        return not held


def csv_text(text: str) -> str:
    """Return the text in a form that a spreadsheet will not run as a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def printable(text: str) -> str:
    """Return the text with escapes for whatever could steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
