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


def audit(args: Namespace) -> int:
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
    """Observer by subject where that fits the terminal, and else each observer's counts."""
    levels, subjects = audited.levels(), audited.subjects
    title = "What each observer could work out about each agent"
    width = max(map(len, [*audited.observers, "Observer"])) + sum(
        max(len(s), 8) + 2 for s in subjects
    )
    if width <= console().width:
        rows = [
            [
                observer,
                *(
                    "–"
                    if s == observer or s in observer.split("+")
                    else levels.get((observer, s), "nothing")
                    for s in subjects
                ),
            ]
            for observer in audited.observers
        ]
        return Table(title, ["Observer", *subjects], rows, 1 + len(subjects))
    learned: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for (observer, subject), level in levels.items():
        learned[observer, level].append(subject)

    def some(names: list[str]) -> str:
        return f"{len(names)} agents" if len(names) > 10 else ", ".join(names) or "–"

    knowing = sorted(
        (o for o in audited.observers if o == ETC or learned[o, "curve"] or learned[o, "quantity"]),
        key=lambda o: (o != ETC, -len(learned[o, "curve"]), -len(learned[o, "quantity"])),
    )
    rows = [
        [o, some(learned[o, "curve"]), some(learned[o, "quantity"])]
        for o in knowing[:MOST_OBSERVERS]
    ]
    rest = f" {len(knowing) - len(rows)} more observers learn no more than the last." * (
        len(knowing) > len(rows)
    )
    if idle := len(audited.observers) - len(knowing):
        rest += f" {idle} other observer{'s learn' if idle > 1 else ' learns'} nothing."
    return Table(
        title,
        ["Observer", "The curve of", "The quantity of"],
        rows,
        3,
        f"Of all other agents: nothing.{rest}",
    )


def _list(findings: list[Finding]) -> None:
    groups: defaultdict[tuple[str, str, str], list[Finding]] = defaultdict(list)
    for finding in findings:
        groups[finding.severity, finding.check, finding.remedy].append(finding)
    for (severity, check, remedy), group in groups.items():
        shown = group[: EXAMPLES if check == "inference" else 5 * EXAMPLES]
        say(
            f"{len(group)} {severity}{'s' * (len(group) > 1)}: {check}",
            "bold red" if severity == "violation" else "bold",
        )
        for finding in shown:
            say(f"  {finding.message}.")
        if len(group) > len(shown):
            say(f"  ... and {len(group) - len(shown)} more, listed by --json.", "dim")
        if remedy:
            say(f"  Remedy: {remedy}")
        say()
