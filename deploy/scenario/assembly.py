"""A scenario: the rules and everyone's private data, for demos and studies."""

import unicodedata
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from agents.custom import StrategyFile
from agents.devices.portfolio import NOT_CYCLIC
from agents.devices.programme import Setting
from agents.devices.store import check_end
from agents.devices.trips import NO_CLOCK
from agents.inputs.entry import EntryReader, entry_keys
from agents.inputs.price_units import own_unit_warnings
from agents.participant import STORES, Participant, blind_devices, value_in
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import Note, warning
from dadp_io.series.reader import SeriesReader
from deploy.scenario.curve_checks import bid_warnings, check_bounds
from deploy.scenario.emitters import emission_warnings
from deploy.scenario.idle_lines import line_warnings
from deploy.scenario.placing import check_nodes, known_periods, node_of, read_line_series, zoned
from etc_server.grid.case_lines import add_case_lines
from protocol.retailer import Retailer, has_value
from protocol.retention import KEEP_KEY, read_cap
from protocol.settings.lines import node_name
from protocol.settings.price_units import is_like_a_euro, rule_unit_warnings
from protocol.settings.reactive import read_reactive_series
from protocol.settings.retailer import retailer_notes
from protocol.settings.rules import RULE_KEYS, read_rules, with_retailer
from protocol.terms import (
    MAX_AGENTS,
    OPEN_ENDED,
    PUBLICATIONS,
    ROLES,
    Publication,
    Role,
    Rules,
)

GRID_FILE = "grid.json"
"""Where a folder keeps `Scenario.grid`."""
MOST_UNIT_DOUBTS = 5


class Listed(NamedTuple):
    """This is an agent as a table or a case file gives it."""

    role: Role
    where: str
    entry: dict[str, Any]


@dataclass(frozen=True)
class Scenario:
    """A scenario holds a market's rules and every participant's private data."""

    rules: Rules
    participants: tuple[Participant, ...]
    notes: tuple[str, ...] = ()
    """What a user should know about how it was read."""
    allows: dict[str, Publication] = field(default_factory=dict)
    """The loosest `publish_bids` of those agents that state their own."""
    nodes: dict[str, str] = field(default_factory=dict)
    """With lines, each agent's node."""
    grid: str | None = field(default=None, repr=False, compare=False)
    """The pandapower grid that its lines came from, without loads and plants, as JSON."""
    log_keep_megabytes: float | None = None
    """The cap on each party's logs."""

    def check_ends(self) -> None:
        """Refuse an open-ended market, since a local run lasts until the last period."""
        if self.rules.periods == OPEN_ENDED:
            raise InputError(
                f'{self.rules.name}: `periods` is "open", so a local run would never end. Give a '
                "number, or make its folders with `dadp init` and start the parties."
            )


def assemble(
    fields: Fields, listed: list[Listed], folder: Path, notes: list[str], allow_code: bool
) -> Scenario:
    """Read the rules and the listed agents into a scenario, and check them against each other.

    All faults are raised together in one `InputError`. Warnings are added to `notes`.
    """
    if len(listed) > MAX_AGENTS:
        raise InputError(f"{fields.where}: the limit is {MAX_AGENTS:,} agents. Merge some.")
    fields.only(("format", "network", "nodes", KEEP_KEY, *RULE_KEYS, *ROLES))
    cap = read_cap(fields)
    buses = [*add_case_lines(fields, folder, notes), *_declared_nodes(fields)]
    rules = _read_market(fields, listed, folder, notes)
    if not listed and not fields.faults:
        fields.fault(None, "it has no participants. Add an LA and an ESP.")

    agents = _Agents(fields, rules, folder, notes, allow_code)
    for each in listed:
        agents.read(each)
    participants, nodes = agents.participants, agents.nodes
    notes += emission_warnings(rules, participants)
    if not rules.all_lines and any("node" in entry for _, _, entry in listed):
        text = "agents have a `node`, but there are no lines, so all share one price"
        notes.append(warning("nodes-without-lines", text))
    if rules.all_lines and not fields.faults:
        check_nodes(fields, rules, nodes, buses, notes)
        rules = zoned(rules, nodes, notes)
        notes += line_warnings(rules, participants, nodes)
        first = next(iter(nodes.values()), rules.all_lines[0].start)
        nodes = {each.name: nodes.get(each.name, first) for each in participants}
    fields.check()

    if rules.unit == "kWh" and is_like_a_euro(rules.currency):
        doubts = (note for each in participants for note in own_unit_warnings(each))
        notes += islice(doubts, MOST_UNIT_DOUBTS)
    if rules.retailer:
        retailer = _without_shared_files(rules.retailer, agents.files.sources, notes)
        rules = replace(rules, retailer=retailer)
    return Scenario(
        rules, tuple(participants), tuple(notes), agents.allows, nodes, log_keep_megabytes=cap
    )


