"""Finding a benchmark's files in the folder that `--cases` names."""

from pathlib import Path

from dadp_io.errors import InputError


def case_files(cases: Path, subfolder: str, *suffixes: str) -> list[Path]:
    """Return the files in the benchmark's own subfolder if there is one, or else in `cases`."""
    folder = cases / subfolder if (cases / subfolder).is_dir() else cases
    if not folder.is_dir():
        raise InputError(f"{cases}: this is no folder. Give --cases a folder of cases.")
    found = sorted(path for path in folder.iterdir() if path.suffix.lower() in suffixes)
    if not found:
        raise InputError(
            f"{folder}: it holds no {' or '.join(suffixes)} file. Name a folder of cases, or one "
            f"that has them in {subfolder}/."
        )
    return found
