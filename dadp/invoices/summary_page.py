"""The operator's summary: what it collects, what it passes on, and what it keeps."""

from collections.abc import Mapping
from typing import NamedTuple

from dadp.invoices.pages import Line, Pages, money
from dadp.invoices.settling import Invoices

LINES = {
    "fees": "Fees",
    "standing_charges": "Standing charges",
    "congestion_rent": "Congestion rent",
    "net_deviation": "What the net deviation costs at the tariff's prices",
    "cancelled": "What is left because deviations cancel",
    "retailer": "The retailer's bill",
    "uncovered": "Left uncovered, which is the operator's",
    "heat": "Heat, which is not shared",
    "rounding": "Rounding the invoices to the cent",
    "vat": "VAT",
}
PASSED_ON = "retailer", "net_deviation", "vat"
HEADINGS = {"standing_charge": "Standing charge", "vat": "VAT"}


class Sum(NamedTuple):
    """One line of the operator's summary."""

    text: str
    cents: int
    is_total: bool = False


def summary_lines(invoices: Invoices) -> list[Sum]:
    """Return the lines that the operator keeps, then those that it passes on, each with its sum."""
    names, schedules = LINES.copy(), invoices.schedules
    if schedules.lacking:
        names["congestion_rent"] = "Congestion rent, and the awards of missing parties"
    if not invoices.tariff.is_community:
        names["retailer"] = "What the retailer is owed for the awards"
    if invoices.summed.uncovered > 0 and not invoices.correction:
        names["uncovered"] = "Left over, with no member to refund it to"
    lines = invoices.summary_cents
    passed_on = [key for key in lines if key in PASSED_ON]
    return [
        *(Sum(names[key], amount) for key, amount in lines.items() if key not in passed_on),
        Sum("The operator keeps", invoices.summed.kept, is_total=True),
        *(Sum(names[key], lines[key]) for key in passed_on),
        Sum("All invoices together", sum(invoices.summed), is_total=True),
    ]


def party_table(invoices: Invoices) -> tuple[list[str], dict[str, list[int | None]]]:
    """Return the headings of the parties' sums, and those sums in cents."""
    keys = [*invoices.items, "total"]
    sums: dict[str, list[int | None]] = {
        name: [getattr(own, key) for key in keys] for name, own in invoices.cents.items()
    }
    if invoices.tariff.is_community:
        keys.append("saving")
        for name, own in invoices.cents.items():
            sums[name].append(own.saving if invoices.has_ceiling(name) else None)
    return [HEADINGS.get(key, key.capitalize()) for key in keys], sums


def summary_page(pages: Pages, files: Mapping[str, str]) -> str:
    """Draw the summary. `files` has the stem of each party's page, if it has one."""
    invoices, currency = pages.invoices, pages.currency
    headings, sums = party_table(invoices)
    rows = [
        (name, files.get(name), ["" if amount is None else money(amount) for amount in own])
        for name, own in sums.items()
    ]
    totals = [sum(amount or 0 for amount in column) for column in zip(*sums.values(), strict=True)]
    collected = sum(invoices.summed)
    facts = [
        ("The operator keeps", money(invoices.summed.kept), currency),
        ("It collects", money(collected), currency),
        ("It passes on", money(collected - invoices.summed.kept), currency),
    ]
    if invoices.tariff.is_community:
        saved = sum(own.saving for own in invoices.cents.values())
        facts.append(("Members save", money(saved), currency))
    warnings = [f"{text[0].upper()}{text[1:]}" for text in invoices.warnings]
    if not invoices.complete:
        warnings.insert(0, "This settlement is incomplete")
    number = f"correction {invoices.correction}" if invoices.correction else "the invoices"
    return pages.render(
        title=f"Summary of {number}",
        reference=f"Market {invoices.schedules.market}",
        facts=[*facts, ("Invoices", f"{len(files):,}", "")],
        warnings=warnings,
        headings=("", pages.amount_heading),
        lines=[
            Line(text, (money(amount),), is_total)
            for text, amount, is_total in summary_lines(invoices)
        ],
        text=_COMMUNITY if invoices.tariff.is_community else _IMBALANCE,
        parties={"headings": headings, "rows": rows, "sums": list(map(money, totals))},
    )


_IMBALANCE = (
    "The net deviation is the sum of all parties' deviations in a period, which the operator must "
    "buy or sell outside the market. Each party pays for its own deviation, so money is left where "
    "one took more and another less. An amount above 0 is paid to the operator."
)
_COMMUNITY = (
    "The operator collects all invoices, and pays the retailer for the net of all meters. What is "
    "left beyond the fees has gone back to the members as refunds. Line losses show on no member's "
    "meter and are in none of these sums: they are the operator's, as is anything left uncovered. "
    "A saving is against the retailer's prices for the same readings, before fees and taxes. An "
    "amount above 0 is paid to the operator, but a refund or a saving above 0 is the member's."
)
