"""The Vickrey-Clarke-Groves mechanism: the optimum, where each pays what it costs the others."""

from dadp.study.allocation import Allocation, Positions, Vector, open_markets
from dadp.study.optimum import Central, Solution
from protocol.terms import Carrier, Rules


def vcg(positions: Positions, rules: Rules) -> Allocation:
    """Return the optimum with Clarke payments, split by the carrier in which others are harmed."""
    central = Central(positions, rules)
    best = central.solve()
    allocation = central.allocation(best)
    markets = open_markets(positions)

    def costs(solution: Solution, carrier: Carrier) -> tuple[Vector, float]:
        """Each member's cost or lost value, and that of a shortfall valued at the cap or floor."""
        excess = float(solution.net[carrier].sum())
        slack = -excess * (rules.price_cap if excess < 0 else rules.price_floor)
        return central.stacks[carrier].cost(solution.own[carrier]), slack

    with_all = {carrier: costs(best, carrier) for carrier in markets}
    places = {c: {name: k for k, name in enumerate(central.names[c])} for c in markets}
    payments = {c: dict.fromkeys(names, 0.0) for c, names in central.names.items()}
    for name, position in positions.items():
        rest = central.solve(without=name)
        for carrier in markets:
            (before, slack_before), (after, slack_after) = with_all[carrier], costs(rest, carrier)
            harm = before - after
            place, sign = places[carrier].get(name), 1 if position.role == "la" else -1
            cut = 0.0
            if place is not None:
                harm[place] = 0.0
                cut = abs(best.net[carrier][place]) - allocation.quantities[carrier][name]
            payment = (
                sign * (float(harm.sum()) + slack_before - slack_after) - best.prices[carrier] * cut
            )
            if place is not None or abs(payment) > 0:
                payments[carrier][name] = payment
    return allocation._replace(payments=payments)
