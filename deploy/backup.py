"""A consistent copy of a party's folder, whether or not the party is running."""

import os
import shutil
from pathlib import Path

from agents.account import STATE_FILE, STATEMENT_FILE, FileAccount
from agents.account.checkpoint import CHECKPOINT_FILE
from dadp_io.errors import InputError
from dadp_io.host.disk import sync, sync_folder
from etc_server.ledger import LEDGER_FILE, read_ledger
from etc_server.service.result_file import PART_FILE, RESULT_FILE
from etc_server.service.status import STATUS_FILE
from protocol.keys import CARD_FILE, KEYS_FILE, Card
from protocol.records import LOG_FILE, Damage, end_file, read_file, segments

_MADE_ANEW = STATUS_FILE, RESULT_FILE, PART_FILE, STATEMENT_FILE, CHECKPOINT_FILE


def back_up(folder: Path, copy: Path) -> None:
    """Copy a party's folder, so that the copy appears whole or not at all.

    It has the secret keys, so only its owner may read it.
    """
    if not (folder / KEYS_FILE).is_file():
        raise InputError(f"{folder}: this is no party's folder. Name the one with its {KEYS_FILE}.")
    if copy.exists() and (not copy.is_dir() or any(copy.iterdir())):
        raise InputError(
            f"{copy}: it exists already, and no backup is replaced. Name a new folder."
        )
    if copy.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{copy}: it lies inside {folder}. Name a folder elsewhere.")
    draft = copy.absolute().with_name(f".{copy.name}.{os.getpid()}")
    draft.mkdir(parents=True, mode=0o700)
    try:
        _fill(folder, draft)
        if copy.exists():
            copy.rmdir()
        draft.rename(copy)
        sync_folder(draft.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _fill(folder: Path, draft: Path) -> None:
    """The log comes last, so that it holds all that the ledger or the account does."""
    for path in folder.iterdir():
        if not (path.name.startswith((".", LEDGER_FILE, LOG_FILE)) or path.name in _MADE_ANEW):
            if path.is_dir():
                shutil.copytree(path, draft / path.name)
            else:
                shutil.copy2(path, draft / path.name)
    if (folder / LEDGER_FILE).exists():
        with read_ledger(folder) as ledger:
            ledger.copy_to(draft / LEDGER_FILE)
    if (draft / STATE_FILE).exists():  # this cuts off a line that was being written
        FileAccount(Card.load(draft / CARD_FILE).agent_role, draft)
    _copy_log(folder / LOG_FILE, draft / LOG_FILE)
    for path in filter(Path.is_file, draft.rglob("*")):
        with path.open("rb+" if os.access(path, os.W_OK) else "rb") as file:
            sync(file.fileno())


def _copy_log(log: Path, copy: Path) -> None:
    """A rotation or a start in the middle shows in the list of files, and means another pass."""

    def files() -> list[Path]:
        return [path for path in (*segments(log), end_file(log)) if path.exists()]

    copied: list[Path] | None = None
    while copied != (found := files()):
        end_file(copy).unlink(missing_ok=True)
        try:
            for path in found:
                if path == log or not copy.with_name(path.name).exists():
                    shutil.copy2(path, copy.with_name(path.name))
            copied = found
        except FileNotFoundError:
            copied = None
    for path in segments(copy):  # one that the party has removed meanwhile could leave a gap
        if log.with_name(path.name) not in found:
            path.unlink(missing_ok=True)
    if copy.exists():
        for item in read_file(copy):
            if isinstance(item, Damage) and item.torn:
                os.truncate(copy, item.offset)
