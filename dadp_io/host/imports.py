"""Making sure that Python finds our packages, and not a user's files of the same names."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from types import TracebackType

ROOT = Path(__file__).parents[2]
"""The folder that holds our packages."""


def refuse_hidden(*packages: str) -> None:
    """Raise ImportError if something else would be imported in place of one of these packages.

    Python looks first beside the script that it runs. What it finds there is not run here.
    """
    for name in packages:
        if (other := _found_instead(name)) is not None:
            error = ImportError(
                f"{other} hides dadp's own package `{name}`. Rename it, for example to "
                f"my_{other.name}. If it is part of another library, install dadp in a virtual "
                "environment of its own."
            )
            _print_without_traceback(error)
            raise error


def _found_instead(name: str) -> Path | None:
    """Return the file or folder that `import name` gives, unless that is our package."""
    spec = find_spec(name)
    if spec is None:
        return None
    if spec.submodule_search_locations is None:
        return Path(spec.origin or name)
    if spec.origin is None and name not in sys.modules:
        # A folder without `__init__.py`, such as a run's `agents`, yields to any package on the
        # path. An editable install leaves ours off the path.
        sys.path.append(str(ROOT))
        return None
    folder = Path(next(iter(spec.submodule_search_locations)))
    return None if os.path.realpath(folder) == os.path.realpath(ROOT / name) else folder


def _print_without_traceback(error: ImportError) -> None:
    """If nothing catches this error, have Python end with only its message."""
    usual = sys.excepthook

    def hook(kind: type[BaseException], raised: BaseException, trace: TracebackType | None) -> None:
        if raised is error:
            print(f"dadp: {error}", file=sys.stderr)
        else:
            usual(kind, raised, trace)

    sys.excepthook = hook
