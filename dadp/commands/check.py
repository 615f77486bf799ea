"""`dadp check`."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.inputs.config import load_agent
from agents.inputs.entry import entry_table
from agents.inputs.tables.sheets import Dialect
from agents.participant import Participant
from dadp.commands.explaining import explain_part, explain_setting
from dadp.commands.options import rule_overrides
from dadp.commands.reading import table_settings
from dadp.commands.terminal import print_json, say, show
from dadp.report.tables import Table
from deploy.scenario import load_scenario
from deploy.scenario.adequacy import adequacy_warnings
from deploy.scenario.groups import ALONE, Exposed, exposed, exposure_warnings, refusal_warnings
from deploy.scenario.placing import check_nodes
from etc_server.service.config import load_market
from etc_server.service.roster import ROSTER_FILE, Admission, load_admissions
from protocol.host.files import read_toml
from protocol.keys import Card
from protocol.settings.fields import Fields
from protocol.settings.rules import rules_table
from protocol.terms import PowerLine, Rules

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

    def entry(self, participant: Participant) -> dict[str, Any]:
        node = self.nodes.get(participant.name)
        return (
            {"name": participant.name} | ({"node": node} if node else {}) | entry_table(participant)
        )


def check(args: Namespace) -> int:
    read = _read(args.file, args)
    if args.json:
        print_json(
            {
                "format": FORMAT,
                "kind": read.kind,
                "settings": read.settings,
                "participants": [{"role": p.role} | read.entry(p) for p in read.participants],
                "notes": read.notes,
                "exposed": [each._asdict() for each in read.exposed],
            }
        )
        return 0
    for table in _tables(args.file, read):
        show(table)
    for note in read.notes:
        say(
            note if note.startswith("warning") else f"note: {note}",
            "yellow" * note.startswith("warning"),
        )
    say("No faults.", "bold")
    return 0


def _read(path: Path, args: Namespace) -> _Read:
    table = read_toml(path) if path.suffix.lower() == ".toml" else {}
    if path.suffix == ".card":
        return _Read("a card", Card.load(path).to_json())
    if path.name == ROSTER_FILE:
        return _Read("a roster", {a.card.name: _admission(a) for a in load_admissions(path)})
    if not table.keys() & {"la", "esp"}:
        if table.keys() & {"role", "address", "power", "heat"}:
            return _read_agent(path, args.allow_code)
        if "listen" in table or path.with_name(ROSTER_FILE).exists():
            return _read_market(path, rule_overrides(args))
    scenario = load_scenario(
        path, rule_overrides(args), Dialect(**table_settings(args)), args.allow_code
    )
    rules, notes = scenario.rules, [*scenario.notes, *adequacy_warnings(scenario)]
    read = _Read(
        "a scenario", _settings(rules), scenario.participants, notes, rules, scenario.nodes
    )
    if rules.algorithm == "blind":
        read.exposed = exposed(scenario)
        read.notes += [*exposure_warnings(read.exposed), *refusal_warnings(scenario)]
    return read


def _settings(rules: Rules) -> dict[str, Any]:
    """A blind market's own keys are shown even where they have their defaults."""
    own = {"horizon": rules.horizon, "awards": rules.awards} if rules.algorithm == "blind" else {}
    return rules_table(rules) | own


def _admission(admission: Admission) -> str:
    card, node, most = admission
    text = f"{card.role}, {card.fingerprint}" + f", at node {node}" * (node is not None)
    return text if most is None else f"{text}, up to {most:.10g} MWh"


def _read_agent(path: Path, allow_code: bool) -> _Read:
    config = load_agent(path)
    own, notes = config.participant, list(config.notes)
    for role, spec in own.all_curves.values():
        if spec.custom and allow_code:
            spec.offer(role, 1)
        elif spec.custom:
            notes.append(f"{spec.custom.path.name} was not run. To check it, pass --allow-code.")
    settings = {"address": str(config.address), "publish_bids": config.publish_bids}
    settings |= {"awards": config.awards} if config.awards == "sealed" else {}
    settings |= {"roster": str(config.roster)} if config.roster else {}
    return _Read("an agent's file", settings, [own], notes)


def _read_market(path: Path, overrides: dict[str, Any]) -> _Read:
    """Of the agents it knows the roster, which has their roles and nodes but not their devices."""
    market, roster = load_market(path, overrides), path.with_name(ROSTER_FILE)
    rules = market.rules
    read = _Read("a market's file", {"listen": str(market.listen)} | _settings(rules), rules=rules)
    read.notes = list(market.notes)
    if rules.algorithm == "blind" and roster.exists():
        placed = [
            (each.node if rules.lines else None, each.card)
            for each in load_admissions(roster, rules)
        ]
        if rules.lines and placed:
            fields, nodes = Fields({}, str(path)), {card.name: node or "" for node, card in placed}
            check_nodes(fields, rules, nodes, market.buses, read.notes)
            fields.check()
        members = Counter(node for node, _ in placed)
        sides = Counter((node, card.role) for node, card in placed)
        read.exposed = [
            Exposed(node, card.name, ALONE if members[node] == 1 else only)
            for node, card in placed
            for only in [f"is its group's only {card.role.upper()}"]
            if sides[node, card.role] == 1
        ]
        read.notes += exposure_warnings(read.exposed)
    return read


def _tables(path: Path, read: _Read) -> Iterator[Table]:
    currency = (read.rules or Rules).currency
    settings = [
        [key, value if read.kind == "a roster" else explain_setting(key, value, currency)]
        for key, value in read.settings.items()
        if key != "line" or not read.rules
    ]
    yield Table(f"{path}, read as {read.kind}", ("Key", "Value"), settings, 2)
    if read.rules and (lines := read.rules.lines):
        headings = "Name", "From", "To", "Least MW", "Most MW", "Reactance", "Phase shift MW"
        text = "A flow counts from the first node to the second. Without a reactance it is free "
        text += f"within its limits. {_more(lines)}"
        yield Table("Lines", headings, list(map(_line_row, lines[:MOST_ROWS])), 3, text.strip())
    if everyone := read.participants:
        rows = [row for p in everyone[:MOST_ROWS] for row in _rows(p, read.entry(p), currency)]
        title = "Participants (quantities are per period)"
        yield Table(title, ("Name", "Role", "Part", "As read"), rows, 4, _more(everyone))
    if read.exposed:
        skipped = 0 if read.exposed[0].node else 1
        rows = [[node or "", *rest][skipped:] for node, *rest in read.exposed[:MOST_ROWS]]
        shown = ("Node", "Agent", "Because it")[skipped:]
        yield Table("Whom the sums do not hide", shown, rows, 3, _more(read.exposed))


def _more(listed: Sequence[object]) -> str:
    return f"{len(listed) - MOST_ROWS:,} more are listed by --json." * (len(listed) > MOST_ROWS)


def _line_row(line: PowerLine) -> list[str]:
    figures = *(None if math.isinf(x) else x for x in line.flow_limits()), line.reactance
    texts = ("none" if each is None else f"{each + 0.0:.10g}" for each in figures)
    return [line.name, line.start, line.end, *texts, f"{line.phase_shift:.10g}"]


def _rows(participant: Participant, entry: dict[str, Any], currency: str) -> Iterator[list[str]]:
    who = [participant.name, participant.role.upper()]
    for part, content in list(entry.items())[1:]:
        yield [*who, part, explain_part(part, content, currency)]
        who = ["", ""]
