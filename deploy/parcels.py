"""Folders as bytes, for machines that share no disk."""

import io
import zipfile
from collections.abc import Iterable
from pathlib import Path


def files_in(folder: Path) -> list[Path]:
    """Return all the files in a folder and its subfolders, sorted."""
    return sorted(path for path in folder.rglob("*") if path.is_file())


def pack(root: Path, files: Iterable[Path]) -> bytes:
    """Return these files as a zip archive, with paths from `root`.

    They are not compressed, since most of a log is keys, digests and noise.
    """
    parcel = io.BytesIO()
    with zipfile.ZipFile(parcel, "w", strict_timestamps=False) as archive:
        for file in files:
            archive.write(file, file.relative_to(root).as_posix())
    return parcel.getvalue()


def unpack(parcel: bytes, root: Path) -> None:
    """Extract a parcel into `root` and nowhere else, for its owner alone, as it may hold keys."""
    with zipfile.ZipFile(io.BytesIO(parcel)) as archive:
        for name in archive.namelist():
            Path(archive.extract(name, root)).chmod(0o600)
