"""`dadp settle`."""

from argparse import Namespace
from pathlib import Path

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from dadp.commands.terminal import console, print_json, say, show
from dadp.invoices import folder, settling
from dadp.invoices.pages import money
from dadp.invoices.summary_page import party_table, summary_lines
from dadp.report.tables import Table, in_money, periods_text
from dadp_io.host.shutdown import interrupt_when_terminated
from protocol.terms import Carrier

PARTY_ROWS, MOST_NOTES = 50, 20


def settle(args: Namespace) -> int:
    """Make invoices from awards and meter readings, print their sums, and write any --out."""
    interrupt_when_terminated()
    if args.out:
        folder.check_free(args.out, args.overwrite, args.since)
    meters: list[tuple[Path, Carrier]] = [(path, "power") for path in args.meters]
    meters += [(path, "heat") for path in args.heat_meters]
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    screen = console(stderr=True)
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=screen,
        transient=True,
        disable=not screen.is_terminal,
    ) as bar:
        task = bar.add_task("")

        def tell(step: str, done: int, total: int) -> None:
            bar.update(task, description=step, completed=done, total=total)

        invoices = settling.settle(
            args.source,
            meters,
            args.tariff,
            card=args.card,
            periods=args.periods,
            month=args.month,
            fill=args.missing == "award",
            since=args.since,
            partial=args.partial,
            tell=tell,
        )
        if args.out:
            folder.write(invoices, args.out, tell)
    for note in invoices.notes[:MOST_NOTES]:
        say(note, "dim", stderr=True)
    if args.json:
        print_json(invoices.to_json())
    else:
        _show(invoices)
    for warning in invoices.warnings:
        say(f"warning: {warning}", "yellow", stderr=True)
    if args.out:
        say(f"Invoices: {args.out / folder.SUMMARY}.html", stderr=args.json)
    return 0


def _show(invoices: settling.Invoices) -> None:
    headings, sums = party_table(invoices)
    rows = [
        [name, *map(_plain, own)]
        for name, own in sums.items()
        if any(own) or not invoices.correction
    ]
    more, currency = len(rows) - PARTY_ROWS, invoices.tariff.currency
    what = f"Correction {invoices.correction}" if invoices.correction else "Invoices"
    title = f"{what} for {periods_text(invoices.schedules.periods)}"
    if invoices.made_up:
        title += ", from made-up readings"
    footnote = "A sum above 0 is paid by the party."
    if more > 0:
        footnote = f"And {more:,} more. {footnote}"
    headings = ["Party", *(in_money(h, currency) if h == "Total" else h for h in headings)]
    show(Table(title, headings, rows[:PARTY_ROWS], 1, footnote))
    cells = [[text, _plain(amount)] for text, amount, _ in summary_lines(invoices)]
    show(
        Table("What the operator collects and keeps", ("", in_money("Amount", currency)), cells, 1)
    )


def _plain(amount: int | None) -> str:
    return "" if amount is None else money(amount).replace("−", "-")
