"""Awards from a run folder or from bills, each checked against the ETC's signature."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from agents.account.billing import is_sealed, openings
from dadp import bills
from dadp.bills import Refused
from dadp.invoices.schedules import Gathered, Handed, Schedules
from dadp.report.tables import periods_text
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER
from etc_server.ledger import LEDGER_FILE, Ledger, read_ledger
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, load_roster
from protocol.bills import Bill, Opening, periods_of
from protocol.blind.batch import Batch
from protocol.codec import WireError, unpack
from protocol.keys import CARD_FILE, KEYS_FILE, Card, Keys
from protocol.status import Calendar
from protocol.terms import MAX_PERIODS, Role, Rules

Progress = Callable[[str, int, int], None]
"""Is told a step, how much of it is done, and of how much."""

_AGREED = "unit", "period_hours", "start", "timezone", "currency"
"""What all bills must say alike of their market."""


def quietly(step: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


class _Source(NamedTuple):
    where: str
    read: Callable[[], Handed]


def find_ledger(path: Path) -> Path | None:
    """The ETC's folder, if this is it or a run folder."""
    return next((each for each in (path / ETC_FOLDER, path) if (each / LEDGER_FILE).exists()), None)


def from_run(folder: Path, card: Card | None, wanted: range | None, tell: Progress) -> Schedules:
    """The awards are the ledger's. Sealed ones are opened with each agent's own keys."""
    rules, etc = load_market(folder / MARKET_FILE).rules, card or bills.etc_card(folder)
    with read_ledger(folder) as ledger:
        periods = _within(wanted, range(1, ledger.last_period() + 1), folder)
        roles = {each.name: each.agent_role for each in load_roster(folder / ROSTER_FILE)}
        awarded = ledger.awarded_names()
        roles |= {name: _former_role(ledger, name) for name in awarded - roles.keys()}
        homes = _agent_folders(folder.resolve().parent / AGENTS_FOLDER)
        read = partial(_from_ledger, ledger, etc, periods, homes)
        sources = [_Source(f"{folder}, {n}", partial(read, n, roles[n])) for n in sorted(roles)]
        found = _gather(sources, tell)
        return found.schedules(ledger.market.hex(), rules.name, Calendar.of(rules), periods)


def _former_role(ledger: Ledger, name: str) -> Role:
    """That of an agent that was revoked. An award of bids does not state it, but its trades do."""
    traded = ledger.traded_as(name)
    with suppress(WireError):
        traded = traded or unpack(ledger.awards_after(name, 0, 1)[0]).get("role")
    return "esp" if traded == "esp" else "la"


def _agent_folders(agents: Path) -> dict[str, Path]:
    return {Card.load(card).name: card.parent for card in sorted(agents.glob(f"*/{CARD_FILE}"))}


def _from_ledger(
    ledger: Ledger, etc: Card, periods: range, homes: dict[str, Path], name: str, role: Role
) -> Handed:
    frames = ledger.awards_after(name, periods[0] - 1, len(periods))
    awards = bills.signed_awards(frames, name, role, ledger.market.hex(), etc)
    awards = [award for award in awards if periods_of(award)[0] <= periods[-1]]
    bills.check_chain(awards, periods[0])
    opened: list[Opening] = []
    if any(map(is_sealed, awards)):
        home = homes.get(name)
        if home is None or not (home / KEYS_FILE).exists():
            raise Refused(
                "its awards are sealed, and its keys are not in this run folder. Have each agent "
                "run `dadp bill --schedule`, and settle those bills with --card"
            )
        keys = Keys.load(home / KEYS_FILE)
        opened = [each for award in awards for each in openings(award, periods, keys, home)]
    return Handed(name, role, periods, awards, opened)


