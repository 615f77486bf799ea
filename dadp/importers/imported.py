"""What the readers of other tools' models share. None of it imports those tools."""

import logging
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from dadp_io.errors import InputError
from dadp_io.fields import Fields, suggest
from dadp_io.notes import listing, warning

Table = dict[str, Any]


@dataclass(frozen=True)
class Imported:
    """Another tool's model as a scenario, with the notes from translating it."""

    table: Table
    """A scenario, as its TOML file would hold it."""
    notes: list[str]
    source: str
    """What messages call the model."""
    grid: str | None = None
    """A pandapower grid without its loads and plants, as JSON."""


def tool_of(model: object) -> str | None:
    """Return the name of the library whose network this object is, or None."""
    classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(model).__mro__}
    if ("pypsa", "Network") in classes:
        return "pypsa"
    return "pandapower" if ("pandapower", "pandapowerNet") in classes else None


def is_simbench_code(path: Path) -> bool:
    """Say whether this is no file, but a SimBench code such as `1-LV-rural1--0-sw`."""
    is_code = re.fullmatch(r"1-[A-Za-z_]+-[\w.]+-[\w.]*-\d-(no_)?sw", str(path))
    return bool(is_code) and not path.exists()


def library(name: str, extra: str, source: str) -> ModuleType:
    """Import an optional library, or refuse with the command that installs it."""
    try:
        with quiet():
            return import_module(name)
    except ImportError as error:
        why = "is not installed" if error.name == name else f"does not load ({error})"
        raise InputError(f"{source}: this needs {name}, which {why}. {install(extra)}") from None


def install(extra: str) -> str:
    """Return the sentence that says how to install one of dadp's extras."""
    return f'In dadp\'s folder, run: pip install ".[{extra}]"'


@contextmanager
def quiet() -> Iterator[None]:
    """Silence logs and warnings, since these libraries' advice would bury our messages."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def cause(error: Exception) -> str:
    """Return a library's complaint on one short line."""
    return f"{' '.join(str(error).split()) or type(error).__name__:.200}".rstrip(".")


class Refusals:
    """What changes the result and cannot be expressed. `--ignore KIND` makes it a warning."""

    def __init__(self, fields: Fields, kinds: Mapping[str, str]) -> None:
        """`kinds` says of each what is done when it is ignored."""
        self.fields, self.kinds = fields, kinds
        self.found: dict[tuple[str, str], list[str]] = {}
        asked = fields.table.get("ignore") or []
        asked = asked if isinstance(asked, list | tuple) else [asked]
        self.ignored = [kind.strip() for each in asked for kind in str(each).split(",")]
        plain = {_plain(kind): kind for kind in kinds}
        self.ignored = [plain.get(_plain(kind), kind) for kind in self.ignored]
        for kind in self.ignored:
            if kind not in kinds:
                fields.fault("ignore", f"has {kind!r:.60}. {suggest(kind, kinds, 'The kinds are')}")

    def add(self, kind: str, what: str, names: Iterable[str] = ()) -> None:
        """Note something of this kind that cannot be expressed, and the components that have it."""
        self.found.setdefault((kind, what), []).extend(names)

    def report(self, notes: list[str]) -> None:
        """Warn of what is ignored, and raise `InputError` for all the rest."""
        for (kind, what), names in self.found.items():
            text = f"{what} ({listing(list(dict.fromkeys(names)))})" if names else what
            if kind in self.ignored:
                notes.append(warning("ignored", f"ignoring {text}: {self.kinds[kind]}"))
            else:
                remedy = f"Change the model, or pass --ignore {kind}: then {self.kinds[kind]}"
                self.fields.fault(None, f"dadp cannot express {text}. {remedy}.", "inexpressible")
        self.fields.check()


def _plain(kind: str) -> str:
    """So that PyPSA's `GlobalConstraint` and `global_constraints` are the same kind."""
    return kind.lower().replace("-", "").replace("_", "").removesuffix("s")


class Names:
    """Hands out names that are distinct."""

    def __init__(self, taken: Collection[str] = ()) -> None:
        self.taken = set(taken)

    def take(self, name: str, kind: str) -> str:
        """Return the name itself if it is free, and else with its kind and perhaps a number."""
        chosen, number = name, 1
        while chosen in self.taken:
            chosen = f"{name} ({kind})" if number == 1 else f"{name} ({kind} {number})"
            number += 1
        self.taken.add(chosen)
        return chosen


def by_period(values: Any) -> float | list[float]:
    """Return an array as a key's value: a list, or one number if it never changes."""
    numbers = [float(value) + 0.0 for value in values]
    return numbers[0] if len(set(numbers)) == 1 else numbers


def stated(**keys: Any) -> Table:
    """Return those of the arrays that are not 0 throughout, which is their key's default."""
    return {key: by_period(values) for key, values in keys.items() if values.any()}
