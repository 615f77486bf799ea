"""`dadp compare` and `dadp report`."""

from argparse import Namespace
from typing import Any

from dadp.commands.run import NETWORK_ROWS, PARTY_ROWS, scenario_of
from dadp.commands.terminal import console, print_json, say, show
from dadp.report import community_tables
from dadp.report.digest import Digest
from dadp.report.page import write_report
from dadp.report.study_tables import comparison_table, findings, misreport_table, sweep_table
from dadp.report.units import Units
from dadp.study import compare as comparing
from dadp.study.experiments import SIZES, sweep
from dadp.study.misreporting import misreport
from protocol.terms import CARRIERS, ROLES


def compare(args: Namespace) -> int:
    """Set DADP beside other mechanisms and the optimum, with any sweep or misreporting."""
    scenario = scenario_of(args)
    tariffs = {c: price for c in CARRIERS if (price := getattr(args, f"{c}_tariff")) is not None}
    sides = args.sweep or ("both" if args.sizes else None)
    roles = [role for role in ROLES if sides in (role, "both")]
    currency, studies = scenario.rules.currency, dict[str, Any]()
    with console(stderr=True).status("Clearing"):
        # These come first, so that a refusal comes at once.
        if roles:
            studies["sweep"] = sweep(scenario, roles, args.seed, args.sizes or SIZES)
        if args.misreport:
            studies["misreport"] = misreport(scenario)
        compared = comparing.compare(scenario, tariffs, retailers=args.retailer or ())
    if args.trades:
        studies["trades"] = compared.trades
    if args.json or args.trades:
        print_json(compared.to_json() | studies)
        return 0
    rules, units = scenario.rules, Units.of(scenario.rules)
    for table in Digest(compared.auctions, 0, rules).grid_tables(NETWORK_ROWS):
        show(table)
    show(comparison_table(compared, units))
    for text in findings(compared, units):
        say(text)
    if found := compared.community:
        say()
        show(community_tables.members_table(found, units, PARTY_ROWS))
        show(community_tables.totals_table(found, units))
        for text in community_tables.summary(found, units, rules):
            say(text)
    for role in roles:
        show(sweep_table(studies["sweep"], role, currency))
    if args.misreport:
        show(misreport_table(studies["misreport"], currency))
    return 0


def report(args: Namespace) -> int:
    """Write a folder's report, and print its path."""
    say(str(write_report(args.folder, args.allow_code)))
    return 0
