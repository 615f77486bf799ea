"""The disk that a year of its market takes in a party's folder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from agents.inputs.config import AgentConfig
from dadp_io.errors import InputError
from deploy import footprint
from deploy.estimate import MB, size_text
from deploy.footprint import Footprint, Shape
from etc_server.ledger import LEDGER_FILE, LedgerError, read_ledger
from etc_server.service.config import MarketConfig
from etc_server.service.roster import Admission
from protocol import messages as m
from protocol.blind import messages as b
from protocol.codec import WireError, decode
from protocol.recording import repeated_terms
from protocol.records import LOG_FILE, Record, read_file, segments
from protocol.retention import KEEP_KEY, MEGABYTE
from protocol.terms import Role, Rules

HOURS = 365 * 24
PINGS = 350 * 120 * HOURS
"""Bytes a year in both logs, for an agent that says hello twice a minute between auctions."""
USUAL_GROUP = 30
"""Agents, where the roster or the market is not known yet."""


class Year(NamedTuple):
    """This is the disk that a party's logs and books take in a year."""

    logs: float
    """Bytes, before any are removed."""
    books: float
    books_name: str
    cap: float | None
    """Bytes."""
    basis: str
    """What it takes the market to be."""

    @property
    def kept_logs(self) -> float:
        """Return the bytes of logs that remain under the cap."""
        return self.logs if self.cap is None else min(self.logs, self.cap)

    @property
    def total(self) -> float:
        """Return the bytes of the kept logs and the books together."""
        return self.kept_logs + self.books

    def __str__(self) -> str:
        text = (
            f"A year should take about {size_text(self.total)} of disk, {self.basis}: "
            f"{size_text(self.kept_logs)} of logs and {size_text(self.books)} of {self.books_name}."
        )
        if self.cap is None:
            return f"{text} `{KEEP_KEY}` caps the logs."
        if self.cap < self.logs:
            days = 365 * self.cap / self.logs
            span = f"{days:.0f} days" if days >= 2 else f"{24 * days:.2g} hours"
            return f"{text} `{KEEP_KEY}` keeps the logs of about {span}."
        return text

    def to_json(self) -> dict[str, float]:
        """Return the sizes as JSON has them, in MB."""
        sizes = {"disk": self.total, "logs": self.kept_logs, "books": self.books}
        sizes["uncapped_logs"] = self.logs
        return {f"{key}_mb": round(size / MB, 1) for key, size in sizes.items()}


def etc_year(market: MarketConfig, rules: Rules, roster: Sequence[Admission]) -> Year:
    """Estimate the ETC's year under these rules, whose zones are made, as if they never ended."""
    groups = [*Counter(rules.group_of(each.node) for each in roster).values()] or [USUAL_GROUP]
    settled = round(24 / rules.period_hours) if rules.horizon == "day" else rules.horizon
    carriers = _carriers_traded(market.folder)
    kind = rules.algorithm == "blind", rules.awards == "sealed", len(rules.all_lines)
    shape = Shape(groups, carriers, settled, settled + rules.lookahead, *kind)
    basis = f"with {shape.agents:,} agents who trade {'one carrier' if carriers == 1 else 'both'}"
    each = footprint.of_etc(shape, market.log_masked)
    cap, pings = market.log_keep_megabytes, PINGS * shape.agents if rules.start else 0
    return _year(each, settled * rules.period_hours, pings, "ledger", cap, basis)


def agent_year(config: AgentConfig) -> Year:
    """Estimate an agent's year in the market that its log shows, or else in a community's."""
    known = _logged_market(config.folder / LOG_FILE, config.participant.role)
    shape, rules = known or (Shape([USUAL_GROUP], 1, planned=96), None)
    hours, pings = (rules.period_hours, PINGS if rules.start else 0) if rules else (0.25, PINGS)
    if not shape.is_blind:
        shape = shape._replace(carriers=len(config.participant.markets))
    basis = "in the market that its log shows"
    if not known:
        basis = "if its market clears each quarter of an hour and looks a day ahead"
    each = footprint.of_agent(shape, config.log_masked)
    return _year(each, shape.settled * hours, pings, "account", config.log_keep_megabytes, basis)


def _year(
    each: Footprint, hours: float, pings: float, books: str, cap: float | None, basis: str
) -> Year:
    auctions = HOURS / hours
    logs = auctions * each.log + pings
    return Year(logs, auctions * each.books, books, None if cap is None else cap * MEGABYTE, basis)


def _carriers_traded(folder: Path) -> int:
    """Count the carriers of the last settled period. The ETC knows nothing of agents' devices."""
    if (folder / LEDGER_FILE).exists():
        with suppress(InputError, LedgerError), read_ledger(folder) as ledger:
            return max(len(ledger.last_prices()), 1)
    return 1


def _logged_market(log: Path, role: Role) -> tuple[Shape, m.Welcome] | None:
    """Return the shape of the first auction in the log's last files, and its rules."""
    for file in reversed(segments(log)[-2:]):
        told: dict[type, m.Message] = {}
        for message in _from_the_etc(file, role):
            told[b.Call if isinstance(message, b.AnyCall) else type(message)] = message
            while isinstance(message, m.Bylaws | m.Charter | m.Terms):  # each wraps an older one
                message = message[0]
                told[type(message)] = message
            if isinstance(message, m.Signal | b.Begin) and (found := _market(told)):
                return found
    return None


def _from_the_etc(file: Path, role: Role) -> Iterator[m.Message]:
    """Yield the ETC's messages in one file of an agent's log, as far as they can be read."""
    with suppress(InputError):
        for record in read_file(file):
            if isinstance(record, Record) and record.kind in ("received", "note"):
                with suppress(WireError):
                    yield decode(repeated_terms(record) or record.data, ("etc", role))


def _market(told: dict[type, m.Message]) -> tuple[Shape, m.Welcome] | None:
    """`told` has the last message of each kind."""
    match [told.get(kind) for kind in (m.Welcome, b.Call, b.Group, b.Begin, m.Charter)]:
        case [
            m.Welcome() as rules,
            b.Call() | b.CheckedCall() as call,
            b.Group() as group,
            b.Begin() as begin,
            more,
        ]:
            planned = max(call.last - call.period + 1, 1)
            settled = max(planned - (more.lookahead if isinstance(more, m.Charter) else 0), 1)
            shape = Shape([max(group.size, 1)], len(begin.carriers), settled, planned)
            return shape, rules
        case m.Welcome() as rules, None, *_:
            return Shape([1], 1, is_blind=False), rules
    return None
