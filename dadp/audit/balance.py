"""What the agents of a blind auction can recover from a rival's seat."""

from collections.abc import Mapping

from dadp.audit.attacks import Subject
from dadp.audit.blind_attacks import SIGN
from dadp.audit.fitting import SAME, Point
from dadp.audit.insider import Insider
from dadp.audit.knowledge import Knowledge, Known
from dadp.audit.views import View
from protocol.bills import retail_lines


def from_the_balance(view: View, insiders: Mapping[str, Insider], knowledge: Knowledge) -> None:
    """Add to `knowledge` the last agent's quantities, where all the others pool theirs.

    Net supplies add up to 0, with that which the awards state for a retailer's tariff.
    """
    schedules = view.blind.schedules
    others = [(name, role) for name, role in view.blind.roles.items() if name not in schedules]
    award = next(iter(schedules.values()), None)
    if not award or award.node or len(others) != 1 or award.parties != len(schedules) + 1:
        return
    own = [insiders[name].supplies(each) for name, each in schedules.items()]
    lines = {
        (line.carrier, line.period): line for each in schedules.values() for line in each.lines
    }
    (name, role), known = others[0], [each for each in own if each]
    if len(known) < len(own):
        return
    retail = retail_lines(award)
    for product, line in lines.items():
        supplies = [each.get(product, 0.0) for each in known]
        if line.carrier == "power" and line.period in retail:
            supplies.append(retail[line.period].quantity)
        rest = -SIGN[role] * sum(supplies)
        if line.price is not None and abs(rest) > SAME * max(map(abs, supplies)):
            subject = Subject(name, role, line.carrier)
            if line.status == "cleared":
                knowledge.keep("balance", line.period, [(subject, Point(rest, line.price))])
            else:
                knowledge.quantity(subject, Known("balance", line.period, rest))
