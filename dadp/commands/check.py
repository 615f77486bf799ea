"""`dadp check`."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.custom import StrategyFile
from agents.inputs.config import AGENT_FILE, load_agent
from agents.inputs.entry import entry_table
from agents.participant import Participant
from dadp.commands.explaining import explain_part, explain_setting, explain_tariff
from dadp.commands.first_contact import contact_notes
from dadp.commands.options import rule_overrides
from dadp.commands.reading import table_settings
from dadp.commands.terminal import print_json, say, show
from dadp.importers.loading import load_scenario
from dadp.report.tables import Table
from dadp.study.adequacy import adequacy_warnings
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.host.disk import disk_at
from dadp_io.host.files import read_toml
from dadp_io.notes import Note, is_warning, listing, warning
from dadp_io.tables.sheets import TABLE_SUFFIXES, Dialect
from deploy.estimate import Estimate, estimate, shortfalls, size_text, usual_processes
from deploy.scenario.groups import ALONE, Exposed, exposed, exposure_warnings, refusal_warnings
from deploy.scenario.placing import check_nodes, grid_warnings
from deploy.year import Year, agent_year, etc_year
from etc_server.grid.zones import with_zones
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, Admission, load_admissions
from protocol.grid import Figure, PowerLine
from protocol.keys import Card
from protocol.retailer import Retailer
from protocol.settings.price_units import rule_unit_warnings
from protocol.settings.retailer import retailer_notes
from protocol.settings.rules import read_unit, rules_table
from protocol.terms import OPEN_ENDED, Rules

FORMAT = 1
MOST_ROWS = 300


@dataclass
class _Read:
    kind: str
    settings: dict[str, Any]
    participants: Sequence[Participant] = ()
    notes: list[str] = field(default_factory=list)
    rules: Rules | None = None
    nodes: Mapping[str, str] = field(default_factory=dict)
    exposed: Sequence[Exposed] = ()
    unit: str = Rules.unit
    """Of an agent's file, which has no rules."""
    needs: Estimate | None = None
    """Of a local run."""
    year: Year | None = None
    """Of a party's folder."""

    def entry(self, participant: Participant) -> dict[str, Any]:
        node = self.nodes.get(participant.name)
        return (
            {"name": participant.name} | ({"node": node} if node else {}) | entry_table(participant)
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "kind": self.kind,
            "settings": self.settings,
            "participants": [{"role": own.role} | self.entry(own) for own in self.participants],
            "notes": self.notes,
            "exposed": [each._asdict() for each in self.exposed],
            "estimate": self.needs.to_json() if self.needs else None,
            "year": self.year.to_json() if self.year else None,
        }


def check(args: Namespace) -> int:
    """Show how a file is read. A table that lists no participants may hold meter readings."""
    own = [args.file / name for name in (MARKET_FILE, AGENT_FILE) if (args.file / name).is_file()]
    path = own[0] if own and not args.tariff else args.file
    is_model = (path / "network.csv").exists() or (path / "buses.csv").exists()
    if args.tariff or (path.is_dir() and not is_model and _are_meters(args)):
        return _check_meters(args)
    try:
        read = _read(path, args)
    except InputError:
        if path.suffix.lower() in TABLE_SUFFIXES and _are_meters(args):
            return _check_meters(args)
        raise
    if args.json:
        print_json(read.to_json())
    else:
        _show(path, read)
    return 0


def _show(path: Path, read: _Read) -> None:
    for table in _tables(path, read):
        show(table)
    for note in read.notes:
        if is_warning(note):
            say(note, "yellow")
        else:
            say(f"note: {note}")
    if read.needs:
        say(f"`dadp run` should take {read.needs}.")
    if read.year:
        say(str(read.year))
        free = disk_at(path.parent)
        if free < read.year.total:
            say(f"Only {size_text(free)} are free on this disk.", "yellow")
    say("No faults.", "bold")


def _are_meters(args: Namespace) -> bool:
    from dadp.commands.check_meters import are_meters  # a scenario's check needs no invoices

    return are_meters(args)


def _check_meters(args: Namespace) -> int:
    from dadp.commands.check_meters import check_meters

    return check_meters(args, FORMAT)


def _read(path: Path, args: Namespace) -> _Read:
    table = read_toml(path) if path.suffix.lower() == ".toml" else {}
    if path.suffix == ".card":
        return _Read("a card", Card.load(path).to_json())
    if path.name == ROSTER_FILE:
        market = path.with_name(MARKET_FILE)
        unit = read_unit(Fields(read_toml(market) if market.exists() else {}, "")) or Rules.unit
        return _Read("a roster", {a.card.name: _admission(a, unit) for a in load_admissions(path)})
    if not table.keys() & {"la", "esp"}:
        if table.keys() & {"role", "address", "power", "heat"}:
            return _read_agent(path, args.allow_code)
        if "listen" in table or path.with_name(ROSTER_FILE).exists():
            return _read_market(path, rule_overrides(args))
    return _read_scenario(path, args)


