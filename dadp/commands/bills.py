"""`dadp bill` and `dadp verify`."""

from argparse import Namespace

from agents.account.billing import FEW_QUANTITIES, make_bill, priced_quantities
from agents.inputs.config import AGENT_FILE
from dadp import bills
from dadp.commands.options import file_in
from dadp.commands.terminal import print_json, say, show, warn
from dadp.report.tables import Table, figure


def bill(args: Namespace) -> int:
    """Make an agent's bill, save or print it, and warn if it gives quantities away."""
    folder = file_in(args.folder, AGENT_FILE).parent
    made = make_bill(folder, args.periods, args.quantity, args.schedule)
    if args.out:
        made.save(args.out)
    if args.json or not args.out:
        print_json(made.to_json())
    span = f"periods {made.first_period} to {made.last_period}"
    if made.carrier:
        say(f"{made.name} traded {made.exact} {made.unit} of {made.carrier}.", stderr=True)
    else:
        verb, amount = _pays_or_gets(made.role, made.payment)
        say(f"{made.name} {verb} {amount} for {span}.", stderr=True)
        if args.schedule:
            text = "This bill shows every quantity. Give it only to whoever settles."
            say(text, "yellow", stderr=True)
        else:
            _warn_if_revealing(priced_quantities(made))
    return 0


def _pays_or_gets(role: str, payment: float | None) -> tuple[str, str]:
    """Return which way a bill's money goes, and how much. A buyer that has sold gets it."""
    pays = role == "la"
    if payment is not None and payment < 0:
        pays, payment = not pays, -payment
    return "pays" if pays else "gets", figure(payment)


def _warn_if_revealing(count: int) -> None:
    if 0 < count < FEW_QUANTITIES:
        few = "one sealed quantity" if count == 1 else f"{count} sealed quantities"
        text = f"it has only {few}, which its reader may work out"
        warn("revealing-bill", f"{text}. Bill more periods at once.")


def verify(args: Namespace) -> int:
    """Check bills against the ETC's card, add them up, and return 1 if anything is wrong."""
    found = bills.verify_files(args.bills, args.card)
    if args.json:
        print_json(found.to_json())
        return int(not found.ok)
    rows = []
    for _, each, _, reason in found.bills:
        if each.carrier:
            verb, proved = "traded", f"{each.quantity} {each.unit} of {each.carrier}"
        else:
            verb, proved = _pays_or_gets(each.role, each.payment)
        span = f"{each.first_period} to {each.last_period}"
        rows.append([each.name, span, "refused" if reason else "holds", verb, proved])
    show(Table("Bills", ("Agent", "Periods", "Verdict", "It", "Amount"), rows, 4))
    for path, _, _, reason in found.bills:
        if reason:
            say(f"{path} is refused: {reason}.", "red")
    if found.conflicts:
        say(f"The ETC has signed two settlements of period {found.conflicts[0]}.", "bold red")
    if found.two_prices:
        first, *more = found.two_prices
        rest = f" So it has for {len(more):,} more, which --json lists." if more else ""
        say(f"The ETC has signed {first}.{rest}", "bold red")
    for text in found.missing:
        say(f"The set is not complete: {text}.", "yellow")
    if found.complete:
        say(_sum_of(found), "bold" if found.balanced else "bold red")
    return int(not found.ok)


def _sum_of(found: bills.Verification) -> str:
    verdict = "They add up" if found.balanced else "They do not add up"
    if found.retailer is None:
        text = f"buyers pay {found.total:z,.2f} more than sellers get"
    else:
        text = f"the agents {'pay' if found.total >= 0 else 'get'} {abs(found.total):,.2f} net"
        verb = "gets" if found.retailer >= 0 else "pays"
        text += f", the retailer {verb} {abs(found.retailer):,.2f} by its tariff"
    return f"The set is complete. {verdict}: {text}, and the ETC's rent is {found.rent:z,.2f}."
