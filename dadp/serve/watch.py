"""Looking at a party's folder. No secret key or curve is read, and nothing is written."""

import threading
import time
from pathlib import Path
from typing import TypeVar

import msgspec

from agents.account import STATE_FILE
from agents.house.plan_file import PLAN_FILE, read_plan
from agents.inputs.config import AGENT_FILE
from agents.service.status import FORMAT as AGENT_FORMAT
from agents.service.status import AgentStatus
from dadp.serve.files import Source
from dadp.serve.state_tail import StateTail, ends_finished, read_state_tail
from dadp.serve.view import AgentView, EtcView, Member, State, View, present_period
from dadp_io.errors import InputError
from dadp_io.host.files import is_running, read_json, read_toml
from etc_server.ledger import LEDGER_FILE
from etc_server.ledger.tail import LedgerTail, ledger_files, read_ledger_tail
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, load_admissions
from etc_server.service.status import FORMAT as ETC_FORMAT
from protocol.keys import CARD_FILE, Card
from protocol.records import LOG_FILE
from protocol.status import STATUS_FILE, Calendar, Warned
from protocol.terms import ETC, Rules

FRESH_SECONDS = 0.5
"""However many ask, the folder is looked at only once in this time."""
SILENT_SECONDS = 60.0
"""A running party that has not touched its status for so long is taken to hang."""
_Status = TypeVar("_Status")


class Watch:
    """A watch keeps a fresh view of one party's folder, for any number of threads."""

    def __init__(self, path: Path) -> None:
        self._party = _party_at(path)
        self._turn = threading.Lock()
        self._view, self._seen = self._party.look(), time.monotonic()

    def view(self) -> View:
        """Return the party's view, which is made anew once it is `FRESH_SECONDS` old."""
        with self._turn:
            if time.monotonic() - self._seen >= FRESH_SECONDS:
                self._view, self._seen = self._party.look(), time.monotonic()
            return self._view


def _party_at(path: Path) -> "_Etc | _Agent":
    """A party may be named by its file or by its folder. A run folder stands for its ETC."""
    if path.is_file() and path.suffix == ".toml":
        table = read_toml(path)
        if "role" in table:
            return _Agent(path.parent)
        load_market(path)
        return _Etc(path)
    if (path / AGENT_FILE).is_file() or (path / STATE_FILE).is_file():
        return _Agent(path)
    for folder in (path, path / "etc"):
        if (folder / MARKET_FILE).is_file():
            return _Etc(folder / MARKET_FILE)
    what = f"it holds no {MARKET_FILE} and no {AGENT_FILE}" if path.is_dir() else "no such folder"
    raise InputError(f"{path}: {what}. Name the folder of the ETC or of an agent.")


def _status(folder: Path, shape: type[_Status], newest: int) -> Source[_Status | None]:
    path = folder / STATUS_FILE

    def read() -> _Status | None:
        try:
            # It is never synced, so a power cut can leave it empty.
            if not (path.exists() and path.stat().st_size):
                return None
            return msgspec.convert(read_json(path, "a party's status", newest), shape)
        except msgspec.ValidationError as error:
            raise InputError(f"{path}: it is damaged ({error}). Delete it.") from None

    return Source(read, None, path)


def _is_running(folder: Path, faults: list[str]) -> bool:
    try:
        return is_running(folder)
    except OSError as error:
        faults.append(f"{folder}: {error.strerror}, so it is unknown whether the party runs.")
        return False


def _hangs(folder: Path, now: float) -> bool:
    try:
        return now - (folder / STATUS_FILE).stat().st_mtime > SILENT_SECONDS
    except OSError:
        return False


def _first(*states: tuple[State, object]) -> State:
    """Return the first state whose condition holds, or else "running"."""
    return next((state for state, holds in states if holds), "running")


class _EtcStatus(msgspec.Struct):
    phase: str
    settled: int
    connected: frozenset[str]
    calendar: Calendar | None = None
    warnings: tuple[Warned, ...] = ()
    lost: str | None = None
    price_at_cap: dict[str, str] = {}


def _calendar(rules: Rules | None, status: _EtcStatus | None, running: bool) -> Calendar | None:
    """Return the calendar that a running ETC uses, or else the one for its next start."""
    in_file = Calendar.of(rules) if rules else None
    used = status.calendar if status else None
    if not used:
        return in_file
    if running or not in_file:
        return used
    # The file holds for the next start, but knows nothing of the command line's flags.
    return msgspec.structs.replace(in_file, algorithm=used.algorithm, awards=used.awards)