def _read_market(fields: Fields, listed: list[Listed], folder: Path, notes: list[str]) -> Rules:
    """Return the market's rules, with the series of its lines and its retailer's tariff."""
    read_line_series(fields, folder, notes)
    read_reactive_series(fields, folder, notes)
    rules = read_rules(fields, blind_for=_blind_for(listed))
    if rules.awards == "sealed" and "operator" not in fields:
        rules = replace(rules, operator="checked")  # a `market.toml` may have older agents
    rules = with_retailer(fields, rules, folder, notes)
    if rules.retailer and not all(has_value(each, 1) for each in rules.retailer.figures.values()):
        fields.fault("retailer", "has a series that begins after the market. Give it a `start`.")
    notes += [*retailer_notes(rules), *rule_unit_warnings(rules)]
    return rules


class _Agents:
    """This reads a scenario's agents one by one, and checks each against the rules."""

    def __init__(
        self, fields: Fields, rules: Rules, folder: Path, notes: list[str], allow_code: bool
    ) -> None:
        self.faults, self.rules, self.notes = fields.faults, rules, notes
        self.allow_code = allow_code
        self.periods = known_periods(fields, rules)
        self.lost_clock = "start" in fields and rules.start is None
        """Whether `start` has a fault, which is recorded already."""
        self.files = SeriesReader(
            folder, rules.period_hours, self.periods, notes, rules.start, unit=rules.unit
        )
        self.files.currency = rules.currency
        self.participants: list[Participant] = []
        self.allows: dict[str, Publication] = {}
        self.nodes: dict[str, str] = {}
        self._names: set[str] = set()

    def read(self, listed: Listed) -> None:
        """Add one agent, and record its faults."""
        own = Fields(listed.entry, listed.where, self.faults)
        _check_keys(own, listed)
        participant = self._participant(own, listed.role)
        self.participants.append(participant)
        if node := node_of(own, self.rules, participant.markets):
            self.nodes[participant.name] = node
        name = unicodedata.normalize("NFC", participant.name)
        if name in self._names and "name" in own:
            own.fault("name", f"{name} is a duplicate. Give each agent its own name.")
        self._names.add(name)
        if allowed := own.choice("publish_bids", None, PUBLICATIONS):
            self.allows[participant.name] = allowed

    def _participant(self, own: Fields, role: Role) -> Participant:
        """Read an agent's curves and devices, and check them unless reading found a fault."""
        before = len(self.faults)
        participant = EntryReader(role, self.files).read(own)
        if self.periods is None and participant.data_end and len(self.faults) == before:
            # Its series become lists in its own file, and those must all be of one length.
            participant = EntryReader(role, self.files, participant.data_end).read(own)
        if len(self.faults) > before:
            return participant
        _check_curves(own, participant, self.rules, self.notes, self.allow_code)
        if not self.lost_clock:
            if participant.data_start > 1:
                own.fault(None, "its series begin after the market does. Give them a `start`.")
            _check_stores(own, participant, self.rules, self.notes)
        return participant