def _read_scenario(path: Path, args: Namespace) -> _Read:
    scenario = load_scenario(
        path, rule_overrides(args), Dialect(**table_settings(args)), args.allow_code
    )
    rules, notes = scenario.rules, [*scenario.notes, *adequacy_warnings(scenario)]
    read = _Read(
        "a scenario", _settings(rules), scenario.participants, notes, rules, scenario.nodes
    )
    if rules.algorithm == "blind":
        read.exposed = exposed(scenario)
        read.notes += [*exposure_warnings(read.exposed, rules), *refusal_warnings(scenario)]
    if rules.periods != OPEN_ENDED:
        read.needs = needs = estimate(scenario, usual_processes(len(scenario.participants)))
        read.notes += [
            warning("machine-too-small", text) for text in shortfalls(needs, Path("runs"))
        ]
    return read


def _settings(rules: Rules) -> dict[str, Any]:
    """A blind market's own keys are shown even where they have their defaults."""
    own = {"horizon": rules.horizon, "awards": rules.awards} if rules.algorithm == "blind" else {}
    return rules_table(rules) | own


def _admission(admission: Admission, unit: str) -> str:
    card, node, most = admission
    text = f"{card.role}, {card.fingerprint}"
    text += "" if node is None else f", at node {node}"
    return text if most is None else f"{text}, up to {most:.10g} {unit}"


def _read_agent(path: Path, allow_code: bool) -> _Read:
    config = load_agent(path)
    own, notes = config.participant, [*config.notes, *contact_notes(config)]
    for role, spec in own.all_curves.values():
        if spec.custom and allow_code:
            spec.offer(role, 1)
        elif spec.custom:
            text = f"{spec.custom.path.name} was not run. To check it, pass --allow-code."
            notes.append(Note("code-not-run", text))
    if isinstance(own.strategy, StrategyFile) and allow_code:
        own.strategy.load()
    elif isinstance(own.strategy, StrategyFile):
        text = f"{own.strategy.path.name} was not run. To check it, pass --allow-code."
        notes.append(Note("code-not-run", text))
    settings = {"address": str(config.address), "publish_bids": config.publish_bids}
    if config.awards == "sealed":
        settings["awards"] = config.awards
    if config.operator == "checked":
        settings["operator"] = config.operator
    if config.unit:
        settings["unit"] = config.unit
    if config.roster:
        settings["roster"] = str(config.roster)
    unit = config.unit or Rules.unit
    return _Read("an agent's file", settings, [own], notes, unit=unit, year=agent_year(config))


def _read_market(path: Path, overrides: dict[str, Any]) -> _Read:
    """Read a market's file and its roster, which has agents' roles and nodes but no devices."""
    market, roster = load_market(path, overrides), path.with_name(ROSTER_FILE)
    rules = market.rules
    read = _Read("a market's file", {"listen": str(market.listen)} | _settings(rules), rules=rules)
    read.notes = [*market.notes, *retailer_notes(rules), *rule_unit_warnings(rules)]
    everyone = load_admissions(roster, rules) if roster.exists() else []
    admitted = everyone if rules.algorithm == "blind" else []
    if rules.all_lines:
        read.nodes = {each.card.name: each.node or "" for each in admitted}
        if admitted:
            fields = Fields({}, str(path))
            check_nodes(fields, rules, read.nodes, market.buses, read.notes)
            fields.check()
        read.rules = with_zones(rules, ((each.node, each.max_quantity) for each in admitted))
        read.notes += grid_warnings(read.rules, read.nodes.values(), rules.zone_size)
        read.settings |= _settings(read.rules)
        if rules.zone_size:
            text = "`zone_size` makes its zones anew whenever the roster changes"
            read.notes.append(Note("zones-change", text))
    zoned = read.rules or rules
    read.exposed = list(_exposed_by_roster(zoned, admitted))
    read.notes += exposure_warnings(read.exposed, zoned)
    read.year = etc_year(market, zoned, everyone)
    return read


def _exposed_by_roster(rules: Rules, roster: Sequence[Admission]) -> Iterator[Exposed]:
    """Yield each agent that is alone in its group, or the only one of its role there."""
    placed = [(rules.group_of(each.node) or None, each.card) for each in roster]
    members = Counter(group for group, _ in placed)
    sides = Counter((group, card.role) for group, card in placed)
    for group, card in placed:
        if members[group] == 1:
            yield Exposed(group, card.name, ALONE)
        elif sides[group, card.role] == 1:
            yield Exposed(group, card.name, f"is its group's only {card.role.upper()}")


