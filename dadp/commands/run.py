"""`dadp run` and `dadp demo`."""

import shutil
import sys
from argparse import Namespace
from pathlib import Path

from agents.account import UNAWARDED, read_rows
from dadp.commands.options import rule_overrides
from dadp.commands.progress import showing_progress
from dadp.commands.reading import table_settings
from dadp.commands.terminal import say, show
from dadp.importers.loading import example_path, load_scenario
from dadp.outcomes import stated_trade
from dadp.report.digest import Digest
from dadp.report.tables import periods_text
from dadp_io.errors import InputError
from dadp_io.host.shutdown import interrupt_when_terminated
from dadp_io.notes import is_warning, listing
from dadp_io.tables.sheets import Dialect
from deploy.cluster import run_on_cluster
from deploy.estimate import cores, estimate
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER, folder_names
from deploy.launcher import Progress, plan_workers
from deploy.local import fresh_folder, run_locally
from deploy.scenario import Scenario
from etc_server.ledger import read_ledger
from etc_server.service.result_file import RESULT_FILE
from protocol.results import AuctionResult
from protocol.terms import Rules

MARKET_ROWS, PARTY_ROWS, NETWORK_ROWS = 48, 300, 30
MOST_NOTES = 20
DEMO_PROCESSES = 16
"""Starting more than so many would take longer than a demo's market, so its agents then share."""


def scenario_of(args: Namespace) -> Scenario:
    """Load the scenario that the command line names, and print its notes."""
    dialect = Dialect(**table_settings(args))
    scenario = load_scenario(args.scenario, rule_overrides(args), dialect, args.allow_code)
    say_notes(scenario)
    return scenario


def say_notes(scenario: Scenario) -> None:
    """Print the first of a scenario's notes and warnings on standard error."""
    warnings = [note for note in scenario.notes if is_warning(note)]
    for note in [note for note in scenario.notes if not is_warning(note)][:MOST_NOTES]:
        say(note, "dim", stderr=True)
    for warning in warnings[:MOST_NOTES]:
        say(warning, "yellow", stderr=True)
    if (more := len(warnings) - MOST_NOTES) > 0:
        say(f"and {more:,} more warnings, which `dadp check` lists", "yellow", stderr=True)


def run(args: Namespace) -> int:
    """Clear a scenario and print its results. Return 1 if an auction did not converge."""
    interrupt_when_terminated()
    return _run(scenario_of(args), args)[1]


def demo(args: Namespace) -> int:
    """Run a bundled example, audit it and write its report. The village gets invoices too."""
    from dadp.audit.run import audit
    from dadp.report.page import write_report

    interrupt_when_terminated()
    scenario = load_scenario(example_path(args.example), rule_overrides(args))
    if len(scenario.participants) > DEMO_PROCESSES and not (args.in_process or args.cluster):
        args.workers = args.workers or cores()
    out, status = _run(scenario, args)
    if args.example == "village":
        from dadp.invoices.made_up import INVOICES_FOLDER, settle_example

        settle_example(out)
        page = out / INVOICES_FOLDER / "summary.html"
        say(f"Invoices, from made-up meter readings: {page}", stderr=args.json)
    audited = audit(out)
    say(f"Report: {write_report(out, audited=audited)}", stderr=args.json)
    say(audited.verdict(), "bold" if audited.ok else "bold red", stderr=args.json)
    return status


def _run(scenario: Scenario, args: Namespace) -> tuple[Path, int]:
    if args.cluster is None and (args.address or args.listen):
        raise InputError("--address and --listen are for a run on a cluster. Add --cluster.")
    if args.cluster is not None and args.in_process:
        raise InputError("--in-process and --cluster exclude each other. Leave one out.")
    out, rules = args.out or fresh_folder(scenario), scenario.rules
    say(
        f"Clearing {rules.name}: {len(scenario.participants)} agents, {rules.periods} "
        f"period{'s' if rules.periods > 1 else ''}",
        stderr=True,
    )
    with showing_progress(
        rules, _expected_seconds(scenario, args), not args.in_process
    ) as progress:
        pids = _clear(scenario, out, args, progress)
    with read_ledger(out / ETC_FOLDER) as ledger:
        unconverged = ledger.unconverged()
        failed = next(ledger.results(min(unconverged) - 1)) if unconverged else None
        if args.json:
            with (out / RESULT_FILE).open(encoding="utf-8") as result:
                shutil.copyfileobj(result, sys.stdout)
        else:
            _show(Digest(ledger.results(), MARKET_ROWS, rules), scenario, out, pids)
    say(f"Run folder: {out}", stderr=args.json)
    if failed:
        say(f"dadp: {_advice(failed, rules)}", "red", True)
    return out, int(bool(failed))


def _show(digest: Digest, scenario: Scenario, out: Path, pids: dict[str, int]) -> None:
    sealed = scenario.rules.awards == "sealed"
    if sealed:
        _add_statements(digest, scenario, out)
    say()
    show(digest.markets())
    for table in digest.grid_tables(NETWORK_ROWS):
        show(table)
    for table in (digest.parties(PARTY_ROWS, pids, sealed), *digest.retail.tables()):
        show(table)
    for warning in digest.warnings():
        say(f"Note: {warning}")


def _expected_seconds(scenario: Scenario, args: Namespace) -> float:
    """Return the run's estimated time on this machine, even if it goes to a cluster."""
    agents = len(scenario.participants)
    return estimate(scenario, 0 if args.in_process else plan_workers(agents, args.workers)).seconds


def _clear(scenario: Scenario, out: Path, args: Namespace, progress: Progress) -> dict[str, int]:
    how = {"workers": args.workers, "overwrite": args.overwrite, "progress": progress}
    if args.cluster is None:
        return run_locally(scenario, out, in_process=args.in_process, **how)
    return run_on_cluster(
        scenario, out, args.cluster, address=args.address, listen=args.listen, **how
    )


def _add_statements(digest: Digest, scenario: Scenario, out: Path) -> None:
    folders = folder_names(p.name for p in scenario.participants)
    for p in scenario.participants:
        for row in read_rows(out / AGENTS_FOLDER / folders[p.name]):
            if row["status"] not in UNAWARDED:
                trade = stated_trade(p.name, p.role, row, scenario.nodes.get(p.name))
                digest.add_trade(row["carrier"], trade)


def _advice(failed: AuctionResult, rules: Rules) -> str:
    if rules.algorithm != "blind":
        return (
            f"period {failed.period} did not converge. Raise `max_rounds`, or try another "
            "algorithm."
        )
    from etc_server.blind.auction import MAX_ROUNDS

    when = periods_text(rules.auction_from(failed.first_period))
    if failed.converged:
        return (
            f"the auction of {when} did not converge: it could not be solved with "
            f"{listing(failed.unsolvable_with)}, and its result is that of the others. Look in "
            "`dadp check` for figures in the wrong unit, or many orders of magnitude apart."
        )
    why = next(note for market in failed.markets for note in market.notes)
    remedy = (
        "Raise `max_rounds`."
        if failed.rounds >= (rules.max_rounds or MAX_ROUNDS)
        else "Run it again, as each agent starts from a new random point. If it fails again, "
        "look in `dadp check` for figures in the wrong unit, and for flows that lines cannot carry."
    )
    return f"the auction of {when} did not converge: {why}. {remedy}"
