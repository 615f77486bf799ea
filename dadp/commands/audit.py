"""`dadp audit`."""

from argparse import Namespace
from collections import defaultdict

from dadp.audit import run as auditing
from dadp.audit.findings import Audit, Finding
from dadp.commands.terminal import console, print_json, say, show
from dadp.report.tables import Table
from protocol.terms import ETC

EXAMPLES = 4
"""Findings shown for each remedy."""
MOST_OBSERVERS = 40
_TITLE = "What each observer could work out about each agent"


def audit(args: Namespace) -> int:
    """Show what each party could have learned, and return 1 if the audit finds a violation."""
    coalitions = [
        words if len(words) > 1 else [name.strip() for name in words[0].split(",")]
        for words in args.coalition
    ]
    audited = auditing.audit(args.path, coalitions, args.known)
    if args.json:
        print_json(audited.to_json())
    else:
        show(_knowledge(audited))
        _list(audited.findings)
        for summary in audited.standing.values():
            say(summary)
        if not audited.private_files:
            say("No private file is at hand, so no parameter was searched for or graded.", "dim")
        say(audited.verdict(), "bold" if audited.ok else "bold red")
    return int(not audited.ok)


def _knowledge(audited: Audit) -> Table:
    """Return observer by subject where that fits the terminal, and else each observer's counts."""
    width = max(map(len, [*audited.observers, "Observer"]))
    width += sum(max(len(subject), 8) + 2 for subject in audited.subjects)
    return _by_subject(audited) if width <= console().width else _by_level(audited)


def _by_subject(audited: Audit) -> Table:
    levels, subjects = audited.levels(), audited.subjects

    def cell(observer: str, subject: str) -> str:
        is_itself = subject == observer or subject in observer.split("+")
        return "–" if is_itself else levels.get((observer, subject), "nothing")

    rows = [
        [observer, *(cell(observer, subject) for subject in subjects)]
        for observer in audited.observers
    ]
    return Table(_TITLE, ["Observer", *subjects], rows, 1 + len(subjects))


def _by_level(audited: Audit) -> Table:
    curves: defaultdict[str, list[str]] = defaultdict(list)
    quantities: defaultdict[str, list[str]] = defaultdict(list)
    for (observer, subject), level in audited.levels().items():
        if level == "curve":
            curves[observer].append(subject)
        elif level == "quantity":
            quantities[observer].append(subject)

    def some(names: list[str]) -> str:
        return f"{len(names)} agents" if len(names) > 10 else (", ".join(names) or "–")

    knowing = [
        name for name in audited.observers if name == ETC or curves[name] or quantities[name]
    ]
    knowing.sort(key=lambda name: (name != ETC, -len(curves[name]), -len(quantities[name])))
    rows = [[name, some(curves[name]), some(quantities[name])] for name in knowing[:MOST_OBSERVERS]]
    footnote = "Of all other agents: nothing."
    if len(knowing) > len(rows):
        footnote += f" {len(knowing) - len(rows)} more observers learn no more than the last."
    if idle := len(audited.observers) - len(knowing):
        footnote += f" {idle} other observer{'s learn' if idle > 1 else ' learns'} nothing."
    return Table(_TITLE, ["Observer", "The curve of", "The quantity of"], rows, 3, footnote)


def _list(findings: list[Finding]) -> None:
    groups: defaultdict[tuple[str, str, str], list[Finding]] = defaultdict(list)
    for finding in findings:
        groups[finding.severity, finding.check, finding.remedy].append(finding)
    for (severity, check, remedy), group in groups.items():
        shown = group[: EXAMPLES if check == "inference" else 5 * EXAMPLES]
        say(
            f"{len(group)} {severity}{'s' if len(group) > 1 else ''}: {check}",
            "bold red" if severity == "violation" else "bold",
        )
        for finding in shown:
            say(f"  {finding.message}.")
        if len(group) > len(shown):
            say(f"  ... and {len(group) - len(shown)} more, listed by --json.", "dim")
        if remedy:
            say(f"  Remedy: {remedy}")
        say()
