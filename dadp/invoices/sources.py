"""Awards from a run folder or from bills, each checked against the ETC's signature."""

import gc
import json
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from agents.account.billing import is_sealed, openings
from dadp import bills
from dadp.bills import Refused
from dadp.invoices.clock import Month
from dadp.invoices.schedules import Gathered, Handed, Schedules
from dadp.report.tables import periods_text
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import warning
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER
from etc_server.ledger import LEDGER_FILE, Ledger, read_ledger
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, load_admissions
from protocol.bills import AnyAward, Bill, Opening, periods_of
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
    """Show nothing, as the `Progress` of a caller that wants none."""


class Membership(NamedTuple):
    """What the tariff says of who is billed."""

    listed: Collection[str] = ()
    """The names under `[members]`."""
    community: bool = False
    """Whether a member whose awards cannot be had is billed without them."""


class _SealedOff(Refused):
    """A party's awards are sealed, and the keys that open them are not at hand."""

    def __init__(self, name: str, awards: list[AnyAward], why: str) -> None:
        super().__init__(why)
        self.name, self.awards = name, awards


class _Source(NamedTuple):
    where: str
    read: Callable[[], Handed]


def find_ledger(path: Path) -> Path | None:
    """Return the ETC's folder, if this is it or a run folder."""
    return next((each for each in (path / ETC_FOLDER, path) if (each / LEDGER_FILE).exists()), None)


def from_run(
    folder: Path,
    card: Card | None,
    wanted: range | Month | None,
    tell: Progress,
    members: Membership | None = None,
) -> Schedules:
    """Return the schedules from a run's ledger. Each agent's keys open its sealed awards."""
    rules, etc = load_market(folder / MARKET_FILE).rules, card or bills.etc_card(folder)
    listed, community = members or Membership()
    calendar, roster = Calendar.of(rules), load_admissions(folder / ROSTER_FILE)
    with read_ledger(folder) as ledger:
        periods, notes = _within(wanted, range(1, ledger.last_period() + 1), calendar, folder)
        roles = {each.card.name: each.card.agent_role for each in roster}
        due = {*roles, *listed}
        awarded = ledger.awarded_names()
        roles |= {name: _former_role(ledger, name) for name in awarded - roles.keys()}
        homes = _agent_folders(folder.resolve().parent / AGENTS_FOLDER)
        read = partial(_from_ledger, ledger, etc, periods, homes)
        sources = [_Source(f"{folder}, {n}", partial(read, n, roles[n])) for n in sorted(roles)]
        found = _gather(sources, tell, community)
        head = ledger.market.hex(), rules.name, calendar, periods
        schedules = found.schedules(*head, due, community)
        schedules.notes += notes
        if community:
            schedules.prices.add_ledger(ledger, rules, roster)
        return schedules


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
            raise _SealedOff(
                name,
                awards,
                "its awards are sealed, and its keys are not in this run folder. Have each agent "
                "run `dadp bill --schedule`, and settle those bills with --card",
            )
        keys = Keys.load(home / KEYS_FILE)
        try:
            opened = [each for award in awards for each in openings(award, periods, keys, home)]
        except InputError as error:  # it has had other keys since
            raise _SealedOff(name, awards, str(error).removesuffix(".")) from None
    return Handed(name, role, periods, awards, opened)


def from_bills(
    paths: Sequence[Path],
    etc: Card,
    wanted: range | Month | None,
    tell: Progress,
    members: Membership | None = None,
    public: Path | None = None,
) -> Schedules:
    """Return the schedules from bills. `public` is the ETC's folder, for roster and prices."""
    listed, community = members or Membership()
    files = bills.bill_files(paths)
    found = _gather([_Source(str(path), partial(_from_bill, path, etc)) for path in files], tell)
    _check_one_market(found.bills)
    calendars = [each.calendar for _, each in found.bills if each.calendar]
    first = min(each.first_period for _, each in found.bills)
    billed = range(first, max(each.last_period for _, each in found.bills) + 1)
    calendar = max(calendars, key=lambda own: bool(own.algorithm), default=None)
    market = found.bills[0][1].market
    if public is None:
        periods, notes = _within(wanted, billed, calendar, paths[0])
        schedules = found.schedules(market, "", calendar, periods, listed, community)
    else:
        rules = load_market(public / MARKET_FILE).rules
        roster = load_admissions(public / ROSTER_FILE)
        with read_ledger(public) as ledger:
            if ledger.market.hex() != market:
                raise InputError(
                    f"{public}: its ledger is of another market than the bills. Give --card a "
                    "copy of the ETC's card alone.",
                    code="other-market",
                )
            # The last periods may have given nobody an award.
            known = range(first, max(billed.stop, ledger.last_period() + 1))
            periods, notes = _within(wanted or billed, known, calendar, paths[0])
            due = {*listed, *(each.card.name for each in roster)}
            schedules = found.schedules(market, rules.name, calendar, periods, due, community)
            schedules.prices.add_ledger(ledger, rules, roster)
    schedules.notes += notes
    return schedules


def _check_one_market(handed: Sequence[tuple[str, Bill]]) -> None:
    """Refuse bills of different markets, or that say different things of theirs."""
    faults = Fields({}, "")
    for where, each in handed:
        if each.market != handed[0][1].market:
            faults.faults.append(
                f"{where}: it is of another market than {handed[0][0]}. Settle each by itself."
            )
    calendars = [(where, each.calendar) for where, each in handed if each.calendar]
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


def _within(
    wanted: range | Month | None, known: range, calendar: Calendar | None, where: Path
) -> tuple[range, list[str]]:
    """Return the periods to settle, and a warning if they are only a part of the month."""
    if not known:
        raise InputError(f"{where}: no auction has been settled yet. Run the market first.")
    notes: list[str] = []
    if isinstance(wanted, Month):
        whole = wanted.periods(calendar)
        periods = range(max(whole.start, known.start), min(whole.stop, known.stop))
        if not periods:
            raise InputError(
                f"{where}: none of its {periods_text(known)} begins in {wanted}. Choose another "
                "--month.",
                code="no-such-month",
            )
        if periods != whole:
            text = f"{wanted} has {periods_text(whole)}, but only {periods_text(periods)} are here"
            notes.append(warning("part-of-month", text))
    else:
        periods = wanted or known
    if periods[0] < known[0] or periods[-1] > known[-1] or len(periods) > MAX_PERIODS:
        raise InputError(
            f"{where}: it has {periods_text(known)}. Choose up to {MAX_PERIODS:,} of those with "
            "--periods."
        )
    return periods, notes


@contextmanager
def _without_collector() -> Iterator[None]:
    """Awards are millions of tuples with no cycles, which the collector would search in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collector()
def _gather(sources: Sequence[_Source], tell: Progress, community: bool = False) -> Gathered:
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
            if isinstance(refused, _SealedOff):
                found.add_sealed(refused.name, refused.awards)
    # Lost keys block nobody, but if no award at all can be opened, this is the wrong folder.
    if not (community and found.auctions and len(faults.faults) == len(found.sealed_off)):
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
        if batch and not batch.holds():
            found += _false(half)
    return found
