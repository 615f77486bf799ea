"""Opening PyPSA's files with PyPSA, and finding what the installed release would pass over."""

import csv
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from dadp.importers.from_pypsa.csv_folder import copy_in_pypsas_form
from dadp.importers.imported import cause, library, quiet
from dadp_io.errors import InputError
from dadp_io.notes import Note
from dadp_io.tables.sheets import Dialect

_NETCDF = b"CDF", b"\x89HDF"
_PIECEWISE = re.compile(r"\w+-\w+-pw\.csv|\w+_pw_\w+")


class Opened(NamedTuple):
    """A PyPSA network, with what messages call it and the notes from reading it."""

    network: Any
    source: str
    release: tuple[int, ...]
    """The newer of the PyPSA that is installed and the one that wrote the file."""
    notes: tuple[Note, ...] = ()


def open_network(model: Any, dialect: Dialect | None = None) -> Opened:
    """Open a folder of CSV files, a netCDF file or a network itself."""
    if not isinstance(model, Path):
        source = "the PyPSA network"
        return Opened(model, source, _release(library("pypsa", "pypsa", source).__version__))
    _check_kind(model)
    pypsa = library("pypsa", "pypsa", str(model))
    try:
        # PyPSA would otherwise ask GitHub for its newest release whenever it reads a file.
        with quiet(), pypsa.option_context("general.allow_network_requests", False):
            network = pypsa.Network()
            written, parts = _contents(model)
            curves = [part for part in parts if _PIECEWISE.fullmatch(part)]
            if curves and not hasattr(network.c.generators, "piecewise"):
                raise InputError(
                    f"{model}: it has piecewise curves ({curves[0]}), which PyPSA "
                    f'{pypsa.__version__} cannot read. Run: pip install "pypsa>={written}"'
                )
            notes = _read_into(network, model, dialect or Dialect())
    except InputError:
        raise
    except Exception as error:  # pandas, xarray and netCDF each have errors of their own
        raise InputError(
            f"{model}: PyPSA cannot read this network ({cause(error)}). Export it again."
        ) from None
    release = max(_release(pypsa.__version__), _release(written))
    return Opened(network, str(model), release, tuple(notes))


def _read_into(network: Any, path: Path, dialect: Dialect) -> list[Note]:
    if not path.is_dir():
        network.import_from_netcdf(path.absolute())
        return []
    with tempfile.TemporaryDirectory() as scratch:
        notes = copy_in_pypsas_form(path, Path(scratch), network, dialect)
        network.import_from_csv_folder(Path(scratch))
    return notes


def _check_kind(path: Path) -> None:
    if path.is_dir():
        if not any(file.name.lower() == "buses.csv" for file in path.iterdir()):
            raise InputError(
                f"{path}: this is a folder, but no PyPSA network, as it has no buses.csv. Name a "
                "scenario's file, or a folder from `export_to_csv_folder`."
            )
        return
    try:
        with path.open("rb") as file:
            head = file.read(4)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Check the file's name and permissions."
        ) from None
    if not head.startswith(_NETCDF):
        raise InputError(f"{path}: this is no netCDF file. Write it with `export_to_netcdf`.")


def _contents(path: Path) -> tuple[str, list[str]]:
    """Return the release that wrote a file or folder, and the names of its tables."""
    if not path.is_dir():
        with library("xarray", "pypsa", str(path)).open_dataset(path.absolute()) as data:
            return str(data.attrs.get("network_pypsa_version", "")), list(map(str, data.data_vars))
    names, written = [file.name for file in path.iterdir()], None
    if "network.csv" in names:
        with (path / "network.csv").open(encoding="utf-8-sig", errors="replace") as file:
            written = next(csv.DictReader(file), {}).get("pypsa_version")
    return written or "", names


def _release(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])
