"""`dadp bench`."""

import os
import platform
from argparse import Namespace

from dadp.bench import (
    aged,
    blind,
    honest,
    pypsa_networks,
    rounds,
    settling,
    soak,
    timing,
    whole_runs,
)
from dadp.commands.terminal import print_json, say, show
from dadp.report.tables import Table, figure
from dadp_io.errors import InputError
from dadp_io.fields import suggest

FORMAT = 1


def bench(args: Namespace) -> int:
    """Run the named benchmarks, or the first three, and print their rows."""
    quick, owners = args.quick, args.owners
    benchmarks = {
        "rounds": ("Rounds from a cold start", rounds.cold_starts(args.cases, quick)),
        "examples": ("Rounds in the examples", rounds.examples(quick)),
        "cost": ("A round beside a bare CURVE echo", timing.cost(quick)),
        "scale": ("One auction with many agents", timing.scale(quick)),
        "year": ("Hourly periods with 10 agents, power and heat", timing.year(quick)),
        "delay": ("One auction with 20 ms added to each round trip", timing.delay(quick)),
        "dayahead": ("Blind days in one process", blind.dayahead(args.cases, quick)),
        "town": ("The day-ahead example as processes", blind.example(quick)),
        "crowd": ("One blind auction with many agents", blind.crowd(quick)),
        "awkward": ("Awkward markets of honest agents", honest.awkward(quick)),
        "network": ("Networks in one process", blind.network(args.cases, quick)),
        "pypsa": (
            "PyPSA's networks in one process",
            pypsa_networks.networks(args.cases, quick, owners),
        ),
        "share": ("The ETC's share of the work", whole_runs.share(quick)),
        "commands": (
            "Large markets as whole commands",
            whole_runs.commands(args.cases, quick, owners),
        ),
        "month": ("Invoices for a month of quarter hours", settling.month(quick)),
        "aged": ("The rolling village on day one and after a year", aged.aged(quick)),
        "soak": ("An open-ended market with kills and a restore", soak.soak(quick)),
    }
    for name in args.names:
        if name not in benchmarks:
            raise InputError(
                f"There is no benchmark {name!r}. {suggest(name, benchmarks, 'Choose from')}"
            )
    machine = f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}"
    say(machine, "dim", stderr=True)
    results = {}
    for name in args.names or list(benchmarks)[:3]:
        title, measuring = benchmarks[name]
        results[name] = rows = list(measuring)
        if not args.json:
            cells = [list(map(_cell, row.values())) for row in rows]
            show(Table(title, list(rows[0]), cells, 1))
    if args.json:
        print_json({"format": FORMAT, "machine": machine} | results)
    return 0


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return figure(value)
    return "–" if value is None else str(value)
