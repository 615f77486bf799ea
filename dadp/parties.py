"""Finding the parties under a path: a run folder, one party's folder, or one log."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from agents.account import STATE_FILE
from agents.inputs.config import AGENT_FILE, load_agent
from agents.participant import Participant
from dadp.invoices.record import RECORD_FILE
from dadp_io.errors import InputError
from deploy.folders import AGENTS_FOLDER, BILLS_FOLDER, ETC_FOLDER
from etc_server.service.config import MARKET_FILE
from protocol.bills import Bill
from protocol.keys import CARD_FILE, KEYS_FILE, Card, Keys
from protocol.records import LOG_FILE, end_file, owner, segments
from protocol.status import STATUS_FILE
from protocol.terms import ETC

BILLS = BILLS_FOLDER
"""The observer who reads all bills, as a clearing house does."""


@dataclass(eq=False)
class Party:
    """A party is the ETC or an agent, as far as its log and its folder show it."""

    log: Path
    folder: Path | None
    """None if only the log was given."""

    @cached_property
    def card(self) -> Card | None:
        """Return its card, from its folder if possible, as a rewritten log could name any key."""
        try:
            if self.folder and (self.folder / CARD_FILE).exists():
                return Card.load(self.folder / CARD_FILE)
            return owner(self.log)
        except InputError:
            return None

    @cached_property
    def keys(self) -> Keys | None:
        """Return its keys, or None if they are missing or encrypted. No passphrase is asked."""
        try:
            path = self.folder / KEYS_FILE if self.folder else None
            return Keys.load(path) if path and b"ENCRYPTED" not in path.read_bytes() else None
        except (OSError, InputError):
            return None

    @cached_property
    def own_cards(self) -> set[Card]:
        """Return its card and that of its keys, which may have been replaced without it."""
        if not self.card:
            return set()
        return {self.card, *([self.keys.card(self.name, self.card.role)] if self.keys else [])}

    @property
    def name(self) -> str:
        """Return the name on its card, or else that of its folder or its log."""
        return self.card.name if self.card else self.log.parent.name or self.log.name

    @property
    def is_etc(self) -> bool:
        """Say whether it is the ETC, and not an agent."""
        return self.name == ETC

    @property
    def has_run(self) -> bool:
        """Say whether it has ever started, as its log shows."""
        return segments(self.log)[0].exists() or end_file(self.log).exists()

    @property
    def is_of_other_making(self) -> bool:
        """Say whether it is an agent with no log, and none of the files that dadp's would keep."""
        if self.is_etc or self.has_run or self.folder is None:
            return False
        return not any((self.folder / name).exists() for name in (STATE_FILE, STATUS_FILE))

    @cached_property
    def private(self) -> Participant | None:
        """Return its own data, if its file can be read. None of its code is run."""
        try:
            return load_agent(self.folder / AGENT_FILE).participant if self.folder else None
        except InputError:
            return None


def find_parties(path: Path) -> list[Party]:
    """Return the parties of a run folder, a party's folder or a log, with any ETC first."""
    if path.is_file():
        if owner(path) is None and not end_file(path).exists():
            raise InputError(f"{path}: this log is empty, or damaged from its start. Restore it.")
        return [Party(path, None)]
    if not path.is_dir():
        raise InputError(
            f"{path}: no such file or folder. Name a run folder, a party's folder or a log."
        )
    inside = [path / ETC_FOLDER, *sorted((path / AGENTS_FOLDER).glob("*")), *sorted(path.glob("*"))]
    folders = [path] if _is_party(path) else [f for f in dict.fromkeys(inside) if _is_party(f)]
    parties = [Party(folder / LOG_FILE, folder) for folder in folders]
    if not any(party.has_run for party in parties):
        raise InputError(
            f"{path}: it holds no {LOG_FILE}. Name the folder of a run that has started."
        )
    return sorted(parties, key=lambda party: not party.is_etc)


def holds_only_bills(path: Path) -> bool:
    """Say whether a path is one bill, or a folder of them."""
    if path.is_dir() and (_is_party(path) or any(map(_is_party, path.iterdir()))):
        return False
    return any(map(_is_bill, path.glob("*.json") if path.is_dir() else [path]))


def find_bills(path: Path, beside: bool) -> list[Path]:
    """Return the bills at a path. With `beside`, a party's folder also has those of its run."""
    if holds_only_bills(path):
        return _bills_in(path) if path.is_dir() else [path]
    places = [path, path.resolve().parent] if beside else [path]
    found = (_bills_in(place / BILLS_FOLDER) for place in places)
    return next(filter(None, found), [])


def find_invoices(path: Path) -> list[Path]:
    """Return the folders that `dadp settle` has written: the path, or those just inside it."""
    inside = [*path.glob("*"), *(path / BILLS_FOLDER).glob("*")] if path.is_dir() else []
    return [folder for folder in (path, *sorted(inside)) if (folder / RECORD_FILE).is_file()]


def _bills_in(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.rglob("*.json") if not path.with_name(RECORD_FILE).exists()
    )


def _is_bill(path: Path) -> bool:
    try:
        return path.suffix == ".json" and bool(Bill.load(path))
    except InputError:
        return False


def _is_party(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (LOG_FILE, AGENT_FILE, MARKET_FILE))
