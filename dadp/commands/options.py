"""Arguments that several commands share."""

from argparse import Namespace
from pathlib import Path
from typing import Any


def rule_overrides(args: Namespace) -> dict[str, Any]:
    """Return the market's rules that were given on the command line, by key."""
    keys = "algorithm", "settlement", "publish_bids", "horizon", "awards", "live"
    return {
        key: getattr(args, key) for key in (*keys, "network", "ignore") if getattr(args, key, None)
    }


def file_in(path: Path, name: str) -> Path:
    """Return the path of a party's file of this name.

    A party may be named by its file or by its folder. A run folder stands for its ETC.
    """
    if not (path / name).exists() and (path / "etc" / name).exists():
        return path / "etc" / name
    return path / name if path.is_dir() else path
