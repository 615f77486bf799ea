"""A folder of CSV files that people have edited, copied into the form in which PyPSA exports it.

PyPSA checks little of what it reads. It takes the first column for the names, whatever its heading,
an empty capacity for 0, and the rows of a series in their order, whatever their labels.
"""

import math
import shutil
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from dadp.importers.from_pypsa import attributes
from dadp.importers.from_pypsa.components import SIZES
from dadp.importers.from_pypsa.csv_table import CsvTable, write_columns
from dadp_io.errors import InputError
from dadp_io.fields import Fields, did_you_mean
from dadp_io.notes import Note, listing, warning
from dadp_io.tables.cells import DECIMALS, plain, without_unit
from dadp_io.tables.sheets import Dialect

_WEIGHTINGS = "objective", "stores", "generators", "weightings"
_SNAPSHOT_LABELS = "snapshot", "period", "timestep", "name"
_OTHER_TABLES = "network", "snapshots", "investment_periods", "scenarios"
_EXPORTED_BYTES = 2**21
"""A larger series with commas is taken to be a program's work, which PyPSA reads much faster."""

Columns = dict[str, list[Any]]


def copy_in_pypsas_form(folder: Path, target: Path, network: Any, dialect: Dialect) -> list[Note]:
    """Copy a folder's tables to `target`, and refuse what PyPSA would misread.

    `network` is an empty one, which declares the attributes of each kind of component.
    """
    settings = Fields({"decimal": dialect.decimal}, str(folder))
    decimal = settings.choice("decimal", None, DECIMALS)
    settings.check()
    return _Copy(folder, target, Dialect(dialect.encoding, decimal=decimal)).make(network)


class _Attributes:
    """Those that PyPSA declares for one kind of component."""

    def __init__(self, network: Any, kind: str) -> None:
        self.kind = kind
        declared = network.c[kind].defaults.to_dict("index")
        self._declared = {attributes.stem(kind, name): row for name, row in declared.items()}
        self._spellings = {plain(name): name for name in self._declared}

    def named(self, heading: str) -> str | None:
        """Return the attribute that a heading spells, in any case and with any spaces."""
        heading = heading.strip()
        stem = attributes.stem(self.kind, heading)
        name = self._spellings.get(plain(stem))
        return name + heading[len(stem) :] if name else None

    def declared(self, attribute: str) -> dict[str, Any]:
        """Return its `typ`, `default` and `status`, or nothing if it is the user's own."""
        row: dict[str, Any] = self._declared.get(attributes.stem(self.kind, attribute), {})
        return row


class _Names:
    """The names of one kind of component, as other tables refer to them."""

    def __init__(self, names: Collection[str]) -> None:
        self._exact = set(names)
        self._alike = {self._form(name): name for name in names}

    def __contains__(self, text: str) -> bool:
        return self._form(text) in self._alike

    def meant(self, text: str) -> str:
        """Return the name that looks the same as this text, or else the text."""
        return text if text in self._exact else self._alike.get(self._form(text), text)

    @staticmethod
    def _form(text: str) -> str:
        return unicodedata.normalize("NFC", text.strip())


