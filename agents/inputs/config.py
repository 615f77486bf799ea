"""`agent.toml`: a participant's entry, and how it reaches the ETC. Other files lie beside it."""

import contextlib
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, get_args

from agents.blind.peers import cards_on
from agents.guards import Guards
from agents.inputs.entry import EntryReader, entry_keys
from agents.participant import Participant, is_same_period
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.host.files import check_format, read_toml
from dadp_io.host.stamps import Stamp, stamp
from dadp_io.notes import warning
from dadp_io.series.reader import SeriesReader
from protocol.log import ROTATE_MEGABYTES
from protocol.retention import KEEP_KEY, read_cap
from protocol.settings.address import Address, read_address
from protocol.settings.rules import read_unit
from protocol.terms import (
    MAX_PERIODS,
    PERIOD_HOURS,
    PUBLICATIONS,
    ROLES,
    Algorithm,
    Awards,
    Operator,
    Publication,
    Unit,
)

FORMAT = 1
AGENT_FILE = "agent.toml"
ETC_CARD_FILE = "etc.card"
USUAL_HOURS = 1.0, 0.25, 1 / 12
"""Until an agent knows its market's period, its series need only fit one of these."""
_KEYS = (
    "format",
    "role",
    "address",
    "publish_bids",
    "period_hours",
    "market_periods",
    "log_megabytes",
    KEEP_KEY,
    "log_masked",
    "roster",
    "awards",
    "operator",
    "algorithm",
    "unit",
)


@dataclass(frozen=True)
class Timing:
    """What a running agent knows of its market when it reads its files."""

    start: datetime | None = None
    needed_from: int = 1
    periods: int = MAX_PERIODS
    hours: float = 1.0
    blind: bool = False
    unit: Unit = "MWh"


@dataclass(frozen=True)
class AgentConfig:
    """All that an agent's own file says, with the notes from reading it."""

    folder: Path
    participant: Participant
    address: Address
    publish_bids: Publication
    """The loosest policy that it accepts."""
    log_megabytes: float
    notes: tuple[str, ...]
    roster: Path | None = None
    """Where it checks its neighbours' cards."""
    awards: Awards | None = None
    """The loosest that it accepts. None is those of its last award."""
    path: Path = Path(AGENT_FILE)
    stamps: dict[Path, Stamp] = field(default_factory=dict)
    """Of its file and its series, as they were read."""
    algorithm: Algorithm | None = None
    """With `blind` it trades in no other market. None is as for its last award."""
    unit: Unit | None = None
    log_masked: Literal["frames", "digests"] = "frames"
    repeats: dict[str, int] = field(default_factory=dict)
    """Those of its notes that say a file's last day repeats, each with its first such period."""
    log_keep_megabytes: float | None = None
    operator: Operator | None = None
    """With `checked` it trades in no other market. None is as in its last auction."""

    @property
    def guards(self) -> Guards:
        """Return the loosest terms that this file accepts."""
        return Guards(self.publish_bids, self.awards, self.algorithm, self.unit, self.operator)


def _roster_notes(path: Path) -> list[str]:
    remedy = (
        "Copy the ETC's roster.json to it, once the operator has admitted everyone, and compare "
        "its fingerprints with your neighbours'."
    )
    if not path.exists():
        raise InputError(f"{path}: this file is missing. {remedy}")
    if len(cards_on(path).nodes) < 2:
        return [warning("lone-roster", f"{path} lists no neighbour yet. {remedy}")]
    return []


def load_agent(
    path: Path, timing: Timing | None = None, tried: set[Path] | None = None
) -> AgentConfig:
    """Read an agent's own file. This runs no custom code. `tried` collects its series' files."""
    stamps, table = {path: stamp(path)}, read_toml(path)
    if timing:
        return _read_agent(path, table, stamps, timing, tried)
    if "period_hours" in table:
        stated = Fields(table, "").number("period_hours", 1.0, *PERIOD_HOURS)
        return _read_agent(path, table, stamps, Timing(hours=round(stated * 60) / 60), tried)
    try:
        return _read_agent(path, table, stamps, Timing(hours=USUAL_HOURS[0]), tried)
    except InputError:
        for hours in USUAL_HOURS[1:]:
            with contextlib.suppress(InputError):
                return _read_agent(path, table, stamps, Timing(hours=hours), tried)
        raise


def _read_agent(
    path: Path,
    table: dict[str, Any],
    stamps: dict[Path, Stamp],
    timing: Timing,
    tried: set[Path] | None,
) -> AgentConfig:
    check_format(path, table.get("format", FORMAT), FORMAT)
    fields = Fields(table, str(path))
    if "role" not in fields and table.keys() & {"listen", "la", "esp"}:
        raise InputError(f"{path}: this is a market's file or a scenario. Name an {AGENT_FILE}.")
    fields.require("role")
    role = fields.choice("role", None, ROLES)
    fields.check()
    fields.only((*_KEYS, *entry_keys(role)))
    stated = fields.number("period_hours", None, *PERIOD_HOURS)
    hours = timing.hours if stated is None or is_same_period(stated, timing.hours) else stated
    files = SeriesReader(path.parent, hours, fields.whole("market_periods", None, 1, MAX_PERIODS))
    files.start, files.needed_from = timing.start, timing.needed_from
    files.unit = timing.unit
    files.sources = files.sources if tried is None else tried
    roster, unit = fields.text("roster", None), read_unit(fields)
    own = EntryReader(role, files, is_own_file=True).read(fields)
    config = AgentConfig(
        path.parent,
        replace(own, takes_period=stated is None),
        read_address(fields, "address"),
        fields.choice("publish_bids", "none", PUBLICATIONS),
        fields.number("log_megabytes", ROTATE_MEGABYTES, 0.001),
        tuple(files.notes),
        path.parent / roster if roster else None,
        fields.choice("awards", None, get_args(Awards)),
        path,
        stamps | {series: stamp(series) for series in files.sources - {path}},
        fields.choice("algorithm", None, get_args(Algorithm)),
        unit,
        fields.choice("log_masked", "frames", ("frames", "digests")),
        files.repeats,
        log_keep_megabytes=read_cap(fields),
        operator=fields.choice("operator", None, get_args(Operator)),
    )
    if config.operator == "checked" and "roster" not in fields:
        fields.fault(
            "operator",
            'is "checked", which needs a `roster`, or the ETC could invent its neighbours. Copy '
            'the ETC\'s roster.json here, and add roster = "roster.json".',
        )
    fields.check()
    if config.roster:
        return replace(config, notes=(*config.notes, *_roster_notes(config.roster)))
    return config
