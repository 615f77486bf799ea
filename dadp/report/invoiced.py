"""What a run's invoices say that its members save, and the way there from the report's figure."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from dadp.invoices.folder import SUMMARY
from dadp.parties import find_invoices
from dadp.report.tables import Table
from dadp.report.units import Units
from protocol.results import AuctionResult


class _Invoice(msgspec.Struct):
    name: str
    retail: float
    saving: float


class _Sums(msgspec.Struct):
    retailer: float


class Invoiced(msgspec.Struct):
    """Part of the summary of a settlement by the community rule, in which everyone has a meter."""

    market: str
    first_period: int
    last_period: int
    correction: int
    made_up: bool
    invoices: list[_Invoice]
    summary: _Sums

    @property
    def saving(self) -> float:
        """Return what all save against the retailer's prices for the same readings."""
        return round(sum(invoice.saving for invoice in self.invoices), 2)


def invoiced(run: Path, market: bytes, periods: int, names: Collection[str]) -> Invoiced | None:
    """Return the first settlement in a run's folder that is of just these periods and agents."""
    for folder in find_invoices(run):
        with suppress(OSError, msgspec.DecodeError):  # one by another rule states no saving
            found = msgspec.json.decode((folder / f"{SUMMARY}.json").read_bytes(), type=Invoiced)
            about = found.market, found.first_period, found.last_period, found.correction
            billed = {invoice.name for invoice in found.invoices}
            if about == (market.hex(), 1, periods, 0) and billed == set(names):
                return found
    return None


def reconciliation(
    planned: float, found: Invoiced, auctions: Sequence[AuctionResult], units: Units
) -> Table:
    """Lead from the saving against being alone to that of the invoices, in rows that add up."""
    awards_at_retail = paid = to_retailer = 0.0
    for auction in auctions:
        if (tariff := auction.retailer) is None:
            continue
        to_retailer += tariff.payment
        for trade in (t for m in auction.markets if m.carrier == "power" for t in m.trades):
            sign = 1 if trade.role == "la" else -1
            bought = sign * trade.quantity
            awards_at_retail += bought * (tariff.price if bought > 0 else tariff.feed_in)
            paid += sign * trade.payment
    metered = sum(invoice.retail for invoice in found.invoices) - found.summary.retailer
    steps = {
        "Saving against being alone": planned,
        "Rent handed back": paid - to_retailer,
        "Comparing the same schedules": awards_at_retail - paid - planned,
        "Meters in place of awards": metered - (awards_at_retail - to_retailer),
    }
    steps = {step: round(amount, 2) for step, amount in steps.items()}
    steps["Rounding, and operator's share"] = found.saving - sum(steps.values())
    steps["Saving on the invoices"] = found.saving
    rows = [[step, f"{amount:z,.2f}"] for step, amount in steps.items()]
    footnote = (
        "Alone, members would plan otherwise. An invoice's saving is against the retailer's prices "
        "for the same readings, before fees and taxes. The operator covers any losses of the lines."
    )
    if found.made_up:
        footnote += " These readings are made up."
    return Table("From the plans to the invoices", ("Step", units.currency), rows, 1, footnote)