def from_bills(paths: Sequence[Path], etc: Card, wanted: range | None, tell: Progress) -> Schedules:
    files = bills.bill_files(paths)
    found = _gather([_Source(str(path), partial(_from_bill, path, etc)) for path in files], tell)
    calendars = [(where, each.calendar) for where, each in found.bills if each.calendar]
    faults = Fields({}, "")
    for where, each in found.bills:
        if each.market != found.bills[0][1].market:
            faults.faults.append(
                f"{where}: it is of another market than {found.bills[0][0]}. Settle each by itself."
            )
    for key in _AGREED:
        said = [(where, getattr(own, key)) for where, own in calendars if _is_told(own, key)]
        values = [value for _, value in said]
        usual = max(dict.fromkeys(values), key=values.count, default=None)
        faults.faults += [
            f"{where}: its `{key}` is {json.dumps(value)}, but that of "
            f"{said[values.index(usual)][0]} is {json.dumps(usual)}. Ask for the wrong one again."
            for where, value in said
            if value != usual
        ]
    faults.check()
    first = min(each.first_period for _, each in found.bills)
    billed = range(first, max(each.last_period for _, each in found.bills) + 1)
    calendar = max((own for _, own in calendars), key=lambda own: bool(own.algorithm), default=None)
    periods = _within(wanted, billed, paths[0])
    return found.schedules(found.bills[0][1].market, "", calendar, periods)


def _is_told(calendar: Calendar, key: str) -> bool:
    """An agent of release 0.1 is told no algorithm, and with it no zone and no currency."""
    default = {"timezone": None, "currency": Rules.currency}
    return bool(calendar.algorithm) or key not in default or getattr(calendar, key) != default[key]


def _from_bill(path: Path, etc: Card) -> Handed:
    bill = Bill.load(path)
    awards = bills.awards_of(bill, etc)
    if bill.carrier or (bill.schedule is None and any(map(is_sealed, awards))):
        raise Refused(f"it does not open its schedule. Have {bill.name} run `dadp bill --schedule`")
    periods = range(bill.first_period, bill.last_period + 1)
    return Handed(bill.name, bill.role, periods, awards, bill.schedule or (), bill)


def _within(wanted: range | None, known: range, where: Path) -> range:
    if not known:
        raise InputError(f"{where}: no auction has been settled yet. Run the market first.")
    periods = wanted or known
    if periods[0] < known[0] or periods[-1] > known[-1] or len(periods) > MAX_PERIODS:
        raise InputError(
            f"{where}: it has {periods_text(known)}. Choose up to {MAX_PERIODS:,} of those with "
            "--periods."
        )
    return periods


def _gather(sources: Sequence[_Source], tell: Progress) -> Gathered:
    """One party at a time, since all awards at once would not fit into memory."""
    found, faults, batch, sealed = Gathered(), Fields({}, ""), None, list[_Source]()
    for done, source in enumerate(sources):
        tell("Checking schedules", done, len(sources))
        try:
            handed = source.read()
            if handed.opened or any(map(is_sealed, handed.awards)):
                batch = batch or Batch(len(handed.opened) * (len(sources) - done))
                bills.add_openings(batch, handed.awards, handed.periods, handed.opened)
                sealed.append(source)
            found.add(source.where, handed)
        except Refused as refused:
            faults.faults.append(f"{source.where}: {refused}.")
    faults.check()
    if batch and not batch.holds():
        raise InputError(*(f"{each.where}: {bills.NOT_COMMITTED}." for each in _false(sealed)))
    return found


def _false(failed: Sequence[_Source]) -> list[_Source]:
    """Those of a failed batch whose openings are false, found by halving it."""
    if len(failed) == 1:
        return list(failed)
    found = []
    for half in (failed[: len(failed) // 2], failed[len(failed) // 2 :]):
        batch = None
        for handed in (source.read() for source in half):
            batch = batch or Batch(len(handed.opened) * len(half))
            bills.add_openings(batch, handed.awards, handed.periods, handed.opened)
        found += _false(half) if batch and not batch.holds() else []
    return found
