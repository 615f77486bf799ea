"""Who is billed without a bill, who has no invoice, and what is left to the operator."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from dadp.invoices.amounts import Summary
from dadp.invoices.findings import OWNERLESS
from dadp.invoices.schedules import Schedules, unbalanced_periods
from dadp.invoices.tariff import Tariff
from dadp.report.tables import periods_text
from dadp_io.notes import Note, listing, warning
from etc_server.ledger.kept_awards import BALANCE


def not_replaceable(schedules: Schedules, tariff: Tariff) -> Iterator[str]:
    """Yield the missing awards for which the community rule has no meter to go by."""
    if not schedules.without_bill:
        return
    if names := sorted(schedules.without_bill & tariff.rates["power"].unmetered):
        yield f"the awards of {listing(names)} are missing, and are all that an unmetered party has"
    when = unbalanced_periods(schedules.parties.values(), "heat", schedules.periods)
    if when and "heat" not in tariff.rates:
        yield f"some awards of heat for {periods_text(when)} are missing, and heat is not metered"


def unbilled(
    schedules: Schedules, tariff: Tariff, invoiced: Collection[str], left_out: Mapping[str, str]
) -> Iterator[Note]:
    """Warn of those who have a meter and no invoice, which makes a settlement incomplete."""
    unmetered = {name for rates in tariff.rates.values() for name in rates.unmetered}
    due = schedules.roster - unmetered - set(invoiced)
    if names := [name for name, own in tariff.members.items() if name in due and own.periods]:
        text = (
            f"there is no invoice for {listing(names)}, with neither an award nor a reading. Add "
            "the readings, or `from` and `until` under [members.NAME]"
        )
        yield warning("member-unbilled", text)
    if names := [name for name, reason in left_out.items() if reason == OWNERLESS]:
        text = (
            f"there is no invoice for the readings of {listing(names)}. To bill a member that has "
            "no bill, add [members.NAME] to the tariff"
        )
        yield warning("member-unbilled", text)


def community_warnings(schedules: Schedules, tariff: Tariff, summary: Summary) -> Iterator[Note]:
    """Warn of members without a bill, and of what the members' invoices leave to the operator."""
    if names := [name for name in sorted(schedules.without_bill) if tariff.members[name].periods]:
        text = (
            f"the awards of {listing(names)} cannot be had, for lack of a bill or of keys. Such a "
            "member pays its ceiling as if it had none, and gets no refund"
        )
        yield warning("no-bill", text)
    if summary.uncovered < 0:
        text = (
            f"the members' savings leave {-summary.uncovered / 100:,.2f} of the retailer's bill "
            "uncovered, which is the operator's"
        )
        yield warning("uncovered", text)


def line_losses(schedules: Schedules) -> float:
    """Return how much more power was sold than bought, or 0 if some awards are not here."""
    if schedules.lacking or schedules.without_bill:
        return 0.0
    bought = [own["power"].quantity for own in schedules.parties.values() if "power" in own]
    if schedules.prices.retail:
        bought.append(-np.nan_to_num(schedules.prices.retail.quantity))
    lost = -sum(float(each.sum()) for each in bought)
    return lost if lost > BALANCE * sum(float(np.abs(each).sum()) for each in bought) else 0.0