class _Copy:
    def __init__(self, folder: Path, target: Path, dialect: Dialect) -> None:
        self.folder, self.target, self.dialect = folder, target, dialect
        self.files = _files_of(folder)
        """Those that are not copied yet, by their names in lower case."""
        self.notes: list[Note] = []
        self.buses = _Names(())
        self.snapshots = 1
        self.labels: list[list[str]] = []
        """Each column by which `snapshots.csv` labels its rows."""

    def make(self, network: Any) -> list[Note]:
        if path := self.files.pop("snapshots.csv", None):
            self._copy_snapshots(path)
        for kind in ["Bus", *sorted(attributes.READ.keys() - {"Bus"})]:
            self._copy_kind(network.c[kind].list_name, _Attributes(network, kind))
        tables = [*_OTHER_TABLES, *(network.c[kind].list_name for kind in network.all_components)]
        for name, path in self.files.items():
            shutil.copyfile(path, self.target / name)
            self._warn_if_misnamed(path, tables)
        return self.notes

    def _warn_if_misnamed(self, path: Path, tables: Collection[str]) -> None:
        name = path.stem.lower()
        if name.partition("-")[0] not in tables and (hint := did_you_mean(name, tables)):
            text = f"PyPSA reads no file of this name. {hint}"
            self.notes.append(warning("unused-file", text).at(path.name))

    def _copy_snapshots(self, path: Path) -> None:
        known = *_SNAPSHOT_LABELS, *_WEIGHTINGS
        table = CsvTable(path, self.dialect, lambda heading: plain(heading) in known)
        if not table.rows:
            raise InputError(f"{path}: it lists no snapshot. Add one, or remove the file.")
        columns: Columns = {}
        for place, heading in enumerate(table.headings):
            name = plain(heading) if plain(heading) in known else heading
            if name in _WEIGHTINGS:
                columns[name] = table.numbers(place)
            elif name in _SNAPSHOT_LABELS or place == 0:
                columns[name] = [label.strip() for label in table.texts(place)]
                self.labels.append(columns[name])
        self.snapshots = len(table.rows)
        if next(iter(columns)) in _WEIGHTINGS:  # PyPSA takes the first column for labels
            columns = {"": list(range(self.snapshots))} | columns
        write_columns(self.target / "snapshots.csv", columns.items())

    def _copy_kind(self, stem: str, known: _Attributes) -> None:
        """Copy the table of one kind of component, and its series."""
        if (path := self.files.pop(f"{stem}.csv", None)) is None:
            return
        table = CsvTable(path, self.dialect, lambda heading: _is_heading(heading, known))
        places = self._places(table, known)
        columns = {name: self._column(table, place, name, known) for name, place in places.items()}
        if known.kind != "Carrier":  # whose name may be empty, as a plant's `carrier` may
            _check_names(table, columns["name"])
        _check_capacities(table, columns, known.kind)
        write_columns(self.target / f"{stem}.csv", columns.items())
        names = _Names(columns["name"])
        if known.kind == "Bus":
            self.buses = names
        series = {
            name.removeprefix(f"{stem}-").removesuffix(".csv"): name
            for name in self.files
            if name.startswith(f"{stem}-")
        }
        for attribute, name in series.items():
            is_input = known.declared(attribute).get("status", "").startswith("Input")
            if is_input and not _is_large_export(self.files[name]):
                self._copy_series(self.files.pop(name), names)
        for attribute in columns:
            if attribute not in series:
                self._note_defaults(path, columns, attribute, known)

    def _places(self, table: CsvTable, known: _Attributes) -> dict[str, int]:
        """Return the place of each column by its attribute or its own heading, the names first."""
        headings = table.headings
        first = _place_of_names(table, known)
        places = {"name": first}
        for place, heading in enumerate(headings):
            if place == first or not heading.strip():
                continue
            attribute = known.named(heading)
            if attribute == "name":
                text = f"the first column holds the names, so `{heading}` is not read"
                self.notes.append(warning("unused-column", text).at(table.path.name))
            elif attribute is None or (attribute != heading and attribute in headings):
                _check_own_heading(table, heading, known)
                places.setdefault(heading.strip() if attribute is None else heading, place)
            elif places.setdefault(attribute, place) != place:
                text = f"`{attribute}` heads two columns. Rename or remove one."
                raise table.fault(table.header_line, text)
            elif attribute != heading.strip():
                text = f"read `{heading}` as {attribute}"
                self.notes.append(Note("read-as", text).at(table.path.name))
        return places

    def _column(self, table: CsvTable, place: int, name: str, known: _Attributes) -> list[Any]:
        declared = known.declared(name)
        if declared.get("typ") is bool:
            return table.flags(place, bool(declared["default"]))
        if declared.get("typ") in (float, int):
            return table.numbers(place)
        if name.rstrip("0123456789") == "bus":
            return [self.buses.meant(text) for text in table.texts(place)]
        return table.texts(place)

    def _note_defaults(
        self, path: Path, columns: Columns, attribute: str, known: _Attributes
    ) -> None:
        """Name the components for which an empty cell stands for a number."""
        default = known.declared(attribute).get("default")
        is_read = attribute in attributes.READ.get(known.kind, ())
        if not is_read or not isinstance(default, float) or math.isnan(default):
            return
        values = zip(columns["name"], columns[attribute], strict=True)
        if empty := [name for name, value in values if value is None]:
            text = f"an empty `{attribute}` is {default:g}, as in PyPSA: {listing(empty)}"
            self.notes.append(Note("default-taken", text).at(path.name))

    def _copy_series(self, path: Path, names: _Names) -> None:
        table = CsvTable(path, self.dialect, lambda heading: heading in names)
        first = table.headings[0]
        if first in names and first not in _SNAPSHOT_LABELS:
            raise table.fault(
                table.header_line,
                f"its first column is {first!r:.60}, where PyPSA expects the snapshots. Put a "
                "column of those before it.",
            )
        if len(table.rows) != self.snapshots:
            raise InputError(
                f"{path}: it has {len(table.rows):,} rows of values, and the network has "
                f"{self.snapshots:,}. Give it one row for each row of snapshots.csv."
            )
        labels = [label.strip() for label in table.texts(0)]
        if labels not in self.labels and sorted(labels) in map(sorted, self.labels):
            raise InputError(
                f"{path}: its rows are not in the order of snapshots.csv, and PyPSA goes by their "
                "order alone. Sort them alike."
            )
        columns: list[tuple[str, Iterable[object]]] = [(first, labels)]
        for place, heading in enumerate(table.headings[1:], 1):
            if heading in names:
                columns.append((names.meant(heading), table.numbers(place)))
            elif any(text.strip() for text in table.texts(place)):
                # Only its heading counts, for the warning that no component has this name.
                columns.append((heading, [0.0] * self.snapshots))
        for name, count in Counter(heading for heading, _ in columns[1:]).items():
            if count > 1 and name in names:
                text = f"{name!r:.60} heads {count} columns. Keep one."
                raise table.fault(table.header_line, text)
        write_columns(self.target / path.name.lower(), columns)