def _check_keys(own: Fields, listed: Listed) -> None:
    """Refuse an agent's unknown keys, and say where a misplaced one belongs."""
    known = *entry_keys(listed.role), "publish_bids", "node"
    others = [key for key in listed.entry if key not in known]
    for key in others:
        if key in RULE_KEYS:
            own.fault(key, "is a rule of the market. Move it above the first [[la]] or [[esp]].")
    if "ramp" in listed.entry:
        own.fault("ramp", "belongs inside a curve. Write power = { ..., ramp = 5 }.")
    misplaced = [key for key in others if key in (*RULE_KEYS, "ramp")]
    own.only((*known, *misplaced))


def _without_shared_files(retailer: Retailer, private: set[Path], notes: list[str]) -> Retailer:
    """A file that agents read too must not be copied to the ETC, which gets the values instead."""
    series, private = dict(retailer.series), {path.resolve() for path in private}
    for name, table in retailer.series.items():
        if (path := Path(table["file"])).resolve() in private:
            del series[name]
            text = (
                f"agents read {path.name} too, so the ETC gets the retailer's `{name}` as a list. "
                "To keep it up to date in a running market, give it a file of its own"
            )
            notes.append(Note("tariff-file-shared", text))
    return replace(retailer, series=series)


def _declared_nodes(fields: Fields) -> list[str]:
    """With `nodes`, a dead end is no misspelling."""
    listed = fields.table.get("nodes", [])
    names = list(map(node_name, listed)) if isinstance(listed, list) else [None]
    if None in names:
        fields.fault("nodes", 'must list names of nodes, such as ["north", "south"].')
    return [name for name in names if name is not None]


def _blind_for(listed: list[Listed]) -> str | None:
    """Name the first device that only a blind market can clear, if there is one."""
    for role, _, entry in listed:
        curves = [part for part in entry.values() if isinstance(part, dict)]
        keys = [key for key in blind_devices(role) if key in entry]
        keys += ["ramp" for curve in curves if curve.keys() & {"ramp", "ramp_down"}]
        if keys:
            return f"{entry.get('name')!s:.60}'s `{keys[0]}`"
    return None


def _check_stores(fields: Fields, participant: Participant, rules: Rules, notes: list[str]) -> None:
    first = rules.planned_from(1)
    periods = list(filter(participant.carriers, first))
    for key in (key for key in STORES if key in fields):
        tables = EntryReader.tables(fields, key, key)
        for inner, spec in zip(tables, participant.owned(key), strict=True):
            check_end(inner, spec, periods, Setting.of(rules))
    for name, spec in participant.stores.items():
        if spec.cyclic and rules.auction_from(1)[-1] < rules.periods:
            fields.fault(name, NOT_CYCLIC)
        start = spec.start
        if participant.measured and participant.measured.period == 0:
            start = participant.measured.readings.get(f"{name}_level", start)
        if start > (most := value_in(spec.highest, 1)):
            text = (
                f"{participant.name}'s {name} starts at {start:g} {rules.unit}, above its "
                f"`max_level` of {most:g}. It comes down as fast as it can, and sells at any price"
            )
            notes.append(warning("store-above-max-level", text))
    if rules.start is None and participant.needs_clock:
        fields.fault(None, f"{NO_CLOCK}. Give the market a `start`, or the trips periods.")


def _check_curves(
    fields: Fields, participant: Participant, rules: Rules, notes: list[str], allow_code: bool
) -> None:
    for carrier, (role, spec) in participant.all_curves.items():
        if spec.custom and not allow_code:
            fields.fault(
                carrier,
                f"names code in {spec.custom.path.name}. If you trust it, pass --allow-code.",
            )
        elif spec.custom:
            try:
                spec.offer(role, 1)
            except InputError as error:
                fields.fault(None, str(error))
        else:
            check_bounds(fields, participant, carrier, rules, notes)
    strategy = participant.strategy
    if isinstance(strategy, StrategyFile) and not allow_code:
        text = f"names code in {strategy.path.name}. If you trust it, pass --allow-code."
        fields.fault("strategy", text)
    elif isinstance(strategy, StrategyFile):
        try:
            strategy.load()
        except InputError as error:
            fields.fault(None, str(error))
    notes += bid_warnings(participant)