def _tables(path: Path, read: _Read) -> Iterator[Table]:
    units = (read.rules or Rules).currency, read.rules.unit if read.rules else read.unit
    yield Table(f"{path}, read as {read.kind}", ("Key", "Value"), _setting_rows(read, units), 2)
    if read.rules and read.rules.retailer:
        yield _retailer_table(read.rules.retailer, units)
    if read.rules and read.rules.all_lines:
        yield _line_table(read.rules)
    if read.rules and read.rules.zones:
        yield _zone_table(read.rules, read.nodes)
    if everyone := read.participants:
        rows = [row for p in everyone[:MOST_ROWS] for row in _rows(p, read.entry(p), units)]
        title = "Participants (quantities are per period)"
        yield Table(title, ("Name", "Role", "Part", "As read"), rows, 4, _more(everyone))
    if read.exposed:
        skipped = 0 if read.exposed[0].node else 1
        rows = [[node or "", *rest][skipped:] for node, *rest in read.exposed[:MOST_ROWS]]
        zoned = read.rules and read.rules.zones
        shown = ("Zone or node" if zoned else "Node", "Agent", "Because it")[skipped:]
        yield Table("Whom the sums do not hide", shown, rows, 3, _more(read.exposed))


def _setting_rows(read: _Read, units: tuple[str, str]) -> list[list[str]]:
    """Return the settings in words, except those that have tables of their own."""
    settings = [
        [key, value if read.kind == "a roster" else explain_setting(key, value, *units)]
        for key, value in read.settings.items()
        if key not in ("line", "zone", "voltage", "ratings", "retailer") or not read.rules
    ]
    if read.rules and (band := read.rules.voltage):
        starts = ", ".join(f"{start:g} pu at {root}" for root, start in band.roots.items())
        text = f"{band.min:g} to {band.max:g} pu of {band.kv:g} kV, from {starts}"
        text += f", at a power factor of {band.power_factor:g}"
        if nodes := list(dict(band.reactive + band.grid_reactive)):
            text += f", with reactive demand at {listing(nodes)}"
        settings.append(["voltage", text])
    return settings


def _more(listed: Sequence[object]) -> str:
    more = len(listed) - MOST_ROWS
    return f"{more:,} more are listed by --json." if more > 0 else ""


def _retailer_table(retailer: Retailer, units: tuple[str, str]) -> Table:
    rows = [["node", retailer.node, ""]] if retailer.node else []
    for key, figure in retailer.figures.items():
        source = retailer.series.get(key)
        file = Path(source["file"]).name if source else ""
        rows.append([key, explain_tariff(key, figure, *units), file])
    shown = 3 if retailer.series else 2
    headings = ("Key", "As read", "From")[:shown]
    return Table("The retailer's tariff", headings, [row[:shown] for row in rows], shown)


def _line_table(rules: Rules) -> Table:
    """A column that no line uses is left out."""
    lines, power, ohms = rules.all_lines, rules.power_unit, " Ω" if rules.voltage else ""
    columns: dict[str, Callable[[PowerLine], Figure | None]] = {
        f"Least {power}": lambda line: tuple(line.flow_limits(p)[0] for p in line.periods),
        f"Most {power}": lambda line: math.inf if line.limit is None else line.limit,
        f"Resistance{ohms}": lambda line: line.resistance,
        f"Reactance{ohms}": lambda line: line.reactance,
        f"Phase shift {power}": lambda line: line.phase_shift or None,
        "Ratio": lambda line: None if line.ratio == 1 else line.ratio,
        "Efficiency": lambda line: line.efficiency,
        f"Cost {rules.currency}/{rules.unit}": lambda line: line.cost or None,
    }
    used = {key: of for key, of in columns.items() if any(of(line) is not None for line in lines)}
    rows = []
    for line in lines[:MOST_ROWS]:
        names = [line.name, line.carrier] if rules.pipes else [line.name]
        ends = [line.end, *(f"{node} ({_range(share)})" for node, share in line.outputs)]
        figures = [_range(of(line)) for of in used.values()]
        rows.append([*names, line.start, ", ".join(ends), *figures])
    text = "A flow counts from the first node to the second. "
    if rules.lines and not rules.voltage:
        text += "Without a reactance it is free within its limits. "
    named = ("Name", "Carrier", "From", "To") if rules.pipes else ("Name", "From", "To")
    return Table("Lines", (*named, *used), rows, len(named), (text + _more(lines)).strip())


def _range(figure: Figure | None) -> str:
    values = figure if isinstance(figure, tuple) else [math.inf if figure is None else figure]
    ends = dict.fromkeys((min(values), max(values)))
    return " to ".join("none" if math.isinf(end) else f"{end + 0.0:.10g}" for end in ends)


def _zone_table(rules: Rules, nodes: Mapping[str, str]) -> Table:
    agents = Counter(map(rules.group_of, nodes.values()))
    rows = []
    for zone in rules.zones[:MOST_ROWS]:
        shares = [f"{node} {share:.0%}" for node, share in zone.shares.items()]
        rows.append([zone.name, listing(shares), str(agents[zone.name])])
    text = "A zone's agents are summed together and pay one price. Their net supply is taken to "
    text += f"enter its nodes in these shares. {_more(rules.zones)}"
    return Table("Zones", ("Name", "Nodes", "Agents"), rows, 2, text.strip())


def _rows(
    participant: Participant, entry: dict[str, Any], units: tuple[str, str]
) -> Iterator[list[str]]:
    who = [participant.name, participant.role.upper()]
    for part, content in list(entry.items())[1:]:
        yield [*who, part, explain_part(part, content, *units)]
        who = ["", ""]