def _files_of(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        name = path.name.lower()
        is_table = name.endswith(".csv") or name in ("meta.json", "crs.json")
        if is_table and path.is_file() and files.setdefault(name, path) != path:
            raise InputError(f"{folder}: it has {files[name].name} and {path.name}. Remove one.")
    return files


def _is_large_export(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.readline()
    return path.stat().st_size > _EXPORTED_BYTES and b"," in header and b";" not in header


def _is_heading(heading: str, known: _Attributes) -> bool:
    """Before release 1, PyPSA headed the names with their kind."""
    return known.named(heading) is not None or heading.strip() == known.kind


def _place_of_names(table: CsvTable, known: _Attributes) -> int:
    """The names stand first, as in PyPSA, unless that column is headed as another attribute, or
    cannot hold names while another is headed so."""
    named = [known.named(heading) for heading in table.headings]
    firsts = [text.strip() for text in table.texts(0)]
    are_names = all(firsts) and len(set(firsts)) == len(firsts)
    if named[0] is None and (are_names or "name" not in named):
        return 0
    if "name" not in named:
        text = f"no column is headed `name`. Add one that names each {known.kind}."
        raise table.fault(table.header_line, text, "missing-key")
    return named.index("name")


def _check_own_heading(table: CsvTable, heading: str, known: _Attributes) -> None:
    """A column such as `p_nom (kW)` is meant to be read, and PyPSA would pass over it."""
    attribute = known.named(without_unit(heading))
    is_read = attribute in attributes.READ.get(known.kind, ())
    if is_read and attribute not in map(known.named, table.headings):
        raise table.fault(
            table.header_line,
            f"PyPSA does not read the heading `{heading}`. Write `{attribute}`, and give its "
            "figures in PyPSA's units.",
        )


def _check_names(table: CsvTable, names: list[str]) -> None:
    lines: dict[str, int] = {}
    for line, name in zip(table.rows, names, strict=True):
        if not name.strip():
            raise table.fault(line, "it has no name. Give it one, or remove the row.")
        if lines.setdefault(name, line) != line:
            raise table.fault(line, f"{name!r:.60} is in line {lines[name]} too. Rename one.")


def _check_capacities(table: CsvTable, columns: Columns, kind: str) -> None:
    """An empty capacity is one that is not known, unless something else decides it."""
    size = SIZES.get(kind, "p_nom")
    if size not in columns or size not in attributes.READ.get(kind, ()):
        return
    for number, line in enumerate(table.rows):
        row = {attribute: values[number] for attribute, values in columns.items()}
        has_type = kind == "Transformer" and row.get("type")
        is_decided = row.get(f"{size}_extendable") or row.get("active") is False or has_type
        if row[size] is None and not is_decided:
            raise table.fault(
                line,
                f"{row['name']:.60} has no `{size}`, which PyPSA would take for 0. Fill it in: 0 "
                "if that is meant, or inf for no limit.",
                "missing-key",
            )