class _Etc:
    def __init__(self, file: Path) -> None:
        self.folder = folder = file.parent
        ledger, roster = folder / LEDGER_FILE, folder / ROSTER_FILE

        def members() -> list[Member]:
            return [Member(a.card.name, a.card.role, a.node) for a in load_admissions(roster)]

        self.rules = Source[Rules | None](lambda: load_market(file).rules, None, file)
        self.roster = Source[list[Member]](members, [], roster)
        self.ledger = Source(lambda: read_ledger_tail(ledger), LedgerTail(), *ledger_files(ledger))
        self.status = _status(folder, _EtcStatus, ETC_FORMAT)
        self.present: int | None = None
        self.until_now = Source(
            lambda: read_ledger_tail(ledger, self.present), LedgerTail(), *ledger_files(ledger)
        )

    def _until_now(self, ledger: LedgerTail, present: int | None) -> LedgerTail:
        if present is None or present >= ledger.settled:
            return ledger
        has_moved, self.present = present != self.present, present
        return self.until_now.get([], again=has_moved)  # the whole ledger's faults are named

    def look(self) -> EtcView:
        folder, now, faults = self.folder, time.time(), list[str]()
        running, status = _is_running(folder, faults), self.status.get(faults)
        ledger = self.ledger.get(faults)
        if status and status.settled > ledger.settled and not faults:
            # A commit shows only after the last write to the files, so their stamp can miss it.
            ledger = self.ledger.get(faults, again=True)
        started = (folder / LOG_FILE).exists() or (folder / LEDGER_FILE).exists()
        if (folder / LOG_FILE).exists() and not (folder / LEDGER_FILE).exists():
            faults.append(f"{folder / LEDGER_FILE}: it is missing, though this ETC has run.")
        broken = bool(faults)  # a running ETC gets by with a bad edit of the next two files
        rules, roster = self.rules.get(faults), self.roster.get(faults)
        calendar = _calendar(rules, status, running)
        if ledger.partial:
            faults.append(
                f"{LEDGER_FILE}-wal has no {LEDGER_FILE}-shm beside it, so the latest periods may "
                "not show until the ETC starts."
            )
        live = status if running else None
        latest = status if status and (running or status.phase == "done") else None
        alarms = ". Also, ".join(status.price_at_cap.values()) if status else ""
        return EtcView(
            name=rules.name if rules else ETC,
            role="etc",
            now=now,
            running=running,
            state=_first(
                ("unreadable", broken),
                ("unresponsive", running and _hangs(folder, now)),
                ("recovering", live and live.phase == "recovering"),
                ("auction_lost", latest and latest.lost),
                ("price_at_cap", latest and latest.price_at_cap),
                ("period_skipped", running and ledger.settled in ledger.skipped),
                ("finished", not running and calendar and ledger.settled >= calendar.periods),
                ("not_started", not running and not started),
                ("stopped", not running),
            ),
            calendar=calendar,
            warnings=status.warnings if status else (),
            faults=faults,
            lost=status.lost if status else None,
            price_at_cap=alarms or None,
            ledger=ledger,
            until_now=self._until_now(ledger, present_period(calendar, now)),
            phase=live.phase if live else None,
            roster=roster,
            rules=rules,
            connected=live.connected if live else frozenset(),
        )


class _Agent:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        card, state, log = folder / CARD_FILE, folder / STATE_FILE, folder / LOG_FILE
        self.card = Source(lambda: Card.load(card) if card.exists() else None, None, card)
        self.account = Source(lambda: read_state_tail(state), StateTail(), state)
        self.finished = Source(lambda: ends_finished(log), False, log)
        self.status = _status(folder, AgentStatus, AGENT_FORMAT)
        self.plan = Source(lambda: read_plan(folder), None, folder / PLAN_FILE)

    def look(self) -> AgentView:
        folder, now, faults = self.folder, time.time(), list[str]()
        running, status = _is_running(folder, faults), self.status.get(faults)
        account = self.account.get(faults)
        finished = not running and self.finished.get(faults)
        broken = bool(faults)  # a running agent gets by with a damaged card
        card = self.card.get(faults)
        connected = (status.connected if status else None) if running else False
        return AgentView(
            name=card.name if card else folder.resolve().name,
            role=card.role if card else "agent",
            now=now,
            running=running,
            state=_first(
                ("unreadable", broken),
                ("unresponsive", running and _hangs(folder, now)),
                ("auction_lost", status and status.lost and (connected or finished)),
                ("finished", finished),
                ("not_started", not (running or account.through or (folder / LOG_FILE).exists())),
                ("stopped", not running),
                ("disconnected", connected is False),
            ),
            calendar=status.calendar if status else None,
            warnings=status.warnings if status else (),
            faults=faults,
            lost=status.lost if status else None,
            account=account,
            connected=connected,
            plan=self.plan.get(faults),
            missed=status.missed if status else (),
        )
